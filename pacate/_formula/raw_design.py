"""A design from columns as they came: what each holds, and which to leave out."""

from __future__ import annotations

import hashlib
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pacate._formula.design import Design, Factor
from pacate._formula.expression import Expression
from pacate._formula.parsing import Formula, coded_design, declare, learn_design
from pacate._formula.raw_values import DATE, DURATION, LABEL, NUMBER, day_of
from pacate._frames import columns as col
from pacate._frames.source import Chunk, Source, values_of
from pacate._typing import Array, Label
from pacate._util import listing, warn
from pacate.exceptions import DataError, DataWarning

FEWEST_ROWS = 15  # for a level, or a gap, to be told from the rest
MOST_LEVELS = 200  # of one column
_LEVELS_IN_ALL = 400  # beyond each column's 20 commonest
_MARGIN = " (the margin)"
_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|uuid|guid)$|^id[\W_]|^(index|Unnamed: \d+)$)|[a-z]I[dD]$"
)
_OTHER_DATE = re.compile(r"\d{1,4}[./-](\d{1,2}|[A-Za-z]{3})[./-]\d{1,4}\b")


class LeftOut(NamedTuple):
    """Why a column cannot be used, and what would make it usable, if anything."""

    reason: str
    cure: str | None = None


def is_named_as_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.search(name))


