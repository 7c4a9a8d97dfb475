"""Finding the maximum, and saying so when there is none."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, model, same_fit, transformed, trial
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from pacate import ProfitAlignedCATE
from pacate.datasets import make_complex, make_simple
from pacate.exceptions import DivergenceWarning, LowAttentionWarning, NotApplicableError


def test_agrees_with_scipy(res):
    found = optimize.minimize(
        lambda p: res.model.nloglike(p) / res.nobs, np.zeros(5), tol=1e-9, jac="3-point"
    )
    close(res.params, found.x, 1e-5, 1e-6)
    assert np.abs(res.model.score(res.params)).max() < 1e-6
    close(res.objective, -found.fun)


@pytest.mark.parametrize(
    "method", ["nm", "powell", "bfgs", "lbfgs", "cg", "ncg", "minimize", "basinhopping"]
)
def test_statsmodels_methods(data, res, method):
    options = {"niter": 2} if method == "basinhopping" else {}
    same_fit(model(data).fit(method=method, disp=0, **options), res)


def test_starts_where_the_hessian_is_indefinite(data, res):
    start = [4, 0, 0, -1, 0]
    assert np.linalg.eigvalsh(res.model.hessian(start)).max() > 0
    same_fit(model(data).fit(start), res)


@given(st.floats(-6, 6), st.floats(-6, 6), st.sampled_from([0.8, "cv"]))
@pytest.mark.slow
def test_units_change_no_decision_or_statistic(outcome, covariate, sigma):
    data, a, b = trial(1500), 10**outcome, 10**covariate
    first = model(data, sigma=sigma).fit()
    scaled = data.assign(y=a * data.y, x=b * data.x)
    second = model(scaled, cost=a, sigma=sigma if sigma == "cv" else a * sigma).fit()
    close(second.sigma, a * first.sigma, atol=0)
    close(second.tvalues, first.tvalues, 1e-6)
    close(
        second.test_heterogeneity().statistic,
        first.test_heterogeneity().statistic,
        1e-6,
    )
    assert second.recommend().equals(first.recommend())


@pytest.mark.parametrize("sigma", [np.inf, 1.0])
def test_an_ill_conditioned_design_agrees_with_qr(data, sigma):
    year, cents = 2010 + data.week // 4, (5e6 + 1e6 * data.x).round()
    x = np.c_[np.ones(len(data)), year, year**2, cents]
    q, r = np.linalg.qr(x)
    keywords = {"treatment": data.w, "propensity": 0.4, "cost": 1, "sigma": sigma}
    raw, white = (ProfitAlignedCATE(data.y, m, **keywords).fit() for m in (x, q))
    coef = q.T @ transformed(data) if np.isinf(sigma) else white.params
    inverse = np.linalg.inv(r)
    close(raw.params, inverse @ coef, 1e-6, 0)
    close(
        raw.bse,
        np.sqrt(np.diag(inverse @ white.cov_params_default @ inverse.T)),
        1e-6,
        0,
    )


@pytest.mark.parametrize("sigma", [0.5, "cv"])
@pytest.mark.slow
def test_many_rows_give_one_answer_on_any_number_of_threads(sigma):
    data, fits = make_simple(270_001, rng=0), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            fits.append(model(data, "y ~ x", propensity=0.5, sigma=sigma).fit())
    assert fits[0].params.equals(fits[1].params)
    assert fits[0].bse.equals(fits[1].bse)
    same_fit(fits[0], fits[0].model.fit([1, 2]))
    assert np.abs(fits[0].model.score_obs(fits[0].params).mean(axis=0)).max() < 1e-9


def test_a_runaway_has_no_inference(data):
    with pytest.warns(DivergenceWarning, match="(?i)raise sigma") as caught:
        res = model(data, sigma=0.005).fit()
    assert caught[0].filename == __file__
    assert not res.converged
    assert not res.mle_retvals["converged"]
    assert (
        pd.concat([res.bse, res.pvalues, res.conf_int()], axis=1).isna().all(axis=None)
    )
    assert "DIVERGED" in res.summary().as_text()
    with pytest.raises(NotApplicableError, match="DIVERGED"):
        res.test_heterogeneity()


@pytest.mark.parametrize("distribution", ["logistic", "normal"])
@pytest.mark.parametrize("cost", [-1e4, 1e4])
@pytest.mark.filterwarnings("ignore:cost averages")
def test_a_cost_far_from_every_effect(data, cost, distribution):
    with pytest.warns(DivergenceWarning):
        assert not model(data, cost=cost, distribution=distribution).fit().converged
    res = model(data, cost=cost, sigma="cv", distribution=distribution).fit()
    assert np.isinf(res.sigma)
    assert (res.recommend() == (cost < 0)).all()


@pytest.mark.filterwarnings("ignore:y is 100")
def test_a_small_category_that_runs_off_alone_is_named(data):
    rare = data.index < 30
    data.loc[rare, "region"] = "island"
    data.loc[rare, "y"] = 100.0 * data.w
    with pytest.warns(DivergenceWarning, match=r"'region\[T.island\]' ran off"):
        assert not model(data).fit().converged


def test_attention_on_few_rows_warns():
    data = make_simple(400, rng=0)
    data["y"] = (data.w - 0.5) * (1 + data.x)
    with pytest.warns(LowAttentionWarning, match="Raise sigma"):
        res = model(data, "y ~ x", propensity=0.5, sigma=0.02).fit()
    close(res.params, [1, 1])
    assert "attention rests on" in res.summary().as_text()


def test_a_level_with_two_rows_warns(data):
    data.loc[:1, "region"] = "island"
    with pytest.warns(LowAttentionWarning, match="Merge rare levels"):
        model(data, sigma=np.inf).fit()


def test_running_out_of_steps_is_not_convergence(data):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not model(data).fit(np.zeros(5), maxiter=1).converged


def test_ridge_at_infinite_sigma_is_ordinary_ridge(data):
    built = model(data, sigma=np.inf)
    x = built.exog
    penalty = 0.3 * np.diag(x.var(axis=0))
    bread = np.linalg.inv(x.T @ x / len(x) + penalty)
    res = built.fit_regularized(0.3)
    close(res.params, bread @ x.T @ transformed(data) / len(x))
    moments = x * res.resid.to_numpy()[:, None]
    close(res.cov_params(), bread @ np.cov(moments.T, ddof=0) @ bread / len(x))
    assert "shrunken" in res.summary().as_text()


def test_ridge_divides_the_objective_by_the_peak(data):
    built = model(data, sigma=0.8)
    params = built.fit_regularized(0.1).params
    slope = built.score(params) / len(data) / (0.25 / 0.8)
    close(slope, 0.1 * built.exog.var(axis=0) * params, atol=1e-8)
    same_fit(built.fit_regularized(0), built.fit())


@pytest.mark.parametrize(
    ("make", "least"), [(make_simple, 0.440), (make_complex, 0.315)]
)
@pytest.mark.slow
def test_default_profit_on_the_papers_designs(make, least):
    test, profits, errors = make(400_000, rng=1000), [], []
    formula = "y ~ " + " + ".join(test.filter(like="x"))
    for seed in range(10):
        res = ProfitAlignedCATE.from_formula(
            formula, make(rng=seed), treatment="w", cost=1
        ).fit()
        effect = res.predict(test, calibrated=True)
        profits.append(((effect >= 1) * (test.tau - 1)).mean())
        errors.append(((effect - test.tau) ** 2).mean())
    assert np.mean(profits) >= least
    assert np.mean(errors) <= 1.52


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_slope_that_rests_on_one_extreme_row_warns(data, unit):
    wealth = np.random.default_rng(0).normal(size=len(data))
    wealth[5] = 2 * np.sqrt(len(data))
    built = model(data.assign(wealth=unit * wealth), "y ~ x + wealth", sigma=np.inf)
    hat = (np.linalg.qr(built.exog)[0] ** 2).sum(axis=1)
    with pytest.warns(LowAttentionWarning, match=f"leverage of {hat.max():.2f}"):
        built.fit()


def test_a_dummy_for_one_row_warns_and_spares_the_other_errors(data):
    built = model(
        data.assign(one=1 * (data.index == 5)),
        "y ~ x + one",
        propensity=None,
        sigma=np.inf,
    )
    with pytest.warns(LowAttentionWarning, match="leverage of 1.00"):
        close(built.fit(cov_type="HC3").bse[:2], built.fit().bse[:2], 0.01)


def test_a_level_within_one_cluster_warns(data):
    data.loc[data.store == 4, "region"] = "island"
    with pytest.warns(LowAttentionWarning, match="island.*one or two clusters"):
        model(data, groups="store", sigma=np.inf).fit()


@pytest.mark.parametrize("alpha", [1e8, 1e15])
def test_an_enormous_penalty_leaves_the_constant_effect(data, alpha):
    res = model(data).fit_regularized(alpha)
    close(res.fittedvalues, model(data, "y ~ 1").fit().fittedvalues, 1e-6)
