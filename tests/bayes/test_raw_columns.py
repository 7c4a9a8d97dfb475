"""Columns as they come, in fitting and in every way of scoring."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import bayesian, close, raw_trial

import pacate
from pacate.exceptions import DataError, DataWarning, NotApplicableError


@pytest.fixture(scope="module")
def raw():
    return raw_trial()


@pytest.fixture(scope="module")
def fitted(raw):
    return bayesian(raw, "y ~ .")


def test_no_row_is_dropped_and_the_summary_says_what_was_left_out(raw, fitted):
    assert fitted.nobs == len(raw) and fitted.predict().notna().all()
    assert fitted.left_out == {
        "customer_id": "is an identifier",
        "note": "is an identifier or free text",
        "country": "has one value",
        "years": "repeats age",
    }
    assert "years repeats age" in " ".join(str(fitted.summary()).split())
    assert fitted.columns == ["age", "income", "channel", "town", "joined", "member"]
    assert np.std(fitted.predict() - (raw.channel == "Web")) < 0.08


def test_the_callers_frame_is_unchanged(raw, fitted):
    pd.testing.assert_frame_equal(raw, raw_trial())


@pytest.mark.parametrize(
    "stored",
    [
        lambda dates: dates,
        lambda dates: dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda dates: dates.dt.date,
        lambda dates: dates.astype(str),
        lambda dates: dates.astype(str).astype("category"),
    ],
)
def test_a_date_can_drive_the_effect(raw, stored):
    late = raw.joined > raw.joined.median()
    data = raw.assign(y=raw.y + 2 * raw.w * late, joined=stored(raw.joined))
    res = bayesian(data, "y ~ joined + income")
    words = res.drivers.index[0].removeprefix("joined > ")
    assert abs(pd.Timestamp(words) - raw.joined.median()) < pd.Timedelta(days=2)
    close(res.predict(raw), res.predict())


def test_durations_and_infinities(raw):
    waited = raw.joined - raw.joined.min()
    ratio = raw.income.where(raw.member, np.inf)
    y = raw.y + 2 * raw.w * (waited > waited.median())
    res = bayesian(raw.assign(waited=waited, ratio=ratio, y=y), "y ~ waited + ratio")
    assert res.nobs == len(raw) and res.drivers.index[0].endswith(" days")


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        (lambda d: d.income.map("${:,.2f}".format), "to_numeric"),
        (lambda d: d.joined.dt.strftime("%d/%m/%Y"), "to_datetime"),
    ],
)
def test_text_that_should_be_converted_is_left_out_with_a_warning(raw, text, cure):
    with pytest.warns(DataWarning, match=f"'odd' is left out.*{cure}"):
        res = bayesian(raw.assign(odd=text(raw)), "y ~ odd + channel")
    assert res.columns == ["channel"]


def test_a_code_is_a_label_and_a_row_number_is_nothing(raw):
    store = raw.customer_id % 20
    data = raw.assign(store_id=store, row=raw.index, y=raw.y + 3 * raw.w * (store == 7))
    res = bayesian(data, "y ~ store_id + row")
    assert res.drivers.index[0] == "store_id is 7" and list(res.left_out) == ["row"]


def test_with_nothing_usable_the_effect_is_the_average(raw, tmp_path):
    for formula in ("y ~ 1", "y ~ note + country"):
        res = bayesian(raw, formula)
        res.export(tmp_path / "rule.json")
        close(pacate.load(tmp_path / "rule.json").predict(raw), res.ate().value, 1e-3)
        assert res.drivers.empty and str(res.summary())


@pytest.mark.filterwarnings("ignore:income lies far")
def test_new_rows_with_new_levels_gaps_and_extremes(raw, fitted):
    new = raw[:4].assign(town="Atlantis", age=None, income=[1e30, -1, np.inf, 5])
    assert np.abs(fitted.predict(new) - fitted.predict(raw[:4])).max() < 0.2


def test_levels_of_another_type_are_refused(raw):
    data = raw.assign(zone=(raw.customer_id % 3).astype(str))
    with pytest.raises(DataError, match="'zone'.*another type"):
        bayesian(data, "y ~ zone").predict({"zone": [1, 2]})


def test_one_row_as_a_dict(raw, fitted):
    rows = raw[:40].assign(town=["Atlantis", *raw.town[1:40]])
    records = rows.to_dict("records")
    records[1]["joined"] = datetime.date.fromisoformat(str(rows.joined[1])[:10])
    close([fitted.predict(row).item() for row in records], fitted.predict(rows))


def test_polars_dask_and_the_exported_file(raw, fitted, tmp_path):
    expected = fitted.augment(raw, budget=500)
    fitted.export(tmp_path / "rule.json")
    rule = pacate.load(tmp_path / "rule.json")
    assert rule.predict(raw).equals(fitted.predict(raw))
    lazy = pytest.importorskip("dask.dataframe").from_pandas(raw, 3)
    scored = fitted.augment(lazy, budget=500).compute()
    assert scored.treat.equals(expected.treat)
    close(scored.effect_upper, expected.effect_upper)
    polars = pytest.importorskip("polars").from_pandas(raw)
    close(bayesian(polars, "y ~ .").predict(polars), expected.effect)


def test_arrays_and_frames(raw, fitted):
    x, design = raw.drop(columns=["y", "w"]), {"treatment": raw.w, "cost": 1}
    close(pacate.BayesianCATE(raw.y, x, **design).fit().predict(x), fitted.predict())
    matrix = np.c_[raw.age, raw.channel == "Web", np.ones(len(raw))]
    res = pacate.BayesianCATE(raw.y.to_numpy(), matrix, **design).fit()
    assert res.drivers.index[0] == "x2 is 1"
    with pytest.raises(NotApplicableError, match="margin as an array"):
        pacate.BayesianCATE(raw.y, x, margin=raw.income.to_numpy(), **design)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_a_column_beyond_single_precision(raw, unit):
    scaled = raw.assign(age=raw.age * unit)
    formula = "y ~ age + channel"
    close(bayesian(scaled, formula).predict(), bayesian(raw, formula).predict(), 0.01)


def test_bands_are_levels(raw):
    band = pd.cut(raw.age, [0, 30, 50, 100])
    young = raw.age <= 30
    data = raw.assign(band=band, y=raw.y + 2 * raw.w * young)
    res = bayesian(data, "y ~ band")
    assert res.drivers.index[0] == "band is (0, 30]"
    close(res.predict(data[young]), 2.75, 0.05)
