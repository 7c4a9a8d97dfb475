"""Coefficients of several arms as one vector, which is how table makers read them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from pacate._pickling.state import public
from pacate.exceptions import NotApplicableError


def stack(res: Any, name: str) -> pd.Series:
    """Return a table of terms by arms as one column; NaN if the results lack it."""
    values = np.ravel(getattr(res, name), "F") if hasattr(res, name) else np.nan
    return pd.Series(values, res.model.data.param_names)


@public("pacate.results")
class StackedResults(ResultsWrapper):
    """A view of results for ``summary_col``, Stargazer and maketables.

    Whatever is not listed here comes from the results themselves.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        With a row for each ``"arm:term"``. Where there is no test, as for a shrunken
        rule, the p-value is infinite: some table makers would give NaN three stars.
    """

    # Stargazer reads only statsmodels' wrappers, but their relabelling is not wanted.
    __getattribute__ = object.__getattribute__

    def __init__(self, results: object) -> None:
        self._results = results
        self.params = stack(results, "params")
        self.bse = stack(results, "bse")
        self.tvalues = stack(results, "tvalues")
        self.pvalues = stack(results, "pvalues").fillna(np.inf)

    def __getattr__(self, name: str) -> Any:
        if name == "resid":
            raise NotApplicableError("These results have no one residual error.")
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._results, name)

    def __repr__(self) -> str:
        return f"<Stacked view of {self._results!r}>"

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ends of each coefficient's ``1 - alpha`` interval."""
        results: Any = self._results
        return results.conf_int(alpha).set_axis(self.params.index)
