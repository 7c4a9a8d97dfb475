"""The boosted outcome model: the mean of a ridge regression and small trees."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from pacate._backends.blocks import Block
from pacate._backends.threads import map_in_order
from pacate._outcomes.encoding import LinearEncoding
from pacate._outcomes.linear_nuisance import controls_of
from pacate._typing import Array
from pacate._util import require

# Each booster has one thread, so that no result depends on their number. Folds run
# side by side instead.
LIGHTGBM = {
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "feature_pre_filter": False,
    "verbose": -1,
    "max_bin": 127,
}
_TREES = {
    "num_leaves": 8,
    "learning_rate": 0.06,
    "min_data_in_leaf": 30,
    "lambda_l2": 10,
}
_ROUNDS = 100


class TreesAndRidge:
    """A regression of a target on inputs, and on their linear encoding.

    Its prediction is ``constant + slopes @ encoded + scale * trees(inputs)``.
    """

    def __init__(
        self,
        x: Array,
        encoded: Array,
        target: Array,
        weights: Array,
        categorical: Collection[int],
    ) -> None:
        lightgbm = require("lightgbm", 'outcome_model="boosted"')
        weights = weights / weights.mean()
        level = np.average(target, weights=weights)
        unit = math.sqrt(np.average((target - level) ** 2, weights=weights)) or 1.0
        # Standardised, since LightGBM holds its target in single precision.
        standard = (target - level) / unit
        data = lightgbm.Dataset(
            x.T, standard, weight=weights, categorical_feature=list(categorical)
        )
        self.booster = lightgbm.train({**LIGHTGBM, **_TREES}, data, _ROUNDS)
        intercept, slopes = _ridge(encoded, standard, weights)
        self.scale = unit / 2
        self.constant = level + self.scale * intercept
        self.slopes = self.scale * slopes

    def predict(self, x: Array, encoded: Array) -> Array:
        trees = self.booster.predict(x.T, num_threads=1)
        return self.constant + self.slopes @ encoded + self.scale * trees


def _ridge(x: Array, target: Array, weights: Array) -> tuple[float, Array]:
    """Regress a target of mean 0 and variance 1; return the intercept and slopes.

    The penalty on the standardised slopes minimises the generalised cross-validation
    error (Golub, Heath and Wahba, 1979).
    """
    rows = len(target)
    mean = x @ weights / weights.sum()
    centred = (x - mean[:, None]) * np.sqrt(weights)
    gram = centred @ centred.T / rows
    cross = centred @ (target * np.sqrt(weights)) / rows
    spread = np.sqrt(np.diag(gram))
    spread[spread <= 1e-12 * np.abs(mean)] = np.inf  # constant in these rows
    eigvals, eigvecs = np.linalg.eigh(gram / np.outer(spread, spread))
    projected = eigvecs.T @ (cross / spread)
    inverse = 1 / (eigvals + np.logspace(-5, 2, 29)[:, None])
    error = 1 - (projected**2 * inverse * (2 - eigvals * inverse)).sum(axis=1)
    spare = np.maximum(1 - (1 + inverse @ eigvals) / rows, 1e-9)
    slopes = eigvecs @ (projected * inverse[np.argmin(error / spare**2)]) / spread
    return -mean @ slopes, slopes


def cross_fit_boosted(rows: Block, categorical: Collection[int]) -> Array:
    """Return (all arms, rows) predicted outcomes, each from the other folds.

    One model serves every arm: it is fitted to the outcome less its arm's mean. So
    the arms' predictions differ by a constant, and add no noise to the heterogeneity.
    """
    x = controls_of(rows)
    weights = rows.row_weights
    encoded = LinearEncoding.learn(x, categorical)(x)
    balancing = (
        weights if rows.propensity is None else weights / rows.own(rows.propensity)
    )
    baseline = np.empty((len(rows.cost) + 1, len(rows)))

    def predict(fold: int) -> None:
        test = rows.fold == fold
        train = ~test & (weights > 0)
        arm = rows.arm[train]
        outcome = rows.outcome[train]
        means = np.bincount(arm, balancing[train] * outcome) / np.bincount(
            arm, balancing[train]
        )
        model = TreesAndRidge(
            x[:, train],
            encoded[:, train],
            outcome - means[arm],
            weights[train],
            categorical,
        )
        baseline[:, test] = means[:, None] + model.predict(x[:, test], encoded[:, test])

    list(map_in_order(predict, np.unique(np.asarray(rows.fold)).tolist()))
    return baseline
