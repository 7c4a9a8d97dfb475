"""The results for several treated arms."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from pacate._inference.wald import HeterogeneityTest
from pacate._linear.heterogeneity import heterogeneity_constraints, run_test
from pacate._linear.results import ProfitAlignedResults
from pacate._linear.table_makers import StackedForTables
from pacate._pickling.state import public
from pacate._typing import Array, DaskFrame, Data, Label, PerArm, Seed
from pacate._util import listing, refused
from pacate.exceptions import NotApplicableError


@public("pacate.results")
class MultiArmResults(StackedForTables, ProfitAlignedResults):
    """The results of :meth:`MultiArmCATE.fit`.

    They are those of :class:`ProfitAlignedResults`, by arm. ``params``, ``bse``,
    ``tvalues`` and ``pvalues`` have a column for each treated arm; ``cov_params()``
    and ``conf_int()`` are indexed by arm and term. For a table maker, ``stacked()``
    gives one column, with a row for each ``"arm:term"``.
    """

    if TYPE_CHECKING:  # what is a Series for one treated arm is a frame here
        params: pd.DataFrame
        bse: pd.DataFrame
        tvalues: pd.DataFrame
        pvalues: pd.DataFrame
        fittedvalues: pd.DataFrame
        resid: pd.DataFrame

        @overload
        def predict(
            self, data: DaskFrame, calibrated: bool = ..., *, cost: PerArm | None = ...
        ) -> Any: ...

        @overload
        def predict(
            self,
            data: Data | None = ...,
            calibrated: bool = ...,
            *,
            cost: PerArm | None = ...,
            exog: Data | None = ...,
            transform: bool = ...,
        ) -> pd.DataFrame: ...

        def predict(self, *arguments: Any, **keywords: Any) -> Any: ...

    t_test_pairwise = refused(
        "t_test_pairwise", 'write the contrasts in t_test, as "arm:term".'
    )

    def _pick(self, labels: Sequence[Label], argument: str) -> Array:
        treated = self._info.arms[1:]
        if unknown := [label for label in labels if label not in treated]:
            raise ValueError(
                f"{argument} has {listing(unknown)}, but the treated arms are "
                f"{listing(treated)}."
            )
        return np.eye(len(treated))[[treated.index(label) for label in labels]]

    def test_heterogeneity(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        arm: Label = None,
        method: str = "auto",
        nrep: int | None = None,
        rng: Seed = None,
        progress: bool = True,
    ) -> HeterogeneityTest:
        """Test that an arm's effect is the same for all rows.

        Parameters
        ----------
        terms : str or list of str, optional
            As for :meth:`ProfitAlignedResults.test_heterogeneity`.
        arm : label, optional
            The treated arm. By default all are tested jointly.
        method, nrep, rng, progress : optional
            As for :meth:`ProfitAlignedResults.test_heterogeneity`.

        Returns
        -------
        HeterogeneityTest
        """
        labels = self._info.arms[1:] if arm is None else [arm]
        constraints = np.kron(
            self._pick(labels, "arm"), heterogeneity_constraints(self, terms)
        )
        return self._test(constraints, method, nrep, rng, progress)

    def test_equal_arms(
        self,
        arms: Sequence[Label] | None = None,
        *,
        method: str = "auto",
        nrep: int | None = None,
        rng: Seed = None,
        progress: bool = True,
    ) -> HeterogeneityTest:
        """Test that treated arms have the same effect on every row.

        Parameters
        ----------
        arms : list of labels, optional
            Two or more treated arms. By default all.
        method, nrep, rng, progress : optional
            As for :meth:`ProfitAlignedResults.test_heterogeneity`.

        Returns
        -------
        HeterogeneityTest
        """
        labels = self._info.arms[1:] if arms is None else arms
        if isinstance(labels, str) or len(set(labels)) < 2:
            raise ValueError(
                f"arms must list two or more treated arms, not {labels!r}."
            )
        differences = np.diff(self._pick(list(dict.fromkeys(labels)), "arms"), axis=0)
        constraints = np.kron(differences, np.eye(len(self.model.exog_names)))
        return self._test(constraints, method, nrep, rng, progress)

    def remove_data(self) -> None:
        if self.model._experiment is not None and len(self.arms) > 2:
            # Cached while the rows are here.
            differences = np.diff(np.eye(len(self.arms) - 1), axis=0)
            with contextlib.suppress(NotApplicableError):
                run_test(self, np.kron(differences, np.eye(len(self.model.exog_names))))
        super().remove_data()
