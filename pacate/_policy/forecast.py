"""The list that a forecast values, and what its limits add to the forecast's error.

A forecast shares a tie among the tied rows, as a lottery would. So it does not depend
on their order.

A limit's cut-off depends on the sample. A row that is treated pushes another off the
list, so its influence is its own gain less that of the rows at the cut-off (Sverdrup,
Wu, Athey and Wager, 2025).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import ArrayBlocks, Block, Blocks, fold_splits
from pacate._checks.result import Check
from pacate._data.experiment import ExperimentInfo
from pacate._inference.balance import arm_draw
from pacate._inference.estimate import critical_value
from pacate._outcomes.mean_covariance import RowValues, Sampling, estimate_means
from pacate._outcomes.sample_stats import WARNING_PVALUE
from pacate._policy.allocation import Limits, MemoryAllocator, warn_if_free
from pacate._policy.basket import SHARED, Binding
from pacate._policy.listed_rows import ListedRows, Sizes
from pacate._policy.scoring import as_portion
from pacate._typing import Array
from pacate.exceptions import DataWarning


class Listed(NamedTuple):
    """Rows with their place on a list, and the limits that it was drawn up under."""

    blocks: Blocks[ListedRows]
    limits: Limits = Limits()
    binding: Binding = None


class ListTotals(NamedTuple):
    """What a list takes and earns, over all the units that the rows stand for."""

    places: float
    spend: float  # without any rebates
    gain: float  # as the trial's outcomes show it

    def use(self, limit: Binding) -> float:
        return self.spend if limit == "budget" else self.places


def parts_to_list(rows: Block, by_fold: bool) -> list[Array]:
    """Return the rows that share a list: all, or each fold's.

    Each fold has predictions of its own, so it gets its own part of a budget.
    """
    if by_fold:
        return [inside for _, inside in fold_splits(rows)]
    return [np.arange(len(rows))]


class Lister:
    """Draws up lists for rows that have their predictions, in memory or on Dask."""

    def __init__(
        self, blocks: Blocks[ListedRows], info: ExperimentInfo, by_fold: bool
    ) -> None:
        self._blocks = blocks
        sizes = self.sizes = Sizes.of(blocks, info)
        if isinstance(blocks, ArrayBlocks):
            scored = blocks.rows.scored(sizes)
            self._parts = [
                (inside, MemoryAllocator(scored.take(inside), sizes.divisible))
                for inside in parts_to_list(blocks.rows, by_fold)
            ]
        else:
            from pacate._backends.dask_blocks import DaskBlocks
            from pacate._policy.lazy_allocation import LazyAllocator

            assert isinstance(blocks, DaskBlocks)
            parts = blocks.each(lambda block: block.scored(sizes))
            self._lazy = LazyAllocator(parts, sizes.divisible)

    def __call__(self, limits: Limits) -> Listed:
        if isinstance(self._blocks, ArrayBlocks):
            return self._in_memory(self._blocks.rows, limits)
        allocation = self._lazy.allocate(limits, SHARED).allocation
        sizes = self.sizes

        def with_portion(block: ListedRows) -> ListedRows:
            basket = allocation.basket(block.scored(sizes))
            return replace(block, portion=basket.portion[1:])

        return Listed(self._blocks.map(with_portion), limits, allocation.binding)

    def _in_memory(self, rows: ListedRows, limits: Limits) -> Listed:
        portion = np.empty(rows.cost.shape)
        binding = None
        size = sum(allocator.size for _, allocator in self._parts)
        for inside, allocator in self._parts:
            draft = allocator.allocate(limits.for_part(allocator.size / size), SHARED)
            portion[:, inside] = draft.portion[1:]
            if binding != "budget":
                binding = draft.allocation.binding or binding
        return Listed(ArrayBlocks(replace(rows, portion=portion)), limits, binding)

    def totals(self, listed: Listed) -> ListTotals:
        sizes = self.sizes

        def sums(block: ListedRows) -> Array:
            places = block.listed.sum(axis=0)
            spend = block.on_list(block.price)
            gain = block.on_list(block.residual(block.cost))
            return (np.array([places, spend, gain]) * sizes(block)).sum(axis=1)

        return ListTotals(*listed.blocks.reduce(sums))


def shadow_price(
    totals_under: Callable[[Limits], ListTotals],
    limits: Limits,
    binding: Binding,
    listed: float,
) -> float | None:
    """Return the gain from a slightly longer list, per unit of the limit that it uses.

    It is None if a looser limit buys nothing more. The fewer units are ``listed``, the
    further apart the two lists must be for their difference to mean anything: the noise
    of this central difference falls as (listed * step) ** -0.5, and its bias with the
    step, so any exponent between 0 and -1 removes both. Errors treat it as known.
    """
    step = max(listed, 1) ** -0.25

    def totals_at(factor: float) -> ListTotals:
        if binding == "budget":
            return totals_under(limits.for_part(factor))
        return totals_under(limits._replace(share=factor * (limits.share or 0)))

    tighter = totals_at(1 - step)
    looser = totals_at(1 + step)
    extra_gain = looser.gain - tighter.gain
    extra_use = looser.use(binding) - tighter.use(binding)
    return extra_gain / extra_use if extra_use > 0 else None


def list_rows(
    blocks: Blocks[ListedRows], limits: Limits, info: ExperimentInfo, by_fold: bool
) -> Listed:
    """Give the rows their place on the list, and the gain that each displaces."""
    if not limits.any:
        return Listed(blocks.map(_with_best_arm))
    cost = info.sample.cost
    warn_if_free(bool(cost.low.any() or cost.high.any()), limits)
    lister = Lister(blocks, info, by_fold)
    listed = lister(limits)
    if (binding := listed.binding) is None:
        return listed
    totals = lister.totals(listed)

    def price_of(limit: Binding) -> float | None:
        return shadow_price(
            lambda near: lister.totals(lister(near)), limits, limit, totals.places
        )

    price = price_of(binding)
    if price is None and binding == "budget" and limits.share is not None:
        # The budget set the order of purchase, but the places ran out first.
        binding = "share"
        price = price_of("share")
    gain_per_use = price or 0.0
    mean_use = totals.use(binding) / info.nobs

    def with_displaced(block: ListedRows) -> ListedRows:
        use = block.listed.sum(axis=0)
        if binding == "budget":
            use = block.on_list(block.price)
        # Its mean is 0, so it moves the standard error and never the value.
        return replace(block, displaced=gain_per_use * (use - mean_use))

    return Listed(listed.blocks.map(with_displaced), limits, binding)


def _with_best_arm(block: ListedRows) -> ListedRows:
    arm = block.scored(Sizes()).best_arm()
    return replace(block, portion=as_portion(arm, len(block.cost)))


def check_list_is_blind(
    blocks: Blocks[ListedRows], share: float, sampling: Sampling
) -> Check:
    """Say if plain decisions follow the arms received, as ties in sorted rows do."""

    def gaps(block: ListedRows) -> RowValues:
        listed = block.listed.sum(axis=0) - share
        return RowValues(arm_draw(block).contrast * listed)

    means = estimate_means(blocks, gaps, sampling)
    limit = critical_value(WARNING_PVALUE, means.df) * means.se + 1e-9
    name = "blind list"
    gap = np.abs(means.mean).max()
    if (np.abs(means.mean) <= limit).all():
        return Check.ok(name, "The list does not follow the arms received.", gap)
    message = (
        "The list follows the arms that the holdout's rows received: the share listed "
        f"differs by {gap:.0%} between them, which biases this forecast. If it broke "
        "ties by the order of sorted rows, shuffle them or pass rng= to recommend; or "
        "evaluate the predictions instead."
    )
    return Check.doubt(name, True, gap, message, DataWarning)
