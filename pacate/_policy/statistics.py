"""The statistics of an evaluation: profit and Qini curves, their areas, calibration.

Rows with the same priority are treated together, each in the same proportion, so
nothing depends on their order.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special, stats

from pacate._backends.blocks import ArrayBlocks, Blocks, sum_by_code
from pacate._backends.folds import hash_integers
from pacate._inference.estimate import Estimate, scalar_estimate
from pacate._outcomes.mean_covariance import (
    Means,
    RowValues,
    Sampling,
    estimate_means,
    linear_in_ystar,
)
from pacate._pickling.state import public
from pacate._policy.listed_rows import ListedRows
from pacate._report.tables import FigureTable, Summary, pvalue_clause
from pacate._typing import Array

_SKETCH = 2000


@dataclass(frozen=True, kw_only=True)
class RankedRows(ListedRows):
    """Rows with their place in a ranking. Tied rows share one."""

    group: Array


def tied_groups(priorities: Array) -> tuple[Callable[[Array], Array], int]:
    """Return what `rank_groups` does, for priorities in memory."""
    values = np.sort(-priorities)
    # Equal rows can get predictions that differ in the last digits.
    with np.errstate(invalid="ignore"):
        starts = values[1:][
            np.diff(values) > 1e-13 * np.abs(values[1:]).clip(max=1e300)
        ]
    return lambda own: np.searchsorted(starts, -own, "right"), len(starts) + 1


def rank_groups(
    blocks: Blocks, priority: Callable[[ListedRows], Array]
) -> tuple[Callable[[Array], Array], int]:
    """Return a function from priorities to groups, the highest first, and their number.

    In memory each distinct priority is a group. On Dask, so are about 2,000 quantiles,
    and each range between two of them.
    """
    if isinstance(blocks, ArrayBlocks):
        return tied_groups(priority(blocks.rows))

    def sample(block: ListedRows) -> Array:
        values = priority(block)
        # From a different start in each block, in case the rows come in a cycle.
        return -values[
            int(hash_integers(block.position[:1], len(values))[0]) % stride :: stride
        ]

    stride = max(getattr(blocks, "rows", 0) // (50 * _SKETCH), 1)
    values = np.sort(blocks.reduce(sample, np.append))
    edges = np.unique(values[:: max(len(values) // _SKETCH, 1)])
    return (
        lambda own: (
            np.searchsorted(edges, -own, "left") + np.searchsorted(edges, -own, "right")
        ),
        2 * len(edges) + 1,
    )


class Ranking:
    """Rows with one Y* each and positive weights, grouped by falling priority.

    Attributes
    ----------
    ystar, cost, effect : array
        Each group's mean; the last is of the rows' predictions.
    """

    def __init__(
        self,
        blocks: Blocks,
        priority: Callable[[ListedRows], Array],
        sampling: Sampling,
    ) -> None:
        group_of, count = rank_groups(blocks, priority)

        def sums(block: RankedRows) -> tuple[Array, int]:
            values = np.array(
                [np.ones(len(block)), block.ystar[0], block.cost[0], block.predicted[0]]
            )
            return sum_by_code(block.group, block.weigh(values), count), block.nobs

        blocks = blocks.map(
            lambda b: RankedRows.extending(b, group=group_of(priority(b)))
        )
        totals, self._nobs = blocks.reduce_whole(sums)
        used = totals[0] > 0
        weights = totals[0, used]
        number = np.cumsum(used) - 1
        self.ystar, self.cost, self.effect = totals[1:, used] / weights
        self.width = weights / weights.sum()
        self.edges = np.concatenate([[0], np.cumsum(weights)[:-1] / weights.sum(), [1]])
        self._blocks = blocks.map(lambda b: replace(b, group=number[b.group]))
        self._sampling = sampling

    def cumulate(self, means: Array, shares: Array) -> Array:
        """Return the mean of a value times the indicator of each top share."""
        return np.interp(
            shares, self.edges, np.append(0, np.cumsum(means * self.width))
        )

    def midpoints(self) -> Array:
        """Return the share of rows ahead of each row, counting half of its ties."""
        return (self.edges[:-1] + self.width / 2)[
            self._blocks.reduce_whole(lambda b: b.group)
        ]

    def curve(self, shares: Array, net: bool) -> Means:
        """Estimate the gain per row from treating each top share, net of cost or not.

        For the share u, with g = Y* (less the cost) and the cut-off k(u)::

            Q(u) = E[g 1{priority >= k(u)}]

        This is the Qini curve (Radcliffe, 2007). The cut-off is itself estimated, so a
        treated row's influence is its g less the mean of g at the cut-off. That mean is
        taken over the ranks within n^(-1/3) of u, or over the rows tied there.
        """
        gain = self.ystar - net * self.cost
        bandwidth = self._nobs ** (-1 / 3)
        at = np.searchsorted(self.edges, shares, "right").clip(1, len(self.width)) - 1
        tied = self.width[at] > bandwidth
        low = np.where(tied, self.edges[at], np.maximum(shares - bandwidth, 0))
        high = np.where(tied, self.edges[at + 1], np.minimum(shares + bandwidth, 1))
        below, above = self.cumulate(gain, np.array([low, high]))
        margin = ((above - below) / (high - low))[:, None]

        def values(block: RankedRows) -> RowValues:
            group = block.group
            treated = (shares[:, None] - self.edges[group]) / self.width[group]
            treated = treated.clip(0, 1, out=treated)
            shift = treated * (margin + net * block.cost[0]) - shares[:, None] * margin
            return linear_in_ystar(block, lambda ystar: treated * ystar, shift)

        return estimate_means(self._blocks, values, self._sampling)

    def areas(self) -> Means:
        """Estimate the AUTOC and the Qini coefficient.

        With TOC(u) the mean effect in the top share u less the overall mean::

            AUTOC = integral of TOC(u) du,    Qini = integral of u TOC(u) du

        These are the rank-weighted average treatment effects of Yadlowsky, Fleming,
        Shah, Brunskill and Wager (2025). Each is a sum over groups of tied rows: the
        mean of Y* times the rise of -u log u, or of u (1 - u) / 2. The influences are
        that sum's exact derivatives in the rows' weights.
        """
        u = self.edges
        inner = self.edges[1:-1]
        rises = np.diff([special.entr(u), u * (1 - u) / 2]) / self.width
        slopes = np.array([-np.log(inner) - 1, 0.5 - inner])
        means = self.ystar
        moves = np.hstack([slopes * -np.diff(means), np.zeros((2, 1))])
        through_ranks = np.cumsum(moves[:, ::-1], axis=1)[:, ::-1]
        through_ranks -= (through_ranks @ self.width)[:, None]
        shift = rises * means - through_ranks - (rises @ (means * self.width))[:, None]

        def values(block: RankedRows) -> RowValues:
            group = block.group
            return linear_in_ystar(
                block, lambda s: rises[:, group] * s, shift[:, group]
            )

        return estimate_means(self._blocks, values, self._sampling)


@public("pacate.results")
@dataclass(frozen=True)
class CalibrationTest:
    """A joint Wald test that ``bias`` is 0 and ``slope`` is 1.

    Attributes
    ----------
    statistic, pvalue : float
        The test.
    bias : Estimate
        The average effect less the average prediction.
    slope : Estimate
        How far the effect rises per unit of prediction; NaN if that is constant.
    """

    statistic: float
    pvalue: float
    bias: Estimate
    slope: Estimate

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()

    def _summary(self) -> Summary:
        parts = [self.bias.summary_frame(), self.slope.summary_frame()]
        # Their p-values are against 0, which is not the slope's null.
        table = pd.concat(parts).drop(columns="pvalue").set_axis(["bias", "slope"])
        title = (
            f"Calibration test of bias 0 and slope 1: statistic {self.statistic:.4g}, "
            f"{pvalue_clause(self.pvalue)}"
        )
        return Summary(title, [FigureTable(table)], [])


def calibration_line(blocks: Blocks, sampling: Sampling, folds: int) -> Means:
    """Estimate the bias and, if they vary, the slope of the predicted effects t.

    ::

        bias = E[Y* - t],    slope = Cov(Y*, t) / Var(t)

    This is the best linear predictor of Chernozhukov, Demirer, Duflo and
    Fernandez-Val (2025). With more than one of ``folds``, t is centred within each.
    """

    def fold_of(block: ListedRows) -> Array:
        return (
            np.asarray(block.fold) if folds > 1 else np.zeros(len(block), dtype=np.intp)
        )

    def levels(block: ListedRows) -> Array:
        values = np.array(
            [
                np.ones(len(block)),
                block.predicted[0],
                block.ystar[0],
                block.predicted[0] ** 2,
            ]
        )
        return sum_by_code(fold_of(block), block.weigh(values), folds)

    totals = blocks.reduce(levels)
    level = totals[1] / totals[0]
    sum_weights, _, mean, square = totals.sum(axis=1)

    def moments(block: ListedRows) -> Array:
        centred = block.predicted[0] - level[fold_of(block)]
        return np.array([centred, block.ystar[0]]) @ block.weigh(centred)

    variance, cov = blocks.reduce(moments) / sum_weights
    varies = variance > 1e-18 * square / sum_weights

    def values(block: ListedRows) -> RowValues:
        multipliers = [np.ones(len(block))]
        shifts = [block.predicted[0]]
        if varies:
            centred = block.predicted[0] - level[fold_of(block)]
            slope = cov / variance
            multipliers.append(centred / variance)
            shifts.append(
                centred / variance * (mean / sum_weights + slope * centred) - slope
            )
        return linear_in_ystar(
            block, lambda s: np.array(multipliers) * s, np.array(shifts)
        )

    return estimate_means(blocks, values, sampling)


def calibration_test(line: Means) -> CalibrationTest:
    """Return the Wald test of (bias, slope) = (0, 1); an F test with clusters."""
    count = len(line.mean)
    statistic = math.nan
    if line.se.all() and line.df >= count:
        ratios = (line.mean - np.array([0, 1])[:count]) / line.se
        statistic = (
            ratios @ np.linalg.pinv(line.cov / np.outer(line.se, line.se)) @ ratios
        )
    if line.clusters:
        pvalue = stats.f.sf(statistic / count, count, line.df)
    else:
        pvalue = stats.chi2.sf(statistic, count)
    slope = scalar_estimate(line, 1) if count > 1 else Estimate(math.nan, math.nan)
    return CalibrationTest(
        float(statistic), float(pvalue), scalar_estimate(line, 0), slope
    )
