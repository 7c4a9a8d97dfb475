"""Read a trial for the default rule, which fits effects in the outcome's own units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pacate._backends.blocks import Block
from pacate._data.reader import Reader
from pacate._data.rows import Assembler
from pacate._formula.design import Design
from pacate._formula.matrix import Matrix
from pacate._formula.parsing import Formula
from pacate._formula.raw_design import has_margin, with_margin
from pacate._frames.source import Chunk, Source
from pacate._frames.table import is_attached
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate.exceptions import NotApplicableError


@pickled
@dataclass(frozen=True, kw_only=True)
class RawRows(Block):
    """Rows that keep their outcome as it was, though a margin turns it into money."""

    raw_outcome: Array

    def in_outcome_units(self, margin: Array | float) -> Block:
        """Undo the margin. Where that is 0, stand in a plain baseline, a high cost."""
        worthless = np.equal(margin, 0)
        divisor = np.where(worthless, 1e-6 * np.abs(margin).max(), margin)
        baseline = self.baseline
        if baseline is not None:
            baseline = np.where(worthless, self.raw_outcome.mean(), baseline / divisor)
        rows = Block.extending(self, transformed=None, ipw_part=None, dstar=None)
        return replace(
            rows, outcome=self.raw_outcome, baseline=baseline, cost=self.cost / divisor
        )


class _RawAssembler(Assembler):
    def _extend(self, block: Block, chunk: Chunk) -> RawRows:
        controls = block.controls
        if (
            controls is None
            and isinstance(self.design, Design)
            and has_margin(self.design)
        ):
            controls = block.design[
                :-1
            ]  # or the effect would not be in proportion to it
        return RawRows.extending(block, raw_outcome=block.outcome, controls=controls)


class RawReader(Reader):
    """Reads a column of margins into the design, so that each use of a rule has it."""

    assembler = _RawAssembler

    def _learn_design(self, source: Source) -> Design | Matrix:
        design, margin = super()._learn_design(source), self.layout.margin
        if not self.fitting or not isinstance(margin, str):
            return design
        if is_attached(margin) or not isinstance(self.right, Formula):
            raise NotApplicableError(
                "margin as an array is not supported by BayesianCATE, since new rows "
                "need theirs too. Make it a column of the data, and pass its name."
            )
        assert isinstance(design, Design)
        return with_margin(design, margin)
