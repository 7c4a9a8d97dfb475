"""Predictions and policies that were made elsewhere."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pacate._backends.basis import linear_combination
from pacate._backends.blocks import ArrayBlocks, Block, best_arm
from pacate._data.arms import MAX_ARMS, costs_at
from pacate._data.experiment import Experiment
from pacate._data.holdout import refuse_dask
from pacate._data.keywords import (
    ExperimentKeywords,
    Spec,
    check_keywords,
    expand_keywords,
)
from pacate._data.reading import capture_scope, read_experiment
from pacate._formula.expression import Expression
from pacate._formula.matrix import attach_matrix
from pacate._frames.table import Table, is_records
from pacate._inference.unmoved import NEGLIGIBLE
from pacate._policy.allocation import Limits
from pacate._policy.evaluation import Evaluation
from pacate._policy.forecast import Listed, list_rows
from pacate._policy.listed_rows import ListedRows
from pacate._policy.scoring import as_portion
from pacate._typing import Array, Frame, Label, PerRow
from pacate._util import check_choice, check_number, listing, warn
from pacate.exceptions import DataError, DataWarning


@expand_keywords(ExperimentKeywords, missing="drop")
def evaluate(
    predictions: PerRow | Frame,
    data: Frame | None = None,
    *,
    outcome: PerRow,
    budget: float | None = None,
    share: float | None = None,
    **keywords: Unpack[ExperimentKeywords],
) -> Evaluation:
    """Estimate what any model's predicted effects, or any plain decisions, earn.

    The model must not have seen these rows; that cannot be checked here.

    Parameters
    ----------
    predictions : str, Series, array or DataFrame
        The predicted effect for each row. For several treated arms, a DataFrame
        with their labels as its columns. Or else decisions: booleans, or each row's
        arm. With two arms, numbers are always read as effects.
    data : DataFrame, optional
        The holdout, if any argument names a column.
    outcome : str, Series or array
        The observed outcome.
    budget, share : float, optional
        Limits on the list, as for ``recommend``. Plain decisions take none.
    treatment, control, propensity, cost, outcome_model, propensity_model : optional
        As for :class:`ProfitAlignedCATE`.
    controls : str or array, optional
        What the two models adjust for. Required with ``propensity_model``; otherwise
        the predictions by default.
    clip, trim, groups, strata, incomplete_strata : optional
        As for :class:`ProfitAlignedCATE`.
    margin, takeup, weights, freq_weights, rng, missing : optional
        Likewise.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> import pacate
    >>> holdout = pacate.datasets.make_simple(rng=1)
    >>> found = pacate.evaluate(
    ...     holdout.x > 0, holdout, outcome="y", treatment="w", cost=1
    ... )
    >>> print(f"{found.share:.2f}")
    0.67
    """
    spec = Spec.of(
        check_keywords(ExperimentKeywords, {"missing": "drop", **keywords}, "evaluate")
    )
    treatment = spec["treatment"]
    refuse_dask(data)
    if spec["propensity_model"] is not None and spec["controls"] is None:
        raise ValueError(
            "propensity_model needs controls: the confounders to adjust for."
        )
    if data is None and any(
        isinstance(v, str) for v in (predictions, outcome, treatment)
    ):
        raise TypeError("data is required when an argument names a column.")
    table = (
        Table.like(outcome, treatment, predictions) if data is None else Table.of(data)
    )
    if isinstance(predictions, str):
        predictions = table.frame[table.require(predictions, "predictions")]
    limits = Limits.checked(budget, share)
    arm_column = str(table.refer(treatment, "treatment"))
    multi_arm = table.select([arm_column])[arm_column].nunique() > 2
    predictions, labels = _code_decisions(table, predictions, multi_arm)
    matrix = attach_matrix(table, predictions, "predictions")
    if len(matrix.values) == 1:  # so that a check can name them
        matrix = replace(matrix, design=replace(matrix.design, names=("predictions",)))
    spec = replace(
        spec, multi_arm=len(matrix.values) > 1 or (multi_arm and labels is not None)
    )
    named = Expression.of_column(str(table.refer(outcome, "outcome")))
    experiment = read_experiment(
        table, named, matrix, spec, capture_scope(0), fitting=False
    )
    if labels is None:
        return _value_effects(experiment, matrix.design.names, limits)
    if limits.any:
        raise TypeError(
            "budget and share need predicted effects to rank by. Plain decisions "
            "are valued as they are."
        )
    return _value_decisions(experiment, labels)


def _code_decisions(
    table: Table, predictions: PerRow | Frame, multi_arm: bool
) -> tuple[PerRow | Frame, list[Label] | None]:
    """Turn plain decisions into codes and their labels. Effects have no labels."""
    one_column = (
        not isinstance(predictions, dict)
        and np.shape(predictions)[1:] in [(), (1,)]
        and not is_records(predictions)
    )
    if one_column:
        name = table.attach(predictions, "predictions", "\0decisions")
        column = table.select([name])[name]
        if _are_decisions(column, multi_arm):
            codes, labels = pd.factorize(column)
            return np.where(codes < 0, np.nan, codes), labels.tolist()
    return predictions, None


def _value_decisions(experiment: Experiment, labels: list[Label]) -> Evaluation:
    """The experiment's design holds each decision, as a place among the labels."""
    rows = experiment.rows("evaluate")
    arms = experiment.info.arms
    arm = _arms_of(labels, arms)[rows.design[0].astype(int)]
    decided = ListedRows.extending(
        rows,
        portion=as_portion(arm, len(arms) - 1),
        expected_takeup=_expected_takeup(rows, arm > 0, None),
    )
    return Evaluation._of(experiment, Listed(ArrayBlocks(decided)), decided=True)


