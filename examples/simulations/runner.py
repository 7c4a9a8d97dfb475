"""Run a simulation's draws on all cores."""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits


def arguments(description, draws):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=draws)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument(
        "--only", default="", help="run the cells with this in the name"
    )
    return parser.parse_args()


def _draw(cell, seed):
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")  # a draw that warns counts like any other
        return cell(np.random.default_rng(seed))


def simulate(cell, name, args):
    """Return one row for each draw. Every cell has seeds of its own."""
    seeds = [[draw, *name.encode()] for draw in range(args.draws)]
    with ProcessPoolExecutor(args.jobs) as pool:
        return pd.DataFrame(pool.map(partial(_draw, cell), seeds, chunksize=20))
