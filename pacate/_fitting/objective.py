"""The objective of one row and its derivatives in the predicted effects.

It is Timoshenko and Waisman's surrogate profit q, divided by the threshold density's
peak. A row's weight in the gradient, its attention, is then at most 1, and
sigma = inf is minus half the squared error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate.distributions import Logistic, Threshold, Uniform


class RowTerms(NamedTuple):
    """Per-row pieces of the objective, for K treated arms."""

    value: Array  # (rows,)
    gradient: Array  # (K, rows)
    attention: Array  # (K, K, rows)
    curvature: Array | None  # (K, K, rows); only when asked for

    def take(self, rows: Array) -> RowTerms:
        curvature = None if self.curvature is None else self.curvature.take(rows, -1)
        value, gradient, attention = (part.take(rows, -1) for part in self[:3])
        return RowTerms(value, gradient, attention, curvature)

    @classmethod
    def joined(cls, parts: Sequence[RowTerms]) -> RowTerms:
        curvatures = [part.curvature for part in parts if part.curvature is not None]
        return cls(
            value=np.concatenate([part.value for part in parts]),
            gradient=np.concatenate([part.gradient for part in parts], axis=-1),
            attention=np.concatenate([part.attention for part in parts], axis=-1),
            curvature=np.concatenate(curvatures, axis=-1) if curvatures else None,
        )


@pickled
class Objective:
    """A threshold distribution's objective for one treated arm.

    For the predicted effect t, and a threshold with density f about the cost::

        q(t)   = integral of (Y* - u) f(u) du, up to t
        q'(t)  = f(t) (Y* - t)
        q''(t) = f'(t) (Y* - t) - f(t)

    This is the surrogate profit of Timoshenko and Waisman. f(t) is a row's attention.

    For an offer whose cost is paid per unit of take-up, u and t are multiplied by the
    transformed take-up D*, and so is the last f(t). The mean is then largest at
    E[Y* | x] / E[D* | x], the effect on compliers.
    """

    def __init__(self, threshold: Threshold) -> None:
        self.threshold = threshold

    def __call__(
        self, effect: Array, ystar: Array, cost: Array, sigma: float, curvature: bool
    ) -> RowTerms:
        if math.isinf(sigma):
            return _squared(effect, ystar)
        return self._finite(effect, ystar, cost, sigma, curvature)

    def rows_near_boundaries(self, attention: Array, nobs: int) -> Array:
        """Count the rows near each arm's decision boundary, from its mean attention."""
        return attention * nobs

    def terms(
        self, block: Block, effect: Array, sigma: float, curvature: bool = False
    ) -> RowTerms:
        """Return the objective on a block's rows."""
        if block.dstar is None:
            return self(effect, block.ystar, block.cost, sigma, curvature)
        if math.isinf(sigma):
            residual = block.residual(effect)
            value = (effect * (block.ystar + residual)).sum(axis=0) / 2
            return RowTerms(value, residual, _identity(*effect.shape), -block.dstar)
        return self._any_threshold(
            effect[0],
            block.ystar[0],
            block.cost[0],
            block.dstar[0, 0],
            sigma,
            curvature,
        )

    def slope(self, block: Block, effect: Array, sigma: float) -> tuple[Array, Array]:
        """Return just the gradient and each row's attention, to absolute accuracy."""
        plain = type(self) is Objective and type(self.threshold) is Logistic
        if not plain or math.isinf(sigma):
            terms = self.terms(block, effect, sigma)
            return terms.gradient, row_attention(terms.attention)
        z = effect - block.cost
        z *= 0.5 / sigma
        attention = np.subtract(1, np.square(np.tanh(z, out=z), out=z), out=z)
        gradient = block.residual(effect)
        gradient *= attention
        return gradient, attention[0]

    def peak(self, sigma: float) -> float:
        """Return the factor that turns this objective back into the paper's q."""
        return 2.0 if math.isinf(sigma) else self.threshold._peak / sigma

    def _finite(
        self, effect: Array, ystar: Array, cost: Array, sigma: float, curvature: bool
    ) -> RowTerms:
        if type(self.threshold) is Logistic:
            return _logistic(effect[0], ystar[0], cost[0], sigma, curvature)
        return self._any_threshold(effect[0], ystar[0], cost[0], 1.0, sigma, curvature)

    def _any_threshold(
        self,
        effect: Array,
        ystar: Array,
        cost: Array,
        dstar: Array | float,
        sigma: float,
        curvature: bool,
    ) -> RowTerms:
        threshold = self.threshold
        peak = self.threshold._peak
        z = (effect - cost) / sigma
        residual = ystar - effect * dstar
        q = threshold.cdf(z) * (ystar - cost * dstar)
        q -= sigma * threshold.partial_mean(z) * dstar
        attention = threshold.pdf(z) / peak
        second = None
        if curvature:
            second = threshold.pdf_derivative(z) * residual / (sigma * peak)
            second -= attention * dstar
        return _one_arm(q * (sigma / peak), attention * residual, attention, second)


