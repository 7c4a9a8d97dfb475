"""The results of the linear models."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pacate._backends.blocks import Block
from pacate._base.call import fitting_call
from pacate._fitting.objective import row_attention
from pacate._fitting.sigma_path import Search
from pacate._inference.estimate import Prediction, square_root
from pacate._inference.wald import HeterogeneityTest
from pacate._linear.assessment import Fit
from pacate._linear.base_model import BaseLinearModel
from pacate._linear.coefficients import CoefficientResults
from pacate._linear.family import refit
from pacate._linear.heterogeneity import heterogeneity_constraints, run_test
from pacate._linear.outlook import OutlookMixin
from pacate._linear.prediction import plot_effect, predict_with_errors
from pacate._linear.shrunk import ShrunkResults
from pacate._linear.sigma_table import SigmaSelection
from pacate._linear.summary import summarize
from pacate._outcomes.cross_fitting import centring_ratio
from pacate._page.document import Part
from pacate._page.report import coefficients_in_words
from pacate._pickling.state import public
from pacate._policy.effects import Effects, LinearEffects
from pacate._policy.planning import Uncertainty
from pacate._policy.rule import data_or_exog
from pacate._report import plots
from pacate._report.tables import Summary, Summary2
from pacate._typing import Array, Axes, Data, Figure, Seed
from pacate._util import warn
from pacate.exceptions import DivergenceWarning, InferenceWarning, NotApplicableError


@public("pacate.results")
class ProfitAlignedResults(CoefficientResults, OutlookMixin):
    """The results of :meth:`ProfitAlignedCATE.fit`.

    Attributes
    ----------
    params : Series
        The coefficients.
    sigma, alpha : float
        The scale and ridge penalty used.
    selection : SigmaSelection or None
        How they were chosen, if by cross-validation.
    converged : bool
        Whether a finite local maximum was found. If not, errors and p-values are
        NaN, and tests raise.
    objective : float
        The mean of the paper's q over the fitted rows.
    effective_nobs : float
        The squared sum of the attention, times any weights, over its sum of squares.
    nobs : int
        Rows used.
    model : ProfitAlignedCATE
        The model, with the sigma that was used.
    """

    def __init__(
        self,
        model: BaseLinearModel,
        fit: Fit,
        selection: SigmaSelection[Any] | None,
        use_t: bool,
    ) -> None:
        super().__init__(model, fit, use_t)
        self.selection: SigmaSelection[Self] | None = selection
        self.alpha = fit.alpha
        self.objective = float(fit.fit_stats.objective)
        self.effective_nobs = float(fit.fit_stats.effective_nobs)

    def _describe(self) -> str:
        ridge = f", alpha={self.alpha:g}" if self.alpha else ""
        return f"{super()._describe()}{ridge}, converged={self.converged}"

    def _displayed(self) -> tuple[pd.DataFrame, str, list[str]]:
        table = self._estimates.summary_frame()
        names = {"value": "coef", "se": "std err", "lower": "[0.025", "upper": "0.975]"}
        notes = [] if self._fit.diagnostic is None else [self._fit.diagnostic.message]
        return table.rename(columns=names), "", notes

    @property
    def _search(self) -> Search | None:
        return None if self.selection is None else self.selection._search

    def _reasons(self) -> list[Part]:
        if not self.converged:
            return []
        return coefficients_in_words(pd.Series(self._flat), self.conf_int())

    def _fitting_call(self) -> str:
        return fitting_call(self._covariance_type[0], self.alpha)

    def _refit(self, rows: Block) -> Effects:
        problem, solution = refit(rows, self.model, self._search, self.alpha)
        if not solution.converged:
            warn(
                f"A fold's refit diverged at sigma={self.sigma:.4g}. Its decisions are "
                "evaluated as they are, but its magnitudes mean nothing. Raise sigma.",
                DivergenceWarning,
            )
        return LinearEffects(problem.moments.to_params(solution.coef))

    def shrink(self) -> ShrunkResults:
        """Shrink the heterogeneity as far as the evidence asks, even to a constant.

        Real effects often vary less than their estimates do, and a rule that follows
        the noise earns less than treating all or none. This returns the rule to use
        when that is in doubt. Strong signals pass almost unchanged. It needs no
        tuning, and leaves these results as they are.

        Returns
        -------
        ShrunkResults

        Raises
        ------
        NotApplicableError
            If the fit diverged, has a ridge penalty, or cannot give a constant effect.
        """
        self._need_errors("shrink")
        if self.alpha:
            raise NotApplicableError(
                "shrink chooses its own penalty, and this fit has a ridge one. Call it "
                'on the results of fit(), with sigma="cv" if a fixed one diverges.'
            )
        if self.model._moments.constant is None:
            raise NotApplicableError(
                "shrink moves the effect towards a constant, which this design cannot "
                "give. Add an intercept to the formula, or a constant column to exog."
            )
        shrunk = ShrunkResults(
            self.model,
            self._fit.fit_stats,
            self._search,
            self._covariance_type,
            self._cautions,
        )
        shrunk._checks = self._checks
        shrunk._rule = replace(shrunk._rule, ranges=self._rule.ranges)
        return shrunk

    def _warn_before_deployment(self, copy: str) -> None:
        if not self.converged:
            warn(
                f"The fit did not converge, and {copy} will not say so. Raise sigma "
                "and fit again before deploying it.",
                DivergenceWarning,
            )

    @property
    def fittedvalues(self) -> pd.Series:
        """The predicted effects of the rows used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The transformed outcome less the predicted effects, times any take-up."""
        rows = self._experiment_for("resid").given_rows("resid")
        return self.model._label(
            rows.residual(self._rule.effects(rows.design)), "resid"
        )

    @property
    def attention(self) -> pd.Series:
        """Each row's density f at its predicted effect; 1 under least squares.

        With several arms, the mean over treated arms of ``p (1 - p) / sigma``.
        """
        experiment = self._experiment_for("attention")
        objective = self.model._objective
        rows = experiment.given_rows("attention")
        terms = objective.terms(rows, self._rule.effects(rows.design), self.sigma)
        peak = objective.peak(self.sigma) if math.isfinite(self.sigma) else 1.0
        weights = row_attention(terms.attention) * peak
        return pd.Series(weights, experiment.index("attention"), name="attention")

    @cached_property
    def _centring_ratio(self) -> float:
        info = self._info
        if info.adjusted:
            return 1.0
        return centring_ratio(self._experiment_for("summary").blocks, info.sample)

    def test_heterogeneity(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        method: str = "auto",
        nrep: int | None = None,
        rng: Seed = None,
        progress: bool = True,
    ) -> HeterogeneityTest:
        """Test that the effect is constant, or does not vary with some terms.

        Parameters
        ----------
        terms : str or list of str, optional
            Covariates, terms or coefficients. A covariate brings in every term that
            uses it, so ``"x"`` also tests ``I(x**2)`` and ``x:z``.
        method : {"auto", "score", "asymptotic", "randomization"}
            How to find the p-value. ``"score"`` takes the errors under the null, and
            holds with rare levels, heavy tails and few clusters. ``"asymptotic"`` is
            the Wald statistic's chi-squared value, which does not. ``"auto"`` is
            ``"score"``, unless the rows are so many and so alike that the two agree.
            ``"randomization"`` draws the treatment again, as the design did.
        nrep : int, optional
            The number of such draws; 999 by default.
        rng : int or numpy.random.Generator, optional
            Their seed. By default the model's.
        progress : bool
            Show a progress bar during them.

        Returns
        -------
        HeterogeneityTest
            With the Wald ``statistic``, the ``pvalue`` and its ``method``.

        Warns
        -----
        InferenceWarning
            If a tested level is missing from an arm.

        Examples
        --------
        >>> from pacate import ProfitAlignedCATE, datasets
        >>> res = ProfitAlignedCATE.from_formula(
        ...     "y ~ x + I(x**2)", datasets.make_simple(rng=0), treatment="w", cost=1,
        ...     outcome_model="linear",
        ... ).fit()
        >>> bool(res.test_heterogeneity("x").pvalue < 0.001)
        True
        """
        return self._test(self._in_every_arm(terms), method, nrep, rng, progress)

    def _in_every_arm(self, terms: str | Sequence[str] | None) -> Array:
        """Return the constraints that the terms do not matter in any treated arm."""
        return np.kron(
            np.eye(len(self.arms) - 1), heterogeneity_constraints(self, terms)
        )

    def _test(self, constraints: Array, *options: Any) -> HeterogeneityTest:
        test, caution = run_test(self, constraints, *options)
        if caution is not None:
            warn(caution, InferenceWarning)
        return test

    def _default_test(self) -> tuple[HeterogeneityTest | None, str | None]:
        """Return the summary's test, if it has one, and any reason to doubt it."""
        try:
            return run_test(self, self._in_every_arm(None))
        except NotApplicableError:
            return None, None

    def _warn_before_evaluation(self) -> list[str]:
        if self.converged:
            return []
        message = (
            "The fit DIVERGED or did not converge. Its decisions are evaluated as they "
            "are, but its predicted effects, and so their calibration, mean nothing. "
            "Raise sigma and fit again."
        )
        warn(message, DivergenceWarning)
        return [message]

    def get_prediction(
        self,
        data: Data | None = None,
        *,
        simultaneous: bool = False,
        exog: Data | None = None,
        transform: bool = True,
    ) -> Prediction:
        """Predict effects, with standard errors and intervals.

        Parameters
        ----------
        data : DataFrame or array, optional
            As for ``predict``.
        simultaneous : bool
            Widen the intervals into a band that covers all these rows at once.
        exog, transform : optional
            As for ``predict``.

        Returns
        -------
        Prediction
        """
        self._need_errors("get_prediction")
        return predict_with_errors(
            self, data_or_exog(data, exog), simultaneous, transform
        )

    def _uncertainty(self, feature: str) -> Uncertainty:
        self._need_errors(feature)
        if self.alpha:
            raise NotApplicableError(
                f"{feature} is not supported after a ridge penalty, whose bias the "
                "errors leave out. Use fit().shrink()."
            )
        cov = self._fit.covariance.matrix
        return Uncertainty(self._transform, cov, cov)

    def _errors_root(self) -> tuple[Array, float] | None:
        if not self.converged:
            return None
        return self._transform @ square_root(self._fit.covariance.matrix), self._df

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Return the regression table.

        Parameters
        ----------
        yname, xname, title : optional
            Names to show for the outcome and the coefficients, and the title.
        alpha : float
            Intervals cover with probability ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarize(
            self,
            self._search,
            *self._default_test(),
            self._centring_ratio,
            yname,
            xname,
            title,
            alpha,
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Return ``summary`` with DataFrames as its ``tables``, in a chosen format."""
        return Summary2(self.summary(yname, xname, title, alpha), float_format)

    def plot_cate(
        self,
        term: str,
        *,
        at: Mapping[str, object] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the effect along a covariate, with its band and the cost.

        Bars show the share of the fitted rows that the rule treats, along the same
        axis.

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
        return plot_effect(
            experiment, self._rule.effects, self.get_prediction, term, at or {}, ax
        )

    def plot_attention(self, *, ax: Axes | None = None) -> Figure:
        """Draw how rows, and the fit's attention, spread about the decision boundary.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        rows = self._experiment_for("plot_attention").given_rows("plot_attention")
        gain = (self._rule.effects(rows.design) - rows.cost).max(axis=0)
        weights = rows.row_weights
        return plots.attention(
            gain, weights, weights * self.attention.to_numpy(), self._info.units, ax
        )

    def plot_coefficients(
        self, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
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
        table = self._estimates.summary_frame(alpha)
        arms = self._info.arms[1:]
        tables = {
            arm: table.loc[arm] if self._info.spec.multi_arm else table for arm in arms
        }
        return plots.coefficients(tables, 1 - alpha, self._info.units, ax)

    def remove_data(self) -> None:
        if self.model._experiment is None:
            return
        _ = self._centring_ratio, self._default_test()  # cached while the rows are here
        super().remove_data()
        if self.selection is not None:
            self.selection = copy.copy(self.selection)
            self.selection._model = self.model
