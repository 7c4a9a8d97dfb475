"""The one step from scored rows and limits to a list."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pacate._policy.basket import (
    BUY_ALL,
    ROUNDING,
    Allocation,
    Basket,
    Binding,
    Cutoff,
    Offers,
    Room,
    Round,
    Tally,
    TieBreak,
    steps_for,
)
from pacate._policy.scoring import Scored
from pacate._policy.steps import Steps
from pacate._typing import Array
from pacate._util import check_number, warn
from pacate.exceptions import DataWarning

D = TypeVar("D", bound="Draft")


class Limits(NamedTuple):
    """The most to spend, and the largest share to treat."""

    budget: float | None = None
    share: float | None = None

    @classmethod
    def checked(cls, budget: float | None, share: float | None) -> Limits:
        return cls(
            None if budget is None else check_number("budget", budget, 0, ends="[]"),
            None if share is None else check_number("share", share, 0, 1, "[]"),
        )

    @property
    def any(self) -> bool:
        return self.budget is not None or self.share is not None

    def for_part(self, part: float) -> Limits:
        """Return the limits for this part of the rows."""
        return self._replace(budget=self.budget and self.budget * part)


def warn_if_free(has_cost: bool, limits: Limits) -> None:
    if limits.budget is not None and not has_cost:
        warn(
            "budget limits nothing, since every cost is 0. Pass cost=, in the same "
            "units as the outcome and the budget, or limit the list with share=.",
            DataWarning,
        )


class Draft(ABC):
    """A list for all the rows, wherever they are, as far as it has been bought."""

    def __init__(self, binding: Binding, ties: TieBreak) -> None:
        self.allocation = Allocation(binding, ties, ())

    @abstractmethod
    def cutoff(self, room: Room, upgrading: bool) -> Cutoff | None:
        """Find the first step on offer that does not fit; None if none is on offer.

        If all fit, its key is infinite.
        """

    @abstractmethod
    def tally(self) -> Tally: ...

    def buy(self, round_: Round) -> None:
        rounds = (*self.allocation.rounds, round_)
        self.allocation = replace(self.allocation, rounds=rounds)


class Allocator(ABC, Generic[D]):
    """Draws up lists for one set of scored rows.

    Attributes
    ----------
    size : float
        The units that the complete rows stand for.
    arms : int
        The number of treated arms.
    divisible : bool
        Whether rows stand for parts of a population, so that a list need not end on a
        whole unit.
    """

    size: float
    arms: int
    divisible: bool

    @abstractmethod
    def _start(self, binding: Binding, ties: TieBreak) -> D: ...

    def allocate(self, limits: Limits, ties: TieBreak) -> D:
        """Give each row its best arm, and cut that list down to the share.

        If it then costs more than the budget, buy by return instead.
        """
        draft = self._start(None, ties)
        draft.buy(BUY_ALL)
        if not limits.any:
            return draft
        places = self._places(limits.share)
        tally = draft.tally()
        if tally.places > places * (1 + ROUNDING):
            draft = self._fill("share", ties, Room(math.inf, places, 0, self.divisible))
            tally = draft.tally()
        budget = limits.budget
        if budget is None or tally.spend <= budget * (1 + ROUNDING):
            return draft
        room = Room(budget, places, budget * ROUNDING, self.divisible)
        return self._fill("budget", ties, room)

    def _places(self, share: float | None) -> float:
        if share is None:
            return math.inf
        places = share * self.size
        return places if self.divisible else math.floor(places * (1 + ROUNDING))

    def _fill(self, binding: Binding, ties: TieBreak, room: Room) -> D:
        """Buy steps in order, passing over any that no longer fit."""
        draft = self._start(binding, ties)
        may_upgrade = binding == "budget" and self.arms > 1
        for upgrading in [False, True] if may_upgrade else [False]:
            while (cutoff := draft.cutoff(room, upgrading)) is not None:
                left = room.less(cutoff.before)
                fraction = cutoff.affordable(left)
                draft.buy(Round(room, upgrading, cutoff.key, fraction))
                room = left.less(cutoff.tied, fraction)
        return draft


class MemoryDraft(Draft):
    """A list for rows in memory. It finds a cut-off by sorting."""

    def __init__(
        self, scored: Scored, steps: Steps, binding: Binding, ties: TieBreak
    ) -> None:
        super().__init__(binding, ties)
        self._basket = Basket(scored, steps, ties)
        self._offers: Offers | None = None  # of the round in hand

    @property
    def portion(self) -> Array:
        """(all arms, rows): the part of each row that gets each arm."""
        return self._basket.portion

    def cutoff(self, room: Room, upgrading: bool) -> Cutoff | None:
        offers = self._offers = self._basket.offers(room, upgrading)
        if not len(offers.key):
            return None
        order = np.argsort(offers.key, kind="stable")
        misfit = room.first_misfit(offers.spend[order], offers.places[order])
        return offers.cut_at(
            BUY_ALL.key if misfit is None else complex(offers.key[order[misfit]])
        )

    def buy(self, round_: Round) -> None:
        offers = self._offers or self._basket.offers(round_.room, round_.upgrading)
        self._basket.buy(offers, round_.key, round_.fraction)
        self._offers = None
        super().buy(round_)

    def tally(self) -> Tally:
        return self._basket.tally()


class MemoryAllocator(Allocator[MemoryDraft]):
    """Draws up lists for rows in memory."""

    def __init__(self, scored: Scored, divisible: bool = False) -> None:
        self.size = float(scored.size[scored.complete].sum())
        self.arms = len(scored.gain)
        self.divisible = divisible
        self._scored = scored
        self._steps: dict[Binding, Steps] = {}

    def _start(self, binding: Binding, ties: TieBreak) -> MemoryDraft:
        if binding not in self._steps:
            steps = steps_for(self._scored, binding)
            if binding is not None:  # sorted once, every later sort is quick
                steps = steps.take(np.argsort(-steps.merit, kind="stable"))
            self._steps[binding] = steps
        return MemoryDraft(self._scored, self._steps[binding], binding, ties)
