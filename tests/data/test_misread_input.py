"""Input that could pass for something else is read rightly, or refused."""

import copy
import datetime
import inspect
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import arms_model, close, model, same_fit, three_arms

import pacate
from pacate.exceptions import DataError, DataWarning, LowAttentionWarning


@pytest.mark.parametrize("left", ["y - x", "y - typo", "y + 1", "(y - x)", "y ** 2"])
def test_arithmetic_on_the_left(data, left):
    with pytest.raises(DataError, match=r"I\("):
        model(data, f"{left} ~ z")


@pytest.mark.parametrize("right", ["week | store", "x + (1 | store)", "x | region"])
def test_a_bar(data, right):
    with pytest.raises(DataError, match="strata="):
        model(data, f"y ~ {right}")


def test_what_python_means_is_kept(data):
    data = data.assign(a=data.x > 1, b=data.z > 2)
    same_fit(*(model(data, f"y ~ {t}").fit() for t in ("a | b", "I(a | b)")))
    with pytest.warns(DataWarning, match=r"\*\*2"):
        model(data, "y ~ I(week ^ 2)")
    same_fit(
        *(
            model(data, f"y ~ {t}").fit()
            for t in ("standardize(x).abs()", "np.abs(standardize(x))")
        )
    )


@pytest.mark.parametrize("keyword", ["strata", "groups"])
def test_long_identifiers_stay_apart(data, keyword):
    ids = [None, *(data.store[1:] + 10**18)]
    design = {"propensity": None, keyword: "g"}
    expected = model(data[1:].assign(g=data.store), **design).fit()
    forms = [pd.array(ids, "Int64"), [i and Decimal(i) for i in ids]]
    for form in forms:
        same_fit(model(data.assign(g=form), **design).fit(), expected)
    with pytest.raises(DataError, match="'g'.*as floats"):
        model(data.assign(g=np.array(ids, dtype=float)), **design)
    table = pytest.importorskip("pyarrow").table({**data, "g": ids})
    same_fit(model(table, **design).fit(), expected)


@pytest.mark.parametrize(
    "spell", [lambda g, i: str(g) if i else g, lambda g, i: f"s{g} " if i else f"S{g}"]
)
def test_one_label_in_two_spellings(data, spell):
    data["g"] = [spell(g, i % 2) for i, g in enumerate(data.store)]
    for keyword in ("groups", "strata"):
        with pytest.raises(DataError, match=f"{keyword}.*'g'.*differ only by"):
            model(data, **{keyword: "g"})
    with pytest.raises(DataError, match="differ only by"):
        model(data).fit().ate(by="g")
    with pytest.raises(DataError, match="differ only by"):
        model(data).fit(cov_kwds={"groups": "g"})


