"""The default rule's query, on raw columns."""

import functools

import numpy as np
import pytest
from databases import db  # noqa: F401
from helpers import bayesian, raw_trial, three_arms, trial

from pacate.datasets import make_complex


@functools.cache
def raw_rule():
    data = raw_trial()
    lift = (
        (data.joined > "2021-03") + data.age.isna() + (data.town == "t2") * data.member
    )
    data = data.assign(y=data.y + data.w * lift, worth=data.customer_id % 3 + 0.5)
    return bayesian(data, "y ~ .", margin="worth", cost=2)


@pytest.mark.parametrize("limits", [{}, {"share": 0.2}])
@pytest.mark.parametrize("dates_as_text", [False, True])
def test_gaps_dates_new_levels_and_margins(db, limits, dates_as_text):  # noqa: F811
    rows = raw_trial(300, 1).assign(worth=np.linspace(0.5, 2, 300))
    rows.loc[:3, ["worth", "joined", "town"]] = None
    rows.loc[2:3, "worth"] = 1
    if dates_as_text:
        rows["joined"] = rows.joined.dt.strftime("%Y-%m-%d")
    db.check(raw_rule(), rows, **limits)


def test_arms_and_an_index(db):  # noqa: F811
    db.check(bayesian(three_arms(), control="none"), three_arms(200, 1))
    db.check(
        bayesian(make_complex(3000, rng=0), "y ~ . - tau"), make_complex(200, rng=1)
    )


@pytest.mark.filterwarnings("ignore:The offer does not move")
def test_takeup_under_a_limit(db):  # noqa: F811
    data = trial().assign(
        took=lambda d: d.w * (d.region != "north") * (d.z < d.week / 8)
    )
    db.check(bayesian(data, takeup="took"), trial(200, 1), share=0.1)


@pytest.mark.parametrize("dialect", ["bigquery", "snowflake", "spark"])
def test_other_dialects_parse(dialect):
    sqlglot = pytest.importorskip("sqlglot")
    assert sqlglot.parse_one(raw_rule().to_sql("t", dialect), dialect).selects
