"""Write doubleml_reference.json: DoubleML's estimates and bounds on our folds.

    python tests/outcomes/results/doubleml_reference.py

Needs the extra peers.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from pacate import ProfitAlignedCATE

STORED = Path(__file__).with_suffix(".json")


def confounded(rows=2000):
    """Built from irrational rotations, so that no generator's stream can change it."""
    roots = np.sqrt([2, 3, 5, 7, 11])
    x, z, u, *noise = (np.arange(1, rows + 1)[:, None] * roots % 1).T
    w = (u < 0.2 + 0.3 * x + 0.3 * z).astype(int)
    y = x + 2 * z**2 + w * (1 + 2 * x) + noise[0] - noise[1]
    return pd.DataFrame({"y": y, "w": w, "x": x, "z": z})


def learners():
    from sklearn.linear_model import LinearRegression, LogisticRegression

    return LinearRegression(), LogisticRegression(tol=1e-12, solver="newton-cholesky")


def our_model(outcome_model, propensity_model, **keywords):
    return ProfitAlignedCATE.from_formula(
        "y ~ x",
        confounded(),
        treatment="w",
        distribution="uniform",
        outcome_model=outcome_model,
        propensity_model=propensity_model,
        controls="x + z",
        **keywords,
    )


if __name__ == "__main__":
    import doubleml

    data = confounded()
    fold = our_model(*learners())._experiment.rows("folds").fold
    irm = doubleml.DoubleMLIRM(doubleml.DoubleMLData(data, "y", "w"), *learners())
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    irm.set_sample_splitting(splits).fit()
    table = irm.cate(data.assign(one=1.0)[["one", "x"]]).summary
    irm.sensitivity_analysis(cf_y=0.04, cf_d=0.07, rho=0.8, null_hypothesis=1.5)
    bounds = irm.sensitivity_params
    treated = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(data, "y", "w"), *learners(), score="ATTE"
    )
    treated.set_sample_splitting(splits).fit()
    figures = {
        "doubleml": doubleml.__version__,
        "params": table["coef"].tolist(),
        "bse": table["std err"].tolist(),
        "ate": [irm.coef[0], irm.se[0]],
        "att": [treated.coef[0], treated.se[0]],
        "bounds": [bounds["theta"][end][0] for end in ("lower", "upper")],
        "limits": [bounds["ci"][end][0] for end in ("lower", "upper")],
        "robustness_value": bounds["rv"][0],
        "benchmark": irm.sensitivity_benchmark(["x"]).iloc[0].to_dict(),
    }
    STORED.write_text(json.dumps(figures, indent=1) + "\n")
