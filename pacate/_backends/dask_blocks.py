"""Blocks that live in the partitions of a Dask collection.

Each pass sends a small function to the partitions and gets small sums back.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from pacate._backends.blocks import (
    MANY_ROWS,
    SAMPLED_ONE_IN,
    Block,
    Blocks,
    Gathered,
    NoRowsError,
    add,
    in_folds,
    one_in_each_run,
    sample_of,
    sampling_interval,
    sum_by_label,
)
from pacate._backends.folds import (
    assign_cluster_folds,
    assign_row_folds,
    folds_from_plan,
    hash_integers,
    plan_stratum_folds,
)
from pacate._backends.shared_scans import compute
from pacate._backends.threads import single_threaded_blas
from pacate._typing import Array, Sums

_FAN_IN = 16
_ROWS_PER_BUCKET = 1_000_000
_MOST_SAMPLED = 1_000_000
_MOST_LISTED = 200_000  # cluster labels sent to the client, over all partitions


class _Opaque:
    """Hides a function's arguments from Dask, which would search them for tasks."""

    def __init__(self, fn: Callable[..., object]) -> None:
        self._fn = fn

    def __call__(self, *arguments: object) -> object:
        with single_threaded_blas():  # the scheduler's threads already fill the cores
            return self._fn(*arguments)


def lazily(
    fn: Callable[..., object], arguments: Sequence[Sequence[object]]
) -> list[Delayed]:
    """Return a delayed call of ``fn`` for each list of arguments."""
    task = dask.delayed(_Opaque(fn), name=None, pure=False, traverse=False)
    return [task(*given) for given in arguments]


