"""Signs in the data that a fit or an evaluation would be confidently wrong."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pacate._backends.blocks import Block, add
from pacate._data.experiment import Experiment
from pacate._fitting.design_moments import DesignMoments
from pacate._frames.table import describe
from pacate._inference.diagnostics import Diagnostic
from pacate._inference.estimate import critical_value
from pacate._outcomes.mean_covariance import (
    RowValues,
    UnitTotals,
    estimate_means,
    sum_over_units,
)
from pacate._outcomes.sample_stats import WARNING_PVALUE
from pacate._typing import Array, Sums
from pacate._util import listing, warn
from pacate.exceptions import (
    DataWarning,
    InferenceWarning,
    PrecisionWarning,
    PropensityWarning,
)

_DOMINANT_SHARE = 0.3  # of the variance of Y*
_DOMINANT_RATIO = 50  # to the other rows' mean square, so that small samples pass
_FEWEST_EVENTS = 10
_COST_PVALUE = 1e-4
_SEVERALFOLD = 3


class DominantRow(NamedTuple):
    """The row with the largest weighted Y*."""

    size: float  # its squared, weighted Y*
    position: int
    outcome: float
    weight: float
    ystar: Array

    @staticmethod
    def sizes(block: Block) -> Array:
        weighted = block.weigh_one(block.ystar)
        return np.einsum("ij,ij->j", weighted, weighted)

    @classmethod
    def of(cls, block: Block) -> DominantRow:
        i = int((sizes := cls.sizes(block)).argmax())
        weight = block.weigh_one(np.ones(len(block)))[i]
        return cls(
            sizes[i], block.position[i], block.outcome[i], weight, block.ystar[:, i]
        )

    def left_out(self, block: Block) -> Block:
        kept = self.sizes(block) < self.size * (1 - 1e-9)
        return replace(block, weights=block.weigh(kept.astype(float)))


class Inspection:
    """One look at an experiment's outcomes, costs and clusters.

    Attributes
    ----------
    dominant : DominantRow or None
        A row that carries much of the variance, if there is one.
    effective_clusters : float
        The number of equal clusters that the actual ones amount to.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._info = experiment, experiment.info
        sample = self._info.sample
        level = sample.outcome.total[0] / sample.sum_weights
        self._common = [sample.outcome.low[0], sample.outcome.high[0], 0.0]

        def sums(block: Block, common: list[float] = self._common) -> Sums:
            ones = block.weigh_for_squares(np.ones(len(block)))
            ystar = block.weigh_for_squares(block.ystar)
            centred = block.outcome - level
            return DominantRow.of(block), [
                block.weigh(block.ystar).sum(axis=1),
                np.array([np.vdot(ones, ones), np.vdot(ystar, ystar)]),
                ystar @ ones,
                np.array([_count_by_arm(block, block.outcome == c) for c in common]),
                block.weigh(centred) @ centred,
            ]

        def combine(a: Sums, b: Sums) -> Sums:
            return max(a[0], b[0], key=lambda row: row.size), add(a[1], b[1])

        row, (total, (ones, squares), cross, equal, spread) = experiment.blocks.reduce(
            sums, combine
        )
        self._mean, self._sd = (
            total / sample.sum_weights,
            math.sqrt(spread / sample.sum_weights),
        )
        squares += self._mean @ (ones * self._mean - 2 * cross)
        self._se = math.sqrt(max(squares, 0)) / sample.sum_weights
        self._equal, self._binary = equal, equal[:2].sum() == self._info.nobs
        own = row.weight**2 * ((row.ystar - self._mean) ** 2).sum()
        self._row_share = own / squares if squares > 0 else 0.0
        dominates = (
            self._row_share > _DOMINANT_SHARE
            and own > _DOMINANT_RATIO * (squares - own) / self._info.nobs
            and not (self._binary and self._few_events())
        )
        self.dominant = row if dominates else None
        self.effective_clusters, self._shares_differ = _inspect_clusters(experiment)

    def cautions(self, share_treated: float) -> list[Diagnostic]:
        """Return what is wrong, for a rule that treats this share of the rows."""
        found = [
            (self._dominant_row(), InferenceWarning),
            (self._few_events(), InferenceWarning),
            (self._cost_by_arm(), DataWarning),
            (self._cost_units() if share_treated < 0.01 else None, DataWarning),
            (self._unequal_shares(), PropensityWarning),
        ]
        return [Diagnostic(message, kind) for message, kind in found if message]

    def _name_arm(self, arm: int) -> str:
        return f"the arm {self._info.arms[arm]!r}"

    def _dominant_row(self) -> str | None:
        if (row := self.dominant) is None:
            return None
        table, name = self._experiment.table, "One row"
        if table is not None:
            name = f"The row {listing([table.index[row.position]])}"
        return (
            f"{name}, whose outcome is {row.outcome:g}, dominates the fit: it carries "
            f"{min(self._row_share, 1):.0%} of the variance. Check that value, and the "
            "row's weight and propensity. If they are right, cap the outcome at a "
            "high quantile, or report the results with and without the row."
        )

    def _few_events(self) -> str | None:
        info, common = self._info, int(self._equal.sum(axis=1).argmax())
        events = info.sample.sizes - self._equal[common]
        if events.sum() > info.nobs / 2 or events.min() >= _FEWEST_EVENTS:
            return None
        # An arm without events matters only if a few there would raise the variance.
        arm, each = int(events.argmin()), info.sample.arm_weights**-2.0
        if _FEWEST_EVENTS * each[arm] < 0.1 * (events @ each):
            return None
        return (
            f"There are too few events: {info.outcome_name} differs from "
            f"{self._common[common]:g} in only {events[arm]:.0f} of the "
            f"{info.sample.sizes[arm]:,} rows of {self._name_arm(arm)}. With "
            f"under {_FEWEST_EVENTS}, errors and p-values can be far too small. Use "
            "more rows or a commoner outcome, or compare the arms by an exact test."
        )

    def _cost_name(self) -> str:
        cost = self._info.spec["cost"]
        return describe(cost, "cost") if isinstance(cost, str) else "cost"

    def _cost_by_arm(self) -> str | None:
        info, cost = self._info, self._info.sample.cost
        if not (span := cost.high - cost.low).any():
            return None
        level = cost.total[:, None] / info.sample.sum_weights

        def gaps(block: Block) -> RowValues:
            member, chance = block.membership(), block.own(np.asarray(block.propensity))
            return RowValues((member[1:] - member[0]) * (block.cost - level) / chance)

        means = estimate_means(self._experiment.blocks, gaps, info.sampling)
        # A modelled propensity can itself leave a small gap.
        slack = 1e-9 if info.outcome_settings.propensity_model is None else 0.1
        limit = critical_value(_COST_PVALUE, means.df) * means.se + slack * span
        if not (differs := (np.abs(means.mean) > limit) & (span > 0)).any():
            return None
        arm = int(differs.argmax())
        return (
            f"{self._cost_name()} depends on the arm received: its mean differs by "
            f"{means.mean[arm]:.3g} between {info.arms[arm + 1]!r} and the control. "
            "That biases the effects and the profit. If it is paid on take-up, pass "
            "takeup=. Otherwise give what treating each row would cost, known "
            "beforehand; or subtract the cost paid from the outcome, and use cost=0."
        )

    def _cost_units(self) -> str | None:
        info, sample = self._info, self._info.sample
        cost, span = (
            sample.cost.total / sample.sum_weights,
            self._common[1] - self._common[0],
        )
        plausible = np.abs(self._mean) + 2 * self._se
        # An outcome of yes or no is not money, so a smaller excess is suspect.
        limit = (
            np.maximum(1.5 * plausible, 0.1 * span)
            if self._binary and not info.outcome_settings.in_money
            else 3 * (plausible + self._sd)
        )
        if (cost < limit).any() or info.outcome_settings.has_takeup:
            return None
        return (
            f"{self._cost_name()} averages {cost.min():.3g}, far above the average "
            f"effect of {self._mean.max():.3g} on {info.units}, so hardly anyone is "
            "treated. It may be in other units than the outcome. If so, pass margin=, "
            "the money that one unit of the outcome is worth."
        )

    def _unequal_shares(self) -> str | None:
        if not self._shares_differ:
            return None
        return (
            "The treated share differs plainly between groups. If treatment was drawn "
            "within them, the effects are biased: pass them as strata=, not groups=."
        )


