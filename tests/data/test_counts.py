"""A table of counts gives what its expanded rows give."""

import pickle

import numpy as np
import pytest
from helpers import arms_model, close, model, same_fit, three_arms, trial

from pacate.exceptions import DataError

# These counts copy whole rows, arms and all, which the checks rightly notice.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The covariates predict", "ignore:.*repeat another"
)


def counted(data):
    table = data.assign(n=np.random.default_rng(0).integers(0, 9, len(data)))
    return table, table.loc[table.index.repeat(table.n)].reset_index(drop=True)


# Copies of a row share its arm, so the groups' shares do differ.
@pytest.mark.filterwarnings("ignore:The treated share differs")
@pytest.mark.parametrize(
    ("keywords", "cov_type"),
    [
        ({}, "HC1"),
        ({"propensity": None, "weights": "weight"}, "HC3"),
        ({"groups": "store", "outcome_model": "linear"}, None),
        ({"sigma": "cv", "outcome_model": "linear", "propensity": None}, None),
        ({"strata": "week", "propensity": None, "outcome_model": "linear"}, None),
        ({"propensity_model": "logit"}, None),
    ],
)
def test_the_same_fit(keywords, cov_type):
    table, rows = counted(trial(1500))
    formula = "y ~ standardize(x) + bs(z, df=4) + region"
    first = model(table, formula, freq_weights="n", **keywords).fit(cov_type=cov_type)
    second = model(rows, formula, **keywords).fit(cov_type=cov_type)
    same_fit(first, second, 1e-6)
    for ask in (
        lambda res: [res.sigma, res.effective_nobs, res.ate().value, res.ate().se],
        lambda res: np.log(res.test_heterogeneity("region").pvalue),
        lambda res: res.shrink().params,
    ):
        close(ask(first), ask(second), 1e-5)
    used = table.index[table.n > 0]
    assert first.resid.index.equals(used) and first.attention.index.equals(used)
    close(first.resid @ table.n[used], second.resid.sum(), 1e-5, 1e-4)
    assert first._info.dropped == (table.n == 0).sum()


def test_four_rows_that_stand_for_billions():
    table = trial(8).assign(w=[0, 1] * 4, y=[0, 0, 1, 1] * 2, x=[0] * 4 + [1] * 4)
    table["n"] = np.array([90, 85, 10, 15, 90, 70, 10, 30]) * 10**8
    res = model(
        table, "y ~ x", freq_weights="n", propensity=None, cost=0.1, sigma="cv",
        outcome_model="linear",
    ).fit()  # fmt: skip
    close(res.params, [0.05, 0.15], 1e-6)
    close(res.bse["Intercept"] ** 2, (0.1 * 0.9 + 0.15 * 0.85) / 1e10, 1e-3)
    close(res.evaluate().value, 0.05, 1e-6)
    assert pickle.loads(pickle.dumps(res)).nobs == 4 * 10**10


def test_evaluation_several_arms_and_the_bootstrap():
    (table, rows), (new_table, new_rows) = (counted(three_arms(900, s)) for s in (0, 1))
    first, second = arms_model(table, freq_weights="n").fit(), arms_model(rows).fit()
    for a, b in [
        (first.evaluate(new_table), second.evaluate(new_rows)),
        (first.evaluate(), second.evaluate()),
    ]:
        close(a.table[["value", "se"]], b.table[["value", "se"]], 1e-6)
        close(a.profit_curve(), b.profit_curve(), 1e-6)
    close(first.bootstrap(200)[1], np.ravel(second.bse, "F"), 0.25)


def test_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    table, rows = counted(trial(1500))
    keywords = {"sigma": "cv", "outcome_model": "linear"}
    lazy = model(dd.from_pandas(table, 3), freq_weights="n", **keywords).fit()
    same_fit(lazy, model(rows, **keywords).fit(), 1e-6)


@pytest.mark.parametrize("counts", [0.5, -1, 0])
def test_counts_must_count(data, counts):
    with pytest.raises(DataError, match="freq_weights"):
        model(data.assign(n=counts), freq_weights="n")
