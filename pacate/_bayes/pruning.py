"""From a posterior to what a rule stores: few features, for its mean and its spread."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pacate._bayes.search import Fit
from pacate._outcomes.features import Features, FeatureSum
from pacate._pickling.state import pickled
from pacate._typing import Array, Json

_SIZES = (10, 20, 40, 80, 160)
_NEGLIGIBLE_ERRORS = 0.1  # the size of what is dropped, in standard errors
_NEGLIGIBLE_SHARE = 0.01  # or as a share of the size of the whole
# A pattern unlike any candidate can go unseen while it is about as large as the error
# of the level. So intervals allow for one, with this multiple of that variance.
_UNSEEN = 2
_RIDGE = 1e-4
_SPREAD_FEATURES, _SPREAD_RANK = 150, 60


def _projection(gram: Array, kept: Array) -> Array:
    """Return the matrix by which the kept features stand in for all of them."""
    own = gram[np.ix_(kept, kept)]
    ridge = _RIDGE * np.diag(np.diag(own))
    towards = gram[kept]
    towards[:, kept] += ridge  # so that a kept feature keeps its own coefficient
    return np.linalg.solve(own + ridge, towards)


def pruned(fit: Fit, most: int) -> FeatureSum:
    """Return the posterior mean of the effect, less its level, from few features."""
    gram = fit.sums.gram
    full = fit.posterior.coefficients
    order = np.argsort(-np.abs(full), kind="stable")[: np.count_nonzero(full)]
    allowed = max(
        _NEGLIGIBLE_ERRORS**2 * fit.sums.typical,
        _NEGLIGIBLE_SHARE**2 * (full @ gram @ full),
    )
    # Some are always kept: weak evidence still gives the best order under a budget.
    for size in [*(size for size in _SIZES if size < most), most]:
        kept = np.sort(order[:size])
        coefficients = _projection(gram, kept) @ full
        lost = full.copy()
        lost[kept] -= coefficients
        if lost @ gram @ lost < allowed:
            break
    slopes = coefficients / fit.sd[kept]
    features = [fit.features[i] for i in kept]
    return FeatureSum.of(-slopes @ fit.mean[kept], features, slopes)


@pickled
@dataclass(frozen=True)
class Spread:
    """The posterior standard deviation of one arm's effect, for any row."""

    level: float  # its variance
    floor: float  # the variance of all that the root leaves out
    features: FeatureSum  # only its features are used
    mean: Array
    root: Array  # (rank, features)

    @classmethod
    def constant(cls, se: float) -> Spread:
        nothing = FeatureSum.of(0, [], np.empty(0))
        return cls(se**2, 0.0, nothing, np.empty(0), np.empty((0, 0)))

    @classmethod
    def of(cls, fit: Fit, level_se: float) -> Spread:
        gram = fit.sums.gram / fit.sums.total_weight
        cov = fit.posterior.cov
        order = np.argsort(-np.diag(cov), kind="stable")[:_SPREAD_FEATURES]
        kept = np.sort(order[(np.diag(gram)[order] > 0.5) & (np.diag(cov)[order] > 0)])
        projection = _projection(gram, kept)
        eigenvalues, vectors = np.linalg.eigh(projection @ cov @ projection.T)
        root = (vectors * np.sqrt(eigenvalues.clip(0))).T
        # Rotated so that the first directions hold most of the variance over the rows.
        shares, rotation = np.linalg.eigh(root @ gram[np.ix_(kept, kept)] @ root.T)
        root = rotation.T[::-1][:_SPREAD_RANK] @ root
        left_out = np.vdot(cov, gram) - shares[::-1][:_SPREAD_RANK].sum()
        features = FeatureSum.of(0, [fit.features[i] for i in kept], np.empty(0))
        floor = _UNSEEN * level_se**2 + max(left_out, 0)
        return cls(level_se**2, floor, features, fit.mean[kept], root / fit.sd[kept])

    @cached_property
    def _laid_out(self) -> Features:
        return Features(self.features.features)

    def _pickled_attributes(self) -> Json:
        return {name: v for name, v in vars(self).items() if name != "_laid_out"}

    def of_total(self, inputs: Array, weights: Array) -> float:
        """Return the standard deviation of a weighted total of rows' effects."""
        centred = (self._laid_out(inputs) - self.mean[:, None]) @ weights
        varying = np.square(self.root @ centred).sum()
        return float(np.sqrt(self.level * weights.sum() ** 2 + varying))

    def __call__(self, inputs: Array) -> Array:
        variance = np.full(inputs.shape[1], self.level + self.floor)
        for span in self._laid_out.spans(len(variance)) if len(self.mean) else ():
            centred = self._laid_out(inputs[:, span]) - self.mean[:, None]
            variance[span] += np.square(self.root @ centred).sum(axis=0)
        return np.sqrt(variance)
