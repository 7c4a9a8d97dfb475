"""One treated arm against the control, as a regression, and its sums for any features.

With m the predicted outcome at the chance p of treatment, and T the treatment taken::

    Y - m(X) = (T - E[T | X]) effect(X) + error

This is the decomposition of Robinson (1988), as in the R-learner of Nie and Wager
(2021). The instrument is (W - p), times the expected take-up of an offer. Each row is
weighted by its precision. Variances are sandwiches, so the weights need not be right.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block, add, sum_by_code
from pacate._backends.threads import map_in_order
from pacate._outcomes.features import Features
from pacate._typing import Array

_BINS = 10  # of the baseline, within which the noise is taken to be alike
_CELLS = 2**19
_POOLED = 0.2  # weight of the overall noise in each bin's


class Marginals(NamedTuple):
    """Each centred feature's own sums."""

    mean: Array
    score: Array  # with the residuals
    information: Array
    variance: Array  # of the score, by the sandwich


class NoiseLevels(NamedTuple):
    """The variance of the residuals, within bins of the baseline."""

    cuts: Array
    by_bin: Array
    overall: float

    def __call__(self, baseline: Array) -> Array:
        local = self.by_bin[np.searchsorted(self.cuts, baseline)]
        return (1 - _POOLED) * local + _POOLED * self.overall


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

    def take(self, rows: Array) -> Contrast:
        arrays = {k: v[..., rows] for k, v in vars(self).items() if k != "rows"}
        return Contrast(self.rows.take(rows), **arrays)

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

    def noise_levels(self, residuals: Array) -> NoiseLevels:
        order = np.argsort(self.baseline)
        shares = np.cumsum(self.weights[order]) / self.weights.sum()
        cuts = self.baseline[
            order[np.searchsorted(shares, np.arange(1, _BINS) / _BINS)]
        ]
        code = np.searchsorted(cuts, self.baseline)
        squares = self.weights * residuals**2
        sizes = np.bincount(code, self.weights, _BINS).clip(1e-300)
        overall = max(squares.sum() / self.weights.sum(), 1e-200)
        return NoiseLevels(cuts, np.bincount(code, squares, _BINS) / sizes, overall)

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

    def marginals(
        self, features: Features, residuals: Array, noise: Array
    ) -> Marginals:
        """Sum each feature by itself. Of two clusterings, keep the larger variance."""
        weights = self.weights * self.instrument**2 / noise
        scores = self.weights * self.instrument * residuals / noise
        # About their own weighted mean, which no centred feature can explain.
        scores = scores - weights * scores.sum() / weights.sum()
        squares = self._by_unit(scores[None], slice(None), None)[0] ** 2
        linear = np.array([weights, scores, squares])
        unit = np.abs(linear).mean(axis=1, keepdims=True).clip(1e-300)
        linear /= unit

        def totals(span: slice) -> Array:
            own = linear[:, span]
            return features.totals(self.inputs[:, span], own, own[::2])

        found = sum(map_in_order(totals, features.spans(len(scores))))
        first, score, cross, second, square = found * np.vstack([unit, unit[::2]])
        mean = first / weights.sum()
        variance = square - 2 * mean * cross + mean**2 * squares.sum()
        if self.rows.groups is not None:
            by_clustering = [
                self._cluster_variance(features, mean, scores, cluster)
                for cluster in self.rows.groups[:2]
            ]
            variance = np.max(by_clustering, axis=0)
        return Marginals(mean, score, second - mean * first, variance)

    def _cluster_variance(
        self, features: Features, mean: Array, scores: Array, cluster: Array
    ) -> Array:
        """Add up the squares of the clusters' total scores, a few rows at a time."""
        order = np.argsort(cluster, kind="stable")
        step = max(_CELLS // len(features), 256)
        variance, open_total = np.zeros((2, len(features)))
        open_cluster = None
        for rows in np.split(order, range(step, len(order), step)):
            centred = features(self.inputs[:, rows]) - mean[:, None]
            totals = self._by_unit(centred * scores[rows], rows, cluster)
            if cluster[rows[0]] == open_cluster:
                totals[:, 0] += open_total
            else:
                variance += open_total**2
            # The last cluster may go on in the next rows.
            open_cluster = cluster[rows[-1]]
            open_total = totals[:, -1]
            variance += np.einsum("ij,ij->i", totals[:, :-1], totals[:, :-1])
        return variance + open_total**2

    def gram(
        self, features: Features, mean: Array, noise: Array, effect: Array
    ) -> tuple[Array, Array]:
        """Return the centred features' information about one another, and an effect."""
        root = np.sqrt(self.weights / noise) * np.abs(self.instrument)
        unit = root.mean()
        size = np.abs(effect).max() or 1.0

        def totals(span: slice) -> tuple[Array, Array]:
            values = features(self.inputs[:, span], np.float32)
            values -= mean[:, None].astype(np.float32)
            values *= (own := (root[span] / unit).astype(np.float32))
            target = (own * effect[span] / size).astype(np.float32)
            return np.dot(values, values.T).astype(float), (values @ target).astype(
                float
            )

        gram, cross = functools.reduce(
            add, map_in_order(totals, features.spans(len(root)))
        )
        return gram * unit**2, cross * unit**2 * size
