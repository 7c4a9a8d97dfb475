"""Average effects within segments of the rows."""

from __future__ import annotations

import html
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from pacate._backends.blocks import Block, Blocks, sum_by_code
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._data.labels import MOST_SEGMENTS
from pacate._data.layout import split_columns
from pacate._fitting.problem import Problem
from pacate._frames.columns import count_distinct, refuse_respelt_labels
from pacate._inference.average import least_squares
from pacate._inference.balance import arm_draw, measure_gaps
from pacate._inference.covariance import Covariance, estimate_covariance, sampling_for
from pacate._inference.estimate import Estimate
from pacate._inference.score_test import Null, score_statistic
from pacate._inference.wald import HeterogeneityTest, wald_statistic
from pacate._outcomes.mean_covariance import Sampling, sum_over_units
from pacate._outcomes.sample_stats import WARNING_PVALUE
from pacate._pickling.state import public
from pacate._report import plots
from pacate._report.tables import for_notebook, number, pvalue_clause
from pacate._typing import Array, Axes, Columns, Figure, Figures, Keywords, Label
from pacate._util import listing, warn
from pacate.exceptions import (
    DataError,
    InferenceWarning,
    NotApplicableError,
    PropensityWarning,
)

_FEWEST_CLUSTERS = 5  # in each arm of a segment


@public("pacate.results")
@dataclass(frozen=True, repr=False, eq=False)
class SegmentEffects(Estimate):
    """Average effects by segment, as ``ate(by=...)`` returns them.

    Attributes
    ----------
    value, se : Series
        By segment; with several treated arms, by arm and segment. NaN where some arm
        has fewer than two rows.
    nobs : Series
        The rows in each segment.
    """

    nobs: Figures = None
    _equality: HeterogeneityTest | str = ""  # or why there is no test
    _units: str = ""
    _multi_arm: bool = False

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``rows``, ``value``, ``se``, ``pvalue``, ``lower`` and ``upper``."""
        table = super().summary_frame(alpha)
        table.insert(0, "rows", self.nobs.to_numpy())
        return table

    def test_equality(self) -> HeterogeneityTest:
        """Test that all segments have the same average effect, in every arm.

        The p-value is found as by ``test_heterogeneity(method="score")``.

        Returns
        -------
        HeterogeneityTest
        """
        if isinstance(self._equality, str):
            raise NotApplicableError(self._equality)
        return self._equality

    def _verdict(self) -> str:
        if isinstance(self._equality, str):
            return self._equality
        return f"Test of equal effects: {pvalue_clause(self._equality.pvalue)}"

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(float_format=number)
        return f"{table}\n{self._verdict()}"

    def _repr_html_(self) -> str:
        table = self.summary_frame().to_html(float_format=number)
        return for_notebook(f"{table}\n<p>{html.escape(self._verdict())}</p>")

    def plot(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Draw each segment's effect with its ``1 - alpha`` interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.summary_frame(alpha)
        tables: dict[Label, pd.DataFrame] = {None: table}
        if self._multi_arm:
            tables = {arm: table.loc[arm] for arm in table.index.unique(0)}
        return plots.segments(tables, 1 - alpha, self._units, ax)


def segment_effects(
    experiment: Experiment,
    by: Columns,
    kind: str,
    options: Keywords,
    df: float,
) -> SegmentEffects:
    """Regress Y* on an indicator of each segment, with the given type of covariance."""
    info = experiment.info
    blocks, labels = numbered_segments(experiment, by)
    sizes, present, valid = _census(blocks, labels)
    numbers = np.flatnonzero(present)[:, None]
    blocks = blocks.map(lambda b: replace(b, design=1.0 * (b.segment == numbers)))
    _warn_of_unequal_shares(blocks, labels[present], info)
    _warn_of_few_clusters(blocks, labels[present], valid[present], info)
    problem, fit_stats = least_squares(blocks)
    covariance = estimate_covariance(
        replace(experiment, blocks=blocks), problem, fit_stats, kind, options, False
    )
    moments = problem.moments
    arms = np.eye(len(info.arms) - 1)
    pick = np.eye(len(labels))[:, present]
    contrasts = np.kron(arms, pick) @ moments.transform
    shown = np.tile(valid, len(arms))
    value = np.where(shown, contrasts @ moments.ols, np.nan)
    variance = ((contrasts @ covariance.matrix) * contrasts).sum(axis=1)
    index = labels
    if info.spec.multi_arm:
        index = pd.concat(
            dict.fromkeys(info.arms[1:], pd.Series(0, labels)), names=["arm"]
        ).index
    dfs: Figures = min([df, *(count - 1 for count in covariance.clusters)])
    if (loadings := covariance.loadings) is not None:
        dfs = pd.Series([loadings.df(row[None]) for row in contrasts], index)
    differences = np.kron(arms, np.diff(pick[valid], axis=0))
    return SegmentEffects(
        pd.Series(value, index),
        pd.Series(np.where(shown, np.sqrt(variance.clip(0)), np.nan), index),
        dfs,
        pd.Series(np.tile(sizes.sum(axis=0).astype(np.int64), len(arms)), index),
        _test_equality(problem, differences, covariance, info),
        info.units,
        info.spec.multi_arm,
    )


class _Census(NamedTuple):
    """What each segment holds."""

    sizes: Array  # (arms, segments): rows
    present: Array  # it has weight and, with an offer, take-up
    valid: Array  # it also has two rows in every arm, and so gets an estimate


def _census(blocks: Blocks, labels: pd.Index) -> _Census:
    """Count the segments' rows, and warn of those with too few."""

    def sums(block: Block) -> tuple[Array, Array]:
        segment = np.asarray(block.segment)
        by_arm = sum_by_code(segment, block.membership() * block.units, len(labels))
        takeup = np.ones(len(block)) if block.dstar is None else block.dstar[0, 0]
        return by_arm, np.bincount(segment, block.weigh(takeup), len(labels))

    sizes, moved = blocks.reduce(sums)
    present = moved > 1e-12 * moved.max()
    valid = present & (sizes.min(axis=0) >= 2)
    if not valid.any():
        raise DataError(
            "No segment of by has two rows in every arm. Use coarser segments, of "
            "something that was known before the treatment."
        )
    if not valid.all():
        warn(
            f"The segment(s) {listing(labels[~valid])} have under two rows in some "
            "arm, or no take-up, and so no estimate. Merge them with others.",
            InferenceWarning,
        )
    return _Census(sizes, present, valid)


