"""The versioned state that a pickle holds.

A pickle names only public classes. The private objects inside them become plain
records, so the private code can move freely. Renaming such a class or one of its
fields changes the format: raise ``VERSION`` and add a step to ``migration.py``.
"""

from __future__ import annotations

import importlib
import itertools
import pkgutil
from collections.abc import Callable
from typing import Any, TypeVar

from pacate._pickling.migration import migrate
from pacate._pickling.records import TAG, map_container
from pacate._typing import Json
from pacate.exceptions import FormatError

C = TypeVar("C", bound=type)

VERSION = 2

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_PATHS: dict[type, str] = {}


def pickled(cls: C) -> C:
    """Store a private class's instances as records, under the class's name."""
    package = ".".join(
        itertools.takewhile(lambda part: part[0] != "_", cls.__module__.split("."))
    )
    tag = f"{package}.{cls.__name__}"
    # The same module may be loaded again, but a namesake would receive its records.
    owner = _CLASSES.get(tag, cls).__module__
    if owner != cls.__module__:
        raise TypeError(
            f"{owner} and {cls.__module__} both have a pickled class stored as {tag}. "
            "Rename the newer one."
        )
    _CLASSES[tag] = cls
    _TAGS[cls] = tag
    return cls


def public(module: str) -> Callable[[C], C]:
    """Give a class its public path, and pickle its instances with a version.

    The class may define ``_pickled_attributes()`` to leave something out, and
    ``_restore()`` to derive it again.
    """

    def decorate(cls: Any) -> Any:
        cls.__getstate__ = _get
        cls.__setstate__ = _set
        if module == "pacate.results":
            cls.__module__ = module
        else:  # a model keeps its own module, by which inspect finds its source
            _PATHS[cls] = f"{module}:{cls.__name__}"
            cls.__reduce_ex__ = _reduce
        return cls

    return decorate


class _ByPath:
    """Stands for an object, and is pickled as its public path."""

    def __init__(self, path: str) -> None:
        self.path = path

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.path,)

    def __call__(self, cls: _ByPath | type) -> object:
        """Serve ``copy``, which resolves no path, or only that of an argument."""
        resolved = pkgutil.resolve_name(cls.path) if isinstance(cls, _ByPath) else cls
        return pkgutil.resolve_name(self.path)(resolved)


def _reduce(self: object, protocol: int) -> Any:
    if (path := _PATHS.get(type(self))) is None:  # a caller's subclass
        return object.__reduce_ex__(self, protocol)
    return _ByPath(f"{path}.__new__"), (_ByPath(path),), _get(self)


def _get(self: Any) -> Json:
    attributes = getattr(self, "_pickled_attributes", lambda: vars(self))()
    return {"pacate_pickle": VERSION, "attributes": _encode(attributes, {})}


def _set(self: Any, state: Json) -> None:
    version = state.get("pacate_pickle", 0)
    if version > VERSION:
        raise FormatError(
            f"This pickle has version {version}, but this release of pacate reads up "
            f"to version {VERSION}. Upgrade to a newer pacate."
        )
    attributes = state["attributes"] if version else state
    vars(self).update(_decode(migrate(type(self), attributes, version), {}))
    if hasattr(type(self), "_restore"):
        self._restore()


def _encode(value: object, seen: dict[int, object]) -> Any:
    if type(value) not in _TAGS:
        return map_container(value, lambda item: _encode(item, seen))
    if id(value) not in seen:  # what is shared stays shared, and is stored once
        stored = getattr(value, "_pickled_attributes", lambda: vars(value))()
        seen[id(value)] = {TAG: _TAGS[type(value)], **_encode(stored, seen)}
    return seen[id(value)]


def _decode(value: Any, seen: dict[int, object]) -> Any:
    if type(value) is not dict or TAG not in value:
        return map_container(value, lambda item: _decode(item, seen))
    if id(value) not in seen:
        importlib.import_module(value[TAG].rpartition(".")[0])  # it may be optional
        instance: object = object.__new__(_CLASSES[value[TAG]])
        seen[id(value)] = instance
        vars(instance).update(
            {k: _decode(v, seen) for k, v in value.items() if k != TAG}
        )
    return seen[id(value)]
