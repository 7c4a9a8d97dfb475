"""Fit how one arm's effect varies: screen the candidates, then weigh the best."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pacate._bayes import candidates
from pacate._bayes.candidates import LINE, Candidate
from pacate._bayes.contrast import Contrast, Marginals
from pacate._bayes.posterior import (
    Model,
    Options,
    Posterior,
    Shape,
    Sizes,
    Sums,
    comparable,
    fit_posterior,
    normal_update,
)
from pacate._outcomes.features import Feature, Features
from pacate._outcomes.pieces import InputPieces
from pacate._typing import Array

_MOST_SIDES = 36
_FINE_PAIRS = 4
# How many of the best candidates get finer cuts, if their log weight is above this.
_SHIFTED, _WORTH_SHIFTING = 4, 0
_MOST_KEPT = 250  # single features, from one screening
_MOST_SETS = 40  # curves and categories
_MOST_LINES = 300
_LEAST_INFLATION = 0.8  # as a share of the median
_AS_GOOD = 4  # a log Bayes factor
_RARE_SD = 0.2  # a rarer indicator gets the prior of one this common, and no wider


class Fit(NamedTuple):
    """A posterior, with the features that it is about."""

    features: list[Feature]
    mean: Array
    sd: Array
    candidates: list[Candidate]
    model: Model
    posterior: Posterior

    @property
    def sums(self) -> Sums:
        return self.model.sums

    def variation(self, inputs: Array) -> Array:
        """Return the posterior mean of the effect, less its level."""
        slopes = self.posterior.coefficients / self.sd
        return Features(self.features).combine(slopes, inputs) - slopes @ self.mean

    def by_columns(self, baseline: int) -> Fit:
        """Return the fit that names columns rather than the baseline, if it is as good.

        The baseline is fitted to all arms, so it holds a part of any strong effect.
        That helps to predict it, but would credit the baseline with what columns do.
        """
        allowed = np.array([baseline not in c.inputs for c in self.candidates])
        if not allowed.any():
            return self
        lines = _own_lines(self.candidates, baseline)
        rival = fit_posterior(self.model.among(allowed), lines)
        lost = self.posterior.evidence(self.sums) - rival.evidence(self.sums)
        return self._replace(posterior=rival) if lost < _AS_GOOD else self

    @property
    def signal(self) -> float:
        """The squared size of all but the shape's part, in standard errors."""
        found = self.posterior.coefficients - self.posterior.shape.coefficients
        return float(found @ self.sums.gram @ found / self.sums.typical)


class RiskShape(NamedTuple):
    """How a constant odds or ratio would move the effect, along the baseline."""

    features: Sequence[Feature]
    coefficients: Array
    slope: float  # the prior mean of its multiple


def prior_sizes(average: float, se: float, noise: float) -> Sizes:
    """A part is usually a fraction of the average effect, and rarely of the noise."""
    of_effect = np.hypot(average, se) * np.array([0.1, 0.2, 0.4, 0.8])
    of_noise = noise * np.array([0.03, 0.1, 0.3, 1])
    return Sizes(
        np.append(of_effect, of_noise).clip(1e-100), np.repeat([0.9, 0.1], 4) / 4
    )


class Screening:
    """Candidates with their own evidence, about the residuals of an effect."""

    def __init__(self, contrast: Contrast, effect: Array | float, sizes: Sizes) -> None:
        self._contrast = contrast
        self._sizes = sizes
        self._residuals = contrast.residuals(effect)
        self.noise = contrast.noise(self._residuals)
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
        return np.maximum(ratio, _LEAST_INFLATION * self._typical)

    def weigh(self, listed: Sequence[Candidate]) -> Array:
        """Return the log of each one's prior times its best feature's Bayes factor."""
        features = [feature for candidate in listed for feature in candidate.features]
        if not features:
            return np.empty(0)
        sums = self.marginals(features)
        sd, inflation = self.sd(sums), self.inflation(sums)
        score, sizes = sums.score / sd.clip(1e-9), self._sizes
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
        singles = [
            c
            for p, w in zip(pieces, priors, strict=True)
            for c in candidates.singles(p, w)
        ]
        weights = self.weigh(singles)
        by_input = np.full(len(pieces), -np.inf)
        np.logaddexp.at(by_input, [c.features[0][0].input for c in singles], weights)
        main = [piece for p in pieces for piece in p.main]
        means = dict(
            zip(main, self.marginals([(p,) for p in main]).mean.tolist(), strict=True)
        )
        sides = [
            s
            for p, w in zip(pieces, priors, strict=True)
            for s in candidates.sides(p, w, means)
        ]
        pairs = candidates.pairs(
            sides, _top([by_input[s.half.input] for s in sides], _MOST_SIDES)
        )
        coarse = [candidate for pair in pairs for candidate in pair.coarse()]
        of_coarse = self.weigh(coarse)
        by_pair = of_coarse.reshape(len(pairs), 5).max(axis=1)
        fine = [c for i in _top(by_pair, _FINE_PAIRS) for c in pairs[i].fine()]
        every = [*singles, *coarse, *fine]
        weights = np.concatenate([weights, of_coarse, self.weigh(fine)])
        for _ in range(2):  # a corner has two cuts to place
            leading = [
                i for i in _top(weights, _SHIFTED) if weights[i] > _WORTH_SHIFTING
            ]
            moved = [c for i in leading for c in candidates.shifted(every[i], pieces)]
            seen = {candidate.features for candidate in every}
            moved = [*{c.features: c for c in moved if c.features not in seen}.values()]
            every += moved
            weights = np.append(weights, self.weigh(moved))
        is_set = np.array([len(candidate.features) > 1 for candidate in every])
        kept = [
            *_top(np.where(is_set, -np.inf, weights), _MOST_KEPT),
            *_top(np.where(is_set, weights, -np.inf), _MOST_SETS),
        ]
        derived = [c for c in singles if c.family == LINE and min(c.inputs) >= own]
        return [*derived, *(every[i] for i in kept)]


