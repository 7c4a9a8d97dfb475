"""What the bias from a hidden confounder depends on, and how to estimate it.

A contrast gives each row a weight c_k(X) on each treated arm's effect. With c_0 the
negative of their sum, the propensities e and the predicted outcomes m::

    alpha  = c_W(X) / e_W(X)        the Riesz representer
    sigma2 = E[(Y - m_W(X))^2]
    nu2    = E[alpha^2]

Then sqrt(sigma2 nu2) is the scale of the bias (Chernozhukov, Cinelli, Newey, Sharma and
Syrgkanis, 2022). Weights of 1 give an average effect, and a list's decisions its
profit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pacate._backends.blocks import ArrayBlocks, B, Block, Blocks
from pacate._data.experiment import ExperimentInfo
from pacate._outcomes.cross_fitting import transform_outcome
from pacate._outcomes.linear_nuisance import controls_of
from pacate._outcomes.mean_covariance import Means, RowValues, Sampling, estimate_means
from pacate._outcomes.sample_stats import sample_stats
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate._util import listing
from pacate.exceptions import DataError, NotApplicableError


class Contrasts(NamedTuple):
    """Quantities of the form E[sum_k c_k(X) effect_k(X) - cost]."""

    weights: Array  # (quantities, treated arms, rows): c
    cost: Array | float = 0.0  # (quantities, rows)


def average_effects(block: Block) -> Contrasts:
    return Contrasts(np.eye(len(block.cost))[:, :, None] * np.ones(len(block)))


@pickled
@dataclass(frozen=True)
class BiasMoments:
    """The quantities' estimates, then their nu2, then sigma2, with one covariance."""

    means: Means

    @property
    def count(self) -> int:
        return len(self.means.mean) // 2

    @property
    def estimate(self) -> Array:
        return self.means.mean[: self.count]

    @property
    def nu2(self) -> Array:
        return self.means.mean[self.count : -1]

    @property
    def sigma2(self) -> float:
        return float(self.means.mean[-1])

    @property
    def scale(self) -> Array:
        return np.sqrt(self.sigma2 * self.nu2)

    def shifted_se(self, multiple: float) -> Array:
        """Return the errors of ``estimate + multiple * scale``, by the delta method."""
        # A rule that is the same as its rival has a scale of 0, and no error.
        slope = multiple / np.where(self.scale > 0, 2 * self.scale, np.inf)
        gradient = np.column_stack(
            [np.eye(self.count), np.diag(slope * self.sigma2), slope * self.nu2]
        )
        return self.means.combine(gradient).se


def refuse_if_unbounded(info: ExperimentInfo) -> None:
    settings = info.outcome_settings
    if settings.has_takeup:
        raise NotApplicableError(
            "sensitivity is not supported with takeup. For the effect of the offer "
            "itself, fit without takeup."
        )
    if settings.outcome_model is None and not info.supplied_baseline:
        raise NotApplicableError(
            "sensitivity needs an outcome_model, since a confounder is measured by how "
            'much of that model\'s error it explains. Pass outcome_model="linear".'
        )


def bias_moments(
    blocks: Blocks[B], contrasts: Callable[[B], Contrasts], sampling: Sampling
) -> BiasMoments:
    def values(block: B) -> RowValues:
        weights, cost = contrasts(block)
        propensity = np.asarray(block.propensity)
        ipw_part = np.asarray(block.ipw_part)
        by_arm = np.concatenate([-weights.sum(axis=1, keepdims=True), weights], axis=1)
        alpha = (by_arm * block.membership() / propensity).sum(axis=1)
        # This has the mean of alpha^2, but small errors in e do not move it.
        debiased = 2 * (by_arm**2 / propensity).sum(axis=1) - alpha**2
        residual = np.abs(ipw_part).max(axis=0) * block.own(propensity)
        gains = (weights * block.ystar).sum(axis=1) - cost
        rest = np.vstack([debiased, alpha**2, residual**2])
        return RowValues(
            np.vstack([gains, rest]),
            lambda: np.vstack([(weights * ipw_part).sum(axis=1), np.zeros_like(rest)]),
        )

    means = estimate_means(blocks, values, sampling)
    gains, debiased, plain = np.arange(len(means.mean) - 1).reshape(3, -1)
    # Poor propensities can make the debiased estimate negative.
    nu2 = np.where(means.mean[debiased] > 0, debiased, plain)
    return BiasMoments(means.combine(np.eye(len(means.mean))[[*gains, *nu2, -1]]))


