"""Whether the default sigma exaggerates a right formula, and mends a wrong one."""

from functools import partial

import numpy as np
import pandas as pd
from runner import arguments, simulate

from pacate import ProfitAlignedCATE
from pacate.datasets import make_complex, make_simple


def right_formula(rng):
    data = pd.DataFrame(
        {"age": rng.integers(18, 80, 4000), "w": rng.integers(0, 2, 4000)}
    )
    data["y"] = data.w * 0.05 * data.age + rng.normal(size=4000)
    res = ProfitAlignedCATE.from_formula(
        "y ~ age", data, treatment="w", cost=2, outcome_model="linear"
    ).fit(progress=False)
    slopes = {"fit": res.params.age, "shrunken": res.shrink().params.age}
    return {
        f"{name} over twice the truth": slope > 0.1 for name, slope in slopes.items()
    }


def wrong_formula(make, rows, noise, rng):
    data, new = make(rows, rng=rng, noise=noise), make(20_000, rng=rng)
    profits = {}
    for sigma in ("cv", np.inf):
        res = ProfitAlignedCATE.from_formula(
            "y ~ . - tau",
            data,
            treatment="w",
            cost=1,
            outcome_model="linear",
            sigma=sigma,
        ).fit(progress=False)
        profits[sigma] = (res.recommend(new) * (new.tau - 1)).mean()
    return {"gain over least squares": profits["cv"] - profits[np.inf]}


CELLS = {"right": right_formula}
for make, rows, noise in [
    (make_simple, 2000, 0.1),
    (make_simple, 4000, 1),
    (make_simple, 10_000, 2),
    (make_complex, 10_000, 0.1),
    (make_complex, 10_000, 2),
]:
    name = f"wrong: {make.__name__}, {rows} rows, noise {noise}"
    CELLS[name] = partial(wrong_formula, make, rows, noise)

if __name__ == "__main__":
    args = arguments(__doc__, 200)
    for name, cell in CELLS.items():
        if args.only in name:
            print(f"{name:44}", simulate(cell, name, args).mean().round(5).to_dict())
