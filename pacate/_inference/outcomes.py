"""Mean outcomes under each arm or list, and their relative lift.

With the propensities e and any predicted outcomes m, each row's::

    m_k + 1{W = k} (Y - m_k) / e_k

has the mean outcome under arm k as its mean. Y* is the difference of two of these, so
the means differ by just the average effect.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._backends.blocks import Block, Blocks, sum_by_code
from pacate._data.experiment import ExperimentInfo
from pacate._inference.estimate import Estimate, critical_value
from pacate._outcomes.mean_covariance import Means, RowValues, Sampling, estimate_means
from pacate._typing import Array
from pacate.exceptions import NotApplicableError


class ArmOutcomes(NamedTuple):
    """(all arms, rows) values in the outcome's own units."""

    values: Array
    ipw_part: Array  # the part that is divided by a propensity


def arm_outcomes(block: Block) -> ArmOutcomes:
    outcome = block.outcome
    baseline = block.baseline
    if block.raw_outcome is not None:
        outcome = block.raw_outcome
        baseline = block.raw_baseline
    predicted = np.zeros((1, len(block))) if baseline is None else baseline
    ipw_part = block.membership() * (outcome - predicted) / np.asarray(block.propensity)
    return ArmOutcomes(predicted + ipw_part, ipw_part)


def refuse_if_only_money(blocks: Blocks, info: ExperimentInfo) -> None:
    in_money = info.outcome_settings.in_money
    if in_money and blocks.cached and blocks.reduce(lambda b: b.raw_outcome is None):
        raise NotApplicableError(
            "outcomes is not available, since an earlier release stored these rows "
            "only in money. Fit again."
        )


def mean_outcomes(blocks: Blocks, sampling: Sampling, segments: int = 1) -> Means:
    """Estimate each arm's mean outcome, in each of the blocks' segments in turn."""

    def segment(block: Block) -> Array:
        whole = segments == 1 or block.segment is None
        return np.zeros(len(block), np.intp) if whole else np.asarray(block.segment)

    def sums(block: Block) -> Array:
        values = np.vstack([arm_outcomes(block).values, np.ones(len(block))])
        return sum_by_code(segment(block), block.weigh(values), segments)

    *totals, weights = blocks.reduce(sums)
    share = np.where(weights > 0, weights / weights.sum(), np.nan)
    mean = np.array(totals) / (share * weights.sum())

    def influence(block: Block) -> RowValues:
        values, ipw_part = arm_outcomes(block)
        code = segment(block)
        scale = np.nan_to_num((code == np.arange(segments)[:, None]) / share[:, None])

        def spread(by_arm: Array) -> Array:
            return (scale[:, None] * by_arm).reshape(-1, len(block))

        deviations = np.nan_to_num(values - mean[:, code])
        return RowValues(spread(deviations), lambda: spread(ipw_part))

    return replace(estimate_means(blocks, influence, sampling), mean=mean.T.ravel())


def outcome_table(means: Means, index: pd.Index, group: int, df: float) -> pd.DataFrame:
    """Tabulate runs of ``group`` means, each with its lift over the run's first."""
    mean = means.mean
    places = np.arange(len(means.mean))
    base = places - places % group
    table = Estimate(
        pd.Series(mean, index), pd.Series(means.se, index), df
    ).summary_frame()
    # A ratio means nothing unless its divisor is clearly away from 0.
    clear = np.abs(mean[base]) > critical_value(0.05, df) * means.se[base]
    divisor = np.where(clear, mean[base], np.nan)
    ratio = mean / divisor
    cov = means.cov
    variance = (
        cov[places, places] - 2 * ratio * cov[places, base] + ratio**2 * cov[base, base]
    )
    lift = (ratio - 1) * np.sign(divisor)
    se = np.sqrt(variance.clip(0)) / np.abs(divisor)  # by the delta method
    lower, upper = Estimate(lift, se, df).conf_int()
    return table.drop(columns="pvalue").assign(
        lift=lift, lift_se=se, lift_lower=lower, lift_upper=upper
    )
