"""Small services shared by every layer: warnings, progress, extras, arguments."""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
import math
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from decimal import Decimal
from numbers import Integral, Real
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from pacate._typing import Seed
from pacate.exceptions import NotApplicableError

_EXTRAS = {
    "distributed": "dask",
    "lightgbm": "boosting",
    "matplotlib": "plot",
    "sklearn": "sklearn",
    "sqlglot": "sql",
    "torch": "torch",
    "dask": "dask",
}


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's line, however deep in the package we are."""
    frame = inspect.currentframe()
    level = 1
    inside = ("pacate", "statsmodels", "functools")
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in inside:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def is_installed(package: str) -> bool:
    """Say whether a package could be imported, without importing it."""
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):
        return False


def require(module: str, feature: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"{feature} needs {package}, which could not be imported. Install the "
            f'extra pacate[{_EXTRAS[package]}]: pip install ".[{_EXTRAS[package]}]" '
            "in a checkout of pacate."
        ) from error


@contextlib.contextmanager
def progress_bar(total: int | None, label: str, show: bool = True) -> Iterator[Any]:
    """Yield a bar that appears after a second, on a terminal or in a notebook.

    Its clock runs between updates, so a long step shows too.
    """
    notebook = "ipykernel" in sys.modules
    widgets = notebook and is_installed("ipywidgets")
    tqdm = importlib.import_module("tqdm.auto" if widgets else "tqdm").tqdm
    # None leaves it to tqdm, which stays silent unless stderr is a terminal.
    disable = True if not show else False if notebook else None
    form = "{desc} [{elapsed}]" if total is None else None
    options = {"disable": disable, "delay": 1, "leave": False, "miniters": 0}
    with tqdm(total=total, desc=label, bar_format=form, **options) as bar:
        if bar.disable:
            yield bar
            return
        finished = threading.Event()

        def keep_time() -> None:
            while not finished.wait(0.5):
                bar.update(0)

        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            finished.set()
            clock.join()


def draw_seed(rng: Seed) -> int:
    """Fix one integer seed, so that every later split can be repeated."""
    try:
        return int(np.random.default_rng(rng).integers(2**62))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"rng must be a non-negative integer or a numpy Generator, not {rng!r}."
        ) from error


def listing(values: Iterable[object], limit: int = 8) -> str:
    """Quote the first few values for a message."""
    items = [repr(v.item() if isinstance(v, np.generic) else v) for v in values]
    more = f", ... ({len(items):,} in all)" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def check_choice(name: str, value: object, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name} must be one of {listing(options, 12)}, not {value!r}."
        )
    return value


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be an integer, {least} or more, not {value!r}.")
    return int(value)


def check_number(
    name: str, value: object, low: float, high: float = math.inf, ends: str = "[)"
) -> float:
    """Check that a number lies in an interval; ``ends`` holds its brackets."""
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return number
    raise ValueError(
        f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, "
        f"not {value!r}."
    )


def check_sigma(sigma: object) -> float | str:
    if isinstance(sigma, str):
        if sigma != "cv":
            raise ValueError(
                f'sigma must be a positive number, np.inf or "cv", not {sigma!r}.'
            )
        return sigma
    return check_number("sigma", sigma, 0, ends="(]")


def refused(name: str, reason: str) -> property:
    def refuse(self: object) -> NoReturn:
        raise NotApplicableError(f"{name} is not defined for this model: {reason}")

    return property(refuse, doc=f"Not defined: {reason}")


def round_between(low: Any, high: Any) -> Any:
    """Return the number with the fewest digits that is at least low and under high."""
    if not isinstance(low, Real):
        return low
    if float(low).is_integer() and float(high).is_integer():
        return int(float(low))
    middle = (float(low) + float(high)) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 13))
    return next((value for value in rounded if low <= value < high), float(low))
