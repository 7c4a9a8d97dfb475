"""A term means what it means in patsy and pandas."""

import datetime

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import close, model, trial
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pacate.exceptions import DataError, DataWarning

STATELESS = [
    *("x", "z", "region", "flag", "kind", "C(k % 3)", "C(data=kind)", "I(x > 0)"),
    *("np.log(z)", "I(x * ~flag)", "x.fillna(0)", "x.isna()", "I(k // 7)", "I(k ** 2)"),
    *("I((k & 4) > 0)", "C(region.fillna('none'))", "I(region == 'west')", "x.clip(0)"),
    *(
        "C(region, Sum)",
        "C(kind, Helmert)",
        "C(kind, Treatment(1))",
        "I(kind >= 'mid')",
    ),
    *(
        "I(x - x.mean())",
        "z.rank()",
        "z.shift()",
        "I(z / z.values.std())",
        "C(I(flag))",
    ),
    *(
        "when.dt.hour",
        "kind.cat.codes",
        "z.apply(np.exp)",
        "region.str.len()",
    ),
    *("I(z.tolist())", "np.where(x > 0, z, 0)", "pd.cut(z, [0, 2, 4])"),
    *("x.groupby(kind, observed=True).transform('mean')", "Q('k')", "I(tenth > 0.1)"),
]
STATEFUL = ["center(x=z)", "standardize(k)", "bs(z, df=4)", "I(center(z) ** 2)"]


def frame(seed, gaps, index):
    data, rng = trial(400, seed), np.random.default_rng(seed)
    data = data.assign(
        k=rng.integers(500, 3000, 400),
        flag=rng.random(400) < 0.5,
        kind=pd.Categorical(
            rng.choice(["low", "mid", "high"], 400), ["low", "mid", "high"], True
        ),
        tenth=(rng.integers(0, 4, 400) / 10).astype("float32"),
        when=pd.date_range("2024-03-01", periods=400, freq="7h", tz="America/New_York"),
    )
    for name in ("x", "region") if gaps else ():
        data[name] = data[name].mask(rng.random(400) < 0.1)
    data["region"] = data.region.astype(object)
    labels = {"shuffled": rng.permutation(400), "text": [f"r{i}" for i in range(400)]}
    return data.set_axis(labels.get(index, data.index))


@pytest.mark.filterwarnings("ignore:A term of the formula is NaN in 1 row")  # shift
@settings(max_examples=120)
@given(
    st.data(),
    st.integers(0, 99),
    st.booleans(),
    st.sampled_from(["plain", "shuffled", "text"]),
)
@pytest.mark.slow
def test_generated_formulas_give_patsys_design(draw, seed, gaps, index):
    # Patsy learns states before dropping rows, which is a listed difference.
    factors = st.sampled_from(STATELESS if gaps else STATELESS + STATEFUL)
    terms = draw.draw(
        st.lists(st.lists(factors, min_size=1, max_size=2), min_size=1, max_size=3)
    )
    sign = draw.draw(st.sampled_from([":", "*"]))
    formula = (
        "y ~ "
        + draw.draw(st.sampled_from(["", "0 + "]))
        + " + ".join(map(sign.join, terms))
    )
    assume("z.shift()" not in formula or not any(f in formula for f in STATEFUL))
    data = frame(seed, gaps, index)
    _, expected = patsy.dmatrices(formula, data, return_type="dataframe")
    scaled = expected / np.linalg.norm(expected, axis=0).clip(1e-99)
    assume(np.linalg.matrix_rank(scaled, 1e-7) == expected.shape[1])
    assume(expected.notna().all(axis=None) and not (gaps and "z.shift()" in formula))
    built = model(data, formula, propensity=None, weights="weight")
    assert built.exog_names == list(expected)
    assert built.transformed_outcome.index.equals(expected.index)
    close(built.exog, expected, 1e-9, 1e-9)


def test_a_filled_outcome_keeps_its_rows():
    data, rng = trial(20_000), np.random.default_rng(0)
    data["rev"] = np.where(rng.random(20_000) < 0.1 + 0.1 * data.w, 20.0, np.nan)
    res = model(data, "rev.fillna(0) ~ x", sigma=np.inf).fit()
    assert res.nobs == 20_000
    assert abs(res.ate().value - 2) < 3 * res.ate().se


