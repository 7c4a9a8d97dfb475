"""Constraints that say what an effect does not vary with, and their Wald statistic."""

from __future__ import annotations

import ast
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults

from pacate._fitting.design_moments import DesignMoments
from pacate._formula.design import Design, Piece
from pacate._pickling.state import public
from pacate._report.tables import pvalue_clause
from pacate._typing import Array, Label
from pacate._util import listing
from pacate.exceptions import NotApplicableError


@public("pacate.results")
class HeterogeneityTest(ContrastResults):
    """A Wald statistic with its p-value, as statsmodels' ``ContrastResults``.

    Attributes
    ----------
    statistic : float
        The Wald statistic, under the fit's covariance.
    pvalue : float
        The p-value.
    method : {"score", "asymptotic", "randomization"}
        How the p-value was found.
    """

    _wald_pvalue = _score = math.nan  # in a pickle of an earlier release

    def __init__(
        self, wald: ContrastResults, pvalue: float, method: str, score: float = math.nan
    ) -> None:
        for name, value in vars(wald).items():
            setattr(self, name, value)
        self._wald_pvalue = float(wald.pvalue)
        self._score = score
        self.pvalue = np.float64(pvalue)
        self.method = method

    def __repr__(self) -> str:
        return self.summary()

    def summary(self, *arguments: object, **keywords: object) -> str:
        """Return the test in one line."""
        name = f"chi2({self.df_denom:g})"
        if self.distribution == "F":
            name = f"F({self.df_num:g}, {self.df_denom:g})"
        wald = f"Wald {name} = {self.statistic:.4g}"
        found = pvalue_clause(self.pvalue)
        if self.method == "asymptotic":
            return f"<{wald}, {found} (asymptotic)>"
        return f"<{found} ({self.method}); {wald}>"


def constant_effect(moments: DesignMoments) -> Array:
    """Return R such that ``R @ params == 0`` says that one arm's effect is constant."""
    if moments.constant is None:
        return np.eye(len(moments.center))
    return _outside(moments.constant[:, None])


def _outside(allowed: Array) -> Array:
    """Return constraints that hold for just the combinations of the given columns."""
    free = np.flatnonzero(allowed.any(axis=1))
    rows = np.delete(np.eye(len(allowed)), free, axis=0)
    if not len(free):
        return rows
    # A fitted constant can repeat an exact one, but for rounding error.
    lengths = np.linalg.norm(allowed, axis=0).clip(1e-300)
    within = linalg.null_space((allowed[free] / lengths).T, 1e-6).T
    return np.vstack([rows, within @ np.eye(len(allowed))[free]])


def invariant_to(names: Sequence[str], design: Design, moments: DesignMoments) -> Array:
    """Return R such that ``R @ params == 0`` says that the names do not matter.

    A factor coded with a column for every level does not matter when those
    columns' coefficients are equal; any other when they are zero.
    """
    width = len(design.names)
    named: dict[int, set[str]] = {}
    columns: set[int] = set()
    for name in names:
        pieces = _pieces_naming(name, design)
        if not pieces and name not in design.names:
            raise ValueError(
                f"terms has {name!r}, which is not in the model. Its terms are "
                f"{listing(design.terms(), 12)}."
            )
        columns.update([] if pieces else [design.names.index(name)])
        for i, factors in pieces.items():
            named.setdefault(i, set()).update(factors)
    allowed = [np.zeros((width, 0))]
    for i, (piece, span) in enumerate(design.spans()):
        if i in named:
            columns.update(span)
            inner = _unaffected(piece, named[i], design)
            allowed.append(np.eye(width)[:, span] @ inner)
    allowed.append(np.delete(np.eye(width), sorted(columns), axis=1))
    constant = moments.constant
    if constant is not None and np.count_nonzero(constant) > 1:
        allowed.append(constant[:, None])  # dummies that arrived as a plain matrix
    others = np.hstack(allowed)
    tested = sorted(columns)
    return _outside(others[tested]) @ np.eye(width)[tested]


