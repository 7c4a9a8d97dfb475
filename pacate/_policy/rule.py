"""A fitted rule: effects for new rows, and the decisions that follow from them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd

from pacate._frames import columns as col
from pacate._frames.extend import with_columns
from pacate._frames.table import as_frame
from pacate._inference.estimate import critical_value
from pacate._pickling.state import public
from pacate._policy.allocation import Limits, warn_if_free
from pacate._policy.effects import Rule
from pacate._policy.explanation import Explanation, explain_rows
from pacate._policy.lazy_scoring import check_scorable, map_lazily, map_under_limits
from pacate._policy.lists import (
    Choice,
    Request,
    choose,
    first_merit,
    purchase_ranks,
    warn_if_incomplete,
)
from pacate._policy.query import write_rule_query
from pacate._policy.rows import Rows, new_rows
from pacate._policy.scoring import Scored
from pacate._typing import Array, DaskFrame, Data, Frame, PerArm, Seed
from pacate._util import check_count, check_flag, listing
from pacate.exceptions import NotApplicableError

# Gives a partition's part of a list that was drawn up for all of them.
Settled = Callable[[Scored], Choice]


class Extras(NamedTuple):
    """What ``augment`` adds besides the effects and the decisions."""

    margins: Callable[[Array], Array] | None  # of intervals, from the design
    rank: bool
    prefix: str


@public("pacate.results")
class TargetingRule:
    """A fitted rule without its data, as :func:`pacate.load` returns it.

    The results of every model extend it.

    Attributes
    ----------
    sigma : float
        The scale that the rule was fitted with.
    arms : tuple
        The arms' labels, the control first.
    """

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self.sigma = rule.sigma
        self.arms = rule.arms

    @property
    def columns(self) -> list[str]:
        """The columns of the data that ``predict`` reads."""
        return self._rule.design.columns

    def __repr__(self) -> str:
        return f"<TargetingRule on {listing(self.columns) or 'no columns'}>"

    def _fitted_rows(self) -> Rows:
        raise TypeError("data is required: a stored rule holds no rows.")

    def _rows(self, data: Data | None, transform: bool = True) -> Rows:
        if data is None:
            return self._fitted_rows()
        return new_rows(self._rule, data, transform)

    @overload
    def predict(
        self, data: DaskFrame, calibrated: bool = ..., *, cost: PerArm | None = ...
    ) -> Any: ...

    @overload
    def predict(
        self,
        data: Data | None = ...,
        calibrated: bool = ...,
        *,
        cost: PerArm | None = ...,
        exog: Data | None = ...,
        transform: bool = ...,
    ) -> pd.Series: ...

    def predict(
        self,
        data: Any = None,
        calibrated: bool = False,
        *,
        cost: PerArm | None = None,
        exog: Data | None = None,
        transform: bool = True,
    ) -> Any:
        """Predict the effect of treatment for each row.

        Parameters
        ----------
        data : DataFrame or array, optional
            Rows with the formula's variables, or with the columns of ``exog``. By
            default, the fitted rows. A Dask DataFrame gives a lazy result.
        calibrated : bool
            Return ``cost + a * (effect - cost)``, with the slope ``a`` that best
            predicts the transformed outcome. The same rows exceed the cost, and the
            magnitudes suit forecasting.
        cost : float, str or array, optional
            The rows' costs, if ``calibrated`` and the model's were an array.
        exog : optional
            statsmodels' name for ``data``.
        transform : bool
            If false, ``data`` is the design matrix itself, as in statsmodels.

        Returns
        -------
        Series or DataFrame
            With the index of ``data``, and NaN for an incomplete row. Several
            treated arms get a column each.

        Examples
        --------
        >>> from pacate import ProfitAlignedCATE, datasets
        >>> res = ProfitAlignedCATE.from_formula(
        ...     "y ~ x + I(x**2)", datasets.make_simple(rng=0), treatment="w", cost=1,
        ...     outcome_model="linear",
        ... ).fit()
        >>> res.predict({"x": [0, 1]}).round(1).tolist()
        [1.0, 2.0]
        """
        rule = self._rule
        data = data_or_exog(data, exog)
        check_flag("calibrated", calibrated)
        if cost is not None and not calibrated:
            raise ValueError("cost matters to predict only with calibrated=True.")
        if calibrated and not rule.calibration > 0:
            raise ValueError(
                f"The calibration slope is {rule.calibration:.3g}, not positive: rows "
                "predicted to gain more from treatment did not, so no rescaling keeps "
                "the decisions. Use a larger sigma or other terms, or forecast from "
                "the average effect."
            )
        if col.is_dask(data):
            check_scorable(rule.design, cost)
            options: Any = {
                "calibrated": calibrated,
                "cost": cost,
                "transform": transform,
            }
            return map_lazily(data, partial(TargetingRule(rule).predict, **options))
        rows = self._rows(data, transform)
        effect = rule.predict(rows.design)
        if calibrated:
            costs = rows.costs(cost)
            effect = costs + rule.calibration * (effect - costs)
        return rule.label(effect, rows.labels)

    @overload
    def recommend(
        self,
        data: DaskFrame,
        *,
        cost: PerArm | None = ...,
        budget: float | None = ...,
        share: float | None = ...,
        rng: Seed = ...,
    ) -> Any: ...

    @overload
    def recommend(
        self,
        data: Data | None = ...,
        *,
        cost: PerArm | None = ...,
        budget: float | None = ...,
        share: float | None = ...,
        rng: Seed = ...,
    ) -> pd.Series: ...

    def recommend(
        self,
        data: Any = None,
        *,
        cost: PerArm | None = None,
        budget: float | None = None,
        share: float | None = None,
        rng: Seed = None,
    ) -> Any:
        """Say whom to treat: the rows whose predicted effect is at least the cost.

        No row is treated at a predicted loss. An incomplete row is not treated, and a
        warning counts such rows. Each row is one unit to be treated, whatever its
        sampling weight.

        Parameters
        ----------
        data : DataFrame or array, optional
            As for ``predict``.
        cost : float, str, array or mapping, optional
            A cost to use in place of the model's, without refitting.
        budget : float, optional
            The most to spend in all. Rows are taken by predicted return per unit
            of cost, passing over any that no longer fit. With ``takeup``, a row
            spends its cost times its expected take-up.
        share : float, optional
            The largest share of the complete rows to treat. Those with the highest
            predicted profit are taken.
        rng : int or numpy.random.Generator, optional
            Draw at random among rows that are tied where a limit runs out. By default
            the earlier rows are taken.

        Returns
        -------
        Series
            True where to treat. With several arms, the label of the best arm or of
            the control.

        Warns
        -----
        DataWarning
            If, without ``rng``, the order of tied rows decides a tenth of the list.

        Examples
        --------
        >>> from pacate import BayesianCATE, datasets
        >>> trial, holdout = datasets.make_simple(rng=0), datasets.make_simple(rng=1)
        >>> res = BayesianCATE.from_formula("y ~ x", trial, treatment="w", cost=1).fit()
        >>> int(res.recommend(holdout, budget=250).sum())
        250
        """
        request = Request.checked(budget, share, rng)
        return self._present(TargetingRule._recommend, data, cost, request)

    def _recommend(
        self,
        data: Data | None,
        cost: PerArm | None,
        request: Request,
        settled: Settled | None = None,
    ) -> pd.Series:
        rows = self._rows(data)
        _, choice = self._list(rows, cost, request, settled)
        return self._rule.label_arms(choice.arm, rows.labels)

    def _present(
        self,
        method: Callable[..., Any],
        data: Any,
        cost: PerArm | None,
        request: Request,
    ) -> Any:
        """Apply a method to rows in memory, or lazily to each partition."""
        if not col.is_dask(data):
            return method(self, data, cost, request)
        check_scorable(self._rule.design, cost)
        bare = TargetingRule(self._rule)  # which travels to the workers without the fit

        def score(part: pd.DataFrame) -> Scored:
            rows = bare._rows(part)
            rows.refuse_counts()
            return bare._rule.score(rows.design, rows.costs(cost))

        present = partial(method, bare, cost=cost, request=Request())
        return map_under_limits(data, score, present, request)

    def _score(
        self, rows: Rows, cost: PerArm | None, limits: Limits, size: Array | None = None
    ) -> Scored:
        """Score rows, and warn of incomplete ones, or of a budget without costs."""
        costs = rows.costs(cost)
        scored = self._rule.score(rows.design, costs, size)
        warn_if_free(not costs.size or bool(np.nan_to_num(costs).any()), limits)
        warn_if_incomplete(scored.complete, rows.labels, "are not treated")
        return scored

    def _list(
        self, rows: Rows, cost: PerArm | None, request: Request, settled: Settled | None
    ) -> tuple[Scored, Choice]:
        if request.limits.any:
            rows.refuse_counts()
        scored = self._score(rows, cost, request.limits)
        return scored, settled(scored) if settled else choose(scored, request)

    def explain(
        self,
        data: Data | None = None,
        *,
        max_depth: int = 3,
        cost: PerArm | None = None,
        budget: float | None = None,
        share: float | None = None,
    ) -> Explanation:
        """Describe the rule by a shallow tree over the original columns.

        If a limit runs out inside a large tie, it says that any of those rows will do.

        Parameters
        ----------
        data : DataFrame or array, optional
            The rows to describe it on. By default the fitted ones.
        max_depth : int
            The most conditions in a line.
        cost, budget, share : optional
            As for ``recommend``.

        Returns
        -------
        Explanation
            Print it, or show it in a notebook.
        """
        depth = check_count("max_depth", max_depth, 1)
        rule = self._rule
        if col.is_dask(data):
            raise NotApplicableError(
                "explain is not supported with Dask. Pass a sample: "
                "data.sample(frac=...).compute()."
            )
        limits = Limits.checked(budget, share)
        rows = self._rows(data)
        counts = rows.counts()
        # A limit counts rows as ``recommend`` does, and the shares must agree with it.
        weights = counts if limits.any else rows.weights()
        rows = rows.only(~np.isnan(weights))
        scored = self._score(rows, cost, limits, np.nan_to_num(counts))
        return explain_rows(
            rule, rows, rows.costs(cost), scored, weights, limits, depth
        )

    def _errors_root(self) -> tuple[Array, float] | None:
        """Return a square root of the coefficients' covariance and its df, if any."""
        return None

    def _interval_margins(self, alpha: float) -> Callable[[Array], Array] | None:
        """Return a function from the design to each arm's half-widths, if any."""
        errors = self._errors_root()
        multiple = critical_value(alpha, math.inf if errors is None else errors[1])
        if errors is None:
            return None
        return partial(_margins, np.split(multiple * errors[0], len(self.arms) - 1))

    def augment(
        self,
        data: Frame,
        *,
        cost: PerArm | None = None,
        budget: float | None = None,
        share: float | None = None,
        alpha: float = 0.05,
        prefix: str = "",
        rank: bool = False,
        rng: Seed = None,
    ) -> Any:
        """Return a copy of a frame with the predictions and decisions as columns.

        Parameters
        ----------
        data : DataFrame
            From pandas, polars, Arrow or Dask; or a dict of columns.
        cost, budget, share, rng : optional
            As for ``recommend``.
        alpha : float
            Intervals cover with probability ``1 - alpha``.
        prefix : str
            Put before each new name. A name that the frame has already is refused.
        rank : bool
            Add ``rank``, each complete row's place in the order of purchase, from 1.
            The treated rows come first. The order is by return per unit of cost, or
            by profit if a share is what limits the list.

        Returns
        -------
        frame
            Of the same kind, with ``effect``; ``effect_lower`` and ``effect_upper``
            if the rule has intervals; ``profit``, the effect less the cost; and
            ``treat``. With several arms, ``effect_<arm>`` and so on, and the arm in
            ``treat``. ``profit`` is then that arm's, or for an untreated row the best
            arm's.

        Examples
        --------
        >>> from pacate import BayesianCATE, datasets
        >>> trial, holdout = datasets.make_simple(rng=0), datasets.make_simple(rng=1)
        >>> res = BayesianCATE.from_formula("y ~ x", trial, treatment="w", cost=1).fit()
        >>> res.augment(holdout[["x"]]).columns.tolist()
        ['x', 'effect', 'effect_lower', 'effect_upper', 'profit', 'treat']
        """
        request = Request.checked(budget, share, rng)
        if check_flag("rank", rank) and col.is_dask(data):
            raise NotApplicableError(
                "rank is not supported with Dask, since it sorts all the rows. Use "
                "budget or share to get the list, and rank its rows in memory."
            )
        extras = Extras(self._interval_margins(alpha), rank, prefix)
        method = partial(TargetingRule._augment, extras=extras)
        return self._present(method, data, cost, request)

    def _augment(
        self,
        data: Frame,
        cost: PerArm | None,
        request: Request,
        extras: Extras,
        settled: Settled | None = None,
    ) -> Any:
        rule = self._rule
        rows = self._rows(as_frame(data))
        scored, (arm, binding) = self._list(rows, cost, request, settled)
        effect = rule.predict(rows.design)
        margins = extras.margins and extras.margins(rows.design)
        columns = {}
        for k, label in enumerate(rule.arms[1:]):
            name = f"effect_{label}" if rule.multi_arm else "effect"
            columns[name] = effect[k]
            if margins is not None:
                columns[f"{name}_lower"] = effect[k] - margins[k]
                columns[f"{name}_upper"] = effect[k] + margins[k]
        gain = np.where(np.isneginf(scored.gain), 0, scored.gain)
        given = gain[arm - 1, np.arange(len(arm))]
        columns["profit"] = np.where(arm > 0, given, gain.max(axis=0))
        columns["treat"] = rule.label_arms(arm, rows.labels).to_numpy()
        if extras.rank:
            merit = first_merit(scored, binding, request.limits)
            columns["rank"] = purchase_ranks(merit, arm > 0, request.ties)
        return with_columns(data, {extras.prefix + k: v for k, v in columns.items()})

    def to_sql(
        self,
        table: str,
        dialect: str = "duckdb",
        *,
        cost: PerArm | None = None,
        prefix: str = "",
        budget: float | None = None,
        share: float | None = None,
    ) -> str:
        """Write a query that scores a table inside its database.

        It selects the table's columns, ``effect`` as from ``predict``, and ``treat``
        as from ``recommend``. Several treated arms get a column ``effect_<arm>`` each,
        and ``treat`` holds an arm's label. A row that cannot be scored has a NULL
        effect and is not treated. Needs the extra ``sql``.

        Parameters
        ----------
        table : str
            The name of a table or view, which may be qualified: ``"shop.customers"``.
        dialect : {"duckdb", "postgres", "sqlite", "bigquery", "snowflake", "spark"}
            The database to write for.
        cost : float, str or mapping, optional
            A cost to use in place of the model's: a number, the name of a column of
            the table, or one of these for each arm.
        prefix : str
            Put before the new columns' names, if the table has such columns already.
        budget, share : float, optional
            Limits on the list for the whole table, as for ``recommend``. Ties go to
            the row that the database reads first. The query never overspends, but it
            can leave unspent what would have bought a last few cheap rows.

        Returns
        -------
        str
            One SELECT statement, with no parameters and no semicolon.

        Raises
        ------
        NotApplicableError
            For a network, a model fitted to an array, or a term with no SQL form.
        """
        limits = Limits.checked(budget, share)
        self._warn_before_deployment("its query")
        return write_rule_query(self._rule, table, dialect, cost, prefix, limits)

    def _warn_before_deployment(self, copy: str) -> None:
        """Warn of anything about the fit that a copy of its rule will not show."""


def _margins(roots: list[Array], design: Array) -> Array:
    return np.array([np.linalg.norm(root.T @ design, axis=0) for root in roots])


def data_or_exog(data: Data | None, exog: Data | None) -> Data | None:
    if data is not None and exog is not None:
        raise TypeError("Give data or exog, not both: they are the same argument.")
    return exog if data is None else data
