"""The choice of sigma: fit a path of falling sigmas, and compare on held-out rows.

This is written once for every model family.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from pacate._backends.blocks import Block, Blocks, best_arm, select_by_arm
from pacate._outcomes.mean_covariance import Means, RowValues, Sampling, estimate_means
from pacate._pickling.state import pickled
from pacate._typing import Array, Tick
from pacate._util import check_choice

F = TypeVar("F")  # what a family keeps of a fit

_BEYOND_DOUBT = 4  # paired standard errors


@pickled
@dataclass(frozen=True)
class Search:
    """What to try, and how to choose."""

    sigmas: Sequence[float] | None = None  # falling; None is the family's grid
    alphas: Sequence[float] = (0.0,)  # ridge penalties, falling
    criterion: str = "profit"
    rule: str = "1se"
    folds: int = 5
    fixed_sigma: float | None = None  # follow the grid down to this, and choose it

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, ["profit", "mse"])
        check_choice("rule", self.rule, ["1se", "best"])

    @classmethod
    def down_to(
        cls, sigma: float | str, criterion: str, rule: str, folds: int
    ) -> Search:
        """Follow a family's grid, to its end for ``"cv"`` or else down to ``sigma``."""
        fixed = None if isinstance(sigma, str) else sigma
        return cls(criterion=criterion, rule=rule, folds=folds, fixed_sigma=fixed)

    def describe(self) -> str:
        merit = "held-out " + (
            "profit" if self.criterion == "profit" else "squared error"
        )
        how = f"with the best {merit}"
        if self.rule == "1se":
            how = f"whose {merit} is within one paired standard error of the best"
        return f"{self.folds}-fold cross-validation, as the largest {how}"


@dataclass(frozen=True)
class Candidate(Generic[F]):
    """A family's fit at one sigma and penalty."""

    sigma: float
    alpha: float
    fit: F
    converged: bool = True  # if not, the path ends here
    stable: bool = True  # the folds' fits agree; if not, it cannot be chosen
    low_attention: bool = False  # if so, the default grid ends before it
    gave_up: bool = False  # it did not converge, but might with more steps


class ModelFamily(ABC, Generic[F]):
    """What the choice of sigma needs of a kind of model.

    Attributes
    ----------
    grid : sequence of float
        The default sigmas, falling, as multiples of ``rms_margin``.
    held_out : Blocks
        The rows on which candidates are compared.
    """

    grid: Sequence[float]
    held_out: Blocks

    @abstractmethod
    def least_squares(self, alpha: float) -> Candidate[F]:
        """Fit at an infinite sigma."""

    @abstractmethod
    def fit(self, sigma: float, start: Candidate[F]) -> Candidate[F]:
        """Fit at a finite sigma, starting from the fit at a larger one."""

    @abstractmethod
    def predictor(self, fits: Sequence[F]) -> Callable[[Any], Array]:
        """Return a function from held-out rows to their (fits, arms, rows) effects."""

    def attempt(self, sigma: float, start: Candidate[F]) -> Candidate[F]:
        """Do as ``fit`` does, or give up on a fit that looks to be running off."""
        return self.fit(sigma, start)

    def prepare(self, alpha: float, sigmas: Sequence[float] | None) -> None:
        """Do ahead whatever is cheaper for a whole path; None is the default grid."""

    def is_costly(self, sigma: float, alpha: float) -> bool:
        """Say whether to try this sigma only if the one before is the best so far."""
        return False

    def rms_margin(self, least_squares: F) -> float:
        """Return the root mean square of the least-squares effect less the cost."""
        predict = self.predictor([least_squares])

        def sums(block: Block) -> tuple[float, int]:
            return ((predict(block) - block.cost) ** 2).sum(), block.cost.size

        total, count = self.held_out.reduce(sums)
        return math.sqrt(total / count)

    @staticmethod
    def performance(predict: Callable[[Block], Array], block: Block) -> RowValues:
        """Give each fit's profit on each row, then each fit's squared error."""
        effects = predict(block)
        count = len(effects)
        one_arm = effects.shape[1] == 1
        choices = (
            effects[:, 0] >= block.cost
            if one_arm
            else np.array([best_arm(e, block.cost) for e in effects])
        )

        def stacked(gain: Array, errors: Array) -> Array:
            values = np.empty((2 * count, len(block)))
            if one_arm:
                np.multiply(choices, gain, out=values[:count])
            else:
                values[:count] = select_by_arm(choices, gain)
            values[count:] = errors[:, 0] if one_arm else errors.mean(axis=1)
            return values

        errors = block.ystar - effects
        squares = errors**2
        if block.dstar is not None:  # the loss whose minimum is the IV estimator
            squares = block.ystar**2 - effects * (block.ystar + block.residual(effects))

        def derivative() -> Array:

            change = 2 * errors * block.ipw_part
            if block.ipw_dstar is not None:
                change += effects**2 * block.ipw_dstar
            return stacked(block.ipw_residual(block.cost), change)

        return RowValues(stacked(block.residual(block.cost), squares), derivative)

    def exaggerates(self, fit: F) -> bool:
        """Say whether a fit's effects vary far more than those of least squares."""
        return False

    def misfits(self, fit: F, sampling: Sampling) -> bool:
        """Say whether least squares plainly misses a curve along this fit's effects."""
        return True

    def finish(self, chosen: Candidate[F]) -> Candidate[F]:
        """Bring the chosen fit to full accuracy, if the path left it short of that."""
        return chosen


