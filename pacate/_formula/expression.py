"""One Python expression of a formula, detached from the scope it was written in.

In its code, columns read ``Q('name')``, the caller's constants are literals, and
anything else of the caller's is kept by name. So it can be pickled, sent to a worker
and, if it needs nothing of the caller's, stored.
"""

from __future__ import annotations

import ast
import functools
import importlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pacate._formula.functions import FUNCTIONS, OPERATORS, arithmetic
from pacate._frames import columns as col
from pacate._frames.column_types import ColumnType
from pacate._frames.source import Chunk
from pacate._pickling.state import pickled
from pacate._typing import Array, Keywords
from pacate._util import listing, warn
from pacate.exceptions import DataError, DataWarning

OWN = "own_"  # keeps the caller's names apart from the fixed functions
# Methods that can overflow where no operator is seen.
_UNCHECKED = re.compile(
    rf"\b{OWN}|\.(pow|mul|multiply|add|sub|prod|cumprod|apply|map)\("
)


@pickled
@dataclass(frozen=True)
class _Module:
    """A module by name, since modules do not pickle."""

    name: str


@pickled
@dataclass(frozen=True)
class Expression:
    """Code, the text it came from, and the caller's objects that it uses."""

    text: str
    code: str
    own: Keywords = field(default_factory=dict)
    # Each column's type in fitting. Rules of format 1 have none: their columns are
    # made plain, and a gap in any of them gives no value.
    types: Mapping[str, ColumnType] | None = None

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, f"Q({name!r})")

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    def part(self, node: ast.expr) -> Expression:
        """Return the expression for a node, with only the objects that it needs."""
        used = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
        own = {name: value for name, value in self.own.items() if name in used}
        return replace(self, code=ast.unparse(node), own=own)

    @property
    def columns(self) -> list[str]:
        return list(_compiled(self.code).columns)

    @property
    def bare(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return _compiled(self.code).bare

    @property
    def own_names(self) -> list[str]:
        """The caller's objects, and for a module what is taken from it."""
        taken = {
            node.value.id: ast.unparse(node)
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Attribute)
            and isinstance(node.value, ast.Name)
            and isinstance(self.own.get(node.value.id), _Module)
        }
        return [taken.get(name, name).removeprefix(OWN) for name in self.own]

    def __call__(self, chunk: Chunk) -> pd.Series | Array:
        """Return the used rows' values, as a plain Series or a matrix of floats."""
        if (bare := self.bare) is not None:
            return chunk[bare]
        value = chunk.keep_used(self._on_all_rows(chunk.frame, chunk.labels))
        return col.plain(value) if isinstance(value, pd.Series) else value

    def _on_all_rows(self, frame: pd.DataFrame, labels: pd.Index) -> pd.Series | Array:
        """Evaluate, such that no row's gap or fraction changes another row's value."""
        names = self.columns
        none = np.zeros(len(frame), dtype=bool)
        gaps = [none, *(col.is_missing(frame[name]) for name in names)]
        if self.types is None:
            odd = gaps
        else:
            odd = [none, *(self.types[name].cannot_hold(frame[name]) for name in names)]
        if not np.any(odd):
            try:
                value = self._per_row(frame, labels)
                if not (np.any(gaps) and col.missing_rows(value).all()):
                    return value
            except DataError:
                if not np.any(gaps):
                    raise
        # Rows go in groups with like gaps. Those whose gaps defeat the term get NaN.
        pattern = np.unique(
            np.packbits([*gaps, *odd], axis=0), axis=1, return_inverse=True
        )[1]
        parts = []
        for rows in pd.Series(none).groupby(pattern.ravel()).indices.values():
            has_gap = any(gap[rows[0]] for gap in gaps)
            if has_gap and self.types is None:
                continue
            try:
                value = self._per_row(frame.iloc[rows], labels[rows])
            except DataError:
                if not has_gap:
                    raise
                continue
            if not col.missing_rows(value).all():
                labelled = pd.DataFrame(value) if value.ndim == 2 else pd.Series(value)
                parts.append(labelled.set_axis(rows))
        if len({str(part.dtypes) for part in parts if part.ndim == 1}) > 1:
            parts = [part.astype(object) for part in parts]
        whole = (pd.concat(parts) if parts else pd.Series(dtype=float)).reindex(
            range(len(frame))
        )
        return whole.to_numpy(float) if whole.ndim == 2 else whole

    def _per_row(self, frame: pd.DataFrame, labels: pd.Index) -> pd.Series | Array:
        value = self.evaluate(frame, labels)
        if (
            not hasattr(value, "__len__")
            or np.ndim(value) not in (1, 2)
            or len(value) != len(frame)
        ):
            raise DataError(
                f"The formula's term {self.text} does not give one value per row. "
                "It must use a column of the data; check its spelling."
            )
        index = value.index if isinstance(value, pd.Series | pd.DataFrame) else labels
        if not (index.equals(labels) or isinstance(index, pd.RangeIndex)):
            raise DataError(
                f"The formula's term {self.text} gives rows in another order than the "
                "data's. Compute it as a column first."
            )
        if np.ndim(value) == 2:
            try:
                return pd.DataFrame(value).to_numpy(float, na_value=np.nan)
            except (TypeError, ValueError) as error:
                raise DataError(
                    f"The formula's term {self.text} gives a matrix that is not all "
                    "numbers. Write each category as a term of its own."
                ) from error
        return pd.Series(value)

    def evaluate(self, frame: pd.DataFrame, labels: pd.Index) -> Any:
        """Run the code on the caller's columns, under the caller's index."""
        columns = {}
        for name in self.columns:
            if self.types is None:
                column = col.plain(frame[name])
            else:
                column = self.types[name].convert(
                    frame[name], name, ".cat." not in self.code
                )
            columns[name] = _widened(column).set_axis(labels)
        try:
            value = self.run(columns)
        except (Warning, MemoryError):
            raise
        except Exception as error:
            for name, column in columns.items():
                col.refuse_numbers_as_text(col.distinct(column), f"Column {name!r}")
            raise DataError(
                f"The formula's term {self.text} could not be computed: "
                f"{type(error).__name__}: {error}"
            ) from error
        value = self._in_double_precision(value, columns)
        return (
            self._without_overflow(value, columns)
            if _UNCHECKED.search(self.code)
            else value
        )

    def run(self, columns: Mapping[str, pd.Series | Array]) -> Any:
        scope = {
            name: importlib.import_module(v.name) if isinstance(v, _Module) else v
            for name, v in self.own.items()
        }
        # Copies, since a function of the caller's may write to its argument.
        scope.update(
            FUNCTIONS, arithmetic=arithmetic, Q=lambda name: columns[name].copy()
        )
        with np.errstate(all="ignore"):  # NaN and infinity are reported later
            return eval(_compiled(self.code).code, scope)

    def _in_double_precision(self, value: Any, columns: Mapping[str, pd.Series]) -> Any:
        """Recover the digits that single-precision columns lose in arithmetic.

        Comparisons stay as pandas makes them: a row changes only by rounding error.
        """
        narrow = {
            n: c
            for n, c in columns.items()
            if str(c.dtype).lower().startswith(("float32", "float["))
        }
        if not narrow or getattr(getattr(value, "dtype", None), "kind", "") != "f":
            return value
        again = self.run({**columns, **{n: c.astype(float) for n, c in narrow.items()}})
        single, double = (np.asarray(v, dtype=float) for v in (value, again))
        return np.where(np.isclose(single, double, 1e-3, 1e-6), double, single)

    def _without_overflow(self, value: Any, columns: Mapping[str, pd.Series]) -> Any:
        """Check what a function did to integers against what it does to floats."""
        integers = {name: c for name, c in columns.items() if c.dtype.kind in "iu"}
        if not integers:
            return value
        try:
            again = self.run(
                {**columns, **{n: c.astype(float) for n, c in integers.items()}}
            )
            first, second = (np.asarray(v, dtype=float) for v in (value, again))
            differ = ~np.isclose(first, second, 1e-2, 0) & ~np.isnan(second)
        except Exception:  # the term needs integers, or gives no numbers
            return value
        if not differ.any():
            return value
        if np.abs(second[differ]).min() >= 2.0**63:
            return again
        warn(
            f"The term {self.text} gives other values if {listing(integers)} is a "
            "float. If an integer overflows inside it, convert the column with "
            ".astype(float).",
            DataWarning,
        )
        return value


