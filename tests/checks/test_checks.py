"""Each fault of a trial fails its own check, under every model and design."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import model, trial

import pacate
from pacate.exceptions import (
    DataError,
    DataWarning,
    InferenceWarning,
    InSampleWarning,
    PropensityWarning,
)

pytestmark = pytest.mark.filterwarnings("ignore::pacate.exceptions.LowAttentionWarning")
ROWS = 2400
MODELS = ["linear", "arms", "bayesian", "trees", "doses", "holdout", "evaluate", "dask"]
DESIGNS = [
    {},
    {"strata": "region"},
    {"groups": "store"},
    {"weights": "weight"},
    {"propensity": "chance"},
    {"controls": "x + z", "outcome_model": "linear"},
]


def sound(seed=0):
    data = trial(ROWS, seed).assign(store=lambda d: d.store * 4 + d.week % 4)
    return data.assign(chance=np.where(data.region == "west", 0.41, 0.39), cost=1.0)


# For each fault: its check, its warning, words of its message, and how to cause it.
FAULTS = {
    "none": (None, None, None, lambda d: d),
    "after treatment": (
        "balance",
        PropensityWarning,
        "measured after",
        lambda d: d.assign(x=d.x + d.w),
    ),
    "most dropped": (
        "rows dropped",
        DataWarning,
        "y.fillna(0)",
        lambda d: d.assign(y=d.y.mask(d.week > 14)),
    ),
    "lost in one arm": (
        "dropped by arm",
        DataWarning,
        "'y'",
        lambda d: d.assign(y=d.y.mask((d.w == 0) & (d.week < 6))),
    ),
    "joined": (
        "repeated rows",
        DataWarning,
        "drop_duplicates",
        lambda d: d.loc[d.index[:1200].repeat(2)].assign(store=np.arange(ROWS) % 240),
    ),
    "code": (
        "missing codes",
        DataWarning,
        "-9999",
        lambda d: d.assign(x=d.x.mask(d.week == 3, -9999)),
    ),
    "whale": (
        "outliers",
        InferenceWarning,
        "The row 7,|One row",
        lambda d: d.assign(y=d.y.mask(d.index == 7, 512.3)),
    ),
    "few events": (
        "events",
        InferenceWarning,
        "too few events",
        lambda d: d.assign(y=1.0 * (d.index < 14), cost=0.0),
    ),
    "cost in cents": (
        "cost units",
        DataWarning,
        "margin=",
        lambda d: d.assign(cost=100.0),
    ),
    "cost paid": (
        "cost by arm",
        DataWarning,
        "'cost'",
        lambda d: d.assign(cost=d.price * (1 + d.w) / 2),
    ),
}


def checks_of(kind, data, design):
    given = {"cost": "cost", "outcome_model": "linear", **design}
    if kind == "doses":
        given.pop("propensity", None)
        build = pacate.DoseCATE.from_formula(
            "y ~ x", data, dose="w", sigma=np.inf, **given
        )
        return build.fit().checks()
    given["treatment"] = "w"
    if kind == "evaluate":
        return pacate.evaluate("x", data, outcome="y", **given).checks()
    if kind == "bayesian":
        return pacate.BayesianCATE.from_formula("y ~ x", data, **given).fit().checks()
    if kind == "trees":
        build = pytest.importorskip("pacate.boosting", exc_type=ImportError).BoostedCATE
        return build.from_formula("y ~ x", data, **given).fit(max_rounds=0).checks()
    build = pacate.MultiArmCATE if kind == "arms" else pacate.ProfitAlignedCATE
    if kind == "holdout":
        fitted = sound(1).assign(store=lambda d: d.store + 1000)
        return (
            build.from_formula("y ~ x", fitted, sigma=np.inf, **given)
            .fit()
            .evaluate(data)
            .checks()
        )
    if kind == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    return (
        build.from_formula("y ~ x", data, sigma=np.inf, **given).fit().shrink().checks()
    )


# Each fault meets every model, and every design, and each model meets every design.
CASES = [
    (fault, kind, DESIGNS[(i + j) % len(DESIGNS)])
    for i, fault in enumerate(FAULTS)
    for j, kind in enumerate(MODELS)
]


@pytest.mark.parametrize(("fault", "kind", "design"), CASES, ids=str)
def test_a_fault_fails_its_check_and_warns_once(fault, kind, design):
    name, category, words, spoil = FAULTS[fault]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        checks = checks_of(kind, spoil(sound()).reset_index(drop=True), design)
    table = checks.table
    assert list(table) == ["status", "figure", "message"]
    assert table.index[table.status == "failed"].tolist() == [*filter(None, [name])]
    assert checks.passed == (name is None)
    ours = [w for w in caught if str(w.message) in set(table.message)]
    assert [w.category for w in ours] == [*filter(None, [category])]
    assert name is None or any(part in table.message[name] for part in words.split("|"))


def failed(found):
    table = found.checks().table
    return table.index[table.status == "failed"].tolist()


def test_a_model_is_checked_before_it_is_fitted_and_a_fit_without_its_rows():
    data = FAULTS["code"][3](sound())
    unfitted = model(data, sigma=np.inf)
    assert failed(unfitted) == ["missing codes"]
    with pytest.warns(DataWarning, match="x is -9999"):
        res = unfitted.fit()
    assert failed(res.evaluate(cv=2)) == ["missing codes"]
    res.remove_data()
    assert failed(res) == ["missing codes"] and "-9999" in res.checks()._repr_html_()


def test_a_later_value_beside_an_earlier_one():
    data = trial(6000).assign(before=lambda d: 30 * d.x)
    data["after"] = data.before + data.w + data.z
    with pytest.warns(PropensityWarning, match="together.*'(before|after)'"):
        model(data, "y ~ x", controls="before + after", outcome_model="linear")


def test_a_holdout_and_segments_from_a_live_campaign(res):
    live = trial(6000, 1)
    live["w"] = 1 * (
        np.random.default_rng(0).random(6000) < np.where(live.x > 0, 0.7, 0.1)
    )
    with pytest.warns(PropensityWarning, match="'x'.*holdout"):
        assert failed(res.evaluate(live)) == ["balance"]
    with pytest.warns(PropensityWarning, match="segment.*strata="):
        model(live.assign(high=live.x > 0), "y ~ z").fit().ate(by="high")


def test_an_error_about_collinearity_says_that_rows_were_dropped(data):
    data = data.assign(x=data.x.where(data.week == 0))
    with pytest.raises(DataError, match=r"collinear.*% of the rows were dropped.*'x'"):
        model(data, "y ~ x + week")


@pytest.mark.parametrize("columns", [["a", "w", "y"], ["a", "w", "y", "x"]])
def test_coarse_fitted_rows_are_no_holdout(columns):
    data = trial(12_000).assign(a=lambda d: d.store, y=lambda d: 1 * (d.z > 2.5))[
        columns
    ]
    res = model(data[:6000], "y ~ C(a)", cost=0, sigma=np.inf).fit()
    assert res.evaluate(data[6000:]).source == "holdout"
    share = 0.9 if "x" not in columns else 0.2
    again = data[:6000].sample(frac=share, random_state=0).reset_index(drop=True)
    with pytest.warns(InSampleWarning, match="repeats rows"):
        assert res.evaluate(again).source == "in-sample"


@pytest.mark.parametrize("lazy", [False, True])
def test_fitted_clusters_are_no_holdout(lazy):
    data = sound()
    frame = (
        pytest.importorskip("dask.dataframe").from_pandas if lazy else lambda d, _: d
    )
    res = model(data[data.store < 120], groups="store").fit()
    assert res.evaluate(frame(data[data.store >= 120], 2)).checks().passed
    with pytest.warns(InSampleWarning, match="clusters in 'store'"):
        assert failed(res.evaluate(frame(sound(1), 2))) == ["new rows"]


def test_coarse_rows_repeat_by_chance_unless_an_identifier_says_otherwise():
    data = trial(6000).assign(y=lambda d: 1 * (d.y > 1), customer_id=range(6000))
    assert model(data, "y ~ C(store) + region", cost=0.2).checks().passed
    assert failed(model(pd.concat([data] * 2), "y ~ 1", cost=0.2)) == ["repeated rows"]


def test_rates_are_no_table_of_counts():
    cells = pd.DataFrame({"dev": list("aabbcc"), "w": [0, 1] * 3, "n": 2000})
    rates = cells.assign(y=np.random.default_rng(0).binomial(cells.n, 0.1) / cells.n)
    design = {"freq_weights": "n", "propensity": None, "cost": 0}
    assert failed(model(rates, "y ~ dev", **design)) == ["counts"]
    units = pd.concat([cells.assign(y=0), cells.assign(y=1, n=200)])
    assert model(units, "y ~ dev", **design).checks().passed


def test_few_clusters_are_no_fault_under_cr2(data):
    few = model(data.assign(store=data.store % 8), groups="store")
    with pytest.warns(InferenceWarning, match="8 clusters"):
        assert failed(few.fit()) == ["clusters"]
    assert few.fit(cov_type="CR2").checks().table.status["clusters"] == "note"


def test_a_segment_of_few_clusters(data):
    data = data.assign(
        w=data.store % 2, part=np.where(data.store < 4, "small", "large")
    )
    with pytest.warns(InferenceWarning, match="'small'.* 2 cluster"):
        model(data, groups="store", propensity=0.5).fit().ate(by="part")


def test_costs_beside_a_logarithm_or_an_offer(data):
    assert failed(model(data, "np.log(y + 9) ~ x", cost=0.6)) == ["cost units"]
    assert model(data, "np.log(y + 9) ~ x", cost=0.1).checks().passed
    offers = data.assign(took=data.w * (data.week > 19))
    assert failed(model(offers, takeup="took", cost=100)) == ["cost units"]
    assert model(offers, takeup="took", cost=2).checks().passed


def test_scoring_far_outside_the_fitted_range(res, data, tmp_path):
    res.export(tmp_path / "rule.json")
    row = {"x": 0, "z": 40_000, "region": "west"}
    for rule in (res, res.shrink(), pacate.load(tmp_path / "rule.json")):
        with pytest.warns(DataWarning, match=r"z lies far outside.* 4e\+04"):
            rule.recommend(row)
    with pytest.warns(DataWarning, match="in 3,000 row"):
        res.predict(data.assign(z=data.z + 5))
    assert res.predict({**row, "z": 6}).notna().all()


def test_discounted_prices_are_neither_copies_nor_means(data):
    price = (data.week + 4.99) * np.where(data.w, 0.83, 1)
    sales = data.assign(y=price, cost=0.0)
    assert model(sales, "y ~ region", cost=0).checks().passed
    assert "repeated rows" in failed(model(pd.concat([sales] * 2), "y ~ x", cost=0))
    sales["y"] = np.where(data.w, 8, 10) * (data.week > 10)
    cells = sales.groupby(["region", "w", "y"], observed=True).size()
    cells = cells.reset_index(name="n")
    assert model(cells, "y ~ region", freq_weights="n", cost=0).checks().passed


@pytest.mark.parametrize(
    ("top", "is_code"), [(99.99, False), (299, False), (99, True), (888, True)]
)
def test_the_dearest_of_a_few_prices_is_no_code(data, top, is_code):
    prices = data.assign(y=np.array([0, 0, 0, 5, 15, top])[data.week % 6])
    assert failed(model(prices, cost=0)) == ["missing codes"] * is_code


def test_clipping_does_not_make_a_cost_depend_on_the_arm(data):
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.02, 0.98, len(data))
    data = data.assign(p=chance, w=1 * (rng.random(len(data)) < chance))
    design = {"propensity": "p", "clip": 0.25}
    assert model(data, cost="p", **design).checks().passed
    assert failed(model(data, cost=data.p * data.w, **design)) == ["cost by arm"]


def test_log_ins_are_no_logarithm(data):
    data = data.assign(log_ins=data.y, log_income=data.y)
    assert model(data, "log_ins ~ x", cost=0.6).checks().passed
    assert failed(model(data, "log_income ~ x", cost=0.6)) == ["cost units"]


@pytest.mark.parametrize("levels", [2, 3, 40])
def test_a_cost_in_other_units_fails_for_any_number_of_doses(data, levels):
    data = data.assign(dose=np.arange(len(data)) % levels / (levels - 1))
    data["y"] = data.dose + data.z
    build = pacate.DoseCATE.from_formula
    with pytest.warns(DataWarning, match="margin="):
        res = build("y ~ x", data, dose="dose", cost=200, sigma=np.inf).fit()
    assert failed(res) == ["cost units"]
    # Here the cost is far above the average effect too, but some rows repay it.
    data["y"] += 40 * data.dose * (data.week == 0)
    res = build("y ~ I(week == 0)", data, dose="dose", cost=30, sigma=np.inf).fit()
    assert res.checks().table.status["cost units"] == "note"
