"""Levels whose take-up the offer does not move, so that their effect is unknown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block, Blocks
from pacate._formula.design import Design
from pacate._pickling.state import pickled
from pacate._typing import Array

WEAK_F = 10  # the rule of thumb of Staiger and Stock (1997)
NEGLIGIBLE = 0.1  # as a share of the average first stage
_FEWEST_TAKERS = 10  # where so many are expected, 1 level in 20,000 has none
_TOKEN = 1e-3  # of the average first stage: enough to solve for, too little to bias


@pickled
@dataclass(frozen=True)
class Level:
    """The rows that have these values in some columns of the design."""

    name: str
    columns: list[int]
    values: list[float]

    def holds(self, design: Array) -> Array:
        gaps = design[self.columns] - np.array(self.values)[:, None]
        return (np.abs(gaps) < 1e-9).all(axis=0)


class ArmSums(NamedTuple):
    """(levels, arms) sums of take-up, weighted by the inverse chance of the arm."""

    weights: Array
    totals: Array
    squares: Array
    squared_weights: Array

    @property
    def mean(self) -> Array:
        return self.totals / self.weights.clip(1e-100)

    @property
    def variance(self) -> Array:
        return np.maximum(self.squares / self.weights.clip(1e-100) - self.mean**2, 0)

    @property
    def rows(self) -> Array:
        """The effective number of rows (Kish, 1965)."""
        return (self.weights**2 / self.squared_weights.clip(1e-100)).clip(1e-100)


def levels_of(design: Design, dummies: Array) -> list[Level]:
    """List each category's levels, and the two sides of any other indicator."""
    levels = []
    for piece, span in design.spans():
        name = piece.factors[0] if len(piece.factors) == 1 else None
        if name is not None and (labels := design.factors[name].levels) is not None:
            codes = piece.contrasts.get(name, np.arange(len(labels))[:, None])
            levels += [
                Level(f"{name} is {label}", list(span), (1.0 * code).tolist())
                for label, code in zip(labels, codes, strict=True)
            ]
        else:
            levels += [
                Level(f"{design.names[j]} is {value}", [j], [float(value)])
                for j in span
                if dummies[j]
                for value in (1, 0)
            ]
    return levels


def _expected_takers(rows: Array, variance: Array, average: float) -> Array:
    """Return how many takers each level would have, were it like the whole trial.

    For a yes/no take-up that needs an offer, this is the offered rows times the
    ``average``. It is written with the trial's ``variance`` in each arm, so that it has
    no unit, and is less where amounts vary or a few controls could hide the offer.
    """
    noise = (variance / rows).sum(axis=1) + average**2 / rows[:, 1]
    return average**2 / noise


def unmoved_levels(blocks: Blocks, levels: list[Level], average: float) -> list[Level]:
    """Return the levels whose first stage is negligible, and cannot be told from 0.

    A level could look so by chance. So its first stage must be clearly under half of
    the ``average``, and it must be large enough to expect about ten takers: a level
    with none has a standard error of 0, however few its rows. Take-up is used as it was
    observed, since an outcome model lends every level a little of the others'.
    """
    if not levels:
        return []

    def sums(block: Block) -> list[Array]:
        masks = [level.holds(block.design) for level in levels]
        inside = np.array([*masks, np.ones(len(block))])  # the last is the whole trial
        inverse = block.membership() / block.own(np.asarray(block.propensity))
        weights = block.weigh(inverse)
        takeup = np.asarray(block.takeup)
        parts = [weights, weights * takeup, weights * takeup**2]
        parts.append(weights * block.weigh_one(inverse))
        return [inside @ part.T for part in parts]

    totals = blocks.reduce(sums)
    by_arm = ArmSums(*(total[:-1] for total in totals))
    trial = ArmSums(*(total[-1:] for total in totals))
    first_stage = by_arm.mean[:, 1] - by_arm.mean[:, 0]
    se = np.sqrt((by_arm.variance / by_arm.rows).sum(axis=1))
    takers = _expected_takers(by_arm.rows, trial.variance, average)
    rounding = 1e-7 * average
    unmoved = (
        (by_arm.weights > 0).all(axis=1)
        & (takers >= _FEWEST_TAKERS)
        & (first_stage < NEGLIGIBLE * average)
        & (first_stage < np.sqrt(WEAK_F) * se + rounding)
        & (first_stage + 2 * se < average / 2)
    )
    return [level for level, found in zip(levels, unmoved, strict=True) if found]


def steadied(levels: Sequence[Level], average: float, block: Block) -> Block:
    """Give the rows of unmoved levels a small, constant D*, for the fit alone.

    Their own D* is noise about 0. A level's coefficient is divided by its mean, and so
    can be huge; times the noise, it would swamp the equations of all the others.
    """
    inside = np.any([level.holds(block.design) for level in levels], axis=0)
    return replace(
        block,
        dstar=np.where(inside, _TOKEN * average, np.asarray(block.dstar)),
        ipw_dstar=np.where(inside, 0.0, np.asarray(block.ipw_dstar)),
    )
