"""Linear effects at one sigma, on all rows and without each fold."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pacate._backends.blocks import ArrayBlocks, Block, take_rows
from pacate._fitting.design_moments import design_moments
from pacate._fitting.newton import (
    EXACT,
    ROUGH,
    SAME_MAXIMUM,
    NewtonSolver,
    Solution,
    Task,
    run_solvers,
)
from pacate._fitting.optimizers import Optimizer
from pacate._fitting.pilot_path import advance_on_all_rows, follow_on_sample
from pacate._fitting.problem import ENOUGH_ROWS, Evaluates, Problem, Query
from pacate._fitting.sigma_path import Candidate, ModelFamily, Search, choose_sigma
from pacate._fitting.single_precision import RoughProblem
from pacate._linear.base_model import BaseLinearModel
from pacate._outcomes.cross_fitting import with_checked_folds
from pacate._outcomes.mean_covariance import RowValues, Sampling, estimate_means
from pacate._typing import Array

# The step that ends a fit is still taken, so the error left is far smaller.
_TOLERANCE = 0.02
# Stable folds differ by at most about the distance of the effects from the cost.
_MAX_FOLD_SPREAD = 3
# With many rows the path is smooth, and a fit that needs more steps is running off.
_STEPS_ON_MANY_ROWS = 8
_STEPS_OF_AN_ATTEMPT = 10  # from 20,000 rows
_EXAGGERATED = 1.5  # times the spread of the least-squares effects
_MISFIT_PVALUE = 0.001


class FoldFits(NamedTuple):
    """Lists that hold the fit to all rows, then the fit without each fold."""

    solvers: Sequence[NewtonSolver]
    solutions: Sequence[Solution]  # only the one that failed, if any did
    least_squares: Sequence[Solution]
    previous: Solution  # the fit to all rows at the sigma before


class LinearFamily(ModelFamily[FoldFits]):
    """Linear effects, for a problem whose rows are in folds."""

    grid = tuple(4 * 2 ** (-j / 2) for j in range(13))

    def __init__(self, problem: Problem, folds: int) -> None:
        self._problem = problem
        self._folds = folds
        self.held_out = problem.blocks
        self._rough = RoughProblem(problem) if RoughProblem.suits(problem) else None
        # By penalty and sigma, the fits that came by way of a sample.
        self._piloted: dict[float, dict[float, list[Solution]]] = {}

    def prepare(self, alpha: float, sigmas: Sequence[float] | None) -> None:
        moments = self._problem.moments
        if alpha not in self._piloted:
            if sigmas is None:
                sigmas = [self.rms_margin(None) * multiple for multiple in self.grid]
            sigmas = [math.inf, *(s for s in sigmas if 0 < s < math.inf)]
            solver = NewtonSolver(moments, moments.ridge(alpha))
            path = follow_on_sample(self._problem, solver, sigmas, self._folds)
            self._piloted[alpha] = dict(zip(sigmas, path, strict=False))

    def is_costly(self, sigma: float, alpha: float) -> bool:
        piloted = self._piloted.get(alpha)
        return bool(piloted and sigma not in piloted and not self.held_out.cached)

    def least_squares(self, alpha: float) -> Candidate[FoldFits]:
        problem = self._problem
        moments = self._problem.moments
        whole = NewtonSolver(moments, moments.ridge(alpha))
        if piloted := self._piloted.get(alpha):
            whole = replace(whole, maxiter=_STEPS_ON_MANY_ROWS)
            solvers = [whole, *(replace(whole, holdout=f) for f in range(self._folds))]
            lead, *others = piloted[math.inf]
            lead = replace(lead, coef=whole.least_squares().coef)
            return Candidate(
                math.inf,
                alpha,
                FoldFits(solvers, [lead, *others], [lead, *others], lead),
            )
        starts = run_solvers(
            problem, [_start_fold(whole, fold) for fold in range(self._folds)]
        )
        (plain,) = problem.evaluate([Query(moments.ols, math.inf, hessian=False)])
        lead = replace(whole.least_squares(), effective_nobs=plain.effective_nobs)
        each, solutions = zip((whole, lead), *starts, strict=True)
        return Candidate(math.inf, alpha, FoldFits(each, solutions, solutions, lead))

    def rms_margin(self, least_squares: FoldFits | None) -> float:
        moments = self._problem.moments
        negligible = moments.rms_margin <= 1e-7 * moments.rms_ystar
        return 0.0 if negligible else moments.rms_margin

    def fit(self, sigma: float, start: Candidate[FoldFits]) -> Candidate[FoldFits]:
        moments = self._problem.moments
        first = start.fit.least_squares
        piloted = self._piloted.get(start.alpha, {})
        solutions = piloted.get(sigma) or self._advance(start.fit, sigma, bool(piloted))
        lead = solutions[0]
        moved = np.linalg.norm(lead.coef - first[0].coef)
        usual_spread = moments.rms_margin + moved + _spread(first)
        # A little above the limit at which a fit warns that intervals may not hold.
        fewest = 1.05 * ENOUGH_ROWS * len(moments.center)
        return Candidate(
            sigma,
            start.alpha,
            start.fit._replace(solutions=solutions, previous=start.fit.solutions[0]),
            converged=all(solution.converged for solution in solutions),
            # One fold's maximum can be finite and yet far beyond the others.
            stable=bool(_spread(solutions) <= _MAX_FOLD_SPREAD * usual_spread),
            low_attention=lead.converged and lead.effective_nobs < fewest,
        )

    def attempt(self, sigma: float, start: Candidate[FoldFits]) -> Candidate[FoldFits]:
        solvers = start.fit.solvers
        if self._rough is None or solvers[0].maxiter <= _STEPS_OF_AN_ATTEMPT:
            return self.fit(sigma, start)
        hasty = [replace(solver, maxiter=_STEPS_OF_AN_ATTEMPT) for solver in solvers]
        found = self.fit(sigma, replace(start, fit=start.fit._replace(solvers=hasty)))
        gave_up = any(s.status == "stopped" for s in found.fit.solutions)
        return replace(found, fit=found.fit._replace(solvers=solvers), gave_up=gave_up)

    def _advance(self, fits: FoldFits, sigma: float, many_rows: bool) -> list[Solution]:
        """Move the fit to all rows, and then those without each fold, to a sigma."""
        last, *folds = fits.solutions
        before = fits.previous
        close = _spread(fits.solutions) < SAME_MAXIMUM * sigma
        if close and last.sigma < before.sigma < math.inf:
            # Extrapolate the path, which is nearly linear in log sigma.
            ahead = math.log(last.sigma / sigma) / math.log(before.sigma / last.sigma)
            last = replace(
                last, coef=last.coef + min(ahead, 1) * (last.coef - before.coef)
            )
        if many_rows and (
            quick := advance_on_all_rows(
                self._problem, fits.solvers[0], last.coef, sigma, self._folds
            )
        ):
            return quick

        def solve(problem: Evaluates) -> list[Solution]:
            task = fits.solvers[0].continuation(last, sigma, ROUGH)
            (lead,) = run_solvers(problem, [task])
            if not lead.converged:
                return [lead]
            # From one start, all folds cost little more than one. Where folds disagree,
            # that start would leak each one's rows into its own fit, so they keep their
            # own paths.
            starts = [lead] * len(fits.solvers) if close else [lead, *folds]
            tasks = [
                solver.continuation(start, sigma, _TOLERANCE)
                for solver, start in zip(fits.solvers, starts, strict=True)
            ]
            return run_solvers(problem, tasks, lambda fit: not fit.converged)

        rough = self._rough
        if rough and rough.can_reach(sigma) and rough.can_trust(fits.solutions):
            solutions = solve(rough)
            if rough.can_trust(solutions):
                return solutions
        return solve(self._problem)

    def predictor(self, fits: Sequence[FoldFits]) -> Callable[[Block], Array]:
        preconditioner = self._problem.preconditioner
        working_coef = np.array(
            [
                [preconditioner.working_coef(s.coef) for s in f.solutions[1:]]
                for f in fits
            ]
        )

        def predict(block: Block) -> Array:
            x = preconditioner.columns(block)
            # With the rows first, each is moved in one piece.
            effects = np.zeros((len(block), len(working_coef) * preconditioner.arms))
            for fold in range(working_coef.shape[1]):
                rows = np.flatnonzero(block.fold == fold)
                effects[rows] = (
                    take_rows(x, rows).T @ working_coef[:, fold].reshape(-1, len(x)).T
                )
            return np.ascontiguousarray(effects.T).reshape(
                len(working_coef), -1, len(block)
            )

        return predict

    def exaggerates(self, fit: FoldFits) -> bool:
        center = self._problem.moments.center

        def spread(solution: Solution) -> float:
            coef = solution.coef.reshape(-1, len(center))
            return float(np.linalg.norm(coef - np.outer(coef @ center, center)))

        slack = 1e-9 * self._problem.moments.rms_ystar
        return (
            spread(fit.solutions[0])
            > _EXAGGERATED * spread(fit.least_squares[0]) + slack
        )

    def misfits(self, fit: FoldFits, sampling: Sampling) -> bool:
        """Test least squares' residuals against powers of the fit's effects.

        This is the RESET of Ramsey (1969), with the powers bounded for heavy tails.
        """
        preconditioner = self._problem.preconditioner
        center = self._problem.moments.center
        coef = fit.solutions[0].coef.reshape(-1, len(center))
        level = (coef @ center)[:, None]
        sd = np.linalg.norm(coef - level * center, axis=1, keepdims=True).clip(1e-300)
        chosen = preconditioner.working_coef(fit.solutions[0].coef)
        plain = preconditioner.working_coef(fit.least_squares[0].coef)

        def regressors(block: Block) -> Array:
            """Return the design's columns, and then each arm's powers."""
            x = preconditioner.columns(block)
            index = np.clip((chosen @ x - level) / sd, -2.5, 2.5)
            return np.vstack([x, *(index**power for power in (2, 3, 4))])

        def cross(block: Block) -> Array:
            x = regressors(block)
            return block.weigh(x[: len(center)]) @ x.T

        own, with_powers = np.split(self.held_out.reduce(cross), [len(center)], axis=1)
        projection = np.linalg.lstsq(own, with_powers, 1e-12)[0]

        def scores(block: Block) -> RowValues:
            x, powers = np.split(regressors(block), [len(center)])
            curves = (powers - projection.T @ x).reshape(3, len(coef), -1)
            return RowValues(
                (curves * block.residual(plain @ x)).reshape(len(powers), -1)
            )

        means = estimate_means(self.held_out, scores, sampling)
        statistic = means.mean @ np.linalg.pinv(means.cov, 1e-9) @ means.mean
        return bool(special.chdtrc(len(means.mean), statistic) < _MISFIT_PVALUE)

    def finish(self, chosen: Candidate[FoldFits]) -> Candidate[FoldFits]:
        # The path's looser tolerance can take a slow divergence for a maximum.
        fits = chosen.fit
        solver = replace(fits.solvers[0], maxiter=NewtonSolver.maxiter)
        task = solver.continuation(fits.solutions[0], chosen.sigma, EXACT)
        (exact,) = run_solvers(self._problem, [task])
        lead = replace(exact, effective_nobs=fits.solutions[0].effective_nobs)
        fits = fits._replace(solutions=[lead, *fits.solutions[1:]])
        return replace(chosen, fit=fits, converged=exact.converged)


def _start_fold(whole: NewtonSolver, fold: int) -> Task[tuple[NewtonSolver, Solution]]:
    """Fit least squares without a fold, with 0 for what only that fold identifies."""
    sums = yield Query(np.zeros_like(whole.moments.ols), math.inf, True, fold)
    assert sums.hessian is not None
    eigvals, eigvecs = np.linalg.eigh(whole.penalty - sums.hessian)
    unseen = eigvecs[:, np.abs(eigvals) < 1e-7 * whole.moments.dstar_scale]
    penalty = whole.penalty + unseen @ unseen.T
    coef = np.linalg.solve(penalty - sums.hessian, sums.gradient)
    start = Solution(coef, math.inf, "converged", 0, sums.effective_nobs)
    return replace(whole, penalty=penalty, holdout=fold), start


def _spread(fits: Sequence[Solution]) -> float:
    """Return how far the folds' effects lie from those of the fit to all rows."""
    return max(float(np.linalg.norm(fit.coef - fits[0].coef)) for fit in fits)


def refit(
    rows: Block, model: BaseLinearModel, search: Search | None, alpha: float
) -> tuple[Problem, Solution]:
    """Repeat a model's fit on some of its rows, choosing sigma again if it was."""
    info = model._info
    sigma = float(model.sigma)
    blocks = model._for_fitting(ArrayBlocks(rows))
    moments = replace(design_moments(blocks), mixing=model._moments.mixing)
    problem = Problem(blocks, moments, model._objective)
    if search is not None:
        folded = with_checked_folds(blocks, search.folds, info.spec.seed + 1, info.arms)
        family = model._family(replace(problem, blocks=folded), search.folds)
        if (choice := choose_sigma(family, search, info.sampling)) is not None:
            return problem, choice.best.fit.solutions[0]
    return problem, Optimizer().solve(problem, alpha, sigma, None)
