"""NumPy's functions of floats, guarded where a database would raise an error.

Arguments are short references, with NULL for NaN. Infinity is kept, since a term
such as ``np.minimum(a / b, 5)`` is finite where ``b`` is 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from pacate._sql import nodes as sql
from pacate._sql.nodes import Node, call, float_case, number, op
from pacate._sql.steps import Steps

# Beyond these, the exponential overflows or underflows, and PostgreSQL refuses both.
_LOWEST_POWER = number(-708)
_HIGHEST_POWER = number(709.78)


def divide(steps: Steps, a: Node, b: Node) -> Node:
    by_zero = op(a, "*", steps.constant(math.inf))
    return float_case([(op(b, "=", 0), by_zero)], op(a, "/", b))


def power(steps: Steps, a: Node, b: Node) -> Node:
    infinity = steps.constant(math.inf)
    fraction = op(b, "<>", steps.floor(b))
    size = steps.without_nan(op(b, "*", steps.let(log(steps, call("ABS", a)))))
    odd = op(b, "<>", op(steps.floor(op(b, "/", number(2))), "*", 2))
    negative = op(a, "<", 0)
    huge = op(size, ">", _HIGHEST_POWER)
    branches = [
        (op(op(a, "=", 1), "OR", op(b, "=", 0)), number(1)),
        (op(negative, "AND", fraction), sql.NULL),
        (sql.chain("AND", [huge, negative, odd]), steps.constant(-math.inf)),
        (huge, infinity),
        (op(size, "<", _LOWEST_POWER), number(0)),
    ]
    return float_case(branches, call("POWER", a, b))


def log(steps: Steps, x: Node) -> Node:
    at_zero = (op(x, "=", 0), steps.constant(-math.inf))
    return float_case([(op(x, ">", 0), call("LN", x)), at_zero])


def _log_in_base(base: int, steps: Steps, x: Node) -> Node:
    rough = steps.let(op(log(steps, x), "/", number(math.log(base))))
    whole = steps.let(steps.floor(op(rough, "+", number(0.5))))
    # The quotient for 1000 is just under 3, which np.floor would show.
    exact = op(call("POWER", sql.double(number(base)), whole), "=", x)
    return float_case([(exact, whole)], rough)


def exp(steps: Steps, x: Node) -> Node:
    branches = [
        (op(x, "<", _LOWEST_POWER), number(0)),
        (op(x, ">", _HIGHEST_POWER), steps.constant(math.inf)),
    ]
    return float_case(branches, call("EXP", x))


def sign(steps: Steps, x: Node) -> Node:
    ways = [(">", 1), ("<", -1), ("=", 0)]
    return float_case((op(x, symbol, 0), number(value)) for symbol, value in ways)


def _tanh(steps: Steps, x: Node) -> Node:
    small = steps.let(exp(steps, steps.let(op(call("ABS", x), "*", -2))))
    return op(sign(steps, x), "*", op(op(1, "-", small), "/", op(1, "+", small)))


def _periodic(function: str, steps: Steps, x: Node) -> Node:
    return call(function, steps.finite(x))


def rounded(steps: Steps, x: Node, decimals: int) -> Node:
    """Round halves to even, in the same operations as NumPy."""
    scale = number(10.0 ** abs(decimals))
    there, back = ("*", "/") if decimals >= 0 else ("/", "*")
    x = steps.let(op(x, there, scale))
    below = steps.let(steps.floor(x))
    half = op(below, "+", number(0.5))
    above = op(below, "+", 1)
    even = op(steps.floor(op(above, "/", number(2))), "*", 2)
    whole = float_case([(op(x, "<", half), below), (op(x, ">", half), above)], even)
    return op(whole, back, scale)


def extreme(symbol: str, a: Node, b: Node) -> Node:
    """Return the lesser for "<" or the greater for ">"; NULL if either is NULL."""
    return float_case([(op(a, symbol, b), a), (op(b, f"{symbol}=", a), b)])


UNARY: dict[str, Callable[[Steps, Node], Node]] = {
    "abs": lambda steps, x: call("ABS", x),
    "absolute": lambda steps, x: call("ABS", x),
    "sign": sign,
    "sqrt": lambda steps, x: float_case([(op(x, ">=", 0), call("SQRT", x))]),
    "cbrt": lambda steps, x: op(
        sign(steps, x), "*", call("POWER", call("ABS", x), number(1 / 3))
    ),
    "square": lambda steps, x: op(x, "*", x),
    "log": log,
    "log2": partial(_log_in_base, 2),
    "log10": partial(_log_in_base, 10),
    "log1p": lambda steps, x: log(steps, op(x, "+", 1)),
    "exp": exp,
    "expm1": lambda steps, x: op(exp(steps, x), "-", 1),
    "sin": partial(_periodic, "SIN"),
    "cos": partial(_periodic, "COS"),
    "tan": partial(_periodic, "TAN"),
    "arctan": lambda steps, x: call("ATAN", x),
    "tanh": _tanh,
    "arcsinh": lambda steps, x: call("ASINH", x),
    "floor": Steps.floor,
    "ceil": lambda steps, x: steps.floor(x, "CEIL"),
}
