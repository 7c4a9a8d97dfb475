"""Exported rules, and the files that earlier releases wrote."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import arms_model, close, model, three_arms

import pacate
from pacate._io.rule_json import VERSION
from pacate.exceptions import FormatError

STORED = Path(__file__).parents[1] / "stored"
RICH = (
    "y ~ center(x) * region + bs(z, df=4) + scale(week) "
    "+ cr(price, df=3, constraints='center')"
)


@pytest.fixture
def path(tmp_path, res):
    res.export(tmp_path / "rule.json")
    return tmp_path / "rule.json"


@pytest.mark.slow
def test_a_new_process_predicts_the_same(data, tmp_path):
    res = model(data, RICH, sigma=3, cost="price").fit()
    res.export(tmp_path / "rule.json")
    data[:50].to_pickle(tmp_path / "new.pickle")
    code = (
        "import pacate, pandas; rule = pacate.load('rule.json');"
        "print(rule.predict(pandas.read_pickle('new.pickle'), True).tolist())"
    )
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    close(json.loads(found), res.predict(data[:50], calibrated=True), 1e-12, 1e-12)
    assert (tmp_path / "rule.json").stat().st_size < 4000


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (version, name)
        for version in range(1, VERSION + 1)
        for name in json.loads((STORED / f"v{version}" / "expected.json").read_text())
    ],
)
def test_files_of_every_format_version_open(version, name):
    if name == "network":
        pytest.importorskip("torch")
    folder = STORED / f"v{version}"
    rule, rows = pacate.load(folder / f"{name}.json"), pd.read_csv(folder / "rows.csv")
    expected = json.loads((folder / "expected.json").read_text())[name]
    close(rule.predict(rows), expected["predict"], 1e-12, 1e-12)
    close(rule.predict(rows, calibrated=True), expected["calibrated"], 1e-12, 1e-12)
    assert rule.recommend(rows, budget=3).tolist() == expected["recommend"]


def test_several_arms(tmp_path):
    data = three_arms()
    res = arms_model(data, cost={"mail": "price", "call": 0.5}).fit()
    res.export(tmp_path / "rule.json")
    rule = pacate.load(tmp_path / "rule.json")
    assert rule.predict(data).equals(res.predict(data))
    assert rule.recommend(data, budget=99).equals(res.recommend(data, budget=99))


@pytest.mark.parametrize("term", ["own(x)", "I(x - x.mean())"])
def test_what_cannot_be_stored_is_refused_at_export(data, path, term):
    def own(values):
        return values

    before = path.read_bytes()
    with pytest.raises(FormatError, match="Compute it as a column"):
        model(data, f"y ~ {term}").fit().export(path)
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_old_file(data, path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        model(data, "y ~ x").fit().export(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_truncated_newer_and_damaged_files(path):
    text = path.read_text()
    content = json.loads(text)
    cases = [(text[:-40], "truncated"), ("", "truncated"), ("[]", "not a pacate rule")]
    cases.append((json.dumps({**content, "version": VERSION + 1}), "Upgrade"))
    cases += [
        (json.dumps({k: v for k, v in content.items() if k != key}), "damaged")
        for key in list(content)[1:]
        if key != "ranges"  # which only a warning needs
    ]
    for damaged, message in cases:
        path.write_text(damaged)
        with pytest.raises(FormatError, match=message):
            pacate.load(path)


@pytest.mark.parametrize(
    "code",
    [
        "open('made', 'w')",
        "Q('x').to_csv('made')",
        "np.save('made', Q('x'))",
        "I.__globals__",
        "(lambda: 1)()",
        "np.log(Q('x'), out=Q('x'))",
        "Q('x') + 9**9**9",
    ],
)
def test_code_outside_the_fixed_list_is_refused(path, code, monkeypatch):
    monkeypatch.chdir(path.parent)
    content = json.loads(path.read_text())
    content["factors"][0]["code"] = code
    path.write_text(json.dumps(content))
    with pytest.raises(FormatError, match="may not hold"):
        pacate.load(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["takeup", "dose", "dose_formula"])
def test_stored_offers_and_doses(name):
    folder = STORED / "v2"
    rule, rows = pacate.load(folder / f"{name}.json"), pd.read_csv(folder / "rows.csv")
    effects, decisions = json.loads((folder / "expected_offers.json").read_text())[name]
    close(rule.predict(rows), effects)
    assert rule.recommend(rows, budget=3).tolist() == decisions


@pytest.mark.parametrize("version", range(3, VERSION + 1))
@pytest.mark.parametrize("name", ["bayesian", "bayesian_takeup"])
def test_files_of_the_default_rule_open(version, name):
    folder = STORED / f"v{version}"
    rule, rows = (
        pacate.load(folder / f"{name}.json"),
        pd.read_csv(folder / "raw_rows.csv"),
    )
    effect, treat = json.loads((folder / "expected_raw.json").read_text())[name]
    close(rule.predict(rows).fillna(-99), effect, 1e-12, 1e-12)
    assert rule.recommend(rows, budget=3).tolist() == treat
