"""What must hold of any list, over seeded draws of the model, design and limits."""

import functools
import importlib.util
import re
import sqlite3
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import close
from slow_list import shared, slow_list, spend

import pacate
from pacate.exceptions import DataError

# The draws are small and untidy on purpose. Other tests check the warnings.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = ["linear", "arms", "takeup", "doses", "shrunken", "arms", "trees", "doses"]
SEEDS = range(40)
DOSES = [0, 1, 2]


@dataclass(frozen=True)
class Case:
    seed: int
    kind: str
    ties: bool
    cost_by_row: bool
    weights: bool
    counts: bool
    strata: bool
    clusters: bool
    gaps: bool
    adjusted: bool
    limit: str

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng([seed, 0])
        kind = KINDS[seed % len(KINDS)]
        flags = (rng.random(8) < [0.6, 0.5, 0.3, 0.3, 0.3, 0.3, 0.4, 0.25]).tolist()
        limits = ["budget", "budget", "budget", "none"]
        limits += [] if kind == "doses" else ["share", "share", "both"]
        return cls(seed, kind, *flags, str(rng.choice(limits)))

    @property
    def arms(self):
        return 2 if self.kind in ("arms", "doses") else 1

    @property
    def formula(self):
        return "y ~ C(segment)" if self.ties else "y ~ C(segment) + x"

    def rows(self, part, money=1.0):
        """Return a trial, sorted by arm."""
        rng, n = np.random.default_rng([self.seed, part]), 500
        data = pd.DataFrame(
            {
                "w": np.sort(rng.integers(0, self.arms + 1, n)),
                "x": rng.normal(size=n),
                "segment": rng.integers(0, 3, n),
                "price": rng.choice([0.3, 0.7, 1.1], n),
                "weight": rng.integers(1, 4, n),
                "count": rng.integers(1, 4, n),
                "block": rng.choice(["north", "south", "east"], n),
                "shop": rng.integers(0, 50, n),
            }
        )
        data["took"] = data.w * (rng.random(n) < 0.4 + 0.25 * data.segment)
        given = np.sqrt(data.took if self.kind == "takeup" else data.w)
        effect = 0.6 + data.segment + (0 if self.ties else 0.5 * data.x)
        data["y"] = given * effect + rng.normal(0, 0.5, n)
        if self.gaps:
            data.loc[rng.random(n) < 0.1, "y"] = np.nan
            data.loc[rng.random(n) < 0.03, "price" if self.cost_by_row else "y"] = (
                np.nan
            )
        data = data.assign(y=money * data.y, price=money * data.price)
        return data.assign(dear=2.3 * data.price)

    def cost(self, money=1.0):
        cheap, dear = (
            ("price", "dear") if self.cost_by_row else (0.7 * money, 1.1 * money)
        )
        return {1: cheap, 2: dear} if self.kind == "arms" else cheap

    def design(self, money=1.0):
        optional = {
            "weights": self.weights and "weight",
            "freq_weights": self.counts and "count",
            "strata": self.strata and "block",
            "groups": self.clusters and "shop",
            "takeup": self.kind == "takeup" and "took",
        }
        design = {name: value for name, value in optional.items() if value}
        design["dose" if self.kind == "doses" else "treatment"] = "w"
        adjustment = "linear" if self.adjusted else None
        return {**design, "cost": self.cost(money), "outcome_model": adjustment}

    def limits(self, units, money=1.0):
        both = {"budget": money * (0.1 * units + 0.037), "share": 0.13}
        names = {"none": [], "both": ["budget", "share"]}.get(self.limit, [self.limit])
        return {name: both[name] for name in names}

    def evaluate(self, data, money=1.0, **keywords):
        limits = self.limits(units_in(self, used(self, self.rows(2))), money)
        return fit(self, money).evaluate(data, **limits, **keywords)


@functools.cache
def fit(case, money=1.0):
    if case.kind == "trees":
        build = pytest.importorskip("pacate.boosting", exc_type=ImportError).BoostedCATE
    else:
        special = {"arms": pacate.MultiArmCATE, "doses": pacate.DoseCATE}
        build = special.get(case.kind, pacate.ProfitAlignedCATE)
    design = {**case.design(money), "sigma": np.inf}
    if case.kind == "arms":
        design["control"] = 0
    res = build.from_formula(case.formula, case.rows(1, money), **design).fit()
    return res.shrink() if case.kind == "shrunken" else res


