"""A fitted dose-response: its coefficients, the doses on offer, and their costs."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pacate._backends.basis import linear_combination
from pacate._data.arms import MAX_ARMS
from pacate._dose.curves import Curve, FormulaCurve, Spline, untried_ranges
from pacate._io.checked import expect, finite_array
from pacate._io.rule_json import read_design, try_terms
from pacate._pickling.state import pickled
from pacate._typing import Array, Json, PerRow
from pacate._util import listing, warn
from pacate.exceptions import DataError, DataWarning, InferenceWarning

CostFunction = Callable[..., ArrayLike]  # of one dose, or of an array of them
DoseCost = float | PerRow | CostFunction
_MOST_CANDIDATES = 1000


def costs_of(function: CostFunction | None, dose: Array) -> Array:
    """Return the cost of each dose; without a function, the dose itself."""
    if function is None:
        return dose
    levels, code = np.unique(dose, return_inverse=True)
    try:
        values = np.broadcast_to(
            np.asarray(function(levels.copy()), float), levels.shape
        )
    except (TypeError, ValueError):  # it takes one number at a time
        values = np.array([function(level) for level in levels.tolist()], dtype=float)
    if not np.isfinite(values).all():
        raise DataError(
            f"cost is not finite at the dose {levels[~np.isfinite(values)][0]:g}. It "
            "must give a number for every dose that was tried."
        )
    return values[code]


class KeptFunction:
    """The caller's function. A copy keeps it, and a pickle does if it can.

    It is pickled apart, so that the rest opens even where the function is gone.
    """

    def __init__(self, function: CostFunction) -> None:
        self.function = function

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        try:
            return bytes, (pickle.dumps(self.function),)
        except (pickle.PicklingError, AttributeError, TypeError):  # as for a lambda
            return bytes, (b"",)


@pickled
@dataclass(frozen=True)
class DoseEffects:
    """The linear coefficients of a curve's terms, and the doses to choose among."""

    params: Array  # (terms, columns)
    curve: Curve
    candidates: Array
    costs: Array  # of the candidates, before any factor by row
    function: KeptFunction | bytes | None = None  # that gave them, or its pickle
    # (2, columns): the lowest and highest dose that rows like each one were given. It
    # is there only if the formula's terms single out strata with narrow ranges.
    bounds: Array | None = None
    gaps: Array | None = None  # (ranges, 2): the wide ones that no row was given

    def _pickled_attributes(self) -> Json:
        return {name: v for name, v in vars(self).items() if name != "_cost_function"}

    @cached_property
    def _cost_function(self) -> CostFunction | None:
        if isinstance(self.function, KeptFunction):
            return self.function.function
        # The caller's own code may fail in any way, or have changed since.
        with contextlib.suppress(Exception):
            function = pickle.loads(self.function or b"")
            if np.array_equal(costs_of(function, self.candidates), self.costs):
                return function
        return None

    @property
    def slack(self) -> float:
        """The difference between two doses that is only rounding."""
        return 1e-9 * float(np.ptp(self.candidates))

    def __call__(self, design: Array) -> Array:
        return linear_combination(self.params, design)

    def cost_at(self, dose: Array) -> Array:
        if self._cost_function is not None:
            return costs_of(self._cost_function, dose)
        if np.array_equal(self.costs, self.candidates):  # a cost per unit
            return dose
        return np.interp(dose, self.candidates, self.costs)

    def warn_if_cost_is_lost(self, doses: Array) -> None:
        if self._cost_function or np.array_equal(self.costs, self.candidates):
            return
        distance = np.abs(doses[:, None] - self.candidates).min(axis=1)
        if len(between := doses[distance > self.slack]):
            warn(
                "The stored rule has the values of its cost function, but not the "
                f"function. The cost of {listing(between, 3)} is interpolated, which "
                "can change the doses recommended. Pass the function again as cost=.",
                DataWarning,
            )

    def inside(self, dose: Array, gaps: Array) -> Array:
        """Say which doses lie well inside one of some ranges."""
        margin = 0.01 * np.ptp(self.candidates)
        low, high = gaps.T[:, :, None]
        return ((dose > low + margin) & (dose < high - margin)).any(axis=0)

    def checked(self, dose: Array, argument: str) -> Array:
        """Refuse doses beyond those that were tried, and warn of any far between."""
        low, high = self.candidates[[0, -1]]
        margin = 0.01 * (high - low)  # a continuum's ends are never quite drawn
        if len(outside := dose[(dose < low - margin) | (dose > high + margin)]):
            raise DataError(
                f"{argument} has {listing(np.unique(outside), 3)}, outside the doses "
                f"that were tried, {low:g} to {high:g}. The trial says nothing of it."
            )
        # A rule stored by an earlier release knows only the gaps in its candidates.
        gaps = untried_ranges(self.candidates) if self.gaps is None else self.gaps
        warn_if_untried(dose[self.inside(dose, gaps)], gaps, argument)
        return dose

    def allowed(self, design: Array, doses: Array) -> Array:
        """Return the first and last of some rising doses that each row may get."""
        if self.bounds is None:
            return np.outer(
                [0, len(doses) - 1], np.ones(design.shape[1], dtype=np.intp)
            )
        low, high = linear_combination(self.bounds, design)
        slack = self.slack
        first = np.searchsorted(doses, low - slack).clip(0, len(doses) - 1)
        return np.array(
            [first, np.maximum(np.searchsorted(doses, high + slack) - 1, first)]
        )

    def stored(self) -> Json:
        return {
            "kind": "dose",
            "params": self.params.tolist(),
            "curve": self.curve.stored(),
            "candidates": self.candidates.tolist(),
            "costs": self.costs.tolist(),
            "bounds": None if self.bounds is None else self.bounds.tolist(),
            "gaps": None if self.gaps is None else self.gaps.tolist(),
        }

    @classmethod
    def from_stored(cls, stored: Json, width: int, terms: int) -> DoseEffects:
        def rising(values: list, most: int, field: str) -> Array:
            expect(2 <= len(values) <= most, f"number of {field}")
            array = finite_array(values, (len(values),), field)
            expect(bool((np.diff(array) > 0).all()), field)
            return array

        doses = rising(stored["candidates"], _MOST_CANDIDATES, "doses")
        curve = None
        if "knots" in stored["curve"]:
            curve = Spline(
                doses[0], rising(stored["curve"]["knots"], MAX_ARMS, "knots")
            )
        found: Curve = curve or FormulaCurve(doses[0], read_design(stored["curve"]))
        expect(len(found.names) == terms, "curve")
        if isinstance(found, FormulaCurve):
            try_terms(found.design)
        finite_array(found(doses), (terms, len(doses)), "curve")
        if (gaps := stored.get("gaps")) is not None:
            gaps = finite_array(gaps or np.empty((0, 2)), (len(gaps), 2), "gaps")
        return cls(
            finite_array(stored["params"], (terms, width), "params"),
            found,
            doses,
            finite_array(stored["costs"], doses.shape, "costs"),
            bounds=stored["bounds"]
            and finite_array(stored["bounds"], (2, width), "bounds"),
            gaps=gaps,
        )


def warn_if_untried(doses: Array, gaps: Array, subject: str) -> None:
    """Warn of doses that lie inside these ranges, which no row was given."""
    if not len(doses):
        return
    low, high = gaps[np.searchsorted(gaps[:, 0], doses.min()) - 1]
    warn(
        f"{subject} has the dose(s) {listing(np.unique(doses).round(6), 3)}, but no "
        f"dose between {low:g} and {high:g} was tried. The effect there comes from the "
        "curve's shape alone, and no interval allows for that. Keep to the doses that "
        "were tried.",
        InferenceWarning,
    )
