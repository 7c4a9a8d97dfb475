"""Whether the outcome bends more than a curve can, and the knots to follow it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
from scipy.interpolate import CubicSpline

from pacate._backends.blocks import sum_by_code
from pacate._dose.curves import Curve, Spline
from pacate._dose.rows import DosedRows
from pacate._outcomes.linear_nuisance import controls_of
from pacate._typing import Array
from pacate._util import warn
from pacate.exceptions import InferenceWarning

_MOST_KNOTS = 12  # past which no interval is divided
_FEWEST_BETWEEN = 30  # rows between a new knot and the one below
_TERMS_AT_ONCE = 6
_KNOT_Z, _WARNING_Z = 3.5, 4.5
_BEND_SHARES = [0.01, 0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98]


class LackOfFit:
    """Score tests of further terms in the dose, for the rows' average response."""

    def __init__(self, rows: DosedRows) -> None:
        self._rows = rows
        self._weights = rows.row_weights
        outcome = self._within_strata(rows.outcome[None])
        self._outcome = self._residuals(outcome, self._within_strata(controls_of(rows)))
        self._levels, level = np.unique(rows.dose, return_inverse=True)
        self._units = np.bincount(level, rows.units)
        self._scale = np.abs(rows.outcome).max()

    def _within_strata(self, values: Array) -> Array:
        rows = self._rows
        # What is constant within strata leaves rounding error, which is no term.
        centred = values - rows.stratum_means(values)[:, rows.row_strata]
        sizes = np.abs(values).max(axis=1, keepdims=True)
        return centred * (np.abs(centred).max(axis=1, keepdims=True) > 1e-11 * sizes)

    def _residuals(self, values: Array, terms: Array) -> Array:
        weighted = terms * self._weights
        gram = weighted @ terms.T
        unit = np.sqrt(np.diag(gram)).clip(1e-100)[:, None]
        inverse = np.linalg.pinv(gram / unit / unit.T, 1e-12, hermitian=True)
        return values - (inverse @ (weighted @ values.T / unit) / unit).T @ terms

    def statistics(self, curve: Curve, terms: Iterable[Array]) -> Array:
        """Return the absolute z of each further term. Few at once save memory."""
        basis = self._within_strata(curve(self._rows.dose))
        residual = self._residuals(self._outcome, basis)[0]
        terms = iter(terms)
        found = []
        while batch := [*itertools.islice(terms, _TERMS_AT_ONCE)]:
            found.append(self._statistics(np.array(batch), basis, residual))
        return np.concatenate(found)

    def _statistics(self, terms: Array, basis: Array, residual: Array) -> Array:
        rows = self._rows
        given = self._within_strata(terms)
        added = self._residuals(given, basis)
        scores = added * residual
        if rows.groups is None:
            by_unit = rows.weigh_for_squares(scores)
        else:
            cluster = rows.groups[0]
            by_unit = sum_by_code(cluster, rows.weigh(scores), cluster.max() + 1)
        # A few doses without an event would have no sandwich variance at all.
        noise = (
            np.average(residual**2, weights=self._weights) + (1e-9 * self._scale) ** 2
        )
        plain = noise * (rows.weigh_for_squares(added) ** 2).sum(axis=1)
        variance = np.maximum((by_unit**2).sum(axis=1), plain)
        new = (added**2).sum(axis=1) > 1e-12 * (given**2).sum(axis=1)
        return new * np.abs(scores @ self._weights) / np.sqrt(variance.clip(1e-300))

    def refine(self, spline: Spline) -> Spline:
        """Divide the interval between two knots, while the rows plainly ask for it.

        It gets several knots at once, in fixed places. Choosing each knot by the data
        would chase noise, and stopping when no test rejects would leave a bias, and no
        interval allows for either.
        """
        while len(spline.knots) < _MOST_KNOTS:
            divisions = self._divisions(spline.knots)
            tried = [(at, division) for division in divisions for at in division]
            if not tried:
                break
            bumps = (_bump(spline.knots, at, self._rows.dose) for at, _ in tried)
            z = self.statistics(spline, bumps)
            if z.max() < _KNOT_Z:
                break
            _, division = tried[z.argmax()]
            spline = Spline(spline.lowest, np.union1d(spline.knots, division))
        return spline

    def _divisions(self, knots: Array) -> list[list[float]]:
        """Return, for each interval, the doses that would divide its rows.

        The first is divided more finely at its start, where a response bends most.
        """
        divisions = []
        for i, (low, high) in enumerate(itertools.pairwise(knots)):
            inside = (self._levels > low) & (self._levels < high)
            doses = self._levels[inside]
            below = np.cumsum(self._units[inside])
            parts = [1 / 3, 2 / 3] if i else [1 / 16, 1 / 4, 1 / 2]
            goals = np.multiply(parts, self._units[inside].sum())
            places = np.searchsorted(below, goals[goals >= _FEWEST_BETWEEN])
            divisions.append(np.unique(doses[places]).tolist())
        return divisions

    def warn_if_poor(self, curve: Curve) -> None:
        """Warn if a bend anywhere would plainly improve the curve."""
        shares = np.cumsum(self._units) / self._units.sum()
        bends = np.unique(self._levels[np.searchsorted(shares, _BEND_SHARES)])
        z = self.statistics(
            curve, (np.maximum(at - self._rows.dose, 0) for at in bends)
        )
        if z.max() < _WARNING_Z:
            return
        cure = 'Use response="spline", or add terms to it.'
        if isinstance(curve, Spline):
            cure = 'Give a response that bends there, such as "dose + np.log1p(dose)".'
        warn(
            "The curve shows a lack of fit: the outcome bends near the dose "
            f"{bends[z.argmax()]:.3g} more than it can (z = {z.max():.1f}). Its "
            f"effects are biased, by more than their intervals allow. {cure}",
            InferenceWarning,
        )


def _bump(knots: Array, at: float, dose: Array) -> Array:
    """Return the term that one more knot adds to a natural spline."""
    more = np.union1d(knots, at)
    spline = CubicSpline(more, 1.0 * (more == at), bc_type="natural")
    return spline(dose.clip(knots[0], knots[-1]))
