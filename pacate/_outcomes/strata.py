"""The transformed outcome of a trial that was randomised within blocks or pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from pacate._backends.blocks import Block, Blocks, sum_by_code, sum_by_label
from pacate._outcomes.transformed import Derivative, TransformedOutcome
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate.exceptions import DataError


@pickled
@dataclass(frozen=True)
class Stratified(TransformedOutcome):
    """Y* with each arm's observed share of its stratum as the propensity.

    The correction is that of ``EstimatedShares``, stratum by stratum (Bugni, Canay
    and Shaikh, 2019). It needs two units, rows or clusters, in every arm. A stratum
    that has fewer, such as a pair, counts as one unit instead: the corrections cancel
    in its total, and the spread of such totals gives the variance (Pashley and
    Miratrix, 2021).

    Stated or modelled propensities are used as they are. The correction then applies
    only to strata whose arms have just the stated sizes.
    """

    estimates_shares: ClassVar[bool] = True
    stratified: ClassVar[bool] = True

    weights: Array  # (strata, arms)
    sizes: Array  # (strata, arms): effective numbers of units
    corrected: Array  # (strata,)
    whole: Array  # (strata,)
    own_propensity: bool  # whether the rows bring theirs

    @classmethod
    def learn(cls, blocks: Blocks, arms: int, modelled: bool) -> Stratified:
        table = blocks.reduce(_census, lambda a, b: [*a, *b])
        table = (
            pd.concat(table).groupby(level=list(table[0].index.names), sort=False).sum()
        )
        strata, arm, *clusters = (
            table.index.get_level_values(i).to_numpy()
            for i in range(table.index.nlevels)
        )
        cell = strata * arms + arm
        cells = (strata.max() + 1) * arms

        def by_cell(codes: Array, values: Array) -> Array:
            return np.bincount(codes, values, cells).reshape(-1, arms)

        weights = by_cell(cell, table["weight"])
        if (weights.any(axis=1) & ~weights.all(axis=1)).any():
            raise DataError(
                "Some of strata are left with no weight in one arm. Check weights and "
                "trim, or leave those strata out with subset=."
            )
        if not clusters:
            units = by_cell(cell, table["units"])
            squares = by_cell(cell, table["squares"])
            whole = units.min(axis=1) == 1
        else:
            clusters = [pd.factorize(labels)[0] for labels in clusters]
            pieces, sums = sum_by_label(
                clusters[0] * cells + cell, table[["weight"]].to_numpy().T
            )
            units = by_cell(pieces % cells, sums[:, 0] > 0)
            squares = by_cell(pieces % cells, sums[:, 0] ** 2)
            whole = _merge_clusters(clusters, strata, units.min(axis=1) == 1)
        corrected = (units.min(axis=1) > 1) & (not modelled)
        gaps = table.drop(columns=["weight", "units", "squares"]).to_numpy().T
        if stated := len(gaps) > 0:
            corrected &= np.abs(sum_by_code(strata, gaps, len(weights))).max(axis=0) < 1
        sizes = weights**2 / np.where(squares > 0, squares, 1)
        return cls(weights, sizes, corrected, whole, stated)

    @property
    def n_strata(self) -> int:
        return len(self.weights)

    def strata(self, block: Block) -> Array:
        assert block.strata is not None
        return block.strata

    def transform(self, block: Block) -> Block:
        if not self.own_propensity:
            weights = self.weights[block.strata].T
            # A stratum with no weight at all can have any shares.
            weights = np.where(weights > 0, weights, 1)
            block = replace(block, propensity=weights / weights.sum(axis=0))
        return super().transform(block)

    def cell_sizes(self, cell_weights: Array) -> Array:
        # The rows at hand may be one fold of those that the shares came from.
        part = cell_weights.reshape(self.weights.shape)
        sizes = self.sizes * part / np.where(self.weights > 0, self.weights, 1)
        all_rows = np.isclose(part, self.weights, atol=0).all(axis=1)
        enough = self.corrected & (sizes.min(axis=1) > np.where(all_rows, 1.001, 1.5))
        return np.where(enough[:, None], sizes, np.inf)

    @property
    def whole_strata(self) -> Array | None:
        return self.whole if self.whole.any() else None

    def correction_sums(self, block: Block, derivative: Derivative) -> Array:
        return self.cell_sums(block, derivative())

    def correction(self, sums: Array, cell_weights: Array) -> Array:
        corrected = np.isfinite(self.cell_sizes(cell_weights))
        weights = np.where(corrected, cell_weights.reshape(corrected.shape), np.inf)
        by_cell = sums.reshape(-1, *corrected.shape)
        by_stratum = by_cell.sum(axis=2) / weights.sum(axis=1)
        return (by_cell / weights - by_stratum[:, :, None]).reshape(sums.shape)

    def reestimated(self, rows: Block) -> TransformedOutcome:
        weights = self.cell_sums(rows, np.ones((1, len(rows))))
        return replace(self, weights=weights.reshape(self.weights.shape))


def _census(block: Block) -> list[pd.DataFrame]:
    """Total the weights, and the arms less any stated chances, by cell and cluster."""
    weight = block.row_weights
    units = (weight > 0) * (1 if block.counts is None else block.counts)
    columns = {"weight": weight, "units": units, "squares": block.weigh_one(weight)}
    if block.propensity is not None:
        gaps = (block.membership() - block.propensity) * units
        columns.update({f"gap {arm}": gap for arm, gap in enumerate(gaps)})
    keys = [
        block.strata,
        block.arm,
        *(() if block.groups is None else block.groups[:2]),
    ]
    named = [pd.Series(key, name=f"key {i}") for i, key in enumerate(keys)]
    return [pd.DataFrame(columns).groupby(named, sort=False).sum()]


def _merge_clusters(clusters: Sequence[Array], strata: Array, small: Array) -> Array:
    """Say which of the small strata must replace their clusters as a unit."""
    count = len(small)

    def pairs(cluster: Array) -> tuple[Array, Array]:
        return np.divmod(np.unique(cluster * count + strata), count)

    # A stratum inside one cluster needs nothing: that cluster's total holds it.
    for cluster in clusters:
        small = small & (np.bincount(pairs(cluster)[1], minlength=count) > 1)
    cluster, stratum = pairs(clusters[0])
    if (np.bincount(cluster)[cluster[small[stratum]]] > 1).any():
        raise DataError(
            "Some of strata have a single cluster in an arm, so each must count as one "
            "unit, but their clusters reach into other strata. Give groups that lie "
            "within strata or hold them whole, or merge the small strata."
        )
    return small
