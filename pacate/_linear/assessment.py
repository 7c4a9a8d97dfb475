"""A solution with its covariance, and all that casts doubt on it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pacate._backends.shared_scans import together
from pacate._checks.codes import numeric_ranges
from pacate._checks.result import NOTE, Check, failures, issue
from pacate._fitting.newton import Solution
from pacate._inference.covariance import (
    Covariance,
    estimate_covariance,
    plain_meat,
    without_row_shift,
)
from pacate._inference.diagnostics import (
    Diagnostic,
    FitStatistics,
    diagnose_attention,
    diagnose_failure,
    fit_statistics,
)
from pacate._linear.base_model import BaseLinearModel
from pacate._outcomes.mean_covariance import Sampling
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate._util import warn
from pacate.exceptions import InferenceWarning


@pickled
@dataclass(frozen=True)
class Fit:
    """A solution with its covariance and diagnosis. It holds no rows."""

    solution: Solution
    fit_stats: FitStatistics
    alpha: float
    method: str
    covariance: Covariance
    cov_kwds: Mapping[str, object]
    diagnostic: Diagnostic | None
    cautions: tuple[Diagnostic, ...] = ()  # about the data
    refolded: bool = False  # whether groups that were given to ``fit`` moved the folds
    checks: tuple[Check, ...] = ()
    ranges: Array | None = None  # of the design's numeric columns


def assess_fit(
    model: BaseLinearModel,
    solution: Solution,
    alpha: float,
    method: str,
    kind: str,
    cov_kwds: Mapping[str, object],
    progress: bool,
) -> Fit:
    """Measure a solution, estimate its covariance, and give any warnings."""
    experiment = model._experiment_for("fit")
    problem = model._problem("fit")
    # On Dask, these share a scan of the data.
    fit_stats, inspection, meat = together(
        [
            partial(fit_statistics, problem, solution, problem.moments.ridge(alpha)),
            model._inspect,
            partial(plain_meat, experiment, problem, solution, kind, cov_kwds),
        ],
        not problem.blocks.cached,
    )
    if solution.converged:
        fitted = replace(experiment, blocks=problem.blocks)
        covariance = estimate_covariance(
            fitted, problem, fit_stats, kind, cov_kwds, progress, meat
        )
        index = None if experiment.table is None else experiment.table.index
        diagnostic = diagnose_attention(
            problem, fit_stats, model._info, covariance.n_cluster_dims, index
        )
        if inspection.dominant is not None and math.isfinite(solution.sigma):
            shift = without_row_shift(problem, fit_stats, inspection.dominant)
            widened = covariance.matrix + np.outer(shift, shift)
            covariance = replace(covariance, matrix=widened)
    else:
        covariance = Covariance(kind, np.full(fit_stats.hessian.shape, np.nan))
        diagnostic = diagnose_failure(
            problem, solution, fit_stats, model.data.param_names
        )
    if diagnostic is not None:
        rare = model._info.design.describe_single_rows()
        diagnostic = replace(diagnostic, message=diagnostic.message + rare)
        warn(diagnostic.message, diagnostic.category)
    checks = inspection.checks(model._share_treated(fit_stats))
    checks, advice = _allow_for_covariance(checks, covariance, model._info.sampling)
    cautions = issue([*failures(checks), *advice, *model._design_cautions()])
    return Fit(
        solution=solution,
        fit_stats=fit_stats,
        alpha=alpha,
        method=method,
        covariance=covariance,
        cov_kwds=cov_kwds,
        diagnostic=diagnostic,
        cautions=(*failures(model._draw_checks), *cautions),
        checks=(*model._draw_checks, *checks),
        ranges=numeric_ranges(model._info.design, inspection.extent),
    )


def _allow_for_covariance(
    checks: list[Check], covariance: Covariance, sampling: Sampling
) -> tuple[list[Check], list[Diagnostic]]:
    """Few clusters are no fault under CR2. Otherwise even a note must name it."""
    (clusters,) = (check for check in checks if check.name == "clusters")
    if not sampling.all_in_clusters:  # the check then looks for clusters left unnamed
        return checks, []
    if covariance.loadings or not covariance.clusters:
        return [c.as_note() if c is clusters else c for c in checks], []
    noted = clusters.status == NOTE
    return checks, [Diagnostic(clusters.message, InferenceWarning)] if noted else []
