"""How often the 5% test of heterogeneity rejects when the treatment is drawn afresh.

Each trial keeps its outcome and covariates. The treatment is shuffled among its rows,
or its clusters, within its blocks. No effect exists then, so 5% is the right answer.
"""

import os
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
from runner import arguments, simulate

from pacate import ProfitAlignedCATE
from pacate.exceptions import NotApplicableError

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmark"))
from trials import formula, read_trial, redrawn, tidied

METHODS = ("auto", "asymptotic")


@cache
def prepared(path):
    data = tidied(read_trial(path))
    text = data.select_dtypes(exclude="number").columns
    return data.astype(dict.fromkeys(text, "category")), formula(data)


def rejections(res, **keywords):
    try:
        return {
            method: res.test_heterogeneity(method=method, **keywords).pvalue < 0.05
            for method in METHODS
        }
    except NotApplicableError:
        return dict.fromkeys(METHODS, np.nan)


def placebo(path, keywords, rng):
    data, terms = prepared(path)
    model = ProfitAlignedCATE.from_formula(
        terms,
        redrawn(data, rng),
        treatment="w",
        groups="cluster" if "cluster" in data else None,
        strata="block" if "block" in data else None,
        **keywords,
    )
    return rejections(model.fit(progress=False))


def clean(rows, columns, slope, rng):
    x, w = rng.normal(size=(rows, columns)), rng.integers(0, 2, rows)
    y = x[:, 0] + w * (1 + slope * x[:, 0]) + rng.normal(size=rows)
    exog = np.column_stack([np.ones(rows), x])
    model = ProfitAlignedCATE(y, exog, treatment=w, cost=1, outcome_model="linear")
    return rejections(model.fit(progress=False))


def cells():
    # The default p-value does not depend on sigma, and least squares is quickest.
    for path in sorted(Path(os.environ["PACATE_DATA"], "trials").glob("*.csv*")):
        name = path.name.split(".")[0]
        yield f"{name}, unadjusted", partial(placebo, path, {"sigma": np.inf})
        adjusted = {"sigma": np.inf, "outcome_model": "linear"}
        yield f"{name}, linear", partial(placebo, path, adjusted)
    for rows, columns, slope in [(500, 2, 0.25), (2000, 10, 0.17), (10_000, 5, 0.07)]:
        yield f"power, {rows} x {columns}", partial(clean, rows, columns, slope)


if __name__ == "__main__":
    args = arguments(__doc__, 1000)
    print(f"{'':36} default  Wald  no test")
    for name, cell in cells():
        if args.only in name:
            found = simulate(cell, name, args).astype(float)
            default, wald = 100 * found.mean()
            print(
                f"{name:36} {default:7.1f} {wald:5.1f} {found.auto.isna().sum():8}",
                flush=True,
            )