def _count_by_arm(block: Block, mask: Array) -> Array:
    counts = None if block.counts is None else block.counts[mask]
    return np.bincount(block.arm[mask], counts, len(block.cost) + 1)


def _inspect_clusters(experiment: Experiment) -> tuple[float, bool]:
    """Return the effective number of clusters, and whether their shares differ.

    The number is Kish's, (sum of sizes)^2 / (sum of squared sizes). An arm with few
    clusters counts as if every arm had as few.
    """
    sampling, arms = experiment.info.sampling, len(experiment.info.arms)
    if not sampling.all_in_clusters:
        return math.inf, False

    def columns(block: Block) -> Array:
        member, chance = block.membership(), np.asarray(block.propensity)[0]
        variance = block.weigh_one(chance * (1 - chance))
        return np.vstack([member, member[0] - chance, variance])

    def sums(units: UnitTotals) -> Sums:
        sizes, (gap, variance) = (
            np.vstack([units.weights, units.values[:-2]]),
            units.values[-2:],
        )
        mixed = np.count_nonzero(sizes[1:], axis=0) > 1
        chi2 = (gap**2 / variance).sum()
        return (
            sizes.sum(axis=1),
            (sizes**2).sum(axis=1),
            units.weights @ mixed,
            chi2,
            len(gap),
        )

    counts, differ = [], not sampling.outcome.stratified
    for _, found in sum_over_units(experiment.blocks, columns, sampling, sums)[:2]:
        total, squares, mixed, chi2, count = found
        effective = total**2 / squares
        counts.append(min(effective[0], arms * effective[1:].min()))
        limit = max(special.chdtri(count, WARNING_PVALUE), 1.5 * count)
        differ = differ and mixed > total[0] / 2 and chi2 > limit
    return float(min(counts)), bool(differ)


