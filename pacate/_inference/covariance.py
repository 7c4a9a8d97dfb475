"""Sandwich and bootstrap covariances of a fit, in orthonormal coordinates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pacate._backends.blocks import ArrayBlocks, Block
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._fitting.newton import NewtonSolver, Solution, run_solvers
from pacate._fitting.problem import Problem, Query
from pacate._inference.diagnostics import FitStatistics, hat_matrix, leverage
from pacate._inference.dominant import DominantRow
from pacate._inference.estimate import square_root
from pacate._inference.few_clusters import POWERS, ClusterLoadings, adjusted_sandwich
from pacate._inference.scores import score_covariance
from pacate._outcomes.mean_covariance import Means, Sampling
from pacate._outcomes.sample_stats import count_clusters, refuse_one_cluster
from pacate._pickling.state import pickled
from pacate._typing import Array, Keywords, Seed
from pacate._util import (
    check_choice,
    check_count,
    draw_seed,
    listing,
    progress_bar,
    warn,
)
from pacate.exceptions import InferenceWarning, NotApplicableError

LEVERAGE_POWER = {"HC2": 0.5, "HC3": 1.0}


def sandwich(
    problem: Problem,
    fit_stats: FitStatistics,
    kind: str,
    sampling: Sampling,
    small_sample: bool = True,
    meat: Means | None = None,
) -> tuple[Array, tuple[int, ...]]:
    """Return the sandwich covariance, and the number of clusters in each dimension.

    With H the mean Hessian and M the covariance of the mean score q'(t_i) x_i::

        V = H^-1 M H^-1

    That is HC0 (Huber, 1967; White, 1980). For n rows and k columns, HC1 multiplies
    it by n / (n - k). HC2 and HC3 divide each score by (1 - h)^(1/2) and 1 - h, for
    its leverage h (MacKinnon and White, 1985). With clusters, scores are summed by
    cluster, and ``small_sample`` multiplies by G / (G - 1) and (n - 1) / (n - k).
    """
    inflate = None
    if kind in LEVERAGE_POWER:
        inflate = partial(
            _inflation, hat_matrix(problem, fit_stats), LEVERAGE_POWER[kind]
        )
    point = (fit_stats.coef, fit_stats.sigma)
    meat = meat or score_covariance(problem, [point], sampling, small_sample, inflate)
    bread = np.linalg.inv(fit_stats.hessian)
    nobs = problem.moments.nobs
    columns = len(problem.moments.center)
    factor = 1.0
    if kind == "HC1":
        factor = nobs / (nobs - columns)
    elif sampling.n_cluster_dims and small_sample:
        factor = (nobs - 1) / (nobs - columns)
    return factor * bread @ meat.cov @ bread, meat.clusters


def _inflation(
    hat: Array, power: float, block: Block, x: Array, attention: Array
) -> Array:
    spare = 1 - leverage(block, x, attention, hat)
    # A row that is fitted exactly has only rounding error to inflate.
    return np.where(spare > 1e-7, spare, 1) ** -power


_KEYWORDS = {
    **{f"HC{i}": [] for i in range(4)},
    "cluster": ["groups", "use_correction", "df_correction"],
    "CR2": ["groups"],
    "CR3": ["groups"],
    "bootstrap": ["groups", "nrep", "rng"],
}


@pickled
@dataclass(frozen=True)
class Covariance:
    """A covariance in orthonormal coordinates, and how it was found."""

    kind: str
    matrix: Array  # NaN if the fit did not converge
    n_cluster_dims: int = 0
    clusters: tuple[int, ...] = ()
    draws: int = 0
    loadings: ClusterLoadings | None = None  # for CR2 and CR3


def check_request(
    kind: str | None, options: Keywords | None, sampling: Sampling
) -> str:
    """Return the covariance type in its usual spelling, with the default filled in."""
    options = options or {}
    n_cluster_dims = sampling.n_cluster_dims
    if kind is None:
        kind = "cluster" if n_cluster_dims or "groups" in options else "HC0"
    spelling = {name.lower(): name for name in _KEYWORDS}
    if str(kind).lower() == "nonrobust":
        raise ValueError(
            'cov_type="nonrobust" is not valid here: the objective is not a '
            "likelihood, so its inverse Hessian is not the coefficients' covariance. "
            'Use the sandwich, "HC0".'
        )
    kind = check_choice("cov_type", spelling.get(str(kind).lower(), kind), _KEYWORDS)
    if unknown := [name for name in options if name not in _KEYWORDS[kind]]:
        raise TypeError(
            f"cov_kwds has the unknown keyword(s) {listing(unknown)}. With "
            f"cov_type={kind!r} it takes {listing(_KEYWORDS[kind]) or 'none'}."
        )
    clustered = sampling.all_in_clusters or options.get("groups") is not None
    if kind in ("cluster", *POWERS) and not clustered:
        raise ValueError(
            f'cov_type="{kind}" needs groups: give groups= to the model, or '
            'cov_kwds={"groups": ...} to fit.'
        )
    return kind


def sampling_for(kind: str, info: ExperimentInfo) -> Sampling:
    """Return what a covariance type allows for: the HC types ignore clusters."""
    return info.sampling.unclustered() if kind.startswith("HC") else info.sampling


def plain_meat(
    experiment: Experiment,
    problem: Problem,
    solution: Solution,
    kind: str,
    options: Keywords,
) -> Means | None:
    """Return the scores' covariance, for the types that need no Hessian to find it."""
    if not solution.converged or kind not in ("HC0", "HC1", "cluster"):
        return None
    sampling = sampling_for(kind, experiment.info)
    correct = bool(options.get("use_correction", True))
    return score_covariance(
        problem, [(solution.coef, solution.sigma)], sampling, correct
    )


