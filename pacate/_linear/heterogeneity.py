"""Tests of heterogeneity: the Wald statistic, with a p-value that holds its size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from pacate._backends.threads import single_threaded_blas
from pacate._data.experiment import Experiment
from pacate._fitting.design_moments import DesignMoments
from pacate._inference.randomization import randomization_pvalue
from pacate._inference.score_test import Null, score_statistic
from pacate._inference.wald import HeterogeneityTest, constant_effect, invariant_to
from pacate._linear.coefficients import CoefficientResults
from pacate._pickling.state import pickled
from pacate._typing import Array, Seed
from pacate._util import check_choice, listing
from pacate.exceptions import NotApplicableError

# Past these limits the Wald test is accurate, and the score test would only cost time.
_MANY_ROWS = 200_000
_NEGLIGIBLE_LEVERAGE = 5e-4  # the mean, over directions, of a row's share in the score
_NEGLIGIBLE_ERROR = 0.05  # of the predicted effects, as a share of sigma


@pickled
@dataclass(frozen=True)
class ScoreTest:
    """A p-value, and any reason to doubt it."""

    pvalue: float
    caution: str | None
    statistic: float = math.nan


def heterogeneity_constraints(
    res: CoefficientResults, terms: str | Sequence[str] | None
) -> Array:
    """Return R such that ``R @ params == 0`` says that the terms do not matter."""
    res._need_errors("test_heterogeneity")
    moments = res.model._moments
    if terms is None:
        matrix = constant_effect(moments)
    else:
        names = [terms] if isinstance(terms, str) else list(terms)
        if not names:
            raise ValueError(
                "terms is empty. Name a term, or leave terms out to test all."
            )
        matrix = invariant_to(names, res._info.design, moments)
    if not len(matrix) and len(moments.center) > 1:
        raise NotApplicableError(
            f"terms={terms!r} leaves nothing to compare. Name a whole covariate, "
            "or write the contrast in t_test."
        )
    if not len(matrix):
        raise NotApplicableError(
            "The model's effect is constant, so there is no heterogeneity to test. "
            "Add terms to the formula."
        )
    return matrix


def run_test(
    res: CoefficientResults,
    constraints: Array,
    method: str = "auto",
    nrep: int | None = None,
    rng: Seed = None,
    progress: bool = True,
) -> tuple[HeterogeneityTest, str | None]:
    """Test ``constraints @ params == 0``, and give any reason to doubt it."""
    check_choice("method", method, ["auto", "score", "asymptotic", "randomization"])
    if method != "randomization" and (nrep is not None or rng is not None):
        raise ValueError(
            'nrep and rng apply only to method="randomization". The others draw '
            "nothing."
        )
    key = constraints.tobytes()
    known = res._score_tests
    can_score = method != "asymptotic" and bool(key in known or res.model._experiment)
    wald, singular = _wald_test(res, constraints, can_score)
    if method == "asymptotic" or (method == "auto" and _wald_is_accurate(res)):
        return HeterogeneityTest(wald, wald.pvalue, "asymptotic"), None
    if method == "auto" and key not in known and res.model._experiment is None:
        return HeterogeneityTest(wald, wald.pvalue, "asymptotic"), (
            "The rows have been removed, so this is the asymptotic p-value, which is "
            "too small with rare levels or few clusters. Run the test once before "
            'remove_data, or accept it with method="asymptotic".'
        )
    null = Null.of(constraints, res.model._moments)
    if key not in known:
        experiment = res._experiment_for(f"method={method!r}")
        blocks = res.model._for_fitting(experiment.blocks)
        with single_threaded_blas():
            statistic = score_statistic(blocks, null, res._sampling)
        caution = _untestable(experiment, res.model._moments, constraints) or singular
        known[key] = ScoreTest(statistic.pvalue, caution, statistic.value)
    if method != "randomization":
        return HeterogeneityTest(
            wald, known[key].pvalue, "score", known[key].statistic
        ), known[key].caution
    pvalue = randomization_pvalue(
        res._experiment_for(f"method={method!r}"),
        null,
        res._sampling,
        999 if nrep is None else nrep,
        rng,
        progress,
    )
    return HeterogeneityTest(wald, pvalue, method), known[key].caution


def _wald_test(
    res: CoefficientResults, constraints: Array, can_score: bool
) -> tuple[ContrastResults, str | None]:
    """Return the Wald test or, if only a score test can be run, NaN and why."""
    use_f = res.use_t and res._fit.covariance.loadings is None
    try:
        return res.wald_test(constraints, use_f=use_f), None
    except NotApplicableError:
        # The score test needs no inverse of that covariance, but it does need clusters.
        clusters = min(res._fit.covariance.clusters, default=math.inf)
        if clusters <= len(constraints) or not can_score:
            raise
    wald = ContrastResults(
        statistic=math.nan, df_denom=len(constraints), distribution="chi2"
    )
    return wald, (
        "There is no Wald statistic, since some tested coefficients rest on a "
        "single row or cluster. The p-value cannot see how the effect varies "
        "there. Merge rare levels." + res._info.design.describe_single_rows()
    )


def _wald_is_accurate(res: CoefficientResults) -> bool:
    fit_stats = res._fit.fit_stats
    covariance = res._fit.covariance
    if (
        res.nobs < _MANY_ROWS
        or res._fit.alpha
        or covariance.clusters
        or covariance.draws
    ):
        return False
    meat = fit_stats.hessian @ covariance.matrix @ fit_stats.hessian
    limit = _NEGLIGIBLE_LEVERAGE * len(meat) * np.linalg.eigvalsh(meat)[0] ** 2
    return bool(
        fit_stats.score_fourth_powers < limit
        and np.trace(covariance.matrix) < (_NEGLIGIBLE_ERROR * res.sigma) ** 2
    )


def _untestable(
    experiment: Experiment, moments: DesignMoments, constraints: Array
) -> str | None:
    """Name the tested levels that some arm lacks."""
    design = experiment.info.design
    dummies = moments.dummies
    tested = constraints.reshape(-1, len(dummies)).any(axis=0) & dummies
    if not tested.any():
        return None
    counts = experiment.blocks.reduce(
        lambda block: block.weigh(block.membership()) @ block.design.T
    )
    totals = experiment.info.sample.arm_weights

    def lacking(by_arm: Array) -> bool:
        absent = by_arm < 1e-11 * totals
        return bool(absent.any() and not absent.all())

    names = [design.names[j] for j in np.flatnonzero(tested) if lacking(counts[:, j])]
    for piece, span in design.spans():
        own = list(span)
        if tested[own].all() and lacking(np.abs(totals - counts[:, own].sum(axis=1))):
            names.append(f"the reference level of {piece.term}")
    if not names:
        return None
    return (
        f"Some arm has no row in {listing(names)}. No test can tell how the effect "
        "varies there. Merge rare levels, or test the other terms."
    )
