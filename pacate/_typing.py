"""Names for the kinds of value that the package takes and passes around."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:
    Axes = Figure = Any  # matplotlib is optional


class HasColumns(Protocol):
    """A frame of pandas, polars, Arrow or Dask."""

    @property
    def columns(self) -> object: ...


class DaskFrame(Protocol):
    """A Dask DataFrame, described without importing Dask."""

    def __dask_keys__(self) -> object: ...


class Estimator(Protocol):
    """A scikit-learn estimator or pipeline."""

    @property
    def fit(self) -> Callable[..., object]: ...


Array = NDArray[Any]
Label = Hashable  # of an arm, or of a level
Seed = int | np.random.Generator | None
FilePath = str | os.PathLike[str]
Scope = Mapping[str, object]  # where a formula's other names are looked up
EvalEnv = int | Scope | patsy.EvalEnvironment | None
Json = dict[str, Any]
# Keywords as the caller gave them, each to be checked where it is used.
Keywords = Mapping[str, Any]
Lazy = Any  # a collection or a delayed value of Dask, which is optional and untyped
Sums = Any  # a pass's result: numbers and arrays, or tuples of them, that can be added
Tick = Callable[[], object]  # advances a progress bar

Frame = pd.DataFrame | HasColumns | Mapping[str, object]
# What predict takes: a frame, or a matrix for a model that was fitted to one.
Data = Frame | ArrayLike
PerRow = str | ArrayLike  # a column's name, or one value for each row
PerArm = float | PerRow | Mapping[Any, float | PerRow]
Columns = PerRow | Frame | Sequence[PerRow]
ByArmTable = pd.Series | pd.DataFrame  # a column for each treated arm, if several
Figures = Any  # a float, or a Series of them: callers know which, but types cannot
Constraints = str | ArrayLike | Sequence[str] | Mapping[str, float] | tuple[object, ...]
