"""The model for doses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, NoReturn, Required, Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from pacate._backends.blocks import Block
from pacate._base.model import FormulaCall, refuse_dask_formula
from pacate._data.keywords import Spec, check_keywords, expand_keywords
from pacate._data.reading import capture_scope
from pacate._dose.checks import DoseInspection
from pacate._dose.effects import DoseCost, DoseEffects, KeptFunction, costs_of
from pacate._dose.experiment import dose_experiment
from pacate._dose.objective import DoseFamily
from pacate._dose.projection import LEAST_SPREAD
from pacate._dose.results import DoseResults
from pacate._dose.rows import DoseReader, curve_rows
from pacate._fitting.objective import RowTerms
from pacate._inference.diagnostics import Diagnostic, FitStatistics
from pacate._linear.design_checks import checked_moments
from pacate._linear.model import LinearModel
from pacate._pickling.state import public
from pacate._typing import Columns, Data, EvalEnv, Frame, PerRow, Seed
from pacate._util import check_sigma, progress_bar, refused
from pacate.exceptions import NotApplicableError

_SAMPLED_ROWS = 5000  # for the share that gets more than the lowest dose


class DoseKeywords(TypedDict, total=False):
    """The keywords of ``DoseCATE``."""

    dose: Required[PerRow]
    cost: Annotated[DoseCost, 0.0]
    response: Annotated[str, "spline"]
    sigma: Annotated[float | str, "cv"]
    margin: float | PerRow | None
    outcome_model: Annotated[str | None, "linear"]
    controls: Columns | None
    groups: Columns | None
    strata: Columns | None
    weights: PerRow | None
    freq_weights: PerRow | None
    missing: Annotated[str, "none"]
    rng: Annotated[Seed, 0]


@public("pacate")
class DoseCATE(LinearModel[DoseResults]):
    """How much to give each row, from a trial with a randomised dose.

    Each row has a dose-response curve whose coefficients are linear in the formula's
    terms. It is fitted most accurately near that row's best dose.

    Parameters
    ----------
    endog, exog : array
        As for :class:`ProfitAlignedCATE`.
    dose : per row
        The amount given: a few levels, a continuum, or a continuum with a mass at its
        lowest value.
    cost : float, per row or callable
        The cost of one unit of dose, or a function from doses to their costs.
    response : str
        The curve: ``"spline"``, a natural cubic spline that has a term for each of up
        to six levels, and more knots if the rows ask for them;
        ``"linear"``, ``"quadratic"`` or ``"cubic"``; or a formula in the
        dose, such as ``"dose + np.sqrt(dose)"``.
    sigma : float or "cv"
        In the outcome's units. ``np.inf`` is least squares over all doses.
    outcome_model : "linear" or None
        Whether to adjust for ``controls``, which are by default the formula's terms.
    strata : per row or a list of them, optional
        Blocks between which the distribution of doses differs.
    margin, controls, groups, weights, freq_weights, rng, missing, subset : optional
        As for :class:`ProfitAlignedCATE`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pacate
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.random(5000), "d": rng.integers(0, 3, 5000)})
    >>> data["y"] = data.x * data.d + rng.normal(0, 0.3, 5000)
    >>> res = pacate.DoseCATE.from_formula("y ~ x", data, dose="d", cost=0.5).fit()
    >>> res.recommend({"x": [0.1, 0.9]}).tolist()
    [0.0, 2.0]
    """

    results_class = DoseResults
    _family = DoseFamily
    _reader = DoseReader
    _inspection = DoseInspection

    transformed_outcome = refused("transformed_outcome", "use the results' ate.")
    overlap = refused("overlap", "the fit warns if the terms predict the dose.")
    predict = refused("predict", "use the results' predict.")

    @expand_keywords(DoseKeywords)
    def __init__(
        self,
        endog: ArrayLike,
        exog: Data,
        *,
        subset: ArrayLike | None = None,
        _formula: FormulaCall | None = None,
        **keywords: Unpack[DoseKeywords],
    ) -> None:
        options = check_keywords(DoseKeywords, keywords, type(self).__name__)
        refuse_dask_formula(_formula, "DoseCATE")
        adjustment = options["outcome_model"]
        cost = options["cost"]
        if adjustment is not None and not (
            isinstance(adjustment, str) and adjustment == "linear"
        ):
            raise NotApplicableError(
                'outcome_model must be "linear" or None for doses. To use other '
                "predictions of the outcome, add their column to controls."
            )
        self._sigma = check_sigma(options["sigma"])
        function = cost if callable(cost) else None
        shared = {
            **options,
            "treatment": options["dose"],
            "cost": 1.0 if function else cost,
        }
        raw = self._read(endog, exog, _formula, subset, shared)
        scope = {"np": np} if _formula is None else _formula.scope
        with progress_bar(None, "Learning the curve"):
            fit = dose_experiment(
                raw, options["response"], partial(costs_of, function), scope
            )
        self._experiment = fit.experiment
        self._info = fit.experiment.info
        self._objective = fit.objective
        self._flexible = fit.flexible
        costs = costs_of(function, fit.candidates)
        self._moments = replace(checked_moments(fit.experiment)[0], mixing=fit.mixing)
        bounds = None
        if np.linalg.eigvalsh(self._moments.gram)[0] < LEAST_SPREAD:
            rows = fit.experiment.rows("DoseCATE")
            transform = self._moments.basis.transform
            moments = rows.weigh(fit.ranges) @ rows.design.T / rows.sum_weights
            bounds = moments @ transform @ transform.T
        self._effects = DoseEffects(
            params=np.empty(0),
            curve=fit.curve,
            candidates=fit.candidates,
            costs=costs,
            function=None if function is None else KeptFunction(function),
            bounds=bounds,
            gaps=fit.gaps,
        )
        self._restore()

    def _spec(self, keywords: Mapping[str, object]) -> Spec:
        return Spec.of(keywords, multi_arm=True)

    def _share_treated(self, fit_stats: FitStatistics) -> float:
        # The solver's own shares are of the curve's terms, which it takes for arms.
        rows = curve_rows(self._experiment_for("fit").rows("fit"))
        rows = rows.take(slice(None, None, max(len(rows) // _SAMPLED_ROWS, 1)))
        params = self._moments.transform @ fit_stats.coef
        terms = params.reshape(self._moments.arms, -1) @ rows.design
        profit = self._effects.curve(self._effects.candidates).T @ terms
        profit -= self._effects.costs[:, None] * rows.price
        treated = profit.argmax(axis=0) > 0
        return float(rows.weigh(1.0 * treated).sum() / (rows.sum_weights or 1))

    def _design_cautions(self) -> list[Diagnostic]:
        return []  # doses have no offer, and their own outcome model

    @classmethod
    @expand_keywords(DoseKeywords, missing="drop")
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        eval_env: EvalEnv = 0,
        **keywords: Unpack[DoseKeywords],
    ) -> Self:
        """Build the model from a formula and a frame. ``dose`` is required.

        Returns
        -------
        DoseCATE
        """
        call = FormulaCall(formula, data, capture_scope(eval_env))
        return cls._from_call(call, subset, keywords)

    def _clustered_by(self, groups: Columns) -> NoReturn:
        raise NotApplicableError(
            'cov_kwds["groups"] is not supported for doses. Give groups= to the model.'
        )

    def _at(self, params: ArrayLike) -> Callable[[Block], RowTerms]:
        inverse = np.linalg.inv(np.asarray(self._moments.mixing))
        orthonormal = super()._at((inverse @ self._by_arm(params)).ravel())

        def terms(block: Block) -> RowTerms:
            value, gradient, *matrices = orthonormal(block)
            attention, curvature = (
                np.einsum("ai,abn,bj->ijn", inverse, np.asarray(m), inverse)
                for m in matrices
            )
            return RowTerms(value, inverse.T @ gradient, attention, curvature)

        return terms
