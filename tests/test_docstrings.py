"""Every public object says what it is, and every example in a docstring runs."""

import ast
import doctest
import importlib
import inspect
import types
from pathlib import Path

import pytest

import pacate

ROOT = Path(pacate.__file__).parent
DEFINITIONS = (ast.ClassDef, ast.FunctionDef)
METHODS = (types.FunctionType, classmethod, property)
WITH_EXAMPLES = [
    ".".join(["pacate", *path.relative_to(ROOT).with_suffix("").parts])
    for path in sorted(ROOT.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples(name, tmp_path, monkeypatch):
    module = pytest.importorskip(name, exc_type=ImportError)
    monkeypatch.chdir(tmp_path)
    source = inspect.getsource(module)
    # Classes carry their public module's name, so doctest's own finder would skip them.
    nodes = [n for n in ast.walk(ast.parse(source)) if isinstance(n, DEFINITIONS)]
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for node in nodes:
        text = ast.get_docstring(node) or ""
        runner.run(doctest.DocTestParser().get_doctest(text, {}, node.name, name, 0))
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("module", ["pacate", "pacate.results", "pacate.datasets"])
def test_every_public_name_has_a_docstring(module):
    module = importlib.import_module(module)
    for value in (getattr(module, name) for name in module.__all__):
        members = vars(value) if inspect.isclass(value) else {}
        own = [
            getattr(value, name)
            for name, member in members.items()
            if name[0] != "_" and isinstance(member, METHODS)
        ]
        assert [each for each in (value, *own) if not inspect.getdoc(each)] == []
