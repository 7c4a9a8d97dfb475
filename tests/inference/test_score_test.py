"""The default and the randomisation p-values."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import arms_model, close, model, three_arms, trial

from pacate._inference.randomization import _assigner
from pacate._inference.score_test import Null, score_statistic
from pacate.exceptions import InferenceWarning, NotApplicableError

pytestmark = pytest.mark.filterwarnings(
    "ignore:The .* clusters amount to", "ignore::pacate.exceptions.LowAttentionWarning"
)


def without_heterogeneity(rows=3000, seed=0):
    data = trial(rows, seed)
    return data.assign(y=data.y - data.w * (data.tau - 1))


def test_the_cumulants_are_those_of_every_flip_of_signs():
    data = without_heterogeneity(300).assign(store=lambda d: d.store % 10)
    res = model(data, "y ~ x + z", groups="store", sigma=np.inf).fit()
    null = Null.of(np.eye(3)[1:], res.model._moments)
    found = score_statistic(res.model._experiment.blocks, null, res._sampling)
    ystar, x = res.model.transformed_outcome, data[["x", "z"]]
    scores = (x - x.mean()).mul(ystar - ystar.mean(), axis=0)
    odds = np.where(data.w, 0.4 / 0.6, 0.6 / 0.4)
    pooled = scores.mul(np.sqrt(odds), axis=0).groupby(data.store).sum().to_numpy()
    inverse = np.linalg.inv(pooled.T @ pooled)
    spare = 1 - data.groupby("store").size().to_numpy() / 300
    t = scores.groupby(data.store).sum().to_numpy() / np.sqrt(spare)[:, None]
    p, signs = t @ inverse @ t.T, np.array([*itertools.product([-1, 1], repeat=10)])
    flipped = ((signs @ p) * signs).sum(axis=1) - np.trace(p)
    value = scores.sum() @ inverse @ scores.sum().to_numpy() - np.trace(p)
    close(found, [value, np.mean(flipped**2), np.mean(flipped**3)])


def test_the_methods_agree_on_clean_data():
    res = model(without_heterogeneity(20_000), sigma=np.inf, propensity=None).fit()
    default, wald = (
        res.test_heterogeneity(),
        res.test_heterogeneity(method="asymptotic"),
    )
    assert (default.method, wald.method) == ("score", "asymptotic")
    assert default.statistic == wald.statistic and "(score)" in repr(default)
    close(wald.pvalue, res.wald_test(np.eye(5)[1:]).pvalue)
    close(default.pvalue, wald.pvalue, 0, 0.02)
    assert f"{default.pvalue:.3g}" in str(res.summary())


def rare_levels(rng):
    level = np.concatenate([np.zeros(400), np.repeat(np.arange(1, 11), 10)])
    y = 1.0 * (rng.random(500) < 0.5)
    w = rng.permutation(500) < 150
    return pd.DataFrame({"y": y, "w": w, "level": level}), "y ~ C(level)", {}


def few_clusters(rng):
    store = np.repeat(np.arange(44), np.ceil(rng.lognormal(2, 1, 44)).astype(int))
    x, z, y = rng.normal(size=(3, 44))[:, store] + rng.normal(size=(3, len(store)))
    data = {
        "y": y,
        "x": x,
        "z": z,
        "w": (rng.permutation(44) < 22)[store],
        "store": store,
    }
    return pd.DataFrame(data), "y ~ x + z", {"groups": "store"}


@pytest.mark.filterwarnings("ignore:Some arm has no row")
@pytest.mark.parametrize("design", [rare_levels, few_clusters])
@pytest.mark.slow
def test_the_size_holds_where_walds_does_not(design):
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(200):
        data, formula, keywords = design(rng)
        res = model(
            data, formula, sigma=np.inf, propensity=None, cost=0, **keywords
        ).fit()
        pvalues.append(
            [res.test_heterogeneity(method=m).pvalue for m in ("auto", "asymptotic")]
        )
    default, wald = (np.array(pvalues) < 0.1).mean(axis=0)
    assert abs(default - 0.1) < 3 * np.sqrt(0.09 / 200) < wald - 0.1


def test_units_and_coding_do_not_matter():
    data = without_heterogeneity()
    first = model(data, propensity=None).fit()
    second = model(
        data.assign(y=data.y * 1e6),
        "y ~ 0 + region + I(1e5 + x / 100) + z",
        propensity=None,
        sigma=np.inf,
    ).fit()
    for terms in (None, "region"):
        close(*(res.test_heterogeneity(terms).pvalue for res in (first, second)), 1e-6)


def test_randomisation():
    res = model(without_heterogeneity(800), propensity=None, sigma=np.inf).fit()
    test = res.test_heterogeneity(method="randomization", nrep=399)
    assert test.method == "randomization"
    close(test.pvalue, res.test_heterogeneity().pvalue, 0, 0.08)
    again = [
        res.test_heterogeneity(method="randomization", nrep=30).pvalue for _ in "ab"
    ]
    assert again[0] == again[1]
    arms = arms_model(three_arms(800), sigma=np.inf).fit()
    assert arms.test_equal_arms(method="randomization", nrep=49).pvalue == 1 / 50
    with pytest.raises(ValueError, match="nrep"):
        res.test_heterogeneity(nrep=10)
    with pytest.raises(NotApplicableError, match="propensity_model"):
        model(trial(), propensity_model="logit").fit().test_heterogeneity(
            method="randomization"
        )


def test_draws_follow_the_design(data):
    data = data.assign(w=1 * (data.store % 4 == 0), block=data.store // 12)
    rows = model(
        data, groups="store", strata="block", propensity=None
    )._experiment.blocks.rows
    drawn = data.assign(w=_assigner(rows, False)(np.random.default_rng(0)))
    assert (drawn.w != data.w).any() and (drawn.groupby("store").w.nunique() == 1).all()
    assert (
        drawn.groupby(["block", "store"]).w.first().groupby("block").sum() == 3
    ).all()
    chance = np.where(data.x > 0, 0.9, 0.2)
    data["w"] = np.random.default_rng(1).random(len(data)) < chance
    rows = model(data, propensity=chance)._experiment.blocks.rows
    drawn = pd.Series(_assigner(rows, True)(np.random.default_rng(0)))
    close(drawn.groupby(chance).mean(), [0.2, 0.9], 0, 0.04)


def test_a_level_that_one_arm_lacks_is_named(data):
    data.loc[data.index[data.w == 1][:6], "region"] = "south"
    res = model(data, sigma=np.inf).fit()
    with pytest.warns(InferenceWarning, match=r"region\[T.south\]"):
        res.test_heterogeneity()
    assert "Some arm has no row" in str(res.summary())
    assert res.test_heterogeneity("x").pvalue < 1e-6


def test_levels_of_one_row_leave_a_p_value_but_no_statistic(data):
    data.loc[:1, "region"] = ["moon", "mars"]
    res = model(data, sigma=np.inf).fit()
    with pytest.warns(InferenceWarning, match="mars.*moon"):
        test = res.test_heterogeneity()
    assert np.isnan(test.statistic) and test.pvalue < 1e-6
    with pytest.raises(NotApplicableError, match="singular"):
        res.test_heterogeneity(method="asymptotic")


def test_without_the_rows():
    res = model(without_heterogeneity()).fit()
    before = res.test_heterogeneity("x").pvalue
    res.remove_data()
    assert res.test_heterogeneity().method == "score"
    assert res.test_heterogeneity("x").pvalue == before
    with pytest.warns(InferenceWarning, match="removed"):
        assert res.test_heterogeneity("z").method == "asymptotic"


def test_many_alike_rows_need_no_pass_but_a_rare_level_does():
    data = without_heterogeneity(200_000).assign(rare=np.arange(200_000) < 30)
    res = model(data, "y ~ x + standardize(z)", sigma=np.inf).fit()
    assert res.test_heterogeneity().method == "asymptotic"
    close(
        res.test_heterogeneity().pvalue,
        res.test_heterogeneity(method="score").pvalue,
        0,
        0.01,
    )
    assert (
        model(data, "y ~ x + rare", sigma=np.inf).fit().test_heterogeneity().method
        == "score"
    )


@pytest.mark.parametrize("groups", [None, "store", ["store", "week"]])
def test_on_dask(groups):
    dd = pytest.importorskip("dask.dataframe")
    data = without_heterogeneity()
    fits = [
        model(d, groups=groups, propensity=None).fit()
        for d in (data, dd.from_pandas(data, 3))
    ]
    close(*(res.test_heterogeneity().pvalue for res in fits))
