"""Pickles of each release, written here by its own code, and of this one."""

import copy
import json
import os
import pickle
import pickletools
import shutil
import subprocess
import sys
from pathlib import Path

import cases
import later_cases
import numpy as np
import pytest
from helpers import close, trial

from pacate._pickling.records import TAG
from pacate._pickling.state import VERSION, pickled
from pacate.exceptions import FormatError

ROOT = Path(__file__).parents[2]
RELEASES = ["4cf552a", "1bfe839"]
NOW = pytest.param("now", marks=pytest.mark.slow)
LINEAR = ["default", "clusters", "adjusted", "arrays", "diverged", "arms"]

# The cases warn on purpose: one diverges, and the network stops early.
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning",
    "ignore::pacate.exceptions.InferenceWarning",
    "ignore:cost .* depends on the arm",
    "ignore:The holdout repeats rows",
    "ignore:budget limits nothing",
    "ignore:.*clusters in 'store' are also",
)


def python(*arguments, code=ROOT):
    path = os.pathsep.join(map(str, [code, ROOT / "tests", Path(__file__).parent]))
    environment = {**os.environ, "PYTHONPATH": path}
    return subprocess.check_output([sys.executable, *arguments], env=environment)


def check_out(commit, folder):
    archive = folder / "code.zip"
    command = ["git", "-C", ROOT, "archive", "-o", archive, commit, "pacate"]
    if not shutil.which("git") or subprocess.run(command).returncode:
        pytest.skip(f"the commit {commit} is not in this checkout")
    shutil.unpack_archive(archive, folder)
    return folder


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folders = {}

    def by(release):
        if release not in folders:
            folder = tmp_path_factory.mktemp("pickles")
            code = ROOT if release == "now" else check_out(release, folder)
            python(cases.__file__, code, folder, code=code)
            folders[release] = folder
        return folders[release]

    return by


@pytest.fixture(params=[*RELEASES, NOW])
def load(request, written):
    folder = written(request.param)
    return lambda name: pickle.loads((folder / name).read_bytes())


@pytest.fixture(params=[*RELEASES[1:], NOW])
def later(request, written):
    return written(request.param)


def read(path):
    return pickle.loads(path.read_bytes())


def assert_same(found, expected):
    if isinstance(found, dict):
        for key, value in found.items():
            assert_same(value, expected[key])
    elif isinstance(found, str):
        assert found == expected
    else:
        np.testing.assert_allclose(found, expected, 1e-9, 1e-12)


@pytest.mark.parametrize("name", [*LINEAR, "network"])
def test_results_answer_as_they_did(load, name):
    if name == "network":
        pytest.importorskip("torch")
    res, expected = load(f"{name}.pickle"), load("expected")[name]
    assert_same(cases.answers_with_rows(name, res), expected)
    for same in (res, pickle.loads(pickle.dumps(res))):
        assert_same(cases.answers(name, same), expected)


@pytest.mark.parametrize("name", LINEAR)
def test_results_without_their_rows(load, name):
    res = load(f"{name}-bare.pickle")
    assert_same(cases.answers(name, res), load("expected")[name])


@pytest.mark.parametrize("name", cases.OTHERS)
def test_other_objects(load, name):
    _, ask = cases.OTHERS[name]
    assert_same(ask(load(f"{name}.pickle")), load("expected")[name])


@pytest.mark.parametrize("name", later_cases.FITS)
def test_later_results_answer_as_they_did(later, name):
    res, expected = read(later / f"{name}.pickle"), read(later / "expected")[name]
    assert_same(later_cases.answers_with_rows(name, res), expected)
    bare = read(later / f"{name}-bare.pickle")
    for same in (res, bare, pickle.loads(pickle.dumps(res))):
        assert_same(later_cases.answers(name, same), expected)
        assert same.summary().tables


@pytest.mark.parametrize("name", later_cases.OTHERS)
def test_later_objects(later, name):
    if name in later_cases.NEWER and not (later / f"{name}.pickle").exists():
        pytest.skip("that release had no such object")
    _, ask = later_cases.OTHERS[name]
    value = read(later / f"{name}.pickle")
    for same in (value, pickle.loads(pickle.dumps(value))):
        assert_same(ask(same), read(later / "expected")[name])
    assert not hasattr(value, "summary") or str(value.summary())


def test_every_class_of_a_release_has_a_case(later):
    pytest.importorskip("torch")
    pytest.importorskip("lightgbm")
    stored = {
        argument
        for path in later.glob("*.pickle")
        for _, argument, _ in pickletools.genops(path.read_bytes())
        if isinstance(argument, str)
    }
    expected = read(later / "expected")
    assert expected["private classes"] | expected["public classes"] <= stored


def test_two_pickled_classes_cannot_share_a_name():
    twin = type("Block", (), {"__module__": "pacate._elsewhere"})
    with pytest.raises(TypeError, match="pacate.Block"):
        pickled(twin)


def test_a_rule_and_a_subclass(load):
    expected, own = load("expected"), load("subclass.pickle")
    close(
        load("default-rule.pickle").predict(trial(900, 1)),
        expected["default"]["predict"],
    )
    assert type(own) is cases.Subclass
    close(own.fit().params, expected["subclass"])


@pytest.mark.parametrize("release", [*RELEASES, "now"])
@pytest.mark.slow
def test_a_new_process_needs_only_pickle(written, release):
    paths = sorted(written(release).glob("*-rule.pickle"))
    paths.insert(0, written(release) / "default.pickle")
    code = "import pickle, sys\n"
    code += "for p in sys.argv[1:]: print(pickle.load(open(p, 'rb')).arms)"
    assert python("-c", code, *paths).decode().splitlines() == ["(0, 1)"] * len(paths)


@pytest.mark.slow
def test_no_private_path_is_stored(written):
    for path in written("now").glob("*.pickle"):
        content = path.read_bytes().replace(b"pacate._Module", b"")  # a tag, not a path
        assert b"pacate._" not in content and b"neural._" not in content, path.name


def schema_of(value, schema):
    if type(value) is dict:
        if TAG in value:
            schema.setdefault(value[TAG], set()).update(set(value) - {TAG})
        value = list(value.values())
    for item in value if type(value) in (list, tuple) else ():
        schema_of(item, schema)


def test_stored_names_change_only_with_the_version(written):
    """A class or field that a version stored must still be there to receive it."""
    pytest.importorskip("torch")
    schema = {}
    for path in written("now").glob("*.pickle"):
        schema_of(pickle.loads(path.read_bytes()).__getstate__(), schema)
    listed = Path(__file__).with_name(f"fields_v{VERSION}.json")
    for tag, names in json.loads(listed.read_text()).items():
        assert set(names) <= schema[tag], tag


def test_a_newer_pickle_is_refused(res):
    state = {**res.__getstate__(), "pacate_pickle": VERSION + 1}
    with pytest.raises(FormatError, match="Upgrade"):
        copy.copy(res).__setstate__(state)
