"""A fitted function from the design to the effects, with all that scoring needs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pacate._backends.basis import linear_combination
from pacate._data.arms import label_by_arm
from pacate._data.experiment import ExperimentInfo
from pacate._formula.design import Design
from pacate._inference.first_stage import ExpectedTakeup
from pacate._pickling.state import pickled
from pacate._policy.scoring import Scored, score_rows
from pacate._typing import Array, ByArmTable, Json, Label


class Effects(Protocol):
    """A fitted function from the design to the effects."""

    def __call__(self, design: Array) -> Array:
        """Map (columns, rows) to (treated arms, rows)."""

    def stored(self) -> Json:
        """Return the function in plain values, for ``export``. They name its kind."""


@pickled
@dataclass(frozen=True)
class Rule:
    """All that is needed to score new rows, and none of the fitted ones."""

    design: Design
    arms: tuple[Label, ...]
    multi_arm: bool  # whether results come by arm
    cost: Any  # as it applies to new rows
    sigma: float
    calibration: float
    effects: Effects
    takeup: ExpectedTakeup | None = None  # if effects and costs are per unit of it
    # The columns of sampling weights and of counts, which new rows may have too.
    weights: str | None = None
    counts: str | None = None
    ranges: Array | None = None  # (2, columns): the ends of the fitted numbers, or NaN

    @classmethod
    def of(
        cls,
        info: ExperimentInfo,
        sigma: float,
        calibration: float,
        effects: Effects,
    ) -> Rule:
        spec = info.spec
        return cls(
            info.design,
            info.arms,
            spec.multi_arm,
            spec["cost"],
            sigma,
            calibration,
            effects,
            weights=_if_named(spec["weights"]),
            counts=_if_named(spec["freq_weights"]),
        )

    def expected_takeup(self, design: Array) -> Array | None:
        return None if self.takeup is None else self.takeup(design)

    def predict(self, design: Array) -> Array:
        """Return the effects, with NaN where an offer moves no take-up."""
        effect = self.effects(design)
        if self.takeup is None or not self.takeup.unmoved:
            return effect
        return np.where(self.takeup(design) == 0, np.nan, effect)

    def score(self, design: Array, cost: Array, size: Array | None = None) -> Scored:
        """Give each row's gain and price under each arm, with any take-up in them."""
        takeup = self.expected_takeup(design)
        return score_rows(self.effects(design), cost, takeup, size)

    def label_arms(self, arm: Array, index: pd.Index) -> pd.Series:
        if self.multi_arm:
            return pd.Series(
                pd.Index(self.arms, tupleize_cols=False)[arm], index, name="arm"
            )
        return pd.Series(arm > 0, index, name="treat")

    def label(self, effect: Array, index: pd.Index) -> ByArmTable:
        return label_by_arm(effect, index, "effect", self.arms, self.multi_arm)


def _if_named(column: object) -> str | None:
    return column if isinstance(column, str) else None


@pickled
@dataclass(frozen=True)
class LinearEffects:
    """Effects that are linear in the design."""

    params: Array  # (treated arms, columns)

    def __call__(self, design: Array) -> Array:
        return linear_combination(self.params, design)

    def stored(self) -> Json:
        return {"kind": "linear", "params": self.params.tolist()}
