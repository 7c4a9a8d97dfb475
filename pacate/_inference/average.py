"""The average effect, under each type of covariance."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pacate._backends.blocks import Block, Blocks
from pacate._data.experiment import Experiment
from pacate._fitting.design_moments import design_moments
from pacate._fitting.newton import Solution
from pacate._fitting.objective import Objective
from pacate._fitting.problem import Problem
from pacate._inference.covariance import LEVERAGE_POWER, estimate_covariance, resamples
from pacate._inference.diagnostics import FitStatistics, fit_statistics
from pacate._inference.few_clusters import POWERS
from pacate._outcomes.mean_covariance import (
    Influence,
    Means,
    RowValues,
    Sampling,
    estimate_means,
    linear_in_ystar,
)
from pacate._typing import Keywords
from pacate.distributions import Uniform


def least_squares(blocks: Blocks) -> tuple[Problem, FitStatistics]:
    """Regress Y* on the blocks' design."""
    moments = design_moments(blocks)
    problem = Problem(blocks, moments, Objective(Uniform()))
    solution = Solution(moments.ols, math.inf, "converged")
    return problem, fit_statistics(problem, solution, moments.ridge(0))


def average_effect(
    experiment: Experiment,
    sampling: Sampling,
    kind: str = "HC0",
    options: Keywords | None = None,
) -> Means:
    """Estimate the mean of Y*.

    With estimated shares, each type gives what it gives for a regression of the
    outcome on the arms. With known propensities, for one of Y* on a constant.
    """
    blocks = experiment.blocks
    info = experiment.info
    options = options or {}
    outcome = sampling.outcome
    sample = info.sample
    by_arm = outcome.estimates_shares and not outcome.stratified
    values = partial(linear_in_ystar, fn=np.asarray)
    correct = bool(options.get("use_correction", True))
    means = estimate_means(blocks, values, sampling, correct)
    if kind == "HC1":
        fitted = len(info.arms) if by_arm else 1
        return replace(means, cov=means.cov * info.nobs / (info.nobs - fitted))
    if kind in LEVERAGE_POWER:
        totals = (
            sample.arm_weights
            if by_arm
            else np.full(len(info.arms), sample.sum_weights)
        )
        influence = Influence.of(blocks, values, outcome)

        def inflated(block: Block) -> RowValues:
            leverage = block.weigh_one(1 / totals[block.arm])
            return RowValues(
                influence(block) / (1 - leverage).clip(1e-7) ** LEVERAGE_POWER[kind]
            )

        return replace(means, cov=estimate_means(blocks, inflated, sampling).cov)
    if kind == "bootstrap":
        rows = resamples(experiment, options.get("nrep", 500), options.get("rng"))
        draws = [r.weigh(r.ystar).sum(axis=1) / r.sum_weights for r in rows]
        return replace(means, cov=np.atleast_2d(np.cov(np.transpose(draws))))
    return _constant_effect(experiment, kind, options) if kind in POWERS else means


def _constant_effect(experiment: Experiment, kind: str, options: Keywords) -> Means:
    blocks = experiment.blocks.map(lambda b: replace(b, design=np.ones((1, len(b)))))
    problem, fit_stats = least_squares(blocks)
    found = estimate_covariance(
        replace(experiment, blocks=blocks), problem, fit_stats, kind, options, False
    )
    transform = problem.moments.transform
    own_df = None
    if found.loadings is not None:
        own_df = np.array([found.loadings.df(row[None]) for row in transform])
    cov = transform @ found.matrix @ transform.T
    return Means(transform @ fit_stats.coef, cov, found.clusters, own_df)


def offer_effects(
    experiment: Experiment, sampling: Sampling, kind: str, options: Keywords
) -> list[Means]:
    """Estimate the complier effect, and the offer's effects on outcome and take-up."""
    parts = [
        replace(experiment, blocks=experiment.blocks.map(f))
        for f in (_outcome, takeup_only)
    ]
    return [
        _constant_effect(experiment, kind, options),
        *(average_effect(part, sampling, kind, options) for part in parts),
    ]


def _outcome(block: Block) -> Block:
    return replace(block, dstar=None, ipw_dstar=None)


def takeup_only(block: Block) -> Block:
    """Return the block with D* in the place of Y*."""
    assert block.dstar is not None
    return replace(
        _outcome(block), transformed=block.dstar[0], ipw_part=block.ipw_dstar
    )
