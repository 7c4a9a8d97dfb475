"""Whether the arms were drawn as stated: in their shares, and blind to covariates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special, stats

from pacate._backends.blocks import Block
from pacate._backends.shared_scans import together
from pacate._checks.result import FAILED, Check
from pacate._data.experiment import Experiment
from pacate._inference.balance import Draw, Probes, joint_gap, measure_gaps, probes_of
from pacate._outcomes.mean_covariance import RowValues, Sampling, estimate_means
from pacate._outcomes.sample_stats import NEAR_ZERO, WARNING_PVALUE, sample_stats
from pacate._typing import Array
from pacate._util import listing
from pacate.exceptions import PropensityWarning

_BALANCE_PVALUE = 1e-4  # for all the columns together
_NOTED_PVALUE = 0.005
# Sound trials have small imbalances that many rows make significant. In sd:
_LARGE, _LARGE_IF_MODELLED = 0.1, 0.25
_CURE = (
    "Look for a covariate measured after treatment, or a level that only one arm has, "
    "and remove it. If assignment did depend on it, give propensity per row, strata "
    "or a propensity_model; if whole clusters were assigned, give groups."
)


def check_arms(
    experiment: Experiment, draw: Callable[[Block], Draw], design: bool = True
) -> list[Check]:
    """Check the draw. Without ``design``, only the controls are compared."""
    ratio = _sample_ratio(experiment)
    propensities = _propensities(experiment)
    if not experiment.blocks.cached:  # the balance waits to share a later scan
        return [ratio, propensities]
    balance = check_balance(experiment, draw, design)
    # Propensities that are wrong or extreme unbalance the arms: that is one fault.
    chances = experiment.info.sample.propensity
    varies = chances is not None and (chances.low < chances.high).any()
    clipped = experiment.info.outcome_settings.clip and experiment.info.limited
    if clipped or (varies and FAILED in (ratio.status, propensities.status)):
        balance = balance.as_note()
    return [ratio, balance, propensities]


def _sample_ratio(experiment: Experiment) -> Check:
    """Compare the arms with their stated chances, overall and row by row."""
    info = experiment.info
    blocks = experiment.observed
    name = "sample ratio"
    sample = info.sample
    if info.spec["propensity"] is None:
        seen = ", ".join(f"{s:.1%}" for s in sample.arm_weights / sample.sum_weights)
        return Check.ok(name, f"The arms have {seen} of the rows; none was stated.")
    if info.limited:
        sample = sample_stats(blocks, info.arms)
    assert sample.propensity is not None
    mean = sample.propensity.total[1:, None] / sample.sum_weights
    shares = sample.arm_weights[1:, None] / sample.sum_weights
    varies = bool((sample.propensity.low < sample.propensity.high).any())
    apart = float(np.abs(shares - mean).max())
    agrees = Check.ok(name, "The arms' shares agree with the propensity.", apart)

    # No standard error below is smaller than these, so most trials need no pass.
    least = np.sqrt(mean * (1 - mean) / sample.sizes.sum())
    if not varies and (np.abs(shares - mean) < 3 * least).all():
        return agrees

    def residuals(block: Block) -> RowValues:
        chance = np.asarray(block.propensity)[1:]
        gap = block.membership()[1:] - chance
        spread = block.weigh_one(chance * (1 - chance))
        if not varies:
            return RowValues(np.vstack([gap, spread]))
        centred = chance - mean
        return RowValues(np.vstack([gap, gap * centred, spread, spread * centred**2]))

    sampling = Sampling(n_cluster_dims=min(info.n_cluster_dims, 1))
    means = estimate_means(blocks, residuals, sampling)
    gap, expected = np.split(means.mean, 2)
    se = np.maximum(means.se[: len(gap)], np.sqrt(expected / sample.sum_weights))
    df = max((means.clusters or [sample.sizes.sum()])[0] - 1, 1)
    pvalues = 2 * stats.t.sf(np.abs(gap) / (se + 1e-12), df)
    if pvalues.min() > 1e-3:
        return agrees
    # The overall share is the plainer finding, so it comes first if both fail.
    place = int(np.maximum(pvalues, WARNING_PVALUE).argmin())
    k = place % len(mean)
    arm = info.arms[k + 1]
    seen = f"the share of rows in {arm!r} does not rise and fall with it"
    if place < len(mean):
        seen = (
            f"it averages {mean[k, 0]:.3f} for {arm!r}, but that arm has "
            f"{shares[k, 0]:.3f} of the rows"
        )
    message = (
        f"propensity contradicts the observed arms: {seen}. A wrong propensity "
        "biases every effect. It must be the chance of treatment among these rows; "
        "if that is the same for all, leave it out to use the observed share."
    )
    failed = pvalues[place] < WARNING_PVALUE
    return Check.doubt(name, failed, apart, message, PropensityWarning)


def _propensities(experiment: Experiment) -> Check:
    info = experiment.info
    name = "propensities"
    sample = info.sample
    if not sample.near_zero or sample.propensity is None:
        return Check.ok(name, "No row is all but sure of its arm.", 0)
    modelled = info.outcome_settings.propensity_model is not None
    message = (
        f"{sample.near_zero:,} of {info.nobs:,} rows have "
        f"{'an estimated' if modelled else 'a'} propensity within {NEAR_ZERO} of 0 or "
        f"1 (the closest by {sample.propensity.low.min():.2g}). Such rows have no "
        "counterparts in the other arm, and their scores can swamp the rest. See "
        "overlap(); pass trim= to drop them or clip= to bound their weight."
    )
    share = sample.near_zero / info.nobs
    return Check.doubt(name, modelled, share, message, PropensityWarning)


def covariate_probes(experiment: Experiment, design: bool = True) -> Probes:
    """Probe the design's columns, and then any controls."""
    info = experiment.info
    blocks = experiment.blocks
    settings = info.outcome_settings
    parts = []
    if design:
        names = info.design.names
        levels = info.design.coded_levels
        parts.append(probes_of(blocks, lambda b: b.design, names, levels))
    if info.spec["controls"] is not None:
        controls = settings.control_names, settings.coded_controls
        parts.append(probes_of(blocks, lambda b: np.asarray(b.controls), *controls))
    if len(parts) == 1:
        return parts[0]
    return Probes(
        values=lambda block: np.vstack([part.values(block) for part in parts]),
        source=(),
        names=[name for part in parts for name in part.names],
    )


