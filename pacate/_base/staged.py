"""Results of a model that is trained in stages, one for each sigma."""

from __future__ import annotations

import math
from collections.abc import Sequence

import pandas as pd

from pacate._backends.blocks import ArrayBlocks, Block
from pacate._base.model import BaseModel
from pacate._base.results import BaseResults
from pacate._checks.result import issue
from pacate._fitting.design_moments import design_moments
from pacate._fitting.sigma_path import Search
from pacate._inference.adjustment import check_adjustment
from pacate._inference.diagnostics import calibration_sums
from pacate._outcomes.sample_stats import fewest_clusters
from pacate._policy.allocation import Limits
from pacate._policy.effects import Effects
from pacate._policy.evaluation import Evaluation
from pacate._policy.forecast import list_rows
from pacate._policy.listed_rows import ListedRows
from pacate._report.experiment import by_arm_items, experiment_items, experiment_notes
from pacate._report.tables import (
    FigureTable,
    ItemTable,
    Summary,
    SummaryItem,
    sigma_labels,
)
from pacate._typing import Array, FilePath
from pacate._util import refused
from pacate.distributions import Threshold

_NO_COEFFICIENTS = "it has no coefficients. Use ProfitAlignedCATE, or evaluate."


class StagedResults(BaseResults):
    """Effects without coefficients, judged on the rows that stopped each stage."""

    _shares: Array | None = None  # of the fitted rows, by the arm recommended

    conf_int = refused("conf_int", _NO_COEFFICIENTS)
    regret = refused("regret", _NO_COEFFICIENTS)
    plan = refused("plan", _NO_COEFFICIENTS)
    shrink = refused("shrink", _NO_COEFFICIENTS)
    get_prediction = refused("get_prediction", _NO_COEFFICIENTS)
    test_heterogeneity = refused("test_heterogeneity", _NO_COEFFICIENTS)

    def __init__(
        self,
        model: BaseModel,
        effects: Effects,
        search: Search,
        table: pd.DataFrame,
        held_out: Block,
        effect: Array,
    ) -> None:
        self._search = search
        self.table = table
        sigma = float(table["sigma"][table["selected"]].iloc[0])
        # On the training rows, the slope would reward overfitting.
        above, below = calibration_sums(held_out, effect)
        super().__init__(model, sigma, above / below if below else math.nan, effects)
        experiment = model._experiment_for("fit")
        self._shares = self._shares_listed()
        self._check(1 - self._shares[0])
        if not (self._info.adjusted or self._info.design.coded):
            moments = design_moments(experiment.blocks)
            self._cautions += issue(check_adjustment(experiment, moments))
        self._validation = None
        if fewest_clusters(held_out) > 1:
            rows = ArrayBlocks(ListedRows.extending(held_out, effect=effect))
            listed = list_rows(rows, Limits(), self._info, by_fold=False)
            self._validation = Evaluation(self._info, listed, "validation")
        else:
            self.table[["se", "paired_se"]] = math.nan

    def _restore(self) -> None:
        # Earlier releases did not count them. Without the rows, they stay unknown.
        if self._shares is None and self.model._experiment is not None:
            self._shares = self._shares_listed()

    def _displayed(self) -> tuple[pd.DataFrame, str, list[str]]:
        stages = self.table.drop(columns=["sigma", "selected"])
        return stages.set_axis(sigma_labels(self.table)), "sigma", []

    def save(self, path: FilePath, remove_data: bool = False) -> None:
        """Do as ``export`` does, and then ``remove_data`` if asked.

        The file holds the rule alone: read it with :func:`pacate.load`. To keep the
        whole results, pickle them.
        """
        self.export(path)
        if remove_data:
            self.remove_data()

    def _summary(
        self,
        title: str,
        threshold: Threshold,
        own: Sequence[SummaryItem],
        remarks: Sequence[str],
        alpha: float,
    ) -> Summary:
        held_out = self._validation
        search = self._search
        table = self.table
        how = f"held-out {search.criterion}" if search.fixed_sigma is None else "fixed"
        items = [
            *experiment_items(self._info),
            ("Distribution", type(threshold).__name__.lower()),
            ("Sigma", f"{self.sigma:.4g} ({how})"),
            *own,
        ]
        stages = table.drop(columns=["sigma", "selected"]).set_axis(sigma_labels(table))
        tables = []
        notes = ["Too few clusters were held out for standard errors."]
        if self._shares is not None:
            items += by_arm_items("Share recommended", self._shares[1:], self._info)
        if held_out is not None:
            tables = held_out._tables(alpha)
            notes = held_out._notes(alpha)
        return Summary(
            title,
            [ItemTable(items), FigureTable(stages, "sigma"), *tables],
            [
                *(c.message for c in self._cautions),
                *notes,
                *remarks,
                *experiment_notes(self._info),
            ],
        )
