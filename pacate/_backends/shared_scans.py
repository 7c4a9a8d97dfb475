"""Let independent computations on Dask share their scans of the data."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from pacate._typing import Lazy, Sums
from pacate._util import require

_current = threading.local()


def compute(*parts: Lazy) -> Sequence[Sums]:
    """Compute delayed values; inside ``together``, along with the other calls'."""
    if (requests := getattr(_current, "requests", None)) is None:
        return require("dask", "A Dask DataFrame").compute(*parts, optimize_graph=False)
    requests.put((parts, answer := Future[Sequence[Sums]]()))
    return answer.result()


def together(calls: Sequence[Callable[[], Any]], lazy: bool) -> list[Any]:
    """Return the calls' results. If ``lazy``, their n-th computations are one graph.

    Each call has a thread only so that it can be suspended. One runs at a time and in
    order, so nothing needs a lock, and the error raised is that of the first that
    fails.
    """
    if not lazy or len(calls) < 2:
        return [call() for call in calls]
    requests: SimpleQueue = SimpleQueue()
    results = [Future[Any]() for _ in calls]

    def run(call: Callable[[], Any], result: Future) -> None:
        _current.requests = requests
        try:
            result.set_result(call())
        except BaseException as error:
            result.set_exception(error)
        requests.put(None)

    waiting = []
    for pair in zip(calls, results, strict=True):
        threading.Thread(target=run, args=pair, daemon=True).start()
        waiting.append(requests.get())
    while batch := [request for request in waiting if request is not None]:
        try:
            values = iter(compute(*(p for parts, _ in batch for p in parts)))
            failure = None
        except BaseException as error:
            failure = error
        waiting = []
        for parts, answer in batch:
            if failure is None:
                answer.set_result([next(values) for _ in parts])
            else:
                answer.set_exception(failure)
            waiting.append(requests.get())
    return [result.result() for result in results]