def most_levels(categories: int) -> int:
    """Return how many levels each of so many categories may keep apart."""
    return min(20 + _LEVELS_IN_ALL // max(categories, 1), MOST_LEVELS)


def learn_raw_design(formula: Formula, source: Source) -> Design:
    """Read each plain column as it is, and any other term as trees would."""
    found: dict[str, Factor | LeftOut] = {}
    chunk = source.gathered()
    counts = np.ones(len(chunk))
    if source.counts is not None:
        counts = values_of(chunk, [source.counts], "freq_weights")[0]
    for name, expression in formula.expressions.items():
        declared = declare(expression, source)
        if (column := declared.expression.bare) is None:
            alone = Formula(((name,),), {name: expression})
            found[name] = learn_design(alone, source, True).factors[name]
        else:
            plain = replace(Expression.of_column(column), text=_shown(name, column))
            found[name] = _learn(plain, chunk[column], counts, declared.categorical)
    factors = _without_copies(found, chunk)
    most = most_levels(sum(f.raw == LABEL for f in factors))
    factors = [_commonest(f, most) if f.raw == LABEL else f for f in factors]
    left_out = {
        _shown(name, formula.expressions[name].bare): why
        for name, why in found.items()
        if isinstance(why, LeftOut)
    }
    for name, (reason, cure) in left_out.items():
        if cure is not None:
            warn(f"Column {name!r} is left out: it {reason}. {cure}", DataWarning)
    reasons = tuple((name, why.reason) for name, why in left_out.items())
    return replace(coded_design({f.name: f for f in factors}), left_out=reasons)


def _shown(term: str, column: str | None) -> str:
    """Name a column by itself, without any Q() or C() around it."""
    return term if column is None or column.startswith("\0") else column


def _learn(
    expression: Expression, column: pd.Series, counts: Array, as_labels: bool
) -> Factor | LeftOut:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        return LeftOut("holds lists or other nested values")
    sizes = np.bincount(codes + 1, counts, len(distinct) + 1)
    gaps = sizes[0]
    sizes = sizes[1:]
    if len(distinct) + (gaps > 0) < 2:
        return LeftOut("has one value" if len(distinct) else "is empty")
    named_as_identifier = is_named_as_identifier(expression.text)
    nearly_unique = len(distinct) > max(sizes.sum() / 2, col.FEW_LEVELS)
    if named_as_identifier and nearly_unique:
        return LeftOut("is an identifier")
    if not as_labels:
        kind = _kind(column, pd.Series(distinct), sizes)
        if isinstance(kind, LeftOut):
            return kind
        if kind != LABEL and not (named_as_identifier and kind == NUMBER):
            return Factor(expression, raw=kind)
    common = np.argsort(-sizes, kind="stable")[: np.sum(sizes >= FEWEST_ROWS)]
    if nearly_unique and sizes[common].sum() < 0.05 * sizes.sum():
        return LeftOut("is an identifier or free text")
    if not len(common):
        return LeftOut(f"has no level with {FEWEST_ROWS} rows")
    labels = col.distinct(pd.Series(distinct.take(common)))
    if twins := col.near_duplicates(labels):
        warn(
            f"Column {expression.text!r} has levels that "
            f"{col.describe_duplicates(twins)}, or each is learned apart.",
            DataWarning,
        )
    # Equally common levels go in their own order, which owes nothing to the rows'.
    size = dict(zip(labels, sizes[common], strict=True))
    levels = sorted(col.in_order(labels), key=lambda label: -size[label])
    return Factor(expression, tuple(levels), raw=LABEL)


def _kind(column: pd.Series, distinct: pd.Series, sizes: Array) -> str | LeftOut:
    """Say what a column holds, from its distinct values and the rows with each."""
    many = len(distinct) > col.FEW_LEVELS
    if col.is_number(column):
        if _numbers_rows(distinct.to_numpy(float), sizes):
            return LeftOut("is an identifier")
        return NUMBER
    if isinstance(column.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(column.dtype.categories.dtype)
        if many and col.is_number(col.plain(distinct)):
            # Unordered ones, such as stores, are labels. Stata's numbers come ordered.
            return NUMBER if column.dtype.ordered else LABEL
    inferred = types.infer_dtype(distinct)
    if distinct.dtype.kind == "m" or inferred.startswith("timedelta"):
        return DURATION
    if distinct.dtype.kind == "M" or inferred in ("date", "datetime", "period"):
        return DATE
    if inferred == "interval":
        return LABEL  # bands, as from pd.cut
    if inferred in ("time", "complex", "bytes"):
        return LeftOut(f"holds {inferred} values", "Convert it to numbers or text.")
    return _kind_of_text(distinct[:1000].tolist(), many)


def _numbers_rows(distinct: Array, sizes: Array) -> bool:
    """Say whether whole numbers never repeat, where a measurement surely would."""
    if sizes.max() > 1 or not np.isfinite(distinct).all() or (distinct % 1).any():
        return False
    expected_repeats = len(distinct) ** 2 / (2 * np.ptp(distinct) + 1)
    return bool(expected_repeats > 10)


def _kind_of_text(values: list[Label], many: bool) -> str | LeftOut:
    text = [value for value in values if isinstance(value, str)]
    dates = sum(not np.isnan(day_of(value)) for value in text)
    if dates > 1 and dates >= len(values) - max(0.05 * len(values), many):
        return DATE
    if not many:
        return LABEL
    if sum(bool(_OTHER_DATE.match(value)) for value in text) > len(values) / 2:
        return LeftOut("holds dates stored as text", "Convert it with pd.to_datetime.")
    if all(value.isdigit() for value in text) and len({*map(len, text)}) == 1:
        return LABEL  # codes of one length, as postcodes are
    try:
        col.refuse_numbers_as_text(values, "")
    except DataError:
        return LeftOut(
            f"holds numbers stored as text, such as {listing(text[:2])}",
            "Convert it with pd.to_numeric, after removing any signs and units.",
        )
    return LABEL


def _without_copies(found: dict[str, Factor | LeftOut], chunk: Chunk) -> list[Factor]:
    """Return the usable factors, and mark in ``found`` those that repeat another."""
    first: dict[bytes, Factor] = {}
    for name, factor in found.items():
        if isinstance(factor, LeftOut):
            continue
        key = name.encode()
        if factor.raw is not None:
            key = _digest(chunk[factor.expression.columns[0]], factor.raw)
        if first.setdefault(key, factor) is not factor:
            found[name] = LeftOut(f"repeats {first[key].name}")
    return list(first.values())


def _digest(column: pd.Series, kind: str) -> bytes:
    """Identify a column's values; for labels, only how they divide the rows."""
    if kind == LABEL:
        values = pd.factorize(column)[0]
    elif kind == NUMBER:
        values = column.to_numpy(float)
    else:
        values = pd.util.hash_pandas_object(column, index=False).to_numpy()
    return hashlib.sha1(values.tobytes(), usedforsecurity=False).digest()


def _commonest(factor: Factor, most: int) -> Factor:
    assert factor.levels is not None
    return replace(factor, levels=tuple(col.in_order(factor.levels[:most])))


def with_margin(design: Design, column: str) -> Design:
    """Add the column of margins as the design's last, for scoring to multiply by."""
    expression = replace(Expression.of_column(column), text=column + _MARGIN)
    factors = {**design.factors, expression.text: Factor(expression, raw=NUMBER)}
    return replace(coded_design(factors), left_out=design.left_out)


def has_margin(design: Design) -> bool:
    return design.names[-1].endswith(_MARGIN)
