"""Whether a design can identify linear effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pacate._backends.basis import Basis
from pacate._checks.result import OK
from pacate._checks.rows import check_dropped
from pacate._data.experiment import Experiment
from pacate._fitting.design_moments import (
    DesignMoments,
    moments_and_sample,
)
from pacate._formula.design import Design
from pacate._util import listing
from pacate.exceptions import DataError


def checked_moments(experiment: Experiment) -> tuple[DesignMoments, Experiment]:
    """Sum the design's moments, and refuse one that cannot identify effects."""
    moments, blocks = moments_and_sample(experiment.blocks)
    info = experiment.info
    try:
        _refuse_collinear(moments.basis, info.design, moments.nobs)
    except DataError as error:  # often because gaps have left few rows
        if (dropped := check_dropped(info)).status == OK:
            raise
        raise DataError(f"{error} Note that {dropped.message}") from None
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
