"""How many more rows to test, and which.

This is the test-and-roll problem of Feit and Berman (2019), for a rule in the place of
a blanket choice.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from pacate._data.experiment import ExperimentInfo
from pacate._inference.estimate import square_root
from pacate._pickling.state import public
from pacate._policy.regret import Stakes, normal_draws
from pacate._report import plots
from pacate._report.tables import ItemTable, Summary, amount
from pacate._typing import Array, Axes, Figure, Figures

_POINTS = 20
_DRAWS = 256  # and their opposites; a mean needs fewer than a quantile does
_EVERYONE = 0.1  # the part of the enrolment that ignores how close the decision is


def closeness(gain: Array, sigma: float) -> Array:
    """Return each row's claim to enrolment, from (all arms, rows) predicted gains.

    It is the logistic attention on the choice between the row's two best arms.
    """
    ordered = np.sort(gain, axis=0)
    gap = ordered[-1] - ordered[-2]
    # Least squares attends to all rows alike, and so gives no scale of its own.
    scale = min(sigma, math.sqrt(np.mean(gap**2)) / 4) or 1.0
    attention = stats.logistic.pdf((gap - gap.min()) / scale)
    return (1 - _EVERYONE) * attention / attention.mean() + _EVERYONE


def enrolment_chances(claim: Array, sizes: Array, n: float) -> Array:
    """Return chances in proportion to the claims, but at most 1, that enrol n rows."""
    if n >= sizes.sum():
        return np.ones(len(claim))
    high = 1 / claim.min()
    factor = optimize.brentq(
        lambda f: sizes @ np.minimum(f * claim, 1) - n, 0, high, xtol=1e-15
    )
    return np.minimum(factor * claim, 1)


class Uncertainty(NamedTuple):
    """What is not known of the coefficients, in orthonormal coordinates."""

    transform: Array  # to the coefficients themselves
    belief: Array  # the covariance of the truth about the rule
    sampling: Array  # that of an estimate from as many rows again


class Candidates(NamedTuple):
    """Rows that could be enrolled. Those of one unit, a cluster, go together."""

    labels: pd.Index
    complete: Array
    unit: Array  # of each complete row
    claim: Array  # of each unit
    gain: Array  # (all arms, complete rows): predicted
    design: Array  # (columns, complete rows), orthonormal over the fitted rows

    @property
    def sizes(self) -> Array:
        return np.bincount(self.unit)

    def chances(self, n: float) -> Array:
        return enrolment_chances(self.claim, self.sizes, n)

    def spread(self, weights: Array) -> Array:
        """Return the root of the enrolled rows' second moments, arm after arm.

        It is the identity if they are like the fitted rows. What a wave teaches in any
        direction is taken to grow with its second moment there.
        """
        moments = (self.design * weights) @ self.design.T / weights.sum()
        return np.kron(np.eye(len(self.gain) - 1), _symmetric_root(moments))


def _symmetric_root(cov: Array) -> Array:
    return square_root(cov) @ np.linalg.eigh(cov)[1].T


@public("pacate.results")
class Plan:
    """The size of a second wave, and whom to enrol in it.

    Attributes
    ----------
    n : int
        The rows to enrol: those asked for, or else the number that gains most. It may
        be 0.
    gain : float
        What that is expected to earn in all, net of what the test costs.
    table : DataFrame
        By number of rows: the ``improvement`` in the rule's profit per row; the
        ``benefit`` of that on the rest of the population; the test's ``cost``, with the
        rows that get the wrong arm; and the ``gain``, their difference.
    chance : Series or None
        Each candidate's chance of enrolment; 0 for an incomplete row, and for one whose
        take-up the offer does not move.
    assignment : DataFrame or None
        The enrolled candidates, by their labels, with the treatment drawn for each, its
        ``propensity`` and ``wave``, which is 2.
    """

    def __init__(
        self,
        info: ExperimentInfo,
        stakes: Stakes,
        uncertainty: Uncertainty,
        population: int,
        cost_per_row: float,
        candidates: Candidates | None,
        n: int | None,
        seed: int,
    ) -> None:
        self._info = info
        self._population = population
        self._shares = info.sample.arm_weights / info.sample.sum_weights
        if (stated := info.sample.propensity) is not None and (
            stated.low == stated.high
        ).all():
            self._shares = stated.low
        transform, belief, sampling = uncertainty
        draws = normal_draws(len(belief))[:, :_DRAWS]
        draws = np.hstack([draws, -draws])
        gain = stakes.gain if candidates is None else candidates.gain
        wrong_arm = gain.max(axis=0) - self._shares @ gain

        def forecast(rows: int) -> list[float]:
            if not rows:
                return [0.0] * 4
            weights = stakes.weights
            spread = np.eye(len(belief))
            if candidates is not None:
                weights = candidates.chances(rows)[candidates.unit]
                spread = candidates.spread(weights)
            # The wave observes spread @ coefficients, with the pilot's error a row.
            observed = spread @ belief @ spread + sampling * info.nobs / rows
            # How far that can move the estimate (Raiffa and Schlaifer, 1961).
            moved = belief @ spread @ np.linalg.pinv(observed, hermitian=True)
            moved = moved @ spread @ belief
            # The symmetric root, so that the same draws serve every size alike.
            improvement = stakes.losses(
                transform @ _symmetric_root(moved) @ draws
            ).mean()
            cost = rows * (cost_per_row + np.average(wrong_arm, weights=weights))
            benefit = (population - rows) * improvement
            return [improvement, benefit, cost, benefit - cost]

        most = (
            population if candidates is None else min(population, len(candidates.unit))
        )
        if n is not None and n > most:
            raise ValueError(f"n is {n:,}, but there are only {most:,} rows to enrol.")
        sizes = np.geomspace(min(max(info.nobs / 200, 1), most), most, _POINTS).round()
        found = {int(size): forecast(int(size)) for size in {0, n or 0, *sizes}}
        best = max(sorted(found), key=lambda size: found[size][-1])
        for size in np.geomspace(0.75, 1.33, 8) * best:  # look closer about the best
            rows = min(round(size), most)
            found[rows] = forecast(rows)
        self.table = (
            pd.DataFrame.from_dict(
                found, "index", columns=["improvement", "benefit", "cost", "gain"]
            )
            .sort_index()
            .rename_axis("rows")
        )
        self.n = int(self.table.gain.idxmax()) if n is None else n
        self.gain = float(self.table.gain[self.n])
        self.chance: Figures = None
        self.assignment: Figures = None
        if candidates is not None:
            self._enrol(candidates, np.random.default_rng(seed))

    def _enrol(self, candidates: Candidates, generator: np.random.Generator) -> None:
        info = self._info
        chance = candidates.chances(self.n)
        by_row = np.zeros(len(candidates.labels))
        by_row[candidates.complete] = chance[candidates.unit]
        self.chance = pd.Series(by_row, candidates.labels, name="chance")
        # Systematic sampling in a random order keeps both the chances and their total.
        order = generator.permutation(len(chance))
        steps = np.floor(np.cumsum(chance[order]) + generator.uniform(1e-6, 1 - 1e-6))
        enrolled = generator.permutation(order[np.diff(steps, prepend=0) > 0])
        arm = np.full(len(chance), -1)
        places = (np.arange(len(enrolled)) + generator.random()) / max(len(enrolled), 1)
        arm[enrolled] = np.searchsorted(np.cumsum(self._shares)[:-1], places)
        arm = arm[candidates.unit]
        columns: dict[str, object] = {
            info.treatment_name: pd.Index(info.arms)[arm[arm >= 0]]
        }
        stated = info.spec["propensity"]
        for label, share in zip(info.arms[1:], self._shares[1:], strict=True):
            own = stated.get(label) if isinstance(stated, dict) else stated
            usual = f"propensity_{label}" if info.spec.multi_arm else "propensity"
            columns[own if isinstance(own, str) else usual] = share
        labels = candidates.labels[candidates.complete][arm >= 0]
        self.assignment = pd.DataFrame({**columns, "wave": 2}, labels)

    def summary(self) -> Summary:
        """Return the forecast, and how to pool the waves."""
        row = self.table.loc[self.n]
        items = [
            ("Population", f"{self._population:,}"),
            ("Rows so far", f"{self._info.nobs:,}"),
            ("Rows to enrol", f"{self.n:,}"),
            ("Measured in", self._info.units),
            ("Better rule earns", amount(row.benefit)),
            ("Test costs", amount(row.cost)),
            ("Net gain", amount(self.gain)),
        ]
        notes = ["The forecast assumes that the formula is right."]
        if not self.n:
            notes.insert(
                0, "No further test is expected to pay. Use the rule as it is."
            )
        else:
            notes.append(
                "To pool the waves, give the pilot's rows wave = 1, stack both, and "
                'fit as before with "wave" added to strata. Do not weight by the '
                "chance of enrolment, which would undo the gain."
            )
        if self.n and self.assignment is not None:
            notes.append(
                "Enrolment favours close decisions, so ate() will then describe the "
                "enrolled rows, and not the population."
            )
        return Summary("Plan for a Second Wave", [ItemTable(items)], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the benefit, cost and net gain against the number of rows.

        Returns
        -------
        matplotlib.figure.Figure
        """
        reach = 4 * max(self.n, self._info.nobs / 4)
        return plots.plan(self.table.loc[:reach], self.n, self._info.units, ax)
