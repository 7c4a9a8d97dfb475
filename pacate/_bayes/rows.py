"""Read a trial for the default rule, which fits effects in the outcome's own units."""

from __future__ import annotations

from dataclasses import replace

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
from pacate._typing import Array
from pacate.exceptions import NotApplicableError


def in_outcome_units(rows: Block, margin: Array | float) -> Block:
    """Undo any margin. A row that is worth nothing gets a cost beyond all reach."""
    rows = replace(rows, transformed=None, ipw_part=None, dstar=None)
    if rows.raw_outcome is None:
        return rows
    largest = np.abs(margin).max() or 1.0  # a whole partition can be worth nothing
    divisor = np.where(np.equal(margin, 0), 1e-6 * largest, margin)
    return replace(
        rows,
        outcome=rows.raw_outcome,
        baseline=rows.raw_baseline,
        cost=rows.cost / divisor,
    )


class _RawAssembler(Assembler):
    def _extend(self, block: Block, chunk: Chunk) -> Block:
        controls = block.controls
        if (
            controls is None
            and isinstance(self.design, Design)
            and has_margin(self.design)
        ):
            # The baseline must not see the margin, which only multiplies the effect.
            controls = block.design[:-1]
        return replace(block, controls=controls)


class RawReader(Reader):
    """Reads a column of margins into the design, so that each use of a rule has it."""

    assembler = _RawAssembler

    def _learn_design(self, source: Source) -> Design | Matrix:
        design = super()._learn_design(source)
        margin = self.layout.margin
        if not self.fitting or not isinstance(margin, str):
            return design
        if is_attached(margin) or not isinstance(self.right, Formula):
            raise NotApplicableError(
                "margin as an array is not supported by BayesianCATE, since new rows "
                "need theirs too. Make it a column of the data, and pass its name."
            )
        assert isinstance(design, Design)
        return with_margin(design, margin)
