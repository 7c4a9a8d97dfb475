"""Checks on the values that are read from a stored file."""

from __future__ import annotations

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from pacate._typing import Array


def expect(holds: bool, field: str) -> None:
    if not holds:
        raise ValueError(f"unexpected {field}")


def finite_array(values: ArrayLike, shape: tuple[int, ...], field: str) -> Array:
    """Read stored numbers of a known shape."""
    array = np.array(values, dtype=float)
    expect(array.shape == shape and bool(np.isfinite(array).all()), field)
    return array


def whole_number(value: object, low: int, high: int, field: str) -> int:
    expect(
        type(value) is int and low <= value <= high,
        f"{field}: its limits are {low:,} and {high:,}",
    )
    return cast(int, value)
