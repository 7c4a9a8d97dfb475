"""Rows that vary one covariate and hold the others at typical values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pacate._experiment import columns as col
from pacate._experiment.experiment import Experiment
from pacate._experiment.table import complete_rows
from pacate._util import listing


def profile(
    experiment: Experiment, term: str, at: Mapping[str, Any]
) -> tuple[pd.DataFrame, str, bool]:
    """Return the rows, the column that varies, and whether it takes levels."""
    rows, design = experiment.rows("plot_cate"), experiment.facts.design
    assert experiment.table is not None
    if design.matched_by is None:
        frame, _ = complete_rows(
            experiment.table.select(design.columns).iloc[rows.position]
        )
    else:
        frame = pd.DataFrame(rows.design.T, columns=design.names)
    if (
        term in design.factors
        and len(used := design.factors[term].expression.columns) == 1
    ):
        term = used[0]
    for name in (term, *at):
        if name not in frame:
            raise ValueError(
                f"{name!r} is not a covariate of the model. Name one of "
                f"{listing(frame, 12)}."
            )
    labels = {
        f.expression.bare for f in design.factors.values() if f.levels is not None
    }

    def takes_levels(name: str) -> bool:
        column = frame[name]
        return name in labels or not col.is_number(column) or column.nunique() <= 2

    column, levels = frame[term], takes_levels(term)
    if levels:
        grid: Any = col.in_order(col.distinct(column), col.declared_order(column))
    else:
        grid = np.linspace(column.min(), column.max(), 400)
    typical = {
        name: frame[name].mode().iloc[0] if takes_levels(name) else frame[name].median()
        for name in frame
    }
    return pd.DataFrame({**typical, **at, term: grid}), term, levels
