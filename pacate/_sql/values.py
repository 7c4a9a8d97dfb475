"""The value of part of a term, with what pandas would do where it is missing."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pacate._frames.columns import LARGEST_EXACT
from pacate._sql import nodes as sql
from pacate._sql.nodes import Node, NoSQLError
from pacate._sql.steps import Steps
from pacate._typing import Label
from pacate._util import listing


@dataclass(frozen=True)
class Value:
    """A short reference or a literal. NULL stands for a gap, and it is never NaN."""

    node: Node
    kind: str  # "numbers", "booleans", "text" or "dates"
    # A gap is pd.NA, which comparisons hand on. With NaN they are false instead.
    nullable: bool = False
    # Text as Python objects, whose tests give NaN for a gap.
    boxed: bool = False
    single: bool = False  # float32, to which pandas rounds what it is compared with
    categories: tuple[Label, ...] = ()
    ordered: bool = False
    constant: Any = None


def kind_of(labels: Iterable[object]) -> str:
    labels = list(labels)
    for kind, types in [
        ("text", str),
        ("booleans", bool | np.bool_),
        ("numbers", Real),
    ]:
        if all(isinstance(label, types) for label in labels):
            return kind
    raise NoSQLError(f"{listing(labels, 3)} are not all text, numbers or booleans")


def constant(steps: Steps, value: Any) -> Value:
    if value is None:
        return Value(sql.NULL, "gap")
    kind = kind_of([value])
    if kind == "text":
        node = sql.text(value)
    elif kind == "booleans":
        node = sql.TRUE if value else sql.FALSE
    elif isinstance(value, Integral) and abs(int(value)) > LARGEST_EXACT:
        raise NoSQLError(f"a float cannot hold {value} exactly")
    else:
        node = steps.constant(float(value))
    return Value(node, kind, constant=value)


def numbers(value: Value) -> Node:
    """Return a value as floats, with 0 and 1 for booleans."""
    if value.kind == "booleans":
        ways = [(value.node, 1), (sql.negation(value.node), 0)]
        return sql.float_case((when, sql.number(then)) for when, then in ways)
    if value.kind not in ("numbers", "gap"):
        raise NoSQLError(f"it computes with {value.kind}")
    return value.node


def codes(steps: Steps, value: Value, levels: Sequence[Label]) -> Node:
    """Return a value's place among the levels, or NULL if it has none."""
    if (kind_of(levels) == "text") != (value.kind == "text"):
        raise NoSQLError(f"it matches {value.kind} with {listing(levels, 3)}")
    if value.kind == "text":
        return lookup(steps, value.node, [sql.text(str(level)) for level in levels])
    floats: Any = levels
    return lookup(steps, numbers(value), [steps.constant(float(v)) for v in floats])


def lookup(steps: Steps, value: Node, keys: Sequence[Node]) -> Node:
    places = ((key, sql.integer(i)) for i, key in enumerate(keys))
    return steps.let(sql.case(places, of=steps.let(value)))
