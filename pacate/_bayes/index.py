"""The profit-aligned line, whose prediction becomes one more input.

Its coefficients maximise the surrogate profit of Timoshenko and Waisman. So it orders
the rows best where the decision is close, even if the effect is curved along it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import ArrayBlocks, Block
from pacate._bayes.contrast import Contrast
from pacate._fitting.design_moments import design_moments
from pacate._fitting.objective import Objective
from pacate._fitting.problem import Problem
from pacate._fitting.sigma_path import Search, choose_sigma
from pacate._linear.family import LinearFamily
from pacate._outcomes.cross_fitting import FOLDS
from pacate._outcomes.features import Feature, Features, FeatureSum
from pacate._outcomes.mean_covariance import Sampling
from pacate._outcomes.pieces import InputPieces
from pacate._typing import Array
from pacate.distributions import Logistic

_MOST_LINES = 100
_FEWEST_ROWS = 30  # for each line


class Index(NamedTuple):
    """A line with a mean of 0 and a standard deviation of about 1."""

    score: FeatureSum  # the mean of the folds' lines
    out_of_fold: Array  # each row's value on the line that was fitted without it
    sigma: float


def fit_index(
    contrast: Contrast, pieces: Sequence[InputPieces], effect: Array, cost: Array
) -> Index | None:
    """Fit the line, given the effects found so far; None if the rows are too few."""
    features: list[Feature] = [(piece,) for p in pieces for piece in p.main[:5]]
    rows = contrast.rows
    inputs = sum(bool(p.main) for p in pieces)
    if inputs < 2 or len(features) > min(_MOST_LINES, rows.nobs / _FEWEST_ROWS):
        return None
    lines = Features(features)(contrast.inputs)
    # Rows that the offer does not move weigh nothing, so any divisor will do.
    takeup = np.where(contrast.takeup > 0, contrast.takeup, 1)
    variance = contrast.chance * (1 - contrast.chance) * takeup
    ystar = effect + contrast.assigned * contrast.residuals(effect) / variance
    weights = contrast.weights * contrast.takeup**2
    blocks = ArrayBlocks(
        Block(
            position=rows.position,
            outcome=rows.outcome,
            arm=(rows.arm > 0).astype(np.int8),
            design=np.vstack([np.ones(len(rows)), lines]),
            cost=cost[None],
            weights=weights if np.ptp(weights) or rows.counts is not None else None,
            counts=rows.counts,
            groups=rows.groups,
            transformed=ystar[None],
            fold=rows.fold,
        )
    )
    problem = Problem(blocks, design_moments(blocks), Objective(Logistic()))
    sampling = Sampling(n_cluster_dims=0 if rows.groups is None else 1)
    choice = choose_sigma(LinearFamily(problem, FOLDS), Search(), sampling)
    if choice is None:
        return None
    by_fold = choice.best.fit.solutions[1:]
    slopes = np.array([problem.moments.to_params(s.coef)[0, 1:] for s in by_fold])
    mean = np.average(lines, 1, weights)
    values = slopes @ (lines - mean[:, None])
    # A small sigma exaggerates slopes, and more so in some folds than in others.
    sd = np.sqrt(np.average(values**2, 1, weights)).clip(1e-300)[:, None]
    average = (slopes / sd).mean(axis=0)
    return Index(
        score=FeatureSum.of(-average @ mean, features, average),
        out_of_fold=(values / sd)[rows.fold, np.arange(len(rows))],
        sigma=choice.best.sigma,
    )
