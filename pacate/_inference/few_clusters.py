"""The CR2 and CR3 covariances, and their degrees of freedom.

Both undo the pull that a large cluster has on its own fitted values. In coordinates
where the attention-weighted Gram matrix is the identity, let M_g be cluster g's part
of it and s_g its score. Then::

    V = sum_g A_g s_g s_g' A_g',    A_g = (I - M_g)^-p

with p = 1/2 for CR2 (Bell and McCaffrey, 2002) and p = 1 for CR3, the jackknife. Under
least squares this is the usual definition through the hat matrix.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pacate._backends.blocks import Block, sum_by_code
from pacate._fitting.problem import Problem
from pacate._inference.diagnostics import FitStatistics, attention_gram
from pacate._inference.scores import row_scores
from pacate._outcomes.mean_covariance import Influence, Sampling
from pacate._outcomes.sample_stats import count_clusters, refuse_one_cluster
from pacate._outcomes.transformed import TransformedOutcome
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate.exceptions import NotApplicableError

POWERS = {"CR2": 0.5, "CR3": 1.0}
_MOST_CELLS = 2**27  # of all clusters' Gram matrices
_KEPT_CELLS = 2**18
_FEWEST_KEPT = 200


@pickled
@dataclass(frozen=True)
class ClusterLoadings:
    """How a contrast's estimated variance depends on the errors, were they independent.

    For contrasts C, that variance is a quadratic form whose (g, h) block is::

        P_gh = 1{g = h} C' D_g C - C' B_g' B_h C
    """

    own: Array  # D: (clusters, p, p)
    shared: Array  # B: (clusters, any, p)
    repeats: Array  # how many clusters each stands for

    def __add__(self, other: ClusterLoadings) -> ClusterLoadings:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return ClusterLoadings(*map(np.concatenate, pairs)).abridged()

    def abridged(self) -> ClusterLoadings:
        """Keep the clusters of most leverage, and an even sample of the rest."""
        most = max(_KEPT_CELLS // self.own[0].size, _FEWEST_KEPT)
        if len(self.own) <= 2 * most:
            return self
        order = np.argsort(-np.einsum("gii->g", self.own), kind="stable")
        runs = np.array_split(order[most:], most)
        kept = [*order[:most], *(run[len(run) // 2] for run in runs)]
        repeats = [*self.repeats[order[:most]], *(self.repeats[r].sum() for r in runs)]
        return ClusterLoadings(self.own[kept], self.shared[kept], np.array(repeats))

    def df(self, contrasts: Array) -> float:
        """Return the degrees of freedom of the contrasts' joint covariance.

        They match its total variance to that of a Wishart matrix (Pustejovsky and
        Tipton, 2018). For one contrast, they are Satterthwaite's.
        """
        own = contrasts @ self.own @ contrasts.T
        shared = self.shared @ contrasts.T
        diagonal = own - shared.transpose(0, 2, 1) @ shared
        eigvals, eigvecs = np.linalg.eigh(np.tensordot(self.repeats, diagonal, 1))
        if not eigvals[0] > 1e-10 * np.abs(own).sum(axis=0).max():
            return 1.0  # some contrast rests on one cluster
        whiten = eigvecs / np.sqrt(eigvals)
        count = len(eigvals)
        diagonal = whiten.T @ diagonal @ whiten
        shared = shared @ whiten

        def spread(blocks: Array) -> Array:
            return (blocks**2).sum(axis=(1, 2)) + np.einsum("gii->g", blocks) ** 2

        total = self.repeats @ (
            spread(diagonal) - spread(shared.transpose(0, 2, 1) @ shared)
        )
        for column in shared.transpose(2, 0, 1):  # all pairs of clusters, g = h too
            pairs = np.tensordot(column * self.repeats[:, None], shared, (0, 0))
            total += (pairs * (pairs + pairs.transpose(1, 0, 2))).sum()
        return max(float(count * (count + 1) / total), 1.0)


def adjusted_sandwich(
    problem: Problem, fit_stats: FitStatistics, kind: str, sampling: Sampling
) -> tuple[Array, int, ClusterLoadings]:
    """Return the CR2 or CR3 covariance, the number of clusters, and their loadings."""
    preconditioner = problem.preconditioner
    sigma = fit_stats.sigma
    power = POWERS[kind]
    gram, sum_weights = attention_gram(problem, fit_stats)
    eigvals, eigvecs = np.linalg.eigh(gram + fit_stats.penalty)
    whiten = eigvecs / np.sqrt(eigvals) @ eigvecs.T
    mapping = whiten @ preconditioner.after.T
    size = len(gram)
    arms = preconditioner.arms
    scores = row_scores(problem, [(fit_stats.coef, sigma)])
    influence = Influence.of(problem.blocks, scores, sampling.outcome)
    if count_clusters(problem.blocks, sampling) * size**2 > _MOST_CELLS:
        raise NotApplicableError(
            f"cov_type={kind!r} needs too much memory for so many clusters and "
            'coefficients. With that many clusters, use cov_type="cluster".'
        )
    outcome = sampling.outcome
    levels = _share_directions(problem, outcome, whiten)
    working_coef = preconditioner.working_coef(fit_stats.coef)

    def subtotals(block: Block) -> tuple[Array, Array]:
        x = preconditioner.columns(block)
        attention = preconditioner.terms(block, working_coef @ x, sigma).attention
        labels, code = np.unique(sampling.clusters(block), return_inverse=True)
        gram_rows = (  # one row of the Gram matrix at a time, to spare memory
            (by_arm[:, None] * (column * x)).reshape(size, -1)
            for by_arm in attention
            for column in x
        )
        per_row = itertools.chain([influence(block), block.membership()], gram_rows)
        sums = [sum_by_code(code, block.weigh(v), len(labels)) for v in per_row]
        return labels, np.vstack(sums).T / sum_weights

    shares = influence.cell_weights.reshape(-1, arms + 1).sum(axis=0) / sum_weights

    def summarize(totals: Array) -> tuple[Array, int, ClusterLoadings]:
        score, by_arm, part = np.split(totals, [size, size + arms + 1], axis=1)
        kept = by_arm.any(axis=1)
        part = mapping @ part[kept].reshape(-1, size, size) @ mapping.T
        adjust = _leverage_adjustments(part, power)
        ratio, contrast, scale = _share_terms(by_arm[kept], shares, outcome)
        adjust += (ratio**power - 1)[:, None, None] * (levels @ levels.T @ adjust)
        adjusted = np.einsum("gij,gj->gi", adjust, score[kept] @ mapping.T)
        loadings = adjust.transpose(0, 2, 1) @ bread
        loadings = (scale @ loadings.reshape(len(part), arms, -1)).reshape(part.shape)
        shared = part @ loadings
        own = loadings.transpose(0, 2, 1) @ shared
        through_shares = contrast[:, :, None, None] * (levels.T @ shared)[:, None]
        shared = np.hstack([shared, through_shares.reshape(len(part), -1, size)])
        found = ClusterLoadings(own, shared, np.ones(len(part))).abridged()
        return adjusted.T @ adjusted, len(part), found

    bread = np.linalg.solve(whiten, np.linalg.inv(-fit_stats.hessian))
    meat, count, loadings = problem.blocks.reduce_clusters(subtotals, summarize)
    return bread.T @ meat @ bread, count, loadings


def _share_directions(
    problem: Problem, outcome: TransformedOutcome, whiten: Array
) -> Array:
    """Return each arm's constant effect, which is what estimated shares move."""
    if not outcome.estimates_shares or outcome.stratified:
        return np.zeros((len(whiten), 0))
    arms = np.eye(problem.preconditioner.arms)
    constant = np.kron(arms, problem.moments.center[:, None])
    return linalg.orth(np.linalg.solve(whiten, constant))


