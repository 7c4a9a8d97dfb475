"""How often the 95% interval of a forecast under a limit covers, in percent.

"Rule" is what the rule earns a row in the population, under the same limit a row.
"Curve" is the same from spend_curve. "Random" is its gain over the best random list.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from runner import arguments, simulate

from pacate import MultiArmCATE

ROWS, POPULATION = 4000, 1_000_000


class Cell(NamedTuple):
    budget: float | None = 0.2  # a row
    share: float | None = None
    arms: int = 1
    outcome_model: str | None = "linear"
    ties: bool = False  # three segments at one price, in rows sorted by arm
    weights: bool = False  # rows with a high x are drawn five times as often
    gaps: bool = False  # a fifth of the outcomes are missing, at random
    holdout: bool = True


def population(cell, rows, rng):
    """Return rows, and the true profit of each arm on them."""
    x, z = rng.normal(size=(2, rows))
    w = rng.integers(0, cell.arms + 1, rows)
    effects = np.array([0 * x, 1 + x + 0.5 * z**2, 1.5 - z])
    y = x + effects[w, np.arange(rows)] + rng.normal(0, 2, rows)
    price = np.ones(rows) if cell.ties else rng.uniform(0.5, 1.5, rows)
    data = pd.DataFrame({"y": y, "w": w, "x": x, "z": z, "price": price})
    data["segment"] = np.digitize(x, [-0.5, 0.3])
    return data, effects - np.outer([0, 1, 1], price)


def trial(cell, rng):
    data = population(cell, ROWS * (5 if cell.weights else 1), rng)[0]
    if cell.weights:
        data["weight"] = np.where(data.x > 0.5, 1, 5)
        data = data[rng.random(len(data)) < 1 / data.weight][:ROWS]
    if cell.gaps:
        data["y"] = data.y.mask(rng.random(len(data)) < 0.2)
    return data.sort_values("w") if cell.ties else data


def limits(cell, rows):
    return {"budget": cell.budget and cell.budget * rows, "share": cell.share}


def fit(cell, rng):
    return MultiArmCATE.from_formula(
        "y ~ C(segment)" if cell.ties else "y ~ x + z",
        trial(cell, rng),
        treatment="w",
        control=0,
        cost="price",
        outcome_model=cell.outcome_model,
        weights="weight" if cell.weights else None,
        sigma="cv" if cell.holdout else np.inf,
    ).fit(progress=False)


def truth(cell, res, rows, rng):
    """Return the rule's profit a row, and its gain over the best random list."""
    data, gains = population(cell, rows, rng)
    arm = res.recommend(data, **limits(cell, rows), rng=0).to_numpy()
    rule, treated = gains[arm, np.arange(rows)].mean(), arm > 0
    part = (
        treated.mean() if cell.share else data.price[treated].sum() / data.price.sum()
    )
    return rule, rule - part * gains[1 : cell.arms + 1].mean(axis=1).max()


@cache
def fixed_rule(cell):
    rng = np.random.default_rng(0)
    res = fit(cell, rng)
    return res, *truth(cell, res, POPULATION, rng)


def covers(cell, rng):
    if cell.holdout:
        res, rule, gain = fixed_rule(cell)
        holdout = trial(cell, rng)
        found = res.evaluate(holdout, **limits(cell, holdout.y.count()))
    else:
        res = fit(cell, rng)
        rule, gain = truth(cell, res, POPULATION // 10, rng)
        found = res.evaluate(**limits(cell, res.nobs), progress=False)
    low, high = found.conf_int()
    result = {"rule": low <= rule <= high}
    low, high = found.versus_random().conf_int()
    result["random"] = low <= gain <= high
    if cell.budget:
        point = found.spend_curve(cell.budget * found.nobs).iloc[0]
        result["curve"] = point.lower <= rule * found.nobs <= point.upper
    return result


CELLS = {
    "budget, no outcome model": Cell(outcome_model=None),
    "budget": Cell(),
    "share": Cell(budget=None, share=0.1),
    "budget, two treated arms": Cell(budget=0.3, arms=2),
    "budget, ties in sorted rows": Cell(ties=True),
    "budget, weights": Cell(weights=True),
    "budget, missing outcomes": Cell(gaps=True),
    "folds, ties in sorted rows": Cell(ties=True, holdout=False),
    "folds, weights": Cell(weights=True, holdout=False),
    "folds, missing outcomes": Cell(gaps=True, holdout=False),
}

if __name__ == "__main__":
    args = arguments(__doc__, 1000)
    for name, cell in CELLS.items():
        if args.only in name:
            means = 100 * simulate(partial(covers, cell), name, args).mean()
            print(f"{name:28}", means.round(1).to_dict(), flush=True)
