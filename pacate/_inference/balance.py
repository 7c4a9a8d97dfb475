"""How far columns differ between the arms, beyond what the random draw allows.

For a column x, and a contrast a of the arms that has mean 0 if they were drawn as
stated, the gap is the weighted mean of a (x - mean of x). Of several variances for it
the largest is used, so that a rare level or a few clusters cannot raise a false alarm.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pacate._backends.blocks import ArrayBlocks, Block, Blocks, one_in_each_run
from pacate._backends.folds import hash_integers
from pacate._outcomes.features import EQUAL, MISSING, Features
from pacate._outcomes.mean_covariance import Sampling, UnitTotals, sum_over_units
from pacate._outcomes.pieces import learn_pieces
from pacate._typing import Array, Label, Sums

_SAMPLE_ROWS = 20_000  # from which to learn levels and ranges
_TEACHING_ROWS = 2000  # of a block
_MOST_LEVELS = 30  # of one column
_WORTH_A_SECOND_LOOK = 3  # standard errors


class Draw(NamedTuple):
    """Each row's contrast of a treated arm with the control, and its variance."""

    contrast: Array  # (treated arms, rows)
    variance: Array


def arm_draw(block: Block) -> Draw:
    chance = np.asarray(block.propensity)
    member = block.membership()
    contrast = (member[1:] - member[0]) / block.own(chance)
    return Draw(contrast, 1 / chance[1:] + 1 / chance[0])


class Probes(NamedTuple):
    """Numbers to compare between the arms, each made from one column of a matrix."""

    values: Callable[[Block], Array]
    source: Sequence[int]
    names: Sequence[str]


