"""Refuse a column that the formula's dot brought in, and that follows treatment."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block
from pacate._data.experiment import Experiment
from pacate._formula.dot import as_term
from pacate._inference.balance import Draw, measure_gaps, probes_of
from pacate._typing import Array, Sums
from pacate._util import listing
from pacate.exceptions import DataError

_PLAIN_Z = 5.3  # by chance, once in ten million columns
_PLAIN_SIZE = 0.1  # standard deviations
_TIED_Z = 3  # suffices for a column that is also tied to the outcome
_TIED_CHANCE = 1e-9
_PAIRS, _FEWEST_PAIRS = 5000, 100  # of rows: drawn from a block; that must differ
_SAME_ORDER = 0.998  # of the pairs that differ


class _Ties(NamedTuple):
    """How each probe goes with the outcome."""

    same: Array  # it is the outcome, or says just whether that is 0
    nested: Array  # one of the two is 0 wherever the other is


class _Order(NamedTuple):
    """How each column ranks the rows, beside the outcome or its negative."""

    same: Array  # it ties and ranks them alike, as a copy on any scale does
    never_reversed: Array  # it may tie more of them, as a rounded copy does


def refuse_dotted_outcomes(
    experiment: Experiment, draw: Callable[[Block], Draw]
) -> None:
    info = experiment.info
    design = info.design
    column_of = {
        j: column
        for piece, span in design.spans()
        if len(piece.factors) == 1
        and (column := design.factors[piece.factors[0]].expression.bare) in info.dotted
        for j in span
    }
    blocks = experiment.blocks
    probes = probes_of(blocks, lambda b: b.design, design.names, design.coded_levels)
    if not len(probes.source):
        return

    def values(block: Block) -> Array:
        x = probes.values(block)
        # A rare purchase shows best by whether it was made.
        return np.vstack([x, x != 0])

    gaps = measure_gaps(blocks, values, draw, info.sampling)
    ties = _ties(experiment, values, np.tile(probes.source, 2))
    z = gaps.z.max(axis=0)
    moved = ((gaps.z > _PLAIN_Z) & (np.abs(gaps.size) > _PLAIN_SIZE)).any(axis=0)
    moved |= ties.nested & (z > _TIED_Z)
    # Without a random draw, a confounder differs between the arms too.
    moved &= info.outcome_settings.propensity_model is None
    reasons: dict[str, str] = {}
    for i in np.flatnonzero(moved | ties.same).tolist():
        if (column := column_of.get(probes.source[i % len(probes.source)])) is not None:
            size = np.abs(gaps.size[:, i]).max()
            differs = f"differs with the treatment by {size:.2f} sd, z = {z[i]:.1f}"
            reasons.setdefault(
                column, "repeats the outcome" if ties.same[i] else differs
            )
    if reasons:
        raise DataError(_message(reasons))


def _message(reasons: dict[str, str]) -> str:
    found = "; ".join(f"{name!r} {why}" for name, why in reasons.items())
    terms = " ".join(f"- {as_term(name)}" for name in reasons)
    return (
        f"The formula's dot brings in {listing(reasons, 20)}, which seem to have been "
        f"measured after treatment: {found}. Only what is known beforehand can say "
        f'whom to treat, so write "... ~ . {terms}". If it was known beforehand, the '
        "arms were not drawn alike for all rows: pass strata=, groups= or propensity=, "
        "or name the column in the formula to keep it."
    )


def _order(experiment: Experiment) -> _Order:
    """Compare pairs of rows. Unlike a probe, this clips no tail and fills no gap."""

    def sums(block: Block) -> Sums:
        pairs = _PAIRS if len(block) else 0
        first, second = np.random.default_rng(0).integers(len(block), size=(2, pairs))
        x = np.sign(block.design[:, first] - block.design[:, second])
        y = np.sign(block.outcome[first] - block.outcome[second])
        differ = np.abs(x) + np.abs(y) > 0
        return [kind.sum(axis=1) for kind in (x * y > 0, x * y < 0, differ)]

    rising, falling, differ = experiment.blocks.reduce(sums)
    alike = np.maximum(rising, falling) >= _SAME_ORDER * differ
    return _Order(
        same=alike & (differ >= _FEWEST_PAIRS),
        never_reversed=np.minimum(rising, falling) == 0,
    )


def _ties(
    experiment: Experiment, values: Callable[[Block], Array], source: Array
) -> _Ties:
    """``source`` is the design's column from which each of the values is made."""

    def sums(block: Block) -> Sums:
        x = values(block)
        y = block.outcome
        x_on = x != 0
        y_on = y != 0
        counts = [x_on.sum(axis=1), y_on.sum(), (x_on & y_on).sum(axis=1), len(y)]
        return counts, [x.sum(axis=1), y.sum(), (x**2).sum(axis=1), y @ y, x @ y]

    (x_on, y_on, both, rows), (x, y, xx, yy, xy) = experiment.blocks.reduce(sums)
    inside = (both == x_on) & ((y_on / rows) ** x_on < _TIED_CHANCE)
    around = (both == y_on) & ((x_on / rows) ** y_on < _TIED_CHANCE)
    x_spread = xx - x**2 / rows
    y_spread = yy - y**2 / rows
    collinear = (xy - x * y / rows) ** 2 > 0.998 * x_spread * y_spread
    collinear &= x_spread > 1e-9 * xx
    order = _order(experiment)
    # An earlier measure of a stable outcome is collinear too, but reverses some pairs.
    copied = order.same[source] | (collinear & order.never_reversed[source])
    return _Ties(same=(inside & around) | copied, nested=inside | around)
