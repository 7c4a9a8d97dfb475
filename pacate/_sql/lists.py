"""A list under a budget or a share, drawn up by window functions.

Each row is repeated once for each action. The stages then do what the allocator does in
memory: keep the actions on the row's hull, and buy the steps between them in rounds.
SQL has no loop, so the rounds are few, and no action off the hull is ever bought.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import sqlglot
from sqlglot import exp

from pacate._sql import nodes as sql
from pacate._sql.nodes import Node
from pacate._sql.steps import Steps

# A database's running sum is less exact than NumPy's, and must still reach the budget.
_ROUNDING = 1e-10
_PREFIX = "_pacate_"  # in place of each $ below
_SO_FAR = "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW"
_CHEAPER = (
    "PARTITION BY $place ORDER BY $price, $gain DESC, $action "
    "ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING"
)
# Spark and Snowflake number no rows without an order.
_AS_READ = {
    "spark": "ORDER BY MONOTONICALLY_INCREASING_ID()",
    "snowflake": "ORDER BY NULL",
}


class Menu(NamedTuple):
    """What each action would earn and spend on a row. NULL rules it out."""

    gains: Sequence[Node]
    prices: Sequence[Node]
    complete: Node  # whether the row counts towards a share
    least_price: Node  # what it spends whatever it gets
    rounds: int


class Chosen(NamedTuple):
    """What the final columns can be made of."""

    values: Sequence[Node]  # those of the row that were asked for
    pick: Callable[[Sequence[Node], Node], Node]  # of one for each action, or for none


def _rounded(value: str) -> str:
    """Order by a value's first ten digits, so that rounding breaks no tie."""
    return f"CASE WHEN {value} > 0 THEN ROUND(LN({value}) * 1e10) ELSE -1e13 END"


def _flag(condition: str) -> str:
    return f"CASE WHEN {condition} THEN 1 ELSE 0 END"


def _share_stages(share: float | None) -> list[dict[str, str]]:
    """Mark as ``$within`` each row's best action, for as many rows as the share has."""
    nth = "ROW_NUMBER() OVER (PARTITION BY $place ORDER BY $gain DESC, $action)"
    best = _flag(f"$gain >= 0 AND {nth} = 1")
    if share is None:
        return [{"within": best, "places": "1e18"}]
    rows = "SUM(CASE WHEN $action = 1 THEN $complete ELSE 0 END) OVER ()"
    count = f"SUM($best) OVER (ORDER BY $by_gain DESC, $place, $action {_SO_FAR})"
    return [
        {
            "best": best,
            "by_gain": _rounded("$gain"),
            "places": f"FLOOR({share * (1 + 1e-12):.17e} * {rows})",
        },
        {"within": _flag(f"$best = 1 AND {count} <= $places")},
    ]


def _hull_stages(actions: int) -> list[dict[str, str]]:
    """Give each action on a row's hull the ``$merit`` and ``$extra`` price of its step.

    An action is worth buying up to the least of its returns over the cheaper ones. It
    is on the hull unless a cheaper one gains more, or a dearer one returns more.
    """
    over_control = "CASE WHEN $price > 0 THEN $gain / $price ELSE 0 END"
    over_others = [
        f"CASE WHEN $price > $price_{k} "
        f"THEN ($gain - $gain_{k}) / ($price - $price_{k}) ELSE 1e300 END"
        for k in range(1, actions + 1)
    ]
    dearer = f"PARTITION BY $place ORDER BY $price DESC {_SO_FAR}"
    best_of_dearer = f"MAX(CASE WHEN $useful = 1 THEN $merit END) OVER ({dearer})"
    before = f"MAX(CASE WHEN $on_hull = 1 THEN $price END) OVER ({_CHEAPER})"
    return [
        {
            "return": f"LEAST({', '.join([over_control, *over_others])})",
            "useful": _flag(
                f"$gain >= 0 AND $gain > COALESCE(MAX($gain) OVER ({_CHEAPER}), -1)"
            ),
        },
        # Free steps come first, by their gain.
        {
            "merit": f"CASE WHEN $price > 0 THEN {_rounded('$return')} "
            f"ELSE 1e14 + {_rounded('$gain')} END"
        },
        {"on_hull": _flag(f"$useful = 1 AND $merit >= {best_of_dearer}")},
        {
            "extra": f"$price - COALESCE({before}, 0)",
            "first": _flag(f"{before} IS NULL"),
            "bought_0": "0",
        },
    ]


def _round_stages(number: int) -> list[dict[str, str]]:
    """Buy the steps that still fit, in order, up to the first that does not."""
    bought = f"$bought_{number - 1}"
    is_open = f"$open_{number}"
    money = f"$money_{number}"
    places = f"$places_{number}"
    waiting = f"$on_hull = 1 AND {bought} = 0"
    blocked = _flag(f"{waiting} AND ($extra > {money} OR $first > {places})")
    any_blocked = f"MAX({blocked}) OVER (PARTITION BY $place ORDER BY $price {_SO_FAR})"
    in_order = f"OVER (ORDER BY $merit DESC, $place, $price, $action {_SO_FAR})"
    fits = (
        f"{is_open} = 1 AND SUM({is_open} * $extra) {in_order} <= {money} "
        f"AND SUM({is_open} * $first) {in_order} <= {places}"
    )
    return [
        {
            f"money_{number}": f"$money - SUM({bought} * $extra) OVER ()",
            f"places_{number}": f"$places - SUM({bought} * $first) OVER ()",
        },
        {f"open_{number}": _flag(f"{waiting} AND {any_blocked} = 0")},
        {f"bought_{number}": _flag(f"{bought} = 1 OR ({fits})")},
    ]