def check_balance(
    experiment: Experiment, draw: Callable[[Block], Draw], design: bool = True
) -> Check:
    """Look for columns that predict the arm, one by one and together."""
    info = experiment.info
    blocks = experiment.blocks
    name = "balance"
    probes = covariate_probes(experiment, design)
    if not len(probes.names):
        return Check.ok(name, "There is no covariate to compare.")
    gaps, joint = together(
        [
            partial(measure_gaps, blocks, probes.values, draw, info.sampling),
            partial(joint_gap, blocks, probes.values, draw, info.sampling),
        ],
        not blocks.cached,
    )
    modelled = info.outcome_settings.propensity_model is not None
    large = _LARGE_IF_MODELLED if modelled else _LARGE
    failing, noted = -special.ndtri(
        np.array([_BALANCE_PVALUE, _NOTED_PVALUE]) / 2 / (gaps.z.size + 1)
    )
    sizeable = (np.abs(gaps.size) > large) | (gaps.lopsided & (gaps.z > 2 * failing))
    failed = (gaps.z > failing) & sizeable
    shown = failed if failed.any() else gaps.z > noted
    if joint.z > failing and joint.size > large and not failed.any():
        columns = _leading(probes.names, np.abs(joint.weights))
        seen = f"together, above all {columns}, they differ by {joint.size:.2f} sd"
        return _imbalance(True, joint.size, f"{seen} (z = {joint.z:.1f})")
    if not shown.any():
        size = np.abs(gaps.size).max()
        return Check.ok(name, "The covariates differ only as chance allows.", size)
    z = np.where(shown, gaps.z, 0)
    size = np.abs(gaps.size.ravel()[z.argmax()])
    seen = (
        f"the arms differ in {_leading(probes.names, z.max(axis=0))}, the first by "
        f"{size:.2f} standard deviations (z = {z.max():.1f})"
    )
    return _imbalance(failed.any(), size, seen)


def _leading(names: Sequence[str], strength: Array) -> str:
    order = np.argsort(-strength, kind="stable")
    strong = [names[j] for j in order if strength[j] > 0.2 * strength.max()]
    return listing(dict.fromkeys(strong), 4)


def _imbalance(failed: object, size: float, seen: str) -> Check:
    message = f"Worth a look, though it may be chance or too small to matter: {seen}."
    if failed:
        message = (
            "The covariates predict the treatment, which contradicts its propensity "
            f"and biases the effects: {seen}. {_CURE}"
        )
    return Check.doubt("balance", failed, size, message, PropensityWarning)
