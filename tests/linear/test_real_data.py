"""Real experiments. These skip unless PACATE_DATA names their folder."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import close

from pacate import ProfitAlignedCATE
from pacate.exceptions import DivergenceWarning

TERMS = "recency + np.log(history) + mens + womens + newbie"


def mailing(data, outcome, **keywords):
    design = {"treatment": "segment", "control": "No E-Mail", "propensity": 0.5}
    return ProfitAlignedCATE.from_formula(
        f"{outcome} ~ {TERMS}", data, **design, **keywords
    )


@pytest.mark.parametrize("distribution", ["uniform", "logistic", "normal"])
def test_hillstrom_matches_r(womens, data_folder, distribution):
    stored = json.loads((data_folder / "hillstrom_expected.json").read_text())
    built = mailing(womens, "visit", cost=0.04, sigma=0.03, distribution=distribution)
    res = built.fit()
    for name, expected in stored[distribution].items():
        if name.startswith("bse_"):
            found = built.fit(cov_type=name[4:]).bse
        elif name == "heterogeneity_chi2":
            found = res.test_heterogeneity().statistic
        else:
            found = getattr(res, name)
        close(found, expected, 1e-6, 0)


def test_hillstrom_spend_runs_away_at_a_small_sigma(womens):
    found = mailing(womens, "spend", cost=0.4, sigma=0.3).fit()
    assert round(found.params["Intercept"], 2) == -0.36
    with pytest.warns(DivergenceWarning):
        assert not mailing(womens, "spend", cost=0.4, sigma=0.1).fit().converged
    default = mailing(womens, "spend", cost=0.4).fit()
    assert np.isfinite(default.conf_int()).all(axis=None)


def test_bruhn_clusters_by_school(data_folder):
    data = pd.read_csv(data_folder / "bruhn2016.csv")
    used = ["outcome.test.score", "is.female", "is.unemployed"]
    res = ProfitAlignedCATE.from_formula(
        'Q("{}") ~ Q("{}") + Q("{}")'.format(*used),
        data,
        treatment="treatment",
        cost=4,
        groups="school",
        outcome_model="linear",
    ).fit()
    assert res.nobs == len(data.dropna(subset=used)) < len(data)
    assert res.bse.iloc[0] > res.model.fit(cov_type="HC0").bse.iloc[0]
    assert str(len(data) - res.nobs) in res.summary().as_text()


def test_a_network_does_not_overfit_hillstrom_spend(womens):
    neural = pytest.importorskip("pacate.neural", exc_type=ImportError)
    train, test = womens.iloc[::2], womens.iloc[1::2]
    network = neural.NeuralCATE.from_formula(
        f"spend ~ {TERMS}", train, treatment="segment", control="No E-Mail", cost=0.4
    ).fit()
    linear = mailing(train, "spend", cost=0.4).fit()
    assert network.evaluate(test).compare(linear.evaluate(test)).conf_int()[1] >= 0


def test_a_fit_that_one_fold_all_but_lost_is_not_chosen(womens):
    model = ProfitAlignedCATE.from_formula(
        "spend ~ recency + np.log(history) + channel",
        womens.loc[:31_999],
        treatment="segment",
        control="No E-Mail",
        cost=0.4,
    )
    errors = model.select_sigma().table.mse
    assert errors.max() < 1.01 * errors.min()
