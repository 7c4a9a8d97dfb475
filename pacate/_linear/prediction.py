"""Linear effects with intervals: for given rows, and along one covariate."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from pacate._data.experiment import Experiment
from pacate._frames import columns as col
from pacate._inference.estimate import Prediction
from pacate._policy.effects import Effects
from pacate._policy.rule import TargetingRule
from pacate._report.covariate import covariate_grid, draw_effect
from pacate._typing import Axes, Data, Figure
from pacate.exceptions import NotApplicableError


def predict_with_errors(
    rule: TargetingRule,
    data: Data | None,
    simultaneous: bool,
    transform: bool = True,
) -> Prediction:
    if col.is_dask(data):
        raise NotApplicableError(
            "get_prediction is not supported on a Dask DataFrame. Use predict, or "
            "compute the rows first."
        )
    errors = rule._errors_root()
    assert errors is not None
    root, df = errors
    rows = rule._rows(data, transform)
    by_arm = np.split(root, len(rule.arms) - 1)
    loadings = np.stack([rows.design.T @ part for part in by_arm], axis=1)
    mean = rule._rule.label(rule._rule.predict(rows.design), rows.labels)
    return Prediction(mean, loadings, df, simultaneous)


def plot_effect(
    experiment: Experiment,
    effects: Effects,
    predict: Callable[[pd.DataFrame], Prediction],
    term: str,
    at: Mapping[str, object],
    ax: Axes | None,
) -> Figure:
    """Draw the effect along one covariate, with the others at typical values."""
    grid = covariate_grid(experiment, term, at, 400)
    prediction = predict(grid.typical_rows(at))
    count = len(grid.values)
    effect = prediction.predicted_mean.to_numpy().reshape(count, -1).T
    ends = prediction.conf_int().reshape(count, -1, 2).T
    return draw_effect(experiment, grid, effects, effect, ends, None, ax)