@dataclass(frozen=True)
class Choice(Generic[F]):
    """The candidates, largest sigma first, and how they did on held-out rows."""

    candidates: Sequence[Candidate[F]]
    # For those that could be chosen, by their place: profit, se, mse and paired_se.
    performance: pd.DataFrame
    chosen: int

    @property
    def best(self) -> Candidate[F]:
        return self.candidates[self.chosen]

    def table(self, **columns: object) -> pd.DataFrame:
        """List every candidate, with its performance and any further columns."""
        table = pd.DataFrame({"sigma": [c.sigma for c in self.candidates]})
        return table.join(self.performance).assign(
            **columns, selected=table.index == self.chosen
        )


def choose_sigma(
    family: ModelFamily[F],
    search: Search,
    sampling: Sampling,
    tick: Tick = lambda: None,
    earlier: Sequence[Candidate[F]] = (),
) -> Choice[F] | None:
    """Choose sigma and the penalty; None if every candidate fails.

    ``earlier`` are the fits of a search that was cut short, to be taken to its end.
    """
    paths, cut_short = zip(
        *(_fit_path(family, search, a, tick, earlier) for a in search.alphas),
        strict=True,
    )
    candidates = sorted(itertools.chain(*paths), key=lambda c: -c.sigma)
    while usable := [i for i, c in enumerate(candidates) if c.converged and c.stable]:
        predict = family.predictor([candidates[i].fit for i in usable])
        means = estimate_means(
            family.held_out, partial(family.performance, predict), sampling
        )
        place, best, paired_se = _pick(means, search)
        if (
            any(cut_short)
            and candidates[usable[best]].sigma == candidates[usable[-1]].sigma
        ):
            return choose_sigma(
                family, search, sampling, tick, [*itertools.chain(*paths)]
            )
        if _is_lucky(
            family, [candidates[i] for i in usable], place, means, search, sampling
        ):
            sober = [not family.exaggerates(candidates[i].fit) for i in usable]
            place, *_ = _pick(means, search, np.array(sober))
        chosen = usable[place if search.fixed_sigma is None else -1]
        candidates[chosen] = family.finish(candidates[chosen])
        if candidates[chosen].converged:
            profit, mse = np.split(means.mean, 2)
            columns = {"profit": profit, "se": means.se[: len(usable)], "mse": mse}
            performance = pd.DataFrame({**columns, "paired_se": paired_se}, usable)
            return Choice(candidates, performance, chosen)
    return None


def _is_lucky(
    family: ModelFamily[F],
    candidates: Sequence[Candidate[F]],
    place: int,
    means: Means,
    search: Search,
    sampling: Sampling,
) -> bool:
    """Say whether the default search chose a sigma that exaggerates, needlessly.

    Profit sees only where the effect crosses the cost. So a small sigma can win on a
    few rows by chance, with slopes many times too steep. It is wanted only if the
    formula is wrong, or if its gain over least squares is beyond doubt.
    """
    by_default = search.rule == "1se" and search.criterion == "profit"
    if not by_default or search.sigmas or search.fixed_sigma is not None:
        return False
    if not family.exaggerates(candidates[place].fit):
        return False
    gain = means.combine(np.diff(np.eye(len(means.mean))[[0, place]], axis=0))
    if gain.mean[0] > _BEYOND_DOUBT * gain.se[0]:
        return False
    return not family.misfits(candidates[place].fit, sampling)


def _fit_path(
    family: ModelFamily[F],
    search: Search,
    alpha: float,
    tick: Tick,
    earlier: Sequence[Candidate[F]],
) -> tuple[list[Candidate[F]], bool]:
    """Fit each sigma from the last. Those after the first failure count as failed.

    Also returns whether the path stopped before a costly fit, or gave up on one.
    """
    thorough = bool(earlier or search.sigmas)
    fit = family.fit if thorough or search.fixed_sigma else family.attempt
    family.prepare(alpha, search.sigmas)
    first = family.least_squares(alpha)
    sigmas = search.sigmas or _default_sigmas(family, first.fit, search.fixed_sigma)
    path = [c for c in earlier if c.alpha == alpha and c.converged]
    last = path[-1] if path else first
    for sigma in sigmas[len(path) :]:
        if last.converged and math.isfinite(sigma):
            if not thorough and family.is_costly(sigma, alpha):
                return path, True
            last = fit(sigma, last)
            if last.low_attention and not search.sigmas:
                break
        path.append(replace(last, sigma=sigma))
        tick()
    return path, last.gave_up


def _default_sigmas(
    family: ModelFamily[F], least_squares: F, fixed: float | None
) -> list[float]:
    margin = family.rms_margin(least_squares)
    grid = [math.inf, *(margin * multiple for multiple in family.grid if margin > 0)]
    if fixed is None:
        return grid
    # A grid value just above the fixed sigma would only repeat its work.
    return [*(sigma for sigma in grid if sigma > 1.4 * fixed), fixed]


def _pick(
    means: Means, search: Search, allowed: Array | bool = True
) -> tuple[int, int, Array]:
    """Return the places of the choice and the best, and the error of each gap to that.

    The one-standard-error rule (Breiman, Friedman, Olshen and Stone, 1984) takes the
    first candidate, and so the largest sigma, within that error of the best.
    """
    count = len(means.mean) // 2
    by_profit = search.criterion == "profit"
    part = slice(0, count) if by_profit else slice(count, None)
    merit = means.mean[part] * (1 if by_profit else -1)
    cov = means.cov[part, part]
    merit = np.where(allowed, merit, -np.inf)
    # Identical policies must tie whatever the rounding of their sums.
    slack = 1e-9 * means.se[part].max()
    best = int(np.argmax(merit >= merit.max() - slack))
    paired_se = np.sqrt(np.maximum(np.diag(cov) + cov[best, best] - 2 * cov[best], 0))
    if search.rule == "best":
        return best, best, paired_se
    return int(np.argmax(merit >= merit[best] - paired_se - slack)), best, paired_se
