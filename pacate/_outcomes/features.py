"""Simple functions of one input, their products, and weighted sums of those.

Inputs are (inputs, rows) numbers, with NaN for a gap and a code for each level.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pacate._backends.basis import linear_combination
from pacate._backends.threads import map_in_order
from pacate._pickling.state import pickled
from pacate._typing import Array, Json

RAMP, ABOVE, EQUAL, MISSING = SHAPES = ("ramp", "above", "equal", "missing")
_CELLS = 2**19  # of a table of features by rows, so that it stays in the cache
_MANY_ROWS = 1024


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


Feature = tuple[Piece, ...]  # one piece, or the product of two


class Features:
    """Some features, laid out so that all are computed in a few array operations."""

    def __init__(self, features: Sequence[Feature]) -> None:
        distinct = dict.fromkeys(piece for feature in features for piece in feature)
        pieces = sorted(distinct, key=_kind)
        place = {piece: i for i, piece in enumerate(pieces)}
        self._input = np.array([piece.input for piece in pieces], dtype=np.intp)
        numbers = np.reshape([piece[2:] for piece in pieces], (-1, 5)).T[:, :, None]
        self._low, self._high, self._fill, self._shift, self._scale = numbers
        self._by_shape = _runs([piece.shape for piece in pieces])
        self._by_kind = _runs([_kind(piece) for piece in pieces])
        self._first = np.array([place[f[0]] for f in features], dtype=np.intp)
        self._products = np.flatnonzero([len(f) > 1 for f in features])
        self._second = np.array([place[f[1]] for f in features if f[1:]], dtype=np.intp)

    def __len__(self) -> int:
        return len(self._first)

    def __call__(self, inputs: Array, dtype: type = float) -> Array:
        """Return (features, rows) values."""
        values = self._pieces(inputs, dtype)
        features = values[self._first]
        if len(self._products):
            features[self._products] *= values[self._second]
        return features

    def _pieces(self, inputs: Array, dtype: type) -> Array:
        out: Array = np.empty((len(self._input), inputs.shape[1]), dtype)
        if inputs.shape[1] < _MANY_ROWS:  # few calls matter more than few passes
            for shape, run in self._by_shape:
                self._base(shape, run, inputs[self._input[run]], self._fill[run], out)
            return out * self._scale.astype(dtype) + self._shift.astype(dtype)
        for (shape, j, fill, moved), run in self._by_kind:
            self._base(shape, run, inputs[j], fill, out)
            if moved:
                out[run] *= self._scale[run].astype(dtype)
                out[run] += self._shift[run].astype(dtype)
        return out

    def _base(
        self, shape: str, run: slice, x: Array, fill: Array | float, out: Array
    ) -> None:
        """Write some pieces of one shape, before any shift or scale."""
        gaps = np.isnan(x)
        low = self._low[run]
        if shape == MISSING:
            out[run] = gaps
            return
        x = np.where(gaps, fill, x) if gaps.any() else x
        if shape == RAMP:
            high = self._high[run]
            risen = np.minimum(np.maximum(x, low), high)
            risen -= low
            # Only the share is sure to lie within the range of single precision.
            np.divide(risen, high - low, out=out[run])
        else:
            out[run] = x > low if shape == ABOVE else x == low

    def spans(self, rows: int) -> list[slice]:
        """Cut some rows into runs whose features take little memory."""
        step = int(np.clip(_CELLS // max(len(self._input), 1), _MANY_ROWS, 16_384))
        return [slice(start, start + step) for start in range(0, rows, step)]

    def combine(self, coefficients: Array, inputs: Array) -> Array:
        """Return ``coefficients @ self(inputs)``, a few rows at a time."""

        def part(span: slice) -> Array:
            return linear_combination(coefficients[None], self(inputs[:, span]))[0]

        spans = self.spans(inputs.shape[1])
        if not (len(self) and spans):
            return np.zeros(inputs.shape[1])
        return (
            part(spans[0])
            if len(spans) == 1
            else np.hstack([*map_in_order(part, spans)])
        )

    def totals(self, inputs: Array, linear: Array, square: Array) -> Array:
        """Total each feature under some weights, and then its square under others.

        Products come from matrices of their two halves, and are never formed. Single
        precision is ample for weighing evidence, if the weights are of about 1.
        """
        values = self._pieces(inputs, np.float32)
        left, of_left = np.unique(self._first[self._products], return_inverse=True)
        right, of_right = np.unique(self._second, return_inverse=True)
        totals = []
        for x, weights in [(values, linear), (np.square(values), square)]:
            weights = weights.astype(np.float32)
            total = (x @ weights.T)[self._first].T
            if len(left):
                stacked = (weights[:, None] * x[left]).reshape(-1, x.shape[1])
                by_pair = (stacked @ x[right].T).reshape(len(weights), len(left), -1)
                total[:, self._products] = by_pair[:, of_left, of_right]
            totals.append(total)
        return np.vstack(totals, dtype=float)


def _kind(piece: Piece) -> tuple[str, int, float, bool]:
    """Pieces of one kind differ only in their numbers."""
    return piece.shape, piece.input, piece.fill, (piece.shift, piece.scale) != (0, 1)


def _runs(keys: Sequence[Any]) -> list[tuple[Any, slice]]:
    runs = []
    start = 0
    for key, run in itertools.groupby(keys):
        runs.append((key, slice(start, start := start + len([*run]))))
    return runs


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
