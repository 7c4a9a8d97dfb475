"""The default rule's sums and posterior, against slow and obvious versions."""

import numpy as np
import pytest
from helpers import close
from scipy import stats

from pacate._backends.blocks import Block
from pacate._bayes import contrast as contrast_module
from pacate._bayes.contrast import Contrast
from pacate._bayes.posterior import Options, Part, Sums
from pacate._outcomes.features import ABOVE, RAMP, Features, Piece


@pytest.mark.parametrize("clustered", [False, True])
def test_sums_are_those_of_a_weighted_regression(clustered, monkeypatch):
    monkeypatch.setattr(contrast_module, "_CELLS", 1)  # so that clusters are cut
    rng, n = np.random.default_rng(0), 1500
    x, y, noise = rng.normal(size=(1, n)), rng.normal(size=n), rng.uniform(1, 2, n)
    cluster = rng.integers(0, 4, n) if clustered else np.arange(n)
    assigned, weights = rng.integers(0, 2, n) - 0.5, rng.uniform(1, 2, n)
    groups = cluster[None] if clustered else None
    rows = Block(cluster, y, cluster, x, x, groups=groups)
    ones = np.ones(n)
    contrast = Contrast(rows, x, y, y, assigned, assigned, ones / 2, ones, weights)
    ramp, step = Piece(0, RAMP, -1, 1, shift=-0.3), Piece(0, ABOVE, 0.5)
    features = Features([(ramp,), (step.negated(), ramp), (step,), (ramp, ramp)])
    found = contrast.marginals(features, y, noise)

    precision, target = weights * assigned**2 / noise, y / assigned
    centred = features(x) - np.average(features(x), 1, precision)[:, None]
    scores = centred * precision * (target - np.average(target, weights=precision))
    single = {"rtol": 1e-5, "atol": 1e-5}  # the sums are in single precision
    close(found.score, scores.sum(axis=1), **single)
    close(found.information, centred**2 @ precision, **single)
    variance = [(np.bincount(cluster, s) ** 2).sum() for s in scores]
    close(found.variance, variance, **single)
    gram, cross = contrast.gram(features, found.mean, noise, y)
    close(gram, centred * precision @ centred.T, **single)
    close(cross, centred @ (precision * y), **single)


def test_a_single_effect_is_bayes_rule():
    rng, n = np.random.default_rng(0), 40
    x = rng.normal(size=(4, n))
    x = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    y = 0.4 * x[1] + rng.normal(size=n)
    members, sizes = [[0], [1], [2, 3]], np.array([0.2, 0.6])
    prior = np.outer([0.1, 0.2, 0.3], [0.5, 0.5])
    sums = Sums(x @ y, x @ x.T, np.ones(4), n, 1)
    options = Options.of([*map(np.array, members)], np.ones(4), sums)
    part = Part.of(options, sums.score, sizes, prior)

    chance, first, second = np.zeros((3, 2)), np.zeros(4), np.zeros((4, 4))
    for i, k in np.ndindex(3, 2):
        cov = np.diag(np.isin(range(4), members[i]) * sizes[k] ** 2 / len(members[i]))
        marginal = x.T @ cov @ x + np.eye(n)
        chance[i, k] = prior[i, k] * stats.multivariate_normal(cov=marginal).pdf(y)
        gain = cov @ x @ np.linalg.inv(marginal)
        first += chance[i, k] * gain @ y
        second += chance[i, k] * (cov - gain @ x.T @ cov + np.outer(*[gain @ y] * 2))
    total = chance.sum() + 0.4 * stats.norm.pdf(y).prod()
    mean = first / total
    close(part.chance, chance / total)
    close(part.coefficients, mean)
    close(part.cov, second / total - np.outer(mean, mean))
    contrast = np.array([1, -2, 0.5, 3])
    close(part.moments(contrast), [contrast @ mean, contrast @ part.cov @ contrast])
