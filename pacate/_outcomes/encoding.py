"""Columns for a regression, from inputs that have gaps and coded categories."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pacate._pickling.state import pickled
from pacate._typing import Array, Label

_FEWEST_ROWS = 20  # for a level, or a gap, to get a column
_MOST_LEVELS = 50  # of one input; the rest share the reference level
_TAIL = 0.005  # the share of values clipped at each end


@pickled
@dataclass(frozen=True)
class LinearEncoding:
    """Maps (inputs, rows) to (columns, rows), with no constant and no NaN.

    A number is clipped to its usual range, so that no row has much leverage, and
    its gaps get the median. Common levels, and common gaps, get indicators.
    """

    numbers: Array  # (count, 4): input, lowest, highest, median
    indicators: Array  # (count, 2): input, and a level's code or -1 for a gap

    @classmethod
    def learn(cls, x: Array, categorical: Collection[int]) -> LinearEncoding:
        numbers = []
        indicators = []
        for j, values in enumerate(x):
            present = values[~np.isnan(values)]
            if min(len(present), len(values) - len(present)) >= _FEWEST_ROWS:
                indicators.append((j, -1))
            if j in categorical:
                counts = np.bincount(present.astype(np.intp))
                common = np.argsort(-counts, kind="stable")[1 : _MOST_LEVELS + 1]
                indicators += [(j, c) for c in common if counts[c] >= _FEWEST_ROWS]
            elif len(present):
                low, median, high = np.quantile(present, [_TAIL, 0.5, 1 - _TAIL])
                if low < high:
                    numbers.append((j, low, high, median))
        return cls(np.reshape(numbers, (-1, 4)), np.reshape(indicators, (-1, 2)))

    @property
    def inputs(self) -> Array:
        """The input behind each column."""
        return np.concatenate([self.numbers[:, 0], self.indicators[:, 0]]).astype(int)

    def names(
        self, inputs: Sequence[str], levels: Mapping[int, Sequence[Label]]
    ) -> list[str]:
        return [inputs[int(j)] for j in self.numbers[:, 0]] + [
            f"{inputs[j]}[{'missing' if code < 0 else levels[j][code]}]"
            for j, code in self.indicators.astype(int)
        ]

    def __call__(self, x: Array) -> Array:
        out = x[self.inputs]
        numbers, indicators = np.split(out, [len(self.numbers)])
        _, low, high, median = self.numbers.T[:, :, None]
        np.clip(numbers, low, high, out=numbers)
        np.copyto(numbers, median, where=np.isnan(numbers))
        code = self.indicators[:, 1:]
        indicators[:] = np.where(code < 0, np.isnan(indicators), indicators == code)
        return out
