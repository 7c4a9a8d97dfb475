"""A list in the making: what some rows hold so far, and what is left to buy for them.

A list is bought in rounds. Each takes the steps that still fit, in order, up to the
first that does not. A round is described by a few numbers, so any part of the rows can
repeat it without seeing the rest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pacate._backends.folds import hash_integers
from pacate._policy.scoring import Scored
from pacate._policy.steps import Steps, best_upgrades, steps_by_gain, steps_by_return
from pacate._typing import Array

Binding = Literal["budget", "share"] | None  # the limit that cuts a list short

# Three units at 0.1 fit a budget of 0.3, although 0.1 is stored as a little more.
ROUNDING = 1e-12
_NO_PLACE = 1e-6  # what rounding can leave of the places
_DEPTHS = 32  # more than a row has steps


class TieBreak(NamedTuple):
    """Who is served first among tied rows: the earlier, those drawn, or all in part."""

    shared: bool = False
    seed: int | None = None

    def lots(self, position: Array) -> Array:
        """Number the rows in the order in which ties go to them."""
        if self.seed is None:
            return position
        return hash_integers(position, self.seed) >> 20  # exact as floats


SHARED = TieBreak(shared=True)


class Use(NamedTuple):
    """How much of the limits something takes."""

    spend: float
    places: float  # units treated


class Room(NamedTuple):
    """What is left of the limits."""

    money: float
    places: float
    slack: float  # money that may be overspent, for rounding
    divisible: bool  # whether part of a unit can be treated, as with sampling weights

    @property
    def dearest_affordable(self) -> float:
        if self.divisible:
            return math.inf if self.money > self.slack else 0.0
        return max(self.money + self.slack, 0.0)

    def less(self, use: Use, fraction: float = 1.0) -> Room:
        return self._replace(
            money=self.money - fraction * use.spend,
            places=self.places - fraction * use.places,
        )

    def first_misfit(self, spend: Array, places: Array) -> int | None:
        """Return the place of the first of some purchases that does not surely fit."""
        # A running sum gains up to one rounding error with each term.
        doubt = 1 + np.finfo(float).eps * np.arange(len(spend))
        over = np.cumsum(spend) * doubt > self.money + self.slack
        over |= np.cumsum(places) > self.places + _NO_PLACE
        return int(over.argmax()) if over.any() else None


class Cutoff(NamedTuple):
    """The steps before some key, and those tied at it."""

    key: complex
    before: Use
    tied: Use
    cheapest: float  # of the tied steps
    dearest: float

    def merge(self, other: Cutoff) -> Cutoff:
        return Cutoff(
            self.key,
            Use(*np.add(self.before, other.before)),
            Use(*np.add(self.tied, other.tied)),
            min(self.cheapest, other.cheapest),
            max(self.dearest, other.dearest),
        )

    def affordable(self, room: Room) -> float:
        """Return the fraction of the tied steps that this room buys."""
        fraction = 1.0
        if self.tied.spend > room.money + room.slack:
            if self.dearest > room.dearest_affordable:
                return 0.0  # the next round passes over those that no longer fit
            money = room.money
            if not room.divisible and math.isclose(self.cheapest, self.dearest):
                money = self.dearest * math.floor((money + room.slack) / self.dearest)
            fraction = money / self.tied.spend
        if self.tied.places > room.places + _NO_PLACE:
            places = room.places if room.places > _NO_PLACE else 0.0
            fraction = min(fraction, places / self.tied.places)
        return fraction


class Round(NamedTuple):
    """Of the steps that fit the room, buy those before the key and some at it."""

    room: Room
    upgrading: bool  # whether the steps are moves off the hull
    key: complex
    fraction: float


class Offers(NamedTuple):
    """The steps that one round could buy."""

    steps: Steps
    # NumPy orders complex numbers by their real part, here minus the merit, and then
    # by their imaginary one, which breaks ties.
    key: Array
    part: Array  # of the row that can make the step
    units: Array  # that part of the row's size

    @property
    def spend(self) -> Array:
        return self.units * self.steps.price

    @property
    def places(self) -> Array:
        return self.units * (self.steps.old == 0)

    def cut_at(self, key: complex) -> Cutoff:
        before = self.key < key
        tied = self.key == key
        spend = self.spend
        places = self.places
        prices = self.steps.price[tied]
        return Cutoff(
            key,
            Use(spend[before].sum(), places[before].sum()),
            Use(spend[tied].sum(), places[tied].sum()),
            prices.min(initial=math.inf),
            prices.max(initial=0.0),
        )


class Tally(NamedTuple):
    """A list's totals, and the tie that it shares, if any."""

    spend: float
    places: float
    tied: float  # units in that tie
    swappable: float  # units of it whose arm a lottery could change


