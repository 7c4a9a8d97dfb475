"""The objective for doses, and the choice of sigma under it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pacate._backends.blocks import Block
from pacate._dose.rows import curve_rows
from pacate._fitting.objective import Objective, RowTerms
from pacate._linear.family import LinearFamily
from pacate._outcomes.mean_covariance import RowValues
from pacate._outcomes.transformed import TransformedOutcome
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate.distributions import Logistic

_CACHED_BYTES = 2**14  # of one dose's values


@pickled
class DoseObjective(Objective):
    """The profit of a policy that tilts the trial's doses towards the predicted best.

    The effect of the dose d is t(d) = beta' b(d), and g is the distribution that doses
    were drawn from. With z = (t - cost) / sigma, the policy is p = g r, where
    r = exp(z) / E_g exp(z). For an outcome model m(d) = m_0 + eta' b(d)::

        q   = r(D) (Y - m(D)) + E_p[m - cost] - sigma KL(p, g)
        q'  = (r(D) (Y - m(D)) (b(D) - E_p b) + Cov_p(b) (eta - beta)) / sigma

    The mean of q' is 0 at the true curve. Expectations are sums over a grid of doses.
    As sigma grows this becomes least squares, and with two doses it is the paper's q.
    """

    def __init__(
        self, basis: Array, cost: Array, chances: Array, flexible: Array
    ) -> None:
        super().__init__(Logistic())
        self.basis = basis  # (terms, grid)
        self.cost = cost  # (grid,)
        self.chances = chances  # (strata, grid)
        self.flexible = flexible  # (flexible terms, grid): the basis of ``gamma``

    def peak(self, sigma: float) -> float:
        return 2.0 if math.isinf(sigma) else 1 / sigma

    def rows_near_boundaries(self, attention: Array, nobs: int) -> Array:
        return np.full(len(attention), np.inf)  # a curve's terms have no boundaries

    def chances_of(self, block: Block) -> Array:
        """Return the (grid, rows or 1) distribution of each row's dose."""
        return self.chances.T if block.strata is None else self.chances[block.strata].T

    def terms(
        self, block: Block, effect: Array, sigma: float, curvature: bool = False
    ) -> RowTerms:
        if math.isinf(sigma):
            return super().terms(block, effect, sigma, curvature)
        # A few rows at a time, so that the tables of doses by rows stay in the cache.
        step = _CACHED_BYTES // effect.itemsize
        cuts = [slice(i, i + step) for i in range(0, len(block), step)]
        return RowTerms.joined(
            [self._tilted(block.take(c), effect[:, c], sigma, curvature) for c in cuts]
        )

    def _tilted(
        self, block: Block, effect: Array, sigma: float, curvature: bool
    ) -> RowTerms:
        rows = curve_rows(block)
        dtype = effect.dtype
        basis = self.basis.astype(dtype)
        z_loadings = np.vstack([self.basis, -self.cost]).T.astype(dtype)
        z = z_loadings @ (np.vstack([effect, rows.price]) / sigma)
        with np.errstate(divide="ignore"):  # a dose that a stratum never had
            log_chances = np.log(self.chances).astype(dtype)
        z += log_chances.T if rows.strata is None else log_chances.T[:, rows.strata]
        top = z.max(axis=0)
        z -= top
        tilted = np.exp(z, out=z)  # p, but for its total

        # One product gives p's total, and its first and second moments of the basis.
        left, right = np.triu_indices(len(basis))
        products = basis[left] * basis[right]
        pair = np.empty((len(basis), len(basis)), np.intp)
        pair[left, right] = pair[right, left] = np.arange(len(left))
        sums = np.vstack([np.ones_like(basis[0]), basis, products]) @ tilted
        total = sums[0]
        mean, squares = np.split(sums[1:] / total, [len(basis)])
        cov = squares - mean[left] * mean[right]
        log_total = top + np.log(total)

        own_z = ((rows.basis * effect).sum(axis=0) - rows.own_cost * rows.price) / sigma
        # The cap binds only far from any maximum, and keeps a trial step finite.
        weighted = np.exp(np.minimum(own_z - log_total, 50)) * rows.outcome_residual
        centred = rows.basis - mean
        gap = rows.predicted - effect
        attention = cov[pair]
        pull = np.einsum("ijn,jn->in", attention, gap)
        mean_gap = (gap * mean).sum(axis=0)
        value = sigma * (weighted + mean_gap + sigma * log_total)
        gradient = weighted * centred + pull
        if not curvature:
            return RowTerms(value, gradient, attention, None)

        tilted *= basis.T @ gap
        third = products @ tilted / total - squares * mean_gap
        third -= mean[left] * pull[right] + pull[left] * mean[right]
        second = (weighted * (centred[left] * centred[right] - cov) + third) / sigma
        return RowTerms(value, gradient, attention, (second - cov)[pair])


@pickled
@dataclass(frozen=True)
class DoseOutcome(TransformedOutcome):
    """Y* for doses. It needs no correction, since the outcome model spans the curve."""

    objective: DoseObjective

    def pooling_weights(self, block: Block) -> Array:
        mean = self.objective.basis @ self.objective.chances_of(block)
        return 1 / ((curve_rows(block).basis - mean) ** 2).sum(axis=0).clip(0.1)


class DoseFamily(LinearFamily):
    """Linear coefficients of a curve, judged by the profit of their best doses."""

    grid = (4, 2, 1, 0.5, 0.25, 0.125)

    def performance(  # type: ignore[override]
        self, predict: Callable[[Block], Array], block: Block
    ) -> RowValues:
        objective = self._problem.objective
        rows = curve_rows(block)
        assert isinstance(objective, DoseObjective)
        cost = objective.cost[:, None] * rows.price
        gain = objective.flexible.T @ rows.gamma - cost
        profits = []
        errors = []
        for effect in predict(block):
            best = (objective.basis.T @ effect - cost).argmax(axis=0)
            profits.append(np.take_along_axis(gain, best[None], 0)[0])
            errors.append(
                (block.ystar**2 - effect * (block.ystar + block.residual(effect))).mean(
                    axis=0
                )
            )
        return RowValues(np.array([*profits, *errors]))
