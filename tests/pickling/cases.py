"""Objects to pickle, and what each must still say once loaded.

Run as a script, with any release of pacate on the path, it writes them to a folder.
"""

import importlib.util
import pickle
import sys
import warnings
from pathlib import Path

import later_cases
from helpers import arms_model, model, three_arms, trial

import pacate

FORMULA = "y ~ center(x) + np.log(z) + region"


class Subclass(pacate.ProfitAlignedCATE):
    pass


def fits():
    data = trial(1500)
    design = {"treatment": data.w, "cost": data.price.to_numpy(), "sigma": 2}
    yield "default", model(data, FORMULA, sigma="cv", propensity=None).fit()
    yield "clusters", model(data, groups=["store", "week"], weights="weight").fit()
    adjusted = model(data, propensity_model="logit", controls="x + z", trim=0.37)
    yield "adjusted", adjusted.fit_regularized(0.1, cov_type="HC3", use_t=True)
    yield "arrays", pacate.ProfitAlignedCATE(data.y, data[["x", "z"]], **design).fit()
    yield "diverged", model(data, sigma=1e-3).fit()
    yield "arms", arms_model(three_arms(), sigma="cv").fit()
    if importlib.util.find_spec("torch"):
        from pacate.neural import NeuralCATE

        network = NeuralCATE.from_formula("y ~ x", data, treatment="w", hidden=[4])
        yield "network", network.fit(epochs=2)


def coefficients(summary):
    """The tables before the tests, whose p-values and notes a release may improve."""
    head, table = summary.tables[:2]
    if "MultiArm" in summary.title:  # later releases name the arm beside each figure
        return table.as_text()
    return f"{head.as_text()}\n{table.as_text()}"


def answers(name, res):
    """What a user can ask of a fit, as arrays and text."""
    new = three_arms(900, 1) if name == "arms" else trial(900, 1)
    found = {"predict": res.predict(new), "summary": coefficients(res.summary())}
    if name == "arrays":
        return {**found, "bse": res.bse, "ate": res.ate().se}
    found["recommend"] = res.recommend(new, budget=50).astype(str).str.len()
    found["evaluate"] = res.evaluate(new).table
    if name != "network":
        found.update(bse=res.bse, ate=res.ate().summary_frame())
    return found


def answers_with_rows(name, res):
    found = {"cv": res.evaluate(cv=2).table, "fitted": res.predict()}
    overlap = res.overlap()
    # Later releases name the arm beside each propensity.
    found["overlap"] = overlap.balance if name == "arms" else str(overlap)
    if name == "default":
        found["selection"] = str(res.selection.summary())
        found["refit"] = res.selection.fit(cov_type="HC1").bse
        found["bootstrap"] = res.bootstrap(5)[2]
    return found


# Whatever else a call returns: how to get it from a fit, and what to ask of it.
OTHERS = {
    "model": (lambda res: res.model, lambda model: model.fit().bse),
    "estimate": (lambda res: res.ate(), repr),
    "overlap": (lambda res: res.overlap(), repr),
    "summary": (lambda res: res.summary(), str),
    "summary2": (lambda res: res.summary2(), str),
    "evaluation": (
        lambda res: res.evaluate(),
        lambda found: (
            "\n".join(table.as_text() for table in found.summary().tables[1:])
            + str(found.profit_curve().round(9))
        ),
    ),
    "calibration": (
        lambda res: res.evaluate().test_calibration(),
        lambda t: t.slope.se,
    ),
    "prediction": (lambda res: res.get_prediction(), lambda found: found.conf_int()),
}


def write(folder):
    expected = {}
    for name, res in fits():
        expected[name] = {**answers(name, res), **answers_with_rows(name, res)}
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(res))
        if name in ("default", "network"):
            res.export(folder / "rule.json")
            rule = pacate.load(folder / "rule.json")
            (folder / f"{name}-rule.pickle").write_bytes(pickle.dumps(rule))
        for other, (get, ask) in OTHERS.items() if name == "default" else ():
            expected[other] = ask(value := get(res))
            (folder / f"{other}.pickle").write_bytes(pickle.dumps(value))
        if name != "network":
            res.save(str(folder / f"{name}-bare.pickle"), remove_data=True)
    own = Subclass.from_formula("y ~ x", trial(), treatment="w", sigma=2)
    expected["subclass"] = own.fit().params
    (folder / "subclass.pickle").write_bytes(pickle.dumps(own))
    if hasattr(pacate, "DoseCATE"):
        from pacate._pickling.state import _CLASSES

        later_cases.write(folder, expected)
        expected["private classes"] = set(_CLASSES)
        expected["public classes"] = set(pacate.results.__all__)
    (folder / "expected").write_bytes(pickle.dumps(expected))


if __name__ == "__main__":
    import cases  # so that Subclass is pickled under this module's name

    warnings.simplefilter("ignore")
    assert Path(pacate.__file__).is_relative_to(sys.argv[1])
    cases.write(Path(sys.argv[2]))
