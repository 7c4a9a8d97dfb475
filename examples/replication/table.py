"""The paper's table: profit and squared error of each method on the complex design."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pacate import ProfitAlignedCATE
from pacate.datasets import make_complex

COST = 1.0
X = [f"x{j}" for j in range(1, 11)]
FORMULA = "y ~ " + " + ".join(X)
DESIGN = {"treatment": "w", "propensity": 0.5, "cost": COST}
TEST_ROWS = 50_000


def linear(train, test, seed, calibrated=False, sigma="cv", **choice):
    model = ProfitAlignedCATE.from_formula(FORMULA, train, sigma=sigma, **DESIGN)
    fit = model.select_sigma(progress=False, **choice).fit if choice else model.fit
    return fit(progress=False).predict(test, calibrated)


def network(train, test, seed, **keywords):
    import torch

    from pacate.neural import NeuralCATE

    torch.set_num_threads(1)
    model = NeuralCATE.from_formula(FORMULA, train, rng=seed, **DESIGN, **keywords)
    return model.fit(progress=False).predict(test)


def xgboost(train, test, seed):
    """Fit the transformed outcome, choosing depth and rounds on a fifth of the rows."""
    from xgboost import XGBRegressor

    x, target = train[X].to_numpy(), (train.y * (4 * train.w - 2)).to_numpy()
    cut = len(x) * 4 // 5
    fits = [
        XGBRegressor(
            n_estimators=2000,
            learning_rate=0.05,
            max_depth=depth,
            subsample=0.7,
            min_child_weight=20,
            max_bin=64,
            early_stopping_rounds=50,
            n_jobs=1,
            random_state=seed,
        ).fit(x[:cut], target[:cut], eval_set=[(x[cut:], target[cut:])], verbose=False)
        for depth in (4, 7, 10)
    ]
    return min(fits, key=lambda fit: fit.best_score).predict(test[X].to_numpy())


def causal_forest(train, test, seed):
    """Honest trees with leaves of 5 and all features, which beat coarser settings."""
    from econml.grf import CausalForest

    forest = CausalForest(100, inference=False, n_jobs=1, random_state=seed)
    return forest.fit(train[X].to_numpy(), train.w, train.y).predict(
        test[X].to_numpy()
    )[:, 0]


def doubly_robust(seed):
    from sklearn.dummy import DummyClassifier
    from sklearn.linear_model import LinearRegression

    return {
        "model_regression": LinearRegression(),
        "model_propensity": DummyClassifier(),
        "random_state": seed,
    }


def dr_learner(train, test, seed):
    from econml.dr import LinearDRLearner

    learner = LinearDRLearner(**doubly_robust(seed))
    learner.fit(train.y.to_numpy(), train.w.to_numpy(), X=train[X].to_numpy())
    return learner.effect(test[X].to_numpy())


def policy_forest(train, test, seed):
    """A policy with no effects: its decisions are returned as booleans."""
    from econml.policy import DRPolicyForest

    forest = DRPolicyForest(n_jobs=1, **doubly_robust(seed))
    net = (train.y - COST * train.w).to_numpy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not all column names are strings")
        forest.fit(net, train.w.to_numpy(), X=train[X].to_numpy())
    return forest.predict(test[X].to_numpy()) == 1


# name: (label, method, the paper's profit and squared error)
METHODS = {
    "all": (
        "Treat all",
        lambda train, test, seed: np.ones(len(test), bool),
        -0.004,
        None,
    ),
    "ols": ("OLS", partial(linear, sigma=np.inf), 0.262, 1.496),
    "mse": (
        "Linear, best MSE",
        partial(linear, criterion="mse", rule="best"),
        0.270,
        1.495,
    ),
    "profit": ("Linear, best profit", partial(linear, rule="best"), 0.318, 2.813),
    "default": ("Linear, default call", linear, None, None),
    "calibrated": ("Linear, calibrated", partial(linear, calibrated=True), None, None),
    "dr": ("LinearDRLearner", dr_learner, None, None),
    "xgboost": ("XGBoost", xgboost, 0.283, 1.184),
    "forest": ("Causal forest", causal_forest, 0.309, 1.355),
    "policy": ("DRPolicyForest", policy_forest, None, None),
    "network": ("Network, default", network, 0.512, 0.062),
    "network-dr": (
        "Network, doubly robust",
        partial(network, outcome_model="linear"),
        None,
        None,
    ),
    "oracle": ("Oracle", lambda train, test, seed: test.tau, 0.516, 0.0),
}


def one_draw(name, draw):
    train, test = (
        make_complex(10_000, rng=draw),
        make_complex(TEST_ROWS, rng=10**6 + draw),
    )
    with threadpool_limits(1):
        start = time.process_time()
        found = np.asarray(METHODS[name][1](train, test, draw))
    seconds, gain = time.process_time() - start, test.tau - COST
    decided = found.dtype == bool
    profit = (gain * (found if decided else found >= COST)).mean()
    return {
        "profit": profit,
        "regret": gain.clip(lower=0).mean() - profit,
        "mse": np.nan if decided else ((found - test.tau) ** 2).mean(),
        "seconds": seconds,
    }


def run(names, draws, jobs, folder):
    """Run each method, keeping its draws in a file so that a run can be resumed."""
    rows = {}
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        for name in names:
            path = folder / f"{name}-{draws}.csv"
            if not path.exists():
                found = pool.map(partial(one_draw, name), range(draws))
                pd.DataFrame(found).to_csv(path, index=False)
            found = pd.read_csv(path)
            label, _, profit, mse = METHODS[name]
            rows[label] = {
                "profit": found.profit.mean(),
                "profit sd": found.profit.std(),
                "paper profit": profit,
                "below oracle": found.regret.mean(),
                "mse": found.mse.mean(),
                "mse sd": found.mse.std(),
                "paper mse": mse,
                "seconds": found.seconds.mean(),
            }
    return pd.DataFrame(rows, dtype=float).T
