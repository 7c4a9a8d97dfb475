"""Weighted means of per-row values, with their sampling covariance.

Every standard error in the package comes from here, so each allows in the same
way for weights, clusters, strata and whatever the transformed outcome estimated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pacate._backends.blocks import B, Block, Blocks, add, numbered, sum_by_label
from pacate._backends.threads import outer_sum
from pacate._outcomes.transformed import Derivative, TransformedOutcome
from pacate._pickling.state import pickled
from pacate._typing import Array, Sums


@pickled
@dataclass(frozen=True)
class Sampling:
    """What an error must allow for: how Y* was estimated, and any clustering."""

    outcome: TransformedOutcome = field(default_factory=TransformedOutcome)
    n_cluster_dims: int = 0

    def unclustered(self) -> Sampling:
        return replace(self, n_cluster_dims=0)

    def clusters(self, block: Block, dim: int = 0) -> Array:
        """Label each row's cluster, or its stratum if that counts as one unit."""
        if (whole := self.outcome.whole_strata) is None:
            return np.asarray(block.groups)[dim]
        strata = self.outcome.strata(block)
        if not self.n_cluster_dims:
            return strata
        own = np.asarray(block.groups)[dim] + len(whole)
        return np.where(whole[strata], strata, own)

    @property
    def all_in_clusters(self) -> bool:
        whole = self.outcome.whole_strata
        return bool(self.n_cluster_dims or (whole is not None and whole.all()))


class UnitTotals(NamedTuple):
    """Weighted totals of some independent units: rows, clusters or small strata."""

    values: Array  # (p, units)
    weights: Array
    repeats: Array  # how many such units each stands for


def sum_over_units(
    blocks: Blocks,
    fn: Callable[[Block], Array],
    sampling: Sampling,
    summarize: Callable[[UnitTotals], Sums],
) -> list[tuple[int, Sums]]:
    """Total ``fn`` within each unit, and add up ``summarize`` of those totals.

    Returns a sign and the sums for each term of a variance: one, or with two
    dimensions of clusters, each of them and then their intersection.
    """
    whole = sampling.outcome.whole_strata

    def of_rows(block: Block) -> Sums:
        ones = np.ones(len(block))
        repeats = ones if block.counts is None else block.counts
        if whole is not None:
            repeats = repeats * ~whole[sampling.outcome.strata(block)]
        totals = UnitTotals(block.weigh_one(fn(block)), block.weigh_one(ones), repeats)
        return summarize(totals)

    def of_clusters(dim: int) -> Sums:
        def subtotals(block: Block) -> tuple[Array, Array]:
            values = block.weigh(np.vstack([fn(block), np.ones(len(block))]))
            if whole is not None and not sampling.n_cluster_dims:
                values = values * whole[sampling.outcome.strata(block)]
            return sum_by_label(sampling.clusters(block, dim), values)

        def with_weight(totals: Array) -> Sums:
            kept = totals[totals[:, -1] > 0].T
            return summarize(UnitTotals(kept[:-1], kept[-1], np.ones(kept.shape[1])))

        return blocks.reduce_clusters(subtotals, with_weight)

    if sampling.n_cluster_dims == 2:
        return [(sign, of_clusters(dim)) for dim, sign in enumerate([1, 1, -1])]
    if sampling.all_in_clusters:
        return [(1, of_clusters(0))]
    rows = blocks.reduce(of_rows)
    return [(1, rows if whole is None else add(rows, of_clusters(0)))]


class RowValues(NamedTuple):
    """What one block contributes to the means of p quantities."""

    values: Array  # (p, rows)
    derivative: Derivative | None = None  # of the values in Y*, if they depend on it
    inflation: Array | None = None  # (rows,): leverage adjustment


@pickled
@dataclass(frozen=True)
class Means:
    """Means, their covariance, and the clusters counted in each dimension."""

    mean: Array
    cov: Array
    clusters: tuple[int, ...]
    own_df: Array | None = None  # if each mean has degrees of freedom of its own

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def df(self) -> float:
        """Degrees of freedom for a t distribution: infinite without clusters."""
        return max(min(self.clusters) - 1, 1) if self.clusters else math.inf

    def combine(self, matrix: Array) -> Means:
        """Return the estimates of linear combinations of the means."""
        return Means(matrix @ self.mean, matrix @ self.cov @ matrix.T, self.clusters)


def linear_in_ystar(
    block: Block, fn: Callable[[Array], Array], shift: Array | float = 0
) -> RowValues:
    """Describe the values ``fn(Y*) - shift``, for a linear ``fn``."""
    return RowValues(fn(block.ystar) - shift, lambda: fn(np.asarray(block.ipw_part)))


