"""Whether whole clusters were assigned, in a trial that names none."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._backends.blocks import Block
from pacate._checks.result import Check
from pacate._data.experiment import Experiment
from pacate._formula.raw_design import is_named_as_identifier
from pacate._typing import Array
from pacate.exceptions import InferenceWarning

_FEWEST_CLUSTERS = 5  # in each of two arms
_LOG_PVALUE = math.log(1e-12)
_LARGE_INFLATION = 1.2  # of the variance


class _Column(NamedTuple):
    name: str
    values: Array
    places: Array  # of the rows used, among the values


def check_hidden_clusters(experiment: Experiment) -> list[Check]:
    """Look for a column whose equal values always share their arm. Not on Dask."""
    if experiment.table is None or experiment.info.sampling.all_in_clusters:
        return []
    rows = experiment.given_rows("checks")
    # If most rows have an equal, this many hold about ten pairs, or more.
    size = min(round(6 * math.sqrt(len(rows))), len(rows))
    sample = np.random.default_rng(0).choice(len(rows), size, replace=False)
    for column in _candidates(experiment, rows):
        sampled = _codes(column.values[column.places[sample]])
        if not _ties_share_arms(sampled, rows.arm[sample]):
            continue
        codes = _codes(column.values[column.places])
        if _ties_share_arms(codes, rows.arm) and _is_beyond_chance(codes, rows):
            return [_finding(column.name, codes, rows)]
    return []


def _candidates(experiment: Experiment, rows: Block) -> Iterator[_Column]:
    """Yield the covariates, and any identifiers. Other columns may follow treatment."""
    design = experiment.info.design
    table = experiment.table
    assert table is not None
    covariates = {*design.columns, *dict(design.left_out)}
    if covariates.isdisjoint(table.names):  # they came as a matrix
        places = np.arange(len(rows))
        for term, values in zip(design.names, rows.design, strict=True):
            yield _Column(term, values, places)
    for name in table.names:
        wanted = name in covariates or is_named_as_identifier(str(name))
        if wanted and table.names.count(name) == 1:
            yield _Column(str(name), table.frame[name].array, rows.position)


def _codes(values: Array) -> Array:
    """Number the distinct values, with a number of its own for each gap."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists, or other values that cannot be compared
        return np.arange(len(values))
    gaps = codes < 0
    codes[gaps] = len(distinct) + np.arange(gaps.sum())
    return np.asarray(codes)


def _arm_of_each(codes: Array, arm: Array) -> Array:
    """Return the arm of one row for each code."""
    arms = np.empty(codes.max() + 1, int)
    arms[codes] = arm
    return arms


def _ties_share_arms(codes: Array, arm: Array) -> bool:
    arms = _arm_of_each(codes, arm)
    return len(arms) < len(codes) and bool((arms[codes] == arm).all())


def _is_beyond_chance(codes: Array, rows: Block) -> bool:
    """Say whether most rows are in clusters, too many to share their arms by chance."""
    sizes = np.bincount(codes)
    tied = sizes[codes] > 1
    by_arm = np.bincount(_arm_of_each(codes, rows.arm)[sizes > 1])
    if tied.mean() < 0.5 or np.count_nonzero(by_arm >= _FEWEST_CLUSTERS) < 2:
        return False
    # If drawn alone, a row would match its cluster's first with at most this chance.
    chance = np.asarray(rows.propensity).max(axis=0)
    later = 1 - 1 / sizes[codes]
    return bool(later @ np.log(chance) < _LOG_PVALUE)


def _inflation(codes: Array, rows: Block) -> float:
    """Return the clustered variance of the arms' means, over that for single rows."""
    residual = rows.outcome - (0 if rows.baseline is None else rows.own(rows.baseline))
    weights = rows.weigh(1 / rows.own(np.asarray(rows.propensity)))
    totals = np.bincount(rows.arm, weights).clip(1e-300)
    means = np.bincount(rows.arm, weights * residual) / totals
    scores = weights * (residual - means[rows.arm])
    single = (scores**2 / (1 if rows.counts is None else rows.counts)).sum()
    clustered = np.square(np.bincount(codes, scores)).sum()
    return float(clustered / single) if single else 1.0


def _finding(name: str, codes: Array, rows: Block) -> Check:
    inflation = _inflation(codes, rows)
    clusters = codes.max() + 1
    message = (
        f"Rows with the same {name!r} are always in the same arm, over its "
        f"{clusters:,} values. If whole clusters were assigned, pass their labels as "
        "groups=: that makes the errors about "
        f"{math.sqrt(inflation):.1f} times as large. If the column was measured after "
        "treatment, remove it."
    )
    failed = inflation > _LARGE_INFLATION
    return Check.doubt("clusters", failed, clusters, message, InferenceWarning)
