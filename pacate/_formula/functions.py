"""The fixed list of functions that a stored formula may call.

Patsy's stateful transforms appear here with their state as plain arguments.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from pacate._typing import Array
from pacate._util import warn
from pacate.exceptions import DataWarning

# With the most positional arguments each takes: one more would be NumPy's `out`.
NUMPY = {
    **dict.fromkeys(["abs", "absolute", "sign", "sqrt", "cbrt", "square"], 1),
    **dict.fromkeys(["log", "log2", "log10", "log1p", "exp", "expm1"], 1),
    **dict.fromkeys(["sin", "cos", "tan", "arctan", "tanh", "arcsinh"], 1),
    **dict.fromkeys(["floor", "ceil", "isnan", "asarray"], 1),
    **dict.fromkeys(["power", "minimum", "maximum", "round", "isin", "digitize"], 2),
    **dict.fromkeys(["clip", "where"], 3),
}


CASTS = {"bool": bool, "float": float, "int": int, "str": str}  # for ``astype``
PANDAS = ("isna", "notna")
OPERATORS = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Pow": operator.pow,
}
MAX_DEGREE = 19  # of a B-spline: FITPACK, which computes it, has room for no more
_MAX_REPEATED = 1000


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """Apply one of ``OPERATORS``, in a wider type if integers would overflow."""
    apply = OPERATORS[name]
    kinds = {_kind(left), _kind(right)}
    if name in ("Mult", "Pow") and kinds & set("OUST"):
        return _on_objects(apply, left, right)
    if not kinds <= set("biu") or kinds == {"b"}:
        return apply(left, right)
    rough = apply(_cast(left, float), _cast(right, float))
    values = np.asarray(rough, dtype=float)
    if (np.abs(values) >= 2.0**63).any() or (name == "Pow" and np.any(right < 0)):
        return rough
    try:
        exact = apply(left, right)
        if np.allclose(
            np.asarray(_cast(exact, float)), values, 1e-9, 0, equal_nan=True
        ):
            return exact
    except OverflowError:  # a Python integer beyond a small dtype
        pass
    return apply(_cast(left, np.int64), _cast(right, np.int64))


def _on_objects(apply: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Multiply or raise Python's objects, whose results could have any size."""
    for text, times in [(left, right), (right, left)]:
        lengths = [len(v) for v in np.asarray(text, object).flat if isinstance(v, str)]
        if not lengths:
            continue
        if _kind(times) not in "biu":
            raise TypeError("text can only be multiplied by an integer")
        if np.any(max(lengths) * _cast(times, float) > _MAX_REPEATED):
            raise ValueError(f"it repeats text to over {_MAX_REPEATED:,} characters")
        return apply(left, right)
    return apply(_cast(left, float), _cast(right, float))


def _kind(value: Any) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        return "i"
    if isinstance(value, list | tuple | str | bool):
        return np.asarray(value).dtype.kind
    return getattr(getattr(value, "dtype", None), "kind", "f")


def _cast(value: Any, dtype: type) -> Any:
    if not isinstance(value, pd.Series):
        return np.asarray(value, dtype=dtype)[()]
    nullable = dtype is np.int64 and not isinstance(value.dtype, np.dtype)
    return value.astype("Int64" if nullable else dtype)


def _checked(
    function: Callable[..., object], name: str, *more: int
) -> Callable[..., object]:
    def checked(*arguments: Any, **keywords: object) -> object:
        if keywords or not {_kind(a) for a in arguments} <= set("iuO"):
            return function(*arguments, **keywords)
        return arithmetic(name, *arguments, *more)

    return checked


def identity(x: object) -> object:
    return x


def rescale(x: ArrayLike, shift: ArrayLike, scale: ArrayLike) -> Array | pd.Series:
    values = (np.asarray(x, dtype=float) - shift) / scale
    # As in patsy, a column keeps its methods.
    return pd.Series(values, x.index) if isinstance(x, pd.Series) else values


def _on_finite(x: ArrayLike, basis: Callable[[Array], Array], filler: float) -> Array:
    """Evaluate a spline basis, handing NaN and infinity on for the usual checks."""
    values = np.asarray(x, dtype=float).ravel()
    finite = np.isfinite(values)
    result = np.array(basis(np.where(finite, values, filler)))
    result[~finite] = values[~finite, None]
    return result


def bs(
    x: ArrayLike,
    knots: list[float],
    low: float,
    high: float,
    degree: int,
    intercept: bool,
) -> Array:
    def basis(values: Array) -> Array:
        outside = np.count_nonzero((values < low) | (values > high))
        if outside:
            warn(
                f"{outside:,} value(s) lie outside [{low:.6g}, {high:.6g}], the range "
                "of a bs() term, and are treated as if at its nearer end. Widen it "
                "with lower_bound= and upper_bound=, or use cr(), which extrapolates.",
                DataWarning,
            )
        return patsy.bs(
            np.clip(values, low, high),
            knots=knots,
            degree=degree,
            include_intercept=intercept,
            lower_bound=low,
            upper_bound=high,
        )

    return _on_finite(x, basis, low)


def _cubic(spline: Callable[..., Array]) -> Callable[..., Array]:
    def fixed(
        x: ArrayLike,
        knots: list[float],
        low: float,
        high: float,
        rule: ArrayLike | None,
    ) -> Array:
        options = {"knots": knots, "lower_bound": low, "upper_bound": high}
        return _on_finite(x, lambda v: spline(v, constraints=rule, **options), low)

    return fixed


FUNCTIONS: dict[str, object] = {
    "I": identity,
    "rescale": rescale,
    "bs": bs,
    "cr": _cubic(patsy.cr),
    "cc": _cubic(patsy.cc),
    "te": patsy.te,
    "stack": lambda *columns: np.column_stack(columns),
    "np": SimpleNamespace(
        **{name: getattr(np, name) for name in NUMPY}
        | {"power": _checked(np.power, "Pow"), "square": _checked(np.square, "Pow", 2)}
    ),
    "pd": SimpleNamespace(**{name: getattr(pd, name) for name in PANDAS}),
    **CASTS,
}
