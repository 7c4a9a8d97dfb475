"""A shallow classification tree that imitates a rule's decisions.

It is CART (Breiman, Friedman, Olshen and Stone, 1984) on the caller's own columns, so
that levels stay sets of labels, gaps stay gaps, and cut-offs are round numbers.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pacate._backends.blocks import sum_by_code
from pacate._frames import columns as col
from pacate._typing import Array, Label
from pacate._util import round_between

_SMALLEST_LEAF = 0.005  # as a share of the rows
_CLOSE_ENOUGH = 0.002  # a split must correct this share of all decisions


@dataclass(frozen=True)
class Condition:
    """What a leaf asks of one column: an interval or some levels, and perhaps a gap."""

    low: Any = None  # exclusive
    high: Any = None
    levels: tuple[Label, ...] | None = None
    others: tuple[Label, ...] = ()  # the column's remaining levels
    gaps: bool = False

    def within(self, outer: Condition) -> Condition:
        return replace(
            self,
            low=outer.low if self.low is None else self.low,
            high=outer.high if self.high is None else self.high,
            others=(*outer.others, *self.others),
        )

    def describe(self, name: str) -> str:
        if self.levels == ():
            return f"{name} is missing"
        if self.levels is not None:
            negated = 0 < len(self.others) < len(self.levels) - 1
            shown = self.others if negated else self.levels
            more = f" or {len(shown) - 5} others" if len(shown) > 5 else ""
            labels = " or ".join(map(_text, shown[:5])) + more
            text = f"{name} is {'not ' * negated}{labels}"
        elif self.low is None:
            text = f"{name} <= {_text(self.high)}"
        elif self.high is None:
            text = f"{name} > {_text(self.low)}"
        else:
            text = f"{_text(self.low)} < {name} <= {_text(self.high)}"
        return f"({text}, or missing)" if self.gaps else text


def _text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


class Leaf(NamedTuple):
    """Some rows, the conditions that pick them, and the arm that most of them get."""

    rows: Array
    conditions: Mapping[str, Condition]
    arm: int


def grow_tree(
    frame: pd.DataFrame, discrete: Collection[str], votes: Array, depth: int
) -> list[Leaf]:
    """Return the leaves, for (arms, rows) weights that mark each row's decision."""
    total = votes.sum()
    columns = {
        name: _Column(column, name in discrete) for name, column in frame.items()
    }

    def merit(leaves: list[Leaf]) -> float:
        matched = sum(votes[leaf.arm, leaf.rows].sum() for leaf in leaves)
        return matched - _CLOSE_ENOUGH * total * len(leaves)

    def grow(
        rows: Array, conditions: Mapping[str, Condition], depth: int
    ) -> list[Leaf]:
        own = votes.take(rows, axis=1)
        here = [Leaf(rows, conditions, int(own.sum(axis=1).argmax()))]
        if not depth or np.count_nonzero(own.any(axis=1)) < 2:
            return here
        splits = {
            name: split
            for name, column in columns.items()
            if (split := column.best_split(rows, own, _SMALLEST_LEAF * total))
        }

        def branches(name: str) -> list[Leaf]:
            split = splits[name]
            outer = conditions.get(name, Condition())
            described = columns[name].conditions(split.sides)
            sides = zip([split.left, ~split.left], described, strict=True)
            return [
                leaf
                for side, own in sides
                for leaf in grow(
                    rows[side], {**conditions, name: own.within(outer)}, depth - 1
                )
            ]

        # The purest first split need not give the best tree, so a few are tried.
        purest = sorted(splits, key=lambda name: -splits[name].purity)
        return max([here, *map(branches, purest[: 1 if conditions else 3])], key=merit)

    return grow(np.arange(len(frame)), {}, depth)


class _Split(NamedTuple):
    purity: float
    left: Array
    sides: list[Array]  # the codes that go left, and right


class _Column:
    """A column as codes, in the order of its values. Gaps have the last code."""

    def __init__(self, column: pd.Series, discrete: bool) -> None:
        self._ordered = not discrete or column.dtype.kind in "mM"
        codes, values = pd.factorize(
            column, sort=self._ordered or col.is_number(column)
        )
        self._codes = np.where(codes < 0, len(values), codes)
        self._values = values

    def best_split(self, rows: Array, votes: Array, least: float) -> _Split | None:
        """Find the split of least Gini impurity."""
        gap = len(self._values)
        counts = np.ascontiguousarray(sum_by_code(self._codes[rows], votes, gap + 1))
        present = np.flatnonzero(counts.any(axis=0))
        if not self._ordered:  # the best subset is a run of levels, by an arm's share
            shares = counts[:, present] / counts[:, present].sum(axis=0)
            orders = [present[np.argsort(share, kind="stable")] for share in shares]
        else:
            orders = [present, np.roll(present, 1)] if gap in present else [present]
        best = -np.inf
        sides = None
        for order in orders:
            left = np.cumsum(counts.take(order, axis=1), axis=1)[:, :-1]
            both = np.array([left, counts.sum(axis=1, keepdims=True) - left])
            sizes = both.sum(axis=1)
            purity = ((both**2).sum(axis=1) / sizes.clip(least)).sum(axis=0)
            purity[sizes.min(axis=0) < least] = -np.inf
            if len(purity) and purity.max() > best:
                best = purity.max()
                sides = np.split(order, [purity.argmax() + 1])
        if sides is None:
            return None
        goes_left = np.zeros(gap + 1, dtype=bool)
        goes_left[sides[0]] = True
        return _Split(best, goes_left[self._codes[rows]], sides)

    def conditions(self, sides: list[Array]) -> tuple[Condition, Condition]:
        gap = len(self._values)
        left, right = (self._values[np.sort(side[side < gap])] for side in sides)
        first, second = (Condition(gaps=gap in side) for side in sides)
        if self._ordered and len(left) and len(right):
            cut = round_between(left[-1], right[0])
            return replace(first, high=cut), replace(second, low=cut)
        if self._ordered:  # gaps against all else
            missing = Condition(levels=())
            known = Condition(levels=("known",))
            return (known, missing) if len(left) else (missing, known)
        a = tuple(left.tolist())
        b = tuple(right.tolist())
        return replace(first, levels=a, others=b), replace(second, levels=b, others=a)
