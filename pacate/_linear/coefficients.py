"""Coefficients, their covariance and Wald tests, as statsmodels presents them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from pacate._base.results import BaseResults
from pacate._inference.covariance import bootstrap, sandwich
from pacate._inference.estimate import Estimate
from pacate._inference.score_test import orthonormal_rows
from pacate._inference.wald import level_contrasts, wald_statistic
from pacate._linear.assessment import Fit
from pacate._linear.base_model import BaseLinearModel
from pacate._policy.effects import LinearEffects
from pacate._typing import Array, Constraints, Figures, FilePath, Seed
from pacate._util import listing, refused, warn
from pacate.exceptions import DivergenceWarning, NotApplicableError

if TYPE_CHECKING:
    # statsmodels has no types, and a class with an untyped base accepts any name.
    # Listing what is inherited lets type checkers report a misspelt method.
    class GenericLikelihoodModelResults:
        def save(
            self, fname: FilePath | IO[bytes], remove_data: bool = ...
        ) -> None: ...
        @classmethod
        def load(cls, fname: FilePath | IO[bytes]) -> Self: ...
        def f_test(
            self,
            r_matrix: Constraints,
            cov_p: ArrayLike | None = ...,
            invcov: ArrayLike | None = ...,
        ) -> ContrastResults: ...
        def cov_params(self, *arguments: Any) -> Any: ...

    class ResultsWrapper: ...

else:
    from statsmodels.base.model import GenericLikelihoodModelResults
    from statsmodels.base.wrapper import ResultsWrapper


_NO_LIKELIHOOD = (
    "the objective is not a likelihood. See objective, and compare models with "
    "wald_test or evaluate."
)
_ONLY_SANDWICH = (
    "without a likelihood, only the sandwich is valid. Use cov_params or bse."
)


class CoefficientResults(BaseResults, GenericLikelihoodModelResults, ResultsWrapper):
    """The coefficient table and the Wald tests of statsmodels' results.

    Stargazer accepts only a ``ResultsWrapper``. These results carry their own labels,
    so they inherit from it and turn its forwarding off.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
        __dir__ = object.__dir__

    model: BaseLinearModel

    llf = refused("llf", _NO_LIKELIHOOD)
    aic = refused("aic", _NO_LIKELIHOOD)
    bic = refused("bic", _NO_LIKELIHOOD)
    llnull = refused("llnull", _NO_LIKELIHOOD)
    llr = refused("llr", _NO_LIKELIHOOD)
    llr_pvalue = refused("llr_pvalue", _NO_LIKELIHOOD)
    compare_lr_test = refused("compare_lr_test", _NO_LIKELIHOOD)
    covjac = refused("covjac", _ONLY_SANDWICH)
    bsejac = refused("bsejac", _ONLY_SANDWICH)
    normalized_cov_params = refused("normalized_cov_params", _ONLY_SANDWICH)
    scale = refused("scale", _ONLY_SANDWICH)
    get_nlfun = refused("get_nlfun", "apply the delta method to cov_params.")

    @property
    def prsquared(self) -> NoReturn:
        """Not defined: the objective is not a likelihood."""
        if not self.converged:  # Stargazer asks for this, and stars a NaN p-value
            warn(
                "This fit did not converge and has no p-values. Ignore any stars that "
                "a table maker gives it.",
                DivergenceWarning,
            )
        raise NotApplicableError(f"prsquared is not defined: {_NO_LIKELIHOOD}")

    def __init__(self, model: BaseLinearModel, fit: Fit, use_t: bool) -> None:
        self._fit = fit
        self._cautions = fit.cautions
        self._checks = fit.checks
        self._transform = model._moments.transform
        self._flat = self._transform @ fit.solution.coef
        effects = LinearEffects(self._flat.reshape(model._moments.arms, -1))
        super().__init__(model, fit.solution.sigma, fit.fit_stats.calibration, effects)
        self._rule = replace(self._rule, ranges=fit.ranges)
        if self._rule.takeup is not None and self._rule.takeup.unmoved:
            # The solver counted rows that are never listed.
            counted = replace(fit.fit_stats, shares=self._shares_listed())
            self._fit = replace(fit, fit_stats=counted)
        self.params: pd.Series = self._info.label_params(self._flat)
        self.k_constant = model.k_constant
        self.df_model = model.df_model
        self.df_resid = model.df_resid
        clusters = fit.covariance.clusters
        self.df_resid_inference = self.df_resid
        if clusters and fit.cov_kwds.get("df_correction", True):
            self.df_resid_inference = min(clusters) - 1
        self.use_t = use_t
        self.method = fit.method
        self.cov_type = fit.covariance.kind
        self.cov_kwds = dict(fit.cov_kwds)
        self.converged = fit.solution.converged
        self.mle_retvals = {
            "converged": self.converged,
            "iterations": fit.solution.iterations,
        }
        self.mle_settings = {"optimizer": fit.method}
        self._cache: dict[str, object] = {}

    def initialize(self, model: object, params: object) -> NoReturn:
        """Refuse: the errors and tests belong to the fitted coefficients."""
        raise NotApplicableError(
            "Results cannot be given other coefficients. Fit again."
        )

    @property
    def _labels(self) -> pd.Index:
        return self._info.param_index(self.model.exog_names)

    @property
    def _df(self) -> float:
        if self.use_t and self._fit.covariance.loadings is not None:
            return float(self._own_df.min())
        return self.df_resid_inference if self.use_t else math.inf

    def _df_of(self, matrix: Array) -> Figures:
        """Return the degrees of freedom of each contrast, or one number for all."""
        if (loadings := self._fit.covariance.loadings) is None:
            return self.df_resid_inference
        return np.array([loadings.df(row[None]) for row in matrix @ self._transform])

    @cached_property
    def _own_df(self) -> Array:
        return self._df_of(np.eye(len(self._flat))) * np.ones(len(self._flat))

    @property
    def df_params(self) -> pd.Series:
        """Each coefficient's degrees of freedom, for its t distribution.

        Under ``"CR2"`` and ``"CR3"`` they are Bell and McCaffrey's.
        """
        return self._info.label_params(self._own_df)

    @cached_property
    def _score_tests(self) -> dict[bytes, Any]:
        """The score tests that have been run, by their constraints."""
        return {}

    @property
    def _covariance_type(self) -> tuple[str, Mapping[str, object]]:
        return self.cov_type, self.cov_kwds

    @property
    def _errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov_params_default), 0))

    @property
    def _estimates(self) -> Estimate:
        value, se = (pd.Series(v, self._labels) for v in (self._flat, self._errors))
        own = self.use_t and self._fit.covariance.loadings is not None
        return Estimate(value, se, self._own_df if own else self._df)

    @property
    def endog(self) -> Array | None:
        """The observed outcome of the rows used."""
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        """The design matrix of the rows used."""
        return self.model.exog

    @property
    def cov_params_default(self) -> Array:
        """The covariance as a plain array."""
        cov = self._transform @ self._fit.covariance.matrix @ self._transform.T
        return (cov + cov.T) / 2

    @property
    def bse(self) -> pd.Series:
        """Standard errors. NaN, like all that follows from them, unless converged."""
        return self._info.label_params(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """Coefficients over their standard errors."""
        return self._info.label_params(self._estimates.statistic.to_numpy())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._info.label_params(self._estimates.pvalue.to_numpy())

    @property
    def df_modelwc(self) -> int:
        """The number of coefficients."""
        return len(self._flat)

    @property
    def score_obsv(self) -> Array:
        """The model's ``score_obs`` at the fit."""
        return self.model.score_obs(self._flat)

    @property
    def hessv(self) -> Array:
        """The model's ``hessian`` at the fit."""
        return self.model.hessian(self._flat)

    @property
    def covjhj(self) -> Array:
        """The HC0 sandwich, whatever ``cov_type`` is."""
        self._need_errors("covjhj")
        mapped, _ = sandwich(
            self.model._problem("covjhj"),
            self._fit.fit_stats,
            "HC0",
            self._info.sampling.unclustered(),
        )
        return self._transform @ mapped @ self._transform.T

    @property
    def bsejhj(self) -> Array:
        """The HC0 standard errors, whatever ``cov_type`` is."""
        return np.sqrt(np.diag(self.covjhj))

    def _need_errors(self, feature: str) -> None:
        if not self.converged:
            assert self._fit.diagnostic is not None
            raise NotApplicableError(
                f"{feature} is not available. {self._fit.diagnostic.message}"
            )

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """Return the coefficients' covariance. The arguments are statsmodels'."""
        if scale is not None:
            raise ValueError(
                "scale must be None: the sandwich has no scale to replace."
            )
        cov = self.cov_params_default if cov_p is None else np.asarray(cov_p)
        if r_matrix is None and column is None and other is None:
            return pd.DataFrame(cov, self._labels, self._labels)
        if column is not None and np.asarray(column).dtype.kind in "UO":
            names = pd.Index(self.model.data.param_names)
            column = np.vectorize(names.get_loc)(column)[()]
        return super().cov_params(r_matrix, column, None, cov, other)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``1 - alpha`` interval of each coefficient, in columns 0 and 1."""
        return pd.concat(self._estimates.conf_int(alpha), axis=1)

    def _constraints(self, r_matrix: Constraints, feature: str) -> tuple[Array, Array]:
        self._need_errors(feature)
        names = self.model.data.param_names
        if isinstance(r_matrix, pd.Series):
            r_matrix = r_matrix.to_frame().T
        if isinstance(r_matrix, pd.DataFrame) and set(r_matrix.columns) <= set(names):
            r_matrix = r_matrix.reindex(columns=names, fill_value=0)
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise ValueError(
                f"r_matrix cannot be read: {error}\nThe coefficients are "
                f"{listing(names, 20)}."
            ) from error
        if not parsed.coefs.any(axis=1).all():
            raise ValueError(
                "r_matrix has a constraint with no coefficient. Remove it."
            )
        return parsed.coefs, parsed.constants[:, 0]

    def t_test(
        self,
        r_matrix: Constraints,
        cov_p: ArrayLike | None = None,
        use_t: bool | None = None,
    ) -> ContrastResults:
        """Test each linear constraint by itself.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Such as ``"recency = 0, mens = womens"``; or ``R``, or ``(R, q)``, for
            ``R @ params = q``. With several arms, names read ``"arm:term"``.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use the t distribution. By default as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, goal = self._constraints(r_matrix, "t_test")
        rows = matrix @ self._transform
        cov = self._fit.covariance.matrix
        if cov_p is not None:
            rows = matrix
            cov = np.asarray(cov_p)
        effect = matrix @ self._flat
        sd = np.sqrt(((rows @ cov) * rows).sum(axis=1))
        ratio = Estimate(effect - goal, sd).statistic
        shared = {"effect": effect, "sd": sd, "df_denom": self._df_of(matrix)}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=ratio, **shared)
        return ContrastResults(statistic=ratio, distribution="norm", **shared)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare the effects of each pair of a category's levels.

        The arguments and the result are statsmodels'. Its own method would read the
        design through whichever formula engine is set.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
        """
        pairs, labels, coding = level_contrasts(
            self._info.design, term_name, factor_labels
        )
        table = t_test_multi(
            self, pairs, method=method, alpha=alpha, contrast_names=labels
        )
        terms = self.model.data.design_info.terms
        return MultiCompResult(
            result_frame=table,
            contrasts=pairs,
            term=next(term for term in terms if term.name() == term_name),
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )

    def wald_test(
        self,
        r_matrix: Constraints,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As for ``t_test``.
        cov_p, invcov : array, optional
            A covariance of the coefficients, or an inverse one of the constraints,
            to use in place of the fit's.
        use_f : bool, optional
            Use the F distribution. By default if the fit uses t.
        df_constraints : int, optional
            By default the number of independent constraints.
        scalar : bool
            If false, the statistic is a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, goal = self._constraints(r_matrix, "wald_test")
        gap = matrix @ self._flat - goal
        if invcov is not None:
            statistic = gap @ np.atleast_2d(invcov) @ gap
            count = len(gap)
        else:
            cov = self._fit.covariance.matrix
            if cov_p is not None:
                inverse = np.linalg.inv(self._transform)
                cov = inverse @ np.asarray(cov_p) @ inverse.T
            statistic, count = wald_statistic(
                matrix @ self._transform, gap, cov, self._info.design
            )
        count = df_constraints or count
        value: Any = float(statistic) if scalar else np.array([[statistic]])
        if self.use_t if use_f is None else use_f:
            df = self.df_resid_inference
            if (loadings := self._fit.covariance.loadings) is not None:
                # Hotelling's T-squared, as Pustejovsky and Tipton (2018) approximate
                # it.
                joint = loadings.df(orthonormal_rows(matrix @ self._transform))
                df = joint - count + 1
                if df <= 0:
                    raise NotApplicableError(
                        f"The clusters are too few to test these {count} constraints "
                        "jointly. Test fewer, or use test_heterogeneity."
                    )
                value = value * df / joint
            return ContrastResults(F=value / count, df_denom=df, df_num=count)
        return ContrastResults(statistic=value, df_denom=count, distribution="chi2")

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Constraints]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term's coefficients are zero, in every arm.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one column.
        extra_constraints : list of (str, constraint), optional
            Further tests, each with its name.
        combine_terms : list of str, optional
            For each text, also test all the terms whose names contain it.
        scalar : bool
            As for ``wald_test``.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        terms = self._info.design.terms()
        columns = [
            (t, places)
            for t, places in terms.items()
            if len(places) > 1 or not skip_single
        ]
        for text in combine_terms or []:
            if not (
                places := [j for term in terms if text in term for j in terms[term]]
            ):
                raise ValueError(
                    f"combine_terms has {text!r}, which is in none of {listing(terms)}."
                )
            columns.append((text, places))
        arms = np.eye(len(self._info.arms) - 1)
        each = np.eye(len(self.model.exog_names))
        tests: list[tuple[str, Constraints]] = [
            (name, np.kron(arms, each[places])) for name, places in columns
        ]
        tests += extra_constraints or []
        rows = [
            (t.statistic, float(t.pvalue), getattr(t, "df_num", t.df_denom), t.df_denom)
            for t in (
                self.wald_test(constraint, scalar=scalar) for _, constraint in tests
            )
        ]
        names = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(rows, [name for name, _ in tests], names)
        if self.use_t:
            return WaldTestResults(None, "F", None, table=table)
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))

    def bootstrap(
        self,
        nrep: int = 100,
        *,
        store: bool = True,
        rng: Seed = None,
        progress: bool = True,
    ) -> tuple[Array, Array, Array]:
        """Refit on resampled rows, or whole clusters, at the same sigma.

        Parameters
        ----------
        nrep : int
            Number of draws.
        store : bool
            Keep the draws as ``bootstrap_results``.
        rng : int or numpy.random.Generator, optional
            By default the model's seed.
        progress : bool
            Show a progress bar.

        Returns
        -------
        mean, std, draws : array
            Of the coefficients, one row per draw that converged.
        """
        self._need_errors("bootstrap")
        problem = self.model._problem("bootstrap")
        experiment = self.model._experiment_for("bootstrap")
        experiment = replace(experiment, blocks=problem.blocks)
        draws = bootstrap(experiment, problem, self._fit.fit_stats, nrep, rng, progress)
        draws = draws @ self._transform.T
        if store:
            self.bootstrap_results = draws
        return draws.mean(axis=0), draws.std(axis=0), draws
