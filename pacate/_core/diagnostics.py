"""What a fit looks like at its solution, and whether its intervals can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pacate._core.blocks import Block
from pacate._core.loss import best_arm
from pacate._core.problem import Problem, row_attention, weighted_gram
from pacate._core.solver import Solution
from pacate._util import Array


@dataclass(frozen=True)
class Summit:
    """Weighted means over all rows at a solution, in white coordinates."""

    coef: Array
    sigma: float
    penalty: Array
    objective: float  # the paper's q, without any penalty
    hessian: Array  # with the penalty
    focus: Array  # the attention-weighted Gram matrix
    hat: Array  # turns the lens's columns into leverages
    attention: float
    effective_nobs: float
    shares: Array  # of rows for which each arm is recommended
    calibration: float  # least-squares slope of Y* - cost on effect - cost


def inspect(problem: Problem, solution: Solution, penalty: Array) -> Summit:
    """Measure the solution in one pass."""
    lens, sigma = problem.lens, solution.sigma
    multipliers = lens.weights(solution.coef)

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
            weighted_gram(x, block.weigh(terms.attention)),
            attention.sum(),
            attention @ attention,
            np.bincount(best_arm(effect, block.cost), block.weights, lens.arms + 1),
            calibration_sums(block, effect),
        )

    mass, value, hessian, focus, first, second, chosen, slope = problem.blocks.reduce(
        sums
    )
    focus = lens.whiten(focus) / mass
    inverse = (
        np.linalg.pinv(focus + penalty, hermitian=True) if second > 0 else 0 * focus
    )
    return Summit(
        coef=solution.coef,
        sigma=sigma,
        penalty=penalty,
        objective=value / mass * problem.loss.peak(sigma),
        hessian=lens.whiten(hessian) / mass - penalty,
        focus=focus,
        hat=lens.after @ inverse @ lens.after.T / mass,
        attention=first / mass,
        effective_nobs=first**2 / second if second > 0 else 0.0,
        shares=chosen / mass,
        calibration=slope[0] / slope[1] if slope[1] > 0 else math.nan,
    )


def calibration_sums(block: Block, effect: Array) -> Array:
    """Return the numerator and denominator of the calibration slope."""
    gain = effect - block.cost
    weighted = block.weigh(gain)
    return np.array(
        [np.vdot(weighted, block.target - block.cost), np.vdot(weighted, gain)]
    )


def leverage(block: Block, x: Array, attention: Array, hat: Array) -> Array:
    """Return the hat values of the attention-weighted regression, averaged over arms."""
    arms, k = len(attention), len(x)
    parts = hat.reshape(arms, k, arms, k)
    total = np.zeros(len(block))
    for a, b in np.ndindex(arms, arms):
        total += attention[a, b] * np.einsum("ij,ij->j", parts[a, :, b] @ x, x)
    return block.weigh(total) / arms


def highest_leverage(problem: Problem, summit: Summit) -> float:
    lens, sigma, hat = problem.lens, summit.sigma, summit.hat
    multipliers = lens.weights(summit.coef)

    def highest(block: Block) -> float:
        x = lens.columns(block)
        attention = lens.terms(block, multipliers @ x, sigma).attention
        return float(leverage(block, x, attention, hat).max())

    return problem.blocks.reduce(highest, max)
