"""The linear models as a scikit-learn estimator. This needs scikit-learn."""

from __future__ import annotations

import keyword
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pacate._formula.matrix import is_frame
from pacate._formula.new_rows import name_columns
from pacate._frames import columns as col
from pacate._frames.table import Table, as_frame
from pacate._linear.model import MultiArmCATE, ProfitAlignedCATE
from pacate._linear.results import ProfitAlignedResults
from pacate._linear.shrunk import ShrunkResults
from pacate._typing import Array, Data, Estimator, Label, PerArm
from pacate._util import check_count, require
from pacate.distributions import Threshold
from pacate.exceptions import DataError, NotApplicableError

require("sklearn", "pacate.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["CATERegressor"]

# The constructor's parameters that the models take under the same names.
_MODEL_KEYWORDS = (
    "cost",
    "margin",
    "sigma",
    "distribution",
    "control",
    "propensity",
    "outcome_model",
    "propensity_model",
    "clip",
    "missing",
)
# A little above the tolerance at which the models refuse a design.
_COLLINEAR = 1e-10
_COLLINEAR_IN_SINGLE = 1e-5
# patsy recurses once for each term of a sum, so a long one is written in groups.
_GROUP = 50


class CATERegressor(RegressorMixin, BaseEstimator):
    """Linear treatment effects, scored by the profit of acting on them.

    This fits :class:`~pacate.ProfitAlignedCATE`, or :class:`~pacate.MultiArmCATE` if
    ``treatment`` has more than two labels. Text and categorical columns are coded as
    in a formula. A numeric column that is a combination of the intercept and earlier
    numeric columns, as the last of a one-hot group is, is left out.

    With metadata routing on, ``fit`` and ``score`` request ``treatment`` by default.

    Parameters
    ----------
    cost : float or mapping
        The cost of treating; with several treated arms, one for all or one by label.
    margin : float, optional
        The money that one unit of outcome is worth.
    sigma : float or "cv"
        The threshold's scale. ``np.inf`` is least squares, and ``"cv"`` chooses it
        inside ``fit``.
    distribution : {"logistic", "normal", "uniform"} or Threshold
        The threshold distribution.
    alpha : float
        The ridge penalty of ``fit_regularized``.
    shrink : bool
        Apply the results' ``shrink``. It needs an intercept and an ``alpha`` of 0.
    fit_intercept : bool
        Add a constant to the effect.
    control : label, optional
        The untreated label, unless it is 0 or False.
    propensity : float or mapping, optional
        The known chance of treatment. By default each arm's share.
    outcome_model : "linear", "additive", "boosted" or estimator, optional
        Cross-fitted on ``X``, to make the fit and the score doubly robust.
    propensity_model : "logit" or classifier, optional
        Cross-fitted on ``X``, for observational data.
    clip : float, optional
        Move propensities into ``[clip, 1 - clip]``.
    missing : {"raise", "drop"}
        What ``fit`` and ``score`` do with an incomplete row.
    random_state : int, RandomState or None
        Seed for every split.

    Attributes
    ----------
    results_ : ProfitAlignedResults, MultiArmResults or ShrunkResults
        The fit. Columns that had no names are ``x0``, ``x1`` and so on.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : array
        Their names, if all are strings.

    Examples
    --------
    >>> from pacate.datasets import make_simple
    >>> from pacate.sklearn import CATERegressor
    >>> data = make_simple(rng=0)
    >>> regressor = CATERegressor(cost=1).fit(data[["x"]], data.y, treatment=data.w)
    >>> (regressor.predict([[-0.5], [0.5]]) > 1).tolist()
    [False, True]
    """

    __metadata_request__fit: ClassVar = {"treatment": True}
    __metadata_request__score: ClassVar = {"treatment": True}

    def __init__(
        self,
        *,
        cost: PerArm = 0.0,
        margin: float | None = None,
        sigma: float | str = "cv",
        distribution: str | Threshold = "logistic",
        alpha: float = 0.0,
        shrink: bool = False,
        fit_intercept: bool = True,
        control: Label = None,
        propensity: PerArm | None = None,
        outcome_model: Estimator | str | None = None,
        propensity_model: Estimator | str | None = None,
        clip: float | None = None,
        missing: str = "raise",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.cost = cost
        self.margin = margin
        self.sigma = sigma
        self.distribution = distribution
        self.alpha = alpha
        self.shrink = shrink
        self.fit_intercept = fit_intercept
        self.control = control
        self.propensity = propensity
        self.outcome_model = outcome_model
        self.propensity_model = propensity_model
        self.clip = clip
        self.missing = missing
        self.random_state = random_state

    def fit(
        self,
        X: Data,
        y: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        cost: PerArm | None = None,
        propensity: PerArm | None = None,
    ) -> Self:
        """Fit the effects. As in scikit-learn, rows are matched by position.

        Parameters
        ----------
        X : DataFrame, array or sparse matrix
            What the effect varies with. A sparse matrix is made dense.
        y : array
            The observed outcome.
        treatment : array
            Each row's arm. It is required.
        sample_weight : array, optional
            Sampling weights.
        groups, strata : array, optional
            Clusters, and the blocks within which treatment was drawn.
        cost, propensity : array or DataFrame, optional
            One for each row, in place of the constructor's. With several treated
            arms, a column for each, named by its label.

        Returns
        -------
        self
        """
        for name in ("shrink", "fit_intercept"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {value!r}.")
        if self.shrink and self.alpha:
            raise ValueError(
                "shrink chooses its own penalty, so alpha must be 0 with it. Set "
                "alpha=0 or shrink=False."
            )
        X = _dense(X)
        names = _names(X)
        columns = names or [f"x{j}" for j in range(X.shape[1])]
        frame = name_columns(X, columns, "X").infer_objects()
        table = Table(frame, labelled=False)
        for name in columns:
            table.require(name, "X")  # refuses a name that is repeated
        outcome = "y"
        while outcome in columns:
            outcome += "_"
        keywords = {name: getattr(self, name) for name in _MODEL_KEYWORDS}
        keywords |= _per_row(
            "fit",
            treatment,
            sample_weight,
            groups,
            strata=strata,
            cost=cost,
            propensity=propensity,
        )
        arms = table.select([table.attach(keywords["treatment"], "treatment")])
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31 - 1)
        seed = check_count("random_state", seed, 0)
        model: Any = MultiArmCATE if arms.nunique().item() > 2 else ProfitAlignedCATE
        results = model.from_formula(
            f"{outcome} ~ {_right_side(frame, self.fit_intercept)}",
            _with_outcome(frame, outcome, y),
            eval_env=-1,
            rng=seed,
            **keywords,
        ).fit_regularized(self.alpha, progress=False)
        self.results_: ProfitAlignedResults | ShrunkResults = (
            results.shrink() if self.shrink else results
        )
        # shap blanks feature_names_in_, so the names are kept apart from it.
        self._columns = columns
        self._by_name = bool(names)
        self._outcome = outcome
        self.n_features_in_ = len(columns)
        if names:
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def predict(self, X: Data) -> Array:
        """Predict the effect of treatment for each row, before any cost.

        Parameters
        ----------
        X : DataFrame, array or sparse matrix
            Columns are matched by name if they have names and had them in ``fit``,
            and otherwise by position.

        Returns
        -------
        array
            NaN for an incomplete row. Several treated arms get a column each, in the
            order of ``results_.arms[1:]``.
        """
        frame = self._new_rows(X)
        return self.results_.predict(frame).to_numpy(copy=True)

    def score(
        self,
        X: Data,
        y: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        cost: PerArm | None = None,
        propensity: PerArm | None = None,
    ) -> float:
        """Estimate the profit per row of the fitted rule, on held-out rows.

        The rule treats where the predicted effect is at least the cost. Its profit
        is net of cost and relative to treating no one: the ``value`` of
        ``results_.evaluate``.

        Parameters
        ----------
        X, y, treatment, sample_weight, groups, strata, cost, propensity
            As for ``fit``. Any of the last three that ``fit`` was given row by row is
            required.

        Returns
        -------
        float

        Warns
        -----
        InSampleWarning
            If the rows are seen to repeat fitted ones.
        """
        frame = self._new_rows(X)
        keywords = _per_row(
            "score",
            treatment,
            sample_weight,
            groups,
            strata=strata,
            cost=cost,
            propensity=propensity,
        )
        holdout = _with_outcome(frame, self._outcome, y)
        return self.results_.evaluate(holdout, **keywords).value

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.sparse = inputs.string = inputs.categorical = True
        inputs.allow_nan = self.missing == "drop"
        return tags

    def _more_tags(self) -> dict[str, object]:  # as scikit-learn asks before 1.6
        kinds = ["2darray", "sparse", "string", "categorical"]
        return {"X_types": kinds, "allow_nan": self.missing == "drop"}

    def _new_rows(self, X: Data) -> pd.DataFrame:
        check_is_fitted(self, "results_")
        X = _dense(X)
        return name_columns(X, (self._by_name and _names(X)) or self._columns, "X")


def _dense(X: Any) -> Any:
    """Return a pandas frame or a 2-D array."""
    if col.is_dask(X):
        raise NotApplicableError(
            "X as a Dask collection is not supported. Use "
            "ProfitAlignedCATE.from_formula, or pass X.compute()."
        )
    if sparse.issparse(X):
        return X.toarray()
    if is_frame(X):
        return as_frame(X, "X")
    # As objects, or numpy would turn a list's numbers into text beside its text.
    X = np.array(X, dtype=object) if isinstance(X, list | tuple) else np.asanyarray(X)
    if X.ndim != 2:
        raise DataError(
            f"X must have two dimensions, but has shape {X.shape}. Use "
            "X.reshape(-1, 1) for one column, or X.reshape(1, -1) for one row."
        )
    return X


def _names(X: Any) -> list[str]:
    """Return the columns' names, or none unless all are strings."""
    names = list(getattr(X, "columns", []))
    return list(map(str, names)) if all(isinstance(n, str) for n in names) else []


def _with_outcome(frame: pd.DataFrame, name: str, y: ArrayLike) -> dict[str, pd.Series]:
    """Return a dict of columns, to which the models match metadata by position."""
    table = Table(frame, labelled=False)
    names = [*frame.columns, table.attach(y, "y", name)]
    return dict(table.select(names).items())


def _per_row(
    method: str, treatment: Any, weights: Any, groups: Any, **overrides: Any
) -> dict[str, Any]:
    """Return metadata as the models' keywords."""
    if treatment is None or isinstance(treatment, str):
        raise TypeError(
            f"{method} needs treatment=, an array of each row's arm. To pass it "
            "through a Pipeline, a search or cross-validation, first call "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    # A score without weights or groups is still a profit. Without the others it would
    # be wrong, so evaluate is left to ask for those that the fit had.
    keywords = {"treatment": treatment, "weights": weights, "groups": groups}
    return keywords | {k: value for k, value in overrides.items() if value is not None}


def _right_side(frame: pd.DataFrame, intercept: bool) -> str:
    numeric = [name for name, column in frame.items() if column.dtype.kind in "biuf"]
    # Without an intercept, the first category gets every level, and so spans one.
    constant = intercept or len(numeric) < frame.shape[1]
    values = frame[numeric].to_numpy(float, na_value=np.nan)
    # Columns in single precision cancel only as far as their rounding allows.
    single = any(
        str(frame[name].dtype).lower().startswith(("float32", "float["))
        for name in numeric
    )
    tolerance = _COLLINEAR_IN_SINGLE if single else _COLLINEAR
    redundant = {numeric[j] for j in _redundant(values, constant, tolerance)}
    if intercept:
        redundant |= {n for n in frame if n not in numeric and frame[n].nunique() == 1}
    terms = []
    for name, column in frame.items():
        if name not in redundant:
            plain = name.isascii() and name.isidentifier() and name != "Intercept"
            term = name if plain and not keyword.iskeyword(name) else f"Q({name!r})"
            # A formula would code booleans as categories, and so span a constant.
            as_number = column.dtype.kind == "b" and not constant
            terms.append(f"I(1 * {term})" if as_number else term)
    if len(terms) > _GROUP:
        starts = range(0, len(terms), _GROUP)
        terms = [f"({' + '.join(terms[j : j + _GROUP])})" for j in starts]
    return " + ".join(terms if intercept else ["0", *terms]) or "1"


def _redundant(values: Array, constant: bool, tolerance: float) -> list[int]:
    """Return the columns that earlier ones, and any constant, already span."""
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) <= values.shape[1]:
        return []  # too few rows to tell, which the model will say
    if constant:
        values = np.column_stack([np.ones(len(values)), values])
    # The triangle's columns have the same angles as these, and are short.
    triangle = np.asarray(np.linalg.qr(values, mode="r"))
    basis = np.zeros_like(triangle)
    redundant = []
    for j, column in enumerate(triangle.T):
        rest = column - basis.T @ (basis @ column)
        rest -= basis.T @ (basis @ rest)  # what rounding left
        if (length := np.linalg.norm(rest)) > tolerance * np.linalg.norm(column):
            basis[j] = rest / length
        else:
            redundant.append(j - int(constant))
    return redundant
