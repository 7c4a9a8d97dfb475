"""Doubly robust estimates of a dose-response curve's coefficients, row by row."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pacate._backends.basis import weighted_gram
from pacate._backends.blocks import (
    ArrayBlocks,
    Block,
    DerivedBlocks,
    NumberedRows,
    numbered,
)
from pacate._dose.bends import LackOfFit
from pacate._dose.curves import Curve, Spline
from pacate._dose.rows import DosedRows
from pacate._outcomes.linear_nuisance import (
    Orthonormalizer,
    controls_of,
    cross_fit_linear,
)
from pacate._typing import Array
from pacate.exceptions import DataError

_FLEXIBLE_KNOTS = 7
_GRID = 40
_PLAINLY_NOISIER = 1.25  # as a ratio of variances
LEAST_SPREAD = 0.02  # of a stratum's doses in some direction, relative to all strata's


class DoseDistribution:
    """The doses of each stratum, as chances on one grid."""

    def __init__(self, rows: DosedRows, curve: Curve) -> None:
        self.dose = rows.dose
        self.weights = rows.row_weights
        self.strata = rows.row_strata
        grid, code = np.unique(self.dose, return_inverse=True)
        if len(grid) > _GRID:
            # Bins are narrow both in doses and in rows. Each is given its mean dose.
            ranks = np.cumsum(np.bincount(code, rows.counts)) / rows.nobs
            place = (ranks + (grid - grid[0]) / np.ptp(grid)) / 2
            bins = np.append(0, np.ceil(place[1:] * _GRID))
            if isinstance(curve, Spline):
                bins = _split_between_knots(bins, grid, curve.knots)
            code = np.unique(bins, return_inverse=True)[1][code]
            repeats = rows.row_counts
            grid = np.bincount(code, self.dose * repeats) / np.bincount(code, repeats)
        shape = (self.strata.max() + 1, len(grid))
        mass = np.bincount(
            self.strata * len(grid) + code, self.weights, math.prod(shape)
        )
        by_stratum = mass.reshape(shape) + 1e-300 * ~mass.reshape(shape).any(
            axis=1, keepdims=True
        )
        self.grid = grid
        self.sizes = by_stratum.sum(axis=1)
        self.chances = by_stratum / self.sizes[:, None]

    def moments(self, basis: Array) -> tuple[Array, Array]:
        """Return each stratum's mean and covariance of a basis on the grid."""
        mean = self.chances @ basis.T
        centred = basis - mean[:, :, None]
        return mean, (centred * self.chances[:, None]) @ centred.transpose(0, 2, 1)

    def whitening(self, curve: Curve) -> Array:
        """Return what gives the curve's terms unit covariance within strata."""
        basis = curve(self.grid)
        if not np.isfinite(basis).all():
            raise DataError(
                "response is not finite at every dose. Use np.log1p for np.log."
            )
        scale = np.ptp(basis, axis=1).clip(1e-300)
        cov = np.average(self.moments(basis / scale[:, None])[1], 0, self.sizes)
        eigvals, eigvecs = np.linalg.eigh(cov)
        if not eigvals[0] > 1e-11:
            raise DataError(
                f"The doses cannot tell the {len(cov)} terms of response apart: they "
                "vary too little, within any strata. Use a simpler response, such as "
                '"linear", or coarser strata.'
            )
        return (eigvecs / np.sqrt(eigvals)).T / scale


def _split_between_knots(bins: Array, doses: Array, knots: Array) -> Array:
    """Cut into three the doses between any two knots that share under three bins."""
    cuts: list[float] = []
    for low, high in itertools.pairwise(knots):
        if len(np.unique(bins[(doses > low) & (doses <= high)])) < 3:
            cuts += np.linspace(low, high, 4).tolist()
    return bins + np.searchsorted(cuts, doses)


