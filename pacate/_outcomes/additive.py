"""The additive outcome model: a cross-fitted, penalised sum of a curve for each input.

It is logistic for an outcome with two values, and otherwise linear. Each arm adds a
constant on that scale. The penalty is chosen on the held-out folds.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pacate._backends.blocks import Block, Blocks, sum_by_label
from pacate._backends.threads import single_threaded_blas
from pacate._outcomes.features import Feature, Features, FeatureSum
from pacate._outcomes.linear_nuisance import controls_of
from pacate._outcomes.pieces import InputPieces, learn_pieces
from pacate._typing import Array

_MOST_CURVED = 80  # inputs; the others get a line
_SEGMENT_SCALE = 0.5  # prior size of a segment's own slope, beside the line's
_RARE_LEVEL_SD = 0.2  # a rarer level gets the prior of one this common, and no wider
_PENALTIES = 10.0 ** np.arange(7, -2.1, -0.5)
_MOST_ITERATIONS = 8
_MOST_LOG_ODDS = 12
_MOST_STORED = 200  # features
_NEGLIGIBLE = 0.01  # the sd of the features that are not stored, over that of all
_ARM_PENALTY = 0.04  # so that an arm without events has finite log odds


class Baseline(NamedTuple):
    """A fitted additive model. The score is the log odds, or the outcome in its sd."""

    score: FeatureSum  # of a control row: the mean of the folds' models
    out_of_fold: Array  # each row's score, by the model that did not see it
    by_arm: Array  # (all arms, rows): outcomes predicted likewise
    arm_shifts: Array  # (all arms,): what each adds to the score
    logistic: bool
    origin: float  # the outcome is this plus the unit times the score, or its chance
    unit: float
    pieces: Sequence[InputPieces]
    folds: FoldModels


class _Columns(NamedTuple):
    """Features, with what centres them and scales them to one prior."""

    features: list[Feature]
    laid_out: Features
    mean: Array
    sd: Array
    scale: Array
    group: Array  # features of one input and kind are relevant together

    def __call__(self, inputs: Array, arm: Array, arms: int) -> Array:
        """Return a constant, the treated arms' indicators, and the features."""
        member = arm == np.arange(arms)[:, None]
        member[0] = True
        centred = (self.laid_out(inputs) - self.mean[:, None]) * self.scale[:, None]
        return np.vstack([member, centred])

    def as_sum(self, constant: float, coefficients: Array) -> FeatureSum:
        """Return a fitted score, without the features that hardly move it."""
        slopes = coefficients * self.scale
        variance = (slopes * self.sd) ** 2
        order = np.argsort(variance, kind="stable")
        matters = np.cumsum(variance[order]) > _NEGLIGIBLE**2 * variance.sum()
        kept = np.sort(order[matters][-_MOST_STORED:])
        features = [self.features[i] for i in kept]
        constant -= slopes[kept] @ self.mean[kept]
        return FeatureSum.of(constant, features, slopes[kept])


