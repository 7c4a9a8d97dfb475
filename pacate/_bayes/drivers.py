"""What a posterior found: drivers, each with its probability and its size.

Candidates of the same inputs, or that nearly copy one another, are one driver. Its
probability is that it is there and has the sign shown. Presence alone would mislead:
with few inputs, some driver too small to matter is likely before any data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pacate._bayes.posterior import Part, ShapePart
from pacate._bayes.search import Fit
from pacate._bayes.wording import Wording
from pacate._outcomes.features import RAMP, Feature
from pacate._typing import Array

COLUMNS = ["probability", "size", "se", "comparison"]
_NEAR_COPY, _SAME_COLUMN = 0.8, 0.95  # correlations
_LEAST_PROBABILITY = 0.1
_MOST_DRIVERS = 12
_DRAWS = 400


class Driver(NamedTuple):
    """A row of the table. The size and its error are given that the driver is there."""

    words: str
    probability: float
    size: float
    se: float
    comparison: str
    inputs: frozenset[int]


def find_drivers(fit: Fit, wording: Wording, baseline: int) -> list[Driver]:
    """Return the likeliest drivers. ``baseline`` is that input's number."""
    chance = fit.chance
    place = {feature: i for i, feature in enumerate(fit.features)}
    members = [np.array([place[f] for f in c.features]) for c in fit.candidates]
    groups = _groups(fit, members, chance, baseline)
    drivers = []
    for group in groups:
        inputs = fit.candidates[group[0]].inputs
        shaped = inputs == {baseline} and fit.posterior.shape.chance > 0
        if shaped and chance[group].sum() < 0.5:  # the shape runs along the whole line
            group = sorted(
                group, key=lambda c: not _is_line(fit.candidates[c].features)
            )
        elif chance[group].sum() > 1:
            group = _led_by_its_bulk(fit, group, members)
        if shaped or chance[group].sum() > _LEAST_PROBABILITY:
            drivers.append(_driver(fit, group, members[group[0]], wording, shaped))
    drivers += [_dense(fit, part) for part in fit.posterior.dense]
    likely = [d for d in drivers if d.probability >= _LEAST_PROBABILITY]
    return sorted(likely, key=lambda driver: -driver.probability)[:_MOST_DRIVERS]


def as_table(drivers: Sequence[Driver], margin: float) -> pd.DataFrame:
    table = pd.DataFrame(drivers, columns=Driver._fields)
    table = table.set_index("words").rename_axis("driver")[COLUMNS]
    table = table.astype({"probability": float, "size": float, "se": float})
    return table.assign(size=table["size"] * margin, se=table["se"] * abs(margin))


def _is_line(features: Sequence[Feature]) -> bool:
    return len(features) == 1 and features[0][0].shape == RAMP


def _groups(
    fit: Fit, members: Sequence[Array], chance: Array, baseline: int
) -> list[list[int]]:
    """Group each candidate under the likeliest one that it resembles, its leader."""
    correlation = np.abs(fit.sums.gram) / fit.sums.total_weight
    groups: list[list[int]] = []
    group_of_inputs: dict[frozenset[int], int] = {}
    leaders: list[int] = []  # their first features
    apart = frozenset([baseline])
    for c in np.argsort(-chance, kind="stable").tolist():
        inputs = fit.candidates[c].inputs
        likeness = correlation[members[c][0], leaders] * (len(members[c]) == 1)
        # The baseline has a row of its own, which also holds the shape.
        likeness[group_of_inputs.get(apart, [])] = 0
        likeness *= inputs != apart
        if inputs in group_of_inputs:
            groups[group_of_inputs[inputs]].append(c)
        elif likeness.max(initial=0) >= _NEAR_COPY:
            groups[likeness.argmax()].append(c)
            if len(inputs) == 1 and likeness.max() >= _SAME_COLUMN:
                group_of_inputs[inputs] = int(likeness.argmax())
        else:
            group_of_inputs[inputs] = len(groups)
            groups.append([c])
            leaders.append(members[c][0])
    return groups


def _led_by_its_bulk(fit: Fit, group: list[int], members: Sequence[Array]) -> list[int]:
    """Change a leader that shows under half of what its group adds to the effect.

    A column can hold two certain effects, such as a large step and a small correction
    for its gaps. Measured along the lesser, the greater would go unreported.
    """
    gram = fit.sums.gram
    chance = fit.chance
    parts = [part.restricted(group) for part in fit.posterior.singles]
    total = np.sum([part.coefficients for part in parts], axis=0)
    cross = gram @ total

    def shown(c: int) -> float:
        own = members[c]
        inverse = np.linalg.pinv(gram[np.ix_(own, own)], 1e-5)
        return float(cross[own] @ inverse @ cross[own])

    if shown(group[0]) >= total @ cross / 2:
        return group
    inputs = fit.candidates[group[0]].inputs
    alike = [c for c in group if fit.candidates[c].inputs == inputs]
    leader = max(alike, key=lambda c: chance[c] * shown(c))
    return [leader, *(c for c in group if c != leader)]


def _driver(
    fit: Fit, group: Sequence[int], leader: Array, wording: Wording, shaped: bool
) -> Driver:
    """Measure a group by how much of its leader's pattern it adds to the effect."""
    gram = fit.sums.gram
    posterior = fit.posterior
    features = fit.candidates[group[0]].features
    regression = np.linalg.pinv(gram[np.ix_(leader, leader)], 1e-5) @ gram[leader]
    regression /= fit.sd[leader, None]
    parts: list[Part | ShapePart] = [p.restricted(group) for p in posterior.singles]
    parts += [posterior.shape] if shaped else []
    total = np.sum([part.coefficients for part in parts], axis=0)
    words, weights, comparison = wording.describe(features, regression @ total)
    contrast = weights @ regression

    absent = 1.0
    mean = 0.0
    variance = 0.0
    for part in parts:
        absent *= 1 - min(np.sum(part.chance), 1)
        own_mean, own_variance = part.moments(contrast)
        mean = mean + own_mean
        variance = variance + own_variance
    present = max(1 - absent, 1e-12)
    size = mean / present
    se = np.sqrt(max((variance + mean**2) / present - size**2, 1e-300))
    z = size / se
    # The dense part has a little of these inputs too. That belongs in the size shown,
    # but is no evidence for this driver, so z leaves it out.
    inputs = fit.candidates[group[0]].inputs
    own = np.array([{piece.input for piece in f} == inputs for f in fit.features])
    for part in posterior.dense:
        own_mean, own_variance = part.moments(contrast * own)
        size += own_mean
        se = np.sqrt(se**2 + max(own_variance, 0))
    # If the dense part has turned the sign, this falls below half of ``present``.
    probability = present * special.ndtr(z * np.copysign(1, size))
    return Driver(words, float(probability), float(size), float(se), comparison, inputs)


def _dense(fit: Fit, part: Part) -> Driver:
    """Measure the dense part by the standard deviation that it adds, over draws.

    It has no sign, so its probability is of presence alone: 0.4 before any data.
    """
    present = float(part.chance.sum())
    rng = np.random.default_rng(0)
    chances = part.chance[0] + 1e-300
    size = rng.choice(len(chances), _DRAWS, p=chances / chances.sum())
    noise = rng.standard_normal((len(part.mean), _DRAWS))
    draws = part.mean[:, size] + np.sqrt(part.variance[:, size]) * noise
    sd = np.sqrt(part.options.information @ draws**2 / fit.sums.total_weight)
    comparison = "standard deviation over the rows"
    words = "a little of every column"
    return Driver(words, present, sd.mean(), sd.std(), comparison, frozenset())
