"""From a rule to its query. The extra ``sql`` is imported only here, when needed."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING, Any

from pacate._policy.allocation import Limits, warn_if_free
from pacate._policy.effects import Rule
from pacate._policy.kinds import KINDS
from pacate._typing import Label, PerArm
from pacate._util import require, warn
from pacate.exceptions import DataWarning, NotApplicableError

if TYPE_CHECKING:
    from pacate._sql.query import Query


def open_query(
    rule: Rule,
    table: str,
    dialect: str,
    cost: Any,
    arms: tuple[Label, ...],
    prefix: str,
    limits: Limits,
) -> Query:
    """Start a query with the rule's effects, and a cost for each of ``arms[1:]``."""
    require("sqlglot", "to_sql")
    from pacate._sql.query import Query

    stored = rule.effects.stored()
    kind = KINDS[stored["kind"]]
    if kind.sql_writer is None:
        raise NotApplicableError(
            f"to_sql is not available for a {kind.noun}. Score the rows with predict, "
            "or fit a linear or boosted rule."
        )
    cost = rule.cost if cost is None else cost
    query = Query(rule.design, table, dialect, cost, arms, prefix)
    write = pkgutil.resolve_name(kind.sql_writer)
    query.effects = write(query.steps, rule.design, query.columns, stored)
    warn_if_free(query.has_cost, limits)
    if limits.any and rule.counts is not None:
        warn(
            "The model was fitted with freq_weights, but the query's limits count each "
            "row of the table as one unit. Run it on a table with a row for each.",
            DataWarning,
        )
    return query


def write_rule_query(
    rule: Rule,
    table: str,
    dialect: str,
    cost: PerArm | None,
    prefix: str,
    limits: Limits,
) -> str:
    query = open_query(rule, table, dialect, cost, rule.arms, prefix, limits)
    from pacate._sql.arms import arms_query

    return arms_query(query, rule.arms, rule.multi_arm, rule.takeup, *limits)
