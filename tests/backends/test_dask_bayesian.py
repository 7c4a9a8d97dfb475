"""The default model on Dask: from all the rows, and by way of a sample."""

import pickle

import numpy as np
import pytest
from helpers import bayesian, close, model, raw_trial, three_arms, trial

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def sampled(monkeypatch):
    monkeypatch.setattr("pacate._backends.blocks._GATHERED_CELLS", 0)
    monkeypatch.setattr("pacate._backends.blocks._FEWEST_GATHERED", 3000)


def test_raw_columns_give_the_rule_in_memory_and_a_report():
    data, holdout = raw_trial(), raw_trial(seed=1)
    res, lazy = (bayesian(d, "y ~ .") for d in (data, dd.from_pandas(data, 3)))
    assert lazy.left_out == res.left_out
    close(lazy.predict(holdout), res.predict(holdout), 1e-6)
    close(lazy.ate().summary_frame(), res.ate().summary_frame(), 1e-6)
    report = lazy.report(dd.from_pandas(holdout, 2), share=0.25)
    found = res.evaluate(holdout, share=0.25)
    assert report.verdict == "target" and "Web" in str(report)
    close(report.evaluation.value, found.value, 0, found.se / 2)
    assert str(pickle.loads(pickle.dumps(lazy)).summary()) == str(lazy.summary())


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"outcome_model": None, "weights": "weight", "margin": 1e6, "cost": 1e6},
        {"outcome_model": "linear", "margin": "price", "freq_weights": "count"},
        {"groups": "store", "strata": "region"},
        {"takeup": "took"},
    ],
)
def test_a_sample_only_chooses_the_candidates(sampled, design):
    data = trial(24_000).eval("count = week % 2 + 1")
    data["took"] = data.w * (data.week > 9)
    if "takeup" in design:
        data["y"] += (data.took - data.w) * data.tau
    if "groups" in design:  # each store has a slope of its own
        data["y"] += data.w * data.x * np.cos(data.store) / 2
    data = data.sort_values("w")
    res, lazy = (bayesian(d, **design) for d in (data, dd.from_pandas(data, 4)))
    new = trial(5000, 1)
    assert (res.recommend(new) == lazy.recommend(new)).mean() >= 0.98
    # A sample alone would have errors nearly three times as large.
    ours, theirs = (r.get_prediction(new) for r in (lazy, res))
    close(ours.se_mean.mean(), theirs.se_mean.mean(), 0.25)
    gap = ours.predicted_mean - theirs.predicted_mean
    assert np.sqrt(np.mean(gap**2)) < theirs.se_mean.mean()


def test_several_arms_and_no_covariate(sampled):
    data = three_arms(18_000).sort_values("w", ignore_index=True)
    for formula in ("y ~ x + z + region", "y ~ 1"):
        res, lazy = (
            bayesian(d, formula, control="none")
            for d in (data, dd.from_pandas(data, 5))
        )
        close(lazy.predict(data).mean(), res.ate().value, 0, 0.01)
        assert (res.recommend(data) == lazy.recommend(data)).mean() >= 0.98


def unlike_stores(rows):
    """The stores differ by far more than the noise, and no column says so."""
    data = trial(rows)
    return data.assign(y=data.y + 3 * np.cos(data.store))


@pytest.mark.parametrize("design", [{}, {"weights": "weight"}, {"takeup": "took"}])
def test_the_additive_model_has_the_levels_of_strata(design):
    data = unlike_stores(4000).eval("took = w * (week > store / 2)")
    keywords = {"strata": "store", "outcome_model": "additive", **design}
    res, lazy = (model(d, **keywords).fit() for d in (data, dd.from_pandas(data, 3)))
    close(lazy.params, res.params, 1e-6)
    close(lazy.bse, res.bse, 1e-6)


@pytest.mark.parametrize("outcome_model", ["additive", None])
def test_the_levels_of_strata_come_from_all_rows(sampled, outcome_model):
    data = unlike_stores(12_000).sort_values("store", ignore_index=True)
    keywords = {"strata": "store", "outcome_model": outcome_model}
    res, lazy = (bayesian(d, **keywords) for d in (data, dd.from_pandas(data, 4)))
    ours, theirs = (r.get_prediction(data) for r in (lazy, res))
    close(ours.se_mean.mean(), theirs.se_mean.mean(), 0.25)
    assert (res.recommend(data) == lazy.recommend(data)).mean() >= 0.98


def test_takeup_without_an_offer_is_predicted_with_no_outcome_model(sampled):
    data = trial(12_000).eval("took = 1 * (week < 24 + 14 * w)")
    data["y"] += data.took * (data.tau + 3) - data.w * data.tau
    keywords = {"takeup": "took", "outcome_model": None, "cost": 4.0}
    res, lazy = (bayesian(d, **keywords) for d in (data, dd.from_pandas(data, 4)))
    ours, theirs = (r.get_prediction(data) for r in (lazy, res))
    close(ours.se_mean.mean(), theirs.se_mean.mean(), 0.25)
    close(ours.predicted_mean.mean(), data.tau.mean() + 3, 0, 0.1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_partition_whose_margins_are_all_zero(sampled):
    data = trial(12_000).eval("price = price * (week > 15)").sort_values("price")
    frames = (data, dd.from_pandas(data.reset_index(drop=True), 4))
    res, lazy = (bayesian(d, margin="price") for d in frames)
    assert not lazy.recommend(data[data.price == 0]).any()
    assert (res.recommend(data) == lazy.recommend(data)).mean() >= 0.98


def test_a_file_sorted_by_arm(sampled, monkeypatch):
    # An index is fitted to the sample, and would hide how well the sums agree.
    monkeypatch.setattr("pacate._bayes.fitting.fit_index", lambda *_: None)
    data = trial(24_000).sort_values("w", ignore_index=True)
    frame = dd.from_pandas(data, 4)
    assert not frame.partitions[0].w.any().compute()
    res, lazy = (bayesian(d) for d in (data, frame))
    new = trial(5000, 1)
    assert (res.recommend(new) == lazy.recommend(new)).mean() >= 0.98
    ours, theirs = (r.get_prediction(new) for r in (lazy, res))
    close(ours.se_mean.mean(), theirs.se_mean.mean(), 0.25)
    gap = ours.predicted_mean - theirs.predicted_mean
    assert np.sqrt(np.mean(gap**2)) < theirs.se_mean.mean()
