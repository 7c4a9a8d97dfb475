"""The linear models."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Generic, Self, TypeVar, Unpack

from numpy.typing import ArrayLike

from pacate._backends.threads import single_threaded_blas
from pacate._base.model import FormulaCall, ModelKeywords, resolve_threshold
from pacate._data.experiment import Experiment
from pacate._data.keywords import check_keywords, expand_keywords
from pacate._fitting.design_moments import design_moments
from pacate._fitting.newton import Solution
from pacate._fitting.objective import objective_for
from pacate._fitting.optimizers import Optimizer, OptimizerOptions
from pacate._fitting.sigma_path import choose_sigma
from pacate._inference.covariance import check_request
from pacate._inference.few_clusters import POWERS
from pacate._inference.first_stage import FirstStage
from pacate._linear.assessment import assess_fit
from pacate._linear.base_model import BaseLinearModel
from pacate._linear.design_checks import checked_moments
from pacate._linear.family import LinearFamily
from pacate._linear.multi_arm import MultiArmResults
from pacate._linear.results import ProfitAlignedResults
from pacate._linear.sigma_table import FitKeywords, SigmaSelection, check_search
from pacate._pickling.state import public
from pacate._typing import Array, Columns, Data
from pacate._util import check_number, progress_bar
from pacate.distributions import Uniform

R = TypeVar("R", bound=ProfitAlignedResults)


class LinearModel(BaseLinearModel, Generic[R]):
    """What the models for one treated arm and for several share: nearly all."""

    results_class: type[R]
    _family = LinearFamily

    @expand_keywords(ModelKeywords)
    def __init__(
        self,
        endog: ArrayLike,
        exog: Data,
        *,
        subset: ArrayLike | None = None,
        _formula: FormulaCall | None = None,
        **keywords: Unpack[ModelKeywords],
    ) -> None:
        options = check_keywords(ModelKeywords, keywords, type(self).__name__)
        threshold, self._sigma = resolve_threshold(options)
        self._objective = objective_for(threshold, self._multi_arm)
        self._use(self._read(endog, exog, _formula, subset, options, check=False))
        self._warn_of(self._draw_checks)

    def _use(self, experiment: Experiment) -> None:
        self._moments, self._experiment = checked_moments(experiment)
        self._draw_checks = self._inspection.check_draw(experiment)
        self._info = experiment.info
        if experiment.info.outcome_settings.has_takeup:
            self._first_stage = FirstStage.fit(experiment, self._moments)
            if self._first_stage.unmoved:
                self._moments = design_moments(self._for_fitting(experiment.blocks))
        self._restore()

    def _clustered_by(self, groups: Columns) -> Self:
        model = self._with()
        model._use(self._experiment_for("fit").clustered_by(groups))
        return model

    def select_sigma(
        self,
        sigmas: ArrayLike | None = None,
        *,
        alphas: ArrayLike | None = None,
        criterion: str = "profit",
        rule: str = "1se",
        cv: int = 5,
        progress: bool = True,
    ) -> SigmaSelection[R]:
        """Choose sigma, and a ridge penalty, by cross-validation.

        Folds are stratified by arm and keep clusters whole. Each fit starts from the
        last, and a path ends at its first fit that fails.

        Parameters
        ----------
        sigmas : sequence of float, optional
            Candidates. By default infinity, then ``4 s 2**(-j/2)`` for ``j`` from 0
            to 12, where ``s`` is the root mean square of the least-squares effect
            less the cost. That grid ends before the attention falls on too few rows
            for intervals to hold.
        alphas : sequence of float, optional
            Ridge penalties to try with each sigma. By default none.
        criterion : {"profit", "mse"}
            Held-out profit, or squared error against the transformed outcome.
        rule : {"1se", "best"}
            Take the largest sigma (then the largest alpha) within one paired
            standard error of the best, or the best itself.
        cv : int
            Number of folds.
        progress : bool
            Show a progress bar on a terminal or in a notebook.

        Returns
        -------
        SigmaSelection
        """
        search = check_search(sigmas, alphas, criterion, rule, cv)
        if type(self.distribution) is Uniform:
            if search.sigmas not in (None, (math.inf,)):
                raise ValueError(
                    "sigmas have no effect under the uniform threshold. Leave them "
                    'out, or use distribution="logistic".'
                )
            search = replace(search, sigmas=(math.inf,))
        experiment = self._experiment_for("select_sigma")
        folded = self._for_fitting(experiment.folded(search.folds))
        problem = replace(self._problem("select_sigma"), blocks=folded)
        family = self._family(problem, search.folds)
        steps = len(search.sigmas or [math.inf, *family.grid]) * len(search.alphas)
        with (
            single_threaded_blas(),
            progress_bar(steps, "Choosing sigma", progress) as bar,
        ):
            choice = choose_sigma(family, search, self._info.sampling, bar.update)
        if choice is None:
            raise ValueError(
                "Every one of sigmas diverged, on all rows or in a fold. Add larger "
                "ones, or np.inf, or leave sigmas out."
            )
        return SigmaSelection(choice, search, self)

    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int = 100,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        use_t: bool | None = None,
        *,
        progress: bool = True,
        callback: Callable[[Array], object] | None = None,
        **options: Unpack[OptimizerOptions],
    ) -> R:
        """Maximise the objective, first choosing sigma if it is ``"cv"``.

        Parameters
        ----------
        start_params : array, optional
            Where to start. By default the maximum is followed from least squares as
            sigma falls, which is safer.
        method : str
            ``"newton"``, or any other of statsmodels' methods. Newton steps then
            finish and check what that one found.
        maxiter : int
            The most steps at any one sigma.
        cov_type : {"HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "CR3", "bootstrap"}
            By default ``"HC0"``, or ``"cluster"`` if there are groups. ``"CR2"`` and
            ``"CR3"`` are for few or unequal clusters.
        cov_kwds : dict, optional
            For clusters ``groups``, ``use_correction`` and ``df_correction``, as in
            statsmodels. For the bootstrap ``groups``, ``nrep`` (500) and ``rng``.
            ``groups`` also keeps clusters whole in the folds, so it can change a chosen
            sigma, an outcome model, and with them the coefficients.
        use_t : bool, optional
            Use t and F distributions, not the normal and chi-squared. By default
            only with ``"CR2"`` and ``"CR3"``.
        progress : bool
            Show a progress bar during long work. statsmodels' ``disp`` does the same.
        callback : callable, optional
            Called with the coefficients after each Newton step.
        **options
            The method's own, such as ``tol`` or ``gtol``.

        Returns
        -------
        results

        Warns
        -----
        DivergenceWarning
            If there is no finite maximum.
        LowAttentionWarning
            If there is one, but on too few rows for its intervals to hold.
        """
        arguments = (start_params, method, maxiter, cov_type, cov_kwds, use_t)
        return self._fit(
            0.0, None, *arguments, progress=progress, callback=callback, **options
        )

    def fit_regularized(self, alpha: float, **keywords: Unpack[FitKeywords]) -> R:
        """Fit with a ridge penalty on the standardised slopes.

        This maximises ``mean(q) / peak - alpha / 2 * sum((sd * slope) ** 2)``, where
        ``peak`` is the density's highest value and ``sd`` each column's standard
        deviation. So ``alpha`` has no units, and an infinite sigma is ordinary ridge.

        The intervals cover the shrunken coefficients that this penalty would give
        with unlimited data. They leave out the shrinkage, and so are not intervals
        for the true effects.

        Parameters
        ----------
        alpha : float
            The penalty, 0 or more. ``select_sigma(alphas=...)`` can choose it.
        **keywords
            Those of ``fit``.

        Returns
        -------
        results
        """
        return self._fit(check_number("alpha", alpha, 0), None, **keywords)

    def _fit(
        self,
        alpha: float,
        selection: SigmaSelection[R] | None,
        /,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int = 100,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        use_t: bool | None = None,
        *,
        progress: bool = True,
        callback: Callable[[Array], object] | None = None,
        **options: Unpack[OptimizerOptions],
    ) -> R:
        progress = bool(options.pop("disp", progress))
        options.pop("full_output", None)  # statsmodels' own; the output is always full
        optimizer = Optimizer(method, maxiter, callback, options)
        kind = check_request(cov_type, cov_kwds, self._info.sampling)
        cov_kwds = dict(cov_kwds or {})
        model = self
        coef = None
        solution = None
        if (groups := cov_kwds.pop("groups", None)) is not None:
            model = self._clustered_by(groups)
        if start_params is not None:
            coef = model._moments.to_coef(self._by_arm(start_params, "start_params"))
        if selection is None and model.sigma == "cv":
            selection = model.select_sigma(alphas=[alpha], progress=progress)
        if selection is not None:
            if coef is None and selection._model is model:
                coef = selection._coef
                if optimizer == Optimizer():  # nothing is left to ask of it
                    solution = selection._solution
            model = model._with(_sigma=selection.sigma)
        sigma = float(model.sigma)
        problem = model._problem("fit")
        start = None if coef is None else Solution(coef, sigma, "converged")
        with single_threaded_blas(), progress_bar(None, "Fitting", progress):
            solution = solution or optimizer.solve(problem, alpha, sigma, start)
            fit = assess_fit(model, solution, alpha, method, kind, cov_kwds, progress)
        folded = self.sigma == "cv" or self._info.outcome_settings.cross_fitted
        fit = replace(fit, refolded=groups is not None and folded)
        use_t = kind in POWERS if use_t is None else bool(use_t)
        return self.results_class(model, fit, selection, use_t)


@public("pacate")
class ProfitAlignedCATE(LinearModel[ProfitAlignedResults]):
    """Linear treatment effects, fitted most accurately where the decision is close.

    The coefficients maximise the mean of the surrogate profit of Timoshenko and
    Waisman. Most users start with :meth:`from_formula`. An argument given "per row"
    is a column's name, a Series (matched by index) or an array.

    Parameters
    ----------
    endog : array
        The observed outcome.
    exog : array or DataFrame
        What the effect varies with. No constant is added.
    treatment : per row
        0/1, boolean, or two labels.
    control : label, optional
        The untreated label, unless it is 0 or False.
    propensity : float or per row, optional
        The known chance of treatment. By default the treated share, and the
        covariance allows for estimating it.
    cost : float or per row
        The cost of treating, in the outcome's units, or in money with a ``margin``.
    margin : float or per row, optional
        The money that one unit of outcome is worth. Effects, sigma and profits are
        then in money.
    takeup : per row, optional
        What each row took up of the offer that ``treatment`` then is: 0 or 1, or an
        amount. Effects and ``cost`` are per unit of it, for those whom the offer moves.
    distribution : {"logistic", "normal", "uniform"} or Threshold
        The threshold distribution. The uniform gives least squares.
    sigma : float or "cv"
        Its scale, in the outcome's units. Smaller values chase profit harder;
        ``np.inf`` is least squares. With ``"cv"``, ``fit`` runs ``select_sigma``.
    outcome_model : "linear", "additive", "boosted", estimator or predictions, optional
        Make the transformed outcome doubly robust, and far more precise. ``"linear"``
        and scikit-learn estimators are cross-fitted for each arm. ``"additive"``, a
        penalised sum of curves, and ``"boosted"``, trees and ridge, are each one model
        for all arms. Predictions made elsewhere are given per row: one for both arms,
        or ``[control, treated]``.
    propensity_model : "logit" or classifier, optional
        Estimate the propensities, for observational data. Implies
        ``outcome_model="linear"`` unless one is given.
    controls : str, list of str or array, optional
        What those two models adjust for, as a right-hand side, column names or a
        matrix. By default the effect's own terms.
    clip, trim : float, optional
        Move propensities into ``[clip, 1 - clip]``, or drop the rows outside
        ``[trim, 1 - trim]``.
    groups : per row or a pair of them, optional
        Clusters. They set the default covariance, and no split divides one.
    strata : per row or a list of them, optional
        The blocks or pairs within which treatment was drawn. The shares are estimated
        within each, and folds and errors allow for them.
    incomplete_strata : {"raise", "drop"}
        What to do with a stratum in which some arm has no row.
    weights : per row, optional
        Sampling weights.
    freq_weights : per row, optional
        How many identical rows each row stands for, as in a table of counts.
    rng : int or numpy.random.Generator
        Seed for every split.
    missing : {"drop", "raise"}
        Drop and count each row with a missing value in anything used, or refuse
        them. As in statsmodels, ``from_formula`` drops by default, and arrays
        default to ``"none"``, which here refuses too.
    subset : array, optional
        A boolean mask, or index labels, of the rows to use.

    Examples
    --------
    >>> from pacate import ProfitAlignedCATE
    >>> from pacate.datasets import make_simple
    >>> data = make_simple(rng=0)
    >>> res = ProfitAlignedCATE.from_formula("y ~ x", data, treatment="w", cost=1).fit()
    >>> res.recommend({"x": [-0.5, 0.5]}).tolist()
    [False, True]
    """

    _takes_takeup = True
    results_class = ProfitAlignedResults


@public("pacate")
class MultiArmCATE(LinearModel[MultiArmResults]):
    """Linear effects of several treatments against one control.

    This extends the logistic objective by a softmax over the arms. The arguments
    are those of :class:`ProfitAlignedCATE`, but for these.

    Parameters
    ----------
    treatment : per row
        Each row's arm.
    control : label
        The arm that effects and costs are relative to.
    propensity : mapping, optional
        From each treated arm's label to a number or a column; the control has the
        rest. One number holds for each treated arm. By default the arms' shares.
    cost : mapping
        From each treated arm's label to a number or a column, or one for all.
    distribution : {"logistic", "uniform"}
        The uniform, like an infinite sigma, is least squares for each arm.

    Examples
    --------
    >>> from pacate import MultiArmCATE, datasets
    >>> trial = datasets.make_simple(rng=0)
    >>> trial["arm"] = trial.w * (1 + trial.index % 2)
    >>> res = MultiArmCATE.from_formula(
    ...     "y ~ x", trial, treatment="arm", control=0, cost={1: 0.5, 2: 1.5},
    ...     outcome_model="linear",
    ... ).fit()
    >>> res.recommend({"x": [-1, 1]}).tolist()
    [0, 1]
    """

    _multi_arm = True
    results_class = MultiArmResults
