"""Weigh every candidate by itself, to find the few that the posterior must weigh."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from pacate._bayes import candidates
from pacate._bayes.candidates import CURVE, LINE, Candidate
from pacate._bayes.contrast import Contrast, Marginals
from pacate._bayes.posterior import Sizes, comparable, normal_update
from pacate._outcomes.features import Feature, Features
from pacate._outcomes.pieces import InputPieces
from pacate._typing import Array

_MOST_SIDES = 36
_FINE_PAIRS = 4
# How many of the best candidates get finer cuts, if their log weight is above this.
_SHIFTED, _WORTH_SHIFTING = 4, 0
_MOST_KEPT = 180  # single features
_MOST_SETS = 20  # curves and categories
_MOST_LINES = 300
LEAST_INFLATION = 0.8  # as a share of the median


class Screening:
    """Candidates with their own evidence, about the residuals of an effect."""

    def __init__(self, contrast: Contrast, effect: Array | float, sizes: Sizes) -> None:
        self._contrast = contrast
        self._sizes = sizes
        self._residuals = contrast.residuals(effect)
        self.noise = contrast.noise_levels(self._residuals)(contrast.baseline)
        self.total_weight = float(
            contrast.weights @ (contrast.instrument**2 / self.noise)
        )
        self._place: dict[Feature, int] = {}
        self._sums = np.empty((len(Marginals._fields), 0))
        self._typical = 0.0  # inflation, among the first features that are summed

    def marginals(self, features: Sequence[Feature]) -> Marginals:
        if new := [f for f in dict.fromkeys(features) if f not in self._place]:
            sums = self._contrast.marginals(Features(new), self._residuals, self.noise)
            self._place.update({f: i for i, f in enumerate(new, len(self._place))})
            self._sums = np.hstack([self._sums, sums])
        return Marginals(*self._sums[:, [self._place[f] for f in features]])

    def sd(self, sums: Marginals) -> Array:
        return np.sqrt(sums.information.clip(0) / self.total_weight)

    def inflation(self, sums: Marginals) -> Array:
        """Return each sandwich variance over its information.

        One far below the others' comes from few events or clusters, and would claim a
        precision that the data do not have.
        """
        ratio = sums.variance / sums.information.clip(1e-300)
        self._typical = self._typical or max(float(np.median(ratio)), 1e-6)
        return np.maximum(ratio, LEAST_INFLATION * self._typical)

    def weigh(self, listed: Sequence[Candidate]) -> Array:
        """Return the log of each one's prior times its best feature's Bayes factor."""
        features = [feature for candidate in listed for feature in candidate.features]
        if not features:
            return np.empty(0)
        sums = self.marginals(features)
        sd = self.sd(sums)
        inflation = self.inflation(sums)
        score = sums.score / sd.clip(1e-9)
        sizes = self._sizes
        own, common = (
            normal_update(score, self.total_weight, ratio, sizes.sd)[2]
            for ratio in (inflation, self._typical)
        )
        evidence = special.logsumexp(comparable(own, common), axis=1, b=sizes.prior)
        starts = np.cumsum([0, *(len(candidate.features) for candidate in listed)])
        best = np.maximum.reduceat(np.where(sd > 1e-3, evidence, -np.inf), starts[:-1])
        return best + np.log([candidate.prior for candidate in listed])

    def best(self, pieces: Sequence[InputPieces], own: int) -> list[Candidate]:
        """Return the candidates that have any real chance."""
        priors = candidates.input_priors(pieces, own)
        singles = [*itertools.chain(*map(candidates.singles, pieces, priors))]
        every = [*singles, *self._of_pairs(pieces, priors, singles)]
        weights = self.weigh(every)
        for _ in range(2):  # a corner has two cuts to place
            leading = [
                i for i in top(weights, _SHIFTED) if weights[i] > _WORTH_SHIFTING
            ]
            moved = [c for i in leading for c in candidates.shifted(every[i], pieces)]
            every += moved
            weights = np.append(weights, self.weigh(moved))
        is_set = np.array([len(candidate.features) > 1 for candidate in every])
        kept = [
            *top(np.where(is_set, -np.inf, weights), _MOST_KEPT),
            *top(np.where(is_set, weights, -np.inf), _MOST_SETS),
        ]
        derived = [
            c for c in singles if c.family in (LINE, CURVE) and min(c.inputs) >= own
        ]
        return [*derived, *(every[i] for i in kept)]

    def _of_pairs(
        self,
        pieces: Sequence[InputPieces],
        priors: Sequence[float],
        singles: Sequence[Candidate],
    ) -> list[Candidate]:
        """Pair the likeliest inputs at their medians, and the best pairs at deciles."""
        by_input = np.full(len(pieces), -np.inf)
        np.logaddexp.at(by_input, [min(c.inputs) for c in singles], self.weigh(singles))
        main = [piece for own in pieces for piece in own.main]
        mean = self.marginals([(piece,) for piece in main]).mean
        means = dict(zip(main, mean.tolist(), strict=True))
        sides = [
            side
            for own, prior in zip(pieces, priors, strict=True)
            for side in candidates.sides(own, prior, means)
        ]
        likeliest = top([by_input[side.half.input] for side in sides], _MOST_SIDES)
        pairs = candidates.pairs(sides, likeliest)
        coarse = [candidate for pair in pairs for candidate in pair.coarse()]
        by_pair = self.weigh(coarse).reshape(len(pairs), 5).max(axis=1)
        return [
            *coarse,
            *(c for i in top(by_pair, _FINE_PAIRS) for c in pairs[i].fine()),
        ]

    def lines(self, pieces: Sequence[InputPieces]) -> list[Feature]:
        """Return the features of the dense part: what a regression would use."""
        every = [Candidate(((p,),), LINE, 1.0) for own in pieces for p in own.main[:20]]
        return [
            every[i].features[0] for i in sorted(top(self.weigh(every), _MOST_LINES))
        ]


def top(values: Sequence[float] | Array, count: int) -> list[int]:
    order = np.argsort(np.negative(values), kind="stable")[:count]
    return [int(i) for i in order if values[i] > -np.inf]
