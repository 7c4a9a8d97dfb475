"""Whether the costs are known beforehand, and in the outcome's units."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from pacate._backends.blocks import Block
from pacate._checks.outcomes import OutcomeSummary
from pacate._checks.result import Check
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._frames.table import describe
from pacate._inference.balance import Draw
from pacate._inference.estimate import critical_value
from pacate._outcomes.mean_covariance import RowValues, estimate_means
from pacate._typing import Array
from pacate.exceptions import DataWarning

_COST_PVALUE = 1e-4
# An outcome that is named as a logarithm, which log_ins is not.
_LOGGED = re.compile(
    r"(^|[\W_])(log(1p|2|10)?|ln|arcsinh)(?!_(in|on|out)s?([\W_]|$))([\W_]|$)",
    re.IGNORECASE,
)
_LARGE_IN_LOGS = 0.5  # a rise by two thirds


def is_logged(info: ExperimentInfo) -> bool:
    return bool(_LOGGED.search(info.outcome_name))


def _cost_name(info: ExperimentInfo) -> str:
    cost = info.spec["cost"]
    return describe(cost, "cost") if isinstance(cost, str) else "cost"


def check_cost_by_arm(experiment: Experiment, draw: Callable[[Block], Draw]) -> Check:
    info = experiment.info
    name = "cost by arm"
    alike = Check.ok(name, "The cost does not depend on the arm received.", 0)
    cost = info.sample.cost
    if not (span := cost.high - cost.low).any():
        return alike
    level = cost.total[:, None] / info.sample.sum_weights

    def gaps(block: Block) -> RowValues:
        return RowValues(draw(block).contrast * (block.cost - level))

    settings = info.outcome_settings
    blocks = experiment.blocks
    if settings.clip and info.limited and settings.propensity_model is None:
        blocks = experiment.observed  # clipped chances no longer balance the arms
    means = estimate_means(blocks, gaps, info.sampling)
    # A modelled propensity can itself leave a small gap.
    slack = 1e-9 if settings.propensity_model is None else 0.1
    limit = critical_value(_COST_PVALUE, means.df) * means.se + slack * span
    if not (differs := (np.abs(means.mean) > limit) & (span > 0)).any():
        return alike
    arm = int(differs.argmax())
    message = (
        f"{_cost_name(info)} depends on the arm received: its mean differs by "
        f"{means.mean[arm]:.3g} between {info.arms[arm + 1]!r} and the control. "
        "That biases the effects and the profit. If it is paid on take-up, pass "
        "takeup=. Otherwise give what treating each row would cost, known "
        "beforehand; or subtract the cost paid from the outcome, and use cost=0."
    )
    return Check.doubt(name, True, means.mean[arm], message, DataWarning)


def check_cost_units(
    info: ExperimentInfo, summary: OutcomeSummary, cost: Array, takeup: float = 1.0
) -> Check:
    """Compare each arm's mean cost for a row with all that it could do for the row."""
    name = "cost units"
    in_money = info.outcome_settings.in_money
    if takeup > 0:  # with an offer, the cost is for a unit of take-up
        summary = summary._replace(
            effect=summary.effect / takeup,
            se=summary.se / takeup,
            sd=summary.sd / takeup,
        )
    plausible = np.abs(summary.effect) + 2 * summary.se
    ratio = float((cost / plausible.clip(1e-300)).min())
    if cost.any() and is_logged(info):
        message = (
            f"The outcome {info.outcome_name} looks like a logarithm, so its effects "
            f"are ratios, while {_cost_name(info)} averages {cost.min():.3g}. If that "
            "is money, the two cannot be compared. Fit the outcome in its own units."
        )
        failed = in_money or cost.max() >= _LARGE_IN_LOGS
        return Check.doubt(name, failed, ratio, message, DataWarning)
    limit = 3 * (plausible + summary.sd)
    if summary.binary and not in_money:  # yes or no is not money, so less is suspect
        limit = np.maximum(1.5 * plausible, 0.1 * np.ptp(summary.common[:2]))
    if (cost < limit).any():
        return Check.ok(
            name, "The cost is of a size that the effect could cover.", ratio
        )
    message = (
        f"{_cost_name(info)} averages {cost.min():.3g}, far above the "
        f"average effect of {summary.effect.max():.3g} on {info.units}, so hardly "
        "anyone is treated. It may be in other units than the outcome. If so, pass "
        "margin=, the money that one unit of the outcome is worth."
    )
    return Check.doubt(name, True, ratio, message, DataWarning)