@pytest.mark.parametrize("subset", [False, True])
@pytest.mark.parametrize(
    "term",
    [
        "I(x * (other.z > 0))",
        "M",
        "I(M[:, 0] * x)",
        "other",
        "I(x * table['a'])",
        "I(x / a.std())",
    ],
)
def test_the_callers_rows_stay_paired(data, term, subset):
    data = data.assign(z=data.z - 2).sort_values("z")
    other, M = data[["z"]], data[["price", "weight"]].to_numpy()  # noqa: F841
    a = data.price.to_numpy()
    table, keep = {"a": a}, (data.week > 9) | (not subset)  # noqa: F841
    expected = np.asarray(patsy.dmatrix(term, data))[keep]
    if "std" in term:
        expected[:, 1] *= a.std() / a[keep].std()
    close(model(data, f"y ~ {term}", subset=keep).exog, expected)


def test_a_matrix_in_a_dict_of_data(data):
    columns = {"y": data.y, "w": data.w, "M": data[["x", "z"]].to_numpy()}
    res = model(columns, "y ~ M").fit()
    assert list(res.params.index) == ["Intercept", "M[0]", "M[1]"]
    close(res.predict({"M": columns["M"][:3]}), res.fittedvalues[:3])


@pytest.mark.parametrize(
    "term",
    [
        "0 + cr(z, knots=kn * 2)",
        "0 + cr(z, knots=3 - kn / 2)",
        "I(z > 2 * kn.mean())",
        "np.digitize(z, kn + 1)",
    ],
)
def test_the_callers_arrays_keep_numpys_meaning(data, term):
    kn = np.array([0.7, 1.2])  # noqa: F841
    close(model(data, f"y ~ {term}").exog, patsy.dmatrix(term, data))


@pytest.mark.parametrize("dtype", ["int64", "int16", "uint16", "Int32"])
@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("I(k ** 7)", lambda k: k**7),
        ("np.power(k, 7)", lambda k: k**7),
        ("I(k ** -1)", lambda k: 1 / k),
        ("I(k * k * k - 1000)", lambda k: k**3 - 1000),
        ("I(k - 2000)", lambda k: k - 2000),
        ("I(((k * k) & 4) > 0)", lambda k: k**2 // 4 % 2),
        ("k.astype(str).str.len()", lambda k: 3 + (k > 999)),
        ("k.pow(7)", lambda k: k**7),
    ],
)
def test_integers_never_overflow_and_mean_the_same_in_any_batch(
    data, term, right, dtype
):
    data["k"] = pd.array(np.random.default_rng(0).integers(500, 3000, len(data)), dtype)
    res = model(data, f"y ~ {term}", sigma=np.inf).fit()
    close(res.exog[:, 1], right(data.k.astype(float)))
    small = data[data.k < 520]
    close(res.predict(small), res.fittedvalues[small.index])


def test_overflow_inside_a_function_is_not_silent(data):
    data["k"] = (2000 + 300 * data.z).astype(int)

    def seventh(k):
        return k**7

    close(model(data, "y ~ seventh(k)").exog[:, 1], data.k.astype(float) ** 7)
    with pytest.warns(DataWarning, match="astype"):
        model(data, "y ~ np.arcsinh(seventh(k))")


def test_a_numbered_reference_counts_unused_categories(data):
    data["region"] = pd.Categorical(data.region, ["moon", "north", "east", "west"])
    names = model(data, "y ~ C(region, Treatment(1))").exog_names
    assert [name.split("[T.")[1] for name in names[1:]] == ["east]", "west]"]


def test_polars_keeps_its_time_zone_and_may_hold_nested_columns():
    pl, _ = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    data = frame(0, False, "plain")
    other = pl.from_pandas(data).with_columns(
        pair=pl.struct("x", "z"), both=pl.concat_list("x", "z").list.to_array(2)
    )
    close(*(model(d, "y ~ I(when.dt.hour >= 17)").exog for d in (data, other)))


