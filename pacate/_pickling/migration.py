"""Bring the state of an older pickle up to the present version.

Version 0 is the unversioned pickle of commit 4cf552a. It names private modules, most
of which are gone. ``serve_old_paths`` lets ``pickle.load`` find those names: a public
class resolves to its present self, and a private one to a stand-in that only keeps
its attributes. The public object's ``__setstate__`` then calls ``migrate``.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil
import sys
from enum import Enum
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Self

from pacate._pickling.records import TAG, map_container
from pacate._pickling.version_1 import from_version_1
from pacate._typing import Json

# The modules of version 0, and the classes that its pickles name in each.
_OLD_PATHS = {
    "_core.basis": "Basis",
    "_core.blocks": "ArrayBlocks Block",
    "_core.diagnostics": "Summit",
    "_core.geometry": "Geometry",
    "_core.loss": "Loss SoftmaxLoss",
    "_core.means": "Means",
    "_core.selection": "Candidate Choice Search",
    "_core.solver": "Solution Status",
    "_estimate": "Estimate",
    "_experiment.checks": "Range Tally",
    "_experiment.design": "Design Factor Piece",
    "_experiment.experiment": "Experiment Facts",
    "_experiment.expression": "Expression _Module",
    "_experiment.formula": "Formula",
    "_experiment.holdout": "Fingerprint",
    "_experiment.spec": "Scoring Spec",
    "_experiment.table": "PerRow Table",
    "_linear.covariance": "Covariance",
    "_linear.fit": "Fit",
    "_linear.health": "Trouble",
    "_linear.prediction": "Prediction",
    "_linear.selection": "SigmaSelection",
    "_policy.calibration": "CalibrationTest",
    "_policy.overlap": "Overlap",
    "_policy.ranking": "Ranking",
    "_policy.rule": "LinearEffects",
    "_report": "FactTable FigureTable FrameReport Report",
    "neural._model": "NeuralCATE",
    "neural._network": "Architecture NetworkEffects Scaling",
    "neural._plan": "Plan",
    "neural._training": "Settings",
}
_NOW_PUBLIC = {
    "CalibrationTest": "pacate.results:CalibrationTest",
    "Estimate": "pacate.results:Estimate",
    "FactTable": "pacate.results:ItemTable",
    "FigureTable": "pacate.results:FigureTable",
    "FrameReport": "pacate.results:Summary2",
    "NeuralCATE": "pacate.neural:NeuralCATE",
    "Overlap": "pacate.results:Overlap",
    "Prediction": "pacate.results:Prediction",
    "Report": "pacate.results:Summary",
    "SigmaSelection": "pacate.results:SigmaSelection",
}
# Private classes whose module and name still exist, and so need no stand-in.
_STILL_THERE = ("Rule",)
_NEW_CLASS_NAMES = {
    "Facts": "ExperimentInfo",
    "Geometry": "DesignMoments",
    "Loss": "Objective",
    "PerRow": "NotCarriedOver",
    "Scoring": "OutcomeSettings",
    "SoftmaxLoss": "SoftmaxObjective",
    "Summit": "FitStatistics",
    "Tally": "SampleStats",
    "Trouble": "Diagnostic",
}
_NEW_FIELD_NAMES = {
    "_facts": "_info",
    "_geometry": "_moments",
    "_loss": "_objective",
    "arm_fit": "arm_r2",
    "facts": "info",
    "masses": "arm_weights",
    "mild": "well_conditioned",
    "noise": "rms_ystar",
    "reach": "rms_margin",
    "scores": "transformed",
    "scoring": "outcome_settings",
    "several": "multi_arm",
    "share_part": "ipw_part",
    "summit": "fit_stats",
    "tally": "sample",
    "trouble": "diagnostic",
    "unscored": "observed",
    "ways": "n_cluster_dims",
}


class _StandIn:
    """Receives an old private object's attributes, or its constructor's arguments."""

    def __new__(cls, *arguments: object) -> Self:
        self = super().__new__(cls)
        names = ["rows"] if cls.__name__ == "ArrayBlocks" else ["message", "category"]
        vars(self).update(zip(names, arguments, strict=False))
        return self


class _OldStatus(Enum):
    CONVERGED = "converged"
    DIVERGED = "diverged"
    STOPPED = "stopped"


@functools.cache
def _old_class(module: str, name: str) -> type:
    if name not in _OLD_PATHS[module].split():
        raise AttributeError(f"module 'pacate.{module}' has no attribute {name!r}")
    if name in _NOW_PUBLIC:
        return pkgutil.resolve_name(_NOW_PUBLIC[name])
    if name == "Status":
        return _OldStatus
    return type(name, (_StandIn,), {"__module__": f"pacate.{module}"})


def serve_old_paths() -> None:
    """Make the old module names importable. Call it once the package is imported."""
    root = Path(__file__).parents[1]
    for path in _OLD_PATHS:
        name = f"pacate.{path}"
        file = root.joinpath(*path.split("."))
        # A module that still has that name must not be hidden.
        if (file / "__init__.py").exists() or file.with_suffix(".py").exists():
            importlib.import_module(name)
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module)["__getattr__"] = partial(_old_class, path)


def migrate(cls: type, attributes: Json, version: int) -> Json:
    """Return a public object's attributes as the present version would store them."""
    classes = {c.__name__ for c in cls.__mro__}
    if version == 0:
        attributes = _from_version_0(classes, attributes)
    if version <= 1:
        attributes = from_version_1(classes, attributes)
    return attributes


