"""BoostedCATE and the boosted outcome model."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import close, model, three_arms, trial
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

import pacate
from pacate.datasets import make_complex
from pacate.exceptions import DataError, DataWarning, FormatError, NotApplicableError

lightgbm = pytest.importorskip("lightgbm")

from pacate.boosting import BoostedCATE  # noqa: E402
from pacate.boosting._booster import plain_trees  # noqa: E402

FORMULA = "y ~ x + z + town"


def boosted(data, formula=FORMULA, **keywords):
    return BoostedCATE.from_formula(
        formula, data, **{"treatment": "w", "cost": 1, **keywords}
    )


def gappy(rows=4000, seed=0):
    """The effect is 2 where x is missing or the town is one of a few, else 0."""
    data, rng = trial(rows, seed), np.random.default_rng([seed, 2])
    town = np.where(
        rng.random(rows) < 0.6, rng.integers(0, 6, rows), rng.integers(6, 3000, rows)
    )
    gap = rng.random(rows) < 0.2
    tau = 2.0 * (gap | np.isin(town, [1, 4]))
    return data.assign(
        y=data.y + data.w * (tau - data.tau),
        tau=tau,
        x=data.x.mask(gap),
        town=pd.Series([f"town {t}" for t in town]).mask(town == 5),
    )


@pytest.fixture(scope="module")
def fitted():
    return boosted(gappy()).fit()


def test_our_trees_predict_as_lightgbms():
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=(3000, 2)), rng.integers(0, 40, 3000)]
    y = x[:, 0] * (x[:, 2] % 3) + np.sin(3 * x[:, 1])
    x[rng.random(x.shape) < 0.1] = np.nan
    data = lightgbm.Dataset(x, y, categorical_feature=[2])
    booster = lightgbm.train({"verbose": -1, "num_threads": 1}, data, 20)
    close(sum(tree(x.T) for tree in plain_trees(booster, 2)), 2 * booster.predict(x))


def test_gaps_and_many_levels_go_to_the_trees(fitted):
    data, new = gappy(), gappy(seed=1)
    assert fitted.nobs == len(data) and data.town.nunique() > 1000
    with pytest.warns(DataWarning, match="treated as missing"):
        assert (fitted.recommend(new) == (new.tau > 1)).mean() > 0.98
    assert set(fitted.importance.index[:2]) == {"x", "town"}
    close(fitted.importance.sum(), 1)
    assert "x[missing]" in fitted.overlap().balance.index
    assert fitted.evaluate(data.assign(y=data.y + 1e-3)).nobs == len(data)


def test_a_prediction_does_not_depend_on_its_batch(fitted):
    data = gappy()
    whole = fitted.predict(data)
    for i in (0, data.x.isna().argmax(), data.town.isna().argmax()):
        assert fitted.predict(data.iloc[i].to_dict()).item() == whole[i]


def test_no_signal_gives_no_trees_and_the_average_effect(capfd):
    flat = 0
    for seed in range(6):
        data = trial(2000, seed)
        res = boosted(
            data.assign(y=data.y + data.w * (1 - data.tau)), "y ~ x + z + region"
        ).fit()
        if not res.importance.any():
            flat += 1
            close(res.predict(), res.ate().value)
            assert res.rounds == 0 and "No trees" in str(res.summary())
    assert flat >= 4
    assert capfd.readouterr().out == ""


def test_the_complex_design():
    data, new = make_complex(rng=0), make_complex(20_000, rng=1)
    res = boosted(data, "y ~ " + " + ".join(data.filter(like="x"))).fit()
    lost = np.maximum(new.tau - 1, 0) - res.recommend(new) * (new.tau - 1)
    assert lost.mean() < 0.015  # of 0.516


def test_the_seed_decides_on_any_number_of_threads(fitted):
    with threadpool_limits(1):
        assert boosted(gappy()).fit().predict().equals(fitted.predict())
    assert not boosted(gappy(), rng=1).fit().predict().equals(fitted.predict())


def test_the_outcomes_units_do_not_matter(fitted):
    data = gappy()
    other = boosted(data.assign(y=1024 * data.y), cost=1024).fit()
    close(other.predict(), 1024 * fitted.predict(), 1e-6, 1e-3)


def test_several_arms(tmp_path):
    data = three_arms()
    step = 2.0 * (data.z > 2)
    data["y"] += (data.w == "call") * step
    res = boosted(
        data, "y ~ x + z", control="none", cost={"mail": 1, "call": 0.8}, sigma=0.5
    ).fit()
    effects = res.predict(data)
    assert res.sigma == 0.5
    assert (
        np.abs(effects - data[["call", "mail"]].assign(call=data.call + step))
        .mean()
        .max()
        < 0.2
    )
    assert set(res.recommend(data)) <= {"call", "mail", "none"}
    res.export(tmp_path / "rule.json")
    assert pacate.load(tmp_path / "rule.json").predict(data).equals(effects)


@pytest.mark.parametrize(
    "keywords",
    [
        {"groups": "store", "weights": "weight", "cost": "price"},
        {"outcome_model": None, "distribution": "normal"},
        {"outcome_model": "linear", "controls": "x + region"},
        {"propensity_model": "logit", "clip": 0.05},
    ],
)
def test_the_shared_keywords(keywords):
    data = gappy(2500)
    res = boosted(data, **keywords).fit()
    assert res.nobs == len(data)
    assert np.corrcoef(res.predict(), data.tau)[0, 1] > 0.9


def test_arrays_and_frames(fitted):
    data = gappy()
    design = {"treatment": data.w, "cost": 1}
    assert (
        BoostedCATE(data.y, data[["x", "z", "town"]], **design)
        .fit()
        .predict(data)
        .equals(fitted.predict(data))
    )
    x = data[["x", "z"]].to_numpy()
    assert BoostedCATE(data.y, x, **design).fit().recommend(x)[data.x.isna()].all()


def test_cross_validation_is_near_the_true_profit():
    data = gappy(2500)
    found = boosted(data).fit().evaluate(cv=2)
    assert abs(found.value - np.maximum(data.tau - 1, 0).mean()) < 3 * found.se


def test_an_exported_rule_needs_no_lightgbm(fitted, tmp_path):
    rows = gappy()[:50]
    fitted.export(tmp_path / "rule.json")
    rows.to_pickle(tmp_path / "rows")
    code = (
        "import sys; sys.modules['lightgbm'] = None; import pacate, pandas;"
        "print(pacate.load('rule.json').predict(pandas.read_pickle('rows')).tolist())"
    )
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert json.loads(found) == fitted.predict(rows).tolist()


@pytest.mark.parametrize(
    ("field", "value"), [(0, 99), (0, -1), (1, None), (3, 0), (4, -99)]
)
def test_a_damaged_tree_is_refused(fitted, tmp_path, field, value):
    fitted.export(path := tmp_path / "rule.json")
    content = json.loads(path.read_text())
    content["effects"]["arms"][0]["trees"][0]["splits"][0][field] = value
    path.write_text(json.dumps(content))
    with pytest.raises(FormatError, match="damaged"):
        pacate.load(path)


def test_pickles_with_and_without_rows(fitted):
    content = pickle.dumps(fitted)
    assert b"pacate._" not in content and b"boosting._" not in content
    back = pickle.loads(content)
    back.remove_data()
    assert str(pickle.loads(pickle.dumps(back)).summary()) == str(fitted.summary())


def test_plots(fitted):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    curve = fitted.plot_cate("z").axes[0].lines[0].get_ydata()
    close(curve, fitted.predict().mean(), atol=0.2)
    assert len(fitted.plot_cate("town").axes[0].get_xticks()) == 30
    assert len(fitted.plot_importance().axes[0].patches) == 3
    pyplot.close("all")


def test_refusals_and_too_few_rounds():
    data = gappy(2000)
    with pytest.raises(DataError, match="no input that varies"):
        boosted(data, "y ~ 1")
    with pytest.raises(TypeError, match="'hidden'"):
        boosted(data, hidden=[4])
    with pytest.warns(ConvergenceWarning, match="max_rounds"):
        boosted(data.assign(y=(data.w - 0.4) * np.sin(6 * data.z))).fit(max_rounds=3)
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(NotApplicableError, match="Dask"):
        boosted(dd.from_pandas(data, npartitions=2))


def test_the_outcome_model_learns_what_a_line_cannot(data):
    data["y"] += 5 * np.abs(data.x)
    linear, trees = (
        model(data, outcome_model=m).fit().ate() for m in ("linear", "boosted")
    )
    assert trees.se < 0.7 * linear.se
    assert abs(trees.value - data.tau.mean()) < 3 * trees.se


def test_the_outcome_model_never_sees_a_rows_own_outcome(data):
    def baseline(data):
        return model(data, outcome_model="boosted")._experiment.rows("test").baseline

    before, after = (
        baseline(data),
        baseline(data.assign(y=data.y + 100 * (data.index == 7))),
    )
    assert (before[:, 7] == after[:, 7]).all() and (before != after).any()


def test_gaps_in_the_outcome_models_controls_drop_no_rows():
    data = gappy()
    res = model(
        data, "y ~ 1", outcome_model="boosted", controls="x + town", sigma=np.inf
    ).fit()
    assert res.nobs == len(data)


def test_a_column_called_boosted_still_holds_predictions(data):
    data["boosted"] = data["guess"] = 0.3 * data.x
    named, other = (model(data, outcome_model=m).fit() for m in ("boosted", "guess"))
    close(named.params, other.params)
    assert "(boosted)" in str(boosted(data, "y ~ x").fit().summary())


def test_few_rows_get_just_what_many_get():
    data = trial(1500)
    data["y"] += 3 * data.w * (data.region == "east") * (data.z > 2)
    data["x"] = data.x.mask(data.week < 5)
    res = BoostedCATE.from_formula("y ~ x + z + region", data, treatment="w").fit()
    assert res._rule.effects.arms[0].trees
    few = [res.predict(data[i : i + 20]) for i in range(0, 200, 20)]
    assert np.concatenate(few).tolist() == res.predict(data)[:200].tolist()
