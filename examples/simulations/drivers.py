"""Whether the default rule's drivers and intervals can be believed, on real trials.

With the treatment redrawn there is no effect, so any confident driver is false. With an
effect planted, each row's true effect is known. PACATE_DATA names the folder of data.
"""

import os
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from runner import arguments, simulate

from pacate import BayesianCATE

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmark"))
import trials

read_trial = cache(trials.read_trial)


def fit(data):
    formula = "y ~ " + " + ".join(trials.covariates(data))
    return BayesianCATE.from_formula(formula, data, **trials.keywords(data)).fit()


def some_rows(path, rng):
    data = read_trial(path)
    return data[next(trials.training_masks(data, rng))]


def false_driver(path, rng):
    drivers = fit(trials.redrawn(some_rows(path, rng), rng)).drivers
    others = drivers[~drivers.index.str.match("baseline (?!.*x_)")]
    return {"false driver": (others.probability > 0.9).any()}


def coverage(path, shape, rng):
    spread = rng.choice(trials.SPREADS)
    data, effect = trials.planted_trial(some_rows(path, rng), shape, spread, rng)
    res = fit(data)
    lower, upper = res.get_prediction().conf_int().T
    with tempfile.TemporaryDirectory() as folder:
        res.export(file := Path(folder, "rule.json"))
        size = file.stat().st_size
    covered = np.mean((lower <= effect) & (effect <= upper))
    return {"covered": covered, "bytes": size, "query": len(res.to_sql("t"))}


if __name__ == "__main__":
    args = arguments(__doc__, 20)
    folder, found = Path(os.environ["PACATE_DATA"], "trials"), {}
    for name in trials.FIRST + trials.LATER:
        (path,) = folder.glob(f"{name}.csv*")
        cells = {"redrawn": partial(false_driver, path)}
        cells.update({shape: partial(coverage, path, shape) for shape in trials.SHAPES})
        for kind, cell in cells.items():
            if args.only in f"{name}, {'redrawn' if kind == 'redrawn' else 'planted'}":
                found[kind, name] = simulate(cell, f"{name}, {kind}", args)
    found = pd.concat(found, names=["effect", "trial"]).astype(float)
    for by in ("effect", "trial"):
        print(found.groupby(by).mean().round(3).to_string(), end="\n\n")
    print(found.agg(["mean", "max"]).round(3))
