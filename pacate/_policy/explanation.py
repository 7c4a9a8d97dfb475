"""A rule in a few readable lines."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._frames import columns as col
from pacate._pickling.state import public
from pacate._policy.allocation import Limits, MemoryAllocator
from pacate._policy.basket import ROUNDING, SHARED
from pacate._policy.effects import Rule
from pacate._policy.lists import is_large
from pacate._policy.rows import Rows
from pacate._policy.scoring import Scored
from pacate._policy.surrogate_tree import grow_tree
from pacate._report.covariate import discrete_columns
from pacate._report.tables import WIDTH, FigureTable, for_notebook, number
from pacate._typing import Array
from pacate.exceptions import DataError

_MOST_LEVELS = 4  # of one column, in the profile
_PRINTED = 10  # lines of the profile


class Decisions(NamedTuple):
    """What a rule does with complete rows. A large tie is a decision of its own."""

    names: Sequence[str]  # the control's first
    portion: Array  # (decisions, rows): the part of each row that gets each
    gain: Array  # (decisions, rows): predicted
    effect: Array  # (decisions, rows): predicted
    treats: Array  # (decisions,): the share of its rows that each treats
    remark: str = ""


@public("pacate.results")
class Explanation:
    """A shallow tree that imitates a rule, and a profile of the rows that it treats.

    It describes the rule's predictions, and is no evidence that they are right.

    Attributes
    ----------
    leaves : DataFrame
        For each leaf: its ``condition`` and ``decision``; its ``rows`` and their
        ``share`` of all; their mean predicted ``effect`` (of that arm, or else of the
        best); and the share of them on which the rule has the same decision,
        ``agreement``. In a large tie, the decision is to treat any so many rows.
    agreement : float
        That share over all rows.
    profit_kept : float
        The tree's predicted profit over the rule's; NaN if the rule has none.
    profile : DataFrame
        Each column's mean, or each level's share, among the ``treated`` and the
        ``rest``, with the largest standardised ``difference`` first.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        discrete: Collection[str],
        decisions: Decisions,
        weights: Array,
        counts: Array,
        depth: int,
    ) -> None:
        votes = decisions.portion * weights
        gain = decisions.gain
        leaves = grow_tree(frame, discrete, votes, depth)
        copied = np.empty(len(weights), dtype=np.intp)
        table = []
        for rows, conditions, choice in leaves:
            copied[rows] = choice
            own = weights[rows]
            means = decisions.effect[:, rows] @ own / own.sum()
            shown = choice or 1 + (gain[1:, rows] @ own).argmax()
            text = " and ".join(c.describe(name) for name, c in conditions.items())
            table.append(
                {
                    "condition": text or "all rows",
                    "decision": decisions.names[choice],
                    "rows": int(counts[rows].sum()),
                    "share": own.sum() / weights.sum(),
                    "effect": means[shown],
                    "agreement": votes[choice, rows].sum() / own.sum(),
                }
            )
        order = sorted(
            range(len(leaves)), key=lambda i: (not leaves[i].arm, -table[i]["share"])
        )
        self.leaves = pd.DataFrame([table[i] for i in order])
        every = np.arange(len(copied))
        self.agreement = float(votes[copied, every].sum() / weights.sum())
        kept = weights @ gain[copied, every]
        full = (votes * gain).sum()
        self.profit_kept = float(kept / full) if full > 0 else math.nan
        treated = decisions.treats @ decisions.portion
        self.profile = _profile(frame, discrete, treated, weights)
        self._share = float(np.average(treated, weights=weights))
        self._headline = _headline(votes.sum(axis=1) / weights.sum(), decisions)
        self._blanket = np.count_nonzero(votes.any(axis=1)) == 1

    def _fit(self) -> str:
        text = f"These lines match it on {self.agreement:.1%} of rows"
        if math.isnan(self.profit_kept):
            return f"{text}."
        return f"{text}, and keep {self.profit_kept:.1%} of its predicted profit."

    def __repr__(self) -> str:
        if self._blanket:
            return textwrap.fill(self._headline, WIDTH)
        lines = [*textwrap.wrap(self._headline, WIDTH), ""]
        for leaf in self.leaves.itertuples():
            lines += textwrap.wrap(
                f"{leaf.decision}: {leaf.condition}", WIDTH, subsequent_indent="    "
            )
            lines.append(
                f"    {leaf.rows:,} rows ({leaf.share:.0%}), predicted effect "
                f"{leaf.effect:.3g}"
            )
        lines += ["", *textwrap.wrap(self._fit(), WIDTH)]
        if len(self.profile):
            table = self.profile[["treated", "rest"]][:_PRINTED]
            lines += ["", *FigureTable(table, "Who is treated").lines()]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        headline = f"<p><strong>{html.escape(self._headline)}</strong></p>"
        if self._blanket:
            return for_notebook(headline)
        leaves = self.leaves.to_html(index=False, float_format="{:.3g}".format)
        profile = self.profile[:_PRINTED].to_html(float_format=number)
        return for_notebook(f"{headline}\n{leaves}\n<p>{self._fit()}</p>\n{profile}")


