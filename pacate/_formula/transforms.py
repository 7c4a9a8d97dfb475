"""Learn the state of center, standardize and the splines, and write it into the code.

The state is what patsy would learn. Once it is literal, a term gives the same
columns on new rows, on any partition, and in another process.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pacate._formula.design import refuse_too_wide
from pacate._formula.expression import Expression
from pacate._formula.functions import MAX_DEGREE
from pacate._formula.names import literal
from pacate._frames import columns as col
from pacate._frames.column_types import ColumnType, common_type
from pacate._frames.source import Chunk, Source
from pacate._typing import Array
from pacate._util import check_number
from pacate.exceptions import DataError

_KEEP_GAPS = ("I", "C", "center", "standardize", "rescale", "bs", "cr", "cc")


def freeze(expression: Expression, source: Source) -> Expression:
    """Record the columns' types, and replace each stateful call by a stateless one."""
    if expression.bare is not None:
        return expression
    types = _learn_types(expression, source)
    freezer = _Freezer(
        replace(expression, own=dict(expression.own), types=types), source
    )
    return freezer.whole.part(freezer.visit(expression.tree))


def _learn_types(expression: Expression, source: Source) -> dict[str, ColumnType]:
    names = expression.columns

    def chunk_types(chunk: Chunk) -> list[tuple[ColumnType, bool]]:
        columns = [chunk.frame[name] for name in names]
        return [(ColumnType.of(c), bool(col.is_missing(c).all())) for c in columns]

    types = {}
    for name, seen in zip(
        names, zip(*source.map(chunk_types), strict=True), strict=True
    ):
        kinds = [kind for kind, empty in seen if not empty] or [seen[0][0]]
        if ".cat." in expression.code and len(set(kinds)) > 1:
            source.need_memory(
                f"The term {expression.text}, on categories that differ between "
                f"partitions (fix them with .categorize([{name!r}])),"
            )
        kind = common_type(kinds)
        if kind.dtype == "string" and not source.in_memory:
            # Dask has converted the caller's text, in which a gap equalled nothing.
            kind = ColumnType("object")
        if kind.dtype == "date" and f"Q({name!r}).dt." in expression.code:
            kind = ColumnType("datetime")  # since only these have that accessor
        types[name] = kind
    return types


def data_arguments(expression: Expression) -> list[Expression]:
    """Return what is inside a term's transforms: it is missing just where they are."""
    match node := expression.tree:
        case ast.Call(ast.Name("te"), inner):
            pass
        case ast.Call(ast.Name(name)) if name in _KEEP_GAPS:
            inner = with_data_first(node).args[:1]
        case _:
            return [expression]
    return [
        argument for part in inner for argument in data_arguments(expression.part(part))
    ]


def with_data_first(node: ast.Call) -> ast.Call:
    """Make ``f(x=x)``, or ``C(data=g)``, read as ``f(x)``."""
    named = [k for k in node.keywords if k.arg in ("x", "data") and not node.args]
    others = [k for k in node.keywords if k not in named]
    return ast.Call(node.func, [*(k.value for k in named), *node.args], others)


def _call(name: str, *arguments: object, **keywords: object) -> ast.Call:
    def node(value: object) -> ast.expr:
        computed = value if isinstance(value, ast.expr) else literal(value)
        if computed is None:
            raise ValueError("it has no finite values")
        return computed

    named = [ast.keyword(key, node(value)) for key, value in keywords.items()]
    return ast.Call(ast.Name(name, ast.Load()), [node(a) for a in arguments], named)


def _finite_rows(expression: Expression, chunk: Chunk) -> tuple[Array, Array]:
    """Return the finite values, and which rows have them."""
    computed = expression(chunk)
    what = f"The argument of {expression.text}"
    if np.ndim(computed) == 1:
        computed = col.numbers(pd.Series(computed), what)
    computed = np.asarray(computed, dtype=float)
    finite = np.isfinite(computed).reshape(len(computed), -1).all(axis=1)
    return computed[finite], finite


