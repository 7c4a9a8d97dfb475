"""Observational data: how much weight do smokers gain by quitting?

The data are from the US National Health and Nutrition Examination Survey's
follow-up study (NHEFS), as shipped in the package causaldata. No one was
randomised, so the effects are causal only if the controls hold every confounder.
"""

from causaldata import nhefs

from pacate import ProfitAlignedCATE

data = nhefs.load_pandas().data
curved = [f"{x} + I({x}**2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71")]
levels = [f"C({x})" for x in ("sex", "race", "education", "exercise", "active")]

# The "cost" marks the effect that we most want to get right: a gain of 3 kg, above
# which a quitter might be offered help with their weight.
model = ProfitAlignedCATE.from_formula(
    "wt82_71 ~ C(sex) + center(age) + center(smokeintensity)",
    data,
    treatment="qsmk",
    cost=3.0,
    propensity_model="logit",
    controls=" + ".join(curved + levels),
)
print(model.overlap().summary(), end="\n\n")

res = model.fit()
print(res.summary(), end="\n\n")
raw = data.groupby("qsmk").wt82_71.mean().diff().iloc[-1]
print(f"Unadjusted difference in kg: {raw:.3f}")
print("Adjusted average effect:", res.ate())
print("On those who quit:", res.ate(among="treated"), end="\n\n")

# Could something that the survey left out bring the gain down to 3 kg? Age and the
# starting weight show how strong the measured confounders are.
print(res.sensitivity(benchmark=["age", "wt71"]))