class FoldModels(NamedTuple):
    """The model that left out each fold. It can serve rows beyond those fitted."""

    columns: _Columns
    coefficients: Array  # (folds, columns)
    logistic: bool
    origin: float
    unit: float
    levels: Array | None = None  # (strata, folds): added to the predicted outcomes

    def score(self, rows: Block) -> Array:
        """Return each row's score as a control, by the model without its fold."""
        inputs = controls_of(rows)
        fold = np.asarray(rows.fold)
        slopes = self.coefficients[:, len(rows.cost) + 1 :] * self.columns.scale
        score = (self.coefficients[:, 0] - slopes @ self.columns.mean)[fold]
        for span in self.columns.laid_out.spans(len(rows)):
            by_fold = slopes @ self.columns.laid_out(inputs[:, span])
            score[span] += np.take_along_axis(by_fold, fold[None, span], 0)[0]
        return score

    def ranking(self, rows: Block, score: Array) -> Array:
        """Remove the folds' constants, whose chance gaps would pass for a ranking."""
        constants = self.coefficients[:, 0]
        return score - constants[rows.fold] + constants.mean()

    def arm_shifts(self, arms: int) -> Array:
        return np.pad(self.coefficients[:, 1:arms], [(0, 0), (1, 0)])

    def outcomes(self, rows: Block, score: Array) -> Array:
        """Return (all arms, rows) predicted outcomes."""
        by_arm = score + self.arm_shifts(len(rows.cost) + 1)[rows.fold].T
        by_arm = special.expit(by_arm) if self.logistic else by_arm
        by_arm = self.origin + self.unit * by_arm
        if self.levels is None:
            return by_arm
        return by_arm + self.levels[rows.strata, rows.fold]

    def with_levels_of(self, blocks: Blocks) -> FoldModels:
        """Learn each stratum's level from all its rows, which a sample may lack."""
        if not blocks.stratified:
            return self
        plain = self._replace(levels=None)

        def cells(block: Block) -> _Cells:
            return _cells(block, plain, plain.score(block))

        totals = blocks.reduce(cells, _merged)
        return self._replace(levels=_stratum_levels(totals, len(self.coefficients)))


class _Cells(NamedTuple):
    """Sums over the rows that share a stratum and a fold."""

    codes: Array  # the stratum times the number of folds, plus the fold
    sums: Array  # (cells, 3): weighted residuals, weights and units


class _FoldSums(NamedTuple):
    """Each fold's sums for a weighted regression of a working outcome."""

    gram: Array  # (folds, columns, columns)
    cross: Array  # (folds, columns)

    def without(self, fold: int) -> tuple[Array, Array]:
        return self.gram.sum(0) - self.gram[fold], self.cross.sum(0) - self.cross[fold]

    def solve(self, penalties: Array) -> tuple[float, Array]:
        """Fit without each fold. Return the held-out loss and the coefficients."""
        coefficients = np.empty(self.cross.shape)
        for fold, penalty in enumerate(penalties):
            gram, cross = self.without(fold)
            factor = linalg.cho_factor(gram + np.diag(penalty), check_finite=False)
            coefficients[fold] = linalg.cho_solve(factor, cross, check_finite=False)
        fitted = np.einsum("kij,kj->ki", self.gram, coefficients)
        return float(np.vdot(coefficients, fitted - 2 * self.cross)), coefficients


def fit_additive(rows: Block, categorical: Collection[int]) -> Baseline:
    """Fit the outcome of rows that are in folds, on their controls or their design."""
    inputs = controls_of(rows)
    pieces = learn_pieces(inputs, rows.units, categorical)
    weights = rows.row_weights * rows.units.sum() / rows.sum_weights
    values = np.unique(rows.outcome[weights > 0])
    logistic = len(values) == 2
    if logistic:
        origin = values[0]
        unit = values[1] - values[0]
    else:
        origin = np.average(rows.outcome, weights=weights)
        unit = np.average((rows.outcome - origin) ** 2, weights=weights) ** 0.5 or 1.0
    outcome = (rows.outcome - origin) / unit
    with single_threaded_blas():
        columns = _columns(inputs, pieces, outcome, weights)
        coefficients, score = _fit_folds(
            rows, inputs, columns, outcome, weights, logistic
        )
    arms = len(rows.cost) + 1
    folds = FoldModels(columns, coefficients, logistic, float(origin), float(unit))
    if rows.strata is not None:
        levels = _stratum_levels(_cells(rows, folds, score), len(coefficients))
        folds = folds._replace(levels=levels)
    mean = coefficients.mean(axis=0)
    return Baseline(
        score=columns.as_sum(mean[0], mean[arms:]),
        out_of_fold=folds.ranking(rows, score),
        by_arm=folds.outcomes(rows, score),
        arm_shifts=folds.arm_shifts(arms).mean(axis=0),
        logistic=logistic,
        origin=float(origin),
        unit=float(unit),
        pieces=pieces,
        folds=folds,
    )


