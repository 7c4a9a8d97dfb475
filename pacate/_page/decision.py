"""The verdict on a rule, from its held-out profits, and the words for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from pacate._inference.estimate import Estimate
from pacate._page.document import Grid, Paragraph, percent, rounded, with_range

_LEANING = 1.28  # standard errors: nine chances in ten that the rule is the better


class Option(NamedTuple):
    """One thing that could be done. Profits are per row, over doing nothing."""

    name: str
    action: str  # as an order
    profit: Estimate
    rule_over_it: Estimate | None = None  # None for the rule, and for what a limit bars
    share: float | None = None
    spend: float | None = None  # in all
    outcome: float | None = None


class Choice(NamedTuple):
    """The options, with doing nothing first and the rule last."""

    options: Sequence[Option]
    nobs: int
    limit: str | None  # in words, if one cuts a list short
    units: str  # of profit, as words to follow a figure

    def total(self, estimate: Estimate, sign: int = 1) -> str:
        ends = sorted(sign * self.nobs * end for end in estimate.conf_int())
        return with_range(sign * self.nobs * estimate.value, *ends)


class Verdict(NamedTuple):
    """What the held-out rows say, and the option to take."""

    word: str
    option: Option
    rival: Option  # the best that needs no rule


def _is_clear(estimate: Estimate | None) -> bool:
    return estimate is not None and estimate.conf_int()[0] > 0


def judge(choice: Choice) -> Verdict:
    nothing, *others, rule = choice.options
    rivals = [option for option in (nothing, *others) if option.rule_over_it]
    rival = max(rivals, key=lambda option: option.profit.value)
    if all(_is_clear(option.rule_over_it) for option in rivals):
        return Verdict("target", rule, rival)
    gain = rival.rule_over_it
    assert gain is not None
    if gain.value <= _LEANING * gain.se:
        if _is_clear(rival.profit):
            return Verdict("all", rival, rival)
        barred = not any(option.share for option in (*rivals, rule)) and choice.limit
        if barred or all(option.profit.conf_int()[1] <= 0 for option in others):
            return Verdict("none", nothing, rival)
    return Verdict("unclear", rule if gain.value > 0 else rival, rival)


def describe(choice: Choice, verdict: Verdict, sound: bool) -> list[Paragraph]:
    """Give the decision in a sentence, and then how sure it is."""
    option = verdict.option
    rows = f"{choice.nobs:,} rows"
    earns = f"earns about {choice.total(option.profit)}{choice.units} on these {rows}"
    if option is choice.options[0]:
        lead = f"{option.action}, which earns and risks 0."
    else:
        lead = f"{option.action}. That {earns}, after its cost."
    if verdict.word == "unclear":
        guess = lead[0].lower() + lead[1:]
        lead = f"The trial cannot tell what is best. Best guess: {guess}"
    key = (
        "The rule is the model's way of picking whom to treat. Figures in brackets are "
        "95% intervals: the truth very likely lies between them. A row is one "
        "customer, person or other unit of the trial. Profits are over doing nothing, "
        "and scale with the number of rows."
    )
    support = Paragraph(_support(choice, verdict))
    if not sound:
        return [
            Paragraph(f"Were the trial sound, this would be the advice. {lead}"),
            Paragraph(key, "small"),
        ]
    return [Paragraph(lead, "lead"), support, Paragraph(key, "small")]


def _support(choice: Choice, verdict: Verdict) -> str:
    others = choice.options[1:-1]
    rival = verdict.rival
    gain = verdict.rival.rule_over_it
    assert gain is not None
    doubt = rival
    if verdict.word != "target" and _is_clear(gain):  # then another rival is the reason
        doubt = next(
            o
            for o in choice.options
            if o.rule_over_it and not _is_clear(o.rule_over_it)
        )
    assert doubt.rule_over_it is not None
    over = f'The rule\'s gain over "{doubt.name}" is {choice.total(doubt.rule_over_it)}'
    if verdict.word == "target":
        beaten = [
            f'"{option.name}" by {choice.total(option.rule_over_it)}'
            for option in others
            if option.rule_over_it
        ]
        return f"Targeting pays: the rule beats {', and '.join(beaten)}."
    same = gain.value == gain.se == 0
    targeting = f"{over}, so targeting is not shown to pay."
    if same:
        targeting = "The rule agrees, and finds nothing to gain by targeting."
    if verdict.word == "all":
        if choice.limit and gain.value > 0:
            targeting += " Its list costs no more, though, and may well be the better."
        return f"This clearly beats doing nothing. {targeting}"
    best = max(others, key=lambda option: option.profit.value)
    blanket = f'"{best.name}" would earn {choice.total(best.profit)}.'
    if verdict.word == "none":
        return f"{blanket} {targeting}"
    risk = _at_stake(choice, verdict)
    return (
        f"{targeting if not same else blanket} If the guess is wrong, it very likely "
        f"gives up no more than {rounded(risk * choice.nobs, risk * choice.nobs)}. A "
        "larger trial would settle it."
    )


def _at_stake(choice: Choice, verdict: Verdict) -> float:
    """Return the most, per row, that the best guess could plausibly lose to another."""
    nothing, *others, rule = choice.options
    allowed = [option for option in others if option.rule_over_it]
    if verdict.option is rule:
        gaps = [option.rule_over_it for option in (nothing, *allowed)]
        return max(-gap.conf_int()[0] for gap in gaps if gap)
    if verdict.option is nothing:
        return max(option.profit.conf_int()[1] for option in (*allowed, rule))
    own = verdict.option.profit
    assert verdict.option.rule_over_it is not None
    losses = [-own.conf_int()[0], verdict.option.rule_over_it.conf_int()[1]]
    for other in (option.profit for option in allowed if option is not verdict.option):
        # Lists share their controls, so the error of independent ones is a safe one.
        gap = Estimate(other.value - own.value, math.hypot(other.se, own.se), own.df)
        losses.append(gap.conf_int()[1])
    return max(losses)


def options_table(choice: Choice, verdict: Verdict, sound: bool, outcome: str) -> Grid:
    options = choice.options
    outcomes = [option.outcome for option in options if option.outcome is not None]
    spread = max(outcomes, default=0) - min(outcomes, default=0)

    def treated(share: float) -> str:
        return f"{round(share * choice.nobs):,} ({percent(share)})"

    columns: dict[str, list] = {
        "Option": [option.name for option in options],
        "Rows treated": [o.share is not None and treated(o.share) for o in options],
        "Cost": [o.spend is not None and rounded(o.spend) for o in options],
        f"Mean {outcome}": [
            o.outcome is not None and rounded(o.outcome, spread or None)
            for o in options
        ],
        "Profit": [choice.total(option.profit) for option in options],
    }
    shown = {
        name: [c or "" for c in cells] for name, cells in columns.items() if any(cells)
    }
    chosen = next(i for i, option in enumerate(options) if option is verdict.option)
    return Grid(
        [*shown],
        [*map(list, zip(*shown.values(), strict=True))],
        chosen if sound else None,
    )
