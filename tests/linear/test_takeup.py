"""Offers that not everyone takes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import arms_model, close, derivative, model, same_fit, three_arms, trial

import pacate
from pacate.exceptions import DataError, InferenceWarning, NotApplicableError


def offers(rows=4000, seed=0):
    """Those with high outcomes take up more, and some take up without an offer."""
    data, rng = trial(rows, seed), np.random.default_rng([seed, 2])
    keen = rng.random(rows)
    data["d"] = 1.0 * (keen > np.where(data.w, 0.9 - 0.25 * data.z, 0.9))
    return data.assign(y=2 * keen + data.d * data.tau + rng.normal(0, 0.5, rows))


def star(data, name):
    return data[name] * (data.w / 0.4 - (1 - data.w) / 0.6)


@pytest.mark.parametrize("distribution", ["logistic", "normal", "uniform"])
def test_derivatives(distribution):
    built = model(
        offers(500), "y ~ x", takeup="d", distribution=distribution, weights="weight"
    )
    at = np.array([0.7, 0.9])
    close(built.score(at), derivative(built.loglike, at), 1e-6)
    close(built.hessian(at), derivative(built.score, at), 1e-6)


def test_the_objective_is_the_integral():
    from scipy import integrate, stats

    data = offers(300)
    i = data.d.idxmax()
    y, d = star(data, "y")[i], star(data, "d")[i]
    area = integrate.quad(
        lambda u: (y - u * d) * stats.logistic.pdf(u, 1, 0.7), -40, 1.3
    )
    close(model(data, "y ~ 1", takeup="d", sigma=0.7).loglikeobs([1.3])[i], area[0])


@pytest.mark.parametrize("groups", [None, "store"])
@pytest.mark.filterwarnings("ignore:cost averages")
def test_the_uniform_is_instrumental_variables(groups):
    iv = pytest.importorskip("linearmodels.iv")
    data = offers().assign(d=lambda f: f.d * f.price * 20)
    res = model(data, takeup="d", distribution="uniform", groups=groups).fit(
        cov_kwds={"use_correction": False} if groups else None
    )
    x = pd.DataFrame(res.exog).add_prefix("x")
    options = {"cov_type": "clustered", "clusters": data.store} if groups else {}
    other = iv.IV2SLS(
        star(data, "y"), None, x.mul(star(data, "d"), axis=0).add_prefix("d"), x
    ).fit(**options)
    close(res.params, other.params)
    close(res.bse, other.std_errors)


def test_the_complier_average_is_walds_ratio():
    data = offers()
    res = model(data, takeup="d", propensity=None).fit()
    gaps = data.groupby("w")[["y", "d"]].mean().diff().iloc[1]
    residual = (data.y - gaps.y / gaps.d * data.d).groupby(data.w)
    se = np.sqrt((residual.var(ddof=0) / residual.size()).sum()) / gaps.d
    segments = res.ate(by="region")
    res.remove_data()
    ate = pickle.loads(pickle.dumps(res)).ate()
    close(
        [ate.value, ate.se, ate.outcome.value, ate.takeup.value],
        [gaps.y / gaps.d, se, *gaps],
    )
    assert (
        abs(segments.value - data.groupby("region").tau.mean()) < 4 * segments.se
    ).all()
    text = " ".join(str(res.summary()).split())
    assert all(
        word in text
        for word in ("compliers", "exclusion", "monotonicity", "First-stage F")
    )


@pytest.mark.parametrize("outcome_model", ["linear", "price"])
def test_full_take_up_is_the_plain_model(data, outcome_model):
    keywords = {"outcome_model": outcome_model, "sigma": "cv", "propensity": None}
    first, second = (model(data, **keywords, **k).fit() for k in ({"takeup": "w"}, {}))
    same_fit(first, second, 1e-6)
    close(first.shrink().params, second.shrink().params, 1e-6)
    close(first.evaluate(budget=300).table, second.evaluate(budget=300).table, 1e-6)


def test_selective_take_up_does_not_bias_the_fit():
    data = offers(30_000)
    res = model(
        data,
        takeup="d",
        outcome_model="linear",
        sigma="cv",
        strata="week",
        propensity=None,
    ).fit()
    truth = [0.4, 0, 0.4, 1, 0.3]
    assert (abs(res.params - truth) < 3.5 * res.bse).all()
    assert (abs(res.shrink().params - truth) < 3.5 * res.bse).all()
    assert res.test_heterogeneity("x").pvalue < 1e-6


def test_budgets_go_by_expected_take_up_and_profits_by_realised(tmp_path):
    res, holdout = model(offers(), takeup="d", cost="price").fit(), offers(seed=1)
    res.export(tmp_path / "rule.json")
    treat = res.recommend(holdout, budget=300)
    assert (
        pacate.load(tmp_path / "rule.json").recommend(holdout, budget=300).equals(treat)
    )
    close((holdout.price * 0.25 * holdout.z)[treat].sum(), 300, 0.1)
    found = res.evaluate(holdout, budget=300)
    profit = star(holdout, "y") - holdout.price * star(holdout, "d")
    close(found.total, profit[treat].sum())
    close(found.qini_curve().value.iloc[-1], star(holdout, "y").mean())
    close(found.profit_curve().value.iloc[-1], profit.mean())
    design = {"treatment": "w", "takeup": "d", "cost": "price", "propensity": 0.4}
    close(
        found.compare(pacate.evaluate(treat, holdout, outcome="y", **design)).value, 0
    )


def test_units_of_take_up_do_not_matter():
    data = offers()
    first = model(data, takeup="d", sigma="cv").fit_regularized(0.1)
    second = model(
        data.assign(d=data.d * 1e4), takeup="d", cost=1e-4, sigma="cv"
    ).fit_regularized(0.1)
    close(first.params, second.params * 1e4, 1e-6)


def test_weak_first_stages():
    data = offers()
    rare = data.assign(d=data.w * (data.index < 20))
    with pytest.warns(InferenceWarning, match=r"first stage is weak.*F = \d"):
        model(rare, "y ~ 1", takeup="d", sigma=np.inf).fit()
    west = data.region == "west"
    some = data.assign(d=np.where(west, data.week % 2, data.d))
    with (
        pytest.warns(InferenceWarning, match=r"weak for 3\d% of the rows"),
        pytest.warns(InferenceWarning, match="where 'region is west'"),
    ):
        model(some, "y ~ region", takeup="d", sigma="cv").fit()
    for takeup, cure in [
        (data.week % 2, "does not raise"),
        (0 * data.d + 1, "does not raise"),
        (1 - data.d, "control="),
        (data.d * ~west, r"region\[T.west\]"),
    ]:
        with pytest.raises(DataError, match=cure):
            model(data.assign(d=takeup), takeup="d", propensity=None)


def test_refusals():
    with pytest.raises(NotApplicableError, match="takeup"):
        arms_model(three_arms(), takeup="price")
    with pytest.raises(DataError, match="take-up 'd' appears"):
        model(offers(), "y ~ d", takeup="d")


def test_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    data = offers()
    same_fit(
        *(
            model(d, takeup="d", outcome_model="linear").fit()
            for d in (data, dd.from_pandas(data, 3))
        )
    )
