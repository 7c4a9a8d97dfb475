"""From rows with a dose to an experiment that the linear machinery can fit.

The curve's terms take the place of treated arms. They are made orthonormal under the
doses' distribution, so that an infinite sigma is least squares on a Y* of the usual
kind.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._backends.blocks import ArrayBlocks, sum_by_code
from pacate._data.experiment import Experiment
from pacate._dose.bends import LackOfFit
from pacate._dose.curves import (
    MOST_TERMS,
    Curve,
    FormulaCurve,
    Spline,
    candidate_doses,
    untried_ranges,
)
from pacate._dose.objective import DoseObjective, DoseOutcome
from pacate._dose.projection import DoseDistribution, FlexibleCurve, Projection
from pacate._dose.rows import CurveRows, DosedRows
from pacate._outcomes.cross_fitting import FOLDS, with_checked_folds
from pacate._outcomes.sample_stats import sample_stats
from pacate._typing import Array, Scope
from pacate._util import check_number
from pacate.exceptions import DataError

_FIT_KNOTS = 5


def dosed_rows(raw: Experiment) -> DosedRows:
    """Return the rows in money, and refuse a dose that never varies."""
    rows = raw.rows("DoseCATE")
    name = raw.info.treatment_name
    assert isinstance(rows, DosedRows)
    dose = rows.dose[rows.row_weights > 0]
    if not np.ptp(dose):
        raise DataError(
            f"The dose {name!r} is {dose[0]:g} in every row used, so its effect cannot "
            "be estimated. It must vary at random."
        )
    if rows.margin is None:
        return rows
    return replace(rows, outcome=rows.outcome * rows.margin, margin=None)


def in_ranges(rows: DosedRows, ranges: int, seed: int) -> DosedRows:
    """Return the rows in folds, with ranges of doses as their arms."""
    levels, code = np.unique(rows.dose, return_inverse=True)
    # Each range takes at least one level, and an even part of the rows that are left.
    ends = np.append(0, np.cumsum(np.bincount(code, rows.counts)))
    starts = [0]
    for left in range(ranges, 1, -1):
        goal = ends[starts[-1]] + (ends[-1] - ends[starts[-1]]) / left
        starts.append(min(int(np.searchsorted(ends, goal)), len(levels) - left + 1))
    rows = replace(rows, arm=np.searchsorted(starts[1:], code, "right").astype(np.int8))
    rows = with_checked_folds(ArrayBlocks(rows), FOLDS, seed, range(ranges)).rows
    strata = rows.row_strata
    member = rows.weigh(1.0 * (rows.arm == np.arange(ranges)[:, None]))
    totals = sum_by_code(strata, member, strata.max() + 1)
    shares = (totals / totals.sum(axis=0).clip(1e-300)).clip(1e-9, 1 - 1e-9)
    return replace(rows, propensity=shares[:, strata])


def _learn_curve(rows: DosedRows, response: str, name: str, scope: Scope) -> Curve:
    """Learn the curve that was asked for, and check that the rows can bear it."""
    lack_of_fit = LackOfFit(rows)
    curve: Curve
    if response == "spline":
        spline = Spline.learn(rows.dose, rows.row_weights, _FIT_KNOTS)
        curve = lack_of_fit.refine(spline)
    else:
        curve = FormulaCurve.learn(response, rows.dose, name, scope)
    terms = len(curve.names)
    check_number("The number of terms in response", terms, 1, MOST_TERMS, "[]")
    # This refuses too few doses, with a plainer message than the folds would give.
    DoseDistribution(rows, curve).whitening(curve)
    lack_of_fit.warn_if_poor(curve)
    return curve


class DoseFit(NamedTuple):
    """An experiment ready to be fitted, with what maps its effects back to doses."""

    experiment: Experiment
    objective: DoseObjective
    mixing: Array
    curve: Curve
    flexible: Spline
    candidates: Array
    gaps: Array
    ranges: Array  # (2, rows): the lowest and highest dose in each row's stratum


def dose_experiment(
    raw: Experiment, response: str, cost: Callable[[Array], Array], scope: Scope
) -> DoseFit:
    info = raw.info
    given = dosed_rows(raw)
    dose = given.dose
    weights = given.row_weights
    curve = _learn_curve(given, response, info.treatment_name, scope)
    arms = ("lowest dose", *curve.names)
    ranged = in_ranges(given, len(arms), info.spec.seed)
    doses = DoseDistribution(ranged, curve)
    adjust = info.outcome_settings.cross_fitted
    fit = Projection(ranged, doses, curve, adjust)
    flexible = FlexibleCurve(ranged, adjust)
    _, gamma = flexible.estimate([*np.eye(len(flexible.spline.doses))[:, :, None]])
    lowest = cost(doses.grid[:1])
    objective = DoseObjective(
        fit.on_grid,
        cost(doses.grid) - lowest,
        doses.chances,
        flexible.spline(doses.grid),
    )
    price = ranged.cost[0]
    own_cost = cost(doses.dose) - lowest
    rows = CurveRows.extending(
        ranged,
        # The cost's own coefficients on the basis, which set the scale of sigma.
        cost=np.average(fit.centred * own_cost, 1, ranged.weights)[:, None] * price,
        transformed=fit.ystar,
        ipw_part=fit.centred * fit.residual,
        dstar=None
        if ranged.strata is None
        else fit.cov[doses.strata].transpose(1, 2, 0),
        outcome_residual=fit.residual,
        price=price,
        own_cost=own_cost,
        basis=fit.basis,
        predicted=fit.predicted,
        gamma=gamma,
    )
    blocks = ArrayBlocks(rows, None if rows.counts is None else (FOLDS, info.spec.seed))
    sampling = replace(info.sampling, outcome=DoseOutcome(objective))
    info = replace(
        info, arms=arms, sample=sample_stats(blocks, arms), sampling=sampling
    )
    return DoseFit(
        Experiment(info, blocks, raw.observed, raw.table),
        objective,
        fit.whitening.T,
        curve,
        flexible.spline,
        candidate_doses(dose, weights, curve),
        untried_ranges(dose[weights > 0]),
        np.array(
            [
                pd.Series(doses.dose).groupby(doses.strata).transform(end)
                for end in ("min", "max")
            ]
        ),
    )
