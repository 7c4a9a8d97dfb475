"""The ``model.data`` that statsmodels and its add-ons read."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData

from pacate._experiment.experiment import Experiment, Facts


class LabelledData(PandasData):
    """Views of the rows used. Without rows in memory, only the names."""

    def __init__(
        self, facts: Facts, experiment: Experiment | None, constants: int
    ) -> None:
        self._design = facts.design
        names = list(facts.design.names)
        outcome, design, index = np.empty(0), np.empty((len(names), 0)), None
        self.frame = None
        if experiment is not None and experiment.table is not None:
            rows, index = experiment.rows("data"), experiment.index("data")
            outcome, design, self.frame = (
                rows.outcome,
                rows.design,
                experiment.table.frame,
            )
        super().__init__(
            pd.Series(outcome, index, name=facts.outcome_name, copy=False),
            pd.DataFrame(design.T, index, names, copy=False),
            hasconst=False,  # known from the geometry; statsmodels would take an SVD
        )
        self.ynames, self.xnames, self.k_constant = facts.outcome_name, names, constants
        if index is None:
            self.endog = self.exog = None
        if facts.spec.several:
            self.param_names = [f"{arm}:{n}" for arm in facts.arms[1:] for n in names]

    @cached_property
    def design_info(self) -> patsy.DesignInfo:
        return self._design.to_patsy()

    @property
    def model_spec(self) -> Any:
        """The same, under its name since statsmodels 0.15."""
        return self.design_info
