"""Whole rules as queries: every kind of model, costs, names and refusals."""

import functools
import json
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from databases import Database, quoted
from databases import db as db
from helpers import arms_model, model, three_arms, trial
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import pacate
from pacate._policy.trees import AdditiveModel, Tree
from pacate.exceptions import DataError, DivergenceWarning, NotApplicableError
from pacate.results import TargetingRule

sqlglot = pytest.importorskip("sqlglot")

STORED = Path(__file__).parents[1] / "stored"
RULES = sorted(
    f"{path.parent.name}/{path.name}"
    for path in STORED.glob("v*/*.json")
    if not path.stem.startswith(("expected", "network", "dose", "bayesian"))
)
ODD = ["it's", 'say "hi"', "back\\slash\\", "a -- b", "/* c */ `d`", "two\nlines", "%s"]


@pytest.fixture(scope="module")
def rows():
    rows = trial(60, seed=5)
    for i, name in enumerate(["x", "z", "region", "price", "store"]):
        rows[name] = rows[name].where(rows.index % 20 != i)
    return rows


@pytest.fixture(scope="module")
def linear():
    return model(trial(600)).fit()


@pytest.mark.parametrize("name", RULES)
def test_stored_rules(db, rows, name):
    assert db.check(pacate.load(STORED / name), rows).treat.nunique() > 1


def test_an_unseen_level_is_not_scored(db, linear, rows):
    scored = db.score(linear, rows.assign(region="East"))
    assert scored.effect.isna().all()
    assert not scored.treat.any()


@pytest.mark.parametrize("cost", [0, 1.7, -2, "price", "week"])
def test_costs(db, linear, rows, cost):
    db.check(linear, rows, cost=cost)


def test_a_tie_is_treated_and_goes_to_the_first_arm(db, rows):
    res = arms_model(three_arms(600), "y ~ 1").fit()
    tied = replace(res._rule.effects, params=np.array([[0.5], [0.5]]))
    scored = db.check(TargetingRule(replace(res._rule, effects=tied)), rows, cost=0.5)
    assert set(scored.treat) == {res.arms[1]}


def test_arms_with_numbers_for_labels_and_costs_by_arm(db, rows):
    data = three_arms(600)
    data["w"] = data.w.map({"none": 0, "mail": -5, "call": 10})
    res = arms_model(data, control=0, cost={-5: "price", 10: 0.8}).fit()
    assert set(db.check(res, rows).treat) == {0, -5, 10}
    db.check(res, rows, cost=pd.Series({10: 0.1, -5: 2.0}))


def test_a_data_frame_of_dummies_as_exog(db):
    data = trial(600)
    exog = pd.get_dummies(data[["x", "week", "region"]])
    exog["x"] = exog.x.astype("float32")
    res = pacate.ProfitAlignedCATE(data.y, exog, treatment=data.w, cost=1).fit()
    db.check(res, exog[:30])


@functools.cache
def boosted():
    pytest.importorskip("lightgbm")
    from pacate.boosting import BoostedCATE

    data = trial(500)
    data["y"] += 2 * data.w * (data.region == "east") * (data.z > 2)
    data["x"] = data.x.where(data.index % 9 > 0)
    data["flag"] = data.week > 20
    return BoostedCATE.from_formula(
        "y ~ x + np.log(z) + region + flag", data, treatment="w", cost=1, sigma=1
    ).fit(max_rounds=15)


def test_a_boosted_rule_scores_gaps_and_unseen_levels(db, rows):
    rows = rows.assign(flag=rows.week > 20, region=rows.region.replace("west", "new"))
    assert boosted()._rule.effects.arms[0].trees
    assert db.check(boosted(), rows).effect.notna().all()


@functools.cache
def handmade(depth, stumps):
    """Return a boosted rule with one deep tree, and stumps on a derived input."""
    rule, rng = pacate.load(STORED / "v2/boosted.json")._rule, np.random.default_rng(0)
    names = rule.design.names
    x, region, width = names.index("x"), names.index("region"), len(names)
    count = len(rule.effects.encoding.inputs)

    def vine(size, j):
        """A tree as deep as it can be, that turns left and right by turns."""
        splits = []
        for i in range(size):
            onward, cut = i + 1 if i + 1 < size else ~size, 2 - 2 * i / size
            sides = (cut, i % 3 == 0, onward, ~i) if i % 2 else (-cut, True, ~i, onward)
            splits.append((j, *sides))
        return Tree(splits, rng.normal(size=size + 1).tolist())

    by_level = Tree([(region, [0, 2], True, ~0, ~1)], [0.3, -0.2])
    derived = [AdditiveModel(0.1, rng.normal(size=count), [by_level, vine(9, x)])]
    trees = [vine(depth, x), Tree([], [0.5]), *(vine(1, width) for _ in range(stumps))]
    arm = AdditiveModel(0.0, rng.normal(size=count + 1), trees)
    effects = replace(rule.effects, derived=derived, arms=[arm])
    return TargetingRule(replace(rule, effects=effects))


