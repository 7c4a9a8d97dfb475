"""What results say of the trial as a whole, whatever their rule: effects and means."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import overload

import numpy as np
import pandas as pd

from pacate._base.model import BaseModel
from pacate._data.controls import raw_frame
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._inference.among import effect_among
from pacate._inference.average import average_effect, offer_effects
from pacate._inference.confounding import (
    BiasMoments,
    Refittable,
    average_effects,
    benchmark_strength,
    bias_moments,
    refuse_if_unbounded,
    refuse_unless_modelled,
)
from pacate._inference.covariance import sampling_for
from pacate._inference.estimate import (
    ComplierEffect,
    Estimate,
    labelled_estimates,
    scalar_estimate,
)
from pacate._inference.outcomes import (
    mean_outcomes,
    outcome_table,
    refuse_if_only_money,
)
from pacate._inference.segments import (
    SegmentEffects,
    numbered_segments,
    segment_effects,
)
from pacate._inference.sensitivity import (
    Confounder,
    Sensitivity,
    Target,
    benchmark_names,
)
from pacate._outcomes.mean_covariance import (
    Means,
    Sampling,
)
from pacate._policy.rule import TargetingRule
from pacate._typing import Columns
from pacate._util import check_choice
from pacate.exceptions import NotApplicableError


class AverageEffects(TargetingRule):
    """The averages over an experiment, with the errors that its fit was asked for."""

    model: BaseModel
    _known_bias_moments: BiasMoments | None = None

    @property
    def _info(self) -> ExperimentInfo:
        return self.model._info

    @property
    def _covariance_type(self) -> tuple[str, Mapping[str, object]]:
        """The ``cov_type`` and ``cov_kwds`` of this fit's standard errors."""
        return "cluster" if self._info.n_cluster_dims else "HC0", {}

    @property
    def _sampling(self) -> Sampling:
        return sampling_for(self._covariance_type[0], self._info)

    def _experiment_for(self, feature: str) -> Experiment:
        return self.model._experiment_for(feature)

    @property
    def _df(self) -> float:
        """Degrees of freedom of this fit's intervals: infinite for the normal."""
        return math.inf

    @cached_property
    def _average(self) -> Means:
        if self._rule.takeup is not None:
            return self._offer_effects[0]
        return average_effect(
            self._experiment_for("ate"), self._sampling, *self._covariance_type
        )

    @cached_property
    def _offer_effects(self) -> list[Means]:
        if self._rule.takeup is None:
            return []
        return offer_effects(
            self._experiment_for("ate"), self._sampling, *self._covariance_type
        )

    @overload
    def ate(self, by: None = ..., *, among: str | None = ...) -> Estimate: ...

    @overload
    def ate(self, by: Columns) -> SegmentEffects: ...

    def ate(self, by: Columns | None = None, *, among: str | None = None) -> Estimate:
        """Estimate the average effect, as the mean of the transformed outcome.

        It depends on neither sigma nor the formula's fit. Its error is of the fit's
        ``cov_type``. With ``takeup`` it is the average effect on compliers.

        Parameters
        ----------
        by : str, per row or a list of them, optional
            Estimate it within each segment of these columns, which need not be in the
            formula. Rows with no value form a segment of their own.
        among : {"treated", "control"}, optional
            Average each arm's effect over the rows that got that arm, or over those
            that got the control. It is doubly robust, and differs from the overall
            effect only where the chance of treatment varies.

        Returns
        -------
        Estimate, SegmentEffects or ComplierEffect
            With ``value``, ``se``, ``pvalue`` and ``conf_int()``; by arm if there
            are several.

        Examples
        --------
        >>> from pacate import ProfitAlignedCATE, datasets
        >>> res = ProfitAlignedCATE.from_formula(
        ...     "y ~ x + I(x**2)", datasets.make_simple(rng=0), treatment="w", cost=1,
        ...     outcome_model="linear",
        ... ).fit()
        >>> print(f"{res.ate().value:.1f}")
        1.0
        """
        if among is not None:
            return self._effect_among(among, by)
        if by is not None:
            experiment = self._experiment_for("ate(by=...)")
            return segment_effects(experiment, by, *self._covariance_type, self._df)
        if self._rule.takeup is None:
            return self._estimate(self._average)
        ratio, outcome, takeup = map(self._estimate, self._offer_effects)
        return ComplierEffect(
            ratio.value, ratio.se, ratio.df, outcome=outcome, takeup=takeup
        )

    def _effect_among(self, among: str, by: Columns | None) -> Estimate:
        check_choice("among", among, ["treated", "control"])
        if by is not None:
            raise NotApplicableError(
                "among is not supported with by. Fit each segment with subset=."
            )
        if self._rule.takeup is not None:
            raise NotApplicableError(
                "among is not supported with takeup, where ate() is the effect on "
                "compliers. If no one takes up without an offer, they are the treated."
            )
        experiment = self._experiment_for("ate(among=...)")
        means = effect_among(experiment, self._sampling, among)
        return self._estimate(self._with_own_errors(means))

    def outcomes(self, by: Columns | None = None) -> pd.DataFrame:
        """Estimate the mean outcome under each arm, and its lift over the control.

        The adjustment and the errors are those of ``ate``. With ``takeup``, the arms
        are those of the offer.

        Parameters
        ----------
        by : str, per row or a list of them, optional
            Estimate them within each segment of these columns.

        Returns
        -------
        DataFrame
            By any segment and then by arm, in the outcome's own units whatever the
            margin: ``value``, ``se``, and the 95% interval ``lower`` to ``upper``.
            ``lift`` is the relative change from the control, with ``lift_se``,
            ``lift_lower`` and ``lift_upper``; NaN if the control's mean may be 0.
        """
        arms = pd.Index(self.arms, name="arm", tupleize_cols=False)
        if by is None:
            means = self._mean_outcomes
            return outcome_table(means, arms, len(arms), min(means.df, self._df))
        experiment = self._experiment_for("outcomes(by=...)")
        refuse_if_only_money(experiment.blocks, self._info)
        estimable = self.ate(by=by).value.notna().to_numpy()  # which also warns
        blocks, labels = numbered_segments(experiment, by)
        means = self._with_own_errors(
            mean_outcomes(blocks, self._sampling, len(labels))
        )
        parts = [pd.Series(0, arms)] * len(labels)
        index = pd.concat(parts, keys=labels, names=labels.names).index
        table = outcome_table(means, index, len(arms), min(means.df, self._df))
        table[~np.repeat(estimable[: len(labels)], len(arms))] = np.nan
        return table

    @cached_property
    def _mean_outcomes(self) -> Means:
        blocks = self._experiment_for("outcomes").blocks
        refuse_if_only_money(blocks, self._info)
        return self._with_own_errors(mean_outcomes(blocks, self._sampling))

    def _with_own_errors(self, means: Means) -> Means:
        """Widen plain errors as far as the fit's ``cov_type`` widens ``ate``'s."""
        if self._covariance_type in [("HC0", {}), ("cluster", {})]:
            return means
        own = self._offer_effects[1] if self._offer_effects else self._average
        plain = average_effect(self._experiment_for("outcomes"), self._sampling)
        return replace(means, cov=means.cov * np.trace(own.cov) / np.trace(plain.cov))

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        *,
        benchmark: str | Sequence[str] | None = None,
    ) -> Sensitivity:
        """Bound the average effect, in case a common cause was not measured.

        It needs an ``outcome_model``. For the rule's profit, use the ``sensitivity``
        of an evaluation.

        Parameters
        ----------
        cf_y : float
            The share of the outcome's unexplained variance that the hidden confounder
            explains.
        cf_d : float
            The share of the variance of the inverse propensity weights that is due to
            it.
        rho : float
            The correlation of those two parts. 1, or -1, is the worst case.
        benchmark : str or list of str, optional
            Columns among the controls. The nuisance models are refitted without them,
            to give the bounds under a hidden confounder as strong as they are together.

        Returns
        -------
        Sensitivity
            With ``lower`` and ``upper``, by arm if there are several. Its
            ``robustness_value`` is the strength that brings the effect to the cost.

        Examples
        --------
        >>> from pacate import ProfitAlignedCATE, datasets
        >>> res = ProfitAlignedCATE.from_formula(
        ...     "y ~ x + I(x**2)", datasets.make_simple(rng=0), treatment="w", cost=1,
        ...     outcome_model="linear",
        ... ).fit()
        >>> bounds = res.sensitivity(cf_y=0.1, cf_d=0.1)
        >>> bounds.lower < res.ate().value < bounds.upper
        True
        """
        confounder = Confounder.checked(cf_y, cf_d, rho)
        info = self._info
        moments = self._bias_moments()
        controls = benchmark_names(benchmark)
        strength = None
        if controls:
            refuse_unless_modelled(info)
            experiment = self._experiment_for("benchmark")
            raw = raw_frame(experiment.table, info.outcome_settings)
            source = Refittable(experiment.rows("benchmark"), raw)
            strength = benchmark_strength(source, info, controls, average_effects)
        single = not self._rule.multi_arm
        costs = info.sample.cost.total / info.sample.sum_weights
        targets = [
            Target(
                label="average effect" if single else arm,
                name="the average effect" + ("" if single else f" of {arm}"),
                threshold=cost,
                threshold_name=f"the cost of {cost:.4g}" if cost else "0",
            )
            for arm, cost in zip(self.arms[1:], costs, strict=True)
        ]
        return Sensitivity(moments, targets, confounder, single, controls, strength)

    def _bias_moments(self) -> BiasMoments:
        if self._known_bias_moments is None:
            refuse_if_unbounded(self._info)
            blocks = self._experiment_for("sensitivity").blocks
            means = bias_moments(blocks, average_effects, self._sampling).means
            self._known_bias_moments = BiasMoments(self._with_own_errors(means))
        return self._known_bias_moments

    def _cache_averages(self) -> None:
        """Compute, while the rows are here, what must outlast them."""
        _ = self._average
        with contextlib.suppress(NotApplicableError):
            _ = self._mean_outcomes
        with contextlib.suppress(NotApplicableError):
            self._bias_moments()

    def _estimate(self, means: Means) -> Estimate:
        if self._rule.multi_arm:
            estimate = labelled_estimates(means, pd.Index(self.arms[1:]))
        else:
            estimate = scalar_estimate(means, 0)
        if means.own_df is not None:
            return estimate
        return replace(estimate, df=min(estimate.df, self._df))
