"""A safeguarded Newton method that follows the maximum as sigma falls.

A fit is a generator: it yields the points it needs and is sent their sums.
So ``run_solvers`` serves any number of fits with one pass over the rows per step.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from pacate._fitting.design_moments import DesignMoments
from pacate._fitting.problem import Evaluates, ObjectiveValue, Problem, Query
from pacate._pickling.state import pickled
from pacate._typing import Array, Json

T = TypeVar("T")
Task = Generator[Query, ObjectiveValue, T]

# Tolerances bound the root mean square error left in the predicted
# effects, as a share of sigma (or of Y*, if that is smaller).
EXACT = 1e-9
ROUGH = 0.1
# Fits within this share of sigma of one another belong to the same local maximum.
SAME_MAXIMUM = 0.25
# Curvature is 1 under least squares. Below this, the objective cannot tell a
# coefficient from an infinite one.
FLAT = 1e-8
# With so few effective rows per coefficient, the fit merely interpolates them.
_FEWEST_ROWS = 2.0
_SHARED_PASSES = 2


Status = Literal["converged", "diverged", "stopped"]  # the last: out of iterations


@pickled
@dataclass(frozen=True)
class Solution:
    """Where a fit ended."""

    coef: Array
    sigma: float
    status: Status
    iterations: int = 0
    effective_nobs: float = math.nan
    hessian: Array | None = None  # near the maximum, with the penalty

    def _pickled_attributes(self) -> Json:
        return {**vars(self), "hessian": None}

    @property
    def converged(self) -> bool:
        return self.status == "converged"


@dataclass(frozen=True)
class NewtonSolver:
    """Maximises the mean objective, less a ridge penalty, by modified Newton steps.

    With the gradient g, and the Hessian decomposed as -H = V diag(l) V'::

        step = V diag(1 / |l|) V' g

    The objective is not concave, and the absolute values keep the step uphill at a
    saddle. A step is cut to a trust radius, and accepted by Armijo's condition
    (Nocedal and Wright, Numerical Optimization, 2006, sections 3.1 and 3.4). As there
    can be several maxima, a small sigma is reached by continuation: from least squares,
    each halving of sigma starts at the last maximum.
    """

    moments: DesignMoments
    penalty: Array
    maxiter: int = 100
    holdout: int | None = None
    callback: Callable[[Array], object] | None = None
    max_step: float = math.inf  # stop at a step longer than this share of sigma
    spare_hessians: bool = True  # not worth it where reading the rows is the main cost

    def least_squares(self) -> Solution:
        """Return the ridge fit to all rows, which needs no pass."""
        coef = self.moments.ols
        gram = self.moments.gram
        if self.penalty.any():
            coef = np.linalg.solve(gram + self.penalty, gram @ coef)
        return Solution(coef, math.inf, "converged")

    def lower_sigma(self, start: Solution, sigma: float) -> Task[Solution]:
        """Halve sigma, fitting roughly each time, until one more step reaches it."""
        stage = min(start.sigma, 2 * self.moments.rms_margin) / 2
        while stage > sigma * 1.4 and start.converged:
            solution = yield from self.maximize(start.coef, stage, ROUGH)
            start = replace(solution, iterations=start.iterations + solution.iterations)
            stage /= 2
        return start

    def continuation(self, start: Solution, sigma: float, tol: float) -> Task[Solution]:
        """Follow the maximum from a larger sigma down to this one."""
        near = yield from self.lower_sigma(start, sigma)
        if not near.converged:
            return replace(near, sigma=sigma)
        solution = yield from self.maximize(near.coef, sigma, tol)
        return replace(solution, iterations=near.iterations + solution.iterations)

    def maximize(
        self, coef: Array, sigma: float, tol: float, hessian: Array | None = None
    ) -> Task[Solution]:
        """Find the local maximum uphill of ``coef``, given any guess at its Hessian."""
        moments = self.moments
        unit = min(sigma, moments.rms_ystar)
        fewest = min(_FEWEST_ROWS * len(coef) / moments.arms, moments.nobs / 4)
        radius = sigma
        previous = math.inf
        flat = FLAT * moments.dstar_scale
        current = yield from self._evaluate(coef, sigma, hessian is None)
        if hessian is not None:
            current = current._replace(hessian=hessian)
        if math.isinf(sigma) and moments.first_stage is not None and self.maxiter:
            # The IV estimator exists even if noise in the first stage makes it a
            # saddle.
            step = np.linalg.lstsq(
                -np.asarray(current.hessian), current.gradient, 1e-12
            )[0]
            return Solution(coef + step, sigma, "converged", 1, current.effective_nobs)
        for iteration in range(1, self.maxiter + 1):
            if current.hessian is not None:
                eigvals, eigvecs = np.linalg.eigh(-(latest := current.hessian))
            done = Solution(coef, sigma, "diverged", iteration, current.effective_nobs)
            collapsed = current.effective_nobs < fewest and math.isfinite(sigma)
            if collapsed or not np.abs(eigvals).min() > flat:
                return done
            step = eigvecs @ (eigvecs.T @ current.gradient / np.abs(eigvals))
            if not math.isfinite(length := float(np.linalg.norm(step))):
                return done
            rounding = (
                1e-14 * moments.rms_ystar * max(eigvals[-1], 1) / np.abs(eigvals).min()
            )
            # Once steps shrink, this one leaves an error smaller by the same ratio.
            left = length * (min(length / previous, 1) if iteration > 1 else 1)
            if left <= tol * unit or length <= rounding:
                if eigvals[0] > 0:
                    return replace(
                        done, coef=coef + step, status="converged", hessian=latest
                    )
                step = eigvecs[:, 0] * math.copysign(unit, step @ eigvecs[:, 0])
                length = unit
            if length > self.max_step * sigma:
                return replace(done, status="stopped")
            # Near the maximum the Hessian is costly and barely moves.
            near = max(0.003, math.sqrt(tol)) * sigma
            renew = not self.spare_hessians or (iteration == 1 and hessian is not None)
            reuse = not renew and eigvals[0] > 0 and length < min(near, 0.1 * previous)
            while True:
                move = step * min(1.0, radius / length)
                trial = yield from self._evaluate(coef + move, sigma, not reuse)
                if _improves(current, trial, move):
                    break
                radius = min(radius, length) / 4
                reuse = False
                if radius < EXACT * unit:
                    return done
            if length > radius:
                radius *= 2
            coef = coef + move
            current = trial
            previous = float(np.linalg.norm(move))
            if self.callback is not None:
                self.callback(moments.transform @ coef)
        return Solution(coef, sigma, "stopped", self.maxiter, current.effective_nobs)

    def _evaluate(
        self, coef: Array, sigma: float, hessian: bool
    ) -> Task[ObjectiveValue]:
        sums = yield Query(coef, sigma, hessian, self.holdout)
        return penalize(sums, coef, self.penalty)


def penalize(sums: ObjectiveValue, coef: Array, penalty: Array) -> ObjectiveValue:
    pull = penalty @ coef
    hessian = None if sums.hessian is None else sums.hessian - penalty
    return ObjectiveValue(
        sums.value - coef @ pull / 2, sums.gradient - pull, hessian, sums.effective_nobs
    )


def _improves(current: ObjectiveValue, trial: ObjectiveValue, move: Array) -> bool:
    """Apply Armijo's test; by gradients if rounding hides the change in value."""
    promised = float(current.gradient @ move)
    gain = trial.value - current.value
    if max(abs(gain), promised) < 1e-11 * abs(current.value):
        gain = (promised + trial.gradient @ move) / 2
    return bool(gain >= 1e-4 * promised)


