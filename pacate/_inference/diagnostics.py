"""What a fit looks like at its solution, and whether its intervals can be trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pacate._backends.basis import weighted_gram
from pacate._backends.blocks import Block, add, best_arm
from pacate._data.experiment import ExperimentInfo
from pacate._fitting.newton import Solution
from pacate._fitting.objective import row_attention
from pacate._fitting.problem import ENOUGH_ROWS, Problem
from pacate._formula.design import Design
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate._util import listing
from pacate.exceptions import DivergenceWarning, LowAttentionWarning

# These limits come from examples/simulations/attention_limit.py.
ENOUGH_NEAR = 10  # total attention per column
MOST_LEVERAGE = 0.5
MOST_DUMMY_LEVERAGE = 0.2


@pickled
@dataclass(frozen=True)
class FitStatistics:
    """Weighted means over all rows at a solution, in orthonormal coordinates."""

    coef: Array
    sigma: float
    penalty: Array
    objective: float  # the paper's q, without any penalty
    hessian: Array  # with the penalty
    attention: Array  # by treated arm; 1 on the decision boundary
    effective_nobs: float
    shares: Array  # of rows for which each arm is recommended
    calibration: float  # least-squares slope of Y* - cost on effect - cost
    leverage_bound: float  # a loose upper bound on any row's leverage
    # A bound on the sum of |s|^4, over each row's part s in the mean score.
    score_fourth_powers: float = math.inf


class _FitSums(NamedTuple):
    """Weighted sums over some rows, at a solution."""

    weights: float
    objective: float
    hessian: Array
    attention: Array  # by treated arm
    squared_attention: float
    recommended: Array  # by arm
    calibration: Array  # the numerator and denominator of its slope
    score_fourth_powers: float
    most_leverage: float  # not a sum: the largest attention times squared length

    def joined(self, other: _FitSums) -> _FitSums:
        most = max(self.most_leverage, other.most_leverage)
        return _FitSums(*add(self, other))._replace(most_leverage=most)


def fit_statistics(
    problem: Problem, solution: Solution, penalty: Array
) -> FitStatistics:
    """Measure the solution in one pass."""
    preconditioner = problem.preconditioner
    sigma = solution.sigma
    working_coef = preconditioner.working_coef(solution.coef)
    # A row's squared length in orthonormal coordinates is at most ``stretch @ x**2``.
    after = preconditioner.after[: working_coef.shape[1], : working_coef.shape[1]]
    stretch = (after**2).sum(axis=1)
    stretch *= np.linalg.norm(after / np.sqrt(stretch)[:, None], 2) ** 2

    def sums(block: Block) -> _FitSums:
        x = preconditioner.columns(block)
        effect = working_coef @ x
        terms = preconditioner.terms(block, effect, sigma, curvature=True)
        assert terms.curvature is not None
        attention = block.weigh_one(row_attention(terms.attention))
        lengths = stretch @ np.square(x)
        score_squares = block.weigh_one(
            block.weigh_one((terms.gradient**2).sum(axis=0))
        )
        repeats = 1 if block.counts is None else block.counts
        arm = best_arm(effect, block.cost)
        return _FitSums(
            weights=block.sum_weights,
            objective=block.weigh(terms.value).sum(),
            hessian=weighted_gram(x, block.weigh(terms.curvature)),
            attention=block.weigh(np.einsum("kki->ki", terms.attention)).sum(axis=1),
            squared_attention=float(attention @ (attention * repeats)),
            recommended=np.bincount(arm, block.weights, preconditioner.arms + 1),
            calibration=calibration_sums(block, effect),
            score_fourth_powers=((score_squares * lengths) ** 2 * repeats).sum(),
            most_leverage=(attention * lengths).max(),
        )

    total: _FitSums = problem.blocks.reduce(sums, _FitSums.joined)
    hessian = preconditioner.to_orthonormal(total.hessian) / total.weights - penalty
    leverage_bound = math.inf
    if np.isfinite(hessian).all() and (least := np.linalg.eigvalsh(-hessian)[0]) > 0:
        leverage_bound = total.most_leverage / (total.weights * least)
    effective_nobs = 0.0
    if total.squared_attention > 0:
        effective_nobs = total.attention.mean() ** 2 / total.squared_attention
    covariance, variance = total.calibration
    return FitStatistics(
        coef=solution.coef,
        sigma=sigma,
        penalty=penalty,
        objective=total.objective / total.weights * problem.objective.peak(sigma),
        hessian=hessian,
        attention=total.attention / total.weights,
        effective_nobs=effective_nobs,
        shares=total.recommended / total.weights,
        calibration=covariance / variance if variance > 0 else math.nan,
        leverage_bound=leverage_bound,
        score_fourth_powers=total.score_fourth_powers / total.weights**4,
    )


def calibration_sums(block: Block, effect: Array) -> Array:
    """Return the numerator and denominator of the calibration slope."""
    gain = effect - block.cost
    weighted = block.weigh(gain)
    return np.array(
        [
            np.vdot(weighted, block.residual(block.cost)),
            np.vdot(weighted, block.times_dstar(gain)),
        ]
    )


def attention_gram(problem: Problem, fit_stats: FitStatistics) -> tuple[Array, float]:
    """Return the mean attention-weighted Gram matrix, and the total weight."""
    preconditioner = problem.preconditioner
    sigma = fit_stats.sigma
    working_coef = preconditioner.working_coef(fit_stats.coef)

    def sums(block: Block) -> tuple[Array, float]:
        x = preconditioner.columns(block)
        attention = preconditioner.terms(block, working_coef @ x, sigma).attention
        return weighted_gram(x, block.weigh(attention)), block.sum_weights

    gram, sum_weights = problem.blocks.reduce(sums)
    return preconditioner.to_orthonormal(gram) / sum_weights, sum_weights


def hat_matrix(problem: Problem, fit_stats: FitStatistics) -> Array:
    """Return the matrix that turns the preconditioned columns into leverages."""
    gram, sum_weights = attention_gram(problem, fit_stats)
    after = problem.preconditioner.after
    return (
        after
        @ np.linalg.pinv(gram + fit_stats.penalty, hermitian=True)
        @ after.T
        / sum_weights
    )


def leverage(block: Block, x: Array, attention: Array, hat: Array) -> Array:
    """Return the attention-weighted regression's hat values, averaged over arms."""
    arms = len(attention)
    k = len(x)
    parts = hat.reshape(arms, k, arms, k)
    total = np.zeros(len(block))
    for a, b in np.ndindex(arms, arms):
        total += attention[a, b] * np.einsum("ij,ij->j", parts[a, :, b] @ x, x)
    return block.weigh_one(total) / arms


