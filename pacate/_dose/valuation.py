"""Draw up the lists that an evaluation of doses compares, and value them row by row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pacate._dose.choice import DoseScores, Menu, Mixture, check_affordable
from pacate._dose.curves import Spline, untried_ranges
from pacate._dose.effects import DoseEffects, warn_if_untried
from pacate._dose.projection import FlexibleCurve
from pacate._dose.rows import DosedRows
from pacate._policy.allocation import Limits
from pacate._policy.basket import ROUNDING
from pacate._policy.forecast import ListTotals, shadow_price
from pacate._policy.listed_rows import Sizes
from pacate._typing import Array
from pacate.exceptions import DataError

_FEW_ROWS = 0.01  # as a share


class Part(NamedTuple):
    """Rows that share a list, with what the rows that it was fitted to say of all."""

    rows: Array
    average: Array  # the mean coefficients of the fitted flexible curve
    usual_price: float


class Valued(NamedTuple):
    """The rule, then the single dose, as (2, rows) values."""

    dose: Array
    profit: Array  # over the lowest dose
    spend: float  # by the rule, in all


@dataclass(frozen=True)
class Valuation:
    """Rows of a trial, with a rule's curve for each."""

    rows: DosedRows
    sizes: Sizes
    coefficients: Array
    price: Array
    parts: Sequence[Part]
    effects: DoseEffects
    fitted_flexible: Spline
    menu: Menu
    cost_of: Callable[[Array], Array]

    def value(self, budget: float | None, adjust: bool) -> Valued:
        """Value the rule's doses, and the best single dose, by a flexible curve."""
        flexible = FlexibleCurve(self.rows, adjust)
        lists = [
            self._mixture(self._by_rule, budget),
            self._mixture(self._single, budget),
        ]
        candidates = self.effects.candidates
        lowest = candidates[self.effects.allowed(self.rows.design, candidates)[0]]
        self._check_tried(lists, flexible.spline)
        size = self.sizes(self.rows)

        def contrast(doses: Mixture) -> Array:
            return doses.mean(flexible.spline) - flexible.spline(lowest)

        def extra_cost(doses: Mixture) -> Array:
            return self.price * (doses.mean(self.cost_of) - self.cost_of(lowest))

        def use(doses: Mixture) -> Array:
            return doses.mean(lambda d: np.maximum(self.price * self.cost_of(d), 0))

        projection, effect = flexible.estimate([*map(contrast, lists)])
        profit = effect - np.array([*map(extra_cost, lists)])
        spend = float(use(lists[0]) @ size)
        dose = np.array([doses.mean(np.asarray) for doses in lists])
        if budget is None:
            return Valued(dose, profit, spend)

        def totals_under(limits: Limits) -> ListTotals:
            # No list can spend less than the cheapest doses do.
            doses = self._mixture(self._by_rule, limits.budget, at_least_cheapest=True)
            gain = projection.effects(contrast(doses)) - extra_cost(doses)
            return ListTotals(0.0, float(use(doses) @ size), float(gain @ size))

        if totals_under(Limits()).spend > budget * (1 + ROUNDING):
            listed = float(size @ lists[0].mean(lambda d: 1.0 * (d != lowest)))
            price = shadow_price(totals_under, Limits(budget), "budget", listed) or 0.0
            used = use(lists[0])
            profit[0] -= price * (used - np.average(used, weights=size))
        return Valued(dose, profit, min(spend, budget))

    def _mixture(
        self,
        scores_of: Callable[[Part, bool], DoseScores],
        budget: float | None,
        at_least_cheapest: bool = False,
    ) -> Mixture:
        """Draw up each part's list, under its part of any budget."""
        cheap, dear, portion = np.empty((3, len(self.rows)))
        by_part = [scores_of(part, budget is not None) for part in self.parts]
        budgets: Sequence[float | None] = [None] * len(by_part)
        if budget is not None:
            budgets = _divide(budget, by_part, at_least_cheapest)
        for part, scores, own in zip(self.parts, by_part, budgets, strict=True):
            found = scores.shared(own, self.sizes.divisible)
            cheap[part.rows], dear[part.rows], portion[part.rows] = found
        return Mixture(cheap, dear, portion)

    def _by_rule(self, part: Part, limited: bool) -> DoseScores:
        return DoseScores(
            menu=self.menu,
            coefficients=self.coefficients[:, part.rows],
            price=self.price[part.rows],
            allowed=self.effects.allowed(
                self.rows.design[:, part.rows], self.menu.doses
            ),
            size=self.sizes(self.rows)[part.rows],
        )

    def _single(self, part: Part, limited: bool) -> DoseScores:
        """Score all rows alike, by the average curve and price.

        They are then tied, so a budget goes to them as a lottery would give it.
        """
        scores = self._by_rule(part, limited)
        menu = self.menu._replace(basis=self.fitted_flexible(self.menu.doses))
        count = len(part.rows)
        first, last = scores.allowed
        if limited:  # it must spend what the rule does, on these very rows
            price = np.average(scores.price, weights=scores.size)
            allowed = scores.allowed
        else:  # a dose that all rows may get, if there is any
            price = part.usual_price
            gain = part.average @ menu.basis - price * menu.costs
            places = np.arange(len(gain))
            common = places == np.clip(places, first.max(), last.min())
            single = np.clip(np.where(common, gain, -np.inf).argmax(), first, last)
            allowed = np.array([single, single])
        return scores._replace(
            menu=menu,
            coefficients=np.repeat(part.average[:, None], count, axis=1),
            price=np.full(count, price),
            allowed=allowed,
        )

    def _check_tried(self, lists: Sequence[Mixture], flexible: Spline) -> None:
        """Refuse doses beyond these rows' own, and warn of any far between them."""
        candidates = self.effects.candidates
        low = candidates[0]
        high = max(doses.dear.max() for doses in lists)
        beyond = max(flexible.lowest - low, high - flexible.knots[-1])
        if beyond > 0.05 * np.ptp(candidates):
            raise DataError(
                f"The holdout's doses run from {flexible.lowest:g} to "
                f"{flexible.knots[-1]:g}, so it cannot value doses from {low:g} to "
                f"{high:g}. Use rows of the same design."
            )
        weights = self.rows.row_weights
        given = np.concatenate([[d.cheap, d.dear] for d in lists], axis=None)
        portions = [[weights * (1 - d.part), weights * d.part] for d in lists]
        doses, code = np.unique(given, return_inverse=True)
        mass = np.bincount(code, np.ravel(portions)) / weights.sum()
        gaps = untried_ranges(self.rows.dose[weights > 0])
        if mass[self.effects.inside(doses, gaps)].sum() > _FEW_ROWS:
            used = doses[mass > 0]
            warn_if_untried(used[self.effects.inside(used, gaps)], gaps, "The list")


def _divide(
    budget: float, parts: Sequence[DoseScores], at_least_cheapest: bool
) -> list[float]:
    """Give each part the price of its cheapest doses, and of the rest by its size."""
    least = np.array([part.spend(part.cheapest()) for part in parts])
    if not at_least_cheapest:
        check_affordable(budget, least.sum())
    sizes = np.array([part.size.sum() for part in parts])
    spare = max(budget - least.sum(), 0)
    return (least + spare * sizes / sizes.sum()).tolist()
