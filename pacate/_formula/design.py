"""A learned design: plain data that turns complete rows into columns."""

from __future__ import annotations

import itertools
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import patsy

from pacate._formula.expression import Expression
from pacate._formula.raw_values import OTHER, raw_values
from pacate._frames import columns as col
from pacate._frames.source import Chunk
from pacate._frames.table import Table
from pacate._pickling.state import pickled
from pacate._typing import Array, Frame, Json, Label
from pacate._util import listing, warn
from pacate.exceptions import DataError, DataWarning

MAX_COLUMNS = 1000
MAX_COEFFICIENTS = 5000  # over all arms: their covariance then takes 200 MB
MAX_CODED_LEVELS = 100_000  # of a category that trees get as one column


@pickled
@dataclass(frozen=True)
class Factor:
    """One variable of a formula: numbers of some width, or levels."""

    expression: Expression
    levels: tuple[Label, ...] | None = None
    width: int = 1
    rowwise: bool = True  # false if a row's value depends on the other rows
    single_rows: tuple[Label, ...] = ()  # the levels that only one fitted row has
    # The kind of a column that is read as it came. One more code then follows its
    # levels', for any other label.
    raw: str | None = None

    @property
    def name(self) -> str:
        return self.expression.text

    def values(self, chunk: Chunk, coded: bool = False) -> Array:
        """Return level codes (-1 if missing), or (width, rows) numbers."""
        bare = self.expression.bare
        if self.raw is not None:
            column = self.expression(chunk)
            assert isinstance(column, pd.Series)
            return raw_values(column, self.raw, self.levels, f"Column {bare!r}")
        if bare is None and self.expression.types is None and self.levels is None:
            chunk = _with_rounded_integers(chunk, self.expression.columns)
        value = self.expression(chunk)
        what = self.name if bare is None else f"Column {bare!r}"
        if self.levels is not None:
            codes, unseen = col.encode(value, self.levels)
            if unseen and coded:
                warn(
                    f"{what} has level(s) not seen in fitting: {listing(unseen)}. They "
                    "are treated as missing values. Fit again to learn their effects.",
                    DataWarning,
                )
            elif unseen:
                raise DataError(
                    f"{what} has level(s) not seen in fitting: {listing(unseen)}. The "
                    f"model knows {listing(self.levels)}. Map the new levels to known "
                    "ones, or set them to NaN to get no prediction."
                )
            return codes
        if isinstance(value, pd.Series):
            value = col.numbers(value, what)[:, None]
            if self.width > 1 and np.isnan(value).all():
                value = value.repeat(self.width, axis=1)
        else:
            col.refuse_infinite(value, what)
        if value.shape[1] != self.width:
            raise DataError(f"{what} gave {value.shape[1]} columns, not {self.width}.")
        return value.T


def _with_rounded_integers(chunk: Chunk, names: Sequence[str]) -> Chunk:
    """Round integers to 53 bits, as the numeric terms of format 1 were fitted."""
    frame = chunk.frame.copy(deep=False)
    for name in names:
        column = col.plain(frame[name])
        if column.dtype == np.int64 and column.abs().max() > 2**53:
            frame[name] = column.astype(float)
    return Chunk(frame, chunk.labels, chunk.used)


@pickled
@dataclass(frozen=True)
class Piece:
    """Adjacent columns of one term: a product of factors under given contrasts."""

    term: str
    factors: tuple[str, ...]
    contrasts: Mapping[str, Array]


