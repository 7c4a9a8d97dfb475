"""The randomisation test: draw the treatment again as the design drew it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pacate._backends.blocks import ArrayBlocks, Block
from pacate._backends.threads import single_threaded_blas
from pacate._data.experiment import Experiment
from pacate._inference.score_test import Null, score_statistic
from pacate._outcomes.mean_covariance import Sampling
from pacate._typing import Array, Seed
from pacate._util import check_count, draw_seed, progress_bar
from pacate.exceptions import NotApplicableError


def randomization_pvalue(
    experiment: Experiment,
    null: Null,
    sampling: Sampling,
    repeats: int,
    rng: Seed,
    progress: bool,
) -> float:
    """Rank the studentised score statistic among those of fresh assignments.

    Each row's outcome under another arm is imputed from the null fit (Ding, Feller and
    Miratrix, 2016). Being studentised, the test also holds in large samples if effects
    vary in ways that the formula does not see (Wu and Ding, 2021).
    """
    feature = 'method="randomization"'
    info = experiment.info
    rows = experiment.rows(feature)
    modelled = info.outcome_settings.propensity_model is not None
    if modelled or rows.counts is not None or rows.takeup is not None:
        raise NotApplicableError(
            f"{feature} needs the trial's own rows and a known design, so it is not "
            "supported with propensity_model, freq_weights or takeup. Use the "
            "default method."
        )
    repeats = check_count("nrep", repeats, 1)
    generator = np.random.default_rng(info.spec.seed if rng is None else draw_seed(rng))
    draw = _assigner(rows, info.sample.propensity is not None)
    outcomes = null.outcomes(rows)
    observed = score_statistic(experiment.blocks, null, sampling).standardised
    x = rows.weigh(null.transform.T @ rows.design) / rows.sum_weights
    as_large = valid = 0
    with single_threaded_blas(), progress_bar(repeats, "Redrawing", progress) as bar:
        for _ in range(repeats):
            bar.update()
            drawn = replace(rows, arm=draw(generator))
            if not np.bincount(drawn.arm, drawn.weights, len(outcomes)).all():
                continue
            outcome = sampling.outcome.reestimated(drawn)
            drawn = outcome.transform(replace(drawn, outcome=drawn.own(outcomes)))
            statistic = score_statistic(
                ArrayBlocks(drawn),
                null.for_moment((drawn.ystar @ x.T).ravel()),
                replace(sampling, outcome=outcome),
            )
            as_large += statistic.standardised >= observed - 1e-9
            valid += 1
    return (1 + as_large) / (1 + valid)


def _assigner(rows: Block, stated: bool) -> Callable[[np.random.Generator], Array]:
    """Return a function that draws every row's arm.

    The units are the clusters if each was treated whole, and otherwise the rows. Their
    arms are shuffled within strata. If stated propensities differ within a stratum,
    each unit is drawn by itself instead.
    """
    unit = first = np.arange(len(rows))
    for cluster in () if rows.groups is None else rows.groups[:2]:
        _, starts, code = np.unique(cluster, return_index=True, return_inverse=True)
        if len(starts) < len(first) and (rows.arm == rows.arm[starts][code]).all():
            unit = code
            first = starts
    arm = rows.arm[first]
    chances = np.asarray(rows.propensity)[:, first]
    strata = np.zeros(len(first)) if rows.strata is None else rows.strata[first]
    order = np.argsort(strata, kind="stable")
    differ = np.diff(chances[:, order]).any(axis=0) & (np.diff(strata[order]) == 0)
    independent = stated and differ.any()

    def draw(generator: np.random.Generator) -> Array:
        random = generator.random(len(first))
        drawn = np.empty_like(arm)
        if independent:
            drawn[:] = (random > chances.cumsum(axis=0)[:-1]).sum(axis=0)
        else:
            drawn[np.lexsort((random, strata))] = arm[order]
        return drawn[unit]

    return draw
