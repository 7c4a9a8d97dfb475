"""The plain records that stand for private objects in a pickle."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

TAG = "pacate_class"  # the key that marks a dict as the record of a private object


def map_container(value: Any, fn: Callable[[Any], object]) -> Any:
    """Apply ``fn`` to what a plain dict, list or tuple holds; leave all else alone."""
    if type(value) is dict:
        return {key: fn(item) for key, item in value.items()}
    return type(value)(map(fn, value)) if type(value) in (list, tuple) else value
