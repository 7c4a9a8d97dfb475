"""A column's type at fitting, and the conversion of new rows to it.

A term such as ``~b`` or ``level >= "mid"`` means different things in different types,
so it is always computed in the type that it was fitted with.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from pacate._frames import columns as col
from pacate._pickling.state import pickled
from pacate._typing import Array, Label
from pacate._util import listing
from pacate.exceptions import DataError

_SIZES = ("8", "16", "32", "64")
INTEGERS = [kind + size for kind in ("int", "uint", "Int", "UInt") for size in _SIZES]
FLOATS = ["float16", "float32", "float64", "Float32", "Float64"]
TEXT = ["object", "str", "string"]
_KINDS = {
    **dict.fromkeys([*INTEGERS, *FLOATS], "numbers"),
    **dict.fromkeys(["bool", "boolean"], "booleans"),
    **dict.fromkeys(TEXT, "text"),
    **dict.fromkeys(["datetime", "date"], "dates"),
    "timedelta": "durations",
    "category": "categories",
    "other": "objects",
}
DTYPES = tuple(_KINDS)


@pickled
@dataclass(frozen=True)
class ColumnType:
    """One of ``DTYPES``, with any categories or time zone."""

    dtype: str
    categories: tuple[Label, ...] = ()
    ordered: bool = False
    zone: Any = None

    @classmethod
    def of(cls, column: pd.Series) -> ColumnType:
        dtype = _unboxed(column).dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return cls(
                "category", tuple(dtype.categories.tolist()), bool(dtype.ordered)
            )
        if dtype.kind in "biuf":
            name = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)).name
            if hasattr(dtype, "numpy_dtype"):
                name = _nullable(name)
            return cls(name if name in _KINDS else "float64")
        if dtype.kind == "M":
            return cls("datetime", zone=getattr(dtype, "tz", None))
        if dtype.kind == "m":
            return cls("timedelta")
        if types.is_object_dtype(dtype):
            return cls(
                {"string": "object", "date": "date"}.get(
                    types.infer_dtype(column), "other"
                )
            )
        if types.is_string_dtype(dtype):
            return cls("string" if dtype.na_value is pd.NA else "str")
        return cls("other")

    @property
    def kind(self) -> str:
        return _KINDS[self.dtype]

    def cannot_hold(self, column: pd.Series) -> Array:
        """Mark the gaps, fractions and large numbers that this type has no room for."""
        if (self.dtype != "bool" and self.dtype not in INTEGERS) or str(
            column.dtype
        ) == self.dtype:
            return np.zeros(len(column), dtype=bool)
        gaps = col.is_missing(column)
        column = col.plain(column)
        if self.dtype == "bool" or not col.is_number(column):
            return gaps
        values = column.to_numpy(float)
        limits = np.iinfo(self.dtype.lower())
        return (
            gaps
            | (np.floor(values) != values)
            | (values < limits.min)
            | (values > limits.max)
        )

    def convert(self, column: pd.Series, name: str, new_levels: bool) -> pd.Series:
        """Return the column in this type, or refuse if that would be a guess."""
        column = _unboxed(column)
        if self.dtype == "other" or ColumnType.of(column) == self:
            return column
        if self.kind in ("booleans", "numbers") and col.has_booleans_as_text(column):
            column = _unboxed(col.booleans_from_text(column))
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = _unboxed(column.astype(object))
        given = ColumnType.of(column)
        gaps = col.is_missing(column)
        if self.dtype == "category":
            return self._as_categories(column, name, new_levels)
        if gaps.all():
            column = pd.Series(None, column.index, dtype=object, name=column.name)
        elif given.kind != self.kind and {given.kind, self.kind} != {
            "numbers",
            "booleans",
        }:
            self._refuse(name, f"{given.kind}, such as {listing(column[~gaps][:2])}")
        if self.kind == "dates":
            return self._as_dates(column, name)
        if self.kind == "durations":
            return pd.to_timedelta(column)
        if self.kind == "text":
            # Before pandas 3, "str" would turn a gap into the text "nan".
            plain = self.dtype == "str" and types.pandas_dtype("str").kind == "U"
            return (
                column.astype(object)
                .where(~gaps, np.nan)
                .astype(object if plain else self.dtype)
            )
        column = col.plain(column) if not gaps.all() else column.astype(float)
        dtype = self.dtype
        if self.kind == "booleans":
            if len(other := column[~gaps & (column != 0) & (column != 1)]):
                self._refuse(name, f"{listing(other[:2])}, which is neither 0 nor 1")
            dtype = "boolean" if gaps.any() else dtype
        elif (self.cannot_hold(column) & ~(gaps & dtype[0].isupper())).any():
            dtype = "float64"
        return column.astype(dtype)

    def _as_categories(
        self, column: pd.Series, name: str, new_levels: bool
    ) -> pd.Series:
        categories = list(self.categories)
        if unseen := col.encode(column, categories)[1]:
            alike = {isinstance(v, str) for v in unseen} <= {
                isinstance(v, str) for v in categories
            }
            if self.ordered or not (new_levels and alike):
                raise DataError(
                    f"Column {name!r} has level(s) not seen in fitting: "
                    f"{listing(unseen)}. The model knows {listing(categories)}. Map "
                    "the new levels to known ones, or set them to NaN."
                )
            categories += unseen
        codes, _ = col.encode(column, categories)
        values = pd.Categorical.from_codes(codes, categories, self.ordered)
        return pd.Series(values, column.index, name=column.name)

    def _as_dates(self, column: pd.Series, name: str) -> pd.Series:
        times = pd.Series(
            pd.DatetimeIndex(column.astype(object)), column.index, name=column.name
        )
        if times.isna().all():
            times = times.dt.tz_localize(None).dt.tz_localize(self.zone)
        if (times.dt.tz is None) != (self.zone is None):
            raise DataError(
                f"Column {name!r} has the time zone {times.dt.tz}, but had {self.zone} "
                "in fitting. Say which is meant, with .dt.tz_localize()."
            )
        if self.dtype == "date":
            return times.dt.date
        return times if self.zone is None else times.dt.tz_convert(self.zone)

    def _refuse(self, name: str, holds: str) -> NoReturn:
        raise DataError(
            f"Column {name!r} held {self.kind} in fitting, but here it holds {holds}. "
            f"Convert it to {self.kind}."
        )

    def example(self) -> pd.Series:
        """Return a row of this type, on which a stored term can be tried."""
        if self.kind == "dates":
            value: object = pd.Timestamp(2001, 1, 1, 12, tz=self.zone)
        else:
            by_kind = {"text": "1", "durations": pd.Timedelta(days=1), "booleans": True}
            value = self.categories[0] if self.categories else by_kind.get(self.kind, 1)
        return self.convert(pd.Series([value]), "example", False)


def _unboxed(column: pd.Series) -> pd.Series:
    """Give numbers, booleans and times that are stored as objects their own dtype."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(column, column.dtype)
    if not types.is_object_dtype(column.dtype):
        return column
    kind = types.infer_dtype(column)
    if kind == "boolean" and column.hasnans:
        return column.astype("boolean")
    return (
        column.infer_objects()
        if kind in ("datetime", "timedelta")
        else col.plain(column)
    )


