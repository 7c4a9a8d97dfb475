"""Which of two e-mails to send each customer, if any.

    python examples/hillstrom_arms.py path/to/hillstrom.csv

The data are all of Kevin Hillstrom's MineThatData e-mail experiment (2008). We
suppose that the men's e-mail must bring 0.06 visits to pay, and the women's 0.04.
"""

import argparse

import pandas as pd

from pacate import MultiArmCATE

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("path", help="the Hillstrom CSV file")
data = pd.read_csv(parser.parse_args().path)

res = MultiArmCATE.from_formula(
    "visit ~ recency + np.log(history) + mens + womens + newbie",
    data,
    treatment="segment",
    control="No E-Mail",
    propensity={"Mens E-Mail": 1 / 3, "Womens E-Mail": 1 / 3},
    cost={"Mens E-Mail": 0.06, "Womens E-Mail": 0.04},
    outcome_model="linear",
).fit()
print(res.summary(), end="\n\n")
for arm in res.params:
    print(
        f"{arm} has one effect for all: p = "
        f"{res.test_heterogeneity(arm=arm).pvalue:.2g}"
    )
print(f"The two have the same effects: p = {res.test_equal_arms().pvalue:.2g}\n")
print(pd.crosstab([data.mens, data.womens], res.recommend(data)), end="\n\n")
print(res.evaluate().summary())
