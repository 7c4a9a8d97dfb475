"""Rows that have a dose, and how they are read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pacate._backends.blocks import Block, Blocks
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._data.labels import Combinations
from pacate._data.reader import Learned, Reader
from pacate._data.rows import Assembler
from pacate._frames.source import Chunk, Needs, Source, values_of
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
        # A stratum need not have every dose, so none is dropped.
        return Combinations.learn(source, self.layout.strata), 0

    def _arms_to_compare(self, learned: Learned) -> None:
        return None

    def _count(self, blocks: Blocks, arms: tuple[Label, ...]) -> SampleStats:
        return sample_stats(blocks, arms[:1])

    def _transform(
        self, learned: Learned, info: ExperimentInfo, blocks: Blocks
    ) -> Experiment:
        return Experiment(info, blocks, blocks, self.table)


def dose_items(info: ExperimentInfo, outcome: str | None = None) -> list[SummaryItem]:
    return [
        ("Dep. Variable", outcome or info.outcome_name),
        ("Dose", info.treatment_name),
        ("No. Observations", str(info.nobs)),
        *row_items(info),
    ]
