"""The posterior of how an effect varies, from sums alone.

The effect is a sum of parts. Each part is absent, or is one of its options at one of a
few prior sizes. Given the other parts, its posterior has a closed form, if the scores
are normal with their sandwich variances. Updating each in turn, against the others'
means, is the variational algorithm of SuSiE (Wang, Sarkar, Carbonetto and Stephens,
2020). With ``comparable`` and ``_single_prior``, the evidence is only approximate.

All features are centred and have a standard deviation of 1, so a size is the standard
deviation that a part adds to the effect.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pacate._bayes.candidates import FAMILIES
from pacate._typing import Array

SINGLE_EFFECTS = 8
_SWEEPS, _STARTING_SWEEPS = 40, 3
_FEW_DRIVERS = 1.5  # expected; so few need no second start
_SETTLED = 0.01  # in standard errors
_DECISIVE = 12.5  # a log Bayes factor, of about five standard errors
_NO_DRIVER = 0.2  # before the parts' own chances of being absent
_DENSE_PRESENT = 0.5
_SHAPE_PRESENT = 0.9
_SHAPE_SD = 0.5
# How many drivers' worth of weight the prior has against the drivers found so far.
_FAMILY_STRENGTH, _SIZE_STRENGTH = 1.5, 1.5


class Sums(NamedTuple):
    """The features' scores and information, and how far each variance exceeds that."""

    score: Array
    gram: Array
    inflation: Array
    total_weight: float
    typical: float  # inflation


class Sizes(NamedTuple):
    """The standard deviations that a part may add, and their prior weights."""

    sd: Array
    prior: Array


class Options(NamedTuple):
    """Sets of features, each as directions whose estimates are independent.

    A direction's coefficient has the prior N(0, size ** 2).
    """

    directions: sparse.csr_array  # (directions, features)
    option: Array  # of each direction
    starts: Array  # each option's first direction
    information: Array
    inflation: Array
    typical: float  # inflation

    @classmethod
    def of(cls, members: Sequence[Array], scales: Array, sums: Sums) -> Options:
        """Give each set's features priors in proportion to their scales."""
        columns = []
        values = []
        sizes = []
        information = []
        inflation = []
        for own in members:
            if len(own) == 1:
                eigenvalues = sums.gram[own, own]
                basis = np.ones((1, 1))
            else:
                gram = sums.gram[np.ix_(own, own)] * np.outer(scales[own], scales[own])
                unit = sums.total_weight / np.trace(gram)  # so that the set's sd is 1
                eigenvalues, vectors = np.linalg.eigh(gram * unit)
                basis = vectors.T * scales[own] * np.sqrt(unit)
            weights = basis**2 / (basis**2).sum(axis=1, keepdims=True)
            columns.append(np.tile(own, len(own)))
            values.append(basis.ravel())
            sizes.append(len(own))
            information.append(eigenvalues.clip(0))
            inflation.append(weights @ sums.inflation[own])
        ends = np.append(0, np.cumsum(np.repeat(sizes, sizes)))
        directions = sparse.csr_array(
            (np.concatenate(values), np.concatenate(columns), ends),
            shape=(sum(sizes), len(sums.score)),
        )
        option = np.repeat(np.arange(len(sizes)), sizes)
        return cls(
            directions=directions,
            option=option,
            starts=np.cumsum([0, *sizes[:-1]]),
            information=np.concatenate(information),
            inflation=np.concatenate(inflation),
            typical=sums.typical,
        )

    def totals(self, by_direction: Array) -> Array:
        """Add up the rows that belong to each option."""
        return np.add.reduceat(by_direction, self.starts, axis=0)

    def given(self, residual: Array, sd: Array) -> tuple[Array, Array, Array]:
        """Return directions' means and variances, and options' log Bayes factors.

        Each has a column for every size.
        """
        score = self.directions @ residual
        mean, variance, own = normal_update(score, self.information, self.inflation, sd)
        *_, common = normal_update(score, self.information, self.typical, sd)
        return mean, variance, comparable(self.totals(own), self.totals(common))


def comparable(own: Array, common: Array) -> Array:
    """Combine log Bayes factors under each option's own variance and a common one.

    Its own says whether an option is there at all. But between strong options, a small
    difference in their variances would outweigh which of them fits better. So that
    difference stops counting once the evidence is decisive.
    """
    strength = np.maximum(own.max(axis=1, keepdims=True), _DECISIVE)
    return common + (own - common) * _DECISIVE / strength


def normal_update(
    score: Array, information: Array | float, inflation: Array | float, sd: Array
) -> tuple[Array, Array, Array]:
    """Return posterior means, variances and log Bayes factors, for N(0, sd^2)."""
    score = score / inflation
    precision = np.broadcast_to(information / inflation, score.shape)
    variance = sd**2 / (1 + sd**2 * precision[:, None])
    mean = variance * score[:, None]
    return mean, variance, (np.log(variance / sd**2) + mean * score[:, None]) / 2


