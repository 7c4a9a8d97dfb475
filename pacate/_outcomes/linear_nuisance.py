"""The built-in nuisance models: least squares by arm, and a logit."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pacate._backends.basis import (
    find_basis,
    gram_of,
    is_well_conditioned,
    weighted_gram,
)
from pacate._backends.blocks import ArrayBlocks, Block, Blocks, fold_splits, take_rows
from pacate._backends.threads import map_in_order, outer_sum
from pacate._typing import Array, Sums


def controls_of(block: Block) -> Array:
    return block.design if block.controls is None else block.controls


@dataclass(frozen=True)
class Orthonormalizer:
    """Maps the controls to a constant and orthonormal, centred columns.

    Collinear controls, and levels that these rows lack, simply yield fewer columns.
    """

    varying: Array
    mean: Array
    transform: Array

    @classmethod
    def learn(cls, blocks: Blocks) -> Orthonormalizer:
        def extent(block: Block) -> Sums:
            x = controls_of(block)
            return (
                x.min(axis=1),
                x.max(axis=1),
                block.weigh(x).sum(axis=1),
                block.sum_weights,
            )

        def merge(a: Sums, b: Sums) -> Sums:
            return (
                np.minimum(a[0], b[0]),
                np.maximum(a[1], b[1]),
                a[2] + b[2],
                a[3] + b[3],
            )

        low, high, total, sum_weights = blocks.reduce(extent, merge)
        varying = np.flatnonzero(low < high)
        raw = cls(varying, total[varying] / sum_weights, np.empty((0, 0)))
        if not len(varying):
            return raw
        gram = blocks.reduce(lambda block: gram_of(block, raw.centred(block)))
        return replace(
            raw, transform=find_basis(blocks, raw.centred, gram, sum_weights).transform
        )

    def centred(self, block: Block) -> Array:
        return controls_of(block)[self.varying] - self.mean[:, None]

    def __call__(self, block: Block) -> Array:
        return np.vstack([np.ones(len(block)), self.transform.T @ self.centred(block)])


class FoldRegressions(NamedTuple):
    """Each arm's regression without each fold."""

    columns: Callable[[Block], Array]
    intercepts: Array  # (folds, arms)
    slopes: Array  # (folds, arms, columns)

    def __call__(self, block: Block) -> Array:
        """Return (arms, rows) predictions, each from the other folds."""
        return np.hstack(list(map_in_order(self._predict, block.pieces())))

    def _predict(self, block: Block) -> Array:
        folds, arms, width = self.slopes.shape
        every = (self.slopes.reshape(folds * arms, width) @ self.columns(block)).ravel()
        fold = np.asarray(block.fold)
        rows = len(block)
        places = (fold * arms + np.arange(arms)[:, None]) * rows + np.arange(rows)
        return every.take(places) + self.intercepts.T.take(fold, axis=1)

    def slopes_of_controls(self, count: int) -> Array:
        """Return the slopes of that many controls as they were given."""
        if not isinstance(columns := self.columns, Orthonormalizer):
            return self.slopes
        slopes = np.zeros((*self.intercepts.shape, count))
        slopes[..., columns.varying] = self.slopes[..., 1:] @ columns.transform.T
        return slopes


def cross_fit_linear(
    blocks: Blocks, folds: int, arms: int, level: float
) -> FoldRegressions:
    """Predict each arm's outcome from a regression that saw only the other folds.

    That takes one pass, for the Gram matrix of each arm in each fold. Ill-conditioned
    controls are made orthonormal first.
    """
    columns: Callable[[Block], Array] = controls_of
    grams, low, high = _grams_by_cell(blocks, columns, folds, arms, level)
    if (transform := _orthonormal_map(grams.sum(axis=(0, 1)), low < high)) is None:
        columns = Orthonormalizer.learn(blocks)
        grams, *_ = _grams_by_cell(blocks, columns, folds, arms, level)
        # The orthonormal columns have a constant of their own.
        transform = np.delete(np.eye(grams.shape[-1]), 0, axis=1)
    grams = transform.T @ grams @ transform
    coef = np.array(
        [
            [
                transform[:-1, :-1] @ _regress(g)
                for g in np.delete(grams, fold, 0).sum(axis=0)
            ]
            for fold in range(folds)
        ]
    )
    return FoldRegressions(columns, level + coef[..., 0], coef[..., 1:])


