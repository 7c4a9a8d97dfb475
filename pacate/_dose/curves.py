"""Dose-response curves: the functions of the dose whose coefficients are fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from pacate._data.arms import MAX_ARMS
from pacate._formula.design import Design
from pacate._formula.new_rows import design_rows
from pacate._formula.parsing import learn_design, parse_formula
from pacate._frames.source import FrameSource, Needs
from pacate._frames.table import Table
from pacate._io.rule_json import VERSION, stored_design
from pacate._pickling.state import pickled
from pacate._typing import Array, Json, Scope
from pacate._util import listing
from pacate.exceptions import DataError

MOST_TERMS = MAX_ARMS - 1
_POLYNOMIALS = {
    "linear": "dose",
    "quadratic": "dose + I(dose**2)",
    "cubic": "dose + I(dose**2) + I(dose**3)",
}
_MASS = 0.05  # of the rows at the lowest dose, past which it is a level of its own
_CANDIDATES = 401
_WIDE_GAP = 0.15  # of the range of the doses


@pickled
@dataclass(frozen=True)
class Spline:
    """A natural cubic spline. Each coefficient is the effect of the dose at a knot."""

    lowest: float
    knots: Array  # if they start above the lowest dose, the curve may jump from it

    @classmethod
    def learn(cls, dose: Array, weights: Array, count: int) -> Spline:
        """Put a knot at each of a few levels, or else ``count`` at quantiles."""
        levels, code = np.unique(dose, return_inverse=True)
        if len(levels) <= count + 1:
            return cls(levels[0], levels)
        mass = np.bincount(code, weights)
        first = int(has_mass_at_lowest(mass))
        shares = np.cumsum(mass[first:]) / mass[first:].sum()
        inner = np.searchsorted(shares, np.linspace(0, 1, count)[1:-1]) + first
        return cls(levels[0], levels[np.unique([first, *inner, len(levels) - 1])])

    @property
    def doses(self) -> Array:
        return self.knots[self.knots > self.lowest]

    @property
    def names(self) -> list[str]:
        names = [f"dose {knot:.4g}" for knot in self.doses]
        return (
            names
            if len(set(names)) == len(names)
            else [f"dose {k}" for k in self.doses]
        )

    def __call__(self, dose: Array) -> Array:
        """Return the (terms, doses) basis, which is 0 at the lowest dose."""
        knots = self.knots
        spline = CubicSpline(
            knots, np.eye(len(knots))[knots > self.lowest], 1, "natural"
        )
        values = spline(dose.clip(knots[0], knots[-1]))
        if knots[0] > self.lowest:  # a straight line across the gap
            values *= np.interp(dose, [self.lowest, knots[0]], [0, 1])
        return values

    def stored(self) -> Json:
        return {"knots": self.knots.tolist()}


@pickled
@dataclass(frozen=True)
class FormulaCurve:
    """The terms of a formula in the dose, less their values at the lowest dose."""

    lowest: float
    design: Design

    @classmethod
    def learn(cls, text: str, dose: Array, name: str, scope: Scope) -> FormulaCurve:
        table = Table(pd.DataFrame({"dose": dose, name: dose}))
        if not isinstance(text, str) or not (
            "dose" in text or name in text or text in _POLYNOMIALS
        ):
            raise ValueError(
                f'response must be "spline", {listing(_POLYNOMIALS)}, or a formula in '
                f'the dose, such as "np.sqrt(dose)", not {text!r}.'
            )
        left, right = parse_formula(
            _POLYNOMIALS.get(text, text), table, scope, "response"
        )
        source = FrameSource(table, list(table.frame))
        source.select_rows(Needs([]))
        design = learn_design(right, source)
        if left is not None or not all(f.rowwise for f in design.factors.values()):
            raise DataError(
                "response takes a right-hand side whose terms depend on the dose "
                'alone, as in "dose + np.sqrt(dose)".'
            )
        return cls(float(dose.min()), design)

    @property
    def names(self) -> list[str]:
        return [name for name in self.design.names if name != "Intercept"]

    def __call__(self, dose: Array) -> Array:
        frame = dict.fromkeys(self.design.columns, np.append(self.lowest, dose))
        values = design_rows(self.design, frame)[1]
        values = values[[name != "Intercept" for name in self.design.names]]
        return values[:, 1:] - values[:, :1]

    def stored(self) -> Json:
        return {"version": VERSION, **stored_design(self.design)}


Curve = Spline | FormulaCurve


def has_mass_at_lowest(mass: Array) -> bool:
    return bool(mass[0] > max(_MASS * mass.sum(), 3 * np.median(mass)))


def candidate_doses(dose: Array, weights: Array, curve: Curve) -> Array:
    """Return the doses to choose among: the levels, or a fine grid over those tried."""
    levels, code = np.unique(dose, return_inverse=True)
    if len(levels) == len(curve.names) + 1:  # the curve says nothing between them
        return levels
    first = int(has_mass_at_lowest(np.bincount(code, weights)))
    grid = np.linspace(levels[first], levels[-1], _CANDIDATES)
    return np.unique([levels[0], *grid, *(levels if len(levels) < 50 else [])])


def untried_ranges(dose: Array) -> Array:
    """Return the ends of each wide range between one dose and the next."""
    levels = np.unique(dose)
    wide = np.flatnonzero(np.diff(levels) > _WIDE_GAP * np.ptp(levels))
    return np.column_stack([levels[wide], levels[wide + 1]])
