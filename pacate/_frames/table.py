"""The caller's data and per-row arguments, lined up as named columns."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pacate._frames import columns as col
from pacate._pickling.state import pickled
from pacate._typing import Array, ByArmTable, Data, Label
from pacate._util import listing
from pacate.exceptions import DataError

Ref = str | float  # a column's name, or one number for every row


@pickled
class NotCarriedOver:
    """Stands in for an array that belonged to the fitted rows and no others."""


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """View pandas, polars, a mapping of columns or a list of rows as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if col.is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({c.name: col.from_polars(c) for c in data.get_columns()})
    if isinstance(data, Mapping):
        columns: dict[Label, Any] = {}
        for name, value in data.items():
            is_matrix = getattr(value, "ndim", 1) == 2
            columns.update(matrix_columns(name, value) if is_matrix else {name: value})
        single = all(np.ndim(value) == 0 for value in columns.values())
        return pd.DataFrame(columns, index=[0] if single else None)
    if is_records(data) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "schema"):
        return _from_arrow(data)
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas(), what)
    cure = " Call .collect() first." if col.is_polars(data) else ""
    raise TypeError(
        f"{what} must be a pandas or polars DataFrame or a dict of columns, "
        f"not {type(data).__name__}.{cure}"
    )


def _from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow table, but keep long integers with gaps from being floats."""
    frame = table.to_pandas()
    for j, name in enumerate(frame.columns):
        column = frame.iloc[:, j]
        rounded = column.dtype == float and (column.abs() >= col.LARGEST_EXACT).any()
        if rounded and "int" in str((given := table.column(name)).type):
            frame[name] = pd.array(given.to_pylist())
    return frame


def is_records(data: object) -> bool:
    return (
        isinstance(data, list | tuple)
        and bool(data)
        and all(isinstance(row, Mapping) for row in data)
    )


def matrix_columns(
    name: str, matrix: Array | pd.DataFrame
) -> dict[str, Array | pd.Series]:
    """Name a matrix's columns as patsy does: ``M[0]``, ``M[1]`` and so on."""
    columns = (
        [c for _, c in matrix.items()]
        if isinstance(matrix, pd.DataFrame)
        else np.asarray(matrix).T
    )
    return {f"{name}[{j}]": column for j, column in enumerate(columns)}


def no_such_column(name: str, available: Iterable[Hashable], what: str) -> DataError:
    """Explain a missing column by the way the file was probably misread."""
    names = [str(column) for column in available]
    joined = [c for c in names if any(sep in c and name in c for sep in ";\t|")]
    alike = [
        c for c in names if len(col.near_duplicates([name, c.strip("\ufeffï»¿")])) > 1
    ]
    dotted = [c for c in names if not c.isidentifier() and name in c.split(".")[:1]]
    if not names:
        hint = "Arrays have no column names: pass the values, or use from_formula."
    elif joined:
        hint = (
            f"The header was read as one column, {joined[0][:60]!r}: read the file "
            "with the right sep= (and decimal=)."
        )
    elif alike:
        hint = (
            f"There is {alike[0]!r}, which differs by case, spaces, encoding or a "
            "byte-order mark: rename it."
        )
    elif dotted:
        hint = f'In a formula, write a name with dots or spaces as Q("{dotted[0]}").'
    elif (
        len(names) == 1
        or sum(c.startswith("Unnamed: ") for c in names) > len(names) / 3
    ):
        hint = (
            f"The columns are {listing(names, 4)}: if the file has a title or empty "
            "rows above its header, read it with skiprows=; otherwise check sep=."
        )
    elif close := difflib.get_close_matches(name, names, 1):
        hint = f"Did you mean {close[0]!r}?"
    else:
        hint = f"The columns are {listing(names, 12)}."
    return DataError(
        f"{what} names {name!r}, which is not a column of the data. {hint}"
    )


def is_attached(name: Ref) -> bool:
    """Say whether a reference is to an array, not to a column of the caller's."""
    return isinstance(name, str) and name.startswith("\0")


def describe(name: Ref, argument: str | None = None) -> str:
    """Name a column or an attached array for a message."""
    if is_attached(name):
        return str(name)[1:]
    return f"{argument} (column {name!r})" if argument else f"Column {name!r}"


