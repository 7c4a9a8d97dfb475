"""The model to start with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from pacate._base.model import BaseModel, FormulaCall
from pacate._bayes.procedure import fit_rule
from pacate._bayes.results import BayesianResults
from pacate._bayes.rows import RawReader
from pacate._data.experiment import Experiment
from pacate._data.keywords import (
    ExperimentKeywords,
    Spec,
    check_keywords,
    expand_keywords,
)
from pacate._data.layout import ADDITIVE
from pacate._data.reading import capture_scope
from pacate._fitting.design_moments import design_moments
from pacate._formula.parsing import coded_design
from pacate._inference.first_stage import FirstStage
from pacate._inference.unmoved import levels_of, unmoved_levels
from pacate._outcomes.cross_fitting import FOLDS
from pacate._pickling.state import public
from pacate._typing import Data, EvalEnv, Frame
from pacate._util import check_flag, progress_bar


@public("pacate")
class BayesianCATE(BaseModel):
    """Treatment effects from raw columns, with nothing to tune.

    The effect is the posterior mean of a level, a part that follows each row's
    predicted outcome as a constant odds or ratio would, a few single drivers, and a
    little of every column. Each part stays near zero unless the data speak for it.

    The formula lists the columns, and ``.`` stands for all that have no other role.
    Gaps, text, dates, and rare or new levels drop no row. Identifiers, free text,
    constants and copies are left out, and the summary lists them. With more than one
    treated arm, keywords and results are those of :class:`~pacate.MultiArmCATE`.

    Parameters
    ----------
    endog : array
        The outcome.
    exog : DataFrame or array
        The columns that the effect may vary with. It needs no constant.
    treatment, control, propensity, cost, takeup : optional
        As for :class:`~pacate.ProfitAlignedCATE`.
    margin : float or str, optional
        The money that one unit of the outcome is worth. A column of margins multiplies
        each row's predicted effect, so new rows need it too.
    outcome_model : optional
        As for :class:`~pacate.ProfitAlignedCATE`, but ``"additive"`` by default.
    propensity_model, controls, clip, trim, groups, weights, missing, subset : optional
        As for :class:`~pacate.ProfitAlignedCATE`.
    strata, incomplete_strata, freq_weights : optional
        Likewise.
    rng : int or numpy.random.Generator
        Seed for the folds.

    Examples
    --------
    >>> from pacate import BayesianCATE
    >>> from pacate.datasets import make_simple
    >>> data = make_simple(rng=0)
    >>> res = BayesianCATE.from_formula("y ~ x", data, treatment="w", cost=1).fit()
    >>> res.recommend({"x": [-0.5, 0.5]}).tolist()
    [False, True]
    """

    _reader = RawReader
    _multi_arm = _for_trees = _takes_takeup = True

    @expand_keywords(ExperimentKeywords, outcome_model="additive")
    def __init__(
        self,
        endog: ArrayLike,
        exog: Data,
        *,
        subset: ArrayLike | None = None,
        _formula: FormulaCall | None = None,
        **keywords: Unpack[ExperimentKeywords],
    ) -> None:
        given = {"outcome_model": ADDITIVE, **keywords}
        options = check_keywords(ExperimentKeywords, given, type(self).__name__)
        experiment = self._read(endog, exog, _formula, subset, options)
        if self._info.outcome_settings.has_takeup:
            self._first_stage = _average_first_stage(experiment)

    def _spec(self, keywords: Mapping[str, object]) -> Spec:
        return replace(super()._spec(keywords), raw_columns=True)

    @classmethod
    @expand_keywords(ExperimentKeywords, missing="drop", outcome_model="additive")
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        eval_env: EvalEnv = 0,
        **keywords: Unpack[ExperimentKeywords],
    ) -> Self:
        """Build the model from a formula and a frame.

        The arguments are those of :meth:`pacate.ProfitAlignedCATE.from_formula`, and
        the keywords those of the class.

        Returns
        -------
        BayesianCATE
        """
        call = FormulaCall(formula, data, capture_scope(eval_env))
        return cls._from_call(call, subset, keywords)

    def fit(self, *, progress: bool = True) -> BayesianResults:
        """Compute the posterior.

        Parameters
        ----------
        progress : bool
            Show a progress bar on a terminal or in a notebook.

        Returns
        -------
        BayesianResults
            The rule, with its drivers and intervals.
        """
        check_flag("progress", progress)
        experiment = self._experiment_for("fit")
        takeup = None if self._first_stage is None else self._first_stage.expected
        with progress_bar(None, "Fitting", progress):
            rows, whole = experiment.blocks.gathered()
            population = None if whole else experiment.folded(FOLDS)
            fitted = fit_rule(rows, self._info, takeup, experiment.additive, population)
            return BayesianResults(self, fitted)


def _average_first_stage(experiment: Experiment) -> FirstStage:
    """Check that the offer raises take-up, and find any levels where it does not."""
    info = experiment.info
    blocks = experiment.blocks.map(lambda b: replace(b, design=np.ones((1, len(b)))))
    constant = replace(
        experiment, blocks=blocks, info=replace(info, design=coded_design({}))
    )
    first_stage = FirstStage.fit(constant, design_moments(blocks))
    dummies = experiment.blocks.reduce(
        lambda block: np.isin(block.design, [0, 1]).all(axis=1), np.logical_and
    )
    levels = levels_of(info.design, dummies)
    unmoved = unmoved_levels(experiment.blocks, levels, first_stage.mean)
    return replace(first_stage, unmoved=unmoved)
