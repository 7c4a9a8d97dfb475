"""Say what went wrong with a fit, and what to do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pacate._core.diagnostics import (
    ENOUGH_NEAR,
    ENOUGH_ROWS,
    MOST_DUMMY_LEVERAGE,
    MOST_LEVERAGE,
    Summit,
    attention_gram,
    effective_clusters,
    highest_leverage,
)
from pacate._core.problem import Problem
from pacate._core.solver import Solution, Status
from pacate._experiment.experiment import Facts
from pacate._util import listing
from pacate.exceptions import DivergenceWarning, LowAttentionWarning


class Trouble(NamedTuple):
    """A warning, which the summary repeats."""

    message: str
    category: type[Warning]


def diagnose_failure(
    problem: Problem, solution: Solution, summit: Summit, names: Sequence[str]
) -> Trouble:
    if solution.status is Status.STOPPED:
        return Trouble(
            "The fit did NOT CONVERGE within maxiter steps, so it has no standard "
            "errors. Raise maxiter, or sigma.",
            ConvergenceWarning,
        )
    geometry = problem.geometry
    values, axes = np.linalg.eigh(attention_gram(problem, summit)[0])
    lost = axes[:, values < 1e-4 * values[-1]]
    size = np.linalg.norm(geometry.transform @ lost, axis=1) * np.tile(
        geometry.basis.lengths, geometry.arms
    )
    culprits = [
        name for name, s in zip(names, size, strict=True) if s > 0.2 * size.max()
    ]
    if (
        values[-1] > 1e-6
        and 0 < len(culprits) < len(names)
        and summit.effective_nobs > 10 * len(names)
    ):
        cause = (
            f"{listing(culprits)} ran off, as a small category's coefficient can. "
            "Merge rare levels, use fit_regularized, or raise sigma"
        )
    elif summit.attention.max() < 1e-6 and summit.shares.max() == 1:
        cause = (
            "every predicted effect is far from the cost, so no row gets attention. "
            "Check the cost's units and any start_params, or raise sigma"
        )
    else:
        cause = (
            "the coefficients ran off, leaving attention on about "
            f"{summit.effective_nobs:,.0f} of {geometry.nobs:,} rows. Raise sigma"
        )
    return Trouble(
        f"The fit DIVERGED at sigma={solution.sigma:.4g}: {cause} "
        '(sigma="cv" never picks such a fit). No finite maximum was found, so the '
        "coefficients' sizes mean nothing and they have no standard errors.",
        DivergenceWarning,
    )


def diagnose_attention(
    problem: Problem, summit: Summit, facts: Facts, ways: int
) -> Trouble | None:
    rows, columns = summit.effective_nobs, len(problem.geometry.center)
    if math.isfinite(summit.sigma) and rows < ENOUGH_ROWS * columns:
        return Trouble(
            f"The fit's attention rests on about {rows:,.0f} rows, under the "
            f"{ENOUGH_ROWS} per coefficient that its intervals and tests need to hold. "
            "Raise sigma, or use fewer terms.",
            LowAttentionWarning,
        )
    starved = summit.attention * facts.nobs < ENOUGH_NEAR * columns
    if math.isfinite(summit.sigma) and starved.any():
        arms = listing(arm for arm, s in zip(facts.arms[1:], starved, strict=True) if s)
        return Trouble(
            f"Hardly any row is near the decision boundary of the arm {arms}, so its "
            "attention lies in the threshold's tail, where intervals may not hold. "
            "Check the cost, or raise sigma.",
            LowAttentionWarning,
        )
    design, dummies = facts.design, problem.geometry.dummies
    levels = dummies.any() or any(f.levels for f in design.factors.values())
    limit = MOST_DUMMY_LEVERAGE if levels else MOST_LEVERAGE
    # The bound spares most large fits two passes. Halving allows for its Hessian.
    if (
        summit.leverage_bound > limit / 2
        and (most := highest_leverage(problem, summit)) > limit
    ):
        return Trouble(
            f"One row has a leverage of {most:.2f}: some coefficient has attention on "
            "too few rows for its interval to hold. Merge rare levels, take logs of "
            "covariates with extreme values, or raise sigma.",
            LowAttentionWarning,
        )
    if (
        ways
        and dummies.any()
        and (thin := dummies & (effective_clusters(problem, summit, ways) < 2.5)).any()
    ):
        return Trouble(
            f"{listing(np.array(design.names)[thin])}: attention falls on only one or "
            "two clusters, too few for the interval to hold. Merge rare levels.",
            LowAttentionWarning,
        )
    return None
