"""Sizes and ranges of the rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pacate._backends.blocks import Block, Blocks, NoRowsError
from pacate._outcomes.mean_covariance import (
    Sampling,
    sum_over_units,
)
from pacate._pickling.state import pickled
from pacate._typing import Array, Label, Sums
from pacate.exceptions import DataError

NO_ROW_LEFT = (
    "No row is left: a term of the formula is NaN in every one, as with the log of a "
    "negative number. Change the term."
)
NEAR_ZERO = 0.01
# So small that correct input almost never gets a warning.
WARNING_PVALUE = 1e-6


@pickled
@dataclass(frozen=True)
class Range:
    """Lowest, highest and weighted total, for each row of an array."""

    low: Array
    high: Array
    total: Array

    @classmethod
    def of(cls, block: Block, values: Array) -> Range:
        if values.strides[-1] == 0:  # one number, repeated
            return cls(values[:, 0], values[:, 0], values[:, 0] * block.sum_weights)
        return cls(
            values.min(axis=1), values.max(axis=1), block.weigh(values).sum(axis=1)
        )

    def __add__(self, other: Range) -> Range:
        low = np.minimum(self.low, other.low)
        high = np.maximum(self.high, other.high)
        return Range(low, high, self.total + other.total)


@pickled
@dataclass(frozen=True)
class SampleStats:
    """Sizes and ranges of the rows."""

    sizes: Array
    arm_weights: Array
    outcome: Range
    cost: Range
    propensity: Range | None
    near_zero: int  # rows for which some arm is all but impossible
    unlike_arm: Array  # for each design column, the blocks where it is not the arm
    table_rows: int = 0  # fewer than the sizes add up to, if rows stand for counts

    @property
    def sum_weights(self) -> float:
        return float(self.arm_weights.sum())


def sample_stats(blocks: Blocks, arms: Sequence[Label]) -> SampleStats:
    """Count the rows, and refuse an arm that has none."""

    def count(block: Block) -> Sums:
        treated = block.arm > 0
        suspects = (block.design[:, :50] == treated[:50]).all(axis=1)
        for j in np.flatnonzero(suspects):
            suspects[j] = (block.design[j] == treated).all()
        propensity = None
        near_zero = 0
        if block.propensity is not None:
            propensity = Range.of(block, block.propensity)
            if propensity.low.min() < NEAR_ZERO:
                near_zero = block.count(block.propensity.min(axis=0) < NEAR_ZERO)
        sizes = np.bincount(block.arm, block.counts, len(arms)).astype(np.int64)
        return (
            sizes,
            sizes
            if block.weights is None
            else np.bincount(block.arm, block.weights, len(arms)),
            Range.of(block, block.outcome[None]),
            Range.of(block, block.cost),
            propensity,
            near_zero,
            (~suspects).astype(int),
            len(block),
        )

    try:
        sample = SampleStats(*blocks.reduce(count))
    except NoRowsError:
        raise DataError(NO_ROW_LEFT) from None
    for label, size, sum_weights in zip(
        arms, sample.sizes, sample.arm_weights, strict=True
    ):
        if size < 2 or not sum_weights:
            cause = "no weight" if size >= 2 else f"{size} usable row(s)"
            raise DataError(
                f"The arm {label!r} of treatment is empty or all but: it has {cause}. "
                "Every arm needs at least two rows; check subset, trim, weights and "
                "missing values."
            )
    return sample


def count_clusters(blocks: Blocks, sampling: Sampling) -> int:
    (_, count), *_ = sum_over_units(
        blocks, lambda b: np.empty((0, len(b))), sampling, lambda t: t.repeats.sum()
    )
    return int(count)


def fewest_clusters(rows: Block) -> float:
    """Return the fewest clusters that any arm has."""
    if rows.groups is None:
        return math.inf
    arms = range(len(rows.cost) + 1)
    return min(
        len(np.unique(cluster_dim[rows.arm == k]))
        for cluster_dim in rows.groups[:2]
        for k in arms
    )


def refuse_one_cluster(counts: Sequence[float]) -> None:
    if min(counts, default=2) < 2:
        raise DataError(
            "groups has one cluster in these rows, or in one arm of them, which leaves "
            "no way to estimate errors. Use more clusters, or groups=None to treat "
            "rows as independent."
        )
