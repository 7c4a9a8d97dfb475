"""The design of one row that comes as a dict, without building a frame.

A service that scores one request at a time would otherwise spend its time in pandas.
This handles plain numbers and labels, and leaves every other row to the general path.
"""

from __future__ import annotations

import ast
import datetime
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pacate._formula.design import Design, Factor
from pacate._formula.raw_values import DATE, DURATION, day_of
from pacate._typing import Array

_NUMBERS = (float, int, np.float64, np.int64)
_LABELS = (str, int, bool, float, datetime.date, datetime.datetime, pd.Timestamp)


def design_of_one_row(design: Design, row: object) -> Array | None:
    """Return the (columns, 1) design, or None if the row or a term is not plain."""
    if type(row) is not dict or design.matched_by:
        return None
    if not all(v is None or type(v) in (*_NUMBERS, *_LABELS) for v in row.values()):
        return None
    values: dict[str, Any] = {}
    for name, factor in design.factors.items():
        value = _raw_value(factor, row) if factor.raw else _value(factor, row)
        if value is None:
            return None
        if design.coded and isinstance(value, int):
            value = (float(value),)
        values[name] = value
    columns = [
        math.prod(
            [
                values[f][i] if coding is None else coding[values[f]]
                for f, i, coding in parts
            ]
        )
        for parts in design.products
    ]
    return np.array(columns, dtype=float)[:, None]


def _raw_value(factor: Factor, row: dict) -> Sequence[float] | int | None:
    """Do as ``_value`` does, for a column that is read as it came."""
    if (name := factor.expression.bare) not in row:
        return None
    value = row[name]
    if value is None or value != value:
        return (math.nan,)
    if factor.raw == DATE:
        return None if math.isnan(day := day_of(value)) else (day,)
    if factor.levels is None or value in factor.levels:
        return None if factor.raw == DURATION else _value(factor, row)
    return len(factor.levels) if type(value) is type(factor.levels[0]) else None


def _value(factor: Factor, row: dict) -> Sequence[float] | int | None:
    """Return a factor's numbers, or the code of its level."""
    expression = factor.expression
    if (bare := expression.bare) is not None:
        value: Any = row.get(bare)
        if factor.levels is not None:
            return factor.levels.index(value) if value in factor.levels else None
        plain = type(value) in _NUMBERS and factor.width == 1 and abs(value) < 2**53
        return (float(value),) if plain else None
    types = expression.types
    if (
        types is None
        or expression.own
        or not factor.rowwise
        or _uses_pandas(expression.code)
    ):
        return None
    columns = {}
    for name, kind in types.items():
        value = row.get(name)
        whole = kind.dtype == "int64"
        allowed = (
            (int, np.int64) if whole else _NUMBERS if kind.dtype == "float64" else ()
        )
        if type(value) not in allowed or not abs(value) < 2**53:
            return None
        columns[name] = np.array([value], dtype=kind.dtype)
    try:
        result = np.ravel(expression.run(columns)).tolist()
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return None
    if factor.levels is not None:
        return factor.levels.index(result[0]) if result[0] in factor.levels else None
    usable = len(result) == factor.width and all(
        type(v) in _NUMBERS and math.isfinite(v) for v in result
    )
    return result if usable else None


@functools.lru_cache(maxsize=1024)
def _uses_pandas(code: str) -> bool:
    """Say whether a term calls a method, which an array may lack or mean otherwise."""
    return any(
        isinstance(node, ast.Subscript)
        or (isinstance(node, ast.Attribute) and ast.unparse(node.value) != "np")
        for node in ast.walk(ast.parse(code))
    )
