"""Whether the outcomes and clusters can bear the usual errors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pacate._backends.blocks import Block, add
from pacate._checks.result import Check
from pacate._data.experiment import Experiment
from pacate._inference.dominant import DominantRow
from pacate._outcomes.mean_covariance import UnitTotals, sum_over_units
from pacate._outcomes.sample_stats import WARNING_PVALUE
from pacate._typing import Array, Sums
from pacate._util import listing
from pacate.exceptions import InferenceWarning, PropensityWarning

_DOMINANT_SHARE, _NOTED_SHARE = 0.3, 0.1  # of the variance of Y*
_DOMINANT_RATIO = 50  # to the other rows' mean square, so that small samples pass
_FEWEST_EVENTS = 10
FEW_CLUSTERS, _TOO_FEW_CLUSTERS = 35, 15  # of equal size


class OutcomeSummary(NamedTuple):
    """One pass over the outcomes and Y*."""

    effect: Array  # the mean of Y*, by treated arm
    se: float
    sd: float  # of the outcome
    largest: DominantRow
    row_share: float  # of the variance of Y* that is that row's
    stands_out: bool  # from the other rows
    common: list[float]  # the lowest and highest outcomes, and 0
    equal: Array  # (common, arms): the rows that have each
    binary: bool

    @classmethod
    def of(cls, experiment: Experiment) -> OutcomeSummary:
        info = experiment.info
        sample = info.sample
        level = sample.outcome.total[0] / sample.sum_weights
        common = [sample.outcome.low[0], sample.outcome.high[0], 0.0]

        def sums(block: Block) -> Sums:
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

        row, totals = experiment.blocks.reduce(sums, combine)
        total, (ones, squares), cross, equal, spread = totals
        mean = total / sample.sum_weights
        squares += mean @ (ones * mean - 2 * cross)
        own = row.weight**2 * ((row.ystar - mean) ** 2).sum()
        return cls(
            effect=mean,
            se=math.sqrt(max(squares, 0)) / sample.sum_weights,
            sd=math.sqrt(spread / sample.sum_weights),
            largest=row,
            row_share=min(own / squares, 1) if squares > 0 else 0.0,
            stands_out=own > _DOMINANT_RATIO * (squares - own) / info.nobs,
            common=common,
            equal=equal,
            binary=equal[:2].sum() == info.nobs,
        )


def _count_by_arm(block: Block, mask: Array) -> Array:
    counts = None if block.counts is None else block.counts[mask]
    return np.bincount(block.arm[mask], counts, len(block.cost) + 1)


def check_outliers(
    experiment: Experiment, summary: OutcomeSummary, rare: bool
) -> Check:
    """Look for one dominant row. If events are ``rare``, any one of them would be."""
    name = "outliers"
    row = summary.largest
    share = summary.row_share
    if share < _NOTED_SHARE or not summary.stands_out or (rare and summary.binary):
        return Check.ok(name, "No one row carries much of the variance.", share)
    table = experiment.table
    subject = "One row"
    if table is not None:
        subject = f"The row {listing([table.index[row.position]])}"
    failed = share > _DOMINANT_SHARE
    message = (
        f"{subject}, whose outcome is {row.outcome:g}, "
        f"{'dominates' if failed else 'weighs on'} the fit: it carries {share:.0%} of "
        "the variance. Check that value, and the row's weight and propensity. If they "
        "are right, cap the outcome at a high quantile, or report the results with and "
        "without the row."
    )
    return Check.doubt(name, failed, share, message, InferenceWarning)


def check_events(
    experiment: Experiment, summary: OutcomeSummary, arm_names: list[str]
) -> Check:
    info = experiment.info
    name = "events"
    common = int(summary.equal.sum(axis=1).argmax())
    events = info.sample.sizes - summary.equal[common]
    arm = int(events.argmin())
    if events.sum() > info.nobs / 2 or events[arm] >= _FEWEST_EVENTS:
        return Check.ok(name, "The outcome varies enough in every arm.", events[arm])
    message = (
        f"There are too few events: {info.outcome_name} differs from "
        f"{summary.common[common]:g} in only {events[arm]:.0f} of the "
        f"{info.sample.sizes[arm]:,} rows of {arm_names[arm]}. With "
        f"under {_FEWEST_EVENTS}, errors and p-values can be far too small. Use "
        "more rows or a commoner outcome, or compare the arms by an exact test."
    )
    # An arm without events matters only if a few there would raise the variance.
    each = info.sample.arm_weights**-2.0
    failed = _FEWEST_EVENTS * each[arm] >= 0.1 * (events @ each)
    return Check.doubt(name, failed, events[arm], message, InferenceWarning)


class Clusters(NamedTuple):
    """How many clusters there are, and whether their treated shares differ."""

    number: int = 0
    # Kish's (sum of sizes)^2 / (sum of squared sizes). An arm with few clusters counts
    # as if every arm had as few.
    effective: float = math.inf
    dispersion: float = 0.0  # of those shares, over chance; 0 unless it is clearly high

    @classmethod
    def of(cls, experiment: Experiment) -> Clusters:
        sampling = experiment.info.sampling
        arms = len(experiment.info.arms)
        if not sampling.all_in_clusters:
            return cls()

        def columns(block: Block) -> Array:
            member = block.membership()
            chance = np.asarray(block.propensity)[0]
            variance = block.weigh_one(chance * (1 - chance))
            return np.vstack([member, member[0] - chance, variance])

        def sums(units: UnitTotals) -> Sums:
            sizes = np.vstack([units.weights, units.values[:-2]])
            gap, variance = units.values[-2:]
            mixed = np.count_nonzero(sizes[1:], axis=0) > 1
            totals = sizes.sum(axis=1), (sizes**2).sum(axis=1)
            return *totals, units.weights @ mixed, (gap**2 / variance).sum(), len(gap)

        found = []
        for _, totals in sum_over_units(experiment.blocks, columns, sampling, sums)[:2]:
            total, squares, mixed, chi2, count = totals
            effective = total**2 / squares
            limit = max(special.chdtri(count, WARNING_PVALUE), 1.5 * count)
            differ = mixed > total[0] / 2 and chi2 > limit
            differ &= not sampling.outcome.stratified
            fewest = min(effective[0], arms * effective[1:].min())
            found.append(cls(int(count), float(fewest), differ * chi2 / count))
        return cls(*(min(values) for values in zip(*found, strict=True)))

    def checks(self) -> list[Check]:
        count = Check.ok("clusters", "The rows are taken to be independent.")
        if self.number:
            seen = (
                f"The {self.number} clusters amount to about {self.effective:.0f} of "
                "equal size"
            )
            count = Check.ok("clusters", f"{seen}.", self.effective)
        if self.effective < FEW_CLUSTERS:
            message = (
                f"{seen}, so the usual intervals are too narrow. Use more clusters, or "
                'fit a linear model with cov_type="CR2", or the more cautious "CR3", '
                "and one set of clusters."
            )
            failed = self.effective < _TOO_FEW_CLUSTERS
            count = Check.doubt(
                "clusters", failed, self.effective, message, InferenceWarning
            )
        if not self.dispersion:
            return [count]
        message = (
            "The treated share differs plainly between groups, with "
            f"{self.dispersion:.1f} times the variance that chance gives. If treatment "
            "was drawn within them, the effects are biased: pass them as strata=, not "
            "groups=."
        )
        return [
            count,
            Check.doubt(
                "sample ratio", True, self.dispersion, message, PropensityWarning
            ),
        ]
