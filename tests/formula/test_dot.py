"""The dot, in every model's formula."""

import numpy as np
import pandas as pd
import pytest
from helpers import bayesian, model, same_fit, trial

from pacate import BayesianCATE, DoseCATE, ProfitAlignedCATE
from pacate.exceptions import DataError


@pytest.fixture
def few(data):
    return data[["y", "x", "z", "region", "w", "store", "price"]]


@pytest.mark.parametrize(
    ("dotted", "written"),
    [
        ("y ~ .", "y ~ x + z + region"),
        ("y~.-z", "y ~ x + region"),
        ("y ~ . - Q('z') - 1", "y ~ x + region - 1"),
        ("y ~ . + I(x * 0.5 - z**2.)", "y ~ x + z + region + I(x * 0.5 - z**2.)"),
        ("y ~ (. - region) ** 2", "y ~ x * z"),
        ("I(y - x) ~ .", "I(y - x) ~ z + region"),
    ],
)
def test_it_is_every_column_without_a_role(few, dotted, written):
    roles = {"groups": "store", "cost": "price"}
    same_fit(*(model(few, formula, **roles).fit() for formula in (dotted, written)))


def test_any_name_and_many_columns(few):
    odd = few[["y", "w", "x", "z"]].rename(columns={"x": "a.b 'c'", "z": "class"})
    assert model(odd, "y ~ .").fit().columns == ["a.b 'c'", "class"]
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 700)))
    wide = wide.add_prefix("x").join(few[["y", "w"]])
    assert len(model(wide, "y ~ .").exog_names) == 701


def test_controls(few):
    adjusted = {"outcome_model": "linear", "cost": "price", "groups": "store"}
    assert model(few, "y ~ .", controls="z", **adjusted).fit().columns == [
        "x",
        "region",
    ]
    both = (
        model(few, "y ~ x", controls=c, **adjusted) for c in (".", "x + z + region")
    )
    same_fit(*(each.fit() for each in both))


def test_a_misspelt_name_is_not_passed_over(few):
    with pytest.raises(DataError, match="'prise'.*Did you mean 'price'"):
        model(few, "y ~ . - prise")


@pytest.mark.parametrize("build", [ProfitAlignedCATE, BayesianCATE, DoseCATE])
@pytest.mark.parametrize(
    "design", [{}, {"groups": "store"}, {"strata": "store"}, {"weights": "price"}]
)
def test_a_column_that_follows_treatment_is_refused(few, build, design):
    data = few.assign(visits=few.z + 0.3 * few.w + few.x).drop(columns="x")
    roles = {"dose" if build is DoseCATE else "treatment": "w", **design}
    with pytest.raises(DataError, match=r"brings in 'visits', which.*\. - visits"):
        build.from_formula("y ~ .", data, **roles)
    assert build.from_formula("y ~ . - visits", data, **roles)


@pytest.mark.parametrize("name", ["class", "page views"])
def test_the_cure_is_a_formula_that_works(few, name):
    data = few[["y", "w", "x"]].assign(**{name: few.z + few.w})
    with pytest.raises(DataError, match="measured after") as caught:
        model(data, "y ~ .")
    cure = str(caught.value).split('"')[1].replace("...", "y")
    assert model(data, cure).fit().columns == ["x"]


def test_other_outcomes_are_refused_though_treatment_hardly_moves_them():
    data = trial(20_000)[["x", "w", "price", "z"]]
    bought = data.pop("z") < 1.1 + 0.035 * data.w
    data = data.assign(
        bought=bought, spend=bought * data.price, visit=bought | (data.x > 1)
    )
    with pytest.raises(DataError, match="'bought' repeats the outcome"):
        bayesian(data, "spend ~ . - visit")
    with pytest.raises(DataError, match="'in_euros' repeats the outcome"):
        bayesian(data.assign(in_euros=data.price * 0.9), "price ~ . - spend - bought")


@pytest.mark.parametrize(
    "copy", [lambda y: 0.9 * y, lambda y: -np.log(y), lambda y: y.mask(y.index < 200)]
)
def test_a_copy_of_a_skewed_outcome_is_refused(copy):
    data = trial(2000)[["x", "w", "z"]]
    spend = np.exp(1.5 * data.pop("x"))
    with pytest.raises(DataError, match="'again' repeats the outcome"):
        bayesian(data.assign(spend=spend, again=copy(spend)), "spend ~ .")


def test_an_earlier_measure_of_a_stable_outcome_is_kept():
    data = trial(2000)[["x", "w", "z"]].sort_values("x")
    data["height"] = 20 * data.x + data.pop("z") + 0.2 * data.w
    assert data.height.corr(data.x) ** 2 > 0.998
    assert bayesian(data, "height ~ .", cost=0).columns == ["x"]


def test_gaps_and_levels_that_follow_treatment(few):
    opened = few.x.where((few.w == 1) | (few.z > 2))
    status = np.where((few.w == 1) & (few.z > 2.5), "clicked", "none")
    with pytest.raises(DataError, match="'opened', 'status'"):
        bayesian(few.assign(opened=opened, status=status), "y ~ .")


def test_what_the_design_explains_is_kept(few):
    rng = np.random.default_rng(0)
    by_region = rng.random(len(few)) < np.where(few.region == "west", 0.8, 0.2)
    by_store = few.assign(w=few.store % 2, size=rng.normal(size=60)[few.store])
    confounded = few.assign(w=few.x + rng.normal(0, 2, len(few)) > 0)
    for data, design in [
        (few.assign(w=by_region, west=few.region == "west"), {"strata": "region"}),
        (by_store, {"groups": "store"}),
        (confounded, {"propensity_model": "logit"}),
    ]:
        assert BayesianCATE.from_formula("y ~ .", data, treatment="w", **design)


def test_on_dask(few):
    frame = pytest.importorskip("dask.dataframe").from_pandas(few, 2)
    same_fit(model(frame, "y ~ .").fit(), model(few, "y ~ .").fit())
    with pytest.raises(DataError, match="'visits'"):
        model(frame.assign(visits=frame.w + frame.x), "y ~ . - x")
