"""Each kind of term gives in a database what it gives in predict, gaps included."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from databases import db as db
from helpers import model, trial

from pacate.exceptions import NotApplicableError
from pacate.results import TargetingRule

sqlglot = pytest.importorskip("sqlglot")

GROUPS = {
    "contrasts": """C(region, Sum) * x + C(tier, Poly) + flag:z + C(k, Helmert)
        + region:label:price + x:z""",
    "arithmetic": """I(store / (week + 1)) + I(-x ** 3) + I(z ** -0.5) + I(2 ** x)
        + I((store - 30) // 7) + I((week - 20) % -3) + center(z) + I(x * flag)
        + standardize(np.log1p(week)) + I(center(x) ** 2) + np.power(z, x)""",
    "functions": """np.log(z) + np.sqrt(z) + np.exp(x) + np.abs(x) + np.sign(x)
        + np.cbrt(x) + np.sin(store) + np.cos(week) + np.tanh(x) + np.arcsinh(week)
        + np.arctan(store) + np.log2(week + 1) + np.expm1(x / 9) + np.tan(z / 3)""",
    "rounding": """np.round(store / 4) + x.round(1) + np.round(week, -1) + np.ceil(z)
        + np.floor(np.log10(store * 100 + 100)) + I((x * 3).astype(int))""",
    "bounds": """np.clip(x, -1, 1) + z.clip(upper=2) + np.minimum(store / week, 5)
        + np.maximum(np.log(week), 1) + np.where(x > 0, np.log(x), -1)""",
    "splines": "bs(x, df=5) + cr(z, df=4, constraints='center'):flag",
    "more splines": """bs(week, knots=[10, 20], degree=0) + bs(store, df=2, degree=1)
        + cc(price, df=3, constraints='center')
        + te(cr(x, df=3), cr(z, df=3), constraints='center')""",
    # Each of these has a value at a gap, so none hides what the others do there.
    "comparisons": """I(x > 0) + I(store != 3) + I((z < 2) & ~(week >= 9))
        + I(region == 'west') + I(tier >= 'mid') + week.between(5, 15)
        + I((x > 1) | (k == 2)) + I(narrow > 0.1) + I((x > 0.5) * (z > 2))""",
    "gaps": """x.fillna(0) + holes.isna() + store.isin([1, 2, 3, 4]) + tier.cat.codes
        + C(region.fillna('east')) + np.isin(k, [1]) + np.digitize(z, [1.5, 2.5])
        + C(np.where(week > 9, 'late', 'early')) + flag.fillna(False)""",
    "search": """word.str.startswith('a') + word.str.endswith(('%', 'e'))
        + word.str.contains('b|_', na=True) + I(region.str.upper() == 'WEST')""",
    "slices": """C(region.str[:2]) + word.str.strip().str.len()
        + I(word.str[-2:] == 'ne') + I(word.str[2] == 'b')""",
    "dates": """day.dt.year + C(day.dt.quarter) + day.dt.day_of_week + day.dt.hour
        + day.dt.day_of_year + day.dt.second + day.dt.day + day.dt.minute""",
    "date names": """C(day.dt.day_name()) + day.dt.is_month_start
        + I(day.dt.month_name() == 'May')""",
    "nullable": """I(count > 2) + np.where(flag, x, 0) + I(label == 'a')
        + I(maybe | (z > 2)) + boxed.str.startswith('a')""",
}


@functools.cache
def customers():
    data, rng = trial(600).drop(columns=["tau", "weight"]), np.random.default_rng(1)
    size = len(data)
    words = ["alpha", "Abbe", " one\t", "50%", "a_b", "\u00a0é", "x", "zone"]
    return data.assign(
        flag=rng.random(size) < 0.5,
        k=rng.integers(0, 3, size),
        tier=pd.Categorical.from_codes(
            rng.integers(0, 3, size), ["low", "mid", "high"], ordered=True
        ),
        holes=data.x.where(rng.random(size) < 0.7),
        narrow=rng.choice([0, 0.1, 0.2], size).astype("float32"),
        word=rng.choice(words, size),
        day=pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 1e8, size), "s"),
        count=pd.array(rng.integers(0, 6, size), "Int64"),
        maybe=pd.array(rng.random(size) < 0.5, "boolean"),
        label=pd.array(rng.choice(["a", "b"], size), "string"),
        boxed=pd.Series(rng.choice(["ab", "ba"], size), dtype=object),
    )


@functools.cache
def fit(terms):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of rows dropped, and of weak designs
        data = customers()
        data = data[(data.store > 0) | (data.week > 0)]
        return model(data, f"y ~ {' '.join(terms.split())}", sigma=np.inf).fit()


def with_gaps(rows):
    """Follow the rows with one that lacks each column, and one that lacks all."""
    kinds = {"b": "boolean", "i": "Int64"}
    rows = rows.astype({k: kinds.get(t.kind, t) for k, t in rows.dtypes.items()})
    holes = np.vstack([np.eye(rows.shape[1]), np.ones(rows.shape[1])]) > 0
    return pd.concat([rows, rows[: len(holes)].mask(holes)], ignore_index=True)


@pytest.mark.parametrize("group", GROUPS)
def test_terms_match_predict(db, group):
    res = fit(GROUPS[group])
    rows = customers()[res.columns]
    edge = rows[rows.week == 0][:3] if "week" in rows else rows[:0]
    scored = db.check(res, with_gaps(pd.concat([rows[:50], edge])))
    assert scored.effect.notna().sum() >= 40


@pytest.mark.parametrize(
    "term",
    [
        *("I(flag + (x > 0))", "I(flag | (x > 0))", "np.where(count, x, 1)"),
        *("np.isin(label, ['a'])", "np.where(maybe, x, 1)", "I(np.log(z - 2) > -1)"),
    ],
)
def test_gaps_that_only_some_rows_survive(db, term):
    if "count" in term and pd.__version__.startswith(("2.0.", "2.1.")):
        pytest.skip("before pandas 2.2, np.where cannot read a nullable integer's gap")
    rows = customers()[fit(term).columns]
    db.check(fit(term), pd.concat(with_gaps(rows[i : i + 3]) for i in range(6)))


def test_format_1_has_no_types_and_no_value_at_any_gap(db):
    rule = fit("I(x > 0) + I(flag * z) + I(region == 'west') + day.dt.month")._rule
    factors = {
        name: replace(factor, expression=replace(factor.expression, types=None))
        for name, factor in rule.design.factors.items()
    }
    old = TargetingRule(replace(rule, design=replace(rule.design, factors=factors)))
    assert db.check(old, with_gaps(customers()[old.columns][:20])).effect.count() == 20


@pytest.mark.parametrize("term", ["bs(x, df=5)", "cr(x, df=4) - 1", "cc(x, df=4) - 1"])
def test_splines_at_and_beyond_their_ends(db, term):
    x = customers().x
    db.check(fit(term), pd.DataFrame({"x": [-40, x.min(), x.median(), x.max(), 9]}))


def test_values_outside_a_domain_give_null_and_no_error(db):
    res = fit("np.log(z) + np.sqrt(price) + I(1 / x) + np.exp(k) + I(holes.abs() ** z)")
    rows = pd.DataFrame(1.0, range(8), res.columns)
    changes = [("z", -1), ("price", -1), ("z", 0), ("x", 0), ("k", 999), ("k", -999)]
    for i, (name, value) in enumerate(changes):
        rows.loc[i, name] = value
    rows.loc[6, ["holes", "z"]] = 1e10, 99
    scored = db.score(res, rows)
    assert scored.index[scored.effect.notna()].tolist() == [5, 7]
    assert not scored.treat[scored.effect.isna()].any()
    db.check(res, rows.loc[[0, 1, 5, 7]])  # predict refuses the infinite ones


def test_rounding_a_huge_or_infinite_value(db):
    res = fit(
        "np.log10(z) + np.minimum(np.floor(x), 9) + np.maximum(np.ceil(-1 / k), -9)"
    )
    rows = pd.DataFrame({"z": [0.0, 1, 1], "x": [1, 1e30, 1], "k": [1.0, 1e-30, 0]})
    assert db.score(res, rows).iloc[0, -2:].tolist() == [None, False]
    db.check(res, rows[1:])


def test_nan_in_the_table_is_a_gap(db):
    res = fit("x + I(z > 2)")
    rows = pd.DataFrame({"x": [None, 1.0], "z": [1.0, None]})
    expected = db.check(res, rows)
    if db.dialect == "spark":
        db.execute(
            "CREATE OR REPLACE TEMP VIEW customers AS SELECT * FROM VALUES "
            "(0, DOUBLE('NaN'), 1D), (1, 1D, DOUBLE('NaN')) AS t(place, x, z)"
        )
    elif db.dialect != "sqlite":  # which stores NaN as NULL
        db.execute(
            "UPDATE customers SET x = COALESCE(x, 'NaN'), z = COALESCE(z, 'NaN')"
        )
    scored = db.run(res.to_sql("customers", db.dialect))
    assert scored[["effect", "treat"]].equals(expected[["effect", "treat"]])


@pytest.mark.parametrize("dialect", ["bigquery", "snowflake", "spark"])
def test_other_dialects_parse(dialect):
    for terms in GROUPS.values():
        (query,) = sqlglot.parse(fit(terms).to_sql("shop.customers", dialect), dialect)
        assert query.named_selects == ["*", "effect", "treat"]


def own_function(x):
    return x**2


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("own_function(x)", "it uses 'own_function'"),
        ("I(x - x.mean())", "other rows"),
        ("I(region > 'f')", "order text"),
        ("word.str.contains('^a')", "regular expressions"),
        ("C(word.str.lower())", "outside ASCII"),
        ("C(region.str.title())", "str.title is not translated"),
        ("I(x % 0.1)", "whole divisor"),
        ("I(day > '2021-01-01')", "dates"),
    ],
)
def test_a_term_with_no_sql_form_is_refused_by_name(term, cause):
    with pytest.raises(NotApplicableError, match=cause) as caught:
        fit(term).to_sql("customers")
    assert term.removeprefix("C(").removesuffix(")") in str(caught.value)
