"""The objective in single precision, for the rough fits that choose sigma.

Those fits stop at a fiftieth of sigma, so seven digits are ample, and cost half as
much. The fit that is chosen is finished in double precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pacate._backends.blocks import MANY_ROWS, ArrayBlocks, Block
from pacate._backends.threads import map_in_order
from pacate._fitting.newton import Solution
from pacate._fitting.problem import (
    ObjectiveValue,
    Problem,
    Query,
    as_means,
    sum_terms,
)
from pacate._typing import Array
from pacate.distributions import Logistic

_FEWEST_ROWS = 20_000  # fewer take little time in any case
_LEAST_SIGMA = 1e-3  # as a share of the size of Y* and the cost
_LEAST_CURVATURE = 1e-3  # below which rounding could hide a divergence


class RoughProblem:
    """Answers queries as a problem does, from a copy of its rows, fold by fold."""

    def __init__(self, exact: Problem) -> None:
        assert isinstance(exact.blocks, ArrayBlocks)
        self._exact, self._rows = exact, exact.blocks.rows

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Say whether it pays. With many rows, a sample does most of the work."""
        blocks = problem.blocks
        return (
            isinstance(blocks, ArrayBlocks)
            and _FEWEST_ROWS <= len(blocks.rows) < MANY_ROWS
            and type(problem.objective.threshold) is Logistic
        )

    @cached_property
    def _folds(self) -> dict[int, Block]:
        """Each fold's rows, with an orthonormal design."""
        rows = replace(self._rows, controls=None, baseline=None, propensity=None)
        if rows.weights is not None:
            rows = replace(rows, weights=rows.weights / rows.weights.mean())
        rows = replace(rows, design=self._exact.moments.basis.transform.T @ rows.design)
        floats = {
            name: values.astype(np.float32)
            for name, values in vars(rows).items()
            if values is not None and values.dtype == np.float64
        }
        fold = np.asarray(rows.fold)
        inside = {k: np.flatnonzero(fold == k) for k in range(fold.max() + 1)}
        rows = replace(rows, **floats)
        return {k: _contiguous(rows.take(own)) for k, own in inside.items() if len(own)}

    def can_reach(self, sigma: float) -> bool:
        size = max(self._exact.moments.rms_ystar, np.abs(self._rows.cost).max())
        in_range = 1e-9 < size < 1e9  # or squares could overflow
        return bool(in_range and sigma > _LEAST_SIGMA * size)

    def can_trust(self, solutions: Sequence[Solution]) -> bool:
        """Say whether every maximum is too curved to be the work of rounding."""
        least = _LEAST_CURVATURE * self._exact.moments.dstar_scale
        hessians = [s.hessian for s in solutions if s.hessian is not None]
        return all(np.linalg.eigvalsh(-hessian)[0] > least for hessian in hessians)

    def evaluate(self, queries: Sequence[Query]) -> list[ObjectiveValue]:
        def sums(fold: int) -> list[Array | float]:
            # Queries that differ only in their holdout share each fold's sums.
            points = {_point(q): q for q in queries if q.holdout != fold}
            found = {key: self._sums(self._folds[fold], q) for key, q in points.items()}
            return [0.0 if q.holdout == fold else found[_point(q)] for q in queries]

        by_fold = map_in_order(sums, list(self._folds))
        totals = [np.asarray(sum(own)) for own in zip(*by_fold, strict=True)]
        if not all(np.isfinite(total).all() for total in totals):
            return self._exact.evaluate(queries)
        return [as_means(total, len(queries[0].coef)) for total in totals]

    def _sums(self, rows: Block, query: Query) -> Array:
        coef = query.coef.reshape(-1, len(rows.design)).astype(np.float32)
        with np.errstate(all="ignore"):  # an overflow sends the query to the exact sums
            terms = self._exact.objective.terms(
                rows, coef @ rows.design, float(query.sigma), query.hessian
            )
            return sum_terms(rows.design, terms, rows.weights, rows.counts)


def _point(query: Query) -> tuple[bytes, float, bool]:
    return query.coef.tobytes(), query.sigma, query.hessian


def _contiguous(rows: Block) -> Block:
    arrays = {
        k: np.ascontiguousarray(v) for k, v in vars(rows).items() if v is not None
    }
    return replace(rows, **arrays)
