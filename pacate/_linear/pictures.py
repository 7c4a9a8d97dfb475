"""The plots of a linear fit."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pacate import _plots
from pacate._core.loss import best_arm
from pacate._experiment.profile import profile
from pacate._linear.inference import Inference
from pacate._linear.prediction import Prediction
from pacate._policy.fitted import Fitted


class Pictured(Fitted, Inference):
    """Turns a fit into the tables that the plots draw."""

    @property
    @abstractmethod
    def attention(self) -> pd.Series: ...

    @abstractmethod
    def get_prediction(self, data: Any) -> Prediction: ...

    def plot_cate(
        self, term: str, *, at: Mapping[str, Any] | None = None, ax: Any = None
    ) -> Any:
        """Draw the effect along a covariate, with its band, cost and treated region.

        Parameters
        ----------
        term : str
            The covariate.
        at : mapping, optional
            Values for other covariates. The rest are held at their median or most
            common level, and a cost that varies by row at its median.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        experiment = self._experiment_for("plot_cate")
        rows, term, levels = profile(experiment, term, at or {})
        found = self.get_prediction(rows)
        effect = found.predicted_mean.to_numpy().reshape(len(rows), -1).T
        ends = found.conf_int().reshape(len(rows), -1, 2).T
        cost = np.median(experiment.rows("plot_cate").cost, axis=1)
        best = best_arm(effect, cost[:, None])
        curves = {
            arm: pd.DataFrame(
                {"value": effect[k], "lower": ends[0, k], "upper": ends[1, k]},
                rows[term],
            ).assign(cost=cost[k], treat=best == k + 1)
            for k, arm in enumerate(self._facts.arms[1:])
        }
        return _plots.effect(curves, term, self._facts.outcome_name, levels, ax)

    def plot_attention(self, *, ax: Any = None) -> Any:
        """Draw how rows, and the fit's attention, spread about the decision boundary.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        rows = self._experiment_for("plot_attention").rows("plot_attention")
        gain = (self._rule.effects(rows.design) - rows.cost).max(axis=0)
        weights = rows.weigh(np.ones(len(rows)))
        return _plots.attention(gain, weights, weights * self.attention.to_numpy(), ax)

    def plot_coefficients(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the coefficients with their intervals.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability ``1 - alpha``.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, arms = self._estimates.summary_frame(alpha), self._facts.arms[1:]
        tables = {
            arm: table.loc[arm] if self._facts.spec.several else table for arm in arms
        }
        return _plots.coefficients(tables, 1 - alpha, ax)