class Part(NamedTuple):
    """The posterior of one part."""

    options: Options
    chance: Array  # (options, sizes); what is left over is that of being absent
    mean: Array  # (directions, sizes), given that option and size
    variance: Array
    evidence: float  # the log Bayes factor against no such part

    @classmethod
    def of(cls, options: Options, residual: Array, sd: Array, prior: Array) -> Part:
        mean, variance, evidence = options.given(residual, sd)
        with np.errstate(divide="ignore"):
            logs = np.log(prior) + evidence
        total = np.logaddexp.reduce(logs, axis=None, initial=np.log1p(-prior.sum()))
        return cls(options, np.exp(logs - total), mean, variance, float(total))

    @property
    def coefficients(self) -> Array:
        weighted = (self.chance[self.options.option] * self.mean).sum(axis=1)
        return self.options.directions.T @ weighted

    def restricted(self, options: Sequence[int]) -> Part:
        """Return the part as if it were absent whenever it is another option."""
        among = np.isin(np.arange(len(self.chance)), options)
        return self._replace(chance=self.chance * among[:, None])

    def moments(self, contrast: Array) -> tuple[float, float]:
        """Return the mean and variance of a contrast of the coefficients."""
        loadings = (self.options.directions @ contrast)[:, None]
        mean = self.options.totals(loadings * self.mean)
        variance = self.options.totals(loadings**2 * self.variance)
        first = float(np.vdot(self.chance, mean))
        return first, float(np.vdot(self.chance, variance + mean**2)) - first**2

    @property
    def cov(self) -> Array:
        directions = self.options.directions
        option = self.options.option
        chance = self.chance[option]
        spread = directions * np.sqrt((chance * self.variance).sum(axis=1))[:, None]
        second = (spread.T @ spread).toarray()
        for weights in (np.sqrt(chance) * self.mean).T:
            places = (option, np.arange(len(option)))
            means = sparse.csr_array((weights, places)) @ directions
            second += (means.T @ means).toarray()
        return second - np.outer(self.coefficients, self.coefficients)


class Shape(NamedTuple):
    """How an effect of constant odds or ratio varies, and its prior slope."""

    direction: Array
    slope: float
    inflation: float


class ShapePart(NamedTuple):
    """The posterior of the shape's slope."""

    direction: Array
    chance: float = 0.0
    mean: float = 0.0
    variance: float = 0.0
    evidence: float = 0.0

    @classmethod
    def of(cls, shape: Shape, residual: Array, gram: Array) -> ShapePart:
        prior = _SHAPE_SD**-2
        precision = prior + shape.direction @ gram @ shape.direction / shape.inflation
        score = prior * shape.slope + shape.direction @ residual / shape.inflation
        evidence = (
            score**2 / precision - prior * shape.slope**2 - np.log(precision / prior)
        )
        chance = special.expit(special.logit(_SHAPE_PRESENT) + evidence / 2)
        total = np.logaddexp(
            np.log(_SHAPE_PRESENT) + evidence / 2, np.log1p(-_SHAPE_PRESENT)
        )
        return cls(shape.direction, chance, score / precision, 1 / precision, total)

    @property
    def coefficients(self) -> Array:
        return self.chance * self.mean * self.direction

    def mixed(self, other: ShapePart, weight: float) -> ShapePart:
        """Return the moments of a mixture, in which this part has that weight."""
        chances = np.array([weight * self.chance, (1 - weight) * other.chance])
        if not chances.any():
            return self
        means = np.array([self.mean, other.mean])
        mean = np.average(means, weights=chances)
        spreads = (means - mean) ** 2 + [self.variance, other.variance]
        variance = np.average(spreads, weights=chances)
        return self._replace(chance=chances.sum(), mean=mean, variance=variance)

    @property
    def _slope_variance(self) -> float:
        return self.chance * (self.variance + (1 - self.chance) * self.mean**2)

    def moments(self, contrast: Array) -> tuple[float, float]:
        loading = self.direction @ contrast
        return self.chance * self.mean * loading, self._slope_variance * loading**2

    @property
    def cov(self) -> Array:
        return self._slope_variance * np.outer(self.direction, self.direction)


class Posterior(NamedTuple):
    """All the parts."""

    shape: ShapePart
    singles: Sequence[Part]
    dense: Sequence[Part]  # none if there is no covariate
    evidence: float  # the log Bayes factor against no variation

    @property
    def parts(self) -> list[Part | ShapePart]:
        return [self.shape, *self.singles, *self.dense]

    @property
    def coefficients(self) -> Array:
        return np.sum([part.coefficients for part in self.parts], axis=0)

    @property
    def cov(self) -> Array:
        return np.sum([part.cov for part in self.parts], axis=0)


