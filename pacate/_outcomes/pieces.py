"""Learn from an input's values the pieces that can describe a dependence on it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pacate._formula.raw_design import FEWEST_ROWS, most_levels
from pacate._outcomes.features import ABOVE, EQUAL, MISSING, RAMP, Piece
from pacate._typing import Array
from pacate._util import round_between

_KNOTS = (0.01, 0.2, 0.4, 0.6, 0.8, 0.99)
_DECILES = np.arange(1, 10) / 10
_PERCENTILES = np.arange(1, 100) / 100
_NOISE_WIDTHS = 3  # standard deviations
_FENCE = 2  # interquartile ranges beyond a quartile
_SMALLEST_SIDE = 0.01  # of a step, as a share of the rows


class InputPieces(NamedTuple):
    """The pieces of one input."""

    line: Piece | None = None  # of a number; for two values, the step between them
    steps: Sequence[Piece] = ()
    bends: Sequence[Piece] = ()  # the line below the median, and above it
    segments: Sequence[Piece] = ()  # ramps between quantiles, which add up to any curve
    levels: Sequence[Piece] = ()  # the commonest first; a gap is one
    half: Piece | None = None  # the step that divides the rows most evenly
    # Lists a cut at every percentile, for placing a step closely. Few are ever needed.
    cuts: Callable[[], Sequence[float]] = tuple

    @property
    def main(self) -> list[Piece]:
        """What a regression would use."""
        return [*filter(None, [self.line]), *self.levels]


def learn_pieces(
    inputs: Array, counts: Array, categorical: Collection[int]
) -> list[InputPieces]:
    """Learn each input's pieces, from rows that stand for so many units."""
    most = most_levels(len(categorical)) + 2  # with the gaps, and all other levels
    return [
        _of_category(j, values, counts, most)
        if j in categorical
        else _of_number(j, values, counts)
        for j, values in enumerate(inputs)
    ]


def _of_category(j: int, values: Array, counts: Array, most: int) -> InputPieces:
    codes = np.nan_to_num(values, nan=-1).astype(np.intp) + 1  # 0 is a gap
    sizes = np.bincount(codes, counts)
    common = np.argsort(-sizes, kind="stable")[:most]
    common = common[np.minimum(sizes, sizes.sum() - sizes)[common] >= FEWEST_ROWS]
    if len(common) == np.count_nonzero(sizes) == 2:  # each says all that the other does
        common = np.sort(common)[1:]
    return InputPieces(
        levels=[
            Piece(j, EQUAL, float(code - 1)) if code else Piece(j, MISSING)
            for code in common
        ]
    )


def _of_number(
    j: int, values: Array, counts: Array, knots: Sequence[float] = _KNOTS
) -> InputPieces:
    """Learn a number's pieces: steps at round numbers, and ramps between quantiles."""
    known = ~np.isnan(values) & (counts > 0)
    missing = counts[~known].sum()
    enough = min(missing, counts.sum() - missing) >= FEWEST_ROWS
    gaps = [Piece(j, MISSING)] if enough else []
    distinct, sizes = _tally(values[known], counts[known])
    below = np.cumsum(sizes)  # units up to each value
    if len(distinct) < 2:
        return InputPieces(levels=gaps)

    def places(shares: Sequence[float] | Array) -> Array:
        return np.unique(np.searchsorted(below, np.multiply(shares, below[-1]) - 1e-9))

    median = float(distinct[places([0.5])[0]])

    def step(place: int) -> Piece:
        (cut,) = _cuts(distinct[[place]], distinct[[place + 1]])
        return Piece(j, ABOVE, cut, fill=median)

    def ramp(low: float, high: float) -> Piece:
        return Piece(j, RAMP, float(low), float(high), median)

    smaller_side = np.minimum(below, below[-1] - below)

    def cut_places(shares: Array) -> Array:
        # A step after the highest value is moved to before it.
        cuts = np.unique(np.minimum(places(shares), len(distinct) - 2))
        return cuts[smaller_side[cuts] >= max(_SMALLEST_SIDE * below[-1], FEWEST_ROWS)]

    cuts = cut_places(_DECILES)
    fine = cut_places(_PERCENTILES)
    half = None
    if len(cuts) and smaller_side[cuts].max() >= 0.1 * below[-1]:
        half = step(cuts[smaller_side[cuts].argmax()])
    ends = distinct[places(knots)]
    if len(ends) < 2 or len(distinct) == 2:  # nearly all rows have one value
        place = int(smaller_side.argmax())
        line = step(place) if smaller_side[place] >= FEWEST_ROWS else None
        return InputPieces(line, levels=gaps, half=half)
    # Only outliers are clipped: a tail that is not heavy keeps its whole line.
    first, third = distinct[places([0.25, 0.75])][[0, -1]]
    reach = _FENCE * (third - first)
    low = ends[0] = min(ends[0], max(distinct[0], first - reach))
    high = ends[-1] = max(ends[-1], min(distinct[-1], third + reach))
    return InputPieces(
        line=ramp(low, high),
        steps=[*map(step, cuts)],
        bends=[ramp(low, median), ramp(median, high)] if low < median < high else [],
        segments=[*itertools.starmap(ramp, itertools.pairwise(ends))]
        if ends[2:].size
        else [],
        levels=gaps,
        half=half,
        cuts=partial(_cuts, distinct[fine], distinct[fine + 1]),
    )


def pieces_of_score(
    j: int, stored: Array, out_of_fold: Array, counts: Array, knots: Sequence[float]
) -> InputPieces:
    """Learn the pieces of a fitted score, which has one value in fitting and one later.

    A row's two values differ by the noise of the folds. A step, or a ramp no wider than
    that noise, would be fitted to the folds and then applied to something else.
    """
    found = _of_number(j, stored, counts, knots)
    if np.ptp(stored) < 1e-9:
        return InputPieces()
    line = found.line
    if line is None or line.shape != RAMP:
        line = Piece(j, RAMP, float(stored.min()), float(stored.max()))
    narrowest = _NOISE_WIDTHS * np.std(out_of_fold - stored)
    ends = [line.low]
    for ramp in found.segments:
        if min(ramp.high - ends[-1], line.high - ramp.high) > narrowest:
            ends.append(ramp.high)
    spans = itertools.pairwise([*ends, line.high]) if len(ends) > 1 else ()
    segments = [line._replace(low=low, high=high) for low, high in spans]
    half = found.half
    if half is not None:  # halfway, so that no rounding error moves a row across it
        below = stored[stored <= half.low].max()
        above = stored[stored > half.low].min()
        half = half._replace(low=float(below + above) / 2)
    bends = [bend for bend in found.bends if bend.high - bend.low > narrowest]
    return InputPieces(line, bends=bends, segments=segments, half=half)


def _tally(values: Array, counts: Array) -> tuple[Array, Array]:
    if (counts == 1).all():  # a plain sort is far faster
        return np.unique(values, return_counts=True)
    distinct, code = np.unique(values, return_inverse=True)
    return distinct, np.bincount(code, counts)


def _cuts(below: Array, above: Array) -> list[float]:
    return [*map(float, map(round_between, below.tolist(), above.tolist()))]
