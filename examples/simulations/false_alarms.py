"""What the checks say of the real trials: as they are, and with the treatment redrawn.

A redrawn treatment is sound by construction, so a failed check of the arms is then a
false alarm. PACATE_DATA names the folder of data.
"""

import os
import sys
import warnings
from functools import cache, partial
from pathlib import Path

from runner import arguments, simulate

from pacate import BayesianCATE

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmark"))
import trials

ABOUT_ARMS = ["sample ratio", "balance", "dropped by arm", "repeated rows"]
read_trial = cache(partial(trials.read_trial, keep_gaps=True))


def checks(data):
    return (
        BayesianCATE.from_formula(
            "y ~ " + " + ".join(trials.covariates(data)),
            data,
            treatment="w",
            groups="cluster" if "cluster" in data else None,
            strata="block" if "block" in data else None,
            incomplete_strata="drop",
            outcome_model=None,
        )
        .checks()
        .table
    )


def false_alarms(path, rng):
    table = checks(trials.redrawn(read_trial(path), rng))
    return (table.status[ABOUT_ARMS] == "failed").to_dict()


if __name__ == "__main__":
    args = arguments(__doc__, 100)
    warnings.simplefilter("ignore")
    for path in sorted(Path(os.environ["PACATE_DATA"], "trials").glob("*.csv*")):
        if args.only in (name := path.name.split(".")[0]):
            alarms = simulate(partial(false_alarms, path), name, args)
            print(f"{name}: {alarms.any(axis=1).sum()} of {len(alarms)} draws fail")
            table = checks(read_trial(path))
            for check, message in table.message[table.status == "failed"].items():
                print(f"    As it is, {check} fails. {message}", flush=True)
