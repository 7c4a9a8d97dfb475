"""Simple functions of one input, their products, and weighted sums of those.

Inputs are (inputs, rows) numbers, with NaN for a gap and a code for each level.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pacate._backends.basis import linear_combination
from pacate._pickling.state import pickled
from pacate._typing import Array, Json

RAMP, ABOVE, EQUAL, MISSING = SHAPES = ("ramp", "above", "equal", "missing")
_CELLS = 2**19  # of a table of features by rows, so that it stays in the cache


class Piece(NamedTuple):
    """A function of one input: ``shift + scale * base``, for a base from 0 to 1.

    A ramp rises evenly from ``low`` to ``high``. The others are 1 where the input is
    above ``low``, equals it, or is missing. A gap otherwise counts as ``fill``.
    """

    input: int
    shape: str
    low: float = 0.0
    high: float = 1.0
    fill: float = -1.0
    shift: float = 0.0
    scale: float = 1.0

    def negated(self) -> Piece:
        return self._replace(shift=1 - self.shift, scale=-self.scale)

    def __call__(self, inputs: Array) -> Array:
        return Features([(self,)])(inputs)[0]


Feature = tuple[Piece, ...]  # one piece, or the product of two


class Features:
    """Some features, laid out so that all are computed in a few array operations."""

    def __init__(self, features: Sequence[Feature]) -> None:
        distinct = dict.fromkeys(piece for feature in features for piece in feature)
        pieces = sorted(distinct, key=lambda piece: SHAPES.index(piece.shape))
        place = {piece: i for i, piece in enumerate(pieces)}
        self._input = np.array([piece.input for piece in pieces], dtype=np.intp)
        numbers = np.reshape([piece[2:] for piece in pieces], (-1, 5)).T[:, :, None]
        self._low, self._high, self._fill, self._shift, self._scale = numbers
        shapes = [piece.shape for piece in pieces]
        ends = np.cumsum([0, *map(shapes.count, SHAPES)]).tolist()
        self._spans = list(map(slice, ends, ends[1:]))
        self._first = np.array([place[f[0]] for f in features], dtype=np.intp)
        self._products = np.flatnonzero([len(f) > 1 for f in features])
        self._second = np.array([place[f[1]] for f in features if f[1:]], dtype=np.intp)

    def __len__(self) -> int:
        return len(self._first)

    def __call__(self, inputs: Array) -> Array:
        """Return (features, rows) values."""
        ramp, above, equal, missing = self._spans
        values = inputs[self._input]
        gaps = np.isnan(values)
        np.copyto(values, self._fill, where=gaps)
        values[ramp] -= self._low[ramp]
        values[ramp] /= self._high[ramp] - self._low[ramp]
        np.clip(values[ramp], 0, 1, out=values[ramp])
        values[above] = values[above] > self._low[above]
        values[equal] = values[equal] == self._low[equal]
        values[missing] = gaps[missing]
        values *= self._scale
        values += self._shift
        features = values[self._first]
        features[self._products] *= values[self._second]
        return features

    def spans(self, rows: int) -> Iterator[slice]:
        """Cut some rows into runs whose features take little memory."""
        step = max(_CELLS // max(len(self), 1), 256)
        return (slice(start, start + step) for start in range(0, rows, step))

    def combine(self, coefficients: Array, inputs: Array) -> Array:
        """Return ``coefficients @ self(inputs)``, a few rows at a time."""
        out = np.zeros(inputs.shape[1])
        for span in self.spans(inputs.shape[1]) if len(self) else ():
            values = self(inputs[:, span])
            out[span] = linear_combination(coefficients[None], values)[0]
        return out


@pickled
@dataclass(frozen=True)
class FeatureSum:
    """A constant plus a weighted sum of features."""

    constant: float
    pieces: Sequence[tuple]  # the fields of ``Piece``
    terms: Sequence[Sequence[int]]  # each feature, as the places of its pieces
    coefficients: Array

    @classmethod
    def of(
        cls, constant: float, features: Sequence[Feature], coefficients: Array
    ) -> FeatureSum:
        distinct = dict.fromkeys(piece for feature in features for piece in feature)
        place = {piece: i for i, piece in enumerate(distinct)}
        terms = [[place[piece] for piece in feature] for feature in features]
        return cls(float(constant), [*map(tuple, place)], terms, coefficients)

    @property
    def features(self) -> list[Feature]:
        return [tuple(Piece(*self.pieces[i]) for i in term) for term in self.terms]

    def renumbered(self, places: Mapping[int, int]) -> FeatureSum:
        """Return the sum with some inputs read from other places."""
        pieces = [(places.get(j, j), *rest) for j, *rest in self.pieces]
        return replace(self, pieces=pieces)

    @cached_property
    def _laid_out(self) -> Features:
        return Features(self.features)

    def __call__(self, inputs: Array) -> Array:
        return self.constant + self._laid_out.combine(self.coefficients, inputs)

    def _pickled_attributes(self) -> Json:
        return {name: v for name, v in vars(self).items() if name != "_laid_out"}

    def stored(self) -> Json:
        return {
            "constant": self.constant,
            "pieces": self.pieces,
            "terms": self.terms,
            "coefficients": self.coefficients.tolist(),
        }


@pickled
@dataclass(frozen=True)
class FeatureModel:
    """Each arm's effect as a sum of features, of the design and of derived inputs.

    A derived input, such as the baseline, is itself a sum of the design's features.
    They are numbered after the design's columns.
    """

    derived: Sequence[FeatureSum]
    arms: Sequence[FeatureSum]
    margin: float = 1.0
    margin_input: int | None = None  # the design's column of margins, if they differ

    def inputs(self, design: Array) -> Array:
        return np.vstack([design, *(derive(design) for derive in self.derived)])

    def margins(self, design: Array) -> Array | float:
        """Return what turns each row's effect into money."""
        return self.margin if self.margin_input is None else design[self.margin_input]

    def in_outcome_units(self, design: Array) -> Array:
        inputs = self.inputs(design)
        return np.array([effect(inputs) for effect in self.arms])

    def __call__(self, design: Array) -> Array:
        return self.in_outcome_units(design) * self.margins(design)

    def stored(self) -> Json:
        return {
            "kind": "features",
            "derived": [part.stored() for part in self.derived],
            "arms": [part.stored() for part in self.arms],
            "margin": self.margin,
            "margin_input": self.margin_input,
        }
