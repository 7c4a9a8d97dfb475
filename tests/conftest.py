import os
from pathlib import Path

import pandas as pd
import pytest
from helpers import model, trial
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests too")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("a slow test: pass --slow")


@pytest.fixture
def data():
    return trial()


@pytest.fixture
def res(data):
    return model(data).fit()


@pytest.fixture(scope="session")
def data_folder():
    if "PACATE_DATA" not in os.environ:
        pytest.skip("PACATE_DATA does not name the folder of real experiments")
    return Path(os.environ["PACATE_DATA"])


@pytest.fixture(scope="session")
def womens(data_folder):
    """Hillstrom's women's e-mail against none."""
    data = pd.read_csv(data_folder / "hillstrom.csv")
    return data[data.segment != "Mens E-Mail"]
