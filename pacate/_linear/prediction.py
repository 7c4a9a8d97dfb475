"""Predicted effects with their intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pacate._estimate import band_critical_value, critical_value
from pacate._util import Array


class Prediction:
    """Predicted effects with standard errors, as ``get_prediction`` returns them.

    Attributes
    ----------
    predicted_mean, se_mean : Series or DataFrame
        The effects and their standard errors; NaN for an incomplete row.
    simultaneous : bool
        Whether the intervals cover all the rows at once.
    """

    def __init__(
        self, mean: Any, loadings: Array, df: float, simultaneous: bool
    ) -> None:
        self.predicted_mean = mean
        self.se_mean = mean.copy()
        self.se_mean.iloc[:] = np.linalg.norm(loadings, axis=-1).reshape(mean.shape)
        self.simultaneous, self._df = simultaneous, df
        self._loadings = (
            loadings.reshape(-1, loadings.shape[-1]) if simultaneous else None
        )

    def _ends(self, alpha: float) -> tuple[Any, Any]:
        if self._loadings is None:
            multiple = critical_value(alpha, self._df)
        else:
            multiple = band_critical_value(self._loadings, alpha, self._df)
        margin = multiple * self.se_mean
        return self.predicted_mean - margin, self.predicted_mean + margin

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the ``1 - alpha`` intervals, with their two ends on the last axis."""
        return np.stack(self._ends(alpha), axis=-1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        With several arms, each of those has a column per arm.
        """
        parts = [self.predicted_mean, self.se_mean, *self._ends(alpha)]
        return pd.concat(
            parts, axis=1, keys=["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        )
