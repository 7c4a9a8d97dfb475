"""One column: its missing values, its plain form, and text that should be numbers."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pacate._typing import Array, Label
from pacate._util import listing
from pacate.exceptions import DataError

_NUMBERS = {"floating", "mixed-integer-float", "decimal", "integer-na"}
# Signs, brackets, currencies, separators of any locale, exponents and percentages.
_NUMBER_AS_TEXT = re.compile(
    r"[\s(+\-\u2212]*(?:[A-Z]{0,2}[$€£¥₹]|(?:USD|EUR|GBP|CHF)\s)?[\s+\-]*"
    r"[.,]?\d[\d.,'\u2019\s]*(?:[eE][+\-]?\d+)?"
    r"\s*(?:[%$€£¥₹]|USD|EUR|GBP|CHF)?[\s)\-]*"
)
# Any short unit after the number. It counts only among many values: "1st" is a label.
_NUMBER_WITH_UNIT = re.compile(r"[\s+\-]*\d[\d.,\s]*[^\W\d]{1,3}\.?\s*")
FEW_LEVELS = 30
LARGEST_EXACT = 2**53  # of the integers that a float holds
TRUTHS = {"True": True, "False": False}


def is_polars(value: object) -> bool:
    return type(value).__module__.split(".")[0] == "polars"


def is_dask(value: object) -> bool:
    return type(value).__module__.split(".")[0] in ("dask", "dask_expr")


def from_polars(column: Any) -> pd.Series:
    """Convert a polars Series; its own ``to_pandas`` would need pyarrow."""
    # As objects: NumPy would spread nested values over columns, and lacks 128 bits.
    if column.dtype.is_nested() or str(column.dtype).endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object, name=column.name)
    values = column.to_numpy()
    if zone := getattr(column.dtype, "time_zone", None):
        values = pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)
    elif column.dtype.is_integer() and column.null_count():
        filled = column.fill_null(0).to_numpy().astype(np.int64)
        values = pd.arrays.IntegerArray(filled, column.is_null().to_numpy())
    elif type(column.dtype).__name__ == "Enum":
        values = pd.Categorical(values, column.dtype.categories.to_list(), ordered=True)
    return pd.Series(values, name=column.name)


def is_missing(column: pd.Series) -> Array:
    if types.is_float_dtype(column.dtype) and not isinstance(column.dtype, np.dtype):
        # Nullable and Arrow floats can hold NaN apart from their own NA.
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    return np.asarray(pd.isna(column.array))


def missing_rows(value: pd.Series | Array) -> Array:
    """Say which rows of a column, or of a matrix, have a missing value."""
    return is_missing(value) if value.ndim == 1 else np.isnan(value).sum(axis=1) > 0


def plain(column: pd.Series) -> pd.Series:
    """Give numbers and booleans one NumPy dtype each, however they were stored."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype in (np.float64, np.int64, bool):
        return column
    if getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False):
        return _ordered_from_arrow(column)
    kind = types.infer_dtype(column) if types.is_object_dtype(dtype) else ""
    target: type
    if kind == "boolean" or types.is_bool_dtype(dtype):
        target = bool
    elif kind == "integer" or types.is_integer_dtype(dtype):
        target = np.int64
    elif kind in _NUMBERS or (types.is_numeric_dtype(dtype) and dtype.kind != "c"):
        target = np.float64
    else:
        return column
    if target is np.float64 or column.hasnans:
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values = column.to_numpy(target)
    return pd.Series(values, index=column.index, name=column.name, copy=False)


def _ordered_from_arrow(column: pd.Series) -> pd.Series:
    """Read an ordered Arrow dictionary as pandas' own ordered category."""
    values = column.array.__arrow_array__().to_pandas().array
    return pd.Series(values, column.index, name=column.name)


