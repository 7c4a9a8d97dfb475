"""Sandwich and bootstrap covariances of a converged fit, in white coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pacate._core.blocks import ArrayBlocks, Block
from pacate._core.diagnostics import Summit, hat_matrix, leverage
from pacate._core.means import Values, estimate_means
from pacate._core.problem import Problem
from pacate._core.solver import Climber, run
from pacate._util import Array

_LEVERAGE_POWER = {"HC2": 0.5, "HC3": 1.0}


def sandwich(
    problem: Problem, summit: Summit, kind: str, ways: int = 0, correct: bool = True
) -> tuple[Array, tuple[int, ...]]:
    """Return the covariance of the given kind, and the numbers of clusters."""
    lens, sigma = problem.lens, summit.sigma
    multipliers = lens.weights(summit.coef)
    hat = hat_matrix(problem, summit) if kind in _LEVERAGE_POWER else None

    def scores(block: Block) -> Values:
        x = lens.columns(block)
        terms = lens.terms(block, multipliers @ x, sigma)
        values = (terms.slope[:, None] * x).reshape(-1, len(block))
        share_sums = inflation = None
        if block.share_part is not None:
            part = (terms.attention * block.share_part).sum(axis=1)
            by_arm = part[:, None] * block.weigh(block.membership())
            share_sums = (x @ by_arm.transpose(0, 2, 1)).reshape(len(values), -1)
        if hat is not None:
            spare = 1 - leverage(block, x, terms.attention, hat)
            # A row that is fitted exactly has only rounding error to inflate.
            inflation = np.where(spare > 1e-7, spare, 1) ** -_LEVERAGE_POWER[kind]
        return Values(values, share_sums, inflation)

    meat = estimate_means(problem.blocks, scores, ways, correct)
    bread = np.linalg.inv(summit.hessian)
    nobs, columns = problem.geometry.nobs, len(problem.geometry.center)
    factor = 1.0
    if kind == "HC1":
        factor = nobs / (nobs - columns)
    elif ways and correct:
        factor = (nobs - 1) / (nobs - columns)
    return factor * bread @ lens.whiten(meat.cov) @ bread, meat.clusters


def bootstrap(
    problem: Problem,
    summit: Summit,
    repeats: int,
    generator: np.random.Generator,
    tick: Callable[[], object],
) -> Array:
    """Refit on resampled rows or clusters; a draw that fails is a row of NaN."""
    assert isinstance(problem.blocks, ArrayBlocks)
    rows = problem.blocks.rows
    unit = np.arange(len(rows))
    if rows.groups is not None:
        unit = np.unique(rows.groups[0], return_inverse=True)[1]
    units, member = unit.max() + 1, rows.membership()
    draws = np.full((repeats, len(summit.coef)), np.nan)
    climber = Climber(problem.geometry, summit.penalty)
    for draw in draws:
        tick()
        times = np.bincount(generator.integers(units, size=units), minlength=units)
        weights = rows.weigh(times[unit].astype(float))
        shares = member @ weights / weights.sum()
        if not shares.all():
            continue
        scores = rows.target
        if rows.share_part is not None:
            assert rows.propensity is not None
            ratio = rows.propensity[:, 0] / shares
            scores = scores + rows.share_part * (ratio[rows.arm] - 1)
        resampled = ArrayBlocks(replace(rows, weights=weights, scores=scores))
        task = climber.climb(summit.coef, summit.sigma, 1e-6)
        (found,) = run(replace(problem, blocks=resampled), [task])
        if found.converged:
            draw[:] = found.coef
    return draws
