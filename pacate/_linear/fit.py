"""The numbers that a fit leaves behind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pacate._core.diagnostics import Summit
from pacate._core.solver import Solution
from pacate._linear.covariance import Covariance
from pacate._linear.health import Trouble


@dataclass(frozen=True)
class Fit:
    """A solution with its covariance and diagnosis. It holds no rows."""

    solution: Solution
    summit: Summit
    alpha: float
    method: str
    covariance: Covariance
    cov_kwds: Mapping[str, Any]
    trouble: Trouble | None
