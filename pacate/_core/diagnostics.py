"""What a fit looks like at its solution, and whether its intervals can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pacate._core.blocks import Block, add
from pacate._core.loss import best_arm
from pacate._core.problem import Problem, row_attention, weighted_gram
from pacate._core.solver import Solution
from pacate._util import Array

# The limits come from examples/simulations/attention_limit.py.
ENOUGH_ROWS = 20  # effective rows per column
ENOUGH_NEAR = 10  # total attention per column
MOST_LEVERAGE = 0.5
MOST_DUMMY_LEVERAGE = 0.2


@dataclass(frozen=True)
class Summit:
    """Weighted means over all rows at a solution, in white coordinates."""

    coef: Array
    sigma: float
    penalty: Array
    objective: float  # the paper's q, without any penalty
    hessian: Array  # with the penalty
    attention: Array  # by treated arm; 1 on the decision boundary
    effective_nobs: float
    shares: Array  # of rows for which each arm is recommended
    calibration: float  # least-squares slope of Y* - cost on effect - cost
    leverage_bound: float  # on any row's; loose, and from the Hessian


def inspect(problem: Problem, solution: Solution, penalty: Array) -> Summit:
    """Measure the solution in one pass."""
    lens, sigma = problem.lens, solution.sigma
    multipliers = lens.weights(solution.coef)
    # A row's squared length in white coordinates is at most ``stretch @ x**2``.
    after = lens.after[: multipliers.shape[1], : multipliers.shape[1]]
    stretch = (after**2).sum(axis=1)
    stretch *= np.linalg.norm(after / np.sqrt(stretch)[:, None], 2) ** 2

    def sums(block: Block) -> tuple[Any, ...]:
        x = lens.columns(block)
        effect = multipliers @ x
        terms = lens.terms(block, effect, sigma, curvature=True)
        assert terms.curvature is not None
        attention = block.weigh(row_attention(terms.attention))
        return (
            block.mass,
            block.weigh(terms.value).sum(),
            weighted_gram(x, block.weigh(terms.curvature)),
            block.weigh(np.einsum("kki->ki", terms.attention)).sum(axis=1),
            attention @ attention,
            np.bincount(best_arm(effect, block.cost), block.weights, lens.arms + 1),
            calibration_sums(block, effect),
            (attention * (stretch @ np.square(x))).max(),
        )

    mass, value, hessian, first, second, chosen, slope, longest = problem.blocks.reduce(
        sums, lambda a, b: (*add(a[:-1], b[:-1]), max(a[-1], b[-1]))
    )
    hessian = lens.whiten(hessian) / mass - penalty
    flattest = (
        mass * np.linalg.eigvalsh(-hessian)[0] if np.isfinite(hessian).all() else 0
    )
    return Summit(
        coef=solution.coef,
        sigma=sigma,
        penalty=penalty,
        objective=value / mass * problem.loss.peak(sigma),
        hessian=hessian,
        attention=first / mass,
        effective_nobs=first.mean() ** 2 / second if second > 0 else 0.0,
        shares=chosen / mass,
        calibration=slope[0] / slope[1] if slope[1] > 0 else math.nan,
        leverage_bound=longest / flattest if flattest > 0 else math.inf,
    )


def calibration_sums(block: Block, effect: Array) -> Array:
    """Return the numerator and denominator of the calibration slope."""
    gain = effect - block.cost
    weighted = block.weigh(gain)
    return np.array(
        [np.vdot(weighted, block.target - block.cost), np.vdot(weighted, gain)]
    )


def attention_gram(problem: Problem, summit: Summit) -> tuple[Array, float]:
    """Return the mean attention-weighted Gram matrix, and the total weight."""
    lens, sigma = problem.lens, summit.sigma
    multipliers = lens.weights(summit.coef)

    def sums(block: Block) -> tuple[Array, float]:
        x = lens.columns(block)
        attention = lens.terms(block, multipliers @ x, sigma).attention
        return weighted_gram(x, block.weigh(attention)), block.mass

    gram, mass = problem.blocks.reduce(sums)
    return lens.whiten(gram) / mass, mass


def hat_matrix(problem: Problem, summit: Summit) -> Array:
    """Return the matrix that turns the lens's columns into leverages."""
    (gram, mass), after = attention_gram(problem, summit), problem.lens.after
    return (
        after @ np.linalg.pinv(gram + summit.penalty, hermitian=True) @ after.T / mass
    )


def leverage(block: Block, x: Array, attention: Array, hat: Array) -> Array:
    """Return the attention-weighted regression's hat values, averaged over arms."""
    arms, k = len(attention), len(x)
    parts = hat.reshape(arms, k, arms, k)
    total = np.zeros(len(block))
    for a, b in np.ndindex(arms, arms):
        total += attention[a, b] * np.einsum("ij,ij->j", parts[a, :, b] @ x, x)
    return block.weigh(total) / arms


def highest_leverage(problem: Problem, summit: Summit) -> float:
    lens, sigma, hat = problem.lens, summit.sigma, hat_matrix(problem, summit)
    multipliers = lens.weights(summit.coef)

    def highest(block: Block) -> float:
        x = lens.columns(block)
        attention = lens.terms(block, multipliers @ x, sigma).attention
        return float(leverage(block, x, attention, hat).max())

    return problem.blocks.reduce(highest, max)


def effective_clusters(problem: Problem, summit: Summit, ways: int) -> Array:
    """Return, for each column, the number of clusters that its attention amounts to."""
    lens, sigma = problem.lens, summit.sigma
    multipliers = lens.weights(summit.coef)

    def mass(block: Block) -> Array:
        terms = lens.terms(block, multipliers @ lens.columns(block), sigma)
        return block.weigh(row_attention(terms.attention)) * block.design**2

    total = problem.blocks.reduce(lambda block: mass(block).sum(axis=1))
    grams = [problem.blocks.cluster_gram(mass, way)[0] for way in range(ways)]
    return total**2 / np.max([np.diag(gram) for gram in grams], axis=0)