def steps_for(scored: Scored, binding: Binding) -> Steps:
    return steps_by_return(scored) if binding == "budget" else steps_by_gain(scored)


class Basket:
    """Some rows' arms so far.

    Attributes
    ----------
    portion : array
        (all arms, rows): the part of each row that has each arm.
    """

    def __init__(
        self, scored: Scored, steps: Steps, ties: TieBreak, start: int = 0
    ) -> None:
        """Start with no row treated. ``start`` is the first row's place among all."""
        self._scored = scored
        self._steps = steps
        self._ties = ties
        self._start = start
        self._upgradable: Array | None = None  # no unit is upgraded twice
        self.portion = np.zeros((len(scored.gain) + 1, len(scored.size)))
        self.portion[0] = 1

    def offers(self, room: Room, upgrading: bool) -> Offers:
        steps, part = self._upgrades(room) if upgrading else self._hull_steps(room)
        key = -steps.merit + 0j
        if not self._ties.shared:
            key += 1j * (
                self._ties.lots(steps.row + self._start) + steps.depth / _DEPTHS
            )
        return Offers(steps, key, part, part * self._scored.size[steps.row])

    def _hull_steps(self, room: Room) -> tuple[Steps, Array]:
        steps = self._steps
        fits = steps.price <= room.dearest_affordable
        if room.places <= _NO_PLACE:
            fits &= steps.old > 0
        # A step is open to what holds its old arm, or can reach it by steps that fit.
        reach = self.portion.copy()
        part = np.zeros(len(fits))
        for depth in range(steps.depth.max(initial=0) + 1):
            at = np.flatnonzero(fits & (steps.depth == depth))
            row = steps.row[at]
            part[at] = reach[steps.old[at], row]
            reach[steps.new[at], row] += part[at]
        # The room only shrinks, so a step that is closed now stays closed.
        still_open = np.flatnonzero(part > 0)
        self._steps = steps.take(still_open)
        return self._steps, part[still_open]

    def _upgrades(self, room: Room) -> tuple[Steps, Array]:
        if self._upgradable is None:
            self._upgradable = self.portion.copy()
        holds = self._upgradable > 0
        holds[0] &= room.places > _NO_PLACE
        steps = best_upgrades(self._scored, holds, room.dearest_affordable)
        return steps, self._upgradable[steps.old, steps.row]

    def buy(self, offers: Offers, key: complex, fraction: float) -> None:
        steps = offers.steps
        bought = offers.part * np.where(offers.key == key, fraction, offers.key < key)
        np.add.at(self.portion, (steps.new, steps.row), bought)
        self.portion[steps.old, steps.row] -= bought
        if self._upgradable is not None:
            self._upgradable[steps.old, steps.row] -= bought

    def tally(self) -> Tally:
        scored = self._scored
        treated = self.portion[1:]
        price = np.nan_to_num((treated * scored.price).sum(axis=0))
        undecided = 1 - self.portion.max(axis=0)
        tied = undecided > ROUNDING
        return Tally(
            spend=(price * scored.size).sum(),
            places=(treated.sum(axis=0) * scored.size).sum(),
            tied=scored.size[tied].sum(),
            swappable=(undecided * scored.size)[tied].sum(),
        )


# With no limit, one round buys every row's best arm.
BUY_ALL = Round(Room(math.inf, math.inf, 0.0, False), False, complex(math.inf), 0.0)


@dataclass(frozen=True)
class Allocation:
    """A finished list, as the rounds that buy it."""

    binding: Binding
    ties: TieBreak
    rounds: tuple[Round, ...]

    def basket(self, scored: Scored, start: int = 0) -> Basket:
        """Repeat the rounds on some of the rows."""
        basket = Basket(scored, steps_for(scored, self.binding), self.ties, start)
        for room, upgrading, key, fraction in self.rounds:
            basket.buy(basket.offers(room, upgrading), key, fraction)
        return basket
