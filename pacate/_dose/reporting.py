"""What a report shows of a rule for doses, and the mean outcome at each dose."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pacate._base.reporting import Reportable, reproducing_call
from pacate._dose.curves import Spline
from pacate._dose.evaluation import DoseEvaluation
from pacate._dose.rows import CurveRows
from pacate._outcomes.mean_covariance import Means, Sampling, means_of
from pacate._page import report as page
from pacate._page.decision import Choice, Option
from pacate._page.document import Grid, Paragraph, percent, rounded
from pacate._page.options import NOTHING, profit_units, row_of
from pacate._typing import Array, Data, Keywords


def outcomes_by_dose(rows: CurveRows, spline: Spline, sampling: Sampling) -> Means:
    """Estimate the mean outcome at each of the spline's doses, the lowest first.

    It is the observed mean, less the effect of the doses that were given, plus that of
    the dose in question.
    """
    given = spline(rows.dose)
    usual = rows.stratum_means(given)[:, rows.row_strata]
    mean_curve = np.average(rows.gamma, 1, rows.row_weights)
    # The last term has a mean of 0, and takes out the noise in the doses drawn.
    lowest = (
        rows.outcome - (usual * rows.gamma).sum(axis=0) - mean_curve @ (given - usual)
    )
    effects = spline(spline.doses).T @ rows.gamma
    return means_of(rows, np.vstack([lowest, lowest + effects]), sampling)


class Doses(NamedTuple):
    """What a rule for doses gives the rows of a report."""

    given: pd.Series
    lowest: float
    plot: Callable[..., object] | None  # draws the response on the axes ``ax``


def report_on_doses(
    res: Reportable,
    found: DoseEvaluation,
    holdout: Data | None,
    doses: Doses,
    keywords: Keywords,
) -> page.Report:
    profits = found._profits
    name = res._info.treatment_name
    rule = row_of(profits, "rule vs lowest dose")
    single = rounded(found.best_single_dose)
    same = f"Give everyone the {name} {single}"
    if keywords["budget"] is not None:
        same = f"Give rows at random a {name} that averages {single}"
    least = f"Give everyone the lowest {name}, {rounded(doses.lowest)}"
    mean = rounded(found.mean_dose)
    own = f"Give each row the {name} that the rule picks, {mean} on average"
    options = [
        Option(least, least, NOTHING, rule),
        Option(
            same,
            same,
            row_of(profits, "best single dose vs lowest"),
            row_of(profits, "rule vs best single dose"),
        ),
        Option("The rule", f"{own}, at a cost of {rounded(found.spend)}", rule),
    ]
    curve = [] if doses.plot is None else page.picture(doses.plot, "Profit by dose")
    note = Paragraph(f"Doing nothing here means the lowest {name}.", "small")
    findings = page.Findings(
        info=res._info,
        evaluation=found,
        source=found.source,
        choice=Choice(options, found.nobs, None, profit_units(res._info)),
        curve=[note, *curve, *page.unless_plotted()],
        who=[
            _doses_given(name, doses.given, res._rows(holdout).counts()),
            *res._reasons(),
        ],
        checks=[res.checks(), found.checks()],
        limits=[],
        call=reproducing_call(res, holdout, keywords),
    )
    return page.write_report(findings)


def _doses_given(name: str, doses: pd.Series, counts: Array) -> Grid:
    """Count the rows in up to five bands of the rule's doses."""
    given = pd.DataFrame({"dose": doses.to_numpy(), "units": counts}).dropna()
    ends = np.unique(np.quantile(given["dose"], np.linspace(0, 1, 6), method="lower"))
    rows = []
    for _, band in given.groupby(np.searchsorted(ends[:-1], given["dose"])):
        span = dict.fromkeys(map(rounded, (band["dose"].min(), band["dose"].max())))
        units = band["units"].sum()
        share = percent(units / given["units"].sum())
        rows.append([" to ".join(span), f"{units:,.0f} ({share})"])
    return Grid([f"The rule's {name}", "Rows"], rows)
