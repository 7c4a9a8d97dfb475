"""Other ways to predict effects, each set as a careful user would set it.

Each takes a split, and returns its predictions for the test rows.
"""

import numpy as np
import pandas as pd
import trials
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import GroupKFold
from sklearn.preprocessing import StandardScaler


def matrices(split):
    """Return standardised covariates of the training rows and the test rows."""
    both = trials.dummies(pd.concat([split.train, split.test])).to_numpy()
    x, new = np.split(both, [len(split.train)])
    scaler = StandardScaler().fit(x)
    return scaler.transform(x), scaler.transform(new)


def folds(train):
    """Five folds that keep clusters whole."""
    unit = pd.factorize(train.get("cluster", train.index))[0]
    fold = np.random.default_rng(0).permutation(unit.max() + 1)[unit] % 5
    return list(GroupKFold(5).split(train, groups=fold))


def with_baseline(split):
    """Return both matrices with a predicted outcome, and that prediction alone.

    It is the mean of a ridge regression and small trees, cross-fitted.
    """
    from lightgbm import LGBMRegressor
    from sklearn.ensemble import VotingRegressor
    from sklearn.linear_model import RidgeCV

    (x, new), y = matrices(split), split.train.y.to_numpy()
    trees = LGBMRegressor(num_leaves=8, learning_rate=0.05, n_jobs=1, verbose=-1)
    ridge = RidgeCV(np.logspace(0, 6, 13), gcv_mode="svd")
    baseline, later = np.empty(len(x)), np.zeros(len(new))
    for train, test in folds(split.train):
        model = VotingRegressor([("trees", trees), ("ridge", ridge)])
        baseline[test] = model.fit(x[train], y[train]).predict(x[test])
        later += model.predict(new) / 5
    return np.c_[x, baseline], np.c_[new, later], baseline


def lasso(split):
    """The cross-validated lasso, on doubly robust outcomes."""
    x, new = matrices(split)
    return LassoCV(cv=folds(split.train)).fit(x, split.ystar).predict(new)


def logit(split):
    """A penalised logit with the treatment as one column; else the average effect."""
    train = split.train
    if train.y.nunique() > 2:
        return np.full(len(split.test), split.average)
    x, new = matrices(split)
    free = 100  # a column this large is all but unpenalised
    model = LogisticRegressionCV(
        Cs=np.logspace(-4, 1, 6),
        cv=folds(train),
        scoring="neg_log_loss",
        solver="newton-cholesky",
    ).fit(np.c_[x, free * (train.w - train.e)], train.y > train.y.min())
    treated, control = (
        model.predict_proba(np.c_[new, free * (w - split.test.e)])[:, 1] for w in (1, 0)
    )
    return np.ptp(train.y) * (treated - control)


def forest(split):
    """EconML's causal forest on centred outcomes, with large leaves."""
    from econml.grf import CausalForest

    train, (x, new, baseline) = split.train, with_baseline(split)
    model = CausalForest(
        min_samples_leaf=max(50, len(x) // 50),
        max_features=0.5,
        inference=False,
        n_jobs=1,
        random_state=0,
    )
    return model.fit(x, train.w - train.e, train.y - baseline).predict(new).ravel()


def bcf(split):
    """stochtree's Bayesian causal forest, with the known propensities.

    The outcome is centred by its prediction, so that 50 prognostic trees suffice.
    """
    from stochtree import BCFModel

    train, (x, new, baseline) = split.train, with_baseline(split)
    model, varies = BCFModel(), train.e.nunique() > 1
    model.sample(
        X_train=x,
        Z_train=train.w.to_numpy(float),
        y_train=train.y.to_numpy() - baseline,
        propensity_train=train.e.to_numpy(),
        num_gfr=5,
        num_burnin=20,
        num_mcmc=100,
        general_params={
            "random_seed": 0,
            "num_threads": 1,
            "propensity_covariate": "prognostic" if varies else "none",
        },
        prognostic_forest_params={"num_trees": 50},
        treatment_effect_forest_params={"num_trees": 50},
    )
    ones, chances = np.ones(len(new)), split.test.e.to_numpy()
    return np.ravel(model.predict(new, ones, chances, type="mean", terms="cate"))


PEERS = {peer.__name__: peer for peer in (logit, forest, lasso, bcf)}
