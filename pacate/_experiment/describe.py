"""What every summary says about the experiment."""

from __future__ import annotations

from typing import Any

from pacate._experiment.checks import NEAR_ZERO, Range
from pacate._experiment.experiment import Facts
from pacate._report import Fact

_FEW_CLUSTERS = 30


def experiment_facts(facts: Facts) -> list[Fact]:
    tally, scoring = facts.tally, facts.scoring
    control, *treated = zip(facts.arms, tally.sizes, strict=True)
    found = [
        ("Dep. Variable", facts.outcome_name),
        ("Treatment", facts.treatment_name),
        ("No. Observations", str(facts.nobs)),
        *((f"Treated ({label})", str(size)) for label, size in treated),
        (f"Control ({control[0]})", str(control[1])),
        ("Rows dropped", str(facts.dropped)),
    ]
    if limit := scoring.clip or scoring.trim:
        verb = "clipped" if scoring.clip else "trimmed"
        found.append((f"Rows {verb} at {limit:g}", str(facts.limited)))
    if facts.spec.weights is not None:
        weights = facts.spec.weights
        found.append(("Weights", weights if isinstance(weights, str) else "per row"))
    return [
        *found,
        ("Propensity", _propensity(facts)),
        ("Cost", _by_arm(tally.cost, 0)),
        ("Scores", "doubly robust" if facts.adjusted else "transformed outcome"),
    ]


def _by_arm(values: Range, first: int) -> str:
    ends = zip(values.low[first:], values.high[first:], strict=True)
    return ", ".join(f"{a:.4g}" if a == b else f"{a:.3g} to {b:.3g}" for a, b in ends)


def _propensity(facts: Facts) -> str:
    tally = facts.tally
    if tally.propensity is None:
        shares = ", ".join(f"{mass / tally.mass:.4g}" for mass in tally.masses[1:])
        return f"{shares} (observed)"
    return _by_arm(tally.propensity, 1)


def _model_name(model: Any) -> str:
    return model if isinstance(model, str) else type(model).__name__


def experiment_notes(facts: Facts) -> list[str]:
    scoring, notes = facts.scoring, []
    if facts.supplied_baseline:
        notes.append("The scores use the outcome predictions that were supplied.")
    elif scoring.outcome_model is not None:
        name = _model_name(scoring.outcome_model)
        notes.append(f"The scores use a cross-fitted outcome model ({name}).")
    if scoring.propensity_model is not None:
        notes.append(
            "Propensities are cross-fitted estimates "
            f"({_model_name(scoring.propensity_model)}). The effects are causal only "
            "if the controls hold every confounder."
        )
    if facts.tally.near_zero:
        notes.append(
            f"{facts.tally.near_zero} rows have a propensity within {NEAR_ZERO} of 0 "
            "or 1. See overlap(), trim= and clip=."
        )
    return notes


def cluster_notes(count: float) -> list[str]:
    if count >= _FEW_CLUSTERS:
        return []
    return [f"With only {count:.0f} clusters, the intervals may be too narrow."]
