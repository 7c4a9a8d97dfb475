"""The transformed outcome Y*, and the correction for what was estimated to get it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pacate._backends.blocks import Block, sum_by_code
from pacate._backends.threads import outer_sum
from pacate._pickling.state import pickled
from pacate._typing import Array, Estimator, Label

# Gives the change in (statistics, rows) values if the part of Y* that is divided by a
# propensity were added once more, to first order.
Derivative = Callable[[], Array]


@pickled
@dataclass(frozen=True)
class OutcomeSettings:
    """The nuisance models, and any limit on the propensities."""

    outcome_model: str | Estimator | None  # "linear", "additive" or "boosted"
    propensity_model: str | Estimator | None  # "logit" is built in
    clip: float | None
    trim: float | None
    seed: int
    control_names: tuple[str, ...] = ()
    control_columns: tuple[tuple[str, ...], ...] | None = None  # that each one reads
    controls_as_frame: bool = False
    # The caller's columns that an estimator gets as they are, by the names it sees.
    raw_controls: Mapping[str, str] | None = None
    # If the controls are inputs for trees, the levels of the categorical ones.
    coded_controls: Mapping[int, Sequence[Label]] | None = None
    in_money: bool = False  # whether the outcome is multiplied by a margin
    has_takeup: bool = False
    supplied: bool = False  # whether the caller gave outcome predictions

    @property
    def cross_fitted(self) -> bool:
        return self.outcome_model is not None or self.propensity_model is not None

    @property
    def has_estimator(self) -> bool:
        models = (self.outcome_model, self.propensity_model)
        return not all(isinstance(model, str | None) for model in models)


@pickled
@dataclass(frozen=True)
class TransformedOutcome:
    """Y* from propensities that are known or cross-fitted.

    For treated arm k, with propensities e and predicted outcomes m (zero if there
    is no outcome model)::

        Y*_k = m_k - m_0 + (1{W = k} / e_k - 1{W = 0} / e_0) (Y - m_W)

    Its mean given the covariates is the effect. This is the augmented inverse
    propensity weighting of Robins, Rotnitzky and Zhao (1994). Cross-fitted models
    need no correction to first order (Chernozhukov and others, 2018).

    A subclass that estimates anything else overrides the methods after ``transform``,
    and every standard error then allows for it. A cell is one arm of one stratum.
    """

    estimates_shares: ClassVar[bool] = False
    stratified: ClassVar[bool] = False

    def transform(self, block: Block) -> Block:
        """Return the block with Y* filled in."""
        # Piece by piece, so that no temporary is as long as the data.
        pieces = block.pieces() or [block]
        ystar = ipw_part = np.hstack([ipw_residuals(piece) for piece in pieces])
        if block.baseline is not None:
            ystar = ipw_part + (block.baseline[1:] - block.baseline[0])
        block = replace(block, transformed=ystar, ipw_part=ipw_part)
        if block.takeup is None:
            return block
        takeup = TransformedOutcome().transform(
            replace(
                block, outcome=block.takeup, baseline=block.takeup_baseline, takeup=None
            )
        )
        return replace(block, dstar=takeup.ystar[None], ipw_dstar=takeup.ipw_part)

    @property
    def n_strata(self) -> int:
        return 1

    def strata(self, block: Block) -> Array:
        return np.zeros(len(block), dtype=np.intp)

    def cells(self, block: Block) -> Array:
        return self.strata(block) * (len(block.cost) + 1) + block.arm

    def cell_sums(self, block: Block, values: Array) -> Array:
        """Return the (values, cells) weighted totals."""
        cells = self.n_strata * (len(block.cost) + 1)
        return sum_by_code(self.cells(block), block.weigh(values), cells)

    def cell_sizes(self, cell_weights: Array) -> Array:
        """Return the (strata, arms) numbers of units; infinite where they are many."""
        return np.full((1, len(cell_weights)), np.inf)

    @property
    def whole_strata(self) -> Array | None:
        """Which strata count as one unit in a variance, if any do."""
        return None

    def correction_sums(self, block: Block, derivative: Derivative) -> Array | None:
        """Return a block's part of the sums that ``correction`` needs, if any."""
        return None

    def correction(self, sums: Array, cell_weights: Array) -> Array:
        """Return the (statistics, cells) terms to subtract from a row's influence."""
        return np.zeros((1, len(cell_weights)))

    def pooling_weights(self, block: Block) -> Array:
        """Return factors that make a squared score the same in either of two arms."""
        chance = block.own(np.asarray(block.propensity))
        return chance / (1 - chance)

    def reestimated(self, rows: Block) -> TransformedOutcome:
        """Return the strategy for the same rows under another assignment."""
        return self

    def resample(self, rows: Block, weights: Array) -> Block:
        """Return the rows under bootstrap weights, with Y* estimated afresh."""
        return replace(rows, weights=weights)


@pickled
@dataclass(frozen=True)
class EstimatedShares(TransformedOutcome):
    """Y* with each arm's observed share as its propensity.

    Stacking the shares' moment conditions with those of a mean g (Newey and
    McFadden, 1994, section 6) takes this from the influence of a row in arm k::

        E[dg(R) | W = k] - E[dg(R)]

    where R is the part of Y* that is divided by a share, and dg the derivative of
    g in Y*.
    """

    estimates_shares: ClassVar[bool] = True

    shares: Array

    def transform(self, block: Block) -> Block:
        shape = (len(self.shares), len(block))
        propensity = np.broadcast_to(self.shares[:, None], shape)
        return super().transform(replace(block, propensity=propensity))

    def correction_sums(self, block: Block, derivative: Derivative) -> Array:
        return outer_sum(derivative(), block.weigh(block.membership()))

    def correction(self, sums: Array, cell_weights: Array) -> Array:
        overall = sums.sum(axis=1, keepdims=True) / cell_weights.sum()
        return sums / cell_weights - overall

    def reestimated(self, rows: Block) -> TransformedOutcome:
        return EstimatedShares(np.bincount(rows.arm, rows.weights) / rows.sum_weights)

    def resample(self, rows: Block, weights: Array) -> Block:
        ratio = self.shares * weights.sum() / np.bincount(rows.arm, weights)
        ystar = rows.ystar + rows.ipw_part * (ratio[rows.arm] - 1)
        if rows.dstar is not None:
            rows = replace(
                rows, dstar=rows.dstar + rows.ipw_dstar * (ratio[rows.arm] - 1)
            )
        return replace(rows, weights=weights, transformed=ystar)


def ipw_residuals(block: Block) -> Array:
    """Return the part of Y* that is divided by a propensity."""
    assert block.propensity is not None
    residual = block.outcome
    if block.baseline is not None:
        residual = residual - block.own(block.baseline)
    member = block.membership()
    return (member[1:] - member[0]) * (residual / block.own(block.propensity))