def _columns(
    inputs: Array, pieces: Sequence[InputPieces], outcome: Array, weights: Array
) -> _Columns:
    features: list[Feature] = []
    sizes = []
    floors = []
    group = []
    for j, own in enumerate(pieces):
        kinds = [
            ([own.line] if own.line else [], 1.0, 0.0),
            (own.segments, _SEGMENT_SCALE, 0.0),
            (own.levels, 1.0, _RARE_LEVEL_SD),
        ]
        for k, (listed, size, floor) in enumerate(kinds):
            features += [(piece,) for piece in listed]
            sizes += [size] * len(listed)
            floors += [floor] * len(listed)
            group += [3 * j + k] * len(listed)
    laid_out = Features(features)
    sums = np.zeros((3, len(features)))
    share = weights / weights.sum()
    centred = share * (outcome - share @ outcome)
    for span in laid_out.spans(len(outcome)):
        values = laid_out(inputs[:, span])
        sums += [values @ share[span], values**2 @ share[span], values @ centred[span]]
    mean, squares, covariance = sums
    sd = np.sqrt(np.maximum(squares - mean**2, 1e-12))
    source, kind = np.divmod(np.array(group, dtype=np.intp), 3)
    # With very many inputs, only those nearest to the outcome keep their curves.
    nearness = np.zeros(len(pieces))
    np.maximum.at(nearness, source, (kind == 1) * np.abs(covariance) / sd)
    curved = np.argsort(-nearness, kind="stable")[:_MOST_CURVED]
    kept = np.flatnonzero((kind != 1) | np.isin(source, curved))
    features = [features[i] for i in kept]
    scale = np.array(sizes) / np.maximum(sd, floors)
    group_codes = np.unique(np.array(group)[kept], return_inverse=True)[1]
    return _Columns(
        features, Features(features), mean[kept], sd[kept], scale[kept], group_codes
    )


def _fit_folds(
    rows: Block,
    inputs: Array,
    columns: _Columns,
    outcome: Array,
    weights: Array,
    logistic: bool,
) -> tuple[Array, Array]:
    """Return each fold's coefficients, and the control's score for each row.

    The logistic model is fitted by iteratively reweighted least squares. All folds
    share one set of working weights, so that an iteration is one pass over the rows.
    """
    arms = len(rows.cost) + 1
    fold = np.asarray(rows.fold)
    members = [np.flatnonzero(fold == k) for k in range(fold.max() + 1)]
    runs = [
        (k, own[span])
        for k, own in enumerate(members)
        for span in columns.laid_out.spans(len(own))
    ]
    events, sizes = (
        np.bincount(rows.arm, v, arms) for v in (weights * outcome, weights)
    )
    index = (
        special.logit((events + 0.5) / (sizes + 1))[rows.arm]
        if logistic
        else 0 * outcome
    )
    width = arms + len(columns.features)
    score = np.empty(len(rows))
    place = 8
    for _ in range(_MOST_ITERATIONS if logistic else 1):
        mean = special.expit(index) if logistic else index
        variance = (
            np.maximum(mean * (1 - mean), 1e-4) if logistic else np.ones(len(rows))
        )
        working = index + (outcome - mean) / variance
        root = np.sqrt(weights * variance)
        sums = _FoldSums(
            np.zeros((len(members), width, width)), np.zeros((len(members), width))
        )
        for k, own in runs:
            x = columns(inputs[:, own], rows.arm[own], arms) * root[own]
            sums.gram[k] += x @ x.T
            sums.cross[k] += x @ (root[own] * working[own])
        noise = None if logistic else (root * working) @ (root * working)
        coefficients, place = _penalised(
            sums, columns.group, arms, place, noise, weights.sum()
        )
        for k, own in runs:
            x = columns(inputs[:, own], 0 * rows.arm[own], arms)
            score[own] = coefficients[k] @ x
        before = index
        index = score + np.where(rows.arm > 0, coefficients[fold, rows.arm], 0)
        index = index.clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)
        if np.average((index - before) ** 2, weights=root**2) < 0.05**2:
            break
    return coefficients, score


