"""The checks of a trial, where the treatment is an amount."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pacate._backends.blocks import ArrayBlocks, Block
from pacate._checks.arms import check_balance
from pacate._checks.costs import check_cost_by_arm, check_cost_units
from pacate._checks.inspection import Inspection
from pacate._checks.outcomes import OutcomeSummary
from pacate._checks.result import Check
from pacate._data.experiment import Experiment
from pacate._dose.rows import CurveRows, DosedRows
from pacate._inference.balance import Draw
from pacate._outcomes.mean_covariance import Sampling
from pacate._outcomes.sample_stats import Range


class DoseInspection(Inspection):
    """A look at rows whose arms are ranges of doses."""

    @staticmethod
    def draw(experiment: Experiment) -> Callable[[Block], Draw]:
        return _dose_draw(experiment)

    @classmethod
    def check_draw(cls, experiment: Experiment, design: bool = True) -> list[Check]:
        balance = check_balance(experiment, cls.draw(experiment))
        message = balance.message.replace("the treatment", "the dose")
        message = message.replace("the arms differ", "lower and higher doses differ")
        if (cure := message.find("If assignment")) > 0:
            message = (
                message[:cure] + "Or pass strata=, the blocks that it was drawn in."
            )
        return [replace(balance, message=message)]

    def _arm_names(self) -> list[str]:
        return ["a range of doses"] * len(self._experiment.info.arms)

    def _check_cost_by_arm(self) -> Check:
        """Compare the rows' prices for a unit of dose, across the doses."""
        experiment = self._experiment
        info = self._experiment.info
        rows = experiment.rows("checks")
        price = rows.price[None] if isinstance(rows, CurveRows) else rows.cost
        rows = replace(rows, cost=price, arm=np.minimum(rows.arm, 1))
        info = replace(
            info,
            arms=("lower doses", "higher doses"),
            sample=replace(info.sample, cost=Range.of(rows, rows.cost)),
            sampling=Sampling(n_cluster_dims=info.n_cluster_dims),
        )
        priced = replace(experiment, info=info, blocks=ArrayBlocks(rows))
        return check_cost_by_arm(priced, self.draw(experiment))

    def _check_cost_units(self, summary: OutcomeSummary, takeup: float) -> Check:
        """Compare the cost of the doses given with the effect of the higher ones."""
        rows = self._experiment.rows("checks")
        if not isinstance(rows, CurveRows):
            return Check.ok("cost units", "The cost was checked in fitting.")
        contrast = self.draw(self._experiment)(rows).contrast[0]
        level = np.average(rows.outcome, weights=rows.weights)
        moved = np.array([rows.outcome - level, rows.price * rows.own_cost]) * contrast
        effect, cost = np.average(moved, 1, rows.weights)
        se = moved[0].std() / np.sqrt(rows.nobs)
        summary = summary._replace(effect=np.array([effect]), se=se)
        return check_cost_units(self._experiment.info, summary, np.array([cost]))


def _dose_draw(experiment: Experiment) -> Callable[[Block], Draw]:
    """Contrast doses two standard deviations apart, as two equal arms are."""
    rows = experiment.rows("DoseCATE")
    assert isinstance(rows, DosedRows)
    (mean,) = rows.stratum_means(rows.dose[None])
    squares = (rows.dose - mean[rows.row_strata]) ** 2
    (variance,) = rows.stratum_means(squares[None])
    scale = 2 / (np.sqrt(np.average(squares, weights=rows.weights)) or 1)

    def draw(block: Block) -> Draw:
        assert isinstance(block, DosedRows)
        contrast = scale * (block.dose - mean[block.row_strata])
        return Draw(contrast[None], scale**2 * variance[None, block.row_strata])

    return draw
