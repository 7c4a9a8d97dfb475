"""Named intermediate values, and the query that computes them without showing them.

A guard reads its argument several times, and trees read an input thousands of times.
Naming such values keeps the query's size in proportion to the rule's.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from sqlglot import exp

from pacate._sql import nodes as sql
from pacate._sql.nodes import Node, case, op
from pacate.exceptions import NotApplicableError

_ROW, _STEP = "t", "_pacate_"
_LONGEST_SUM = 100  # SQLite and DuckDB refuse an expression 1,000 deep
_LONGEST_SPARK_SUM = 40
_ALL_WHOLE = 2.0**52  # a float of this size has no fraction
_MOST_COLUMNS = {"postgres": 1664, "sqlite": 2000}


class _Step(NamedTuple):
    value: Node
    reads: set[str]
    stage: int  # one more than that of any step it reads


def _steps_in(values: Iterable[Node]) -> set[str]:
    return {c.name for v in values for c in v.find_all(exp.Column) if not c.table}


class Steps:
    """The values that one query computes, in one of sqlglot's dialects.

    A step is computed for every row, so it must not fail on any.
    """

    def __init__(self, dialect: str) -> None:
        self.dialect = dialect
        self._steps: dict[str, _Step] = {}
        self._numbers: dict[tuple[str, bool], Node] = {}

    def let(self, value: Node) -> Node:
        """Return a short reference to a value."""
        if isinstance(value, exp.Column | exp.Literal | exp.Boolean | exp.Null):
            return value
        reads = _steps_in([value])
        name = f"{_STEP}{len(self._steps) + 1}"
        stage = 1 + max((self._steps[read].stage for read in reads), default=0)
        self._steps[name] = _Step(value, reads, stage)
        return exp.column(name)

    def total(self, terms: Sequence[Node]) -> Node:
        """Add from left to right, which rounds as ``predict`` does."""
        if self.dialect == "spark":
            return self._total_of_totals(terms)
        total: list[Node] = []
        for start in range(0, len(terms), _LONGEST_SUM):
            part = terms[start : start + _LONGEST_SUM]
            total = [self.let(sql.chain("+", [*total, *part]))]
        return total[0]

    def _total_of_totals(self, terms: Sequence[Node]) -> Node:
        """Add in groups. Spark merges steps, and a deep sum overflows its stack."""
        starts = range(0, len(terms), _LONGEST_SPARK_SUM)
        totals = [
            self.let(sql.chain("+", terms[start : start + _LONGEST_SPARK_SUM]))
            for start in starts
        ]
        return totals[0] if len(totals) == 1 else self._total_of_totals(totals)

    def floor(self, value: Node, function: str = "FLOOR") -> Node:
        """Round a float down, or up with ``"CEIL"``."""
        if self.dialect != "spark":
            return sql.double(sql.call(function, value))
        # Spark rounds to an integer, which holds neither infinity nor a huge number.
        value = self.let(value)
        has_fraction = op(sql.call("ABS", value), "<", sql.number(_ALL_WHOLE))
        return case([(has_fraction, sql.double(sql.call(function, value)))], value)

    def column(self, name: str) -> Node:
        # Qualified, or SQLite would read the name of an absent column as text.
        return exp.Column(this=sql.name(name), table=exp.to_identifier(_ROW))

    def numbers(self, name: str, maybe_boolean: bool = False) -> Node:
        """Read a column as floats, with NULL for NaN and infinity."""
        if (key := (name, maybe_boolean)) not in self._numbers:
            self._numbers[key] = self.let(self.finite(self.floats(name, maybe_boolean)))
        return self._numbers[key]

    def floats(self, name: str, maybe_boolean: bool = False) -> Node:
        column = self.column(name)
        if self.dialect == "sqlite":
            # Any column can hold text, and CAST reads "NA" as 0. A comparison with a
            # number converts only text that is one.
            is_number = op(sql.call("CAST", _as_numeric(column)), "=", column)
            return self.let(case([(is_number, sql.double(column))]))
        if not maybe_boolean or self.dialect in ("duckdb", "spark"):
            return sql.double(column)
        if self.dialect == "snowflake":
            # Only in a variant does a boolean become a float.
            return self.let(sql.call("TO_DOUBLE", sql.call("TO_VARIANT", column)))
        # Only by way of text do the others cast both booleans and numbers.
        text = sql.cast(column, "TEXT")
        truths = [(sql.text("true"), sql.number(1)), (sql.text("false"), sql.number(0))]
        if self.dialect == "bigquery":
            return self.let(case(truths, sql.double(text), of=text))
        kind = sql.cast(sql.call("PG_TYPEOF", column), "TEXT")
        branches = [
            (sql.text("boolean"), sql.float_case(truths, of=text)),
            (sql.text("real"), sql.double(sql.cast(text, "FLOAT"))),
        ]
        return self.let(case(branches, sql.double(text), of=kind))

    def booleans(self, name: str) -> Node:
        """Read a column of booleans, or of 0 and 1, as floats."""
        if self.dialect in ("bigquery", "snowflake"):
            return sql.double(sql.cast(self.column(name), "BIGINT"))
        return self.floats(name, maybe_boolean=True)

    def constant(self, value: float) -> Node:
        """Write any float, NaN as NULL."""
        if math.isnan(value):
            return sql.double(sql.NULL)
        if math.isfinite(value):
            return sql.number(value)
        sign = "-" if value < 0 else ""
        if self.dialect == "sqlite":
            return exp.Literal(this=f"{sign}9e999", is_string=False)
        return sql.double(sql.text(f"{sign}inf"))

    def without_nan(self, value: Node) -> Node:
        """Turn NaN, which most databases rank above every number, into NULL."""
        if self.dialect == "sqlite" or isinstance(value, exp.Literal):
            return self.let(value)
        if self.dialect == "bigquery":
            value = self.let(value)
            return self.let(case([(sql.call("IS_NAN", value), sql.NULL)], value))
        return self.let(sql.call("NULLIF", value, sql.double(sql.text("NaN"))))

    def finite(self, value: Node) -> Node:
        """Turn NaN and infinity into NULL."""
        if not (isinstance(value, exp.Cast) and isinstance(value.this, exp.Column)):
            value = self.let(value)
        return case([(op(sql.call("ABS", value), "<", sql.number(1e308)), value)])

    def select(self, table: Node, outputs: Mapping[str, Node]) -> Node:
        """Return a query for the table's columns, and then the outputs."""
        if self.dialect not in _MOST_COLUMNS:
            return self._beside_columns(table, outputs)
        # These two cannot leave columns out of *, so the steps go in subqueries.
        star = exp.Column(this=exp.Star(), table=exp.to_identifier(_ROW))
        if self.dialect == "sqlite":  # which has no LATERAL
            scalars = [
                _named(self.scalar(value), name) for name, value in outputs.items()
            ]
            return _from([star, *scalars], table)
        lateral = exp.Lateral(
            this=exp.Subquery(this=self._for_one_row(outputs)), alias=_alias("scores")
        )
        scores = exp.Column(this=exp.Star(), table=exp.to_identifier("scores"))
        query = _from([star, scores], table)
        query.append("joins", exp.Join(this=lateral, kind="CROSS"))
        return query

    def scalar(self, value: Node) -> Node:
        """Return a value as a subquery, with the steps that it needs inside."""
        return exp.Subquery(this=self._for_one_row({"value": value}))

    def _stages(self, outputs: Iterable[Node]) -> list[tuple[list[str], list[str]]]:
        """List the steps that each stage hands on, and those that it computes."""
        needed = _steps_in(outputs)
        stages = []
        while needed:
            last = max(self._steps[name].stage for name in needed)
            ordered = [name for name in self._steps if name in needed]
            new = [name for name in ordered if self._steps[name].stage == last]
            kept = [name for name in ordered if self._steps[name].stage < last]
            stages.append((kept, new))
            needed = set(kept).union(*(self._steps[name].reads for name in new))
        return stages[::-1]

    def _computed(self, names: Sequence[str]) -> list[Node]:
        return [
            exp.Alias(this=self._steps[name].value, alias=exp.to_identifier(name))
            for name in names
        ]

    def select_only(self, table: Node, outputs: Mapping[str, Node]) -> Node:
        """Return a query for the outputs alone, which computes each step once."""
        parts, table, _ = self._in_stages(table, outputs)
        # The offset keeps the planner from pasting a step into each of its uses.
        parts = [part.offset(0, copy=False) for part in parts]
        return _after(parts, _from([_named(v, k) for k, v in outputs.items()], table))

    def _beside_columns(self, table: Node, outputs: Mapping[str, Node]) -> Node:
        parts, table, hidden = self._in_stages(table, outputs)
        shown = [_named(value, name) for name, value in outputs.items()]
        return _after(parts, _from([exp.Star(except_=hidden), *shown], table))

    def _in_stages(
        self, table: Node, outputs: Mapping[str, Node]
    ) -> tuple[list[Node], Node, list[Node]]:
        """Return queries that add the steps to a table, the last one, and the steps."""
        parts = []
        added = []
        for i, (_, new) in enumerate(self._stages(outputs.values()), 1):
            parts.append(_from([exp.Star(), *self._computed(new)], table))
            table = exp.table_(_stage_name(i))
            added += [exp.column(name) for name in new]
        return parts, table, added

    def _for_one_row(self, outputs: Mapping[str, Node]) -> Node:
        parts: list[Node] = []

        def select(columns: list[Node]) -> Node:
            if len(columns) > (most := _MOST_COLUMNS[self.dialect]):
                raise NotApplicableError(
                    f"The rule needs {len(columns):,} values at once, and this "
                    f"database allows {most:,}. Compute some terms as columns, and "
                    "fit again."
                )
            query = exp.Select(expressions=columns)
            return query.from_(_stage_name(len(parts)), copy=False) if parts else query

        for kept, new in self._stages(outputs.values()):
            stage = select([*map(exp.column, kept), *self._computed(new)])
            # The offset keeps the planner from pasting a step into each of its uses.
            parts.append(stage.offset(0, copy=False))
        return _after(parts, select([_named(v, name) for name, v in outputs.items()]))


def _as_numeric(column: Node) -> Node:
    """Write the inside of a CAST by hand: sqlglot would turn NUMERIC into REAL."""
    return exp.Alias(this=column, alias=exp.Var(this="NUMERIC"))


def _stage_name(place: int) -> str:
    return f"{_STEP}stage_{place}"


def _alias(name: str) -> Node:
    return exp.TableAlias(this=exp.to_identifier(name))


def _named(value: Node, name: str) -> Node:
    return exp.Alias(this=value, alias=sql.name(name))


def _from(columns: list[Node], table: Node) -> Node:
    table.set("alias", _alias(_ROW))
    return exp.Select(expressions=columns).from_(table, copy=False)


def _after(stages: Sequence[Node], query: Node) -> Node:
    for i, stage in enumerate(stages, 1):
        query = query.with_(_stage_name(i), as_=stage, copy=False)
    return query
