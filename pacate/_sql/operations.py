"""Operators and functions on the values of one term, with pandas' rules for gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pacate._frames.column_types import ColumnType
from pacate._sql import arithmetic
from pacate._sql import nodes as sql
from pacate._sql.nodes import Node, NoSQLError, call, op
from pacate._sql.steps import Steps
from pacate._sql.values import Value, codes, constant, kind_of, numbers


class Operations:
    """Builds one term's values, and gathers the rows in which it has none."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        # Where one of these holds, pandas raises an error, and the term is missing.
        self.failures: list[Node] = []

    def read(self, name: str, fitted: ColumnType, guessed: bool) -> Value:
        """Read a column in the type that it was fitted with, or a guess at it."""
        steps = self.steps
        dtype = fitted.dtype
        kind = kind_of(fitted.categories) if dtype == "category" else fitted.kind
        if kind == "numbers":
            single = dtype.lower() == "float32"
            node = steps.floats(name, maybe_boolean=guessed)
            if single and steps.dialect in ("duckdb", "postgres", "spark"):
                node = sql.double(sql.cast(node, "FLOAT"))
            value = Value(steps.without_nan(node), kind, dtype[0].isupper())
            value = replace(value, single=single)
        elif kind == "booleans":
            ways = [(sql.integer(1), sql.TRUE), (sql.integer(0), sql.FALSE)]
            node = steps.let(sql.case(ways, of=steps.booleans(name)))
            value = Value(node, kind, nullable=dtype != "category")
        elif kind == "text":
            # Before pandas 3, "str" is Python objects too.
            old = pd.api.types.pandas_dtype("str").kind == "U"
            boxed = dtype == "object" or (old and dtype != "string")
            node = steps.let(sql.cast(steps.column(name), "TEXT"))
            value = Value(node, kind, dtype == "string", boxed)
        elif kind == "dates" and fitted.zone is None:
            value = Value(steps.column(name), kind)
        else:
            holds = "times with a zone" if kind == "dates" else kind
            raise NoSQLError(f"the column {name!r} holds {holds}")
        value = replace(value, categories=fitted.categories, ordered=fitted.ordered)
        if fitted.ordered:
            self.category_codes(value)
        return value

    def category_codes(self, value: Value) -> Node:
        place = codes(self.steps, value, value.categories)
        present = sql.negation(sql.is_null(value.node))
        self.failures.append(op(sql.is_null(place), "AND", present))
        return place

    def floats(self, value: Value) -> Node:
        node = numbers(value)
        return node if value.constant is not None else self.steps.let(node)

    def computed(self, node: Node, *inputs: Value) -> Value:
        nullable = any(value.nullable for value in inputs)
        return Value(self.steps.without_nan(node), "numbers", nullable)

    def _test(self, node: Node, nullable: bool, gap: Node = sql.FALSE) -> Value:
        node = node if nullable else call("COALESCE", node, gap)
        return Value(self.steps.let(node), "booleans", nullable)

    def binary(self, symbol: str, left: Value, right: Value) -> Value:
        if left.kind == right.kind == "booleans" and symbol in "+*&|^":
            a = self.truth(left)
            b = self.truth(right)
            if symbol in "+*":  # "or" and "and", but undecided at any gap
                node = op(op(numbers(left), symbol, numbers(right)), ">", 0)
            else:
                node = op(a, {"|": "OR", "&": "AND", "^": "<>"}[symbol], b)
            nullable = left.nullable or right.nullable
            return Value(self.steps.let(node), "booleans", nullable)
        if left.kind == right.kind == "text" and symbol == "+":
            joined = self.steps.let(op(left.node, "||", right.node))
            nullable = left.nullable or right.nullable
            return Value(joined, "text", nullable, left.boxed or right.boxed)
        a = self.floats(left)
        b = self.floats(right)
        fixed = right.constant
        if symbol in ("+", "-", "*") or (symbol == "/" and fixed):
            node = op(a, symbol, b)
        elif symbol == "/":
            node = arithmetic.divide(self.steps, a, b)
        elif symbol == "**":
            square = fixed == 2
            node = op(a, "*", a) if square else arithmetic.power(self.steps, a, b)
        elif symbol in ("//", "%") and fixed and float(fixed).is_integer():
            node = self.steps.floor(op(a, "/", b))
            node = node if symbol == "//" else op(a, "-", op(node, "*", b))
        else:
            cure = "a fixed whole divisor" if symbol in ("//", "%") else "booleans"
            raise NoSQLError(f"{symbol} is translated only for {cure}")
        return self.computed(node, left, right)

    def truth(self, value: Value) -> Node:
        if value.kind == "numbers":
            return call("COALESCE", op(value.node, "<>", 0), sql.TRUE)
        if value.kind != "booleans":
            raise NoSQLError(f"it uses {value.kind} as a condition")
        if value.boxed:
            raise NoSQLError("its test of text is undecided for a gap without na=")
        return value.node

    def compare(self, symbol: str, left: Value, right: Value) -> Value:
        pair = (left, right)
        ranked = next((value for value in pair if value.ordered), None)
        if ranked and symbol not in ("=", "<>"):
            a, b = (codes(self.steps, value, ranked.categories) for value in pair)
        elif left.kind == right.kind == "text":
            if symbol not in ("=", "<>"):
                raise NoSQLError("databases differ in how they order text")
            a = left.node
            b = right.node
        else:
            single = left.single or right.single
            a, b = (
                self.steps.constant(float(np.float32(value.constant)))
                if single and isinstance(value.constant, float)
                else numbers(value)
                for value in pair
            )
        gap = sql.TRUE if symbol == "<>" else sql.FALSE
        return self._test(op(a, symbol, b), left.nullable or right.nullable, gap)

    def is_in(self, value: Value, options: Sequence[Any]) -> Value:
        if any(option is None or option != option for option in options):
            raise NoSQLError("its list holds a missing value")
        is_text = value.kind == "text"
        alike = [o for o in options if isinstance(o, str) == is_text]
        keys = [constant(self.steps, o if is_text else o + 0).node for o in alike]
        found = sql.is_in(value.node if is_text else numbers(value), keys)
        return replace(self._test(found, False), nullable=value.nullable)

    def is_missing(self, value: Value, wanted: bool) -> Value:
        missing = sql.is_null(value.node)
        node = missing if wanted else sql.negation(missing)
        return Value(self.steps.let(node), "booleans")

    def _alike(self, first: Value, second: Value) -> tuple[str, Node, Node]:
        """Give two alternatives one type."""
        kinds = {first.kind, second.kind} - {"gap"}
        if kinds in ({"text"}, {"booleans"}):
            return kinds.pop(), first.node, second.node
        return "numbers", numbers(first), numbers(second)

    def for_numpy(self, value: Value) -> Value:
        """NumPy reads pd.NA among numbers as NaN, and fails on any other."""
        if value.nullable and value.kind != "numbers":
            self.failures.append(sql.is_null(value.node))
        return replace(value, nullable=False)

    def where(self, condition: Value, yes: Value, no: Value) -> Value:
        condition = self.for_numpy(condition)
        kind, a, b = self._alike(yes, no)
        choose = sql.float_case if kind == "numbers" else sql.case
        return Value(self.steps.let(choose([(self.truth(condition), a)], b)), kind)

    def fill(self, value: Value, filler: Value) -> Value:
        kind, a, b = self._alike(value, filler)
        node = self.steps.let(call("COALESCE", a, b))
        return replace(
            value, node=node, kind=kind, boxed=value.boxed and kind == "text"
        )

    def extreme(self, symbol: str, left: Value, right: Value) -> Value:
        node = arithmetic.extreme(symbol, self.floats(left), self.floats(right))
        return Value(self.steps.let(node), "numbers", left.nullable or right.nullable)

    def clip(self, value: Value, low: Value | None, high: Value | None) -> Value:
        for symbol, end in [(">", low), ("<", high)]:
            if end is None or end.kind == "gap":
                continue
            if end.constant is None or end.constant != end.constant:
                raise NoSQLError("pandas and NumPy clip differently at a missing bound")
            value = self.extreme(symbol, value, end)
        return value

    def digitize(self, value: Value, bins: Sequence[float], right: bool) -> Value:
        if list(bins) != sorted(bins):
            raise NoSQLError("its bins do not increase")
        x = self.floats(value)
        symbol = "<=" if right else "<"
        below = [
            (op(x, symbol, self.steps.constant(edge)), sql.number(i))
            for i, edge in enumerate(bins)
        ]
        # NumPy puts NaN in the last bin.
        node = sql.float_case(below, sql.number(len(bins)))
        return Value(self.steps.let(node), "numbers")

    def between(self, value: Value, low: Value, high: Value, inclusive: str) -> Value:
        above = self.compare(">=" if inclusive in ("both", "left") else ">", value, low)
        below = self.compare(
            "<=" if inclusive in ("both", "right") else "<", value, high
        )
        return self.binary("&", above, below)

    def convert(self, value: Value, dtype: str) -> Value | None:
        """Translate ``astype``, or return None."""
        if dtype in ("float", "float64"):
            return Value(self.floats(value), "numbers")
        if dtype in ("int", "int64"):
            x = self.steps.let(self.steps.finite(self.floats(value)))
            self.failures.append(sql.is_null(x))
            size = self.steps.floor(call("ABS", x))
            node = op(arithmetic.sign(self.steps, x), "*", size)
            return Value(self.steps.let(node), "numbers")
        if dtype == "bool" and not value.categories:
            if value.nullable:
                self.failures.append(sql.is_null(value.node))
            return Value(self.steps.let(self.truth(value)), "booleans")
        return None
