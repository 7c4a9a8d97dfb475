"""Boosted effects at one sigma: a model for each fold, all stopped together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import lightgbm
import numpy as np

from pacate._backends.blocks import ArrayBlocks, Block, NumberedRows, numbered
from pacate._backends.threads import map_in_order, single_threaded_blas
from pacate._data.experiment import ExperimentInfo
from pacate._fitting.objective import Objective
from pacate._fitting.sigma_path import (
    Candidate,
    Choice,
    ModelFamily,
    Search,
    choose_sigma,
)
from pacate._outcomes.cross_fitting import with_checked_folds
from pacate._outcomes.encoding import LinearEncoding
from pacate._outcomes.mean_covariance import RowValues, estimate_means, linear_in_ystar
from pacate._policy.trees import AdditiveModel, Tree, TreeEffects
from pacate._typing import Array, Tick
from pacate._util import progress_bar
from pacate.boosting._booster import FoldBooster, binned
from pacate.boosting._start import fit_start

# Y* is scaled to variance 1, so a leaf of n rows moves n / (n + lambda_l2) of the way
# to its mean. The first setting suits the faint signals of real trials. The second
# follows it only where there is detail left to find.
_SETTINGS = (
    {"num_leaves": 6, "learning_rate": 0.15, "lambda_l2": 1000},
    {"num_leaves": 16, "learning_rate": 0.1, "lambda_l2": 20},
)
_PATIENCE = 20
_ROUNDS_AT_ONCE = 10


class Ensemble(NamedTuple):
    """The folds' models, after any number of rounds."""

    effects: Sequence[Array]  # of each fold's model, on all rows
    trees: Sequence[Sequence[Sequence[Tree]]]  # by fold, then by arm
    rounds: int
    setting: int  # the last of ``_SETTINGS`` that helped
    cut_short: bool = False  # the held-out loss was still falling at the limit


