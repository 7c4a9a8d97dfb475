"""Margins, lists under limits, plain decisions and the curve against spend."""

import numpy as np
import pandas as pd
import pytest
from helpers import arms_model, close, model, same_fit, three_arms, transformed, trial

import pacate
from pacate.exceptions import DataError, DataWarning, NotApplicableError

DESIGN = {"outcome": "y", "treatment": "w", "propensity": 0.4, "cost": 1.0}


@pytest.mark.filterwarnings("ignore:margin .* is not among the terms")
@pytest.mark.parametrize("margin", [37.5, "price"])
def test_a_margin_turns_the_outcome_into_money(data, margin):
    def money(frame):
        return frame.assign(y=frame.y * frame.get(margin, margin))

    res, same = (
        model(d, sigma="cv", **k).fit()
        for d, k in [(data, {"margin": margin}), (money(data), {})]
    )
    same_fit(res, same)
    close(res.evaluate(trial(seed=1)).table, same.evaluate(money(trial(seed=1))).table)
    assert "in money" in str(res.summary()) and "in money" not in str(same.summary())


@pytest.mark.filterwarnings("ignore:margin .* is not among the terms")
def test_outcome_models_see_the_outcome_itself(data):
    logit = pytest.importorskip("sklearn.linear_model").LogisticRegression()
    data = data.assign(y=data.y > 0.5, guess=0.4)
    for outcome_model in (logit, "guess"):
        plain, money = (
            model(data, outcome_model=outcome_model, margin=m) for m in (None, "price")
        )
        close(money.transformed_outcome, plain.transformed_outcome * data.price)
    with pytest.raises(DataError, match="margin is 0"):
        model(data, margin=0)


@pytest.mark.parametrize(
    "limits",
    [{"budget": 300}, {"share": 0.2}, {"budget": 300, "share": 0.05}, {"budget": 1e9}],
)
def test_the_forecast_values_the_recommended_list(res, limits):
    holdout = trial(seed=1)
    treat = res.recommend(holdout, cost="price", **limits)
    found = res.evaluate(holdout, cost="price", **limits)
    close(found.total, (treat * (transformed(holdout) - holdout.price)).sum())
    close([found.spend, found.value], [holdout.price[treat].sum(), found.total / 3000])
    close(found.conf_int(total=True), 3000 * np.array(found.conf_int()))
    design = {**DESIGN, "cost": "price", **limits}
    close(pacate.evaluate(res.predict(holdout), holdout, **design).table, found.table)
    assert "Total profit" in found._repr_html_()


@pytest.mark.slow
def test_the_error_allows_for_the_cut_off(data):
    """With little noise, most of the naive variance is in who makes the list."""

    def quiet(seed):
        frame = trial(1500, seed)
        return frame.assign(y=frame.w * (frame.tau + 5), m0=0.0, m1=frame.tau + 5)

    res = model(quiet(0), outcome_model=["m0", "m1"], cost="price", sigma=np.inf).fit()
    found = [res.evaluate(quiet(seed), budget=300) for seed in range(1, 81)]
    close(np.mean([f.se for f in found]), np.std([f.value for f in found]), 0.25)
    close(found[0].spend_curve(300).se, found[0].se * 1500, 0.1)


@pytest.mark.filterwarnings("ignore:.*clusters in 'store' are also")
def test_the_curve_against_spend():
    holdout = three_arms(seed=1)
    res = arms_model(
        three_arms(), cost={"mail": "price", "call": 0.8}, groups="store"
    ).fit()
    whole = res.evaluate(holdout)
    curve = whole.spend_curve([0, 500, 1500, 1e9], simultaneous=True)
    limited = [res.evaluate(holdout, budget=b).total for b in (500, 1500)]
    close(curve.value, [0, *limited, whole.total])
    close(curve.iloc[-1][["se", "spend"]], [whole.se * 4000, whole.spend])
    assert len(whole.spend_curve()) == 51


def test_without_a_holdout(res):
    found = res.evaluate(budget=200, cost="price")
    assert 195 < found.spend <= 200
    close(
        found.value, res.evaluate(trial(seed=1), budget=200, cost="price").value, 0.25
    )


def test_plain_decisions(res):
    holdout = trial(seed=1).assign(today=lambda d: d.z > 2)
    today = pacate.evaluate("today", holdout, **DESIGN)
    gains = holdout.today * (transformed(holdout) - 1)
    close([today.value, today.se], [gains.mean(), gains.std(ddof=0) / 3000**0.5])
    ours = res.evaluate(holdout)
    close(ours.compare(today).value, ours.value - today.value)
    assert "AUTOC" not in str(today.summary())
    with pytest.raises(NotApplicableError, match="rank"):
        today.profit_curve()
    with pytest.raises(TypeError, match="budget"):
        pacate.evaluate("today", holdout, budget=5, **DESIGN)
    with pytest.warns(DataWarning, match="booleans"):
        pacate.evaluate(1 * holdout.today, holdout, **{**DESIGN, "cost": 1.2})


@pytest.mark.parametrize("numbered", [False, True])
def test_arm_labels(numbered):
    data, holdout = three_arms(), three_arms(seed=1)
    design = {"control": "none", "cost": 1.0}
    if numbered:
        codes = {"none": 0, "mail": 1, "call": 2}
        data, holdout = (d.assign(w=d.w.map(codes)) for d in (data, holdout))
        design["control"] = 0
    res = arms_model(data, **design).fit()
    design.update(outcome="y", treatment="w")
    plain = pacate.evaluate(res.recommend(holdout), holdout, **design)
    close(plain.table, res.evaluate(holdout).table)
    with pytest.raises(DataError, match="the arms are"):
        pacate.evaluate(pd.Series("fax", holdout.index), holdout, **design)


def test_effects_in_any_container_are_not_taken_for_decisions():
    holdout = trial(seed=1).assign(step=lambda d: d.x.round())
    expected = pacate.evaluate("step", holdout, **DESIGN).value
    for predictions in (
        holdout.step.astype("category"),
        {"step": holdout.step.to_numpy()},
    ):
        close(pacate.evaluate(predictions, holdout, **DESIGN).value, expected)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ weak"])
def test_a_cross_validated_spend_curve_agrees_with_the_forecast(formula):
    # With a weak term the folds' predictions hardly overlap, and must not be pooled.
    data = trial(2000).assign(weak=np.random.default_rng(1).normal(0, 1, 2000))
    res = model(data, formula=formula, cost=0.25, sigma=np.inf).fit()
    for budget in (50, 200):
        forecast = res.evaluate(budget=budget)
        close(forecast.spend_curve(budget).value, forecast.total, 1e-9)
