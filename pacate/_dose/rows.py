"""Rows that have a dose, and how they are read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pacate._backends.blocks import Block, Blocks
from pacate._checks.balance import Draw
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._data.labels import Combinations
from pacate._data.reader import Learned, Reader
from pacate._data.rows import Assembler
from pacate._frames.source import Chunk, Needs, Source, values_of
from pacate._inference.cautions import Inspection
from pacate._outcomes.sample_stats import SampleStats, sample_stats
from pacate._pickling.state import pickled
from pacate._report.experiment import row_items
from pacate._report.tables import SummaryItem
from pacate._typing import Array, Label

# A dose has one cost, per unit, and so is read as a trial with one treated arm is.
ONE_COST = (0, 1)


@pickled
@dataclass(frozen=True, kw_only=True)
class DosedRows(Block):
    """Rows with their dose. Their arm is a range of doses, by which folds are drawn."""

    dose: Array


@pickled
@dataclass(frozen=True, kw_only=True)
class CurveRows(DosedRows):
    """Rows with what the objective needs, for a curve with some terms.

    The solver sees those terms as it sees arms. So ``cost`` is the cost's own
    coefficients on them, in the coordinates of the effects.
    """

    outcome_residual: Array  # the outcome less its prediction at the row's dose
    price: Array  # the factor of the row's costs
    own_cost: Array  # of the row's dose, before that factor
    basis: Array  # (terms, rows): at the row's dose
    predicted: Array  # (terms, rows): the outcome model's coefficients of the basis
    gamma: Array  # (flexible terms, rows): unbiased for the true curve's coefficients


def curve_rows(block: Block) -> CurveRows:
    assert isinstance(block, CurveRows)
    return block


class _DoseAssembler(Assembler):
    def _arm(self, chunk: Chunk) -> Array:
        return np.zeros(len(chunk), dtype=np.int8)

    def _extend(self, block: Block, chunk: Chunk) -> DosedRows:
        dose = values_of(chunk, [self.layout.treatment], "dose")[0]
        return DosedRows.extending(block, dose=dose)


class DoseReader(Reader):
    """Reads a trial whose treatment is an amount. Y* must wait for the curve."""

    keyword = "dose"
    assembler = _DoseAssembler

    def _learn_arms(self, source: Source) -> tuple[Label, ...]:
        return ONE_COST

    def _learn_strata(
        self, source: Source, needs: Needs, arms: tuple[Label, ...]
    ) -> tuple[Combinations, int]:
        return Combinations.learn(
            source, self.layout.strata
        ), 0  # none needs every dose

    def _count(self, blocks: Blocks, arms: tuple[Label, ...]) -> SampleStats:
        return sample_stats(blocks, arms[:1])

    def _transform(
        self, learned: Learned, info: ExperimentInfo, blocks: Blocks
    ) -> Experiment:
        return Experiment(info, blocks, blocks, self.table)


class DoseInspection(Inspection):
    """A look at outcomes and clusters. A dose has no one cost to check."""

    def _name_arm(self, arm: int) -> str:
        return "a range of doses"

    def _cost_by_arm(self) -> None:
        return None

    def _cost_units(self) -> None:
        return None


def dose_draw(experiment: Experiment) -> Callable[[Block], Draw]:
    """Contrast doses two standard deviations apart, as two equal arms are."""
    rows = experiment.rows("DoseCATE")
    assert isinstance(rows, DosedRows)

    def strata(block: Block) -> Array:
        return np.zeros(len(block), np.intp) if block.strata is None else block.strata

    weights = rows.weigh(np.ones(len(rows)))
    sizes = np.bincount(strata(rows), weights).clip(1e-300)
    mean = np.bincount(strata(rows), weights * rows.dose) / sizes
    squares = weights * (rows.dose - mean[strata(rows)]) ** 2
    variance = np.bincount(strata(rows), squares) / sizes
    scale = 2 / (np.sqrt(squares.sum() / weights.sum()) or 1)

    def draw(block: Block) -> Draw:
        assert isinstance(block, DosedRows)
        contrast = scale * (block.dose - mean[strata(block)])
        return Draw(contrast[None], scale**2 * variance[None, strata(block)])

    return draw


def dose_items(info: ExperimentInfo, outcome: str | None = None) -> list[SummaryItem]:
    return [
        ("Dep. Variable", outcome or info.outcome_name),
        ("Dose", info.treatment_name),
        ("No. Observations", str(info.nobs)),
        *row_items(info),
    ]
