"""The rows of a trial together with what a rule makes of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pacate._backends.blocks import Block, Blocks
from pacate._data.experiment import ExperimentInfo
from pacate._pickling.state import pickled
from pacate._policy.scoring import Scored, score_rows
from pacate._typing import Array


class Sizes(NamedTuple):
    """How many units each row of a trial stands for in a list.

    Sampling weights are scaled so that all the rows stand for ``nobs`` units. Totals,
    spends and shares then describe one population, of the sample's size.
    """

    per_weight: float | None = None  # None if every unit has the same weight

    @classmethod
    def of(cls, blocks: Blocks, info: ExperimentInfo) -> Sizes:
        if info.spec["weights"] is None:
            return cls()

        def extremes(block: Block) -> Array:
            weights = block.weigh_one(np.ones(len(block)))
            return np.array([-weights.min(), weights.max()])

        minus_lowest, highest = blocks.reduce(extremes, np.maximum)
        if np.isclose(-minus_lowest, highest, 1e-12, 0):
            return cls()
        return cls(info.nobs / info.sample.sum_weights)

    @property
    def divisible(self) -> bool:
        return self.per_weight is not None

    def __call__(self, block: Block) -> Array:
        if self.per_weight is not None:
            return block.weigh(np.full(len(block), self.per_weight))
        if block.counts is None:
            return np.broadcast_to(1.0, len(block))
        return block.counts.astype(float)


@pickled
@dataclass(frozen=True, kw_only=True)
class ListedRows(Block):
    """Rows with a rule's predictions, and then with their place on its list."""

    effect: Array | None = None  # (treated arms, rows); None for plain decisions
    expected_takeup: Array | None = None  # (1, rows), of an offer
    # (treated arms, rows): the part of the row that gets each arm. It is 0 or 1, but
    # in a tie that the list shares.
    portion: Array | None = None
    # Under a limit, its shadow price times the row's use of it, less the mean of that.
    displaced: Array | None = None
    outcomes: Array | None = None  # (2, all arms, rows): the fields of ArmOutcomes

    @property
    def predicted(self) -> Array:
        assert self.effect is not None
        return self.effect

    @property
    def listed(self) -> Array:
        assert self.portion is not None
        return self.portion

    @property
    def expected_cost(self) -> Array:
        if self.expected_takeup is None:
            return self.cost
        return self.cost * self.expected_takeup

    @property
    def price(self) -> Array:
        """What each arm takes from a budget. A rebate is never spent on another row."""
        price = np.maximum(self.cost, 0)
        return price if self.expected_takeup is None else price * self.expected_takeup

    def scored(self, sizes: Sizes) -> Scored:
        return score_rows(self.predicted, self.cost, self.expected_takeup, sizes(self))

    def on_list(self, by_arm: Array) -> Array:
        """Return each row's value under the list, which is 0 for the control."""
        return (self.listed * by_arm).sum(axis=0)

    def per_offer(self) -> Self:
        """Restate rows that have a take-up as plain ones, by their expected take-up.

        The cost becomes the expected one. Y* absorbs its gap to the realised one, so
        that their difference is the true profit, Y* - cost D*.
        """
        if self.expected_takeup is None:
            return self
        return replace(
            self,
            effect=None if self.effect is None else self.effect * self.expected_takeup,
            cost=self.expected_cost,
            transformed=self.residual(self.cost) + self.expected_cost,
            ipw_part=self.ipw_residual(self.cost),
            dstar=None,
            ipw_dstar=None,
            expected_takeup=None,
        )

    def with_one_treated_arm(self, choice: Array) -> Self:
        """Keep, for each row, the values of the treated arm numbered in ``choice``."""

        def pick(by_arm: Array | None) -> Array:
            return np.take_along_axis(np.asarray(by_arm), choice[None], 0)

        return replace(
            self,
            # Costs keep a row for each arm, since their number tells that of the arms.
            cost=np.broadcast_to(pick(self.cost), self.cost.shape),
            transformed=pick(self.transformed),
            ipw_part=pick(self.ipw_part),
            effect=pick(self.effect),
        )