def test_many_trees_deep_trees_and_derived_inputs(db, rows):
    db.check(
        handmade(depth=255, stumps=1010 if db.dialect in ("sqlite", "spark") else 120),
        rows,
    )


@functools.cache
def oddly_named():
    data = three_arms(900)
    data["w"] = data.w.map({"none": ODD[0], "mail": ODD[2], "call": ODD[3]})
    data["group"] = np.array(ODD)[data.week % len(ODD)]
    names = dict(
        zip(["x", "group", "z", "price", "store", "weight"], ODD, strict=False)
    )
    data = data.rename(columns=names)
    formula = "y ~ " + " + ".join(f"Q({name!r})" for name in names.values())
    res = arms_model(data, formula, control=ODD[0], cost=ODD[3]).fit()
    return res, data[:40]


def test_odd_names_and_labels_stay_text(db):
    assert db.check(*oddly_named()).treat.nunique() == 3


@pytest.mark.parametrize("dialect", ["bigquery", "snowflake", "spark"])
def test_odd_names_and_trees_parse_in_other_dialects(dialect):
    res, _ = oddly_named()
    (query,) = sqlglot.parse(res.to_sql("a b.c -- d", dialect), dialect)
    assert set(ODD) <= {node.name for node in query.find_all(sqlglot.exp.Literal)}
    assert set(res.columns) <= {n.name for n in query.find_all(sqlglot.exp.Column)}
    assert ("a b", "c -- d") in {
        (t.db, t.name) for t in query.find_all(sqlglot.exp.Table)
    }
    trees = handmade(depth=9, stumps=120).to_sql("t", dialect)
    assert sqlglot.parse_one(trees, dialect).named_selects == ["*", "effect", "treat"]


def test_a_label_that_looks_like_a_variable_stays_text(db):
    data = trial(600).replace({"region": {"west": "${price} off ${x}"}})
    db.check(
        model(data, "y ~ region + I(region.str.startswith('${pr') * x)").fit(), data[:9]
    )


def test_text_in_a_column_of_numbers_is_a_gap():
    data = trial(600).eval("flag = week > 20")
    res, db = model(data, "y ~ x + flag", cost="price").fit(), Database("sqlite")
    db.execute("CREATE TABLE imported (x TEXT, flag TEXT, price TEXT)")
    cells = [("3.5", "1", "1e0"), ("3.5", "1", "NA"), ("", "1", "1")]
    cells += [("NA", "0", "1"), ("3 m", "0", "1"), ("3.5", "true", "1")]
    db.connection.executemany("INSERT INTO imported VALUES (?, ?, ?)", cells)
    found = db.execute(res.to_sql("imported", "sqlite")).fetchall()
    db.close()
    effect = pytest.approx(res.predict({"x": 3.5, "flag": True}).item())
    assert [row[3:] for row in found] == [(effect, 1), (effect, 0), *[(None, 0)] * 4]


def test_what_bigquery_and_spark_cannot_take(monkeypatch):
    def named(*labels):
        data = three_arms(600).replace(
            {"w": dict(zip(["mail", "call"], labels, strict=True))}
        )
        return arms_model(data, cost=1).fit()

    query = sqlglot.parse_one(
        named("$5 off", "5% off").to_sql("t", "bigquery"), "bigquery"
    )
    assert query.named_selects == ["*", "effect__5 off", "effect_5% off", "treat"]
    with pytest.raises(NotApplicableError, match="BigQuery cannot tell apart"):
        named("$5", "@5").to_sql("t", "bigquery")
    with pytest.raises(NotApplicableError, match="as a variable. Rename"):
        named("${a}", "b").to_sql("t", "spark")
    monkeypatch.setattr("pacate._sql.query._LONGEST_BIGQUERY", 9000)
    with pytest.raises(NotApplicableError, match="BigQuery allows 9,000. Fit fewer"):
        handmade(depth=9, stumps=120).to_sql("t", "bigquery")


