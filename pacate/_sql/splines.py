"""Spline bases as piecewise polynomials, read off the functions that predict uses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy

from pacate._formula.functions import FUNCTIONS
from pacate._sql import nodes as sql
from pacate._sql.nodes import Node, NoSQLError, float_case, number, op
from pacate._sql.steps import Steps
from pacate._typing import Array

_MAX_DEGREE = 10  # above it, the coefficients of powers lose too many digits


def basis(steps: Steps, name: str, x: Node, options: Sequence[Any]) -> list[Node]:
    """Return the columns of ``bs``, ``cr`` or ``cc``, given its frozen options."""
    function: Any = FUNCTIONS[name]
    knots, low, high = options[:3]
    degree = options[3] if name == "bs" else 3
    if degree > _MAX_DEGREE:
        raise NoSQLError(f"its degree is above {_MAX_DEGREE}")
    x = steps.let(steps.finite(x))
    if name == "cc":
        period = number(high - low)
        turns = steps.floor(op(op(x, "-", number(low)), "/", period))
        x = steps.let(op(x, "-", op(turns, "*", period)))

    def fit(start: float, end: float, degree: int) -> tuple[Node, Array]:
        """Return the place in an interval from -1 to 1, and its powers' weights."""
        middle = (start + end) / 2
        half = (end - start) / 2
        points = middle + half * np.polynomial.chebyshev.chebpts1(degree + 1)
        powers = np.vander((points - middle) / (half or 1), degree + 1)
        place = op(op(x, "-", number(middle)), "/", number(half or 1))
        return place, np.linalg.solve(powers, function(points, *options))

    edges = sorted({low, *knots, high})
    if name == "cr":  # which goes on in a straight line
        ends = fit(2 * low - high, low, 1), fit(high, 2 * high - low, 1)
    else:
        ends = fit(low, low, 0), fit(high, high, 0)
    inner = [fit(start, end, degree) for start, end in itertools.pairwise(edges)]
    places, weights = zip(ends[0], *inner, ends[1], strict=True)
    within = [op(x, "<", number(edge)) for edge in edges] + [op(x, ">=", number(high))]
    place = steps.let(float_case(zip(within, places, strict=True)))
    return [
        steps.let(
            float_case(
                (condition, _polynomial(place, weight[:, j]))
                for condition, weight in zip(within, weights, strict=True)
            )
        )
        for j in range(weights[0].shape[1])
    ]


def _polynomial(x: Node, weights: Array) -> Node:
    """Use Horner's rule, the highest power first."""
    first, *rest = np.trim_zeros(weights, "f").tolist() or [0.0]
    value = number(first)
    for weight in rest:
        value = op(op(value, "*", x), "+", number(weight))
    return value


def tensor(steps: Steps, bases: Sequence[list[Node]], constraints: Any) -> list[Node]:
    """Return the columns of ``te``."""
    products = [sql.chain("*", parts) for parts in itertools.product(*bases)]
    if constraints is None:
        return [steps.let(product) for product in products]
    width = math.prod(map(len, bases))
    mixing = patsy.te(np.eye(width), constraints=np.asarray(constraints))
    products = [steps.let(product) for product in products]
    return [
        steps.total(
            [op(number(w), "*", p) for w, p in zip(weights, products, strict=True)]
        )
        for weights in np.asarray(mixing).T
    ]
