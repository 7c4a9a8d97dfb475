"""Bring a posterior from a sample to all the rows of a Dask DataFrame, in one pass.

The sample has chosen the features. Their sums are then taken over every row.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block, Blocks, sum_by_code
from pacate._backends.folds import hash_integers
from pacate._bayes.contrast import Contrast, NoiseLevels
from pacate._bayes.posterior import Sums
from pacate._bayes.screening import LEAST_INFLATION
from pacate._bayes.search import Fit
from pacate._outcomes.features import Feature, Features, FeatureSum
from pacate._typing import Array

# Clusters are merged into at most this many. A union of independent clusters is
# independent of the others, and their totals then take a fixed amount of memory.
_MERGED_CLUSTERS = 1024


class _Totals(NamedTuple):
    """Sums over rows of a constant and then the features, centred as in the sample."""

    gram: Array  # weighted by precision
    score: Array  # times the residuals, likewise
    moved: Array  # times the treatment taken, weighted by the inverse propensity
    unexplained: float  # the residuals, weighted by the inverse propensity
    # Of ``score`` and then ``unexplained``: each row's square, or each cluster's total.
    spread: Array


class _Pilot(NamedTuple):
    """What the sample found, about which the sums are taken."""

    features: Features
    mean: Array
    coefficients: Array  # of the constant and the centred features
    noise: NoiseLevels
    mean_weight: float

    def totals(self, contrast: Contrast) -> _Totals:
        """Sum in single precision, with weights and residuals scaled to about 1."""
        x = np.ones((1 + len(self.mean), len(contrast.outcome)), np.float32)
        x[1:] = self.features(contrast.inputs, np.float32)
        x[1:] -= self.mean[:, None].astype(np.float32)
        sd = np.sqrt(self.noise.overall)
        effect = sd * ((self.coefficients / sd).astype(np.float32) @ x)
        residuals = contrast.residuals(effect) / sd
        weights = contrast.weights / self.mean_weight
        precision = weights * self.noise.overall / self.noise(contrast.baseline)
        inverse = (
            weights * contrast.assigned / (contrast.chance * (1 - contrast.chance))
        )

        scores = np.vstack(
            [x * (precision * contrast.instrument * residuals), inverse * residuals],
            dtype=np.float32,
        )
        moved = x @ (inverse * contrast.taken).astype(np.float32)
        *score, unexplained = scores.sum(axis=1, dtype=float)
        x *= (np.sqrt(precision) * contrast.instrument).astype(np.float32)
        return _Totals(
            gram=np.dot(x, x.T).astype(float),
            score=sd * np.array(score),
            moved=moved.astype(float),
            unexplained=sd * unexplained,
            spread=_spread(contrast.rows, scores, sd),
        )


def _spread(rows: Block, scores: Array, unit: float) -> Array:
    if rows.groups is None:
        squares = np.square(scores) / (1 if rows.counts is None else rows.counts)
        return unit**2 * squares.sum(axis=1, dtype=float)
    merged = [hash_integers(labels, 0) % _MERGED_CLUSTERS for labels in rows.groups[:2]]
    return unit * np.array([sum_by_code(c, scores, _MERGED_CLUSTERS) for c in merged])


class AllRows:
    """One arm's sums over all the rows.

    Parameters
    ----------
    contrast_of : callable
        Turns a block into that arm's contrast, with the inputs that ``sample`` has.
    fit : Fit or None
        The sample's posterior, if any input varies.
    level : float
        The sample's average effect.
    """

    def __init__(
        self,
        blocks: Blocks,
        contrast_of: Callable[[Block], Contrast],
        sample: Contrast,
        fit: Fit | None,
        level: float,
    ) -> None:
        self._features: Sequence[Feature] = [] if fit is None else fit.features
        mean = np.empty(0) if fit is None else fit.mean
        slopes = np.empty(0) if fit is None else fit.posterior.coefficients / fit.sd
        effect = FeatureSum.of(float(level - slopes @ mean), self._features, slopes)
        pilot = self._pilot = _Pilot(
            features=Features(self._features),
            mean=mean,
            coefficients=np.append(level, slopes),
            noise=sample.noise_levels(sample.residuals(effect(sample.inputs))),
            mean_weight=sample.rows.sum_weights / len(sample.rows),
        )

        def totals(block: Block) -> _Totals:
            return pilot.totals(contrast_of(block))

        self._totals = _Totals(*blocks.reduce(totals))
        self._variance = spread = self._totals.spread
        if sample.rows.groups is not None:  # of two clusterings, keep the larger
            self._variance = np.square(spread).sum(axis=2).max(axis=0)

    def posterior(self, fit: Fit) -> Fit:
        """Weigh the sample's candidates again, by the evidence of all the rows."""
        totals = self._totals
        total_weight = totals.gram[0, 0]
        # From the sample's means to all rows'.
        shift = totals.gram[0, 1:] / total_weight
        gram = totals.gram[1:, 1:] - total_weight * np.outer(shift, shift)
        score = totals.score[1:] - shift * totals.score[0]
        score += gram @ self._pilot.coefficients[1:]  # what the residuals had lost
        information = np.diag(gram).clip(1e-300)
        sd = np.sqrt(information / total_weight).clip(1e-9)
        inflation = self._variance[1:-1] / information
        typical = max(float(np.median(inflation)), 1e-300)
        sums = Sums(
            score=score / sd,
            gram=gram / np.outer(sd, sd),
            inflation=np.maximum(inflation, LEAST_INFLATION * typical),
            total_weight=total_weight,
            typical=typical,
        )
        return fit.given(sums, fit.mean + shift, sd)

    def level(self, variation: FeatureSum) -> tuple[float, float]:
        """Return the doubly robust mean of what a variation misses, and its error."""
        totals = self._totals
        pilot = self._pilot
        place = {feature: i for i, feature in enumerate(self._features)}
        used = [place[feature] for feature in variation.features]
        centred_means = totals.moved / totals.moved[0]
        average = (
            pilot.coefficients @ centred_means + totals.unexplained / totals.moved[0]
        )
        means = (pilot.mean + centred_means[1:])[used]
        level = average - variation.constant - variation.coefficients @ means
        return float(level), float(np.sqrt(self._variance[-1]) / abs(totals.moved[0]))
