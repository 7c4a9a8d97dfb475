"""Coefficients as ``summary_col``, Stargazer and maketables need to see them.

All three read ``params``, ``bse`` and ``pvalues`` as one vector each, while results
for several arms promise a frame. There is no hook that would serve: ``summary_col``
has none, maketables tries its statsmodels reader before any plug-in, and Stargazer's
registry exists only once it is imported. So these results look at which module is
asking, and answer those three with vectors. That patches nothing of theirs, and every
other caller, a function given to a table maker included, gets the usual attributes.
"""

from __future__ import annotations

import sys
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from pacate.exceptions import NotApplicableError

# With the dot, so that a user's own script named after a table maker is not taken for
# it.
_MAKERS = ("statsmodels.iolib.summary2", "stargazer.", "maketables.")
_ADAPTED = {"params", "bse", "tvalues", "pvalues", "conf_int", "resid", "__class__"}


class StackedForTables:
    """Results that show table makers one coefficient for each ``"arm:term"``."""

    if not TYPE_CHECKING:  # or type checkers would accept any name

        def __getattribute__(self, name: str) -> Any:
            if name in _ADAPTED and (caller := sys._getframe().f_back) is not None:
                module = str(caller.f_globals.get("__name__"))
                if module.startswith(_MAKERS):
                    return _adapted(self, name, module.startswith("stargazer."))
            return object.__getattribute__(self, name)


def _adapted(res: Any, name: str, stargazer: bool) -> Any:
    if name == "__class__":  # by which Stargazer picks its reader
        known = isinstance(res, ResultsWrapper)
        return ResultsWrapper if stargazer and not known else type(res)
    if name == "resid":
        raise NotApplicableError("These results have no one residual standard error.")
    if name == "conf_int":
        return partial(_conf_int, res)
    # Posterior results have no tests, and so get no stars.
    values = np.ravel(getattr(res, name), "F") if hasattr(res, name) else np.nan
    stacked = pd.Series(values, res.model.data.param_names)
    if stargazer and name == "pvalues":  # it gives NaN three stars, and None none
        return stacked.astype(object).where(stacked.notna(), None)
    return stacked


def _conf_int(res: Any, alpha: float = 0.05) -> pd.DataFrame:
    return res.conf_int(alpha).set_axis(res.model.data.param_names)
