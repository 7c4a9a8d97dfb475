"""Scored rows: what each action would earn and spend. Every list is made from these."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pacate._typing import Array


class Scored(NamedTuple):
    """Each row's predicted gain and price under each treated arm.

    A row can stand for several units, as in a table of counts. Gains and prices are
    then for one of them.
    """

    gain: Array  # (treated arms, rows); NaN if incomplete, -inf if not to be listed
    price: Array  # (treated arms, rows): what it takes from a budget
    size: Array  # (rows,): the units that it stands for

    @property
    def complete(self) -> Array:
        return ~np.isnan(self.gain[0])

    def take(self, rows: Array) -> Scored:
        return Scored(self.gain[:, rows], self.price[:, rows], self.size[rows])

    def with_control(self) -> tuple[Array, Array]:
        """Return (all arms, rows) gains and prices. No arm suits an incomplete row."""
        complete = self.complete
        nothing = np.zeros(len(self.size))
        gain = np.vstack([nothing, np.where(complete, self.gain, -np.inf)])
        price = np.vstack([nothing, np.where(complete, self.price, 0)])
        return gain, price

    def best_arm(self) -> Array:
        """Return each row's arm without limits: 0 unless a gain is at least 0."""
        if len(self.gain) == 1:
            return (self.gain[0] >= 0).astype(np.intp)
        return np.where(self.gain.max(axis=0) >= 0, self.gain.argmax(axis=0) + 1, 0)


def score_rows(
    effect: Array,
    cost: Array,
    takeup: Array | None = None,
    size: Array | None = None,
) -> Scored:
    """Score rows by their effects and costs, which are per unit of any take-up."""
    gain = effect - cost
    price = np.maximum(cost, 0)  # a rebate is never spent on another row
    incomplete = np.isnan(gain).any(axis=0)
    if takeup is not None:
        # An offer that cannot be taken up is free, but would waste a place.
        gain = np.where(takeup == 0, -np.inf, gain * takeup)
        price = price * takeup
    gain[:, incomplete] = np.nan
    if size is None:
        size = np.broadcast_to(1.0, gain.shape[1])
    return Scored(gain, price, size)


def as_portion(arm: Array, treated_arms: int) -> Array:
    """Return (treated arms, rows) indicators of the arm that each row gets."""
    return (arm == np.arange(1, treated_arms + 1)[:, None]).astype(float)
