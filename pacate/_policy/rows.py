"""Rows to score: the caller's new ones, with their costs, weights and counts."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._data.arms import costs_at
from pacate._data.rows import read_counts, read_weights
from pacate._formula.design import Design
from pacate._formula.new_rows import design_rows
from pacate._formula.one_row import design_of_one_row
from pacate._frames import columns as col
from pacate._frames.source import Chunk
from pacate._frames.table import Table
from pacate._policy.effects import Rule
from pacate._report.covariate import covariates
from pacate._typing import Array, Data, PerArm
from pacate._util import warn
from pacate.exceptions import DataWarning, NotApplicableError

_FAR, _VERY_FAR = 1, 10  # beyond the fitted range, in widths of it


class Rows(NamedTuple):
    """Rows to score. Those with a missing value are NaN in ``design``.

    The rest is read only when it is asked for, since ``predict`` needs none of it.
    """

    labels: pd.Index
    design: Array
    costs: Callable[[PerArm | None], Array]  # for a ``cost`` argument
    covariates: Callable[[], pd.DataFrame]  # the caller's own columns
    counts: Callable[[], Array]  # the units that each row stands for; NaN if missing
    weights: Callable[[], Array]  # any sampling weight times that count

    def only(self, known: Array) -> Rows:
        """Mark the other rows as incomplete."""
        return self._replace(design=np.where(known, self.design, np.nan))

    def refuse_counts(self) -> None:
        """Refuse to list rows that stand for several units each."""
        if (self.counts() != 1).any():
            raise NotApplicableError(
                "budget and share are not supported on rows with freq_weights, since "
                "the list would end inside a row. Pass data with one row for each "
                "unit, and without the column of counts. To forecast such a list, use "
                "evaluate."
            )


def new_rows(rule: Rule, data: Data, transform: bool = True) -> Rows:
    """Read rows as the rule's design does, or else take them for the design itself."""
    reader = rule.design
    if transform and (one := design_of_one_row(reader, data)) is not None:
        design = one
        labels = pd.Index([0])
        table: Callable[[], Table] = cache(partial(Table.of, data))
    else:
        if not transform:
            by_name = set(reader.names) <= set(getattr(data, "columns", ()))
            reader = Design.of_matrix(reader.names, "name" if by_name else "position")
        opened, design = design_rows(reader, data)
        labels = opened.index

        def table() -> Table:
            return opened

    _warn_if_far_outside(rule, design)

    def costs(cost: PerArm | None) -> Array:
        return costs_at(table(), rule.cost if cost is None else cost, rule.arms)

    def counts() -> Array:
        return _column_or_ones(table(), rule.counts, read_counts)

    return Rows(
        labels=labels,
        design=design,
        costs=costs,
        covariates=lambda: covariates(reader, table(), design),
        counts=counts,
        weights=lambda: _column_or_ones(table(), rule.weights, read_weights) * counts(),
    )


def _warn_if_far_outside(rule: Rule, design: Array) -> None:
    """Warn of any row that is very far from the fitted ones, or if most are far."""
    if rule.ranges is None or not design.shape[1]:
        return
    low, high = rule.ranges
    lowest = np.fmin.reduce(design, axis=1)
    highest = np.fmax.reduce(design, axis=1)
    widths = np.fmax(low - lowest, highest - high) / (high - low)
    for j in np.flatnonzero(widths > _FAR):
        beyond = np.fmax(low[j] - design[j], design[j] - high[j]) / (high[j] - low[j])
        # A long tail is apt to reach a little further in more rows.
        most = len(beyond) >= 20 and np.mean(beyond > _FAR) > 0.5
        if count := np.sum(beyond > (_FAR if most else _VERY_FAR)):
            value = design[j, np.nanargmax(beyond)]
            effect = (
                "are held at the nearest fitted value"
                if rule.design.coded
                else "are extrapolated"
            )
            warn(
                f"{rule.design.names[j]} lies far outside its fitted range, "
                f"{low[j]:.4g} to {high[j]:.4g}, in {count:,} row(s), as far as "
                f"{value:.4g}. Their effects {effect}. Check its units, and any codes "
                "for missing values.",
                DataWarning,
            )
            return


def _column_or_ones(
    table: Table, name: str | None, read: Callable[[Chunk, str], Array]
) -> Array:
    """Read a column that the model was given, if these rows have it too."""
    values = np.ones(len(table.index))
    if name is not None and name in table.names:
        chunk = Chunk.of(table, [table.require(name, "The model")])
        missing = col.is_missing(chunk.frame[name])
        values[missing] = np.nan
        values[~missing] = read(chunk.take(np.flatnonzero(~missing)), name)
    return values
