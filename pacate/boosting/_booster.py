"""LightGBM on the profit-aligned objective, and its trees as plain data."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import lightgbm
import numpy as np

from pacate._backends.blocks import Block
from pacate._fitting.objective import RowTerms
from pacate._outcomes.boosted_nuisance import LIGHTGBM
from pacate._policy.trees import Tree
from pacate._typing import Array, Json

# The true second derivative changes sign, so attention stands in for it. This much
# is added, or a leaf far from the cost would take a huge step.
_ATTENTION_FLOOR = 0.05
_LEAF_LIMITS = {"min_data_in_leaf": 1, "min_sum_hessian_in_leaf": 20}


def binned(inputs: Array, categorical: Collection[int]) -> lightgbm.Dataset:
    """Bin the inputs. That costs as much as fifty rounds, so boosters share it."""
    parameters = {**LIGHTGBM, **_LEAF_LIMITS}
    data = lightgbm.Dataset(
        inputs.T, categorical_feature=list(categorical), params=parameters
    )
    return data.construct()


class _QuietBooster(lightgbm.Booster):
    def reset_parameter(self, params: dict) -> lightgbm.Booster:
        # In LightGBM 4.1 any reset turns the log back on, and update() makes one.
        return super().reset_parameter({**params, "verbose": -1})


class FoldBooster:
    """Trees that learn from all folds but one, and follow their loss on that one.

    The held-out rows stay in the data with no weight, so that LightGBM keeps their
    predictions up to date too.
    """

    def __init__(
        self,
        data: lightgbm.Dataset,
        rows: Block,
        fold: int,
        start: Array,
        terms: Callable[[Array], RowTerms],
        unit: float,
        parameters: Mapping[str, object],
    ) -> None:
        self._start = start
        self._terms = terms
        self._unit = unit
        self._held_out = np.flatnonzero(rows.fold == fold)
        weights = rows.row_weights * rows.nobs / rows.sum_weights
        self._held_out_weights = weights[self._held_out]
        self._weights = np.where(rows.fold == fold, 0.0, weights)
        parameters = {
            **LIGHTGBM,
            **_LEAF_LIMITS,
            **parameters,
            "objective": "none",
            "num_class": len(start),
        }
        self._booster = _QuietBooster(parameters, data)
        self.losses: list[float] = []  # held out, after 0, 1, ... rounds
        self._iterations: list[int] = []  # a round that finds no split adds none

    def advance(self, rounds: int) -> None:
        # LightGBM keeps its verbosity by thread, and any thread may call this.
        self._booster.reset_parameter({"verbose": -1})
        for _ in range(rounds):
            self._iterations.append(self._booster.current_iteration())
            self._booster.update(fobj=self._gradients)

    def _gradients(self, raw: Array, _: object) -> tuple[Array, Array]:
        terms = self._terms(self._start + self._unit * raw.T)
        self.losses.append(-terms.value[self._held_out] @ self._held_out_weights)
        gradient = terms.gradient * (self._weights / -self._unit)
        hessian = (
            np.einsum("kki->ki", terms.attention) + _ATTENTION_FLOOR
        ) * self._weights
        return gradient.T.reshape(raw.shape), hessian.T.reshape(raw.shape)

    def result(
        self, rounds: int, inputs: Array, share: float
    ) -> tuple[Array, list[list[Tree]]]:
        """Return all rows' effects after some rounds, and each arm's trees.

        The trees' leaves are multiplied by ``share``, ready to be averaged.
        """
        iterations = self._iterations[rounds]
        arms = len(self._start)
        if not iterations:
            return self._start, [[] for _ in range(arms)]
        raw = self._booster.predict(
            inputs.T, num_iteration=iterations, raw_score=True, num_threads=1
        )
        trees = plain_trees(self._booster, self._unit * share, iterations)
        return self._start + self._unit * np.transpose(raw), [
            trees[k::arms] for k in range(arms)
        ]


def plain_trees(
    booster: lightgbm.Booster, scale: float, iterations: int | None = None
) -> list[Tree]:
    """Copy a booster's trees, with their leaves multiplied by ``scale``."""
    dumped = booster.dump_model(iterations)["tree_info"]
    return [_plain_tree(tree["tree_structure"], scale) for tree in dumped]


def _plain_tree(root: Json, scale: float) -> Tree:
    splits: list[tuple] = []
    leaves: list[float] = []

    def size(node: Json) -> int:
        return node["leaf_count" if "leaf_value" in node else "internal_count"]

    def add(node: Json) -> int:
        if "leaf_value" in node:
            leaves.append(scale * node["leaf_value"])
            return ~(len(leaves) - 1)
        place = len(splits)
        left = node["left_child"]
        right = node["right_child"]
        splits.append(())
        if node["decision_type"] == "==":
            left_if = [int(c) for c in node["threshold"].split("||")]
            gaps_left = False
        else:
            left_if = node["threshold"]
            gaps_left = node["default_left"]
            if node["missing_type"] == "None":
                # LightGBM would read a gap as 0, which depends on the input's origin.
                gaps_left = size(left) >= size(right)
        splits[place] = (
            node["split_feature"],
            left_if,
            gaps_left,
            add(left),
            add(right),
        )
        return place

    add(root)
    return Tree(splits, leaves)
