"""What one pass over the design tells: its basis and the least-squares fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pacate._backends.basis import Basis, find_basis, gram_of, weighted_gram
from pacate._backends.blocks import Block, Blocks
from pacate._backends.threads import outer_sum
from pacate._pickling.state import pickled
from pacate._typing import Array, Sums


@pickled
@dataclass(frozen=True)
class DesignMoments:
    """The design's basis, the least-squares fit and their scales.

    ``params`` always names the coefficients of the user's columns, and ``coef`` those
    in orthonormal coordinates, where X'X/n is the identity. Both are flat, arm after
    arm.
    """

    basis: Basis
    nobs: int
    arms: int
    ols: Array
    center: Array  # mean of the orthonormal columns
    rms_ystar: float  # root mean square of Y*
    rms_margin: float  # root mean square of the least-squares effect less the cost
    arm_r2: float  # the most that the design explains of any arm's indicator, as R^2
    # Where rows have a D*, the mean of D* x x'. ``ols`` is then the IV estimator.
    first_stage: Array | None = None
    # (arms, arms): from the effects that the objective sees to those that are reported.
    mixing: Array | None = None

    @property
    def gram(self) -> Array:
        """Minus the Hessian at an infinite sigma."""
        return np.eye(len(self.ols)) if self.first_stage is None else self.first_stage

    @property
    def dstar_scale(self) -> float:
        """The typical size of D*, which scales the objective."""
        return float(np.abs(np.diag(self.gram)).mean())

    def restricted_fit(self, free: Array) -> Array:
        """Return the fit at an infinite sigma within the span of these columns."""
        projected = free.T @ self.gram
        return free @ np.linalg.solve(projected @ free, projected @ self.ols)

    @cached_property
    def transform(self) -> Array:
        """The matrix that turns ``coef`` into ``params``."""
        mixing = np.eye(self.arms) if self.mixing is None else self.mixing
        return np.kron(mixing, self.basis.transform)

    def to_params(self, coef: Array) -> Array:
        """Return the (arms, columns) coefficients of the user's columns."""
        return (self.transform @ coef).reshape(self.arms, -1)

    def to_coef(self, params: Array) -> Array:
        lengths = self.basis.lengths[:, None]
        by_arm = np.reshape(params, (self.arms, -1)).T
        if self.mixing is not None:
            by_arm = np.linalg.solve(self.mixing, by_arm.T).T
        return np.linalg.solve(
            self.basis.transform * lengths, by_arm * lengths
        ).T.ravel()

    @cached_property
    def constant(self) -> Array | None:
        """One arm's params that predict 1 for every row, if there are any."""
        if abs(1 - self.center @ self.center) > 1e-9:
            return None
        lengths = self.basis.lengths
        unit = self.basis.transform * lengths[:, None]
        # Rounding error grows with the square of the design's condition number.
        error = 1e-15 * np.linalg.norm(unit, 2) * np.linalg.norm(unit, axis=1)
        scaled = unit @ self.center
        floor = np.clip(error, 1e-6, np.abs(scaled).max() / 4)
        used = np.abs(scaled) > floor
        params = scaled / lengths
        if np.allclose(params[used], params[used][0], 1e-6, 0):  # a full set of dummies
            params[used] = params[used][0]
        return np.where(used, params, 0.0)

    @cached_property
    def dummies(self) -> Array:
        """Which columns have the mean square of a 0/1 indicator that varies."""
        lengths = self.basis.lengths
        unit = self.basis.transform * lengths[:, None]
        means = np.linalg.solve(unit.T, self.center) * lengths
        return np.isclose(means, lengths**2, 1e-7, 0) & (means < 1 - 1e-9)

    def ridge(self, alpha: float) -> Array:
        """Return P for the penalty ``coef' P coef / 2`` on standardised slopes."""
        if not alpha:
            return np.zeros((len(self.ols), len(self.ols)))
        lengths = self.basis.lengths
        unit = self.basis.transform * lengths[:, None]
        loadings = self.basis.loadings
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
        # A larger penalty would change nothing but the intercept's rounding error.
        return np.kron(
            np.eye(self.arms), min(alpha, 1e9) * self.dstar_scale * root.T @ root
        )


def design_moments(blocks: Blocks) -> DesignMoments:
    return moments_and_sample(blocks)[0]


def moments_and_sample(blocks: Blocks) -> tuple[DesignMoments, Blocks]:
    """Find the design's basis and the least-squares fit, and draw any sample."""

    def block_sums(block: Block, transform: Array | None = None) -> Sums:
        x = block.design if transform is None else transform.T @ block.design
        sides = np.vstack([block.ystar, block.cost, block.membership()])
        weighted = block.weigh(sides)
        squares = np.einsum("ij,ij->i", weighted, sides)
        cross = outer_sum(weighted, x)
        instrumented = block.dstar is not None
        return gram_of(block, x), cross, squares, block.nobs, int(instrumented)

    blocks, (gram, cross, squares, nobs, instrumented) = blocks.with_sample(block_sums)
    arms = len(squares) // 3
    squares = np.split(squares, [arms, 2 * arms])
    sum_weights = squares[2].sum()
    basis = find_basis(blocks, lambda block: block.design, gram, sum_weights)
    if basis.well_conditioned:
        cross = cross @ basis.transform
    else:
        cross = blocks.reduce(partial(block_sums, transform=basis.transform))[1]
    ols, cost, by_arm = np.split(cross / sum_weights, [arms, 2 * arms])
    center = by_arm.sum(axis=0)
    shares = squares[2] / sum_weights
    rms_ystar = np.sqrt(squares[0].mean() / sum_weights)
    first_stage = None
    if instrumented:
        first_stage = (
            blocks.reduce(
                lambda b: weighted_gram(
                    basis.transform.T @ b.design, b.weigh(np.asarray(b.dstar))
                )
            )
            / sum_weights
        )
        ols = np.linalg.lstsq(first_stage, ols.ravel(), 1e-12)[0].reshape(ols.shape)
        rms_ystar /= np.abs(np.diag(first_stage)).mean()
    unexplained = max(squares[1].sum() / sum_weights - (cost**2).sum(), 0)
    rms_margin = np.sqrt((((ols - cost) ** 2).sum() + unexplained) / arms)
    explained = ((by_arm - np.outer(shares, center)) ** 2).sum(axis=1)
    arm_r2 = (explained / (shares * (1 - shares))).max()
    return DesignMoments(
        basis,
        nobs,
        arms,
        ols.ravel(),
        center,
        rms_ystar,
        rms_margin,
        arm_r2,
        first_stage,
    ), blocks
