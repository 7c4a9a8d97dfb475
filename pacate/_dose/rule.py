"""A rule for doses: effects at any dose, and each row's best one."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pacate._dose.choice import DoseScores, Menu
from pacate._dose.effects import DoseCost, DoseEffects, costs_of
from pacate._dose.rows import ONE_COST
from pacate._frames import columns as col
from pacate._frames.extend import with_columns
from pacate._frames.table import as_frame
from pacate._inference.estimate import critical_value
from pacate._pickling.state import public
from pacate._policy.allocation import Limits, warn_if_free
from pacate._policy.lists import Request, purchase_ranks, warn_if_incomplete
from pacate._policy.query import open_query
from pacate._policy.rows import Rows
from pacate._policy.rule import TargetingRule
from pacate._typing import Array, Data, Frame, PerRow, Seed
from pacate._util import check_flag, check_number, listing, refused, warn
from pacate.exceptions import DataError, DataWarning, NotApplicableError

_MOST_IN_SQL = 41  # doses under a budget: the query's work grows with their square


def price_of(cost: DoseCost | None) -> Any:
    """Return what multiplies a row's costs: 1 for a function, None for the model's."""
    return 1.0 if callable(cost) else cost


@public("pacate.results")
class DoseRule(TargetingRule):
    """A fitted dose-response without its data, as :func:`pacate.load` returns it.

    Effects and profits are relative to the lowest dose that was tried.
    """

    explain = refused("explain", "summarise the rows by recommend(data).")

    def __repr__(self) -> str:
        low, high = self._effects.candidates[[0, -1]]
        columns = listing(self.columns) or "no columns"
        return f"<DoseRule on {columns}, doses {low:g} to {high:g}>"

    @property
    def _effects(self) -> DoseEffects:
        assert isinstance(self._rule.effects, DoseEffects)
        return self._rule.effects

    def _rows(self, data: Data | None, transform: bool = True) -> Rows:
        if col.is_dask(data):
            raise NotApplicableError(
                "Dask is not supported for doses. Use map_partitions."
            )
        return super()._rows(data, transform)

    def _doses(self, doses: ArrayLike | None, argument: str) -> Array:
        if doses is None:
            return self._effects.candidates
        listed = np.ravel(doses).tolist()
        values = np.unique([check_number(argument, d, -math.inf) for d in listed])
        if not len(values):
            raise ValueError(f"{argument} is empty. List some doses, or leave it out.")
        return self._effects.checked(values, argument)

    def _cost_curve(self, cost: DoseCost | None) -> Callable[[Array], Array]:
        if cost is None:
            return self._effects.cost_at
        return partial(costs_of, cost if callable(cost) else None)

    def _menu(self, menu: ArrayLike | None, cost: DoseCost | None) -> Menu:
        doses = self._doses(menu, "menu")
        if menu is not None and cost is None:
            self._effects.warn_if_cost_is_lost(doses)
        return Menu(doses, self._effects.curve(doses), self._cost_curve(cost)(doses))

    def _score_doses(
        self, rows: Rows, cost: DoseCost | None, menu: Menu
    ) -> tuple[DoseScores, Array]:
        """Score the complete rows, and say which they are."""
        coefficients = self._effects(rows.design)
        price = rows.costs(price_of(cost))[0]
        known = ~np.isnan(coefficients + price).any(axis=0)
        scores = DoseScores(
            menu=menu,
            coefficients=coefficients[:, known],
            price=price[known],
            allowed=self._effects.allowed(rows.design[:, known], menu.doses),
            size=np.ones(known.sum()),
        )
        return scores, known

    def _list_doses(
        self,
        rows: Rows,
        cost: DoseCost | None,
        menu: ArrayLike | None,
        request: Request,
    ) -> tuple[DoseScores, Array, Array]:
        """Return the complete rows' scores, which they are, and their places."""
        if request.limits.any:
            rows.refuse_counts()
        scores, known = self._score_doses(rows, cost, self._menu(menu, cost))
        has_cost = scores.price.any() and scores.menu.costs.any()
        warn_if_free(bool(has_cost or not known.any()), request.limits)
        warn_if_incomplete(known, rows.labels, "get no dose")
        return scores, known, scores.list_under(request)

    def _best_doses(self, rows: Rows) -> Array:
        scores, known = self._score_doses(rows, None, self._menu(None, None))
        return _with_gaps(scores.menu.doses[scores.best()], known)

    def _basis_at(
        self, data: Data | None, dose: float | PerRow | None
    ) -> tuple[Rows, Array]:
        rows = self._rows(data)
        if dose is None:
            values = self._best_doses(rows)
        else:
            try:  # any number, name or array by row is read as a cost is
                values = self._effects.checked(rows.costs(dose)[0], "dose")
            except DataError as error:
                raise DataError(str(error).replace("cost", "dose", 1)) from None
        known = ~np.isnan(values)
        return rows, _with_gaps(self._effects.curve(values[known]), known)

    def predict(  # type: ignore[override]
        self, data: Data | None = None, *, dose: float | PerRow | None = None
    ) -> pd.Series:
        """Predict the effect of a dose on each row, against the lowest dose tried.

        Parameters
        ----------
        data : DataFrame or array, optional
            By default the fitted rows.
        dose : float, str or array, optional
            One for all rows, or one for each. By default each row's best.

        Returns
        -------
        Series
            NaN for an incomplete row. ``get_prediction`` adds intervals.
        """
        rows, basis = self._basis_at(data, dose)
        effect = (self._effects(rows.design) * basis).sum(axis=0)
        return pd.Series(effect, rows.labels, name="effect")

    def recommend(  # type: ignore[override]
        self,
        data: Data | None = None,
        *,
        cost: DoseCost | None = None,
        menu: ArrayLike | None = None,
        budget: float | None = None,
        rng: Seed = None,
    ) -> pd.Series:
        """Return each row's most profitable dose, within the range that was tried.

        Parameters
        ----------
        data : DataFrame or array, optional
            By default the fitted rows.
        cost : float, str, array or callable, optional
            A cost to use in place of the model's, without refitting.
        menu : sequence of float, optional
            The only doses on offer. By default those tried, if they were a few levels
            and the curve has a term for each; otherwise a fine grid over their range.
        budget : float, optional
            The most to spend in all. It is never exceeded.
        rng : int or numpy.random.Generator, optional
            Draw at random among rows that are tied where the budget runs out. By
            default the earlier rows get the larger dose.

        Returns
        -------
        Series
            NaN for an incomplete row, which a warning counts.
        """
        request = Request.checked(budget, None, rng)
        rows = self._rows(data)
        scores, known, places = self._list_doses(rows, cost, menu, request)
        dose = _with_gaps(scores.menu.doses[places], known)
        return pd.Series(dose, rows.labels, name="dose")

    def augment(  # type: ignore[override]
        self,
        data: Frame,
        *,
        cost: DoseCost | None = None,
        menu: ArrayLike | None = None,
        budget: float | None = None,
        alpha: float = 0.05,
        prefix: str = "",
        rank: bool = False,
        rng: Seed = None,
    ) -> Any:
        """Return a copy of a frame with each row's dose, and what it is worth.

        Parameters
        ----------
        data : DataFrame
            From pandas, polars or Arrow; or a dict of columns.
        cost, menu, budget, rng : optional
            As for ``recommend``.
        alpha : float
            Intervals cover with probability ``1 - alpha``.
        prefix : str
            Put before each new name. A name that the frame has already is refused.
        rank : bool
            Add ``rank``, the order in which a growing budget raises rows above their
            cheapest dose, from 1.

        Returns
        -------
        frame
            Of the same kind, with the dose in ``treat``, and its ``effect`` and
            ``profit``. If the rule has intervals, also ``effect_lower`` and
            ``effect_upper``.
        """
        request = Request.checked(budget, None, rng)
        errors = self._errors_root()
        multiple = critical_value(alpha, math.inf if errors is None else errors[1])
        rows = self._rows(data if col.is_dask(data) else as_frame(data))
        scores, known, places = self._list_doses(rows, cost, menu, request)
        basis = scores.menu.basis[:, places]
        effect = (scores.coefficients * basis).sum(axis=0)
        columns = {"effect": effect}
        if errors is not None:
            design = rows.design[:, known]
            roots = np.split(errors[0], len(basis))
            loadings = sum(r.T @ design * b for r, b in zip(roots, basis, strict=True))
            margin = multiple * np.linalg.norm(loadings, axis=0)
            columns.update(effect_lower=effect - margin, effect_upper=effect + margin)
        at_lowest = self._cost_curve(cost)(self._effects.candidates[:1])
        extra_cost = scores.price * (scores.menu.costs[places] - at_lowest)
        columns["profit"] = effect - extra_cost
        columns["treat"] = scores.menu.doses[places]
        if check_flag("rank", rank):
            raised = places != scores.cheapest()
            columns["rank"] = purchase_ranks(scores.first_merit(), raised, request.ties)
        return with_columns(
            data, {prefix + name: _with_gaps(v, known) for name, v in columns.items()}
        )

    def to_sql(  # type: ignore[override]
        self,
        table: str,
        dialect: str = "duckdb",
        *,
        cost: DoseCost | None = None,
        menu: ArrayLike | None = None,
        budget: float | None = None,
        prefix: str = "",
    ) -> str:
        """Write a query that gives each row of a table its dose.

        It selects the table's columns, the dose as ``treat``, and its ``effect``. Both
        are NULL for a row that cannot be scored, and for every row if even the cheapest
        doses exceed the budget. Needs the extra ``sql``.

        Parameters
        ----------
        table, dialect, prefix : str
            As for :meth:`TargetingRule.to_sql`.
        cost, menu, budget : optional
            As for ``recommend``. Under a budget, a menu of more than 41 doses is
            thinned evenly, with a warning.

        Returns
        -------
        str
            One SELECT statement, with no parameters and no semicolon.
        """
        limits = Limits.checked(budget, None)
        offered = self._menu(menu, cost)
        self._warn_before_deployment("its query")
        if limits.any and len(offered.doses) > _MOST_IN_SQL:
            warn(
                f"Under a budget the query chooses among {_MOST_IN_SQL} of the "
                f"{len(offered.doses)} doses, so its doses are only near those of "
                "recommend. For the same list, give both a menu= no longer than that.",
                DataWarning,
            )
            places = np.linspace(0, len(offered.doses) - 1, _MOST_IN_SQL).round()
            offered = Menu(*(values[..., places.astype(int)] for values in offered))
        price = price_of(cost)
        if price is None and isinstance(self._rule.cost, dict):  # as a file stores it
            price = next(iter(self._rule.cost.values()))
        query = open_query(self._rule, table, dialect, price, ONE_COST, prefix, limits)
        from pacate._dose.query import dose_query

        return dose_query(query, self._effects, offered, limits.budget)


def _with_gaps(values: Array, known: Array) -> Array:
    """Spread the complete rows' values over all rows, with NaN for the others."""
    spread = np.full((*values.shape[:-1], len(known)), np.nan)
    spread[..., known] = values
    return spread
