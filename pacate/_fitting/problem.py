"""The mean objective over a source of blocks, in orthonormal coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from pacate._backends.basis import weighted_gram
from pacate._backends.blocks import Block, Blocks, take_rows
from pacate._backends.threads import outer_sum
from pacate._fitting.design_moments import DesignMoments
from pacate._fitting.objective import Objective, RowTerms, row_attention
from pacate._typing import Array


class Query(NamedTuple):
    """A point at which the solver wants the objective."""

    coef: Array
    sigma: float
    hessian: bool = True
    holdout: int | None = None  # the fold to leave out


class ObjectiveValue(NamedTuple):
    """The answer to a query: weighted means over the rows."""

    value: float
    gradient: Array
    hessian: Array | None
    effective_nobs: float


class Preconditioner:
    """Maps sums over the design to coordinates in which X'X/n is the identity.

    A well-conditioned design is summed as it is and only the sums are mapped.
    Others are mapped block by block, which costs time but no accuracy.
    It holds no data, so it travels cheaply to workers.
    """

    def __init__(self, moments: DesignMoments, objective: Objective) -> None:
        self.objective = objective
        self.arms = moments.arms
        well_conditioned = moments.basis.well_conditioned
        self._before = None if well_conditioned else moments.basis.transform.T
        columns = (
            moments.basis.transform if well_conditioned else np.eye(len(moments.center))
        )
        self.after = np.kron(np.eye(self.arms), columns)

    def columns(self, block: Block) -> Array:
        return block.design if self._before is None else self._before @ block.design

    def working_coef(self, coef: Array) -> Array:
        """Return the (arms, columns) coefficients of ``columns`` that give effects."""
        return (self.after @ coef).reshape(self.arms, -1)

    def to_orthonormal(self, matrix: Array) -> Array:
        mapped = self.after.T @ matrix @ self.after
        return (mapped + mapped.T) / 2

    def terms(
        self, block: Block, effect: Array, sigma: float, curvature: bool = False
    ) -> RowTerms:
        return self.objective.terms(block, effect, sigma, curvature)


class Evaluates(Protocol):
    """What a solver needs of a problem."""

    def evaluate(self, queries: Sequence[Query]) -> list[ObjectiveValue]: ...


@dataclass(frozen=True)
class Problem:
    """The objective for given rows."""

    blocks: Blocks
    moments: DesignMoments
    objective: Objective

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return Preconditioner(self.moments, self.objective)

    def evaluate(self, queries: Sequence[Query]) -> list[ObjectiveValue]:
        """Answer all the queries in one pass over the rows."""
        preconditioner = self.preconditioner
        first = queries[0]
        shared = len(queries) > 1 and all(
            q.sigma == first.sigma and np.array_equal(q.coef, first.coef)
            for q in queries
        )
        totals = self.blocks.reduce(
            partial(
                _at_one_point if shared else _at_each_point, preconditioner, queries
            )
        )
        return [_in_orthonormal(preconditioner, total) for total in totals]


def sum_terms(
    x: Array, terms: RowTerms, weights: Array | None, counts: Array | None
) -> Array:
    """Pack a block's sums into one vector, which is quick to add to the next's."""
    value, gradient, attention, curvature = terms
    row_weights = row_attention(attention)
    sum_weights = len(value)
    if weights is not None:
        value = value * weights
        gradient = gradient * weights
        row_weights = row_weights * weights
        curvature = None if curvature is None else curvature * weights
        sum_weights = weights.sum()
    each = row_weights if counts is None else row_weights / counts
    parts = [
        np.array(
            [sum_weights, value.sum(dtype=float), row_weights.sum(), row_weights @ each]
        ),
        outer_sum(gradient, x),
    ]
    if curvature is not None:
        parts.append(weighted_gram(x, curvature))
    return np.concatenate(parts, axis=None, dtype=float)


def as_means(total: Array, size: int) -> ObjectiveValue:
    """Unpack the sums for so many coefficients."""
    sum_weights, value, attention, squares = total[:4]
    gradient, hessian = np.split(total[4:] / sum_weights, [size])
    return ObjectiveValue(
        value=value / sum_weights,
        gradient=gradient,
        hessian=hessian.reshape(size, size) if hessian.size else None,
        effective_nobs=attention**2 / squares if squares > 0 else 0.0,
    )


def _in_orthonormal(preconditioner: Preconditioner, total: Array) -> ObjectiveValue:
    means = as_means(total, len(preconditioner.after))
    means = means._replace(gradient=preconditioner.after.T @ means.gradient)
    if means.hessian is None:
        return means
    return means._replace(hessian=preconditioner.to_orthonormal(means.hessian))


def _at_each_point(
    preconditioner: Preconditioner, queries: Sequence[Query], block: Block
) -> list[Array]:
    x = preconditioner.columns(block)
    sums = []
    for query in queries:
        effect = preconditioner.working_coef(query.coef) @ x
        weights = block.weights
        if query.holdout is not None:
            weights = block.weigh(np.where(block.fold == query.holdout, 0.0, 1.0))
        terms = preconditioner.terms(block, effect, query.sigma, query.hessian)
        sums.append(sum_terms(x, terms, weights, block.counts))
    return sums


def _at_one_point(
    preconditioner: Preconditioner, queries: Sequence[Query], block: Block
) -> Array:
    """Sum each fold once, which answers queries that differ only in their holdout."""
    assert block.fold is not None
    query = queries[0]
    x = preconditioner.columns(block)
    by_fold = []
    effect = preconditioner.working_coef(query.coef) @ x
    terms = preconditioner.terms(
        block, effect, query.sigma, any(q.hessian for q in queries)
    )
    for fold in range(block.fold.max() + 1):
        rows = np.flatnonzero(block.fold == fold)
        weights, counts = (
            None if values is None else values[rows]
            for values in (block.weights, block.counts)
        )
        by_fold.append(sum_terms(take_rows(x, rows), terms.take(rows), weights, counts))
    used = [[fold != q.holdout for fold in range(len(by_fold))] for q in queries]
    return np.array(used, dtype=float) @ by_fold


# This limit comes from examples/simulations/attention_limit.py.
ENOUGH_ROWS = 20  # effective rows per column
