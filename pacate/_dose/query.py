"""The query of a rule for doses. It needs the extra ``sql``."""

from __future__ import annotations

from collections.abc import Sequence

from pacate._dose.choice import Menu
from pacate._dose.effects import DoseEffects
from pacate._sql import lists
from pacate._sql import nodes as sql
from pacate._sql.nodes import Node, number, op
from pacate._sql.query import Query
from pacate._typing import Array

_NEVER = 1e300  # further than any gain or price
_MOST_ARGUMENTS = 100  # SQLite's limit is 127


def dose_query(
    query: Query, effects: DoseEffects, menu: Menu, budget: float | None
) -> str:
    """Select the table's columns, the effect of each row's dose, and that dose."""
    steps = query.steps
    (price,) = query.costs
    terms = query.effects
    names = query.output_names(["effect", "treat"])
    gains = []
    for basis, cost, allowed in zip(
        menu.basis.T, menu.costs, _allowed(query, effects, menu.doses), strict=True
    ):
        effect = _combination(terms, [*map(number, basis)])
        gain = op(effect, "-", op(price, "*", number(cost)))
        gains.append(
            steps.let(gain if allowed is None else sql.case([(allowed, gain)]))
        )

    def outputs(chosen: lists.Chosen) -> dict[str, Node]:
        def pick(values: Array) -> Node:
            return sql.double(chosen.pick([*map(number, values)], sql.NULL))

        effect = _combination(chosen.values, [*map(pick, menu.basis)])
        return dict(zip(names, [effect, pick(menu.doses)], strict=True))

    if budget is None:
        best = _extreme(query, "GREATEST", gains, -_NEVER)
        ties = [(op(gain, "=", best), sql.integer(k)) for k, gain in enumerate(gains)]
        place = steps.let(sql.case(ties))

        def at_place(by_dose: Sequence[Node], default: Node) -> Node:
            return sql.case(
                [(sql.integer(k), v) for k, v in enumerate(by_dose)], default, of=place
            )

        columns = outputs(lists.Chosen(terms, at_place))
        return query.text(steps.select(query.table, columns))
    # Every row gets a dose. Measured from its least, one is free and none loses.
    prices = [
        sql.case([(sql.is_null(gain), sql.NULL)], sql.at_least(op(price, "*", cost), 0))
        for gain, cost in zip(gains, map(number, menu.costs), strict=True)
    ]
    prices = [*map(steps.let, prices)]
    least_gain = _extreme(query, "LEAST", gains, _NEVER)
    least_price = _extreme(query, "LEAST", prices, _NEVER)
    complete = op(least_price, "<", number(_NEVER))
    relative = lists.Menu(
        gains=[op(gain, "-", least_gain) for gain in gains],
        prices=[op(own, "-", least_price) for own in prices],
        complete=complete,
        least_price=sql.case([(complete, least_price)]),
        rounds=1,  # doses pass over no step
    )
    return query.text(
        lists.limited_query(steps, query.table, relative, budget, None, terms, outputs)
    )


def _combination(terms: Sequence[Node], factors: Sequence[Node]) -> Node:
    return sql.chain("+", [op(a, "*", b) for a, b in zip(terms, factors, strict=True)])


def _extreme(query: Query, name: str, values: Sequence[Node], absent: float) -> Node:
    """Return the greatest or least of some values, passing over any that is NULL."""
    if query.steps.dialect == "sqlite":
        name = {"GREATEST": "MAX", "LEAST": "MIN"}[name]
    result = number(absent)
    for start in range(0, len(values), _MOST_ARGUMENTS):
        part = values[start : start + _MOST_ARGUMENTS]
        filled = [sql.call("COALESCE", value, number(absent)) for value in part]
        result = sql.call(name, result, *filled)
    return query.steps.let(result)


def _allowed(query: Query, effects: DoseEffects, doses: Array) -> list[Node | None]:
    """Say whether a row may get each dose, as ``DoseEffects.allowed`` does."""
    if effects.bounds is None:
        return [None] * len(doses)
    low, high = query.lines(effects.bounds)
    high_enough = [op(number(d + effects.slack), ">=", low) for d in doses[:-1]]
    high_enough.append(sql.TRUE)
    allowed: list[Node | None] = [high_enough[0]]
    for k in range(1, len(doses)):
        within = op(number(doses[k] - effects.slack), "<", high)
        first = sql.negation(high_enough[k - 1])
        allowed.append(op(high_enough[k], "AND", op(within, "OR", first)))
    return allowed
