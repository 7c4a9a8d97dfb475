"""The effect along one covariate: the values to try, and their plot."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._backends.blocks import Block, best_arm, sum_by_code
from pacate._data.experiment import Experiment
from pacate._formula.design import Design
from pacate._frames import columns as col
from pacate._frames.source import Chunk
from pacate._frames.table import Table
from pacate._report import plots
from pacate._typing import Array, Axes, Figure, Label
from pacate._util import listing

_MOST_LEVELS = 30
_BINS = 25


class CovariateGrid(NamedTuple):
    """The fitted rows' covariates, and the values at which to draw one of them."""

    frame: pd.DataFrame
    name: str
    values: Sequence[Label] | Array
    discrete: set[str]  # the covariates that take levels

    def typical_rows(self, at: Mapping[str, object]) -> pd.DataFrame:
        """Return a row for each value, with the others at their median or mode."""
        typical = {
            name: column.mode().iloc[0] if name in self.discrete else column.median()
            for name, column in self.frame.items()
        }
        return pd.DataFrame({**typical, **at, self.name: self.values})


def covariates(
    design: Design, table: Table, matrix: Array, position: Array | None = None
) -> pd.DataFrame:
    """Return the caller's own columns from which a design matrix was made."""
    if design.matched_by is not None:
        return pd.DataFrame(matrix.T, columns=design.names)
    chunk = Chunk.of(table, design.columns)
    chunk = chunk if position is None else chunk.take(position)
    columns = {name: chunk[name] for name in design.columns}
    return pd.DataFrame(columns, chunk.frame.index)


def fitted_covariates(experiment: Experiment, feature: str) -> pd.DataFrame:
    rows = experiment.given_rows(feature)
    assert experiment.table is not None
    design = experiment.info.design
    return covariates(design, experiment.table, rows.design, rows.position)


def sample_places(rows: Block, count: int) -> Array:
    """Return the places of some rows, drawn by their weights."""
    if rows.weights is None and len(rows) <= count:
        return np.arange(len(rows))
    chances = None if rows.weights is None else rows.weights / rows.sum_weights
    return np.random.default_rng(0).choice(len(rows), count, p=chances)


def discrete_columns(design: Design, frame: pd.DataFrame) -> set[str]:
    """Return the covariates that take levels."""
    labels = {
        f.expression.bare for f in design.factors.values() if f.levels is not None
    }
    return {
        name
        for name, column in frame.items()
        if name in labels or not col.is_number(column) or column.nunique() <= 2
    }


def covariate_grid(
    experiment: Experiment, term: str, at: Mapping[str, object], points: int
) -> CovariateGrid:
    frame = fitted_covariates(experiment, "plot_cate")
    design = experiment.info.design
    if (
        term in design.factors
        and len(used := design.factors[term].expression.columns) == 1
    ):
        term = used[0]
    for name in (term, *at):
        if name not in frame:
            raise ValueError(
                f"{name!r} is not a covariate of the model. Name one of "
                f"{listing(frame, 12)}."
            )
    discrete = discrete_columns(design, frame)
    column = frame[term]
    if term not in discrete and design.coded:  # which clips outliers, and any infinity
        column = column[np.isfinite(column)]
        column = column[column.between(*column.quantile([0.005, 0.995]))]
    if term not in discrete:
        return CovariateGrid(
            frame, term, np.linspace(column.min(), column.max(), points), discrete
        )
    if design.coded:  # there can be thousands of levels
        column = column[column.isin(column.value_counts().index[:_MOST_LEVELS])]
    levels = col.in_order(col.distinct(column), col.declared_order(column))
    return CovariateGrid(frame, term, levels, discrete)


def draw_effect(
    experiment: Experiment,
    grid: CovariateGrid,
    effects: Callable[[Array], Array],
    effect: Array,
    ends: Array,
    band: str | None,
    ax: Axes | None,
) -> Figure:
    """Draw (arms, values) effects between their ``ends``, and who is treated."""
    rows = experiment.given_rows("plot_cate")
    info = experiment.info
    cost = np.median(rows.cost, axis=1)
    curves = {
        arm: pd.DataFrame(
            {"value": effect[k], "lower": ends[0, k], "upper": ends[1, k]}, grid.values
        ).assign(cost=cost[k])
        for k, arm in enumerate(info.arms[1:])
    }
    levels = grid.name in grid.discrete
    column = grid.frame[grid.name]
    if levels:
        code = pd.Index(grid.values).get_indexer(column)
        edges = np.arange(len(grid.values) + 1) - 0.5
    else:
        values = column.to_numpy(float)
        drawn = (values >= grid.values[0]) & (values <= grid.values[-1])
        code, edges = _bins(np.where(drawn, values, np.nan))
    # The code -1, of a gap or of a level that is not drawn, is summed apart.
    arm = (
        best_arm(effects(rows.design), rows.cost) == np.arange(len(info.arms))[:, None]
    )
    totals = sum_by_code(code + 1, rows.weigh(1.0 * arm), len(edges))[:, 1:]
    shares = totals[1:] / totals.sum(axis=0).clip(1e-300)
    return plots.effect(
        curves, (edges, shares), grid.name, info.units, levels, band, ax
    )


def _bins(values: Array) -> tuple[Array, Array]:
    """Return each value's bin, and the edges of bins that all hold some rows."""
    known = values[~np.isnan(values)]
    distinct = np.unique(known)
    starts = distinct
    if len(distinct) > _BINS:
        starts = np.unique(np.quantile(known, np.arange(_BINS) / _BINS, method="lower"))
    inner = (starts[1:] + distinct[np.searchsorted(distinct, starts[1:]) - 1]) / 2
    code = np.where(np.isnan(values), -1, np.searchsorted(inner, values))
    return code, np.concatenate([distinct[:1], inner, distinct[-1:]])
