"""What every query has: its table, its terms, its costs and the names that it adds."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sqlglot import ErrorLevel, exp

from pacate._data.arms import costs_for
from pacate._formula.design import Design
from pacate._frames.table import NotCarriedOver
from pacate._inference.first_stage import ExpectedTakeup
from pacate._inference.unmoved import Level
from pacate._sql import nodes as sql
from pacate._sql.effects import coded_inputs, linear_effects
from pacate._sql.features import feature_effects
from pacate._sql.nodes import Node, op
from pacate._sql.steps import Steps
from pacate._sql.terms import factor_columns
from pacate._typing import Array, Label
from pacate._util import check_choice, listing
from pacate.exceptions import DataError, NotApplicableError

DIALECTS = ("duckdb", "postgres", "sqlite", "bigquery", "snowflake", "spark")
_LONGEST_BIGQUERY = 1_024_000
_NOT_IN_BIGQUERY = re.compile(r"[^\w &%=+:'<>#|-]")
_PART = re.compile(r'"(?:[^"]|"")+"(?=\.|\Z)|`(?:[^`]|``)+`(?=\.|\Z)|[^.]+')


class Query:
    """A query in the making.

    Attributes
    ----------
    columns : mapping
        Each variable's numbers, or the place of its level.
    costs, effects : list
        One for each treated arm.
    """

    def __init__(
        self,
        design: Design,
        table: str,
        dialect: str,
        cost: Any,
        arms: Sequence[Label],
        prefix: str,
    ) -> None:
        if isinstance(dialect, str):
            dialect = dialect.lower().replace("postgresql", "postgres")
        steps = self.steps = Steps(check_choice("dialect", dialect, DIALECTS))
        self.table = _table(table, dialect)
        if design.matched_by == "position":
            raise NotApplicableError(
                "to_sql needs the names of columns, but the model was fitted to an "
                "array. Fit it to a DataFrame, or with from_formula."
            )
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be text, not {prefix!r}.")
        self._design = design
        self._prefix = prefix
        costs = _costs(cost, arms)
        self.has_cost = any(costs)
        self.cost_columns = [c for c in costs if isinstance(c, str)]
        self.columns = {
            name: factor_columns(steps, design, factor)
            for name, factor in design.factors.items()
        }
        self.costs = [
            steps.numbers(c) if isinstance(c, str) else sql.number(c) for c in costs
        ]
        self.effects: list[Node] = []

    def lines(self, params: Array) -> list[Node]:
        """Return the design's columns combined by each row of params."""
        return linear_effects(
            self.steps, self._design, self.columns, {"params": params}
        )

    def takeup(self, expected: ExpectedTakeup) -> Node:
        """Return the take-up that an offer adds, but for any unmoved levels."""
        if expected.model is None:
            (value,) = self.lines(expected.params)
        else:
            stored = expected.model.stored()
            (value,) = feature_effects(self.steps, self._design, self.columns, stored)
        return self.steps.let(sql.at_least(value, expected.floor))

    def is_in_level(self, level: Level) -> Node:
        if self._design.coded:
            inputs = coded_inputs(self.steps, self._design, self.columns)
            columns = [inputs[j] for j in level.columns]
        else:
            columns = self.lines(np.eye(len(self._design.names))[level.columns])
        gaps = [
            sql.call("ABS", op(column, "-", sql.number(value)))
            for column, value in zip(columns, level.values, strict=True)
        ]
        return sql.chain("AND", [op(gap, "<", sql.number(1e-9)) for gap in gaps])

    def output_names(self, names: Sequence[str]) -> list[str]:
        names = [self._prefix + name for name in names]
        if self.steps.dialect == "bigquery":
            names = _bigquery_names(names)
        # Most databases ignore the case of a name, even in quotes.
        taken = {name.lower() for name in names}
        read = dict.fromkeys([*self._design.columns, *self.cost_columns])
        if clashes := [name for name in read if name.lower() in taken]:
            raise ValueError(
                f"The rule reads the column {listing(clashes)}, and the query would "
                "add another of that name. Pass a prefix for the new ones, as "
                'prefix="rule_".'
            )
        return names

    def text(self, select: Node) -> str:
        dialect = self.steps.dialect
        if dialect == "spark":
            select = select.transform(_without_substitution)
        # Indenting trees would triple a text that nobody reads.
        pretty = not self._design.coded
        text = select.sql(dialect, pretty=pretty, unsupported_level=ErrorLevel.RAISE)
        if dialect == "bigquery" and len(text) > _LONGEST_BIGQUERY:
            raise NotApplicableError(
                f"The query has {len(text):,} characters, and BigQuery allows "
                f"{_LONGEST_BIGQUERY:,}. Fit fewer trees with max_rounds, use "
                "BayesianCATE, or score the table in Python."
            )
        return text


def _without_substitution(node: Node) -> Node:
    """Keep Spark from replacing ``${name}``, which it does even inside quotes."""
    if isinstance(node, exp.Identifier) and "${" in node.name:
        raise NotApplicableError(
            f"Spark would read part of the name {node.name!r} as a variable. Rename "
            "that column or arm."
        )
    if isinstance(node, exp.Literal) and "${" in node.name:
        parts = re.split(r"(?<=\$)(?=\{)", node.name)
        return sql.call("CONCAT", *map(sql.text, parts))
    return node


def _bigquery_names(names: Sequence[str]) -> list[str]:
    """Put an underscore for each sign that BigQuery allows in no column's name."""
    legal = [_NOT_IN_BIGQUERY.sub("_", name)[:300] for name in names]
    if len({name.lower() for name in legal}) < len(names):
        raise NotApplicableError(
            f"BigQuery cannot tell apart the names {listing(names)}. Give the arms "
            "labels that differ in their letters or digits, and fit again."
        )
    return legal


def _table(table: str, dialect: str) -> Node:
    """Split a name at its dots, and quote each part."""
    if not isinstance(table, str):
        raise TypeError(
            f"table must be the name of a table, not {type(table).__name__}."
        )
    parts = _PART.findall(table)
    if not 0 < len(parts) <= 3 or ".".join(parts) != table or "\0" in table:
        raise ValueError(
            f"table must be a name, schema.name or catalog.schema.name, not {table!r}. "
            "Put a part that has a dot in double quotes."
        )
    names = []
    for part in parts:
        if len(part) > 2 and (quote := part[0]) == part[-1] and quote in '"`':
            part = part[1:-1].replace(2 * quote, quote)
        elif part.isidentifier() and part.isascii():
            # As the database would read it unquoted.
            folded = {"postgres": part.lower(), "snowflake": part.upper()}
            part = folded.get(dialect, part)
        names.append(sql.name(part))
    return exp.Table(**dict(zip(("this", "db", "catalog"), names[::-1], strict=False)))


def _costs(cost: Any, arms: Sequence[Label]) -> list[Any]:
    """Return a number or a column's name for each treated arm."""
    by_arm = isinstance(cost, pd.Series) and len(arms) > 2 and len(cost) <= len(arms)
    costs = costs_for(dict(cost) if by_arm or isinstance(cost, Mapping) else cost, arms)
    for value in costs:
        if isinstance(value, NotCarriedOver) or np.ndim(value):
            raise DataError(
                "cost was given row by row, so a query cannot know it. Pass cost= as a "
                "number, or as the name of a column of the table."
            )
        value = value.item() if isinstance(value, np.ndarray) else value
        finite = isinstance(value, Real | Decimal) and np.isfinite(float(value))
        if not (finite or isinstance(value, str)):
            raise DataError(
                f"cost must be a finite number or a column's name, not {value!r}."
            )
    return costs
