"""Whether a holdout's rows and clusters are new to the fit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pacate._backends.blocks import Block
from pacate._backends.folds import hash_integers
from pacate._checks.result import FAILED, OK, Check, Checks, failures, issue, worst
from pacate._checks.rows import row_keys
from pacate._data.experiment import Experiment
from pacate._frames import columns as col
from pacate._frames.source import hash_labels
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate.exceptions import InSampleWarning

NAME = "new rows"
_SKETCHED = 50_000  # keys
_SHARED_CLUSTERS = 0.1  # the share of a holdout's clusters
_CURE = "Pass other rows, or call evaluate() without any to cross-validate."


@pickled
@dataclass(frozen=True)
class Sketch:
    """The smallest hashes of some rows, and of their clusters.

    Two sketches hold the same rows below the smaller of their largest hashes, so they
    can be compared as random samples of the same units.
    """

    rows: Array
    clusters: Array | None

    @classmethod
    def of(cls, experiment: Experiment) -> Sketch:
        def part(block: Block) -> tuple[Array, Array]:
            # Not the controls, which a holdout may change.
            keys = row_keys(replace(block, controls=None), block.arm[None] * 1.0)
            on_dask = block.groups is not None and experiment.table is None
            labels = (
                np.unique(np.asarray(block.groups)[0]) if on_dask else block.arm[:0]
            )
            return _smallest(hash_integers(keys.view(np.int64) >> 8, 0)), hash_integers(
                labels, 0
            )

        def combine(
            a: tuple[Array, Array], b: tuple[Array, Array]
        ) -> tuple[Array, Array]:
            return _smallest(np.append(a[0], b[0])), np.union1d(a[1], b[1])[:_SKETCHED]

        rows, clusters = experiment.observed.reduce_whole(part, combine)
        groups = experiment.info.spec["groups"]
        table = experiment.table
        if groups is None or not isinstance(groups[0], str):
            return cls(rows, None)
        if table is not None:
            column = table.select(groups[:1]).iloc[
                experiment.rows("evaluate").position, 0
            ]
            clusters = hash_integers(hash_labels(col.as_labels(column)), 0)
        return cls(rows, np.unique(clusters)[:_SKETCHED])


def _smallest(keys: Array) -> Array:
    return keys if len(keys) <= _SKETCHED else np.partition(keys, _SKETCHED)[:_SKETCHED]


def _in_common_range(fitted: Array, holdout: Array) -> tuple[Array, Array]:
    cut = [keys.max() for keys in (fitted, holdout) if len(keys) == _SKETCHED]
    if not cut:
        return fitted, holdout
    return fitted[fitted < min(cut)], holdout[holdout < min(cut)]


def repeated_share(fitted: Array, holdout: Array) -> float:
    """Return the share of a holdout's keys that are fitted ones; 0 if by chance."""
    if not (len(fitted) and len(holdout)):
        return 0.0
    # A fresh row matches about as often as one fitted row matches another.
    chance = pd.Series(fitted).duplicated(keep=False).mean()
    matches = pd.Series(holdout).isin(fitted).mean()
    spread = np.sqrt(
        (chance * (1 - chance) + 0.01) * (2 / len(fitted) + 1 / len(holdout))
    )
    if matches > chance + 6 * spread:
        return float((matches - chance) / (1 - chance))
    # Coarse rows all match. Their counts are then more alike than two samples' can be.
    code = pd.factorize(np.append(fitted, holdout))[0]
    both = np.bincount(code)
    own = np.bincount(code[len(fitted) :], minlength=code.max() + 1)
    share = len(holdout) / len(code)
    common = both >= 10
    chi2 = ((own - share * both) ** 2 / (both * share * (1 - share)))[common].sum()
    df = common.sum() - 1
    # A split that was stratified on these very cells is as bad: it copies their noise.
    if df >= 20 and chi2 < 0.5 * df and special.chdtr(df, chi2) < 1e-7:
        return float(1 - chi2 / df)
    return 0.0


def _all_columns(fitted: Experiment | None, holdout: Experiment) -> float:
    """Compare the rows by every column that both frames have, used or not."""
    if fitted is None or fitted.table is None or holdout.table is None:
        return 0.0
    tables = [fitted.table, holdout.table]
    names = [n for n in tables[0].names if all(t.names.count(n) == 1 for t in tables)]
    if not set(fitted.info.outcome.columns) <= set(names):
        return 0.0  # the same units in a later trial are no repeat

    def keys(experiment: Experiment) -> Array:
        assert experiment.table is not None
        frame = experiment.table.frame[names]
        frame = frame.iloc[np.unique(experiment.rows("evaluate").position)]
        return pd.util.hash_pandas_object(frame, index=False).to_numpy()

    # Only where the model's own columns are too coarse to tell rows apart.
    if max(fitted.info.table_rows or 0, holdout.info.table_rows or 0) > 20 * _SKETCHED:
        return 0.0
    try:
        return repeated_share(keys(fitted), keys(holdout))
    except TypeError:  # a column of lists
        return 0.0


def check_new_rows(
    fitted: Experiment | None,
    seen: Sketch | None,
    holdout: Experiment,
    recognised: bool,
) -> Check:
    """``recognised`` says that the rows are known to be fitted ones already."""
    share = float(recognised)
    shared_clusters = 0.0
    if seen is not None:
        new = Sketch.of(holdout)
        if holdout.info.spec["freq_weights"] is None:
            share = repeated_share(*_in_common_range(seen.rows, new.rows)) or share
            if not share and pd.Series(seen.rows).duplicated().mean() > 0.1:
                share = _all_columns(fitted, holdout)
        if seen.clusters is not None and new.clusters is not None:
            old, own = _in_common_range(seen.clusters, new.clusters)
            shared_clusters = np.isin(own, old).sum() / max(len(own), 1)
    found = [Check.ok(NAME, "No row or cluster is seen to be a fitted one.", 0)]
    if share:
        message = (
            f"The holdout repeats rows that the model was fitted to, about {share:.0%} "
            f"of its own, so this profit is in-sample and too high. {_CURE}"
        )
        found.append(Check.doubt(NAME, True, share, message, InSampleWarning))
    if shared_clusters:
        message = (
            f"{shared_clusters:.0%} of the holdout's clusters in "
            f"{holdout.info.spec['groups'][0]!r} are also in the fitted rows, so this "
            "profit is in-sample and may be too high. Split by whole clusters, or give "
            "new clusters new labels; or call evaluate() alone to cross-validate."
        )
        failed = shared_clusters > _SHARED_CLUSTERS
        found.append(
            Check.doubt(NAME, failed, shared_clusters, message, InSampleWarning)
        )
    return worst(*found)


def source_of(new_rows: Check | None) -> str:
    failed = new_rows is not None and new_rows.status == FAILED
    return "in-sample" if failed else "holdout"


def conclude(
    checks: Iterable[Check], new_rows: Check | None
) -> tuple[Checks, list[str]]:
    """Warn of what fails in a holdout. Return its checks, and notes for its summary."""
    own = [
        replace(check, message=f"{check.message} This is in the holdout.")
        if check.status != OK
        else check
        for check in checks
    ]
    every = [*own, *filter(None, [new_rows])]
    return Checks(every), [caution.message for caution in issue(failures(every))]