def _from_version_0(classes: set[str], old: Json) -> Json:
    # What an evaluation had cached is computed again when it is needed.
    cached = (
        ("_profits", "_best", "_by_effect", "_areas") if "Evaluation" in classes else ()
    )
    new = _renamed({k: v for k, v in old.items() if k not in cached}, {})
    if "Evaluation" in classes:
        rows = new.pop("_rows")
        rows["decision"] = new.pop("_arm")
        new["_given"] = {TAG: "pacate.ArrayBlocks", "rows": rows}
        rows["attached"], rows["design"] = rows["design"], rows["design"][:0]
    if "SigmaSelection" in classes:
        choice = new.pop("_choice")
        new["_model"] = new.pop("_fit").__self__
        new["_search"] = choice["search"]
        new["_coef"] = choice["solution"]["coef"]
    if "NeuralCATE" in classes:
        new["_info"] = new["_experiment"]["info"]
        new["formula"] = None
    if "NeuralResults" in classes:
        plan = new.pop("_plan")
        new["_settings"] = plan["settings"]
        new["_search"] = {
            TAG: "pacate.Search",
            "criterion": plan["criterion"],
            "rule": plan["rule"],
            "folds": 7,
            "fixed_sigma": None if plan["sigma"] == "cv" else plan["sigma"],
        }
    if "TargetingRule" in classes:
        new.pop("columns", None)
    if "BaseResults" in classes:
        del new["_info"], new["_effects"]
        new["arms"] = new["_rule"]["arms"]
    return new


def _renamed(attributes: Json, seen: dict[int, Json]) -> Json:
    return {_NEW_FIELD_NAMES.get(k, k): _record(v, seen) for k, v in attributes.items()}


def _record(value: object, seen: dict[int, Json]) -> object:
    """Turn a private object of version 0 into a record of version 1."""
    if isinstance(value, _OldStatus):
        return value.value
    name = type(value).__name__
    module = type(value).__module__
    kept = name in _STILL_THERE and module.startswith("pacate.")
    if not (kept or isinstance(value, _StandIn)):
        return map_container(value, lambda item: _record(item, seen))
    if id(value) not in seen:
        record = _renamed(vars(value), seen)
        if name == "Spec":
            del record["subset"]
            own = {key: record.pop(key) for key in ("seed", "multi_arm")}
            record = {"keywords": record, **own}
        elif name == "Facts":
            record["sampling"] = _sampling(record)
        package = "pacate.neural" if module.startswith("pacate.neural") else "pacate"
        seen[id(value)] = {
            TAG: f"{package}.{_NEW_CLASS_NAMES.get(name, name)}",
            **record,
        }
    return seen[id(value)]


def _sampling(info: Json) -> Json:
    outcome: Json = {TAG: "pacate.TransformedOutcome"}
    if info.pop("estimated_share"):
        weights = info["sample"]["arm_weights"]
        outcome = {TAG: "pacate.EstimatedShares", "shares": weights / weights.sum()}
    return {
        TAG: "pacate.Sampling",
        "outcome": outcome,
        "n_cluster_dims": info.pop("n_cluster_dims"),
    }
