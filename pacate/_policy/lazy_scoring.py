"""Score a Dask DataFrame partition by partition."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pacate._formula.design import Design
from pacate._frames import columns as col
from pacate._policy.allocation import warn_if_free
from pacate._policy.lists import Choice, Request, draw_up
from pacate._policy.scoring import Scored
from pacate._typing import Lazy, PerArm
from pacate._util import require
from pacate.exceptions import NotApplicableError


def check_scorable(design: Design, cost: PerArm | None) -> None:
    parts: Iterable[Any] = cost.values() if isinstance(cost, dict) else [cost]
    if any(col.is_dask(part) or np.ndim(part) for part in parts):
        raise NotApplicableError(
            "cost as an array is not supported with Dask. Assign it to a column and "
            "pass the name."
        )
    if not all(factor.rowwise for factor in design.factors.values()):
        raise NotApplicableError(
            "A term whose value depends on other rows is not supported with Dask. "
            "Compute it as a column first."
        )


def _empty(data: Lazy) -> pd.DataFrame:
    empty = pd.DataFrame({name: pd.Series(dtype=t) for name, t in data.dtypes.items()})
    return empty.set_axis(pd.Index([], dtype=data.index.dtype, name=data.index.name))


def map_lazily(data: Lazy, score: Callable[[pd.DataFrame], object]) -> Lazy:
    return data.map_partitions(score, meta=score(_empty(data)))


def map_under_limits(
    data: Lazy,
    score: Callable[[pd.DataFrame], Scored],
    present: Callable[..., object],
    request: Request,
) -> Lazy:
    """Draw up one list from all the partitions, and present each one's part of it."""
    if not request.limits.any:
        return map_lazily(data, present)
    from pacate._backends.dask_blocks import lazily
    from pacate._policy.lazy_allocation import LazyAllocator

    # Unoptimised, since Dask may otherwise merge partitions and so renumber the rows.
    parts = data.to_delayed(optimize_graph=False)
    allocator = LazyAllocator(
        lazily(lambda part: score(part) if len(part) else None, [[p] for p in parts])
    )
    warn_if_free(allocator.has_cost, request.limits)
    allocation = draw_up(allocator, request).allocation

    def present_part(part: pd.DataFrame, start: int) -> object:
        def settled(scored: Scored) -> Choice:
            portion = allocation.basket(scored, start).portion
            return Choice(portion.argmax(axis=0), allocation.binding)

        return present(part, settled=settled)

    frames = require("dask.dataframe", "A Dask DataFrame")
    return frames.from_delayed(
        lazily(present_part, list(zip(parts, allocator.starts, strict=True))),
        present(_empty(data)),
        data.divisions if data.known_divisions else None,
        verify_meta=False,
    )