def _grams_by_cell(
    blocks: Blocks,
    columns: Callable[[Block], Array],
    folds: int,
    arms: int,
    level: float,
) -> tuple[Array, Array, Array]:
    """Return (folds, arms) Gram matrices of (1, x, y), and two values of each column.

    The two are equal only if the column is constant.
    """

    def cells(block: Block) -> Sums:
        x = columns(block)
        cell = (np.asarray(block.fold) * arms + block.arm).astype(np.int16)
        low = x[:, :32].min(axis=1)
        high = x[:, :32].max(axis=1)
        for j in np.flatnonzero(low == high):
            low[j] = x[j].min()
            high[j] = x[j].max()
        order = np.argsort(cell, kind="stable")
        x = take_rows(x, order)
        sides = np.ones((2, len(block)))
        sides[1] = block.outcome[order] - level
        if block.weights is not None:
            root = np.sqrt(block.weights[order])
            x = x * root
            sides = sides * root
        ends = np.append(0, np.cumsum(np.bincount(cell, minlength=folds * arms)))
        grams = np.empty((folds * arms, len(x) + 2, len(x) + 2))
        outer = np.ix_([0, -1], [0, -1])
        for gram, (a, b) in zip(grams, itertools.pairwise(ends), strict=True):
            own = x[:, a:b]
            side = sides[:, a:b]
            gram[1:-1, 1:-1] = outer_sum(own, own)
            gram[outer] = side @ side.T
            gram[[0, -1], 1:-1] = cross = side @ own.T
            gram[1:-1, [0, -1]] = cross.T
        return grams.reshape(folds, arms, *grams.shape[1:]), low, high

    def merge(a: Sums, b: Sums) -> Sums:
        return a[0] + b[0], np.minimum(a[1], b[1]), np.maximum(a[2], b[2])

    return blocks.reduce(cells, merge)


def _orthonormal_map(gram: Array, varying: Array) -> Array | None:
    """Map (1, x, y) to 1, centred orthonormal columns and y, if the Gram matrix can."""
    used = np.append(0, np.flatnonzero(varying) + 1)
    own = gram[np.ix_(used, used)] / gram[0, 0]
    if not is_well_conditioned(own):
        return None
    transform = np.zeros((len(gram), len(used) + 1))
    transform[used, :-1] = np.linalg.inv(np.linalg.cholesky(own)).T
    transform[-1, -1] = 1
    return transform


def _regress(gram: Array) -> Array:
    """Solve from the Gram matrix of (1, x, y), giving no slope to unseen directions.

    The intercept is left free, so a constant added to y moves it and nothing else.
    """
    mean = gram[0, 1:] / gram[0, 0]
    cov = gram[1:, 1:] / gram[0, 0] - np.outer(mean, mean)
    values, eigvecs = np.linalg.eigh(cov[:-1, :-1])
    seen = values > 1e-9
    slopes = eigvecs[:, seen] @ (eigvecs[:, seen].T @ cov[:-1, -1] / values[seen])
    return np.concatenate([[mean[-1] - mean[:-1] @ slopes], slopes])


def cross_fit_logit(rows: Block) -> Array:
    """Return (all arms, rows) probabilities, each from the other folds."""
    chances = np.empty((len(rows.cost) + 1, len(rows)))
    for train, test in fold_splits(rows):
        chances[:, test] = _fit_logit(rows.take(train), rows.take(test))
    return chances


def _fit_logit(train: Block, test: Block) -> Array:
    """Return (all arms, rows) probabilities from a multinomial logit.

    Every arm is given half a pseudo-observation per coefficient, spread by leverage
    as in Firth's correction. That keeps a rare level seen in only one arm from
    getting a probability of 0, and fades like 1/n elsewhere.
    """
    orthonormal = Orthonormalizer.learn(ArrayBlocks(train))
    x = orthonormal(train)
    arms = len(train.cost)
    weights = train.row_weights / train.sum_weights
    leverage = weights * (x**2).sum(axis=0)
    counts = train.membership() * weights + leverage / (2 * train.nobs)
    totals = counts.sum(axis=0)

    def log_probabilities(coef: Array, x: Array) -> Array:
        index = np.vstack([np.zeros(x.shape[1]), coef.reshape(arms, -1) @ x])
        return special.log_softmax(index, axis=0)

    def loss(coef: Array) -> tuple[float, Array]:
        logs = log_probabilities(coef, x)
        return -np.vdot(counts, logs), (
            (totals * np.exp(logs) - counts)[1:] @ x.T
        ).ravel()

    def hessian(coef: Array) -> Array:
        p = np.exp(log_probabilities(coef, x))[1:]
        return weighted_gram(x, totals * p[:, None] * (np.eye(arms)[:, :, None] - p))

    optimum = optimize.minimize(
        loss,
        np.zeros(arms * len(x)),
        jac=True,
        hess=hessian,
        method="trust-exact",
        tol=1e-8,
    )
    # SciPy stops once the loss no longer shows progress; Newton needs only slopes.
    coef = optimum.x - np.linalg.lstsq(hessian(optimum.x), optimum.jac, rcond=1e-12)[0]
    return np.exp(log_probabilities(coef, orthonormal(test)))