def estimate_covariance(
    experiment: Experiment,
    problem: Problem,
    fit_stats: FitStatistics,
    kind: str,
    options: Keywords,
    progress: bool,
    meat: Means | None = None,
) -> Covariance:
    sampling = sampling_for(kind, experiment.info)
    n_cluster_dims = sampling.n_cluster_dims
    clusters: tuple[int, ...]
    if kind in POWERS:
        if n_cluster_dims == 2:
            raise ValueError(
                f'cov_type="{kind}" takes one set of clusters. For two, use "cluster".'
            )
        matrix, count, loadings = adjusted_sandwich(problem, fit_stats, kind, sampling)
        refuse_one_cluster([count])
        return Covariance(kind, matrix, n_cluster_dims, (count,), loadings=loadings)
    if kind == "bootstrap":
        repeats = options.get("nrep", 500)
        rng = options.get("rng")
        draws = bootstrap(experiment, problem, fit_stats, repeats, rng, progress)
        clusters = (count_clusters(problem.blocks, sampling),) if n_cluster_dims else ()
        matrix = np.atleast_2d(np.cov(draws.T))
        count = len(draws)
    else:
        correct = bool(options.get("use_correction", True))
        matrix, clusters = sandwich(problem, fit_stats, kind, sampling, correct, meat)
        count = 0
    refuse_one_cluster(clusters)
    if n_cluster_dims == 2:
        values = np.linalg.eigvalsh(matrix)
        if values[0] < -1e-10 * values[-1]:
            root = square_root(matrix)
            matrix = root @ root.T
            warn(
                "The two-way clustered covariance had negative variances, which were "
                "set to zero. With so few clusters, cluster one way, on the coarser "
                "groups.",
                InferenceWarning,
            )
    return Covariance(kind, matrix, n_cluster_dims, clusters, count)


def bootstrap(
    experiment: Experiment,
    problem: Problem,
    fit_stats: FitStatistics,
    repeats: int,
    rng: Seed,
    progress: bool,
) -> Array:
    """Refit on resampled rows or clusters; return the draws that converged.

    Each draw weights a row by how often it, or its cluster, is drawn with
    replacement (Efron, 1979). The covariance is that of the draws::

        V = sum_b (coef_b - mean) (coef_b - mean)' / (B - 1)
    """
    solver = NewtonSolver(problem.moments, fit_stats.penalty)
    draws = []
    with progress_bar(repeats, "Bootstrap", progress) as bar:
        for rows in resamples(experiment, repeats, rng):
            bar.update()
            task = solver.maximize(fit_stats.coef, fit_stats.sigma, 1e-6)
            (solution,) = run_solvers(
                replace(problem, blocks=ArrayBlocks(rows)), [task]
            )
            if solution.converged:
                draws.append(solution.coef)
    if len(draws) < repeats:
        warn(
            f"{repeats - len(draws)} of {repeats} bootstrap draws had no finite "
            "maximum and were left out, so the errors are too small. Use a larger "
            "sigma, or merge rare levels.",
            InferenceWarning,
        )
    if len(draws) < 2:
        return np.full((2, len(fit_stats.coef)), math.nan)
    return np.array(draws)


def resamples(experiment: Experiment, repeats: int, rng: Seed) -> Iterator[Block]:
    """Yield the rows under bootstrap weights, but for draws that lack an arm."""
    rows = experiment.rows("The bootstrap")
    info = experiment.info
    if info.n_cluster_dims == 2:
        raise ValueError(
            "The bootstrap resamples one set of clusters. For two, use "
            'cov_type="cluster".'
        )
    if info.sampling.outcome.stratified:
        raise NotApplicableError(
            "The bootstrap is not supported with strata, since a draw can empty an arm "
            'of one. Use the default covariance, or cov_type="CR2" for few clusters.'
        )
    repeats = check_count("nrep", repeats, 2)
    generator = np.random.default_rng(info.spec.seed if rng is None else draw_seed(rng))
    unit = np.arange(len(rows))
    if rows.groups is not None:
        unit = np.unique(rows.groups[0], return_inverse=True)[1]
    units = unit.max() + 1
    for _ in range(repeats):
        if rows.counts is not None and rows.groups is None:
            drawn = generator.multinomial(rows.nobs, rows.counts / rows.nobs)
            times: Array = drawn / rows.counts
        else:
            times = np.bincount(generator.integers(units, size=units), minlength=units)
        weights = rows.weigh(times[unit].astype(float))
        if np.bincount(rows.arm, weights).all():
            yield info.sampling.outcome.resample(rows, weights)


def without_row_shift(
    problem: Problem, fit_stats: FitStatistics, row: DominantRow
) -> Array:
    """Return how far the coefficients move when a dominant row is left out.

    Such a row can push a finite sigma's fit to where it gets no attention itself. The
    sandwich, which looks only near the solution, then sees nothing of it. The outer
    product of this shift is that row's term in the jackknife variance.
    """
    blocks = problem.blocks.map(row.left_out)
    moments = problem.moments
    rest = replace(problem, blocks=blocks)
    (at_zero,) = rest.evaluate([Query(0 * moments.ols, math.inf)])
    ols = np.linalg.lstsq(-np.asarray(at_zero.hessian), at_zero.gradient, 1e-9)[0]
    solver = NewtonSolver(replace(moments, ols=ols), fit_stats.penalty)
    start = solver.least_squares()
    (refit,) = run_solvers(rest, [solver.continuation(start, fit_stats.sigma, 1e-3)])
    return fit_stats.coef - (refit if refit.converged else start).coef
