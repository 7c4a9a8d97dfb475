"""Reproduce the figures and the table of Timoshenko and Waisman.

    python examples/replication [--quick]

Needs the extras plot, torch and peers. Finished methods are kept in the output
folder; delete their files to run them again.
"""

import argparse
import os
from pathlib import Path

import table

if __name__ == "__main__":
    import figures

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="2 draws, not 100")
    parser.add_argument("--only", nargs="+", choices=["figures", *table.METHODS])
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=Path("output/replication"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    chosen = args.only or ["figures", *table.METHODS]
    if "figures" in chosen:
        figures.save_all(args.output, 50 if args.quick else 1000)
        print(f"The figures are in {args.output}.")
    if names := [name for name in chosen if name != "figures"]:
        found = table.run(names, 2 if args.quick else 100, args.jobs, args.output)
        print(found.to_string(float_format="{:.4f}".format, na_rep=""))
