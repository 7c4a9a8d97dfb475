"""An experiment: checked rows with their scores, and what the models say about them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pacate._core.blocks import ArrayBlocks, Block, Blocks
from pacate._core.geometry import Geometry, survey
from pacate._experiment.arms import label_by_arm
from pacate._experiment.checks import Tally, check_assignment, refuse_collinear, tally
from pacate._experiment.design import Design
from pacate._experiment.expression import Expression
from pacate._experiment.scores import Scored, score, with_checked_folds
from pacate._experiment.source import FrameSource, number_groups
from pacate._experiment.spec import Scoring, Spec, for_new_rows, refer_groups
from pacate._experiment.table import Table
from pacate._util import Array
from pacate.exceptions import DataError, NotApplicableError


@dataclass(frozen=True)
class Facts:
    """All that is known of an experiment without its rows."""

    outcome: Expression
    outcome_name: str
    treatment_name: str
    arms: tuple[Any, ...]
    design: Design
    spec: Spec  # as it applies to new rows
    scoring: Scoring
    supplied_baseline: bool
    ways: int  # of clustering
    total: int  # rows offered
    tally: Tally
    limited: int = 0
    estimated_share: bool = False

    @property
    def nobs(self) -> int:
        return int(self.tally.sizes.sum())

    @property
    def adjusted(self) -> bool:
        """Whether the scores are doubly robust."""
        return self.scoring.cross_fitted or self.supplied_baseline

    def label(self, by_arm: Array, index: pd.Index, name: str | None) -> Any:
        return label_by_arm(by_arm, index, name, self.arms, self.spec.several)

    @property
    def dropped(self) -> int:
        """Rows dropped for a missing value."""
        return self.total - self.nobs - (self.limited if self.scoring.trim else 0)


@dataclass(frozen=True)
class Experiment:
    """Scored rows, in memory or on a cluster."""

    facts: Facts
    blocks: Blocks
    unscored: Blocks
    table: Table | None  # None on a cluster

    @classmethod
    def of(
        cls, facts: Facts, unscored: Blocks, scored: Scored, table: Table | None
    ) -> Experiment:
        facts = replace(
            facts,
            tally=scored.tally,
            limited=scored.limited,
            estimated_share=scored.estimated_share,
        )
        return cls(facts, scored.blocks, unscored, table)

    def rows(self, feature: str) -> Block:
        """Return all the rows, for a feature that needs them in memory."""
        if not isinstance(self.blocks, ArrayBlocks):
            raise NotApplicableError(
                f"{feature} is not supported with Dask, since it needs every row in "
                "memory. Use it on a sample: data.sample(frac=...).compute()."
            )
        return self.blocks.rows

    def index(self, feature: str) -> pd.Index:
        """Return the caller's labels of the rows used."""
        position = self.rows(feature).position
        assert self.table is not None
        whole = len(position) == len(self.table.index) and (np.diff(position) > 0).all()
        return self.table.index if whole else self.table.index[position]

    def folded(self, count: int) -> Blocks:
        facts = self.facts
        return with_checked_folds(self.blocks, count, facts.scoring.seed, facts.arms)

    def geometry(self) -> Geometry:
        """Survey the design, and refuse one that cannot give effects."""
        geometry = survey(self.blocks)
        facts, chances = self.facts, self.facts.tally.propensity
        refuse_collinear(geometry.basis, facts.design, geometry.nobs)
        alike = chances is None or (chances.low == chances.high).all()
        plain = not facts.ways and facts.spec.weights is None
        check_assignment(geometry, facts.tally, bool(alike and plain))
        return geometry

    def clustered_by(self, groups: Any) -> Experiment:
        """Return the experiment as if ``groups`` had been given to the model."""
        used = self.rows('cov_kwds["groups"] (give groups= to the model)').position
        assert self.table is not None and isinstance(self.unscored, ArrayBlocks)
        table, only_used = self.table.copy(), False
        if _count_rows(groups) == len(used) != len(table.index):
            table, only_used = Table(table.frame.iloc[used]), True
        names = refer_groups(table, groups)
        labels = FrameSource(table, names).frame
        if only_used:
            labels.index = used[labels.index]
        rows = self.unscored.rows
        places = labels.index.get_indexer(rows.position)
        if (places < 0).any():
            if self.facts.spec.missing != "drop" or (places < 0).all():
                raise DataError(
                    'groups has missing labels. Fill them, or pass missing="drop".'
                )
            rows, places = rows.take(np.flatnonzero(places >= 0)), places[places >= 0]
        codes = number_groups([labels[name].iloc[places] for name in names])
        blocks = ArrayBlocks(replace(rows, groups=codes))
        spec = replace(self.facts.spec, groups=for_new_rows(names))
        facts = replace(self.facts, ways=len(names), spec=spec)
        scored = score(
            blocks, tally(blocks, facts.arms), facts.scoring, facts.arms, facts.ways
        )
        return Experiment.of(facts, blocks, scored, self.table)


def _count_rows(groups: Any) -> int | None:
    """Return how many rows the labels are for, unless they are column names."""
    if isinstance(groups, str):
        return None
    if isinstance(groups, list | tuple) and len(groups) <= 2:
        return _count_rows(groups[0])
    return len(groups)
