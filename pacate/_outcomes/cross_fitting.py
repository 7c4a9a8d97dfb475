"""Estimate the propensities and outcomes that are not given, and compute Y*."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from pacate._backends.blocks import ArrayBlocks, Block, Blocks
from pacate._outcomes.additive import Baseline, fit_additive
from pacate._outcomes.boosted_nuisance import cross_fit_boosted
from pacate._outcomes.encoding import LinearEncoding
from pacate._outcomes.linear_nuisance import (
    controls_of,
    cross_fit_linear,
    cross_fit_logit,
)
from pacate._outcomes.sample_stats import (
    NEAR_ZERO,
    SampleStats,
    sample_stats,
)
from pacate._outcomes.sklearn_nuisance import Learner
from pacate._outcomes.strata import Stratified
from pacate._outcomes.transformed import (
    EstimatedShares,
    OutcomeSettings,
    TransformedOutcome,
    ipw_residuals,
)
from pacate._typing import Array, Label
from pacate.exceptions import DataError

B = TypeVar("B", bound=Blocks)
R = TypeVar("R", bound=Block)

FOLDS = 5
_MOST_EXPANDED = 500_000


@dataclass(frozen=True)
class TransformedRows:
    """Rows with their transformed outcome, and how it was found."""

    blocks: Blocks
    sample: SampleStats
    limited: int  # rows clipped or trimmed
    outcome: TransformedOutcome
    additive: Baseline | None = None  # that outcome model, for a fit to build on


def with_checked_folds(blocks: B, count: int, seed: int, arms: Sequence[Label]) -> B:
    """Assign folds such that every arm is still there when any one is left out."""
    folded = blocks.with_folds(count, seed)

    def cells(block: Block) -> Array:
        assert block.fold is not None
        cell = block.fold * len(arms) + block.arm
        return np.bincount(cell, block.weights, count * len(arms)).reshape(count, -1)

    if folded.has_every_cell:
        return folded
    present = folded.reduce(cells) > 0
    if not present.any(axis=1).all() or (present.sum(axis=0) < 2).any():
        raise DataError(
            f"There are too few rows or clusters for {count} folds: each fold needs "
            "some, and each arm must appear in two. Use more data. A linear model "
            "needs no folds if sigma is a number and it has no outcome_model or "
            "propensity_model."
        )
    return folded


def transform_outcome(
    blocks: Blocks,
    sample: SampleStats,
    settings: OutcomeSettings,
    arms: Sequence[Label],
    raw: pd.DataFrame | None = None,
) -> TransformedRows:
    """Estimate what is not known, apply any clip or trim, and compute Y*."""
    estimated = settings.propensity_model is not None
    share = sample.propensity is None and not estimated
    additive = None
    if settings.cross_fitted:
        blocks = with_checked_folds(blocks, FOLDS, settings.seed, arms)
        if settings.outcome_model == "additive" and isinstance(blocks, ArrayBlocks):
            additive = fit_additive(blocks.rows, settings.coded_controls or ())
        blocks = _cross_fit(blocks, sample, settings, arms, raw, additive)
    if settings.has_takeup and settings.outcome_model is None and settings.supplied:
        blocks = _with_mean_takeup(blocks)
    limit = settings.clip or settings.trim
    limited = 0
    if limit:
        limited = blocks.reduce(lambda b: b.count(_beyond(b, limit)))
        if settings.trim and limited == sample.sizes.sum():
            raise DataError(f"trim={limit:g} drops every row. Lower it.")
        blocks = blocks.map(partial(_clip if settings.clip else _trim, limit=limit))
    if settings.in_money:
        blocks = blocks.map(_in_money)
    if estimated or limit or settings.in_money:
        sample = sample_stats(blocks, arms)
    if estimated:
        _refuse_certain_arms(sample)
    outcome = TransformedOutcome()
    if blocks.stratified:
        outcome = Stratified.learn(blocks, len(arms), estimated)
    elif share:
        outcome = EstimatedShares(sample.arm_weights / sample.sum_weights)
    blocks = blocks.map(outcome.transform)
    return TransformedRows(blocks, sample, limited, outcome, additive)


def _cross_fit(
    blocks: Blocks,
    sample: SampleStats,
    settings: OutcomeSettings,
    arms: Sequence[Label],
    raw: pd.DataFrame | None,
    additive: Baseline | None,
) -> Blocks:
    """Fill in each row's propensities and predicted outcomes from the other folds."""
    coded = settings.coded_controls

    if settings.outcome_model == "additive" and additive is None:
        return _additive_from_sample(blocks, coded or (), settings.has_takeup)
    encoding = None
    if coded is not None and not isinstance(blocks, ArrayBlocks):
        # All the partitions must share one encoding.
        encoding = LinearEncoding.learn(controls_of(blocks.gathered().rows), coded)

    def linear(block: Block) -> Block:
        x = controls_of(block)
        if coded is None and not (settings.has_estimator and np.isnan(x).any()):
            return block
        encode = encoding or LinearEncoding.learn(x, coded or ())
        return replace(block, controls=encode(x))

    def learner(argument: str, block: Block) -> Learner:
        return Learner(
            argument, block if coded is None else linear(block), settings, arms, raw
        )

    def propensity(block: Block) -> Array:
        if settings.propensity_model == "logit":
            return cross_fit_logit(linear(block))
        return learner("propensity_model", block).propensities()

    def baseline(block: Block) -> Array:
        if settings.outcome_model == "boosted":
            return cross_fit_boosted(block, coded or ())
        if settings.outcome_model == "additive":
            return fit_additive(block, coded or ()).by_arm
        return learner("outcome_model", block).outcomes()

    if settings.propensity_model is not None:
        blocks = blocks.map(lambda b: replace(b, propensity=propensity(b)))
    if settings.outcome_model is None:
        return blocks
    if additive is not None:
        blocks = blocks.map(lambda b: replace(b, baseline=additive.by_arm))
    elif settings.outcome_model != "linear":
        blocks = blocks.map(lambda b: replace(b, baseline=baseline(b)))
    else:
        level = sample.outcome.total[0] / sample.sum_weights
        predict = cross_fit_linear(blocks.map(linear), FOLDS, len(arms), level)
        blocks = blocks.map(lambda b: replace(b, baseline=predict(linear(b))))
    if not settings.has_takeup:
        return blocks
    # Take-up gets the same model, unless that could be a classifier of the outcome.
    if settings.outcome_model == "linear" or hasattr(
        settings.outcome_model, "predict_proba"
    ):
        taken = cross_fit_linear(
            blocks.map(_takeup_as_outcome).map(linear), FOLDS, len(arms), 0
        )
        return blocks.map(lambda b: replace(b, takeup_baseline=taken(linear(b))))
    return blocks.map(
        lambda b: replace(b, takeup_baseline=baseline(_takeup_as_outcome(b)))
    )


