"""The tables and notes that summarise an evaluation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from pacate._inference.estimate import Estimate, labelled_estimates
from pacate._policy.basket import Binding
from pacate._policy.curves import RankingMixin
from pacate._report.experiment import cluster_notes, experiment_items, experiment_notes
from pacate._report.tables import FigureTable, ItemTable, Summary, amount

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


class SummaryMixin(RankingMixin):
    """An evaluation's summary, and what that reads of it."""

    nobs: int
    share: float
    _limits: tuple[float | None, float | None]
    _binding: Binding
    _remarks: Sequence[str]

    if TYPE_CHECKING:  # ``Evaluation`` defines these

        @property
        def spend(self) -> float: ...
        @property
        def total(self) -> float: ...
        @cached_property
        def _profits(self) -> Estimate: ...
        def conf_int(self, alpha: float, total: bool) -> tuple[float, float]: ...
        def versus_random(self) -> Estimate: ...

    def _summary(self, alpha: float) -> Summary:
        limits = zip(["Budget", "Largest share"], self._limits, strict=True)
        lower, upper = self.conf_int(alpha, total=True)
        items = [
            *experiment_items(self._info),
            ("Evaluated by", self.source),
            *((name, amount(limit)) for name, limit in limits if limit is not None),
            ("Share recommended", f"{self.share:.3f}"),
            ("Spend", amount(self.spend)),
            ("Total profit", amount(self.total)),
            (
                f"Its {100 * (1 - alpha):g}% interval",
                f"{amount(lower)} to {amount(upper)}",
            ),
        ]
        if self._ranked and self._given is not None:
            calibration = self.test_calibration()
            items.append(("Calibration slope", f"{calibration.slope.value:.3f}"))
            items.append(("Calibration p-value", f"{calibration.pvalue:.3f}"))
        if self._info.n_cluster_dims:
            items.append(("No. Clusters", f"{self._profits.df + 1:.0f}"))
        notes = [*self._notes(alpha), *self._list_notes(alpha)]
        notes += experiment_notes(self._info)
        return Summary(
            "Policy Evaluation", [ItemTable(items), *self._tables(alpha)], notes
        )

    def _tables(self, alpha: float) -> list[FigureTable]:
        test = "P>|t|" if self._info.n_cluster_dims else "P>|z|"
        names = ["estimate", "std err", test, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        estimates = {"Profit per row": self._profits}
        if self._binding and self._given is not None:
            random = self.versus_random()
            profits = self._profits
            estimates["Profit per row"] = Estimate(
                pd.Series({**profits.value, "rule vs random list": random.value}),
                pd.Series({**profits.se, "rule vs random list": random.se}),
                profits.df,
            )
        if self._ranked and self._given is not None:
            estimates["Ranking"] = labelled_estimates(self._areas, ["AUTOC", "Qini"])
        return [
            FigureTable(estimate.summary_frame(alpha).set_axis(names, axis=1), corner)
            for corner, estimate in estimates.items()
        ]

    def _notes(self, alpha: float) -> list[str]:
        notes = [*self._remarks, SOURCES[self.source]]
        notes += cluster_notes(self._profits.df + 1)
        table = self._profits.summary_frame(alpha)
        # Treating all is no rival to a list that a limit cuts short.
        for name, row in (table[:1] if self._binding else table).iterrows():
            rival = name.removeprefix("rule vs ")
            if rival != name and row.value == row.se == 0:
                notes.append(f"On these rows the rule is the same as treating {rival}.")
            elif rival != name and row.pvalue > alpha:
                notes.append(f"These rows cannot tell the rule from treating {rival}.")
        return notes

    def _list_notes(self, alpha: float) -> list[str]:
        notes = []
        if self._binding:
            notes.append(f"The {self._binding} does not allow treating all.")
        if self._given is not None and self.share:
            gain = self.versus_random()
            lower, upper = (amount(end * self.nobs) for end in gain.conf_int(alpha))
            notes.append(
                f"The rule earns {amount(gain.value * self.nobs)} in all ({lower} to "
                f"{upper}) over the best random list of its size."
                if gain.se
                else "On these rows the rule is the same as a random list of its size."
            )
        notes = [" ".join(notes)] if notes else []
        if self._binding and self._info.dropped:
            notes.append(
                f"The {self._binding} is for the {self.nobs:,} rows used. The "
                f"{self._info.dropped:,} that were dropped are not on the list."
            )
        return notes
