"""Weights, counts, gaps, margins and take-up, where they meet a list."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import close, model, trial

import pacate
from pacate.exceptions import (
    DataError,
    DataWarning,
    InferenceWarning,
    NotApplicableError,
)

DESIGN = {"treatment": "w", "cost": 1, "outcome_model": "linear"}


def fit(data, formula="y ~ x", **keywords):
    keywords = {**DESIGN, "sigma": np.inf, **keywords}
    return pacate.ProfitAlignedCATE.from_formula(formula, data, **keywords).fit()


def uniform(rows, outcome, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(rows), "w": rng.integers(0, 2, rows)})
    data = data.assign(
        e=rng.normal(size=rows), u=rng.random(rows), z=rng.normal(size=rows)
    )
    return data.eval(outcome)


@pytest.mark.parametrize(
    "keywords", [{}, {"strata": "block", "incomplete_strata": "drop"}]
)
def test_the_same_money_buys_the_same_list_when_rows_are_dropped(keywords):
    data, holdout = (
        uniform(3000, "y = w * (2 + 2 * x) + e", seed).assign(block=0)
        for seed in (0, 1)
    )
    holdout.loc[holdout.u < 0.1, "y"] = np.nan
    holdout.loc[(holdout.u > 0.9) & (holdout.w == 1), "block"] = 1
    today = pacate.evaluate(holdout.x > 0.5, holdout, outcome="y", **DESIGN, **keywords)
    found = fit(data, **keywords).evaluate(holdout, budget=today.spend)
    close([found.spend, found.compare(today).value], [today.spend, 0])
    assert "not on the list" in " ".join(str(found.summary()).split())


def test_the_same_money_buys_the_same_list_when_some_costs_are_negative():
    data, holdout = (
        uniform(2000, "y = w * (2 + 2 * x) + e", seed).eval("price = 2 * u - 0.5")
        for seed in (0, 1)
    )
    res = fit(data, cost="price")
    listed = res.recommend(holdout, budget=200)
    design = {**DESIGN, "cost": "price"}
    today = pacate.evaluate(listed, holdout, outcome="y", **design)
    close(today.spend, holdout.price[listed].clip(lower=0).sum())
    found = res.evaluate(holdout, budget=today.spend)
    close([found.spend, found.spend_curve(200).spend.iloc[0]], [today.spend] * 2)
    close(found.compare(today).value, 0)


def test_sampling_weights_count_in_the_limits_as_in_the_profit():
    data = uniform(16_000, "y = w * (2 + 4 * (x > 0.5)) + e").eval("vip = x > 0.5")
    data["weight"] = np.where(data.vip, 1, 9)
    res, holdout = fit(data[::2], "y ~ vip + z", weights="weight"), data[1::2]
    found = res.evaluate(holdout, budget=400)
    close(found.spend, 400)
    assert abs(found.value - 5 * 400 / 8000) < 3 * found.se < 0.02
    close(res.evaluate(holdout, share=0.1).share, 0.1)
    assert (
        res.recommend(holdout, budget=400).sum() == 400
    )  # rows to mail are not weighed
    close(res.regret(data[::2]).attainable, res.regret().attainable)
    plain = res.evaluate(holdout, budget=400, weights=None)
    with pytest.raises(DataError, match="differ in their weights"):
        found.compare(plain)
    close(res.evaluate(holdout.assign(weight=3), budget=400).table, plain.table)


def test_counts_are_read_when_the_table_is_passed(tmp_path):
    counts = np.array([90, 10, 85, 15, 9, 1, 7, 3]) * 10_000
    table = pd.DataFrame(
        {"m": [0] * 4 + [1] * 4, "w": [0, 0, 1, 1] * 2, "y": [0, 1] * 4}
    )
    table["n"] = counts
    res = fit(table, "y ~ m", cost=0.1, freq_weights="n", outcome_model=None)
    close(res.regret(table).attainable, res.regret().attainable)
    assert (
        res.regret(table).nobs == res.explain(table).leaves.rows.sum() == counts.sum()
    )
    assert "Any 1,000 of" in " ".join(repr(res.explain(budget=100)).split())
    res.export(tmp_path / "rule.json")
    for rule in (res, pacate.load(tmp_path / "rule.json")):
        with pytest.raises(NotApplicableError, match="freq_weights"):
            rule.recommend(table, budget=100)
        assert rule.recommend(table.drop(columns="n"), budget=100).sum() == 4
    with pytest.warns(DataWarning, match="freq_weights"):
        pytest.importorskip("sqlglot")
        res.to_sql("customers", budget=100)


def test_other_models_lists_spend_their_own_take_up():
    data = uniform(50_000, "t = w * (u < 0.1 + 0.6 * x)").eval("y = 3 * t + e")
    design = {"outcome": "y", "takeup": "t", **DESIGN}
    plain = pacate.evaluate(data.x > 0.75, data, **design)
    close(plain.spend, (0.1 + 0.6 * data.x)[data.x > 0.75].sum(), 0.03)
    close(pacate.evaluate(0.25 + data.x, data, **design).spend, plain.spend, 0.01)
    # The top tenth takes up 0.67 on average, so 3,350 buys it.
    close(pacate.evaluate(2 + data.x, data, budget=3350, **design).share, 0.1, 0.05)


def test_a_margin_that_the_formula_cannot_see(data):
    with pytest.warns(DataWarning, match=r"margin \(column 'price'\).*price \* \("):
        model(data, margin="price")
    with pytest.warns(DataWarning, match="Add it to the columns"):
        model(data, margin=data.price.to_numpy())
    model(data, "y ~ price * x", margin="price")
    model(data.assign(worth=1 + 9 * (data.region == "west")), margin="worth")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "term", ["blocked", "C(~blocked)", "C(blocked, Sum)", "I(1 * blocked)"]
)
def test_a_level_that_cannot_take_up_is_named_and_never_listed(term, seed, tmp_path):
    data = uniform(6000, "blocked = z > 1.5", seed)
    data["t"] = data.w * (data.u < 0.3 + 0.6 * data.x) * ~data.blocked
    with pytest.warns(InferenceWarning, match="does not move take-up where .*blocked"):
        res = fit(
            data.eval("y = t * (1 + x) + e"), f"y ~ x + {term}", takeup="t", cost=-1e9
        )
    res.export(tmp_path / "rule.json")
    for rule in (res, res.shrink(), pacate.load(tmp_path / "rule.json")):
        assert rule.predict(data).isna().equals(data.blocked.rename("effect"))
        assert rule.recommend(data).equals(~data.blocked.rename("treat"))
        assert not data.blocked[rule.recommend(data, cost=1, share=0.05, rng=0)].any()
    close(res.evaluate(cv=2).share, 1 - data.blocked.mean())
    assert f"{1 - data.blocked.mean():.3f}" in str(res.summary())


@pytest.mark.filterwarnings("ignore::pacate.exceptions.InferenceWarning")
@pytest.mark.parametrize("unit", [1, 50])
@pytest.mark.parametrize(("offered", "named"), [(20, False), (80, False), (125, True)])
def test_a_level_without_takers_is_named_only_if_ten_were_expected(
    offered, named, unit
):
    data = uniform(8000, "t = w * (u < 0.1)")
    data["rare"] = data.groupby("w").cumcount() < offered
    data["t"] *= unit * ~data.rare
    res = fit(data.eval("y = 2 * t + e"), "y ~ x + rare", takeup="t")
    assert res.predict(data).isna().tolist() == (data.rare & named).tolist()


@pytest.mark.filterwarnings("ignore::pacate.exceptions.InferenceWarning")
@pytest.mark.filterwarnings("ignore::pacate.exceptions.PropensityWarning")
def test_two_controls_who_took_up_do_not_show_that_the_offer_is_idle():
    data = uniform(8000, "t = 1 * (u < 0.3 + 0.4 * w)")
    data["rare"] = data.groupby("w").cumcount() < np.where(data.w, 100, 2)
    data.loc[data.rare & (data.w == 0), "t"] = 1
    res = fit(data.eval("y = 2 * t + e"), "y ~ x + rare", takeup="t")
    assert res.predict(data).notna().all()


@pytest.mark.filterwarnings("ignore::pacate.exceptions.InferenceWarning")
@pytest.mark.parametrize("sigma", [np.inf, "cv"])
@pytest.mark.parametrize("seed", range(8))
def test_such_a_level_does_not_spoil_the_other_coefficients(seed, sigma):
    data = uniform(6000, "blocked = x > 0.7", seed)
    data["t"] = data.w * (data.u < 0.6) * ~data.blocked
    data = data.eval("y = t * (1 + z) + 2 * e")
    res = fit(data, "y ~ z + blocked", takeup="t", sigma=sigma)
    # Each row's Y* has a variance of 16, and a part 0.6 * 0.7 of the slope.
    se = 4 / (0.6 * 0.7 * np.sqrt(6000))
    close(res.bse.z, se, 0.2)
    assert abs(res.params.z - 1) < 3.5 * se
    assert res.regret().expected < 0.005
    close(res.shrink().params.z, res.params.z, 0.1)  # it is eight errors from 0
    found = res.evaluate(cv=3, progress=False)
    assert abs(found.value - 0.6 * 0.7 / np.sqrt(2 * np.pi)) < 3 * found.se


@pytest.mark.filterwarnings("ignore::pacate.exceptions.InferenceWarning")
def test_nor_their_bootstrap():
    data = uniform(3000, "blocked = x > 0.7")
    data["t"] = data.w * (data.u < 0.6) * ~data.blocked
    res = fit(data.eval("y = t * (1 + z) + 2 * e"), "y ~ z + blocked", takeup="t")
    close(res.model.fit(cov_type="bootstrap").bse.z, res.bse.z, 0.25)


@pytest.mark.slow
def test_candidates_are_not_the_population():
    res = fit(uniform(2000, "y = w * (1 + z) + 3 * e"), "y ~ z")
    people = uniform(60_000, "y = 0", 1)

    def benefit(candidates):
        return res.plan(2e6, 0.05, candidates=candidates, n=5000).table.benefit[5000]

    most = 2e6 * res.regret(people).expected
    assert 0.5 * most < benefit(people[people.z.abs() < 0.2]) < most
    # Rows far from the boundary, and all on one side, say less about where it is.
    assert benefit(people[people.z > 1]) < 0.8 * benefit(people)
    with pytest.raises(DataError, match="repeats the index"):
        benefit(pd.concat([people, people]))
    res.remove_data()
    with pytest.warns(DataWarning, match="stand for the population"):
        benefit(people)


def test_the_candidates_costs_are_not_lent_to_as_many_fitted_rows():
    data, people = (uniform(2000, "y = w * (1 + z) + e", seed) for seed in (0, 1))
    res = fit(data.eval("price = 1 + z / 2"), "y ~ z")

    def gain(rows, cost):
        return res.plan(1e5, candidates=rows, n=100, cost=cost).gain

    prices = (1 + people.z / 2).to_numpy()
    with pytest.warns(DataWarning, match="candidates' mean cost"):
        as_many = gain(people, prices)
    with pytest.warns(DataWarning, match="candidates' mean cost"):
        close(as_many, gain(people.assign(quote=prices), "quote"))
    own = data.eval("price = 1 + z / 2")
    close(gain(own, own.price.to_numpy()), gain(own, "price"))


def test_a_level_that_cannot_take_up_is_not_enrolled():
    data, people = (uniform(4000, "blocked = x > 0.7", seed) for seed in (0, 1))
    data["t"] = data.w * (data.u < 0.6) * ~data.blocked
    with pytest.warns(InferenceWarning, match="does not move|is weak"):
        res = fit(data.eval("y = t * (1 + z) + e"), "y ~ z + blocked", takeup="t")
    mixed, able = (
        res.plan(1e6, candidates=rows, n=500)
        for rows in (people, people[~people.blocked])
    )
    assert not mixed.chance[people.blocked].any()
    close(mixed.gain, able.gain)
    with pytest.raises(DataError, match="moves no candidate"):
        res.plan(1e6, candidates=people[people.blocked])


def test_cv_is_checked_with_a_holdout_too(res):
    with pytest.raises(ValueError, match="cv must be"):
        res.evaluate(trial(seed=1), cv=-3)


def test_a_boosted_summary_has_the_share_that_is_recommended(data):
    boosting = pytest.importorskip("pacate.boosting", exc_type=ImportError)
    res = boosting.BoostedCATE.from_formula("y ~ x", data, treatment="w", cost=1).fit()
    assert re.search(f"recommended: +{res.recommend().mean():.3f}", str(res.summary()))