@pickled
class SoftmaxObjective(Objective):
    """The logistic objective extended to several treated arms.

    With p the softmax of (t - cost) / sigma over the arms, and 0 for the control::

        q(t) = sum_k p_k (Y*_k - cost_k) + sigma * entropy(p)
    """

    def _finite(
        self, effect: Array, ystar: Array, cost: Array, sigma: float, curvature: bool
    ) -> RowTerms:
        z = (effect - cost) / sigma
        top = np.maximum(z.max(axis=0), 0)
        odds = np.exp(z - top)
        total = np.exp(-top) + odds.sum(axis=0)
        p = odds / total
        entropy = top + np.log(total) - (p * z).sum(axis=0)
        q = (p * (ystar - cost)).sum(axis=0) + sigma * entropy
        residual = ystar - effect
        gradient = 4 * p * (residual - (p * residual).sum(axis=0))
        identity = np.eye(len(p), dtype=p.dtype)[:, :, None]
        attention = 4 * p[:, None] * (identity - p)
        second = None
        if curvature:
            second = gradient[:, None] * (identity - p) - p[:, None] * gradient
            second = second / sigma - attention
        return RowTerms(4 * sigma * q, gradient, attention, second)


def _one_arm(
    value: Array, gradient: Array, attention: Array, second: Array | None
) -> RowTerms:
    curvature = None if second is None else second[None, None]
    return RowTerms(value, gradient[None], attention[None, None], curvature)


def _identity(arms: int, rows: int) -> Array:
    return np.repeat(np.eye(arms)[:, :, None], rows, axis=2)


def _squared(effect: Array, ystar: Array) -> RowTerms:
    residual = ystar - effect
    attention = _identity(*residual.shape)
    return RowTerms(-0.5 * (residual**2).sum(axis=0), residual, attention, -attention)


def _logistic(
    effect: Array, ystar: Array, cost: Array, sigma: float, curvature: bool
) -> RowTerms:
    """Compute the default objective from one exponential, mostly in place."""
    z = effect - cost
    z *= 1 / sigma
    abs_z = np.abs(z)
    odds = np.exp(-abs_z)
    total = 1 + odds
    major = 1 / total
    minor = odds * major
    attention = minor * major
    attention *= 4
    gradient = ystar - effect
    gradient *= attention
    # Adding to the smaller probability keeps the lower tail's relative accuracy.
    spread = np.subtract(major, minor, out=major)
    value = spread * (z > 0)
    value += minor
    value *= ystar - cost
    entropy = np.multiply(abs_z, minor, out=abs_z)
    # log1p is slow, and a rough fit has no use for its accuracy in the tail.
    entropy += np.log(total) if z.dtype == np.float32 else np.log1p(odds, out=odds)
    entropy *= sigma
    value += entropy
    value *= 4 * sigma
    second = None
    if curvature:
        second = np.copysign(spread, z, out=z)
        second *= gradient
        second *= -1 / sigma
        second -= attention
    return _one_arm(value, gradient, attention, second)


def objective_for(threshold: Threshold, multi_arm: bool) -> Objective:
    if not multi_arm:
        return Objective(threshold)
    if type(threshold) not in (Logistic, Uniform):
        raise ValueError(
            'distribution must be "logistic" or "uniform" with several arms: only '
            "the logistic threshold extends to them."
        )
    return SoftmaxObjective(threshold)


def row_attention(attention: Array) -> Array:
    """Reduce each row's attention matrix to one number, its mean diagonal."""
    arms = len(attention)
    return attention[0, 0] if arms == 1 else np.trace(attention) / arms
