"""Read a column as it came: any gap, any level, a date. Scoring never drops a row."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pacate._frames import columns as col
from pacate._typing import Array, Label
from pacate._util import listing, warn
from pacate.exceptions import DataError, DataWarning

NUMBER, LABEL, DATE, DURATION = KINDS = ("number", "label", "date", "duration")
OTHER = "(other)"  # stands for every level that is rare or new

# A date counts 31 days to every month, which any database can work out from its text.
DAYS_IN_MONTH, DAYS_IN_YEAR = 31, 372
ISO_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)")


def raw_values(
    column: pd.Series, kind: str, levels: Sequence[Label] | None, what: str
) -> Array:
    """Return (1, rows) numbers with NaN for a gap, or codes with -1 for one."""
    if levels is not None:
        return _codes(column, levels, what)
    read = {NUMBER: _numbers, DATE: _days, DURATION: _lengths}[kind]
    if col.is_missing(column).all():  # whatever type an empty column was given
        return np.full((1, len(column)), np.nan)
    return read(column, what)[None]


def _codes(column: pd.Series, levels: Sequence[Label], what: str) -> Array:
    codes, others = col.encode(column, levels)
    if others:
        _refuse_respelt(others, levels, what)
    return np.where((codes < 0) & ~col.is_missing(column), len(levels), codes)


def _refuse_respelt(
    others: Sequence[Label], levels: Sequence[Label], what: str
) -> None:
    """Refuse known levels in another type, which would all pass for new ones."""
    as_text = isinstance(levels[0], str)
    known = {str(level).lstrip("0") for level in levels}
    respelt = [
        label
        for label in others[:1000]
        if isinstance(label, str) != as_text
        and str(label).removesuffix(".0").lstrip("0") in known
    ]
    if respelt and all(isinstance(level, str) == as_text for level in levels):
        raise DataError(
            f"{what} has {listing(respelt, 3)}, but was fitted with levels of another "
            f"type, such as {listing(levels[:3])}. Convert it to that type."
        )


def _numbers(column: pd.Series, what: str) -> Array:
    if column.dtype == np.float64:  # an infinity, as from a division by 0, is a gap
        values = column.to_numpy()
        return np.where(np.isinf(values), np.nan, values)
    return col.numbers(column, what)


def _days(column: pd.Series, what: str) -> Array:
    if column.dtype.kind == "M":
        stamps = pd.to_datetime(column, utc=True).dt
        parts = [stamps.year, stamps.month, stamps.day]
        return day_number(*(part.to_numpy(float, na_value=np.nan) for part in parts))
    codes, values = pd.factorize(column)
    days = np.array([day_of(value) for value in values])
    if unread := [v for v, day in zip(values, days, strict=True) if np.isnan(day)]:
        problem = f"{what} holds dates, but also {listing(unread, 3)}"
        cure = "Write them as 2024-12-31, or convert the column with pd.to_datetime."
        if len(unread) > max(len(values) / 2, 1):
            raise DataError(f"{problem}. {cure}")
        warn(f"{problem}, which count as missing. {cure}", DataWarning)
    return np.append(days, np.nan)[codes]


def day_of(value: object) -> float:
    """Return the number of a date, or of text that starts with one; else NaN."""
    if getattr(value, "tzinfo", None) is not None:
        value = pd.to_datetime([value], utc=True)[0]
    if isinstance(value, pd.Period):
        value = value.start_time
    found = ISO_DATE.match(str(value))
    return float(day_number(*map(int, found.groups()))) if found else np.nan


def day_number(year: Array | int, month: Array | int, day: Array | int) -> Array:
    return np.asarray(DAYS_IN_YEAR * year + DAYS_IN_MONTH * (month - 1) + (day - 1))


def date_text(number: float) -> str:
    """Write the last real date whose number is not above this one."""
    year, rest = divmod(int(number), DAYS_IN_YEAR)
    month, day = divmod(rest, DAYS_IN_MONTH)
    length = pd.Period(year=year, month=month + 1, freq="M").days_in_month
    return f"{year:04}-{month + 1:02}-{min(day + 1, length):02}"


def _lengths(column: pd.Series, what: str) -> Array:
    """Return durations in days."""
    if not col.is_time(column):
        raise DataError(
            f"{what} was fitted as durations, but holds {listing(column.dropna()[:3])}"
            ". Convert it with pd.to_timedelta."
        )
    seconds = pd.to_timedelta(column).dt.total_seconds()
    return seconds.to_numpy(float, na_value=np.nan) / 86_400