def _additive_from_sample(
    blocks: Blocks, categorical: Collection[int], takeup: bool
) -> Blocks:
    """Fit the folds' models to a sample of a cluster's rows, and predict them all."""
    sample = blocks.gathered().rows
    folds = fit_additive(sample, categorical).folds
    models = {"baseline": folds.with_levels_of(blocks)}
    if takeup:
        folds = fit_additive(_takeup_as_outcome(sample), categorical).folds
        models["takeup_baseline"] = folds.with_levels_of(blocks.map(_takeup_as_outcome))

    def predicted(block: Block) -> dict[str, Array]:
        return {name: m.outcomes(block, m.score(block)) for name, m in models.items()}

    return blocks.keeping(predicted)


def _takeup_as_outcome(block: Block) -> Block:
    assert block.takeup is not None
    return replace(block, outcome=block.takeup)


def _with_mean_takeup(blocks: Blocks) -> Blocks:
    """Predict take-up by each arm's mean, where outcome predictions were given."""

    def sums(block: Block) -> tuple[Array, Array]:
        member = block.weigh(block.membership())
        return member @ block.takeup, member.sum(axis=1)

    means = np.divide(*blocks.reduce(sums))[:, None]
    return blocks.map(
        lambda b: replace(b, takeup_baseline=np.broadcast_to(means, (2, len(b))))
    )


