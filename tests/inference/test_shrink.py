"""shrink(): its posterior against a direct computation, and what it promises."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import arms_model, close, model, three_arms, trial
from scipy import stats

import pacate
from pacate._inference import shrinkage
from pacate.datasets import make_complex, make_simple
from pacate.exceptions import DivergenceWarning, NotApplicableError


def weak(rows=3000, seed=0, slope=0.06):
    data = trial(rows, seed)
    return data.assign(y=data.y + data.w * (1 + slope * data.x - data.tau))


def test_the_average_over_priors_is_the_direct_one():
    rng = np.random.default_rng(0)
    b, dense, grid = rng.normal(1, 1, 4), rng.uniform(0.5, 2, 4), np.array([0.3, 1, 9])
    bases = [rng.normal(size=(4, 1)), rng.normal(size=(4, 3))]
    priors = [(1 / 9, v * np.diag(dense)) for v in grid]
    for basis in bases:
        for one in (v * basis @ basis.T / basis.shape[1] for v in grid):
            priors += [
                (1 / 18, one),
                *((1 / 54, one + v * np.diag(dense)) for v in grid),
            ]
    totals = np.array([np.eye(4) + prior for _, prior in priors])
    weights = np.array([stats.multivariate_normal(cov=t).pdf(b) for t in totals])
    weights *= [chance for chance, _ in priors]
    residuals = np.linalg.inv(totals) @ b
    log_factor, m, mean, cov = shrinkage._average_over_priors(b, dense, bases, grid)
    close(np.exp(log_factor), weights.sum() / stats.norm.pdf(b).prod())
    close(m, np.average(np.linalg.inv(totals), 0, weights))
    close(mean, np.average(residuals, 0, weights))
    close(cov, np.cov(residuals.T, aweights=weights, ddof=0))


def test_intervals_are_the_mixtures_quantiles():
    shrunk = model(weak(), sigma=np.inf).fit().shrink()
    rng, (parts,) = np.random.default_rng(0), shrunk._posterior.parts
    draws = np.vstack(
        [rng.multivariate_normal(p.mean, p.cov, round(4e5 * p.weight)) for p in parts]
    )
    draws = draws @ shrunk.model._moments.transform.T
    assert 0.1 < shrunk.prob_heterogeneity < 0.9
    close(shrunk.conf_int(0.1), np.quantile(draws, [0.05, 0.95], axis=0).T, atol=1e-3)
    close(shrunk.bse, draws.std(axis=0), 0.02)


def test_a_constant_effect_is_shrunk_to_nearly_a_constant():
    ratios, chances = [], []
    for seed in range(10):
        res = model(weak(seed=seed, slope=0), sigma="cv", outcome_model="linear").fit()
        shrunk = res.shrink()
        ratios.append(shrunk.predict().std() / res.predict().std())
        chances.append(shrunk.prob_heterogeneity)
        close(shrunk.predict().mean(), res.ate().value, atol=0.3 * res.ate().se)
    assert np.median(ratios) < 0.15
    assert np.median(chances) < 0.35


def test_a_strong_signal_passes_with_its_errors(data):
    res = model(data, "y ~ x", sigma=np.inf, outcome_model="linear").fit()
    before, shrunk = pickle.dumps(res), res.shrink()
    assert shrunk.prob_heterogeneity > 0.999
    close(shrunk.params, res.params, 0.003)
    close(shrunk.conf_int(), res.conf_int(), atol=0.1 * res.bse.min())
    assert pickle.dumps(res) == before


@pytest.mark.parametrize("make", [make_simple, make_complex])
def test_the_papers_designs_keep_their_profit(make):
    data, new = make(rng=0), make(100_000, rng=1)
    formula = "y ~ " + " + ".join(data.filter(like="x"))
    res = model(data, formula, propensity=0.5, sigma="cv", outcome_model="linear").fit()
    profits = [(r.recommend(new) * (new.tau - 1)).mean() for r in (res, res.shrink())]
    assert np.isfinite(res.sigma)
    assert profits[1] > profits[0] - 0.002


@pytest.mark.parametrize("sigma", [np.inf, 2.0])
def test_units_origins_and_reference_levels_do_not_matter(sigma):
    data = weak()
    first = model(data, "y ~ x * region + z + I(z**2)", sigma=sigma).fit().shrink()
    other = data.assign(x=1e3 * data.x + 5e3, z=32 + 1.8 * data.z, y=100 * data.y)
    formula = "y ~ I(z**2) + z + x * C(region, Treatment('west'))"
    second = model(other, formula, sigma=100 * sigma, cost=100).fit().shrink()
    close(second.predict(), 100 * first.predict(), 1e-6)
    close(second.prob_heterogeneity, first.prob_heterogeneity, 1e-5)


def test_a_category_may_be_coded_in_any_way():
    data = weak()
    expected = model(data, "y ~ region + x").fit().shrink().predict()
    close(model(data, "y ~ 0 + region + x").fit().shrink().predict(), expected, 1e-6)
    x = pd.get_dummies(data.region).drop(columns="north").assign(x=data.x, const=1.0)
    design = {"treatment": data.w, "propensity": 0.4, "cost": 1, "sigma": 1}
    close(
        pacate.ProfitAlignedCATE(data.y, x, **design).fit().shrink().predict(),
        expected,
        1e-6,
    )


@pytest.mark.filterwarnings("ignore:.*repeat another")
def test_copies_of_a_row_in_one_cluster_add_no_evidence():
    data = weak(1500).assign(id=range(1500))
    once, copies = (
        model(d, groups="id", weights="weight").fit().shrink()
        for d in (data, pd.concat([data] * 3))
    )
    close(copies.prob_heterogeneity, once.prob_heterogeneity, 1e-6)
    naive = model(pd.concat([data] * 3), weights="weight").fit().shrink()
    assert naive.prob_heterogeneity > once.prob_heterogeneity + 0.1


def test_a_rare_level_without_events_is_not_a_signal():
    data = trial(4000)
    data["y"] = 1.0 * (np.random.default_rng(1).random(4000) < 0.02 + 0.03 * data.w)
    data.loc[:39, ["region", "y"]] = ["rare", 0.0]
    assert model(data, sigma=np.inf, cost=0.03).fit().shrink().prob_heterogeneity < 0.5


def test_each_arm_is_shrunk_by_its_own_evidence():
    data = three_arms()
    data["y"] += (data.w == "call") * data.x
    res = arms_model(data, sigma=np.inf, outcome_model="linear").fit()
    shrunk = res.shrink()
    assert shrunk.prob_heterogeneity["mail"] > 0.999
    assert shrunk.prob_heterogeneity["call"] < 0.5
    assert shrunk.conf_int().index.equals(res.conf_int().index)
    assert np.linalg.eigvalsh(shrunk.cov_params()).min() > 0
    assert set(shrunk.recommend()) <= {"mail", "call", "none"}
    assert "call" in str(shrunk.summary())


def test_evaluation_shrinks_again_in_each_fold():
    data = weak(2000)
    built = model(data, sigma=np.inf)
    fold, treat = built._experiment.folded(3).rows.fold, np.empty(2000)
    for k in range(3):
        rule = model(data[fold != k], sigma=np.inf).fit().shrink()
        treat[fold == k] = rule.recommend(data[fold == k])
    expected = (treat * (built.transformed_outcome - 1)).mean()
    close(built.fit().shrink().evaluate(cv=3).value, expected)


def test_export_and_save(res, data, tmp_path):
    shrunk = res.shrink()
    shrunk.export(tmp_path / "rule.json")
    assert (
        pacate.load(tmp_path / "rule.json").predict(data).equals(shrunk.predict(data))
    )
    shrunk.save(tmp_path / "rule.pickle", remove_data=True)
    back = pickle.loads((tmp_path / "rule.pickle").read_bytes())
    assert str(back.summary()) == str(res.shrink().summary())


def test_dask_gives_the_same():
    dd = pytest.importorskip("dask.dataframe")
    frames = (weak(), dd.from_pandas(weak(), npartitions=3))
    here, there = (
        model(d, groups="store", propensity=None).fit().shrink() for d in frames
    )
    close(there.conf_int(), here.conf_int(), 1e-6, 1e-9)


def test_a_constant_formula_is_left_as_it_is(data):
    res = model(data, "y ~ 1", sigma=np.inf).fit()
    close(res.shrink().params, res.params)
    assert res.shrink().prob_heterogeneity == 0


def test_refusals(data):
    with pytest.warns(DivergenceWarning):
        diverged = model(data, sigma=1e-3).fit()
    for res, cure in [
        (diverged, "aise sigma"),
        (model(data).fit_regularized(0.1), r"results of fit\(\)"),
        (model(data, "y ~ 0 + x + z").fit(), "Add an intercept"),
    ]:
        with pytest.raises(NotApplicableError, match=cure):
            res.shrink()


def test_a_plain_summary_names_shrink_only_if_it_targets_on_weak_evidence(res):
    assert "shrink()" not in str(res.summary())
    flat = weak(slope=0)
    assert "shrink()" in str(model(flat).fit().summary())
    assert "shrink()" not in str(model(flat, cost=-2, sigma=np.inf).fit().summary())
