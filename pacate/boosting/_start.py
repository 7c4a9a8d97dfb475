"""What the trees start from: baseline risk, a shrunken line, and a linear index."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import ArrayBlocks, Block
from pacate._data.experiment import ExperimentInfo
from pacate._fitting.design_moments import design_moments
from pacate._fitting.objective import Objective
from pacate._fitting.problem import Problem
from pacate._fitting.sigma_path import Search, choose_sigma
from pacate._inference.shrinkage import shrink_least_squares, term_bases
from pacate._linear.family import LinearFamily
from pacate._outcomes.boosted_nuisance import TreesAndRidge
from pacate._outcomes.encoding import LinearEncoding
from pacate._outcomes.mean_covariance import Sampling
from pacate._policy.trees import AdditiveModel
from pacate._typing import Array
from pacate.boosting._booster import plain_trees

# The probability that effects vary above which the line is used, and above which a
# profit-aligned index is tried.
_USE_LINE, _TRY_INDEX = 0.5, 0.99


@dataclass(frozen=True)
class Start:
    """The linear parts of a boosted fit.

    What a fold's trees get was fitted without that fold. Otherwise a held-out row's
    own outcome would help to decide when they stop.
    """

    encoding: LinearEncoding
    risk: list[AdditiveModel]  # the outcome model as an input, if there is one
    inputs: Array  # the design, then any risk
    columns: Array  # a constant, the encoded design, then any risk
    line: Array  # (arms, columns), fitted to all rows
    fold_lines: Sequence[Array]
    fold_indices: Sequence[Array]  # each (arms, columns), or empty if there is no index


def fit_start(
    rows: Block, info: ExperimentInfo, objective: Objective, folds: int
) -> Start:
    categorical = info.design.coded_levels or {}
    encoding = LinearEncoding.learn(rows.design, categorical)
    inputs = rows.design
    encoded = encoding(inputs)
    sources = encoding.inputs
    risk = []
    if rows.baseline is not None and np.ptp(baseline := rows.baseline.mean(axis=0)):
        # Effects often follow baseline risk. The cross-fitted predictions are copied
        # by a model of the design alone, which a stored rule can then compute.
        weights = rows.row_weights
        model = TreesAndRidge(inputs, encoded, baseline, weights, categorical)
        risk = [
            AdditiveModel(
                model.constant, model.slopes, plain_trees(model.booster, model.scale)
            )
        ]
        predicted = model.predict(inputs, encoded)
        inputs = np.vstack([inputs, predicted])
        encoded = np.vstack([encoded, predicted])
        sources = np.append(sources, -1)
    columns = np.vstack([np.ones(len(rows)), encoded])
    terms = {
        frozenset([j]): (np.flatnonzero(sources == j) + 1).tolist()
        for j in set(sources)
    }
    linear = replace(rows, design=columns, controls=None, baseline=None)
    lines = _shrunken_lines(linear, terms, objective, info.sampling, folds)
    indices = [lines.whole[:0]] * folds
    if lines.prob_varies.max() > _TRY_INDEX:
        indices = (
            _indices(linear, len(risk), objective, info.sampling, folds) or indices
        )
    return Start(encoding, risk, inputs, columns, lines.whole, lines.by_fold, indices)


def _problem(rows: Block, objective: Objective) -> Problem:
    blocks = ArrayBlocks(rows)
    return Problem(blocks, design_moments(blocks), objective)


class _Lines(NamedTuple):
    """(arms, columns) coefficients, fitted to all rows and without each fold."""

    whole: Array
    by_fold: list[Array]
    prob_varies: Array  # by arm


def _shrunken_lines(
    rows: Block,
    terms: dict[frozenset[int], list[int]],
    objective: Objective,
    sampling: Sampling,
    folds: int,
) -> _Lines:
    """Fit each arm's shrunken line, or its mean if the effect is probably constant."""

    def shrunken(own: Block) -> tuple[Array, Array]:
        problem = _problem(own, objective)
        bases = term_bases(problem.moments, terms)
        posterior = shrink_least_squares(problem, bases, sampling)
        return problem.moments.to_params(posterior.coef), posterior.prob_varies

    whole, prob_varies = shrunken(rows)
    flat = prob_varies <= _USE_LINE

    def flattened(params: Array, own: Block) -> Array:
        params[flat] = 0
        params[flat, 0] = own.weigh(own.ystar[flat]).sum(axis=1) / own.sum_weights
        return params

    by_fold = []
    for k in range(folds):
        train = rows.take(np.flatnonzero(rows.fold != k))
        params = np.zeros_like(whole) if flat.all() else shrunken(train)[0]
        by_fold.append(flattened(params, train))
    return _Lines(flattened(whole, rows), by_fold, prob_varies)


def _indices(
    rows: Block, risks: int, objective: Objective, sampling: Sampling, folds: int
) -> list[Array] | None:
    """Fit each fold's profit-aligned line; None unless a finite sigma is chosen."""
    # Without the risk, which the trees have already, and which is not linear.
    design = rows.design[: len(rows.design) - risks]
    problem = _problem(replace(rows, design=design), objective)
    choice = choose_sigma(LinearFamily(problem, folds), Search(folds=folds), sampling)
    if choice is None or math.isinf(choice.best.sigma):
        return None
    fits = [problem.moments.to_params(s.coef) for s in choice.best.fit.solutions[1:]]
    return [np.pad(params, [(0, 0), (0, risks)]) for params in fits]
