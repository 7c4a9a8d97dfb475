"""Rows of an experiment, and sources that reduce blocks of them to small sums."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from pacate._backends.folds import (
    assign_cluster_folds,
    assign_row_folds,
    folds_from_plan,
    hash_integers,
    plan_stratum_folds,
)
from pacate._backends.threads import map_in_order
from pacate._pickling.state import pickled
from pacate._typing import Array, Json, Sums

T = TypeVar("T")
B = TypeVar("B", bound="Block")
C = TypeVar("C", bound="Block")

# Fixed, so that sums are formed in the same order on any number of threads.
_BLOCK_ROWS = 16_384
_BLOCK_CELLS = 2**20
_GATHERED_CELLS = 2**25
_FEWEST_GATHERED = 50_000
SAMPLED_ONE_IN = 16
MANY_ROWS = SAMPLED_ONE_IN * _BLOCK_ROWS  # enough for a sample to stand in


class NoRowsError(ValueError):
    """A source was asked to reduce, but has no rows."""


@pickled
@dataclass(frozen=True)
class Block:
    """Complete, aligned rows. Every array has the rows on its last axis.

    A stage that needs more of each row declares a subclass with its own fields.
    """

    position: Array  # where each row stood in the caller's data
    outcome: Array
    arm: Array  # 0 is the control
    design: Array  # (columns, rows): the transpose of exog
    cost: Array  # (treated arms, rows)
    weights: Array | None = None
    groups: Array | None = None  # (dimensions, rows); two add their intersection
    controls: Array | None = None  # (columns, rows), for the nuisance models
    propensity: Array | None = None  # (all arms, rows)
    baseline: Array | None = None  # (all arms, rows): predicted outcomes
    transformed: Array | None = None  # (treated arms, rows): Y*
    ipw_part: Array | None = None  # the part of Y* that is divided by a propensity
    fold: Array | None = None
    segment: Array | None = None  # numbered from 0, for effects by segment
    counts: Array | None = None  # rows that each stands for; a factor of ``weights``
    strata: Array | None = None  # numbered from 0
    margin: Array | None = None  # until the outcome has been multiplied by it
    raw_outcome: Array | None = None  # from then on, the outcome as it was
    raw_baseline: Array | None = None
    takeup: Array | None = None  # of an offer
    takeup_baseline: Array | None = None  # (all arms, rows): predicted take-up
    # (treated arms, treated arms, rows): what multiplies the effect in the mean of Y*,
    # if not 1. For an offer it is D*, the take-up transformed as the outcome is.
    dstar: Array | None = None
    ipw_dstar: Array | None = None  # (1, rows): the part of D* divided by a propensity

    @classmethod
    def extending(cls, block: Block, **more: Array | None) -> Self:
        """Return a block's rows as this class, given the fields that it adds."""
        names = {field.name for field in fields(cls)}
        shared = {name: v for name, v in vars(block).items() if name in names}
        return cls(**{**shared, **more})

    def __len__(self) -> int:
        return len(self.arm)

    def take(self, rows: slice | Array) -> Self:
        taken = {
            k: v[..., rows]
            for k, v in vars(self).items()
            if v is not None and k != "design"
        }
        by_place = not isinstance(rows, slice) and rows.dtype != bool
        design = (
            take_rows(self.design, np.asarray(rows))
            if by_place
            else self.design[:, rows]
        )
        return type(self)(design=design, **taken)

    @property
    def ystar(self) -> Array:
        """The transformed outcome, once it has been computed."""
        assert self.transformed is not None
        return self.transformed

    @property
    def sum_weights(self) -> float:
        return len(self) if self.weights is None else float(self.weights.sum())

    def weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    @property
    def nobs(self) -> int:
        return len(self) if self.counts is None else int(self.counts.sum())

    @property
    def row_weights(self) -> Array:
        """A new array of each row's weight, which is 1 if there are none."""
        return self.weigh(np.ones(len(self)))

    @property
    def row_counts(self) -> Array:
        """Each row's count, which is 1 if there are none."""
        return np.ones(len(self)) if self.counts is None else self.counts

    @property
    def row_strata(self) -> Array:
        """Each row's stratum, which is 0 if there are none."""
        return np.zeros(len(self), np.intp) if self.strata is None else self.strata

    def stratum_means(self, values: Array) -> Array:
        """Return the (p, strata) weighted means of (p, rows) values."""
        strata = self.row_strata
        totals = sum_by_code(strata, self.weigh(values), strata.max() + 1)
        return totals / np.bincount(strata, self.weights).clip(1e-300)

    @property
    def units(self) -> Array:
        """How many units with any weight each row stands for."""
        counts = self.row_counts
        return counts if self.weights is None else counts * (self.weights > 0)

    def times_dstar(self, effect: Array) -> Array:
        if self.dstar is None:
            return effect
        return np.einsum("ijn,...jn->...in", self.dstar, effect)

    def residual(self, effect: Array) -> Array:
        """Return Y* less what an effect, or a cost, amounts to on each row."""
        return self.ystar - self.times_dstar(effect)

    def ipw_residual(self, effect: Array) -> Array:
        """Return the part of ``residual`` that is divided by a propensity."""
        assert self.ipw_part is not None
        if self.ipw_dstar is None:
            return self.ipw_part
        return self.ipw_part - effect * self.ipw_dstar

    def count(self, mask: Array) -> int:
        return int(mask.sum() if self.counts is None else self.counts @ mask)

    def weigh_one(self, values: Array) -> Array:
        """Weigh as one of the rows that a count stands for."""
        weighted = self.weigh(values)
        return weighted if self.counts is None else weighted / self.counts

    def weigh_for_squares(self, values: Array) -> Array:
        """Weigh so that sums of squares are those of the rows that counts stand for."""
        weighted = self.weigh(values)
        return weighted if self.counts is None else weighted / np.sqrt(self.counts)

    def split_counts(self, by_fold: Array) -> Self:
        """Divide each row among the folds, by (rows, folds) counts."""
        row, fold = np.nonzero(by_fold)
        counts = by_fold[row, fold]
        weights = self.weigh_one(np.ones(len(self)))[row]
        return replace(
            self.take(row), fold=fold, counts=counts, weights=weights * counts
        )

    def rejoined(self) -> Self:
        """Undo ``split_counts``, giving each row the mean of its parts' Y*."""
        if self.counts is None or self.fold is None:
            return self
        _, first, row = np.unique(self.position, return_index=True, return_inverse=True)
        counts = np.bincount(row, self.counts)

        def mean(values: Array) -> Array:
            return sum_by_code(row, values * self.counts, len(first)) / counts

        return replace(
            self.take(first),
            counts=counts,
            weights=np.bincount(row, self.weights),
            transformed=mean(self.ystar),
            dstar=None if self.dstar is None else np.array([*map(mean, self.dstar)]),
        )

    def membership(self) -> Array:
        """Return (all arms, rows) indicators of each row's arm."""
        arms = np.arange(len(self.cost) + 1, dtype=self.arm.dtype)
        return (self.arm == arms[:, None]).astype(float)

    def own(self, by_arm: Array) -> Array:
        """Pick, from values for all arms, that of the arm each row received."""
        if len(by_arm) == 2:
            return np.where(self.arm, by_arm[1], by_arm[0])
        return by_arm[self.arm, np.arange(len(self))]

    def pieces(self) -> list[Self]:
        """Cut into views small enough to stay in the processor's cache."""
        size = min(_BLOCK_ROWS, _BLOCK_CELLS // max(len(self.design), 1))
        if len(self) <= size:
            return [self] if len(self) else []
        return [self.take(slice(i, i + size)) for i in range(0, len(self), size)]


@dataclass(frozen=True, kw_only=True)
class NumberedRows(Block):
    """Rows that know their place, by which a pass looks up values held elsewhere."""

    place: Array


def take_rows(values: Array, rows: Array) -> Array:
    """Return ``values[:, rows]``, faster where whole rows are adjacent."""
    if values.flags.f_contiguous:
        return values.T.take(rows, axis=0).T
    return values[:, rows]


def add(left: Sums, right: Sums) -> Sums:
    """Add numbers and arrays, or tuples and lists of them."""
    if isinstance(left, tuple | list):
        return [add(a, b) for a, b in zip(left, right, strict=True)]
    return None if left is None else left + right


def sum_by_code(codes: Array, values: Array, count: int) -> Array:
    """Total the columns of values by their codes, 0 to ``count - 1``."""
    n = len(codes)
    member = sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), shape=(count, n))
    return (member @ values.T).T


