"""The parts of pandas' ``.str`` and ``.dt`` that databases compute alike."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sqlglot import exp

from pacate._sql import nodes as sql
from pacate._sql.nodes import Node, NoSQLError, call, integer, op
from pacate._sql.steps import Steps
from pacate._sql.values import Value

_SPACES = [code for code in range(0x3001) if chr(code).isspace()]
_SIDES = {"strip": None, "lstrip": "LEADING", "rstrip": "TRAILING"}
_SYNONYMS = {
    "day_of_week": "dayofweek",
    "weekday": "dayofweek",
    "day_of_year": "dayofyear",
}
_SQLITE_FORMATS = {
    **{"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"},
    **{"second": "%S", "dayofyear": "%j", "dayofweek": "%w"},
}
# The name of the day of the week, and its value on a Monday.
_WEEKDAYS = {
    **{"duckdb": ("ISODOW", 1), "postgres": ("ISODOW", 1), "sqlite": ("", 1)},
    **{"bigquery": ("DAYOFWEEK", 2), "spark": ("DAYOFWEEK", 2)},
    "snowflake": ("DAYOFWEEKISO", 1),
}
# Not from the calendar module, which follows the locale where pandas does not.
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
_MONTHS = (
    "January February March April May June July August September October November "
    "December"
)


def text_method(
    steps: Steps, value: Value, name: str, arguments: list[Any], options: dict[str, Any]
) -> Value | None:
    """Translate ``.str.name(...)`` with constant arguments, or return None."""
    text = value.node
    size = call("LENGTH", value.node)
    match name, arguments:
        case "startswith" | "endswith" | "contains", [str() | tuple() as patterns]:
            return _search(steps, value, name, patterns, options)
        case _ if options:
            return None
        case "len", []:
            return Value(steps.let(sql.double(size)), "numbers", value.nullable)
        case "lower" | "upper", []:
            node = call(name.upper(), text)
        case "strip" | "lstrip" | "rstrip", [] | [str()]:
            marks = sql.text(arguments[0]) if arguments else _spaces(steps)
            node = exp.Trim(this=text, expression=marks, position=_SIDES[name])
        case "get", [int(place)]:
            present = op(size, ">", place if place >= 0 else -place - 1)
            node = sql.case([(present, _slice(text, place, place + 1 or None))])
        case "slice", [int() | None] | [int() | None, int() | None]:
            node = _slice(text, *[*arguments, None][:2])
        case _:
            return None
    return Value(steps.let(node), "text", value.nullable, value.boxed)


def _spaces(steps: Steps) -> Node:
    """Spell out Python's white space. Spark's CHR stops at 255."""
    marks = [
        sql.text(chr(code))
        if code > 255 and steps.dialect == "spark"
        else call("CHAR" if steps.dialect == "sqlite" else "CHR", integer(code))
        for code in _SPACES
    ]
    return exp.Paren(this=sql.chain("||", marks))


def _slice(text: Node, start: int | None, stop: int | None) -> Node:
    size = call("LENGTH", text)

    def not_negative(value: Node) -> Node:
        return sql.case([(op(value, "<", 0), integer(0))], value)

    def place(end: int) -> Node:
        return integer(end) if end >= 0 else not_negative(op(size, "-", -end))

    first = place(start or 0)
    last = size if stop is None else place(stop)
    return call("SUBSTR", text, op(first, "+", 1), not_negative(op(last, "-", first)))


def _search(
    steps: Steps, value: Value, name: str, patterns: Any, options: dict[str, Any]
) -> Value | None:
    # LIKE would need escapes, and ignores case in SQLite.
    fill = options.get("na")
    if set(options) - {"na", "regex"} or not isinstance(fill, bool | None):
        return None
    patterns = [patterns] if isinstance(patterns, str) else list(patterns)
    if name == "contains" and options.get("regex", True):
        if set(patterns[0]) & set(".^$*+?{}[]\\()"):
            raise NoSQLError("databases differ in their regular expressions")
        patterns = patterns[0].split("|")
    tests = []
    for pattern in patterns:
        literal = sql.text(pattern)
        size = len(pattern)
        if name == "contains":
            tests.append(op(exp.StrPosition(this=value.node, substr=literal), ">", 0))
        else:
            ends = (0, size) if name == "startswith" or not size else (-size, None)
            tests.append(op(_slice(value.node, *ends), "=", literal))
    found = sql.chain("OR", tests or [sql.FALSE])
    if fill is None and (value.nullable or value.boxed):
        return Value(steps.let(found), "booleans", value.nullable, value.boxed)
    filled = call("COALESCE", found, sql.TRUE if fill else sql.FALSE)
    return Value(steps.let(filled), "booleans", value.nullable)


def date_part(steps: Steps, value: Value, name: str) -> Value | None:
    """Translate ``.dt.name``, or return None."""
    name = _SYNONYMS.get(name, name)
    if name in _SQLITE_FORMATS:
        return Value(steps.let(_extract(steps, value.node, name)), "numbers")
    if name == "quarter":
        month = _extract(steps, value.node, "month")
        quarter = steps.floor(op(op(month, "+", 2), "/", sql.number(3)))
        return Value(steps.let(quarter), "numbers")
    if name == "is_month_start":
        first = op(_extract(steps, value.node, "day"), "=", 1)
        return Value(steps.let(call("COALESCE", first, sql.FALSE)), "booleans")
    if name in ("day_name", "month_name"):
        part, names, start = (
            ("dayofweek", _DAYS, 0) if name == "day_name" else ("month", _MONTHS, 1)
        )
        named = [(integer(i), sql.text(n)) for i, n in enumerate(names.split(), start)]
        node = sql.case(named, of=steps.let(_extract(steps, value.node, part)))
        return replace(value, node=steps.let(node), kind="text")
    return None


def _extract(steps: Steps, time: Node, part: str) -> Node:
    weekday, monday = _WEEKDAYS[steps.dialect]
    if steps.dialect == "sqlite":
        # Without fractions of a second, which SQLite would round up.
        whole = call("SUBSTR", time, integer(1), integer(19))
        value = sql.double(call("STRFTIME", sql.text(_SQLITE_FORMATS[part]), whole))
    else:
        day = "DAYOFYEAR" if steps.dialect in ("bigquery", "snowflake") else "DOY"
        unit = {"dayofweek": weekday, "dayofyear": day}.get(part, part.upper())
        if steps.dialect == "postgres":  # where a date has no hour
            time = sql.cast(time, "TIMESTAMP")
        value = steps.floor(exp.Extract(this=exp.var(unit), expression=time))
    if part != "dayofweek":
        return value
    value = steps.let(op(value, "-", monday))
    return sql.case([(op(value, "<", 0), op(value, "+", 7))], value)