def as_labels(column: pd.Series) -> pd.Series:
    """Do as ``plain`` does, but never let long identifiers pass through floats."""
    simple = plain(column)
    if simple.dtype != np.float64 or not (simple.abs() >= LARGEST_EXACT).any():
        return simple
    if column.dtype.kind == "f":
        raise DataError(
            f"Column {column.name!r} has labels of 16 digits or more as floats, which "
            "may have merged some of them. Read it as text, or with dtype='Int64'."
        )
    exact = [
        None if gap else int(v) for v, gap in zip(column, simple.isna(), strict=True)
    ]
    return pd.Series(exact, column.index, object, column.name)


def refuse_respelt_labels(labels: Sequence[Label], what: str) -> None:
    """Refuse one cluster, stratum or segment under two spellings."""
    text = any(isinstance(label, str) for label in labels)
    if text and (duplicates := near_duplicates(labels)):
        raise DataError(
            f"{what} has labels that {describe_duplicates(duplicates)}. If they do "
            "differ, number them with pd.factorize."
        )


def has_booleans_as_text(column: pd.Series) -> bool:
    """Recognise booleans with gaps, which Dask turns into text like any object."""
    if not isinstance(column.dtype, pd.StringDtype):
        return False
    known = column[:100].dropna().isin(TRUTHS).all()  # spares most columns a pass
    return bool(known and column.notna().any() and column.dropna().isin(TRUTHS).all())


def booleans_from_text(column: pd.Series) -> pd.Series:
    return column.astype(object).map(TRUTHS).astype(object)


def is_number(column: pd.Series) -> bool:
    """Say whether a plain column holds numbers; booleans do not count."""
    return column.dtype in (np.float64, np.int64)


def numbers(column: pd.Series, what: str) -> Array:
    """Return a column as floats, refusing text and infinities."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = plain(
        booleans_from_text(column) if has_booleans_as_text(column) else column
    )
    if not is_number(column) and column.dtype != bool:
        if is_missing(column).all():
            return np.full(len(column), np.nan)
        values = distinct(column)
        refuse_numbers_as_text(values, what)
        raise DataError(
            f"{what} must hold numbers, but holds {listing(values, 4)}. Convert it, "
            "and turn marks for missing values into NaN."
        )
    floats = column.to_numpy(float)
    refuse_infinite(floats, what)
    return floats


def refuse_infinite(values: Array, what: str) -> None:
    count = np.count_nonzero(np.isinf(values))
    if count:
        raise DataError(
            f"{what} has {count:,} infinite value(s), often from log(0) or a division "
            "by zero. Correct them, or set them to NaN to drop their rows."
        )


def distinct(column: pd.Series) -> list[Label]:
    """Return the values present, as Python objects, in order of appearance."""
    return count_distinct(column)[0]


def count_distinct(
    column: pd.Series, most: int | None = None
) -> tuple[list[Label], Array]:
    """Return the first distinct values, and how many rows have each."""
    try:
        codes, uniques = pd.factorize(column)
    except TypeError as error:
        raise DataError(
            f"Column {column.name!r} holds lists or other nested values. Take a single "
            "value out of them first."
        ) from error
    labels = [
        v.item() if isinstance(v, np.generic) else v for v in uniques[:most].tolist()
    ]
    return labels, np.bincount(codes + 1)[1:][:most]


def is_time(column: pd.Series) -> bool:
    times = ("date", "datetime", "time", "timedelta", "period")
    return column.dtype.kind in "mM" or (
        column.dtype.kind == "O" and types.infer_dtype(column) in times
    )


def in_order(
    values: Iterable[Any], declared: Sequence[Label] | None = None
) -> list[Label]:
    """Order labels as their categorical dtype does, or else by sorting."""
    present = list(dict.fromkeys(values))
    if declared is not None:
        rank = {value: i for i, value in enumerate(declared)}
        return sorted(present, key=rank.__getitem__)
    try:
        return sorted(present)
    except TypeError:
        return sorted(present, key=lambda value: (type(value).__name__, str(value)))


def declared_order(column: pd.Series) -> list[Label] | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories.tolist()
    return None


def merge_labels(
    parts: Sequence[tuple[list[Label], list[Label] | None]],
) -> list[Label]:
    """Order the labels that chunks of one column found, each with its own order."""
    orders = [order for _, order in parts]
    shared = orders[0] if all(order == orders[0] for order in orders) else None
    return in_order((value for values, _ in parts for value in values), shared)


def encode(column: pd.Series, labels: Sequence[Label]) -> tuple[Array, list[Label]]:
    """Return each row's place among the labels (-1 if none), and any other values."""
    place = {label: i for i, label in enumerate(labels)}
    for text, truth in TRUTHS.items():  # see has_booleans_as_text
        if any(label is truth for label in labels[:2]):
            place.setdefault(text, place[truth])
    codes, uniques = pd.factorize(column)
    values = uniques.tolist()
    lookup = np.array([*(place.get(value, -1) for value in values), -1])
    return lookup[codes], [value for value in values if value not in place]


