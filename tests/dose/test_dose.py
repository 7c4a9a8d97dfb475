"""Randomised doses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close, derivative, model, same_fit

import pacate
from pacate.exceptions import (
    DataError,
    FormatError,
    InSampleWarning,
    NotApplicableError,
    PropensityWarning,
)

DRAWS = {
    "levels": lambda rng, n: rng.choice([0, 0.5, 1, 2], n),
    "continuum": lambda rng, n: rng.uniform(0, 2, n),
    "mass": lambda rng, n: rng.uniform(0.5, 2, n) * (rng.random(n) < 0.7),
}


def effect(x, d):
    return (1 + x) * d - 0.5 * d**2


def dosed(rows=4000, seed=0, kind="continuum"):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(rows), "d": DRAWS[kind](rng, rows)})
    data = data.assign(block=rng.integers(0, 3, rows), weight=rng.uniform(0.5, 2, rows))
    return data.assign(y=3 * data.x + effect(data.x, data.d) + rng.normal(0, 0.5, rows))


def dose_model(data, formula="y ~ x", **keywords):
    defaults = {"dose": "d", "cost": 0.4, "sigma": 0.3, "response": "quadratic"}
    return pacate.DoseCATE.from_formula(formula, data, **{**defaults, **keywords})


@pytest.mark.parametrize("sigma", [0.3, np.inf])
@pytest.mark.parametrize(
    "keywords", [{}, {"strata": "block", "weights": "weight", "cost": np.square}]
)
def test_derivatives(sigma, keywords):
    built, at = (
        dose_model(dosed(400), sigma=sigma, **keywords),
        np.array([0.8, 1.1, -0.4, 0.1]),
    )
    close(built.score(at), derivative(built.loglike, at), 1e-6)
    close(built.hessian(at), derivative(built.score, at), 1e-6, 1e-6)
    close(built.score(built.fit().params), 0, 0, 1e-5)


@pytest.mark.parametrize("kind", DRAWS)
@pytest.mark.parametrize("sigma", [0.3, np.inf])
def test_a_right_curve_is_recovered(kind, sigma):
    res = dose_model(dosed(kind=kind), sigma=sigma).fit()
    assert (abs(res.params - np.array([[1, -0.5], [1, 0]])) < 3.5 * res.bse).all(
        axis=None
    )
    close(res.recommend({"x": [0.2, 0.8]}), [0.8, 1.4], 0, 0.1)
    assert res.test_heterogeneity().pvalue < 1e-6


def test_an_infinite_sigma_is_close_to_ordinary_least_squares():
    import statsmodels.formula.api as smf

    data = dosed(20_000)
    ols = smf.ols("y ~ x * (d + I(d**2))", data).fit(cov_type="HC0")
    names = ["d", "x:d", "I(d ** 2)", "x:I(d ** 2)"]
    res = dose_model(data, sigma=np.inf).fit()
    assert (
        abs(np.ravel(res.params, "F") - ols.params[names]) < 0.2 * ols.bse[names]
    ).all()
    close(np.ravel(res.bse, "F"), ols.bse[names], 0.03)


def test_two_doses_earn_what_two_arms_do(data):
    holdout = data.assign(y=data.y + 1e-3)
    first = dose_model(
        data, "y ~ x + z", dose="w", cost=1, response="spline", sigma=1
    ).fit()
    # The policy starts from the trial's shares, which is the paper's at a shifted cost.
    second = model(
        data, "y ~ x + z", cost=1 - np.log(0.4 / 0.6), outcome_model="linear"
    ).fit()
    close(first.params.iloc[:, 0], second.params, 0, 0.02)
    close(first.bse.iloc[:, 0], second.bse, 0.05)
    close(first.evaluate(holdout).value, second.evaluate(holdout, cost=1).value, 0.02)


@pytest.mark.parametrize("kind", DRAWS)
def test_the_default_curve(kind, tmp_path):
    data, holdout = dosed(kind=kind), dosed(20_000, 1, kind)
    res = dose_model(data, response="spline", sigma="cv").fit()
    best = res.recommend(holdout)
    assert best.between(0, data.d.max()).all()
    assert kind != "levels" or set(best) <= set(data.d)
    assert kind != "mass" or not best.between(1e-9, 0.49).any()
    found = res.evaluate(holdout)
    assert (
        abs(found.value - (effect(holdout.x, best) - 0.4 * best).mean())
        < 3.5 * found.se
    )
    assert found.value > 0.58 and abs(found.best_single_dose - 1.1) < 0.25
    ate = res.ate(dose=[1, 2 if kind == "levels" else 1.5])
    assert (abs(ate.value - effect(0.5, ate.value.index)) < 3.5 * ate.se).all()
    assert "against the lowest dose" in str(res.summary())
    assert "Best single dose" in found._repr_html_()
    res.export(tmp_path / "rule.json")
    res.remove_data()
    for same in (pacate.load(tmp_path / "rule.json"), pickle.loads(pickle.dumps(res))):
        assert same.recommend(holdout).equals(best)
        close(same.predict(holdout[:9], dose="d"), res.predict(holdout[:9], dose="d"))


def test_most_rows_may_have_no_dose():
    data = dosed()
    data["d"] *= data.block == 0
    assert (
        len(dose_model(data, response="spline", sigma=np.inf).fit().params.columns) == 5
    )


def test_predictions_and_their_errors():
    res, rows = dose_model(dosed()).fit(), pd.DataFrame({"x": [0.5, np.nan]})
    found = res.get_prediction(rows, dose=1.5).summary_frame()
    low = res.model._effects.curve.lowest
    test = res.t_test(np.kron([1.5 - low, 2.25 - low**2], [1, 0.5]))
    close(found.iloc[0, :2], [test.effect[0], test.sd[0]])
    assert found.iloc[1].isna().all()
    with pytest.raises(DataError, match="dose has 3.0, outside"):
        res.predict(rows, dose=3)


def test_menus_budgets_and_costs(tmp_path):
    def cost(d):
        return 0.1 + 0.3 * d**2 if d else 0

    res, rows = dose_model(dosed(kind="mass"), cost=cost).fit(), dosed(6, 1)
    menu = [0, 0.6, 1.2]
    gains = np.array([res.predict(rows, dose=d) - cost(d) for d in menu])
    assert (
        res.recommend(rows, menu=menu).tolist()
        == np.take(menu, gains.argmax(0)).tolist()
    )
    rows = dosed(300, 1)
    limited = res.recommend(rows, budget=40)
    assert 39.5 < limited.map(cost).sum() <= 40
    profit = (res.predict(rows, dose=limited) - limited.map(cost)).sum()
    for factor in (1.5, 2, 3, 4, 5):
        other = res.recommend(rows, cost=lambda d, k=factor: k * cost(d))
        spend = other.map(cost).sum()
        assert spend > 39.5 or (res.predict(rows, dose=other).sum() - spend) <= profit
    res.export(tmp_path / "rule.json")
    assert (
        pacate.load(tmp_path / "rule.json").recommend(rows, budget=40).equals(limited)
    )


def test_strata_whose_doses_differ():
    data = dosed(9000)
    data["d"] = data.d / 2 + data.block / 2
    noise = np.random.default_rng(1).normal(0, 0.5, 9000)
    data["y"] = effect(data.x, data.d) - 2 * data.block + noise
    with pytest.warns(PropensityWarning, match="strata="):
        dose_model(data, "y ~ x + block")
    for sigma in (0.3, np.inf):
        res = dose_model(data, strata="block", sigma=sigma).fit()
        assert (abs(res.params - np.array([[1, -0.5], [1, 0]])) < 3.5 * res.bse).all(
            axis=None
        )


def test_a_stratum_that_the_formula_singles_out_keeps_its_range(tmp_path):
    def narrow(seed):
        data = dosed(6000, seed)
        data["d"] = data.d * np.where(data.block == 0, 0.3, 1)
        noise = np.random.default_rng([seed, 1]).normal(0, 0.5, 6000)
        return data.assign(y=effect(data.x, data.d) + noise)

    res = dose_model(
        narrow(0), "y ~ x + C(block)", strata="block", response="spline", sigma=np.inf
    ).fit()
    holdout = narrow(1)
    res.export(tmp_path / "rule.json")
    best = pacate.load(tmp_path / "rule.json").recommend(holdout)
    assert best[holdout.block == 0].max() <= 0.6 < best.max()
    found, ate = res.evaluate(holdout), res.ate(dose=1.8)
    assert (
        abs(found.value - (effect(holdout.x, best) - 0.4 * best).mean())
        < 3.5 * found.se
        < 0.5
    )
    assert (abs(ate.value - effect(0.5, 1.8)) < 3.5 * ate.se).all()


@pytest.mark.filterwarnings("ignore:.*repeat another")
def test_units_clusters_and_counts():
    data = dosed(1500, kind="levels").assign(
        n=np.arange(1500) % 3 + 1, shop=np.arange(1500) % 50
    )
    first = dose_model(data, sigma="cv").fit()
    second = dose_model(
        data.assign(d=data.d * 1e3), sigma="cv", margin=5, cost=2e-3
    ).fit()
    close(first.predict(dose=1) * 5, second.predict(dose=1e3), 1e-6)
    same_fit(
        *(
            dose_model(d, **k).fit()
            for d, k in [
                (data, {"freq_weights": "n"}),
                (data.loc[data.index.repeat(data.n)], {}),
            ]
        ),
        1e-6,
    )
    close(
        dose_model(data, groups="shop").fit(cov_type="CR2").bse,
        dose_model(data).fit().bse,
        0.3,
    )


def test_cross_validation_and_the_plot():
    data = dosed()
    res = dose_model(data).fit()
    found = res.evaluate(cv=3)
    assert abs(found.value - 0.647) < 3 * found.se
    with pytest.warns(InSampleWarning):
        assert res.evaluate(data).compare(found).se > 0
    pyplot = pytest.importorskip("matplotlib.pyplot")
    x, y = res.plot_response().axes[0].lines[0].get_data()
    pyplot.close("all")
    close(y[200], res.predict(dose=x[200]).mean())


def test_refusals(tmp_path):
    data = dosed(500)
    for keywords, error, text in [
        ({"dose": 0 * data.d + 1}, DataError, "in every row"),
        ({"dose": data.d > 1}, DataError, "simpler response"),
        ({"response": "wiggly"}, ValueError, "response must be"),
        ({"propensity": 0.5}, TypeError, "'propensity'"),
        ({"outcome_model": "boosted"}, NotApplicableError, "outcome_model"),
    ]:
        with pytest.raises(error, match=text):
            dose_model(data, **keywords)
    res = dose_model(data).fit()
    for owner in (res, res.model):
        for name in dir(owner):
            try:
                getattr(owner, name)
            except NotApplicableError as error:
                assert name in str(error)
    res.export(path := tmp_path / "rule.json")
    path.write_text(path.read_text().replace('"candidates": [', '"candidates": [9, '))
    with pytest.raises(FormatError):
        pacate.load(path)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"response": "spline", "cost": np.square},
        {"cost": "weight", "strata": "block"},
        {"cost": "weight", "freq_weights": "count"},
    ],
)
def test_the_fitted_rows_are_priced_as_new_ones_are(keywords):
    data = dosed(1500).assign(count=lambda d: d.block + 1)
    res = dose_model(data, **keywords).fit()
    for change in ({}, {"cost": 0.7}, {"cost": np.sqrt}, {"menu": [0.5, 1, 1.5]}):
        close(res.recommend(**change), res.recommend(data, **change))
    if "freq_weights" not in keywords:
        close(res.recommend(budget=100), res.recommend(data, budget=100))
