"""What an evaluation says of a ranking: its curves, their areas, and calibration."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pacate._backends.blocks import ArrayBlocks, Blocks, fold_splits
from pacate._data.experiment import ExperimentInfo
from pacate._inference.estimate import (
    Estimate,
    band_critical_value,
    critical_value,
    labelled_estimates,
    scalar_estimate,
    square_root,
)
from pacate._outcomes.mean_covariance import Means
from pacate._policy.allocation import Limits
from pacate._policy.forecast import Lister
from pacate._policy.frontier import SpendFrontier
from pacate._policy.listed_rows import ListedRows
from pacate._policy.statistics import (
    CalibrationTest,
    Ranking,
    calibration_line,
    calibration_test,
)
from pacate._typing import Array
from pacate._util import check_choice, check_count, check_number
from pacate.exceptions import NotApplicableError


def widened(means: Means, source: str) -> Means:
    """Double the covariance of estimates that come from cross-validation."""
    # Each fold trains the others' rules, so the folds' estimates are correlated.
    # A rule that is nearly linear in its training rows ties the folds only in pairs.
    # Their covariances then add at most as much again as their variances.
    factor = 2 if source == "cross-validation" else 1
    return replace(means, cov=factor * means.cov)


class RankingMixin:
    """The methods of an evaluation that need predicted effects to rank by."""

    source: str
    _info: ExperimentInfo
    _given: Blocks[ListedRows] | None  # the rows, with their decisions and any effects
    _ranked = True  # false for plain decisions

    @property
    def _rows(self) -> Blocks:
        """The rows, with the effect and the cost of treating each."""
        return self._all_rows().map(ListedRows.per_offer)

    def _all_rows(self) -> Blocks:
        if self._given is None:
            raise NotApplicableError(
                "This evaluation's rows stayed with Dask when it was pickled. It "
                "keeps its table; evaluate again for the rest."
            )
        return self._given

    def _widen(self, means: Means) -> Means:
        return widened(means, self.source)

    def _need_ranks(self) -> None:
        if not self._ranked:
            raise NotApplicableError(
                "Plain decisions rank no rows, so they have no curves or "
                "calibration. Use table and compare, or evaluate predicted effects."
            )

    def _best(self, net: bool) -> Blocks:
        """Return the rows as if each had only its best treated arm.

        Unless ``net``, an offer's Y* is that of the outcome alone.
        """
        self._need_ranks()

        def best(block: ListedRows) -> ListedRows:
            rows = block.per_offer()
            if not net:
                rows = replace(
                    rows, transformed=block.transformed, ipw_part=block.ipw_part
                )
            if len(rows.cost) == 1:
                return rows
            return rows.with_one_treated_arm(
                (rows.predicted - rows.cost).argmax(axis=0)
            )

        return self._all_rows().map(best)

    def _rank(self, net: bool) -> Ranking:
        def priority(block: ListedRows) -> Array:
            return block.predicted[0] - block.cost[0] if net else block.predicted[0]

        blocks = self._best(net)
        sampling = self._info.sampling
        if not (isinstance(blocks, ArrayBlocks) and self.source == "cross-validation"):
            return Ranking(blocks, priority, sampling)
        # A refit's errors are negatively correlated with the fold that it left out, so
        # predictions are comparable only within a fold.
        ranks = np.empty(len(blocks.rows))
        for _, inside in fold_splits(blocks.rows):
            ranks[inside] = -Ranking(
                ArrayBlocks(blocks.rows.take(inside)), priority, sampling
            ).midpoints()
        return Ranking(blocks, lambda _: ranks, sampling)

    @cached_property
    def _by_effect(self) -> Ranking:
        return self._rank(False)

    def _curve(self, net: bool, alpha: float, simultaneous: bool) -> pd.DataFrame:
        shares = np.linspace(0, 1, 101)
        ranking = self._rank(True) if net else self._by_effect
        means = self._widen(ranking.curve(shares, net))
        table = _with_band(
            means, pd.Index(shares.round(2), name="share"), alpha, simultaneous
        )
        return table.assign(random=shares * means.mean[-1])

    def spend_curve(
        self,
        budgets: ArrayLike | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the total profit that each budget buys on these rows.

        Each total is that of ``evaluate`` under that budget. This evaluation's own
        limits play no part. On Dask, rows of nearly the same return are taken as tied.

        Parameters
        ----------
        budgets : float or sequence of float, optional
            By default 51 of them, up to what the rule spends without a limit.
        alpha, simultaneous : optional
            As for ``profit_curve``.

        Returns
        -------
        DataFrame
            By budget: the total ``value`` with ``se``, ``lower`` and ``upper``, and the
            ``spend``, which stops short of a budget that is not worth using up.
        """
        self._need_ranks()
        if not (self._info.sample.cost.high > 0).any():
            raise NotApplicableError(
                "spend_curve needs a cost, and every cost here is 0. Pass cost=, or "
                "use profit_curve."
            )
        rows = self._all_rows()
        by_fold = self.source == "cross-validation"
        frontier = SpendFrontier(rows, self._info, by_fold)
        if budgets is None:
            budgets = np.unique(np.linspace(0, frontier.edges[-1], 51))
        checked = [
            check_number("budgets", b, 0, ends="[]") for b in np.ravel(budgets).tolist()
        ]
        means = self._widen(frontier.curve(np.array(checked)))
        spend = np.minimum(checked, frontier.edges[-1])
        if isinstance(rows, ArrayBlocks):
            # The frontier gives the errors, but divides the row on which a list ends.
            lister = Lister(rows, self._info, by_fold)
            totals = [lister.totals(lister(Limits(budget))) for budget in checked]
            means = replace(means, mean=np.array([total.gain for total in totals]))
            spend = np.minimum(checked, [total.spend for total in totals])
        table = _with_band(means, pd.Index(checked, name="budget"), alpha, simultaneous)
        return table.assign(spend=spend)

    def profit_curve(
        self, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the profit per row from treating each top share by predicted profit.

        Parameters
        ----------
        alpha : float
            The band covers with probability ``1 - alpha``.
        simultaneous : bool
            Cover the whole curve at once, not each share by itself.

        Returns
        -------
        DataFrame
            By share from 0 to 1: ``value``, ``se``, ``lower``, ``upper``, and
            ``random``, the value of treating that share at random.
        """
        return self._curve(True, alpha, simultaneous)

    def qini_curve(
        self, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the extra outcome per row from treating each top share by effect.

        Costs are left out. Parameters and columns are those of ``profit_curve``.
        """
        return self._curve(False, alpha, simultaneous)

    def rate(self, weighting: str = "autoc") -> Estimate:
        """Estimate the rank-weighted average effect, which is 0 for a useless ranking.

        Parameters
        ----------
        weighting : {"autoc", "qini"}
            The area under the top share's excess effect, which stresses the top;
            or the area between the Qini curve and random targeting.

        Returns
        -------
        Estimate
            Its ``pvalue`` tests that the ranking is unrelated to the effect.
        """
        names = ["autoc", "qini"]
        return scalar_estimate(
            self._areas, names.index(check_choice("weighting", weighting, names))
        )

    @cached_property
    def _areas(self) -> Means:
        return self._widen(self._by_effect.areas())

    def quantile_effects(self, bins: int = 5, alpha: float = 0.05) -> pd.DataFrame:
        """Return the average effect in equal groups by predicted effect.

        Each is ``E[Y* | group]``: the sorted group average effects of Chernozhukov,
        Demirer, Duflo and Fernandez-Val (2025).

        Parameters
        ----------
        bins : int
            Number of groups. Tied rows are shared among the groups that they span.
        alpha : float
            Intervals cover with probability ``1 - alpha``.

        Returns
        -------
        DataFrame
            From the lowest predictions, group 1, up: the mean ``predicted`` effect,
            and the observed ``value`` with ``se``, ``pvalue``, ``lower``, ``upper``.
        """
        edges = np.linspace(0, 1, check_count("bins", bins, 1) + 1)
        per_bin = np.diff(np.eye(bins + 1), axis=0)[::-1] * bins
        means = self._widen(self._by_effect.curve(edges, False).combine(per_bin))
        index = pd.RangeIndex(1, bins + 1, name="quantile")
        table = labelled_estimates(means, index).summary_frame(alpha)
        predicted = per_bin @ self._by_effect.cumulate(self._by_effect.effect, edges)
        table.insert(0, "predicted", predicted)
        return table

    def test_calibration(self) -> CalibrationTest:
        """Test that effects equal predictions in level, and rise with them one for one.

        Returns
        -------
        CalibrationTest
            With ``statistic`` and ``pvalue``, and the ``bias`` and ``slope``.
        """
        blocks = self._best(False)
        folds = 1
        if self.source == "cross-validation":
            folds += blocks.reduce(
                lambda block: int(np.max(np.asarray(block.fold))), max
            )
        return calibration_test(
            self._widen(calibration_line(blocks, self._info.sampling, folds))
        )


def _with_band(
    means: Means, index: pd.Index, alpha: float, simultaneous: bool
) -> pd.DataFrame:
    multiple = critical_value(alpha, means.df)
    if simultaneous and (varies := means.se > 1e-12 * means.se.max()).any():
        root = square_root(means.cov[np.ix_(varies, varies)])
        multiple = band_critical_value(root, alpha, means.df)
    margin = multiple * means.se
    columns = {"value": means.mean, "se": means.se}
    columns.update(lower=means.mean - margin, upper=means.mean + margin)
    return pd.DataFrame(columns, index)
