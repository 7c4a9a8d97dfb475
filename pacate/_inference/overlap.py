"""Whether the arms overlap, and how alike weighting makes them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pacate._data.experiment import Experiment
from pacate._outcomes.encoding import LinearEncoding
from pacate._outcomes.linear_nuisance import controls_of
from pacate._pickling.state import public
from pacate._report import plots
from pacate._report.experiment import experiment_items, experiment_notes
from pacate._report.tables import FigureTable, ItemTable, Summary
from pacate._typing import Array, Axes, Figure
from pacate._util import check_choice


@public("pacate.results")
class Overlap:
    """Propensities and covariate balance, after any clipping or trimming.

    Attributes
    ----------
    propensity : DataFrame
        For the rows of each arm, quantiles of the chance of treatment. With several
        treated arms, quantiles over all rows of the chance of each arm.
    balance : DataFrame
        For each control, the treated mean less the control mean in pooled standard
        deviations: ``raw``, and ``weighted`` by inverse propensity. With several
        treated arms, the largest such gap.
    """

    def __init__(self, experiment: Experiment) -> None:
        rows = experiment.rows("overlap")
        info = experiment.info
        assert rows.propensity is not None
        self._info = info
        members = [rows.arm == k for k in range(len(info.arms))]
        chances = list(rows.propensity)
        if len(members) == 2:
            chances = [rows.propensity[1, member] for member in members]
        self._chances = dict(zip(info.arms, chances, strict=True))
        self.propensity = pd.DataFrame(
            [np.quantile(c, [0, 0.05, 0.5, 0.95, 1]) for c in self._chances.values()],
            pd.Index(info.arms, name="arm"),
            ["min", "5%", "median", "95%", "max"],
        )
        x = controls_of(rows)
        names = list(info.outcome_settings.control_names)
        levels = info.outcome_settings.coded_controls
        if levels is not None or np.isnan(x).any():
            levels = levels or {}
            encoding = LinearEncoding.learn(x, levels)
            x = encoding(x)
            names = encoding.names(names, levels)
        varying = np.flatnonzero(np.ptp(x, axis=1) > 0)
        x = x[varying]
        weights = rows.row_weights

        def means(values: Array, weights: Array) -> Array:
            return np.array(
                [values[:, m] @ weights[m] / weights[m].sum() for m in members]
            )

        raw = means(x, weights)
        weighted = means(x, weights / rows.own(rows.propensity))
        variances = means((x - raw[rows.arm].T) ** 2, weights)
        pooled = np.sqrt((variances[1:] + variances[0]) / 2)
        gaps = {}
        for name, arm_means in [("raw", raw), ("weighted", weighted)]:
            with np.errstate(all="ignore"):  # a control can be constant within arms
                gap = (arm_means[1:] - arm_means[0]) / pooled
            gaps[name] = gap[
                np.nan_to_num(np.abs(gap)).argmax(axis=0), np.arange(len(x))
            ]
        self.balance = pd.DataFrame(gaps, [names[j] for j in varying])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self) -> Summary:
        """Return both tables as a printable summary."""
        tables: list[ItemTable | FigureTable] = [
            ItemTable(experiment_items(self._info)),
            FigureTable(self.propensity, "Propensity, by arm"),
            FigureTable(self.balance, "Standardised difference"),
        ]
        return Summary("Overlap and Balance", tables, experiment_notes(self._info))

    def plot(self, kind: str = "propensity", *, ax: Axes | None = None) -> Figure:
        """Draw each arm's propensities, or the balance before and after weighting.

        Parameters
        ----------
        kind : {"propensity", "balance"}
            What to draw.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if check_choice("kind", kind, ["propensity", "balance"]) == "balance":
            return plots.balance(self.balance, ax)
        return plots.propensities(self._chances, ax)
