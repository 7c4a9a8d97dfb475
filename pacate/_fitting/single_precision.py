"""The objective in single precision, for the rough fits that choose sigma.

Those fits stop at a fiftieth of sigma, so seven digits are ample, and cost half as
much. The fit that is chosen is finished in double precision.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pacate._backends.blocks import ArrayBlocks, Block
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
_CACHED_ROWS = 25_000
_LEAST_SIGMA = 1e-3  # as a share of the size of Y* and the cost
_LEAST_CURVATURE = 1e-4  # below which rounding could hide a divergence


class RoughProblem:
    """Answers queries as a problem does, from a copy of its rows, fold by fold."""

    def __init__(self, exact: Problem) -> None:
        assert isinstance(exact.blocks, ArrayBlocks)
        self._exact = exact
        self._rows = exact.blocks.rows

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Say whether the copy is possible, and worth making."""
        blocks = problem.blocks
        return (
            isinstance(blocks, ArrayBlocks)
            and len(blocks.rows) >= _FEWEST_ROWS
            and type(problem.objective.threshold) is Logistic
        )

    @cached_property
    def _pieces(self) -> list[Block]:
        """Rows of one fold each, with an orthonormal design."""
        rows = replace(self._rows, controls=None, baseline=None, propensity=None)
        if rows.weights is not None:
            rows = replace(rows, weights=rows.weights / rows.weights.mean())
        transform = self._exact.moments.basis.transform

        def piece(places: Array) -> Block:
            own = rows.take(places)
            return _in_single(replace(own, design=transform.T @ own.design))

        folds = [
            np.flatnonzero(rows.fold == k) for k in np.unique(np.asarray(rows.fold))
        ]
        runs = [
            np.array_split(own, math.ceil(len(own) / _CACHED_ROWS)) for own in folds
        ]
        return [*map_in_order(piece, [*itertools.chain(*runs)])]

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
        def sums(piece: Block) -> list[Array | float]:
            fold = np.asarray(piece.fold)[0]
            # Queries that differ only in their holdout share each fold's sums.
            points = {_point(q): q for q in queries if q.holdout != fold}
            found = {key: self._sums(piece, q) for key, q in points.items()}
            return [0.0 if q.holdout == fold else found[_point(q)] for q in queries]

        by_piece = map_in_order(sums, self._pieces)
        totals = [np.asarray(sum(own)) for own in zip(*by_piece, strict=True)]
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


def _in_single(rows: Block) -> Block:
    floats: dict[str, Any] = {
        name: np.ascontiguousarray(values, np.float32)
        for name, values in vars(rows).items()
        if values is not None and values.dtype == np.float64
    }
    return replace(rows, **floats)
