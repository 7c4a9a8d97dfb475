"""An estimate with its standard error, and critical values for intervals and bands."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pacate._outcomes.mean_covariance import Means
from pacate._pickling.state import public
from pacate._report.tables import for_notebook
from pacate._typing import Array, ByArmTable, Figures, Label
from pacate._util import check_number

_BAND_DRAWS = 20_000
_MOST_BAND_POINTS = 20_000


def reference(df: Figures) -> Any:
    """Return Student's t, or the normal for infinite degrees of freedom."""
    return stats.norm() if np.isinf(df).all() else stats.t(df)


def critical_value(alpha: float, df: Figures) -> Figures:
    value = reference(df).isf(check_number("alpha", alpha, 0, 1, "()") / 2)
    return value if np.ndim(value) else float(value)


def band_critical_value(loadings: Array, alpha: float, df: float) -> float:
    """Return the multiple of the standard errors that covers all points at once.

    Point i's error is ``loadings[i]`` times a standard normal vector. The value
    is the quantile of the largest t ratio, or Scheffe's bound on it where the
    points are too many to simulate.
    """
    pointwise = critical_value(alpha, df)
    lengths = np.linalg.norm(loadings, axis=1)
    directions = pd.DataFrame(loadings[lengths > 0] / lengths[lengths > 0, None])
    directions = directions.drop_duplicates().to_numpy()
    points, rank = directions.shape
    if points < 2:
        return pointwise
    if points > _MOST_BAND_POINTS:
        if math.isinf(df):
            return math.sqrt(stats.chi2.isf(alpha, rank))
        return math.sqrt(rank * stats.f.isf(alpha, rank, df))
    generator = np.random.default_rng(0)  # an integral: the same on every call
    draws = generator.standard_normal((rank, _BAND_DRAWS))
    if math.isfinite(df):
        draws /= np.sqrt(generator.chisquare(df, _BAND_DRAWS) / df)
    chunks = np.array_split(directions, math.ceil(points / 200))
    largest = np.max([np.abs(chunk @ draws).max(axis=0) for chunk in chunks], axis=0)
    return max(float(np.quantile(largest, 1 - alpha)), pointwise)


def square_root(cov: Array) -> Array:
    """Return L with ``L @ L.T == cov``, for a covariance that may be singular."""
    values, eigvecs = np.linalg.eigh(cov)
    return eigvecs * np.sqrt(np.maximum(values, 0))


