"""Every model against every shared keyword and method, as the manual's tables say."""

import contextlib
import copy
import functools
import re
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import close, three_arms, trial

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


def fit(model, quick=False, **keywords):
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
        return build.from_formula("y ~ x", data, **given).fit(
            max_rounds=1 if quick else 99
        )
    if model == "Network":
        build = pytest.importorskip("pacate.neural", exc_type=ImportError).NeuralCATE
        network = build.from_formula("y ~ x", data, hidden=[8], **given)
        return network.fit(epochs=1 if quick else 99)
    build = pacate.MultiArmCATE if model == "Arms" else pacate.ProfitAlignedCATE
    return build.from_formula("y ~ x", data, **given).fit()


def answer(model, **keywords):
    """Numbers that a keyword should move, or the complaint about the data."""
    try:
        res = fit(model, quick=True, **keywords)
    except pacate.exceptions.DataError as error:
        return str(error)
    if model == "Evaluate":
        return [res.value, res.se]
    parts = res.predict(), res.recommend(), res.ate().se, res.sigma
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


usual_answer = functools.cache(answer)
usual_fit = functools.cache(fit)


def results_of(model, folder):
    if model == "Shrunken":
        return usual_fit("Linear").shrink()
    if model != "Stored":
        return copy.copy(usual_fit(model))
    usual_fit("Linear").export(folder / "rule.json")
    return pacate.load(folder / "rule.json")


class Checker:
    """Holds each method's value to the trial's truth, or to a plain computation."""

    def __init__(self, model, folder):
        self.model, self.folder = model, folder
        self.res, self.new = results_of(model, folder), rows(model, 1)[1:]
        # Arms 1 and 2 have these effects; with doses, the dose 1 has the first.
        self.truth = self.new[["mail", "call"] if model == "Arms" else ["tau"]].values

    def effects(self, res=None):
        given = {"dose": 1} if self.model == "Doses" else {}
        return np.reshape(
            (res or self.res).predict(self.new, **given), self.truth.shape
        )

    def arms(self):
        gain = self.effects() - 1
        return np.where(gain.max(axis=1) >= 0, gain.argmax(axis=1) + 1, 0)

    def predict(self):
        error = np.sqrt(np.mean((self.effects() - self.truth) ** 2))
        assert error < 0.6 * self.truth.std()

    def get_prediction(self):
        given = {"dose": 1} if self.model == "Doses" else {}
        found = self.res.get_prediction(self.new, **given)
        close(np.ravel(found.predicted_mean), self.effects().ravel())
        assert 0.02 < np.mean(found.se_mean, axis=None) < 0.3

    def recommend(self):
        close(np.asarray(self.res.recommend(self.new), float), self.arms())

    def augment(self):
        close(np.asarray(self.res.augment(self.new).iloc[:, -1], float), self.arms())

    def explain(self):
        leaves = self.res.explain(self.new).leaves
        assert leaves.rows.sum() == len(self.new) and leaves.agreement.min() > 0.9
        assert leaves.condition.str.contains("x").all()

    def to_sql(self):
        method = self.res.to_sql
        pytest.importorskip("sqlglot")
        with contextlib.closing(sqlite3.connect(":memory:")) as connection:
            self.new[["x"]].to_sql("t", connection)
            found = pd.read_sql(method("t", "sqlite"), connection)
        close(found.iloc[:, -1].astype(float), self.arms())

    def evaluate(self):
        found = self.res.evaluate(self.new)
        gains = np.pad(self.truth - 1, [(0, 0), (1, 0)])
        truth = gains[np.arange(len(gains)), self.arms()].mean()
        assert abs(found.value - truth) < 3 * found.se < truth

    def ate(self):
        found = self.res.ate()
        truth = {"Arms": [1 + 2 / 15, 1]}.get(self.model, [1 + 2 / 15])
        assert np.all(np.abs(found.value - np.array(truth)) < 3 * found.se)
        assert np.all(found.se < 0.15)

    def checks(self):
        found = self.res.checks()
        assert found.passed
        close(found.table.figure["rows dropped"], 1 / 500)

    def outcomes(self):
        means = self.res.outcomes().value.to_numpy()
        close(means[1:] - means[0], np.ravel(self.res.ate().value))

    def sensitivity(self):
        found = self.res.sensitivity()
        close((found.lower + found.upper) / 2, self.res.ate().value)
        # The noise has an sd of about 0.55, and the weights one of 2 or 2.4.
        close((found.upper - found.lower) / 2, 0.03 * 0.55 * 2.2, 0.25)

    def report(self):
        found = self.res.report(self.new)
        assert found.verdict == "target"
        close(found.evaluation.value, self.res.evaluate(self.new).value)

    def summary(self):
        assert re.search(r"No. Observations: +499\s", str(self.res.summary()))

    def conf_int(self):
        lower, upper = self.res.conf_int().to_numpy().T
        # A shrunken rule's interval is from a mixture, and so not quite centred.
        gaps = (lower + upper) / 2 - np.ravel(self.res.params, "F")
        assert (np.abs(gaps) < 0.001 * (upper - lower)).all()
        close(upper - lower, 2 * 1.96 * np.ravel(self.res.bse, "F"), 0.01)

    def test_heterogeneity(self):
        assert self.res.test_heterogeneity().pvalue < 1e-9

    def shrink(self):
        close(self.effects(self.res.shrink()), self.effects(), 0, 0.3)

    def regret(self):
        assert 0 < self.res.regret().expected < 0.01

    def plan(self):
        small, large = (self.res.plan(size, 0.01).n for size in (10, 10**8))
        assert small == 0 < large

    def overlap(self):
        assert self.res.overlap().balance.abs().max(axis=None) < 0.3

    def plot_cate(self):
        method = self.res.plot_cate
        pyplot = pytest.importorskip("matplotlib.pyplot")
        x, drawn = (figure := method("x")).axes[0].lines[0].get_data()
        pyplot.close(figure)
        close(drawn, np.reshape(self.res.predict({"x": x}), (len(x), -1))[:, 0])

    def export(self):
        self.res.export(self.folder / "again.json")
        close(self.effects(pacate.load(self.folder / "again.json")), self.effects())

    def remove_data(self):
        before = self.effects(), self.res.ate().value if self.model != "Stored" else 0
        self.res.remove_data()
        close(self.effects(), before[0])
        close(self.res.ate().value, before[1])


@pytest.mark.parametrize(("kind", "name", "model", "works"), list(cells()))
def test_each_pair_works_or_is_refused_by_name(kind, name, model, works, tmp_path):
    if kind == "Method":
        attempt = getattr(Checker(model, tmp_path), name)
    else:
        value, others = KEYWORDS[name]
        attempt = functools.partial(answer, model, **{name: value}, **others)
    if not works:
        with pytest.raises((TypeError, AttributeError), match=name):
            attempt()
    elif kind == "Method":
        attempt()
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