def check_adjustment(
    experiment: Experiment, moments: DesignMoments
) -> list[Diagnostic]:
    """Say if ``outcome_model="linear"`` would cut the errors severalfold.

    It would leave the outcome's residual variance about the design and the effects,
    times the mean squared inverse propensity.
    """
    info, columns = experiment.info, len(moments.center)
    only_average = columns == 1 and info.sampling.outcome.estimates_shares
    if info.adjusted or only_average:
        return []

    def sums(block: Block) -> Sums:
        weighted = block.weigh(block.outcome)
        squares = block.weigh(block.own(np.asarray(block.propensity)) ** -2.0)
        by_arm = np.bincount(block.arm, squares, len(block.cost) + 1)
        return (
            block.design @ weighted,
            weighted @ block.outcome,
            by_arm,
            block.sum_weights,
        )

    *parts, total = (experiment.blocks.sample() or experiment.blocks).reduce(sums)
    cross, square, by_arm = (part / total for part in parts)
    fitted, effects = (
        cross @ moments.basis.transform,
        (moments.gram @ moments.ols).reshape(moments.arms, -1),
    )
    shares = info.sample.arm_weights[1:] / info.sample.sum_weights
    between = shares @ (effects**2).sum(axis=1) - ((shares @ effects) ** 2).sum()
    after = (square - fitted @ fitted - between) * (by_arm[0] + by_arm[1:].mean())
    before = (moments.rms_ystar * moments.dstar_scale) ** 2 - (
        effects**2
    ).sum() / moments.arms
    # The last term allows for the noise in the fitted effects.
    if not after < before * (_SEVERALFOLD**-2 - 2 * columns / info.nobs):
        return []
    return [
        Diagnostic(
            "This fit is not adjusted, and so is needlessly noisy: "
            'outcome_model="linear" would cut its standard errors severalfold, and '
            "give better decisions.",
            PrecisionWarning,
        )
    ]


def issue(cautions: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Warn of each, and return them for the summary to repeat."""
    cautions = tuple(cautions)
    for caution in cautions:
        warn(caution.message, caution.category)
    return cautions
