"""Fit each arm's effect on an outcome, in that outcome's own units."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pacate._backends.blocks import Block, Blocks, one_in_each_run
from pacate._bayes.all_rows import AllRows
from pacate._bayes.contrast import Contrast
from pacate._bayes.index import Index, fit_index
from pacate._bayes.pruning import pruned
from pacate._bayes.search import Fit, Prior, RiskShape, fit_variation, prior_sizes
from pacate._outcomes.additive import Baseline, FoldModels, fit_additive
from pacate._outcomes.features import FeatureSum
from pacate._outcomes.pieces import InputPieces, pieces_of_score
from pacate._typing import Array

# Quantiles between which the baseline, and any index, may bend.
_BASELINE_KNOTS = (0.005, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995)
_INDEX_KNOTS = (0.002, 0.01, *np.linspace(0.04, 0.96, 24), 0.99, 0.998)
# Squared standard errors of variation, past which to screen again, and to try an index.
_SCREEN_AGAIN, _TRY_INDEX = 5, 30
_PILOT_ROWS, _MOST_ONE_IN = 25_000, 8  # of many rows, the pilot sees a sample
_MOST_STORED, _FEWEST_STORED = 200, 30  # features of all arms together, and of each
# The shapes' prior slopes: real effects are nearer constant in odds than in ratio.
_ODDS_SLOPE, _RATIO_SLOPE = 0.9, 0.4


class ArmFit(NamedTuple):
    """One arm's effect, and the posteriors behind it."""

    effect: FeatureSum
    level_se: float
    plain: Fit | None = None  # on the columns and the baseline, if any of them varies
    indexed: Fit | None = None  # with the index too, if it helped
    line: Index | None = None


class Trial(NamedTuple):
    """Rows in folds, with their outcome and costs in the outcome's own units.

    Their controls are the design, but for any column of margins.
    """

    rows: Block
    categorical: Collection[int]
    baseline: Baseline | None  # if it has been fitted to these rows already
    adjusted: bool  # whether to adjust by the rows' own predicted outcomes


class Population(NamedTuple):
    """The rows that a trial is a sample of."""

    blocks: Blocks  # prepared as the trial's rows are
    added_takeup: Callable[[Array], Array] | None  # from the design, for an offer


class TrialFit(NamedTuple):
    """Every arm's effect. The caller's inputs come first, the baseline, any index."""

    baseline: Baseline
    arms: Sequence[ArmFit]
    own: int  # the number of the design's columns


def fit_trial(
    trial: Trial,
    takeup: Takeup | None = None,
    indexed: bool = True,
    population: Population | None = None,
) -> TrialFit:
    """Fit the baseline, and then each arm.

    If the trial is a sample of a ``population``, it only chooses the candidates.
    """
    rows = trial.rows
    units = trial.rows.units
    baseline = trial.baseline or fit_additive(rows, trial.categorical)
    margins = len(rows.design) - len(baseline.pieces)  # 1 if there is such a column
    pieces = [*baseline.pieces, *[InputPieces()] * margins]
    stored = baseline.score(rows.design)
    own = len(pieces)
    pieces.append(
        pieces_of_score(own, stored, baseline.out_of_fold, units, _BASELINE_KNOTS)
    )
    predicted = np.asarray(rows.baseline) if trial.adjusted else baseline.by_arm
    folds = baseline.folds
    if population is not None and rows.baseline is None:
        folds = folds.with_levels_of(population.blocks)

    def contrast(arm: int) -> Contrast:
        found = _contrast(rows, predicted, baseline.out_of_fold, takeup, arm)
        # Weights that add up to the number of units keep the sums near 1.
        scale = found.rows.units.sum() / found.weights.sum()
        return replace(found, weights=found.weights * scale)

    def fit_arm(arm: int) -> ArmFit:
        found = _search(contrast(arm), arm, pieces, baseline, indexed)
        if population is not None:
            found = _on_all_rows(found, population, folds, arm)
        return _settle(found)

    arms = [fit_arm(arm) for arm in range(1, len(rows.cost) + 1)]
    return TrialFit(baseline, arms, own)


class Takeup(NamedTuple):
    """What is expected of each row's take-up."""

    by_arm: Array  # (2, rows)
    added: Array  # by the offer; 0 where it moves none


def _contrast(
    every: Block, predicted: Array, score: Array, takeup: Takeup | None, arm: int
) -> Contrast:
    """Set one arm against the control, given predicted outcomes and baseline scores."""
    inside: Array | slice = slice(None)  # which copies nothing
    if len(every.cost) > 1:
        inside = np.flatnonzero(np.isin(every.arm, [0, arm]))
    rows = replace(every, design=np.empty((0, len(every))), controls=None).take(inside)
    chances = np.asarray(rows.propensity)[[0, arm]]
    chance = chances[1] / chances.sum(axis=0)
    assigned = (rows.arm == arm) - chance

    def at_chance(by_arm: Array) -> Array:
        return by_arm[0] + chance * (by_arm[arm] - by_arm[0])

    taken = assigned
    added = np.ones(len(rows))
    if takeup is not None:
        taken = np.asarray(rows.takeup) - at_chance(takeup.by_arm[:, inside])
        added = takeup.added[inside]
    return Contrast(
        rows=rows,
        inputs=np.vstack([every.design[:, inside], score[inside]]),
        baseline=score[inside],
        outcome=rows.outcome - at_chance(predicted[:, inside]),
        taken=taken,
        assigned=assigned,
        chance=chance,
        takeup=added,
        weights=rows.weigh(1 / chances.sum(axis=0)),
    )