def _in_money(block: Block) -> Block:
    """Apply the margin. Outcome models come first: a classifier needs its classes."""
    assert block.margin is not None
    baseline = None if block.baseline is None else block.baseline * block.margin
    outcome = block.outcome * block.margin
    block = replace(block, raw_outcome=block.outcome, raw_baseline=block.baseline)
    return replace(block, outcome=outcome, baseline=baseline, margin=None)


def _beyond(block: Block, limit: float) -> Array:
    assert block.propensity is not None
    return block.propensity.min(axis=0) < limit


def _clip(block: Block, limit: float) -> Block:
    assert block.propensity is not None
    return replace(block, propensity=np.clip(block.propensity, limit, 1 - limit))


def _trim(block: Block, limit: float) -> Block:
    return block.take(np.flatnonzero(~_beyond(block, limit)))


def _refuse_certain_arms(sample: SampleStats) -> None:
    assert sample.propensity is not None
    if sample.propensity.low.min() <= 0:
        raise DataError(
            f"{sample.near_zero:,} of {sample.sizes.sum():,} rows have an estimated "
            f"propensity within {NEAR_ZERO} of 0 or 1, and some have just that. Such "
            "rows have no counterparts in the other arm. Pass trim= to drop them or "
            "clip= to bound their weight."
        )


def centring_ratio(blocks: Blocks, sample: SampleStats) -> float:
    """Return the variance of the plain Y* after centring the outcome, over before."""
    level = sample.outcome.total[0] / sample.sum_weights

    def moments(block: Block) -> tuple[Array, Array]:
        centred = ipw_residuals(replace(block, outcome=block.outcome - level))
        both = np.array([centred, block.ystar])
        weighted = block.weigh(both)
        return weighted.sum(axis=-1), np.einsum("ijk,ijk->ij", weighted, both)

    first, second = (m / sample.sum_weights for m in blocks.reduce(moments))
    after, before = (second - first**2).sum(axis=1)
    return after / before if before > 0 else 1.0


def transform_in_any_order(
    blocks: Blocks,
    sample: SampleStats,
    settings: OutcomeSettings,
    arms: Sequence[Label],
    raw: pd.DataFrame | None = None,
) -> TransformedRows:
    """Compute Y* with folds that do not depend on the order of the rows."""
    assert isinstance(blocks, ArrayBlocks)
    rows = in_canonical_order(blocks.rows, settings.seed)
    transformed = transform_outcome(ArrayBlocks(rows), sample, settings, arms, raw)
    blocks = transformed.blocks.map(in_callers_order)
    return replace(transformed, blocks=blocks, additive=None)


def in_canonical_order(rows: R, seed: int, *more_keys: str) -> R:
    """Shuffle rows into an order that does not depend on the one they came in.

    A table of counts is expanded first, so that it gets the folds of its expanded
    rows. A very large one is not: there the choice of folds no longer matters.
    """
    if rows.counts is not None and rows.nobs <= _MOST_EXPANDED:
        rows = rows.take(np.repeat(np.arange(len(rows)), rows.counts.astype(np.intp)))
        ones = np.ones(len(rows))
        rows = replace(rows, weights=rows.weigh_one(ones), counts=ones)
    # A third row of groups numbers the intersections as they first appear.
    groups = None if rows.groups is None else rows.groups[:2]
    # In single precision, since a weight divided by its count is rounded.
    weights = None if rows.weights is None else rows.weights.astype(np.float32)
    keys = [rows.design, rows.cost, groups, weights, rows.propensity, rows.strata]
    keys += [rows.arm, rows.outcome, rows.controls, rows.margin, rows.takeup]
    keys += [getattr(rows, name) for name in more_keys]
    order = np.lexsort(
        [row for key in keys if key is not None for row in np.atleast_2d(key)]
    )
    # A fixed shuffle of the sorted rows, so that folds owe nothing to the outcome.
    return rows.take(order[np.random.default_rng(seed).permutation(len(order))])


def in_callers_order(rows: R) -> R:
    return rows.take(np.argsort(rows.position, kind="stable"))
