"""How often the report says "target": where no rule can gain, and where one can."""

from functools import partial

import numpy as np
import pandas as pd
from runner import arguments, simulate

from pacate import BayesianCATE, ProfitAlignedCATE
from pacate._page import report

report.picture = lambda draw, description: []  # the verdict needs no plot


def verdict(build, rows, effects, cost, budget, rng):
    """Draw visits at about the rates of Hillstrom's women's e-mail."""
    data = pd.DataFrame(
        {
            "womens": rng.random(rows) < 0.55,
            "recency": rng.integers(1, 13, rows),
            "history": rng.lognormal(5, 1, rows),
            "w": rng.random(rows) < 0.5,
        }
    )
    chance = 0.15 - 0.007 * data.recency + data.w * np.where(data.womens, *effects)
    data["y"] = rng.random(rows) < chance
    res = build.from_formula(
        "y ~ .", data, treatment="w", cost=cost, outcome_model="additive"
    )
    return {res.fit(progress=False).report(budget=budget, progress=False).verdict: 1}


FLAT, WOMENS = (0.045, 0.045), (0.074, 0.011)
CELLS = {
    "no gain, the cost equals the effect": (BayesianCATE, 5000, FLAT, 0.045, None),
    "no gain, a budget": (BayesianCATE, 5000, FLAT, 0.01, 15),
    "no gain, a budget, linear": (ProfitAlignedCATE, 5000, FLAT, 0.01, 15),
    "like the women's e-mail": (BayesianCATE, 42_000, WOMENS, 0.045, None),
}

if __name__ == "__main__":
    args = arguments(__doc__, 100)
    for name, cell in CELLS.items():
        if args.only in name:
            shares = simulate(partial(verdict, *cell), name, args).fillna(0).mean()
            print(f"{name:38}", shares.round(3).to_dict(), flush=True)
