"""Mean outcomes under each arm and each list."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import arms_model, bayesian, close, model, three_arms, trial

import pacate


@pytest.mark.filterwarnings("ignore:margin")
@pytest.mark.parametrize("weights", [None, "weight"])
def test_unadjusted_means_are_a_regression_on_the_arms(weights):
    data = three_arms().assign(y=lambda d: d.y + 5)
    found = arms_model(
        data, weights=weights, margin="price", groups="store", sigma=np.inf
    )
    fit = smf.wls("y ~ 0 + w", data, weights=data.get(weights, 1)).fit(
        cov_type="cluster", cov_kwds={"groups": data.store, "use_correction": False}
    )
    table = found.fit().outcomes().loc[["call", "mail", "none"]]
    close(table.value, fit.params)
    close(table.se, fit.bse * np.sqrt(60 / 59))
    ratio = fit.params.iloc[0] / fit.params.iloc[2]
    gradient = np.array([1, 0, -ratio]) / fit.params.iloc[2]
    close(table.lift["call"], ratio - 1)
    close(table.lift_se["call"] ** 2, gradient @ fit.cov_params() @ gradient * 60 / 59)


@pytest.mark.parametrize(
    "design",
    [{}, {"strata": "region"}, {"propensity_model": "logit"}, {"takeup": "took"}],
)
def test_they_differ_by_the_average_effect(data, design):
    data = data.assign(y=data.y + 5, took=data.w * (data.week > 9))
    res = bayesian(data, margin=3, **design)
    ate = res.ate().outcome if "takeup" in design else res.ate()
    close(3 * res.outcomes().value.diff()[1], ate.value)
    assert abs(res.outcomes().value[0] - 5) < 3 * res.outcomes().se[0]
    if "takeup" not in design:
        close(
            3 * res.outcomes(by="region").value.unstack().diff(axis=1)[1],
            res.ate(by="region").value,
        )


def test_by_segment_they_are_the_cells_means(data):
    data["y"] += 5
    table = model(data, propensity=None, strata="region").fit().outcomes(by="region")
    cells = data.groupby(["region", "w"]).y
    close(table.value, cells.mean())
    close(table.se, cells.sem(), 0.01)


def test_no_lift_from_a_mean_that_may_be_zero(res):
    assert res.outcomes().lift.isna().all()
    res.remove_data()
    assert res.outcomes().value.notna().all()


def test_under_the_rule(data):
    holdout = trial(20_000, 1)
    res = model(data, margin=2, cost=2, outcome_model="linear").fit()
    found = res.evaluate(holdout, budget=9000)
    table, listed = found.outcomes(), res.recommend(holdout, budget=9000)
    truth = [np.mean(0.3 * holdout.x + holdout.tau * t) for t in (0, 1, listed)]
    assert table.index.tolist() == ["none", "all", "rule"]
    assert (np.abs(table.value - truth) < 3 * table.se).all()
    close(
        2 * (table.value["rule"] - table.value["none"]) - 2 * found.share, found.value
    )


def test_by_dose(data):
    data = data.assign(dose=data.week % 3, y=lambda d: 5 + d.x + d.dose**2)
    res = pacate.DoseCATE.from_formula(
        "y ~ 1", data, dose="dose", margin=2, sigma=np.inf
    ).fit()
    table, cells = res.outcomes(), data.groupby("dose").y
    close(2 * (table.value[1:] - table.value.iloc[0]), res.ate().value)
    close(table.value, cells.mean(), 0, 0.02)
    close(table.se, cells.sem(), 0.05)
