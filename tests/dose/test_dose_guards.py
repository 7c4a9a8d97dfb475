"""Doses where the curve, the trial or the cost could mislead."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close
from test_dose import dose_model, dosed, effect

import pacate
from pacate.exceptions import (
    DataError,
    DataWarning,
    InferenceWarning,
    NotApplicableError,
)

SPLINE = {"response": "spline", "sigma": np.inf}


@pytest.mark.filterwarnings("ignore::pacate.exceptions.InferenceWarning")
@pytest.mark.parametrize("formula", ["y ~ x_risk", "y ~ x_province"])
@pytest.mark.slow
def test_the_average_effect_does_not_move_with_the_formula(data_folder, formula):
    data = pd.read_csv(data_folder / "trials" / "credit_rate_dose.csv.gz")
    design = {"dose": "dose", "strata": "block", "cost": 0, **SPLINE}
    plain, other = (
        dose_model(data, f, **design).fit().ate() for f in ("y ~ 1", formula)
    )
    assert (abs(other.value - plain.value) < 0.3 * plain.se).all()
    close(other.se, plain.se, 0.1)


@pytest.mark.filterwarnings("ignore::pacate.exceptions.InferenceWarning")
def test_nor_with_a_rare_level():
    data, holdout = (
        dosed(3000, seed).assign(rare=np.arange(3000) < 10) for seed in (0, 1)
    )
    plain, other = (
        dose_model(data, f, **SPLINE).fit() for f in ("y ~ x", "y ~ x + rare")
    )
    close(other.ate().se, plain.ate().se, 0.15)
    close(other.evaluate(holdout).se, plain.evaluate(holdout).se, 0.3)


def test_a_dose_that_nobody_got(tmp_path):
    data = dosed(2000, kind="levels").query("d in [0, 2]")
    res = dose_model(data, **SPLINE).fit()
    res.export(tmp_path / "rule.json")
    for ask in (
        lambda: res.ate(dose=[1]),
        lambda: res.predict(dose=1),
        lambda: res.get_prediction(dose=1),
        lambda: res.recommend(menu=[0, 1]),
        lambda: res.evaluate(menu=[0, 1], cv=2),
        lambda: pacate.load(tmp_path / "rule.json").predict(data, dose=1),
    ):
        with pytest.warns(InferenceWarning, match="between 0 and 2 was tried"):
            ask()
    holdout = dosed(2000, 1, "levels").query("d in [0, 2]")
    with pytest.warns(InferenceWarning, match="The list has"):
        dose_model(dosed(2000)).fit().evaluate(holdout)


@pytest.mark.parametrize("seed", range(3))
def test_the_curve_bends_as_far_as_the_rows_ask(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(8000), "d": rng.uniform(0, 30, 8000)})
    data["y"] = 5 * (1 - np.exp(-data.d / 2)) + rng.normal(size=8000)
    res, truth = dose_model(data, **SPLINE).fit(), 5 * (1 - np.exp(-2))
    found, average = res.get_prediction({"x": [0.5]}, dose=4), res.ate(dose=4)
    assert abs(found.predicted[0] - truth) < 3 * found.se[0] < 0.6
    assert abs(average.value[4] - truth) < 3 * average.se[4] < 0.7
    with pytest.warns(InferenceWarning, match="lack of fit"):
        dose_model(data, sigma=np.inf)


def test_costs_are_guarded_as_for_arms():
    data, holdout = dosed(1500), dosed(1500, 1)
    res = dose_model(data).fit()
    for cost in (0.5, np.sqrt):
        with pytest.raises(DataError, match=r"\(cost\)"):
            res.evaluate(holdout).compare(res.evaluate(holdout, cost=cost))
    with pytest.raises(DataError, match="cost is missing"):
        res.evaluate(cost=data.weight.mask(data.index == 3))
    with pytest.raises(ValueError, match="cv must be"):
        res.evaluate(holdout, cv=0)
    with pytest.raises(DataError, match="one cluster"):
        res.evaluate(
            holdout.assign(shop=holdout.index % 9, year=1), groups=["shop", "year"]
        )
    with pytest.warns(InferenceWarning, match="dominates"):
        res.evaluate(
            holdout.assign(y=holdout.y.mask(holdout.d == holdout.d.min(), 1e4))
        )
    with pytest.raises(NotApplicableError, match="randomization"):
        res.test_heterogeneity(method="randomization")


def stepped(dose):
    return 0.3 * np.ceil(dose)


@pytest.mark.filterwarnings("ignore::pacate.exceptions.InferenceWarning")
def test_a_cost_function_is_kept_or_its_loss_reported(tmp_path):
    data, menu = dosed(1500, kind="levels"), [0, 1, 1.3]
    named, unnamed = (
        dose_model(data, cost=cost, **SPLINE).fit()
        for cost in (stepped, lambda dose: stepped(dose))
    )
    expected = named.recommend(menu=menu)
    for same in (
        pickle.loads(pickle.dumps(named)),
        copy.copy(unnamed),
        copy.deepcopy(unnamed),
    ):
        assert same.recommend(menu=menu).equals(expected)
    named.export(tmp_path / "rule.json")
    for lost in (
        pickle.loads(pickle.dumps(unnamed)),
        pacate.load(tmp_path / "rule.json"),
    ):
        with pytest.warns(DataWarning, match="interpolated"):
            assert not lost.recommend(data, menu=menu).equals(expected)
        assert lost.recommend(data, menu=menu, cost=stepped).equals(expected)
        assert lost.recommend(data).equals(named.recommend())


def test_augment():
    res, new = dose_model(dosed()).fit(), dosed(300, 1)
    new.loc[4, "x"] = np.nan
    with pytest.warns(DataWarning, match="get no dose"):
        found, dose = (
            res.augment(new, budget=10, rank=True),
            res.recommend(new, budget=10),
        )
    assert found.treat.equals(dose.rename("treat")) and found.iloc[4, -6:].isna().all()
    found, lowest = found.dropna(), res.model._effects.candidates[0]
    expected = res.get_prediction(found, dose="treat").summary_frame()
    close(
        found[["effect", "effect_lower", "effect_upper"]], expected.iloc[:, [0, 2, 3]]
    )
    close(found.profit, found.effect - 0.4 * (found.treat - lowest))
    close(found["rank"], found.x.rank(ascending=False))


@pytest.mark.slow
def test_a_forecast_under_a_budget():
    res, holdout = dose_model(dosed()).fit(), dosed(20_000, 1)
    dose, found = (
        res.recommend(holdout, budget=3000),
        res.evaluate(holdout, budget=3000),
    )
    close([found.spend, found.mean_dose], [0.4 * dose.sum(), dose.mean()])
    assert (
        abs(found.value - (effect(holdout.x, dose) - 0.4 * dose).mean()) < 3 * found.se
    )
    close(found.best_single_dose, found.mean_dose, 1e-3)
    assert "held to the budget" in " ".join(str(found.summary()).split())


def test_tied_rows():
    data = dosed(kind="levels")
    res = dose_model(data, "y ~ 1", **SPLINE).fit()
    with pytest.warns(DataWarning, match="inside a tie"):
        assert res.recommend(budget=200).tolist() == [0.5] * 1000 + [0] * 3000
    drawn = res.recommend(budget=200, rng=0)
    assert drawn.sum() == 500 and 0.2 < (drawn[:1000] > 0).mean() < 0.3


def test_a_budget_does_not_raise_the_doses_that_earn_a_rebate():
    data = dosed(1000).assign(price=lambda d: np.where(d.block == 0, -0.05, 0.4))
    res = dose_model(data, cost="price", sigma=np.inf).fit()
    free = data.price < 0
    limited = res.recommend(data, budget=50)
    close(limited[free], res.recommend(data)[free])
    close(limited[~free], res.recommend(data[~free], budget=50))
    holdout = dosed(1000, 1).assign(price=data.price)
    close(res.evaluate(holdout, budget=50).spend, 50, 0.01)


@pytest.mark.parametrize("budget", [None, 100])
def test_rows_of_no_weight_do_not_stop_a_comparison(budget):
    res, holdout = dose_model(dosed(1000)).fit(), dosed(1000, 1)
    holdout.loc[::10, "weight"] = 0
    first, second = (
        res.evaluate(holdout, weights="weight", budget=budget, menu=menu)
        for menu in (None, [0.1, 1])
    )
    close(first.compare(second).value, first.value - second.value)


def test_every_fold_can_pay_for_its_cheapest_doses():
    data = dosed(1000, kind="levels").eval("d = d + 1").eval("price = 0.1 + 0.3 * x")
    res = dose_model(data, cost="price", **SPLINE).fit()
    least = data.price.sum()
    found = res.evaluate(budget=1.005 * least, progress=False)
    assert least <= found.spend <= 1.005 * least
    with pytest.raises(ValueError, match=f"cheapest doses cost {least:g} in all"):
        res.evaluate(budget=0.99 * least, progress=False)
