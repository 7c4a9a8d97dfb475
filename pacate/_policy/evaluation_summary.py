"""The tables and notes that summarise an evaluation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pacate._inference.estimate import Estimate, labelled_estimates
from pacate._report.experiment import cluster_notes, experiment_items, experiment_notes
from pacate._report.tables import FigureTable, ItemTable, Summary, amount

if TYPE_CHECKING:
    from pacate._policy.evaluation import Evaluation

SOURCES = {
    "holdout": "The figures hold only if the rule never saw these rows.",
    "in-sample": (
        "IN-SAMPLE: the rule was fitted to some or all of these rows. The figures "
        "overstate what it will earn; use a holdout or cross-validation."
    ),
    "cross-validation": (
        "Each row was scored by a refit that left its fold out and repeated any choice "
        "of sigma. The figures describe those refits. Folds train one another's rules, "
        "so variances are doubled, which errs on the safe side."
    ),
    "validation": (
        "These held-out rows also chose when to stop and which sigma to keep, so the "
        "figures are a little optimistic. Use evaluate() for a forecast."
    ),
}


def summarize(found: Evaluation, alpha: float) -> Summary:
    limits = zip(["Budget", "Largest share"], found._limits, strict=True)
    lower, upper = found.conf_int(alpha, total=True)
    items = [
        *experiment_items(found._info),
        ("Evaluated by", found.source),
        *((name, amount(limit)) for name, limit in limits if limit is not None),
        ("Share recommended", f"{found.share:.3f}"),
        ("Spend", amount(found.spend)),
        ("Total profit", amount(found.total)),
        (
            f"Its {100 * (1 - alpha):g}% interval",
            f"{amount(lower)} to {amount(upper)}",
        ),
    ]
    if found._ranked and found._given is not None:
        calibration = found.test_calibration()
        items.append(("Calibration slope", f"{calibration.slope.value:.3f}"))
        items.append(("Calibration p-value", f"{calibration.pvalue:.3f}"))
    if found._info.n_cluster_dims:
        items.append(("No. Clusters", f"{found._profits.df + 1:.0f}"))
    notes = [*profit_notes(found, alpha), *_list_notes(found, alpha)]
    notes += experiment_notes(found._info)
    return Summary(
        "Policy Evaluation", [ItemTable(items), *profit_tables(found, alpha)], notes
    )


def profit_tables(found: Evaluation, alpha: float) -> list[FigureTable]:
    test = "P>|t|" if found._info.n_cluster_dims else "P>|z|"
    names = ["estimate", "std err", test, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    estimates = {"Profit per row": found._profits}
    if found._binding and found._given is not None:
        random = found.versus_random()
        profits = found._profits
        estimates["Profit per row"] = Estimate(
            pd.Series({**profits.value, "rule vs random list": random.value}),
            pd.Series({**profits.se, "rule vs random list": random.se}),
            profits.df,
        )
    if found._ranked and found._given is not None:
        estimates["Ranking"] = labelled_estimates(found._areas, ["AUTOC", "Qini"])
    return [
        FigureTable(estimate.summary_frame(alpha).set_axis(names, axis=1), corner)
        for corner, estimate in estimates.items()
    ]


def profit_notes(found: Evaluation, alpha: float) -> list[str]:
    notes = [*found._remarks, SOURCES[found.source]]
    notes += cluster_notes(found._profits.df + 1)
    table = found._profits.summary_frame(alpha)
    # Treating all is no rival to a list that a limit cuts short.
    for name, row in (table[:1] if found._binding else table).iterrows():
        rival = name.removeprefix("rule vs ")
        if rival != name and row.value == row.se == 0:
            notes.append(f"On these rows the rule is the same as treating {rival}.")
        elif rival != name and row.pvalue > alpha:
            notes.append(f"These rows cannot tell the rule from treating {rival}.")
    return notes


def _list_notes(found: Evaluation, alpha: float) -> list[str]:
    notes = []
    if found._binding:
        notes.append(f"The {found._binding} does not allow treating all.")
    if found._given is not None and found.share:
        gain = found.versus_random()
        lower, upper = (amount(end * found.nobs) for end in gain.conf_int(alpha))
        notes.append(
            f"The rule earns {amount(gain.value * found.nobs)} in all ({lower} to "
            f"{upper}) over the best random list of its size."
            if gain.se
            else "On these rows the rule is the same as a random list of its size."
        )
    notes = [" ".join(notes)] if notes else []
    if found._binding and found._info.dropped:
        notes.append(
            f"The {found._binding} is for the {found.nobs:,} rows used. The "
            f"{found._info.dropped:,} that were dropped are not on the list."
        )
    return notes
