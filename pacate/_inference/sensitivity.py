"""Bounds on an estimate under hidden confounding, in figures, words and a plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._inference.confounding import BiasMoments, Strength
from pacate._inference.estimate import critical_value
from pacate._pickling.state import public
from pacate._report import plots
from pacate._report.tables import FigureTable, Summary
from pacate._typing import Array, Axes, Figure, Figures, Label
from pacate._util import check_number, listing


class Confounder(NamedTuple):
    """The strength of a hidden confounder."""

    cf_y: float
    cf_d: float
    rho: float

    @classmethod
    def checked(cls, cf_y: float, cf_d: float, rho: float) -> Confounder:
        return cls(
            check_number("cf_y", cf_y, 0, 1),
            check_number("cf_d", cf_d, 0, 1),
            check_number("rho", rho, -1, 1, "[]"),
        )


class Target(NamedTuple):
    """A quantity to bound, and the value at which the decision would change."""

    label: Label
    name: str  # in a sentence
    threshold: float
    threshold_name: str


def benchmark_names(benchmark: str | Sequence[str] | None) -> list[str]:
    if benchmark is None:
        return []
    names = list(benchmark) if pd.api.types.is_list_like(benchmark) else [benchmark]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"benchmark must be a control's name or a list of them, not {benchmark!r}."
        )
    return [*map(str, names)]


def _bias_factor(cf_y: Figures, cf_d: Figures, rho: Figures) -> Array:
    """Return the largest bias, as a multiple of its scale."""
    with np.errstate(divide="ignore", invalid="ignore"):  # cf_d = 1 bounds nothing
        factor = np.abs(rho) * np.sqrt(np.divide(cf_y * cf_d, 1 - cf_d))
    return np.where(np.isnan(factor), 0.0, factor)


@public("pacate.results")
class Sensitivity:
    """How far hidden confounding could move an estimate.

    For a confounder that explains the share ``cf_y`` of the outcome's unexplained
    variance, and the share ``cf_d`` of the variance of the inverse propensity weights::

        |bias| <= |rho| sqrt(cf_y cf_d / (1 - cf_d)) sqrt(sigma2 nu2)

    The figures are numbers for one average effect. Otherwise they are Series, by arm
    or by comparison.

    Attributes
    ----------
    value : float or Series
        The estimate, if nothing is hidden.
    lower, upper : float or Series
        Its bounds under a confounder of this strength.
    threshold : float or Series
        Where the decision changes: the mean cost for an effect, and 0 for a gain.
    robustness_value : float or Series
        The ``cf_y``, and equal ``cf_d``, that could bring the estimate to that.
    cf_y, cf_d, rho : float
        The strength that was assumed.
    benchmark : DataFrame or None
        The ``cf_y``, ``cf_d`` and ``rho`` of the controls that were named, and the
        ``lower`` and ``upper`` bounds under a hidden confounder with their ``cf_y`` and
        ``cf_d``, at the assumed ``rho``.
    """

    def __init__(
        self,
        moments: BiasMoments,
        targets: Sequence[Target],
        confounder: Confounder,
        single: bool,
        controls: Sequence[str] = (),
        strength: Strength | None = None,
    ) -> None:
        self._moments = moments
        self._single = single
        self._controls = controls
        self._index = pd.Index([t.label for t in targets], tupleize_cols=False)
        self._names = [target.name for target in targets]
        self._threshold_names = [target.threshold_name for target in targets]
        self._thresholds = np.array([target.threshold for target in targets])
        self.cf_y, self.cf_d, self.rho = confounder
        self.value = self._label(moments.estimate)
        self.threshold = self._label(self._thresholds)
        self.lower, self.upper = map(self._label, self._bounds(self.cf_y, self.cf_d))
        self.robustness_value = self._label(self._robustness())
        self.benchmark: pd.DataFrame | None = None
        if strength is not None:
            lower, upper = self._bounds(strength.cf_y, strength.cf_d)
            columns = {**strength._asdict(), "lower": lower, "upper": upper}
            self.benchmark = pd.DataFrame(columns, self._index)

    def _label(self, values: Array) -> Figures:
        return float(values[0]) if self._single else pd.Series(values, self._index)

    def _bounds(self, cf_y: Figures, cf_d: Figures) -> tuple[Array, Array]:
        bias = _bias_factor(cf_y, cf_d, self.rho) * self._moments.scale
        return self._moments.estimate - bias, self._moments.estimate + bias

    def _robustness(self) -> Array:
        """Solve r / sqrt(1 - r) = distance / (|rho| scale) for r."""
        distance = np.abs(self._moments.estimate - self._thresholds)
        reach = abs(self.rho) * self._moments.scale
        denominator = distance + np.hypot(distance, 2 * reach)
        return 2 * distance / np.where(denominator > 0, denominator, 1)

    def conf_int(self, alpha: float = 0.05) -> tuple[Figures, Figures]:
        """Return confidence limits: one below ``lower``, and one above ``upper``.

        Each is one-sided, of level ``1 - alpha``, since a confounder biases the
        estimate in one direction only.
        """
        moments = self._moments
        alpha = check_number("alpha", alpha, 0, 0.5, "()")
        critical = critical_value(2 * alpha, moments.means.df)
        factor = float(_bias_factor(self.cf_y, self.cf_d, self.rho))
        lower, upper = self._bounds(self.cf_y, self.cf_d)
        return (
            self._label(lower - critical * moments.shifted_se(-factor)),
            self._label(upper + critical * moments.shifted_se(factor)),
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, bounds, confidence limits and robustness values."""
        lower_limit, upper_limit = self.conf_int(alpha)
        columns = {
            "value": self.value,
            "lower": self.lower,
            "upper": self.upper,
            "lower_limit": lower_limit,
            "upper_limit": upper_limit,
            "robustness_value": self.robustness_value,
        }
        return pd.DataFrame(columns, self._index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the figures, and what they mean in words, as a printable summary."""
        table = self.summary_frame(alpha)
        notes = [
            f"The bounds allow for a hidden confounder that explains {self.cf_y:.1%} "
            f"of what the controls leave of the outcome, and {self.cf_d:.1%} of the "
            f"treatment's weights, with rho = {self.rho:g}. Each limit adds sampling "
            f"error, one-sided at {100 * (1 - alpha):g}%.",
            *(self._finding(i, table.iloc[i]) for i in range(len(table))),
        ]
        names = ["estimate", "lower", "upper", "low limit", "high limit", "robustness"]
        tables = [FigureTable(table.set_axis(names, axis=1))]
        if self.benchmark is not None:
            tables.append(FigureTable(self.benchmark, "Benchmark"))
            notes.append(self._benchmark_finding(self.benchmark))
        return Summary("Sensitivity to Hidden Confounding", tables, notes)

    def _finding(self, i: int, row: pd.Series) -> str:
        threshold = self._thresholds[i]
        name = self._names[i]
        name = name[0].upper() + name[1:]
        if not self._moments.scale[i] and row["value"] == threshold:
            return f"{name} is 0 whatever is hidden: the two treat the same rows."
        if row["lower"] <= threshold <= row["upper"]:
            verdict = "The confounder above could reverse the decision."
        elif row["lower_limit"] <= threshold <= row["upper_limit"]:
            verdict = "With sampling error, the one above could reverse the decision."
        else:
            verdict = "The decision withstands the one above, and sampling error."
        move = "fall" if row["value"] > threshold else "rise"
        return (
            f"{name} could {move} to "
            f"{self._threshold_names[i]} if a confounder explained "
            f"{row['robustness_value']:.1%} of both. {verdict}"
        )

    def _benchmark_finding(self, table: pd.DataFrame) -> str:
        reversed_ = (table["lower"] <= self._thresholds) & (
            self._thresholds <= table["upper"]
        )
        reversed_ &= self._moments.scale > 0
        start = f"A hidden confounder as strong as {listing(self._controls)}"
        if not reversed_.any():
            return f"{start} could not by itself reverse the decision."
        which = [name for name, hit in zip(self._names, reversed_, strict=True) if hit]
        return f"{start} could reverse the decision on {' and on '.join(which)}."

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def plot(self, which: Label | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw contours of the bound that is nearer the threshold.

        Parameters
        ----------
        which : label, optional
            The arm or comparison, if there are several. By default the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        labels = self._index.tolist()
        if which is not None and which not in labels:
            raise ValueError(f"which must be one of {listing(labels)}, not {which!r}.")
        i = 0 if which is None else labels.index(which)
        marks = {"Assumed": (self.cf_d, self.cf_y)}
        if self.benchmark is not None:
            row = self.benchmark.iloc[i]
            marks[f"As strong as {', '.join(self._controls)}"] = row.cf_d, row.cf_y
        furthest = max(self._robustness()[i], np.max([*marks.values()]), 0.02)
        shares = np.linspace(0, min(1.6 * furthest, 0.99), 121)
        estimate = self._moments.estimate[i]
        threshold = self._thresholds[i]
        bias = _bias_factor(shares[:, None], shares, self.rho) * self._moments.scale[i]
        side, sign = ("Lower", -1) if estimate >= threshold else ("Upper", 1)
        return plots.contours(
            pd.DataFrame(estimate + sign * bias, shares, shares),
            threshold,
            f"The decision changes, at {threshold:.4g}",
            marks,
            f"{side} bound on {self._names[i]}",
            ax,
        )