class Leverage(NamedTuple):
    """A row's leverage, its place in the caller's data, and its most unusual column."""

    value: float
    position: int
    column: int


def highest_leverage(problem: Problem, fit_stats: FitStatistics) -> Leverage:
    preconditioner = problem.preconditioner
    sigma = fit_stats.sigma
    hat = hat_matrix(problem, fit_stats)
    working_coef = preconditioner.working_coef(fit_stats.coef)
    basis = problem.moments.basis
    lengths = np.linalg.norm(basis.transform, axis=1)

    def highest(block: Block) -> Leverage:
        x = preconditioner.columns(block)
        attention = preconditioner.terms(block, working_coef @ x, sigma).attention
        values = leverage(block, x, attention, hat)
        i = values.argmax()
        # How far the row moves each coefficient, in that coefficient's standard errors.
        pull = basis.transform @ (basis.transform.T @ block.design[:, i]) / lengths
        return Leverage(
            float(values[i]), int(block.position[i]), int(np.abs(pull).argmax())
        )

    return problem.blocks.reduce(highest, max)


def effective_clusters(
    problem: Problem, fit_stats: FitStatistics, n_cluster_dims: int
) -> Array:
    """Return, for each column, the number of clusters that its attention amounts to."""
    preconditioner = problem.preconditioner
    sigma = fit_stats.sigma
    working_coef = preconditioner.working_coef(fit_stats.coef)

    def attention_weights(block: Block) -> Array:
        terms = preconditioner.terms(
            block, working_coef @ preconditioner.columns(block), sigma
        )
        return block.weigh(row_attention(terms.attention)) * block.design**2

    total = problem.blocks.reduce(lambda block: attention_weights(block).sum(axis=1))
    grams = [
        problem.blocks.cluster_gram(attention_weights, cluster_dim)[0]
        for cluster_dim in range(n_cluster_dims)
    ]
    return total**2 / np.max([np.diag(gram) for gram in grams], axis=0)


@pickled
@dataclass(frozen=True)
class Diagnostic:
    """A warning, which the summary repeats."""

    message: str
    category: type[Warning]


