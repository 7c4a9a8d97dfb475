"""How many rows were dropped for a gap, and whether that depends on the treatment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from pacate._data.arms import columns_in
from pacate._data.layout import Layout
from pacate._frames import columns as col
from pacate._frames.source import Chunk, Source
from pacate._pickling.state import pickled
from pacate._typing import Array, Label

_STRATUM, _CLUSTER, _TREATMENT = "stratum", "cluster", "treatment"


@pickled
@dataclass(frozen=True)
class Attrition:
    """The rows that lack a value, in all and by arm."""

    share: float
    by_column: Mapping[str, int]
    rates: Mapping[str, float]  # by a description of the arm
    gap: float  # the largest difference that an arm makes, within strata
    z: float


def measure_attrition(
    source: Source, layout: Layout, arms: Sequence[Label] | None
) -> Attrition | None:
    """Count the dropped rows, if any. Doses, which have no arms, are cut in two."""
    if not (source.missing or source.undefined):
        return None
    cells = pd.concat(source.map(partial(_census, layout), every_chunk=True))
    cells = cells.groupby(level=cells.index.names, dropna=False, sort=False).sum()
    cells = cells.reset_index()
    share = cells["lost"].sum() / cells["rows"].sum()
    by_column = dict(source.missing.most_common(6))
    cells = cells[cells[_TREATMENT].notna() & (cells["rows"] > 0)]
    treatment = cells[_TREATMENT]
    if arms is None:
        dose = pd.to_numeric(treatment, errors="coerce")
        arm = 1 * (dose > np.average(dose.fillna(0), weights=cells["rows"])).to_numpy()
        names = ["lower doses", "higher doses"]
    else:
        arm = col.encode(treatment, arms)[0]
        names = [f"the arm {label!r}" for label in arms]
    rows = cells["rows"].to_numpy(float)
    lost = cells["lost"].to_numpy(float)
    rates = {
        name: lost[arm == k].sum() / rows[arm == k].sum()
        for k, name in enumerate(names)
    }
    tests = [
        _test(cells[(arm == 0) | (arm == k)], arm[(arm == 0) | (arm == k)] > 0)
        for k in range(1, len(names))
    ]
    z, gap = max(tests)
    return Attrition(float(share), by_column, rates, gap, z)


def _census(layout: Layout, chunk: Chunk) -> pd.DataFrame:
    """Count the rows offered and lost, by stratum, cluster and treatment."""
    frame = chunk.frame
    rows = np.ones(len(frame))
    if layout.counts is not None:
        counts = pd.to_numeric(col.plain(frame[layout.counts]), errors="coerce")
        rows = counts.fillna(1).to_numpy(float)
    lost = rows.copy()
    lost[chunk.keep_used(np.arange(len(frame)))] = 0
    # Rows of unequal chances are compared only with their like.
    chances = [
        pd.to_numeric(col.plain(frame[name]), errors="coerce").round(2)
        for name in columns_in(layout.propensity)
    ]
    strata = [*(col.as_labels(frame[name]) for name in layout.strata), *chances]
    keys = [key.rename(f"{_STRATUM} {i}") for i, key in enumerate(strata)]
    keys += [col.as_labels(frame[name]).rename(_CLUSTER) for name in layout.groups[:1]]
    keys.append(col.plain(frame[layout.treatment]).rename(_TREATMENT))
    counted = pd.DataFrame({"rows": rows, "lost": lost}, frame.index)
    return counted.groupby(keys, dropna=False, observed=True, sort=False).sum()


def _test(cells: pd.DataFrame, treated: Array) -> tuple[float, float]:
    """Return Mantel and Haenszel's z, allowing for clusters, and the gap in rates."""

    def codes(prefix: str) -> Array:
        names = [name for name in cells if name.startswith(prefix)]
        if not names:
            return np.zeros(len(cells), dtype=np.intp)
        groups = cells.groupby(names, dropna=False, observed=True, sort=False)
        return groups.ngroup().to_numpy()

    stratum = codes(_STRATUM)
    rows = cells["rows"].to_numpy(float)
    lost = cells["lost"].to_numpy(float)
    sizes = np.bincount(stratum, rows)[stratum]
    chance = np.bincount(stratum, rows * treated)[stratum] / sizes
    rate = np.bincount(stratum, lost)[stratum] / sizes
    scores = (treated - chance) * (lost - rows * rate)
    information = rows * chance * (1 - chance)
    variance = information @ (rate * (1 - rate) * sizes / np.maximum(sizes - 1, 1))
    if not variance:
        return 0.0, 0.0
    gap = scores.sum() / information.sum()
    z = abs(scores.sum()) / np.sqrt(variance)
    if _CLUSTER in cells:
        totals = np.bincount(codes(_CLUSTER), scores - gap * information)
        # The spread of few clusters is itself uncertain, and small strata absorb some.
        absorbed = min(int(stratum.max()), len(totals) // 2)
        df = max(len(totals) - 1 - absorbed, 1)
        se = np.sqrt(np.clip(totals @ totals, 1e-300, None) * len(totals) / df)
        z = min(z, -special.ndtri(special.stdtr(df, -abs(scores.sum()) / se)))
    return float(z), float(abs(gap))