def sum_by_label(labels: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct labels, and for each the sum of its columns of values."""
    distinct, inverse = np.unique(labels, return_inverse=True)
    return distinct, sum_by_code(inverse, values, len(distinct)).T


class Gathered(NamedTuple):
    """Rows in memory, and whether they are all that their source has."""

    rows: Block
    whole: bool


def sampling_interval(rows: int, columns: int) -> int:
    """Return one in how many rows of a cluster to bring into memory."""
    most = max(_GATHERED_CELLS // (columns + 10), _FEWEST_GATHERED)
    return max(-(-rows // most), 1)


class Blocks(ABC, Generic[B]):
    """A source of blocks. Whatever runs on one runs in memory and on a cluster."""

    cached: bool = True  # if not, each pass reads the data again
    has_every_cell: bool = False  # whether each fold is known to hold every arm
    stratified: bool

    @abstractmethod
    def reduce(self, fn: Callable[[B], Sums], combine: Callable = add) -> Sums:
        """Combine ``fn`` of each non-empty block, in a fixed order."""

    @abstractmethod
    def reduce_clusters(
        self,
        subtotals: Callable[[B], tuple[Array, Array]],
        summarize: Callable[[Array], Sums],
        combine: Callable = add,
    ) -> Sums:
        """Total by cluster, and combine ``summarize`` of batches of whole clusters.

        ``subtotals`` gives a block's distinct labels, and a row of sums for each.
        """

    def cluster_gram(
        self, fn: Callable[[B], Array], cluster_dim: int
    ) -> tuple[Array, int]:
        """Total ``fn`` by cluster; return the totals' Gram matrix and their number."""
        return self.reduce_clusters(
            lambda block: sum_by_label(
                np.asarray(block.groups)[cluster_dim], fn(block)
            ),
            lambda totals: (totals.T @ totals, int(totals.any(axis=1).sum())),
        )

    @abstractmethod
    def map(self, fn: Callable[[B], C]) -> Blocks[C]:
        """Return the source of ``fn`` of each block; ``fn`` works row by row."""

    @abstractmethod
    def with_folds(self, count: int, seed: int) -> Self:
        """Return the source with each row, or each whole cluster, in a fold."""

    def reduce_whole(self, fn: Callable[[B], Sums], combine: Callable = add) -> Sums:
        """Do as ``reduce`` does, on the largest blocks: for sums that are long."""
        return self.reduce(fn, combine)

    def with_sample(
        self, fn: Callable[[B], Sums], combine: Callable = add
    ) -> tuple[Self, Sums]:
        """Reduce, and return a source that has drawn any sample in the same pass."""
        return self, self.reduce(fn, combine)

    @abstractmethod
    def map_numbered(self, step: Callable[[B, int], C]) -> Blocks[C]:
        """Do as ``map`` does, also passing the number of each whole partition."""

    def keeping(self, fields_of: Callable[[B], Mapping[str, Array]]) -> Blocks[B]:
        """Set some fields that are small but costly, and compute them only once."""
        return self.map(lambda block: replace(block, **fields_of(block)))

    @abstractmethod
    def gathered(self) -> Gathered:
        """Return rows in memory: all of them, or as large a sample as is safe."""

    def sample(self) -> Blocks | None:
        """Return a small share of the rows, if they are many and that is cheap."""
        return None


@pickled
class ArrayBlocks(Blocks[B]):
    """Rows in memory, shared among threads."""

    split_by: tuple[int, int] | None = None  # the folds and seed that divided counts

    def __init__(self, rows: B, split_by: tuple[int, int] | None = None) -> None:
        self.rows = rows
        self.split_by = split_by

    @property
    def stratified(self) -> bool:  # type: ignore[override]
        return self.rows.strata is not None

    def _pickled_attributes(self) -> Json:
        # Not _pieces, since pickle would copy each view.
        return {"rows": self.rows, "split_by": self.split_by}

    @functools.cached_property
    def _pieces(self) -> list[B]:
        return self.rows.pieces()

    def each(self, fn: Callable[[B], T]) -> Iterator[T]:
        return map_in_order(fn, self._pieces)

    def reduce(self, fn: Callable[[B], Sums], combine: Callable = add) -> Sums:
        if not len(self.rows):
            raise NoRowsError
        return functools.reduce(combine, self.each(fn))

    def reduce_clusters(
        self,
        subtotals: Callable[[B], tuple[Array, Array]],
        summarize: Callable[[Array], Sums],
        combine: Callable = add,
    ) -> Sums:
        # In memory, labels are small numbers that can index the totals.
        totals = np.empty((0, 0))
        for labels, sums in self.each(subtotals):
            if len(labels) and labels[-1] >= len(totals):
                longer = np.zeros((max(labels[-1] + 1, 2 * len(totals)), sums.shape[1]))
                longer[: len(totals), : totals.shape[1]] = totals
                totals = longer
            if len(labels):
                totals[labels] += sums
        return summarize(totals[totals.any(axis=1)] if totals.size else sums)

    def map(self, fn: Callable[[B], C]) -> ArrayBlocks[C]:
        return ArrayBlocks(fn(self.rows), self.split_by)

    def reduce_whole(self, fn: Callable[[B], Sums], combine: Callable = add) -> Sums:
        return fn(self.rows)

    def map_numbered(self, step: Callable[[B, int], C]) -> ArrayBlocks[C]:
        return self.map(lambda block: step(block, 0))

    def gathered(self) -> Gathered:
        return Gathered(self.rows, True)

    def sample(self) -> ArrayBlocks | None:
        return self._sample

    @functools.cached_property
    def _sample(self) -> ArrayBlocks | None:
        if len(self.rows) < MANY_ROWS:
            return None
        rows = sample_of(self.rows, SAMPLED_ONE_IN)
        return ArrayBlocks(rows) if rows.sum_weights else None

    def with_folds(self, count: int, seed: int) -> ArrayBlocks:
        if self.split_by == (count, seed):
            return self
        rows = self.rows
        cluster = None if rows.groups is None else rows.groups[0]
        if rows.strata is not None:
            plan = plan_stratum_folds(
                rows.strata, rows.arm, cluster, rows.counts, count, seed
            )
            fold = folds_from_plan(
                *plan, rows.counts if cluster is None else None, count, seed
            )
        elif cluster is None:
            fold = assign_row_folds(rows.arm, rows.counts, count, seed)
        else:
            fold = assign_cluster_folds(rows.arm, cluster, count, seed)
        split_by = (count, seed) if fold.ndim == 2 else None
        return ArrayBlocks(in_folds(rows, fold), split_by)


def one_in_each_run(rows: int, length: int) -> Array:
    """Pick rows all along the data; not evenly spaced, since arms often alternate."""
    runs = np.arange(rows // length)
    return runs * length + hash_integers(runs, 0) % length


def sample_of(rows: Block, one_in: int) -> Block:
    picked = one_in_each_run(len(rows), one_in)
    return replace(rows, controls=None, baseline=None).take(picked)


def in_folds(rows: Block, fold: Array) -> Block:
    """Give each row its fold, or divide it by its (rows, folds) counts."""
    return rows.split_counts(fold) if fold.ndim == 2 else replace(rows, fold=fold)


def best_arm(effect: Array, cost: Array) -> Array:
    """Return each row's most profitable arm: 0 unless an effect covers its cost."""
    gain = effect - cost
    if len(gain) == 1:
        return (gain[0] >= 0).astype(np.intp)
    return np.where(gain.max(axis=0) >= 0, gain.argmax(axis=0) + 1, 0)


def select_by_arm(arm: Array, by_arm: Array) -> Array:
    """Return each row's value under the given arm, and 0 under the control."""
    return sum(
        (values * (arm == k) for k, values in enumerate(by_arm, 1)), np.zeros(())
    )


def numbered(rows: Block) -> ArrayBlocks[NumberedRows]:
    return ArrayBlocks(NumberedRows.extending(rows, place=np.arange(len(rows))))


def fold_splits(rows: Block) -> Iterator[tuple[Array, Array]]:
    assert rows.fold is not None
    for fold in np.unique(rows.fold):
        yield np.flatnonzero(rows.fold != fold), np.flatnonzero(rows.fold == fold)


class DerivedBlocks(ArrayBlocks):
    """Rows in memory whose wide columns are made anew in each pass, piece by piece."""

    def __init__(self, rows: Block, derive: Callable[[Any], Block]) -> None:
        super().__init__(rows)
        self._derive = derive

    def each(self, fn: Callable[[Block], T]) -> Iterator[T]:
        return super().each(lambda piece: fn(self._derive(piece)))
