"""Pieces of SQL that mean the same in every dialect, bracketed where they must be.

Nodes are shared, not copied: sqlglot copies the whole query when it writes it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

from sqlglot import exp

Node = Any  # sqlglot's base class has moved between releases

NULL = exp.Null()
TRUE = exp.Boolean(this=True)
FALSE = exp.Boolean(this=False)
_OPERATORS: dict[str, Any] = {
    **{"+": exp.Add, "-": exp.Sub, "*": exp.Mul, "/": exp.Div, "||": exp.DPipe},
    **{"=": exp.EQ, "<>": exp.NEQ, "<": exp.LT, "<=": exp.LTE},
    **{">": exp.GT, ">=": exp.GTE, "AND": exp.And, "OR": exp.Or},
}


class NoSQLError(Exception):
    """A part of a term has no SQL form. The message says which, or why."""


def number(value: float) -> Node:
    """Write a finite float with an exponent, so that it is not read as a decimal."""
    digits = repr(float(value))
    return exp.Literal(this=digits if "e" in digits else f"{digits}e0", is_string=False)


def integer(value: int) -> Node:
    return exp.Literal(this=str(int(value)), is_string=False)


def text(value: str) -> Node:
    if "\0" in value:
        raise NoSQLError(f"SQL text cannot hold the NUL character in {value!r}")
    return exp.Literal.string(value)


def name(value: str) -> Node:
    return exp.Identifier(this=value, quoted=True)


def _operand(value: Node | int) -> Node:
    if isinstance(value, int):
        return integer(value)
    compound = isinstance(value, exp.Binary | exp.Not | exp.In)
    return exp.Paren(this=value) if compound else value


def op(left: Node | int, symbol: str, right: Node | int) -> Node:
    kind = _OPERATORS[symbol]
    # A chain stays flat, since SQLite's parser has room for few brackets.
    chained = symbol in ("+", "*", "AND", "OR", "||") and type(left) is kind
    first = left if chained else _operand(left)
    bare = symbol == "+" and isinstance(right, exp.Mul)
    return kind(this=first, expression=right if bare else _operand(right))


def chain(symbol: str, parts: Iterable[Node]) -> Node:
    return functools.reduce(lambda left, right: op(left, symbol, right), parts)


def call(function: str, *arguments: Node) -> Node:
    """Call a function by this very name, with no rewriting for the dialect."""
    return exp.Anonymous(this=function, expressions=list(arguments))


def cast(value: Node, kind: str) -> Node:
    return exp.Cast(this=value, to=exp.DataType.build(kind))


def double(value: Node) -> Node:
    return cast(value, "DOUBLE")


def negation(value: Node) -> Node:
    return exp.Not(this=_operand(value))


def is_null(value: Node) -> Node:
    return exp.Is(this=_operand(value), expression=NULL)


def is_like(value: Node, pattern: str) -> Node:
    return exp.Like(this=_operand(value), expression=text(pattern))


def is_in(value: Node, options: list[Node]) -> Node:
    return exp.In(this=_operand(value), expressions=options) if options else FALSE


def case(
    branches: Iterable[tuple[Node, Node]], default: Node = None, of: Node = None
) -> Node:
    """Return the first branch whose condition holds, or whose key equals ``of``."""
    ifs = [exp.If(this=when, true=then) for when, then in branches]
    return exp.Case(this=of, ifs=ifs, default=default) if ifs else default or NULL


def float_case(
    branches: Iterable[tuple[Node, Node]], default: Node = None, of: Node = None
) -> Node:
    """Like ``case``, for floats: PostgreSQL makes a choice of literals a decimal."""
    choice = case(branches, default, of)
    if isinstance(choice, exp.Case):
        first = choice.args["ifs"][0]
        if isinstance(first.args["true"], exp.Literal):
            first.set("true", double(first.args["true"]))
    return choice


def indicator(condition: Node) -> Node:
    """Return 1 where a condition holds, and 0 where it fails or is NULL."""
    return float_case([(condition, number(1))], number(0))


def at_least(value: Node, floor: float) -> Node:
    """Return the larger of a value and a floor; NULL if the value is."""
    return float_case([(op(value, "<", number(floor)), number(floor))], value)
