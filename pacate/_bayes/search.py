"""Fit how one arm's effect varies: screen the candidates, then weigh the best."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pacate._bayes.candidates import LINE, Candidate
from pacate._bayes.contrast import Contrast
from pacate._bayes.posterior import (
    Model,
    Options,
    Posterior,
    Shape,
    Sizes,
    Sums,
    fit_posterior,
)
from pacate._bayes.screening import Screening, top
from pacate._outcomes.features import Feature, Features
from pacate._outcomes.pieces import InputPieces
from pacate._typing import Array

_MOST_LEADING = 100
_CLEARLY = 4  # a log Bayes factor
_RARE_SD = 0.2  # a rarer indicator gets the prior of one this common, and no wider


class Fit(NamedTuple):
    """A posterior, with the features that it is about."""

    features: list[Feature]
    mean: Array
    sd: Array
    candidates: list[Candidate]
    model: Model
    posterior: Posterior
    lines: list[Feature]  # those of the dense part
    prior: Prior

    @property
    def sums(self) -> Sums:
        return self.model.sums

    @property
    def chance(self) -> Array:
        """How many single effects each candidate is expected to be."""
        return np.sum([part.chance.sum(axis=1) for part in self.posterior.singles], 0)

    @property
    def leading(self) -> list[Candidate]:
        best = top(np.where(self.chance > 1e-3, self.chance, -np.inf), _MOST_LEADING)
        return [self.candidates[i] for i in best]

    def given(self, sums: Sums, mean: Array, sd: Array) -> Fit:
        """Fit the same candidates to other sums."""
        model = _model(sums, self.features, sd, self.candidates, self.lines, self.prior)
        posterior = fit_posterior(model, _own_lines(self.candidates, self.prior.own))
        return self._replace(mean=mean, sd=sd, model=model, posterior=posterior)

    def without(self, derived_input: int) -> Fit:
        """Fit again, with no candidate that uses one of the derived inputs."""
        model = self.model.among(
            np.array([derived_input not in c.inputs for c in self.candidates])
        )
        if not model.prior.any():
            return self
        posterior = fit_posterior(model, _own_lines(self.candidates, self.prior.own))
        return self._replace(model=model, posterior=posterior)

    def clearly_beats(self, simpler: Fit) -> bool:
        return self.posterior.evidence > simpler.posterior.evidence + _CLEARLY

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


class Prior(NamedTuple):
    """What is expected of one arm's effect before any candidate is weighed."""

    level: float
    sizes: Sizes
    shape: RiskShape | None
    own: int  # the number of the caller's inputs; the baseline comes next

    @property
    def baseline(self) -> int:
        """The place of the baseline among the inputs."""
        return self.own

    @property
    def index_input(self) -> int:
        return self.own + 1


def fit_variation(
    contrast: Contrast,
    pieces: Sequence[InputPieces],
    prior: Prior,
    known: Array | None = None,
    leading: Sequence[Candidate] = (),
) -> Fit | None:
    """Fit how the effect varies about its level; None if no input varies.

    After an earlier fit, candidates are screened on the residuals of the variation that
    is ``known``, which can show what a strong driver hid. Its ``leading`` ones stay.
    """
    if not any(own.main for own in pieces):
        return None
    known = np.zeros(len(contrast.outcome)) if known is None else known
    screening = Screening(contrast, prior.level + known, prior.sizes)
    listed = [*screening.best(pieces, prior.own), *leading]
    listed = list({candidate.features: candidate for candidate in listed}.values())
    if not listed:
        return None
    lines = screening.lines(pieces[: prior.own + 1])
    features = [*lines, *(f for candidate in listed for f in candidate.features)]
    features += prior.shape.features if prior.shape else []
    features = list(dict.fromkeys(features))

    marginals = screening.marginals(features)
    sd = screening.sd(marginals).clip(1e-9)
    inflation = screening.inflation(marginals)
    gram, explained = contrast.gram(
        Features(features), marginals.mean, screening.noise, known
    )
    sums = Sums(
        score=(marginals.score + explained) / sd,
        gram=gram / np.outer(sd, sd),
        inflation=inflation,
        total_weight=screening.total_weight,
        typical=float(np.median(inflation)),
    )
    model = _model(sums, features, sd, listed, lines, prior)
    posterior = fit_posterior(model, _own_lines(listed, prior.own))
    return Fit(features, marginals.mean, sd, listed, model, posterior, lines, prior)


def _model(
    sums: Sums,
    features: Sequence[Feature],
    sd: Array,
    listed: Sequence[Candidate],
    lines: Sequence[Feature],
    prior: Prior,
) -> Model:
    place = {feature: i for i, feature in enumerate(features)}

    def places(own: Sequence[Feature]) -> Array:
        return np.array([place[feature] for feature in own])

    # Segments and levels get one prior on their own scale, so a rare one counts less.
    singles = Options.of([places(c.features) for c in listed], sd, sums)
    dense = None
    shape = None
    if lines:
        dense = Options.of([places(lines)], np.minimum(sd / _RARE_SD, 1), sums)
    if prior.shape is not None:
        direction = np.zeros(len(features))
        at = places(prior.shape.features)
        direction[at] = prior.shape.coefficients * sd[at]
        shape = Shape(
            direction, prior.shape.slope, float(np.median(sums.inflation[at]))
        )
    weights = np.array([candidate.prior for candidate in listed])
    weights /= max(weights.sum(), 1)  # two screenings can share it out differently
    family = np.array([candidate.family for candidate in listed])
    return Model(sums, singles, weights, family, dense, shape, prior.sizes)


def _own_lines(listed: Sequence[Candidate], own: int) -> Array:
    return np.array([c.family == LINE and max(c.inputs) < own for c in listed])
