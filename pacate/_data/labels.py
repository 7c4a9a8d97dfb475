"""Strata and segments: the distinct combinations of some columns' labels."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pacate._frames import columns as col
from pacate._frames.source import Chunk, Source
from pacate._frames.table import describe
from pacate._typing import Array, Label

MOST_SEGMENTS = 200
_MOST_COMPARED = 200_000  # labels of a chunk


@dataclass(frozen=True)
class Combinations:
    """A numbering of the rows' combinations, which is the same in any chunk."""

    table: pd.DataFrame  # one row for each

    @classmethod
    def learn(
        cls, source: Source, names: Sequence[str], most: int | None = None
    ) -> Combinations:
        """List them as they first appear, or at least ``most`` of them."""
        parts = source.map(
            lambda chunk: columns_of(chunk, names).drop_duplicates()[:most]
        )
        return cls(pd.concat(parts).drop_duplicates().reset_index(drop=True))

    def in_order(self) -> Combinations:
        """Number them by their labels, and not by where they first appear."""
        ranks = [
            col.encode(column, col.in_order(col.distinct(column)))[0]
            for _, column in self.table.items()
        ]
        return Combinations(self.table.iloc[np.lexsort(ranks[::-1])])

    def codes(self, chunk: Chunk) -> Array:
        """Return each row's number, or -1."""
        own = columns_of(chunk, list(self.table))
        count = len(self.table)
        both = pd.concat([self.table, own])
        codes = (
            both.groupby(list(both), sort=False, dropna=False, observed=True)
            .ngroup()
            .to_numpy()[count:]
        )
        return np.where(codes < count, codes, -1)


def columns_of(chunk: Chunk, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame({name: chunk.labels_in(name) for name in names})


def refuse_respelt(source: Source, columns: Mapping[str, str]) -> None:
    """Check the labels in some columns, each given with the keyword that names it."""

    def spellings(chunk: Chunk) -> list[list[Label]]:
        labels = (chunk.labels_in(name) for name in columns)
        return [
            [] if c.dtype.kind in "biuf" else col.count_distinct(c, _MOST_COMPARED)[0]
            for c in labels
        ]

    if columns:
        by_column = zip(*source.map(spellings), strict=True)
        for (name, keyword), parts in zip(columns.items(), by_column, strict=False):
            labels = list(dict.fromkeys(itertools.chain(*parts)))
            col.refuse_respelt_labels(labels, describe(name, keyword))
