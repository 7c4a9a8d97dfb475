"""The mean objective over a source of blocks, in white coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pacate._core.basis import Basis, find_basis, gram_of
from pacate._core.blocks import Block, Blocks
from pacate._core.loss import Loss, Terms
from pacate._util import Array


class Query(NamedTuple):
    """A point at which the solver wants the objective."""

    coef: Array
    sigma: float
    hessian: bool = True
    holdout: int | None = None  # the fold to leave out


class Sums(NamedTuple):
    """The answer to a query: weighted means over the rows."""

    value: float
    gradient: Array
    hessian: Array | None
    effective_nobs: float


@dataclass(frozen=True)
class Geometry:
    """What one pass over the design tells: its basis and the least-squares fit.

    ``coef`` always names white coefficients and ``params`` the user's. Both are
    flat, arm after arm.
    """

    basis: Basis
    nobs: int
    arms: int
    ols: Array
    center: Array  # mean of the white columns
    noise: float  # root mean square of Y*
    reach: float  # root mean square of the least-squares effect less the cost

    @cached_property
    def transform(self) -> Array:
        """The matrix that turns ``coef`` into ``params``."""
        return np.kron(np.eye(self.arms), self.basis.transform)

    def to_coef(self, params: Array) -> Array:
        lengths = self.basis.lengths[:, None]
        by_arm = np.reshape(params, (self.arms, -1)).T
        return np.linalg.solve(
            self.basis.transform * lengths, by_arm * lengths
        ).T.ravel()

    @cached_property
    def constant(self) -> Array | None:
        """One arm's params that predict 1 for every row, if there are any."""
        if abs(1 - self.center @ self.center) > 1e-9:
            return None
        params = self.basis.transform @ self.center
        return np.where(np.abs(params * self.basis.lengths) > 1e-6, params, 0.0)

    def ridge(self, alpha: float) -> Array:
        """Return P for the penalty ``coef' P coef / 2`` on standardised slopes."""
        if not alpha:
            return np.zeros((len(self.ols), len(self.ols)))
        lengths = self.basis.lengths
        unit = self.basis.transform * lengths[:, None]
        loadings = np.linalg.pinv(
            unit, rcond=1e-14
        )  # each unit column in white coordinates
        if self.constant is None:
            spread = np.sqrt(np.maximum(1 - (self.center @ loadings) ** 2, 0))
            root = spread[:, None] * unit
        else:
            centred = loadings - np.outer(self.center, self.center @ loadings)
            root = np.linalg.norm(centred, axis=0)[:, None] * unit
            if np.count_nonzero(self.constant) > 1:
                # With no intercept, shrink towards a common effect, not towards 0.
                level = root @ self.center
                root = root - np.outer(level, level @ root) / (level @ level)
        return np.kron(np.eye(self.arms), alpha * root.T @ root)


def survey(blocks: Blocks) -> Geometry:
    """Find the design's basis and the least-squares fit."""

    def moments(block: Block, white: Array | None = None) -> tuple[Any, ...]:
        x = block.design if white is None else white.T @ block.design
        sides = np.vstack([np.ones(len(block)), block.target, block.cost])
        weighted = block.weigh(sides)
        squares = np.einsum("ij,ij->i", weighted, sides)
        return gram_of(block, x), weighted @ x.T, squares, len(block)

    gram, cross, squares, nobs = blocks.reduce(moments)
    mass, arms = squares[0], len(squares) // 2
    basis = find_basis(blocks, lambda block: block.design, gram, mass)
    if basis.mild:
        cross = cross @ basis.transform
    else:
        cross = blocks.reduce(partial(moments, white=basis.transform))[1]
    center, ols, cost = np.split(cross / mass, [1, 1 + arms])
    unexplained = max(squares[1 + arms :].sum() / mass - (cost**2).sum(), 0)
    reach = np.sqrt((((ols - cost) ** 2).sum() + unexplained) / arms)
    noise = np.sqrt(squares[1 : 1 + arms].mean() / mass)
    return Geometry(basis, nobs, arms, ols.ravel(), center[0], noise, reach)


