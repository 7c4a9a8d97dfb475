"""Tests that some directions of the effect are zero, with errors taken under the null.

The Wald test estimates each coefficient's variance from the residuals about it. In a
rare level, or a cluster or two, those are too small just when the coefficient is
wrong, and the test rejects. These tests use the least-squares residuals about the fit
that obeys the null, so they also owe nothing to the choice of sigma.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from pacate._backends.blocks import Block, Blocks, add, sum_by_code
from pacate._backends.threads import outer_sum
from pacate._fitting.design_moments import DesignMoments
from pacate._outcomes.mean_covariance import Sampling, UnitTotals, sum_over_units
from pacate._outcomes.transformed import TransformedOutcome
from pacate._typing import Array, Sums


class Cumulants(NamedTuple):
    """A statistic whose mean is 0 under the null, with its next two cumulants."""

    value: float
    variance: float
    third: float

    @property
    def standardised(self) -> float:
        return self.value / math.sqrt(self.variance) if self.variance > 1e-9 else 0.0

    @property
    def pvalue(self) -> float:
        """The upper tail of a chi-squared with these cumulants (Pearson, 1959)."""
        if not self.variance > 1e-9:
            return 1.0
        df = 8 / max(self.third / self.variance**1.5, 1e-3) ** 2
        return float(stats.chi2.sf(df + self.standardised * math.sqrt(2 * df), df))


@dataclass(frozen=True)
class Null:
    """A hypothesis, and the fit at an infinite sigma that obeys it."""

    tested: Array  # directions of the score that do not move with the free coefficients
    transform: Array  # from one arm's coef to its params
    moment: Array  # the mean of Y* x
    coef: Array

    @classmethod
    def of(cls, constraints: Array, moments: DesignMoments) -> Null:
        """Describe the hypothesis that ``constraints @ params`` is 0."""
        tested = orthonormal_rows(constraints @ moments.transform)
        free = linalg.null_space(tested)
        gram = moments.gram
        tested -= tested @ gram @ free @ np.linalg.solve(free.T @ gram @ free, free.T)
        coef = moments.restricted_fit(free)
        return cls(tested, moments.basis.transform, gram @ moments.ols, coef)

    def for_moment(self, moment: Array) -> Null:
        """Return the same for another Y*, on rows without a D*."""
        coef = moment - self.tested.T @ (self.tested @ moment)
        return replace(self, moment=moment, coef=coef)

    @cached_property
    def params(self) -> Array:
        return self.coef.reshape(-1, self.transform.shape[1]) @ self.transform.T

    @cached_property
    def _directions(self) -> Array:
        by_arm = self.tested.reshape(len(self.tested), -1, self.transform.shape[1])
        return by_arm.transpose(1, 0, 2) @ self.transform.T

    def project(self, block: Block, by_arm: Array) -> Array:
        """Return the tested directions of the rows' values times the design."""
        parts = zip(self._directions, by_arm, strict=True)
        return functools.reduce(np.add, (d @ block.design * v for d, v in parts))

    def outcomes(self, block: Block) -> Array:
        """Return each row's outcome under every arm, were the null effects its own."""
        effects = np.vstack([np.zeros(len(block)), self.params @ block.design])
        return block.outcome - block.own(effects) + effects

    def outcome_residuals(self, block: Block) -> Array:
        """Return those outcomes less their predictions and any take-up's effect."""
        residuals = self.outcomes(block) if block.takeup is None else block.outcome
        residuals = residuals - (0 if block.baseline is None else block.baseline)
        if block.takeup is None:
            return residuals
        unexpected = block.takeup - (
            0 if block.takeup_baseline is None else block.takeup_baseline
        )
        return np.broadcast_to(
            residuals - self.params @ block.design * unexpected, (2, len(block))
        )


def orthonormal_rows(rows: Array) -> Array:
    return linalg.orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T, 1e-13).T


