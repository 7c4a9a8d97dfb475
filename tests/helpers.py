"""Simulated experiments and small tools that the tests share."""

import numpy as np
import pandas as pd

import pacate
from pacate import MultiArmCATE, ProfitAlignedCATE

FORMULA = "y ~ x + z + region"


def trial(rows=3000, seed=0):
    """An experiment whose effect is linear in x, z and region."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "z": rng.uniform(1, 3, rows),
            "region": rng.choice(["east", "north", "west"], rows),
            "w": (rng.random(rows) < 0.4).astype(int),
            "store": rng.integers(0, 60, rows),
            "week": rng.integers(0, 40, rows),
            "weight": rng.uniform(0.5, 2, rows),
            "price": rng.uniform(0.5, 1.5, rows),
        }
    )
    data["tau"] = 0.4 + data.x + 0.3 * data.z + 0.4 * (data.region == "west")
    data["y"] = 0.3 * data.x + data.w * data.tau + rng.normal(0, 0.5, rows)
    return data


def three_arms(rows=4000, seed=0):
    data = trial(rows, seed)
    arm = np.random.default_rng([seed, 1]).choice(["none", "mail", "call"], rows)
    effects = {"mail": data.tau, "call": 1 - data.x}
    y = data.y - data.w * data.tau + sum((arm == k) * v for k, v in effects.items())
    return data.assign(w=arm, y=y, **effects)


def model(data, formula=FORMULA, **keywords):
    defaults = {"treatment": "w", "propensity": 0.4, "cost": 1.0, "sigma": 1.0}
    if "propensity_model" in keywords:
        del defaults["propensity"]
    return ProfitAlignedCATE.from_formula(
        formula, data, eval_env=1, **{**defaults, **keywords}
    )


def arms_model(data, formula="y ~ x + z", **keywords):
    defaults = {"treatment": "w", "control": "none", "sigma": 1.0}
    defaults["cost"] = {"mail": 1.0, "call": 0.8}
    return MultiArmCATE.from_formula(formula, data, **{**defaults, **keywords})


def transformed(data, propensity=0.4):
    return data.y * (data.w / propensity - (1 - data.w) / (1 - propensity))


def close(actual, expected, rtol=1e-8, atol=1e-11):
    np.testing.assert_allclose(actual, expected, rtol, atol, equal_nan=False)


def same_fit(first, second, rtol=1e-7):
    assert first.nobs == second.nobs
    close(first.params, second.params, rtol)
    close(first.bse, second.bse, rtol)


def derivative(fn, at, step=1e-5):
    """Central differences, with the argument's entries on the last axis."""
    at = np.asarray(at, dtype=float)
    moves = step * np.eye(len(at))
    return np.stack([(fn(at + h) - fn(at - h)) / (2 * step) for h in moves], axis=-1)


def raw_trial(rows=6000, seed=0):
    """A file as it comes, whose effect is 1 higher where the channel is Web."""
    rng = np.random.default_rng(seed)
    days = pd.to_timedelta(rng.integers(0, 900, rows), "D")
    data = pd.DataFrame(
        {
            "customer_id": rng.permutation(rows) + 10**6,
            "age": np.where(rng.random(rows) < 0.1, np.nan, rng.integers(18, 80, rows)),
            "income": rng.lognormal(10, 2, rows),
            "channel": rng.choice(["Web", "Phone", 'it\'s "odd"', None], rows),
            "town": [f"t{code}" for code in rng.zipf(1.3, rows)],
            "joined": pd.Timestamp("2020-01-01") + days,
            "member": rng.random(rows) < 0.3,
            "note": [f"called on day {i}" for i in range(rows)],
            "country": "NL",
            "w": rng.integers(0, 2, rows),
        }
    )
    tau = 0.5 + (data.channel == "Web")
    y = np.log(data.income) / 4 + data.w * tau + rng.normal(size=rows)
    return data.assign(years=data.age, y=y)


def bayesian(data, formula=FORMULA, **keywords):
    keywords = {"treatment": "w", "cost": 1.0, **keywords}
    return pacate.BayesianCATE.from_formula(formula, data, **keywords).fit()