def _top(values: Sequence[float] | Array, count: int) -> list[int]:
    order = np.argsort(np.negative(values), kind="stable")[:count]
    return [int(i) for i in order if values[i] > -np.inf]


def fit_variation(
    contrast: Contrast,
    pieces: Sequence[InputPieces],
    own: int,
    shape: RiskShape | None,
    sizes: Sizes,
    level: float,
    earlier: Fit | None = None,
) -> Fit | None:
    """Fit how the effect varies about a level; None if no input varies.

    The first ``own`` inputs are the caller's. After an ``earlier`` fit, candidates are
    screened on its residuals, which can show what a strong driver hid.
    """
    if not any(p.main for p in pieces):
        return None
    known = 0.0 if earlier is None else earlier.variation(contrast.inputs)
    screening = Screening(contrast, level + known, sizes)
    listed = screening.best(pieces, own)
    if earlier is not None:
        chance = np.sum(
            [part.chance.sum(axis=1) for part in earlier.posterior.singles], 0
        )
        listed += [earlier.candidates[i] for i in _top(chance, _MOST_KEPT // 2)]
    listed = list({candidate.features: candidate for candidate in listed}.values())
    lines: list[Feature] = [(piece,) for p in pieces for piece in p.main[:20]]
    lines = [
        lines[i]
        for i in sorted(
            _top(screening.weigh([Candidate((f,), 0, 1.0) for f in lines]), _MOST_LINES)
        )
    ]
    features = [*lines, *(f for candidate in listed for f in candidate.features)]
    features = list(dict.fromkeys([*features, *(shape.features if shape else ())]))
    if not listed:
        return None
    place = {feature: i for i, feature in enumerate(features)}
    marginals, laid_out = screening.marginals(features), Features(features)
    sd = screening.sd(marginals).clip(1e-9)
    score = marginals.score
    if earlier is not None:  # add back what the earlier fit explained
        score = score + contrast.cross(laid_out, marginals.mean, known, screening.noise)
    gram = contrast.gram(laid_out, marginals.mean, screening.noise) / np.outer(sd, sd)
    inflation = screening.inflation(marginals)
    typical = float(np.median(inflation))
    sums = Sums(score / sd, gram, inflation, screening.total_weight, typical)

    def places(own: Sequence[Feature]) -> Array:
        return np.array([place[feature] for feature in own])

    # Segments and levels get one prior on their own scale, so a rare one counts less.
    singles = Options.of([places(c.features) for c in listed], sd, sums)
    dense = (
        Options.of([places(lines)], np.minimum(sd / _RARE_SD, 1), sums)
        if lines
        else None
    )
    risk = None
    if shape is not None:
        direction = np.zeros(len(features))
        at = places(shape.features)
        direction[at] = shape.coefficients * sd[at]
        risk = Shape(direction, shape.slope, float(np.median(sums.inflation[at])))
    prior = np.array([candidate.prior for candidate in listed])
    prior /= max(prior.sum(), 1)  # two screenings can share it out differently
    family = np.array([candidate.family for candidate in listed])
    model = Model(sums, singles, prior, family, dense, risk, sizes)
    posterior = fit_posterior(model, _own_lines(listed, own))
    return Fit(features, marginals.mean, sd, listed, model, posterior)


def _own_lines(listed: Sequence[Candidate], own: int) -> Array:
    return np.array([c.family == LINE and max(c.inputs) < own for c in listed])
