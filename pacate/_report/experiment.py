"""What every summary says about the experiment."""

from __future__ import annotations

from collections.abc import Iterable

from pacate._data.experiment import ExperimentInfo
from pacate._outcomes.sample_stats import NEAR_ZERO, Range
from pacate._report.tables import SummaryItem

_FEW_CLUSTERS = 30


def experiment_items(info: ExperimentInfo) -> list[SummaryItem]:
    sample = info.sample
    control, *treated = zip(info.arms, sample.sizes, strict=True)
    return [
        ("Dep. Variable", info.outcome_name),
        ("Treatment", info.treatment_name),
        ("No. Observations", str(info.nobs)),
        *((f"Treated ({label})", str(size)) for label, size in treated),
        (f"Control ({control[0]})", str(control[1])),
        *row_items(info),
        *_propensity(info),
        *by_arm_items("Cost", _ranges(sample.cost, 0), info),
        ("Scores", "doubly robust" if info.adjusted else "transformed outcome"),
    ]


def row_items(info: ExperimentInfo) -> list[SummaryItem]:
    """Say which rows were used, and how they are weighed."""
    settings = info.outcome_settings
    items = [("Rows dropped", str(info.dropped))]
    if limit := settings.clip or settings.trim:
        verb = "clipped" if settings.clip else "trimmed"
        items.append((f"Rows {verb} at {limit:g}", str(info.limited)))
    for name, keyword in [
        ("Weights", "weights"),
        ("Frequency weights", "freq_weights"),
    ]:
        if (weights := info.spec[keyword]) is not None:
            items.append((name, weights if isinstance(weights, str) else "per row"))
    if (margin := info.spec["margin"]) is not None:
        text = f"{margin:g}" if isinstance(margin, float) else margin
        items.append(("Margin", text if isinstance(text, str) else "per row"))
    if (takeup := info.spec["takeup"]) is not None:
        items.append(("Take-up", takeup if isinstance(takeup, str) else "per row"))
    if info.sampling.outcome.stratified:
        items.append(("No. Strata", str(info.sampling.outcome.n_strata)))
    return items


def by_arm_items(
    label: str, values: Iterable[float | str], info: ExperimentInfo
) -> list[SummaryItem]:
    """Give an item for each treated arm, which is named if there are several."""
    return [
        (
            f"{label} ({arm})" if info.spec.multi_arm else label,
            value if isinstance(value, str) else f"{value:.3f}",
        )
        for arm, value in zip(info.arms[1:], values, strict=True)
    ]


def _ranges(values: Range, first: int) -> list[str]:
    ends = zip(values.low[first:], values.high[first:], strict=True)
    return [f"{a:.4g}" if a == b else f"{a:.3g} to {b:.3g}" for a, b in ends]


def _propensity(info: ExperimentInfo) -> list[SummaryItem]:
    sample = info.sample
    if sample.propensity is not None:
        return by_arm_items("Propensity", _ranges(sample.propensity, 1), info)
    if info.sampling.outcome.stratified:
        return [("Propensity", "observed, by stratum")]
    shares = sample.arm_weights[1:] / sample.sum_weights
    return by_arm_items("Propensity", [f"{s:.4g} (observed)" for s in shares], info)


def _model_name(model: object) -> str:
    return model if isinstance(model, str) else type(model).__name__


def experiment_notes(info: ExperimentInfo) -> list[str]:
    settings = info.outcome_settings
    notes = []
    if settings.in_money:
        notes.append(
            f"Effects and profits are in money: {info.outcome_name} times the margin."
        )
    if settings.has_takeup:
        notes.append(
            "The treatment is an offer. Effects and the cost are per unit of take-up, "
            "and describe those whom the offer moves, the compliers. That assumes that "
            "the offer acts on the outcome only through take-up (exclusion), and "
            "lowers no one's take-up (monotonicity). Profits are per row, at the "
            "realised cost."
        )
    if info.supplied_baseline:
        notes.append("The scores use the outcome predictions that were supplied.")
    elif settings.outcome_model is not None:
        name = _model_name(settings.outcome_model)
        notes.append(f"The scores use a cross-fitted outcome model ({name}).")
    if settings.propensity_model is not None:
        notes.append(
            "Propensities are cross-fitted estimates "
            f"({_model_name(settings.propensity_model)}). The effects are causal only "
            "if the controls hold every confounder."
        )
    if info.incomplete_strata:
        notes.append(f"{info.incomplete_strata} strata lack an arm, and were dropped.")
    if (whole := info.sampling.outcome.whole_strata) is not None:
        notes.append(
            f"{whole.sum()} strata have a single row or cluster in an arm, as pairs "
            "do. The errors treat each of them as one cluster."
        )
    if info.sample.near_zero:
        notes.append(
            f"{info.sample.near_zero} rows have a propensity within {NEAR_ZERO} of 0 "
            "or 1. See overlap(), trim= and clip=."
        )
    return notes


def cluster_notes(count: float) -> list[str]:
    if count >= _FEW_CLUSTERS:
        return []
    return [f"With only {count:.0f} clusters, the intervals may be too narrow."]
