"""Store rules in a new format version, with what the fits themselves predicted.

    python tests/stored/make.py

It never replaces a file: those stand for what users have kept.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from helpers import arms_model, bayesian, model, raw_trial, three_arms, trial

from pacate import DoseCATE, ProfitAlignedCATE
from pacate._io.rule_json import VERSION
from pacate.boosting import BoostedCATE
from pacate.neural import NeuralCATE

TERMS = (
    "center(x) * C(region, Sum) + bs(z, df=4) + standardize(np.log1p(week)) "
    "+ cr(price, df=3, constraints='center') + cc(weight, df=2, constraints='center') "
    "+ I(store > 30)"
)


def store_offers_and_doses(folder):
    data = trial().round(3)
    data = data.assign(took=data.w * (data.week > 5 * data.z), dose=data.w * data.price)
    design = {"dose": "dose", "cost": 1, "sigma": np.inf}
    fits = {
        "takeup": model(data, takeup="took", cost="price").fit(),
        "dose": DoseCATE.from_formula("y ~ x", data, **design).fit(),
        "dose_formula": DoseCATE.from_formula(
            "y ~ x", data, response="quadratic", **design
        ).fit(),
    }
    expected = {}
    for name, res in fits.items():
        res.export(folder / f"{name}.json")
        expected[name] = [
            res.predict(data[:8]).tolist(),
            res.recommend(data[:8], budget=3).tolist(),
        ]
    (folder / "expected_offers.json").write_text(json.dumps(expected) + "\n")


def store_bayesian(folder):
    data = raw_trial(4000)
    lift = (data.joined > "2021-03") + data.age.isna() + data.member * data.age / 40
    data = data.assign(y=data.y + data.w * lift.fillna(1), worth=data.customer_id % 3)
    offered = data.assign(took=data.w * (data.channel != "Phone") * (data.worth > 0))
    fits = {
        "bayesian": bayesian(data, "y ~ .", margin="worth"),
        "bayesian_takeup": bayesian(offered, "y ~ . - worth", takeup="took"),
    }
    data[:20].to_csv(folder / "raw_rows.csv", index=False)
    expected = {}
    for name, res in fits.items():
        res.export(folder / f"{name}.json")
        expected[name] = [
            res.predict(data[:20]).fillna(-99).tolist(),
            res.recommend(data[:20], budget=3).tolist(),
        ]
    (folder / "expected_raw.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"v{VERSION}")
    folder.mkdir(exist_ok=True)
    if not (folder / "dose.json").exists():
        store_offers_and_doses(folder)
    if not (folder / "bayesian.json").exists():
        store_bayesian(folder)
    if (folder / "expected.json").exists():
        sys.exit()
    data = trial().round(3)
    design = {"treatment": data.w, "cost": 1.0}
    stepped = data.assign(y=data.y + data.w * (data.region == "east") * (data.z > 2))
    fits = {
        "linear": model(data, f"y ~ {TERMS}", sigma=3, cost="price").fit(),
        "arms": arms_model(three_arms(), cost={"mail": "price", "call": 0.8}).fit(),
        "matrix": ProfitAlignedCATE(data.y, data[["x", "z"]], **design).fit(),
        "network": NeuralCATE.from_formula(
            "y ~ x + region", data, hidden=[4], batch_norm=True, dropout=0.1, **design
        ).fit(),
        "shrunk": model(data).fit().shrink(),
        "boosted": BoostedCATE.from_formula(
            "y ~ x + z + region", stepped, **design
        ).fit(),
    }
    rows, expected = data[:8], {}
    rows.to_csv(folder / "rows.csv", index=False)
    for name, res in fits.items():
        res.export(folder / f"{name}.json")
        expected[name] = {
            "predict": res.predict(rows).to_numpy().tolist(),
            "calibrated": res.predict(rows, calibrated=True).to_numpy().tolist(),
            "recommend": res.recommend(rows, budget=3).tolist(),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