def _from_arrow(column: pd.Series, dtype: Any) -> pd.Series:
    """Use pandas' own dtypes, since Arrow's lack operations such as ``%``."""
    if dtype.kind in "biuf":
        return column.astype(_nullable(dtype.numpy_dtype.name))
    if types.is_numeric_dtype(dtype) or getattr(dtype.pyarrow_dtype, "ordered", False):
        return col.plain(column)
    if dtype.kind in "mM" and (unit := getattr(dtype.pyarrow_dtype, "unit", None)):
        zone = getattr(dtype.pyarrow_dtype, "tz", None)
        return column.astype(
            pd.DatetimeTZDtype(unit, zone) if zone else dtype.numpy_dtype
        )
    return column.astype("string") if dtype.kind == "U" else column


def _nullable(name: str) -> Any:
    special = {"bool": "boolean", "float16": "Float32"}
    return special.get(name, name.title().replace("Ui", "UI"))


def common_type(kinds: Sequence[ColumnType]) -> ColumnType:
    """Return one type for a column whose chunks were stored in different ones."""
    first = kinds[0]
    if all(kind == first for kind in kinds):
        return first
    if first.dtype == "category":
        labels = col.in_order(label for kind in kinds for label in kind.categories)
        return replace(first, categories=tuple(labels))
    wider = {"numbers": "float64", "booleans": "boolean"}
    return replace(first, dtype=wider.get(first.kind, first.dtype))
