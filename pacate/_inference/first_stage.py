"""How far an offer moves take-up, overall and row by row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pacate._backends.basis import linear_combination
from pacate._backends.blocks import Block, Blocks
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._fitting.design_moments import DesignMoments
from pacate._frames.table import describe
from pacate._inference.average import least_squares, takeup_only
from pacate._inference.covariance import sandwich
from pacate._inference.diagnostics import Diagnostic
from pacate._inference.estimate import square_root
from pacate._inference.unmoved import (
    NEGLIGIBLE,
    WEAK_F,
    Level,
    levels_of,
    steadied,
    unmoved_levels,
)
from pacate._outcomes.features import FeatureModel
from pacate._outcomes.mean_covariance import estimate_means, linear_in_ystar
from pacate._pickling.state import pickled
from pacate._typing import Array
from pacate._util import listing
from pacate.exceptions import DataError, InferenceWarning

_UNMOVED_Z = 1.96
_MANY_ROWS = 0.1


@pickled
@dataclass(frozen=True)
class FirstStage:
    """The least-squares regression of D* on the design."""

    params: Array  # (1, columns)
    mean: float
    f_statistic: float  # of the mean
    weak_share: float  # of the rows
    unmoved: Sequence[Level] = ()

    @classmethod
    def fit(cls, experiment: Experiment, moments: DesignMoments) -> FirstStage:
        """Refuse take-up that the offer does not raise."""
        info = experiment.info
        blocks = experiment.blocks.map(takeup_only)
        mean, se = average_takeup(experiment)
        name = info.spec["takeup"]
        name = describe(name, "takeup") if isinstance(name, str) else "takeup"
        _refuse_unless_raised(blocks, info, name, mean, se)
        _refuse_unmoved_terms(moments, info, name, mean)
        problem, fit_stats = least_squares(blocks)
        root = problem.moments.transform @ square_root(
            sandwich(problem, fit_stats, "HC0", info.sampling)[0]
        )
        params = problem.moments.to_params(fit_stats.coef)

        def weak(block: Block) -> float:
            limit = math.sqrt(WEAK_F) * np.linalg.norm(root.T @ block.design, axis=0)
            return block.weigh(
                (params @ block.design)[0] < limit.clip(NEGLIGIBLE * mean)
            ).sum()

        f_statistic = (mean / se) ** 2 if se > 1e-12 * mean else math.inf
        weak_share = blocks.reduce(weak) / info.sample.sum_weights
        levels = levels_of(info.design, moments.dummies)
        return cls(
            params, mean, f_statistic, weak_share, unmoved_levels(blocks, levels, mean)
        )

    def for_fitting(self, blocks: Blocks) -> Blocks:
        """Return the rows, with any unmoved level kept from disturbing the rest."""
        if not self.unmoved:
            return blocks
        return blocks.map(partial(steadied, self.unmoved, self.mean))

    def cautions(self) -> list[Diagnostic]:
        return [*self._unmoved_cautions(), *self._weak_cautions()]

    def _unmoved_cautions(self) -> list[Diagnostic]:
        if not self.unmoved:
            return []
        message = (
            "The offer does not move take-up where "
            f"{listing(level.name for level in self.unmoved)}, so there is no effect "
            "per unit of it to estimate. Such rows get no prediction, and are never "
            "listed. Ignore any coefficients of theirs; leaving them out with subset= "
            "makes the others more precise."
        )
        return [Diagnostic(message, InferenceWarning)]

    def _weak_cautions(self) -> list[Diagnostic]:
        if self.f_statistic < WEAK_F:
            message = (
                "The first stage is weak: the offer raises take-up by "
                f"{self.mean:.3g}, with F = {self.f_statistic:.1f}, under {WEAK_F}. "
                "Intervals may not hold. Use more rows, or leave takeup out to fit "
                "the offer's effect."
            )
        elif self.weak_share > _MANY_ROWS:
            message = (
                f"The first stage is weak for {self.weak_share:.0%} of the rows: the "
                f"offer hardly raises their take-up, or has F under {WEAK_F} there. "
                "Their effects are poorly known. Use fewer terms, or leave those "
                "rows out."
            )
        else:
            return []
        return [Diagnostic(message, InferenceWarning)]

    @property
    def expected(self) -> ExpectedTakeup:
        return ExpectedTakeup(self.params, NEGLIGIBLE * self.mean, self.unmoved)


@pickled
@dataclass(frozen=True)
class ExpectedTakeup:
    """The take-up that an offer adds.

    It has a floor, so that no offer looks free. It is 0 only in the ``unmoved`` levels.
    """

    params: Array
    floor: float
    unmoved: Sequence[Level] = ()
    model: FeatureModel | None = None  # in place of a line with the params

    def __call__(self, design: Array) -> Array:
        model = self.model or partial(linear_combination, self.params)
        takeup = np.maximum(model(design), self.floor)
        for level in self.unmoved:
            takeup[:, level.holds(design)] = 0
        return takeup


def average_takeup(experiment: Experiment) -> tuple[float, float]:
    """Return the take-up that the offer adds on average, and its standard error."""
    blocks = experiment.blocks.map(takeup_only)
    values = partial(linear_in_ystar, fn=np.asarray)
    means = estimate_means(blocks, values, experiment.info.sampling)
    return float(means.mean[0]), float(means.se[0])


def _refuse_unless_raised(
    blocks: Blocks, info: ExperimentInfo, name: str, mean: float, se: float
) -> None:
    size = math.sqrt(
        blocks.reduce(lambda b: b.weigh(np.square(np.asarray(b.takeup))).sum())
        / info.sample.sum_weights
    )
    if not mean > _UNMOVED_Z * se + 1e-9 * size:
        cure = "Check the column. For the offer's own effect, leave takeup out."
        if mean < -_UNMOVED_Z * se - 1e-9 * size:
            cure = "Check control=, or code take-up so that the offer raises it."
        raise DataError(
            f"The offer does not raise {name}: its effect is {mean:.3g} (se "
            f"{se:.2g}), so there is no effect per unit of take-up to estimate. "
            f"{cure}"
        )


def _refuse_unmoved_terms(
    moments: DesignMoments, info: ExperimentInfo, name: str, mean: float
) -> None:
    """The Gram matrix is weighted by take-up, so it is singular where that is 0."""
    eigvals, eigvecs = np.linalg.eigh(moments.gram)
    if (unmoved := np.abs(eigvals) < 1e-9 * mean).any():
        sizes = (
            np.abs(moments.transform @ eigvecs[:, unmoved]).max(axis=1)
            * moments.basis.lengths
        )
        raise DataError(
            f"The offer does not move {name} at all in some rows, which leaves "
            f"{listing(np.array(info.design.names)[sizes > 1e-6 * sizes.max()])} "
            "unknown. Leave those rows out with subset=, or merge their level."
        )