class _Found(NamedTuple):
    """One arm's posterior, before it is pruned to a rule."""

    contrast: Contrast
    average: float  # effect
    fit: Fit | None  # None if no input varies
    line: Index | None
    # From a variation, to the doubly robust mean of what it leaves out, and its error.
    level: Callable[[FeatureSum], tuple[float, float]]


def _search(
    contrast: Contrast,
    arm: int,
    pieces: Sequence[InputPieces],
    baseline: Baseline,
    indexed: bool,
) -> _Found:
    """Fit a pilot and, unless it saw all the rows and found little, fit again."""
    own = len(pieces) - 1
    rows = len(contrast.outcome)
    level, se = contrast.level(0.0)
    noise = np.average(contrast.residuals(level) ** 2, weights=contrast.weights) ** 0.5
    takeup = np.average(contrast.takeup, weights=contrast.weights)
    shape = _risk_shape(contrast, pieces[own], baseline, arm, level)
    prior = Prior(level, prior_sizes(level, se, noise / takeup), shape, own)
    one_in = int(np.clip(rows // _PILOT_ROWS, 1, _MOST_ONE_IN))
    sampled = one_in_each_run(rows, one_in)
    pilot = contrast.take(sampled) if one_in > 1 else contrast
    fit = fit_variation(pilot, pieces, prior)
    line = None

    if fit is not None and (fit.signal > _SCREEN_AGAIN or one_in > 1):
        known = pruned(fit, _MOST_STORED)(contrast.inputs)
        if indexed and fit.signal > max(_TRY_INDEX / one_in, _SCREEN_AGAIN):
            cost = pilot.rows.cost[arm - 1]
            line = fit_index(pilot, pieces[:own], level + known[sampled], cost)
        if line is not None:
            stored = line.score(contrast.inputs)
            units = contrast.rows.units
            values = stored.copy()
            values[sampled] = line.out_of_fold
            pieces = [
                *pieces,
                pieces_of_score(own + 1, stored, values, units, _INDEX_KNOTS),
            ]
            contrast = replace(contrast, inputs=np.vstack([contrast.inputs, values]))
        fit = fit_variation(contrast, pieces, prior, known, fit.leading) or fit
    return _Found(
        contrast, level, fit, line, lambda f: contrast.level(f(contrast.inputs))
    )


def _on_all_rows(
    found: _Found, population: Population, folds: FoldModels, arm: int
) -> _Found:
    # Only these two travel to the workers, and not the sample's rows.
    index = None if found.line is None else found.line.score
    added_takeup = population.added_takeup

    def contrast_of(block: Block) -> Contrast:
        score = folds.score(block)
        predicted = block.baseline
        takeup = None
        if predicted is None:
            predicted = folds.outcomes(block, score)
        if added_takeup is not None:
            (added,) = added_takeup(block.design)
            takeup = Takeup(np.asarray(block.takeup_baseline), added)
        contrast = _contrast(block, predicted, folds.ranking(block, score), takeup, arm)
        if index is None:
            return contrast
        inputs = np.vstack([contrast.inputs, index(contrast.inputs)])
        return replace(contrast, inputs=inputs)

    sums = AllRows(
        population.blocks, contrast_of, found.contrast, found.fit, found.average
    )
    return found._replace(fit=found.fit and sums.posterior(found.fit), level=sums.level)


def _settle(found: _Found) -> ArmFit:
    """Keep any index only if it clearly helps, prune, and add the level."""

    def with_level(variation: FeatureSum) -> ArmFit:
        level, se = found.level(variation)
        return ArmFit(replace(variation, constant=variation.constant + level), se)

    if (fit := found.fit) is None:
        return with_level(FeatureSum.of(0, [], np.empty(0)))
    most = max(_MOST_STORED // len(found.contrast.rows.cost), _FEWEST_STORED)
    plain = fit if found.line is None else fit.without(fit.prior.index_input)
    if not fit.clearly_beats(plain):
        return with_level(pruned(plain, most))._replace(plain=plain)
    return with_level(pruned(fit, most))._replace(
        plain=plain, indexed=fit, line=found.line
    )


def _risk_shape(
    contrast: Contrast,
    pieces: InputPieces,
    baseline: Baseline,
    arm: int,
    average: float,
) -> RiskShape | None:
    """Return how this average effect would vary, were it constant in odds or in ratio.

    Only an outcome of yes or no has odds, and only a skewed positive one a ratio.
    """
    ramps = pieces.segments or pieces.main
    weights = contrast.weights
    outcome = contrast.rows.outcome
    mean = np.average(outcome, weights=weights)
    sd = np.average((outcome - mean) ** 2, weights=weights) ** 0.5
    skewed = outcome[weights > 0].min() >= 0 and sd > 0.5 * mean
    if not ramps or not (baseline.logistic or skewed):
        return None
    shift = baseline.arm_shifts[arm]

    def shape(score: Array) -> Array:
        if not baseline.logistic:
            return np.maximum(
                baseline.origin + baseline.unit * (score + shift / 2), 0.1 * mean
            )
        step = np.copysign(max(abs(shift), 1e-3), shift)
        return (special.expit(score + step) - special.expit(score)) / step

    low, high = np.array([(ramp.low, ramp.high) for ramp in ramps]).T
    typical = np.average(shape(contrast.baseline), weights=weights)
    rises = (shape(high) - shape(low)) * average / typical
    slope = _ODDS_SLOPE if baseline.logistic else _RATIO_SLOPE
    return RiskShape([(ramp,) for ramp in ramps], rises, slope)
