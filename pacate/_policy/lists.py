"""A list to act on: every row gets one arm, and what could mislead is reported."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._policy.allocation import Allocator, D, Limits, MemoryAllocator
from pacate._policy.basket import SHARED, Binding, Tally, TieBreak
from pacate._policy.scoring import Scored
from pacate._policy.steps import merit_of_return, rounded
from pacate._typing import Array, Seed
from pacate._util import draw_seed, listing, warn
from pacate.exceptions import DataWarning

# A tie is large if it has this many units, and decides this much of the list.
_FEWEST_TIED = 10
_MUCH_OF_LIST = 0.1


class Request(NamedTuple):
    """The limits on a list, and how to break a tie at its end."""

    limits: Limits = Limits()
    ties: TieBreak = TieBreak()

    @classmethod
    def checked(cls, budget: float | None, share: float | None, rng: Seed) -> Request:
        seed = None if rng is None else draw_seed(rng)
        return cls(Limits.checked(budget, share), TieBreak(seed=seed))


class Choice(NamedTuple):
    """Each row's arm, and the limit that cut the list short."""

    arm: Array
    binding: Binding = None


def is_large(tie: Tally, part_of_list: float = 1.0) -> bool:
    """Say whether the order of tied rows would decide much of a list."""
    decided = part_of_list * tie.swappable
    return tie.tied >= _FEWEST_TIED and decided >= _MUCH_OF_LIST * tie.places


def draw_up(allocator: Allocator[D], request: Request, part_of_list: float = 1.0) -> D:
    """Return a list of whole rows, and warn if their order decides much of it.

    ``part_of_list`` is less than 1 if the rest of a longer list is already settled.
    """
    shared = allocator.allocate(request.limits, SHARED)
    if shared.allocation.binding is None or not (tie := shared.tally()).tied:
        return shared
    if request.ties.seed is None and is_large(tie, part_of_list):
        warn(
            f"The {shared.allocation.binding} runs out inside a tie of {tie.tied:,.0f} "
            "rows that the rule cannot tell apart, so the order of the rows decides "
            f"{part_of_list * tie.swappable / tie.places:.0%} of the list. Any of them "
            "will do: pass rng= to draw among them at random.",
            DataWarning,
        )
    return allocator.allocate(request.limits, request.ties)


def choose(scored: Scored, request: Request, part_of_list: float = 1.0) -> Choice:
    """Do as ``draw_up`` does, for rows in memory."""
    if not request.limits.any:
        return Choice(scored.best_arm())
    draft = draw_up(MemoryAllocator(scored), request, part_of_list)
    return Choice(draft.portion.argmax(axis=0), draft.allocation.binding)


def warn_if_incomplete(complete: Array, labels: pd.Index, fate: str) -> None:
    if not complete.all():
        warn(
            f"{np.count_nonzero(~complete):,} row(s) have a missing value and {fate}: "
            f"{listing(labels[~complete], 5)}. Fill the values to score them.",
            DataWarning,
        )


def first_merit(scored: Scored, binding: Binding, limits: Limits) -> Array:
    """Return the merit of each row's first step, in the order that made a list."""
    if binding == "share" or (limits.share is not None and limits.budget is None):
        return rounded(scored.gain.max(axis=0))
    merit = merit_of_return(scored.gain, scored.price).max(axis=0)
    return np.where(scored.complete, merit, np.nan)


def purchase_ranks(merit: Array, listed: Array, ties: TieBreak) -> Array:
    """Number the listed rows from 1 as they were bought, and then the others."""
    lots = ties.lots(np.arange(len(merit)))
    rank = np.empty(len(merit))
    rank[np.lexsort((lots, -merit, ~listed))] = np.arange(1, len(merit) + 1)
    return np.where(np.isnan(merit), np.nan, rank)
