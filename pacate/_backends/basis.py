"""Coordinates in which the design's columns are orthonormal.

The solver works in them, so its steps and stopping rule do not depend on the
units or the coding of any covariate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pacate._backends.blocks import Block, Blocks
from pacate._backends.threads import outer_sum
from pacate._pickling.state import pickled
from pacate._typing import Array

# A Gram matrix squares the condition number. Below this one it keeps 11 digits.
_MAX_CONDITION = 300.0
# Columns scaled to unit length that cancel to within this are collinear.
_COLLINEAR = 1e-11
_CACHED_ROWS = 8192


@pickled
@dataclass(frozen=True)
class Basis:
    """A map ``transform`` (columns, rank) that makes ``X @ transform`` orthonormal."""

    transform: Array
    lengths: Array  # root mean square of each column
    null: Array  # (columns, columns - rank): the combinations of columns that are zero
    well_conditioned: bool  # whether sums over the raw columns are accurate enough

    @property
    def loadings(self) -> Array:
        """Each column, scaled to a mean square of 1, in orthonormal coordinates."""
        return np.linalg.pinv(self.transform * self.lengths[:, None], rcond=1e-14)


def gram_of(block: Block, columns: Array) -> Array:
    """Return the weighted sum of the outer products of a block's rows."""
    if block.weights is not None:
        columns = columns * np.sqrt(block.weights)
    return outer_sum(columns, columns)


def is_well_conditioned(gram: Array) -> bool:
    lengths = np.sqrt(np.diag(gram))
    lengths = np.where(lengths > 0, lengths, 1.0)
    values = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))
    return bool(values[0] * _MAX_CONDITION**2 > values[-1])


def find_basis(
    blocks: Blocks, columns: Callable[[Block], Array], gram: Array, sum_weights: float
) -> Basis:
    """Orthonormalise by the Gram matrix where that is accurate, or else by QR."""
    lengths = np.sqrt(np.diag(gram) / sum_weights)
    unit = np.where(lengths > 0, lengths, 1.0)
    if well_conditioned := is_well_conditioned(gram):
        values, vectors = np.linalg.eigh(gram / sum_weights / np.outer(unit, unit))
        singular = np.sqrt(values)
    else:

        def triangle(block: Block) -> Array:
            root = 1.0 if block.weights is None else np.sqrt(block.weights)
            return _triangle((columns(block) * root).T / unit)

        factor = blocks.reduce(triangle, lambda a, b: _triangle(np.vstack([a, b])))
        _, nonzero, rows = np.linalg.svd(factor / np.sqrt(sum_weights))
        singular = np.pad(nonzero, (0, len(unit) - len(nonzero)))
        vectors = rows.T
    kept = singular > _COLLINEAR * singular.max()
    transform = vectors[:, kept] / singular[kept] / unit[:, None]
    return Basis(transform, lengths, vectors[:, ~kept], well_conditioned)


def _triangle(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def weighted_gram(x: Array, factor: Array) -> Array:
    """Sum ``factor[i] (x) x_i x_i'`` over rows, for a symmetric (K, K, rows) factor."""
    arms = len(factor)
    k = len(x)
    total = np.empty((arms, k, arms, k))
    for a in range(arms):
        for b in range(a + 1):
            total[a, :, b] = total[b, :, a] = outer_sum(x * factor[a, b], x)
    return total.reshape(arms * k, arms * k)


def linear_combination(params: Array, design: Array) -> Array:
    # Column by column: BLAS rounds equal rows differently, which breaks ties.
    if design.shape[1] == 1:  # the same sums, in the same order
        return np.add.accumulate(params * design.T, axis=1)[:, -1:] + 0.0
    out = np.zeros((len(params), design.shape[1]))
    for start in range(0, design.shape[1], _CACHED_ROWS):
        rows = slice(start, start + _CACHED_ROWS)
        for own, column in zip(params.T, design[:, rows], strict=True):
            out[:, rows] += own[:, None] * column
    return out
