"""Predict each fitted row from a refit that did not see it. It serves every model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pacate._backends.blocks import Block, fold_splits
from pacate._data.arms import costs_at
from pacate._data.experiment import Experiment
from pacate._typing import Array, Label, PerArm
from pacate._util import progress_bar
from pacate.exceptions import DataError

# From the rows to learn from, to a function that gives other rows' (p, rows) values.
Procedure = Callable[[Block], Callable[[Block], Array]]

_FEATURE = "evaluate without a holdout"


def rows_in_folds(experiment: Experiment, folds: int) -> Block:
    experiment.rows(_FEATURE)  # refuses Dask before any pass over it
    return replace(experiment, blocks=experiment.folded(folds)).rows(_FEATURE)


def predict_out_of_fold(rows: Block, procedure: Procedure, progress: bool) -> Array:
    splits = list(fold_splits(rows))
    parts = []
    with progress_bar(len(splits), "Cross-validating", progress) as bar:
        for train, test in splits:
            parts.append(procedure(rows.take(train))(rows.take(test)))
            bar.update()
    predicted = np.empty((len(parts[0]), len(rows)))
    predicted[:, np.concatenate([test for _, test in splits])] = np.hstack(parts)
    return predicted


def costs_of_fitted_rows(
    experiment: Experiment, rows: Block, cost: PerArm, arms: tuple[Label, ...]
) -> Array:
    """Read another cost for rows that are to be valued, and so must all have one."""
    assert experiment.table is not None
    costs = costs_at(experiment.table, cost, arms)[:, rows.position]
    if np.isnan(costs).any():
        raise DataError("cost is missing in some fitted rows. Fill it.")
    return costs
