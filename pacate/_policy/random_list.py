"""The fair comparison for a limited list: the best list drawn at random.

A random list gives each row the arm k with one chance q_k, whatever its covariates.
With each arm's mean gain G and mean price C, the best one of a given spend solves::

    maximise q'G    subject to    q'C = spend,    sum(q) <= largest share

and that of a given share has ``sum(q) = share`` and ``q'C <= budget``. The multipliers
of those constraints carry the sampling errors of C, the spend and the share.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pacate._backends.blocks import Blocks
from pacate._data.experiment import ExperimentInfo
from pacate._inference.estimate import Estimate, scalar_estimate
from pacate._outcomes.mean_covariance import (
    Means,
    RowValues,
    estimate_means,
    linear_in_ystar,
)
from pacate._policy.forecast import Listed
from pacate._policy.listed_rows import ListedRows
from pacate._typing import Array

_SAME_LIST = 1e-9  # a gap this small, beside the gains themselves, is rounding error


class Averages(NamedTuple):
    """Means per row: of giving each treated arm to all, and of the rule's list."""

    gain: Array
    price: Array
    spend: float
    share: float
    typical_gain: float  # the mean size of a listed row's gain, as a unit

    @classmethod
    def of(cls, blocks: Blocks[ListedRows], sum_weights: float) -> Averages:
        def sums(block: ListedRows) -> list[Array]:
            gain = block.residual(block.cost)
            price = block.price
            spend = block.on_list(price)
            share = block.listed.sum(axis=0)
            parts = [gain, price, spend, share, block.on_list(np.abs(gain))]
            return [block.weigh(part).sum(axis=-1) / sum_weights for part in parts]

        return cls(*blocks.reduce(sums))


class RandomList(NamedTuple):
    """Each arm's chance, and what one more unit of spend or of share would add."""

    chances: Array
    per_spend: float
    per_share: float


def of_same_spend(
    averages: Averages, spend: float, largest_share: float
) -> RandomList | None:
    """Return the best random list that spends this much a row, if any can."""
    unit = spend / averages.price.max()  # of chance, so that the numbers are near 1
    ones = np.ones(len(averages.gain))
    found = _maximise(
        averages.gain * unit, averages.price * unit / spend, ones * unit / largest_share
    )
    if found is None:
        return None
    chances, per_equal, _ = found
    return RandomList(unit * chances, per_equal / spend, 0.0)


def of_same_share(averages: Averages, share: float, budget: float) -> RandomList | None:
    """Return the best random list of this share within a budget a row, if any."""
    budget = max(budget, 1e-300)
    ones = np.ones(len(averages.gain))
    found = _maximise(averages.gain * share, ones, averages.price * share / budget)
    if found is None:
        return None
    chances, per_equal, per_most = found
    return RandomList(share * chances, per_most / budget, per_equal / share)


def _maximise(
    gain: Array, equal: Array, most: Array
) -> tuple[Array, float, float] | None:
    """Maximise ``gain @ x`` where ``equal @ x == 1`` and ``most @ x <= 1``.

    Returns x and the multipliers of the two constraints.
    """
    unit = np.abs(gain).max() or 1.0
    result = optimize.linprog(-gain / unit, [most.clip(max=1e12)], [1], [equal], [1])
    if not result.success:
        return None
    multipliers = result.eqlin.marginals[0], result.ineqlin.marginals[0]
    return result.x, -unit * multipliers[0], -unit * multipliers[1]


def _fair_rival(averages: Averages, listed: Listed, nobs: int) -> RandomList:
    """Match the share if that binds or nothing is spent, and otherwise the spend.

    A rule can pick rows so dear, or so cheap, that no random list matches it in the
    one. Some list then always does in the other.
    """
    budget, share = listed.limits
    if not averages.share:
        return RandomList(0 * averages.gain, 0.0, 0.0)
    by_spend = None
    if averages.spend:
        by_spend = of_same_spend(averages, averages.spend, share or 1.0)
    per_row = np.inf if budget is None else budget / nobs
    by_share = of_same_share(averages, averages.share, per_row)
    preferred = by_share if listed.binding == "share" else by_spend
    # With a budget of 0 and some rows free, no random list can treat anyone.
    return preferred or by_spend or by_share or RandomList(0 * averages.gain, 0.0, 0.0)


def gain_over_random(listed: Listed, info: ExperimentInfo) -> Means:
    """Estimate the list's profit per row less that of the best random list."""
    averages = Averages.of(listed.blocks, info.sample.sum_weights)
    rival = _fair_rival(averages, listed, info.nobs)
    chances = rival.chances[:, None]
    binding = listed.binding

    def values(block: ListedRows) -> RowValues:
        price = np.maximum(block.cost, 0)
        rival_spend = rival.chances @ (price - averages.price[:, None])
        shift = -rival.per_spend * rival_spend
        # A limit that binds is the same in every sample. What it leaves free is not.
        if binding != "budget":
            shift += rival.per_spend * (block.on_list(price) - averages.spend)
        if binding != "share":
            shift += rival.per_share * (block.listed.sum(axis=0) - averages.share)
        if block.displaced is not None:
            shift += block.displaced

        def gap(by_arm: Array) -> Array:
            return ((block.listed - chances) * by_arm).sum(axis=0, keepdims=True)

        return linear_in_ystar(block, gap, gap(block.cost) + shift)

    rows = listed.blocks.map(ListedRows.per_offer)
    means = estimate_means(rows, values, info.sampling)
    if abs(means.mean[0]) + means.se[0] < _SAME_LIST * averages.typical_gain:
        return means.combine(np.zeros((1, 1)))
    return means


class BlanketLists(NamedTuple):
    """The lists that need no rule: each arm for all, and the rule's random rival."""

    spends: Array  # in all, of giving each arm to every row
    chances: Array  # of each arm, on the random list
    random: Estimate  # that list's profit per row


def blanket_lists(listed: Listed, info: ExperimentInfo) -> BlanketLists:
    averages = Averages.of(listed.blocks, info.sample.sum_weights)
    chances = _fair_rival(averages, listed, info.nobs).chances

    def values(block: ListedRows) -> RowValues:
        return linear_in_ystar(block, lambda y: chances[None] @ y, chances @ block.cost)

    means = estimate_means(
        listed.blocks.map(ListedRows.per_offer), values, info.sampling
    )
    return BlanketLists(averages.price * info.nobs, chances, scalar_estimate(means, 0))


def random_totals(listed: Listed, info: ExperimentInfo, spends: Array) -> Array:
    """Return what the best random list earns in all at each spend; NaN if none can."""
    averages = Averages.of(listed.blocks, info.sample.sum_weights)

    def total(spend: float) -> float:
        if not spend:  # only arms that are free for all can be given
            return averages.gain[averages.price == 0].max(initial=0) * info.nobs
        rival = of_same_spend(averages, spend / info.nobs, 1.0)
        return np.nan if rival is None else rival.chances @ averages.gain * info.nobs

    return np.array([total(spend) for spend in spends])
