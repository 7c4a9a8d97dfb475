"""Effects from boosted trees, computed in NumPy so that a rule needs no LightGBM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pacate._backends.threads import map_in_order
from pacate._outcomes.encoding import LinearEncoding
from pacate._pickling.state import pickled
from pacate._typing import Array, Json

_CACHED_ROWS = 16_384
_FEW_ROWS = 32  # that are quicker to walk one by one than as arrays


class Split(NamedTuple):
    """One node of a tree. A child is a later split's place, or ``~place`` of a leaf."""

    input: int
    left_if: float | list[int]  # at most this number, or one of these level codes
    gaps_left: bool
    left: int
    right: int


@pickled
@dataclass(frozen=True)
class Tree:
    """A regression tree. Its first split is the root."""

    splits: Sequence[tuple]  # the fields of ``Split``
    leaves: Sequence[float]

    def __call__(self, inputs: Sequence[Array]) -> Array | float:
        values: dict[int, Array | float] = {~i: v for i, v in enumerate(self.leaves)}
        for i in reversed(range(len(self.splits))):
            j, left_if, gaps_left, left, right = self.splits[i]
            if isinstance(left_if, list):
                goes_left = np.isin(inputs[j], left_if)
            else:  # NaN fails either comparison
                goes_left = (
                    ~(inputs[j] > left_if) if gaps_left else inputs[j] <= left_if
                )
            values[i] = np.where(goes_left, values.pop(left), values.pop(right))
        (root,) = values.values()
        return root

    def of_row(self, inputs: Sequence[float]) -> float:
        splits = self.splits
        place = 0 if splits else ~0
        while place >= 0:
            j, left_if, gaps_left, left, right = splits[place]
            x = inputs[j]
            if type(left_if) is list:
                place = left if x in left_if else right
            else:
                place = left if x <= left_if or (gaps_left and x != x) else right
        return self.leaves[~place]


@pickled
@dataclass(frozen=True)
class AdditiveModel:
    """A constant, a line in the encoded columns, and a sum of trees."""

    constant: float
    slopes: Array
    trees: Sequence[Tree] = ()

    def __call__(self, inputs: Sequence[Array], encoded: Sequence[Array]) -> Array:
        # Term by term: BLAS rounds equal rows differently, which breaks ties.
        total = np.full(len(inputs[0]), self.constant)
        for j in np.flatnonzero(self.slopes).tolist():
            total += self.slopes[j] * encoded[j]
        for tree in self.trees:
            total += tree(inputs)
        return total

    def of_row(self, inputs: Sequence[float], encoded: Sequence[float]) -> float:
        """Give the same sum, in the same order, for one row of plain numbers."""
        total = float(self.constant)
        for slope, x in zip(self.slopes.tolist(), encoded, strict=False):
            total += slope * x if slope else 0.0
        for tree in self.trees:
            total += tree.of_row(inputs)
        return total

    def stored(self) -> Json:
        trees = [{"splits": tree.splits, "leaves": tree.leaves} for tree in self.trees]
        return {
            "constant": self.constant,
            "slopes": self.slopes.tolist(),
            "trees": trees,
        }


@pickled
@dataclass(frozen=True)
class TreeEffects:
    """Each arm's effect as an additive model, of the design and of derived inputs.

    Each derived input is itself such a model, of all that comes before it. It is
    appended both to the trees' inputs and to the encoded columns.
    """

    encoding: LinearEncoding
    derived: Sequence[AdditiveModel]
    arms: Sequence[AdditiveModel]

    def __call__(self, design: Array) -> Array:
        if 0 < design.shape[1] <= _FEW_ROWS:
            rows = zip(design.T.tolist(), self.encoding(design).T.tolist(), strict=True)
            return np.transpose([self._of_row(*row) for row in rows])

        def predict(start: int) -> list[Array]:
            x = np.ascontiguousarray(design[:, start : start + _CACHED_ROWS])
            inputs = list(x)
            encoded = list(self.encoding(x))
            for model in self.derived:
                inputs.append(model(inputs, encoded))
                encoded.append(inputs[-1])
            return [model(inputs, encoded) for model in self.arms]

        starts = range(0, max(design.shape[1], 1), _CACHED_ROWS)
        return np.hstack(list(map_in_order(predict, starts)))

    def _of_row(self, inputs: list[float], encoded: list[float]) -> list[float]:
        for model in self.derived:
            inputs.append(model.of_row(inputs, encoded))
            encoded.append(inputs[-1])
        return [model.of_row(inputs, encoded) for model in self.arms]

    def stored(self) -> Json:
        return {
            "kind": "trees",
            "numbers": self.encoding.numbers.tolist(),
            "indicators": self.encoding.indicators.tolist(),
            "derived": [model.stored() for model in self.derived],
            "arms": [model.stored() for model in self.arms],
        }
