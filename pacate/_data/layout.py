"""Check the experiment's keywords, and reduce those given per row to columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pacate._data.arms import ByArm, by_label, columns_in, refer_by_arm
from pacate._data.keywords import Spec
from pacate._formula.matrix import Matrix, attach_matrix, has_categories, is_frame
from pacate._formula.parsing import Formula, parse_formula
from pacate._frames.table import NotCarriedOver, Ref, Table, as_frame, is_attached
from pacate._outcomes.transformed import OutcomeSettings
from pacate._typing import Columns, PerArm, Scope
from pacate._util import check_choice, check_number
from pacate.exceptions import DataError

# These ask for a built-in outcome model even if the data have a column of its name.
BOOSTED, ADDITIVE = "\0boosted", "\0additive"
_ESCAPED = {"boosted": BOOSTED, "additive": ADDITIVE}


@dataclass(frozen=True)
class Layout:
    """The experiment's keywords, with everything per row reduced to a column's name."""

    treatment: str
    cost: ByArm
    margin: Ref | None
    propensity: ByArm | None
    baseline: ByArm | list[str] | None
    groups: list[str]
    strata: list[str]
    weights: str | None
    counts: str | None
    takeup: str | None
    controls: Formula | Matrix | None
    outcome_settings: OutcomeSettings

    @property
    def columns(self) -> list[str]:
        """The columns that the keywords name, but for the controls."""
        refs: list[ByArm | list[str] | None] = [
            self.treatment,
            self.cost,
            self.margin,
            self.propensity,
            self.baseline,
            self.groups,
            self.strata,
            self.weights,
            self.counts,
            self.takeup,
        ]
        return [name for ref in refs for name in columns_in(ref)]

    def carry_over(self, spec: Spec) -> Spec:
        """Return the spec as it applies to other data, holding none of these rows."""
        fitted = self.outcome_settings.outcome_model
        if isinstance(fitted, str):
            fitted = _ESCAPED.get(fitted, fitted)
        return spec.updated(
            treatment=for_new_rows(self.treatment),
            propensity=for_new_rows(self.propensity),
            cost=for_new_rows(self.cost),
            margin=for_new_rows(self.margin),
            outcome_model=fitted
            if self.baseline is None
            else for_new_rows(self.baseline),
            controls=self._carried_controls(),
            groups=for_new_rows(self.groups) or None,
            strata=for_new_rows(self.strata) or None,
            weights=for_new_rows(self.weights),
            takeup=for_new_rows(self.takeup),
            freq_weights=for_new_rows(self.counts),
        )

    def _carried_controls(self) -> object:
        if isinstance(self.controls, Formula) and any(
            map(is_attached, self.controls.columns)
        ):
            return NotCarriedOver()
        return for_new_rows(self.controls)


def for_new_rows(ref: Any) -> Any:
    """Keep names and numbers, and mark arrays as unknown."""
    if isinstance(ref, dict):
        return {label: for_new_rows(item) for label, item in ref.items()}
    if isinstance(ref, list):
        return [for_new_rows(item) for item in ref]
    return NotCarriedOver() if is_attached(ref) or isinstance(ref, Matrix) else ref


def lay_out(spec: Spec, table: Table, scope: Scope, treatment: str) -> Layout:
    """Check the keywords, and attach those given per row to the table.

    ``treatment`` is the name by which the caller knows that keyword.
    """
    check_choice("missing", spec["missing"], ["drop", "raise", "none"])
    if spec["treatment"] is None:
        raise TypeError("treatment is required: a column's name, or one value per row.")
    outcome_settings, baseline = _outcome_settings(spec, table)
    controls = _controls(spec["controls"], table, scope)
    if controls is not None and not outcome_settings.cross_fitted:
        raise ValueError(
            "controls are used only by a fitted outcome_model or propensity_model. "
            'Pass outcome_model="linear", or leave controls out.'
        )
    check_choice("incomplete_strata", spec["incomplete_strata"], ["raise", "drop"])
    strata = [] if spec["strata"] is None else split_columns(spec["strata"], table)

    if (margin := spec["margin"]) is not None:
        margin = table.refer(margin, "margin", number=True)
    if margin == 0:
        raise DataError(
            "margin is 0. Give the money that one unit of outcome is worth."
        )

    def optional(name: str) -> str | None:
        return None if spec[name] is None else str(table.refer(spec[name], name))

    cost, propensity = (
        by_label(value, table, None if spec.multi_arm else ())
        for value in (spec["cost"], spec["propensity"])
    )
    return Layout(
        treatment=str(table.refer(spec["treatment"], treatment)),
        cost=refer_by_arm(table, cost, "cost"),
        propensity=None
        if propensity is None
        else refer_by_arm(table, propensity, "propensity"),
        margin=margin,
        baseline=baseline,
        groups=refer_groups(table, spec["groups"]),
        strata=[
            str(table.refer(part, f"strata[{i}]" if i else "strata"))
            for i, part in enumerate(strata)
        ],
        weights=optional("weights"),
        takeup=optional("takeup"),
        counts=optional("freq_weights"),
        controls=controls,
        outcome_settings=outcome_settings,
    )


def _outcome_settings(
    spec: Spec, table: Table
) -> tuple[OutcomeSettings, ByArm | list[str] | None]:
    outcome = spec["outcome_model"]
    propensity = spec["propensity_model"]
    for name, model in [("outcome_model", outcome), ("propensity_model", propensity)]:
        if isinstance(model, type):
            raise TypeError(f"{name} must be an instance: write {model.__name__}().")
    if propensity is not None:
        if spec["propensity"] is not None:
            raise ValueError(
                "Give propensity (known, as in an experiment) or propensity_model "
                "(estimated, for observational data), not both."
            )
        logit = isinstance(propensity, str) and propensity == "logit"
        if not logit and not hasattr(propensity, "predict_proba"):
            raise ValueError(
                'propensity_model must be "logit" or a scikit-learn classifier with '
                f"predict_proba, not {propensity!r}. Known values go in propensity=."
            )
        outcome = "linear" if outcome is None else outcome
    for name, limit in [("clip", spec["clip"]), ("trim", spec["trim"])]:
        if limit is not None:
            check_number(name, limit, 0, 0.5, "()")
            if propensity is None and spec["propensity"] is None:
                raise ValueError(f"{name} needs propensity or propensity_model.")
    if spec["clip"] is not None and spec["trim"] is not None:
        raise ValueError("Give clip or trim, not both.")
    baseline = None
    # If a column is called "boosted" or "additive", the word means its predictions.
    free = [word for word in _ESCAPED if word not in table.names]
    words = ["linear", *free, *_ESCAPED.values()]
    if built_in := isinstance(outcome, str) and outcome in words:
        outcome = outcome.lstrip("\0")
    estimator = not is_frame(outcome) and hasattr(outcome, "fit")
    if outcome is not None and not built_in and not estimator:
        baseline = _predictions(outcome, table)
        outcome = None
    return OutcomeSettings(
        outcome,
        propensity,
        spec["clip"],
        spec["trim"],
        spec.seed,
        in_money=spec["margin"] is not None,
        has_takeup=spec["takeup"] is not None,
        supplied=baseline is not None,
    ), baseline


def _predictions(value: Columns | PerArm, table: Table) -> ByArm | list[str]:
    if isinstance(value, str) and value not in table.names:
        raise ValueError(
            'outcome_model must be "linear", "additive", "boosted", a scikit-learn '
            f"estimator, or outcome predictions. {value!r} is not a column of the data."
        )
    parts = [] if isinstance(value, Mapping) else split_columns(value, table)
    if len(parts) > 1:
        return [str(table.refer(p, f"outcome_model[{i}]")) for i, p in enumerate(parts)]
    return refer_by_arm(table, parts[0] if parts else value, "outcome_model")


def _controls(value: Any, table: Table, scope: Scope) -> Formula | Matrix | None:
    if isinstance(value, NotCarriedOver):
        table.refer(value, "controls")
    if (
        isinstance(value, list | tuple | pd.Index)
        and len(value)
        and all(isinstance(v, str) for v in value)
    ):
        value = Formula.of_columns({name: name for name in value})
    elif is_frame(value) and has_categories(frame := as_frame(value)):
        labelled = isinstance(value, pd.DataFrame | pd.Series)
        value = Formula.of_columns(
            {
                str(name): table.attach(
                    column if labelled else column.array, f"controls[{name!r}]"
                )
                for name, column in frame.items()
            }
        )
    elif isinstance(value, str):
        left, value = parse_formula(value, table, scope, "controls")
        if left is not None:
            raise DataError('controls takes a right-hand side only, as in "age + sex".')
    if isinstance(value, Formula):
        for name in value.columns:
            table.require(name, "controls")
        return value
    return None if value is None else attach_matrix(table, value, "controls")


def split_columns(value: Any, table: Table) -> list[Any]:
    """Split a frame, a matrix or a list of columns into single columns."""
    if is_frame(value) and not isinstance(value, pd.Series):
        frame = as_frame(value)
        labelled = isinstance(value, pd.DataFrame)
        return [c if labelled else c.array for _, c in frame.items()]
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return list(value.T)
    listed = isinstance(value, list | tuple) and not table.has_length(len(value))
    if listed and all(
        isinstance(v, str | NotCarriedOver) or np.ndim(v) == 1 for v in value
    ):
        return list(value)
    return [value]


def refer_groups(table: Table, groups: Columns) -> list[str]:
    parts = [] if groups is None else split_columns(groups, table)
    if len(parts) > 2:
        raise DataError(
            f"groups has {len(parts)} columns. Give one, or two for two ways."
        )
    names = ["groups"] if len(parts) == 1 else ["groups[0]", "groups[1]"]
    return [str(table.refer(p, name)) for p, name in zip(parts, names, strict=False)]