def _counted_values(
    expression: Expression, counts: str | None, chunk: Chunk
) -> tuple[Array, Array]:
    """Return the finite values, and how many rows each stands for."""
    values, finite = _finite_rows(expression, chunk)
    if counts is None:
        return values, np.ones(len(values))
    return values, col.numbers(chunk[counts], "freq_weights")[finite]


def _counted_quantiles(values: Array, counts: Array, shares: Array) -> Array:
    """Return the quantiles of the values as if each were repeated."""
    order = np.argsort(values.ravel())
    ordered = values.ravel()[order]
    ends = np.cumsum(counts[order])
    places = shares * (ends[-1] - 1)
    below, above = (
        ordered[np.searchsorted(ends, rank, "right")]
        for rank in (np.floor(places), np.ceil(places))
    )
    return below + (above - below) * (places % 1)


class _Freezer(ast.NodeTransformer):
    def __init__(self, whole: Expression, source: Source) -> None:
        self.whole = whole
        self.source = source

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if hasattr(self.whole.own.get(name), "__patsy_stateful_transform__"):
            return self._custom(name, node)
        learn = getattr(self, f"learn_{name}", None)
        if learn is None:
            return node
        node = with_data_first(node)
        split = len(node.args) if name == "te" else 1
        options = [self._constant(argument) for argument in node.args[split:]]
        keywords = {str(k.arg): self._constant(k.value) for k in node.keywords}
        try:
            return learn(*node.args[:split], *options, **keywords)
        except DataError:
            raise
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The formula's term {self.whole.text} cannot be set up: {error}"
            ) from error

    def _constant(self, node: ast.expr) -> Any:
        return constant_option(self.whole.part(node), self.source)

    def _custom(self, name: str, node: ast.Call) -> ast.Call:
        self.source.need_memory(f"The stateful transform in {self.whole.text}")
        state = self.whole.own[name].__patsy_stateful_transform__()
        own: Any = self.whole.own
        key = f"{name}_{len(own)}"
        node.func = ast.Name(key, ast.Load())
        own[key] = state.memorize_chunk
        self.source.map(partial(_on_used_rows, self.whole.part(node)))
        state.memorize_finish()
        own[key] = state.transform
        return node

    def _moments(self, x: ast.expr) -> tuple[int, Array, Array]:
        """Return the count, mean and sum of squared deviations."""
        values = partial(_counted_values, self.whole.part(x), self.source.counts)

        def sums(chunk: Chunk) -> tuple[int, Array, Array]:
            computed, counts = values(chunk)
            mean = (computed.T * counts).T.sum(axis=0) / max(counts.sum(), 1)
            squares = ((computed - mean).T ** 2 * counts).T.sum(axis=0)
            return int(counts.sum()), mean, squares

        parts = self.source.map(sums)
        count = sum(n for n, _, _ in parts)
        mean: Any = sum(n / max(count, 1) * m for n, m, _ in parts)
        squares: Any = sum(s + n * (m - mean) ** 2 for n, m, s in parts)
        return count, mean, squares

    def _knots(
        self,
        x: ast.expr,
        count: int | None,
        knots: Any,
        bounds: list[float | None],
        cubic: bool,
    ) -> tuple[list[float], float, float]:
        part = self.whole.part(x)
        counts = self.source.counts

        def values(chunk: Chunk) -> Array:
            return _finite_rows(part, chunk)[0]

        ends = self.source.map(
            lambda f: [(v := values(f)).min(initial=np.inf), v.max(initial=-np.inf)]
        )
        low = np.min(ends, axis=0)[0] if bounds[0] is None else bounds[0]
        high = np.max(ends, axis=0)[1] if bounds[1] is None else bounds[1]
        if count is None and knots is None:
            raise ValueError("give df= or knots=")
        size = len(knots) if count is None else count
        refuse_too_wide(size, f"{self.whole.text} has {size:,} knots")
        if count is not None and count < 0:
            raise ValueError(f"df is too small by {-count}")
        if knots is None:

            def inside(chunk: Chunk) -> Array:
                computed = values(chunk).ravel()
                return (
                    computed[(low <= computed) & (computed <= high)]
                    if cubic
                    else computed
                )

            shares = np.linspace(0, 1, int(count or 0) + 2)[1:-1]
            if count and counts is not None and not cubic:
                self.source.need_memory(f"{self.whole.text} with freq_weights")
                (counted,) = self.source.map(partial(_counted_values, part, counts))
                knots = _counted_quantiles(*counted, shares)
            else:
                knots = self.source.quantiles(inside, shares, cubic) if count else []
        elif count is not None and count != len(knots):
            raise ValueError(f"df implies {count} knots, but {len(knots)} were given")
        return [float(knot) for knot in knots], float(low), float(high)

    def _constraints(
        self, constraints: ArrayLike | None, free: ast.expr
    ) -> Array | None:
        if isinstance(constraints, str) and constraints == "center":
            return self._moments(free)[1][None]
        return None if constraints is None else np.asarray(constraints, dtype=float)

    def learn_center(self, x: ast.expr) -> ast.Call:
        return _call("rescale", x, self._moments(x)[1], 1.0)

    def learn_standardize(
        self, x: ast.expr, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> ast.Call:
        count, mean, squares = self._moments(x)
        if rescale and not np.all(squares > 0):
            raise ValueError("its argument is constant, so remove the term")
        scale = np.sqrt(squares / (count - ddof)) if rescale else 1.0
        return _call("rescale", x, mean if center else 0.0, scale)

    def learn_bs(
        self,
        x: ast.expr,
        df: int | None = None,
        knots: Sequence[float] | None = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> ast.Call:
        check_number("degree", degree, 0, MAX_DEGREE, "[]")
        count = None if df is None else df - degree - include_intercept
        state = self._knots(x, count, knots, [lower_bound, upper_bound], False)
        return _call("bs", x, *state, degree, include_intercept)

    def _cubic(
        self,
        name: str,
        x: ast.expr,
        df: int | None = None,
        knots: Sequence[float] | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: ArrayLike | None = None,
    ) -> ast.Call:
        rules = 0 if constraints is None else len(np.atleast_2d(constraints))
        count = None if df is None else df - 2 + rules + (name == "cc")
        state = self._knots(x, count, knots, [lower_bound, upper_bound], True)
        rule = self._constraints(constraints, _call(name, x, *state, None))
        return _call(name, x, *state, rule)

    def learn_cr(self, *arguments: Any, **keywords: Any) -> ast.Call:
        return self._cubic("cr", *arguments, **keywords)

    def learn_cc(self, *arguments: Any, **keywords: Any) -> ast.Call:
        return self._cubic("cc", *arguments, **keywords)

    def learn_te(
        self, *bases: ast.expr, constraints: ArrayLike | None = None
    ) -> ast.Call:
        def width(chunk: Chunk) -> int:
            one = chunk.take(np.zeros(1, dtype=int))
            return math.prod(self.whole.part(basis)(one).size for basis in bases)

        size = self.source.map(width)[0]
        refuse_too_wide(size - 1, f"{self.whole.text} has {size:,}")
        rule = self._constraints(constraints, _call("te", *bases))
        return _call("te", *bases, constraints=rule)


def constant_option(option: Expression, source: Source) -> Any:
    """Evaluate an option of a formula function, such as its knots or levels."""
    if not option.columns:
        return option.evaluate(pd.DataFrame(), pd.Index([]))
    source.need_memory(f"The term {option.text}, with options computed from the data,")
    return source.map(partial(_on_used_rows, option))[0]


def _on_used_rows(expression: Expression, chunk: Chunk) -> Any:
    used = chunk.take(np.arange(len(chunk)))
    return expression.evaluate(used.frame, used.labels)