def estimate_means(
    blocks: Blocks[B],
    fn: Callable[[B], RowValues],
    sampling: Sampling,
    small_sample: bool = True,
) -> Means:
    """Estimate the weighted means of ``fn`` and their covariance.

    With weights w and influences u, the values less their mean and less the
    transformed outcome's correction::

        V = sum_g s_g s_g' / (sum_i w_i)^2,    s_g = sum_{i in g} w_i u_i

    Each g is a row, or a cluster (Liang and Zeger, 1986). With G clusters,
    ``small_sample`` multiplies by G / (G - 1). Two dimensions of clusters give
    V_1 + V_2 - V_12 (Cameron, Gelbach and Miller, 2011).
    """
    if not (sampling.n_cluster_dims or sampling.outcome.stratified):
        return _means_of_rows(blocks, fn, sampling.outcome)
    influence = Influence.of(blocks, fn, sampling.outcome)

    def gram(totals: UnitTotals) -> tuple[Array, float]:
        values = totals.values
        return (values * totals.repeats) @ values.T, totals.repeats.sum()

    terms = sum_over_units(blocks, influence, sampling, gram)
    clustered = sampling.n_cluster_dims or sampling.outcome.whole_strata is not None
    cov = sum(
        sign * part * (count / max(count - 1, 1) if small_sample and clustered else 1)
        for sign, (part, count) in terms
    )
    counts = tuple(int(count) for _, (_, count) in terms[:2]) if clustered else ()
    return Means(influence.mean, np.divide(cov, influence.sum_weights**2), counts)


def means_of(rows: Block, values: Array, sampling: Sampling) -> Means:
    """Do as ``estimate_means`` does, for (p, rows) values that are in memory."""
    return estimate_means(
        numbered(rows), lambda block: RowValues(values[:, block.place]), sampling
    )


@dataclass(frozen=True)
class Influence:
    """The function from a block to its rows' influences on some means.

    A cell's own mean is closer to its n units than the true one is. So deviations
    from it are stretched by sqrt(1 + (1 - e) / (n - 1)), for the cell's share e of its
    stratum. That makes the variance of an average effect unbiased.
    """

    fn: Callable[[Any], RowValues]
    outcome: TransformedOutcome
    mean: Array
    cell_weights: Array
    offsets: Array  # (p, cells)
    stretch: Array  # (cells,)

    @classmethod
    def of(
        cls,
        blocks: Blocks,
        fn: Callable[[Any], RowValues],
        outcome: TransformedOutcome,
    ) -> Influence:
        def sums(block: Block) -> tuple[Array, Array | None]:
            part = fn(block)
            corrections = None
            if part.derivative is not None:
                corrections = outcome.correction_sums(block, part.derivative)
            values = np.vstack([part.values, np.ones(len(block))])
            return outcome.cell_sums(block, values), corrections

        totals, corrections = blocks.reduce(sums)
        weights = totals[-1]
        totals = totals[:-1]
        mean = totals.sum(axis=1) / weights.sum()
        stretch = np.ones(len(weights))
        offsets = np.outer(mean, stretch)
        if corrections is not None:
            sizes = outcome.cell_sizes(weights)
            positive = weights + (weights == 0)
            by_cell = positive.reshape(sizes.shape)
            shares = by_cell / by_cell.sum(axis=1, keepdims=True)
            stretch = np.sqrt(1 + (1 - shares) / (sizes - 1)).ravel()
            offsets += outcome.correction(corrections, weights)
            offsets += (stretch - 1) * totals / positive
        return cls(fn, outcome, mean, weights, offsets, stretch)

    @property
    def sum_weights(self) -> float:
        return float(self.cell_weights.sum())

    def __call__(self, block: Block) -> Array:
        part = self.fn(block)
        cell = self.outcome.cells(block)
        values = part.values * self.stretch[cell] - self.offsets[:, cell]
        return values if part.inflation is None else values * part.inflation


def _means_of_rows(
    blocks: Blocks, fn: Callable[[Any], RowValues], outcome: TransformedOutcome
) -> Means:
    """Do as ``estimate_means`` does for independent rows, in one pass.

    What is subtracted from a value depends only on the row's arm, but is not known
    until all rows are summed. So the values are summed together with the arm
    indicators, and the subtraction is applied to those sums.
    """

    def totals(block: Block) -> tuple[Array | None, ...]:
        part = fn(block)
        corrections = None
        values = part.values if part.inflation is None else part.values * part.inflation
        values, member = map(block.weigh_for_squares, (values, block.membership()))
        cross = outer_sum(values, member)
        own = np.diag(np.einsum("ij,ij->i", member, member))
        gram = np.block([[outer_sum(values, values), cross], [cross.T, own]])
        if part.derivative is not None:
            corrections = outcome.correction_sums(block, part.derivative)
        if block.weights is None and part.inflation is None:
            return cross.sum(axis=1), np.diag(own), corrections, gram
        weights = block.weigh(np.ones((1, len(block))))
        arm_weights = np.bincount(block.arm, block.weights, len(block.cost) + 1)
        return outer_sum(part.values, weights)[:, 0], arm_weights, corrections, gram

    total, arm_weights, corrections, gram = blocks.reduce(totals)
    sum_weights = arm_weights.sum()
    offsets = np.outer(total / sum_weights, np.ones(len(arm_weights)))
    if corrections is not None:
        offsets += outcome.correction(corrections, arm_weights)
    influence = np.hstack([np.eye(len(total)), -offsets]) / sum_weights
    return Means(total / sum_weights, influence @ gram @ influence.T, ())
