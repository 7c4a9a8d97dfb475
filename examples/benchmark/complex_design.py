"""What each rule earns on the paper's complex design.

    python examples/benchmark/complex_design.py

Needs the extra boosting.
"""

import numpy as np
import pandas as pd

from pacate import BayesianCATE, ProfitAlignedCATE
from pacate.boosting import BoostedCATE
from pacate.datasets import make_complex


def complex_design(draws=10):
    new = make_complex(50_000, rng=1000)
    formula, profits = "y ~ " + " + ".join(new.filter(like="x")), []
    for seed in range(draws):
        data, design = make_complex(rng=seed), {"treatment": "w", "cost": 1}
        linear = ProfitAlignedCATE.from_formula(
            formula, data, outcome_model="linear", **design
        ).fit()
        boosted = BoostedCATE.from_formula(formula, data, **design).fit()
        rules = {"linear": linear, "shrunk": linear.shrink(), "boosted": boosted}
        rules["bayesian"] = BayesianCATE.from_formula(formula, data, **design).fit()
        profits.append(
            {k: (r.recommend(new) * (new.tau - 1)).mean() for k, r in rules.items()}
        )
    profits = pd.DataFrame(profits).assign(oracle=np.maximum(new.tau - 1, 0).mean())
    print(profits.agg(["mean", "sem", "min"]).round(4))


if __name__ == "__main__":
    complex_design()
