"""From a raw trial to a decision, a page for a manager, and a list of customers."""

import tempfile
from pathlib import Path

from pacate import BayesianCATE
from pacate.datasets import make_campaign

# A catalogue was mailed at random. It costs 0.50, and the shop keeps 30% of a sale.
trial = make_campaign(rng=0).drop(columns="tau")  # the truth, which no real file has
res = BayesianCATE.from_formula(
    "spend ~ .", trial, treatment="mailed", margin=0.3, cost=0.5
).fit()

report = res.report()
print(report)
report.save(page := Path(tempfile.mkdtemp(), "report.html"))
print(f"\nThe page is at {page}")

customers = make_campaign(10_000, rng=1)
chosen = customers[res.recommend(customers, budget=500)]
print(f"A budget of 500 mails {len(chosen):,} of {len(customers):,} new customers.")
