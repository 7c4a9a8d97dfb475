"""Run the checks that need a trial's outcomes. Every model and holdout comes here."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pacate._backends.blocks import Block
from pacate._backends.shared_scans import together
from pacate._checks import rows
from pacate._checks.arms import check_arms, check_balance
from pacate._checks.codes import check_codes
from pacate._checks.costs import check_cost_by_arm, check_cost_units, is_logged
from pacate._checks.hidden_clusters import check_hidden_clusters
from pacate._checks.outcomes import (
    Clusters,
    OutcomeSummary,
    check_events,
    check_outliers,
)
from pacate._checks.result import FAILED, OK, Check
from pacate._data.experiment import Experiment
from pacate._inference.balance import Draw, arm_draw
from pacate._inference.first_stage import FirstStage, average_takeup

_HARDLY_ANYONE = 0.01  # the share treated


class Inspection:
    """One look at an experiment's rows, outcomes, costs and clusters.

    A subclass serves another kind of treatment than an arm.

    Attributes
    ----------
    dominant : DominantRow or None
        A row that carries much of the variance, if there is one.
    clusters : Clusters
    extent : Extent
        Of the design's columns.
    """

    def __init__(
        self, experiment: Experiment, first_stage: FirstStage | None = None
    ) -> None:
        self._experiment = experiment
        info = experiment.info
        lazy = not experiment.blocks.cached
        calls: list[Callable[[], Any]] = [
            partial(OutcomeSummary.of, experiment),
            partial(Clusters.of, experiment),
            partial(check_codes, experiment),
            partial(_average_first_stage, experiment, first_stage),
            partial(rows.check_counts, experiment),
            partial(rows.check_repeats, experiment),
            self._check_cost_by_arm,
            *([partial(check_balance, experiment, arm_draw)] if lazy else []),
        ]
        # On Dask, all of these share their scans.
        summary, self.clusters, values, takeup, counts, *others = together(calls, lazy)
        self.extent, codes = values
        events = check_events(experiment, summary, self._arm_names())
        outliers = check_outliers(experiment, summary, events.status == FAILED)
        self.dominant = summary.largest if outliers.status == FAILED else None
        self._units = self._check_cost_units(
            summary, 1.0 if takeup is None else takeup.mean
        )
        self._checks = [rows.check_dropped(info), rows.check_dropped_by_arm(info)]
        self._checks += [*others, *counts, codes, outliers, events]
        # Copies of rows share their arm too, and that is one fault.
        copied = any(c.name == "repeated rows" and c.status != OK for c in others)
        hidden = [] if copied else check_hidden_clusters(experiment)
        self._checks += hidden or self.clusters.checks()
        self._checks += [] if takeup is None else _check_takeup(takeup)

    @staticmethod
    def draw(experiment: Experiment) -> Callable[[Block], Draw]:
        """Return how the treatment was drawn."""
        return arm_draw

    @classmethod
    def check_draw(cls, experiment: Experiment, design: bool = True) -> list[Check]:
        """Run the checks that need no outcome, and so can warn before any fit."""
        return check_arms(experiment, cls.draw(experiment), design)

    def checks(self, share_treated: float = 0.0) -> list[Check]:
        """Return the findings, for a rule that treats this share of the rows."""
        # A cost cannot be out of all reach if some rows are found to be worth it.
        # That does not hold for a logged outcome, whose effects are not in money.
        logged = is_logged(self._experiment.info)
        reached = share_treated >= _HARDLY_ANYONE and not logged
        return [*self._checks, self._units.as_note() if reached else self._units]

    def _arm_names(self) -> list[str]:
        return [f"the arm {label!r}" for label in self._experiment.info.arms]

    def _check_cost_by_arm(self) -> Check:
        return check_cost_by_arm(self._experiment, arm_draw)

    def _check_cost_units(self, summary: OutcomeSummary, takeup: float) -> Check:
        info = self._experiment.info
        cost = info.sample.cost.total / info.sample.sum_weights
        return check_cost_units(info, summary, cost, takeup)


def _average_first_stage(
    experiment: Experiment, known: FirstStage | None
) -> FirstStage | None:
    """Return the model's own first stage or, in a holdout, that of the average."""
    if known is not None or not experiment.info.outcome_settings.has_takeup:
        return known
    mean, se = average_takeup(experiment)
    return FirstStage(
        np.empty(0), mean, (max(mean, 0) / se) ** 2 if se else math.inf, 0.0
    )


def _check_takeup(first_stage: FirstStage) -> list[Check]:
    name = "take-up"
    figure = first_stage.f_statistic
    return [
        Check.doubt(name, True, figure, caution.message, caution.category)
        for caution in first_stage.cautions()
    ] or [
        Check.ok(name, f"The offer raises take-up by {first_stage.mean:.3g}.", figure)
    ]