@public("pacate.results")
@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """An estimate with its standard error, or a labelled set of them.

    Attributes
    ----------
    value, se : float or Series
        The estimate and its standard error.
    df : float or Series
        Degrees of freedom of the t distribution; infinite for the normal.
    """

    value: Figures
    se: Figures
    df: Figures = math.inf

    @property
    def statistic(self) -> Figures:
        """The estimate over its standard error; NaN if both are zero."""
        with np.errstate(all="ignore"):
            return np.divide(self.value, self.se)

    @property
    def pvalue(self) -> Figures:
        """Two-sided p-value for a true value of zero."""
        pvalues = 2 * reference(self.df).sf(np.abs(self.statistic))
        return (
            pd.Series(pvalues, self.value.index) if np.ndim(pvalues) else float(pvalues)
        )

    def conf_int(self, alpha: float = 0.05) -> tuple[Figures, Figures]:
        """Return the lower and upper ends of the ``1 - alpha`` interval."""
        margin = critical_value(alpha, self.df) * self.se
        return self.value - margin, self.value + margin

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``value``, ``se``, ``pvalue``, ``lower`` and ``upper`` as columns."""
        lower, upper = self.conf_int(alpha)
        columns = {"value": self.value, "se": self.se, "pvalue": self.pvalue}
        index = None if np.ndim(self.value) else [0]
        return pd.DataFrame({**columns, "lower": lower, "upper": upper}, index)

    def _repr_html_(self) -> str:
        return for_notebook(
            self.summary_frame().to_html(index=bool(np.ndim(self.value)))
        )

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return repr(self.summary_frame())
        lower, upper = self.conf_int()
        return (
            f"{self.value:.4g} (se {self.se:.3g}, 95% interval {lower:.4g} to "
            f"{upper:.4g}, p = {self.pvalue:.3f})"
        )


@public("pacate.results")
@dataclass(frozen=True, repr=False, eq=False)
class ComplierEffect(Estimate):
    """The average effect per unit of take-up, on those whom the offer moves.

    Attributes
    ----------
    value, se : float
        That effect, which is the ratio of the next two, and its standard error.
    outcome, takeup : Estimate
        The offer's average effects on the outcome and on take-up.
    """

    outcome: Estimate = field(kw_only=True)
    takeup: Estimate = field(kw_only=True)

    def _parts(self) -> dict[str, Estimate]:
        return {
            "Per unit of take-up": Estimate(self.value, self.se, self.df),
            "Offer, on the outcome": self.outcome,
            "Offer, on take-up": self.takeup,
        }

    def __repr__(self) -> str:
        return "\n".join(
            f"{name + ':':23}{part!r}" for name, part in self._parts().items()
        )

    def _repr_html_(self) -> str:
        tables = {name: part.summary_frame() for name, part in self._parts().items()}
        return pd.concat(tables).droplevel(1).to_html()


def scalar_estimate(means: Means, i: int) -> Estimate:
    df = means.df if means.own_df is None else float(means.own_df[i])
    return Estimate(float(means.mean[i]), float(means.se[i]), df)


def labelled_estimates(means: Means, labels: Sequence[Label] | pd.Index) -> Estimate:
    df = means.df if means.own_df is None else pd.Series(means.own_df, labels)
    return Estimate(pd.Series(means.mean, labels), pd.Series(means.se, labels), df)


@public("pacate.results")
class Prediction:
    """Predicted effects with standard errors, as ``get_prediction`` returns them.

    Attributes
    ----------
    predicted_mean, se_mean : Series or DataFrame
        The effects and their standard errors; NaN for an incomplete row.
    simultaneous : bool
        Whether the intervals cover all the rows at once.
    """

    def __init__(
        self, mean: ByArmTable, loadings: Array, df: float, simultaneous: bool
    ) -> None:
        self.predicted_mean = mean
        self.se_mean = mean.copy()
        self.se_mean.iloc[:] = np.linalg.norm(loadings, axis=-1).reshape(mean.shape)
        self.simultaneous = simultaneous
        self._df = df
        self._loadings = (
            loadings.reshape(-1, loadings.shape[-1]) if simultaneous else None
        )

    def __repr__(self) -> str:
        return f"{self._title()}\n{self._displayed()!r}"

    def _repr_html_(self) -> str:
        table = self._displayed().to_html(max_rows=10, max_cols=20)
        return for_notebook(f"<p><strong>{self._title()}</strong></p>\n{table}")

    def _title(self) -> str:
        kind = "simultaneous" if self.simultaneous else "pointwise"
        rows = len(self.predicted_mean)
        return f"Prediction for {rows:,} row(s); summary_frame() adds {kind} intervals"

    def _displayed(self) -> pd.DataFrame:
        # Without the intervals, since a simultaneous band has to be simulated.
        parts = [self.predicted_mean, self.se_mean]
        return pd.concat(parts, axis=1, keys=["mean", "mean_se"])

    @property
    def predicted(self) -> ByArmTable:
        """The same as ``predicted_mean``."""
        return self.predicted_mean

    @property
    def se(self) -> ByArmTable:
        """The same as ``se_mean``."""
        return self.se_mean

    @property
    def var_pred_mean(self) -> ByArmTable:
        """The square of ``se_mean``."""
        return self.se_mean**2

    def _ends(self, alpha: float) -> tuple[ByArmTable, ByArmTable]:
        if self._loadings is None:
            multiple = critical_value(alpha, self._df)
        else:
            multiple = band_critical_value(self._loadings, alpha, self._df)
        margin = multiple * self.se_mean
        return self.predicted_mean - margin, self.predicted_mean + margin

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the ``1 - alpha`` intervals, with their two ends on the last axis."""
        return np.stack(self._ends(alpha), axis=-1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        With several arms, each of those has a column per arm.
        """
        parts = [self.predicted_mean, self.se_mean, *self._ends(alpha)]
        return pd.concat(
            parts, axis=1, keys=["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        )
