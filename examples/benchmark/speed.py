"""Time pacate beside its peers, from building the model to reading its errors.

    python examples/benchmark/speed.py [--only Bayesian] [--turns 5]
    python examples/benchmark/speed.py --growth

Needs the extras boosting and plot, and an otherwise idle machine with 8 GB of memory.
Rivals take turns. Each ratio is the median over the turns, with its range.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import lightgbm
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

from pacate import BayesianCATE, DoseCATE, ProfitAlignedCATE
from pacate.boosting import BoostedCATE


class Trial:
    """Normal covariates after a constant. The effect is curved in one index of them."""

    def __init__(self, rows, columns=20):
        rng = np.random.default_rng(0)
        self.x = rng.standard_normal((rows, columns))
        self.x[:, 0] = 1
        index = self.x[:, 1:].sum(axis=1) / np.sqrt(columns - 1)
        effect = 1 + index - 0.25 * index**2
        w, dose = rng.integers(0, 2, rows), rng.uniform(0, 2, rows)
        untreated = self.x[:, 1] + rng.standard_normal(rows)
        y = untreated + w * effect
        chance = special.expit(-2 + self.x[:, 1] + 0.3 * w * effect)
        self.inputs = pd.DataFrame(self.x[:, 1:]).add_prefix("x")
        self.terms = " + ".join(self.inputs)
        self.data = self.inputs.assign(
            w=w,
            y=y,
            bought=1 * (rng.random(rows) < chance),
            dose=dose,
            response=untreated + dose * (1 + 0.3 * self.x[:, 2]) - 0.5 * dose**2,
            score=y * (4 * w - 2),
        )

    def fit(self, model, outcome="y", cost=1.0, **keywords):
        keywords = keywords if model is DoseCATE else {"treatment": "w", **keywords}
        formula = f"{outcome} ~ {self.terms}"
        built = model.from_formula(formula, self.data, cost=cost, **keywords)
        res = built.fit(progress=False)
        getattr(res, "bse", None)
        return res

    def doses(self):
        return self.fit(DoseCATE, "response", 0.4, dose="dose")

    def arrays(self, sigma):
        y, w = self.data.y.to_numpy(), self.data.w.to_numpy()
        design = {"treatment": w, "propensity": 0.5, "cost": 1.0, "sigma": sigma}
        return ProfitAlignedCATE(y, self.x, **design).fit(progress=False).bse

    def lightgbm(self, outcome="y"):
        objective = "binary" if outcome == "bought" else "regression"
        settings = {"num_leaves": 8, "objective": objective, "verbose": -1}
        lightgbm.train(settings, lightgbm.Dataset(self.inputs, self.data[outcome]), 200)

    def formula_ols(self):
        return smf.ols(f"score ~ {self.terms}", self.data).fit(cov_type="HC0").bse

    def ols(self):
        return sm.OLS(self.data.score.to_numpy(), self.x).fit(cov_type="HC0").bse

    def gram(self):
        return self.x.T @ self.x


def cases(trial):
    """Yield each case's name, its trial, our work, the peer's name and its work."""
    bayesian = partial(trial.fit, BayesianCATE)
    yield "BayesianCATE", trial, bayesian, "LightGBM", trial.lightgbm
    binary = partial(bayesian, "bought", 0.03)
    peer = partial(trial.lightgbm, "bought")
    yield "BayesianCATE, yes or no", trial, binary, "LightGBM", peer
    fitted = []

    def report():
        fitted[:] = fitted or [bayesian()]
        fitted[0].report(progress=False)

    yield "Its report", trial, report, "its fit", bayesian
    boosted = partial(trial.fit, BoostedCATE)
    yield "BoostedCATE", trial, boosted, "LightGBM", trial.lightgbm
    linear = partial(trial.fit, ProfitAlignedCATE, outcome_model="linear")
    yield "Linear, adjusted", trial, linear, "smf.ols", trial.formula_ols
    yield "DoseCATE", trial, trial.doses, "smf.ols", trial.formula_ols
    small = Trial(10_000, 11)
    yield "10,000 x 11", small, partial(small.arrays, 0.5), "sm.OLS", small.ols
    large = Trial(1_000_000)
    yield "1,000,000 x 20", large, partial(large.arrays, "cv"), "sm.OLS", large.ols


def seconds(rivals, turns):
    """Return (rivals, turns) times, after a turn to warm up."""
    times = np.empty((turns + 1, len(rivals)))
    for turn, i in np.ndindex(times.shape):
        start = time.perf_counter()
        rivals[i]()
        times[turn, i] = time.perf_counter() - start
    return times[1:].T


def spread(ratios):
    return f"{np.median(ratios):.3g} ({ratios.min():.3g} to {ratios.max():.3g})"


def compare(only, turns):
    for name, trial, ours, peer, theirs in cases(Trial(100_000)):
        if only in name:
            repeats = turns * (10 if len(trial.x) < 100_000 else 1)
            own, other, gram = seconds([ours, theirs, trial.gram], repeats)
            print(
                f"{name:24}{np.median(own):8.3g} s {spread(own / other):>22} x {peer:9}"
                f"{np.median(own / gram):8.0f} x X'X",
                flush=True,
            )
    if only in "One row":
        one_row(Trial(20_000))


def one_row(trial):
    row = trial.inputs.iloc[0].to_dict()
    for model in (ProfitAlignedCATE, BayesianCATE, BoostedCATE):
        res = trial.fit(model)
        (times,) = seconds([partial(res.predict, row)], 300)
        size = ""
        if model is BoostedCATE:
            parts = [*res._rule.effects.derived, *res._rule.effects.arms]
            size = f", {sum(len(part.trees) for part in parts)} trees"
        print(f"One row, {model.__name__}{size}: {1e3 * np.median(times):.2f} ms")


def measured(work):
    """Return one run's time, and another's peak of megabytes beyond the input."""
    start = time.perf_counter()
    work()
    elapsed = time.perf_counter() - start
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([elapsed, peak / 1e6])


def growth(only):
    """Print time and memory on a million rows, and their ratios to a tenth of them."""
    fits = {
        "BayesianCATE": lambda trial: trial.fit(BayesianCATE),
        "BayesianCATE, yes or no": lambda trial: trial.fit(
            BayesianCATE, "bought", 0.03
        ),
        "Linear": lambda trial: trial.fit(ProfitAlignedCATE, outcome_model="linear"),
        "BoostedCATE": lambda trial: trial.fit(BoostedCATE),
        "DoseCATE": Trial.doses,
    }
    small, large = Trial(100_000), Trial(1_000_000)
    given = (large.inputs.shape[1] + 2) * 8
    for name, fit in fits.items():
        if only in name:
            tenth, whole = (measured(partial(fit, t)) for t in (small, large))
            ratios = whole / tenth
            print(
                f"{name:24}{whole[0]:7.3g} s (x {ratios[0]:.1f}){whole[1]:7.0f} MB "
                f"(x {ratios[1]:.1f}), {whole[1] / given:.1f} x the input",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="the cases with this in the name")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--growth", action="store_true", help="to a million rows")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # some fits are unadjusted on purpose
    growth(args.only) if args.growth else compare(args.only, args.turns)
