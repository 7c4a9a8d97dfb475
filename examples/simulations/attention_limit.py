"""Find how few effective rows make intervals fail. This sets LowAttentionWarning.

python examples/simulations/attention_limit.py [--draws 12000]
"""

import numpy as np
import pandas as pd
from runner import arguments, simulate

from pacate import ProfitAlignedCATE
from pacate.exceptions import NotApplicableError


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def fit(rng, x, truth, sigma):
    w = rng.integers(0, 2, len(x))
    y = (w - 0.5) * (x @ truth) + between(rng, 0.02, 2) * rng.normal(size=len(x))
    res = ProfitAlignedCATE(
        y, x, treatment=w, propensity=0.5, cost=1, sigma=sigma
    ).fit()
    return res, (abs(res.params - truth) < 1.96 * res.bse).to_numpy()


def all_rows(rng):
    """A correct formula, with random size, noise, cost and sigma."""
    rows, k = int(between(rng, 100, 5000)), rng.choice([2, 4, 8])
    x = np.c_[np.ones(rows), rng.normal(size=(rows, k - 1))]
    truth = np.r_[rng.uniform(1, 2.5), np.full(k - 1, (k - 1) ** -0.5)]
    res, inside = fit(rng, x, truth, between(rng, 0.05, 2))
    try:
        joint = res.wald_test((np.eye(k), truth)).pvalue > 0.05
    except NotApplicableError:
        return {}
    return {"by": res.effective_nobs / k, "each": inside.mean(), "joint": float(joint)}


def last_column(rng, column, effect):
    x = np.c_[np.ones(len(column)), rng.normal(size=len(column)), column]
    res, inside = fit(rng, x, np.array([1, 1, effect]), between(rng, 0.3, 5))
    if not res.converged:
        return {}
    root = x * np.sqrt(res.attention.to_numpy())[:, None]
    leverage = (np.linalg.qr(root)[0] ** 2).sum(axis=1).max()
    return {"by": leverage, "its interval": float(inside[-1])}


def small_category(rng):
    """Two thousand rows, of which 2 to 100 have a coefficient of their own."""
    return last_column(rng, np.arange(2000) < int(between(rng, 2, 100)), 0.3)


def skewed_covariate(rng):
    """A log-normal covariate with no effect, in 200 to 3,000 rows."""
    rows = int(between(rng, 200, 3000))
    return last_column(rng, rng.lognormal(0, rng.uniform(0.5, 2), rows), 0.0)


def far_cost(rng):
    """The cost lies in the tail of the effects, and yet many rows are effective."""
    x = np.c_[np.ones(3000), rng.normal(size=3000)]
    res, inside = fit(rng, x, np.array([rng.uniform(-4, 0), 1]), between(rng, 0.2, 1))
    if not res.converged or res.effective_nobs < 40:
        return {}
    return {"by": (4 * res.sigma * res.attention).sum() / 2, "each": inside.mean()}


if __name__ == "__main__":
    args = arguments(__doc__.splitlines()[0], 12_000)
    leverages = [0, 0.05, 0.1, 0.2, 0.3, 0.5, 1.001]
    for name, cell, edges in [
        ("Effective rows per column", all_rows, [0, 5, 10, 20, 50, 100, np.inf]),
        ("Total attention per column", far_cost, [0, 2, 5, 10, 20, 50, np.inf]),
        ("Highest leverage, small category", small_category, leverages),
        ("Highest leverage, skewed covariate", skewed_covariate, leverages),
    ]:
        if args.only in name:
            found = simulate(cell, name, args).dropna()
            groups = found.groupby(pd.cut(found.pop("by"), edges), observed=True)
            table = (100 * groups.mean()).round(1).assign(fits=groups.size())
            print(f"Coverage in %\n{table.rename_axis(name)}\n")
