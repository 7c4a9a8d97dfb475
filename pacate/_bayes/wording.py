"""Put a driver into words, with the comparison that its size is for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pacate._formula.design import Design
from pacate._formula.raw_values import DATE, DURATION, OTHER, date_text
from pacate._outcomes.additive import Baseline
from pacate._outcomes.features import ABOVE, EQUAL, MISSING, RAMP, Feature, Piece
from pacate._typing import Array

INDEX = "profit-aligned index"
OTHER_ROWS = "against the other rows"


class Description(NamedTuple):
    """A driver's words, and its size as weights on its features' coefficients."""

    words: str
    weights: Array
    comparison: str


class Wording:
    """Names the inputs, and writes their values as the caller knows them."""

    def __init__(self, design: Design, baseline: Baseline, inputs: Array) -> None:
        """``inputs`` are some rows' own inputs and baseline."""
        self._own = len(inputs) - 1
        self._baseline = baseline
        self._inputs = inputs
        self._factors = design.coded_factors
        self._levels = design.coded_levels or {}
        derived = "baseline risk" if baseline.logistic else "baseline outcome"
        self._names = [*design.names[: self._own], derived, INDEX]

    def describe(self, features: Sequence[Feature], fitted: Array) -> Description:
        """Describe a candidate, given its features' fitted coefficients."""
        first, *others = features[0]
        if len(features) > 1:
            pieces = [feature[0] for feature in features]
            describe = self._curve if first.shape == RAMP else self._category
            return describe(pieces, fitted)
        if all(self._is_condition(piece) for piece in features[0]):
            words = " and ".join(map(self._condition, features[0]))
            return Description(words, np.ones(1), OTHER_ROWS)
        if not others:
            return self._line(first)
        words = " \N{MULTIPLICATION SIGN} ".join(map(self._factor, features[0]))
        spans = [self._span(piece) for piece in features[0]]
        rise = np.prod([span.weights for span in spans], axis=0)
        comparison = f"{spans[0].comparison}, times {spans[1].comparison}"
        return Description(words, rise, comparison)

    @staticmethod
    def _is_condition(piece: Piece) -> bool:
        plain = (0, 1)
        negated = (1, -1)
        return piece.shape != RAMP and (piece.shift, piece.scale) in (plain, negated)

    def _value(self, j: int, value: float) -> str:
        if j == self._own:
            model = self._baseline
            score = special.expit(value) if model.logistic else value
            return f"{model.origin + model.unit * score:.3g}"
        kind = self._factors[j].raw if j < self._own else None
        if kind == DATE:
            return date_text(value)
        whole = float(value).is_integer() or abs(value) >= 1e4
        text = (
            f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.{6 if whole else 4}g}"
        )
        return f"{text} days" if kind == DURATION else text

    def _level(self, piece: Piece) -> str:
        if piece.shape == MISSING:
            return "missing"
        level = self._levels[piece.input][int(piece.low)]
        return "rare or new" if level is OTHER else str(level)

    def _condition(self, piece: Piece) -> str:
        name = self._names[piece.input]
        negated = piece.scale < 0
        if piece.shape in (EQUAL, MISSING):
            return f"{name} is {'not ' * negated}{self._level(piece)}"
        assert piece.shape == ABOVE
        if len(values := self._distinct(piece.input)) == 2:
            return f"{name} is {self._value(piece.input, values[not negated])}"
        return (
            f"{name} {'<=' if negated else '>'} {self._value(piece.input, piece.low)}"
        )

    def _distinct(self, j: int) -> list[float]:
        values = self._inputs[j] if j < self._own else np.empty(0)
        return np.unique(values[~np.isnan(values)]).tolist()

    def _factor(self, piece: Piece) -> str:
        if piece.shape == RAMP:
            return self._names[piece.input]
        return f"({self._condition(piece)})"

    def _span(self, piece: Piece) -> Description:
        """Describe one side of a product."""
        if piece.shape == RAMP:
            line = self._line(piece)
            return line._replace(comparison=f"{line.words} {line.comparison}")
        return Description("", np.ones(1), f"{self._condition(piece)} or not")

    def _line(self, piece: Piece) -> Description:
        """Compare the first and last deciles, as far as the ramp lies between them."""
        j = piece.input
        low = piece.low
        high = piece.high
        if j <= self._own and not np.isnan(self._inputs[j]).all():
            deciles = np.nanquantile(self._inputs[j], [0.1, 0.9], method="lower")
            inner = deciles.clip(low, high)
            low, high = inner if inner[0] < inner[1] else (low, high)
        rise = np.array([(high - low) / (piece.high - piece.low)])
        comparison = f"from {self._value(j, low)} to {self._value(j, high)}"
        return Description(self._names[j], rise, comparison)

    def _curve(self, ramps: Sequence[Piece], fitted: Array) -> Description:
        """Compare the curve's lowest point with its highest, from left to right."""
        j = ramps[0].input
        knots = [ramps[0].low, *(ramp.high for ramp in ramps)]
        heights = np.append(0, np.cumsum(fitted))
        start, end = sorted([heights.argmin(), heights.argmax()])
        between = np.arange(len(ramps))
        weights = 1.0 * ((between >= start) & (between < end))
        ends = f"from {self._value(j, knots[start])} to {self._value(j, knots[end])}"
        return Description(self._names[j], weights, f"along a curve, {ends}")

    def _category(self, levels: Sequence[Piece], fitted: Array) -> Description:
        best = int(fitted.argmax())
        worst = int(fitted.argmin())
        weights = np.zeros(len(levels))
        weights[best] += 1
        weights[worst] -= 1
        comparison = f"{self._level(levels[best])} against {self._level(levels[worst])}"
        return Description(self._names[levels[0].input], weights, comparison)
