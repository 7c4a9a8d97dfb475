"""The path of sigmas for many rows, in two passes over them.

The path is followed on a sample. One Newton step with the sample's Hessian brings each
sigma's fit near that of all rows. A second step finishes it, and gives the fit without
each fold too, since leaving a fold out only changes the gradient by that fold's part.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from pacate._backends.basis import weighted_gram
from pacate._backends.blocks import Block
from pacate._backends.threads import outer_sum
from pacate._fitting.newton import (
    ROUGH,
    SAME_MAXIMUM,
    NewtonSolver,
    Solution,
    run_solvers,
)
from pacate._fitting.problem import Problem, Query
from pacate._typing import Array, Sums

# Two Hessians within this factor of one another, in every direction, can stand in.
_ALIKE = 2.0
_PILOT_STEPS = 8  # from the last sigma's fit; a fit that needs more is running off


def follow_on_sample(
    problem: Problem, solver: NewtonSolver, sigmas: Sequence[float], folds: int
) -> list[list[Solution]]:
    """Return the leading sigmas' fits: to all rows, and then without each fold.

    It returns none if the rows are few, or if a sample misses some of the design.
    """
    if (sample := problem.blocks.sample()) is None:
        return []
    pilot = replace(problem, blocks=sample)
    last = solver.least_squares()
    everywhere = problem.moments.gram + solver.penalty
    (plain,) = pilot.evaluate([Query(last.coef, math.inf)])
    if not _alike(solver.penalty - np.asarray(plain.hessian), everywhere):
        return []
    coefs = []
    guesses = []
    for sigma in sigmas:
        if math.isfinite(sigma):
            task = replace(solver, maxiter=_PILOT_STEPS).continuation(
                last, sigma, ROUGH / 4
            )
            (last,) = run_solvers(pilot, [task])
        if not last.converged:
            break
        coefs.append(last.coef)
        guesses.append(everywhere if last.hessian is None else -last.hessian)
    sigmas = sigmas[: len(coefs)]
    start = np.array(coefs)
    weights, gradients, *_ = _sums_by_fold(problem, start, sigmas, 0)
    pull = gradients[:, 0] / weights[0] - start @ solver.penalty
    near = start + np.linalg.solve(guesses, pull[..., None])[..., 0]
    path = []
    for guess, fits in zip(
        guesses, _step(problem, solver, near, sigmas, folds, False), strict=True
    ):
        if fits is None or not _alike(-np.asarray(fits[0].hessian), guess):
            break
        path.append(fits)
    return path


def advance_on_all_rows(
    problem: Problem, solver: NewtonSolver, coef: Array, sigma: float, folds: int
) -> list[Solution] | None:
    """Do the same for a sigma that a sample could not reach; None if it is hard."""
    for _ in range(3):
        (fits,) = _step(problem, solver, coef[None], [sigma], folds, True)
        if fits is None or np.linalg.norm(fits[0].coef - coef) < ROUGH * sigma:
            return fits
        coef = fits[0].coef
    return None


def _step(
    problem: Problem,
    solver: NewtonSolver,
    coefs: Array,
    sigmas: Sequence[float],
    folds: int,
    exact: bool,
) -> Iterator[list[Solution] | None]:
    """Take one Newton step at each sigma, on all rows and without each fold.

    The Hessian is that of all rows if ``exact``, or else that of one fold.
    """
    weights, gradients, attention, hessians = _sums_by_fold(
        problem, coefs, sigmas, folds, exact
    )
    rests = np.vstack([np.ones(folds), 1 - np.eye(folds)])
    for j, sigma in enumerate(sigmas):
        hessian = problem.preconditioner.to_orthonormal(hessians[j])
        hessian = hessian / (weights.sum() if exact else weights[0]) - solver.penalty
        if (
            np.ptp(weights) > 0.2 * weights.mean()
            or not np.linalg.eigvalsh(hessian)[-1] < 0
        ):
            yield None
            continue
        pulls = (
            rests @ gradients[j] / (rests @ weights)[:, None]
            - coefs[j] @ solver.penalty
        )
        steps = np.linalg.solve(-hessian, pulls.T).T
        effective = attention[j, 0] ** 2 / attention[j, 1]
        fits = [
            Solution(coefs[j] + s, sigma, "converged", 1, effective, hessian)
            for s in steps
        ]
        yield (
            fits
            if np.linalg.norm(steps, axis=1).max() < 2 * SAME_MAXIMUM * sigma
            else None
        )


def _alike(first: Array, second: Array) -> bool:
    if not np.linalg.eigvalsh(second)[0] > 0:
        return False
    ratios = linalg.eigvalsh(first, second)
    return bool(ratios[0] > 1 / _ALIKE and ratios[-1] < _ALIKE)


def _sums_by_fold(
    problem: Problem,
    coefs: Array,
    sigmas: Sequence[float],
    folds: int,
    exact: bool = False,
) -> tuple[Array, ...]:
    """Sum the weights and (sigmas, folds, coef) gradients; with 0 folds, as if in one.

    With folds, also the attention and its square, and Hessians as for ``_step``.
    """
    preconditioner = problem.preconditioner
    working = np.vstack([preconditioner.working_coef(coef) for coef in coefs])

    def sums(block: Block) -> Sums:
        cuts = [slice(None)]
        if folds:
            order = np.argsort(np.asarray(block.fold).astype(np.int16), kind="stable")
            block = replace(block, controls=None, baseline=None, propensity=None).take(
                order
            )
            ends = np.searchsorted(np.asarray(block.fold), np.arange(folds + 1))
            cuts = [slice(a, b) for a, b in itertools.pairwise(ends)]
        curved = slice(None) if exact else cuts[0]
        x = preconditioner.columns(block)
        first = block.take(curved)
        effects = (working @ x).reshape(len(sigmas), -1, len(block))
        gradients = np.empty_like(effects)
        attention = []
        hessians = []
        x_first = np.ascontiguousarray(x[:, curved]) if folds and not exact else x
        for j, sigma in enumerate(sigmas):
            gradient, own = preconditioner.objective.slope(block, effects[j], sigma)
            gradients[j] = block.weigh(gradient)
            if folds:
                squares = block.weigh_for_squares(own)
                attention.append([block.weigh(own).sum(), squares @ squares])
                terms = preconditioner.terms(first, effects[j][:, curved], sigma, True)
                hessians.append(
                    weighted_gram(x_first, first.weigh(np.asarray(terms.curvature)))
                )
        flat = gradients.reshape(-1, len(block))
        weights = block.row_weights
        by_fold = [
            outer_sum(flat[:, cut], x[:, cut]).reshape(len(sigmas), -1) for cut in cuts
        ]
        return (
            np.array([weights[cut].sum() for cut in cuts]),
            np.stack(by_fold, axis=1),
            np.array(attention),
            np.array(hessians),
        )

    weights, gradients, attention, hessians = problem.blocks.reduce(sums)
    return weights, gradients @ preconditioner.after, attention, hessians
