"""Lists under limits, and doses, as queries on real databases."""

import warnings

import numpy as np
import pandas as pd
import pytest
from databases import db as db
from helpers import arms_model, close, model, three_arms, trial

import pacate
from pacate.exceptions import DataWarning

sqlglot = pytest.importorskip("sqlglot")
LIMITS = [
    {"budget": 20.3},
    {"share": 0.13},
    {"budget": 30, "share": 0.1},
    {"budget": 0},
    {"budget": np.inf},
    {"share": 0},
]


@pytest.fixture(scope="module")
def rows():
    rows = trial(200, seed=5).rename(columns={"tau": "t"})  # the query's own alias
    rows["price"] = rows.price.round(1).mask(rows.index % 50 == 3)
    rows["sometimes"] = rows.price.where(rows.week > 3, -0.2)
    return rows.assign(x=rows.x.mask(rows.index % 40 == 1))


@pytest.fixture(scope="module")
def rules():
    data = trial(3000)
    data["took"] = data.w * (data.week > 10 * data.z) * (data.region != "east")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        offer = model(data, takeup="took", outcome_model="linear", sigma=np.inf).fit()
    return {
        "one price": (model(data).fit(), 0.1),
        "prices": (model(data).fit(), "sometimes"),
        "ties": (model(data, "y ~ region").fit(), 0.7),
        "arms": (arms_model(three_arms()).fit(), {"mail": 0.9, "call": 0.25}),
        "arms by row": (arms_model(three_arms()).fit(), {"mail": "price", "call": 0.8}),
        "offer": (offer, "price"),
    }


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize(
    "name", ["one price", "prices", "ties", "arms", "arms by row", "offer"]
)
def test_the_list_is_that_of_recommend(db, rules, rows, name, limits):
    rule, cost = rules[name]
    db.check(rule, rows, cost=cost, **limits)


def test_an_offer_goes_to_no_level_that_cannot_take_it(db, rules, rows):
    scored = db.check(rules["offer"][0], rows, cost=-1e9)
    assert not scored.treat[scored.region == "east"].any() and scored.treat.any()


@pytest.mark.parametrize("seed", range(3))
def test_with_prices_of_every_size_it_never_overspends(db, rules, seed):
    rule, rows = rules["arms"][0], trial(300, seed)
    rows["price"] = np.random.default_rng(seed).lognormal(-2, 2, 300)
    cost = {"mail": "price", "call": 0.3}
    listed = db.score(rule, rows, cost=cost, budget=9).treat

    def spend(arm):
        return rows.price[arm == "mail"].sum() + 0.3 * (arm == "call").sum()

    exact = rule.recommend(rows, cost=cost, budget=9)
    assert 9 - 0.3 < spend(listed) <= spend(exact) + 1e-9 <= 9 + 2e-9
    assert (listed != exact).sum() <= 3


def test_a_view_is_listed_in_its_own_order(db, rules, rows):
    db.store(rows)
    db.execute(
        "CREATE TEMP VIEW latest AS SELECT * FROM customers ORDER BY week, place"
    )
    rule, cost = rules["ties"]
    scored = db.run(rule.to_sql("latest", db.dialect, cost=cost, budget=14))
    db.execute("DROP VIEW latest")
    with pytest.warns(DataWarning, match="tie"):
        listed = rule.recommend(
            rows.sort_values("week", kind="stable"), cost=cost, budget=14
        )
    assert scored.treat.tolist() == listed.sort_index().tolist()


def dose_rule(narrow=False, **keywords):
    data = trial(3000)
    data["dose"] = data.price * data.w
    if narrow:
        data["dose"] = (data.price - 0.5) * np.where(data.region == "east", 0.3, 1)
    data["y"] += (1 + data.x) * np.sqrt(data.dose) - data.w * data.tau
    design = {"dose": "dose", "cost": 0.8, "sigma": np.inf, **keywords}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pacate.DoseCATE.from_formula("y ~ x + region", data, **design).fit()


@pytest.mark.parametrize(
    ("fitted", "keywords"),
    [
        ({}, {}),
        ({"cost": np.square}, {"menu": [0, 0.6, 0.8, 1.4], "budget": 60}),
        ({"cost": "price"}, {"menu": [0.6, 0.8, 1.4], "budget": 125}),
        ({"narrow": True, "strata": "region"}, {"menu": [0.1, 0.2, 0.5, 0.9]}),
        ({"narrow": True, "strata": "region"}, {"menu": [0.2, 0.5, 0.9], "budget": 45}),
    ],
)
def test_doses(db, rows, fitted, keywords, tmp_path):
    rule = dose_rule(**fitted)
    assert (rule._effects.bounds is not None) == ("narrow" in fitted)
    if not callable(fitted.get("cost")):
        rule.export(tmp_path / "rule.json")
        rule = pacate.load(tmp_path / "rule.json")
    scored = db.score(rule, rows, **keywords)
    with pytest.warns(DataWarning, match="get no dose"):
        expected = rule.augment(rows, **keywords)[["effect", "treat"]]
    assert list(scored) == ["place", *rows, *expected] and expected.treat.nunique() > 2
    np.testing.assert_allclose(
        scored[list(expected)].astype(float), expected, 1e-9, 1e-9
    )


def test_a_fine_grid_of_doses_is_thinned_under_a_budget(db):
    rule, rows = dose_rule(), trial(40, 1)
    with pytest.warns(DataWarning, match="41 of the 40\\d doses"):
        dose = db.score(rule, rows, budget=8).treat.astype(float)
    assert 8 - 0.8 * 1.5 < 0.8 * dose.sum() <= 8
    assert np.median(np.abs(dose - rule.recommend(rows, budget=8))) < 0.04
    assert db.score(rule, rows, menu=[1, 1.4], budget=8).treat.isna().all()


@pytest.mark.parametrize("dialect", ["bigquery", "snowflake", "spark"])
def test_other_dialects_parse(rules, dialect):
    queries = [rules["arms"][0].to_sql("t", dialect, budget=5, share=0.5)]
    queries.append(dose_rule().to_sql("t", dialect, menu=[0, 1], budget=5))
    for query in queries:
        assert sqlglot.parse_one(query, dialect).named_selects[-1] == "treat"


def test_hillstrom_gives_one_list_and_one_total(data_folder):
    duckdb = pytest.importorskip("duckdb")
    data = pd.read_csv(data_folder / "hillstrom.csv")
    fitted, customers = data[::2], data[1::2].reset_index(drop=True)
    res = pacate.MultiArmCATE.from_formula(
        "visit ~ recency + history + mens + womens + channel",
        fitted,
        treatment="segment",
        control="No E-Mail",
        margin=5,
        cost={"Mens E-Mail": 0.1, "Womens E-Mail": 0.06},
        outcome_model="linear",
    ).fit()
    connection = duckdb.connect()
    connection.register("customers", customers)
    scored = connection.sql(res.to_sql("customers", budget=777)).df()
    connection.close()
    assert scored.treat.tolist() == res.recommend(customers, budget=777).tolist()
    found = res.evaluate(customers, budget=777)
    close(
        found.spend_curve(777)[["value", "spend"]].iloc[0], [found.total, found.spend]
    )
