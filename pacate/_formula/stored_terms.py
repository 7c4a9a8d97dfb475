"""Which expressions a stored rule may hold.

Stored code is evaluated, so it is checked both when written and when read. It may
only read columns, do arithmetic on them, and call a fixed list of functions. Its
sizes are worked out from the code, before any of it runs.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from pacate._formula.design import MAX_COLUMNS
from pacate._formula.expression import column_name
from pacate._formula.functions import CASTS, MAX_DEGREE, NUMPY, OPERATORS
from pacate._typing import Array

_KEYWORDS = {
    *("constraints", "decimals", "a_min", "a_max", "bins", "right", "lower", "upper"),
    *("value", "inclusive", "na", "case", "regex"),
}
# A column's methods, with the most positional arguments that each may have.
_METHODS = {
    **dict.fromkeys(["abs", "isna", "notna", "isnull", "notnull"], 0),
    **dict.fromkeys(["isin", "fillna", "astype", "round"], 1),
    **dict.fromkeys(["between", "clip"], 2),
    **dict.fromkeys(["dt.day_name", "dt.month_name", "dt.total_seconds"], 0),
    **dict.fromkeys(
        ["str.lower", "str.upper", "str.title", "str.len", "str.isdigit"], 0
    ),
    **dict.fromkeys(["str.strip", "str.lstrip", "str.rstrip", "str.get"], 1),
    **dict.fromkeys(["str.startswith", "str.endswith", "str.contains"], 1),
    "str.slice": 2,
}
_DATE_PARTS = {
    *("year", "quarter", "month", "day", "hour", "minute", "second", "days", "seconds"),
    *("dayofweek", "day_of_week", "weekday", "dayofyear", "day_of_year"),
    *("is_month_start", "is_month_end"),
}
_GIVES_TEXT = re.compile(r"dt\.\w+_name|str\.(lower|upper|title|.?strip|get|slice)")
_SPLINES = {"bs": 6, "cr": 5, "cc": 5}  # and their numbers of arguments
# After their first argument these take sets of values, which are not broadcast.
_TAKE_SETS = {"np.isin", "np.digitize", "isin", "str.startswith", "str.endswith"}
_MAX_DECIMALS = 400  # rounding takes time in proportion to them
_MAX_LISTED_TEXT = 4_000_000  # characters, once NumPy pads each item to the longest


class ForbiddenError(ValueError):
    """A part of a term that may not be stored. The message is that part."""

    def __init__(self, node: ast.AST) -> None:
        super().__init__(ast.unparse(node)[:80])


class _Shape(NamedTuple):
    """What is known of a value without computing it."""

    width: int = 1
    text: bool = False
    constant: Array | None = None  # as floats, if it is numbers and uses no column


def checked_width(code: str, text_columns: Collection[str]) -> int:
    """Return the number of columns that code gives, or raise ``ForbiddenError``."""
    return _Checker(text_columns).shape(ast.parse(code, mode="eval").body).width


class _Checker:
    def __init__(self, text_columns: Collection[str]) -> None:
        self._text_columns = text_columns

    def shape(self, node: ast.expr) -> _Shape:
        if (name := column_name(node)) is not None:
            return _Shape(text=name in self._text_columns)
        match node:
            case ast.Constant(str() | None as value):
                return _Shape(text=value is not None)
            case ast.Constant(int() | float() as value):
                return _Shape(constant=np.array(float(value)))
            case ast.UnaryOp(_, operand):
                return self.shape(operand)
            case ast.Compare(left, _, others):
                return _Shape(_joined(node, map(self.shape, [left, *others])).width)
            case ast.BinOp():
                return self._binary(node)
            case ast.Attribute(ast.Attribute(column, "dt"), part) if (
                part in _DATE_PARTS
            ):
                self.shape(column)
                return _Shape()
            case ast.Attribute(ast.Attribute(column, "cat"), "codes"):
                return _Shape(self.shape(column).width)
            case ast.Subscript(ast.Attribute(column, "str"), place):
                ends = (
                    [place.lower, place.upper, place.step]
                    if isinstance(place, ast.Slice)
                    else [place]
                )
                _joined(node, map(self.shape, [column, *filter(None, ends)]))
                return _Shape(text=True)
            case ast.Call() if all(
                keyword.arg in _KEYWORDS for keyword in node.keywords
            ):
                return self._call(node)
        raise ForbiddenError(node)

    def _operand(self, node: ast.expr) -> _Shape:
        """Like ``shape``, where a flat list may stand for a row of values."""
        if not isinstance(node, ast.List | ast.Tuple):
            return self.shape(node)
        plain = [item.value for item in node.elts if isinstance(item, ast.Constant)]
        others = [item for item in node.elts if not isinstance(item, ast.Constant)]
        lengths = [len(value) for value in plain if isinstance(value, str)]
        if (
            not all(isinstance(value, str | int | float | None) for value in plain)
            or any(self.shape(item).constant is None for item in others)
            or max(lengths, default=0) * len(node.elts) > _MAX_LISTED_TEXT
        ):
            raise ForbiddenError(node)
        return _Shape(max(len(node.elts), 1), bool(lengths))

    def _arguments(
        self, node: ast.Call, name: str, first: ast.expr, rest: list[ast.expr]
    ) -> list[_Shape]:
        # I hands a list on as it is, to be repeated or joined as Python's are.
        shape = self.shape if name == "I" else self._operand
        others = [shape(argument) for argument in rest]
        if name in _TAKE_SETS:
            others = [other._replace(width=1) for other in others]
        if name in ("round", "np.round") and any(
            other.constant is None or abs(other.constant) > _MAX_DECIMALS
            for other in others
        ):
            raise ForbiddenError(node)
        return [shape(first), *others]

    def _binary(self, node: ast.BinOp) -> _Shape:
        left = self._operand(node.left)
        right = self._operand(node.right)
        joined = _joined(node, [left, right])
        # These would build huge integers, or repeat and pad text.
        if isinstance(node.op, ast.LShift | ast.RShift | ast.MatMult) or (
            joined.text and not isinstance(node.op, ast.Add)
        ):
            raise ForbiddenError(node)
        lists = [isinstance(n, ast.List | ast.Tuple) for n in (node.left, node.right)]
        if all(lists) or (any(lists) and isinstance(node.op, ast.Mult)):
            raise ForbiddenError(node)
        if left.constant is None or right.constant is None:
            return joined
        return _bounded(node, type(node.op).__name__, left.constant, right.constant)

    def _call(self, node: ast.Call) -> _Shape:
        function = _function_name(node.func)
        arguments = node.args
        options = [k.value for k in node.keywords]
        if (
            function in _SPLINES
            and len(arguments) == _SPLINES[function]
            and not options
        ):
            self.shape(arguments[0])
            return _Shape(
                _spline_width(node, function, *map(ast.literal_eval, arguments[1:]))
            )
        if function == "te" and arguments:
            width = math.prod(self.shape(basis).width for basis in arguments)
            return _Shape(_constrained(node, width, *map(ast.literal_eval, options)))
        if function == "stack" and 0 < len(arguments) <= MAX_COLUMNS:
            return _Shape(
                _constrained(node, sum(self.shape(a).width for a in arguments))
            )
        most = {"I": 1, "rescale": 3, "pd.isna": 1, "pd.notna": 1}.get(function, -1)
        match node.func:
            case ast.Attribute(ast.Name("np"), name):
                most = NUMPY.get(name, -1)
            case ast.Attribute(ast.Attribute(column, "dt" | "str" as accessor), name):
                return self._method(node, column, f"{accessor}.{name}")
            case ast.Attribute(column, name) if most < 0:
                return self._method(node, column, name)
        if not 0 < len(arguments) <= most:
            raise ForbiddenError(node.func)
        shapes = self._arguments(node, function, arguments[0], arguments[1:] + options)
        constants = [s.constant for s in shapes if s.constant is not None]
        if len(constants) == len(shapes):  # bounded by the largest, but for powers
            if function in ("np.power", "np.square"):
                return _bounded(
                    node, "Pow", constants[0], [*constants, np.array(2.0)][1]
                )
            return _Shape(constant=np.abs(constants).max())
        joined = _joined(node, shapes)
        return joined._replace(
            text=joined.text and function in ("I", "np.where", "np.asarray")
        )

    def _method(self, node: ast.Call, column: ast.expr, name: str) -> _Shape:
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if len(node.args) > _METHODS.get(name, -1):
            raise ForbiddenError(node.func)
        match name, arguments:
            case "astype", [ast.Name(kind) | ast.Constant(str(kind))] if kind in (
                *CASTS,
                "int64",
                "float64",
            ):
                return _Shape(self.shape(column).width, kind == "str")
            case "str.contains", [ast.Constant(str(pattern)), *_] if not set(
                pattern
            ) & set("*+?{("):
                pass  # with no repeats, a pattern cannot take exponential time
            case "astype" | "str.contains", _:
                raise ForbiddenError(node)
        joined = _joined(node, self._arguments(node, name, column, arguments))
        text = bool(_GIVES_TEXT.fullmatch(name)) or (
            joined.text and name in ("fillna", "clip")
        )
        return _Shape(joined.width, text)


def _function_name(node: ast.expr) -> str:
    match node:
        case ast.Name(name):
            return name
        case ast.Attribute(ast.Name(module), name):
            return f"{module}.{name}"
    return ""


def _joined(node: ast.expr, parts: Iterable[_Shape]) -> _Shape:
    shapes = list(parts)
    widths = {shape.width for shape in shapes} - {1}
    if len(widths) > 1 or max(widths, default=1) > MAX_COLUMNS:
        raise ForbiddenError(node)
    return _Shape(max(widths, default=1), any(shape.text for shape in shapes))


def _bounded(node: ast.expr, operation: str, left: Array, right: Array) -> _Shape:
    """Combine two constants as floats, and refuse a result that overflows them."""
    with np.errstate(all="ignore"):
        value = OPERATORS.get(operation, np.maximum)(np.abs(left), np.abs(right))
    if np.isinf(value) and np.isfinite(left) and np.isfinite(right):
        raise ForbiddenError(node)
    return _Shape(constant=value)


def _spline_width(
    node: ast.Call,
    name: str,
    knots: list[float],
    low: float,
    high: float,
    *options: Any,
) -> int:
    if not (
        np.isfinite([*knots, low, high]).all()
        and low < high
        and all(low <= k <= high for k in knots)
    ):
        raise ForbiddenError(node)
    if name != "bs":
        return _constrained(
            node, len(set(knots) | {low, high}) - (name == "cc"), *options
        )
    degree, intercept = options
    if type(degree) is not int or not 0 <= degree <= MAX_DEGREE:
        raise ForbiddenError(node)
    return _constrained(node, len(knots) + degree + bool(intercept))


def _constrained(node: ast.Call, width: int, constraints: object = None) -> int:
    """Return a basis's width once any linear constraints are absorbed."""
    if not 0 < width <= MAX_COLUMNS + (constraints is not None):
        raise ForbiddenError(node)
    if constraints is None:
        return width
    rules = np.atleast_2d(np.array(constraints, dtype=float))
    if (
        len(rules) >= width
        or rules.shape[1:] != (width,)
        or not np.isfinite(rules).all()
    ):
        raise ForbiddenError(node)
    return width - len(rules)