def run_solvers(
    problem: Evaluates,
    tasks: Sequence[Task[T]],
    fatal: Callable[[T], bool] | None = None,
) -> list[T]:
    """Drive the tasks to their ends, sharing each pass among those still running.

    A ``fatal`` result ends them all, and is returned alone. Slow tasks then take
    turns, since they are the likely ones to fail and one failure is enough.
    """
    results: dict[int, T] = {}
    waiting: dict[int, Query] = {}
    answers: dict[int, ObjectiveValue | None] = dict.fromkeys(range(len(tasks)))
    for passes in itertools.count():
        for i, answer in answers.items():
            try:
                waiting[i] = next(tasks[i]) if answer is None else tasks[i].send(answer)
            except StopIteration as stop:
                if fatal and fatal(stop.value):
                    return [stop.value]
                results[i] = stop.value
        if not waiting:
            break
        served = [min(waiting)] if fatal and passes > _SHARED_PASSES else list(waiting)
        sums = problem.evaluate([waiting.pop(i) for i in served])
        answers = dict(zip(served, sums, strict=True))
    return [results[i] for i in range(len(tasks))]


def solve_from_subsample(
    problem: Problem, solver: NewtonSolver, sigma: float, tol: float
) -> Solution | None:
    """Follow the maximum on a sample of many rows, and finish on all if they agree."""
    sample = problem.blocks.sample()
    if sample is None or math.isinf(sigma):
        return None
    pilot = replace(solver, callback=None)
    path = pilot.continuation(pilot.least_squares(), sigma, ROUGH / 4)
    (near,) = run_solvers(replace(problem, blocks=sample), [path])
    if not near.converged:
        return None
    cached = problem.blocks.cached
    finish = replace(solver, max_step=SAME_MAXIMUM, spare_hessians=cached)
    (solution,) = run_solvers(
        problem,
        [finish.maximize(near.coef, sigma, tol, near.hessian if cached else None)],
    )
    return solution if solution.converged else None