def diagnose_failure(
    problem: Problem, solution: Solution, fit_stats: FitStatistics, names: Sequence[str]
) -> Diagnostic:
    if solution.status == "stopped":
        return Diagnostic(
            "The fit did NOT CONVERGE within maxiter steps, so it has no standard "
            "errors. Raise maxiter, or sigma.",
            ConvergenceWarning,
        )
    moments = problem.moments
    values, eigvecs = np.linalg.eigh(attention_gram(problem, fit_stats)[0])
    lost = eigvecs[:, values < 1e-4 * values[-1]]
    size = np.linalg.norm(moments.transform @ lost, axis=1) * np.tile(
        moments.basis.lengths, moments.arms
    )
    diverged = [
        name for name, s in zip(names, size, strict=True) if s > 0.2 * size.max()
    ]
    if (
        values[-1] > 1e-6
        and 0 < len(diverged) < len(names)
        and fit_stats.effective_nobs > 10 * len(names)
    ):
        cause = (
            f"{listing(diverged)} ran off, as a small category's coefficient can. "
            "Merge rare levels, use fit_regularized, or raise sigma"
        )
    elif fit_stats.attention.max() < 1e-6 and fit_stats.shares.max() == 1:
        cause = (
            "every predicted effect is far from the cost, so no row gets attention. "
            "Check the cost's units and any start_params, or raise sigma"
        )
    else:
        cause = (
            "the coefficients ran off, leaving attention on about "
            f"{fit_stats.effective_nobs:,.0f} of {moments.nobs:,} rows. Raise sigma"
        )
    return Diagnostic(
        f"The fit DIVERGED at sigma={solution.sigma:.4g}: {cause} "
        '(sigma="cv" never picks such a fit). No finite maximum was found, so the '
        "coefficients' sizes mean nothing and they have no standard errors.",
        DivergenceWarning,
    )


def diagnose_attention(
    problem: Problem,
    fit_stats: FitStatistics,
    info: ExperimentInfo,
    n_cluster_dims: int,
    index: pd.Index | None,
) -> Diagnostic | None:
    """Return the first reason that a fit rests on too few rows, if there is one."""
    return (
        _thin_attention(problem, fit_stats, info)
        or _high_leverage(problem, fit_stats, info.design, index)
        or _thin_clusters(problem, fit_stats, info.design, n_cluster_dims)
    )


def _thin_attention(
    problem: Problem, fit_stats: FitStatistics, info: ExperimentInfo
) -> Diagnostic | None:
    rows = fit_stats.effective_nobs
    columns = len(problem.moments.center)
    if math.isfinite(fit_stats.sigma) and rows < ENOUGH_ROWS * columns:
        return Diagnostic(
            f"The fit's attention rests on about {rows:,.0f} rows, under the "
            f"{ENOUGH_ROWS} per coefficient that its intervals and tests need to hold. "
            "Raise sigma, or use fewer terms.",
            LowAttentionWarning,
        )
    near = problem.objective.rows_near_boundaries(fit_stats.attention, info.nobs)
    unattended = near < ENOUGH_NEAR * columns
    if math.isfinite(fit_stats.sigma) and unattended.any():
        arms = listing(
            arm for arm, s in zip(info.arms[1:], unattended, strict=True) if s
        )
        return Diagnostic(
            f"Hardly any row is near the decision boundary of the arm {arms}, so its "
            "attention lies in the threshold's tail, where intervals may not hold. "
            "Check the cost, or raise sigma.",
            LowAttentionWarning,
        )
    return None


def _high_leverage(
    problem: Problem, fit_stats: FitStatistics, design: Design, index: pd.Index | None
) -> Diagnostic | None:
    dummies = problem.moments.dummies
    levels = dummies.any() or any(f.levels for f in design.factors.values())
    limit = MOST_DUMMY_LEVERAGE if levels else MOST_LEVERAGE
    # The bound saves most large fits two passes. It uses the Hessian where leverage
    # uses attention, so it is held to half the limit.
    if (
        fit_stats.leverage_bound > limit / 2
        and (most := highest_leverage(problem, fit_stats)).value > limit
    ):
        row = (
            ""
            if index is None
            else f" It is the row {listing([index[most.position]])}."
        )
        sigma = "" if math.isinf(fit_stats.sigma) else " A larger sigma also helps."
        return Diagnostic(
            f"One row has a leverage of {most.value:.2f}: the coefficient of "
            f"{design.names[most.column]} rests on too few rows for its interval to "
            f"hold.{row} Merge rare levels, or take logs of extreme values.{sigma}",
            LowAttentionWarning,
        )
    return None


def _thin_clusters(
    problem: Problem, fit_stats: FitStatistics, design: Design, n_cluster_dims: int
) -> Diagnostic | None:
    dummies = problem.moments.dummies
    if not (n_cluster_dims and dummies.any()):
        return None
    thin = dummies & (effective_clusters(problem, fit_stats, n_cluster_dims) < 2.5)
    if thin.any():
        return Diagnostic(
            f"{listing(np.array(design.names)[thin])}: attention falls on only one or "
            "two clusters, too few for the interval to hold. Merge rare levels.",
            LowAttentionWarning,
        )
    return None
