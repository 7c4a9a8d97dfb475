"""The default rule, against effects that are known."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import bayesian, close, three_arms, trial
from scipy import special

import pacate
from pacate.datasets import make_complex
from pacate.exceptions import FormatError, InferenceWarning


def error(res, data, truth):
    return np.sqrt(np.mean((res.predict(data) - truth) ** 2))


def planted(effect, rows=8000, seed=0):
    data = trial(rows, seed)
    tau = effect(data)
    return data.assign(y=data.y + data.w * (tau - data.tau), tau=tau)


@pytest.mark.parametrize(
    ("effect", "words", "size"),
    [
        (lambda d: 1 + 0.5 * (d.region == "west"), "region is west", 0.5),
        (lambda d: 1 + 0.5 * (d.week > 27), "week > 27", 0.5),
        (lambda d: 1 - 0.3 * d.z, "z", -0.3 * 1.6),
        (
            lambda d: 1 + 0.7 * ((d.week <= 11) & (d.region == "east")),
            "region is east and week <= 11",
            0.7,
        ),
    ],
)
def test_a_driver_is_named_and_measured(effect, words, size):
    data = planted(effect)
    res = bayesian(data, "y ~ x + z + region + week + price", margin=2)
    first = res.drivers.iloc[0]
    assert first.name == words and first.probability > 0.99
    assert first.lower < 2 * size < first.upper < first.lower + 0.6 * abs(2 * size)
    assert (res.drivers.probability[1:] < 0.9).all()
    assert error(res, data, 2 * data.tau) < 0.3 * (2 * data.tau).std()


def test_columns_are_credited_rather_than_the_baseline_that_they_move(data):
    sizes = bayesian(data).drivers["size"]
    close(sizes[["x", "z", "region is west"]], [2 * 1.28, 0.3 * 1.6, 0.4], 0, 0.12)


def test_near_copies_are_one_driver():
    data = planted(lambda d: 1 + 0.15 * d.z)
    data["twin"] = 10 * data.z + data.price / 10
    drivers = bayesian(data, "y ~ x + z + twin").drivers
    assert len({"z", "twin"}.intersection(drivers.index)) == 1
    assert drivers.probability.iloc[0] > 0.95


def test_constant_odds_need_no_evidence():
    rng, data = np.random.default_rng(0), trial(6000)
    risk = special.expit(-2 + 1.2 * data.x.to_numpy() + np.array([[0], [0.4]]))
    data["y"] = rng.random(len(data)) < risk[data.w, data.index]
    res, truth = bayesian(data, cost=0.04), risk[1] - risk[0]
    assert res.drivers.index[0] == "baseline risk"
    assert error(res, data, truth) < 0.7 * truth.std()


@pytest.mark.slow
def test_no_driver_is_claimed_from_noise_and_intervals_cover():
    claims, covered = 0, []
    for seed in range(20):
        data = planted(lambda d: 1 + 0 * d.x, 800, seed)
        res = bayesian(data, "y ~ z" if seed % 2 else "y ~ x + z + region + week")
        claims += (res.drivers.probability > 0.9).any()
        lower, upper = res.get_prediction().conf_int().T
        covered.append(np.mean((lower < 1) & (upper > 1)))
    assert claims <= 2 and np.mean(covered) > 0.9


@pytest.mark.slow
def test_cluster_noise_is_not_a_driver():
    rng, data = np.random.default_rng(0), trial(12_000)
    shock, size = rng.normal(size=(2, 60))[:, data.store]
    data = data.assign(
        w=data.store % 2, size=size, y=data.y - data.w * data.tau + shock
    )
    with pytest.warns(InferenceWarning, match="same 'size' are always in the same arm"):
        careless = bayesian(data, "y ~ size + z", cost=0)
    careful = bayesian(data, "y ~ size + z", cost=0, groups="store")
    assert careless.drivers.probability.max() > 0.99
    assert careful.drivers.probability.max() < 0.9


def test_the_index_follows_the_papers_complex_design():
    train, test = make_complex(rng=0), make_complex(rng=1)
    res = bayesian(train, "y ~ . - tau")
    gain = test.tau - 1
    assert gain[res.recommend(test)].sum() > 0.97 * gain.clip(0).sum()
    assert "profit-aligned index" in res.drivers.index


def test_several_arms():
    data = three_arms(9000)
    res = bayesian(data, control="none", cost={"mail": "price", "call": 0.8})
    assert (res.predict() - data[["mail", "call"]]).std().max() < 0.15
    assert res.drivers.loc["call"].iloc[0]["size"] < -2
    frame = res.get_prediction(data).summary_frame()
    close(res.augment(data).effect_mail_lower, frame["mean_ci_lower", "mail"])


def test_a_margin_multiplies_the_effect_row_by_row():
    data = trial(6000).assign(worth=lambda d: (d.price * 10) ** 2 * (d.week > 0))
    plain, res = bayesian(data), bayesian(data, margin="worth", cost=100)
    assert error(res, data, plain.predict() * data.worth) < 0.02 * data.worth.mean()
    doubled = data.assign(worth=2 * data.worth)
    close(res.get_prediction(doubled).se, 2 * res.get_prediction().se)
    assert res.predict(data.assign(worth=np.nan)).isna().all()
    found = res.evaluate(cv=2)
    truth = ((data.tau * data.worth - 100) * res.recommend()).mean()
    assert abs(found.value - truth) < 3 * found.se


@pytest.mark.parametrize("modelled", [None, "linear"])
@pytest.mark.slow
def test_takeup(modelled):
    rng, data = np.random.default_rng(0), trial(12_000)
    chance = np.where(data.region == "north", 0, 0.2 + 0.6 * (data.week > 19))
    # Those who would take it up are better off anyway.
    keen = rng.random(len(data)) < chance
    took = data.w * keen
    data = data.assign(took=took, y=data.y + (took - data.w) * data.tau + keen)
    more = {"outcome_model": modelled} if modelled else {}
    with pytest.warns(InferenceWarning, match="region is north"):
        res = bayesian(data, "y ~ x + z + region + week", takeup="took", **more)
    moved = chance > 0
    assert res.predict().isna().equals(pd.Series(~moved))
    assert error(res, data[moved], data.tau[moved]) < 0.25
    close(chance[res.recommend(budget=500)].sum(), 500, 0.06)
    found = res.evaluate(cv=2, budget=500)
    truth = ((data.tau - 1) * chance)[res.recommend(budget=500)].sum()
    assert abs(found.total - truth) < 3 * found.se * len(data)


@pytest.mark.parametrize(
    "design",
    [{"strata": "region"}, {"propensity": "chance"}, {"propensity_model": "logit"}],
)
def test_unequal_chances(design):
    rng, data = np.random.default_rng(0), trial(10_000)
    chance = np.where(data.region == "west", 0.8, 0.2)
    w = rng.random(len(data)) < chance
    y = data.y + (w - data.w) * data.tau + 3 * (data.region == "west")
    data = data.assign(w=w, y=y, chance=chance)
    res = bayesian(data, **design)
    assert error(res, data, data.tau) < 0.12
    assert abs(res.predict().mean() - data.tau.mean()) < 2 * res.ate().se


def test_weights_say_whose_effect_is_meant():
    data = planted(lambda d: 1.0 * (d.week > 19))
    data["weight"] = np.where(data.week > 19, 9, 1)
    close(bayesian(data, "y ~ x + z", weights="weight").predict().mean(), 0.9, 0.04)


@pytest.mark.slow
def test_a_table_of_counts_gives_what_its_rows_give():
    data = trial(30_000).assign(x=lambda d: d.x.round().clip(-1, 1))
    data["y"] = 1 * (data.y > 1)
    table = data.groupby(["y", "w", "x", "region"], as_index=False).size()
    design = {"formula": "y ~ x + region", "cost": 0.3}
    rows, cells = (
        bayesian(data, **design),
        bayesian(table, freq_weights="size", **design),
    )
    first, second = rows.get_prediction(table), cells.get_prediction(table)
    assert (np.abs(first.predicted - second.predicted) < first.se).all()
    close(second.se.mean(), first.se.mean(), 0.15)
    assert abs(cells.evaluate().value - rows.evaluate().value) < rows.evaluate().se


def test_units_and_order_change_no_decision(data):
    res = bayesian(data)
    rescaled = data.assign(y=data.y * 1e6, x=data.x * 1e-6, z=data.z + 1e4)
    other = bayesian(rescaled, "y ~ region + z + x", cost=1e6)
    assert error(other, rescaled, 1e6 * res.predict()) < 1e6 * 0.01
    shuffled = bayesian(data.sort_values(["w", "y"]))
    assert (shuffled.recommend(data) == res.recommend()).mean() > 0.98


def test_cross_validation_finds_no_profit_in_noise():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 30))).add_prefix("x")
    data = data.assign(w=data.index % 2, y=rng.normal(size=1500))
    found = bayesian(data, "y ~ .", cost=-1).evaluate(share=0.5).versus_random()
    assert abs(found.value) < 3 * found.se


def test_a_pickle_without_rows_says_the_same(data):
    res = bayesian(data)
    expected = str(res.summary()), res.augment(data)
    res.remove_data()
    stored = pickle.dumps(res)
    again = pickle.loads(stored)
    assert b"pacate._" not in stored and len(stored) < 200_000
    assert str(again.summary()) == expected[0] and again.augment(data).equals(
        expected[1]
    )


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["margin_input"], 9),
        (["arms"], []),
        (["arms", 0, "pieces", 0, 0], -1),
        (["arms", 0, "pieces", 0, 1], "eval"),
        (["arms", 0, "terms", 0], [10**6]),
        (["derived", 0, "pieces", 0, 0], 3),
        (["derived", 0, "coefficients"], []),
    ],
)
def test_a_damaged_file_is_refused(data, tmp_path, path, value):
    file = tmp_path / "rule.json"
    bayesian(data[:500]).export(file)
    content = json.loads(file.read_text())
    part = content["effects"]
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    file.write_text(json.dumps(content))
    with pytest.raises(FormatError, match="damaged"):
        pacate.load(file)


@pytest.mark.slow
def test_a_columns_gaps_do_not_hide_its_step():
    for seed in range(6):
        data = planted(lambda d: 3.0 * (d.z > d.z.median()), 3000, seed)
        gaps = np.random.default_rng(seed).random(len(data)) < 0.1
        res = bayesian(data.assign(z=data.z.mask(gaps)), "y ~ x + z")
        drivers = res.drivers.filter(regex="^z", axis=0)
        assert drivers.probability.iloc[0] > 0.99 and drivers["size"].iloc[0] > 2


@pytest.mark.slow
def test_a_flat_baseline_is_not_given_an_exact_size():
    excluded = 0
    for seed in range(10):
        data = trial(2000, seed)
        bought = np.random.default_rng([seed, 1]).random(len(data)) < 0.02
        with pytest.warns(InferenceWarning, match="too few events"):
            drivers = bayesian(data.assign(y=data.w * bought), cost=0).drivers
        row = drivers.filter(like="baseline", axis=0)
        excluded += ((row.lower > 1e-4) | (row.upper < -1e-4)).any()
    assert excluded <= 2
