"""Turn a chunk of complete rows into checked numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pacate._backends.blocks import Block
from pacate._data.arms import costs_for, for_treated, match_labels
from pacate._data.labels import Combinations
from pacate._data.layout import Layout
from pacate._formula.design import Design
from pacate._formula.expression import Expression
from pacate._formula.matrix import Matrix
from pacate._frames import columns as col
from pacate._frames.source import Chunk, GroupCoder, values_of
from pacate._frames.table import Ref, describe
from pacate._typing import Array, Label
from pacate._util import listing
from pacate.exceptions import DataError


@dataclass(frozen=True)
class Assembler:
    """Everything learned about the data that is needed to read any chunk of it."""

    layout: Layout
    arms: tuple[Label, ...]
    outcome: Expression
    design: Design | Matrix
    controls: Design | Matrix | None
    keep_control_gaps: bool
    strata: Combinations | None
    segments: Combinations | None

    def __call__(self, chunk: Chunk, code_groups: GroupCoder) -> Block:
        layout = self.layout
        design, undefined = self.design.build(chunk)
        controls = None
        if self.controls is not None:
            controls, also = self.controls.build(chunk)
            undefined = undefined if self.keep_control_gaps else undefined | also
        outcome = self._outcome(chunk)
        groups = [chunk.labels_in(name) for name in layout.groups]
        counts = None if layout.counts is None else read_counts(chunk, layout.counts)
        weights = (
            None if layout.weights is None else read_weights(chunk, layout.weights)
        )
        if counts is not None:
            weights = counts if weights is None else weights * counts
        block = Block(
            position=chunk.position,
            outcome=outcome,
            arm=self._arm(chunk),
            design=design,
            cost=values_of(chunk, costs_for(layout.cost, self.arms), "cost"),
            weights=weights,
            counts=counts,
            takeup=_optional(chunk, layout.takeup, "takeup"),
            margin=_optional(chunk, layout.margin, "margin"),
            strata=None if self.strata is None else self.strata.codes(chunk),
            segment=None if self.segments is None else self.segments.codes(chunk),
            groups=code_groups(groups) if groups else None,
            controls=controls,
            propensity=self._propensity(chunk),
            baseline=self._baseline(chunk),
        )
        block = self._extend(block, chunk)
        undefined = undefined | np.isnan(outcome)
        return block.take(np.flatnonzero(~undefined)) if undefined.any() else block

    def _outcome(self, chunk: Chunk) -> Array:
        values = self.outcome(chunk)
        text = self.outcome.text
        if values.ndim == 2 and values.shape[1] > 1:
            raise DataError(
                f"The outcome {text} gives a matrix. It must be one column."
            )
        column = values if values.ndim == 1 else pd.Series(values[:, 0])
        return col.numbers(column, describe(text, "The outcome"))

    def _extend(self, block: Block, chunk: Chunk) -> Block:
        """Add whatever else a subclass reads of each row."""
        return block

    def _arm(self, chunk: Chunk) -> Array:
        codes, unknown = col.encode(chunk[self.layout.treatment], self.arms)
        if unknown:
            raise DataError(
                f"{describe(self.layout.treatment, 'treatment')} has "
                f"{listing(unknown)}, but the model's arms are {listing(self.arms)}. "
                "Keep only those rows."
            )
        return codes.astype(np.int8)

    def _propensity(self, chunk: Chunk) -> Array | None:
        stated = self.layout.propensity
        if stated is None:
            return None
        stated = match_labels(stated, self.arms) if isinstance(stated, dict) else stated
        refs = for_treated(stated, self.arms, "propensity")
        has_control = isinstance(stated, dict) and self.arms[0] in stated
        if isinstance(stated, dict) and has_control:
            refs = [stated[self.arms[0]], *refs]
        # Constants are checked once, and then take no memory.
        constant = not any(isinstance(ref, str) for ref in refs)
        values = values_of(
            chunk.take(np.zeros(1, dtype=int)) if constant else chunk,
            refs,
            "propensity",
        )
        for ref, row in zip(refs, values, strict=True):
            outside = row[(row <= 0) | (row >= 1)]
            if len(outside):
                what = (
                    describe(ref, "propensity")
                    if isinstance(ref, str)
                    else "propensity"
                )
                raise DataError(
                    f"{what} must lie strictly between 0 and 1, but has "
                    f"{listing(outside, 3)}. Give probabilities, not percentages, and "
                    "leave out rows whose arm was not left to chance."
                )
        total = values.sum(axis=0)
        wrong = total[np.abs(total - 1) > 2e-3 if has_control else total >= 1 - 1e-9]
        if len(wrong):
            goal = (
                "to 1"
                if has_control
                else "to less than 1, leaving some for the control"
            )
            raise DataError(
                f"propensity adds up to {wrong[0]:g}, but must add up {goal}."
            )
        values = values / total if has_control else np.vstack([1 - total, values])
        return np.broadcast_to(values, (len(self.arms), len(chunk)))

    def _baseline(self, chunk: Chunk) -> Array | None:
        given = self.layout.baseline
        arms = self.arms
        if given is None:
            return None
        refs: list[Ref]
        if isinstance(given, dict):
            refs = [given[label] for label in arms if label in given]
        else:
            refs = list(given) if isinstance(given, list) else [given] * len(arms)
        if len(refs) != len(arms) or (
            isinstance(given, dict) and len(given) != len(arms)
        ):
            raise DataError(
                "outcome_model must give one prediction for all arms, or one for each "
                f"of {listing(arms)}: in that order, or in a mapping with those keys."
            )
        return values_of(chunk, refs, "outcome_model")


def _optional(chunk: Chunk, ref: Ref | None, what: str) -> Array | None:
    return None if ref is None else values_of(chunk, [ref], what)[0]


def read_weights(chunk: Chunk, name: str) -> Array:
    weights = values_of(chunk, [name], "weights")[0]
    if (weights < 0).any():
        raise DataError(
            f"{describe(name, 'weights')} has negative values, as low as "
            f"{weights.min():g}. Sampling weights must be 0 or more."
        )
    return weights


def read_counts(chunk: Chunk, name: str) -> Array:
    counts = values_of(chunk, [name], "freq_weights")[0]
    if len(wrong := counts[(counts < 0) | (counts % 1 != 0)]):
        raise DataError(
            f"{describe(name, 'freq_weights')} has {listing(wrong, 3)}, but must count "
            "rows: whole numbers, 0 or more. Sampling weights go in weights=."
        )
    return counts
