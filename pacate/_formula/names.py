"""Resolve a term's names as patsy does: a column, the caller's, or a built-in."""

from __future__ import annotations

import ast
import builtins
import itertools
import re
from collections.abc import Sequence
from types import ModuleType
from typing import Any, cast

import numpy as np
import pandas as pd
import patsy.builtins

from pacate._formula.expression import OWN, Expression, column_name, module_by_name
from pacate._formula.functions import CASTS, FUNCTIONS, NUMPY, PANDAS
from pacate._frames.table import Table, matrix_columns, no_such_column
from pacate._typing import Scope
from pacate.exceptions import DataError

_PATSY = ("I", "C", "center", "standardize", "bs", "cr", "cc", "te")
_KNOWN = [
    *((name, getattr(patsy.builtins, name)) for name in _PATSY),
    *((f"np.{name}", getattr(np, name)) for name in NUMPY),
    *((name, FUNCTIONS[name]) for name in CASTS),
    *((f"pd.{name}", getattr(pd, name)) for name in PANDAS),
    ("np.abs", abs),
]
_BINDING = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# These have no value by themselves, or may hold what has none.
_NOT_VALUES = (
    ast.Constant,
    ast.Starred,
    ast.Slice,
    ast.Tuple,
    ast.FormattedValue,
)