def test_parquet_keeps_an_order_and_arrow_its_dates(data, tmp_path):
    arrow = pytest.importorskip("pyarrow")
    data["level"] = pd.Categorical(data.region, ["west", "east", "north"], ordered=True)
    data["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(data.week * 7, "D")
    data.to_parquet(tmp_path / "a")
    again = pd.read_parquet(tmp_path / "a", dtype_backend="pyarrow")
    formula = "y ~ C(level, Poly) + I(level > 'west'):x + day.dt.month"
    expected = model(data, formula).fit()
    same_fit(model(again, formula).fit(), expected)
    table = arrow.Table.from_pandas(data.assign(day=data.day.dt.date))
    close(model(table, formula).fit().predict(table), expected.predict())


@pytest.mark.parametrize("term", ["I(g == 'west')", "b", "I(b == 1)"])
def test_dask_reads_gaps_as_memory_does(data, term):
    known = data.week > 5
    data["g"] = data.region.astype(object).where(known, None)
    data["b"] = (data.z > 2).astype(object).where(known, None)
    lazy = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    exact = model(data, f"y ~ {term}", sigma=np.inf).fit()
    found = model(lazy, f"y ~ {term}", sigma=np.inf).fit()
    same_fit(found, exact)
    assert found.params.index.equals(exact.params.index)
    np.testing.assert_allclose(exact.predict(lazy).compute(), exact.predict(data))


@pytest.mark.filterwarnings("ignore::pacate.exceptions.LowAttentionWarning")
def test_columns_that_are_collinear_in_single_precision(data):
    splines = pytest.importorskip("sklearn.preprocessing").SplineTransformer()
    from pacate.sklearn import CATERegressor

    x = splines.fit_transform(data[["x", "z"]].astype("float32"))
    fitted = CATERegressor(sigma=np.inf).fit(x, data.y, treatment=data.w)
    assert len(fitted.results_.params) == x.shape[1] - 1
    assert pytest.importorskip("sklearn.utils").get_tags(fitted).input_tags.sparse


@pytest.mark.filterwarnings("ignore::pacate.exceptions.LowAttentionWarning")
def test_a_stata_number_with_a_label(data, tmp_path):
    data[["y", "w", "store"]].to_stata(
        tmp_path / "a", value_labels={"store": {99: "none"}}
    )
    with pytest.warns(DataWarning, match="category of 60 numbers"):
        model(pd.read_stata(tmp_path / "a"), "y ~ store")


def test_decimals_and_a_stray_label(data):
    same_fit(
        model(data, margin=Decimal(2), cost=Decimal(1)).fit(),
        model(data, margin=2).fit(),
    )
    arms = three_arms()
    arms.loc[5, "w"] = "maill"
    with pytest.raises(DataError, match="'maill' in one row.*stray"):
        arms_model(arms)


@pytest.mark.parametrize("zone", ["dateutil/Europe/Paris", "dateutil/UTC"])
def test_a_dateutil_zone_is_exported(data, zone, tmp_path):
    data["at"] = pd.Timestamp("2024-07-01", tz=zone) + data.week * datetime.timedelta(
        hours=1
    )
    res = model(data, "y ~ at.dt.hour").fit()
    res.export(tmp_path / "rule.json")
    close(pacate.load(tmp_path / "rule.json").predict(data), res.predict())


def test_a_models_source_is_found_and_its_pickle_is_public(res):
    assert "class ProfitAlignedCATE" in inspect.getsource(pacate.ProfitAlignedCATE)
    assert b"pacate._" not in pickle.dumps(res.model)
    for twin in (copy.copy(res.model), copy.deepcopy(res.model)):
        same_fit(twin.fit(), res)


def test_a_namesake_of_a_table_maker_gets_the_usual_params():
    res = arms_model(three_arms()).fit()
    assert eval("res.params", {"__name__": "maketables", "res": res}).ndim == 2


def test_a_lucky_sigma_is_passed_over():
    rng = np.random.default_rng(8)
    data = pd.DataFrame(
        {"age": rng.integers(18, 80, 4000), "w": rng.integers(0, 2, 4000)}
    )
    data["y"] = data.w * 0.05 * data.age + rng.normal(size=4000)
    res = model(
        data, "y ~ age", cost=2, sigma="cv", propensity=None, outcome_model="linear"
    ).fit()
    assert abs(res.params.age - 0.05) < 3 * res.bse.age < 0.02


def test_a_summary_agrees_with_itself(data):
    res = model(data, sigma=np.inf, outcome_model="linear").fit()
    text = " ".join(str(res.summary()).split())
    wald = res.test_heterogeneity(method="asymptotic")
    assert (
        wald.pvalue == 0
        and "Prob (Wald): <1e-300" in text
        and "p < 1e-300" in repr(wald)
    )
    data.loc[[4, 9], ["region", "w"]] = [["island", 0], ["island", 1]]
    with pytest.warns(LowAttentionWarning, match=r"island.*row [49]\.") as caught:
        model(data, sigma=np.inf).fit()
    assert "sigma" not in str(caught[0].message)