def score_statistic(blocks: Blocks, null: Null, sampling: Sampling) -> Cumulants:
    """Return a score statistic with the cumulants of its wild bootstrap.

    Let s_g be the score of unit g, and t_g = A^(-1/2) s_g. The statistic is::

        U = |sum_g t_g|^2 - sum_g |t_g|^2 = sum_{g != h} t_g' t_h

    Its mean under the null is 0 however skewed the scores are, provided that A does not
    depend on the assignment. So A is their Gram matrix with each row weighted by
    e / (1 - e), for the propensity e of its own arm: a row then adds the same whichever
    of two arms it got. Flipping the signs of the t_g at random (Kline and Santos, 2012)
    gives U the cumulants 2 tr(P^2) and 8 tr(P^3), where P_gh = t_g' t_h off the
    diagonal. They are computed exactly, so nothing is drawn.
    """
    scores, sum_weights = _null_scores(blocks, null, sampling.outcome)

    def pooled(block: Block) -> Array:
        return scores(block) * np.sqrt(sampling.outcome.pooling_weights(block))

    def gram(units: UnitTotals) -> tuple[Array]:
        return (outer_sum(units.values * units.repeats, units.values),)

    (pooled_gram,) = _signed_sum(sum_over_units(blocks, pooled, sampling, gram))
    eigvals, eigvecs = np.linalg.eigh(pooled_gram)
    kept = eigvals > 1e-10 * max(eigvals[-1], 0)
    whiten = (eigvecs[:, kept] / np.sqrt(eigvals[kept])).T

    def powers(units: UnitTotals) -> Sums:
        # A large unit pulls the null fit towards itself, which shrinks its score.
        t = (
            whiten
            @ units.values
            / np.sqrt((1 - units.weights / sum_weights).clip(1e-9))
        )
        lengths = np.einsum("ij,ij->j", t, t)
        repeated = t * units.repeats
        sums = [units.repeats @ lengths**power for power in (2, 3)]
        return outer_sum(repeated, t), outer_sum(repeated * lengths, t), *sums

    m, weighted, squares, cubes = _signed_sum(
        sum_over_units(blocks, scores, sampling, powers)
    )
    total = whiten @ null.tested @ null.moment * sum_weights
    return Cumulants(
        total @ total - np.trace(m),
        2 * (np.vdot(m, m) - squares),
        8 * (np.vdot(m @ m, m) - 3 * np.vdot(weighted, m) + 2 * cubes),
    )


def _signed_sum(terms: list[tuple[int, Sums]]) -> Sums:
    return functools.reduce(add, ([sign * s for s in sums] for sign, sums in terms))


def _null_scores(
    blocks: Blocks, null: Null, outcome: TransformedOutcome
) -> tuple[Callable[[Block], Array], float]:
    """Return a function for the rows' scores under the null, and their total weight.

    The correction for estimated shares takes each arm's mean over all rows, with
    outcomes imputed under the null. A mean over that arm's own rows would be one more
    thing that a rare level fits exactly.
    """

    def sums(block: Block) -> tuple[Array, Array | None]:
        weights = outcome.cell_sums(block, np.ones((1, len(block))))[0]
        if not outcome.estimates_shares:
            return weights, None
        residuals = null.outcome_residuals(block)
        signs = np.eye(len(residuals))[:, 1:]
        strata = outcome.strata(block)
        signs[0] = -1
        by_arm = [
            sum_by_code(
                strata,
                null.project(block, np.outer(s, block.weigh(r))),
                outcome.n_strata,
            )
            for s, r in zip(signs, residuals, strict=True)
        ]
        return weights, np.stack(by_arm, axis=-1).reshape(len(null.tested), -1)

    weights, imputed = blocks.reduce(sums)
    offsets = None if imputed is None else outcome.correction(imputed, weights)
    stretch = (1 - 1 / outcome.cell_sizes(weights).sum(axis=1)) ** -0.5

    def scores(block: Block) -> Array:
        values = null.project(block, block.residual(null.params @ block.design))
        if offsets is not None:
            values -= offsets[:, outcome.cells(block)]
            values *= stretch[outcome.strata(block)]
        return values

    return scores, float(weights.sum())
