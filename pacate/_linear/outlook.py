"""What sampling error still costs a linear rule, and what more rows would be worth."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pacate._base.results import BaseResults
from pacate._frames import columns as col
from pacate._frames.table import Table
from pacate._inference.estimate import square_root
from pacate._linear.base_model import BaseLinearModel
from pacate._policy.allocation import Limits
from pacate._policy.planning import Candidates, Plan, Uncertainty, closeness
from pacate._policy.regret import Regret, Stakes, normal_draws
from pacate._policy.rows import Rows
from pacate._typing import Array, Data, PerArm, Seed
from pacate._util import check_count, check_number, draw_seed, listing, warn
from pacate.exceptions import DataError, DataWarning, NotApplicableError


class OutlookMixin(BaseResults):
    """``regret`` and ``plan``, for results that have coefficients with a covariance."""

    model: BaseLinearModel

    def _uncertainty(self, feature: str) -> Uncertainty:
        raise NotImplementedError

    def _draw_errors(self, root: Array) -> Array:
        """Return draws of the true coefficients less the rule's, one in each column."""
        return root @ normal_draws(root.shape[1], self._df)

    def _stakes(
        self, data: Data | None, cost: PerArm | None, root: Array, weighted: bool = True
    ) -> tuple[Stakes, Rows, Array]:
        """Return what is at stake, the rows, and which of them are complete."""
        if col.is_dask(data):
            raise NotApplicableError(
                "regret and plan are not supported on a Dask DataFrame. Pass a sample: "
                "data.sample(frac=...).compute()."
            )
        rows = self._rows(data)
        weights = rows.weights() if weighted else np.ones(len(rows.labels))
        scored = self._score(rows.only(~np.isnan(weights)), cost, Limits())
        if not (known := scored.complete).any():
            raise DataError("data has no complete row. Fill the missing values.")
        # How far each row's gain moves with the coefficients.
        takeup = self._rule.expected_takeup(rows.design)
        design = rows.design if takeup is None else rows.design * takeup
        gain = np.nan_to_num(scored.gain[:, known], neginf=0)
        return Stakes(design[:, known], gain, weights[known], root), rows, known

    def regret(
        self,
        data: Data | None = None,
        *,
        alpha: float = 0.05,
        cost: PerArm | None = None,
    ) -> Regret:
        """Estimate the profit per row that the rule loses to sampling error.

        The loss is against the best rule of the same formula, so it leaves out whatever
        a wrong formula loses.

        Parameters
        ----------
        data : DataFrame or array, optional
            The rows that the rule will be used on. By default the fitted ones. They
            count by the model's columns of weights and counts, if they have them.
        alpha : float
            The bound ``upper`` holds with probability ``1 - alpha``.
        cost : optional
            As for ``recommend``.

        Returns
        -------
        Regret

        Raises
        ------
        NotApplicableError
            If the fit diverged.
        """
        alpha = check_number("alpha", alpha, 0.002, 1, "[)")
        transform, belief, _ = self._uncertainty("regret")
        stakes, rows, known = self._stakes(
            data, cost, root := transform @ square_root(belief)
        )
        nobs = int(rows.counts()[known].sum())
        return Regret(stakes, self._draw_errors(root), alpha, nobs, self._info.units)

    def plan(
        self,
        population: int,
        cost_per_row: float = 0.0,
        *,
        candidates: Data | None = None,
        n: int | None = None,
        cost: PerArm | None = None,
        rng: Seed = None,
    ) -> Plan:
        """Say how many more rows to test before using the rule, and which.

        Parameters
        ----------
        population : int
            The number of rows still to be decided on, which are taken to be like the
            fitted ones. Those that are tested come out of it.
        cost_per_row : float
            What enrolling a row costs, apart from the treatment itself.
        candidates : DataFrame or array, optional
            Rows that could be enrolled, each with a label of its own. Those whose
            decision is close get a higher chance. If the model has ``groups``, whole
            clusters are drawn.
        n : int, optional
            The number to enrol. By default that which gains most.
        cost : optional
            As for ``recommend``.
        rng : int or numpy.random.Generator, optional
            Seed for the assignment. By default the model's.

        Returns
        -------
        Plan
        """
        if check_number("population", population, 1).is_integer():  # as 1e6 is
            population = int(population)
        population = check_count("population", population, 1)
        cost_per_row = check_number("cost_per_row", cost_per_row, 0)
        n = None if n is None else check_count("n", n, 0)
        uncertainty = self._uncertainty("plan")
        info = self._info
        root = uncertainty.transform @ square_root(uncertainty.belief)
        if candidates is None:
            stakes = self._stakes(None, cost, root)[0]
            offered = None
        else:
            offered = self._candidates(candidates, cost, root)
            stakes = self._population(candidates, cost, root)
        seed = info.spec.seed if rng is None else draw_seed(rng)
        return Plan(
            info, stakes, uncertainty, population, cost_per_row, offered, n, seed
        )

    def _candidates(self, data: Data, cost: PerArm | None, root: Array) -> Candidates:
        stakes, rows, known = self._stakes(data, cost, root, weighted=False)
        if (repeated := rows.labels.duplicated()).any():
            raise DataError(
                f"candidates repeats the index label(s) "
                f"{listing(rows.labels[repeated].unique(), 5)}, so the assignment "
                "could not be joined to them. Use .reset_index(drop=True)."
            )
        if (rows.counts() != 1).any():
            raise DataError(
                "candidates has freq_weights, but each row is enrolled whole. Pass one "
                "row for each unit, without the column of counts."
            )
        gain = stakes.gain
        if (takeup := self._rule.expected_takeup(rows.design)) is not None:
            # A row that no offer moves has a gain of 0, but no decision to learn about.
            moved = takeup[0] > 0
            gain = gain[:, moved[known]]
            known = known & moved
        if not known.any():
            raise DataError(
                "The offer moves no candidate's take-up, so enrolling them would teach "
                "nothing. Pass candidates from other levels."
            )
        unit = self._units_of(data, known)
        closeness_by_unit = np.bincount(unit, closeness(gain, self.sigma))
        return Candidates(
            labels=rows.labels,
            complete=known,
            unit=unit,
            claim=closeness_by_unit / np.bincount(unit),
            gain=gain,
            design=self.model._moments.basis.transform.T @ rows.design[:, known],
        )

    def _population(self, candidates: Data, cost: PerArm | None, root: Array) -> Stakes:
        """Return what is at stake on rows like the fitted ones."""
        try:
            fitted = self._rows(None)
        except NotApplicableError:
            warn(
                "The fitted rows are not in memory, so the candidates stand for the "
                "population. If they are closer to the cost than it is, the benefit is "
                "overstated. Plan before remove_data, and from a fit in memory.",
                DataWarning,
            )
            return self._stakes(candidates, cost, root)[0]
        offered = self._rows(candidates)
        if not _suits_fitted_rows(cost, fitted, offered):
            warn(
                "cost is not known for the fitted rows, so the population is given the "
                "candidates' mean cost. Pass the name of a column that both have.",
                DataWarning,
            )
            means = np.nanmean(offered.costs(cost), axis=1)
            cost = dict(zip(self.arms[1:], means, strict=True))
        return self._stakes(None, cost, root)[0]

    def _units_of(self, candidates: Data, known: Array) -> Array:
        if not (groups := self._info.spec["groups"]):
            return np.arange(known.sum())
        table = Table.of(candidates)
        name = str(table.refer(groups[0], "groups"))
        if len(groups) > 1 or (labels := table.frame[name][known]).isna().any():
            raise DataError(
                "candidates are drawn by whole clusters, so each needs a label in "
                "the one column of groups."
            )
        return pd.factorize(labels)[0]


def _suits_fitted_rows(cost: PerArm | None, fitted: Rows, candidates: Rows) -> bool:
    """Say whether the candidates' cost can be read for the fitted rows too."""
    try:
        fitted.costs(cost)
    except DataError:
        return False
    parts: Iterable[Any] = cost.values() if isinstance(cost, Mapping) else [cost]
    has_arrays = any(np.ndim(part) for part in parts)
    if not has_arrays or not np.ptp(candidates.costs(cost), axis=1).any():
        return True
    # An array belongs to the candidates, even if the fitted rows are as many.
    complete = ~np.isnan(candidates.design).any(axis=0)
    design = candidates.design[:, complete]
    return design.shape == fitted.design.shape and np.allclose(design, fitted.design)