def explain_rows(
    rule: Rule,
    rows: Rows,
    costs: Array,
    scored: Scored,
    weights: Array,
    limits: Limits,
    depth: int,
) -> Explanation:
    """Explain the list of the complete rows."""
    if not (used := scored.complete & (weights > 0)).any():
        raise DataError("data has no complete row to explain the rule on.")
    frame = rows.covariates()[used]
    scored = scored.take(np.flatnonzero(used))
    labels = rule.arms[1:] if rule.multi_arm else ["treating"]
    for label, own in zip(labels, costs[:, used], strict=True):
        if np.ptp(own) and not any(np.array_equal(c, own) for _, c in frame.items()):
            frame = frame.assign(**{f"cost of {label}": own})
    draft = MemoryAllocator(scored).allocate(limits, SHARED)
    effect = np.nan_to_num(rule.predict(rows.design[:, used]))
    decisions = Decisions(
        names=[*map(str, rule.arms)] if rule.multi_arm else ["Do not treat", "Treat"],
        portion=draft.portion,
        gain=np.nan_to_num(scored.with_control()[0], neginf=0),
        effect=np.pad(effect, [(1, 0), (0, 0)]),
        treats=1.0 * (np.arange(len(rule.arms)) > 0),
    )
    if is_large(draft.tally()):
        limit = str(draft.allocation.binding)
        decisions = _with_tie(decisions, scored.size, limit, rule.multi_arm)
    discrete = discrete_columns(rule.design, frame)
    return Explanation(frame, discrete, decisions, weights[used], scored.size, depth)


def _with_tie(decisions: Decisions, size: Array, limit: str, named: bool) -> Decisions:
    """Make a decision of the tie that matters most, so that no line explains it."""
    portion = decisions.portion
    mixes, kind = np.unique(portion.round(9), axis=1, return_inverse=True)
    swappable = np.bincount(kind.ravel(), size) * (1 - mixes.max(axis=0))
    tied = kind.ravel() == swappable.argmax()
    mix = portion[:, tied.argmax()]
    units = size[tied].sum()
    lowest, *others = np.flatnonzero(mix > ROUNDING).tolist()
    name = " and ".join(
        f"{decisions.names[arm]} any {mix[arm] * units:,.0f}" for arm in others
    )
    if lowest:
        name += f", {decisions.names[lowest]} the rest"
    how = f": {name}" if named else ""
    remark = (
        f"The {limit} runs out among {units:,.0f} rows that the rule cannot tell "
        f"apart. Any {(1 - mix[lowest]) * units:,.0f} of those rows will do{how}."
    )
    by_arm = mix[1:] / mix[1:].sum()
    return Decisions(
        names=[*decisions.names, name],
        portion=np.vstack([portion * ~tied, tied]),
        gain=np.vstack([decisions.gain, mix @ decisions.gain]),
        effect=np.vstack([decisions.effect, by_arm @ decisions.effect[1:]]),
        treats=np.append(decisions.treats, 1 - mix[0]),
        remark=remark,
    )


def _headline(shares: Array, decisions: Decisions) -> str:
    if not shares[1:].any():
        return "The rule is simple: treat none of these rows."
    blanket = np.count_nonzero(shares) == 1
    if blanket and not decisions.remark:
        how = f" ({decisions.names[int(shares.argmax())]})" if len(shares) > 2 else ""
        return f"The rule is simple: treat all of these rows{how}."
    parts = [f"The rule treats {shares @ decisions.treats:.1%} of these rows."]
    parts += [decisions.remark, "" if blanket else "In short:"]
    return " ".join(filter(None, parts))


def _profile(
    frame: pd.DataFrame, discrete: Collection[str], treated: Array, weights: Array
) -> pd.DataFrame:
    features = {}
    for name, column in frame.items():
        if name not in discrete or (
            col.is_number(column) and set(column.dropna()) <= {0, 1}
        ):
            features[name] = column.astype(float)
        elif column.dtype.kind not in "mM":
            for level in column.value_counts().index[:_MOST_LEVELS]:
                features[f"{name} is {level}"] = column.isin([level]).astype(float)
        if column.isna().any():
            features[f"{name} is missing"] = column.isna().astype(float)
    table = pd.DataFrame(features, frame.index)
    table = table.loc[:, table.std() > 0]
    listed = weights * treated
    rest = weights * (1 - treated)
    if not listed.any() or not rest.any():
        table = table[[]]

    def mean(own: Array) -> pd.Series:
        return table.mul(own, axis=0).sum() / table.notna().mul(own, axis=0).sum()

    means = pd.DataFrame({"treated": mean(listed), "rest": mean(rest)})
    means["difference"] = (means.treated - means.rest) / table.std()
    return means.sort_values("difference", key=abs, ascending=False, kind="stable")
