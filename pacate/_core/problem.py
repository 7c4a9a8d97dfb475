"""The mean objective over a source of blocks, in white coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pacate._core.blocks import Block, Blocks, take_rows
from pacate._core.geometry import Geometry
from pacate._core.loss import Loss, Terms
from pacate._core.threads import outer_sum
from pacate._util import Array


class Query(NamedTuple):
    """A point at which the solver wants the objective."""

    coef: Array
    sigma: float
    hessian: bool = True
    holdout: int | None = None  # the fold to leave out


class Sums(NamedTuple):
    """The answer to a query: weighted means over the rows."""

    value: float
    gradient: Array
    hessian: Array | None
    effective_nobs: float


def weighted_gram(x: Array, factor: Array) -> Array:
    """Sum ``factor[i] (x) x_i x_i'`` over rows, for a symmetric (K, K, rows) factor."""
    arms, k = len(factor), len(x)
    total = np.empty((arms, k, arms, k))
    for a in range(arms):
        for b in range(a + 1):
            total[a, :, b] = total[b, :, a] = outer_sum(x * factor[a, b], x)
    return total.reshape(arms * k, arms * k)


class Lens:
    """How a pass sees a block, and how its sums become white.

    A well-conditioned design is summed as it is and the small sums are whitened.
    Any other is whitened block by block, which costs time but no accuracy.
    It holds no data, so it travels cheaply to workers.
    """

    def __init__(self, geometry: Geometry, loss: Loss) -> None:
        self.loss = loss
        self.arms = geometry.arms
        mild = geometry.basis.mild
        self._before = None if mild else geometry.basis.transform.T
        self.after = geometry.transform if mild else np.eye(len(geometry.ols))

    def columns(self, block: Block) -> Array:
        return block.design if self._before is None else self._before @ block.design

    def weights(self, coef: Array) -> Array:
        """Return the (arms, columns) multipliers of ``columns`` that give effects."""
        return (self.after @ coef).reshape(self.arms, -1)

    def whiten(self, matrix: Array) -> Array:
        white = self.after.T @ matrix @ self.after
        return (white + white.T) / 2

    def terms(
        self, block: Block, effect: Array, sigma: float, curvature: bool = False
    ) -> Terms:
        return self.loss(effect, block.target, block.cost, sigma, curvature)


@dataclass(frozen=True)
class Problem:
    """The objective for given rows and loss."""

    blocks: Blocks
    geometry: Geometry
    loss: Loss

    @cached_property
    def lens(self) -> Lens:
        return Lens(self.geometry, self.loss)

    def evaluate(self, queries: Sequence[Query]) -> list[Sums]:
        """Answer all the queries in one pass over the rows."""
        lens, first = self.lens, queries[0]
        shared = len(queries) > 1 and all(
            q.sigma == first.sigma and np.array_equal(q.coef, first.coef)
            for q in queries
        )
        totals = self.blocks.reduce(
            partial(_at_one_point if shared else _at_each_point, lens, queries)
        )
        return [_as_means(lens, total) for total in totals]


def _sum_terms(x: Array, terms: Terms, weights: Array | None) -> Array:
    """Pack a block's sums into one vector, which is quick to add to the next's."""
    value, slope, attention, curvature = terms
    focus, mass = row_attention(attention), len(value)
    if weights is not None:
        value, slope, focus = value * weights, slope * weights, focus * weights
        curvature = None if curvature is None else curvature * weights
        mass = weights.sum()
    parts: Any = [[mass, value.sum(), focus.sum(), focus @ focus], outer_sum(slope, x)]
    if curvature is not None:
        parts.append(weighted_gram(x, curvature))
    return np.concatenate(parts, axis=None)


def _as_means(lens: Lens, total: Array) -> Sums:
    size = len(lens.after)
    mass, value, attention, squares = total[:4]
    gradient, hessian = total[4 : 4 + size], total[4 + size :]
    return Sums(
        value / mass,
        lens.after.T @ gradient / mass,
        lens.whiten(hessian.reshape(size, size)) / mass if hessian.size else None,
        attention**2 / squares if squares > 0 else 0.0,
    )


def _at_each_point(lens: Lens, queries: Sequence[Query], block: Block) -> list[Any]:
    x, sums = lens.columns(block), []
    for query in queries:
        effect = lens.weights(query.coef) @ x
        weights = block.weights
        if query.holdout is not None:
            weights = block.weigh(np.where(block.fold == query.holdout, 0.0, 1.0))
        terms = lens.terms(block, effect, query.sigma, query.hessian)
        sums.append(_sum_terms(x, terms, weights))
    return sums


def _at_one_point(lens: Lens, queries: Sequence[Query], block: Block) -> Array:
    """Sum each fold once, which answers queries that differ only in their holdout."""
    assert block.fold is not None
    query, x, by_fold = queries[0], lens.columns(block), []
    effect = lens.weights(query.coef) @ x
    terms = lens.terms(block, effect, query.sigma, any(q.hessian for q in queries))
    for fold in range(block.fold.max() + 1):
        rows = np.flatnonzero(block.fold == fold)
        part: Any = [
            t if t is None else t.take(rows, -1) for t in (*terms, block.weights)
        ]
        by_fold.append(_sum_terms(take_rows(x, rows), Terms(*part[:-1]), part[-1]))
    used = [[fold != q.holdout for fold in range(len(by_fold))] for q in queries]
    return np.array(used, dtype=float) @ by_fold


def row_attention(attention: Array) -> Array:
    """Reduce each row's attention matrix to one number, its mean diagonal."""
    arms = len(attention)
    return attention[0, 0] if arms == 1 else np.trace(attention) / arms
