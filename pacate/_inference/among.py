"""The average effect on those who were treated, or on the controls."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block, sum_by_code
from pacate._data.experiment import Experiment
from pacate._outcomes.mean_covariance import Means, RowValues, Sampling, estimate_means
from pacate._typing import Array


class _Group(NamedTuple):
    """For each treated arm, the rows that its effect is averaged over."""

    member: Array  # (treated arms, rows): 1 for a row of the group
    chance: Array  # of being one

    @classmethod
    def of(cls, block: Block, among: str) -> _Group:
        treated = np.arange(1, len(block.cost) + 1)
        arms = treated if among == "treated" else np.zeros_like(treated)
        return cls(block.membership()[arms], np.asarray(block.propensity)[arms])


def effect_among(experiment: Experiment, sampling: Sampling, among: str) -> Means:
    """Estimate each arm's effect on the rows that got it, or that got the control.

    For the group G, with its propensity e_G, the predicted outcomes m, and the part R
    of Y* that is divided by a propensity::

        E[1{G} (m_k - m_0) + e_G R_k] / P(G)

    This is right if either the propensities or the predictions are (Hahn, 1998).
    """
    modelled = experiment.info.outcome_settings.propensity_model is not None
    if sampling.outcome.estimates_shares and not modelled:
        return _within_strata(experiment, sampling, among)

    def numerator(block: Block) -> Array:
        member, chance = _Group.of(block, among)
        return member * (block.ystar - block.ipw_part) + chance * block.ipw_part

    def sums(block: Block) -> Array:
        values = np.array([numerator(block), _Group.of(block, among).member])
        return block.weigh(values).sum(axis=-1, keepdims=True)

    total, size = experiment.blocks.reduce(sums)
    effect = total / size
    share = size / experiment.info.sample.sum_weights

    def influence(block: Block) -> RowValues:
        member = _Group.of(block, among).member
        return RowValues((numerator(block) - member * effect) / share)

    means = estimate_means(experiment.blocks, influence, sampling)
    return replace(means, mean=effect.ravel())


def _within_strata(experiment: Experiment, sampling: Sampling, among: str) -> Means:
    """Weigh each stratum's effect by its part of the group.

    Within a stratum the arms were drawn alike, so all its rows have the group's effect.
    With no strata this is the average effect itself.
    """
    outcome = sampling.outcome

    def sums(block: Block) -> Array:
        chance = block.weigh(_Group.of(block, among).chance)
        strata = outcome.strata(block)
        parts = (chance * block.ystar, chance)
        return np.array([sum_by_code(strata, x, outcome.n_strata) for x in parts])

    totals, sizes = experiment.blocks.reduce(sums)
    by_stratum = totals / np.where(sizes > 0, sizes, 1)
    size = sizes.sum(axis=1, keepdims=True)
    effect = totals.sum(axis=1, keepdims=True) / size
    share = size / experiment.info.sample.sum_weights

    def influence(block: Block) -> RowValues:
        member, chance = _Group.of(block, among)
        # The group's part in each stratum is itself estimated.
        mix = (member - chance) * (by_stratum[:, outcome.strata(block)] - effect)
        values = (chance * (block.ystar - effect) + mix) / share
        return RowValues(values, lambda: chance * block.ipw_part / share)

    means = estimate_means(experiment.blocks, influence, sampling)
    return replace(means, mean=effect.ravel())
