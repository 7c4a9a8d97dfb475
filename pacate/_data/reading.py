"""Build an experiment: from a formula, from arrays, or for a fitted design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd
import patsy
from numpy.typing import ArrayLike

from pacate._data.arms import columns_in
from pacate._data.controls import (
    control_forms,
)
from pacate._data.experiment import Experiment
from pacate._data.keywords import Spec
from pacate._data.layout import Layout, lay_out
from pacate._data.reader import Reader
from pacate._formula.design import Design
from pacate._formula.dot import Expanded, expand_dot, has_dot, left_side
from pacate._formula.expression import Expression
from pacate._formula.matrix import (
    Matrix,
    attach_matrix,
    has_categories,
    is_frame,
    refuse_sparse,
)
from pacate._formula.parsing import Formula, parse_formula
from pacate._frames import columns as col
from pacate._frames.table import Table, as_frame
from pacate._outcomes.sklearn_nuisance import EstimatorError
from pacate._typing import Data, EvalEnv, Frame, Label, Scope
from pacate.exceptions import DataError


def capture_scope(eval_env: EvalEnv) -> Scope:
    """Return the names visible to whoever called the function that calls this."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, int) and eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=2).namespace


def open_table(data: Frame) -> Table:
    if col.is_dask(data):
        from pacate._frames.dask_table import DaskTable

        return DaskTable(data)
    return Table.of(data)


def read_formula(
    formula: str,
    data: Frame,
    spec: Spec,
    scope: Scope,
    subset: ArrayLike | None = None,
    reader: type[Reader] = Reader,
) -> Experiment:
    """Build an experiment from a formula and a frame."""
    table = open_table(data)
    expanded, spec = _expand_dots(formula, table, spec, scope, reader)
    outcome, right = parse_formula(expanded.text, table, scope)
    if outcome is None:
        raise DataError(
            f'formula has no outcome. Write "outcome ~ {formula.strip("~ ")}".'
        )
    experiment = read_experiment(
        table, outcome, right, spec, scope, subset=subset, reader=reader
    )
    return replace(experiment, info=replace(experiment.info, dotted=expanded.dotted))


def _expand_dots(
    formula: str, table: Table, spec: Spec, scope: Scope, reader: type[Reader]
) -> tuple[Expanded, Spec]:
    """Write out a dot in the formula, and in the controls."""
    controls = spec["controls"]
    if not (has_dot(formula) or has_dot(controls)):
        return Expanded(formula), spec
    named = spec.updated(controls=None) if has_dot(controls) else spec
    layout = lay_out(named, table, scope, reader.keyword)
    taken = [*layout.columns, *(layout.controls.columns if layout.controls else ())]
    if has_dot(controls):
        outcome, _ = parse_formula(f"{left_side(formula)} ~ 1", table, scope)
        others = [*taken, *(outcome.columns if outcome else ())]
        spec = spec.updated(controls=expand_dot(controls, table, scope, others).text)
    if not has_dot(formula):
        return Expanded(formula), spec
    return expand_dot(formula, table, scope, taken), spec


def read_arrays(
    endog: ArrayLike | None,
    exog: Data | None,
    spec: Spec,
    subset: ArrayLike | None = None,
    reader: type[Reader] = Reader,
) -> Experiment:
    """Build an experiment from an outcome and a design matrix."""
    if col.is_dask(endog) or col.is_dask(exog):
        raise NotImplementedError(
            "Dask arrays are not supported. Use from_formula with a Dask DataFrame."
        )
    if exog is None or isinstance(endog, str) or not hasattr(endog, "__len__"):
        raise TypeError(
            "endog and exog must both be arrays with one row per unit. For a formula, "
            "use from_formula."
        )
    refuse_sparse(exog, "exog")
    right: Formula | Matrix
    if spec.for_trees and is_frame(exog) and _needs_names(as_frame(exog), spec):
        table = Table.of(exog)
        right = Formula.of_columns({str(name): str(name) for name in table.names})
    else:
        table = Table.like(endog, exog)
        right = attach_matrix(table, exog, "exog", spec.for_trees)
    outcome = Expression.of_column(table.attach(endog, "endog"))
    experiment = read_experiment(
        table, outcome, right, spec, {}, subset=subset, reader=reader
    )
    info = replace(
        experiment.info,
        outcome_name=str(getattr(endog, "name", None) or "y"),
        treatment_name=str(getattr(spec["treatment"], "name", None) or reader.keyword),
    )
    return replace(experiment, info=info)


def _needs_names(exog: pd.DataFrame, spec: Spec) -> bool:
    """Say whether a frame is read column by column, rather than as a matrix."""
    named = all(isinstance(name, str) for name in exog.columns)
    return has_categories(exog) or (spec.raw_columns and named)


def read_experiment(
    table: Table,
    outcome: Expression,
    right: Formula | Design | Matrix,
    spec: Spec,
    scope: Scope,
    *,
    subset: ArrayLike | None = None,
    arms: tuple[Label, ...] | None = None,
    fitting: bool = True,
    reader: type[Reader] = Reader,
) -> Experiment:
    """Check and align the rows, and compute Y*. For a holdout, ``fitting`` is false."""
    layout = lay_out(spec, table, scope, reader.keyword)
    _refuse_leaks(layout, outcome, right)
    failures = []
    for form in control_forms(layout, right, spec.for_trees):
        try:
            return reader(
                table, outcome, right, spec, layout, form, subset, arms, fitting
            ).read()
        except EstimatorError as error:
            failures.append(error)
        except DataError:
            if not failures:
                raise
    raise failures[0]


def _refuse_leaks(
    layout: Layout, outcome: Expression, right: Formula | Design | Matrix
) -> None:
    controls = layout.controls
    adjusted = [] if controls is None else controls.columns
    if isinstance(controls, Matrix) and controls.as_frame:
        adjusted = list(controls.design.names)
    for what, used in [
        ("the right of the formula", right.columns),
        ("controls", adjusted),
        ("outcome_model", columns_in(layout.baseline)),
    ]:
        if layout.treatment in used:
            raise DataError(
                f"The treatment {layout.treatment!r} appears in {what}. Remove it: the "
                "terms say what the effect varies with, and the intercept is the "
                "effect."
            )
        if layout.takeup is not None and layout.takeup in used:
            raise DataError(
                f"The take-up {layout.takeup!r} appears in {what}. Remove it: only "
                "what is known before the offer can be used."
            )
        # A change score may rightly vary with its own baseline.
        if len(outcome.columns) == 1 and outcome.columns[0] in used:
            raise DataError(
                f"The outcome {outcome.columns[0]!r} appears in {what}. Remove it: "
                "only what is known before treatment can be used."
            )