def probes_of(
    blocks: Blocks,
    matrix: Callable[[Block], Array],
    names: Sequence[str],
    levels: Mapping[int, Sequence[Label]] | None,
) -> Probes:
    """Probe columns as they are or, if they are coded, by their levels and gaps."""
    if not isinstance(blocks, ArrayBlocks):
        return Probes(matrix, range(len(names)), names)
    rows = blocks.rows
    if levels is None and not np.isnan(matrix(rows).sum()):
        return Probes(matrix, range(len(names)), names)
    rows = rows.take(one_in_each_run(len(rows), max(len(rows) // _SAMPLE_ROWS, 1)))
    learned = learn_pieces(matrix(rows), rows.units, levels or ())
    pieces = [piece for own in learned for piece in own.main[:_MOST_LEVELS]]
    labels = []
    for piece in pieces:
        label = names[piece.input]
        if piece.shape == MISSING:
            label += " (whether it is missing)"
        elif piece.shape == EQUAL and levels is not None:
            label += f"[{levels[piece.input][int(piece.low)]}]"
        labels.append(label)
    features = Features([(piece,) for piece in pieces])
    return Probes(lambda b: features(matrix(b)), [p.input for p in pieces], labels)


class Gaps(NamedTuple):
    """For each treated arm and probe, how its mean differs from the control's."""

    size: Array  # in the probe's standard deviations
    z: Array  # the absolute normal deviate of the same tail probability
    lopsided: Array  # whether it is an indicator that one arm all but lacks


class _RowSums(NamedTuple):
    """Totals of 1, x and x squared, under some weights of the rows."""

    weight: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, weights: Array, x: Array, squares: Array) -> _RowSums:
        return cls(weights.sum(axis=1)[:, None], weights @ x.T, weights @ squares.T)

    def about(self, mean: Array) -> Array:
        """Return the total of squared deviations, or 0 if it is lost in rounding."""
        total = self.second - 2 * mean * self.first + mean**2 * self.weight
        return np.where(total > 1e-11 * self.second, total, 0)


def measure_gaps(
    blocks: Blocks,
    values: Callable[[Block], Array],
    draw: Callable[[Block], Draw],
    sampling: Sampling,
) -> Gaps:
    def sums(block: Block) -> Sums:
        x = values(block)
        contrast, variance = draw(block)
        weights = block.row_weights
        squared_weights = block.weigh_one(weights)
        every = [weights[None], weights * contrast]
        every += [squared_weights * contrast**2, squared_weights * variance]
        return [*_RowSums.of(np.vstack(every), x, np.square(x))]

    totals = blocks.reduce(sums)
    arms = (len(totals[0]) - 1) // 3
    by_kind = (np.split(total, [1, 1 + arms, 1 + 2 * arms]) for total in totals)
    plain, contrasted, seen, expected = map(_RowSums, *by_kind)
    mean = plain.first / plain.weight
    gap = contrasted.first - mean * contrasted.weight
    sd = np.sqrt(plain.about(mean) / plain.weight)
    z = _ratio(np.abs(gap), np.sqrt(np.maximum(seen.about(mean), expected.about(mean))))
    # Allowing for clusters can only lower z, so most columns need no second pass.
    suspects = np.flatnonzero((z > _WORTH_A_SECOND_LOOK).any(axis=0))
    if sampling.n_cluster_dims and len(suspects):

        def centred(block: Block) -> Array:
            return values(block)[suspects] - mean[0, suspects, None]

        by_cluster = _cluster_z(blocks, centred, draw, sampling)
        z[:, suspects] = np.minimum(z[:, suspects], by_cluster.reshape(arms, -1))
    indicator = np.isclose(plain.first, plain.second)
    lopsided = indicator & (np.abs(gap) > plain.first)
    return Gaps(_ratio(gap / plain.weight, sd), z, lopsided)


class JointGap(NamedTuple):
    """How the arms differ in the sum of the probes that best tells them apart."""

    size: float = 0.0
    z: float = 0.0
    weights: Array = np.empty(0)  # of the standardised probes


def joint_gap(
    blocks: Blocks,
    values: Callable[[Block], Array],
    draw: Callable[[Block], Draw],
    sampling: Sampling,
) -> JointGap:
    """Find what no one column shows, such as the rise from a past value to a later one.

    Each block learns that sum on some of its units, and it is tested on the others.
    """

    def learn(block: Block) -> tuple[Array, Array]:
        """Return the weights, and each row's sum: 0 for those that taught them."""
        x = values(block)
        contrast = draw(block).contrast
        unit = block.position if block.groups is None else block.groups[0]
        one_in = max(len(block) // _TEACHING_ROWS, 2)
        teaches = hash_integers(unit, 0) % one_in == 0
        if block.counts is not None or teaches.sum() < 2 * len(x) + 20:
            return np.zeros(len(x)), np.zeros((len(contrast), len(block)))
        own = x[:, teaches]
        target = contrast[:, teaches]
        mean = own.mean(axis=1, keepdims=True)
        sd = own.std(axis=1, keepdims=True)
        sd[sd <= 1e-9 * np.abs(mean)] = np.inf
        own = (own - mean) / sd
        gram = own @ own.T + 1e-7 * teaches.sum() * np.eye(len(x))
        weights = np.linalg.solve(gram, own @ target.T)
        slopes = (weights / sd).T
        return np.abs(weights).sum(axis=1), (slopes @ x - slopes @ mean) * ~teaches

    gaps = measure_gaps(blocks, lambda block: learn(block)[1], draw, sampling)
    # Only a sum that points the way it was learned counts. In pairs it points back.
    size = np.diag(gaps.size)
    z = np.diag(gaps.z) * (np.diag(gaps.size) > 0)
    if z.max() < _WORTH_A_SECOND_LOOK:
        return JointGap()
    weights = blocks.reduce(lambda block: learn(block)[0])
    return JointGap(float(size[z.argmax()]), float(z.max()), weights)


def _ratio(above: Array, below: Array) -> Array:
    return np.where(below > 0, above / np.where(below > 0, below, 1), 0)


def _cluster_z(
    blocks: Blocks,
    centred: Callable[[Block], Array],
    draw: Callable[[Block], Draw],
    sampling: Sampling,
) -> Array:
    """Test the gaps with clusters as the units, in whichever dimension is weaker."""

    def columns(block: Block) -> Array:
        x = centred(block)
        contrast, variance = draw(block)
        products = [a * x for a in (*contrast, *np.sqrt(variance))]
        mix = contrast.sum(axis=0)
        return np.vstack([*products, mix, mix**2])

    found = sum_over_units(
        blocks, columns, Sampling(n_cluster_dims=sampling.n_cluster_dims), _cluster_sums
    )
    return np.min([_z_of(*sums) for _, sums in found[:2]], axis=0)


def _cluster_sums(units: UnitTotals) -> Sums:
    gap, scaled = np.split(units.values[:-2], 2)
    first, second = units.values[-2:]
    # Where a cluster's rows share one arm, its draw adds a known variance.
    drawn_whole = first**2 > 0.999 * second * units.weights
    weights = units.weights
    return [
        gap.sum(axis=1),
        (gap**2).sum(axis=1),
        gap @ weights,
        scaled**2 @ drawn_whole,
        np.array([len(weights), weights.sum(), weights @ weights]),
    ]


def _z_of(
    gap: Array, squares: Array, cross: Array, known: Array, sizes: Array
) -> Array:
    count, weight, squared_weight = sizes
    mean = gap / weight
    spread = squares - 2 * mean * cross + mean**2 * squared_weight
    df = max(weight**2 / squared_weight - 1, 1)  # of as many equal clusters
    t = np.abs(gap) / np.sqrt(spread.clip(1e-300) * count / max(count - 1, 1))
    by_spread = -special.ndtri(special.stdtr(df, -t))
    return np.minimum(by_spread, np.abs(gap) / np.sqrt(known.clip(1e-300)))
