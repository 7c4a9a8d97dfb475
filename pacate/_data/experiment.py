"""An experiment: checked rows with their transformed outcome. It needs no model."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pacate._backends.blocks import ArrayBlocks, Block, Blocks
from pacate._data.arms import label_by_arm
from pacate._data.attrition import Attrition
from pacate._data.controls import raw_frame
from pacate._data.keywords import Spec
from pacate._data.labels import Combinations, columns_of
from pacate._data.layout import for_new_rows, refer_groups
from pacate._formula.design import Design
from pacate._formula.expression import Expression
from pacate._frames.columns import distinct, refuse_respelt_labels
from pacate._frames.source import Chunk, Needs, number_groups
from pacate._frames.table import Table, describe
from pacate._outcomes.additive import Baseline
from pacate._outcomes.cross_fitting import (
    TransformedRows,
    transform_outcome,
    with_checked_folds,
)
from pacate._outcomes.mean_covariance import Sampling
from pacate._outcomes.sample_stats import SampleStats, sample_stats
from pacate._outcomes.transformed import OutcomeSettings
from pacate._pickling.state import pickled
from pacate._typing import Array, ByArmTable, Columns, Json, Label
from pacate.exceptions import DataError, NotApplicableError


@pickled
@dataclass(frozen=True)
class ExperimentInfo:
    """All that is known of an experiment without its rows."""

    outcome: Expression
    outcome_name: str
    treatment_name: str
    arms: tuple[Label, ...]
    design: Design
    spec: Spec  # as it applies to new rows
    outcome_settings: OutcomeSettings
    supplied_baseline: bool
    sampling: Sampling
    total: int  # rows offered
    sample: SampleStats
    limited: int = 0  # rows clipped or trimmed
    table_rows: int | None = None  # used, before any trimming, whatever their counts
    incomplete_strata: int = 0  # dropped
    attrition: Attrition | None = None  # if any row has a gap
    dotted: tuple[str, ...] = ()  # the columns that only the formula's dot brought in

    @property
    def n_cluster_dims(self) -> int:
        return self.sampling.n_cluster_dims

    @property
    def nobs(self) -> int:
        return int(self.sample.sizes.sum())

    @property
    def adjusted(self) -> bool:
        """Whether the transformed outcome is doubly robust."""
        return self.outcome_settings.cross_fitted or self.supplied_baseline

    @property
    def outcome_in_words(self) -> str:
        """The outcome's name, without the Q() that a formula needs around a column."""
        quoted = re.fullmatch(r"""Q\((["'])([^"'\\]+)\1\)""", self.outcome_name)
        return quoted[2] if quoted else self.outcome_name

    @property
    def units(self) -> str:
        """What effects, costs and profits are measured in."""
        if self.outcome_settings.in_money:
            return f"{self.outcome_name}, in money"
        return self.outcome_name

    def label(self, by_arm: Array, index: pd.Index, name: str | None) -> ByArmTable:
        return label_by_arm(by_arm, index, name, self.arms, self.spec.multi_arm)

    def label_params(self, flat: Array) -> ByArmTable:
        """Present coefficients by term, with a column for each arm if several."""
        names = pd.Index(self.design.names)
        return self.label(flat.reshape(-1, len(names)), names, None)

    def param_index(self, names: Sequence[str]) -> pd.Index:
        if not self.spec.multi_arm:
            return pd.Index(names)
        return pd.MultiIndex.from_product([self.arms[1:], names], names=["arm", "term"])

    @property
    def dropped(self) -> int:
        """Rows dropped for a missing value, a count of 0 or an incomplete stratum."""
        if self.table_rows is not None:
            return self.total - self.table_rows
        return (
            self.total - self.nobs - (self.limited if self.outcome_settings.trim else 0)
        )