def _penalised(
    sums: _FoldSums,
    group: Array,
    arms: int,
    place: int,
    squares: float | None,
    total_weight: float,
) -> tuple[Array, int]:
    """Fit at the penalty with the least held-out loss, searching from a place.

    Penalties that differ by input are then tried, and kept if that loss falls.
    ``squares`` is the outcome's sum of squares, or None if its noise is known to be 1.
    """
    fits: dict[int, tuple[float, Array]] = {}

    def penalties(place: int) -> Array:
        free = [1e-8, *[_ARM_PENALTY if squares is None else 1e-8] * (arms - 1)]
        return np.tile([*free, *[_PENALTIES[place]] * len(group)], (len(sums.gram), 1))

    while True:
        near = [p for p in (place, place - 1, place + 1) if 0 <= p < len(_PENALTIES)]
        fits.update({p: sums.solve(penalties(p)) for p in near if p not in fits})
        if (best := min(near, key=lambda p: fits[p][0])) == place:
            break
        place = best
    loss, coefficients = fits[place]
    if not len(group):
        return coefficients, place
    noise = 1.0 if squares is None else max((squares + loss) / total_weight, 1e-9)
    by_input = [
        _by_relevance(*sums.without(k), penalty, group, noise)
        for k, penalty in enumerate(penalties(place))
    ]
    own_loss, own = sums.solve(np.array(by_input))
    return (own if own_loss < loss else coefficients), place


def _by_relevance(
    gram: Array, cross: Array, penalty: Array, group: Array, noise: float
) -> Array:
    """Re-estimate each group's prior variance, by the updates of MacKay (1992).

    One further degree of freedom at the common variance keeps a weak group in.
    """
    penalty, slopes = penalty.copy(), slice(len(penalty) - len(group), None)
    common = 1 / penalty[-1]
    for _ in range(3):
        inverse = np.linalg.inv(gram + np.diag(penalty))
        squares = np.bincount(group, (inverse @ cross)[slopes] ** 2 / noise)
        freedom = np.bincount(group, (1 - penalty * np.diag(inverse))[slopes])
        variance = (squares + common) / (freedom.clip(0) + 1)
        penalty[slopes] = np.maximum(1 / variance[group], _PENALTIES[-1])
        common = np.median(variance)
    return penalty


def _cells(rows: Block, models: FoldModels, score: Array) -> _Cells:
    residual = rows.outcome - rows.own(models.outcomes(rows, score))
    weights = rows.row_weights
    strata = np.asarray(rows.strata, dtype=np.int64)
    codes = strata * len(models.coefficients) + np.asarray(rows.fold)
    values = np.array([weights * residual, weights, rows.units])
    return _Cells(*sum_by_label(codes, values))


def _merged(first: _Cells, second: _Cells) -> _Cells:
    codes = np.concatenate([first.codes, second.codes])
    sums = np.concatenate([first.sums, second.sums])
    return _Cells(*sum_by_label(codes, sums.T))


def _stratum_levels(cells: _Cells, folds: int) -> Array:
    """Return (strata, folds) shrunken mean residuals, each from the other folds."""
    strata, fold = np.divmod(cells.codes, folds)
    table = np.zeros((3, strata.max() + 1, folds))
    table[:, strata, fold] = cells.sums.T
    # The priors are numbers of units, whatever the scale of the weights.
    own = table[:2] * table[2].sum() / table[1].sum()
    own_total, own_size = own
    total, size = own.sum(axis=2, keepdims=True) - own

    def held_out_loss(level: Array) -> float:
        return float(np.vdot(level, own_size * level - 2 * own_total))

    options = [0 * total, *(total / (size + prior) for prior in (1000, 100, 10, 1))]
    return min(options, key=held_out_loss)
