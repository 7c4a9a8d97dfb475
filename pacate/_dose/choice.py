"""Each row's dose, with or without a budget.

A row has hundreds of doses to choose from, too many to list their steps. So bisection
first finds the budget's shadow price. That settles every row but those that are
indifferent there between two doses, and the common allocator buys their one step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pacate._policy.allocation import Limits, MemoryAllocator
from pacate._policy.basket import ROUNDING, SHARED
from pacate._policy.lists import Request, choose
from pacate._policy.scoring import Scored
from pacate._policy.steps import merit_of_return
from pacate._typing import Array

_CELLS = 2**22  # of a table of doses by rows
_PROHIBITIVE = 2.0**60  # a factor on prices that leaves only the cheapest doses
_SAME_RETURN = 1e-11  # returns this close are tied


class Menu(NamedTuple):
    """The doses on offer, rising."""

    doses: Array
    basis: Array  # (terms, doses): a curve's terms there
    costs: Array  # before any factor by row


class Margin(NamedTuple):
    """The places on the menu between which a budget runs out, by row."""

    cheap: Array
    dear: Array
    step: Scored  # from the one to the other
    left: Limits  # of the budget, once every row has its cheap dose


class Mixture(NamedTuple):
    """Each row's dose, where a part of the row may get a dearer one."""

    cheap: Array
    dear: Array
    part: Array | float = 0.0

    def mean(self, fn: Callable[[Array], Array]) -> Array:
        values = fn(self.cheap)
        if not np.any(self.part):
            return values
        return values + self.part * (fn(self.dear) - values)


def check_affordable(budget: float, cheapest: float) -> None:
    if cheapest > budget * (1 + ROUNDING):
        raise ValueError(
            f"budget is {budget:g}, but even the cheapest doses cost {cheapest:g} in "
            "all. Raise it, or score fewer rows."
        )


class DoseScores(NamedTuple):
    """Complete rows, with what gives their gain and price at each dose of a menu."""

    menu: Menu
    coefficients: Array  # (terms, rows)
    price: Array  # the factor of each row's costs
    allowed: Array  # (2, rows): the first and last place that each may get
    size: Array  # the units that each stands for

    def _gains(self, rows: Array, factor: float) -> Iterator[tuple[Array, Array]]:
        """Yield a few of the rows at a time, with their (rows, doses) gains."""
        costs = self.menu.costs
        places = np.arange(len(self.menu.costs))
        restricted = (np.diff(self.allowed, axis=0) < len(costs) - 1).any()
        has_rebates = (self.price < 0).any() or (costs < 0).any()
        for own in np.array_split(rows, len(rows) * len(costs) // _CELLS + 1):
            charge = np.outer(factor * self.price[own], costs)
            if has_rebates:  # they free no budget, so the factor leaves them alone
                charge = np.maximum(charge, np.outer(self.price[own], costs))
            gain = self.coefficients[:, own].T @ self.menu.basis
            gain -= charge
            if restricted:
                first, last = self.allowed[:, own, None]
                gain[(places < first) | (places > last)] = -np.inf
            yield own, gain

    def best(self, factor: float = 1.0, rows: Array | None = None) -> Array:
        """Return the place of the best dose at these prices; the lower in a tie."""
        rows = np.arange(len(self.price)) if rows is None else rows
        parts = [gain.argmax(axis=1) for _, gain in self._gains(rows, factor)]
        return np.concatenate(parts)

    def cheapest(self) -> Array:
        return self.best(_PROHIBITIVE)

    def prices(self, places: Array) -> Array:
        return np.maximum(self.price * self.menu.costs[places], 0)

    def spend(self, places: Array) -> float:
        return float((self.prices(places) * self.size).sum())

    def margin(self, budget: float) -> Margin:
        """Raise all prices by one factor, until the rows' best doses fit the budget."""
        most = budget * (1 + ROUNDING)
        cheap = dear = self.best()
        if self.spend(dear) > most:
            cheap = self.cheapest()
        check_affordable(budget, self.spend(cheap))
        # Bisect on the factor's inverse.
        low = 0.0
        high = 1.0
        while high - low > max(_SAME_RETURN * high, 1 / _PROHIBITIVE):
            middle = (low + high) / 2
            trial = cheap.copy()
            undecided = np.flatnonzero(dear != cheap)
            trial[undecided] = self.best(1 / middle, undecided)
            if self.spend(trial) <= most:
                low = middle
                cheap = trial
            else:
                high = middle
                dear = trial
        extra = np.maximum(self.prices(dear) - self.prices(cheap), 0)
        gain = np.where(dear != cheap, extra, -np.inf)  # all at one return, so tied
        step = Scored(gain[None], extra[None], self.size)
        return Margin(cheap, dear, step, Limits(most - self.spend(cheap)))

    def list_under(self, request: Request) -> Array:
        """Return the place of each row's dose, with any tie broken."""
        if (budget := request.limits.budget) is None:
            return self.best()
        margin = self.margin(budget)
        part_of_list = (margin.left.budget or 0) / (budget or 1)
        choice = choose(margin.step, request._replace(limits=margin.left), part_of_list)
        return np.where(choice.arm, margin.dear, margin.cheap)

    def shared(self, budget: float | None, divisible: bool) -> Mixture:
        """Return each row's dose, with any tie shared."""
        doses = self.menu.doses
        if budget is None:
            best = doses[self.best()]
            return Mixture(best, best)
        margin = self.margin(budget)
        draft = MemoryAllocator(margin.step, divisible).allocate(margin.left, SHARED)
        return Mixture(doses[margin.cheap], doses[margin.dear], draft.portion[1])

    def first_merit(self) -> Array:
        """Return the merit of each row's first step up from its cheapest dose."""
        cheapest = self.cheapest()
        parts = []
        for own, gain in self._gains(np.arange(len(self.price)), 1.0):
            price = np.maximum(np.outer(self.price[own], self.menu.costs), 0)
            start = cheapest[own, None]
            extra_gain = gain - np.take_along_axis(gain, start, 1)
            extra_price = price - np.take_along_axis(price, start, 1)
            merit = merit_of_return(extra_gain, extra_price)
            np.put_along_axis(merit, start, -np.inf, 1)
            parts.append(merit.max(axis=1))
        return np.concatenate(parts)
