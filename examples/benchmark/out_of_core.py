"""Fit, evaluate and list Parquet files larger than memory, on two workers of 2 GB.

    python examples/benchmark/out_of_core.py [--rows 20000000] [--linear]

Needs the extra dask, and 160 bytes of temporary disk space a row.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from pacate import BayesianCATE, ProfitAlignedCATE

PARTITION = 500_000
TRUTH = pd.Series(np.linspace(-0.3, 0.3, 19)).add_prefix("x")


def partition(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((PARTITION, len(TRUTH)))).add_prefix("x")
    w = rng.integers(0, 2, PARTITION, dtype=np.int8)
    return data.assign(y=w * (1 + data @ TRUTH) + rng.standard_normal(PARTITION), w=w)


def read(path, first, log):
    if path == first:
        with log.open("a") as file:
            file.write(".")
    return pd.read_parquet(path)


def peak_gigabytes():
    import resource  # not on Windows; Linux counts in kilobytes

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--linear", action="store_true", help="not the default model")
    args = parser.parse_args()
    parts = max(args.rows // PARTITION, 1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, memory_limit="2GB", **options) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.nthreads())
        dd.from_map(partition, range(parts)).to_parquet(folder, write_index=False)
        files = sorted(Path(folder).glob("*.parquet"))
        log = Path(folder, "reads.txt")
        data = dd.from_map(
            partial(read, first=files[0], log=log), files, meta=partition(0)[:0]
        )

        def timed(step, work):
            log.write_text("")
            start, result = time.perf_counter(), work()
            scans = len(log.read_text())
            print(
                f"{step:28}{time.perf_counter() - start:6.0f} s {scans:3} scans",
                flush=True,
            )
            return result

        formula = "y ~ " + " + ".join(TRUTH.index)
        build = ProfitAlignedCATE if args.linear else BayesianCATE
        design = {"treatment": "w", "propensity": 0.5, "cost": 1.0}
        res = timed("fit", lambda: build.from_formula(formula, data, **design).fit())
        # New rows, a tenth as many.
        holdout = dd.from_map(partition, range(parts, parts + max(parts // 10, 1)))
        print("Verdict:", timed("report", lambda: res.report(holdout)).verdict)
        budget = res.nobs / 10
        listed = timed(
            "list under a budget",
            lambda: res.recommend(data, budget=budget).sum().compute(),
        )
        print(f"{res.nobs:,} rows; a budget of {budget:,.0f} lists {listed:,}")
        new = partition(2 * parts)
        truth = 1 + new[TRUTH.index] @ TRUTH
        error = np.sqrt(np.mean((res.predict(new) - truth) ** 2))
        print(f"Root mean square error of the effects: {error:.4f}")
        print(
            f"Peak memory of a worker: {max(client.run(peak_gigabytes).values()):.2f} "
            "GB"
        )
        print(f"Peak memory of the client: {peak_gigabytes():.2f} GB")
        print(f"Workers lost: {len(workers - set(client.nthreads()))}")
