"""The order of purchase: the steps by which rows move to dearer arms, and their merit.

A share takes rows by their gain. A budget takes steps by their return, the extra gain
per unit of extra price. That is the greedy solution of the multiple-choice knapsack
problem (Sinha and Zoltners, 1979).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pacate._policy.scoring import Scored
from pacate._typing import Array

_MERIT_BITS = 36  # about 11 digits


class Steps(NamedTuple):
    """Moves of a row from one arm to another. The highest merit is bought first."""

    row: Array
    old: Array
    new: Array
    price: Array  # of the new arm, less that of the old
    merit: Array
    depth: Array  # how many of the row's steps come before this one

    def take(self, places: Array) -> Steps:
        return Steps(*(values[places] for values in self))

    @classmethod
    def joined(cls, parts: list[Steps]) -> Steps:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def rounded(merit: Array) -> Array:
    """Drop the last digits, so that rounding error does not break a tie."""
    mantissa, exponent = np.frexp(merit)
    return np.ldexp(np.rint(np.ldexp(mantissa, _MERIT_BITS)), exponent - _MERIT_BITS)


def merit_of_return(gain: Array, price: Array) -> Array:
    """Rank free steps by their gain, and after all of them the others by their return.

    Powers of 2 put the two on one scale without rounding either.
    """
    with np.errstate(all="ignore"):
        free = gain * 2.0**300 + 2.0**-200
        paid = gain / price * 2.0**-600
    return rounded(np.where(price > 0, paid, free))


def steps_by_gain(scored: Scored) -> Steps:
    """List one step for each row that is worth treating: to its best arm."""
    arm = scored.best_arm()
    row = np.flatnonzero(arm)
    zeros = np.zeros(len(row), dtype=np.int8)
    return Steps(
        row=row,
        old=zeros,
        new=arm[row],
        price=np.zeros(len(row)),  # a share does not count money
        merit=rounded(scored.gain[arm[row] - 1, row]),
        depth=zeros,
    )


def steps_by_return(scored: Scored) -> Steps:
    """List each row's steps along the upper hull of its arms' prices and gains."""
    gain, price = scored.with_control()
    row = np.flatnonzero((gain[1:] >= 0).any(axis=0))
    arm = np.zeros(len(row), dtype=np.intp)
    ceiling = np.full(len(row), np.inf)
    parts = []
    for depth in range(len(scored.gain)):
        extra_gain = gain[1:, row] - gain[arm, row]
        extra_price = price[1:, row] - price[arm, row]
        better = (extra_gain > 0) & (extra_price > 0)
        possible = better if depth else extra_gain >= 0
        merit = np.where(possible, merit_of_return(extra_gain, extra_price), -np.inf)
        # Of steps with equal merit, the cheapest comes first.
        best = np.where(merit == merit.max(axis=0), extra_price, np.inf).argmin(axis=0)
        moving = np.flatnonzero(possible.any(axis=0))
        row = row[moving]
        best = best[moving]
        # Merit never rises along a row's steps, so sorting keeps them in order.
        ceiling = np.minimum(ceiling[moving], merit[best, moving])
        parts.append(
            Steps(
                row=row,
                old=arm[moving],
                new=best + 1,
                price=extra_price[best, moving],
                merit=ceiling,
                depth=np.full(len(row), depth, dtype=np.int8),
            )
        )
        arm = best + 1
    return Steps.joined(parts)


def best_upgrades(scored: Scored, holds: Array, most: float) -> Steps:
    """List, from each arm that a row holds, its best move that costs at most so much.

    An arm below the hull may still fit where the step past it did not.
    """
    gain, price = scored.with_control()
    old, row = np.nonzero(holds)
    extra_gain = gain[1:, row] - gain[old, row]
    extra_price = np.maximum(price[1:, row] - price[old, row], 0)
    possible = (extra_gain > 0) & (extra_price <= most)
    moving = np.flatnonzero(possible.any(axis=0))
    merit = merit_of_return(extra_gain[:, moving], extra_price[:, moving])
    merit[~possible[:, moving]] = -np.inf
    best = merit.argmax(axis=0)
    return Steps(
        row=row[moving],
        old=old[moving],
        new=best + 1,
        price=extra_price[best, moving],
        merit=merit.max(axis=0),
        depth=np.zeros(len(moving), dtype=np.int8),
    )
