"""The whole job on Dask gives what it gives in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import arms_model, close, model, same_fit, three_arms, trial

import pacate
from pacate._backends.shared_scans import compute, together

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr("pacate._policy.lazy_allocation._BATCH", 3)
    monkeypatch.setattr("pacate._policy.lazy_allocation._SPLITTERS", 30)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize(
    "limits",
    [
        {"budget": 150.3},
        {"share": 0.13},
        {"budget": 90, "share": 0.07},
        {"budget": 0},
        {"budget": 1e9},
    ],
)
@pytest.mark.parametrize("kind", ["prices", "ties", "free", "arms"])
@pytest.mark.filterwarnings("ignore:The .* runs out inside a tie")
def test_lists_are_those_in_memory(kind, limits):
    data = three_arms(1200) if kind == "arms" else trial(1200)
    data["price"] = data.price * (data.week > 3) if kind == "free" else data.price
    if kind == "arms":
        res = arms_model(data, cost={"mail": "price", "call": 0.8}).fit()
    else:
        res = (
            model(data, "y ~ region", sigma=np.inf)
            if kind == "ties"
            else model(data, cost="price")
        ).fit()
    lazy = res.recommend(dd.from_pandas(data, 3), **limits)
    assert lazy.compute().tolist() == res.recommend(data, **limits).tolist()


def test_ties_are_reported_drawn_and_shared_as_in_memory(data):
    res = model(data, "y ~ region", sigma=np.inf, cost=0.5).fit()
    rows = trial(seed=1).sort_values("w", ignore_index=True).eval("n = week % 3 + 1")
    lazy = dd.from_pandas(rows, 3)
    with pytest.warns(pacate.exceptions.DataWarning, match="inside a tie"):
        res.recommend(lazy, budget=99)
    drawn = res.recommend(lazy, budget=99, rng=1).compute()
    assert drawn.tolist() == res.recommend(rows, budget=99, rng=1).tolist()
    for keywords in (
        {"budget": 99, "freq_weights": "n"},
        {"share": 0.1, "weights": "n"},
    ):
        a, b = (res.evaluate(d, **keywords) for d in (lazy, rows))
        close(a.table, b.table)
        close(
            *([e.spend, e.versus_random().value, e.versus_random().se] for e in (a, b))
        )


def test_augment_and_stored_rules(res, data, tmp_path):
    res.export(tmp_path / "rule.json")
    dd.from_pandas(data, 4).to_parquet(tmp_path / "rows")
    lazy = pacate.load(tmp_path / "rule.json").augment(
        dd.read_parquet(tmp_path / "rows"), budget=99
    )
    assert lazy.treat.compute().tolist() == res.recommend(data, budget=99).tolist()


@pytest.mark.parametrize("limits", [{}, {"budget": 500}])
@pytest.mark.filterwarnings("ignore:.*clusters in 'store' are also")
def test_evaluation(limits):
    holdout = three_arms(9000, 1)
    res = arms_model(
        three_arms(),
        groups="store",
        weights="weight",
        cost={"mail": "price", "call": 0.8},
    ).fit()
    lazy, exact = (
        res.evaluate(d, **limits) for d in (dd.from_pandas(holdout, 2), holdout)
    )
    close(lazy.table, exact.table)
    close(
        [lazy.spend, lazy.test_calibration().pvalue],
        [exact.spend, exact.test_calibration().pvalue],
    )
    close(pickle.loads(pickle.dumps(lazy)).table, exact.table)
    for curve in ("profit_curve", "spend_curve")[: 2 * (not limits)]:
        a, b = (getattr(found, curve)() for found in (lazy, exact))
        assert (abs(a.value.to_numpy() - b.value) <= 0.15 * b.se.max()).all()
    close(lazy.rate().value, exact.rate().value, 0, 0.1 * exact.rate().se)


@pytest.mark.parametrize("design", ["blocks", "pairs", "clusters"])
def test_strata_and_segments(data, design):
    keywords = {"strata": ["region", "week"], "incomplete_strata": "drop"}
    if design == "pairs":
        data = data.assign(pair=data.groupby("w").cumcount())
        keywords["strata"] = "pair"
    if design == "clusters":
        data = data.assign(w=data.store % 2, block=data.store // 6)
        keywords = {"strata": "block", "groups": "store"}
    data["half"] = pd.Series("late", data.index).where(data.week > 19)
    keywords.update(propensity=None, outcome_model="linear", sigma=np.inf)
    lazy, exact = (model(d, **keywords).fit() for d in (dd.from_pandas(data, 3), data))
    same_fit(lazy, exact)
    close(*(res.ate(by=["half", "region"]).summary_frame() for res in (lazy, exact)))


def test_many_rows_take_few_scans(monkeypatch):
    monkeypatch.setattr("pacate._frames.dask_table._KEPT_SHARE", 0)
    data, reads = trial(270_000)[["y", "w", "x", "z"]], []

    def read(i):
        reads.append(i)
        return data[i * 135_000 : (i + 1) * 135_000]

    for sigma, most in [(1.0, 7), ("cv", 12)]:
        reads.clear()
        lazy = model(
            dd.from_map(read, [0, 1], meta=data[:0]), "y ~ x + z", sigma=sigma
        ).fit()
        assert reads.count(1) <= most
        same_fit(lazy, model(data, "y ~ x + z", sigma=sigma).fit(), 1e-8)


def test_calls_that_share_scans_fail_in_order():
    value = dask.delayed(2)

    def fails(text, steps):
        for _ in range(steps):
            compute(value)
        raise ValueError(text)

    assert together([lambda: compute(value)[0] + 1, lambda: 5], True) == [3, 5]
    with pytest.raises(ValueError, match="first"):
        together([lambda: fails("first", 2), lambda: fails("second", 0)], True)