def _evidence(parts: Sequence[Part | ShapePart], sums: Sums) -> float:
    """Return the variational bound on the log Bayes factor against no variation.

    Each part's own was taken given all the others, so they leave out what two parts
    explain together.
    """
    means = np.array([part.coefficients for part in parts])
    shared = means @ sums.gram @ means.T
    between = (shared.sum() - np.trace(shared)) / 2 / sums.typical
    return sum(part.evidence for part in parts) + float(between)


class Model(NamedTuple):
    """The sums, and the options and priors of each part.

    ``prior`` adds up to less than 1, by the weight of candidates screened out.
    """

    sums: Sums
    singles: Options
    prior: Array  # of each single option
    family: Array
    dense: Options | None
    shape: Shape | None
    sizes: Sizes

    def among(self, allowed: Array) -> Model:
        return self._replace(prior=self.prior * allowed)


def fit_posterior(model: Model, lines: Array) -> Posterior:
    """Return the better of two optima: from no effect, and from the ``lines`` alone.

    The first is greedy. It takes two lines for the corner where both are high, and no
    change of one part can then undo that.
    """
    found = [_converge(model, None)]
    drivers = sum(part.chance.sum() for part in found[0].singles)
    if drivers > _FEW_DRIVERS and (model.prior * lines).any():
        start = _converge(model.among(lines), None, _STARTING_SWEEPS)
        found.append(_converge(model, start))
    return _or_no_driver(max(found, key=lambda posterior: posterior.evidence), model)


def _or_no_driver(found: Posterior, model: Model) -> Posterior:
    """Mix in the chance that nothing but the shape moves the effect, as is common."""
    sums = model.sums
    alone = found.shape
    if model.shape is not None:
        alone = ShapePart.of(model.shape, sums.score, sums.gram)
    log_odds = found.evidence - alone.evidence - special.logit(_NO_DRIVER)
    weight = special.expit(log_odds)
    singles, dense = (
        [part._replace(chance=weight * part.chance) for part in parts]
        for parts in (found.singles, found.dense)
    )
    return Posterior(found.shape.mixed(alone, weight), singles, dense, found.evidence)


def _converge(
    model: Model, start: Posterior | None, sweeps: int = _SWEEPS
) -> Posterior:
    """Update each part in turn, against what the others leave, until none moves."""
    sums = model.sums
    sizes = model.sizes
    means = np.zeros((SINGLE_EFFECTS + 2, len(sums.score)))
    if start is not None:
        means[: len(start.parts)] = [part.coefficients for part in start.parts]

    def left_for(part: int) -> Array:
        return sums.score - sums.gram @ (means.sum(axis=0) - means[part])

    shape = ShapePart(np.zeros(len(sums.score)))
    dense = []
    for _ in range(sweeps):
        before = means.sum(axis=0)
        if model.shape is not None:
            shape = ShapePart.of(model.shape, left_for(0), sums.gram)
            means[0] = shape.coefficients
        singles: list[Part] = []
        for k in range(1, SINGLE_EFFECTS + 1):
            prior = _single_prior(model.prior, model.family, sizes, singles)
            singles.append(Part.of(model.singles, left_for(k), sizes.sd, prior))
            means[k] = singles[-1].coefficients
        if model.dense is not None:
            prior = _DENSE_PRESENT * sizes.prior[None]
            dense = [Part.of(model.dense, left_for(-1), sizes.sd, prior)]
            means[-1] = dense[0].coefficients
        moved = means.sum(axis=0) - before
        if moved @ sums.gram @ moved < _SETTLED**2 * sums.typical:
            break
    return Posterior(shape, singles, dense, _evidence([shape, *singles, *dense], sums))


def _single_prior(
    prior: Array, family: Array, sizes: Sizes, earlier: Sequence[Part]
) -> Array:
    """Return the (options, sizes) prior of a single effect, given the earlier ones.

    Drivers come in kinds: after two lines of one size, a third is likelier. So the
    earlier drivers count as draws from the priors of presence, family and size.
    """
    chance = sum(
        (part.chance for part in earlier), np.zeros((len(prior), len(sizes.sd)))
    )
    count = chance.sum()
    present = (0.5 + count) / (1 + len(earlier))
    usual = np.bincount(family, prior, len(FAMILIES)).clip(1e-300) / prior.sum()
    seen = np.bincount(family, chance.sum(axis=1), len(FAMILIES))
    by_family = (_FAMILY_STRENGTH * usual + seen) / (_FAMILY_STRENGTH + count) / usual
    by_size = (_SIZE_STRENGTH * sizes.prior + chance.sum(axis=0)) / (
        _SIZE_STRENGTH + count
    )
    return present * np.outer(prior * by_family[family], by_size)