class Strength(NamedTuple):
    """How strong some controls are as confounders, for each quantity."""

    cf_y: Array
    cf_d: Array
    rho: Array


class Refittable(NamedTuple):
    """Rows that still have their controls, on which to refit the nuisance models."""

    rows: Block
    raw_controls: pd.DataFrame | None


def benchmark_strength(
    source: Refittable,
    info: ExperimentInfo,
    names: Sequence[str],
    contrasts: Callable[[Any], Contrasts],
) -> Strength:
    """Compare the nuisance models with and without some controls, on the same folds.

    These are the gain statistics of Chernozhukov and others, as DoubleML has them.
    """
    short = _refitted(_without(source, info, names), info, contrasts)
    long = _refitted(source, info, contrasts)
    outcome_gain = max(short.sigma2 - long.sigma2, 0)
    riesz_gain = np.maximum(long.nu2 - short.nu2, 0)
    shift = short.estimate - long.estimate
    largest_shift = np.sqrt(outcome_gain * riesz_gain)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = [
            np.full(long.count, outcome_gain) / long.sigma2,
            riesz_gain / short.nu2,
            shift / largest_shift,
        ]
    return Strength(*np.nan_to_num(shares).clip(-1, 1))


def refuse_unless_modelled(info: ExperimentInfo) -> None:
    settings = info.outcome_settings
    if settings.outcome_model is None or settings.propensity_model is None:
        raise NotApplicableError(
            "benchmark refits the outcome_model and the propensity_model without some "
            "controls, so both must be models and not predictions. Give cf_y and cf_d "
            "instead."
        )


def _without(
    source: Refittable, info: ExperimentInfo, names: Sequence[str]
) -> Refittable:
    """Make constant every term that reads one of the columns."""
    settings = info.outcome_settings
    raw = source.raw_controls
    reads = settings.control_columns
    if reads is None:
        raise NotApplicableError(
            "benchmark is not available for a fit that an earlier release stored. "
            "Fit again."
        )
    raw_reads = settings.raw_controls or {}
    known = [
        *dict.fromkeys([*(c for each in reads for c in each), *raw_reads.values()])
    ]
    if unknown := [name for name in names if name not in known]:
        raise DataError(
            f"benchmark names {listing(unknown)}, which the controls do not use. "
            f"Choose among {listing(known)}."
        )
    gone = np.array([not set(names).isdisjoint(each) for each in reads])
    controls = np.where(gone[:, None], 0.0, controls_of(source.rows))
    if raw is not None:
        raw = raw.copy()
        for seen_as, column in raw_reads.items():
            if column in names:  # any one of its values, so that it keeps its type
                first = raw[seen_as].notna().argmax()
                raw[seen_as] = raw[seen_as].array.take(np.full(len(raw), first))
    return Refittable(replace(source.rows, controls=controls), raw)


def _margins(rows: Block) -> Array:
    """Recover each row's margin, from its values in money and as they were."""
    money = np.asarray(rows.outcome)[None]
    raw = np.asarray(rows.raw_outcome)[None]
    if rows.baseline is not None and rows.raw_baseline is not None:
        money = np.vstack([money, rows.baseline])
        raw = np.vstack([raw, rows.raw_baseline])
    size = np.abs(raw).sum(axis=0)
    margins = (money * np.sign(raw)).sum(axis=0) / np.where(size > 0, size, 1)
    # A row whose outcome and predictions are all 0 has kept no trace of its own.
    return np.where(size > 0, margins, margins.sum() / max(np.count_nonzero(size), 1))


def _refitted(
    source: Refittable, info: ExperimentInfo, contrasts: Callable[[Any], Contrasts]
) -> BiasMoments:
    rows = source.rows
    settings = info.outcome_settings
    if rows.raw_outcome is not None:  # the models are of the outcome, not of money
        rows = replace(rows, outcome=rows.raw_outcome, margin=_margins(rows))
    # Any trimming is done. Both fits must keep the same rows, so these are clipped.
    limit = settings.clip or settings.trim
    in_money = rows.margin is not None
    settings = replace(settings, in_money=in_money, clip=limit, trim=None)
    blocks = ArrayBlocks(rows)
    refit = transform_outcome(
        blocks,
        sample_stats(blocks, info.arms),
        settings,
        info.arms,
        source.raw_controls,
    )
    return bias_moments(refit.blocks, contrasts, Sampling())
