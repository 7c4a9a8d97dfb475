"""The forms in which nuisance models can be given their controls."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from pacate._data.layout import Layout
from pacate._formula.design import Design
from pacate._formula.expression import Expression
from pacate._formula.matrix import Matrix
from pacate._formula.parsing import Formula
from pacate._frames import columns as col
from pacate._frames.table import Table
from pacate._outcomes.transformed import OutcomeSettings


class ControlForm(NamedTuple):
    """How the controls are read."""

    keep_gaps: bool = False  # or else their rows are dropped
    coded: bool = False  # as inputs for trees, or else as a regression's design
    raw: bool = False  # an estimator gets the caller's own columns instead


def control_forms(
    layout: Layout, right: Formula | Design | Matrix, for_trees: bool
) -> list[ControlForm]:
    """Return the forms to try, in order.

    scikit-learn cannot say beforehand whether a pipeline takes gaps or text. So an
    estimator is offered the fullest form first, and a plainer one if it fails.
    """
    settings = layout.outcome_settings
    controls = layout.controls
    models = [
        m for m in (settings.outcome_model, settings.propensity_model) if m is not None
    ]
    for_trees = for_trees or settings.outcome_model in ("boosted", "additive")
    if all(isinstance(model, str) for model in models):
        return [ControlForm(for_trees, for_trees)]
    forms = [ControlForm(True, for_trees)]
    if not isinstance(controls or right, Matrix):
        # Unless a built-in model needs the design, it serves only the balance table.
        coded = for_trees or not any(isinstance(model, str) for model in models)
        listed = isinstance(controls, Formula) and controls.listed
        forms.insert(0 if listed else 1, ControlForm(True, coded, True))
    return forms if for_trees or controls is None else [*forms, ControlForm()]


def raw_columns(controls: Formula | Design) -> dict[str, str]:
    """Return the columns that an estimator gets as they are, by the names it sees."""
    if isinstance(controls, Formula) and controls.listed:
        return {name: term.columns[0] for name, term in controls.expressions.items()}
    return {name: name for name in controls.columns}


def raw_frame(table: Table | None, settings: OutcomeSettings) -> pd.DataFrame | None:
    """Return those columns for all the caller's rows, indexed by position."""
    if table is None or (columns := settings.raw_controls) is None:
        return None
    return table.select(list(columns.values())).set_axis(list(columns), axis=1)


def balance_formula(controls: Formula, table: Table) -> Formula:
    """Return the raw columns as terms that any column but one of dates can be."""
    terms = {}
    for name, column in raw_columns(controls).items():
        values = table.select([column])[column]
        code = Expression.of_column(column).code
        if not col.is_time(values):
            terms[name] = Expression(
                name, code if values.dtype.kind in "biuf" else f"C({code})"
            )
    return Formula(((), *((name,) for name in terms)), terms)
