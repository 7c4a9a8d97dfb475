"""Bayesian shrinkage of a coefficient table towards a constant effect.

Everything is in orthonormal coordinates. The manual's page on shrinkage gives the
model, and the reasons for its prior.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from pacate._fitting.design_moments import DesignMoments
from pacate._fitting.problem import Problem
from pacate._inference.diagnostics import FitStatistics
from pacate._inference.scores import score_covariance
from pacate._outcomes.mean_covariance import Means, Sampling
from pacate._pickling.state import pickled
from pacate._typing import Array

_GRID_SIZE = 12
_VARIANCE_FLOOR = 0.5  # as a share of the typical direction's
_UNMOVED = 0.01  # a first stage under this share of the typical one shows nothing


@pickled
@dataclass(frozen=True)
class NormalPart:
    """One part of a mixture, for one arm."""

    weight: float
    mean: Array
    cov: Array
    varies: bool  # false for the hypothesis that the effect is constant


@pickled
@dataclass(frozen=True)
class Posterior:
    """The posterior of the coefficients: for each arm, a mixture of normals."""

    parts: Sequence[Sequence[NormalPart]]
    cov: Array  # over all arms
    sampling: Array  # the covariance of the estimate that was shrunk
    prob_aligned: float = 0.0  # that the fit at a finite sigma is not least squares

    @property
    def coef(self) -> Array:
        return np.concatenate([_mean(parts) for parts in self.parts])

    @property
    def prob_varies(self) -> Array:
        return np.array(
            [sum(p.weight for p in arm if p.varies) for arm in self.parts]
        ).clip(0, 1)

    def quantiles(self, transform: Array, share: float) -> Array:
        """Return a quantile of each of ``transform @ coef``, arm after arm."""
        return np.concatenate([_quantiles(arm, transform, share) for arm in self.parts])


def _mean(parts: Sequence[NormalPart]) -> Array:
    return np.sum([part.weight * part.mean for part in parts], axis=0)


def _quantiles(parts: Sequence[NormalPart], transform: Array, share: float) -> Array:
    weights = np.array([part.weight for part in parts])
    means = np.array([transform @ part.mean for part in parts])
    variances = np.array([((transform @ p.cov) * transform).sum(axis=1) for p in parts])
    sds = np.sqrt(np.maximum(variances, 1e-200))
    ends = means + special.ndtri(share) * sds
    low = ends.min(axis=0)
    high = ends.max(axis=0)
    for _ in range(60):  # bisection, which the point mass of a slope at 0 cannot upset
        middle = (low + high) / 2
        below = weights @ special.ndtr((middle - means) / sds) < share
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return np.where(np.abs(high) < 1e-12 * sds.max(axis=0), 0.0, high)


def term_bases(
    moments: DesignMoments, terms: Mapping[frozenset, Sequence[int]]
) -> list[Array]:
    """Return, for each term, an orthonormal basis of what it adds to a constant.

    ``terms`` maps a set of covariates to the columns that use just those. An
    interaction is also made orthogonal to the terms inside it. So no basis depends
    on a covariate's units or origin, or on which level is the reference.
    """
    columns = moments.basis.loadings
    bases = []
    for covariates, own in terms.items():
        inner = [j for key, used in terms.items() if key < covariates for j in used]
        known = linalg.orth(np.column_stack([moments.center, columns[:, inner]]), 1e-12)
        added = columns[:, own] - known @ (known.T @ columns[:, own])
        vectors, lengths, _ = np.linalg.svd(added, full_matrices=False)
        if (kept := lengths > 1e-11).any():
            bases.append(vectors[:, kept])
    return bases


def shrink_least_squares(
    problem: Problem, bases: Sequence[Array], sampling: Sampling
) -> Posterior:
    """Shrink the least-squares fit.

    Residuals about the fit itself are too small in rare levels, which then pass for
    signal. So they are taken about the constant effect, and then about the shrunken
    fit, which matters only if the signal is strong.
    """
    moments = problem.moments
    coef = moments.restricted_fit(
        np.kron(np.eye(moments.arms), moments.center[:, None])
    )
    bread = np.linalg.inv(moments.gram)
    for _ in range(2):
        scores = score_covariance(problem, [(coef, math.inf)], sampling)
        posterior = _shrink_table(moments, moments.ols, scores.combine(bread), bases)
        coef = posterior.coef
    return posterior


def shrink_fit(
    problem: Problem, fit: FitStatistics, bases: Sequence[Array], sampling: Sampling
) -> Posterior:
    """Shrink a converged fit at any sigma.

    Under a right formula, every sigma estimates the same coefficients, and least
    squares does so best. So the two shrunken tables are averaged by the evidence
    that they differ, as in the test of Hausman (1978).
    """
    moments = problem.moments
    plain = shrink_least_squares(problem, bases, sampling)
    if math.isinf(fit.sigma):
        return plain
    points = [(fit.coef, fit.sigma), (moments.ols, math.inf)]
    scores = score_covariance(problem, points, sampling)
    bread = np.linalg.inv(-fit.hessian)
    plain_bread = np.linalg.inv(moments.gram)
    own = scores.combine(np.hstack([bread, 0 * bread]))
    gap = scores.combine(np.hstack([bread, -plain_bread]))
    share = _prob_not_zero(fit.coef - moments.ols, gap, moments)
    aligned = _shrink_table(moments, fit.coef, own, bases)
    parts = [
        [
            *(replace(part, weight=part.weight * (1 - share)) for part in first),
            *(replace(part, weight=part.weight * share) for part in second),
        ]
        for first, second in zip(plain.parts, aligned.parts, strict=True)
    ]
    apart = aligned.coef - plain.coef
    cov = (1 - share) * plain.cov + share * aligned.cov
    cov += share * (1 - share) * np.outer(apart, apart)
    return Posterior(parts, cov, (1 - share) * plain.sampling + share * own.cov, share)


def _unknown_directions(moments: DesignMoments) -> int:
    """Count the directions in which an offer moves no take-up."""
    if moments.first_stage is None:
        return 0
    eigvals = np.linalg.eigvalsh(moments.first_stage)
    return int((np.abs(eigvals) < _UNMOVED * moments.dstar_scale).sum())


def _floored(cov: Array, df: float, unknown: int) -> tuple[Array, Array, float]:
    """Return eigenvalues and vectors of a covariance, and its typical eigenvalue.

    Small ones are raised. They come from few clusters, or from a level with no
    events, and would claim a precision that the data do not have. The largest are
    not typical if they belong to ``unknown`` directions.
    """
    eigvals, eigvecs = np.linalg.eigh(cov)
    estimable = eigvals[-int(min(len(cov), df)) :]
    known = estimable[: max(len(estimable) - unknown, 1)]
    typical = max(
        float(np.median(known)),
        1e-12 * eigvals[-1],
        1e-150,
    )
    return np.maximum(eigvals, _VARIANCE_FLOOR * typical), eigvecs, typical


def _prior_variances(estimate: Array, typical: float, units: float) -> Array:
    """Span total variances from the just detectable to one row's or cluster's noise."""
    return np.geomspace(
        typical, max(typical * units, 4 * estimate @ estimate), _GRID_SIZE
    )


def _prob_not_zero(estimate: Array, errors: Means, moments: DesignMoments) -> float:
    """Weigh zero, at even odds, against a normal prior of unknown variance."""
    unknown = _unknown_directions(moments)
    eigvals, eigvecs, typical = _floored(errors.cov, errors.df, unknown)
    ratios = (
        _prior_variances(estimate, typical, min(moments.nobs, errors.df + 1))[:, None]
        / len(estimate)
        / eigvals
    )
    squares = (eigvecs.T @ estimate) ** 2 / eigvals
    log_factors = (squares * ratios / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
    return float(special.expit(special.logsumexp(log_factors, b=1 / _GRID_SIZE)))


def _shrink_table(
    moments: DesignMoments, coef: Array, errors: Means, bases: Sequence[Array]
) -> Posterior:
    """Shrink each arm by its own evidence."""
    arms = np.split(np.arange(len(coef)), moments.arms)
    parts, maps = zip(
        *(
            _shrink_arm(
                moments, coef[arm], errors.cov[np.ix_(arm, arm)], errors.df, bases
            )
            for arm in arms
        ),
        strict=True,
    )
    # Arms share the control's noise, which each one's shrinkage passes on in part.
    passed = linalg.block_diag(*maps)
    cov = passed @ errors.cov @ passed.T
    for arm, own in zip(arms, parts, strict=True):
        gaps = [part.mean - _mean(own) for part in own]
        cov[np.ix_(arm, arm)] = sum(
            part.weight * (part.cov + np.outer(gap, gap))
            for part, gap in zip(own, gaps, strict=True)
        )
    return Posterior(parts, cov, errors.cov)


def _shrink_arm(
    moments: DesignMoments, coef: Array, cov: Array, df: float, bases: Sequence[Array]
) -> tuple[list[NormalPart], Array]:
    """Return the posterior's parts, and the mean map from estimate to posterior mean.

    For slopes b with covariance V, a prior N(0, S) on them, a flat one on the level,
    and C the covariance of all the coefficients with b::

        mean = coef - C M b,    covariance = cov - C M C',    M = (V + S)^-1
    """
    identity = np.eye(len(coef))
    if not bases:
        return [NormalPart(1.0, coef, cov, False)], identity
    slopes = linalg.null_space(moments.center[None]).T
    raw = slopes @ cov @ slopes.T
    eigvals, eigvecs, typical = _floored(raw, df, _unknown_directions(moments))
    cov = cov + slopes.T @ ((eigvecs * eigvals) @ eigvecs.T - raw) @ slopes
    # To coordinates in which V is the identity, and the prior on all terms diagonal.
    standardize = (eigvecs / np.sqrt(eigvals)).T @ slopes
    every = standardize @ np.hstack(bases)
    dense, rotation = np.linalg.eigh(every @ every.T / every.shape[1])
    standardize = rotation.T @ standardize
    b = standardize @ coef
    loadings = cov @ standardize.T
    grid = _prior_variances(slopes @ coef, typical, min(moments.nobs, df + 1))
    log_factor, m, residual, spread = _average_over_priors(
        b, np.maximum(dense, 0), [standardize @ basis for basis in bases], grid
    )
    varies = float(special.expit(log_factor))
    parts = [
        NormalPart(1 - varies, coef - loadings @ b, cov - loadings @ loadings.T, False),
        NormalPart(
            varies,
            coef - loadings @ residual,
            cov + loadings @ (spread - m) @ loadings.T,
            True,
        ),
    ]
    mean_m = varies * m + (1 - varies) * np.eye(len(b))
    return parts, identity - loadings @ mean_m @ standardize


def _average_over_priors(
    b: Array, dense: Array, bases: Sequence[Array], grid: Array
) -> tuple[float, Array, Array, Array]:
    """Average over the priors S = v0 diag(dense) + v1 B B' / rank(B), with V = I.

    B is one term's basis. A third of the prior weight each goes to all terms varying
    a little (v1 = 0), to one term alone (v0 = 0), and to both. Woodbury's identity
    gives M and the marginal likelihood for every v1 at once.

    Returns the log Bayes factor against S = 0, the mean of M, and the mean and
    covariance of M b.
    """
    variances = np.concatenate([[0], grid])
    prior = np.full((len(variances),) * 2, 1 / len(grid) ** 2)
    prior[0] = 1 / len(grid)
    prior[:, 0] = 1 / len(grid)
    prior[0, 0] = 0
    diagonal = 1 / (1 + variances[:, None] * dense)  # M where v1 = 0, by v0
    start = diagonal * b
    log_start = ((b - start) @ b + np.log(diagonal).sum(axis=1)) / 2
    logs = []
    updates = []
    for basis in bases:
        scaled = diagonal[:, :, None] * basis
        eigvals, eigvecs = np.linalg.eigh(basis.T @ scaled)
        directions = scaled @ eigvecs  # (v0, slopes, rank)
        fits = (b @ directions)[:, None]
        v1 = variances[:, None] / basis.shape[1]
        gains = v1 / (1 + v1 * eigvals[:, None])  # (v0, v1, rank)
        log_update = (gains * fits**2 - np.log1p(v1 * eigvals[:, None])).sum(axis=2) / 2
        logs.append(log_start[:, None] + log_update)
        updates.append((directions, gains, gains * fits))
    log_factor = special.logsumexp(logs, b=prior / (3 * len(bases)))
    weights = special.softmax(
        np.where(prior > 0, logs + np.log(prior + (prior == 0)), -np.inf)
    )
    m = np.diag(weights.sum(axis=(0, 2)) @ diagonal)
    first = np.zeros(len(b))
    second = np.zeros_like(m)
    for weight, (directions, gains, steps) in zip(weights, updates, strict=True):
        roots = np.hstack(directions * np.sqrt(weight[:, None] @ gains))
        m -= roots @ roots.T
        residuals = np.vstack(start[:, None] - steps @ directions.transpose(0, 2, 1))
        first += weight.ravel() @ residuals
        second += (residuals.T * weight.ravel()) @ residuals
    return float(log_factor), m, first, second - np.outer(first, first)
