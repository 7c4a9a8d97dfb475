"""A row's prediction depends on neither its batch nor where it came from."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import arms_model, close, model, three_arms
from test_like_patsy import frame

import pacate
from pacate.exceptions import DataError, DataWarning

TERMS = [
    "x.fillna(0) + x.isna()",
    "I(kind >= 'mid') + kind.cat.codes",
    "I(k == 2000) + I((k & 4) > 0) + k.astype(str).str.len()",
    "I(z * ~flag) + I(tenth > 0.1)",
    "region.fillna('none').str.upper().str[0] + region.str.contains('e|w', na=False):z",
    "I(when.dt.hour >= 17) + when.dt.day_name()",
    "center(z).clip(0) + np.log1p(x.abs())",
]


@pytest.fixture(scope="module")
def data():
    data = frame(0, True, "plain")
    data.loc[:29, "k"] = 2000
    return data


def fit(data, terms):
    return model(data, f"y ~ {terms}", sigma=np.inf).fit()


def same(found, expected):
    np.testing.assert_allclose(np.asarray(found, dtype=float), expected, 1e-12)


# Some of these terms leave few rows in a level, which is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::pacate.exceptions.LowAttentionWarning")


@pytest.mark.parametrize("terms", TERMS)
def test_every_source_and_batch_gives_the_same(data, terms, tmp_path):
    res = fit(data, terms)
    res.export(tmp_path / "rule.json")
    rows = data[20:50]
    expected = res.fittedvalues.reindex(rows.index)
    loose = rows.astype({"kind": object, "k": float, "flag": int}).assign(
        tenth=rows.tenth.astype(float).round(1), when=rows.when.dt.tz_convert("UTC")
    )
    for rule in (res, pacate.load(tmp_path / "rule.json")):
        for other in (
            rows,
            loose,
            loose.convert_dtypes(),
            rows.to_dict("records"),
            rows.to_dict("list"),
        ):
            same(rule.predict(other), expected)
        same([rule.predict(row).item() for row in rows.to_dict("records")], expected)
        # Beside a row with gaps, which turn integers and booleans into other types.
        blank = dict.fromkeys(rows.columns.drop("when"))
        same(
            rule.predict([*rows.to_dict("records"), {**blank, "when": pd.NaT}])[:30],
            expected,
        )


@pytest.mark.parametrize("terms", TERMS)
def test_polars_and_dask_give_the_same(data, terms):
    pl, dd = pytest.importorskip("polars"), pytest.importorskip("dask.dataframe")
    res = fit(data, terms)
    same(res.predict(pl.from_pandas(data)), res.predict(data))
    same(res.predict(dd.from_pandas(data, npartitions=3)).compute(), res.predict(data))


@pytest.mark.slow
def test_a_new_process_loads_a_method_of_a_transform(data, tmp_path):
    res = fit(data, "center(z).clip(0)")
    res.export(tmp_path / "rule.json")
    code = (
        "import pacate; print(pacate.load('rule.json').predict({'z': [1, 3]}).tolist())"
    )
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    close(json.loads(found), res.predict({"z": [1, 3]}))


@pytest.mark.parametrize(
    ("terms", "row", "message"),
    [
        ("I(k == 2000)", {"k": "2000"}, "'k' held numbers .* holds text"),
        (
            "I(z * ~flag)",
            {"z": 1, "flag": 2},
            "'flag' held booleans .* neither 0 nor 1",
        ),
        ("I(kind >= 'mid')", {"kind": "top"}, "'kind' has level.* not seen"),
        ("I(region == 'west')", {"region": 3}, "'region' held text"),
        (
            "when.dt.hour",
            {"when": pd.Timestamp(2024, 1, 1)},
            "'when' has the time zone None",
        ),
        ("when.dt.hour", {"when": "2024-01-01"}, "'when' held dates"),
    ],
)
def test_a_type_that_would_be_a_guess_is_refused(data, terms, row, message):
    with pytest.raises(DataError, match=message):
        fit(data, terms).predict(row)


def test_filling_with_a_statistic_is_seen_to_depend_on_other_rows(data):
    with pytest.warns(DataWarning, match="depends on the other rows"):
        fit(data, "x.fillna(x.median())").predict(data)


def test_a_rule_of_format_1_still_gives_nothing_for_a_gap():
    folder = Path(__file__).parents[1] / "stored" / "v1"
    rows = pd.read_csv(folder / "rows.csv")
    rule = pacate.load(folder / "linear.json")  # it has the term I(store > 30)
    effect = rule.predict(rows.assign(store=rows.store.mask(rows.index == 0)))
    assert np.isnan(effect[0])
    close(effect[1:], rule.predict(rows)[1:])


def test_a_series_of_costs_by_arm_is_not_taken_for_three_rows():
    data = three_arms()
    data["w"] = data.w.map({"none": 0, "mail": 1, "call": 2})
    res, rows = (
        arms_model(data, control=0, cost=0.0).fit(),
        data[:3].assign(price=[0.0, 99, 99]),
    )
    assert res.recommend(rows, cost=pd.Series({0: 0, 1: 99, 2: 99})).tolist() == [
        0,
        0,
        0,
    ]
    assert res.recommend(rows, cost=rows.price).equals(
        res.recommend(rows, cost="price")
    )
    assert res.recommend(rows, cost="price")[0] != 0


def test_nan_in_a_term_is_stored(data, tmp_path):
    res = fit(data[data.k > 1000], "np.where(k > 1000, z, np.nan)")
    res.export(tmp_path / "rule.json")
    found = pacate.load(tmp_path / "rule.json").predict({"k": [0, 2000], "z": [1, 1]})
    same(found, [np.nan, res.params.sum()])


def test_export_names_the_function_that_it_refuses(data, tmp_path):
    with pytest.raises(pacate.exceptions.FormatError, match=r"uses 'np\.sinh'"):
        fit(data, "np.sinh(z)").export(tmp_path / "rule.json")


def test_format_1_rounds_huge_integers_as_in_its_fit(data, tmp_path):
    res, path = fit(data, "I(k % 5)"), tmp_path / "rule.json"
    res.export(path)
    content = json.loads(path.read_text()) | {"version": 1}
    del content["factors"][0]["types"]
    path.write_text(json.dumps(content))
    expected = res.predict({"k": [2**60 % 5, 3]})
    same(pacate.load(path).predict({"k": [2**60 + 1, 3]}), expected)


@pytest.mark.parametrize(
    "terms",
    [
        "x * region + C(week) + flag",
        "np.log(k) + I(k ** 7) + I(k // 3 % 2) + I(z > 2):center(x) + C(k % 3)",
        "bs(z, df=4) + cr(x, df=3, constraints='center') + np.where(z > 2, 'a', 'b')",
        *TERMS,
    ],
)
def test_one_row_as_a_dict_is_scored_as_in_a_frame(data, terms):
    res, rows = (
        fit(data, terms),
        data[30:60].drop(columns="when" if "when" not in terms else []),
    )
    expected = res.predict(rows)
    np.testing.assert_allclose(
        [res.predict(row).item() for row in rows.to_dict("records")], expected, 1e-12
    )