def used(case, data):
    return data.dropna(subset=["y", *(["price"] if case.cost_by_row else [])])


def expanded(data, column):
    return data.loc[data.index.repeat(data[column])].reset_index(drop=True)


def units_in(case, data):
    return data["count"].sum() if case.counts else len(data)


def customers(case):
    """The holdout's rows that have an outcome, with one row for each unit."""
    data = used(case, case.rows(2))
    data = expanded(data, "count") if case.counts else data
    return data.drop(columns="count").reset_index(drop=True)


def contrasts(case, data, column):
    """Each row's difference in means, between each treated arm and the control."""
    weight = data.weight if case.weights else pd.Series(1.0, data.index)
    block = data.block if case.strata else 0 * data.w
    share = weight.groupby([block, data.w]).transform("sum")
    share /= weight.groupby(block).transform("sum")
    signs = [1.0 * (data.w == k) - (data.w == 0) for k in range(1, case.arms + 1)]
    return np.array([sign * data[column] / share for sign in signs]).T


def costs(case, data):
    given = case.cost()
    by_arm = given.values() if isinstance(given, dict) else [given] * case.arms
    values = np.array([data.get(c, pd.Series(c, data.index)) for c in by_arm]).T
    return values * DOSES[1:] if case.kind == "doses" else values


def options(case, data):
    """Each row's (gain, price) under every arm, from the rule's predictions alone."""
    res, cost = fit(case), costs(case, data)
    if case.kind == "doses":
        effect = np.array([res.predict(data, dose=dose) for dose in DOSES[1:]]).T
    else:
        effect = res.predict(data).to_numpy().reshape(cost.shape)
    gain, takeup = effect - cost, 1.0
    if case.kind == "takeup":  # test_takeup.py checks this against a regression
        takeup = res.augment(data).profit.to_numpy()[:, None] / gain
    pairs = np.stack([gain * takeup, cost * takeup], axis=-1).round(12).tolist()
    return [[(0.0, 0.0), *map(tuple, row)] for row in pairs]


def slow_forecast(case):
    """Return the list's units, the part of each that gets each arm, and their size."""
    data = customers(case)
    limits, people = case.limits(len(data)), len(data)
    data = expanded(data, "weight") if case.weights else data
    units, size = options(case, data), people / len(data)
    held = slow_list(
        units, **limits, size=size, divisible=case.weights, skip=case.kind != "doses"
    )
    return data, units, np.array(shared(units, held)), size


@pytest.fixture(params=SEEDS)
def case(request):
    return Case.draw(request.param)


def test_the_draws_cross_every_feature_with_a_limit():
    cases = pd.DataFrame([Case.draw(seed) for seed in SEEDS]).query("limit != 'none'")
    flags = cases.select_dtypes(bool).astype(int)
    assert (flags.T @ flags).min(axis=None) >= 1 and set(cases.kind) == set(KINDS)


def test_1_every_method_gives_the_slow_list(case):
    res, data = fit(case), customers(case)
    limits = case.limits(len(data))
    held = slow_list(options(case, data), **limits, skip=case.kind != "doses")
    arm = np.argmax(held, axis=1)
    assert res.recommend(data, **limits).tolist() == arm.tolist()
    ranked = res.augment(data, rank=True, **limits)
    assert ranked.treat.tolist() == arm.tolist()
    assert ((ranked["rank"] <= np.count_nonzero(arm)) == (arm > 0)).all()
    if case.kind != "doses":
        text = repr(res.explain(data.drop(columns="weight"), **limits))
        stated = re.search(r"treats ([\d.]+)%", text)
        share = float(stated[1]) / 100 if stated else "treat all" in text
        close(share, np.mean(arm > 0), 0, 5.1e-4)
    if importlib.util.find_spec("sqlglot"):
        connection = sqlite3.connect(":memory:")
        data.to_sql("customers", connection)
        scored = pd.read_sql(res.to_sql("customers", "sqlite", **limits), connection)
        connection.close()
        assert scored.treat.tolist() == arm.tolist()


