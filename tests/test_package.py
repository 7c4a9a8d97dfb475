"""The package as a whole: its names, its imports and its simulated data."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import close, model

import pacate
from pacate.datasets import make_complex, make_simple

# Each may import only those before it.
LAYERS = [
    *("exceptions", "_typing", "_util", "_pickling", "distributions", "datasets"),
    *("_backends", "_frames", "_formula", "_outcomes", "_data", "_fitting", "_report"),
    *(
        "_inference",
        "_checks",
        "_sql",
        "_policy",
        "_io",
        "_page",
        "_base",
        "_linear",
        "_bayes",
        "_dose",
        "neural",
        "boosting",
        "_loading",
    ),
    "results",
    "sklearn",
]
WITHOUT_EXTRAS = """
import sys
class Absent:
    def find_spec(name, path, target=None):
        if name in ("torch", "dask", "sklearn", "matplotlib", "lightgbm"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
import pacate
data = pacate.datasets.make_simple(rng=0)
model = pacate.ProfitAlignedCATE.from_formula(
    "y ~ x", data, treatment="w", cost=1, propensity_model="logit"
)
for feature in (model.fit().plot_attention, lambda: __import__("pacate.neural"),
                lambda: __import__("pacate.boosting"),
                lambda: __import__("pacate.sklearn")):
    try:
        feature()
    except ImportError as error:
        print(error)
"""


def run(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True)


def imports_by_module():
    """Every import of pacate by pacate, inside functions and TYPE_CHECKING too."""
    root = Path(pacate.__file__).parent
    paths = {
        ".".join(p.relative_to(root).with_suffix("").parts): p
        for p in root.rglob("*.py")
    }
    imports = {name: set() for name in paths if name != "__init__"}
    for name, found in imports.items():
        for node in ast.walk(ast.parse(paths[name].read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pacate"):
                module = node.module.removeprefix("pacate")
                named = {f"{module}.{alias.name}"[1:] for alias in node.names}
                found.update(named & set(paths) or [module[1:]])
    return imports


def test_imports_run_one_way():
    imports = imports_by_module()
    graphlib.TopologicalSorter(imports).prepare()  # raises on a circle
    for name, others in imports.items():
        layer = LAYERS.index(name.split(".")[0])
        for other in others:
            assert LAYERS.index(other.split(".")[0]) <= layer, f"{name} imports {other}"


def test_what_a_call_returns_has_a_public_home(data):
    res = model(data, sigma="cv").fit()
    evaluation = res.evaluate(cv=2)
    returned = [res, res.selection, res.ate(), res.get_prediction(), res.overlap()]
    returned += [evaluation, evaluation.test_calibration(), res.summary2()]
    for value in [*returned, res.summary(), *res.summary().tables]:
        assert type(value) is getattr(pacate.results, type(value).__name__)
        assert type(value).__module__ == "pacate.results"


@pytest.mark.slow
def test_importing_loads_no_extra():
    loaded = run("import sys, pacate; print(*sys.modules)").split()
    assert not {"torch", "dask", "sklearn", "matplotlib", "lightgbm"}.intersection(
        loaded
    )


@pytest.mark.slow
def test_without_extras_each_feature_names_its_own():
    plot, network, trees, regressor = run(WITHOUT_EXTRAS).splitlines()
    assert "pacate[plot]" in plot
    assert "pacate[torch]" in network
    assert "pacate[boosting]" in trees
    assert "pacate[sklearn]" in regressor


def test_the_papers_designs():
    simple, complex_ = make_simple(rng=0), make_complex(rng=0, noise=2)
    close(simple.tau, 2 - (simple.x - 1) ** 2)
    close((simple.y - 1 - simple.x - simple.w * simple.tau).std(), 0.1, 0.03)
    z = complex_.filter(like="x").sum(axis=1) / np.sqrt(10)
    close(complex_.tau, 1.3 + z * np.sin(2.3 * z))
    close((complex_.y - complex_.w * complex_.tau).std(), 2, 0.03)
    with pytest.raises(ValueError, match="nobs"):
        make_simple(0)
