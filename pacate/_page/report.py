"""A report, and the order of its sections."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pacate._checks.result import FAILED, NOTE, OK, Checks
from pacate._data.experiment import ExperimentInfo
from pacate._io.files import replace_file
from pacate._page import document
from pacate._page.decision import Choice, describe, judge, options_table
from pacate._page.document import (
    Code,
    Grid,
    Paragraph,
    Part,
    Picture,
    Section,
    percent,
    rounded,
    with_range,
    without_exponents,
)
from pacate._pickling.state import public
from pacate._policy.explanation import Explanation
from pacate._typing import FilePath
from pacate._util import is_installed, require

# An Evaluation or a DoseEvaluation. A union would make every caller narrow it first.
AnyEvaluation = Any

_MOST_COEFFICIENTS = 10
_SOURCES = {
    "holdout": "on rows that were kept out of the fit",
    "in-sample": "on rows that the fit has seen, so they are too high",
    "cross-validation": (
        "by cross-validation: each part of the trial was scored by a rule that was "
        "fitted without it"
    ),
}


@public("pacate.results")
class Report:
    """What to do and what it will earn, as ``report()`` returns it.

    Print it for a short text, show it in a notebook, or ``save`` it as a page.

    Attributes
    ----------
    verdict : {"target", "all", "none", "unclear", "unsound"}
        ``"target"`` if held-out rows clearly favour the rule over every blanket choice
        or, under a limit, over both no one and a random list. ``"all"`` if a blanket
        treatment, or under a limit a random list, clearly pays and the rule adds
        nothing clear; ``"none"`` if each clearly loses. ``"unsound"`` if a check
        failed.
    evaluation : Evaluation or DoseEvaluation
        The source of its profits.
    """

    def __init__(
        self,
        verdict: str,
        evaluation: AnyEvaluation,
        title: str,
        sections: Sequence[Section],
    ) -> None:
        self.verdict = verdict
        self.evaluation = evaluation
        self._title = title
        self._sections = sections

    def __repr__(self) -> str:
        return document.as_text(self._sections)

    def _repr_html_(self) -> str:
        return document.as_fragment(self._title, self._sections)

    def save(self, path: FilePath) -> None:
        """Write one self-contained HTML page, with no scripts and no links.

        Parameters
        ----------
        path : str or path
            Where to write. Any file there is replaced in one step.
        """
        replace_file(Path(path), document.as_page(self._title, self._sections).encode())


class Findings(NamedTuple):
    """All that a report shows, as other methods returned it."""

    info: ExperimentInfo
    evaluation: AnyEvaluation
    source: str
    choice: Choice
    curve: Sequence[Part]
    who: Sequence[Part]
    checks: Sequence[Checks]
    limits: Sequence[Part]
    call: str


def write_report(found: Findings) -> Report:
    info = found.info
    choice = found.choice
    checks = pd.concat([each.table for each in found.checks])
    checks = checks[~checks.reset_index().duplicated(["check", "message"]).to_numpy()]
    failed = checks[checks["status"] == FAILED]
    sound = failed.empty
    verdict = judge(choice)
    decision: list[Part] = [*describe(choice, verdict, sound)]
    if not sound:
        alarm = (
            "Do not act on these figures yet. The trial failed the check of "
            f"{' and of '.join(dict.fromkeys(failed.index))}, so they are probably "
            "wrong."
        )
        causes = [Paragraph(without_exponents(m), "alarm") for m in failed["message"]]
        decision = [Paragraph(alarm, "lead alarm"), *causes, *decision]
    who = [*found.who]
    if verdict.word != "target":
        caveat = (
            "This is what the rule would do. The trial does not show that it beats a "
            "simpler choice, so the decision above is what counts."
        )
        who.insert(0, Paragraph(caveat))
    outcome = info.outcome_in_words
    table = options_table(choice, verdict, sound, outcome)
    worth = [Paragraph(_worth(info), "small")] if info.outcome_settings.in_money else []
    sections = [
        Section("The decision", decision),
        Section("The options", [table, *worth, *found.curve]),
        Section("Who is treated, and why", who),
        Section("The trial's health", _health(checks)),
        Section("Method and limits", [*_method(found), Code(found.call)]),
    ]
    title = f"Whom to treat: the effect of {info.treatment_name} on {outcome}"
    return Report(
        verdict.word if sound else "unsound", found.evaluation, title, sections
    )


def _health(checks: pd.DataFrame) -> list[Part]:
    doubts = checks[checks["status"] != OK].sort_values("status", kind="stable")
    passed = [name for name in dict.fromkeys(checks.index) if name not in doubts.index]
    failed, noted = (
        doubts.index[doubts["status"] == s].nunique() for s in (FAILED, NOTE)
    )
    summary = f"The trial passed all {len(passed)} checks."
    if len(doubts):
        summary = (
            f"Checks passed: {len(passed)}. Failed: {failed}. Worth a look: {noted}."
        )
    words = {FAILED: "Failed", NOTE: "Worth a look"}
    # A failure was explained at the top, so the short text does not repeat it.
    details = [
        Paragraph(
            f"{words[status]}, {name}: {without_exponents(message)}",
            "small" if status == FAILED else "",
        )
        for name, status, _, message in doubts.itertuples()
    ]
    return [
        Paragraph(summary),
        *details,
        Paragraph(f"Passed: {', '.join(passed)}.", "small"),
    ]


def _worth(info: ExperimentInfo) -> str:
    margin = info.spec["margin"]
    worth = rounded(margin) if isinstance(margin, float) else "each row's margin"
    outcome = info.outcome_in_words
    return f"In effects and profits, one unit of {outcome} is valued at {worth}."


def _method(found: Findings) -> list[Part]:
    info = found.info
    settings = info.outcome_settings
    text = f"The outcome is {info.outcome_in_words}."
    if settings.in_money:
        text += f" {_worth(info)}"
    if settings.has_takeup:
        text += " The cost is paid only when the offer is taken up."
    text += f" Profits were estimated {_SOURCES[found.source]}."
    limits = (
        "They hold for rows like the trial's, treated in the same way, and count no "
        "other outcome or later effect."
    )
    if settings.propensity_model is not None:
        limits += (
            " Treatment was not drawn at random, so they also need every common cause "
            "of treatment and outcome to have been measured."
        )
    return [Paragraph(f"{text} {limits}"), *found.limits]


def picture(draw: Callable[..., object], description: str) -> list[Part]:
    """Draw on a figure of our own, which pyplot neither keeps nor shows."""
    if not is_installed("matplotlib"):
        return []
    figure = require("matplotlib.figure", "Plotting").Figure(
        (6.8, 4.2), layout="constrained"
    )
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    draw(ax=ax)
    figure.savefig(file := io.BytesIO(), format="png", dpi=140)
    return [Picture(file.getvalue(), description)]


def unless_plotted() -> list[Part]:
    if is_installed("matplotlib"):
        return []
    return [
        Paragraph("For the plots, install matplotlib: the extra pacate[plot].", "small")
    ]


def rule_in_words(explanation: Explanation) -> list[Part]:
    headline = Paragraph(explanation._headline)
    if explanation._blanket:
        return [headline]
    rows = [
        [
            without_exponents(f"{leaf.decision}: {leaf.condition}"),
            f"{leaf.rows:,} ({percent(leaf.share)})",
            rounded(leaf.effect),
        ]
        for leaf in explanation.leaves.itertuples()
    ]
    match = (
        f"These lines match the rule on {percent(explanation.agreement)} of rows; use "
        "its own list, from recommend(), to follow it. An effect is what treatment "
        "would add for one row, before its cost, whether or not the row is treated."
    )
    return [
        headline,
        Grid(["Who", "Rows", "Predicted effect"], rows),
        Paragraph(match, "small"),
    ]


def drivers_in_words(drivers: pd.DataFrame) -> list[Part]:
    likely = drivers[drivers["probability"] >= 0.5]
    if likely.empty:
        return [Paragraph("Nothing is likely to change the effect by much.", "small")]
    rows = [
        [
            without_exponents(
                ": ".join(map(str, name)) if isinstance(name, tuple) else str(name)
            ),
            without_exponents(row["comparison"]),
            percent(min(row["probability"], 0.999)),
            with_range(row["size"], row["lower"], row["upper"]),
        ]
        for name, row in likely.iterrows()
    ]
    header = [
        "What changes the effect",
        "Compared",
        "Chance it goes this way",
        "By how much",
    ]
    parts: list[Part] = [Grid(header, rows, words=2, brief=False)]
    if any("baseline" in row[0] for row in rows):
        note = "The baseline is the outcome that a row would be expected to have."
        parts.append(Paragraph(note, "small"))
    return parts


def coefficients_in_words(params: pd.Series, ends: pd.DataFrame) -> list[Part]:
    """List the clearest coefficients. ``ends`` has their intervals, in their order."""
    lower, upper = ends.to_numpy().T
    clearness = pd.Series(abs(params.to_numpy()) / (upper - lower).clip(1e-300))
    shown = sorted(clearness.fillna(0).nlargest(_MOST_COEFFICIENTS).index)
    names = [
        ": ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in ends.index
    ]
    rows = [[names[i], with_range(params.iloc[i], lower[i], upper[i])] for i in shown]
    note = "The intercept is the effect where every other term is 0."
    if len(shown) < len(params):
        note += f" These are the clearest {len(shown)} of {len(params)} terms."
    return [
        Grid(["Term", "Adds to the effect, per unit"], rows, brief=False),
        Paragraph(note, "small"),
    ]


def importance_in_words(shares: pd.Series) -> list[Part]:
    rows = [
        [str(name), percent(share)] for name, share in shares.items() if share >= 0.02
    ]
    return [
        Grid(["Column", "Share of the effect's variation"], rows, brief=False)
    ] * bool(rows)


def robustness_in_words(strengths: Mapping[str, float]) -> list[Part]:
    """List findings, each with the strength of a confounder that would reverse it."""
    rows = [[finding, percent(strength)] for finding, strength in strengths.items()]
    note = (
        "A cause that was not measured could reverse a finding if it explained this "
        "share of what is left unexplained in both the treatment and the outcome. A "
        "few per cent is fragile. These figures leave out the intervals."
    )
    return [Grid(["Finding", "Hidden cause needed"], rows), Paragraph(note)]
