"""Levels whose take-up the offer does not move, so that their effect is unknown."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block, Blocks
from pacate._formula.design import Design
from pacate._pickling.state import pickled
from pacate._typing import Array

WEAK_F = 10  # the rule of thumb of Staiger and Stock (1997)
NEGLIGIBLE = 0.1  # as a share of the average first stage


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


def unmoved_levels(blocks: Blocks, levels: list[Level], average: float) -> list[Level]:
    """Return the levels whose first stage is negligible, and cannot be told from 0.

    A small level could look so by chance. So its take-up must also be the same in every
    row, or its first stage clearly under half of the ``average``. Take-up is used as it
    was observed: an outcome model lends every level a little of the others'.
    """
    if not levels:
        return []

    def sums(block: Block) -> list[Array]:
        inside = np.array([level.holds(block.design) for level in levels], dtype=float)
        inverse = block.membership() / block.own(np.asarray(block.propensity))
        weights, takeup = block.weigh(inverse), np.asarray(block.takeup)
        parts = [weights, weights * takeup, weights * takeup**2]
        parts.append(weights * block.weigh_one(inverse))
        return [inside @ part.T for part in parts]

    by_arm = ArmSums(*blocks.reduce(sums))
    weights = by_arm.weights.clip(1e-100)
    mean = by_arm.totals / weights
    variance = np.maximum(by_arm.squares / weights - mean**2, 0)
    first_stage = mean[:, 1] - mean[:, 0]
    se = np.sqrt((variance * by_arm.squared_weights / weights**2).sum(axis=1))
    rounding = 1e-7 * average
    unmoved = (
        (by_arm.weights > 0).all(axis=1)
        & (first_stage < NEGLIGIBLE * average)
        & (first_stage < np.sqrt(WEAK_F) * se + rounding)
        & (first_stage + 2 * se < average / 2)
    )
    return [level for level, found in zip(levels, unmoved, strict=True) if found]