def _stages(menu: Menu, budget: float | None, share: float | None) -> list[dict]:
    """Return each stage's new columns. The last has a row's action as ``$choice``."""
    actions = range(1, len(menu.gains) + 1)

    def own(name: str) -> str:
        branches = " ".join(f"WHEN {k} THEN ${name}_{k}" for k in actions)
        return f"CASE $action {branches} END"

    stages = [{"gain": own("gain"), "price": own("price")}, *_share_stages(share)]
    taken = "$within"
    if budget is not None:
        committed = "SUM(CASE WHEN $action = 1 THEN $least ELSE 0 END) OVER ()"
        stages.append(
            {"money": f"{min(budget, 1e300) * (1 + _ROUNDING):.17e} - {committed}"}
        )
        stages += _hull_stages(len(actions))
        for number in range(1, menu.rounds + 1):
            stages += _round_stages(number)
        affordable = "SUM($within * $price) OVER () <= $money"
        taken = f"CASE WHEN {affordable} THEN $within ELSE $bought_{menu.rounds} END"
    dearest = "PARTITION BY $place ORDER BY $taken DESC, $price DESC"
    choice = f"FIRST_VALUE($taken * $action) OVER ({dearest})"
    return [*stages, {"taken": taken}, {"choice": choice}]


def _parse(text: str, dialect: str) -> Node:
    # In the dialect itself, or sqlglot would spell out another's order of NULL.
    return sqlglot.parse_one(text.replace("$", _PREFIX), dialect)


def _column(name: str) -> Node:
    return exp.column(_PREFIX + name)


def _row_columns(menu: Menu) -> dict[str, Node]:
    """Return the menu without NULL. An action that is ruled out loses money."""
    columns = {"complete": sql.indicator(menu.complete)}
    columns["least"] = sql.call("COALESCE", menu.least_price, sql.number(0))
    for k, (gain, price) in enumerate(zip(menu.gains, menu.prices, strict=True), 1):
        usable = sql.case([(menu.complete, gain)])
        columns[f"gain_{k}"] = sql.call("COALESCE", usable, sql.number(-1))
        columns[f"price_{k}"] = sql.double(sql.call("COALESCE", price, sql.number(0)))
    return columns


def limited_query(
    steps: Steps,
    table: Node,
    menu: Menu,
    budget: float | None,
    share: float | None,
    values: Sequence[Node],
    outputs: Callable[[Chosen], Mapping[str, Node]],
) -> Node:
    """Return a query for the table's columns, and the outputs under the list.

    Most databases carry those columns along, and drop the helpers at the end.
    PostgreSQL carries them as one value. SQLite can do neither, so it reads a copy of
    the table twice, and finds each row's action by its number.
    """
    dialect = steps.dialect
    columns = _row_columns(menu)
    parse = partial(_parse, dialect=dialect)
    carried = {f"value_{j}": value for j, value in enumerate(values)}
    parts: dict[str, Node] = {}
    if dialect == "sqlite":
        parts["copy"] = exp.select("*").from_(table)
        table = exp.table_(f"{_PREFIX}copy")
    else:
        columns.update(carried)
    if dialect == "postgres":
        columns["row"] = sql.call("COALESCE", parse("t.*"))
    select = steps.select_only if dialect == "sqlite" else steps.select
    parts["scored"] = select(table, {_PREFIX + k: v for k, v in columns.items()})
    kept = "*"
    if dialect in ("sqlite", "postgres"):
        kept = ", ".join(f"${name}" for name in columns)
    place = f"ROW_NUMBER() OVER ({_AS_READ.get(dialect, '')})"
    parts["numbered"] = parse(f"SELECT {kept}, {place} AS $place FROM $scored")
    actions = " UNION ALL ".join(
        f"SELECT {k} AS $action" for k in range(1, len(menu.gains) + 1)
    )
    parts["list_0"] = parse(f"SELECT * FROM $numbered CROSS JOIN ({actions}) AS $menu")
    stages = _stages(menu, budget, share)
    for i, stage in enumerate(stages):
        new = ", ".join(f"{text} AS ${name}" for name, text in stage.items())
        parts[f"list_{i + 1}"] = parse(f"SELECT *, {new} FROM $list_{i}")
    parts["list"] = parse(f"SELECT * FROM $list_{len(stages)} WHERE $action = 1")
    if dialect == "sqlite":
        chosen = Chosen([steps.scalar(value) for value in values], _pick_by_number)
        query = parse("SELECT t.* FROM $copy AS t")
    else:
        chosen = Chosen([*map(_column, carried)], _pick_by_choice)
        helpers = [*columns, "place", "action", *(name for s in stages for name in s)]
        query = parse("SELECT ($row).* FROM $list ORDER BY $place")
        if dialect != "postgres":
            query.set("expressions", [exp.Star(except_=[*map(_column, helpers)])])
    for name, value in outputs(chosen).items():
        query.append("expressions", exp.Alias(this=value, alias=sql.name(name)))
    for name, part in parts.items():
        # SQLite would otherwise compute these again for each use.
        once = dialect == "sqlite" and name in ("copy", "scored", "list")
        query = query.with_(_PREFIX + name, part, materialized=once or None, copy=False)
    return query


def _pick_by_choice(by_action: Sequence[Node], default: Node) -> Node:
    branches = [(sql.integer(k), value) for k, value in enumerate(by_action, 1)]
    return sql.case(branches, default, of=_column("choice"))


def _pick_by_number(by_action: Sequence[Node], default: Node) -> Node:
    chooses = "ROW_NUMBER() OVER () IN (SELECT $place FROM $list WHERE $choice = {})"
    branches = [
        (_parse(chooses.format(k), "sqlite"), v) for k, v in enumerate(by_action, 1)
    ]
    return sql.case(branches, default)
