"""Objects that commit 1bfe839 was the first to have, and what each must still say."""

import importlib.util
import pickle

import numpy as np
from helpers import arms_model, model, three_arms, trial
from scipy import special  # noqa: F401  (a formula uses it)

import pacate

TODAY = {"outcome": "y", "treatment": "w", "cost": 1.0}


def rows(seed=0):
    data = trial(1500, seed)
    return data.assign(
        took=data.w * (data.week > 5 * data.z),
        dose=data.w * data.price,
        count=data.week % 3 + 1,
        stepped=data.y + 3 * data.w * (data.z > 2) * (data.x > 0),
    )


def doses(**keywords):
    design = {"dose": "dose", "cost": 0.5, "sigma": 2.0, **keywords}
    return pacate.DoseCATE.from_formula("y ~ x", rows(), **design).fit()


def trees():
    from pacate.boosting import BoostedCATE

    formula = "stepped ~ x + z + region"
    return BoostedCATE.from_formula(formula, rows(), treatment="w", cost=1).fit()


def offers():
    return model(rows(), takeup="took", cost="price", outcome_model="linear").fit()


def unmoved():
    data = rows().eval("took = took * (region != 'east')", engine="python")
    return model(data, takeup="took", outcome_model="linear", sigma=np.inf).fit()


def plain():
    return model(rows()).fit()


def arms():
    return arms_model(three_arms(1500)).fit()


FITS = {
    "takeup": offers,
    "shrunken": lambda: model(rows(), sigma="cv").fit().shrink(),
    "shrunken-arms": lambda: arms().shrink(),
    "strata": lambda: model(rows(), strata="region", propensity=None).fit(),
    "cr2": lambda: model(rows(), groups="store").fit(cov_type="CR2"),
    "counts": lambda: model(rows(), freq_weights="count", margin=2, sigma="cv").fit(),
    "module": lambda: model(rows(), "y ~ special.expit(x)").fit(),
    "controls": lambda: model(rows(), controls=["z"], outcome_model="linear").fit(),
    "doses": lambda: doses(sigma="cv", cost="price"),
    "doses-formula": lambda: doses(response="quadratic", strata="region"),
}
if importlib.util.find_spec("lightgbm"):
    FITS["trees"] = trees


def answers(name, res):
    """What a fit must say with or without its rows."""
    new = rows(1).drop(columns="count")
    found = {"predict": res.predict(new), "ate": res.ate().summary_frame()}
    listed = res.recommend(new, budget=50)
    found["recommend"] = listed if "doses" in name else listed.astype(str).str.len()
    if name != "trees":
        found["prediction"] = res.get_prediction(new).summary_frame()
        found["bse"] = res.bse
    if name in ("takeup", "shrunken", "cr2", "trees"):
        found["evaluate"] = res.evaluate(new, budget=200).table
    return found


def answers_with_rows(name, res):
    found = {"cv": res.evaluate(cv=2).table, "fitted": res.predict()}
    if name in ("doses", "takeup", "strata"):
        found["refit"] = res.model.fit().bse
        found["test"] = res.test_heterogeneity().pvalue
    return found


def figures(found):
    curves = found.profit_curve(), found.qini_curve(), found.quantile_effects()
    totals = [found.total, found.spend, found.share, found.compare(found).se]
    return np.concatenate([np.ravel(part) for part in (found.table, totals, *curves)])


def against_itself(found):
    return [*np.ravel(found.table), found.compare(found).value]


def stored(res, folder):
    res.export(folder / "rule.json")
    return pacate.load(folder / "rule.json")


def segments(found):
    return [*np.ravel(found.summary_frame()), found.test_equality().pvalue]


# How to get each other object, given a folder, and what to ask of it.
OTHERS = {
    "limited": (lambda _: plain().evaluate(rows(1), budget=200), figures),
    "limited-cv": (lambda _: plain().evaluate(share=0.2, cv=2), figures),
    "limited-arms": (
        lambda _: arms().evaluate(three_arms(900, 1), budget=200),
        figures,
    ),
    "limited-takeup": (lambda _: offers().evaluate(rows(1), budget=200), figures),
    "decisions": (
        lambda _: pacate.evaluate(rows().z > 2, rows(), **TODAY),
        against_itself,
    ),
    "unmoved": (lambda _: unmoved(), lambda res: res.bse),
    "dose-evaluation": (lambda _: doses().evaluate(cv=2), against_itself),
    "stored-doses": (
        lambda folder: stored(doses(cost=np.square), folder),
        lambda rule: rule.recommend(rows(1), budget=50),
    ),
    "plan": (
        lambda _: plain().plan(10**6, 0.01),
        lambda plan: np.ravel(plan.table),
    ),
    "enrolment": (
        lambda _: plain().plan(10**6, 0.01, candidates=rows(1), n=100),
        lambda plan: np.ravel(plan.assignment),
    ),
    "regret": (lambda _: plain().regret(), repr),
    "explanation": (lambda _: plain().explain(), repr),
    "segments": (lambda _: plain().ate(by="region"), segments),
    "complier": (lambda _: offers().ate(), repr),
    "heterogeneity": (lambda _: plain().test_heterogeneity(), lambda t: t.pvalue),
}


def bayesian():
    design = {"treatment": "w", "takeup": "took", "margin": "price", "cost": 1}
    return pacate.BayesianCATE.from_formula("y ~ x + region", rows(), **design).fit()


def sketched(folder):
    res = model(rows().assign(x=lambda d: d.x.mask(d.z > 2.9))).fit()
    res.evaluate(rows(1))
    return res


# What came after that commit, and so is written only by later code.
NEWER = {
    "report": (lambda _: plain().report(rows(1)), lambda found: found._repr_html_()),
    "sensitivity": (
        lambda _: (
            model(rows(), propensity_model="logit").fit().sensitivity(benchmark="x")
        ),
        repr,
    ),
    "checks": (
        lambda _: model(rows().assign(x=lambda d: d.x.mask(d.z > 2.9))).checks(),
        lambda checks: repr(checks),
    ),
    "stacked": (lambda _: arms().stacked(), lambda view: view.conf_int()),
    "sketched": (sketched, lambda res: res.evaluate(rows()[:700].reset_index()).source),
    "bayesian": (
        lambda _: bayesian(),
        lambda res: {
            "drivers": res.drivers["size"],
            "rows": res.augment(rows(1), budget=50).iloc[:, -5:].astype(float),
            "cv": res.evaluate(cv=2).table,
        },
    ),
}
if hasattr(pacate, "BayesianCATE"):
    OTHERS.update(NEWER)


def write(folder, expected):
    for name, fit in FITS.items():
        res = fit()
        expected[name] = {**answers(name, res), **answers_with_rows(name, res)}
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(res))
        res.remove_data()
        (folder / f"{name}-bare.pickle").write_bytes(pickle.dumps(res))
    for name, (get, ask) in OTHERS.items():
        expected[name] = ask(value := get(folder))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