def refuse_numbers_as_text(values: Sequence[Label], what: str, cure: str = "") -> None:
    """Raise if most of the distinct values read as numbers, and some are text."""
    sample = values[:1000]
    text = [v for v in sample if isinstance(v, str)]
    forms = [
        _NUMBER_AS_TEXT,
        *([_NUMBER_WITH_UNIT] if len(sample) > FEW_LEVELS else []),
    ]
    numeric = [v for v in text if any(form.fullmatch(v) for form in forms)]
    real = sum(isinstance(v, int | float) and not isinstance(v, bool) for v in sample)
    if text and len(numeric) + real > len(sample) / 2:
        others = [v for v in text if v not in numeric]
        also = f", and also {listing(others, 3)}" if others and numeric else ""
        raise DataError(
            f"{what} holds numbers stored as text, such as "
            f"{listing((numeric or others)[:3])}{also}. Convert it with pd.to_numeric "
            "after removing currency signs and units, or read the file with decimal=, "
            f"thousands= or na_values=.{cure}"
        )


def near_duplicates(labels: Iterable[Label]) -> list[Label]:
    """Return the labels that differ from another only by case, spaces or encoding."""
    alike = defaultdict(list)
    for label in labels:
        whole = isinstance(label, float) and label.is_integer()
        text = unicodedata.normalize("NFC", str(label).removesuffix(".0" * whole))
        alike["".join(text.split()).casefold()].append(label)
    return [
        label
        for duplicates in alike.values()
        if len(duplicates) > 1
        for label in duplicates
    ]


def describe_duplicates(duplicates: Sequence[Label]) -> str:
    """Say how near twins differ, and how to make them one."""
    if not all(isinstance(label, str) for label in duplicates):
        cause = "case, spaces or type"
        cure = ".astype(str).str.strip().str.lower()"
    elif all(unicodedata.is_normalized("NFC", str(label)) for label in duplicates):
        cause = "case or spaces"
        cure = ".str.strip().str.lower()"
    else:
        cause = "how their accents are encoded"
        cure = '.str.normalize("NFC")'
    return f"differ only by {cause}: {listing(duplicates)}. Merge them with {cure}"


def refuse_row_of_units(frame: pd.DataFrame) -> None:
    """Raise if a column of numbers was read as text because of its first cell."""
    for name, dtype in frame.dtypes.items():
        if len(frame) < 10 or not types.is_string_dtype(dtype):
            continue
        first = frame[name].iloc[0]
        rest = frame[name].iloc[1:50].dropna()
        if not isinstance(first, str) or _NUMBER_AS_TEXT.fullmatch(first) or rest.empty:
            continue
        numeric = all(isinstance(v, str) and _NUMBER_AS_TEXT.fullmatch(v) for v in rest)
        if numeric and frame[name].isin([first]).sum() == 1:
            raise DataError(
                f"Column {name!r} holds numbers stored as text, but for {first!r} in "
                "its first row. If that row gives units or repeats the header, read "
                "the file with skiprows=[1]."
            )
