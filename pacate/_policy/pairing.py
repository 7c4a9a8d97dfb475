"""Pair the rows of two evaluations, and refuse those that cannot be compared."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block, sum_by_code
from pacate._typing import Array
from pacate._util import warn
from pacate.exceptions import DataError, DataWarning


class Pairing(NamedTuple):
    """The first evaluation's rows that the second has too."""

    mine: Array  # their places in the first
    # Folds can divide a row of counts, so that it has several parts in the second.
    row_of_part: Array
    counts: Array
    theirs: Array  # the row that each of ``mine`` is

    def aligned(self, values: Array) -> Array:
        """Return the second's (p, parts) values for the first's rows."""
        rows = self.row_of_part.max() + 1
        totals = sum_by_code(self.row_of_part, values * self.counts, rows)
        return (totals / np.bincount(self.row_of_part, self.counts))[:, self.theirs]


def pair_rows(
    first: Block, second: Block, fields: Sequence[str], limited: bool
) -> Pairing:
    """Pair rows by their place in the caller's data. They must agree in the fields.

    ``limited`` says that the second list depends on how its rows are weighed.
    """
    if (first.takeup is None) != (second.takeup is None):
        raise DataError(
            "One evaluation pays its cost per unit of takeup, and the other per row "
            "treated. Give takeup to both, or to neither."
        )
    positions, start, row = np.unique(
        second.position, return_index=True, return_inverse=True
    )
    mine = np.flatnonzero(np.isin(first.position, positions))
    theirs = np.searchsorted(positions, first.position[mine])
    a = first.take(mine)
    b = second.take(start[theirs])
    differing = [
        name for name in fields if not _same(getattr(a, name), getattr(b, name))
    ]
    if differing or not len(mine):
        which = f" ({', '.join(differing)})" if differing else ""
        raise DataError(
            f"The two evaluations differ in their rows or what those hold{which}. "
            "Evaluate both models on the same rows of one frame, at one cost."
        )
    counts = second.row_counts
    own_weights = np.bincount(theirs, a.row_weights)[theirs]
    their_weights = np.bincount(row, second.weights)[theirs]
    # Cross-multiplied, since a weight can be 0.
    if not _same(
        own_weights * their_weights.sum(), their_weights * own_weights.sum(), 1e-9
    ):
        cause = "The two evaluations differ in their weights or freq_weights"
        if limited:
            raise DataError(f"{cause}, and so in their limits. Give both the same.")
        warn(f"{cause}. Both lists are valued by this one's.", DataWarning)
    if len(np.setxor1d(first.position, positions)):
        warn(
            "The evaluations used different rows. They are compared on the "
            f"{len(np.unique(theirs)):,} that both used.",
            DataWarning,
        )
    same_parts = np.array_equal(first.position, second.position)
    if same_parts and _same(first.counts, second.counts):
        return Pairing(mine, mine, counts, mine)
    return Pairing(mine, row, counts, theirs)


def _same(a: Array | None, b: Array | None, rtol: float = 1e-12) -> bool:
    if a is None or b is None:
        return a is b
    return a.shape == b.shape and np.allclose(a, b, rtol, 0)
