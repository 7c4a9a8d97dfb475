"""One treated arm against the control, as a regression, and its sums for any features.

With m the predicted outcome at the chance p of treatment, and T the treatment taken::

    Y - m(X) = (T - E[T | X]) effect(X) + error

This is the decomposition of Robinson (1988), as in the R-learner of Nie and Wager
(2021). The instrument is (W - p), times the expected take-up of an offer. Each row is
weighted by its precision. Variances are sandwiches, so the weights need not be right.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block, sum_by_code
from pacate._outcomes.features import Features
from pacate._typing import Array

_BINS = 10  # of the baseline, within which the noise is taken to be alike
_POOLED = 0.2  # weight of the overall noise in each bin's


class Marginals(NamedTuple):
    """Each centred feature's own sums."""

    mean: Array
    score: Array  # with the residuals
    information: Array
    variance: Array  # of the score, by the sandwich


@dataclass(frozen=True)
class Contrast:
    """The rows of two arms. Every array has them on its last axis."""

    rows: Block
    inputs: Array
    baseline: Array  # the score by which rows have more or less noise
    outcome: Array  # less its prediction
    taken: Array  # the treatment or its take-up, less its prediction
    assigned: Array  # W - p
    chance: Array  # p, given that the row is in one of the two arms
    takeup: Array  # expected of an offer; otherwise 1
    weights: Array  # that make these rows stand for all, adding up to their number

    @property
    def instrument(self) -> Array:
        return self.assigned * self.takeup

    def residuals(self, effect: Array | float) -> Array:
        return self.outcome - self.taken * effect

    def level(self, effect: Array | float) -> tuple[float, float]:
        """Return the doubly robust mean of what an effect leaves out, and its error."""
        inverse = self.weights * self.assigned / (self.chance * (1 - self.chance))
        moved = inverse @ self.taken
        level = inverse @ self.residuals(effect) / moved
        scores = (inverse * self.residuals(effect + level))[None]
        totals = [self._by_unit(scores, slice(None), unit) for unit in self._units]
        variance = max(np.vdot(total, total) for total in totals)
        return float(level), float(np.sqrt(variance) / abs(moved))

    def gain(self, effect: Array, rival: Array) -> float:
        """Return how much less squared error a rival effect leaves, over the noise."""
        noise = self.noise(self.residuals(rival))
        weights, move = self.weights * self.instrument / noise, rival - effect
        explained = 2 * self.residuals(effect) - self.instrument * move
        return float(weights @ (move * explained))

    def noise(self, residuals: Array) -> Array:
        """Return each row's variance, from the rows of a like baseline."""
        order = np.argsort(self.baseline)
        shares = np.cumsum(self.weights[order]) / self.weights.sum()
        cuts = self.baseline[
            order[np.searchsorted(shares, np.arange(1, _BINS) / _BINS)]
        ]
        code = np.searchsorted(cuts, self.baseline)
        squares = self.weights * residuals**2
        local = np.bincount(code, squares) / np.bincount(code, self.weights).clip(
            1e-300
        )
        overall = max(squares.sum() / self.weights.sum(), 1e-200)
        return (1 - _POOLED) * local[code] + _POOLED * overall

    @property
    def _units(self) -> list[Array | None]:
        """The rows' clusters in each dimension, or None if they are independent."""
        return [None] if self.rows.groups is None else [*self.rows.groups[:2]]

    def _by_unit(self, scores: Array, rows: Array | slice, unit: Array | None) -> Array:
        """Total (features, rows) scores so that their squares add up to a variance."""
        if unit is not None:
            labels, code = np.unique(unit[rows], return_inverse=True)
            return sum_by_code(code, scores, len(labels))
        counts = self.rows.counts
        return scores if counts is None else scores / np.sqrt(counts[rows])

    def _runs(
        self, features: Features, unit: Array | None
    ) -> Iterator[tuple[Array | slice, bool]]:
        """Yield a few rows at a time, and whether their last cluster goes on."""
        count = len(self.outcome)
        if unit is None:
            yield from ((span, False) for span in features.spans(count))
            return
        order = np.argsort(unit, kind="stable")
        for span in features.spans(count):
            goes_on = (
                span.stop < count
                and unit[order[span.stop]] == unit[order[span.stop - 1]]
            )
            yield order[span], bool(goes_on)

    def marginals(
        self, features: Features, residuals: Array, noise: Array
    ) -> Marginals:
        """Sum each feature by itself. Of two clusterings, keep the larger variance."""
        weights = self.weights * self.instrument**2 / noise
        scores = self.weights * self.instrument * residuals / noise
        # About their own weighted mean, which no centred feature can explain.
        scores = scores - weights * scores.sum() / weights.sum()
        variances = []
        for unit in self._units:
            first, second, score, squares, cross = np.zeros((5, len(features)))
            constant = 0.0
            carried: Array | float = 0.0
            for rows, goes_on in self._runs(features, unit):
                values = features(self.inputs[:, rows])
                first += values @ weights[rows]
                second += values**2 @ weights[rows]
                values *= scores[rows]
                totals = self._by_unit(values, rows, unit)
                own = self._by_unit(scores[None, rows], rows, unit)
                totals = np.vstack([totals, own]) if unit is not None else totals
                if unit is not None:
                    totals[:, 0] += carried
                    carried = totals[:, -1] if goes_on else 0.0
                    totals = totals[:, : totals.shape[1] - goes_on]
                    totals, own = totals[:-1], totals[-1:]
                score += values.sum(axis=1)
                squares += np.einsum("ij,ij->i", totals, totals)
                cross += totals @ own[0]
                constant += own[0] @ own[0]
            mean = first / weights.sum()
            variances.append(squares - 2 * mean * cross + mean**2 * constant)
        return Marginals(mean, score, second - mean * first, np.max(variances, axis=0))

    def gram(self, features: Features, mean: Array, noise: Array) -> Array:
        """Return the centred features' information about one another."""
        root = np.sqrt(self.weights / noise) * np.abs(self.instrument)
        gram = np.zeros((len(features), len(features)))
        for span in features.spans(len(root)):
            values = (features(self.inputs[:, span]) - mean[:, None]) * root[span]
            gram += values @ values.T
        return gram

    def cross(
        self, features: Features, mean: Array, effect: Array | float, noise: Array
    ) -> Array:
        """Return the part of the centred features' scores that an effect explains."""
        weighted = self.weights * self.instrument**2 / noise * effect
        total = -mean * weighted.sum()
        for span in features.spans(len(weighted)):
            total += features(self.inputs[:, span]) @ weighted[span]
        return total
