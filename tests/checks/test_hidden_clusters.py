"""A trial of whole clusters that was fitted without ``groups``."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pacate
from pacate.exceptions import InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::pacate.exceptions.PropensityWarning")


def schools(clusters=200, size=12, shared=1.0, seed=0):
    rng = np.random.default_rng(seed)
    school = rng.permutation(np.repeat(np.arange(clusters), size))
    w = rng.integers(0, 2, clusters)[school]
    y = w + shared * rng.normal(size=clusters)[school] + rng.normal(size=len(school))
    return pd.DataFrame(
        {
            "school": school,
            "income": rng.normal(size=clusters)[school],
            "x": rng.normal(size=len(school)),
            "w": w,
            "y": y,
        }
    )


def finding(checked):
    return checked.checks().table.loc["clusters"]


def linear(formula, data, **keywords):
    return pacate.ProfitAlignedCATE.from_formula(
        formula, data, treatment="w", sigma=np.inf, **keywords
    )


def bayesian(formula, data):
    return pacate.BayesianCATE.from_formula(formula, data, treatment="w")


FITS = {
    "a number": lambda d: bayesian("y ~ x + school", d),
    "text": lambda d: bayesian("y ~ name", d.assign(name="s" + d.school.astype(str))),
    "a cluster's covariate": lambda d: linear("y ~ x + income", d),
    "with gaps": lambda d: bayesian(
        "y ~ income", d.assign(income=d.income.mask(d.x > 1))
    ),
    "an unused identifier": lambda d: linear("y ~ x", d.assign(school_id=d.school)),
    "sorted by arm": lambda d: linear("y ~ income", d.sort_values("w")),
    "a subset": lambda d: linear("y ~ income", d, subset=d.x > -1),
    "weights": lambda d: linear("y ~ income", d, weights=1 + d.x.abs()),
    "counts": lambda d: linear(
        "y ~ income",
        (d.assign(y=1 * (d.y > 0)).value_counts(["income", "w", "y"]).reset_index()),
        freq_weights="count",
    ),
    "arrays": lambda d: pacate.ProfitAlignedCATE(
        d.y.to_numpy(), np.c_[np.ones(len(d)), d.income], treatment=d.w.to_numpy()
    ),
    "doses": lambda d: pacate.DoseCATE.from_formula(
        "y ~ income", d.assign(w=d.school % 5), dose="w", cost=0.1, sigma=np.inf
    ),
}


@pytest.mark.parametrize("build", FITS.values(), ids=FITS)
def test_unnamed_clusters_fail_their_check(build):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = build(schools()).fit()
    ours = [w for w in caught if "always in the same arm" in str(w.message)]
    assert [w.category for w in ours] == [InferenceWarning]
    assert finding(res).status == "failed"


def test_the_stated_factor_is_that_of_clustered_errors():
    data = schools()
    means = smf.ols("y ~ w", data)
    clustered = means.fit(cov_type="cluster", cov_kwds={"groups": data.school})
    factor = clustered.bse["w"] / means.fit(cov_type="HC0").bse["w"]
    found = finding(linear("y ~ income", data))
    assert found.figure == 200
    assert f"about {factor:.1f} times" in found.message


def test_naming_the_clusters_is_the_cure():
    data = schools()
    assert finding(linear("y ~ income", data, groups="school").fit()).status == "ok"
    late = linear("y ~ income", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.school}
    )
    assert finding(late).status == "ok"


def test_clusters_whose_rows_are_independent_are_only_noted():
    assert finding(linear("y ~ income", schools(shared=0.0)).fit()).status == "note"


@pytest.mark.parametrize("share", [0.5, 0.02])
@pytest.mark.parametrize("size", [2, 12])
def test_rows_drawn_one_by_one_raise_no_alarm(share, size):
    data = schools(2400 // size, size)
    data["w"] = 1 * (np.random.default_rng(1).random(len(data)) < share)
    assert (
        finding(linear("y ~ income", data.assign(school_id=data.school))).status == "ok"
    )


def test_an_identifier_that_only_the_treated_have_is_no_cluster():
    data = schools(seed=2)
    data["w"] = np.arange(len(data)) % 2
    data["coupon_id"] = data.school.where(data.w == 1)
    assert finding(linear("y ~ x", data)).status == "ok"
