"""Whom to treat."""

import math
from fractions import Fraction

import numpy as np
import pytest
from helpers import close, model, transformed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from pacate._policy.allocation import Limits
from pacate._policy.lists import Request, choose
from pacate._policy.scoring import score_rows
from pacate.exceptions import DataError, DataWarning


def allocate(effect, cost, budget, share):
    return choose(score_rows(effect, cost), Request(Limits(budget, share))).arm


@pytest.mark.filterwarnings("ignore:budget limits nothing")
def test_treats_where_the_effect_covers_the_cost(data, res):
    effect = res.predict(data)
    assert res.recommend(data).equals((effect >= 1).rename("treat"))
    assert (res.recommend(data, cost="price") == (effect >= data.price)).all()
    assert res.recommend(data, cost=effect).all()
    assert (res.recommend(data, cost=0, budget=0) == (effect >= 0)).all()


def test_a_share_takes_the_most_profitable(data, res):
    chosen = res.recommend(data, cost="price", share=0.1)
    assert set(data.index[chosen]) == set(
        (res.predict() - data.price).nlargest(300).index
    )
    assert res.recommend(data, share=1).equals(res.recommend(data))


@pytest.mark.filterwarnings("ignore:The budget runs out inside a tie")
def test_ties_go_to_the_earlier_row(data):
    res = model(data, "y ~ region").fit()
    west = data[data.region == "west"]
    assert res.recommend(west, budget=3.5).tolist() == [True] * 3 + [False] * (
        len(west) - 3
    )
    assert res.recommend(west, cost=0.1, budget=0.3).sum() == 3


amounts = st.integers(0, 12).map(lambda quarters: quarters / 4)


@pytest.mark.filterwarnings("ignore:The budget runs out inside a tie")
@settings(max_examples=200)
@given(st.lists(st.tuples(amounts, amounts), min_size=1, max_size=12), amounts)
def test_a_budget_is_spent_by_return_per_unit_of_cost(rows, budget):
    def priority(i):
        effect, cost = map(Fraction, rows[i])
        return (-effect / cost if cost else -math.inf, i)

    left, expected = budget, [0] * len(rows)
    for i in sorted(range(len(rows)), key=priority):
        if rows[i][0] >= rows[i][1] <= left:
            expected[i], left = 1, left - rows[i][1]
    effect, cost = np.array(rows).T[:, None]
    assert allocate(effect, cost, budget, None).tolist() == expected


@pytest.mark.parametrize("budget", [0.5, 20, 100])
def test_a_budget_over_arms_is_within_one_row_of_the_linear_programme(budget):
    rng = np.random.default_rng(0)
    effect, cost = rng.normal(1, 1, (3, 200)), rng.uniform(0.1, 2, (3, 200))
    gain, arm = effect - cost, allocate(effect, cost, budget, None)
    taken = arm == np.arange(1, 4)[:, None]
    limits = np.vstack([np.tile(np.eye(200), 3), cost.ravel()])
    bound = -optimize.linprog(-gain.ravel(), limits, [*[1] * 200, budget]).fun
    assert cost[taken].sum() <= budget
    assert (gain[taken] >= 0).all()
    assert bound - gain.max() <= gain[taken].sum() <= bound + 1e-9


def test_a_budget_and_a_share_both_bind(data, res):
    assert res.recommend(data, budget=50, share=0.01).sum() == 30
    assert res.recommend(data, budget=20, share=0.01).sum() == 20


def test_an_incomplete_row_is_reported_and_not_treated(data, res):
    new = data[:3].assign(x=[5, np.nan, 5], price=[1, 1, np.nan])
    with pytest.warns(DataWarning, match="2 row"):
        assert res.recommend(new, cost="price").tolist() == [True, False, False]


def test_a_cost_given_as_an_array_is_asked_for_again(data):
    res = model(data, cost=data.price.to_numpy()).fit()
    with pytest.raises(DataError, match="Pass cost= here"):
        res.recommend(data)
    assert res.recommend(data, cost="price").equals(res.recommend())


@pytest.mark.parametrize(
    "keywords", [{"budget": -1}, {"share": 1.5}, {"budget": np.nan}]
)
def test_bad_limits(res, keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        res.recommend(**keywords)


def test_calibration_rescales_about_the_cost(data):
    res = model(data, "y ~ np.tanh(x)", cost="price").fit()
    gain = res.predict() - data.price
    slope = gain @ (transformed(data) - data.price) / (gain @ gain)
    close(res.predict(data, calibrated=True), data.price + slope * gain)


@pytest.mark.filterwarnings("ignore:The row 0")
def test_a_slope_that_is_not_positive_is_refused(data):
    # The rows near the cost follow x; two that get no attention contradict it.
    data.loc[:1, ["x", "w", "y"]] = [40, 1, -100]
    res = model(data, "y ~ x").fit([1, 1])
    with pytest.raises(ValueError, match="not positive"):
        res.predict(calibrated=True)


def test_what_is_left_of_a_budget_goes_to_cheaper_arms():
    effect, cost = np.repeat([[[1.0], [30]], [[0.2], [2]]], 5, axis=2)
    assert allocate(effect, cost, 1.9, None).tolist() == [1] * 5
    assert allocate(effect, cost, 2.5, None).tolist() == [2, 1, 1, 0, 0]