def test_a_term_that_fails_on_gaps_drops_their_rows(data):
    data["week"] = data.week.mask(data.index < 7)
    assert model(data, "y ~ C(week.astype(int) % 2)").fit().nobs == len(data) - 7


def test_dates_as_objects_are_refused_as_dates(data):
    data["day"] = [datetime.date(2024, 1, 1 + i % 28) for i in range(len(data))]
    with pytest.raises(DataError, match="day holds dates"):
        model(data, "y ~ day")


def test_category_codes_on_dask_are_those_in_memory_or_refused(data):
    dd = pytest.importorskip("dask.dataframe")
    data = data.sort_values("region").reset_index(drop=True)
    unknown = dd.from_pandas(data, npartitions=4).astype({"region": "category"})
    with pytest.raises(NotImplementedError, match="categorize"):
        model(unknown, "y ~ region.cat.codes")
    data["region"] = data.region.astype("category")
    for formula, lazy in [
        ("y ~ region.cat.codes", dd.from_pandas(data, npartitions=4)),
        ("y ~ I(region == 'west')", unknown),
    ]:
        close(model(lazy, formula).fit().params, model(data, formula).fit().params)
    with pytest.raises(NotImplementedError, match="other rows"):
        model(unknown, "I(y - y.mean()) ~ x")


@pytest.mark.parametrize(
    "term",
    ["bs(x, df=1100)", "te(bs(x, df=40), bs(z, df=40))", "bs(x, df=40, degree=30)"],
)
def test_a_basis_past_the_limits_is_refused_before_it_is_built(data, term):
    with pytest.raises(DataError, match="limit of 1,000|degree must be"):
        model(data, f"y ~ {term}")


def test_repeated_text():
    data = frame(0, False, "shuffled")
    close(model(data, "y ~ I(region * 2)").exog, patsy.dmatrix("I(region * 2)", data))


@pytest.mark.parametrize("term", ["I(digits * 2)", "I(digits * z)"])
def test_multiplying_does_not_turn_text_into_numbers(term):
    data = frame(0, False, "plain")
    with pytest.raises(DataError, match="numbers stored as text"):
        model(data.assign(digits=(data.k % 3).astype(str)), f"y ~ {term}")


@pytest.mark.parametrize("dtype", ["uint8", "UInt8", "int8"])
@pytest.mark.parametrize("term", ["I(-k)", "I(k % 360)", "np.log(k)", "np.exp(k)"])
def test_small_integers_give_what_large_ones_do(term, dtype):
    data = frame(0, False, "plain")
    data["k"] = data.k % 20 + 1
    found = model(data.astype({"k": dtype}), f"y ~ {term}").exog
    close(found, patsy.dmatrix(term, data))


@pytest.mark.parametrize(
    "term",
    ["I(k % 7)", "I(z * flag)", "I(naive > '2024-04-01')", "when.dt.hour", "np.log(d)"],
)
def test_arrow_columns_give_what_plain_ones_do(term):
    pa = pytest.importorskip("pyarrow")
    data = frame(0, False, "plain")
    data = data.assign(naive=data.when.dt.tz_localize(None), d=data.k * 1.0)
    table = pa.Table.from_pandas(data.drop(columns="d"))
    table = table.append_column("d", table["k"].cast(pa.decimal128(21, 1)))
    arrow = table.to_pandas(types_mapper=pd.ArrowDtype)
    close(model(arrow, f"y ~ {term}").exog, patsy.dmatrix(term, data))
    res = model(data, f"y ~ {term}", sigma=np.inf).fit()
    close(res.predict(arrow), res.fittedvalues)


def test_polars_integers_of_128_bits():
    pl = pytest.importorskip("polars")
    if not hasattr(pl, "Int128"):
        pytest.skip("this polars has no such integers")
    data = frame(0, False, "plain")[["y", "w", "k"]]
    wide = pl.DataFrame(data.to_dict("list")).with_columns(pl.col("k").cast(pl.Int128))
    close(model(wide, "y ~ k").exog[:, 1], data.k)
