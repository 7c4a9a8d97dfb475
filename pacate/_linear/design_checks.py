"""Checks that a design can identify linear effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from pacate._backends.basis import Basis
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._fitting.design_moments import (
    DesignMoments,
    moments_and_sample,
)
from pacate._formula.design import Design
from pacate._outcomes.sample_stats import WARNING_PVALUE
from pacate._util import listing, warn
from pacate.exceptions import DataError, PropensityWarning


def checked_moments(experiment: Experiment) -> tuple[DesignMoments, Experiment]:
    """Sum the design's moments, and refuse one that cannot identify effects."""
    (moments, blocks), info = moments_and_sample(experiment.blocks), experiment.info
    _refuse_collinear(moments.basis, info.design, moments.nobs)
    if moments.arm_r2 > 1 - 1e-9:
        raise DataError(
            "The design's columns determine the treatment exactly, so one of them "
            "recodes it. Remove that: the terms say what the effect varies with."
        )
    return moments, replace(experiment, blocks=blocks)


def _refuse_collinear(basis: Basis, design: Design, nobs: int) -> None:
    names = design.names
    if nobs <= len(names):
        widest, columns = max(design.terms().items(), key=lambda item: len(item[1]))
        raise DataError(
            f"The design has {len(names):,} columns for {nobs:,} rows ({widest} has "
            f"{len(columns):,}). Leave out identifiers, or use fewer terms."
        )
    if not basis.null.size:
        return
    if empty := [
        name for name, size in zip(names, basis.lengths, strict=True) if not size
    ]:
        raise DataError(
            f"The design's columns {listing(empty)} are 0 in every row used, so they "
            "are collinear with any other. Remove them, or merge the empty levels."
        )
    involved = [names[j] for j in np.flatnonzero(np.abs(basis.null).max(axis=1) > 1e-7)]
    spline = any(name.startswith(("cr(", "cc(", "te(")) for name in involved)
    raise DataError(
        f"The design's columns {listing(involved, 12)} are collinear: one is a "
        f"combination of the others. Remove {basis.null.shape[1]} of them"
        + (', or pass constraints="center" to the spline.' if spline else ".")
        + design.describe_single_rows()
    )


def warn_if_arms_are_predictable(moments: DesignMoments, info: ExperimentInfo) -> None:
    """Warn if the design plainly predicts the arm of rows that had equal chances."""
    sample, chances = info.sample, info.sample.propensity
    alike = chances is None or (chances.low == chances.high).all()
    independent = not info.n_cluster_dims and info.spec["weights"] is None
    at_random = alike and independent and not info.sampling.outcome.stratified
    # The last term allows for a few odd rows that all fall into a small arm.
    limit = special.chdtri(len(moments.center), WARNING_PVALUE**2)
    if (
        at_random
        and moments.nobs * moments.arm_r2
        > limit + 5 * sample.sum_weights / sample.arm_weights.min()
    ):
        warn(
            f"The design's columns predict {moments.arm_r2:.1%} of the variance of "
            "the treatment, which contradicts a propensity that is the same for all "
            "rows. Look for a level that only one arm has, or a covariate measured "
            "after treatment. If assignment did depend on them, give propensity per "
            "row, strata or a propensity_model.",
            PropensityWarning,
        )
