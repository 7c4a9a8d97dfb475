"""The choice of sigma."""

import io
import sys
import threading

import numpy as np
import pytest
from helpers import close, model, same_fit, transformed, trial

from pacate._util import progress_bar
from pacate.datasets import make_simple
from pacate.exceptions import DataError


@pytest.fixture
def built():
    return model(make_simple(rng=0), "y ~ x", propensity=0.5, sigma="cv")


def folds(built, count=5):
    return built._experiment.folded(count).rows.fold


def test_the_table_is_what_separate_fits_give(built):
    data, fold = make_simple(rng=0), folds(built)
    table, target = built.select_sigma([np.inf, 1, 0.4]).table, transformed(data, 0.5)
    for row in table.itertuples():
        effect = np.empty(len(data))
        for k in range(5):
            fit = model(data[fold != k], "y ~ x", propensity=0.5, sigma=row.sigma).fit()
            effect[fold == k] = fit.predict(data[fold == k])
        profit = (effect >= 1) * (target - 1)
        # The path's fits are rough, but to well within the noise.
        assert abs(row.profit - profit.mean()) < 0.02 * row.se
        close(row.se, profit.std(ddof=0) / 100, 1e-3)
        close(row.mse, ((target - effect) ** 2).mean(), 1e-3)
        whole = model(data, "y ~ x", propensity=0.5, sigma=row.sigma).fit()
        close(row.effective_nobs, whole.effective_nobs, 0.02)


def test_rules_and_criteria(built):
    default = built.select_sigma()
    table = default.table
    near = table.profit >= table.profit.max() - table.paired_se - 1e-12
    assert default.sigma == table.sigma[near].max()
    assert built.select_sigma(rule="best").sigma == table.sigma[table.profit.idxmax()]
    by_error = built.select_sigma(criterion="mse", rule="best")
    assert by_error.sigma == table.sigma[table.mse.idxmin()]


def test_cv_is_a_fixed_fit_at_the_chosen_sigma(built):
    res = built.fit()
    assert built.sigma == "cv"
    assert res.model.sigma == res.sigma == built.select_sigma().sigma
    same_fit(res, res.model.fit())
    assert "cross-validated" in res.summary().as_text()
    assert " *" in res.selection.summary().as_text()


def test_a_diverged_fit_is_never_chosen(data):
    found = model(data).select_sigma([2, 0.004, 0.002], rule="best")
    assert found.table.converged.tolist() == [True, False, False]
    assert found.sigma == 2
    with pytest.raises(ValueError, match="Every one of sigmas diverged"):
        model(data).select_sigma([0.002])


def test_the_default_grid_stops_before_attention_gets_thin():
    data = make_simple(300, rng=0)
    data["y"] = (data.w - 0.5) * data.tau
    table = model(data, "y ~ x", propensity=0.5).select_sigma().table
    assert len(table) < 14
    assert table.effective_nobs.min() >= 40


def test_penalties_are_chosen_too(data):
    found = model(data).select_sigma([np.inf, 2], alphas=[0.01, 100], rule="best")
    assert len(found.table) == 4
    assert found.alpha == 0.01
    same_fit(found.fit(), model(data, sigma=found.sigma).fit_regularized(0.01))


def test_folds_are_stratified_and_keep_clusters_whole(data):
    counts = data.groupby([data.w, folds(model(data))]).size().unstack()
    assert (counts.max(axis=1) - counts.min(axis=1)).max() <= 1
    data["fold"] = folds(model(data, groups="store"))
    assert (data.groupby("store").fold.nunique() == 1).all()
    assert data.fold.nunique() == 5


def test_the_seed_fixes_the_folds(data):
    a, b, c = (model(data, rng=seed).select_sigma([2]).table for seed in (1, 1, 2))
    assert a.equals(b)
    assert not a.equals(c)


def test_too_few_clusters_for_the_folds():
    with pytest.raises(DataError, match="too few rows or clusters"):
        model(
            trial().assign(store=lambda d: d.store % 3), groups="store"
        ).select_sigma()


@pytest.mark.parametrize(
    "keywords",
    [{"sigmas": []}, {"sigmas": [-1]}, {"alphas": [-1]}, {"rule": "2se"}, {"cv": 1}],
)
def test_bad_arguments_are_named(data, keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        model(data).select_sigma(**keywords)


@pytest.mark.parametrize(
    ("terminal", "show", "hidden"),
    [(1, True, False), (1, False, True), (0, True, True)],
)
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal, show, hidden):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_bar(3, "Work", show) as bar:
        assert bool(bar.disable) == hidden


def test_a_long_step_shows_without_an_update(monkeypatch):
    shown = threading.Event()
    methods = {"isatty": lambda self: True, "write": lambda self, text: shown.set()}
    monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), methods)())
    with progress_bar(None, "Work"):
        assert not shown.is_set() and shown.wait(30)


@pytest.mark.parametrize(
    "design", [{"weights": "weight", "margin": 1e4, "cost": 1e4}, {"takeup": "took"}]
)
def test_single_precision_gives_the_same_path(design, monkeypatch):
    data = trial(6000).eval("took = w * (week > 4)").eval("y = y + w * x**2 / 4")
    built = model(data, outcome_model="linear", **design)
    exact = built.select_sigma()
    monkeypatch.setattr("pacate._fitting.single_precision._FEWEST_ROWS", 0)
    rough = built.select_sigma()
    assert rough.sigma == exact.sigma
    close(rough.fit().params, exact.fit().params)
    gaps = (rough.table.profit - exact.table.profit).abs() / exact.table.se
    assert gaps.count() > 6 and gaps.max() < 0.05
    assert not rough.table.effective_nobs.equals(exact.table.effective_nobs)


def test_the_search_goes_back_for_a_fit_that_it_gave_up_on(monkeypatch):
    data = trial(6000).eval("y = y + w * x**2 / 4")
    built = model(data, outcome_model="linear")
    patient = built.select_sigma()
    assert np.isfinite(patient.sigma)
    monkeypatch.setattr("pacate._fitting.single_precision._FEWEST_ROWS", 0)
    monkeypatch.setattr("pacate._linear.family._STEPS_OF_AN_ATTEMPT", 1)
    resumed = built.select_sigma()
    assert resumed.sigma == patient.sigma
    assert resumed.table.sigma.equals(patient.table.sigma)  # none lost, none twice


@pytest.mark.parametrize("noise", [0.1, 3])
@pytest.mark.slow
def test_the_path_from_a_sample_is_that_of_all_rows(noise, monkeypatch):
    data = make_simple(270_000, rng=0, noise=noise)
    built = model(data, "y ~ x", propensity=0.5)
    quick = built.select_sigma()
    monkeypatch.setattr("pacate._linear.family.follow_on_sample", lambda *_: [])
    exact = built.select_sigma()
    assert quick.sigma == exact.sigma
    both = quick.table.assign(profit_exact=exact.table.profit).dropna()
    assert (
        len(both) > 4 and (abs(both.profit - both.profit_exact) < 0.05 * both.se).all()
    )
