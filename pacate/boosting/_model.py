"""The boosted model."""

from __future__ import annotations

from typing import Self, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from pacate._base.model import (
    BaseModel,
    FormulaCall,
    ModelKeywords,
    refuse_dask_formula,
    resolve_threshold,
)
from pacate._data.keywords import check_keywords, expand_keywords
from pacate._data.layout import BOOSTED
from pacate._data.reading import capture_scope
from pacate._fitting.objective import objective_for
from pacate._fitting.sigma_path import Search
from pacate._outcomes.cross_fitting import FOLDS
from pacate._pickling.state import public
from pacate._typing import Data, EvalEnv, Frame
from pacate._util import check_count, check_sigma
from pacate.boosting._family import fit_boosted
from pacate.boosting._results import BoostedResults
from pacate.exceptions import DataError


@public("pacate.boosting")
class BoostedCATE(BaseModel):
    """Treatment effects from boosted trees, fitted most accurately near the decision.

    It needs no tuning. It starts from the average effect, or from a shrunken line if
    the evidence favours one, and adds trees only while they clearly help on held-out
    folds. So it may add none, and give every row the same effect.

    The formula lists the inputs, and the trees find their interactions. An input may
    have gaps, which drop no rows, and a category may have thousands of levels. With
    more than one treated arm, keywords and results are those of
    :class:`~pacate.MultiArmCATE`.

    Parameters
    ----------
    endog, exog, treatment, control, propensity, cost, distribution, sigma : optional
        As for :class:`~pacate.ProfitAlignedCATE`.
    outcome_model : optional
        Likewise, but ``"boosted"`` by default.
    propensity_model, controls, clip, trim, groups, weights, missing, subset : optional
        As for :class:`~pacate.ProfitAlignedCATE`.
    margin, strata, incomplete_strata, freq_weights : optional
        Likewise.
    rng : int or numpy.random.Generator
        Seed for the folds. It fixes the result on any number of threads.

    Examples
    --------
    >>> from pacate.boosting import BoostedCATE
    >>> from pacate.datasets import make_simple
    >>> data = make_simple(rng=0)
    >>> res = BoostedCATE.from_formula("y ~ x", data, treatment="w", cost=1).fit()
    >>> res.recommend({"x": [-0.5, 0.5]}).tolist()
    [False, True]
    """

    _multi_arm = _for_trees = True

    @expand_keywords(ModelKeywords, outcome_model="boosted")
    def __init__(
        self,
        endog: ArrayLike,
        exog: Data,
        *,
        subset: ArrayLike | None = None,
        _formula: FormulaCall | None = None,
        **keywords: Unpack[ModelKeywords],
    ) -> None:
        options = check_keywords(
            ModelKeywords, {"outcome_model": BOOSTED, **keywords}, type(self).__name__
        )
        self.distribution, self.sigma = resolve_threshold(options)
        refuse_dask_formula(_formula, "BoostedCATE")
        rows = self._read(endog, exog, _formula, subset, options).rows("BoostedCATE")
        self._objective = objective_for(self.distribution, self._info.spec.multi_arm)
        if not any(
            pd.Series(column).nunique(dropna=False) > 1 for column in rows.design
        ):
            raise DataError(
                "BoostedCATE has no input that varies. Add terms to the formula, or "
                "use ProfitAlignedCATE for a constant effect."
            )

    @classmethod
    @expand_keywords(ModelKeywords, missing="drop", outcome_model="boosted")
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        eval_env: EvalEnv = 0,
        **keywords: Unpack[ModelKeywords],
    ) -> Self:
        """Build the model from a formula and a frame.

        The arguments are those of :meth:`pacate.ProfitAlignedCATE.from_formula`, and
        the keywords those of the class.

        Returns
        -------
        BoostedCATE
        """
        call = FormulaCall(formula, data, capture_scope(eval_env))
        return cls._from_call(call, subset, keywords)

    def fit(
        self,
        *,
        criterion: str = "profit",
        rule: str = "1se",
        max_rounds: int = 1000,
        progress: bool = True,
    ) -> BoostedResults:
        """Grow the trees, choosing their number, and sigma if it is ``"cv"``.

        Parameters
        ----------
        criterion : {"profit", "mse"}
            What chooses sigma on the held-out folds.
        rule : {"1se", "best"}
            Take the largest sigma within one paired standard error of the best, or
            the best itself.
        max_rounds : int
            The most rounds in any one stage of boosting.
        progress : bool
            Show a progress bar on a terminal or in a notebook.

        Returns
        -------
        BoostedResults
        """
        search = Search.down_to(check_sigma(self.sigma), criterion, rule, FOLDS)
        max_rounds = check_count("max_rounds", max_rounds, 0)
        rows = self._experiment_for("fit").rows("fit")
        objective = self._objective
        fit = fit_boosted(rows, self._info, objective, search, max_rounds, progress)
        return BoostedResults(self, objective, search, max_rounds, fit)