@pytest.mark.parametrize("dialect", ["bigquery", "snowflake"])
def test_no_boolean_is_cast_straight_to_a_float(dialect):
    data = trial(600)
    res = pacate.ProfitAlignedCATE(
        data.y, pd.get_dummies(data.region), treatment=data.w
    )
    query = sqlglot.parse_one(res.fit().to_sql("t", dialect), dialect)
    reads = [c.parent for c in query.find_all(sqlglot.exp.Column) if c.name == "east"]
    assert reads and not any(read.is_type("double", "float") for read in reads)


def test_names_of_tables(db, linear, rows):
    if db.dialect == "spark":
        pytest.skip("its temporary views have no schema, and only plain names")
    for stored, given in [
        ("order", "Order"),
        ("t", f"{db.schema}.t"),
        ("scores", "scores"),
        ("Dotted.Name", f"{db.schema}.{quoted('Dotted.Name')}"),
        ("o'clock; -- \"x", "o'clock; -- \"x"),
    ]:
        db.store(rows[:3], stored)
        assert len(db.run(linear.to_sql(given, db.dialect))) == 3


def test_an_absent_column_is_an_error_and_not_text(db, linear, rows):
    with pytest.raises(Exception, match="region"):
        db.score(linear, rows.drop(columns="region"))


def test_columns_called_effect_or_treat(db, linear, rows):
    expected = db.score(linear, rows).treat
    scored = db.score(linear, rows.assign(effect=-9.0, treat=7))
    assert scored.iloc[:, -1].tolist() == expected.tolist()
    res = model(trial(600).rename(columns={"x": "Effect"}), "y ~ Effect").fit()
    with pytest.raises(ValueError, match="reads the column 'Effect'.*prefix"):
        res.to_sql("customers")
    scored = db.score(res, pd.DataFrame({"Effect": [2.0]}), prefix="rule_")
    assert list(scored) == ["place", "Effect", "rule_effect", "rule_treat"]


def test_dialects(linear):
    assert linear.to_sql("t") == linear.to_sql("t", dialect="duckdb")
    assert linear.to_sql("t", "PostgreSQL") == linear.to_sql("t", "postgres")
    with pytest.raises(ValueError, match="dialect must be one of 'duckdb'"):
        linear.to_sql("t", "oracle")


@pytest.mark.parametrize("table", ["", "a..b", "a.", "a.b.c.d", None])
def test_bad_tables(linear, table):
    with pytest.raises((ValueError, TypeError), match="table must be"):
        linear.to_sql(table)


def test_costs_that_a_query_cannot_know(linear):
    data = trial(600)
    by_row = model(data, cost=data.price.to_numpy()).fit()
    for rule, cost in [(by_row, None), (linear, data.price), (linear, [1, 2])]:
        with pytest.raises(DataError, match="row by row.*Pass cost="):
            rule.to_sql("t", cost=cost)
    with pytest.raises(DataError, match="finite number"):
        linear.to_sql("t", cost=np.nan)
    assert '"price"' in by_row.to_sql("t", cost="price")


def test_an_array_has_no_names():
    data = trial(600)
    res = pacate.ProfitAlignedCATE(data.y, data[["x"]].values, treatment=data.w).fit()
    with pytest.raises(NotApplicableError, match="fitted to an array"):
        res.to_sql("t")


def test_a_network_is_refused(linear):
    stored = json.loads((STORED / "v2/network.json").read_text())["effects"]
    network = SimpleNamespace(stored=lambda: stored)  # spares importing PyTorch
    with pytest.raises(NotApplicableError, match="network"):
        TargetingRule(replace(linear._rule, effects=network)).to_sql("t")


def test_a_diverged_fit_warns():
    with pytest.warns(ConvergenceWarning):
        res = model(trial(600)).fit(maxiter=1)
    with pytest.warns(DivergenceWarning, match="query will not say so"):
        assert "SELECT" in res.to_sql("t")


def test_without_sqlglot_the_extra_is_named(linear, monkeypatch):
    monkeypatch.setitem(sys.modules, "sqlglot", None)
    with pytest.raises(ImportError, match=r"pacate\[sql\]"):
        linear.to_sql("t")
