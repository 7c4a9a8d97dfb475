"""The arms of an experiment, and arguments that are given arm by arm."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pacate._formula.matrix import is_frame
from pacate._frames import columns as col
from pacate._frames.source import Chunk, Source, values_of
from pacate._frames.table import Ref, Table, as_frame, describe
from pacate._typing import Array, ByArmTable, Label, PerArm
from pacate._util import listing
from pacate.exceptions import DataError

# One reference for every treated arm, or one for each label.
ByArm = Ref | dict[Label, Ref]

MAX_ARMS = 20


def find_arms(
    source: Source, column: str, control: Label, multi_arm: bool
) -> tuple[Label, ...]:
    """Return the arms' labels, the control first."""

    def census(chunk: Chunk) -> tuple[Counter[Label], list[Label] | None]:
        found, counts = col.count_distinct(chunk[column], 100)
        rows = Counter(dict(zip(found, counts.tolist(), strict=True)))
        return rows, col.declared_order(chunk[column])

    parts = source.map(census)
    labels = col.merge_labels([(list(rows), order) for rows, order in parts])
    what = describe(column, "treatment")
    listed = listing(labels)
    if duplicates := col.near_duplicates(labels):
        raise DataError(
            f"{what} has labels that {col.describe_duplicates(duplicates)} "
            f"(found {listed})."
        )
    if len(labels) == 1:
        dropped = " once incomplete rows are dropped" if source.missing else ""
        raise DataError(
            f"{what} has only the value {listed}{dropped}, so one arm is empty. Both "
            "treated and control rows are needed."
        )
    if len(labels) > MAX_ARMS:
        raise DataError(
            f"{what} has more than {MAX_ARMS} values: {listed}. It must name each "
            "row's arm; bin a dose into a few arms first."
        )
    rows = sum((rows for rows, _ in parts), Counter[Label]())
    stray = [label for label in labels if rows[label] == 1]
    if stray and len(labels) - len(stray) >= 2 and source.counts is None:
        raise DataError(
            f"{what} has the label(s) {listing(stray)} in one row only, which would "
            "leave an arm all but empty. Correct the stray label, or set it to NaN."
        )
    if len(labels) > 2 and not multi_arm:
        raise DataError(
            f"{what} has {len(labels)} labels: {listed}. This model compares two arms. "
            "Keep two with subset=, or fit them all with pacate.MultiArmCATE."
        )
    if control is None:
        if labels not in ([0, 1], [1, 0]):
            raise DataError(
                f"{what} has the values {listed}, not 0/1 or booleans. Name the "
                "untreated one with control=."
            )
        control = 0
    if control not in labels:
        raise DataError(
            f"control={control!r} is not a value of {what}, which has {listed}. Name "
            "the untreated one exactly."
        )
    first = labels.pop(labels.index(control))
    return (first, *labels)


def label_by_arm(
    values: Array,
    index: pd.Index,
    name: str | None,
    arms: Sequence[Label],
    multi_arm: bool,
) -> ByArmTable:
    """Present (treated arms, rows) values as a Series, or with a column per arm."""
    if multi_arm:
        return pd.DataFrame(values.T, index, pd.Index(arms[1:]), copy=True)
    return pd.Series(values[0], index, name=name, copy=True)


def by_label(value: Any, table: Table, arms: Sequence[Label] | None = None) -> PerArm:
    """Read a frame's columns, or a short Series, as one value for each arm.

    Before the arms are known, a Series is by arm if it is too short to be per row.
    """
    if is_frame(value) and not isinstance(value, pd.Series | dict):
        columns = dict(as_frame(value).items())
        if len(columns) > 1:
            keep = isinstance(value, pd.DataFrame)  # whose index aligns it
            return {
                k: column if keep else column.array for k, column in columns.items()
            }
    if not isinstance(value, pd.Series) or len(value) > MAX_ARMS:
        return value
    if arms is None:
        return value if table.has_length(len(value)) else value.to_dict()
    if len(arms) <= 2:
        return value
    own_column = value.name in table.names and value.equals(table.frame[value.name])
    labelled = (
        set(arms[1:]) <= set(value.index) <= set(arms) and value.get(arms[0], 0) == 0
    )
    return value.to_dict() if labelled and not own_column else value


def refer_by_arm(table: Table, value: PerArm, what: str) -> ByArm:
    if isinstance(value, Mapping):
        return {
            k: table.refer(v, f"{what}[{k!r}]", number=True) for k, v in value.items()
        }
    return table.refer(value, what, number=True)


def columns_in(value: ByArm | Sequence[Ref] | None) -> list[str]:
    refs = (
        value.values()
        if isinstance(value, dict)
        else value
        if isinstance(value, list)
        else [value]
    )
    return [ref for ref in refs if isinstance(ref, str)]


def match_labels(value: dict[Label, Ref], arms: Sequence[Label]) -> dict[Label, Ref]:
    """Let the text of a label stand for it, as a polars frame's columns must."""
    named = {str(arm): arm for arm in arms}
    return {
        key if key in arms else named.get(str(key), key): ref
        for key, ref in value.items()
    }


def for_treated(value: ByArm, arms: Sequence[Label], what: str) -> list[Ref]:
    """Return one reference for each treated arm."""
    if not isinstance(value, dict):
        return [value] * (len(arms) - 1)
    value = match_labels(value, arms)
    if unknown := [label for label in value if label not in arms]:
        raise DataError(
            f"{what} names {listing(unknown)}, but the arms are {listing(arms)}."
        )
    if absent := [label for label in arms[1:] if label not in value]:
        raise DataError(
            f"{what} has no entry for the arm(s) {listing(absent)}. Add them."
        )
    return [value[label] for label in arms[1:]]


def costs_for(value: ByArm, arms: Sequence[Label]) -> list[Ref]:
    refs = for_treated(value, arms, "cost")
    if isinstance(value, dict) and match_labels(value, arms).get(arms[0], 0) != 0:
        raise DataError(
            f"cost has an entry for the control, {arms[0]!r}. Costs are relative to "
            "the control: subtract its cost from the others and leave it out."
        )
    return refs


def costs_at(table: Table, cost: PerArm, arms: Sequence[Label]) -> Array:
    """Return (treated arms, rows) costs for every row of a table; NaN if missing."""
    table = table.copy()
    refs = costs_for(refer_by_arm(table, by_label(cost, table, arms), "cost"), arms)
    return values_of(Chunk.of(table, columns_in(refs)), refs, "cost")
