"""The table of sigmas that cross-validation tried, and the one it chose."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Generic, TypeVar, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pacate._fitting.newton import Solution
from pacate._fitting.optimizers import OptimizerOptions
from pacate._fitting.sigma_path import Choice, Search
from pacate._linear.base_model import BaseLinearModel
from pacate._linear.family import FoldFits
from pacate._pickling.state import public
from pacate._report import plots
from pacate._report.tables import FigureTable, ItemTable, Summary, sigma_labels
from pacate._typing import Array, Axes, Figure
from pacate._util import check_choice, check_count, check_number

R = TypeVar("R")  # the class of the model's results


class FitKeywords(OptimizerOptions, total=False):
    """The keywords of a linear model's ``fit``."""

    start_params: ArrayLike | None
    method: str
    maxiter: int
    cov_type: str | None
    cov_kwds: Mapping[str, object] | None
    use_t: bool | None
    progress: bool
    callback: Callable[[Array], object] | None


def check_search(
    sigmas: ArrayLike | None,
    alphas: ArrayLike | None,
    criterion: str,
    rule: str,
    cv: int,
) -> Search:
    def falling(name: str, values: ArrayLike, ends: str) -> tuple[float, ...]:
        listed = np.atleast_1d(values).tolist()
        if not listed:
            raise ValueError(f"{name} is empty. Give at least one, or leave it out.")
        distinct = {check_number(f"Each of {name}", v, 0, ends=ends) for v in listed}
        return tuple(sorted(distinct, reverse=True))

    return Search(
        None if sigmas is None else falling("sigmas", sigmas, "(]"),
        (0.0,) if alphas is None else falling("alphas", alphas, "[)"),
        criterion,
        rule,
        check_count("cv", cv, 2),
    )


@public("pacate.results")
class SigmaSelection(Generic[R]):
    """The result of ``select_sigma``.

    Attributes
    ----------
    sigma, alpha : float
        The chosen scale and ridge penalty.
    table : DataFrame
        One row per candidate, from the largest sigma down: held-out ``profit`` per
        row with its ``se``; ``mse`` against the transformed outcome; ``paired_se``,
        the standard error of the criterion's gap to the best; ``effective_nobs``;
        whether every fold ``converged``; and which was ``selected``.
    """

    _solution: Solution | None = None  # an older release's pickle has only ``_coef``

    def __init__(
        self, choice: Choice[FoldFits], search: Search, model: BaseLinearModel
    ) -> None:
        self._search = search
        self._model = model
        self.sigma = choice.best.sigma
        self.alpha = choice.best.alpha
        self._solution = choice.best.fit.solutions[0]
        self._coef = self._solution.coef
        usable = np.isin(range(len(choice.candidates)), choice.performance.index)
        sizes = [c.fit.solutions[0].effective_nobs for c in choice.candidates]
        self.table: pd.DataFrame = choice.table(
            effective_nobs=np.where(usable, sizes, np.nan), converged=usable
        )
        self.table.insert(1, "alpha", [c.alpha for c in choice.candidates])

    def __repr__(self) -> str:
        return f"<SigmaSelection: sigma={self.sigma:.4g}, alpha={self.alpha:g}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def fit(self, **keywords: Unpack[FitKeywords]) -> R:
        """Fit the model at the chosen values. Keywords are those of its ``fit``.

        Returns
        -------
        results
            Of the model's own class.
        """
        return self._model._fit(self.alpha, self, **keywords)

    def summary(self) -> Summary:
        """Return the table as a printable summary."""
        table = self.table[self.table["converged"]]
        search = self._search
        labels = sigma_labels(table)
        shown = table[["alpha", "profit", "se", "mse", "paired_se"]].assign(
            effective_nobs=table["effective_nobs"].round().astype(int)
        )
        if not any(search.alphas):
            shown = shown.drop(columns="alpha")
        notes = [
            f"Sigma (*) was chosen by {search.describe()}.",
            "Its profit was picked for being high. Use evaluate() for a forecast.",
        ]
        if len(failed := self.table[~self.table["converged"]]):
            notes.append(
                "Fits that diverged, on all rows or in a fold, are left out. The first "
                f"was at sigma {failed['sigma'].iloc[0]:.4g}."
            )
        info = ItemTable(
            [("Sigma", f"{self.sigma:.4g}"), ("Ridge alpha", f"{self.alpha:g}")]
        )
        figures = FigureTable(shown.set_axis(labels), "sigma")
        return Summary("Choice of Sigma", [info, figures], notes)

    def plot(self, kind: str = "path", *, ax: Axes | None = None) -> Figure:
        """Draw held-out profit against sigma, or against the squared error.

        Parameters
        ----------
        kind : {"path", "frontier"}
            What to draw.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        frontier = check_choice("kind", kind, ["path", "frontier"]) == "frontier"
        return plots.sigma_path(self.table, frontier, self._model._info.units, ax)
