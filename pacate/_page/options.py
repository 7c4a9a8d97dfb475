"""The options that a report sets side by side, read from an evaluation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pacate._data.experiment import ExperimentInfo
from pacate._inference.estimate import Estimate
from pacate._page.decision import Choice, Option
from pacate._page.document import percent, rounded
from pacate._policy.evaluation import Evaluation
from pacate._typing import Array

NOTHING = Estimate(0.0, 0.0)


def profit_units(info: ExperimentInfo) -> str:
    in_money = info.outcome_settings.in_money
    return "" if in_money else f" in units of {info.outcome_in_words}"


def row_of(profits: Estimate, name: str) -> Estimate:
    return Estimate(float(profits.value[name]), float(profits.se[name]), profits.df)


def _reach(found: Evaluation, spend: float) -> tuple[float, str]:
    """Return the share that can get an arm of this total spend, and what limits it."""
    budget, share = found._limits
    affordable = 1.0 if budget is None or spend <= budget else budget / spend
    allowed = 1.0 if share is None else share
    return min((affordable, "the budget"), (allowed, "the share"))


def _limit_exceeded(found: Evaluation, spend: float) -> str | None:
    share, limit = _reach(found, spend)
    return limit if share < 1 - 1e-9 else None


def _fullest_list(
    found: Evaluation, spends: Array
) -> tuple[str, Array, Estimate, Estimate]:
    """Cut a blanket list down to limits that bar it, though the rule is within them.

    Returns the limit, each arm's chance, the profit, and the rule's gain over it.
    """
    profits = found._profits
    names = found._blanket_names
    reach = [_reach(found, spend) for spend in spends]
    best = max(
        (k for k, spend in enumerate(spends) if _limit_exceeded(found, spend)),
        key=lambda k: reach[k][0] * profits.value[f"{names[k]} vs none"],
    )
    q, limit = reach[best]
    name = names[best]
    rule, every, gap = (
        row_of(profits, row)
        for row in ("rule vs none", f"{name} vs none", f"rule vs {name}")
    )
    # The gain is (1 - q) rule + q gap, where rule - gap = every.
    variance = (1 - q) * rule.se**2 + q * gap.se**2 - q * (1 - q) * every.se**2
    return (
        limit,
        q * np.eye(len(spends))[best],
        Estimate(q * every.value, q * every.se, profits.df),
        Estimate(rule.value - q * every.value, max(variance, 0) ** 0.5, profits.df),
    )


def choice_among_arms(found: Evaluation) -> Choice:
    outcomes = found.outcomes()["value"]
    verb = "Make the offer to" if found._info.outcome_settings.has_takeup else "Treat"
    blanket = found._blanket_lists()
    options = _blanket_options(found, verb, blanket.spends, outcomes)
    rule = _rule_option(found, verb, outcomes["rule"], options)

    limit = None if found._binding is None else f"the {found._binding}"
    chances = blanket.chances
    profit = blanket.random
    rule_over_it = found.versus_random() if limit else None
    if not limit and not all(option.rule_over_it for option in options):
        limit, chances, profit, rule_over_it = _fullest_list(found, blanket.spends)
    if limit or 0 < chances.sum() < 1 - 1e-9:
        which = ""
        if found._info.spec.multi_arm and np.count_nonzero(chances) == 1:
            which = f" ({found._info.arms[1 + chances.argmax()]})"
        gains = outcomes.to_numpy()[1:-1] - outcomes["none"]
        random = Option(
            name=f"A random list{which}",
            action=f"{verb} as many rows as {limit} allows, and any will do{which}",
            profit=profit,
            rule_over_it=rule_over_it,
            share=chances.sum(),
            spend=float(chances @ blanket.spends),
            outcome=outcomes["none"] + chances @ gains,
        )
        options.append(random)
    return Choice([*options, rule], found.nobs, limit, profit_units(found._info))


def _blanket_options(
    found: Evaluation, verb: str, spends: Array, outcomes: pd.Series
) -> list[Option]:
    """List treating no one, and then giving everyone each arm."""
    info = found._info
    profits = found._profits
    no_one = f"{verb} no one"
    rule = row_of(profits, "rule vs none")
    options = [Option(no_one, no_one, NOTHING, rule, 0, 0, outcomes["none"])]
    for arm, key, spend in zip(
        info.arms[1:], found._blanket_names, spends, strict=True
    ):
        name = f"Give everyone {arm}" if info.spec.multi_arm else f"{verb} everyone"
        over = _limit_exceeded(found, spend)
        options.append(
            Option(
                name=f"{name} (over {over})" if over else name,
                action=name,
                profit=row_of(profits, f"{key} vs none"),
                rule_over_it=None if over else row_of(profits, f"rule vs {key}"),
                share=1,
                spend=spend,
                outcome=outcomes[key],
            )
        )
    return options


def _rule_option(
    found: Evaluation, verb: str, outcome: float, blankets: list[Option]
) -> Option:
    profit = row_of(found._profits, "rule vs none")
    for option in blankets:  # a rule that is a blanket one has that one's error
        if (gain := option.rule_over_it) and gain.value == gain.se == 0:
            profit = option.profit
    share = percent(found.share)
    action = f"{verb} the {share} of rows that the rule picks"
    if found._info.spec.multi_arm:
        action = f"Give {share} of rows the treatment that the rule picks"
    if found.spend:
        action += f", at a cost of {rounded(found.spend)}"
    return Option("The rule", action, profit, None, found.share, found.spend, outcome)