def literal(value: object) -> ast.expr | None:
    """Return a node for plain numbers, text and sequences of them; else None."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind not in "biufUO":
            return None
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [node for item in value if (node := literal(item)) is not None]
        kind = ast.List if isinstance(value, list) else ast.Tuple
        return kind(items, ast.Load()) if len(items) == len(value) else None
    if value is None or (type(value) in (str, int, float, bool) and value == value):
        # Through the parser, so that a minus sign is bracketed where it must be.
        return ast.parse(
            ast.unparse(ast.Constant(cast(float, value))), mode="eval"
        ).body
    return None


def parse_expression(text: str, table: Table, scope: Scope) -> Expression:
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except SyntaxError as error:
        raise DataError(
            f"The formula's term {text!r} is not valid Python. Write a column whose "
            'name has spaces, dots or signs as Q("its name").'
        ) from error
    if any(isinstance(node, _BINDING) for node in ast.walk(tree)):
        raise DataError(
            f"The formula's term {text} has a lambda or a comprehension. Put it into "
            "a function and call that."
        )
    resolver = _Resolver(text, table, scope)
    match code := resolver.visit(tree):
        case ast.Call(ast.Attribute(_, "asarray"), [column], []) if column_name(column):
            code = column
    return Expression(text, "None", resolver.own).part(code)


class _Resolver(ast.NodeTransformer):
    """Rewrites a term so that it needs nothing from the caller's scope.

    Whatever uses no column is computed here, once, by Python on the caller's own
    objects. If that has a value for each row, it is attached to the table, so that
    it follows the rows through any subset.
    """

    def __init__(self, text: str, table: Table, scope: Scope) -> None:
        self._text = text
        self._table = table
        self._scope = scope
        self.own: dict[str, object] = {}

    def visit(self, node: ast.AST) -> Any:
        if (
            isinstance(node, ast.Attribute)
            and (name := ast.unparse(node)) in self._table.names
        ):
            raise DataError(f'In a formula, write the column {name} as Q("{name}").')
        if (
            isinstance(node, ast.expr)
            and not isinstance(node, (*_NOT_VALUES, ast.Name))
            and self._is_outside(node)
        ):
            value = self._compute(node)
            # A patsy contrast cannot be pickled, so it stays as the call that makes it.
            is_contrast = isinstance(value, patsy.ContrastMatrix) or hasattr(
                value, "code_with_intercept"
            )
            is_code = callable(value) or isinstance(value, ModuleType) or is_contrast
            if _known(value) or not is_code:
                return self._value(ast.unparse(node), value)
        return super().visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._variable(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if self._is_outside(node.value) and isinstance(
            frame := self._compute(node.value), pd.DataFrame
        ):
            # Its method needs a frame.
            node.value = self._keep(ast.unparse(node.value), frame)
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        match node:
            case ast.Call(ast.Name("Q"), [name], []) if self._is_outside(name):
                return self._variable(str(self._compute(name)))
        function = node.func
        node.func = ast.Constant(None)
        self.generic_visit(node)
        if isinstance(function, ast.Name):
            # A name that is called is never a column.
            node.func = self._value(function.id, self._lookup(function.id))
        else:
            node.func = self.visit(function)
        called = ast.unparse(node.func)
        if called.startswith("np.") or called.endswith(".isin"):
            # These read an array as they do a list, which a stored rule can hold.
            node.args = [self._as_list(argument) for argument in node.args]
            for keyword in node.keywords:
                keyword.value = self._as_list(keyword.value)
        return node

    def _as_list(self, node: ast.expr) -> ast.expr:
        value = self.own.get(node.id) if isinstance(node, ast.Name) else None
        return (isinstance(value, np.ndarray) and literal(value)) or node

    def _is_outside(self, node: ast.AST) -> bool:
        """Say whether a node uses no column, and none of patsy's own functions."""
        called = {id(n.func) for n in ast.walk(node) if isinstance(n, ast.Call)}
        for name in ast.walk(node):
            if (
                isinstance(name, ast.Attribute)
                and ast.unparse(name) in self._table.names
            ):
                return False
            if not isinstance(name, ast.Name):
                continue
            if id(name) not in called and self._columns_of(name.id):
                return False
            value = self._find(name.id)
            special = name.id in ("Q", "I", "C") or hasattr(
                value, "__patsy_stateful_transform__"
            )
            if (id(name) in called and special) or (
                self._is_per_row(value) and not isinstance(value, pd.DataFrame)
            ):
                return False
        return True

    def _compute(self, node: ast.expr) -> object:
        names = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
        scope = {name: self._lookup(name) for name in names}
        try:
            return eval(compile(ast.Expression(node), "<formula>", "eval"), scope)
        except (Warning, MemoryError):
            raise
        except Exception as error:
            raise DataError(
                f"In the formula's term {self._text}, {ast.unparse(node)} could not be "
                f"computed: {type(error).__name__}: {error}"
            ) from error

    def _columns_of(self, name: str) -> list[str]:
        """Return the column of this name, or those of a matrix in a dict of data."""
        names = self._table.names
        if name in names:
            return [name]
        return list(
            itertools.takewhile(
                names.__contains__, map(f"{name}[{{}}]".format, itertools.count())
            )
        )

    def _variable(self, name: str) -> ast.expr:
        columns = [
            self._table.require(c, "The formula") for c in self._columns_of(name)
        ]
        if not columns:
            return self._value(name, self._lookup(name))
        return _read(columns, stacked=columns != [name])

    def _find(self, name: str) -> object:
        for place in (self._scope, vars(patsy.builtins), {"np": np}, vars(builtins)):
            if name in place and (name != "C" or callable(place[name])):
                return place[name]
        return NotImplemented

    def _lookup(self, name: str) -> object:
        if (value := self._find(name)) is NotImplemented:
            raise no_such_column(name, self._table.names, "The formula")
        return value

    def _is_per_row(self, value: Any) -> bool:
        kinds = (
            list
            | np.ndarray
            | pd.Series
            | pd.DataFrame
            | pd.Index
            | pd.api.extensions.ExtensionArray
        )
        sized = isinstance(value, kinds) and getattr(value, "ndim", 1) in (1, 2)
        # A few rows can match the length of a list of knots or levels by chance.
        return sized and len(value) > 10 and self._table.has_length(len(value))

    def _value(self, name: str, value: Any) -> ast.expr:
        if known := _known(value):
            return ast.parse(known, mode="eval").body
        if self._is_per_row(value):
            stacked = np.ndim(value) == 2
            parts = matrix_columns(name, value) if stacked else {name: value}
            node = _read(
                [self._table.attach(v, name, k) for k, v in parts.items()], stacked
            )
            if isinstance(value, np.ndarray) and not stacked:
                return ast.parse(f"np.asarray({ast.unparse(node)})", mode="eval").body
            return node
        if isinstance(value, float) and np.isnan(value):
            return ast.Constant(np.nan)  # written as infinity less infinity
        # An array keeps NumPy's arithmetic, which is not a list's.
        constant = (
            None if isinstance(value, np.ndarray) and value.ndim else literal(value)
        )
        return constant or self._keep(name, module_by_name(value))

    def _keep(self, name: str, value: object) -> ast.expr:
        key = OWN + re.sub(r"\W+", "_", name)[:40]
        while self.own.setdefault(key, value) is not value:
            key += "_"
        return ast.Name(key, ast.Load())


def _known(value: object) -> str | None:
    return next((name for name, known in _KNOWN if value is known), None)


def _read(columns: Sequence[str], stacked: bool) -> ast.expr:
    code = ", ".join(Expression.of_column(name).code for name in columns)
    return ast.parse(f"stack({code})" if stacked else code, mode="eval").body
