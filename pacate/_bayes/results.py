"""The results of the default model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.iolib import smpickle

from pacate._backends.blocks import Block
from pacate._base.model import BaseModel
from pacate._base.results import BaseResults
from pacate._bayes.drivers import Driver, as_table, find_drivers
from pacate._bayes.fitting import ArmFit
from pacate._bayes.procedure import Fitted, fit_rule
from pacate._bayes.pruning import Spread
from pacate._bayes.wording import OTHER_ROWS, Wording
from pacate._frames import columns as col
from pacate._inference.estimate import Prediction, critical_value
from pacate._outcomes.features import FeatureModel
from pacate._page.document import Part
from pacate._page.report import drivers_in_words
from pacate._pickling.state import public
from pacate._policy.effects import Rule
from pacate._report.covariate import covariate_grid, draw_effect, sample_places
from pacate._report.experiment import by_arm_items, experiment_items, experiment_notes
from pacate._report.tables import FigureTable, ItemTable, Summary
from pacate._typing import Array, Axes, Data, Figure, FilePath
from pacate._util import refused
from pacate.exceptions import NotApplicableError

_NO_COEFFICIENTS = (
    "it has no coefficients. See drivers and evaluate, or use ProfitAlignedCATE."
)
_SAMPLE_ROWS = 20_000  # for the drivers' words
_PLOTTED_ROWS, _GRID_POINTS = 500, 60


@public("pacate.results")
class BayesianResults(BaseResults):
    """The posterior of the effects, and the rule that follows from its mean.

    Attributes
    ----------
    drivers : DataFrame
        What the effect varies with, the likeliest first; by arm if there are several.
        ``probability`` is that the driver is there, with the sign shown. ``size`` is
        the difference that it makes to the effect, for the rows in ``comparison``.
        ``se``, and the 95% interval ``lower`` to ``upper``, are given that it is there.
        "A little of every column" has no sign, and 0.4 is its probability beforehand.
    left_out : dict
        For each column that was not used, the reason.
    nobs : int
        Rows used.
    model : BayesianCATE
    """

    conf_int = refused("conf_int", "see drivers, get_prediction and ate.")
    regret = refused("regret", _NO_COEFFICIENTS)
    plan = refused("plan", _NO_COEFFICIENTS)
    shrink = refused("shrink", "its effects are shrunken already.")
    test_heterogeneity = refused("test_heterogeneity", _NO_COEFFICIENTS)

    def __init__(self, model: BaseModel, fitted: Fitted) -> None:
        # A posterior mean needs no calibration, and no sigma.
        super().__init__(model, math.inf, 1.0, fitted.effects)
        self._rule = replace(self._rule, takeup=fitted.takeup)
        rows = fitted.rows
        trial = fitted.trial
        sample = rows.design[:, sample_places(rows, _SAMPLE_ROWS)]
        sample = np.vstack([sample, trial.baseline.score(sample)])
        wording = Wording(self._info.design, trial.baseline, sample)
        tables = [
            as_table(_drivers(arm, wording, trial.own), fitted.margin)
            for arm in trial.arms
        ]
        self._drivers = tables[0]
        if self._rule.multi_arm:
            self._drivers = pd.concat(tables, keys=self.arms[1:], names=["arm"])
        self._spreads = [_spread(arm) for arm in trial.arms]
        self._shares = self._shares_listed()
        self._check(1 - self._shares[0])

    def _describe(self) -> str:
        return self.model._describe()

    def _displayed(self) -> tuple[pd.DataFrame, str, list[str]]:
        return self.drivers.drop(columns=["se", "comparison"]), "Driver", []

    def _reasons(self) -> list[Part]:
        return drivers_in_words(self.drivers)

    def _refit_rule(self, rows: Block) -> Rule:
        fitted = fit_rule(rows, self._info, self._rule.takeup)
        return replace(self._rule, effects=fitted.effects, takeup=fitted.takeup)

    @property
    def drivers(self) -> pd.DataFrame:
        """The table of what the effect varies with, the likeliest first."""
        return self._with_intervals(0.05)

    def _with_intervals(self, alpha: float) -> pd.DataFrame:
        table = self._drivers.copy()
        half_width = critical_value(alpha, math.inf) * table["se"]
        table.insert(3, "lower", table["size"] - half_width)
        table.insert(4, "upper", table["size"] + half_width)
        return table

    @property
    def left_out(self) -> dict[str, str]:
        """For each column that was not used, the reason."""
        return dict(self._info.design.left_out)

    def _interval_margins(self, alpha: float) -> Callable[[Array], Array]:
        multiple = critical_value(alpha, math.inf)
        return partial(_half_widths, self._rule, self._spreads, multiple)

    def get_prediction(self, data: Data | None = None) -> Prediction:
        """Predict effects with their posterior standard deviations.

        Parameters
        ----------
        data : DataFrame or array, optional
            As for ``predict``.

        Returns
        -------
        Prediction
            Its intervals cover the true effects on average over the rows. They are too
            narrow where the effect follows a pattern that the model has missed.
        """
        if col.is_dask(data):
            raise NotApplicableError(
                "get_prediction is not supported on a Dask DataFrame. Use augment."
            )
        rule = self._rule
        rows = self._rows(data)
        sd = _half_widths(rule, self._spreads, 1.0, rows.design)
        mean = rule.label(rule.predict(rows.design), rows.labels)
        return Prediction(mean, sd.T[:, :, None], math.inf, False)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the trial, the average effect and the drivers.

        Parameters
        ----------
        alpha : float
            Intervals cover with probability ``1 - alpha``.

        Returns
        -------
        Summary
            Print it, or show it in a notebook.
        """
        info = self._info
        multi_arm = self._rule.multi_arm
        columns = f"{len(self.columns)} ({len(self.left_out)} left out)"
        items = [*experiment_items(info), ("Columns", columns)]
        items += by_arm_items("Share recommended", self._shares[1:], info)
        average = self.ate().summary_frame(alpha)
        average.index = [f"{arm}" if multi_arm else "all rows" for arm in self.arms[1:]]
        drivers = self._with_intervals(alpha)
        if multi_arm:
            drivers.index = [f"[{arm}] {words}" for arm, words in drivers.index]
        tables = [ItemTable(items), FigureTable(average, "Average effect")]
        notes = [caution.message for caution in self._cautions]
        if len(drivers):
            figures = drivers[["probability", "size", "lower", "upper"]]
            tables.append(FigureTable(figures, "Driver"))
            compared = drivers["comparison"][drivers["comparison"] != OTHER_ROWS]
            comparisons = "".join(f" {k}: {v}." for k, v in compared.items())
            notes.append(
                "A driver's probability is that it is there, with the sign shown. Its "
                f"size and {100 * (1 - alpha):g}% interval are given that it is, and "
                f"are effects on {info.units}. A condition's rows are compared with "
                f"the others.{comparisons}"
            )
        if self.left_out:
            reasons = "; ".join(f"{c} {why}" for c, why in self.left_out.items())
            notes.append(f"Left out: {reasons}.")
        return Summary("BayesianCATE Results", tables, notes + experiment_notes(info))

    def save(self, fname: FilePath, remove_data: bool = False) -> None:
        """Pickle the results, first calling ``remove_data`` if asked."""
        if remove_data:
            self.remove_data()
        smpickle.save_pickle(self, fname)

    def plot_cate(
        self,
        term: str,
        *,
        at: Mapping[str, object] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the effect along a covariate, with the cost.

        The curve is the mean prediction over fitted rows, each given that value of
        the covariate, with its 95% posterior interval. Bars show the share of the
        fitted rows treated.

        Parameters
        ----------
        term : str
            The covariate.
        at : mapping, optional
            Values at which to fix other covariates.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        experiment = self._experiment_for("plot_cate")
        effects = self._rule.effects
        assert isinstance(effects, FeatureModel)
        along = covariate_grid(experiment, term, at or {}, _GRID_POINTS)
        places = sample_places(experiment.given_rows("plot_cate"), _PLOTTED_ROWS)
        frame = along.frame.iloc[places].assign(**at or {})
        rows = pd.concat([frame.assign(**{along.name: v}) for v in along.values])
        means = []
        errors = []
        for design in np.split(self._rows(rows).design, len(along.values), axis=1):
            margins = np.broadcast_to(effects.margins(design), len(frame))
            inputs = effects.inputs(design)
            means.append(effects(design).mean(axis=1))
            errors.append(
                [s.of_total(inputs, margins / len(frame)) for s in self._spreads]
            )
        mean = np.transpose(means)
        half_width = critical_value(0.05, math.inf) * np.transpose(errors)
        ends = np.array([mean - half_width, mean + half_width])
        return draw_effect(
            experiment, along, effects, mean, ends, "Effect, with 95% interval", ax
        )


def _drivers(arm: ArmFit, wording: Wording, own: int) -> list[Driver]:
    """List any index, and then the drivers of the fit without it."""
    if arm.plain is None:
        return []
    # The baseline is fitted to all arms, so it holds a part of any strong effect. That
    # helps to predict it, but would credit the baseline with what the columns do.
    by_columns = arm.plain.without(arm.plain.prior.baseline)
    named = arm.plain if arm.plain.clearly_beats(by_columns) else by_columns
    drivers = find_drivers(named, wording, own)
    if arm.indexed is None:
        return drivers
    with_index = find_drivers(arm.indexed, wording, own)
    return [*(d for d in with_index if d.inputs == {own + 1}), *drivers]


def _spread(arm: ArmFit) -> Spread:
    # An index counts as known, so a posterior that has it would be too sure.
    if arm.plain is None:
        return Spread.constant(arm.level_se)
    return Spread.of(arm.plain, arm.level_se)


def _half_widths(
    rule: Rule, spreads: Sequence[Spread], multiple: float, design: Array
) -> Array:
    effects = rule.effects
    assert isinstance(effects, FeatureModel)
    inputs = effects.inputs(design)
    sd = np.array([spread(inputs) for spread in spreads]) * np.abs(
        effects.margins(design)
    )
    if rule.takeup is not None and rule.takeup.unmoved:
        sd = np.where(rule.takeup(design) == 0, np.nan, sd)
    return multiple * sd
