"""Profit against spend, for many budgets at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pacate._backends.blocks import Block, Blocks, select_by_arm, sum_by_code
from pacate._data.experiment import ExperimentInfo
from pacate._outcomes.mean_covariance import (
    Means,
    RowValues,
    estimate_means,
    linear_in_ystar,
)
from pacate._policy.listed_rows import ListedRows, Sizes
from pacate._policy.statistics import rank_groups, tied_groups
from pacate._policy.steps import Steps, steps_by_return
from pacate._typing import Array


@dataclass(frozen=True, kw_only=True)
class SteppedRows(Block):
    """Rows with the step that leads to each treated arm, as (treated arms, rows)."""

    group: Array  # its place in the order of purchase; tied steps share one
    old_arm: Array
    extra_price: Array

    def rises(self, by_arm: Array) -> Array:
        """Return each arm's value less that of the arm from which its step starts."""
        return by_arm - np.array([select_by_arm(old, by_arm) for old in self.old_arm])


class SpendFrontier:
    """All the steps in the order that a budget buys them, with the last one divided.

    A list of whole rows differs from that by less than one row's price.

    Attributes
    ----------
    edges : array
        The spend before each group of tied steps, and after the last.
    """

    def __init__(
        self, blocks: Blocks[ListedRows], info: ExperimentInfo, by_fold: bool
    ) -> None:
        self._info = info
        sizes = Sizes.of(blocks, info)

        def steps_of(block: ListedRows) -> Steps:
            steps = steps_by_return(block.scored(sizes))
            if by_fold:
                return steps._replace(merit=-_budget_needed(block, sizes(block), steps))
            return steps

        group_of, count = rank_groups(blocks, lambda block: steps_of(block).merit)

        def with_steps(block: ListedRows) -> SteppedRows:
            steps = steps_of(block)

            def by_arm(values: Array, default: int) -> Array:
                table = np.full(block.cost.shape, default, dtype=values.dtype)
                table[steps.new - 1, steps.row] = values
                return table

            return SteppedRows.extending(
                block.per_offer(),
                # An arm with no step comes after all the groups, and is never bought.
                group=by_arm(group_of(steps.merit), count),
                old_arm=by_arm(steps.old, 0),
                extra_price=by_arm(steps.price, 0),
            )

        def sums(block: SteppedRows) -> Array:
            spend = block.extra_price * sizes(block)
            gain = block.rises(block.ystar - block.cost) * sizes(block)
            both = np.array([spend.ravel(), gain.ravel()])
            return sum_by_code(block.group.ravel(), both, count + 1)

        self._blocks = blocks.map(with_steps)
        by_group = self._blocks.reduce_whole(sums)[:, :-1]
        self.edges, self._gains = np.pad(by_group.cumsum(axis=1), [(0, 0), (1, 0)])

    def curve(self, budgets: Array) -> Means:
        """Estimate the total profit that each budget buys."""
        nobs = self._info.nobs
        most = self.edges[-1]
        spend = np.minimum(budgets, most)[:, None]
        edges = np.append(self.edges, np.inf)
        # The shadow price of each budget: the frontier's slope about it.
        ends = np.clip(spend + np.array([-1, 1]) * most * nobs ** (-1 / 3), 0, most)
        rise = np.diff(np.interp(ends, self.edges, self._gains))
        shadow_price = np.where(spend < most, rise / np.diff(ends).clip(1e-300), 0)

        def values(block: SteppedRows) -> RowValues:
            start = edges[block.group]
            end = edges[block.group + 1]
            part = (spend[:, None] - start) / (end - start).clip(1e-100)
            bought = np.where(spend[:, None] >= end, 1, part.clip(0, 1))

            def gains(by_arm: Array) -> Array:
                return (bought * block.rises(by_arm)).sum(axis=1)

            spent = (bought * block.extra_price).sum(axis=1)
            displaced = shadow_price * (spent - spend / nobs)
            return linear_in_ystar(block, gains, gains(block.cost) + displaced)

        means = estimate_means(self._blocks, values, self._info.sampling)
        return means.combine(nobs * np.eye(len(budgets)))


def _budget_needed(rows: Block, size: Array, steps: Steps) -> Array:
    """Return the budget per unit at which each step's own fold is halfway through it.

    Predicted returns are comparable only within a fold, and these budgets across folds.
    """
    fold = np.asarray(rows.fold)
    needed = np.zeros(len(steps.row))
    for own in np.unique(fold[steps.row]):
        inside = fold[steps.row] == own
        merit = steps.merit[inside]
        group = tied_groups(merit)[0](merit)
        spend = np.bincount(group, (steps.price * size[steps.row])[inside])
        needed[inside] = (spend.cumsum() - spend / 2)[group] / size[fold == own].sum()
    return needed
