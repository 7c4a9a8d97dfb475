"""What the checks of a trial found."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace

import pandas as pd

from pacate._inference.diagnostics import Diagnostic
from pacate._pickling.state import pickled, public
from pacate._report.tables import WIDTH, for_notebook
from pacate._util import warn
from pacate.exceptions import NotApplicableError

OK, NOTE, FAILED = "ok", "note", "failed"
# The order of the table.
NAMES = (
    *("sample ratio", "balance", "propensities", "rows dropped", "dropped by arm"),
    *("repeated rows", "counts", "missing codes", "outliers", "events", "clusters"),
    *("cost units", "cost by arm", "take-up", "new rows", "blind list"),
)


@pickled
@dataclass(frozen=True)
class Check:
    """One check's verdict. A failure means that the estimates are probably wrong."""

    name: str
    status: str
    figure: float
    message: str
    category: type[Warning] | None = None  # of a failure's warning

    @classmethod
    def ok(cls, name: str, message: str, figure: float = math.nan) -> Check:
        return cls(name, OK, float(figure), message)

    @classmethod
    def doubt(
        cls,
        name: str,
        failed: object,
        figure: float,
        message: str,
        category: type[Warning],
    ) -> Check:
        """Return a failure, or else a note."""
        return cls(name, FAILED if failed else NOTE, float(figure), message, category)

    def as_note(self) -> Check:
        return replace(self, status=NOTE) if self.status == FAILED else self


def worst(*checks: Check) -> Check:
    """Return the first of the gravest."""
    return max(checks, key=lambda check: [OK, NOTE, FAILED].index(check.status))


def failures(checks: Iterable[Check]) -> tuple[Diagnostic, ...]:
    return tuple(
        Diagnostic(check.message, check.category)
        for check in checks
        if check.status == FAILED and check.category is not None
    )


def issue(cautions: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Warn of each, and return them for the summary to repeat."""
    cautions = tuple(cautions)
    for caution in cautions:
        warn(caution.message, caution.category)
    return cautions


@public("pacate.results")
class Checks:
    """The health of a trial, as ``checks()`` returns it."""

    def __init__(self, checks: Iterable[Check]) -> None:
        by_name: dict[str, Check] = {}
        for check in checks:
            by_name[check.name] = worst(by_name.get(check.name, check), check)
        self._checks = [by_name[name] for name in NAMES if name in by_name]

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with each check's ``status``, ``figure`` and ``message``.

        The status is ``"ok"``; ``"note"``, if it is worth a look; or ``"failed"``, if
        the estimates are probably wrong.
        """
        rows = {c.name: (c.status, c.figure, c.message) for c in self._checks}
        columns = ["status", "figure", "message"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis(
            "check"
        )

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return all(check.status != FAILED for check in self._checks)

    def __repr__(self) -> str:
        lines = []
        for check in self._checks:
            start = f"{check.name:<16}{check.status:<8}"
            lines += textwrap.wrap(
                check.message, WIDTH, initial_indent=start, subsequent_indent=" " * 24
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return for_notebook(self.table.drop(columns="figure").to_html())


def known_checks(checks: Checks | None) -> Checks:
    if checks is None:
        raise NotApplicableError(
            "checks is not available for an evaluation that an earlier release stored. "
            "Evaluate again."
        )
    return checks