@pickled
@dataclass(frozen=True)
class Design:
    """The columns of a model, and how to compute them."""

    names: tuple[str, ...]
    factors: Mapping[str, Factor]
    pieces: tuple[Piece, ...]
    # For a model fitted to a matrix: "name" if it had column names, or "position".
    matched_by: str | None = None
    # For trees: gaps stay as NaN, and a category is one column of its levels' codes.
    coded: bool = False
    left_out: tuple[tuple[str, str], ...] = ()  # raw columns, each with the reason

    @classmethod
    def of_matrix(
        cls, names: Sequence[str], matched_by: str, coded: bool = False
    ) -> Design:
        factors = {name: Factor(Expression.of_column(name)) for name in names}
        pieces = tuple(Piece(name, (name,), {}) for name in names)
        return cls(tuple(names), factors, pieces, matched_by, coded)

    @property
    def columns(self) -> list[str]:
        """The columns of the data that the design reads."""
        used = (c for f in self.factors.values() for c in f.expression.columns)
        return list(dict.fromkeys(used))

    @property
    def sources(self) -> tuple[tuple[str, ...], ...]:
        """For each column of the design, the columns of the data that it reads."""
        return tuple(
            tuple(c for f in piece.factors for c in self.factors[f].expression.columns)
            for piece, span in self.spans()
            for _ in span
        )

    @property
    def coded_levels(self) -> dict[int, tuple[Label, ...]] | None:
        """If the design is for trees, the levels of each categorical column."""
        if not self.coded:
            return None
        return {
            j: (*factor.levels, OTHER) if factor.raw else factor.levels
            for j, factor in self.coded_factors.items()
            if factor.levels is not None
        }

    @property
    def coded_factors(self) -> dict[int, Factor]:
        """The factor behind each column of a design for trees."""
        return {
            j: self.factors[piece.factors[0]]
            for piece, span in self.spans()
            for j in span
            if piece.factors
        }

    def widths(self, piece: Piece) -> list[int]:
        return [
            piece.contrasts[f].shape[1]
            if f in piece.contrasts
            else self.factors[f].width
            for f in piece.factors
        ]

    def spans(self) -> list[tuple[Piece, range]]:
        """Return each piece with the columns that it fills."""
        ends = [
            0,
            *itertools.accumulate(math.prod(self.widths(p)) for p in self.pieces),
        ]
        return [(p, range(ends[i], ends[i + 1])) for i, p in enumerate(self.pieces)]

    def terms(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for piece, span in self.spans():
            places.setdefault(piece.term, []).extend(span)
        return places

    def describe_single_rows(self) -> str:
        """Return a sentence that names any levels with only one row."""
        named = [
            f"{listing(f.single_rows, 4)} of {name}"
            for name, f in self.factors.items()
            if f.single_rows
        ]
        return f" Only one row has the level {'; '.join(named)}." if named else ""

    def build(self, chunk: Chunk) -> tuple[Array, Array]:
        """Return the (columns, rows) matrix, and the rows in which a term is NaN."""
        out = np.empty((len(self.names), len(chunk)))
        undefined = np.zeros(len(chunk), dtype=bool)
        if not len(chunk):
            return out, undefined
        values = {name: f.values(chunk, self.coded) for name, f in self.factors.items()}
        for name, value in values.items():
            if not self.coded:
                undefined |= (
                    value < 0 if value.ndim == 1 else np.isnan(value).any(axis=0)
                )
            elif value.ndim == 1:
                values[name] = np.where(value < 0, np.nan, value)[None]
        for j, factors in enumerate(self.products):
            parts = [
                values[f][i] if coding is None else coding[values[f]]
                for f, i, coding in factors
            ]
            out[j] = math.prod(parts[1:], start=parts[0]) if parts else 1.0
        return out, undefined

    @cached_property
    def products(self) -> list[list[tuple[str, int, Array | None]]]:
        """For each column, the factors whose product it is.

        Each comes with the place of its own column and, if it has levels, the values
        that they get there, followed by NaN for a gap.
        """
        return [
            [
                (
                    f,
                    i,
                    np.append(piece.contrasts[f][:, i], np.nan)
                    if f in piece.contrasts
                    else None,
                )
                for f, i in zip(piece.factors, combination[::-1], strict=True)
            ]
            for piece in self.pieces
            # As in patsy, the leftmost factor varies fastest.
            for combination in itertools.product(*map(range, self.widths(piece)[::-1]))
        ]

    def _pickled_attributes(self) -> Json:
        return {name: value for name, value in vars(self).items() if name != "products"}

    def to_patsy(self) -> patsy.DesignInfo:
        """Describe the design as statsmodels and its add-ons expect."""
        proxies = {name: _PatsyFactor(factor) for name, factor in self.factors.items()}
        infos = {
            proxy: patsy.FactorInfo(
                proxy, "numerical", {}, num_columns=proxy.factor.width
            )
            if proxy.factor.levels is None
            else patsy.FactorInfo(
                proxy, "categorical", {}, categories=proxy.factor.levels
            )
            for proxy in proxies.values()
        }
        members: dict[str, tuple[str, ...]] = {}
        for piece in self.pieces:  # a term's last piece has all its factors
            members[piece.term] = piece.factors
        codings: OrderedDict[patsy.Term, list[patsy.SubtermInfo]] = OrderedDict()
        for piece, span in self.spans():
            contrasts = {
                proxies[name]: patsy.ContrastMatrix(matrix, [""] * matrix.shape[1])
                for name, matrix in piece.contrasts.items()
            }
            term = patsy.Term([proxies[name] for name in members[piece.term]])
            used = [proxies[name] for name in piece.factors]
            codings.setdefault(term, []).append(
                patsy.SubtermInfo(used, contrasts, len(span))
            )
        return patsy.DesignInfo(list(self.names), infos, codings)


class _PatsyFactor:
    """A learned factor under patsy's factor protocol."""

    origin = None

    def __init__(self, factor: Factor) -> None:
        self.factor = factor

    def name(self) -> str:
        return self.factor.name

    def eval(self, state: object, data: Frame) -> Array:
        expression = self.factor.expression
        return np.asarray(expression(Chunk.of(Table.of(data), expression.columns)))


def refuse_too_wide(width: int, cause: str) -> None:
    if width > MAX_COLUMNS:
        raise DataError(
            f"The design would have more than the limit of {MAX_COLUMNS:,} columns: "
            f"{cause}. Leave out identifiers and merge rare levels. To cluster by an "
            "identifier, pass it as groups=."
        )
