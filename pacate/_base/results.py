"""What the results of every model share: evaluation, the average effect and export."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Unpack

import numpy as np
import pandas as pd

from pacate._backends.blocks import ArrayBlocks, Block
from pacate._base.cross_validation import (
    costs_of_fitted_rows,
    predict_out_of_fold,
    rows_in_folds,
)
from pacate._base.model import BaseModel
from pacate._base.reporting import Reportable, report_on_arms
from pacate._checks.codes import numeric_ranges
from pacate._checks.holdout import Sketch, check_new_rows
from pacate._checks.result import Check, Checks, failures, issue
from pacate._data.arms import costs_at
from pacate._data.experiment import Experiment
from pacate._data.holdout import Fingerprint, read_holdout
from pacate._data.keywords import HoldoutKeywords
from pacate._data.reading import capture_scope
from pacate._inference.diagnostics import Diagnostic
from pacate._inference.overlap import Overlap
from pacate._io.rule_json import write_rule
from pacate._outcomes.sample_stats import Range
from pacate._page.report import Report
from pacate._policy.allocation import Limits
from pacate._policy.effects import Effects, Rule
from pacate._policy.evaluation import Evaluation
from pacate._policy.forecast import list_rows
from pacate._policy.listed_rows import ListedRows
from pacate._policy.rows import Rows
from pacate._policy.rule import TargetingRule
from pacate._report.covariate import fitted_covariates
from pacate._report.tables import preview
from pacate._typing import Array, Data, FilePath, Json, Keywords, PerArm, Scope
from pacate._util import check_count, progress_bar
from pacate.exceptions import DataError


class BaseResults(Reportable):
    """A rule together with the experiment that it was fitted to."""

    _cautions: tuple[Diagnostic, ...] = ()  # the warnings that summaries repeat
    _checks: Sequence[Check] = ()

    def __init__(
        self, model: BaseModel, sigma: float, calibration: float, effects: Effects
    ) -> None:
        TargetingRule.__init__(self, Rule.of(model._info, sigma, calibration, effects))
        if model._first_stage is not None:
            self._rule = replace(self._rule, takeup=model._first_stage.expected)
        self.model = model
        self.nobs = model._info.nobs

    def _check(self, share_treated: float) -> None:
        """Check the trial, warn of what fails, and note the ranges that were fitted."""
        model = self.model
        inspection = model._inspect()
        checks = inspection.checks(share_treated)
        self._checks = (*model._draw_checks, *checks)
        self._cautions = (*failures(model._draw_checks), *issue(failures(checks)))
        ranges = numeric_ranges(self._info.design, inspection.extent)
        self._rule = replace(self._rule, ranges=ranges)

    def checks(self) -> Checks:
        """Return the checks of the trial that the model was fitted to.

        Returns
        -------
        Checks
            With a ``table`` of them, and whether all ``passed``.
        """
        return Checks(self._checks) if self._checks else self.model.checks()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._describe()}>"

    def _describe(self) -> str:
        return f"{self.model._describe()}, sigma={self.sigma:.4g}"

    def _repr_html_(self) -> str:
        # Not the summary, whose tests can pass over all the rows again.
        table, corner, notes = self._displayed()
        notes = [*notes, *(caution.message for caution in self._cautions)]
        title = f"{type(self).__name__}: {self._describe()}"
        return preview(title, table, corner, notes)

    def _displayed(self) -> tuple[pd.DataFrame, str, list[str]]:
        """Return a notebook's table, its corner and notes, without reading a row."""
        raise NotImplementedError

    def _pickled_attributes(self) -> Json:
        experiment = self.model._experiment
        if experiment is None or experiment.table is not None:
            return self.__dict__
        bare = object.__new__(type(self))  # rows on a cluster stay there
        bare.__dict__.update(self.__dict__)
        bare.remove_data()
        return bare.__dict__

    def _refit(self, rows: Block) -> Effects:
        """Repeat the whole fit, with any choice of sigma, on some of the rows."""
        raise NotImplementedError

    def _refit_rule(self, rows: Block) -> Rule:
        return replace(self._rule, effects=self._refit(rows))

    def _fitted_rows(self) -> Rows:
        feature = "Scoring the fitted rows"
        experiment = self._experiment_for(feature)
        rows = experiment.given_rows(feature)
        table = experiment.table

        def costs(cost: PerArm | None) -> Array:
            if cost is None or table is None:
                return self._own_costs(rows)
            return costs_at(table, cost, self._rule.arms)[:, rows.position]

        return Rows(
            labels=experiment.index(feature),
            design=rows.design,
            costs=costs,
            covariates=partial(fitted_covariates, experiment, feature),
            counts=lambda: rows.row_counts,
            weights=lambda: rows.row_weights,
        )

    def _own_costs(self, rows: Block) -> Array:
        """Return the costs that the model was given for its own rows."""
        return rows.cost

    def _shares_listed(self) -> Array:
        """Return the share of the fitted rows to which the rule gives each arm."""
        rule = self._rule

        def sums(block: Block) -> Array:
            arm = rule.score(block.design, block.cost).best_arm()
            return np.bincount(arm, block.weights, len(rule.arms))

        totals = self._experiment_for("summary").blocks.reduce(sums)
        return totals / totals.sum()

    @cached_property
    def _fingerprint(self) -> Fingerprint | None:
        experiment = self._experiment_for("evaluate")
        if not isinstance(experiment.blocks, ArrayBlocks):
            return None
        return self._fingerprint_of(experiment)

    def _fingerprint_of(self, experiment: Experiment) -> Fingerprint:
        rows = experiment.given_rows("evaluate")
        index = experiment.index("evaluate")
        return Fingerprint.of(rows, self._rule.effects(rows.design), index)

    def evaluate(
        self,
        holdout: Data | None = None,
        *,
        budget: float | None = None,
        share: float | None = None,
        cv: int = 5,
        progress: bool = True,
        **keywords: Unpack[HoldoutKeywords],
    ) -> Evaluation:
        """Estimate what the rule earns on rows that it was not fitted to.

        Parameters
        ----------
        holdout : DataFrame or array, optional
            Other rows of an experiment, with the columns that the model was given.
            Without one, the fit is cross-validated, with any choice of sigma
            repeated inside each fold, and variances are doubled. On a Dask DataFrame
            the profits are exact, and the curves take rows of nearly the same rank as
            tied.
        budget, share : float, optional
            Value the list that ``recommend`` gives under these limits, with any tie at
            its end shared. The budget is for the ``nobs`` rows used, so scale a
            campaign's to their number. Sampling weights count in both limits.
        cv : int
            Number of folds, if there is no holdout.
        progress : bool
            Show progress on a terminal or in a notebook.
        **keywords
            What differs in the holdout, or was given to the model as an array:
            ``outcome``, ``treatment``, ``propensity``, ``cost``, ``margin``,
            ``takeup``, ``outcome_model``,
            ``propensity_model``, ``controls``, ``clip``, ``trim``, ``groups``,
            ``strata``, ``incomplete_strata``, ``weights``, ``freq_weights``,
            ``missing``.

        Returns
        -------
        Evaluation

        Warns
        -----
        InSampleWarning
            If the holdout is seen to repeat fitted rows.

        Examples
        --------
        >>> from pacate import BayesianCATE, datasets
        >>> trial, holdout = datasets.make_simple(rng=0), datasets.make_simple(rng=1)
        >>> res = BayesianCATE.from_formula("y ~ x", trial, treatment="w", cost=1).fit()
        >>> print(f"{res.evaluate(holdout).value:.1f}")
        0.4
        """
        limits = Limits.checked(budget, share)
        folds = check_count("cv", cv, 2)
        if holdout is None:
            refuse_without_holdout([name for name in keywords if name != "cost"])
            return self._cross_validate(folds, keywords.get("cost"), limits, progress)
        scope = capture_scope(0)
        with progress_bar(None, "Evaluating", progress):
            return self._on_holdout(
                self._read_holdout(holdout, keywords, scope), limits
            )

    def _on_holdout(self, experiment: Experiment, limits: Limits) -> Evaluation:
        rule = self._rule
        info = experiment.info
        if (rule.takeup is None) == info.outcome_settings.has_takeup:
            raise DataError(
                "takeup must be given to both the model and its holdout, or to "
                "neither: it says whether effects and costs are per unit of take-up."
            )
        new_rows = self._check_new_rows(experiment)
        notes = self._warn_before_evaluation()

        def predicted(block: Block) -> ListedRows:
            return ListedRows.extending(
                block,
                effect=rule.effects(block.design),
                expected_takeup=rule.expected_takeup(block.design),
            )

        listed = list_rows(
            experiment.blocks.map(predicted), limits, info, by_fold=False
        )
        return Evaluation._of(experiment, listed, new_rows, notes)

    def _read_holdout(self, data: Data, keywords: Keywords, scope: Scope) -> Experiment:
        return read_holdout(self._info, data, keywords, scope, self.model._reader)

    @cached_property
    def _sketch(self) -> Sketch | None:
        experiment = self.model._experiment
        return None if experiment is None else Sketch.of(experiment)

    def _check_new_rows(self, holdout: Experiment) -> Check:
        seen = self._fingerprint
        recognised = False
        if seen is not None and holdout.table is not None:
            recognised = seen.recognises(self._fingerprint_of(holdout))
        return check_new_rows(self.model._experiment, self._sketch, holdout, recognised)

    def _cross_validate(
        self, folds: int, cost: PerArm | None, limits: Limits, progress: bool
    ) -> Evaluation:
        experiment = self._experiment_for("evaluate without a holdout")
        info = self._info
        rows = rows_in_folds(experiment, folds)
        valued = rows
        if cost is not None:
            costs = costs_of_fitted_rows(experiment, rows, cost, info.arms)
            valued = replace(rows, cost=costs)
            info = replace(
                info, sample=replace(info.sample, cost=Range.of(rows, costs))
            )
        values = predict_out_of_fold(rows, self._refit_for_rows, progress)
        effect, takeup = np.split(values, [len(rows.cost)])
        predicted = ListedRows.extending(
            valued, effect=effect, expected_takeup=takeup if len(takeup) else None
        )
        notes = [*self._warn_before_evaluation(), *(c.message for c in self._cautions)]
        listed = list_rows(ArrayBlocks(predicted), limits, info, by_fold=True)
        found = Evaluation(info, listed, "cross-validation", notes, self.checks())
        found._keep_controls(listed, experiment)
        return found

    def _refit_for_rows(self, train: Block) -> Callable[[Block], Array]:
        """Refit, and return a function to rows' effects, and then any take-up."""
        rule = self._refit_rule(train)
        parts: list[Callable[[Array], Array]] = [rule.effects]
        parts += [] if rule.takeup is None else [rule.takeup]
        return lambda rows: np.vstack([part(rows.design) for part in parts])

    def _warn_before_evaluation(self) -> list[str]:
        """Warn of anything about the fit that an evaluation must repeat."""
        return []

    def report(
        self,
        holdout: Data | None = None,
        *,
        budget: float | None = None,
        share: float | None = None,
        progress: bool = True,
        **keywords: Unpack[HoldoutKeywords],
    ) -> Report:
        """Say what to do and what it will earn, on one page for a manager.

        Parameters
        ----------
        holdout : DataFrame or array, optional
            Other rows of the experiment. Without one, the fit is cross-validated.
        budget, share : float, optional
            Limits on the list, for the rows that are evaluated.
        progress : bool
            Show progress on a terminal or in a notebook.
        **keywords
            What differs in the holdout, as for ``evaluate``.

        Returns
        -------
        Report
            Print it, show it in a notebook, or ``save`` it. It has a ``verdict``.

        Examples
        --------
        >>> from pacate import BayesianCATE, datasets
        >>> trial, holdout = datasets.make_simple(rng=0), datasets.make_simple(rng=1)
        >>> res = BayesianCATE.from_formula("y ~ x", trial, treatment="w", cost=1).fit()
        >>> res.report(holdout).verdict
        'target'
        """
        found = self.evaluate(
            holdout, budget=budget, share=share, progress=progress, **keywords
        )
        limits = {"budget": budget, "share": share}
        return report_on_arms(self, found, holdout, limits, keywords)

    def overlap(self) -> Overlap:
        """Report the range of the propensities and the balance of the controls.

        Returns
        -------
        Overlap
        """
        return self.model.overlap()

    def export(self, path: FilePath) -> None:
        """Write the rule as versioned JSON, which every later release can load.

        The file holds the terms, their levels and the fitted numbers, but no rows.
        It replaces any file at ``path`` in one step. Read it with
        :func:`pacate.load`.

        Parameters
        ----------
        path : str or path
            Where to write.

        Raises
        ------
        FormatError
            If the formula calls a function of the caller's own.
        """
        self._warn_before_deployment("the exported file")
        write_rule(self._rule, path)

    def remove_data(self) -> None:
        """Drop the rows, so that a pickle is small. The model object keeps its own.

        Summaries, tests, predictions for new rows and evaluation on a holdout still
        work.
        """
        if self.model._experiment is None:
            return
        self._cache_averages()
        self._fingerprint = self._fingerprint and self._fingerprint.without_rows()
        # The sketch holds hashes of the rows, so it goes with them.
        self._sketch = None
        self.model = self.model._with(_experiment=None)


def refuse_without_holdout(keywords: list[str]) -> None:
    if keywords:
        raise TypeError(f"{', '.join(keywords)} can only be given with a holdout.")