def _value_effects(
    experiment: Experiment, columns: tuple[str, ...], limits: Limits
) -> Evaluation:
    """The experiment's design holds the predicted effects, in these columns."""
    rows = experiment.rows("evaluate")
    arms = experiment.info.arms
    effect = rows.design
    if experiment.info.spec.multi_arm:
        names = [str(label) for label in arms[1:]]
        if sorted(names) != sorted(columns):
            raise DataError(
                "predictions must be a DataFrame with one column for each treated arm, "
                f"{listing(arms[1:])}, but has {listing(columns)}."
            )
        effect = effect[[columns.index(name) for name in names]]
    elif (
        set(np.unique(effect)) == {0, 1}
        and (best_arm(effect, rows.cost) != effect).any()
    ):
        warn(
            "predictions has only 0 and 1, which are read as effects and compared with "
            "the cost. If they are decisions, pass booleans: .astype(bool).",
            DataWarning,
        )
    takeup = _expected_takeup(rows, best_arm(effect, rows.cost) > 0, effect[0])
    predicted = ListedRows.extending(rows, effect=effect, expected_takeup=takeup)
    listed = list_rows(ArrayBlocks(predicted), limits, experiment.info, by_fold=False)
    return Evaluation._of(experiment, listed)


def _expected_takeup(rows: Block, treated: Array, effect: Array | None) -> Array | None:
    """Regress an offer's transformed take-up on what decides a row's place on a list.

    With the decision times the cost among the terms, the list without limits spends
    just what the trial shows. A broken line in the predictions serves shorter lists.
    """
    if rows.dstar is None:
        return None
    takeup = rows.dstar[0, 0]
    cost = rows.cost[0]
    weights = rows.row_weights
    terms = [np.ones(len(rows)), treated, cost, treated * cost]
    if effect is not None:
        terms += _broken_line(effect, weights, rows.nobs)
    if effect is not None and rows.controls is not None:
        terms += [x for x in rows.controls if not np.isnan(x).any()]
    x = np.array(terms, dtype=float)
    x /= np.abs(x).max(axis=1, keepdims=True).clip(1e-300)
    root = np.sqrt(weights)
    slopes = np.linalg.lstsq((x * root).T, takeup * root, 1e-10)[0]
    # Plain decisions need no floor, since nothing is ranked by its price.
    floor = NEGLIGIBLE * np.average(takeup, weights=weights).clip(1e-12)
    fitted = linear_combination(slopes[None], x)
    return fitted if effect is None else np.maximum(fitted, floor)