@pickled
class Table:
    """A frame in memory, to which per-row arguments are attached as columns."""

    in_memory = True

    def __init__(self, frame: pd.DataFrame, labelled: bool = True) -> None:
        self.frame = frame
        self.index = frame.index
        self._labelled = labelled  # whether a Series is aligned by its index
        self._attached: dict[str, pd.Series] = {}

    @classmethod
    def of(cls, data: Data) -> Table:
        # A shallow copy, so that columns the caller replaces later stay as they were.
        frame = as_frame(data).copy(deep=False)
        return cls(frame, isinstance(data, pd.DataFrame | pd.Series))

    @classmethod
    def like(cls, *arrays: Any) -> Table:
        """Return a table with no columns and the rows of the first pandas array."""
        for array in arrays:
            if isinstance(array, pd.DataFrame | pd.Series) and len(array) == len(
                arrays[0]
            ):
                return cls(pd.DataFrame(index=array.index))
        return cls(pd.DataFrame(index=pd.RangeIndex(len(arrays[0]))), labelled=False)

    def copy(self) -> Table:
        """Return the table without the arrays attached to it."""
        return Table(self.frame, self._labelled)

    @property
    def names(self) -> list[Hashable]:
        return list(self.frame.columns)

    def require(self, name: str, what: str) -> str:
        count = self.names.count(name) + (name in self._attached)
        if not count:
            raise no_such_column(name, self.names, what)
        if count > 1:
            raise DataError(f"The data have {count} columns named {name!r}. Keep one.")
        return name

    def refer(self, value: Any, what: str, number: bool = False) -> Ref:
        """Turn a column name, Series, array or (if allowed) number into a reference."""
        if isinstance(value, NotCarriedOver):
            raise DataError(
                f"The model was given {what} row by row, so it is not known for these "
                f"rows. Pass {what.split('[')[0]}= here, or fit with a column's name."
            )
        if isinstance(value, str):
            return self.require(value, what)
        if number and np.ndim(value) == 0:
            value = value.item() if isinstance(value, np.ndarray) else value
            if not isinstance(value, Real | Decimal) or not np.isfinite(float(value)):
                raise DataError(f"{what} must be a finite number, not {value!r}.")
            return float(value)
        return self.attach(value, what)

    def attach(self, value: Any, what: str, name: str | None = None) -> str:
        """Line an array or Series up with the rows; return its column's name."""
        if col.is_polars(value) and not hasattr(value, "columns"):
            column = col.from_polars(value)
        elif isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            column = self.align(value.iloc[:, 0], what)
        elif isinstance(value, pd.Series):
            column = self.align(value, what)
            own = name is None and self.names.count(value.name) == 1
            if (
                own
                and isinstance(value.name, str)
                and column.equals(self.frame[value.name])
            ):
                return value.name
        else:
            if np.ndim(value) == 2 and np.shape(value)[1] == 1:
                value = np.asarray(value)[:, 0]
            if np.ndim(value) != 1:
                raise DataError(
                    f"{what} must be a column's name or hold one value per row, but "
                    f"has shape {np.shape(value)}."
                )
            column = pd.Series(value, copy=False)
        self.check_length(len(column), what)
        name = name or f"\0{what}"
        self._attached[name] = column
        return name

    def has_length(self, length: int) -> bool:
        return length == len(self.index)

    def check_length(self, length: int, what: str) -> None:
        if not self.has_length(length):
            raise DataError(
                f"{what} has {length:,} rows but the data have {len(self.index):,}. "
                "Give one value for every row, before any are dropped."
            )

    def align(self, value: ByArmTable, what: str) -> ByArmTable:
        """Put a Series or frame into the order of the data's index."""
        if not self._labelled or value.index.equals(self.index):
            return value
        if value.index.is_unique and self.index.is_unique:
            places = value.index.get_indexer(self.index)
            if (places >= 0).all():
                return value.iloc[places]
        raise DataError(
            f"{what} has an index that cannot be matched to the data's: labels are "
            "missing or repeated. Give it the same index, or pass .to_numpy() to "
            "match by position."
        )

    def select(self, names: Sequence[str]) -> pd.DataFrame:
        """Return the named columns, indexed by position, without copying them."""
        index = pd.RangeIndex(len(self.index))
        selected = {}
        for name in dict.fromkeys(names):
            column = (
                self._attached[name] if name in self._attached else self.frame[name]
            )
            values = (
                column.to_numpy()
                if isinstance(column.dtype, np.dtype)
                else column.array
            )
            selected[name] = pd.Series(values, index, column.dtype, copy=False)
        return pd.DataFrame(selected, index=index, copy=False)

    def positions(self, subset: Any) -> Array:
        """Return the positions that a boolean mask or a list of labels picks."""
        if (
            isinstance(subset, pd.Series)
            and pd.api.types.infer_dtype(subset) == "boolean"
        ):
            subset = self.align(subset, "subset").astype("boolean")
            subset = subset.fillna(False).to_numpy(bool)
        if np.asarray(subset).dtype == bool:
            self.check_length(len(subset), "subset")
            return np.flatnonzero(np.asarray(subset))
        problem = DataError(
            "subset must be a boolean mask, or list labels of the data's index once "
            "each. Turn a 0/1 mask into booleans with .astype(bool)."
        )
        every = pd.Series(np.arange(len(self.index)), self.index)
        try:
            selected = every.loc[subset].to_numpy()
        except (KeyError, AttributeError, ValueError) as error:
            raise problem from error
        if np.bincount(selected).max(initial=0) > 1:
            raise problem
        return selected