def _widened(column: pd.Series) -> pd.Series:
    """Give integers 64 bits. In 8, ``-k`` wraps and ``np.log(k)`` has three digits."""
    dtype = column.dtype
    if dtype.kind not in "iu" or getattr(dtype, "itemsize", 8) == 8:
        return column
    return column.astype(np.int64 if isinstance(dtype, np.dtype) else "Int64")


def module_by_name(value: object) -> object:
    return _Module(value.__name__) if isinstance(value, ModuleType) else value


def column_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


class _Compiled(NamedTuple):
    code: CodeType
    columns: tuple[str, ...]
    bare: str | None


class _CheckArithmetic(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if (name := type(node.op).__name__) not in OPERATORS:
            return node
        arguments = [ast.Constant(name), node.left, node.right]
        return ast.Call(ast.Name("arithmetic", ast.Load()), arguments, [])


@functools.lru_cache(maxsize=4096)
def _compiled(code: str) -> _Compiled:
    tree = ast.parse(code, mode="eval")
    names = [name for node in ast.walk(tree) if (name := column_name(node)) is not None]
    bare = column_name(tree.body)
    tree = ast.fix_missing_locations(_CheckArithmetic().visit(tree))
    return _Compiled(
        compile(tree, "<formula>", "eval"), tuple(dict.fromkeys(names)), bare
    )
