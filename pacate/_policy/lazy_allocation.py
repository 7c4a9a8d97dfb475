"""Lists for rows that stay in Dask's partitions.

The rounds are those of ``allocation.py``. Only the search for a cut-off differs: sums
between sampled keys narrow it down, so that no row comes to the client.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import dask
import numpy as np
from dask.delayed import Delayed

from pacate._backends.blocks import add, sum_by_code
from pacate._backends.dask_blocks import lazily, reduce_tree
from pacate._backends.shared_scans import compute
from pacate._policy.allocation import Allocator, Draft
from pacate._policy.basket import (
    BUY_ALL,
    Basket,
    Binding,
    Cutoff,
    Offers,
    Room,
    Tally,
    TieBreak,
    Use,
)
from pacate._policy.scoring import Scored
from pacate._typing import Array, Sums

_SPLITTERS = 20_000  # keys sampled in one pass, over all partitions
_BATCH = 20  # leading keys of each partition; later rounds end among these


class LazyDraft(Draft):
    """A list for partitions, each of which repeats the rounds so far when asked."""

    def __init__(self, rows: LazyAllocator, binding: Binding, ties: TieBreak) -> None:
        super().__init__(binding, ties)
        self._rows = rows

    def _reduce(self, fn: Callable[[Basket], Sums], combine: Callable = add) -> Sums:
        allocation = self.allocation

        def of_part(scored: Scored | None, start: int) -> Sums:
            return scored and fn(allocation.basket(scored, start))

        arguments = list(zip(self._rows.parts, self._rows.starts, strict=True))
        return reduce_tree(lazily(of_part, arguments), combine)

    def tally(self) -> Tally:
        return Tally(*(self._reduce(Basket.tally) or (0, 0, 0, 0)))

    def cutoff(self, room: Room, upgrading: bool) -> Cutoff | None:
        def over_offers(fn: Callable[[Offers], Sums], combine: Callable = add) -> Sums:
            return self._reduce(lambda b: fn(b.offers(room, upgrading)), combine)

        count = max(_SPLITTERS // len(self._rows.parts), 1)
        # The cut-off lies between them.
        low = complex(-math.inf)
        high = BUY_ALL.key
        sample = over_offers(partial(_sample, low, high, count), np.append)
        if not len(sample):
            return None
        key = BUY_ALL.key
        left = room
        while True:
            splitters = np.unique(sample)
            spend, places = over_offers(partial(_sums_by_bin, low, high, splitters))
            misfit = left.first_misfit(spend, places)
            if misfit is None:  # within a range, only rounding can bring this about
                key = high
                break
            place, at_splitter = divmod(misfit, 2)
            if at_splitter:
                key = complex(splitters[place])
                break
            left = left.less(Use(spend[:misfit].sum(), places[:misfit].sum()))
            low, high = np.concatenate([[low], splitters, [high]])[place : place + 2]
            sample = over_offers(partial(_sample, low, high, count), np.append)
            if not len(sample):
                key = high
                break
        return over_offers(partial(Offers.cut_at, key=key), Cutoff.merge)


def _sample(low: complex, high: complex, count: int, offers: Offers) -> Array:
    """Return the first keys between two, and about ``count`` spread over the rest."""
    keys = np.sort(offers.key[(offers.key > low) & (offers.key < high)])
    return np.append(keys[:_BATCH], keys[:: len(keys) // count + 1])


def _sums_by_bin(
    low: complex, high: complex, splitters: Array, offers: Offers
) -> Array:
    """Total the spend and places before each splitter, at it, and after the last."""
    inside = (offers.key > low) & (offers.key < high)
    keys = offers.key[inside]
    bins = np.searchsorted(splitters, keys) + np.searchsorted(splitters, keys, "right")
    values = np.array([offers.spend[inside], offers.places[inside]])
    return sum_by_code(bins, values, 2 * len(splitters) + 1)


class LazyAllocator(Allocator[LazyDraft]):
    """Draws up lists from each partition's scored rows, or None if it has none.

    Attributes
    ----------
    starts : list of int
        The rows before each partition.
    has_cost : bool
        Whether any row has a price.
    """

    def __init__(self, parts: Sequence[Delayed], divisible: bool = False) -> None:
        self.parts = dask.persist(*parts, optimize_graph=False)
        self.divisible = divisible
        found = compute(*lazily(_census, [[part] for part in self.parts]))
        rows, sizes, arms, priced = np.transpose(found)
        self.starts: list[int] = (np.cumsum(rows) - rows).astype(int).tolist()
        self.size = float(sizes.sum())
        self.arms = int(arms.max())
        self.has_cost = bool(priced.any() or not self.size)

    def _start(self, binding: Binding, ties: TieBreak) -> LazyDraft:
        return LazyDraft(self, binding, ties)


def _census(scored: Scored | None) -> tuple[int, float, int, bool]:
    if scored is None:
        return 0, 0.0, 0, False
    size = scored.size[scored.complete].sum()
    return len(scored.size), size, len(scored.gain), bool((scored.price > 0).any())
