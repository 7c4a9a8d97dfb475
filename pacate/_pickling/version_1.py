"""From version 1 of the pickles, that of commit 1bfe839, to version 2.

In version 1 all rows were of one class, whose ``attached`` and ``dose`` meant different
things to different owners.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pacate._pickling.records import TAG, map_container
from pacate._typing import Json


def from_version_1(classes: set[str], old: Json) -> Json:
    converted: dict[int, Any] = {}  # what is shared stays shared

    def convert(value: Any) -> Any:
        if type(value) is not dict or TAG not in value:
            return map_container(value, convert)
        if id(value) not in converted:
            record = converted[id(value)] = map_container(value, convert)
            if record[TAG] == "pacate.Spec":
                record.pop("dose", None)
            elif record[TAG] == "pacate.Block":
                _convert_rows(record, classes)
        return converted[id(value)]

    new = convert(old)
    if "Evaluation" in classes and new.pop("_binds", False):
        new["_binding"] = "share" if new["_limits"][0] is None else "budget"
    if "BaseResults" in classes:
        spec = new["model"]._info.spec
        for field, keyword in [("weights", "weights"), ("counts", "freq_weights")]:
            new["_rule"][field] = spec[keyword] if type(spec[keyword]) is str else None
    return new


def _convert_rows(rows: Json, owner: set[str]) -> None:
    attached = rows.pop("attached", None)
    dose = rows.pop("dose", None)
    decision = rows.pop("decision", None)
    displaced = rows.pop("displaced", None)
    units = rows.pop("units", None)
    rows["takeup_baseline"] = rows.pop("dose_baseline", None)
    if "DoseEvaluation" in owner:
        rows.update({TAG: "pacate.ValuedRows"}, dose=dose, profit=attached)
    elif "DoseCATE" in owner and attached is None:
        rows.update({TAG: "pacate.DosedRows"}, dose=dose)
    elif "DoseCATE" in owner:
        terms = len(rows["cost"])
        basis, predicted, gamma = np.split(attached[3:], [terms, 2 * terms])
        rows.update(
            {TAG: "pacate.CurveRows"},
            dose=dose,
            outcome_residual=attached[0],
            price=attached[1],
            own_cost=attached[2],
            basis=basis,
            predicted=predicted,
            gamma=gamma,
        )
    else:
        rows["takeup"] = dose
    if "Evaluation" in owner:
        treated_arms = np.arange(1, len(rows["cost"]) + 1)[:, None]
        rows.update(
            {TAG: "pacate.ListedRows"},
            effect=attached,
            expected_takeup=None if rows.get("dstar") is None else units,
            portion=1.0 * (decision == treated_arms),
            displaced=displaced,
        )
