"""Ties at the end of a list, the order of purchase, and the random list."""

import numpy as np
import pytest
from helpers import arms_model, close, model, three_arms, transformed, trial

import pacate
from pacate.exceptions import DataWarning, NotApplicableError

DESIGN = {"outcome": "y", "treatment": "w", "propensity": 0.4}


@pytest.fixture
def constant(data):
    return model(data, "y ~ 1", cost=0.5).fit()


def test_a_forecast_shares_a_tie_in_a_file_sorted_by_arm(constant):
    holdout = trial(seed=1).sort_values("w")
    found = constant.evaluate(holdout, budget=150)
    close(found.total, 0.1 * (transformed(holdout) - 0.5).sum())
    close(found.spend_curve([150, 300]).value, [found.total, 2 * found.total])
    assert (found.versus_random().value, found.versus_random().se) == (0, 0)
    assert "same as a random list" in " ".join(str(found.summary()).split())


def test_cross_validation_shares_it_too(data):
    res = model(data.sort_values("w"), "y ~ 1", cost=0.5).fit()
    close(res.evaluate(share=0.1).total, 0.1 * (transformed(data) - 0.5).sum(), 0.01)


def test_decisions_that_follow_the_sorting_are_reported(constant):
    holdout = trial(seed=1).sort_values("w")
    with pytest.warns(DataWarning, match="order of the rows decides 100%"):
        listed = constant.recommend(holdout, share=0.3)
    assert listed[:900].all()
    with pytest.warns(DataWarning, match="follows the arms"):
        pacate.evaluate(listed, holdout, **DESIGN)


def test_rng_draws_among_the_tied_rows_alone(data):
    res = model(data, "y ~ region", cost=0.5).fit()
    west = data.region == "west"
    lists = [res.recommend(data, budget=150, rng=seed) for seed in range(40)]
    assert all(drawn.sum() == drawn[west].sum() == 300 for drawn in lists)
    assert lists[0].equals(res.recommend(data, budget=150, rng=0))
    assert lists[0].equals(res.augment(data, budget=150, rng=0).treat.rename("treat"))
    chances = np.mean(lists, axis=0)[west]
    close([part.mean() for part in np.array_split(chances, 3)], 300 / west.sum(), 0.05)


def test_a_small_part_of_the_list_passes_without_a_warning(data):
    res = model(data, "y ~ region", cost=0.5).fit()
    west = (data.region == "west").sum()
    assert res.recommend(data, budget=0.5 * (west + 20)).sum() == west + 20


def test_rows_of_one_return_are_tied_whatever_their_price():
    holdout = trial(seed=1).sort_values("w")
    found = pacate.evaluate(
        3 * holdout.price, holdout, cost="price", budget=200, **DESIGN
    )
    part = 200 / holdout.price.sum()
    close([found.spend, found.share], [200, part])
    close(found.total, part * (transformed(holdout) - holdout.price).sum())


def test_explain_says_that_any_tied_rows_will_do(data, constant):
    assert "Any 300 of those rows will do" in " ".join(
        repr(constant.explain(budget=150)).split()
    )
    west = (data.region == "west").sum()
    res = model(data, "y ~ region", cost=0.5)
    found = res.fit().explain(budget=150)
    assert found.leaves.condition[0] == "region is west"
    assert found.leaves.loc[0, ["decision", "rows"]].tolist() == ["Treat any 300", west]
    assert found.agreement == 1
    close(found.profit_kept, 1)


def test_ranks_follow_the_order_of_purchase(data, res):
    new = data.assign(x=data.x.mask(data.index == 7))
    with pytest.warns(DataWarning, match="missing"):
        by_return, by_profit, limited = (
            res.augment(new, cost="price", rank=True, **limits)
            for limits in ({}, {"share": 0.1}, {"budget": 100})
        )
    expected = (by_return.profit / new.price).rank(ascending=False)
    np.testing.assert_array_equal(by_return["rank"], expected)
    np.testing.assert_array_equal(
        by_profit["rank"], by_profit.profit.rank(ascending=False)
    )
    assert limited.treat.equals(limited["rank"] <= limited.treat.sum())
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(NotApplicableError, match="rank"):
        res.augment(dd.from_pandas(data, 2), rank=True)


def test_the_profit_is_that_of_the_arm_given():
    data = three_arms()
    cost = {"mail": 1.0, "call": 0.05}
    found = arms_model(data, cost=cost).fit().augment(data, budget=150)
    for arm, price in cost.items():
        given = found[found.treat == arm]
        close(given.profit, given[f"effect_{arm}"] - price)
    assert (found.profit < found.effect_mail - 1)[found.treat == "call"].any()


@pytest.mark.parametrize("limits", [{}, {"budget": 300}, {"share": 0.2}])
def test_the_random_list_has_the_same_spend_or_share(res, limits):
    holdout = trial(seed=1)
    found = res.evaluate(holdout, cost="price", **limits)
    part = found.share if "share" in limits else found.spend / holdout.price.sum()
    random = part * (transformed(holdout) - holdout.price).mean()
    close(found.versus_random().value, found.value - random)
    assert ("rule vs random list" in str(found.summary())) == bool(limits)
    assert list(found.table.index) == ["rule vs none", "all vs none", "rule vs all"]


@pytest.mark.slow
def test_its_error_is_that_of_the_jackknife():
    holdout = trial(150, 1)

    def gain(rows):
        return pacate.evaluate("tau", rows, cost="price", **DESIGN).versus_random()

    without = [gain(holdout.drop(i)).value for i in holdout.index]
    close(gain(holdout).se, np.sqrt(149 * np.var(without)), 0.02)


@pytest.mark.parametrize("budget", [200, 1500])
def test_the_random_list_mixes_arms_as_well_as_it_can(budget):
    cost, holdout = {"mail": 0.6, "call": 0.2}, three_arms(seed=1)
    holdout["y"] += 1.0 * (holdout.w == "mail")
    found = arms_model(three_arms(), cost=cost).fit().evaluate(holdout, budget=budget)
    gains = found.table.value[[f"all {arm} vs none" for arm in cost]].to_numpy()

    def random(mail):
        call = (found.spend / 4000 - 0.6 * mail) / 0.2
        return gains @ [mail, call]

    most = found.spend / 4000 / 0.6
    least = max((found.spend / 4000 - 0.2) / 0.4, 0)
    close(found.versus_random().value, found.value - max(random(least), random(most)))
    pyplot = pytest.importorskip("matplotlib.pyplot")
    lines = {line.get_label(): line for line in found.plot("spend").axes[0].lines}
    pyplot.close("all")
    drawn = np.interp(found.spend, *lines["At random"].get_data())
    close(drawn, found.total - 4000 * found.versus_random().value, 1e-3)
