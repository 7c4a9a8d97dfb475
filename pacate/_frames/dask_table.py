"""A Dask DataFrame as a table and as a source of complete rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from pacate._backends.blocks import (
    Block,
    Blocks,
    add,
    one_in_each_run,
    sampling_interval,
)
from pacate._backends.dask_blocks import DaskBlocks, lazily, reduce_tree, regroup
from pacate._backends.folds import hash_integers
from pacate._backends.shared_scans import compute
from pacate._frames import columns as col
from pacate._frames.source import Chunk, GroupCoder, Needs, Source, hash_labels
from pacate._frames.table import Table
from pacate._typing import Array
from pacate._util import require
from pacate.exceptions import NotApplicableError

T = TypeVar("T")

# Blocks are kept between passes if they need less than this share of memory.
_KEPT_SHARE = 0.25
_SIGN = np.uint64(1 << 63)


def _refuse(what: str, cure: str) -> NoReturn:
    raise NotApplicableError(f"{what} is not supported with Dask. {cure}")


class DaskTable(Table):
    """A Dask DataFrame, to which only Dask Series can be attached."""

    in_memory = False

    def __init__(self, frame: Any) -> None:
        if getattr(frame, "ndim", 0) != 2 or not hasattr(frame, "columns"):
            _refuse(f"data of type {type(frame).__name__}", "Pass a Dask DataFrame.")
        super().__init__(frame)

    def attach(self, value: Any, what: str, name: str | None = None) -> str:
        if (
            not col.is_dask(value)
            or not hasattr(value, "name")
            or not hasattr(value, "index")
        ):
            self._refuse_array(what)
        name = name or f"\0{what}"
        self.frame = self.frame.assign(**{name: value})
        return name

    def _refuse_array(self, what: str) -> NoReturn:
        _refuse(f"{what} as an array", "Assign it to a column and pass the name.")

    def has_length(self, length: int) -> bool:
        return False

    def check_length(self, length: int, what: str) -> None:
        self._refuse_array(what)

    def align(self, value: object, what: str) -> NoReturn:
        self._refuse_array(what)


class DaskSource(Source):
    """Partitions, read again on each pass unless their blocks fit in memory."""

    in_memory = False

    def __init__(
        self, table: Table, names: Sequence[str], subset: ArrayLike | None = None
    ) -> None:
        frame = table.frame
        if subset is not None:
            if not col.is_dask(subset):
                _refuse(
                    "subset as an array", "Filter the frame, or pass a Dask Series."
                )
            frame = frame[subset]
        used = list(dict.fromkeys(names))
        try:
            self._parts = frame[used].to_delayed()
        except ValueError:  # Dask cannot push a selection through categorize()
            self._parts = lazily(lambda p: p[used], [[p] for p in frame.to_delayed()])

    def use(self, needs: Needs) -> None:
        self._needs = needs

    def select_rows(self, needs: Needs) -> None:
        def count(part: pd.DataFrame) -> tuple[int, int, Counter[str], int]:
            chunk, missing, undefined = _chunk(part, needs)
            return len(part), len(chunk), missing, undefined

        self._needs = needs
        counts = lazily(count, [[part] for part in self._parts])
        self.total, self.complete, self.missing, self.undefined = reduce_tree(
            counts, add
        )

    def need_memory(self, what: str) -> None:
        _refuse(what, "Compute the values as columns first, or fit in memory.")

    def _each(
        self, fn: Callable[[Chunk], object], every_chunk: bool = False
    ) -> list[Delayed]:
        needs = self._needs

        def apply(part: pd.DataFrame) -> object:
            rows = _chunk(part, needs)[0]
            return fn(rows) if len(part if every_chunk else rows) else None

        return lazily(apply, [[part] for part in self._parts])

    def map(self, fn: Callable[[Chunk], T], every_chunk: bool = False) -> list[T]:
        parts = self._each(lambda rows: (fn(rows),), every_chunk)
        return [part[0] for part in compute(*parts) if part]

    def gathered(self) -> Chunk:
        sizes, widths = zip(
            *self.map(lambda c: (len(c), c.frame.shape[1])), strict=True
        )
        one_in = sampling_interval(sum(sizes), widths[0])

        def taken(chunk: Chunk) -> pd.DataFrame:
            used = chunk.keep_used(np.arange(len(chunk.labels)))
            return chunk.frame.iloc[used[one_in_each_run(len(used), one_in)]]

        frame = pd.concat(self.map(taken), ignore_index=True)
        return Chunk(frame, frame.index)

    def quantiles(
        self, fn: Callable[[Chunk], Array], shares: Array, distinct: bool
    ) -> Array:
        parts = self._each(lambda rows: _sortable(fn(rows).ravel()))
        if distinct:

            def unique(keys: Array | None) -> tuple[Array, Array] | None:
                return (
                    None
                    if keys is None
                    else ((u := np.unique(keys)), np.zeros((len(u), 1)))
                )

            buckets = regroup(lazily(unique, [[part] for part in parts]), self.complete)
            parts = lazily(lambda bucket: bucket and bucket[0], [[b] for b in buckets])
        sizes = lazily(
            lambda keys: 0 if keys is None else len(keys), [[p] for p in parts]
        )
        places = shares * (reduce_tree(sizes, add) - 1)
        ranks = np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64)
        below, above = np.split(_select(parts, ranks), 2)
        return below + (above - below) * (places % 1)

    def blocks(
        self, fn: Callable[[Chunk, GroupCoder], Block], width: int, stratified: bool
    ) -> Blocks:
        needs = self._needs

        def build(part: pd.DataFrame, i: int) -> Block | None:
            rows = _chunk(part, needs)[0]
            return fn(rows, _hash_groups) if len(rows) else None

        built = lazily(build, [[part, i] for i, part in enumerate(self._parts)])
        blocks = DaskBlocks(built, self.complete, stratified=stratified)
        fits = 8 * (width + 8) * self.complete < _KEPT_SHARE * _memory()
        return blocks.persisted() if fits else blocks


def _chunk(part: pd.DataFrame, needs: Needs) -> tuple[Chunk, Counter[str], int]:
    frame = part.set_axis(pd.RangeIndex(len(part)))
    for name in [name for name in frame if col.has_booleans_as_text(frame[name])]:
        frame[name] = col.booleans_from_text(frame[name])
    chunk = Chunk(frame, part.index)
    return needs.apply(chunk) if len(part) else (chunk, Counter(), 0)


def _memory() -> float:
    """Return the bytes that the workers, or else this machine, can hold."""
    distributed = require("distributed", "A Dask DataFrame")
    try:
        client = distributed.get_client()
    except ValueError:
        return distributed.system.MEMORY_LIMIT
    workers = client.scheduler_info()["workers"].values()
    return min((w["memory_limit"] or 0 for w in workers), default=0) * len(
        client.nthreads()
    )


def _hash_groups(columns: Sequence[pd.Series]) -> Array:
    codes = [hash_labels(column) for column in columns]
    if len(codes) == 2:
        codes.append(hash_integers(hash_integers(codes[0], 1) ^ codes[1], 2))
    return np.array(codes)


def _sortable(values: Array) -> Array:
    """Map floats to unsigned integers in the same order."""
    bits = (values + 0.0).view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _select(parts: list[Delayed], ranks: Array) -> Array:
    """Find the floats of the given ranks, 16 bits a pass, from histograms alone."""
    prefix = np.zeros(len(ranks), dtype=np.uint64)
    for shift in map(np.uint64, (48, 32, 16, 0)):
        known, which = np.unique(prefix, return_inverse=True)

        def count(
            keys: Array | None, known: Array = known, shift: np.uint64 = shift
        ) -> Array | None:
            if keys is None:
                return None
            high, digit = np.divmod(keys >> shift, np.uint64(2**16))
            return np.array(
                [np.bincount(digit[high == p].astype(int), None, 2**16) for p in known]
            )

        counts = reduce_tree(lazily(count, [[part] for part in parts]), add)[which]
        before = np.cumsum(counts, axis=1) - counts
        digit = (before + counts <= ranks[:, None]).sum(axis=1)
        ranks = ranks - before[np.arange(len(ranks)), digit]
        prefix = prefix << np.uint64(16) | digit.astype(np.uint64)
    return np.where(prefix >= _SIGN, prefix ^ _SIGN, ~prefix).view(float)