def _leverage_adjustments(leverage: Array, power: float) -> Array:
    """Return (I - H)^(-power) for each cluster's part H of the whitened Gram matrix."""
    values, vectors = np.linalg.eigh(leverage)
    # A direction that one cluster fits exactly has only rounding error to inflate.
    factors = np.where(values < 1 - 1e-7, np.abs(1 - values).clip(1e-7) ** -power, 0)
    return (vectors * factors[:, None]) @ vectors.transpose(0, 2, 1)


def _share_terms(
    by_arm: Array, shares: Array, outcome: TransformedOutcome
) -> tuple[Array, Array, Array]:
    """Describe, for each cluster, what estimating the arms' shares adds.

    A cluster pulls on its own arm's mean, and not only on the mean of all. Returns
    the factor by which that raises 1 / (1 - leverage), the cluster's standardised arm
    contrast, and the square root of the covariance of Y* per unit of outcome variance.
    With these, a constant effect gets the CR2 of a regression on the arms.
    """
    size = by_arm.sum(axis=1)
    arms = len(shares) - 1
    if not outcome.estimates_shares or outcome.stratified:
        return np.ones(len(size)), np.zeros((len(size), 0)), np.eye(arms)
    mix = by_arm / size[:, None]
    contrast = mix / np.sqrt(shares) - np.sqrt(shares)
    spare = 1 - size - size * (contrast**2).sum(axis=1)
    refuse_one_cluster([1 if spare.min() < 1e-9 else 2])
    variances = mix / shares**2
    cov = variances[:, 1:, None] * np.eye(arms) + variances[:, :1, None]
    values, vectors = np.linalg.eigh(cov)
    roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.transpose(0, 2, 1)
    return (1 - size) / spare, contrast, roots
