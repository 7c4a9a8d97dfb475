"""Adjusted scores, estimated propensities and overlap."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import close, model, same_fit, trial
from results import doubleml_reference
from scipy import special

from pacate.datasets import make_simple
from pacate.exceptions import PropensityWarning


def observed(rows=20_000, strength=1.0):
    """Treatment and outcome both rise with u. The effect is 1 + x."""
    data, rng = trial(rows), np.random.default_rng(1)
    u = rng.uniform(-2, 2, rows)
    w = (rng.random(rows) < special.expit(strength * u)).astype(int)
    return data.assign(u=u, w=w, y=2 * u + w * (1 + data.x) + rng.normal(size=rows))


def test_the_scores_are_cross_fitted_by_cluster_with_weights(data):
    built = model(data, outcome_model="linear", groups="store", weights="weight")
    fold, mean = built._experiment.rows("test").fold, np.empty((2, len(data)))
    assert (data.assign(fold=fold).groupby("store").fold.nunique() == 1).all()
    for k, arm in np.ndindex(5, 2):
        train = data[(fold != k) & (data.w == arm)]
        fit = smf.wls("y ~ x + z + region", train, weights=train.weight).fit()
        mean[arm, fold == k] = fit.predict(data[fold == k])
    residual = (
        data.w * (data.y - mean[1]) / 0.4 - (1 - data.w) * (data.y - mean[0]) / 0.6
    )
    close(built.transformed_outcome, mean[1] - mean[0] + residual, atol=1e-9)


@pytest.mark.parametrize(
    "keywords", [{}, {"propensity": None}, {"propensity_model": "logit"}]
)
def test_a_constant_in_the_outcome_changes_nothing(data, keywords):
    first, second = (
        model(d, outcome_model="linear", sigma="cv", **keywords).fit()
        for d in (data, data.assign(y=data.y + 1e4))
    )
    same_fit(first, second)


def test_adjustment_cuts_the_error_tenfold():
    def error(**keywords):
        fits = [
            model(
                make_simple(rng=i), "y ~ x + I(x**2)", propensity=0.5, **keywords
            ).fit()
            for i in range(20)
        ]
        return np.sqrt(np.mean([(f.params - [1, 2, -1]) ** 2 for f in fits], axis=0))

    assert (error() > 10 * error(outcome_model="linear")).all()


@pytest.mark.filterwarnings("ignore:The covariates predict")
def test_either_right_model_is_enough():
    dummy = pytest.importorskip("sklearn.dummy")
    data = observed()

    def distance(outcome, propensity):
        res = model(
            data,
            "y ~ x",
            controls="x + u",
            outcome_model=outcome,
            propensity_model=propensity,
        ).fit()
        return (abs(res.params - 1) / res.bse).max()

    assert distance("linear", dummy.DummyClassifier()) < 3.5
    assert distance(dummy.DummyRegressor(), "logit") < 3.5
    assert distance(dummy.DummyRegressor(), dummy.DummyClassifier()) > 5


def test_agrees_with_doubleml():
    pytest.importorskip("sklearn")
    stored = json.loads(doubleml_reference.STORED.read_text())
    regression, classifier = doubleml_reference.learners()
    for outcome in (regression, "linear"):
        res = doubleml_reference.our_model(outcome, classifier).fit()
        close(res.params, stored["params"])
        close(res.bse, stored["bse"])
        close([res.ate().value, res.ate().se], stored["ate"])


def test_the_logit_is_near_maximum_likelihood():
    data = observed()
    rows = model(
        data, "y ~ x", controls="x + u", propensity_model="logit"
    )._experiment.rows("")
    fit = smf.logit("w ~ x + u", data[rows.fold != 0]).fit(disp=0)
    close(rows.propensity[1, rows.fold == 0], fit.predict(data[rows.fold == 0]), 2e-3)


def test_a_pipeline_is_cloned_and_gets_the_weights(data):
    pytest.importorskip("sklearn")
    from sklearn import linear_model, neighbors, pipeline, preprocessing

    steps = pipeline.make_pipeline(
        preprocessing.StandardScaler(), linear_model.LinearRegression()
    )
    found = model(data, outcome_model=steps, weights="weight").fit()
    same_fit(found, model(data, outcome_model="linear", weights="weight").fit())
    assert not hasattr(steps[-1], "coef_")
    with pytest.raises(ValueError, match="cannot honour weights"):
        model(data, outcome_model=neighbors.KNeighborsRegressor(), weights="weight")


def test_a_rare_level_among_the_controls(data):
    expected = model(
        data, "y ~ x", controls="x + region", propensity_model="logit"
    ).fit()
    data.loc[0, "region"] = "island"
    found = model(data, "y ~ x", controls="x + region", propensity_model="logit").fit()
    assert (abs(found.params - expected.params) < 0.2 * expected.bse).all()


def test_predictions_made_elsewhere(data):
    data = data.assign(m0=0.3 * data.x, m1=0.3 * data.x + data.tau)
    residual = (
        data.w * (data.y - data.m1) / 0.4 - (1 - data.w) * (data.y - data.m0) / 0.6
    )
    for given in (["m0", "m1"], data[["m0", "m1"]].to_numpy(), {1: "m1", 0: data.m0}):
        close(model(data, outcome_model=given).transformed_outcome, data.tau + residual)
    shifted = model(data.assign(y=data.y - data.m0)).fit()
    same_fit(model(data, outcome_model="m0").fit(), shifted)


def test_poor_overlap_warns_and_is_cured_only_on_request():
    data = observed(4000, strength=3)
    keywords = {"propensity_model": "logit", "controls": "x + u", "sigma": np.inf}
    with pytest.warns(PropensityWarning, match=r"\d+ of 4,000 rows"):
        chance = model(data, "y ~ x", **keywords)._experiment.rows("").propensity[1]
    beyond = np.count_nonzero(abs(chance - 0.5) > 0.45)
    for how, verb, nobs in [
        ("clip", "clipped", 4000),
        ("trim", "trimmed", 4000 - beyond),
    ]:
        res = model(data, "y ~ x", **keywords, **{how: 0.05}).fit()
        assert res.nobs == nobs
        assert f"Rows {verb} at 0.05: {beyond}" in " ".join(str(res.summary()).split())
        assert res.overlap().propensity["min"].min() >= 0.05


def test_weighting_restores_balance():
    data = observed()
    balance = (
        model(data, "y ~ x", controls="x + u", propensity_model="logit")
        .overlap()
        .balance
    )
    by_arm = data.groupby("w").u
    gap = by_arm.mean().diff()[1] / np.sqrt(by_arm.var(ddof=0).mean())
    close(balance.loc["u", "raw"], gap)
    assert gap > 1
    assert abs(balance.loc["u", "weighted"]) < 0.05


def test_the_summary_points_to_adjustment_only_where_it_helps(data):
    def text(frame, **keywords):
        return str(model(frame, sigma=np.inf, **keywords).fit().summary())

    high = data.assign(y=data.y + 10)
    assert "outcome_model" in text(high)
    assert "outcome_model" not in text(data)
    assert "doubly robust" in text(high, outcome_model="linear")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"propensity": 0.4, "propensity_model": "logit"}, "not both"),
        ({"propensity_model": "probit"}, "propensity_model must be"),
        ({"outcome_model": "forest"}, "outcome_model must be"),
        ({"controls": "x"}, "controls are used only"),
        ({"controls": "x + y", "outcome_model": "linear"}, "outcome 'y' appears"),
        ({"clip": 0.1, "trim": 0.1}, "clip or trim"),
        ({"clip": 0.6}, "clip must be"),
    ],
)
def test_refusals(data, keywords, message):
    with pytest.raises(ValueError, match=message):
        model(data, **keywords)


def test_wrapped_estimators_get_weights_and_names(data):
    pytest.importorskip("sklearn")
    from sklearn import compose, ensemble, linear_model, model_selection, pipeline

    linear = linear_model.LinearRegression()
    named = pipeline.make_pipeline(
        compose.make_column_transformer(("passthrough", ["x"])), linear
    )
    expected = model(data, outcome_model="linear", controls="x", weights="weight").fit()
    for learner, controls in [
        (ensemble.VotingRegressor([("only", linear)]), "x"),
        (compose.TransformedTargetRegressor(linear), "x"),
        (named, "z + x"),
    ]:
        found = model(data, outcome_model=learner, controls=controls, weights="weight")
        same_fit(found.fit(), expected)
    search = model_selection.GridSearchCV(named, {}, cv=2)
    same_fit(model(data, outcome_model=search, weights="weight").fit(), expected)