def _warn_of_unequal_shares(
    blocks: Blocks, labels: pd.Index, info: ExperimentInfo
) -> None:
    """The blocks' design has an indicator of each segment."""
    gaps = measure_gaps(blocks, lambda block: block.design, arm_draw, info.sampling)
    limit = -special.ndtri(WARNING_PVALUE / 2 / gaps.z.size)
    if (unequal := (gaps.z > limit).any(axis=0)).any():
        warn(
            f"The treated share of the segment(s) {listing(labels[unequal])} "
            f"contradicts the propensity (z = {gaps.z.max():.1f}), so their effects "
            "are biased. If treatment was drawn within the segments, pass them as "
            "strata=. If they were measured after treatment, they cannot be compared.",
            PropensityWarning,
        )


def _warn_of_few_clusters(
    blocks: Blocks, labels: pd.Index, shown: Array, info: ExperimentInfo
) -> None:
    if not info.n_cluster_dims:
        return

    def cells(block: Block) -> Array:
        return (block.membership()[:, None] * block.design).reshape(-1, len(block))

    sampling = Sampling(n_cluster_dims=info.n_cluster_dims)
    found = sum_over_units(
        blocks, cells, sampling, lambda units: (units.values > 0).sum(axis=1)
    )
    counts = np.min([count for _, count in found], axis=0).reshape(-1, len(labels))
    if (few := shown & (counts.min(axis=0) < _FEWEST_CLUSTERS)).any():
        warn(
            f"The segment(s) {listing(labels[few])} have as few as "
            f"{counts[:, few].min()} cluster(s) in some arm, so their intervals are "
            "too narrow. Merge them with others.",
            InferenceWarning,
        )


def _test_equality(
    problem: Problem, differences: Array, covariance: Covariance, info: ExperimentInfo
) -> HeterogeneityTest | str:
    if not len(differences):
        return "There is one segment, and so no test of equal effects."
    moments = problem.moments
    rows = differences @ moments.transform
    try:
        statistic, count = wald_statistic(
            rows, rows @ moments.ols, covariance.matrix, info.design
        )
    except NotApplicableError:
        return "The segments are too many or too small for a test of equal effects."
    sampling = sampling_for(covariance.kind, info)
    score = score_statistic(problem.blocks, Null.of(differences, moments), sampling)
    wald = ContrastResults(statistic=statistic, df_denom=count, distribution="chi2")
    return HeterogeneityTest(wald, score.pvalue, "score")


def numbered_segments(experiment: Experiment, by: Columns) -> tuple[Blocks, pd.Index]:
    """Return the rows with their segment's number, and the labels."""
    info = experiment.info
    names = by if isinstance(by, list | tuple) else [by]
    for name in names[:10]:
        if isinstance(name, str) and name in (info.treatment_name, info.outcome_name):
            raise DataError(
                f"by names {name!r}, which the treatment sets or changes. Segments "
                "must be known before the treatment."
            )
    if experiment.reread is None:
        frame = _segment_columns(experiment, by)
        blocks = experiment.blocks
    elif names and all(isinstance(name, str) for name in names):
        again = experiment.reread(list(map(str, names)))
        assert again.segments is not None
        frame = again.segments.table
        blocks = again.blocks
    else:
        raise NotApplicableError("With Dask, by must name columns of the data.")
    for name, column in frame.items():
        refuse_respelt_labels(
            count_distinct(column, 2 * MOST_SEGMENTS)[0], f"by ({name})"
        )
    grouped = frame.groupby(list(frame), dropna=False, observed=True)
    labels = grouped.size().index
    code = grouped.ngroup().to_numpy()
    if len(labels) > MOST_SEGMENTS:
        raise DataError(
            f"by makes more than {MOST_SEGMENTS} segments. Bin it first, as with "
            "pd.qcut(data[name], 5)."
        )
    lazy = experiment.reread is not None  # then the frame has one row for each segment
    return blocks.map(
        lambda b: replace(b, segment=code[b.segment] if lazy else code)
    ), labels


def _segment_columns(experiment: Experiment, by: Columns) -> pd.DataFrame:
    """Return the columns that define the segments, for the rows used."""
    assert experiment.table is not None
    info = experiment.info
    table = experiment.table.copy()
    rows = experiment.rows("by")
    columns = {}
    for i, part in enumerate(split_columns(by, table)):
        name = part if isinstance(part, str) else getattr(part, "name", None)
        if (
            isinstance(part, str)
            and info.design.matched_by
            and part in info.design.names
        ):
            column = pd.Series(rows.design[info.design.names.index(part)])
        else:
            ref = str(table.refer(part, "by"))
            column = table.select([ref])[ref].iloc[rows.position]
        columns[name or f"segment {i + 1}"] = column.reset_index(drop=True)
    if not columns:
        raise DataError("by is empty. Name a column, or leave by out.")
    return pd.DataFrame(columns)
