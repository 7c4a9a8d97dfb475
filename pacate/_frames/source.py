"""The rows that a model uses, in one chunk or in many, behind one interface."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pacate._backends.blocks import ArrayBlocks, Block, Blocks
from pacate._frames import columns as col
from pacate._frames.table import Ref, Table, describe
from pacate._typing import Array

T = TypeVar("T")
GroupCoder = Callable[[Sequence[pd.Series]], Array]


class Chunk:
    """Some of the caller's rows, and which of them are used.

    A formula's terms see every row, with the caller's dtypes and index, as in patsy.
    ``chunk[name]`` is a column's used rows, in its plain form.
    """

    def __init__(
        self, frame: pd.DataFrame, labels: pd.Index, used: Array | None = None
    ) -> None:
        self.frame = frame  # indexed by position in the caller's data
        self.labels = labels
        self.used = used

    @classmethod
    def of(cls, table: Table, names: Sequence[str]) -> Chunk:
        return cls(table.select(names), table.index)

    def __len__(self) -> int:
        return len(self.labels if self.used is None else self.used)

    def __getitem__(self, name: str) -> pd.Series:
        return col.plain(self.keep_used(self.frame[name]))

    def labels_in(self, name: str) -> pd.Series:
        """Return a column of clusters, strata or segments, for the used rows."""
        return col.as_labels(self.keep_used(self.frame[name]))

    @property
    def position(self) -> Array:
        return self.keep_used(self.frame.index.to_numpy())

    def keep_used(self, values: Any) -> Any:
        return values if self.used is None else values.take(self.used, axis=0)

    def take(self, rows: Array) -> Chunk:
        """Return a chunk of only these of the used rows."""
        rows = rows if self.used is None else self.used[rows]
        return Chunk(self.frame.iloc[rows], self.labels[rows])


class Term(Protocol):
    """Something computed from columns, whose value may be missing."""

    @property
    def columns(self) -> list[str]: ...

    def __call__(self, chunk: Chunk) -> pd.Series | Array: ...


@dataclass(frozen=True)
class Needs:
    """What a row must have to be used: values in some columns, and of some terms."""

    columns: Sequence[str]
    terms: Sequence[Term] = ()
    # Each marks rows to leave out, among those that meet the needs before it.
    exclusions: Sequence[Callable[[Chunk], Array]] = ()

    def apply(self, chunk: Chunk) -> tuple[Chunk, Counter[str], int]:
        """Mark the used rows.

        Also returns, by column, the gaps that dropped rows; and the number of rows
        that have no gap, but a term that is NaN.
        """
        nothing = np.zeros(len(chunk), dtype=bool)
        gaps = {name: col.is_missing(chunk.frame[name]) for name in self.columns}
        undefined = nothing
        for term in self.terms:
            lacking = col.missing_rows(term(chunk))
            undefined = undefined | lacking
            for name in term.columns if lacking.any() else ():
                gap = lacking & col.is_missing(chunk.frame[name])
                gaps[name] = gaps.get(name, nothing) | gap
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        dropped = functools.reduce(np.logical_or, gaps.values(), nothing)
        if gaps or undefined.any():
            chunk = Chunk(
                chunk.frame, chunk.labels, np.flatnonzero(~(dropped | undefined))
            )
        for exclude in self.exclusions:
            if len(chunk) and (out := exclude(chunk)).any():
                kept = chunk.keep_used(np.arange(len(chunk.labels)))[~out]
                chunk = Chunk(chunk.frame, chunk.labels, kept)
        counts = Counter({name: int(gap.sum()) for name, gap in gaps.items()})
        return chunk, counts, int((undefined & ~dropped).sum())


class Source(ABC):
    """The columns that a model reads, and the rows that have what it needs.

    Attributes
    ----------
    total, complete : int
        Rows offered, and rows used.
    missing : Counter
        The gaps that dropped rows, by column.
    undefined : int
        Rows without such a gap that were dropped because a term is NaN.
    """

    total: int
    complete: int
    missing: Counter[str]
    undefined: int
    counts: str | None = None  # the column of frequency weights

    in_memory = True

    def use(self, needs: Needs) -> None:
        """Do as ``select_rows`` does, but count the rows only if that is cheap."""
        self.select_rows(needs)

    def need_memory(self, what: str) -> None:  # noqa: B027
        """Refuse, where rows are not all in memory, what needs them to be."""

    @abstractmethod
    def select_rows(self, needs: Needs) -> None:
        """Use the rows that meet these needs, and count them."""

    @abstractmethod
    def map(self, fn: Callable[[Chunk], T], every_chunk: bool = False) -> list[T]:
        """Return ``fn`` of each chunk that has a used row, or else of every chunk.

        The results must be small.
        """

    def gathered(self) -> Chunk:
        """Return the used rows in one chunk; of very many, a sample."""
        (chunk,) = self.map(lambda chunk: chunk)
        return chunk

    @abstractmethod
    def quantiles(
        self, fn: Callable[[Chunk], Array], shares: Array, distinct: bool
    ) -> Array:
        """Return exact quantiles of the values, or the distinct values, of ``fn``."""

    @abstractmethod
    def blocks(
        self, fn: Callable[[Chunk, GroupCoder], Block], width: int, stratified: bool
    ) -> Blocks:
        """Return the blocks that ``fn`` makes of the chunks, ``width`` columns wide."""


class FrameSource(Source):
    """One frame in memory."""

    def __init__(
        self, table: Table, names: Sequence[str], subset: ArrayLike | None = None
    ) -> None:
        self._offered = Chunk.of(table, names)
        if subset is not None:
            self._offered = self._offered.take(table.positions(subset))

    def select_rows(self, needs: Needs) -> None:
        self._chunk, self.missing, self.undefined = needs.apply(self._offered)
        self.total = len(self._offered)
        self.complete = len(self._chunk)

    def map(self, fn: Callable[[Chunk], T], every_chunk: bool = False) -> list[T]:
        return [fn(self._chunk)]

    def quantiles(
        self, fn: Callable[[Chunk], Array], shares: Array, distinct: bool
    ) -> Array:
        values = fn(self._chunk)
        return np.quantile(np.unique(values) if distinct else values, shares)

    def blocks(
        self, fn: Callable[[Chunk, GroupCoder], Block], width: int, stratified: bool
    ) -> Blocks:
        return ArrayBlocks(fn(self._chunk, number_groups))


def number_groups(columns: Sequence[pd.Series]) -> Array:
    """Code cluster labels as 0, 1, ...; two columns also get their intersection."""
    codes = [pd.factorize(column, sort=True)[0] for column in columns]
    if len(codes) == 2:
        codes.append(pd.factorize(codes[0] * (codes[1].max() + 1) + codes[1])[0])
    return np.array(codes)


def hash_labels(column: pd.Series) -> Array:
    """Code labels alike in every chunk, whatever dtype each gave them."""
    inverse, labels = pd.factorize(column)
    values = col.plain(pd.Series(np.asarray(labels))).to_numpy()
    if values.dtype.kind == "f":  # integers beside a missing value arrive as floats
        whole = (values % 1 == 0) & (np.abs(values) < 2**62)
        keys = np.where(
            whole,
            np.where(whole, values, 0).astype(np.int64),
            values.view(np.int64),
        )
    elif values.dtype.kind in "ib":
        keys = values.astype(np.int64)
    else:
        keys = pd.util.hash_array(values, categorize=False).view(np.int64)
    return keys[inverse]


def values_of(chunk: Chunk, refs: Sequence[Ref], what: str) -> Array:
    """Return (references, rows) numbers; constants take no memory."""
    if not any(isinstance(ref, str) for ref in refs):
        return np.broadcast_to(np.array(refs)[:, None], (len(refs), len(chunk)))
    return np.array(
        [
            col.numbers(chunk[ref], describe(ref, what))
            if isinstance(ref, str)
            else np.full(len(chunk), ref)
            for ref in refs
        ]
    )
