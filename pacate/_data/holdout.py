"""Read a holdout as the fitted rows were read, and detect any that it repeats."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pacate._backends.blocks import Block
from pacate._backends.folds import hash_integers
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._data.keywords import HoldoutKeywords, check_keywords
from pacate._data.reader import Reader
from pacate._data.reading import open_table, read_experiment
from pacate._formula.design import Design
from pacate._formula.expression import Expression
from pacate._formula.matrix import Matrix, attach_matrix
from pacate._formula.new_rows import matrix_rows, warn_if_not_rowwise
from pacate._frames import columns as col
from pacate._frames.table import NotCarriedOver, is_attached
from pacate._pickling.state import pickled
from pacate._typing import Array, Data, Keywords, Scope
from pacate.exceptions import NotApplicableError


def refuse_dask(data: Data) -> None:
    if col.is_dask(data):
        raise NotApplicableError(
            "On a Dask DataFrame, evaluate is not supported for this model or these "
            "predictions. Pass a holdout that fits in memory: holdout.compute()."
        )


def read_holdout(
    info: ExperimentInfo,
    data: Data,
    keywords: Keywords,
    scope: Scope,
    reader: type[Reader],
) -> Experiment:
    """Read a holdout with the model's own keywords, but for those given."""
    if info.design.matched_by is not None:
        refuse_dask(data)
    check_keywords(HoldoutKeywords, keywords, "evaluate")
    changes = dict(keywords)
    named = changes.pop("outcome", None)
    if "propensity" in changes:
        changes.setdefault("propensity_model", None)
    elif "propensity_model" in changes:
        changes["propensity"] = None
    spec = info.spec.updated(**changes)
    if spec["outcome_model"] is None and spec["propensity_model"] is None:
        spec = spec.updated(controls=changes.get("controls"))
    right: Design | Matrix = info.design
    if info.design.matched_by is None:
        table = open_table(data)
        warn_if_not_rowwise(info.design)
    else:
        table, matrix = matrix_rows(info.design, data)
        right = attach_matrix(table, matrix, "holdout", info.design.coded)
        right = replace(
            right, design=info.design, as_frame=info.design.matched_by == "name"
        )
    outcome = info.outcome
    if named is not None or any(is_attached(name) for name in outcome.columns):
        ref = table.refer(NotCarriedOver() if named is None else named, "outcome")
        outcome = Expression.of_column(str(ref))
    return read_experiment(
        table, outcome, right, spec, scope, arms=info.arms, fitting=False, reader=reader
    )


@pickled
@dataclass(frozen=True)
class Fingerprint:
    """Hashes of rows. Their count and sum outlive them when data are removed."""

    count: int
    total: int
    keys: Array | None = None
    labels: Array | None = None  # of the index

    @classmethod
    def of(cls, rows: Block, effect: Array, index: pd.Index) -> Fingerprint:
        keys = rows.arm.astype(np.int64)
        for values in (rows.outcome, *effect):
            # Without the last bits, which depend on how a prediction was batched.
            bits = np.ascontiguousarray(values + 0.0).view(np.int64) >> 16
            keys = hash_integers(keys ^ bits, 1)
        labels = pd.util.hash_pandas_object(index).to_numpy().view(np.int64)
        return cls(len(rows), int(keys.sum()), keys, labels)

    def without_rows(self) -> Fingerprint:
        return Fingerprint(self.count, self.total)

    def recognises(self, other: Fingerprint) -> bool:
        """Say whether the other rows are these, or some of them under their labels."""
        if (self.count, self.total) == (other.count, other.total):
            return True
        if self.keys is None or self.labels is None:
            return False
        assert other.keys is not None and other.labels is not None
        # Discrete rows often match by chance, but not under every label they share.
        same = pd.Series(other.keys ^ other.labels).isin(self.keys ^ self.labels).sum()
        return bool(
            same >= 100 and same == pd.Series(other.labels).isin(self.labels).sum()
        )
