"""What a rule earns on rows that it was not fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pacate._backends.blocks import ArrayBlocks
from pacate._backends.shared_scans import together
from pacate._checks.holdout import conclude, source_of
from pacate._checks.inspection import Inspection
from pacate._checks.result import Check, Checks, known_checks
from pacate._data.controls import raw_frame
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._inference.confounding import (
    BiasMoments,
    Contrasts,
    Refittable,
    benchmark_strength,
    bias_moments,
    refuse_if_unbounded,
    refuse_unless_modelled,
)
from pacate._inference.estimate import Estimate, scalar_estimate
from pacate._inference.outcomes import arm_outcomes, outcome_table
from pacate._inference.sensitivity import (
    Confounder,
    Sensitivity,
    Target,
    benchmark_names,
)
from pacate._outcomes.mean_covariance import RowValues, estimate_means, linear_in_ystar
from pacate._outcomes.sample_stats import fewest_clusters, refuse_one_cluster
from pacate._pickling.state import public
from pacate._policy.allocation import Limits
from pacate._policy.basket import Binding
from pacate._policy.evaluation_summary import SummaryMixin
from pacate._policy.forecast import Listed, check_list_is_blind
from pacate._policy.listed_rows import ListedRows
from pacate._policy.pairing import pair_rows
from pacate._policy.random_list import (
    BlanketLists,
    blanket_lists,
    gain_over_random,
    random_totals,
)
from pacate._report import plots
from pacate._report.tables import Summary
from pacate._typing import Array, Axes, Figure, Json
from pacate._util import check_choice
from pacate.exceptions import DataError, NotApplicableError


@public("pacate.results")
class Evaluation(SummaryMixin):
    """What a rule's list earns.

    Profits are per row, net of cost, and relative to treating no one. With
    clusters, intervals use the t distribution. A tie at the end of the list is shared
    among the tied rows, as a lottery would share it.

    ``total``, ``spend`` and ``share`` count the rows used, by any counts and weights.
    Sampling weights are scaled to add up to ``nobs``.

    Attributes
    ----------
    value, se : float
        The rule's incremental profit and its standard error.
    share : float
        The share of rows that the rule treats.
    nobs : int
        Rows used.
    source : str
        ``"holdout"``, ``"cross-validation"`` or ``"in-sample"``.
    """

    _remarks: Sequence[str] = ()
    _limits: tuple[float | None, float | None] = (None, None)
    _binding: Binding = None
    _checks: Checks | None = None
    _with_controls: Refittable | None = None  # for a benchmark; never pickled

    def __init__(
        self,
        info: ExperimentInfo,
        listed: Listed,
        source: str,
        remarks: Sequence[str] = (),
        checks: Checks | None = None,
    ) -> None:
        self.source = source
        self._checks = checks
        self.nobs = info.nobs
        self._info = info
        self._given = listed.blocks.map(_without_covariates)
        self._limits = (listed.limits.budget, listed.limits.share)
        self._binding = listed.binding
        self._remarks = remarks
        if isinstance(self._given, ArrayBlocks):
            refuse_one_cluster([fewest_clusters(self._given.rows)])
        together([self._count_list, lambda: self._profits], not self._given.cached)
        self.value = float(self._profits.value.iloc[0])
        self.se = float(self._profits.se.iloc[0])

    def _count_list(self) -> None:
        sums = _ListSums(*self._all_rows().reduce(_ListSums.of))
        self.share = float(sums.treated / sums.weights)
        self._ranked = bool(sums.ranked)
        self._spend = sums.spend * (self.nobs / sums.weights)
        if (budget := self._limits[0]) is not None:  # rounding can add a last digit
            self._spend = min(self._spend, budget)

    @classmethod
    def _of(
        cls,
        holdout: Experiment,
        listed: Listed,
        new_rows: Check | None = None,
        remarks: Sequence[str] = (),
        decided: bool = False,
    ) -> Evaluation:
        """Evaluate on a holdout, warning of anything that is amiss in it.

        If the list was ``decided`` elsewhere, the design holds those decisions.
        """
        info = holdout.info
        evaluation, checks, inspection = together(
            [
                partial(cls, info, listed, source_of(new_rows)),
                partial(Inspection.check_draw, holdout, not decided),
                partial(Inspection, holdout),
            ],
            not listed.blocks.cached,
        )
        # A list made elsewhere says nothing of how many rows are worth their cost.
        worth_treating = 0.0 if decided else 1.0 if listed.binding else evaluation.share
        checks += inspection.checks(worth_treating)
        if decided:
            checks.append(
                check_list_is_blind(listed.blocks, evaluation.share, info.sampling)
            )
        evaluation._checks, notes = conclude(checks, new_rows)
        evaluation._remarks = [*remarks, *notes]
        evaluation._keep_controls(listed, holdout)
        return evaluation

    def _keep_controls(self, listed: Listed, experiment: Experiment) -> None:
        settings = self._info.outcome_settings
        if settings.propensity_model is not None:
            assert isinstance(listed.blocks, ArrayBlocks)
            raw = raw_frame(experiment.table, settings)
            self._with_controls = Refittable(listed.blocks.rows, raw)

    def checks(self) -> Checks:
        """Return the checks of the holdout or, after cross-validation, of the trial.

        Returns
        -------
        Checks
            With a ``table`` of them, and whether all ``passed``.
        """
        return known_checks(self._checks)

    @property
    def _listed(self) -> Listed:
        return Listed(self._all_rows(), Limits(*self._limits), self._binding)

    @property
    def total(self) -> float:
        """The profit over all the rows used: ``value`` times ``nobs``."""
        return self.value * self.nobs

    @property
    def spend(self) -> float:
        """What the list takes from a budget, at any expected take-up.

        A negative cost counts in the profit, but pays for no other row.
        """
        return float(self._spend)

    def _pickled_attributes(self) -> Json:
        left_out = ("_by_effect", "_areas", "_with_controls")
        kept = {k: v for k, v in vars(self).items() if k not in left_out}
        return (
            kept if isinstance(self._given, ArrayBlocks) else {**kept, "_given": None}
        )

    def _restore(self) -> None:
        if "_spend" not in vars(self):  # the first release did not count it
            self._count_list()

    def __repr__(self) -> str:
        return f"<Evaluation ({self.source}): profit per row {self._profit()!r}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _blanket_names(self) -> list[str]:
        if not self._info.spec.multi_arm:
            return ["all"]
        return [f"all {arm}" for arm in self._info.arms[1:]]

    @cached_property
    def _profits(self) -> Estimate:
        """Estimate the rule's profit, and for each arm that of treating all with it.

        An assignment d earns, over treating no one::

            V(d) = E[Y*_d(X) - c_d(X)]

        which is the doubly robust value of Dudik, Langford and Li (2011). Under a
        limit with the shadow price p, of which a row uses s, the row's influence is::

            d (Y* - c) - V - p (s - E[s])

        ``forecast.list_rows`` gives the last term, as ``displaced``. ``estimate_means``
        then allows for estimated shares, weights and clusters.
        """
        names = ["rule vs none"]
        for name in self._blanket_names:
            names += [f"{name} vs none", f"rule vs {name}"]
        with_rule = np.array([name.startswith("rule") for name in names])

        def values(block: ListedRows) -> RowValues:
            def contrasts(by_arm: Array) -> Array:
                rule = block.on_list(by_arm)
                pairs = [row for every in by_arm for row in (every, rule - every)]
                return np.array([rule, *pairs])

            shift = contrasts(block.cost)
            if block.displaced is not None:
                shift[with_rule] += block.displaced  # a blanket policy displaces no one
            return linear_in_ystar(block, contrasts, shift)

        means = estimate_means(self._rows, values, self._info.sampling)
        # A blanket policy learns nothing from the other folds.
        se = np.where(with_rule, self._widen(means).se, means.se)
        return Estimate(pd.Series(means.mean, names), pd.Series(se, names), means.df)

    def _profit(self) -> Estimate:
        return Estimate(self.value, self.se, self._profits.df)

    @property
    def table(self) -> pd.DataFrame:
        """The rule against treating none and treating all, with 95% intervals."""
        return self._profits.summary_frame()

    def conf_int(self, alpha: float = 0.05, total: bool = False) -> tuple[float, float]:
        """Return the ``1 - alpha`` interval for ``value``, or for ``total``."""
        lower, upper = self._profit().conf_int(alpha)
        scale = self.nobs if total else 1
        return lower * scale, upper * scale

    def versus_random(self) -> Estimate:
        """Estimate the gain per row over the best random list of the same size.

        Under a limit this is the fair test of targeting, since the limit cannot buy
        treating all. The random list has the same spend; or the same share, if a share
        is what limits the rule or nothing has a cost. With several arms it gives out
        the arm, or mix of arms, that does best on these rows.

        Returns
        -------
        Estimate
            Per row. Multiply by ``nobs`` for the total.
        """
        return self._versus_random

    @cached_property
    def _versus_random(self) -> Estimate:
        means = gain_over_random(self._listed, self._info)
        return scalar_estimate(self._widen(means), 0)

    def outcomes(self) -> pd.DataFrame:
        """Estimate the mean outcome if no one is treated, if all are, and by the rule.

        Returns
        -------
        DataFrame
            In the outcome's own units, whatever the margin: ``value``, ``se``, and the
            95% interval ``lower`` to ``upper``. ``lift`` is the relative change from
            treating no one, with ``lift_se``, ``lift_lower`` and ``lift_upper``.
        """
        info = self._info

        def values(block: ListedRows) -> RowValues:
            if block.outcomes is None:
                raise NotApplicableError(
                    "outcomes is not available for an evaluation that an earlier "
                    "release stored. Evaluate again."
                )
            by_arm, ipw_part = block.outcomes

            def with_rule(x: Array) -> Array:
                return np.vstack([x, x[0] + block.on_list(x[1:] - x[0])])

            return RowValues(with_rule(by_arm), lambda: with_rule(ipw_part))

        means = estimate_means(self._all_rows(), values, info.sampling)
        # Only the rule's own part was learned from the other folds.
        gain = means.combine(np.diff(np.eye(len(means.mean))[[0, -1]], axis=0))
        means.cov[-1, -1] += (self._widen(gain).cov - gain.cov).item()
        index = pd.Index(["none", *self._blanket_names, "rule"], name="treated")
        return outcome_table(means, index, len(index), means.df)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        *,
        benchmark: str | Sequence[str] | None = None,
    ) -> Sensitivity:
        """Bound the rule's gain per row, in case a common cause was not measured.

        Parameters
        ----------
        cf_y, cf_d, rho, benchmark
            As for the ``sensitivity`` of a fit.

        Returns
        -------
        Sensitivity
            For the rule against treating none and against treating all. Its
            ``robustness_value`` is the strength that brings the gain to zero.
        """
        confounder = Confounder.checked(cf_y, cf_d, rho)
        info = self._info
        refuse_if_unbounded(info)
        moments = bias_moments(self._all_rows(), _against_blankets, info.sampling)
        moments = BiasMoments(self._widen(moments.means))
        controls = benchmark_names(benchmark)
        strength = None
        if controls:
            refuse_unless_modelled(info)
            if (source := self._with_controls) is None:
                raise NotApplicableError(
                    "benchmark needs the controls, which a stored evaluation does not "
                    "keep. Evaluate again."
                )
            strength = benchmark_strength(source, info, controls, _against_blankets)
        targets = [
            Target(f"rule vs {rival}", f"the gain over treating {rival}", 0.0, "0")
            for rival in ["none", *self._blanket_names]
        ]
        return Sensitivity(moments, targets, confounder, False, controls, strength)

    def _blanket_lists(self) -> BlanketLists:
        return blanket_lists(self._listed, self._info)

    def compare(self, other: Evaluation) -> Estimate:
        """Estimate this rule's profit less another's, row by row.

        Parameters
        ----------
        other : Evaluation
            Of another model, on the same data in the same order and at the same
            cost, with the same ``takeup`` or none. Both rules are valued with this
            evaluation's transformed outcomes.

        Returns
        -------
        Estimate
            The difference, with its paired standard error.
        """
        if not isinstance(other, Evaluation):
            raise TypeError(
                f"other must be an Evaluation, not {type(other).__name__}. Pass "
                "predictions through pacate.evaluate first."
            )
        if not (
            isinstance(self._given, ArrayBlocks)
            and isinstance(other._given, ArrayBlocks)
        ):
            raise NotApplicableError(
                "compare is not supported with Dask, since it pairs the rows. "
                "Evaluate both rules on a sample in memory."
            )
        first = self._given.rows
        second = other._given.rows
        if self._info.arms != other._info.arms:
            raise DataError(
                "The two evaluations differ in their arms. Evaluate both models on "
                "one frame, with one control."
            )
        fields = ["outcome", "arm", "cost", "takeup"]
        pairing = pair_rows(first, second, fields, other._binding is not None)
        rows = first.take(pairing.mine).per_offer()
        displaced = _displaced(rows) - pairing.aligned(_displaced(second)[None])[0]
        rows = replace(
            rows,
            portion=rows.listed - pairing.aligned(second.listed),
            displaced=displaced - np.average(displaced, weights=rows.weights),
        )

        def values(block: ListedRows) -> RowValues:
            shift = block.on_list(block.cost) + _displaced(block)
            return linear_in_ystar(block, lambda y: block.on_list(y)[None], shift)

        gap = estimate_means(ArrayBlocks(rows), values, self._info.sampling)
        return scalar_estimate(
            (other if other.source == "cross-validation" else self)._widen(gap), 0
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the profits, ranking and calibration as a printable summary."""
        return self._summary(alpha)

    def plot(self, kind: str = "profit", *, ax: Axes | None = None) -> Figure:
        """Draw a curve with its 95% band, or observed against predicted effects.

        Parameters
        ----------
        kind : {"profit", "spend", "qini", "calibration"}
            What to draw.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind", kind, ["profit", "spend", "qini", "calibration"])
        source = self.source
        units = self._info.units
        if kind == "calibration":
            return plots.calibration(self.quantile_effects(10), source, units, ax)
        if kind == "qini":
            return plots.curve(self.qini_curve(), kind, source, units, None, ax)
        if kind == "spend":
            point = (self.spend, self.total)
            curve = self.spend_curve()
            curve["random"] = random_totals(
                self._listed, self._info, curve.spend.values
            )
            return plots.curve(curve, kind, source, units, point, ax)
        point = (self.share, self.value)
        return plots.curve(self.profit_curve(), kind, source, units, point, ax)


def _displaced(rows: ListedRows) -> Array:
    return np.zeros(len(rows)) if rows.displaced is None else rows.displaced


def _against_blankets(rows: ListedRows) -> Contrasts:
    """Describe the list less treating no one, and less giving everyone each arm."""
    blankets = np.eye(len(rows.cost) + 1)[:, 1:, None]
    weights = rows.listed - blankets
    return Contrasts(weights, (weights * rows.cost).sum(axis=1) + _displaced(rows))


def _without_covariates(rows: ListedRows) -> ListedRows:
    """Drop what is not needed again, and is most of the memory."""
    unused: dict[str, Any] = dict.fromkeys(
        ["controls", "baseline", "raw_outcome", "raw_baseline"]
    )
    outcomes = np.array(arm_outcomes(rows))
    rows = replace(rows, design=np.empty((0, len(rows))), outcomes=outcomes, **unused)
    if rows.weights is None or rows.weights.all():
        return rows
    return rows.take(np.flatnonzero(rows.weights))


class _ListSums(NamedTuple):
    """Weighted sums over a list's rows."""

    weights: float
    treated: float
    spend: float
    ranked: bool  # whether the rows have predictions

    @classmethod
    def of(cls, block: ListedRows) -> _ListSums:
        return cls(
            weights=block.sum_weights,
            treated=block.weigh(block.listed).sum(),
            spend=block.weigh(block.on_list(block.price)).sum(),
            ranked=block.effect is not None,
        )