class BoostedFamily(ModelFamily[Ensemble]):
    """Boosted trees, for rows that are in folds."""

    grid = (1, 0.5, 0.25)

    def __init__(
        self,
        rows: Block,
        info: ExperimentInfo,
        objective: Objective,
        folds: int,
        max_rounds: int,
        tick: Tick,
    ) -> None:
        self._rows = rows
        self._info = info
        self._objective = objective
        self._folds = range(folds)
        self._max_rounds = max_rounds
        self._tick = tick
        self._start = fit_start(rows, info, objective, folds)
        self.held_out = numbered(rows)

    def least_squares(self, alpha: float) -> Candidate[Ensemble]:
        lines = [line @ self._start.columns for line in self._start.fold_lines]
        best = Ensemble(lines, [[[] for _ in line] for line in lines], 0, 0)
        for setting in range(len(_SETTINGS)):
            grown = self._boost(best._replace(setting=setting), math.inf)
            if not self._clearly_better(grown, best):
                break
            best = grown
        return Candidate(math.inf, alpha, best)

    def rms_margin(self, least_squares: Ensemble) -> float:
        # With no sign of anything beyond a line, smaller sigmas could only fit noise.
        indexed = len(self._start.fold_indices[0])
        return (
            super().rms_margin(least_squares)
            if least_squares.rounds or indexed
            else 0.0
        )

    def fit(self, sigma: float, start: Candidate[Ensemble]) -> Candidate[Ensemble]:
        grown = self._boost(start.fit, sigma)
        cut_short = grown.cut_short or start.fit.cut_short
        return Candidate(sigma, start.alpha, grown._replace(cut_short=cut_short))

    def predictor(self, fits: Sequence[Ensemble]) -> Callable[[NumberedRows], Array]:
        effects = np.array([self.out_of_fold(fit) for fit in fits])
        return lambda block: effects[..., block.place]

    def out_of_fold(self, fit: Ensemble) -> Array:
        """Return each row's effects from the model that did not learn from it."""
        return np.select([self._rows.fold == k for k in self._folds], list(fit.effects))

    def _clearly_better(self, new: Ensemble, old: Ensemble) -> bool:
        """Say whether held-out squared error fell by more than its standard error."""
        predict = self.predictor([new, old])

        def gain(block: NumberedRows) -> RowValues:
            a, b = predict(block)
            return linear_in_ystar(
                block,
                lambda ystar: 2 * ((a - b) * ystar).sum(axis=0)[None],
                (a**2 - b**2).sum(axis=0),
            )

        means = estimate_means(self.held_out, gain, self._info.sampling)
        return bool(means.mean[0] > means.se[0])

    def _inputs(self, fold: int) -> Array:
        start = self._start
        index = start.fold_indices[fold] @ start.columns
        return np.vstack([start.inputs, index]) if len(index) else start.inputs

    @cached_property
    def _binned(self) -> list[lightgbm.Dataset]:
        """Each fold's inputs, which differ only by any index."""
        categorical = self._info.design.coded_levels or {}
        if not len(self._start.fold_indices[0]):
            return [binned(self._start.inputs, categorical)] * len(self._folds)
        return [
            *map_in_order(lambda k: binned(self._inputs(k), categorical), self._folds)
        ]

    def _boost(self, start: Ensemble, sigma: float) -> Ensemble:
        """Add trees until the folds' total held-out loss stops falling."""
        rows = self._rows
        unit = float(rows.ystar.std())
        if not (unit and self._max_rounds):
            return start
        terms = partial(
            self._objective,
            ystar=rows.ystar,
            cost=rows.cost,
            sigma=sigma,
            curvature=False,
        )
        setting = _SETTINGS[start.setting]
        boosters = [
            FoldBooster(data, rows, k, start.effects[k], terms, unit, setting)
            for k, data in enumerate(self._binned)
        ]
        best = tried = 0
        while tried <= min(best + _PATIENCE, self._max_rounds):
            more = min(_ROUNDS_AT_ONCE, self._max_rounds + 1 - tried)
            list(map_in_order(partial(FoldBooster.advance, rounds=more), boosters))
            losses = np.sum([b.losses for b in boosters], axis=0)
            best = int(np.argmin(losses))
            tried = len(losses)
            self._tick()

        def result(k: int) -> tuple[Array, list[list[Tree]]]:
            effects, added = boosters[k].result(
                best, self._inputs(k), 1 / len(boosters)
            )
            return effects, [
                [*a, *b] for a, b in zip(start.trees[k], added, strict=True)
            ]

        effects, trees = zip(*map_in_order(result, self._folds), strict=True)
        return Ensemble(
            effects, trees, start.rounds + best, start.setting, best == self._max_rounds
        )

    def effects(self, fit: Ensemble) -> TreeEffects:
        """Return the line fitted to all rows, plus the mean of the folds' trees."""
        start = self._start
        shared = len(self._start.inputs)
        if not (fit.rounds or start.line[:, 1:].any()):
            constants = [AdditiveModel(line[0], np.empty(0)) for line in start.line]
            return TreeEffects(
                LinearEncoding.learn(np.empty((0, 0)), ()), [], constants
            )
        indices = [
            AdditiveModel(p[0], p[1:]) for index in start.fold_indices for p in index
        ]

        def relocated(tree: Tree, fold: int) -> Tree:
            """Point a tree at its own fold's indices, among those of all folds."""
            shift = fold * len(start.fold_indices[fold])
            splits = [(j + shift * (j >= shared), *rest) for j, *rest in tree.splits]
            return Tree(splits, tree.leaves)

        arms = [
            AdditiveModel(
                line[0],
                line[1:],
                [relocated(t, k) for k in self._folds for t in fit.trees[k][arm]],
            )
            for arm, line in enumerate(start.line)
        ]
        return TreeEffects(start.encoding, [*start.risk, *indices], arms)


class BoostedFit(NamedTuple):
    """The chosen effects, how they were chosen, and the rows as they were held out."""

    effects: TreeEffects
    choice: Choice[Ensemble]
    rows: Block
    out_of_fold: Array


def fit_boosted(
    rows: Block,
    info: ExperimentInfo,
    objective: Objective,
    search: Search,
    max_rounds: int,
    progress: bool,
) -> BoostedFit:
    rows = with_checked_folds(
        ArrayBlocks(rows), search.folds, info.spec.seed, info.arms
    ).rows
    with single_threaded_blas(), progress_bar(None, "Rounds", progress) as bar:
        tick = partial(bar.update, _ROUNDS_AT_ONCE)
        family = BoostedFamily(rows, info, objective, search.folds, max_rounds, tick)
        choice = choose_sigma(family, search, info.sampling)
    assert choice is not None  # boosting cannot diverge
    best = choice.best.fit
    return BoostedFit(family.effects(best), choice, rows, family.out_of_fold(best))
