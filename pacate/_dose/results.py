"""The results of the model for doses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pacate._backends.blocks import ArrayBlocks, Block
from pacate._base.cross_validation import (
    costs_of_fitted_rows,
    predict_out_of_fold,
    rows_in_folds,
)
from pacate._base.results import refuse_without_holdout
from pacate._checks.holdout import conclude, source_of
from pacate._data.experiment import Experiment
from pacate._data.holdout import Fingerprint, refuse_dask
from pacate._data.keywords import check_keywords
from pacate._data.reading import capture_scope
from pacate._dose.curves import Spline
from pacate._dose.effects import DoseCost
from pacate._dose.evaluation import NO_SENSITIVITY, DoseEvaluation, inspect_holdout
from pacate._dose.experiment import dosed_rows, in_ranges
from pacate._dose.reporting import Doses, outcomes_by_dose, report_on_doses
from pacate._dose.rows import ONE_COST, DosedRows, curve_rows, dose_items
from pacate._dose.rule import DoseRule, price_of
from pacate._dose.valuation import Part, Valuation
from pacate._inference.confounding import BiasMoments
from pacate._inference.estimate import (
    Estimate,
    Prediction,
    labelled_estimates,
    square_root,
)
from pacate._inference.outcomes import outcome_table
from pacate._inference.wald import HeterogeneityTest
from pacate._linear.assessment import Fit
from pacate._linear.results import ProfitAlignedResults
from pacate._linear.sigma_table import SigmaSelection
from pacate._linear.summary import coefficient_tables, heterogeneity_items
from pacate._linear.table_makers import StackedForTables
from pacate._outcomes.cross_fitting import in_canonical_order
from pacate._outcomes.mean_covariance import Means, RowValues, Sampling, estimate_means
from pacate._page.report import Report
from pacate._pickling.state import public
from pacate._policy.allocation import Limits, warn_if_free
from pacate._policy.forecast import parts_to_list
from pacate._policy.listed_rows import Sizes
from pacate._report import plots
from pacate._report.experiment import experiment_notes
from pacate._report.tables import FigureTable, ItemTable, Summary
from pacate._typing import Array, Axes, Columns, Data, Figure, Keywords, PerRow, Scope
from pacate._util import check_count, refused
from pacate.exceptions import NotApplicableError


class DoseHoldoutKeywords(TypedDict, total=False):
    """What may differ between an experiment with doses and its holdout."""

    outcome: PerRow
    dose: PerRow
    margin: float | PerRow | None
    controls: Columns | None
    groups: Columns | None
    strata: Columns | None
    weights: PerRow | None
    freq_weights: PerRow | None
    missing: str


class _Scoring(NamedTuple):
    """Rows to value, with a curve for each that was fitted without it."""

    experiment: Experiment
    rows: DosedRows
    coefficients: Array
    price: Array
    parts: list[Part]


@public("pacate.results")
class DoseResults(DoseRule, StackedForTables, ProfitAlignedResults):
    """The results of :meth:`DoseCATE.fit`.

    The table and the tests are those of :class:`MultiArmResults`, with the curve's
    terms in the place of treated arms: ``params`` has a column for each. Under the
    default curve, a column is the effect of one dose against the lowest.
    ``test_heterogeneity`` tests all the columns, and refuses ``"randomization"``.
    """

    shrink = refused("shrink", "use fit_regularized, or fewer terms.")
    regret = refused("regret", "see evaluate.")
    plan = refused("plan", "see evaluate.")
    overlap = refused("overlap", "the fit warns if the terms predict the dose.")
    attention = refused("attention", "see effective_nobs.")
    resid = refused("resid", "use predict.")
    plot_attention = refused("plot_attention", "use plot_response.")
    plot_cate = refused("plot_cate", "use plot_response on the rows of interest.")
    t_test_pairwise = refused("t_test_pairwise", "write the contrasts in t_test.")

    __repr__ = ProfitAlignedResults.__repr__

    def __init__(
        self, model: Any, fit: Fit, selection: SigmaSelection[Any] | None, use_t: bool
    ) -> None:
        ProfitAlignedResults.__init__(self, model, fit, selection, use_t)
        params = self._flat.reshape(model._moments.arms, -1)
        self._rule = replace(self._rule, effects=replace(model._effects, params=params))
        self._flexible: Spline = model._flexible

    @cached_property
    def _centring_ratio(self) -> float:
        return 1.0

    @cached_property
    def _average(self) -> Means:
        """The mean coefficients of the flexible curve."""
        blocks = self._experiment_for("ate").blocks
        return estimate_means(
            blocks, lambda b: RowValues(curve_rows(b).gamma), self._sampling
        )

    @cached_property
    def _fingerprint(self) -> Fingerprint | None:
        experiment = self._experiment_for("evaluate")
        return self._fingerprint_of(replace(experiment, blocks=experiment.observed))

    @cached_property
    def _mean_price(self) -> float:
        rows = self._experiment_for("evaluate").rows("evaluate")
        return float(np.average(curve_rows(rows).price, weights=rows.weights))

    def _own_costs(self, rows: Block) -> Array:
        return curve_rows(rows).price[None]

    def _test(self, constraints: Array, *options: Any) -> HeterogeneityTest:
        if options[0] == "randomization":
            raise NotApplicableError(
                'method="randomization" is not supported with dose. Use the default '
                "method."
            )
        return super()._test(constraints, *options)

    def remove_data(self) -> None:
        _ = self._mean_price  # cached while the rows are here
        super().remove_data()

    def ate(self, *, dose: ArrayLike | None = None) -> Estimate:  # type: ignore[override]
        """Estimate the average effect of some doses against the lowest one.

        It comes from a flexible curve, and depends on neither sigma nor ``response``.
        The formula serves only to make it more precise.

        Parameters
        ----------
        dose : float or sequence of float, optional
            By default the levels that were tried, or some quantiles of the doses.

        Returns
        -------
        Estimate
            By dose.
        """
        doses = self._flexible.doses if dose is None else self._doses(dose, "dose")
        means = self._average.combine(self._flexible(doses).T)
        return labelled_estimates(means, pd.Index(doses, name="dose"))

    def _bias_moments(self) -> BiasMoments:
        raise NotApplicableError(NO_SENSITIVITY)

    @cached_property
    def _mean_outcomes(self) -> Means:
        margin = self._info.spec["margin"]
        if not isinstance(margin, float | None):
            raise NotApplicableError(
                "outcomes is not supported for doses with a margin that differs by "
                "row. Fit without the margin."
            )
        rows = curve_rows(self._experiment_for("outcomes").rows("outcomes"))
        sampling = Sampling(n_cluster_dims=self._info.n_cluster_dims)
        means = outcomes_by_dose(rows, self._flexible, sampling)
        return means.combine(np.eye(len(means.mean)) / (margin or 1))

    def outcomes(self) -> pd.DataFrame:  # type: ignore[override]
        """Estimate the mean outcome at ``ate``'s doses, and its lift over the lowest.

        Returns
        -------
        DataFrame
            By dose, with the columns of :meth:`BayesianResults.outcomes`.
        """
        means = self._mean_outcomes
        lowest = self._effects.candidates[0]
        index = pd.Index([lowest, *self._flexible.doses], name="dose")
        return outcome_table(means, index, len(index), means.df)

    def report(  # type: ignore[override]
        self,
        holdout: Data | None = None,
        *,
        budget: float | None = None,
        progress: bool = True,
        **keywords: Unpack[DoseHoldoutKeywords],
    ) -> Report:
        """Say what doses to give and what they will earn, on one page for a manager.

        The arguments are those of ``evaluate``.

        Returns
        -------
        Report
            Its ``"all"`` means one dose for all, and its ``"none"`` the lowest.
        """
        found = self.evaluate(holdout, budget=budget, progress=progress, **keywords)
        given: Keywords = {"budget": budget, **keywords}
        terms = {name: given.get(name) for name in ("cost", "menu")}
        # The plot shows the model's own cost and doses.
        own_terms = all(value is None for value in terms.values())
        has_rows = holdout is not None or self.model._experiment is not None
        doses = Doses(
            given=self.recommend(holdout, budget=budget, rng=0, **terms),
            lowest=self._effects.candidates[0],
            plot=partial(self.plot_response, holdout)
            if own_terms and has_rows
            else None,
        )
        return report_on_doses(self, found, holdout, doses, given)

    def get_prediction(  # type: ignore[override]
        self,
        data: Data | None = None,
        *,
        dose: float | PerRow | None = None,
        simultaneous: bool = False,
    ) -> Prediction:
        """Do as ``predict`` does, with standard errors and intervals.

        ``simultaneous`` widens the intervals into a band that covers all these rows.

        Returns
        -------
        Prediction
        """
        rows, basis = self._basis_at(data, dose)
        return self._predict_with_errors(rows.design, basis, rows.labels, simultaneous)

    def _predict_with_errors(
        self, design: Array, basis: Array, index: pd.Index, simultaneous: bool
    ) -> Prediction:
        self._need_errors("get_prediction")
        root = self._transform @ square_root(self._fit.covariance.matrix)
        contrasts = (basis[:, None] * design).reshape(len(root), -1).T
        mean = pd.Series(contrasts @ self._flat, index, name="effect")
        return Prediction(mean, (contrasts @ root)[:, None], self._df, simultaneous)

    def evaluate(  # type: ignore[override]
        self,
        holdout: Data | None = None,
        *,
        cost: DoseCost | None = None,
        menu: ArrayLike | None = None,
        budget: float | None = None,
        cv: int = 5,
        progress: bool = True,
        **keywords: Unpack[DoseHoldoutKeywords],
    ) -> DoseEvaluation:
        """Estimate what the rule earns, beside the best single dose.

        Parameters
        ----------
        holdout : DataFrame or array, optional
            Other rows of the experiment. Without one, the fit is cross-validated.
        cost, menu : optional
            As for ``recommend``.
        budget : float, optional
            Value the doses that ``recommend`` gives under it, on the rows used. The
            single dose then goes to as many rows, at random, as the budget buys.
        cv : int
            Number of folds, if there is no holdout.
        progress : bool
            Show a progress bar during cross-validation.
        **keywords
            What differs in the holdout, or was given to the model as an array.

        Returns
        -------
        DoseEvaluation
        """
        check_keywords(DoseHoldoutKeywords, keywords, "evaluate")
        limits = Limits.checked(budget, None)
        folds = check_count("cv", cv, 2)
        offered = self._menu(menu, cost)
        price = price_of(cost)
        notes = self._warn_before_evaluation()
        if holdout is None:
            refuse_without_holdout(list(keywords))
            scoring = self._score_by_folds(folds, price, progress)
        else:
            scoring = self._score_holdout(holdout, price, keywords, capture_scope(0))
        rows = scoring.rows
        info = scoring.experiment.info
        warn_if_free(bool(scoring.price.any() and offered.costs.any()), limits)
        cost_of = self._cost_curve(cost)
        valued = Valuation(
            rows=rows,
            sizes=Sizes.of(ArrayBlocks(rows), info),
            coefficients=scoring.coefficients,
            price=scoring.price,
            parts=scoring.parts,
            effects=self._effects,
            fitted_flexible=self._flexible,
            menu=offered,
            cost_of=cost_of,
        ).value(limits.budget, info.outcome_settings.cross_fitted)
        if holdout is None:
            source = "cross-validation"
            checks = self.checks()
            notes += [caution.message for caution in self._cautions]
        else:
            new_rows = self._check_new_rows(scoring.experiment)
            found = inspect_holdout(scoring.experiment, rows, valued)
            source = source_of(new_rows)
            checks, remarks = conclude(found, new_rows)
            notes += remarks
        paid = scoring.price * cost_of(rows.dose)
        return DoseEvaluation(info, rows, paid, valued, source, limits, notes, checks)

    def _score_holdout(
        self, holdout: Data, price: Any, keywords: DoseHoldoutKeywords, scope: Scope
    ) -> _Scoring:
        refuse_dask(holdout)
        changes = {"treatment" if k == "dose" else k: v for k, v in keywords.items()}
        if price is not None:
            changes["cost"] = price
        raw = self._read_holdout(holdout, changes, scope)
        seed = raw.info.spec.seed
        rows = in_ranges(in_canonical_order(dosed_rows(raw), seed, "dose"), 2, seed)
        prices = rows.cost[0]
        usual = self._mean_price
        if price is not None:
            usual = float(np.average(prices, weights=rows.weights))
        whole = Part(np.arange(len(rows)), self._average.mean, usual)
        coefficients = self._effects(rows.design)
        return _Scoring(raw, rows, coefficients, prices, [whole])

    def _score_by_folds(self, folds: int, price: Any, progress: bool) -> _Scoring:
        experiment = self._experiment_for("evaluate without a holdout")
        rows = curve_rows(rows_in_folds(experiment, folds))
        prices = rows.price
        if price is not None:
            prices = costs_of_fitted_rows(experiment, rows, price, ONE_COST)[0]
        coefficients = predict_out_of_fold(rows, self._refit_for_rows, progress)
        parts = []
        for inside in parts_to_list(rows, by_fold=True):
            others = rows.row_weights
            others[inside] = 0
            average = np.average(rows.gamma, 1, others)
            parts.append(Part(inside, average, np.average(prices, weights=others)))
        return _Scoring(experiment, rows, coefficients, prices, parts)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Return a table of coefficients for each of the curve's terms."""
        low, high = self._effects.candidates[[0, -1]]
        how = "fixed" if self._search is None else "cross-validated"
        items = [
            *dose_items(self._info, yname),
            ("Doses tried", f"{low:.4g} to {high:.4g}"),
            ("Sigma", f"{self.sigma:.4g} ({how})"),
            ("Covariance Type", self.cov_type),
            ("Converged", str(self.converged)),
        ]
        test, doubt = self._default_test()
        warned = [self._fit.diagnostic, *self._cautions]
        notes = [*(w.message for w in warned if w), *([doubt] if doubt else [])]
        each = (
            "is the effect of that dose"
            if isinstance(self._effects.curve, Spline)
            else "is the coefficient of that term in the effect of a dose"
        )
        notes.append(f"Each table {each}, against the lowest dose, {low:.4g}.")
        if self._effects.bounds is not None:
            notes.append(
                "The formula singles out strata that had only some of the doses. "
                "Their rows are recommended no others, and effects outside their "
                "range are barely known."
            )
        if math.isfinite(self.sigma):
            notes.append(
                "If the formula or the curve is misspecified, the coefficients "
                "describe the response near each row's best dose."
            )
        tables: list[ItemTable | FigureTable] = [
            ItemTable(items),
            *coefficient_tables(self, xname, alpha),
            ItemTable(heterogeneity_items(test)),
        ]
        return Summary(
            title or "DoseCATE Results", tables, [*notes, *experiment_notes(self._info)]
        )

    def plot_response(
        self, data: Data | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """Draw the mean effect, cost and profit of each dose, with 95% bands.

        Bars show how often the rule recommends each dose.

        Parameters
        ----------
        data : DataFrame or array, optional
            The rows to average over. By default the fitted ones.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        rows = self._rows(data)
        effects = self._effects
        doses = effects.candidates
        best = self._best_doses(rows)
        weights = rows.weights()
        price = rows.costs(None)[0]
        known = ~np.isnan(best + weights)
        mean = np.average(np.vstack([price, rows.design])[:, known], 1, weights[known])
        table = self._predict_with_errors(
            mean[1:, None], effects.curve(doses), pd.Index(doses), False
        ).summary_frame()
        table = table.drop(columns="mean_se").set_axis(
            ["value", "lower", "upper"], axis=1
        )
        table["cost"] = mean[0] * (effects.costs - effects.costs[0])
        name = self._info.treatment_name
        return plots.response(
            table, best[known], weights[known], name, self._info.units, ax
        )
