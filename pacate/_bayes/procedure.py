"""The whole procedure, from rows in money to a rule. Each fold repeats all of it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import ArrayBlocks, Block, Blocks
from pacate._backends.threads import single_threaded_blas
from pacate._bayes.fitting import Population, Takeup, Trial, TrialFit, fit_trial
from pacate._bayes.rows import in_outcome_units
from pacate._data.experiment import ExperimentInfo
from pacate._inference.first_stage import ExpectedTakeup
from pacate._outcomes.additive import Baseline, FoldModels
from pacate._outcomes.cross_fitting import FOLDS, with_checked_folds
from pacate._outcomes.features import FeatureModel, FeatureSum
from pacate._typing import Array


class Fitted(NamedTuple):
    """A rule's functions, with the posteriors behind its effects."""

    effects: FeatureModel
    takeup: ExpectedTakeup | None
    trial: TrialFit
    margin: float  # the average one
    rows: Block  # those fitted, or the sample of them


def fit_rule(
    rows: Block,
    info: ExperimentInfo,
    takeup: ExpectedTakeup | None,
    baseline: Baseline | None = None,
    population: Blocks | None = None,
) -> Fitted:
    """Fit the effects, and how take-up varies about its given average.

    ``baseline`` is the experiment's additive outcome model, if these are all its rows.
    If they are a sample, ``population`` has all the rows, in folds.
    """
    settings = info.outcome_settings
    own_model = settings.outcome_model == "additive" and info.spec["controls"] is None
    if not own_model or info.limited:
        baseline = None
    if baseline is None:
        whole = ArrayBlocks(rows.rejoined())
        rows = with_checked_folds(whole, FOLDS, info.spec.seed, info.arms).rows
    width = len(rows.design)
    given = info.spec["margin"]
    margin_input = width - 1 if isinstance(given, str) else None
    margin = 1.0 if given is None or margin_input is not None else given

    def margins(block: Block) -> Array | float:
        return margin if margin_input is None else block.design[margin_input]

    def prepared(block: Block) -> Block:
        block = in_outcome_units(block, margins(block))
        return replace(block, controls=block.design[:margin_input])

    trial = Trial(
        rows=prepared(rows),
        baseline=baseline,
        categorical=info.design.coded_levels or (),
        adjusted=rows.baseline is not None and not own_model,
    )
    with single_threaded_blas():
        expected = None
        blocks = None if population is None else population.map(prepared)
        if takeup is not None:
            takeup, expected, folds = _fit_takeup(trial, takeup)
            if blocks is not None and rows.takeup_baseline is None:
                blocks = _with_predicted_takeup(blocks, folds)
        every = None if blocks is None else Population(blocks, takeup)
        fit = fit_trial(trial, expected, population=every)
    effects = replace(_as_model(fit), margin=margin, margin_input=margin_input)
    average = np.average(
        np.broadcast_to(margins(rows), len(rows)), weights=rows.weights
    )
    return Fitted(effects, takeup, fit, float(average), rows)


def _fit_takeup(
    trial: Trial, average: ExpectedTakeup
) -> tuple[ExpectedTakeup, Takeup, FoldModels]:
    """Fit the offer's effect on take-up, just as that on an outcome."""
    rows = trial.rows
    taken = replace(
        rows, outcome=np.asarray(rows.takeup), baseline=rows.takeup_baseline
    )
    adjusted = trial.adjusted and taken.baseline is not None
    fit = fit_trial(
        trial._replace(rows=taken, adjusted=adjusted, baseline=None), indexed=False
    )
    takeup = replace(average, model=_as_model(fit))
    by_arm = np.asarray(taken.baseline) if adjusted else fit.baseline.by_arm
    return takeup, Takeup(by_arm, takeup(rows.design)[0]), fit.baseline.folds


def _with_predicted_takeup(blocks: Blocks, folds: FoldModels) -> Blocks:
    """Predict every row's take-up, by the models that were fitted to a sample."""
    taken = blocks.map(lambda block: replace(block, outcome=np.asarray(block.takeup)))
    models = folds.with_levels_of(taken)

    def predicted(block: Block) -> Block:
        by_arm = models.outcomes(block, models.score(block))
        return replace(block, takeup_baseline=by_arm)

    return blocks.map(predicted)


def _as_model(fit: TrialFit) -> FeatureModel:
    """Number derived inputs after the design's columns: the baseline, then indexes."""
    derived: list[FeatureSum] = [fit.baseline.score]
    arms = []
    for arm in fit.arms:
        arms.append(arm.effect.renumbered({fit.own + 1: fit.own + len(derived)}))
        if arm.line is not None:
            derived.append(arm.line.score)
    return FeatureModel(derived, arms)
