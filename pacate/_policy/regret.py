"""The profit that a linear rule loses to sampling error."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy import special, stats

from pacate._pickling.state import public
from pacate._report.tables import FigureTable, ItemTable, Summary, amount, number
from pacate._typing import Array

_DRAWS = 1024
_MOST_ROWS = 4000
_REACH = 8  # standard errors: a decision that is clearer than this never changes


def normal_draws(size: int, df: float = math.inf) -> Array:
    """Return (size, draws) standard normal or t vectors, the same on every call."""
    uniform = stats.qmc.Sobol(size + 1, seed=0).random(_DRAWS).T.clip(1e-9, 1 - 1e-9)
    draws = special.ndtri(uniform[1:])
    return (
        draws
        if math.isinf(df)
        else draws / np.sqrt(stats.chi2.ppf(uniform[0], df) / df)
    )


class Stakes:
    """Rows' predicted gains, and what a rule loses if its coefficients are off.

    Attributes
    ----------
    gain : array
        (all arms, rows): the predicted profit of each arm, 0 for the control.
    weights : array
        They add up to 1.
    """

    def __init__(self, design: Array, gain: Array, weights: Array, root: Array) -> None:
        self.gain = np.vstack([np.zeros(gain.shape[1]), gain])
        self.weights = weights / weights.sum()
        ordered = np.sort(self.gain, axis=0)
        parts = np.split(root, len(gain))
        se = np.max([np.linalg.norm(part.T @ design, axis=0) for part in parts], axis=0)
        near = np.flatnonzero(
            ordered[-1] - ordered[-2] < _REACH * se * len(gain) ** 0.5
        )
        own = self.weights[near]
        if len(near) > _MOST_ROWS:  # an even sample, from the closest to the clearest
            near = near[np.argsort((ordered[-1] - ordered[-2])[near] / se[near])]
            ends = np.cumsum(self.weights[near])
            near = near[
                np.searchsorted(
                    ends, (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * ends[-1]
                )
            ]
            own = np.full(_MOST_ROWS, ends[-1] / _MOST_ROWS)
        self._design = design[:, near]
        self._gain = self.gain[:, near]
        self._weights = own

    @property
    def predicted_profit(self) -> float:
        return float(self.weights @ self.gain.max(axis=0))

    def losses(self, errors: Array) -> Array:
        """Return the rule's loss a row if the truth is the fit plus each column."""
        chosen = self._gain.argmax(axis=0)
        parts = np.split(errors, len(self._gain) - 1)
        best = np.zeros((errors.shape[1], len(chosen)))
        kept = np.zeros_like(best)
        for arm, part in enumerate(parts, 1):
            truth = part.T @ self._design + self._gain[arm]
            np.maximum(best, truth, out=best)
            np.copyto(kept, truth, where=chosen == arm)
        return (best - kept) @ self._weights


@public("pacate.results")
class Regret:
    """The profit per row that a rule loses against the best rule of the same formula.

    Each plausible set of coefficients is taken in turn for the truth. That leaves out
    whatever a wrong formula loses.

    Attributes
    ----------
    expected : float
        The mean loss.
    upper : float
        A bound that the loss stays under with probability ``1 - alpha``.
    attainable : float
        What the best rule of this formula is expected to earn over treating no one.
    nobs : int
        The rows that these are for.
    """

    def __init__(
        self, stakes: Stakes, errors: Array, alpha: float, nobs: int, units: str
    ) -> None:
        losses = stakes.losses(errors)
        self.expected = float(losses.mean())
        self.upper = float(np.quantile(losses, 1 - alpha))
        self.attainable = stakes.predicted_profit + self.expected
        self.nobs = nobs
        self._alpha = alpha
        self._units = units

    def summary(self) -> Summary:
        """Return the loss per row, in all, and as a share of the attainable gain."""
        loss = np.array([self.expected, self.upper])
        share = loss / self.attainable if self.attainable > 0 else math.nan
        table = pd.DataFrame(
            {
                "per row": loss,
                "in all": [amount(v) for v in loss * self.nobs],
                "share of gain": share,
            },
            ["expected", f"{100 * (1 - self._alpha):g}% bound"],
        )
        items = [
            ("Rows", str(self.nobs)),
            ("Measured in", self._units),
            ("Attainable gain per row", number(self.attainable)),
        ]
        notes = [
            "This is the loss to sampling error, against the best rule of the same "
            "formula. It leaves out what a wrong formula loses. Where effects hardly "
            "vary, it can be far off in either direction; shrink() first."
        ]
        return Summary(
            "Lost Profit", [ItemTable(items), FigureTable(table, "Loss")], notes
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
