"""What an effect may vary with, and the prior weight of each candidate.

The weights add up to 1. Each input has an equal part, however many candidates it gives,
so that a category with many levels is not favoured over a number.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pacate._outcomes.features import ABOVE, Feature, Piece
from pacate._outcomes.pieces import InputPieces

LINE, STEP, CURVE, PRODUCT, CORNER = FAMILIES = range(5)

_DERIVED_SHARE = 0.25  # for the baseline, and again for any index
_PAIRS_SHARE = 0.25
_FINER_CORNERS = 0.5  # of a pair's corners, the weight of those away from the medians


class Candidate(NamedTuple):
    """One feature, or the several that make up a curve or a category."""

    features: tuple[Feature, ...]
    family: int
    prior: float

    @property
    def inputs(self) -> frozenset[int]:
        return frozenset(piece.input for piece in self.features[0])


class Side(NamedTuple):
    """A number, or one common level, as one half of a pair."""

    line: Piece  # centred
    half: Piece
    steps: Sequence[Piece]
    prior: float


def input_priors(pieces: Sequence[InputPieces], own: int) -> list[float]:
    """Share the prior among the first ``own`` inputs, and those derived from them."""
    used = [bool(p.main) for p in pieces]
    derived = sum(used[own:]) * _DERIVED_SHARE
    each = (1 - derived) / max(sum(used[:own]), 1)
    return [u * (each if j < own else _DERIVED_SHARE) for j, u in enumerate(used)]


def singles(pieces: InputPieces, prior: float) -> list[Candidate]:
    """List one input's candidates: its line, steps, bends, levels and whole curve."""
    kinds: list[tuple[list[list[Piece]], int, float]] = [
        ([[pieces.line]] if pieces.line else [], LINE, 0.45),
        ([[step] for step in pieces.steps], STEP, 0.35),
        ([[bend] for bend in pieces.bends], CURVE, 0.08),
        ([[*pieces.segments]] if pieces.segments else [], CURVE, 0.12),
        ([[level] for level in pieces.levels], LINE, 0.1 if pieces.line else 0.65),
        ([[*pieces.levels]] if pieces.levels[2:] else [], CURVE, 0.35),
    ]
    total = sum(weight for options, _, weight in kinds if options)
    share = (1 - _PAIRS_SHARE) * prior / (total or 1)
    return [
        Candidate(tuple((p,) for p in option), family, share * weight / len(options))
        for options, family, weight in kinds
        for option in options
    ]


def sides(pieces: InputPieces, prior: float, means: dict[Piece, float]) -> list[Side]:
    def centred(piece: Piece) -> Piece:
        return piece._replace(shift=-means[piece])

    if pieces.line is not None:
        if pieces.half is None:
            return []
        return [Side(centred(pieces.line), pieces.half, pieces.steps, prior)]
    common = [level for level in pieces.levels if 0.1 < means[level] < 0.9]
    return [Side(centred(level), level, (), prior / len(common)) for level in common]


class Pair(NamedTuple):
    """Two sides of different inputs."""

    first: Side
    second: Side
    prior: float

    def _finer(self) -> list[tuple[Piece, Piece]]:
        cuts = [side.steps or [side.half] for side in (self.first, self.second)]
        halves = (self.first.half, self.second.half)
        return [(a, b) for a, b in itertools.product(*cuts) if (a, b) != halves]

    def coarse(self) -> list[Candidate]:
        """List the product of the two lines, and the corners at the medians."""
        product = ((self.first.line, self.second.line),)
        finer = _FINER_CORNERS if self.first.steps[1:] or self.second.steps[1:] else 0
        halves = [(self.first.half, self.second.half)]
        return [
            Candidate(product, PRODUCT, self.prior / 3),
            *_corners(halves, 2 * self.prior / 3 * (1 - finer)),
        ]

    def fine(self) -> list[Candidate]:
        """List the corners at all other deciles."""
        return _corners(self._finer(), 2 * self.prior / 3 * _FINER_CORNERS)


def pairs(every: Sequence[Side], tried: Iterable[int]) -> list[Pair]:
    """Pair up some of the sides. Pairs that are not tried keep their prior weight."""

    def weight(a: Side, b: Side) -> float:
        return a.prior * b.prior * (a.half.input != b.half.input)

    total = sum(itertools.starmap(weight, itertools.combinations(every, 2)))
    return [
        Pair(a, b, _PAIRS_SHARE * weight(a, b) / total)
        for a, b in itertools.combinations([every[i] for i in sorted(tried)], 2)
        if weight(a, b)
    ]


def _corners(cuts: Sequence[tuple[Piece, Piece]], prior: float) -> list[Candidate]:
    return [
        Candidate((corner,), CORNER, prior / len(cuts) / 4)
        for a, b in cuts
        for corner in itertools.product([a, a.negated()], [b, b.negated()])
    ]


def shifted(candidate: Candidate, pieces: Sequence[InputPieces]) -> list[Candidate]:
    """List a step or corner with one cut moved, short of the deciles on either side."""
    feature, *others = candidate.features
    moved = []
    for i, piece in enumerate(feature):
        if others or piece.shape != ABOVE:
            continue
        own = pieces[piece.input]
        deciles = [step.low for step in own.steps]
        low = max((cut for cut in deciles if cut < piece.low), default=-math.inf)
        high = min((cut for cut in deciles if cut > piece.low), default=math.inf)
        cuts = [cut for cut in own.cuts() if low < cut < high and cut not in deciles]
        moved += [
            candidate._replace(
                features=((*feature[:i], piece._replace(low=cut), *feature[i + 1 :]),),
                prior=candidate.prior / len(cuts),
            )
            for cut in cuts
        ]
    return moved
