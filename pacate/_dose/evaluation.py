"""What a rule for doses earns on rows that it was not fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from pacate._backends.blocks import ArrayBlocks
from pacate._checks.result import Check, Checks, known_checks
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._dose.checks import DoseInspection
from pacate._dose.rows import ONE_COST, DosedRows, dose_items
from pacate._dose.valuation import Valued
from pacate._inference.estimate import Estimate, labelled_estimates, scalar_estimate
from pacate._outcomes.mean_covariance import Means, Sampling, means_of
from pacate._outcomes.sample_stats import (
    fewest_clusters,
    refuse_one_cluster,
    sample_stats,
)
from pacate._pickling.state import pickled, public
from pacate._policy.allocation import Limits
from pacate._policy.curves import widened
from pacate._policy.evaluation_summary import SOURCES
from pacate._policy.pairing import pair_rows
from pacate._report.experiment import cluster_notes, experiment_notes
from pacate._report.tables import FigureTable, ItemTable, Summary, amount
from pacate._typing import Array
from pacate.exceptions import DataError, NotApplicableError

NO_SENSITIVITY = (
    "sensitivity is not supported with dose, which is taken to be drawn at random. "
    "For observational data, group the doses into arms."
)
_NAMES = [
    "rule vs lowest dose",
    "best single dose vs lowest",
    "rule vs best single dose",
]
_CONTRASTS = np.array([[1, 0], [0, 1], [1, -1]])


@pickled
@dataclass(frozen=True, kw_only=True)
class ValuedRows(DosedRows):
    """Rows with unbiased estimates of what two lists earn on each."""

    profit: Array  # (2, rows): the rule's, then the single dose's
    paid: Array | None = None  # for the row's own dose; earlier releases lack it


def inspect_holdout(
    holdout: Experiment, rows: DosedRows, valued: Valued
) -> list[Check]:
    """Check a holdout, whose rows are in two ranges of doses."""
    refuse_one_cluster([fewest_clusters(rows)])
    blocks = ArrayBlocks(replace(rows, transformed=valued.profit[:1]))
    info = replace(holdout.info, sample=sample_stats(blocks, ONE_COST))
    inspection = DoseInspection(replace(holdout, info=info, blocks=blocks))
    return [*DoseInspection.check_draw(holdout), *inspection.checks()]


@public("pacate.results")
class DoseEvaluation:
    """The profit per row of a rule's doses, over giving everyone the lowest dose.

    With up to eight levels of dose the estimate assumes nothing of the response.
    Otherwise it assumes that a spline can follow it: one of seven knots, or of more if
    the rows ask for them.

    Attributes
    ----------
    value, se : float
        The rule's profit and its standard error.
    best_single_dose : float
        The one dose for all that did best on the fitted rows. Under a budget it is
        the mean dose of a list drawn at random.
    spend : float
        What the rule's doses take from a budget, to which a negative cost adds nothing.
        It is NaN in a pickle of an earlier release.
    mean_dose : float
        The mean of the rule's doses.
    nobs : int
        Rows used.
    source : str
        ``"holdout"``, ``"cross-validation"`` or ``"in-sample"``.
    """

    spend = np.nan
    _budget: float | None = None
    _remarks: Sequence[str] = ()
    _checks: Checks | None = None

    def __init__(
        self,
        info: ExperimentInfo,
        rows: DosedRows,
        paid: Array,
        valued: Valued,
        source: str,
        limits: Limits,
        remarks: Sequence[str],
        checks: Checks,
    ) -> None:
        self._checks = checks
        self.source = source
        self.nobs = info.nobs
        self.spend = valued.spend
        self._info = info
        self._budget = limits.budget
        self._remarks = remarks
        self._rows = ValuedRows.extending(
            rows,
            design=np.empty((0, len(rows))),
            controls=None,
            dstar=None,
            profit=valued.profit,
            paid=paid,
        )
        self.mean_dose, self.best_single_dose = np.average(
            valued.dose, 1, rows.weights
        ).tolist()
        means = self._means(self._rows, _CONTRASTS @ valued.profit, source)
        self._profits = labelled_estimates(means, _NAMES)
        self.value = float(self._profits.value.iloc[0])
        self.se = float(self._profits.se.iloc[0])

    def _means(self, rows: ValuedRows, values: Array, source: str) -> Means:
        sampling = Sampling(n_cluster_dims=self._info.n_cluster_dims)
        return widened(means_of(rows, values, sampling), source)

    @property
    def total(self) -> float:
        """The profit over all the rows used: ``value`` times ``nobs``."""
        return self.value * self.nobs

    @property
    def table(self) -> pd.DataFrame:
        """The rule against the lowest and the best single dose, with 95% intervals."""
        return self._profits.summary_frame()

    def conf_int(self, alpha: float = 0.05, total: bool = False) -> tuple[float, float]:
        """Return the ``1 - alpha`` interval for ``value``, or for ``total``."""
        scale = self.nobs if total else 1
        profit = Estimate(scale * self.value, scale * self.se, self._profits.df)
        return profit.conf_int(alpha)

    def checks(self) -> Checks:
        """Return the checks of the holdout or, after cross-validation, of the trial."""
        return known_checks(self._checks)

    def sensitivity(self, *args: object, **keywords: object) -> NoReturn:
        """Raise ``NotApplicableError``: the bounds are for arms, not doses."""
        raise NotApplicableError(NO_SENSITIVITY)

    def compare(self, other: DoseEvaluation) -> Estimate:
        """Estimate this rule's profit less another's, on the same rows and costs.

        Returns
        -------
        Estimate
            The difference per row, with its paired standard error.
        """
        if not isinstance(other, DoseEvaluation):
            raise DataError(
                "other must evaluate doses on the same rows. Use one holdout."
            )
        first = self._rows
        second = other._rows
        fields = ["outcome", "dose"]
        if first.paid is not None and second.paid is not None:
            first = replace(first, cost=first.paid)
            second = replace(second, cost=second.paid)
            fields.append("cost")
        pairing = pair_rows(first, second, fields, other._budget is not None)
        rows = self._rows.take(pairing.mine)
        gap = rows.profit[:1] - pairing.aligned(second.profit[:1])
        source = other.source if other.source == "cross-validation" else self.source
        return scalar_estimate(self._means(rows, gap, source), 0)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the profits as a printable summary."""
        items = [
            *dose_items(self._info),
            ("Evaluated by", self.source),
            ("Mean dose", f"{self.mean_dose:.4g}"),
            ("Best single dose", f"{self.best_single_dose:.4g}"),
        ]
        if self._budget is not None:
            items.append(("Budget", amount(self._budget)))
        items += [("Spend", amount(self.spend)), ("Total profit", amount(self.total))]
        table = self._profits.summary_frame(alpha)
        notes = [
            *self._remarks,
            SOURCES[self.source],
            *cluster_notes(self._profits.df + 1),
        ]
        if self._budget is not None:
            notes.append(
                "The single dose is held to the budget too: it goes to as many rows, "
                "drawn at random, as that buys."
            )
        if not table.pvalue.iloc[2] <= alpha:
            notes.append("These rows cannot tell the rule from the best single dose.")
        tables: list[ItemTable | FigureTable] = [
            ItemTable(items),
            FigureTable(table, "Profit per row"),
        ]
        return Summary(
            "Policy Evaluation", tables, [*notes, *experiment_notes(self._info)]
        )

    def __repr__(self) -> str:
        profit = Estimate(self.value, self.se, self._profits.df)
        return f"<DoseEvaluation ({self.source}): profit per row {profit!r}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
