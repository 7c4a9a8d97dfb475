"""A campaign from start to finish: fit, test, evaluate, target, export, score.

    python examples/hillstrom_campaign.py path/to/hillstrom.csv

The data are Kevin Hillstrom's MineThatData e-mail experiment (2008). We ask whom
to send the women's e-mail, supposing that it must bring 0.04 visits to pay.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from verdict import verdict

import pacate

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("path", type=Path, help="the Hillstrom CSV file")
parser.add_argument("--output", type=Path, default=Path("output"))
args = parser.parse_args()

data = pd.read_csv(args.path).query("segment != 'Mens E-Mail'")
train = data.sample(frac=0.6, random_state=0)
holdout = data.drop(train.index)

model = pacate.ProfitAlignedCATE.from_formula(
    "visit ~ recency + np.log(history) + mens + womens + newbie",
    train,
    treatment="segment",
    control="No E-Mail",
    propensity=0.5,
    cost=0.04,
    outcome_model="linear",
)
res = model.fit()
print(res.summary(), end="\n\n")
for terms in (["mens", "womens"], ["recency", "history", "newbie"]):
    print(
        f"The effect does not vary with {terms}: p = "
        f"{res.test_heterogeneity(terms).pvalue:.3g}"
    )

profit = res.evaluate(holdout)
print("", profit.summary(), "", sep="\n")
for name, sigma in [("sigma = 0.03", 0.03), ("least squares", np.inf)]:
    if sigma != res.sigma:
        rival = model.select_sigma([sigma]).fit().evaluate(holdout)
        print(verdict("the default rule", name, profit.compare(rival)))

args.output.mkdir(parents=True, exist_ok=True)
res.export(args.output / "womens_email.json")

# In production only the file is needed. The budget is in the cost's units.
rule = pacate.load(args.output / "womens_email.json")
customers = holdout[rule.columns]
scored = customers.assign(
    effect=rule.predict(customers), mail=rule.recommend(customers, budget=0.04 * 2000)
)
scored.to_csv(args.output / "mailing_list.csv")
print(f"\nA budget of 2,000 e-mails goes to {scored.mail.sum():,} customers:")
print(scored.groupby("mail").mean().round(3))