def weighted_gram(x: Array, factor: Array) -> Array:
    """Sum ``factor[i] (x) x_i x_i'`` over rows, for a symmetric (K, K, rows) factor."""
    arms, k = len(factor), len(x)
    total = np.empty((arms, k, arms, k))
    for a in range(arms):
        for b in range(a + 1):
            total[a, :, b] = total[b, :, a] = (x * factor[a, b]) @ x.T
    return total.reshape(arms * k, arms * k)


class Lens:
    """How a pass sees a block, and how its sums become white.

    A well-conditioned design is summed as it is and the small sums are whitened.
    Any other is whitened block by block, which costs time but no accuracy.
    It holds no data, so it travels cheaply to workers.
    """

    def __init__(self, geometry: Geometry, loss: Loss) -> None:
        self.loss = loss
        self.arms = geometry.arms
        mild = geometry.basis.mild
        self._before = None if mild else geometry.basis.transform.T
        self.after = geometry.transform if mild else np.eye(len(geometry.ols))

    def columns(self, block: Block) -> Array:
        return block.design if self._before is None else self._before @ block.design

    def weights(self, coef: Array) -> Array:
        """Return the (arms, columns) multipliers of ``columns`` that give effects."""
        return (self.after @ coef).reshape(self.arms, -1)

    def whiten(self, matrix: Array) -> Array:
        white = self.after.T @ matrix @ self.after
        return (white + white.T) / 2

    def terms(
        self, block: Block, effect: Array, sigma: float, curvature: bool = False
    ) -> Terms:
        return self.loss(effect, block.target, block.cost, sigma, curvature)


@dataclass(frozen=True)
class Problem:
    """The objective for given rows and loss."""

    blocks: Blocks
    geometry: Geometry
    loss: Loss

    @cached_property
    def lens(self) -> Lens:
        return Lens(self.geometry, self.loss)

    def evaluate(self, queries: Sequence[Query]) -> list[Sums]:
        """Answer all the queries in one pass over the rows."""
        lens = self.lens
        multipliers = np.vstack([lens.weights(query.coef) for query in queries])
        totals = self.blocks.reduce(partial(_block_sums, lens, queries, multipliers))
        return [
            Sums(
                value / mass,
                lens.after.T @ gradient / mass,
                None if hessian is None else lens.whiten(hessian) / mass,
                attention**2 / squares if squares > 0 else 0.0,
            )
            for mass, value, gradient, hessian, attention, squares in totals
        ]


def _block_sums(
    lens: Lens, queries: Sequence[Query], multipliers: Array, block: Block
) -> list[tuple[Any, ...]]:
    x = lens.columns(block)
    effects = (multipliers @ x).reshape(len(queries), lens.arms, -1)
    sums = []
    for query, effect in zip(queries, effects, strict=True):
        value, slope, attention, curvature = lens.terms(
            block, effect, query.sigma, query.hessian
        )
        focus = row_attention(attention)
        weights = block.weights
        if query.holdout is not None:
            weights = block.weigh((block.fold != query.holdout).astype(float))
        if weights is None:
            mass, total = len(block), value.sum()
        else:
            mass, total = weights.sum(), value @ weights
            slope, focus = slope * weights, focus * weights
        hessian = None
        if query.hessian:
            assert curvature is not None
            hessian = weighted_gram(
                x, curvature if weights is None else curvature * weights
            )
        sums.append(
            (mass, total, (slope @ x.T).ravel(), hessian, focus.sum(), focus @ focus)
        )
    return sums


def row_attention(attention: Array) -> Array:
    """Reduce each row's attention matrix to one number, its mean diagonal."""
    return (
        attention[0, 0] if len(attention) == 1 else np.trace(attention) / len(attention)
    )