def test_1_and_3_a_forecast_values_that_list_with_its_ties_shared(case):
    holdout = case.rows(2)
    found = case.evaluate(holdout)
    data, units, held, size = slow_forecast(case)
    close(found.spend, spend(units, held, size), 1e-9)
    if case.kind == "doses":
        close(found.mean_dose, (held @ DOSES).mean())
        return
    close(found.share, held[:, 1:].sum(axis=1).mean())
    if not case.adjusted:
        people = data.assign(weight=1.0)
        paid = costs(case, people)
        paid = paid * (contrasts(case, people, "took") if case.kind == "takeup" else 1)
        profit = contrasts(case, people, "y") - paid
        close(found.total, size * (held[:, 1:] * profit).sum())
    limits = case.limits(found.nobs)
    if case.limit == "budget":
        point = found.spend_curve(limits["budget"]).iloc[0]
        close([point.value, point.spend], [found.total, found.spend])
    if case.kind != "takeup" and not case.adjusted:
        design = {**case.design(), **limits, "outcome": "y", "control": 0}
        outside = pacate.evaluate(fit(case).predict(holdout), holdout, **design)
        close(outside.table, found.table)
        close(outside.spend, found.spend)


def test_2_the_order_of_the_rows_changes_no_forecast(case):
    holdout = case.rows(2)
    shuffled = holdout.sample(frac=1, random_state=0).reset_index(drop=True)
    first, second = case.evaluate(holdout), case.evaluate(shuffled)
    close(first.table[["value", "se"]], second.table[["value", "se"]], 1e-7, 1e-8)
    close(first.spend, second.spend)


@pytest.mark.parametrize("seed", [s for s in SEEDS[:16] if KINDS[s % 8] != "trees"])
def test_2_nor_a_cross_validated_one_beyond_its_error(seed):
    case = Case.draw(seed)
    res, data = fit(case), case.rows(1).sample(frac=1, random_state=0)
    design = {**case.design(), "sigma": np.inf}
    design.update({"control": 0} if case.kind == "arms" else {})
    again = type(res.model).from_formula(case.formula, data, **design).fit()
    again = again.shrink() if case.kind == "shrunken" else again
    first, second = (r.evaluate(**case.limits(res.nobs), cv=3) for r in (res, again))
    assert abs(first.value - second.value) < 1.96 * first.se


@pytest.mark.parametrize("seed", [seed for seed in SEEDS if Case.draw(seed).counts])
def test_3_a_table_of_counts_gives_what_its_expanded_rows_give(seed):
    case = Case.draw(seed)
    table = case.evaluate(case.rows(2))
    rows = case.evaluate(expanded(case.rows(2), "count"), freq_weights=None)
    close(table.table[["value", "se"]], rows.table[["value", "se"]], 1e-7, 1e-8)
    close([table.total, table.spend], [rows.total, rows.spend])
    if case.kind != "doses":
        close(*([e.versus_random().value, e.versus_random().se] for e in (table, rows)))


def test_4_rescaling_money_changes_no_decision(case):
    money = 37.3
    plain, scaled = (
        case.evaluate(case.rows(2)),
        case.evaluate(case.rows(2, money), money),
    )
    figures = [e.table[["value", "se"]] for e in (plain, scaled)]
    close(money * figures[0], figures[1], 1e-6, 1e-6)
    close(money * plain.spend, scaled.spend)
    lists = [
        fit(case, m).recommend(
            case.rows(2, m).drop(columns="count"), **case.limits(500, m)
        )
        for m in (1.0, money)
    ]
    assert lists[0].equals(lists[1])


def test_5_evaluations_are_compared_only_if_they_agree(case):
    holdout = case.rows(2)
    found = case.evaluate(holdout)
    close(found.compare(case.evaluate(holdout)).value, 0)
    others = [case.evaluate(holdout, cost=0.25), case.evaluate(case.rows(3))]
    if case.kind == "takeup":
        design = {**case.design(), "takeup": None, "outcome": "y"}
        others.append(pacate.evaluate(fit(case).predict(holdout), holdout, **design))
    for other in others:
        with pytest.raises(DataError, match="differ in their|takeup to both"):
            found.compare(other)
