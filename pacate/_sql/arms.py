"""The query of a rule that chooses among arms."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from pacate._inference.first_stage import ExpectedTakeup
from pacate._sql import nodes as sql
from pacate._sql.lists import Chosen, Menu, limited_query
from pacate._sql.nodes import Node, op
from pacate._sql.query import Query
from pacate._typing import Label

# With prices that differ, each round after the first spends most of what is left.
_ROUNDS = 4


def arms_query(
    query: Query,
    arms: Sequence[Label],
    multi_arm: bool,
    takeup: ExpectedTakeup | None,
    budget: float | None,
    share: float | None,
) -> str:
    steps = query.steps
    costs = query.costs
    effects = [f"effect_{arm}" for arm in arms[1:]] if multi_arm else ["effect"]
    names = query.output_names([*effects, "treat"])
    by_arm = query.effects
    complete = sql.chain("AND", [sql.negation(sql.is_null(v)) for v in by_arm + costs])
    if takeup is not None and takeup.unmoved:
        unmoved = sql.chain("OR", [*map(query.is_in_level, takeup.unmoved)])
        by_arm = [steps.let(sql.case([(unmoved, sql.NULL)], e)) for e in by_arm]
    gains = [op(effect, "-", cost) for effect, cost in zip(by_arm, costs, strict=True)]
    labels = _labels(arms) if multi_arm else [sql.FALSE, sql.TRUE]
    if budget is None and share is None:
        if multi_arm:
            treat = _best_arm([steps.let(gain) for gain in gains], labels)
        else:
            treat = sql.call("COALESCE", op(gains[0], ">=", 0), sql.FALSE)
        columns = dict(zip(names, [*by_arm, treat], strict=True))
        return query.text(steps.select(query.table, columns))
    prices = [sql.at_least(cost, 0) for cost in costs]
    if takeup is not None:
        units = query.takeup(takeup)
        gains = [op(gain, "*", units) for gain in gains]
        prices = [op(price, "*", units) for price in prices]
    one_price = len(costs) == 1 and takeup is None and not query.cost_columns
    rounds = 1 if one_price else _ROUNDS
    menu = Menu(gains, prices, steps.let(complete), sql.number(0), rounds)

    def outputs(chosen: Chosen) -> dict[str, Node]:
        treat = chosen.pick(labels[1:], labels[0])
        return dict(zip(names, [*chosen.values, treat], strict=True))

    return query.text(
        limited_query(steps, query.table, menu, budget, share, by_arm, outputs)
    )


def _labels(arms: Sequence[Any]) -> list[Node]:
    if all(isinstance(arm, bool | np.bool_) for arm in arms):
        return [sql.TRUE if arm else sql.FALSE for arm in arms]
    if all(isinstance(arm, int | np.integer) for arm in arms):
        return [sql.integer(arm) for arm in arms]
    if all(isinstance(arm, Real) for arm in arms):
        return [sql.double(sql.number(arm)) for arm in arms]
    return [sql.text(str(arm)) for arm in arms]


def _best_arm(gains: Sequence[Node], labels: Sequence[Node]) -> Node:
    """Choose the first arm with the most gain. Any NULL leaves the control."""
    branches = []
    for k, gain in enumerate(gains):
        rivals = [0, *gains[:k], *gains[k + 1 :]]
        wins = sql.chain("AND", [op(gain, ">=", rival) for rival in rivals])
        branches.append((wins, labels[k + 1]))
    return sql.case(branches, labels[0])