def _pieces_naming(name: str, design: Design) -> dict[int, set[str]]:
    """Find the pieces that involve a column, factor or term, and through what."""
    factors = {
        key
        for key, factor in design.factors.items()
        if name == key or name in factor.expression.columns
    }
    pieces = list(enumerate(design.pieces))
    if factors:
        return {i: both for i, p in pieces if (both := factors.intersection(p.factors))}
    term = [(i, p) for i, p in pieces if p.term == name and p.factors]
    if not term:
        return {}
    whole = set(term[-1][1].factors)
    within = [(i, p) for i, p in pieces if p.term == name or whole <= set(p.factors)]
    return {i: whole.intersection(p.factors) for i, p in within}


def _unaffected(piece: Piece, named: set[str], design: Design) -> Array:
    """Return a basis of the piece's coefficients under which the factors drop out."""
    parts: list[Array] = []
    for name, width in zip(piece.factors, design.widths(piece), strict=True):
        part: Array = np.eye(width)
        if name in named:
            part = np.ones((width, int(_sums_to_one(design, name))))
            if name in piece.contrasts and width == len(piece.contrasts[name]):
                part = np.linalg.solve(piece.contrasts[name], np.ones((width, 1)))
        parts.append(part)
    return functools.reduce(np.kron, parts[::-1])  # the leftmost factor varies fastest


def _sums_to_one(design: Design, name: str) -> bool:
    match design.factors[name].expression.tree:
        case ast.Call(ast.Name("cr" | "cc"), [*_, ast.Constant(None)]):
            return True
        case ast.Call(ast.Name("bs"), [*_, ast.Constant(True)]):
            return True
    return False


def level_contrasts(
    design: Design, term: str, labels: Sequence[Label] | None
) -> tuple[Array, list[str], Array]:
    """Return R for the gap between each pair of levels, their names, and the coding."""
    spans = {
        p.term: (p, span)
        for p, span in design.spans()
        if p.contrasts and len(p.factors) == 1
    }
    if term not in spans or term not in design.factors:
        raise ValueError(
            f"term_name must be a category by itself, not {term!r}. The model has "
            f"{listing(name for name in spans if name in design.factors) or 'none'}."
        )
    piece, span = spans[term]
    coding = piece.contrasts[term]
    levels = design.factors[term].levels or ()
    if labels is not None and len(labels) != len(levels):
        raise ValueError(
            f"factor_labels has {len(labels)} labels for {len(levels)} levels."
        )
    names = levels if labels is None else labels
    first, second = np.triu_indices(len(levels), 1)
    rows = (coding[second] - coding[first]) @ np.eye(len(design.names))[span]
    return (
        rows,
        [
            f"{names[b]}-{names[a]}"
            for a, b in itertools.combinations(range(len(names)), 2)
        ],
        coding,
    )


def wald_statistic(
    rows: Array, gap: Array, cov: Array, design: Design
) -> tuple[float, int]:
    """Return the statistic and its degrees of freedom; ``rows`` act on ``coef``.

    For the constraints R, their gaps d and the covariance V (Wald, 1943)::

        W = d' (R V R')^-1 d

    Made orthonormal first, the constraints give the same answer in any units.
    """
    lengths = np.linalg.norm(rows, axis=1)
    left, singular, right = np.linalg.svd(rows / lengths[:, None], full_matrices=False)
    kept = singular > 1e-13 * singular[0]
    gap = gap / lengths
    conflict = gap - left[:, kept] @ (left[:, kept].T @ gap)
    if np.linalg.norm(conflict) > 1e-6 * np.linalg.norm(gap) + 1e-6 * np.sqrt(
        np.trace(cov)
    ):
        raise ValueError(
            "r_matrix has constraints that contradict each other. Remove one."
        )
    gap = left[:, kept].T @ gap / singular[kept]
    values, eigvecs = np.linalg.eigh(right[kept] @ cov @ right[kept].T)
    if not values[0] > 1e-13 * values[-1]:
        raise NotApplicableError(
            f"These {len(gap)} constraints cannot be tested jointly: their covariance "
            "is singular, as it is with fewer clusters than constraints or with a "
            "level that has one row. Test fewer, or merge rare levels."
            + design.describe_single_rows()
        )
    return float(((eigvecs.T @ gap) ** 2 / values).sum()), len(gap)
