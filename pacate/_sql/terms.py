"""From the frozen code of a formula's variable to its columns in SQL."""

from __future__ import annotations

import ast
import math
from dataclasses import replace
from typing import Any

import numpy as np

from pacate._formula.design import Design, Factor
from pacate._formula.expression import column_name
from pacate._formula.raw_values import DATE, DAYS_IN_MONTH, DAYS_IN_YEAR, NUMBER
from pacate._frames.column_types import ColumnType
from pacate._sql import accessors, arithmetic, splines
from pacate._sql import nodes as sql
from pacate._sql.nodes import Node, NoSQLError, op
from pacate._sql.operations import Operations
from pacate._sql.steps import Steps
from pacate._sql.values import LARGEST_EXACT, Value, codes, constant, kind_of, lookup
from pacate._util import listing
from pacate.exceptions import NotApplicableError

_SYMBOLS = {
    **{"Add": "+", "Sub": "-", "Mult": "*", "Div": "/", "Pow": "**", "Mod": "%"},
    **{"FloorDiv": "//", "BitAnd": "&", "BitOr": "|", "BitXor": "^"},
    **{"Eq": "=", "NotEq": "<>", "Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">="},
}
# What may follow the first argument, by position or by name.
_PARAMETERS = {
    **{"np.clip": ("a_min", "a_max"), "clip": ("lower", "upper")},
    **{"np.round": ("decimals",), "round": ("decimals",), "fillna": ("value",)},
    **{"np.digitize": ("bins", "right"), "between": ("left", "right", "inclusive")},
}


def factor_columns(steps: Steps, design: Design, factor: Factor) -> list[Node]:
    """Return a variable's numbers, or its level's place. NULL marks a gap."""
    try:
        if factor.expression.own:
            raise NoSQLError(f"it uses {listing(factor.expression.own_names)}")
        if not factor.rowwise:
            raise NoSQLError("it depends on the other rows")
        if (name := factor.expression.bare) is None:
            return _Term(steps, factor).columns()
        if factor.raw not in (None, NUMBER):
            return [_raw_column(steps, name, factor)]
        if factor.levels is None:
            # A matrix's columns may have been booleans, as dummies are.
            return [steps.numbers(name, design.matched_by is not None or design.coded)]
        return [_column_codes(steps, name, factor.levels)]
    except NoSQLError as error:
        raise NotApplicableError(
            f"The term {factor.name} has no SQL form: {error}. Compute it as a column "
            "of text or numbers, in the data and in the table, and fit again."
        ) from None


def _raw_column(steps: Steps, name: str, factor: Factor) -> Node:
    """Return a label's code, with one more for any other label; or a date's number."""
    if factor.levels is not None:
        code = _column_codes(steps, name, factor.levels)
        present = steps.column(name)
        if kind_of(factor.levels) == "numbers":  # NaN is a gap too
            present = steps.numbers(name)
        elif kind_of(factor.levels) == "booleans":
            present = steps.booleans(name)
        other = sql.case(
            [(sql.is_null(present), sql.NULL)], sql.integer(len(factor.levels))
        )
        return steps.let(sql.call("COALESCE", code, other))
    if factor.raw != DATE:
        raise NoSQLError("databases differ in how they hold durations")
    text = steps.let(sql.cast(steps.column(name), "TEXT"))
    year, month, day = (
        sql.cast(
            sql.call("SUBSTR", text, sql.integer(start), sql.integer(size)), "BIGINT"
        )
        for start, size in [(1, 4), (6, 2), (9, 2)]
    )
    parts = [op(DAYS_IN_YEAR, "*", year), op(DAYS_IN_MONTH, "*", op(month, "-", 1))]
    days = sql.double(sql.chain("+", [*parts, op(day, "-", 1)]))
    return steps.let(sql.case([(sql.is_like(text, "____-__-__%"), days)]))


def _column_codes(steps: Steps, name: str, levels: tuple[Any, ...]) -> Node:
    kind = kind_of(levels)
    if kind == "text":
        node = sql.cast(steps.column(name), "TEXT")
    elif kind == "booleans":
        node = steps.booleans(name)
    elif any(isinstance(v, int) and abs(v) > LARGEST_EXACT for v in levels):
        return lookup(steps, steps.column(name), [sql.integer(v) for v in levels])
    else:
        node = steps.floats(name)
    return codes(steps, Value(node, "text" if kind == "text" else "numbers"), levels)


def _untranslated(node: ast.AST) -> NoSQLError:
    return NoSQLError(f"{ast.unparse(node)[:80]} is not translated")


def _literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise NoSQLError(f"{ast.unparse(node)[:80]} is not a fixed value") from None


class _Term:
    def __init__(self, steps: Steps, factor: Factor) -> None:
        self.steps = steps
        self.factor = factor
        self.do = Operations(steps)
        self._read: dict[str, Value] = {}

    def columns(self) -> list[Node]:
        steps = self.steps
        factor = self.factor
        tree = self.factor.expression.tree
        if factor.levels is not None:
            columns = [codes(steps, self.value(tree), factor.levels)]
        else:
            columns = [steps.finite(column) for column in self.matrix(tree)]
            if len(columns) != factor.width:
                raise _untranslated(tree)
        if self.do.failures:
            failed = steps.let(sql.chain("OR", self.do.failures))
            columns = [sql.case([(failed, sql.NULL)], c) for c in columns]
        return [steps.let(column) for column in columns]

    def matrix(self, node: ast.expr) -> list[Node]:
        """Translate code that gives one column of numbers, or several."""
        match node:
            case ast.Call(ast.Name("I"), [inner], []):
                return self.matrix(inner)
            case ast.Call(ast.Name("bs" | "cr" | "cc" as name), [x, *options], []):
                place = self.do.floats(self.value(x))
                return splines.basis(self.steps, name, place, [*map(_literal, options)])
            case ast.Call(ast.Name("te"), bases, [] | [ast.keyword("constraints")]):
                rule = _literal(node.keywords[0].value) if node.keywords else None
                return splines.tensor(self.steps, [*map(self.matrix, bases)], rule)
            case ast.Call(ast.Name("stack"), parts, []):
                return [column for part in parts for column in self.matrix(part)]
            case ast.Call(ast.Name("rescale"), [x, shift, scale], []):
                columns = self.matrix(x)
                shifts, scales = (
                    map(sql.number, np.broadcast_to(_literal(n), len(columns)))
                    for n in (shift, scale)
                )
                return [
                    op(op(column, "-", a), "/", b)
                    for column, a, b in zip(columns, shifts, scales, strict=True)
                ]
        return [self.do.floats(self.value(node))]

    def value(self, node: ast.expr) -> Value:
        if (name := column_name(node)) is not None:
            return self._column(name)
        if (value := self._translate(node)) is None:
            raise _untranslated(node.func if isinstance(node, ast.Call) else node)
        return value

    def _column(self, name: str) -> Value:
        if name not in self._read:
            types = self.factor.expression.types
            fitted = self._guess_type(name) if types is None else types[name]
            self._read[name] = self.do.read(name, fitted, guessed=types is None)
            if types is None:  # in format 1, any gap leaves the term missing
                self.do.failures.append(sql.is_null(self._read[name].node))
        return self._read[name]

    def _guess_type(self, name: str) -> ColumnType:
        """Tell a column's type from its use, since format 1 does not record it."""
        for node in ast.walk(self.factor.expression.tree):
            match node:
                case ast.Attribute(column, "str" | "dt" as accessor):
                    if column_name(column) == name:
                        return ColumnType("string" if accessor == "str" else "datetime")
                    continue
                case ast.Compare(left, _, [right]) | ast.BinOp(left, _, right):
                    parts = [left, right]
                case ast.Call(ast.Attribute(ast.Name("np"), "isin"), parts):
                    pass
                case ast.Call(ast.Attribute(column, "isin" | "fillna"), arguments):
                    parts = [column, *arguments]
                case ast.UnaryOp(ast.Invert(), column) if column_name(column) == name:
                    return ColumnType("bool")
                case _:
                    continue
            if name not in map(column_name, parts):
                continue
            if isinstance(
                getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor
            ):
                return ColumnType("bool")
            items = [item for p in parts for item in getattr(p, "elts", [p])]
            if any(isinstance(getattr(item, "value", None), str) for item in items):
                return ColumnType("string")
            if isinstance(node, ast.Compare) and all(map(column_name, parts)):
                raise NoSQLError("format 1 does not say if it compares text or numbers")
        return ColumnType("float64")

    def _translate(self, node: ast.expr) -> Value | None:
        steps = self.steps
        do = self.do
        match node:
            case ast.Constant(fixed):
                return constant(steps, fixed)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as size)):
                return constant(steps, -size)
            case ast.BinOp(ast.Constant(math.inf), ast.Sub(), ast.Constant(math.inf)):
                return constant(steps, math.nan)  # as Python writes it
            case ast.UnaryOp(operator, operand):
                value = self.value(operand)
                if isinstance(operator, ast.UAdd):
                    return value
                if value.kind == "booleans":  # pandas reads - as ~
                    return replace(value, node=steps.let(sql.negation(do.truth(value))))
                if isinstance(operator, ast.USub):
                    return do.binary("*", value, constant(steps, -1))
            case ast.BinOp(left, how, right) if type(how).__name__ in _SYMBOLS:
                symbol = _SYMBOLS[type(how).__name__]
                return do.binary(symbol, self.value(left), self.value(right))
            case ast.Compare(left, [test], [right]) if type(test).__name__ in _SYMBOLS:
                symbol = _SYMBOLS[type(test).__name__]
                return do.compare(symbol, self.value(left), self.value(right))
            case ast.Attribute(ast.Attribute(column, "cat"), "codes"):
                place = do.category_codes(self.value(column))
                filled = sql.call("COALESCE", place, sql.integer(-1))
                return Value(steps.let(sql.double(filled)), "numbers")
            case ast.Attribute(ast.Attribute(column, "dt"), part) | ast.Call(
                ast.Attribute(ast.Attribute(column, "dt"), part), [], []
            ):
                return accessors.date_part(steps, self.value(column), part)
            case ast.Subscript(ast.Attribute(column, "str"), ast.Slice(a, b, None)):
                ends = [end and _literal(end) for end in (a, b)]
                return self._text(column, "slice", ends, {})
            case ast.Subscript(ast.Attribute(column, "str"), index):
                return self._text(column, "get", [_literal(index)], {})
            case ast.Call(ast.Attribute(ast.Attribute(column, "str"), name), given):
                options = {str(k.arg): _literal(k.value) for k in node.keywords}
                return self._text(column, name, [*map(_literal, given)], options)
            case ast.Call(ast.Name("I"), [inner], []):
                return self.value(inner)
            case ast.Call(ast.Name("rescale")):
                columns = self.matrix(node)
                return do.computed(columns[0]) if len(columns) == 1 else None
            case ast.Call(ast.Attribute(ast.Name(module), name), [first, *rest]):
                return self._call(f"{module}.{name}", first, rest, node.keywords)
            case ast.Call(ast.Attribute(first, name), rest):
                return self._call(name, first, rest, node.keywords)
        return None

    def _text(
        self, column: ast.expr, name: str, arguments: list[Any], options: dict[str, Any]
    ) -> Value | None:
        value = self.value(column)
        if name in ("lower", "upper") and not self._matches_only_ascii():
            raise NoSQLError("databases differ in the case of letters outside ASCII")
        if value.kind != "text":
            return None
        return accessors.text_method(self.steps, value, name, arguments, options)

    def _matches_only_ascii(self) -> bool:
        tree = self.factor.expression.tree
        nodes = [n for n in ast.walk(tree) if isinstance(n, ast.Constant)]
        fixed = {str(n.value) for n in nodes} - set(self.factor.expression.columns)
        return all(str(v).isascii() for v in [*fixed, *(self.factor.levels or ())])

    def _call(
        self,
        name: str,
        first: ast.expr,
        rest: list[ast.expr],
        keywords: list[ast.keyword],
    ) -> Value | None:
        steps = self.steps
        do = self.do
        x = self.value(first)
        given: list[Any] = list(rest)
        named = {keyword.arg: keyword.value for keyword in keywords}
        given += [named.pop(p, None) for p in _PARAMETERS.get(name, ())[len(rest) :]]
        if named:
            return None
        short = name.removeprefix("np.").removeprefix("pd.")
        match short, given:
            case _, [] if short in arithmetic.UNARY:
                return do.computed(arithmetic.UNARY[short](steps, do.floats(x)), x)
            case "isna" | "isnull" | "notna" | "notnull", []:
                return do.is_missing(x, short.startswith("is"))
            case "isnan", []:
                if x.nullable:  # the answer for pd.NA is pd.NA
                    return do.compare("<>", x, x)
                return do.is_missing(x, True)
            case "asarray", []:
                return replace(x, nullable=x.nullable and x.kind != "numbers")
            case "power", [other]:
                return do.binary("**", x, self.value(other))
            case "minimum" | "maximum", [other]:
                symbol = "<" if short == "minimum" else ">"
                return do.extreme(symbol, x, self.value(other))
            case "where", [yes, no] if name == "np.where":
                return do.where(x, self.value(yes), self.value(no))
            case "clip", [low, high]:
                return do.clip(x, low and self.value(low), high and self.value(high))
            case "round", [decimals]:
                places = _literal(decimals) if decimals else 0
                if abs(places) <= 22:  # the powers of ten that are exact
                    node = arithmetic.rounded(steps, do.floats(x), places)
                    return do.computed(node, x)
            case "isin", [options]:
                x = do.for_numpy(x) if name == "np.isin" else x
                return do.is_in(x, list(_literal(options)))
            case "digitize", [bins, right]:
                return do.digitize(x, _literal(bins), right and _literal(right))
            case "between", [low, high, ends]:
                inclusive = _literal(ends) if ends else "both"
                return do.between(x, self.value(low), self.value(high), inclusive)
            case "fillna", [filler] if filler:
                return do.fill(x, self.value(filler))
            case "astype", [ast.Name(dtype) | ast.Constant(str(dtype))]:
                return do.convert(x, dtype)
        return None