class Projection:
    """A cross-fitted outcome model that spans a curve, and the Y* that it gives.

    For the centred basis b, its covariance S and the model's coefficients eta::

        Y* = b(D) (Y - m(D)) + S eta

    The mean of Y* is S times the coefficients of the true curve's projection on b.
    """

    def __init__(
        self, rows: DosedRows, doses: DoseDistribution, curve: Curve, adjust: bool
    ) -> None:
        self.whitening = doses.whitening(curve)
        self.on_grid, self.basis = (
            self.whitening @ curve(d) for d in (doses.grid, doses.dose)
        )
        mean, self.cov = doses.moments(self.on_grid)
        self._rows = rows
        self._strata = doses.strata
        self.centred = self.basis - mean[doses.strata].T

        def with_features(piece: NumberedRows) -> Block:
            """Give the rows the controls, and then each term times the design."""

            def times_design(values: Array) -> Array:
                return (values[:, None] * piece.design).reshape(-1, len(piece))

            parts = [controls_of(piece) if adjust else np.ones((1, len(piece)))]
            if piece.strata is not None:
                parts.append(times_design(mean[piece.strata].T))
            features = np.vstack([*parts, times_design(self.centred[:, piece.place])])
            return replace(piece, arm=0 * piece.arm, controls=features)

        blocks = DerivedBlocks(numbered(rows).rows, with_features)
        level = float(np.average(rows.outcome, weights=rows.weights))
        fold = np.asarray(rows.fold)
        model = cross_fit_linear(blocks, int(fold.max()) + 1, 1, level)
        fitted: list[Array] = [*blocks.each(model.__call__)]
        self.residual = rows.outcome - np.hstack(fitted)[0]

        width = len(controls_of(with_features(blocks.rows.take(slice(1)))))
        shape = (len(self.basis), len(rows.design))
        self.predicted = np.empty_like(self.basis)
        for k, (slopes,) in enumerate(model.slopes_of_controls(width)):
            by_term = slopes[-math.prod(shape) :].reshape(shape)
            np.copyto(self.predicted, by_term @ rows.design, where=fold == k)
        if rows.strata is not None:
            self.residual -= _stratum_levels(rows, self.residual)

    def _by_stratum(self, matrices: Array, values: Array) -> Array:
        """Multiply each row's values by its stratum's matrix."""
        if len(matrices) == 1:
            return matrices[0] @ values
        by_row = [
            (row[self._strata].T * values).sum(axis=0)
            for row in matrices.swapaxes(0, 1)
        ]
        return np.array(by_row)

    @property
    def ystar(self) -> Array:
        return self.centred * self.residual + self._by_stratum(self.cov, self.predicted)

    def effects(self, contrast: Array) -> Array:
        """Return rows whose mean is that of ``contrast`` times the true coefficients.

        Within what a stratum's doses span, that assumes nothing about the covariates.
        Beyond it, the estimate is borrowed from other strata through the formula, and
        carries the error of that regression.
        """
        rows = self._rows
        eigvals, eigvecs = np.linalg.eigh(self.cov)
        contrast = np.broadcast_to(self.whitening @ contrast, self.centred.shape)
        spanned = eigvals > LEAST_SPREAD
        score = self.centred * self.residual

        def along(factors: Array) -> Array:
            matrices = (eigvecs * factors[:, None]) @ eigvecs.transpose(0, 2, 1)
            return self._by_stratum(matrices, contrast)

        own = along(spanned / eigvals.clip(LEAST_SPREAD))
        values = (contrast * self.predicted + own * score).sum(axis=0)
        if spanned.all():
            return values
        x, gram = self._pooled
        borrowed = (rows.weigh(along(~spanned)) @ x.T).ravel()
        # With this ridge, what no row identifies gets a vast error.
        ridge = 1e-12 * np.trace(gram) * np.eye(len(gram))
        loadings = np.linalg.solve(gram + ridge, borrowed).reshape(len(score), -1)
        return values + (loadings @ x * score).sum(axis=0)

    @cached_property
    def _pooled(self) -> tuple[Array, Array]:
        rows = replace(self._rows, controls=None)
        x = Orthonormalizer.learn(ArrayBlocks(rows))(rows)
        return x, weighted_gram(x, rows.weigh(self.centred[:, None] * self.centred))


def _stratum_levels(rows: DosedRows, residual: Array) -> Array:
    """Return the mean residual of each row's stratum in the other folds."""
    assert rows.strata is not None
    weights = rows.row_weights * rows.nobs / rows.sum_weights
    fold = np.asarray(rows.fold)
    cell = rows.strata * (fold.max() + 1) + fold
    sums = []
    for values in (weights * residual, weights):
        sums.append(
            np.bincount(rows.strata, values)[rows.strata]
            - np.bincount(cell, values)[cell]
        )
    return sums[0] / (sums[1] + 1)  # as if one more row had a residual of 0


class FlexibleCurve:
    """A spline that is too flexible to favour any rule, for averages and forecasts."""

    def __init__(self, rows: DosedRows, adjust: bool) -> None:
        self._rows = rows
        self._adjust = adjust
        spline = Spline.learn(rows.dose, rows.row_weights, _FLEXIBLE_KNOTS)
        self.spline = LackOfFit(rows).refine(spline)
        self._doses = DoseDistribution(rows, self.spline)

    def estimate(self, contrasts: Sequence[Array]) -> tuple[Projection, Array]:
        """Return a projection, and its (contrasts, rows) estimates.

        The outcome model lets the curve vary with the formula's terms, which usually
        adds precision. But a rare level, or one that had few of the doses, then gets a
        wild curve of its own. So if the estimates are plainly noisier than with one
        curve for all rows, that curve is used.
        """
        rows = self._rows

        def by(rows: DosedRows) -> tuple[Projection, Array, float]:
            projection = Projection(rows, self._doses, self.spline, self._adjust)
            values = np.empty((len(contrasts), len(rows)))
            variance = 0.0
            for own, contrast in zip(values, contrasts, strict=True):
                own[:] = projection.effects(contrast)
                centred = own - np.average(own, weights=rows.weights)
                variance += (rows.weigh_for_squares(centred) ** 2).sum()
            return projection, values, variance

        projection, values, variance = by(rows)
        if np.ptp(rows.design, axis=1).any():
            ones = np.ones((1, len(rows)))
            common = by(replace(rows, design=ones, controls=controls_of(rows)))
            if variance > _PLAINLY_NOISIER * common[2]:
                return common[:2]
        return projection, values
