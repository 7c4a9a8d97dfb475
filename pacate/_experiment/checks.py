"""Checks that need all the rows: arm sizes, stated propensities, collinearity."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from pacate._core.basis import Basis
from pacate._core.blocks import Block, Blocks, NoRowsError
from pacate._core.geometry import Geometry
from pacate._core.means import Values, estimate_means
from pacate._experiment.design import Design
from pacate._util import Array, listing, warn
from pacate.exceptions import DataError, PropensityWarning

NEAR_ZERO = 0.01
# So small that a true statement is almost never questioned.
_PLAINLY = 1e-6


@dataclass(frozen=True)
class Range:
    """Lowest, highest and weighted total, for each row of an array."""

    low: Array
    high: Array
    total: Array

    @classmethod
    def of(cls, block: Block, values: Array) -> Range:
        if values.strides[-1] == 0:  # one number, repeated
            return cls(values[:, 0], values[:, 0], values[:, 0] * block.mass)
        return cls(
            values.min(axis=1), values.max(axis=1), block.weigh(values).sum(axis=1)
        )

    def __add__(self, other: Range) -> Range:
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Range(low, high, self.total + other.total)


@dataclass(frozen=True)
class Tally:
    """Sizes and ranges of the rows."""

    sizes: Array
    masses: Array
    outcome: Range
    cost: Range
    propensity: Range | None
    near_zero: int  # rows for which some arm is all but impossible
    unlike_arm: Array  # for each design column, the blocks where it is not the arm

    @property
    def mass(self) -> float:
        return float(self.masses.sum())


def tally(blocks: Blocks, arms: Sequence[Any]) -> Tally:
    """Count the rows, and refuse an arm that has none."""

    def count(block: Block) -> tuple[Any, ...]:
        treated = block.arm > 0
        suspects = (block.design[:, :50] == treated[:50]).all(axis=1)
        for j in np.flatnonzero(suspects):
            suspects[j] = (block.design[j] == treated).all()
        propensity, near_zero = None, 0
        if block.propensity is not None:
            propensity = Range.of(block, block.propensity)
            if propensity.low.min() < NEAR_ZERO:
                near_zero = int((block.propensity.min(axis=0) < NEAR_ZERO).sum())
        sizes = np.bincount(block.arm, minlength=len(arms))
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
        )

    try:
        found = Tally(*blocks.reduce(count))
    except NoRowsError:
        raise DataError(
            "No row is left: a term of the formula is NaN in every one, as with the "
            "log of a negative number. Change the term."
        ) from None
    for label, size, mass in zip(arms, found.sizes, found.masses, strict=True):
        if size < 2 or not mass:
            cause = "no weight" if size >= 2 else f"{size} usable row(s)"
            raise DataError(
                f"The arm {label!r} of treatment is empty or all but: it has {cause}. "
                "Every arm needs at least two rows; check subset, trim, weights and "
                "missing values."
            )
    return found


def check_stated_propensity(
    blocks: Blocks, found: Tally, arms: Sequence[Any], ways: int
) -> None:
    """Warn if the arms are too far from their stated chances, overall or row by row."""
    assert found.propensity is not None
    mean = found.propensity.total[1:, None] / found.mass
    varies = bool((found.propensity.low < found.propensity.high).any())

    # The errors below are never smaller than these, so most trials need no pass.
    least = np.sqrt(mean * (1 - mean) / found.sizes.sum())
    apart = np.abs(found.masses[1:, None] / found.mass - mean)
    if not varies and (apart < -special.ndtri(_PLAINLY / 2) * least).all():
        return

    def surprises(block: Block) -> Values:
        assert block.propensity is not None
        chance = block.propensity[1:]
        gap, spread = (
            block.membership()[1:] - chance,
            block.weigh(chance * (1 - chance)),
        )
        if not varies:
            return Values(np.vstack([gap, spread]))
        tilt = chance - mean
        return Values(np.vstack([gap, gap * tilt, spread, spread * tilt**2]))

    means = estimate_means(blocks, surprises, min(ways, 1))
    gap, expected = np.split(means.mean, 2)
    se = np.maximum(means.se[: len(gap)], np.sqrt(expected / found.mass))
    df = max((means.clusters or [found.sizes.sum()])[0] - 1, 1)
    off = np.flatnonzero(np.abs(gap) > stats.t.isf(_PLAINLY / 2, df) * se + 1e-12)
    if len(off):
        k = off[0] % len(mean)
        seen = (
            f"it averages {mean[k, 0]:.3f} for {arms[k + 1]!r}, but that arm has "
            f"{found.masses[k + 1] / found.mass:.3f} of the rows"
            if off[0] < len(mean)
            else f"the share of rows in {arms[k + 1]!r} does not rise and fall with it"
        )
        warn(
            f"propensity contradicts the observed arms: {seen}. A wrong propensity "
            "biases every effect. It must be the chance of treatment among these rows; "
            "if that is the same for all, leave it out to use the observed share.",
            PropensityWarning,
        )


def refuse_collinear(basis: Basis, design: Design, nobs: int) -> None:
    names = design.names
    if nobs <= len(names):
        widest, columns = max(design.terms().items(), key=lambda item: len(item[1]))
        raise DataError(
            f"The design has {len(names):,} columns for {nobs:,} rows ({widest} has "
            f"{len(columns):,}). Leave out identifiers, or use fewer terms."
        )
    if not basis.null.size:
        return
    if empty := [
        name for name, size in zip(names, basis.lengths, strict=True) if not size
    ]:
        raise DataError(
            f"The design's columns {listing(empty)} are 0 in every row used, so they "
            "are collinear with any other. Remove them, or merge the empty levels."
        )
    involved = [names[j] for j in np.flatnonzero(np.abs(basis.null).max(axis=1) > 1e-7)]
    spline = any(name.startswith(("cr(", "cc(", "te(")) for name in involved)
    raise DataError(
        f"The design's columns {listing(involved, 12)} are collinear: one is a "
        f"combination of the others. Remove {basis.null.shape[1]} of them"
        + (', or pass constraints="center" to the spline.' if spline else ".")
    )


def count_clusters(blocks: Blocks) -> int:
    _, count = blocks.cluster_gram(lambda b: b.weigh(np.ones((1, len(b)))), 0)
    return count


def fewest_clusters(rows: Block) -> float:
    """Return the fewest clusters that any arm has."""
    if rows.groups is None:
        return math.inf
    arms = range(len(rows.cost) + 1)
    return min(
        len(np.unique(way[rows.arm == k])) for way in rows.groups[:2] for k in arms
    )


def refuse_one_cluster(counts: Sequence[float]) -> None:
    if min(counts, default=2) < 2:
        raise DataError(
            "groups has one cluster in these rows, or in one arm of them, which leaves "
            "no way to estimate errors. Use more clusters, or groups=None to treat "
            "rows as independent."
        )


def check_assignment(geometry: Geometry, found: Tally, at_random: bool) -> None:
    """Refuse a design that gives the treatment away; warn if it plainly predicts it.

    ``at_random`` says that rows are independent, unweighted and alike in propensity.
    """
    if geometry.arm_fit > 1 - 1e-9:
        raise DataError(
            "The design's columns determine the treatment exactly, so one of them "
            "recodes it. Remove that: the terms say what the effect varies with."
        )
    # The last term allows for a few odd rows that all fall into a small arm.
    limit = special.chdtri(len(geometry.center), _PLAINLY**2)
    if (
        at_random
        and geometry.nobs * geometry.arm_fit
        > limit + 5 * found.mass / found.masses.min()
    ):
        warn(
            f"The design's columns predict {geometry.arm_fit:.1%} of the variance of "
            "the treatment, which contradicts a propensity that is the same for all "
            "rows. Look for a level that only one arm has, or a covariate measured "
            "after treatment. If assignment did depend on them, give propensity per "
            "row or a propensity_model.",
            PropensityWarning,
        )