def _broken_line(values: Array, weights: Array, nobs: int) -> list[Array]:
    """Return a line in the values, with a bend for every thousand rows up to seven."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    edges = np.linspace(0, 1, min(nobs // 1000, 7) + 2)[1:-1]
    knots = values[order[np.searchsorted(shares, edges - 1e-9)]]
    return [values, *(np.maximum(values - knot, 0) for knot in knots)]


def _are_decisions(column: pd.Series, multi_arm: bool) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if pd.api.types.infer_dtype(column) in ("boolean", "string"):
        return True
    # One column cannot hold the effects of several arms.
    return bool(
        multi_arm and column.nunique() <= MAX_ARMS and (column.dropna() % 1 == 0).all()
    )


def _arms_of(labels: list[Label], arms: tuple[Label, ...]) -> Array:
    """Return the arm that each distinct decision stands for."""
    if all(isinstance(label, bool | np.bool_) for label in labels):
        if len(arms) > 2:
            raise DataError(
                "predictions has True and False, but there are several treated arms. "
                f"Give each row's arm, one of {listing(arms)}."
            )
        return np.array(labels, dtype=np.intp)
    if unknown := [label for label in labels if label not in arms]:
        raise DataError(
            f"predictions has {listing(unknown)}, but the arms are {listing(arms)}. "
            "Give those labels, booleans, or predicted effects as numbers."
        )
    return np.array([arms.index(label) for label in labels])


def cate_from_scores(
    scores: Any, *, sigma: float, cost: float | ArrayLike, kind: str = "logit"
) -> Any:
    """Read treatment effects off an entropy-regularised policy.

    A policy that maximises ``p (Y* - cost) + sigma * entropy(p)``, and is flexible
    enough, has the logit ``(effect - cost) / sigma``. This inverts that.

    Parameters
    ----------
    scores : float, array, Series or tensor
        The policy's score for treating each row.
    sigma : float
        The weight of the entropy, in nats, in the outcome's units.
    cost : float, array or Series
        The cost that the policy was trained with.
    kind : {"logit", "probability"}
        What the scores are.

    Returns
    -------
    float, array or Series
        ``sigma * logit + cost``, in the shape of ``scores``.
    """
    sigma = check_number("sigma", sigma, 0, ends="()")
    if hasattr(scores, "detach"):  # a tensor, perhaps with a gradient or on a device
        scores = scores.detach().cpu().double().numpy()
    if isinstance(scores, pd.DataFrame) and scores.shape[1] == 1:
        scores = scores.iloc[:, 0]
    logits = np.asarray(scores, dtype=float)
    if logits.ndim and logits.size != len(logits):
        raise DataError(
            f"scores must hold one value per row, but has shape {logits.shape}. From "
            "two logits, pass the treated one less the other; from two probabilities, "
            "the treated one."
        )
    if check_choice("kind", kind, ["logit", "probability"]) == "probability":
        if ((logits <= 0) | (logits >= 1)).any():
            raise DataError(
                "scores must lie strictly between 0 and 1 to be probabilities. If they "
                "were rounded to 0 or 1, pass the logits."
            )
        logits = special.logit(logits)
    table = Table.like(scores if isinstance(scores, pd.Series) else logits.reshape(-1))
    effect = sigma * logits + costs_at(table, cost, (0, 1)).reshape(logits.shape)
    if isinstance(scores, pd.Series):
        return pd.Series(effect, scores.index, name="effect")
    return effect
