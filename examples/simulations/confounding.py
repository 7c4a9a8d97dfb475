"""How often the sensitivity limits hold a rule's true profit, if a cause is hidden."""

from functools import partial

import numpy as np
import pandas as pd
from runner import arguments, simulate
from scipy import special

from pacate import ProfitAlignedCATE

PULL = 0.5  # of the hidden cause, on the treatment's log odds
PUSH = 0.4  # and on the outcome
GRID = pd.DataFrame({"x": np.linspace(-1, 1, 2001)})


def chance(x, hidden):
    return special.expit(0.6 * x + PULL * hidden)


def draw(rows, clusters, rng):
    """The effect is 1 + x. The hidden cause is -1 or 1, and shared by any cluster."""
    store = rng.integers(0, clusters, rows) if clusters else np.arange(rows)
    x, hidden = rng.uniform(-1, 1, rows), rng.choice([-1, 1], rows)[store]
    w = rng.random(rows) < chance(x, hidden)
    y = x + PUSH * hidden + w * (1 + x) + rng.normal(size=rows)
    weight = rng.uniform(0.5, 2, rows)
    return pd.DataFrame({"x": x, "w": w, "y": y, "store": store, "weight": weight})


def strength(listed):
    """Return the true cf_y, cf_d and rho for a list on the grid, by quadrature."""
    hidden = np.array([-1, 1])[:, None]
    treated = chance(GRID.x.to_numpy(), hidden)
    long = np.array([1 - treated, treated])  # arm, hidden cause, x
    short = long.mean(axis=1, keepdims=True)
    unseen = PUSH * (hidden - (long * hidden).mean(axis=1, keepdims=True) / short)
    sign = np.array([-1, 1])[:, None, None]

    def mean(values):
        return (long * values).sum(axis=0).mean()

    alpha, alpha_short = sign * listed / long, sign * listed / short
    extra = alpha - alpha_short
    return {
        "cf_y": mean(unseen**2) / (1 + mean(unseen**2)),
        "cf_d": mean(extra**2) / mean(alpha**2),
        "rho": mean(unseen * extra) / np.sqrt(mean(unseen**2) * mean(extra**2)),
    }


def covers(rows, clusters, keywords, share, rng):
    design = {"treatment": "w", "cost": 1, "propensity_model": "logit", **keywords}
    trial = draw(rows, clusters, rng)
    res = ProfitAlignedCATE.from_formula("y ~ x", trial, sigma=np.inf, **design).fit()
    found = res.evaluate(draw(rows, clusters, rng), share=share)
    listed = res.recommend(GRID, share=share).to_numpy(float)
    truth, true = np.mean(listed * GRID.x), strength(listed)

    def holds(**confounder):
        lower, upper = found.sensitivity(**confounder).conf_int()
        return lower.iloc[0] <= truth <= upper.iloc[0]

    lower, upper = found.conf_int()
    return {
        "plain interval": lower <= truth <= upper,
        "rho of 1": holds(**{**true, "rho": 1}),
        "true rho": holds(**true),
    }


CELLS = {
    "plain": (4000, 0, {}, None),
    "weights and a limit": (4000, 0, {"weights": "weight"}, 0.3),
    "clusters": (4000, 200, {"groups": "store"}, None),
}

if __name__ == "__main__":
    args = arguments(__doc__, 1000)
    for name, cell in CELLS.items():
        if args.only in name:
            shares = simulate(partial(covers, *cell), name, args).mean()
            print(f"{name:22}", shares.round(3).to_dict(), flush=True)