def reduce_tree(parts: list[Delayed], combine: Callable[[Sums, Sums], Sums]) -> Sums:
    """Combine delayed results on the workers, in a fixed order, skipping None."""

    def merge(*results: Sums) -> Sums:
        present = [result for result in results if result is not None]
        return functools.reduce(combine, present) if present else None

    while len(parts) > 1:
        parts = lazily(
            merge, [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
        )
    return compute(parts[0])[0]


def regroup(parts: list[Delayed], rows: int) -> list[Delayed]:
    """Total delayed (integer labels, sums) by label, in buckets that share no label."""
    count = min(math.ceil(rows / _ROWS_PER_BUCKET), len(parts))

    def split(part: tuple[Array, Array] | None) -> list[tuple[Array, Array] | None]:
        if part is None:
            return [None] * count
        bucket = hash_integers(part[0], 0) % count
        return [(part[0][bucket == i], part[1][bucket == i]) for i in range(count)]

    splits = lazily(split, [[part] for part in parts])
    pieces = [
        lazily(operator.itemgetter(i), [[s] for s in splits]) for i in range(count)
    ]
    return lazily(lambda *collected: _merge_totals(collected), pieces)


def _joined(*blocks: Block | None) -> Block | None:
    if not (present := [vars(block) for block in blocks if block is not None]):
        return None
    names = [name for name, value in present[0].items() if value is not None]
    return Block(
        **{n: np.concatenate([block[n] for block in present], axis=-1) for n in names}
    )


def _merge_totals(
    parts: Sequence[tuple[Array, Array] | None],
) -> tuple[Array, Array] | None:
    present = [part for part in parts if part is not None and len(part[0])]
    if not present:
        return None
    labels, sums = (np.concatenate(column) for column in zip(*present, strict=True))
    return sum_by_label(labels, sums.T)


@dataclass(frozen=True)
class DaskBlocks(Blocks):
    """Partitions, and the steps that turn the i-th of them into a block."""

    parts: Sequence[Delayed]
    rows: int
    steps: tuple[Callable[[Any, int], Block | None], ...] = ()
    split_by: tuple[int, int] | None = None  # the folds and seed that divided counts
    cached: bool = False
    stratified: bool = False
    has_every_cell: bool = False
    # The parts' blocks of a small share of the rows, kept on the workers.
    sampled: Sequence[Delayed] | None = None

    def each(self, fn: Callable[[Any], Sums]) -> list[Delayed]:
        """Return ``fn`` of each partition's block, delayed; None if it is empty."""
        steps = self.steps

        def apply(part: Any, i: int) -> Any:
            for step in steps:
                if part is None or not len(part):
                    return None
                part = step(part, i)
            return fn(part) if part is not None and len(part) else None

        return lazily(apply, [[part, i] for i, part in enumerate(self.parts)])

    def map_numbered(self, step: Callable[[Any, int], Block]) -> DaskBlocks:
        return replace(self, steps=(*self.steps, step))

    def persisted(self) -> DaskBlocks:
        """Keep the blocks in the workers' memory. Lost ones are made again."""
        kept = dask.persist(*self.each(lambda block: block), optimize_graph=False)
        return DaskBlocks(kept, self.rows, cached=True, stratified=self.stratified)

    def with_sample(
        self, fn: Callable[[Block], Sums], combine: Callable = add
    ) -> tuple[DaskBlocks, Sums]:
        if self.rows < MANY_ROWS:
            return self, self.reduce(fn, combine)
        one_in = max(SAMPLED_ONE_IN, self.rows // _MOST_SAMPLED)

        def both(block: Block) -> tuple[Sums, Block]:
            return functools.reduce(combine, map(fn, block.pieces())), sample_of(
                block, one_in
            )

        pairs = self.each(both)
        sums, samples = (
            lazily(lambda pair, i=i: pair and pair[i], [[pair] for pair in pairs])
            for i in (0, 1)
        )
        # Few large parts, since a pass over the sample is mostly scheduling.
        groups = [samples[i : i + _FAN_IN] for i in range(0, len(samples), _FAN_IN)]
        kept = dask.persist(*sums, *lazily(_joined, groups), optimize_graph=False)
        return replace(self, sampled=kept[len(sums) :]), reduce_tree(
            list(kept[: len(sums)]), combine
        )

    def keeping(self, fields_of: Callable[[Any], Mapping[str, Array]]) -> DaskBlocks:
        kept = dask.persist(*self.each(fields_of), optimize_graph=False)
        pairs = [*zip(self.each(lambda block: block), kept, strict=True)]
        parts = lazily(lambda block, fields: block and replace(block, **fields), pairs)
        return replace(self, parts=parts, steps=(), sampled=None)

    def gathered(self) -> Gathered:
        count = self.rows

        def interval(block: Block) -> int:
            controls = 0 if block.controls is None else len(block.controls)
            return sampling_interval(count, len(block.design) + controls)

        def taken(block: Block, i: int) -> Block:
            if (one_in := interval(block)) > 1:
                block = block.take(one_in_each_run(len(block), one_in))
            # Positions count from 0 in every partition.
            return replace(block, position=block.position + (i << 40))

        rows = _joined(*compute(*self.map_numbered(taken).each(lambda block: block)))
        if rows is None:
            raise NoRowsError
        if rows.groups is not None:  # in memory, labels are small numbers
            rows = replace(
                rows, groups=np.array([pd.factorize(g)[0] for g in rows.groups])
            )
        return Gathered(rows, interval(rows) == 1)

    def sample(self) -> DaskBlocks | None:
        return (
            None
            if self.sampled is None
            else DaskBlocks(self.sampled, _MOST_SAMPLED, cached=True)
        )

    def reduce(self, fn: Callable[[Block], Sums], combine: Callable = add) -> Sums:
        parts = self.each(
            lambda block: functools.reduce(combine, map(fn, block.pieces()))
        )
        total = reduce_tree(parts, combine)
        if total is None:
            raise NoRowsError
        return total

    def reduce_clusters(
        self,
        subtotals: Callable[[Block], tuple[Array, Array]],
        summarize: Callable[[Array], Sums],
        combine: Callable = add,
    ) -> Sums:
        def of_bucket(totals: tuple[Array, Array] | None) -> Sums:
            return totals and summarize(totals[1])

        parts = self.each(lambda b: _merge_totals([subtotals(p) for p in b.pieces()]))
        buckets = regroup(parts, self.rows)
        return reduce_tree(lazily(of_bucket, [[bucket] for bucket in buckets]), combine)

    def map(self, fn: Callable[[Any], Block]) -> DaskBlocks:
        return replace(self.map_numbered(lambda block, i: fn(block)), sampled=None)

    def with_folds(self, count: int, seed: int) -> DaskBlocks:
        """Assign the folds as in memory, unless the clusters are too many to list."""
        if self.split_by == (count, seed):
            return self
        if self.stratified:
            return self._with_stratum_folds(count, seed)
        most = _MOST_LISTED // len(self.parts)

        def census(block: Block) -> tuple[Array, Array | None, bool, bool]:
            sizes = np.bincount(block.arm, block.counts, len(block.cost) + 1)
            if block.groups is None:
                return sizes, None, block.counts is not None, block.weights is None
            both = np.array([block.arm, block.groups[0]])
            first = np.union1d(*(np.unique(row, return_index=True)[1] for row in both))
            return sizes, both[:, first] if len(first) <= most else None, False, False

        collected = compute(*self.each(census))
        sizes, firsts, divided, plain = zip(*filter(None, collected), strict=True)
        places = np.cumsum([part is not None for part in collected]) - 1
        before = (np.cumsum(sizes, axis=0) - sizes)[places]
        labels = folds = None
        if all(first is not None for first in firsts):
            arm, cluster = np.hstack(firsts)
            labels, first = np.unique(cluster, return_index=True)
            folds = assign_cluster_folds(arm, cluster, count, seed)[first]

        def assign_folds(block: Block, i: int) -> Block:
            if block.groups is None:
                fold = assign_row_folds(block.arm, block.counts, count, seed, before[i])
            elif labels is None or folds is None:
                fold = hash_integers(block.groups[0], seed) % count
            else:
                fold = folds[np.searchsorted(labels, block.groups[0])]
            return in_folds(block, fold)

        split_by = (count, seed) if divided[0] else None
        full = plain[0] and np.sum(sizes, axis=0).min() >= count
        return replace(
            self.map_numbered(assign_folds),
            split_by=split_by,
            has_every_cell=bool(full),
        )

    def _with_stratum_folds(self, count: int, seed: int) -> DaskBlocks:
        """Assign the folds as in memory, from each partition's list of its cells."""

        def cells(block: Block) -> tuple[Array, Array]:
            """Return the distinct (stratum, arm, cluster), and each row's number."""
            cluster = 0 * block.arm if block.groups is None else block.groups[0]
            code, distinct = pd.MultiIndex.from_arrays(
                [block.strata, block.arm, cluster]
            ).factorize()
            return np.array(distinct.tolist(), dtype=np.int64).T, code

        def census(block: Block) -> tuple[Array, Array, bool, bool]:
            distinct, code = cells(block)
            return (
                distinct,
                np.bincount(code, block.counts),
                block.groups is None,
                block.counts is None,
            )

        collected = compute(*self.each(census))
        tables, sizes, ungrouped, uncounted = zip(*filter(None, collected), strict=True)
        strata, arm, cluster = np.hstack(tables)
        ends = np.cumsum([len(s) for s in sizes])
        cluster = None if ungrouped[0] else pd.factorize(cluster)[0]
        plan = np.array(
            plan_stratum_folds(strata, arm, cluster, np.concatenate(sizes), count, seed)
        )
        by_part = dict(
            zip(
                np.flatnonzero([c is not None for c in collected]),
                np.split(plan, ends[:-1], axis=1),
                strict=True,
            )
        )

        def assign_folds(block: Block, i: int) -> Block:
            code = cells(block)[1]
            rank, whole = by_part[i]
            counts = block.row_counts
            within = pd.Series(counts).groupby(code).cumsum().to_numpy() - counts
            own = block.counts if ungrouped[0] else None
            return in_folds(
                block,
                folds_from_plan(
                    rank[code] + within.astype(np.int64), whole[code], own, count, seed
                ),
            )

        split_by = (count, seed) if ungrouped[0] and not uncounted[0] else None
        return replace(self.map_numbered(assign_folds), split_by=split_by)
