"""What targeting rules earn on real trials, and lose on effects planted in them.

    python examples/benchmark/real_trials.py path/to/trials [--part planted]

The folder holds one CSV file for each trial, with the outcome y, the treatment w
(or the offer z), covariates x_*, and perhaps cluster and block. Needs the extras peers
and boosting. The manual's page on real trials defines the figures.
"""

import argparse
import os
import pickle
import pkgutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import trials
from peers import PEERS
from threadpoolctl import threadpool_limits

import pacate


def bayesian(split):
    """The default rule, on the columns as they are in the file."""
    formula = "y ~ " + " + ".join(trials.covariates(split.train))
    res = pacate.BayesianCATE.from_formula(
        formula, split.raw_train, cost=split.average, **trials.keywords(split.train)
    ).fit()
    return res.predict(split.raw_test)


def tidy_fit(build, split, **keywords):
    keywords.update(trials.keywords(split.train), cost=split.average)
    model = build.from_formula(trials.formula(split.train), split.train, **keywords)
    return model.fit(progress=False)


def boosted(split):
    from pacate.boosting import BoostedCATE

    return tidy_fit(BoostedCATE, split).predict(split.test)


def shrunk(split):
    res = tidy_fit(pacate.ProfitAlignedCATE, split, outcome_model="linear")
    return res.shrink().predict(split.test)


def plain(split):
    return tidy_fit(pacate.ProfitAlignedCATE, split).predict(split.test)


METHODS = {method.__name__: method for method in (bayesian, boosted, shrunk, plain)}
METHODS.update(PEERS)


def cached(folder, name, compute):
    """Keep a result on disk, so that a long run can be resumed or extended."""
    if folder is None:
        return compute()
    path = folder / f"{name.replace(':', '.')}.pickle"
    if not path.exists():
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(compute()))
        draft.rename(path)
    return pickle.loads(path.read_bytes())


def measure(path, seed, args):
    """Return a row for each split and method. Each is fitted once, for all costs."""
    trial, rows = path.name.split(".")[0], []
    key = f"{args.part}-{trial}-{seed}"
    make = trials.real_splits if args.part == "real" else trials.planted_splits
    rng = np.random.default_rng([seed, *path.name.encode()])
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")  # a fit that warns counts like any other
        splits = cached(args.cache, key, lambda: list(make(path, rng)))
        for name in args.methods:
            method = METHODS.get(name) or pkgutil.resolve_name(name)

            def figures(method=method):
                return [split.judge(np.asarray(method(split))) for split in splits]

            found = cached(args.cache, f"{key}-{name}", figures)
            for split, figure in zip(splits, found, strict=True):
                rows.append((trial, seed, split.shape, name, figure))
    return pd.DataFrame(rows, columns=["trial", "seed", "shape", "method", "figure"])


def report(figures, part):
    table = figures.pivot_table("figure", "trial", "method", sort=False)
    gaps = table.rsub(table.iloc[:, 0], axis=0)
    summary = {
        "mean": table.mean(),
        f"{table.columns[0]} less it": gaps.mean(),
        "  paired se": gaps.sem(),
    }
    if part == "real":
        print("Gain over the blanket rule, in thousandths of the outcome's sd")
        summary["worst trial"] = table.min()
        summary["first 13"] = table[table.index.isin(trials.FIRST)].mean()
        summary["later 10"] = table[table.index.isin(trials.LATER)].mean()
        by_seed = figures.pivot_table("figure", ["seed", "trial"], "method")
        summary.update(by_seed.groupby("seed").mean().T.add_prefix("splits "))
    else:
        print("Regret, in thousandths of the outcome's sd")
        summary.update(figures.pivot_table("figure", "method", "shape", sort=False))
        if "lasso" in table:
            summary["over the lasso's"] = table.mean() / table.lasso.mean()
    print(table.round(1).to_string(), end="\n\n")
    print(pd.DataFrame(summary).T[table.columns].round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", choices=["real", "planted"], default="real")
    parser.add_argument(
        "--trials",
        nargs="+",
        help="by default the headline ones, or all if none is there",
    )
    parser.add_argument(
        "--methods",
        nargs="+",
        default=list(METHODS),
        help=f"of {', '.join(METHODS)}; or module:function, from a split to effects",
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--cache", type=Path, help="a folder for splits and results")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    args = parser.parse_args()
    paths = {
        path.name.split(".")[0]: path for path in sorted(args.folder.glob("*.csv*"))
    }
    headline = trials.FIRST + (trials.LATER if args.part == "real" else [])
    names = args.trials or [name for name in headline if name in paths] or paths
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        parts = [
            pool.submit(measure, paths[name], seed, args)
            for seed in args.seeds
            for name in names
        ]
        report(pd.concat(part.result() for part in parts), args.part)
