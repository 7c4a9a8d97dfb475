"""Folds that are balanced by arm and stratum, and keep clusters whole.

A function returns each row's fold. Where it divides rows that stand for counts, it
returns (rows, folds) counts instead: those that the expanded rows would give.
"""

from __future__ import annotations

import numpy as np

from pacate._typing import Array


def hash_integers(keys: Array, seed: int) -> Array:
    """Map integers to pseudo-random ones, with the SplitMix64 mixing function."""
    x = (keys.astype(np.uint64) + np.uint64(seed)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((x ^ (x >> np.uint64(31))) >> np.uint64(1)).astype(np.int64)


def _folds_in_turn(counts: Array | None, rank: Array, count: int, seed: int) -> Array:
    """Give ranks to the folds in turn, each cycle from a random fold."""
    if counts is None:
        return (rank + hash_integers(rank // count, seed) % count) % count

    def given_before(rank: Array) -> Array:
        cycle, place = np.divmod(rank[:, None], count)
        start = hash_integers(cycle, seed) % count
        return cycle + ((np.arange(count) - start) % count < place)

    return given_before(rank + counts.astype(np.int64)) - given_before(rank)


def _ranks(counts: Array | None, rows: Array) -> Array:
    """Return how many come before each of these rows, in their order."""
    if counts is None:
        return np.arange(len(rows))
    return (np.cumsum(counts[rows]) - counts[rows]).astype(np.int64)


def assign_row_folds(
    arm: Array, counts: Array | None, count: int, seed: int, before: Array | None = None
) -> Array:
    """Give each arm's rows to the folds in turn.

    A row's fold depends only on its rank within its arm. A partition that knows
    how many rows of each arm came ``before`` it can assign its own.
    """
    rank = np.empty(len(arm), dtype=np.int64)
    for code in np.flatnonzero(np.bincount(arm)):
        rows = np.flatnonzero(arm == code)
        rank[rows] = _ranks(counts, rows) + (0 if before is None else before[code])
    fold = _folds_in_turn(counts, rank, count, seed)
    return fold.astype(np.int32) if counts is None else fold


def assign_cluster_folds(arm: Array, cluster: Array, count: int, seed: int) -> Array:
    """Assign whole clusters to folds, stratified by the arm of each one's first row."""
    _, first, inverse = np.unique(cluster, return_index=True, return_inverse=True)
    # Ranks by first appearance make the folds independent of how things are named.
    appearance = np.argsort(np.argsort(first))
    codes, arm_first = np.unique(arm, return_index=True)
    stratum = arm_first[np.searchsorted(codes, arm[first])]
    order = np.lexsort((hash_integers(appearance, seed), stratum))
    fold = np.empty(len(first), dtype=np.int32)
    fold[order] = np.arange(len(first)) % count
    return fold[inverse]


def plan_stratum_folds(
    strata: Array,
    arm: Array,
    cluster: Array | None,
    counts: Array | None,
    count: int,
    seed: int,
) -> tuple[Array, Array]:
    """Spread each arm of a stratum over the folds, or keep a small stratum whole.

    A stratum is small if some arm has fewer rows, or clusters, than there are folds.
    Dividing it would leave a fold with one half of a pair, which is no comparison.

    Returns each row's rank, and its fold if that does not go by rank, or else -1.
    """
    arms = int(arm.max()) + 1
    cell = strata * arms + arm
    cells = (strata.max() + 1) * arms
    if cluster is None:
        sizes = np.bincount(cell, counts, cells)
        nested = True
    else:
        pieces = np.unique(cluster * cells + cell)
        sizes = np.bincount(pieces % cells, minlength=cells)
        nested = len(np.unique(pieces // arms)) == len(np.unique(cluster))
    sizes = sizes.reshape(-1, arms)
    small = (sizes.min(axis=1) < count) & sizes.any(axis=1)
    # Too few whole strata would make folds of very different sizes.
    whole = small[strata] & (nested and small.sum() >= 2 * count)
    if cluster is not None:
        unit = np.where(whole, -1 - strata, cluster)
        return 0 * cell, assign_cluster_folds(
            np.where(whole, -1, cell), unit, count, seed
        )
    rank = np.empty(len(arm), dtype=np.int64)
    order = np.argsort(cell, kind="stable")
    rank[order] = _ranks(counts, order)
    fixed = np.full(len(arm), -1)
    if whole.any():
        fixed[whole] = assign_cluster_folds(0 * arm[whole], strata[whole], count, seed)
    return rank, fixed


def folds_from_plan(
    rank: Array, fixed: Array, counts: Array | None, count: int, seed: int
) -> Array:
    fold = _folds_in_turn(counts, rank, count, seed)
    if counts is None:
        return np.where(fixed < 0, fold, fixed)
    return np.where(
        fixed[:, None] < 0, fold, (fixed[:, None] == np.arange(count)) * counts[:, None]
    )
