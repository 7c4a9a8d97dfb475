"""Whether each unit of the trial is there, and there once."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._backends.basis import linear_combination
from pacate._backends.blocks import Block
from pacate._checks.result import Check
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._formula.dot import as_term
from pacate._formula.raw_design import is_named_as_identifier
from pacate._frames.table import describe, is_attached
from pacate._typing import Array
from pacate.exceptions import DataWarning

_MOST_DROPPED, _NOTED_DROPPED = 0.5, 0.05
_LARGE_GAP = 0.05  # between the arms' shares of rows dropped
_FEWEST_CELLS = 30  # of equal rows, for their arms to say anything
_MANY_UNITS = 10  # in a row of a table of counts


def _gaps(info: ExperimentInfo) -> str:
    assert info.attrition is not None
    counts = ", ".join(
        f"{describe(name) if is_attached(name) else repr(name)} ({count:,})"
        for name, count in info.attrition.by_column.items()
    )
    return f"values are missing in {counts}" if counts else "a term is NaN"


def _cure_for_gaps(info: ExperimentInfo) -> str:
    assert info.attrition is not None
    emptiest = next(iter(info.attrition.by_column), None)
    if emptiest not in info.outcome.columns:
        return (
            "Leave the emptiest column out, fill it as in x.fillna(0) + x.isna(), or "
            "use BayesianCATE, which takes gaps in covariates."
        )
    term = "" if is_attached(emptiest) else as_term(emptiest)
    return (
        f"If an empty outcome means none, as with no purchase, write {term}.fillna(0). "
        "Otherwise recover the outcomes, or take the results for those who have one."
    )


def check_dropped(info: ExperimentInfo) -> Check:
    name = "rows dropped"
    attrition = info.attrition
    if attrition is None:
        return Check.ok(
            name, f"{info.dropped:,} rows were dropped.", info.dropped / info.total
        )
    seen = f"{attrition.share:.1%} of the rows were dropped: {_gaps(info)}."
    if attrition.share < _NOTED_DROPPED:
        return Check.ok(name, seen, attrition.share)
    message = f"{seen} The results describe only the rest. {_cure_for_gaps(info)}"
    failed = attrition.share > _MOST_DROPPED
    return Check.doubt(name, failed, attrition.share, message, DataWarning)


def check_dropped_by_arm(info: ExperimentInfo) -> Check:
    name = "dropped by arm"
    attrition = info.attrition
    if attrition is None or attrition.z < 3:
        gap = 0 if attrition is None else attrition.gap
        return Check.ok(name, "No arm lost more rows than chance allows.", gap)
    rates = attrition.rates.values()
    # A small loss matters too if nearly all of it is in one arm.
    one_sided = attrition.z > 6 and attrition.gap > 0.01 and max(rates) > 3 * min(rates)
    failed = one_sided or (attrition.z > 4 and attrition.gap > _LARGE_GAP)
    by_arm = ", ".join(f"{rate:.1%} of {arm}" for arm, rate in attrition.rates.items())
    message = (
        f"The arms lost different shares of their rows: {by_arm} (z = "
        f"{attrition.z:.1f}); {_gaps(info)}. Those left may not be alike, which biases "
        f"the effects. {_cure_for_gaps(info)}"
    )
    return Check.doubt(name, failed, attrition.gap, message, DataWarning)


class _Repeats(NamedTuple):
    """Sums over the cells of rows that are equal in all but, perhaps, their arm."""

    cells: float = 0
    excess: float = 0  # of the share of a row's equals in its own arm, over chance
    possible: float = 0  # that excess, were all of them in its arm
    variance: float = 0
    copies: float = 0  # rows beyond the first, in cells of one arm
    pairs: float = 0  # ordered pairs of rows in such cells

    def beyond_chance(self, errors: float) -> bool:
        return self.excess > max(0.7 * self.possible, errors * self.variance**0.5)


def row_keys(block: Block, *more: Array) -> Array:
    """Return numbers that are equal for rows whose covariates and outcome are."""
    keys = np.zeros(len(block))
    for values in (block.outcome[None], block.design, block.controls, *more):
        if values is not None and len(values):
            weights = np.random.default_rng(len(values)).uniform(1, 2, (1, len(values)))
            filled = (
                np.nan_to_num(values, nan=-np.e) if np.isnan(values.sum()) else values
            )
            keys = keys * np.pi + linear_combination(weights, filled)[0]
    return keys


def _has_repeats(values: Array) -> bool:
    return bool(np.count_nonzero(np.diff(np.sort(values)) == 0) >= _FEWEST_CELLS)


def _count_repeats(block: Block, units: Array | None = None) -> _Repeats:
    """Count the rows that are equal in their outcome, and covariates or ``units``."""
    if not _has_repeats(block.outcome):
        return _Repeats()
    if units is None:
        units = row_keys(replace(block, outcome=np.zeros(len(block))))
    if not _has_repeats(units):
        return _Repeats()
    outcomes, values = pd.factorize(block.outcome)
    keys = pd.factorize(units)[0] * len(values) + outcomes
    if not _has_repeats(keys):
        return _Repeats()
    repeats = _compare_arms(block, keys)
    if not repeats.beyond_chance(0):
        return repeats
    # A discount gives each arm prices of its own, so equal outcomes share their arm
    # even in different units. Copies must then show without the outcome.
    distinct = ~pd.Series(keys).duplicated().to_numpy()
    by_outcome = _compare_arms(block.take(distinct), block.outcome[distinct])
    if by_outcome.beyond_chance(2) and not _compare_arms(block, units).beyond_chance(2):
        return _Repeats()
    return repeats


def _compare_arms(block: Block, keys: Array) -> _Repeats:
    """Equal rows are common in coarse data, but then their arms differ by chance."""
    cell = pd.factorize(keys)[0]
    arm = block.arm
    chance = block.own(np.asarray(block.propensity))
    for cluster in () if block.groups is None else block.groups[:2]:
        # The errors allow for copies within a cluster, so they count as one row.
        first = ~pd.DataFrame(
            {"cell": cell, "cluster": cluster, "arm": arm}
        ).duplicated()
        cell = cell[first]
        arm = arm[first]
        chance = chance[first]
        block = block.take(first.to_numpy())
    size = np.bincount(cell)[cell]
    in_arm = cell * (int(arm.max()) + 1) + arm
    alike = np.bincount(in_arm)[in_arm]
    size, alike, chance = (values[size > 1] for values in (size, alike, chance))
    pure = alike == size
    return _Repeats(
        cells=(1 / size).sum(),
        excess=((alike - 1) / (size - 1) - chance).sum(),
        possible=(1 - chance).sum(),
        variance=2 * chance @ (1 - chance),
        copies=pure @ (1 - 1 / size),
        pairs=pure @ (size - 1),
    )


def _identifiers(experiment: Experiment) -> dict[str, Array]:
    """Return the codes of the first few columns that are named as identifiers."""
    if (table := experiment.table) is None:
        return {}
    names = [n for n in table.names if is_named_as_identifier(str(n))]
    names = [n for n in names if table.names.count(n) == 1][:3]
    position = experiment.rows("checks").position
    columns = {str(name): table.frame[name] for name in names}
    return {
        name: pd.factorize(column)[0][position]
        for name, column in columns.items()
        if column.dtype.kind in "iuf" or pd.api.types.is_string_dtype(column)
    }


def check_repeats(experiment: Experiment) -> Check:
    info = experiment.info
    name = "repeated rows"
    if info.spec["freq_weights"] is not None:
        return Check.ok(name, "The rows are a table of counts.")
    found = {"covariates": _Repeats(*experiment.blocks.reduce_whole(_count_repeats))}
    for column, codes in _identifiers(experiment).items():
        rows = experiment.rows("checks")
        units = np.where(codes < 0, -1 - rows.position, codes)
        found[repr(column)] = _count_repeats(rows, units)
    for what, sums in found.items():
        if sums.cells >= _FEWEST_CELLS and sums.beyond_chance(5) and sums.copies:
            inflation = 1 + sums.pairs / info.nobs
            message = (
                f"{sums.copies:,.0f} of the {info.nobs:,} rows repeat another in "
                f"their {what}, outcome and arm, as after a join. Errors are then too "
                f"small by a factor of about {inflation**0.5:.2f}, and forecasts too "
                "high. Keep one row for each unit with drop_duplicates(), or pass "
                "the unit's identifier as groups=."
            )
            share = sums.copies / info.nobs
            return Check.doubt(name, inflation > 1.2, share, message, DataWarning)
    return Check.ok(name, "Rows repeat no more than chance allows.", 0)


def check_counts(experiment: Experiment) -> list[Check]:
    """Look for a table whose outcomes are its cells' means, and not its units' own."""
    info = experiment.info
    name = "counts"
    if info.spec["freq_weights"] is None:
        return []

    def census(block: Block) -> list[pd.DataFrame]:
        rows = block.rejoined() if block.transformed is not None else block
        table = {"outcome": rows.outcome, "units": rows.counts}
        return [pd.DataFrame(table).query(f"units >= {_MANY_UNITS}")]

    cells = pd.concat(experiment.observed.reduce_whole(census, lambda a, b: [*a, *b]))
    # The units' own outcomes recur from cell to cell, if only in one arm, as a
    # discounted price does. Means hardly ever do.
    recurs = cells["outcome"].duplicated(keep=False)
    rates = cells["outcome"].between(0, 1, "neither")
    suspect = ~recurs | (rates & rates.all())
    share = cells["units"][suspect].sum() / info.nobs
    if share < 0.5:
        return [Check.ok(name, "The outcomes look like those of single units.", share)]
    message = (
        f"With freq_weights, {info.outcome_name} looks like a rate or a mean for "
        f"{share:.0%} of the units. Each row must give one outcome that so many units "
        "had, or their noise is lost and the errors are far too small. Give a row for "
        "the units with 1 and another for those with 0."
    )
    return [Check.doubt(name, True, share, message, DataWarning)]
