"""Every model against every shared keyword and method, as the manual's tables say."""

import copy
import functools
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import three_arms, trial

import pacate
from pacate._base.model import ModelKeywords
from pacate._data.keywords import keyword_defaults

# Whether a pair works is the question here, not whether its data are good.
pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
PAGE = Path(__file__).parents[1] / "docs" / "support.rst"
SPREAD = {"propensity": "chance"}
# For each keyword: a value, and any other keywords that it needs to matter.
KEYWORDS = {
    "control": (1, {}),
    "cost": (1.4, {}),
    "margin": (3, {}),
    "propensity": ("chance", {}),
    "propensity_model": ("logit", {"controls": "x"}),
    "clip": (0.3, SPREAD),
    "trim": (0.25, SPREAD),
    "outcome_model": (None, {}),
    "controls": ("x + price", {}),
    "groups": ("store", {}),
    "strata": ("region", {}),
    "incomplete_strata": ("drop", {"strata": "lopsided"}),
    "weights": ("weight", {}),
    "freq_weights": ("count", {}),
    "takeup": ("took", {}),
    "distribution": ("uniform", {}),
    "sigma": (3.0, {}),
    "missing": ("raise", {}),
    "subset": (np.arange(500) % 5 > 0, {}),
    "rng": (1, {}),
}


def cells():
    for header, body in re.findall(
        r":header: (.*)\n\n((?:   ``.*\n)+)", PAGE.read_text()
    ):
        kind, *models = header.split(", ")
        for name, *marks in (line.split(", ") for line in body.splitlines()):
            for model, mark in zip(models, marks, strict=True):
                yield pytest.param(
                    kind,
                    name.strip(" `"),
                    model,
                    mark == "yes",
                    id=f"{model}-{name.strip(' `')}",
                )


@functools.cache
def rows(model, seed=0):
    data = (three_arms if model == "Arms" else trial)(500, seed)
    data["w"] = (
        data.w.map({"none": 0, "mail": 1, "call": 2}) if model == "Arms" else data.w
    )
    data.loc[0, "y"] = np.nan
    return data.assign(
        chance=data.price / 3,
        count=data.week % 3 + 1,
        took=data.w * (data.week > 9),
        lopsided=(data.w == 1) & (data.week < 3),
    )


def fit(model, **keywords):
    data, given = rows(model), {"cost": 1, "outcome_model": "linear"}
    if model == "Evaluate":
        return pacate.evaluate(
            "tau", data, outcome="y", treatment="w", **given | keywords
        )
    if model == "Bayesian":
        given = {"treatment": "w", **given, **keywords}
        return pacate.BayesianCATE.from_formula("y ~ x", data, **given).fit()
    given = {**given, "sigma": 2.0, **keywords}
    if model == "Doses":
        return pacate.DoseCATE.from_formula("y ~ x", data, dose="w", **given).fit()
    given = {"treatment": "w", "control": 0, **given}
    if model == "Trees":
        build = pytest.importorskip("pacate.boosting", exc_type=ImportError).BoostedCATE
        return build.from_formula("y ~ x", data, **given).fit(max_rounds=1)
    if model == "Network":
        build = pytest.importorskip("pacate.neural", exc_type=ImportError).NeuralCATE
        return build.from_formula("y ~ x", data, hidden=[2], **given).fit(epochs=1)
    build = pacate.MultiArmCATE if model == "Arms" else pacate.ProfitAlignedCATE
    return build.from_formula("y ~ x", data, **given).fit()


def answer(model, **keywords):
    """Numbers that a keyword should move, or the complaint about the data."""
    try:
        res = fit(model, **keywords)
    except pacate.exceptions.DataError as error:
        return str(error)
    if model == "Evaluate":
        return [res.value, res.se]
    parts = res.predict(), res.recommend(), res.ate().se, res.sigma
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


usual_answer = functools.cache(answer)
usual_fit = functools.cache(fit)


def call(model, name, folder):
    res, new = (
        usual_fit("Linear" if model in ("Shrunken", "Stored") else model),
        rows(model, 1),
    )
    res = res.shrink() if model == "Shrunken" else copy.copy(res)
    if model == "Stored":
        res.export(folder / "rule.json")
        res = pacate.load(folder / "rule.json")
    method = getattr(res, name)
    if extra := {"to_sql": "sqlglot", "plot_cate": "matplotlib"}.get(name):
        pytest.importorskip(extra)
    arguments = {
        "to_sql": ["t"],
        "plan": [1000],
        "plot_cate": ["x"],
        "export": [folder / "r"],
    }
    takes_rows = (
        "predict",
        "get_prediction",
        "recommend",
        "augment",
        "explain",
        "evaluate",
        "report",
    )
    result = method(*([new] if name in takes_rows else arguments.get(name, [])))
    if name == "plot_cate":
        pytest.importorskip("matplotlib.pyplot").close(result)
    if name == "remove_data":
        return res.predict(new)
    return (folder / "r").read_text() if name == "export" else result


@pytest.mark.parametrize(("kind", "name", "model", "works"), list(cells()))
def test_each_pair_works_or_is_refused_by_name(kind, name, model, works, tmp_path):
    if kind == "Method":
        attempt = functools.partial(call, model, name, tmp_path)
    else:
        value, others = KEYWORDS[name]
        attempt = functools.partial(answer, model, **{name: value}, **others)
    if not works:
        with pytest.raises((TypeError, AttributeError), match=name):
            attempt()
    elif kind == "Method":
        assert attempt() is not None
    else:
        found = attempt()
        assert isinstance(found, str) == (name == "missing")
        assert found != usual_answer(model, **others)


def test_the_table_lists_every_shared_keyword():
    listed = {cell.values[1] for cell in cells() if cell.values[0] == "Keyword"}
    assert (
        listed
        == set(KEYWORDS)
        == {*keyword_defaults(ModelKeywords), "subset"} - {"treatment"}
    )
