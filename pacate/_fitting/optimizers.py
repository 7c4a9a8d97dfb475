"""Find the maximum with pacate's solver, or with one of statsmodels' first."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np
from statsmodels.base.model import LikelihoodModel

from pacate._fitting.newton import (
    EXACT,
    NewtonSolver,
    Solution,
    penalize,
    run_solvers,
    solve_from_subsample,
)
from pacate._fitting.problem import ObjectiveValue, Problem, Query
from pacate._typing import Array, Keywords
from pacate._util import check_choice, check_count, listing

# Each method's own options, but for those that name points or bounds: the
# optimisers work in orthonormal coordinates.
_OPTIONS = {
    "newton": ["tol"],
    "nm": ["xtol", "ftol", "maxfun"],
    "powell": ["xtol", "ftol", "maxfun"],
    "bfgs": ["gtol", "norm", "epsilon"],
    "lbfgs": ["m", "pgtol", "factr", "maxfun", "epsilon"],
    "cg": ["gtol", "norm", "epsilon"],
    "ncg": ["avextol", "epsilon"],
    "basinhopping": ["niter", "niter_success", "T", "stepsize", "interval", "seed"],
    "minimize": ["min_method", "gtol", "xtol", "ftol"],
}


class OptimizerOptions(TypedDict, total=False):
    """The options above, for type checkers, and two that statsmodels' fit takes."""

    tol: float
    xtol: float
    ftol: float
    gtol: float
    pgtol: float
    avextol: float
    norm: float
    epsilon: float
    factr: float
    T: float
    stepsize: float
    maxfun: int
    m: int
    niter: int
    niter_success: int
    interval: int
    seed: int
    min_method: str
    disp: int
    full_output: int


@dataclass(frozen=True)
class Optimizer:
    """How to look for the maximum."""

    method: str = "newton"
    maxiter: int = 100
    callback: Callable[[Array], object] | None = None
    options: Keywords = field(default_factory=dict)

    def __post_init__(self) -> None:
        known = _OPTIONS[check_choice("method", self.method, _OPTIONS)]
        check_count("maxiter", self.maxiter, 0)
        if unknown := [name for name in self.options if name not in known]:
            raise TypeError(
                f"fit got the unknown keyword(s) {listing(unknown)}. The method "
                f"{self.method!r} takes {listing(known)}; sigma, cost and groups "
                "belong to the model."
            )

    def solve(
        self, problem: Problem, alpha: float, sigma: float, start: Solution | None
    ) -> Solution:
        """Maximise from ``start``, or follow the maximum down from least squares."""
        moments = problem.moments
        solver = NewtonSolver(
            moments, moments.ridge(alpha), self.maxiter, None, self.callback
        )
        tol = self.options.get("tol", EXACT)
        if start is None:
            if self.method == "newton" and (
                quick := solve_from_subsample(problem, solver, sigma, tol)
            ):
                return quick
            (start,) = run_solvers(
                problem, [solver.lower_sigma(solver.least_squares(), sigma)]
            )
            if not start.converged:
                return replace(start, sigma=sigma)
        coef = start.coef
        if self.method != "newton":
            coef = _Standardised(problem, solver.penalty, coef, sigma).search(self)
        # Newton steps always finish, since only they tell a maximum from divergence.
        (solution,) = run_solvers(problem, [solver.maximize(coef, sigma, tol)])
        return replace(solution, iterations=start.iterations + solution.iterations)


class _Standardised(LikelihoodModel):
    """The objective about a start, with steps and curvature of order 1."""

    def __init__(
        self, problem: Problem, penalty: Array, start: Array, sigma: float
    ) -> None:
        super().__init__(np.zeros(1))
        self._problem = problem
        self._penalty = penalty
        self._start = start
        self._sigma = sigma
        self._unit = min(sigma, problem.moments.rms_ystar)

    def _sums(self, x: Array, hessian: bool = False) -> ObjectiveValue:
        coef = self._start + self._unit * x
        (sums,) = self._problem.evaluate([Query(coef, self._sigma, hessian)])
        return penalize(sums, coef, self._penalty)

    def loglike(self, params: Array) -> float:
        return self._sums(params).value / self._unit**2

    def score(self, params: Array) -> Array:
        return self._sums(params).gradient / self._unit

    def hessian(self, params: Array) -> Array | None:
        return self._sums(params, True).hessian

    def search(self, optimizer: Optimizer) -> Array:
        # SciPy's doubts about its own convergence are settled by the Newton steps.
        with np.errstate(all="ignore"):
            solution = self.fit(
                np.zeros(len(self._start)),
                method=optimizer.method,
                maxiter=optimizer.maxiter,
                disp=False,
                skip_hessian=True,
                warn_convergence=False,
                **optimizer.options,
            )
        return self._start + self._unit * np.atleast_1d(solution.params)
