"""Cross-fitting of the caller's scikit-learn estimators, on rows in memory."""

from __future__ import annotations

import contextlib
import inspect
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pacate._backends.blocks import Block, fold_splits
from pacate._outcomes.linear_nuisance import controls_of
from pacate._outcomes.transformed import OutcomeSettings
from pacate._typing import Array, Label
from pacate._util import require
from pacate.exceptions import DataError


class EstimatorError(DataError):
    """The caller's estimator failed on the controls in the form that it was given."""


class Learner:
    """Fits seeded clones of the caller's estimator, and predicts the other fold."""

    def __init__(
        self,
        argument: str,
        rows: Block,
        settings: OutcomeSettings,
        arms: Sequence[Label],
        raw: pd.DataFrame | None,
    ) -> None:
        self._sklearn = require("sklearn", f"{argument} as an estimator")
        self._argument = argument
        self._rows = rows
        self._arms = arms
        self._model = self._sklearn.clone(getattr(settings, argument))
        _seed(self._model, settings.seed % 2**31)
        models = (settings.outcome_model, settings.propensity_model)
        self._shared = not any(m is None or isinstance(m, str) for m in models)
        self._x = self._design(settings) if raw is None else raw.iloc[rows.position]

    def _design(self, settings: OutcomeSettings) -> Array | pd.DataFrame:
        x = controls_of(self._rows).T
        names = list(settings.control_names)
        if len(names) != x.shape[1] or settings.coded_controls:
            return x
        if not settings.controls_as_frame and "Intercept" in names[:-1]:
            x = np.delete(x, names.index("Intercept"), axis=1)
            names.remove("Intercept")
        # Not always by name: boosting libraries refuse the brackets in a level's.
        composer = require("sklearn.compose", self._argument).ColumnTransformer
        parts = self._model.get_params().values()
        by_name = settings.controls_as_frame or any(
            isinstance(p, composer) for p in parts
        )
        return pd.DataFrame(x, columns=names) if by_name else x

    def propensities(self) -> Array:
        """Return (all arms, rows) probabilities."""
        rows = self._rows
        chances = np.empty((len(self._arms), len(rows)))
        for train, test in fold_splits(rows):
            with self._explaining(""):
                fitted = self._fit(train, rows.arm.astype(int))
                chances[:, test] = fitted.predict_proba(self._x.take(test, axis=0)).T
        return self._finite(chances)

    def outcomes(self) -> Array:
        """Return (all arms, rows) predicted outcomes, from one model for each arm."""
        rows = self._rows
        predictions = np.empty((len(self._arms), len(rows)))
        for (others, test), arm in itertools.product(
            fold_splits(rows), range(len(self._arms))
        ):
            train = others[rows.arm[others] == arm]
            x = self._x.take(test, axis=0)
            if not np.ptp(rows.outcome[train]):  # a classifier would refuse one class
                predictions[arm, test] = rows.outcome[train[0]]
                continue
            with self._explaining(f" in the arm {self._arms[arm]!r}"):
                fitted = self._fit(train, rows.outcome)
                if hasattr(fitted, "predict_proba") and hasattr(fitted, "classes_"):
                    predictions[arm, test] = fitted.predict_proba(x) @ fitted.classes_
                else:
                    predictions[arm, test] = np.ravel(fitted.predict(x))
        return self._finite(predictions)

    @contextlib.contextmanager
    def _explaining(self, where: str) -> Iterator[None]:
        try:
            yield
        except (Warning, MemoryError, DataError):
            raise
        except Exception as error:
            cure = "Choose an estimator that takes these controls"
            if self._shared:
                cure = (
                    "Both estimators get the controls in one form: give them the same "
                    "preprocessing"
                )
            if self._argument == "outcome_model" and self._sklearn.base.is_classifier(
                self._model
            ):
                cure = "A classifier needs several rows of each class: use a regressor"
            raise EstimatorError(
                f"{self._argument} ({type(self._model).__name__}) failed{where}. "
                f"{cure}, or a built-in model. It raised {type(error).__name__}: "
                f"{error}"
            ) from error

    def _finite(self, values: Array) -> Array:
        if not np.isfinite(values).all():
            raise EstimatorError(
                f"{self._argument} predicted NaN or infinity. Try another estimator."
            )
        return values

    def _fit(self, train: Array, target: Array) -> Any:
        model = self._sklearn.clone(self._model)
        extra = {}
        x = self._x.take(train, axis=0)
        y = target[train]
        weights = self._rows.weights
        if weights is not None:
            # Mean 1, or the units of the weights would set the strength of a penalty.
            counts = self._rows.counts
            nobs = len(train) if counts is None else counts[train].sum()
            extra[self._weight_keyword()] = weights[train] * nobs / weights[train].sum()
        groups = None if self._rows.groups is None else self._rows.groups[0, train]
        # Ready-made splits reach any depth of a pipeline, and need no metadata routing.
        splitters = require(
            "sklearn.utils.metadata_routing", self._argument
        ).get_routing_for_object
        for name, cv in model.get_params().items():
            if hasattr(cv, "get_n_splits") and "groups" in splitters(cv).consumes(
                "split", ["groups"]
            ):
                if groups is None:
                    raise DataError(
                        f"{self._argument} splits by groups ({type(cv).__name__}), but "
                        "the model has none. Pass groups=."
                    )
                model.set_params(**{name: list(cv.split(x, y, groups))})
        if groups is not None and (keyword := self._groups_keyword(model)):
            extra[keyword] = groups
        model.fit(x, y, **extra)
        return model

    def _groups_keyword(self, model: Any) -> str | None:
        if self._sklearn.get_config()["enable_metadata_routing"]:
            routing = self._sklearn.utils.metadata_routing.get_routing_for_object(model)
            return "groups" if routing.consumes("fit", ["groups"]) else None
        prefix = ""
        while hasattr(model, "steps"):
            name, model = model.steps[-1]
            prefix += f"{name}__"
        return (
            f"{prefix}groups"
            if "groups" in inspect.signature(model.fit).parameters
            else None
        )

    def _weight_keyword(self) -> str:
        if self._sklearn.get_config()["enable_metadata_routing"]:
            return "sample_weight"
        model = self._model
        prefix = ""
        accepts = require("sklearn.utils.validation", self._argument).has_fit_parameter
        while not accepts(model, "sample_weight"):
            parameters = inspect.signature(model.fit).parameters.values()
            if not any(p.kind is p.VAR_KEYWORD for p in parameters):
                raise DataError(
                    f"{self._argument}: {type(model).__name__}.fit takes no "
                    "sample_weight, so it cannot honour weights= or freq_weights=. "
                    "Choose an estimator that does."
                )
            # Pipelines, searches and other wrappers pass keywords on.
            if hasattr(model, "steps"):
                name, model = model.steps[-1]
                prefix += f"{name}__"
            elif inner := [
                m
                for n in ("estimator", "regressor")
                if (m := getattr(model, n, None)) is not None
            ]:
                model = inner[0]
            else:
                break
        return f"{prefix}sample_weight"


def _seed(value: Any, seed: int) -> None:
    """Seed whatever has no seed inside a cloned estimator: models, splitters, grids."""
    if isinstance(value, type):
        return
    if hasattr(value, "get_params"):
        if value.get_params(deep=False).get("random_state", 0) is None:
            value.set_params(random_state=seed)
        value = value.get_params(deep=False)
    elif getattr(value, "random_state", 0) is None and getattr(value, "shuffle", True):
        value.random_state = seed
    parts = value.values() if isinstance(value, dict) else value
    for part in parts if isinstance(value, dict | list | tuple) else ():
        _seed(part, seed)
