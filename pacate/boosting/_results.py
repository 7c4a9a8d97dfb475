"""The results of the boosted model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pacate._backends.blocks import Block
from pacate._base.model import BaseModel
from pacate._base.staged import StagedResults
from pacate._fitting.objective import Objective
from pacate._fitting.sigma_path import Search
from pacate._page.document import Part
from pacate._page.report import importance_in_words
from pacate._pickling.state import public
from pacate._policy.effects import Effects
from pacate._report import plots
from pacate._report.covariate import covariate_grid, draw_effect, sample_places
from pacate._report.tables import FigureTable, Summary
from pacate._typing import Array, Axes, Figure
from pacate._util import warn
from pacate.boosting._family import BoostedFit, fit_boosted

_SAMPLE_ROWS = 2000  # for importances, and a quarter of it for plots
_GRID_POINTS = 60


@public("pacate.results")
class BoostedResults(StagedResults):
    """Boosted trees. They have no coefficients, and so no inference on them.

    Attributes
    ----------
    sigma : float
        The scale of the stage that was kept.
    rounds : int
        Rounds of boosting in the rule; 0 if it has no trees.
    table : DataFrame
        For each stage, its ``sigma``; held-out ``profit``, ``se``, ``mse`` and
        ``paired_se``; the ``rounds`` so far; and whether it was ``selected``.
    nobs : int
        Rows used.
    model : BoostedCATE
    """

    def __init__(
        self,
        model: BaseModel,
        objective: Objective,
        search: Search,
        max_rounds: int,
        fit: BoostedFit,
    ) -> None:
        self._objective = objective
        self._max_rounds = max_rounds
        stages = fit.choice.candidates
        effect = fit.out_of_fold
        self.rounds = fit.choice.best.fit.rounds
        self._has_line = any(arm.slopes.any() for arm in fit.effects.arms)
        if not (self.rounds or self._has_line):
            # The folds' constants differ by chance, which would pass for a ranking.
            effect = fit.effects(fit.rows.design)
        table = fit.choice.table(rounds=[stage.fit.rounds for stage in stages])
        super().__init__(model, fit.effects, search, table, fit.rows, effect)
        if fit.choice.best.fit.cut_short:
            warn(
                "The held-out loss was still falling at the last round. Raise "
                "max_rounds.",
                ConvergenceWarning,
            )

    def _reasons(self) -> list[Part]:
        return importance_in_words(self.importance)

    def _refit(self, rows: Block) -> Effects:
        return fit_boosted(
            rows, self._info, self._objective, self._search, self._max_rounds, False
        ).effects

    def _sample(self, feature: str, count: int) -> Array:
        return sample_places(self._experiment_for(feature).given_rows(feature), count)

    @cached_property
    def importance(self) -> pd.Series:
        """Each input's share in how the predicted effect varies, largest first.

        It is the mean squared change in the prediction when that input is shuffled
        among the rows, scaled to add up to 1. All are 0 if the effect is constant.
        It describes the rule, and is no test.
        """
        design = self._experiment_for("importance").given_rows("importance").design
        x = design[:, self._sample("importance", _SAMPLE_ROWS)]
        order = np.random.default_rng(0).permutation(x.shape[1])
        terms = self._info.design.terms()
        effect = self._rule.effects(x)
        changes = []
        for columns in terms.values():
            shuffled = x.copy()
            shuffled[columns] = x[columns][:, order]
            changes.append(np.mean((self._rule.effects(shuffled) - effect) ** 2))
        shares = pd.Series(
            np.divide(changes, sum(changes) or 1), list(terms), name="importance"
        )
        return shares.sort_values(ascending=False, kind="stable")

    def remove_data(self) -> None:
        _ = self.importance  # cached while the rows are here
        super().remove_data()

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the held-out figures and the leading inputs as a printable summary."""
        items = [
            ("Starts from", "shrunken line" if self._has_line else "average effect"),
            ("Rounds of trees", str(self.rounds)),
        ]
        notes = [
            "Trees have no coefficients to test. For those, use ProfitAlignedCATE."
        ]
        if not self.rounds:
            rule = (
                "a shrunken line" if self._has_line else "the same effect for every row"
            )
            notes.insert(
                0, f"No trees clearly helped on held-out rows, so the rule is {rule}."
            )
        summary = self._summary(
            "BoostedCATE Results", self._objective.threshold, items, notes, alpha
        )
        if len(leading := self.importance[self.importance >= 0.005][:10]):
            summary.tables.append(FigureTable(leading.to_frame(), "Input"))
        return summary

    def plot_importance(self, *, ax: Axes | None = None) -> Figure:
        """Draw ``importance`` for the 20 leading inputs.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.importance(self.importance[:20], ax)

    def plot_cate(
        self,
        term: str,
        *,
        at: Mapping[str, object] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the effect along a covariate, with the cost.

        The curve is the mean prediction over fitted rows, each given that value of
        the covariate. The band holds the middle 80% of those rows' predictions; it
        is not a confidence interval. Bars show the share of the fitted rows treated.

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
        along = covariate_grid(experiment, term, at or {}, _GRID_POINTS)
        frame = along.frame.iloc[self._sample("plot_cate", _SAMPLE_ROWS // 4)].assign(
            **at or {}
        )
        rows = pd.concat(
            [frame.assign(**{along.name: value}) for value in along.values]
        )
        effect = self._rule.effects(self._rows(rows).design)
        effect = effect.reshape(-1, len(along.values), len(frame))
        ends = np.quantile(effect, [0.1, 0.9], axis=2)
        return draw_effect(
            experiment,
            along,
            self._rule.effects,
            effect.mean(axis=2),
            ends,
            "Mean effect, with the middle 80% of rows",
            ax,
        )
