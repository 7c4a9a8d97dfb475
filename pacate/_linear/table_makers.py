"""Let table makers take results for several arms as they are, without ``stacked()``.

Earlier releases promised that, and ``summary_col``, Stargazer and maketables have no
hook that would serve. So these results look at which module is asking, and give those
three the stacked view. Every other caller gets the usual attributes, a function given
to a table maker included.
"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

from statsmodels.base.wrapper import ResultsWrapper

from pacate._linear.stacked import StackedResults, stack

# With the dot, so that a user's script with a table maker's name is not taken for it.
_MAKERS = ("statsmodels.iolib.summary2", "stargazer.", "maketables.")
_STACKED = {"params", "bse", "tvalues", "pvalues", "conf_int", "resid", "__class__"}


class StackedForTables:
    """Results that can show one coefficient for each ``"arm:term"``."""

    def stacked(self) -> StackedResults:
        """Return a view with one vector of coefficients, for a table maker.

        Returns
        -------
        StackedResults
            Pass it to ``summary_col``, Stargazer or maketables.
        """
        return StackedResults(self)

    if not TYPE_CHECKING:  # or type checkers would accept any name

        def __getattribute__(self, name: str) -> Any:
            if name in _STACKED and (caller := sys._getframe().f_back) is not None:
                module = str(caller.f_globals.get("__name__"))
                if module.startswith(_MAKERS):
                    return _for_maker(self, name, module.startswith("stargazer."))
            return object.__getattribute__(self, name)


def _for_maker(res: StackedForTables, name: str, stargazer: bool) -> object:
    if name == "__class__":  # by which Stargazer picks its reader
        known = isinstance(res, ResultsWrapper)
        return ResultsWrapper if stargazer and not known else type(res)
    if name != "pvalues":
        return getattr(res.stacked(), name)
    pvalues = stack(res, name)
    # Stargazer gives NaN three stars, and None none.
    return pvalues.astype(object).where(pvalues.notna(), None) if stargazer else pvalues
