"""Bounds under hidden confounding, and the effect among the treated."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import arms_model, bayesian, close, model, three_arms, trial
from outcomes.results import doubleml_reference
from scipy import special

import pacate
from pacate.exceptions import DataError, NotApplicableError

LOGIT = {"propensity_model": "logit"}


def observed(rows=4000, seed=0):
    """Treatment follows x, and so do the outcome and the effect."""
    data = trial(rows, seed)
    chance = special.expit(0.7 * data.x)
    w = (np.random.default_rng([seed, 2]).random(rows) < chance).astype(int)
    y = data.y + (w - data.w) * data.tau
    return data.assign(w=w, y=y, chance=chance, m0=0.3 * data.x).eval("m1 = m0 + tau")


def test_agrees_with_doubleml():
    pytest.importorskip("sklearn")
    stored = json.loads(doubleml_reference.STORED.read_text())
    res = doubleml_reference.our_model(*doubleml_reference.learners(), cost=1.5).fit()
    found, treated = res.sensitivity(0.04, 0.07, 0.8), res.ate(among="treated")
    close([found.lower, found.upper], stored["bounds"])
    # DoubleML has the same two errors, each at the other end. The next test says which.
    margins = np.subtract(found.conf_int(), stored["bounds"])
    close(margins, -np.subtract(stored["limits"], stored["bounds"])[::-1], 1e-6)
    close(
        found.robustness_value, stored["robustness_value"], 1e-5
    )  # theirs is a search
    close([treated.value, treated.se], stored["att"])
    ours = res.sensitivity(benchmark="x").benchmark.iloc[0]
    close(ours[:3], [stored["benchmark"][name] for name in ours.index[:3]], 1e-6)


def test_each_limit_has_its_own_bounds_jackknife_error():
    data = observed().assign(y=lambda d: d.y + d.w * (np.exp(d.z * 2) / 99 - 1))
    res = model(data, propensity="chance", outcome_model=["m0", "m1"]).fit()
    unit = data.w / data.chance - (1 - data.w) / (1 - data.chance)
    residual = data.y - data.m0 - data.w * data.tau
    nu2 = 2 / data.chance / (1 - data.chance) - unit**2
    terms = np.array([data.tau + unit * residual, residual**2, nu2])
    left_out = (terms.sum(axis=1, keepdims=True) - terms) / (len(data) - 1)
    bias = np.sqrt(0.5 * left_out[1] * left_out[2])
    errors = np.std([left_out[0] - bias, left_out[0] + bias], axis=1) * len(data) ** 0.5
    found = res.sensitivity(0.5, 0.5)
    margins = np.abs(np.subtract(found.conf_int(), [found.lower, found.upper]))
    close(margins, special.ndtri(0.95) * errors, 2e-3)
    assert errors[1] > 1.1 * errors[0]


@pytest.mark.parametrize("limits", [{}, {"budget": 400}])
def test_the_rules_bounds_by_hand(limits):
    data, given = observed(seed=1), {"outcome_model": ["m0", "m1"], "margin": 2}
    res = model(observed(), propensity="chance", cost="price", **given).fit()
    found = res.evaluate(data, **limits)
    bounds, listed = found.sensitivity(0.1, 0.2), res.recommend(data, **limits)
    sigma2 = np.mean(4 * (data.y - data.m0 - data.w * data.tau) ** 2)
    unit = data.w / data.chance - (1 - data.w) / (1 - data.chance)
    for name, rows in {"rule vs none": listed, "rule vs all": ~listed}.items():
        nu2 = np.mean(rows * (2 / data.chance / (1 - data.chance) - unit**2))
        bias = np.sqrt(0.1 * 0.2 / 0.8 * sigma2 * nu2)
        close(
            bounds.upper[name] - found.table.value[name], bias, 2e-3 if limits else 1e-9
        )


@pytest.mark.parametrize(
    "design",
    [
        LOGIT,
        {**LOGIT, "groups": "store", "weights": "weight", "trim": 0.25},
        {"outcome_model": "linear", "strata": "region"},
        {"outcome_model": "linear", "margin": 3},
    ],
)
def test_with_no_confounder_they_are_the_usual_figures(design):
    res = arms_model(three_arms(), **design).fit()
    holdout = three_arms(seed=1).eval("store = store + 60")
    for found in (res.evaluate(cv=3, share=0.3), res.evaluate(holdout)):
        bounds = found.sensitivity(0, 0)
        rows = bounds.value.index
        assert rows.tolist() == ["rule vs none", "rule vs all call", "rule vs all mail"]
        ends = found._profits.conf_int(0.1)
        close(bounds.conf_int(), [end[rows] for end in ends])
    close(res.sensitivity(rho=0).conf_int(), res.ate().conf_int(0.1))


def test_the_robustness_value_brings_the_effect_to_the_cost():
    res = arms_model(three_arms(), **LOGIT).fit()
    for arm, strength in res.sensitivity(rho=0.7).robustness_value.items():
        at = res.sensitivity(strength, strength, 0.7)
        gaps = [
            end[arm] - {"mail": 1, "call": 0.8}[arm] for end in (at.lower, at.upper)
        ]
        close(np.abs(gaps).min(), 0)


def test_counts_are_repeated_rows():
    data = observed(1500).assign(count=lambda d: d.week % 3 + 1)
    design = {"propensity": "chance", "outcome_model": ["m0", "m1"]}
    counted = model(data, freq_weights="count", **design).fit()
    with pytest.warns(pacate.exceptions.DataWarning, match="repeat"):
        expanded = model(data.loc[data.index.repeat(data["count"])], **design).fit()
    close(counted.sensitivity().summary_frame(), expanded.sensitivity().summary_frame())
    close(*(r.ate(among="control").summary_frame() for r in (counted, expanded)))


def piped():
    pytest.importorskip("sklearn")
    from sklearn import compose, linear_model, pipeline, preprocessing

    def after_coding(last):
        coding = compose.make_column_transformer(
            (preprocessing.OneHotEncoder(), ["region"]), remainder="passthrough"
        )
        return pipeline.make_pipeline(coding, last)

    return model(
        observed(),
        controls=["x", "week", "region"],
        outcome_model=after_coding(linear_model.Ridge()),
        propensity_model=after_coding(linear_model.LogisticRegression(max_iter=500)),
    ).fit()


@pytest.mark.parametrize(
    "fit",
    [
        lambda: bayesian(observed(), "y ~ x + week + region", margin=2, **LOGIT),
        lambda: (
            model(observed(), "y ~ x + I(x**2) + week + region", **LOGIT).fit().shrink()
        ),
        piped,
    ],
)
def test_a_benchmark_tells_a_confounder_from_noise(fit):
    res = fit()
    for source in (res, res.evaluate(observed(seed=1)), res.evaluate(cv=3)):
        strong = source.sensitivity(benchmark=["x", "region"])
        weak = source.sensitivity(benchmark="week")
        assert (strong.benchmark.cf_y > 0.5).all() and (
            weak.benchmark.cf_y < 0.01
        ).all()
        assert strong.benchmark.cf_d.iloc[0] > 0.05 > weak.benchmark.cf_d.iloc[0]
    assert "as strong as 'week' could not" in " ".join(str(weak).split())


def test_what_is_refused(data, res):
    with pytest.raises(NotApplicableError, match="needs an outcome_model"):
        res.sensitivity()
    offers = model(data.assign(took=data.w * (data.week > 9)), takeup="took", **LOGIT)
    doses = pacate.DoseCATE.from_formula("y ~ x", data, dose="w", sigma=np.inf)
    for name, fit in {"takeup": offers.fit(), "dose": doses.fit()}.items():
        for source in (fit, fit.evaluate(cv=2)):
            with pytest.raises(NotApplicableError, match=f"not supported with {name}"):
                source.sensitivity()
    with pytest.raises(NotApplicableError, match="among is not supported with takeup"):
        offers.fit().ate(among="treated")
    with pytest.raises(NotApplicableError, match="both must be models"):
        model(data, outcome_model="linear").fit().sensitivity(benchmark="x")
    res = model(data, **LOGIT).fit()
    with pytest.raises(DataError, match="benchmark names 'week'"):
        res.sensitivity(benchmark="week")
    with pytest.raises(ValueError, match="cf_d must be"):
        res.sensitivity(cf_d=1)
    with pytest.raises(NotApplicableError, match="among is not supported with by"):
        res.ate("region", among="treated")
    stored = pickle.loads(pickle.dumps(res.evaluate(cv=2)))
    with pytest.raises(NotApplicableError, match="Evaluate again"):
        stored.sensitivity(benchmark="x")


def test_a_rule_that_treats_all_and_a_fit_without_its_rows():
    res = model(observed(), "y ~ 1", controls="x", cost=0.2, **LOGIT).fit()
    found = res.evaluate(observed(seed=1)).sensitivity()
    assert not found.summary_frame().loc["rule vs all"].any()
    close(found.lower["rule vs none"] + 0.2, res.sensitivity().lower, 0.1)
    before = res.sensitivity().summary_frame()
    fresh = res.model.fit()
    fresh.remove_data()
    close(fresh.sensitivity().summary_frame(), before)


def test_the_report_and_the_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res, holdout = model(observed(), **LOGIT).fit(), observed(seed=1)
    found = res.evaluate(holdout).sensitivity(benchmark="z")
    strength = found.robustness_value["rule vs all"]
    text = " ".join(str(res.report(holdout)).split())
    assert f"The rule earns more than treating all {strength:.0%}" in text
    figure = found.plot("rule vs all")
    vertices = figure.axes[0].collections[-1].get_paths()[0].vertices
    close(vertices[np.abs(np.diff(vertices)).argmin()], strength, 0.02)
    pyplot.close(figure)


@pytest.mark.parametrize("among", ["treated", "control"])
@pytest.mark.parametrize(
    "design",
    [
        {**LOGIT, "weights": "weight", "groups": "store"},
        {"propensity": "chance"},
        {"propensity": "wrong", "outcome_model": ["m0", "m1"]},
    ],
)
@pytest.mark.filterwarnings("ignore::pacate.exceptions.DataWarning")
@pytest.mark.filterwarnings("ignore::pacate.exceptions.PropensityWarning")
def test_the_effect_among_a_group_is_doubly_robust(among, design):
    data = observed(20_000).assign(wrong=lambda d: 0.3 + d.z / 10)
    found = model(data, **design).fit().ate(among=among)
    truth = data.tau[data.w == (among == "treated")].mean()
    assert abs(found.value - truth) < 3 * found.se < abs(data.tau.mean() - truth) / 2


def test_in_strata_it_weighs_their_effects_by_the_group():
    data = observed().assign(band=lambda d: np.sign(d.x), y=lambda d: d.y + 50)

    def by_hand(weights):
        cells = data.assign(n=weights, y=data.y * weights).groupby(["w", "band"])
        sums = cells[["y", "n"]].sum()
        means = sums.y / sums.n
        return np.average(means[1] - means[0], weights=sums.n[1])

    res = model(data, "y ~ z", propensity=None, strata="band", sigma=np.inf).fit()
    found = res.ate(among="treated")
    close(found.value, by_hand(np.ones(len(data))))
    rng = np.random.default_rng(0)
    draws = [by_hand(rng.exponential(size=len(data))) for _ in range(400)]
    close(found.se, np.std(draws), 0.1)


def test_in_a_plain_trial_every_group_has_the_average_effect():
    res = arms_model(three_arms().assign(y=lambda d: d.y + 9)).fit(cov_type="HC3")
    for among in ("treated", "control"):
        found = res.ate(among=among)
        pd.testing.assert_series_equal(found.value, res.ate().value)
        close(found.se, res.ate().se, 1e-3)


@pytest.mark.filterwarnings("ignore::pacate.exceptions.DataWarning")
@pytest.mark.parametrize("evaluated", [False, True])
def test_a_benchmark_is_measured_in_money(evaluated):
    def strength(margin):
        data = observed().assign(dear=lambda d: 1.0 * (d.price > 1))
        noise = np.random.default_rng(3).normal(size=len(data))
        # x explains more of the outcome where the margin is high.
        data["y"] = 0.3 * data.x * data.dear + data.w + noise
        data = data.eval("margin = 0.01 + dear")
        res = model(data, margin=margin, cost=-9, sigma=np.inf, **LOGIT).fit()
        found = res.evaluate(cv=3) if evaluated else res
        return found.sensitivity(benchmark="x").benchmark.iloc[0]

    plain = strength(1)
    close(strength(-2)[:3], plain[:3] * [1, 1, -1])
    # The linear model finds a slope of 0.15. It removes 0.3^2 - 0.15^2 of the
    # variance in the dear rows, and a third as much on average.
    assert strength("margin").cf_y > 2 * plain.cf_y
