"""Codes for "missing", such as -9999, that were read as numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block, Blocks
from pacate._checks.result import Check, worst
from pacate._data.experiment import Experiment
from pacate._formula.design import Design
from pacate._typing import Array
from pacate.exceptions import DataWarning

_NAME = "missing codes"
# Not 99.99, which is more often a price.
_USUAL_CODE = re.compile(r"-?9+[789](\.9)?|-9+[789]\.9+|-[1789]|77+|88+")
_FAR = 3  # times the range of the other values
_COMMONEST = 0.4  # a value in more rows than this is taken to be meant
_MENU = 12  # so few values may be a list of prices or sizes, which has wide gaps
_COUNTED = 20_000  # rows of a block, for its number of values
_SAMPLED = 512  # rows of a block, for its quantiles


class Extent(NamedTuple):
    """The ends of some columns, and the ends of their middle rows in any one block."""

    low: Array
    high: Array
    middle_low: Array
    middle_high: Array

    @classmethod
    def of(cls, x: Array) -> Extent:
        # Sorting puts the gaps last.
        sample = np.sort(x[:, :: max(x.shape[1] // _SAMPLED, 1)], axis=1)
        known = np.count_nonzero(~np.isnan(sample), axis=1)
        middle = [sample[np.arange(len(x)), known * k // 5] for k in (2, 3)]
        return cls(np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1), *middle)

    def joined(self, other: Extent) -> Extent:
        low = np.fmin(self.low, other.low)
        high = np.fmax(self.high, other.high)
        return self._replace(low=low, high=high)


class _Side(NamedTuple):
    """Some columns to look at, and those among them that stand for levels."""

    matrix: Callable[[Block], Array]
    names: Sequence[str]
    levels: Collection[int] = ()


def check_codes(experiment: Experiment) -> tuple[Extent, Check]:
    """Look at the design, whose extent is returned, the outcome and any controls."""
    info = experiment.info
    settings = info.outcome_settings
    # In memory, the outcome can be had as it was before any margin.
    blocks = experiment.blocks if experiment.table is None else experiment.observed
    sides = [
        _Side(lambda b: b.design, info.design.names, _level_columns(info.design)),
        _Side(lambda b: b.outcome[None], [info.outcome_name]),
    ]
    if info.spec["controls"] is not None:
        coded = settings.coded_controls or ()
        sides.append(
            _Side(lambda b: np.asarray(b.controls), settings.control_names, coded)
        )
    extents = blocks.reduce(
        lambda block: [Extent.of(side.matrix(block)) for side in sides],
        lambda a, b: [*map(Extent.joined, a, b)],
    )
    found = [Check.ok(_NAME, "No column has a value that looks like a code.", 0)]
    for side, extent in zip(sides, extents, strict=True):
        suspects = [s for s in _suspects(extent) if s.column not in side.levels]
        rests = _rest(blocks, side.matrix, suspects) if suspects else []
        for suspect, rest in zip(suspects, rests, strict=True):
            found += _judge(side.names[suspect.column], suspect.value, rest)
    return extents[0], worst(*found)


def _level_columns(design: Design) -> list[int]:
    return [
        j
        for piece, span in design.spans()
        if all(design.factors[name].levels is not None for name in piece.factors)
        for j in span
    ]


class _Suspect(NamedTuple):
    column: int
    value: float
    near: float  # a value within this of it is another code of the same family


def _looks_like_code(value: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(f"{value:.12g}"))


def _suspects(extent: Extent) -> list[_Suspect]:
    """List the ends that lie far from the middle, or look like codes."""
    suspects = []
    for j, (low, high, *middle) in enumerate(zip(*extent, strict=True)):
        for value in (low, high) if low < high and (low, high) != (0, 1) else ():
            distance = np.abs(np.subtract(value, middle)).min()
            far = distance > 20 * np.ptp(middle)
            if value and distance and (far or _looks_like_code(value)):
                suspects.append(_Suspect(j, value, distance / 30))
    return suspects


class _Rest(NamedTuple):
    """How many rows have a suspect value, and the range of all the others."""

    rows: float
    other_rows: float
    low: float
    high: float
    distinct: float  # the most other values seen in any one block


def _rest(
    blocks: Blocks, matrix: Callable[[Block], Array], suspects: list[_Suspect]
) -> list[_Rest]:
    columns, values, near = map(np.array, zip(*suspects, strict=True))

    def sums(block: Block) -> Array:
        x = matrix(block)[columns]
        others = np.abs(x - values[:, None]) > near[:, None]
        units = block.row_counts
        low = x.min(axis=1, where=others, initial=np.inf)
        high = x.max(axis=1, where=others, initial=-np.inf)
        step = max(len(block) // _COUNTED, 1)
        distinct = [len(np.unique(column)) - 1 for column in x[:, ::step]]
        rows = (x == values[:, None]) @ units
        return np.array([rows, others @ units, low, high, distinct])

    def combine(a: Array, b: Array) -> Array:
        return np.array([*(a[:2] + b[:2]), np.fmin(a[2], b[2]), *np.fmax(a[3:], b[3:])])

    return [_Rest(*rest) for rest in blocks.reduce(sums, combine).T]


def _judge(name: str, value: float, rest: _Rest) -> list[Check]:
    share = rest.rows / (rest.rows + rest.other_rows)
    gap = max(rest.low - value, value - rest.high)
    usual = _looks_like_code(value)
    if (
        np.isclose(rest.low, rest.high, 1e-9, 0)
        or rest.low > rest.high
        or (share > _COMMONEST and not usual)
    ):
        return []
    # One odd value is an outlier. Only a usual code counts without being repeated.
    failed = gap > _FAR * (rest.high - rest.low) and (usual or rest.rows >= 3)
    if not (failed or (usual and value < 0 <= rest.low and rest.high > 10)):
        return []
    message = (
        f"{name} is {value:.10g} in {rest.rows:,.0f} row(s), and otherwise lies from "
        f"{rest.low:.4g} to {rest.high:.4g}. If that is a code for a missing value, it "
        "distorts the fit: replace it with NaN, or read the file with na_values=."
    )
    on_menu = not usual and value > max(rest.high, 0) and rest.distinct <= _MENU
    return [Check.doubt(_NAME, failed and not on_menu, share, message, DataWarning)]


def numeric_ranges(design: Design, extent: Extent) -> Array:
    """Return the (2, columns) ends of the numbers that vary, and NaN for the rest."""
    ranges = np.array([extent.low, extent.high])
    ranges[:, _level_columns(design)] = np.nan
    return np.where(ranges[0] < ranges[1], ranges, np.nan)
