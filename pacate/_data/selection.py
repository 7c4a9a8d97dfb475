"""Which rows an experiment uses, and the reasons that it gives for leaving any out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import MissingDataError

from pacate._backends.shared_scans import together
from pacate._data.labels import Combinations
from pacate._data.layout import Layout
from pacate._data.rows import read_counts
from pacate._formula.expression import Expression
from pacate._formula.transforms import data_arguments, freeze
from pacate._frames import columns as col
from pacate._frames.source import Chunk, Needs, Source
from pacate._frames.table import describe, is_attached
from pacate._outcomes.sample_stats import NO_ROW_LEFT
from pacate._typing import Array, Label
from pacate._util import listing, warn
from pacate.exceptions import DataError, DataWarning


class _MissingValueError(DataError, MissingDataError):
    """Caught as either pacate's error or statsmodels'."""


def row_needs(
    source: Source,
    columns: list[str],
    needed: list[tuple[Expression, bool]],
    counts: str | None,
) -> Needs:
    """Return what a row must have: a value in each column, and of each term."""
    parts = [(part, learn) for term, learn in needed for part in data_arguments(term)]
    columns = [*columns, *(part.bare for part, _ in parts if part.bare is not None)]
    # A count of 0 stands for no row, and must not add a level or move a knot.
    needs = Needs(columns, (), [partial(_counts_nothing, counts)] if counts else [])
    source.counts = counts
    if not (computed := [pair for pair in parts if pair[0].bare is None]):
        return needs
    source.use(needs)
    if source.in_memory:
        source.map(lambda chunk: col.refuse_row_of_units(chunk.frame))
    if source.in_memory and not source.complete:
        return needs
    calls = [partial(_frozen, part, source, learn) for part, learn in computed]
    return replace(needs, terms=together(calls, not source.in_memory))


def _frozen(part: Expression, source: Source, learn: bool) -> Expression:
    return freeze(part, source) if learn else part


def select_rows(source: Source, needs: Needs, missing: str) -> None:
    source.select_rows(needs)
    if source.in_memory and not needs.terms:
        source.map(lambda chunk: col.refuse_row_of_units(chunk.frame))
    _check_missing(source, missing)


def _counts_nothing(name: str, chunk: Chunk) -> Array:
    return read_counts(chunk, name) == 0


def select_strata(
    source: Source, needs: Needs, layout: Layout, arms: Sequence[Label], drop: bool
) -> tuple[Combinations, int]:
    """Number the strata. Refuse, or drop and count, those that lack an arm."""
    cells = Combinations.learn(source, [*layout.strata, layout.treatment]).table
    labels = cells[layout.strata]
    stratum = (
        labels.groupby(list(labels), sort=False, observed=True).ngroup().to_numpy()
    )
    present = np.zeros((stratum.max() + 1, len(arms) + 1), dtype=bool)
    present[stratum, col.encode(cells[layout.treatment], arms)[0]] = True
    complete = np.all(present[:, :-1], axis=1)  # the last column holds unknown arms
    labels = labels.drop_duplicates()
    what = describe(layout.strata[0], "strata")
    if not complete.any():
        raise DataError(
            f"No stratum of {what} has every arm. Strata are the blocks within which "
            "the arms were drawn; clusters that were treated whole go in groups=."
        )
    lacking = [
        r if len(r) > 1 else r[0] for r in labels[~complete].itertuples(False, None)
    ]
    if lacking and not drop:
        raise DataError(
            f"{what} has {len(lacking):,} stratum(s) with only one arm, or without "
            f"some arm: {listing(lacking, 5)}. They give no comparison. Pass "
            'incomplete_strata="drop" to drop them, or merge them with similar '
            "strata."
        )
    strata = Combinations(labels[complete])
    if lacking:
        exclusions = [*needs.exclusions, lambda chunk: strata.codes(chunk) < 0]
        source.select_rows(replace(needs, exclusions=exclusions))
    return strata, len(lacking)


def _check_missing(source: Source, missing: str) -> None:
    counts = ", ".join(
        f"{describe(name) if is_attached(name) else repr(name)} ({count:,})"
        for name, count in source.missing.most_common(6)
    )
    if not source.total:
        raise DataError("The data have no rows. Check any filter or subset.")
    if source.missing and missing != "drop":
        raise _MissingValueError(
            f'There are missing values in {counts}. Pass missing="drop" to drop their '
            "rows."
        )
    if not source.complete and source.undefined:
        raise DataError(NO_ROW_LEFT)
    if not source.complete and not source.missing:
        raise DataError("freq_weights is 0 in every row. It must count the rows.")
    if not source.complete:
        raise DataError(
            f"No row is complete: values are missing in {counts}. Fill them, or leave "
            "the emptiest column out."
        )


def report_undefined(count: int, missing: str) -> None:
    if not count:
        return
    cause = (
        f"A term of the formula is NaN in {count:,} row(s) that have no missing value, "
        "as with the log of a negative number."
    )
    if missing != "drop":
        raise _MissingValueError(f'{cause} Change the term, or pass missing="drop".')
    warn(f"{cause} They are dropped; change the term to keep them.", DataWarning)
