"""The results of ``shrink``."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib import smpickle

from pacate._backends.blocks import Block
from pacate._backends.threads import single_threaded_blas
from pacate._base.call import fitting_call
from pacate._fitting.problem import Problem
from pacate._fitting.sigma_path import Search
from pacate._formula.design import Design
from pacate._inference.diagnostics import (
    Diagnostic,
    FitStatistics,
    calibration_sums,
    fit_statistics,
)
from pacate._inference.estimate import Prediction, square_root
from pacate._inference.shrinkage import (
    Posterior,
    shrink_fit,
    shrink_least_squares,
    term_bases,
)
from pacate._linear.base_model import BaseLinearModel
from pacate._linear.family import refit
from pacate._linear.outlook import OutlookMixin
from pacate._linear.prediction import plot_effect, predict_with_errors
from pacate._linear.table_makers import StackedForTables
from pacate._page.document import Part
from pacate._page.report import coefficients_in_words
from pacate._pickling.state import public
from pacate._policy.effects import Effects, LinearEffects
from pacate._policy.planning import Uncertainty
from pacate._policy.regret import normal_draws
from pacate._report import plots
from pacate._report.experiment import by_arm_items, experiment_items, experiment_notes
from pacate._report.tables import FigureTable, ItemTable, Summary
from pacate._typing import Array, Axes, Data, Figure, Figures, FilePath, Label
from pacate._util import check_number, warn
from pacate.exceptions import DivergenceWarning


@public("pacate.results")
class ShrunkResults(StackedForTables, OutlookMixin):
    """A linear rule whose heterogeneity is shrunk as far as the evidence asks.

    Its intervals are posterior ones. For tests, use the fit that it came from.

    Attributes
    ----------
    params, bse : Series or DataFrame
        The coefficients' posterior means and standard deviations; with several
        treated arms, a column for each.
    prob_heterogeneity : float or Series
        The posterior probability, from even odds, that the effect varies with the
        formula's terms at all; by arm if there are several.
    sigma : float
        The scale of the fit that was shrunk.
    nobs : int
        Rows used.
    """

    model: BaseLinearModel

    def __init__(
        self,
        model: BaseLinearModel,
        fit_stats: FitStatistics,
        search: Search | None,
        covariance: tuple[str, Mapping[str, object]],
        cautions: tuple[Diagnostic, ...],
    ) -> None:
        self.model = model
        problem = model._problem("shrink")
        info = model._info
        self._search = search
        self._covariance = covariance
        self._cautions = cautions
        self._terms = _terms_by_covariates(problem, info.design)
        self._posterior = self._shrink(problem, fit_stats)
        self._unshrunk = problem.moments.to_params(fit_stats.coef).ravel()
        effects = LinearEffects(problem.moments.to_params(self._posterior.coef))

        def sums(block: Block) -> Array:
            return calibration_sums(block, effects.params @ block.design)

        above, below = problem.blocks.reduce(sums)
        super().__init__(
            model, fit_stats.sigma, above / below if below else math.nan, effects
        )
        self._shares = self._shares_listed()
        self.params: Figures = info.label_params(effects.params.ravel())
        self.bse: Figures = info.label_params(
            np.sqrt(np.maximum(np.diag(self.cov_params()), 0))
        )
        varies = self._posterior.prob_varies
        self.prob_heterogeneity: Figures = (
            pd.Series(varies, pd.Index(self.arms[1:]))
            if info.spec.multi_arm
            else float(varies[0])
        )

    def _displayed(self) -> tuple[pd.DataFrame, str, list[str]]:
        columns = {"coef": self.params, "post. sd": self.bse}
        table = pd.DataFrame(
            {name: np.ravel(figures, "F") for name, figures in columns.items()},
            self._info.param_index(self._info.design.names),
        )
        return table, "", []

    @property
    def _covariance_type(self) -> tuple[str, Mapping[str, object]]:
        return self._covariance

    def _reasons(self) -> list[Part]:
        params = pd.Series(np.ravel(self.params, "F"))
        return coefficients_in_words(params, self.conf_int())

    def _fitting_call(self) -> str:
        return f"{fitting_call(self._covariance[0])}.shrink()"

    def _shrink(self, problem: Problem, fit_stats: FitStatistics | None) -> Posterior:
        bases = term_bases(problem.moments, self._terms)
        with single_threaded_blas():
            if fit_stats is None:
                return shrink_least_squares(problem, bases, self._sampling)
            return shrink_fit(problem, fit_stats, bases, self._sampling)

    def _refit(self, rows: Block) -> Effects:
        problem, solution = refit(rows, self.model, self._search, 0.0)
        fit_stats = None
        if solution.converged:
            fit_stats = fit_statistics(problem, solution, problem.moments.ridge(0))
        else:
            warn(
                f"A fold's refit diverged at sigma={self.sigma:.4g}, so least squares "
                "was shrunk in its place. Raise sigma.",
                DivergenceWarning,
            )
        coef = self._shrink(problem, fit_stats).coef
        return LinearEffects(problem.moments.to_params(coef))

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' posterior covariance."""
        transform = self.model._moments.transform
        cov = transform @ self._posterior.cov @ transform.T
        index = self._info.param_index(self._info.design.names)
        return pd.DataFrame((cov + cov.T) / 2, index, index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each coefficient's central posterior interval, in columns 0 and 1.

        A slope is exactly 0 if the effect is constant, so an end can be too.
        """
        tail = check_number("alpha", alpha, 0, 1, "()") / 2
        transform = self.model._moments.basis.transform
        ends = [self._posterior.quantiles(transform, q) for q in (tail, 1 - tail)]
        return pd.DataFrame(
            np.transpose(ends), self._info.param_index(self._info.design.names)
        )

    def get_prediction(
        self, data: Data | None = None, *, simultaneous: bool = False
    ) -> Prediction:
        """Predict effects, with posterior standard deviations and normal intervals.

        Parameters
        ----------
        data : DataFrame or array, optional
            As for ``predict``.
        simultaneous : bool
            Widen the intervals into a band that covers all these rows at once.

        Returns
        -------
        Prediction
        """
        return predict_with_errors(self, data, simultaneous)

    def _uncertainty(self, feature: str) -> Uncertainty:
        posterior = self._posterior
        return Uncertainty(
            self.model._moments.transform, posterior.cov, posterior.sampling
        )

    def _draw_errors(self, root: Array) -> Array:
        parts, *others = self._posterior.parts
        if others:  # the arms' mixtures are not joined, so a normal stands in
            return super()._draw_errors(root)
        draws = normal_draws(len(root) + 1)
        which = np.searchsorted(
            np.cumsum([p.weight for p in parts])[:-1], special.ndtr(draws[0])
        )
        coef = np.hstack(
            [
                p.mean[:, None] + square_root(p.cov) @ draws[1:, which == i]
                for i, p in enumerate(parts)
            ]
        )
        return self.model._moments.transform @ (coef - self._posterior.coef[:, None])

    def _errors_root(self) -> tuple[Array, float]:
        root = self.model._moments.transform @ square_root(self._posterior.cov)
        return root, math.inf

    def _tables(self, alpha: float) -> dict[Label, pd.DataFrame]:
        columns = [np.ravel(figures, "F") for figures in (self.params, self.bse)]
        values = np.column_stack([*columns, self.conf_int(alpha), self._unshrunk])
        names = ["value", "sd", "lower", "upper", "unshrunk"]
        return {
            arm: pd.DataFrame(part, list(self._info.design.names), names)
            for arm, part in zip(
                self.arms[1:], np.split(values, len(self.arms) - 1), strict=True
            )
        }

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the shrunken coefficients, with ``1 - alpha`` posterior intervals."""
        multi_arm = self._rule.multi_arm
        varies = self._posterior.prob_varies
        items = [
            *experiment_items(self._info),
            ("Sigma", f"{self.sigma:.4g}"),
            *by_arm_items("Prob (effect varies)", varies, self._info),
            *by_arm_items("Share recommended", self._shares[1:], self._info),
        ]
        names = [
            "coef",
            "post. sd",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
            "unshrunk",
        ]
        tables = [
            FigureTable(table.set_axis(names, axis=1), str(arm) if multi_arm else "")
            for arm, table in self._tables(alpha).items()
        ]
        notes = [
            *(caution.message for caution in self._cautions),
            "These are posterior means and intervals, from even odds that the effect "
            "is constant. For tests, use the fit that was shrunk.",
        ]
        if self._shares.max() == 1:
            label = self.arms[self._shares.argmax()]
            notes.append(
                f"The rule does not target: every fitted row gets the arm {label!r}."
            )
        if math.isfinite(self.sigma):
            notes.append(
                "The fit at this sigma is averaged with least squares. It has the "
                f"weight {self._posterior.prob_aligned:.3f}, the probability that "
                "the two differ by more than noise."
            )
        notes += experiment_notes(self._info)
        return Summary("Shrunken Rule", [ItemTable(items), *tables], notes)

    def plot_cate(
        self,
        term: str,
        *,
        at: Mapping[str, object] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the effect along a covariate, as ``ProfitAlignedResults`` does.

        Returns
        -------
        matplotlib.figure.Figure
        """
        experiment = self._experiment_for("plot_cate")
        return plot_effect(
            experiment, self._rule.effects, self.get_prediction, term, at or {}, ax
        )

    def plot_coefficients(
        self, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Draw the coefficients with their intervals, beside the unshrunk ones.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.coefficients(self._tables(alpha), 1 - alpha, self._info.units, ax)

    def save(self, fname: FilePath, remove_data: bool = False) -> None:
        """Pickle the results, first calling ``remove_data`` if asked."""
        if remove_data:
            self.remove_data()
        smpickle.save_pickle(self, fname)


def _terms_by_covariates(
    problem: Problem, design: Design
) -> dict[frozenset, list[int]]:
    """Group the design's columns by the covariates that they use."""
    keys = [
        frozenset(
            c for name in piece.factors for c in design.factors[name].expression.columns
        )
        for piece, span in design.spans()
        for _ in span
    ]
    # Indicators that are never 1 together are levels of one category, coded by hand.
    numeric = {
        span[0]
        for piece, span in design.spans()
        if len(piece.factors) == len(span) == 1 and not piece.contrasts
    }
    columns = problem.moments.basis.loadings
    exclusive = np.abs(columns.T @ columns) < 1e-9
    categories = list[list[int]]()
    for j in sorted(numeric.intersection(np.flatnonzero(problem.moments.dummies))):
        if levels := next((c for c in categories if exclusive[j, c].all()), None):
            keys[j] = keys[levels[0]]
            levels.append(j)
        else:
            categories.append([j])
    terms: dict[frozenset, list[int]] = {}
    for j, key in enumerate(keys):
        terms.setdefault(key, []).append(j)
    return terms