@pickled
@dataclass(frozen=True)
class Experiment:
    """Rows with their transformed outcome, in memory or on a cluster."""

    info: ExperimentInfo
    blocks: Blocks
    observed: Blocks  # before any trimming, and without Y*
    table: Table | None  # None on a cluster
    # On a cluster: reads the rows again, with their segment by some columns.
    reread: Callable[[Sequence[str]], Experiment] | None = None
    segments: Combinations | None = None
    additive: Baseline | None = None  # that outcome model, for a fit to build on

    def _pickled_attributes(self) -> Json:
        return {name: v for name, v in vars(self).items() if name != "additive"}

    @classmethod
    def of(
        cls,
        info: ExperimentInfo,
        observed: Blocks,
        rows: TransformedRows,
        table: Table | None,
    ) -> Experiment:
        sampling = replace(info.sampling, outcome=rows.outcome)
        info = replace(
            info, sample=rows.sample, limited=rows.limited, sampling=sampling
        )
        return cls(info, rows.blocks, observed, table, additive=rows.additive)

    def rows(self, feature: str) -> Block:
        """Return all the rows, for a feature that needs them in memory."""
        if not isinstance(self.blocks, ArrayBlocks):
            raise NotApplicableError(
                f"{feature} is not supported with Dask, since it needs every row in "
                "memory. Use it on a sample: data.sample(frac=...).compute()."
            )
        return self.blocks.rows

    def given_rows(self, feature: str) -> Block:
        """Return the rows as the caller gave them, though folds divide their counts."""
        return self.rows(feature).rejoined()

    def index(self, feature: str) -> pd.Index:
        """Return the caller's labels of the rows used."""
        position = self.given_rows(feature).position
        assert self.table is not None
        whole = len(position) == len(self.table.index) and (np.diff(position) > 0).all()
        return self.table.index if whole else self.table.index[position]

    def folded(self, count: int) -> Blocks:
        info = self.info
        return with_checked_folds(self.blocks, count, info.spec.seed, info.arms)

    def clustered_by(self, groups: Columns) -> Experiment:
        """Return the experiment as if ``groups`` had been given to the model."""
        used = self.given_rows(
            'cov_kwds["groups"] (give groups= to the model)'
        ).position
        assert self.table is not None and isinstance(self.observed, ArrayBlocks)
        table = self.table.copy()
        only_used = False
        if _count_rows(groups) == len(used) != len(table.index):
            table = Table(table.frame.iloc[used])
            only_used = True
        names = refer_groups(table, groups)
        chunk = Needs(names).apply(Chunk.of(table, names))[0]
        labels = columns_of(chunk, names)
        for name in names:
            refuse_respelt_labels(distinct(labels[name]), describe(name, "groups"))
        if only_used:
            labels.index = used[labels.index]
        rows = self.observed.rows
        places = labels.index.get_indexer(rows.position)
        if (places < 0).any():
            if self.info.spec["missing"] != "drop" or (places < 0).all():
                raise DataError(
                    'groups has missing labels. Fill them, or pass missing="drop".'
                )
            rows = rows.take(np.flatnonzero(places >= 0))
            places = places[places >= 0]
        codes = number_groups([labels[name].iloc[places] for name in names])
        blocks = ArrayBlocks(replace(rows, groups=codes))
        spec = self.info.spec.updated(groups=for_new_rows(names))
        info = replace(
            self.info,
            sampling=Sampling(n_cluster_dims=len(names)),
            spec=spec,
            table_rows=len(rows),
        )
        controls = raw_frame(self.table, info.outcome_settings)
        transformed = transform_outcome(
            blocks,
            sample_stats(blocks, info.arms),
            info.outcome_settings,
            info.arms,
            controls,
        )
        return Experiment.of(info, blocks, transformed, self.table)


def _count_rows(groups: Columns) -> int | None:
    """Return how many rows the labels are for, unless they are column names."""
    if isinstance(groups, str):
        return None
    if isinstance(groups, list | tuple) and len(groups) <= 2:
        return _count_rows(groups[0])
    return len(groups)
