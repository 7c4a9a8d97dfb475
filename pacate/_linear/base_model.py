"""The paper's objective under the names that statsmodels gives a likelihood."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NoReturn, Self, TypeVar, cast

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.base.data import PandasData
from statsmodels.base.model import GenericLikelihoodModel

from pacate._backends.basis import weighted_gram
from pacate._backends.blocks import ArrayBlocks, Block, Blocks
from pacate._base.model import BaseModel
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._fitting.design_moments import DesignMoments
from pacate._fitting.objective import Objective, RowTerms
from pacate._fitting.problem import Problem
from pacate._fitting.sigma_path import ModelFamily
from pacate._inference.adjustment import check_adjustment
from pacate._inference.diagnostics import Diagnostic, FitStatistics
from pacate._typing import Array, ByArmTable, Json
from pacate._util import listing
from pacate.distributions import Threshold
from pacate.exceptions import NotApplicableError

AnyBlocks = TypeVar("AnyBlocks", bound=Blocks)

_LAZY = ("data", "endog", "exog")


class LabelledData(PandasData):
    """Views of the rows used. Without rows in memory, only the names."""

    def __init__(
        self, info: ExperimentInfo, experiment: Experiment | None, constants: int
    ) -> None:
        self._design = info.design
        names = list(info.design.names)
        outcome = np.empty(0)
        design = np.empty((len(names), 0))
        index = None
        self.frame = None
        if experiment is not None and experiment.table is not None:
            rows = experiment.given_rows("data")
            index = experiment.index("data")
            outcome = rows.outcome
            design = rows.design
            self.frame = experiment.table.frame
        super().__init__(
            pd.Series(outcome, index, name=info.outcome_name, copy=False),
            pd.DataFrame(design.T, index, names, copy=False),
            hasconst=False,  # already known; statsmodels would take an SVD
        )
        self.ynames = info.outcome_name
        self.xnames = names
        self.k_constant = constants
        if index is None:
            self.endog = self.exog = None
        if info.spec.multi_arm:
            self.param_names = [f"{arm}:{n}" for arm in info.arms[1:] for n in names]

    @cached_property
    def design_info(self) -> patsy.DesignInfo:
        return self._design.to_patsy()

    @property
    def model_spec(self) -> patsy.DesignInfo:
        """The same, under its name since statsmodels 0.15."""
        return self.design_info


def _terms(objective: Objective, params: Array, sigma: float, block: Block) -> RowTerms:
    """Return the paper's q and its derivatives, times each row's weight."""
    terms = objective.terms(block, params @ block.design, sigma, True)
    return RowTerms(*(block.weigh(part) * objective.peak(sigma) for part in terms))  # type: ignore[arg-type]


class BaseLinearModel(BaseModel, GenericLikelihoodModel):
    """An experiment, an objective and a sigma, as a statsmodels model."""

    _objective: Objective
    _sigma: float | str
    _moments: DesignMoments
    _family: Callable[[Problem, int], ModelFamily]

    def _restore(self) -> None:
        """Set the attributes that statsmodels expects, all of which are derived."""
        GenericLikelihoodModel.__init__(self, np.zeros(1), hasconst=False)
        for name in _LAZY:
            delattr(self, name)
        moments = self._moments
        self.k_constant = int(moments.constant is not None)
        self.nparams = len(moments.ols)
        self.df_model = float(self.nparams - moments.arms * self.k_constant)
        self.df_resid = float(moments.nobs - len(moments.center))

    @cached_property
    def data(self) -> LabelledData:
        """The rows used and their labels, as statsmodels holds them."""
        return LabelledData(self._info, self._experiment, self.k_constant)

    @cached_property
    def endog(self) -> Array | None:
        """The observed outcome of the rows used."""
        return self.data.endog

    @cached_property
    def exog(self) -> Array | None:
        """The design matrix of the rows used."""
        return self.data.exog

    def _pickled_attributes(self) -> Json:
        return {k: v for k, v in vars(self).items() if k not in _LAZY}

    def _with(self, **changes: object) -> Self:
        model = super()._with(**changes)
        model._restore()
        return model

    def initialize(self) -> None:
        """Do nothing: the design's rank was checked as it was read."""

    def _design_cautions(self) -> list[Diagnostic]:
        """Say what an outcome model would do for a fit."""
        return check_adjustment(self._experiment_for("fit"), self._moments)

    def _share_treated(self, fit_stats: FitStatistics) -> float:
        """Return the share of the rows that a fit finds worth their cost."""
        return 1 - fit_stats.shares[0]

    def _for_fitting(self, blocks: AnyBlocks) -> AnyBlocks:
        if self._first_stage is None:
            return blocks
        return cast(AnyBlocks, self._first_stage.for_fitting(blocks))

    def _problem(self, feature: str) -> Problem:
        blocks = self._for_fitting(self._experiment_for(feature).blocks)
        return Problem(blocks, self._moments, self._objective)

    def _label(self, by_arm: Array, feature: str) -> ByArmTable:
        index = self._experiment_for(feature).index(feature)
        return self._info.label(by_arm, index, feature)

    @property
    def sigma(self) -> float | str:
        """The threshold's scale, or ``"cv"`` while it is still to be chosen."""
        return self._sigma

    @property
    def distribution(self) -> Threshold:
        """The threshold distribution."""
        return self._objective.threshold

    @property
    def transformed_outcome(self) -> Any:
        """Y*, or its doubly robust form, for each row used."""
        feature = "transformed_outcome"
        return self._label(
            self._experiment_for(feature).given_rows(feature).ystar, feature
        )

    def _by_arm(self, params: ArrayLike, argument: str = "params") -> Array:
        """Return (arms, columns) coefficients from a vector, Series or frame."""
        names = self.exog_names
        arms = self._moments.arms
        if isinstance(params, pd.Series | pd.DataFrame) and set(params.index) == set(
            names
        ):
            params = params.loc[names]
        values = np.asarray(params, dtype=float)
        if (
            values.shape not in [(arms * len(names),), (len(names), arms)]
            or not np.isfinite(values).all()
        ):
            raise ValueError(
                f"{argument} must hold a finite number for each of "
                f"{listing(self.data.param_names)}, but has shape {values.shape}."
            )
        return values.T.reshape(arms, -1)

    def _at(self, params: ArrayLike) -> Callable[[Block], RowTerms]:
        if isinstance(self._sigma, str):
            raise ValueError(
                'sigma is "cv", so the objective is not yet defined. Give sigma a '
                "number, or use the model of a fit: model.fit().model."
            )
        return partial(_terms, self._objective, self._by_arm(params), self._sigma)

    def _per_row(self, params: ArrayLike, feature: str) -> tuple[RowTerms, Array]:
        given = ArrayBlocks(self._experiment_for(feature).given_rows(feature))
        rows = self._for_fitting(given).rows
        return self._at(params)(rows), rows.design

    def loglike(self, params: ArrayLike) -> float:
        """Return the sum of the paper's q over the rows. It is not a log-likelihood."""
        at = self._at(params)
        return float(
            self._problem("loglike").blocks.reduce(lambda b: at(b).value.sum())
        )

    def nloglike(self, params: ArrayLike) -> float:
        """Return minus ``loglike``."""
        return -self.loglike(params)

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Return the paper's q for each row, times its weight."""
        return self._per_row(params, "loglikeobs")[0].value

    def score(self, params: ArrayLike) -> Array:
        """Return the gradient of ``loglike``, arm after arm."""
        at = self._at(params)
        return self._problem("score").blocks.reduce(
            lambda b: (at(b).gradient @ b.design.T).ravel()
        )

    def score_obs(self, params: ArrayLike) -> Array:
        """Return the gradient of ``loglikeobs``, one row per row."""
        terms, design = self._per_row(params, "score_obs")
        return (terms.gradient[:, None] * design).reshape(-1, design.shape[1]).T

    def hessian(self, params: ArrayLike) -> Array:
        """Return the Hessian of ``loglike``."""
        at = self._at(params)
        blocks = self._problem("hessian").blocks
        return blocks.reduce(
            lambda b: weighted_gram(b.design, np.asarray(at(b).curvature))
        )

    def hessian_factor(
        self, params: ArrayLike, scale: None = None, observed: bool = True
    ) -> Array:
        """Return each row's second derivative in its effect.

        Parameters
        ----------
        params : array
            The coefficients.
        scale : None
            The model has none.
        observed : bool
            If false, return its expectation at the true effects: minus the attention.

        Returns
        -------
        array
            Such that the Hessian is ``(exog.T * factor) @ exog``. With several arms,
            a matrix for each row.
        """
        if scale is not None:
            raise ValueError("scale must be None: the model has no scale parameter.")
        terms, _ = self._per_row(params, "hessian_factor")
        factor = np.asarray(terms.curvature) if observed else -terms.attention
        return factor.T if self._info.spec.multi_arm else factor[0, 0]

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Array:
        """Return the effects ``exog @ params``, by default for the fitted rows."""
        if exog is None:
            exog = self._experiment_for("predict").given_rows("predict").design.T
        effect = np.asarray(exog, dtype=float) @ self._by_arm(params).T
        return effect if self._info.spec.multi_arm else effect[..., 0]

    def information(self, params: ArrayLike) -> NoReturn:
        """Refuse: there is no likelihood, and so no Fisher information."""
        raise NotApplicableError(
            "The objective is not a likelihood, so it has no Fisher information. Use "
            "hessian, or the results' cov_params."
        )

    def expandparams(self, params: ArrayLike) -> NoReturn:
        """Refuse: coefficients cannot be held fixed."""
        raise NotApplicableError(
            "Coefficients cannot be held fixed in this model. Test a value with t_test."
        )

    reduceparams = expandparams
