"""The regression table."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pacate._fitting.sigma_path import Search
from pacate._inference.wald import HeterogeneityTest
from pacate._linear.coefficients import CoefficientResults
from pacate._report.experiment import by_arm_items, experiment_items, experiment_notes
from pacate._report.tables import (
    FigureTable,
    ItemTable,
    Summary,
    SummaryItem,
    number,
    pvalue_text,
)
from pacate.exceptions import PrecisionWarning


def summarize(
    res: CoefficientResults,
    search: Search | None,
    heterogeneity: HeterogeneityTest | None,
    test_caution: str | None,
    centring_ratio: float,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    items = [*experiment_items(res._info), *_fit_items(res, search)]
    if yname is not None:
        items[0] = (items[0][0], yname)
    tables: list[ItemTable | FigureTable] = [
        ItemTable(items),
        *coefficient_tables(res, xname, alpha),
    ]
    tables.append(ItemTable(_tests(res, heterogeneity)))
    return Summary(
        title or f"{type(res.model).__name__} Results",
        tables,
        _notes(res, search, heterogeneity, test_caution, centring_ratio),
    )


def coefficient_tables(
    res: CoefficientResults, xname: Sequence[str] | None, alpha: float
) -> list[FigureTable]:
    names = res.model.exog_names
    if xname is not None and len(xname) != len(names):
        raise ValueError(f"xname has {len(xname)} names for {len(names)} coefficients.")
    tables = []
    estimates = res._estimates
    letter = "t" if res.use_t else "z"
    lower, upper = estimates.conf_int(alpha)
    columns = {
        "coef": estimates.value,
        "std err": estimates.se,
        letter: estimates.statistic,
        f"P>|{letter}|": estimates.pvalue,
        f"[{alpha / 2:g}": lower,
        f"{1 - alpha / 2:g}]": upper,
    }
    table = pd.DataFrame(columns)
    if np.ndim(estimates.df):
        table.insert(3, "df", estimates.df)
    for i, arm in enumerate(res._info.arms[1:]):
        part = table.iloc[i * len(names) : (i + 1) * len(names)]
        part = part.set_axis(names if xname is None else list(xname))
        tables.append(FigureTable(part, str(arm) if res._info.spec.multi_arm else ""))
    return tables


def _fit_items(res: CoefficientResults, search: Search | None) -> list[SummaryItem]:
    covariance = res._fit.covariance
    shares = res._fit.fit_stats.shares[1:]
    how = "fixed" if search is None else "cross-validated"
    items = [
        ("Distribution", type(res.model.distribution).__name__.lower()),
        ("Sigma", f"{res.sigma:.4g} ({how})"),
        ("Effective sample size", f"{res._fit.fit_stats.effective_nobs:.0f}"),
        *by_arm_items("Share recommended", shares, res._info),
        ("Covariance Type", covariance.kind),
        ("Converged", str(res.converged)),
    ]
    if covariance.n_cluster_dims:
        items.append(("No. Clusters", ", ".join(map(str, covariance.clusters))))
    if covariance.draws:
        items.append(("Bootstrap draws", str(covariance.draws)))
    if res._fit.alpha:
        items.append(("Ridge alpha", f"{res._fit.alpha:g}"))
    return items


def heterogeneity_items(test: HeterogeneityTest | None) -> list[SummaryItem]:
    items = [("Heterogeneity test", "not available"), ("Prob (heterogeneity)", "nan")]
    if test is not None:
        name = (
            f"F({test.df_num}, {test.df_denom:.0f})"
            if test.distribution == "F"
            else f"chi2({test.df_denom})"
        )
        wald = (f"Heterogeneity {name}", f"{test.statistic:.3f}")
        found = ("Prob (heterogeneity)", pvalue_text(float(test.pvalue)))
        items = [wald, found]
        if test.method == "score":  # each p-value goes under its own statistic
            items = [("Heterogeneity score", f"{test._score:.3f}"), found]
            items += [
                (f"Wald {name}", wald[1]),
                ("Prob (Wald)", pvalue_text(test._wald_pvalue)),
            ]
    return items


def _tests(
    res: CoefficientResults, test: HeterogeneityTest | None
) -> list[SummaryItem]:
    items = heterogeneity_items(test)
    means = res._average
    first = res.model._first_stage
    for arm, value, se in zip(res._info.arms[1:], means.mean, means.se, strict=True):
        label = f"ATE ({arm})" if res._info.spec.multi_arm else "Average effect"
        label = label if first is None else "Complier effect"
        items.append((label, f"{number(value)} ({number(se)})"))
    if first is not None:
        names = ["Offer on outcome", "Offer on take-up"]
        for name, part in zip(names, res._offer_effects[1:], strict=True):
            items.append((name, f"{number(part.mean[0])} ({number(part.se[0])})"))
        items.append(("First-stage F", f"{first.f_statistic:.1f}"))
    if not res._info.spec.multi_arm:
        items.append(("Objective", number(res._fit.fit_stats.objective)))
    return items


def _targets_on_weak_evidence(
    res: CoefficientResults, test: HeterogeneityTest | None
) -> bool:
    if not (res.converged and res.df_model and res._fit.fit_stats.shares.max() < 1):
        return False
    if test is None:
        return True
    # Below twice its degrees of freedom, the statistic is more noise than signal.
    per_constraint = test.statistic / (1 if test.distribution == "F" else test.df_denom)
    return bool(test.pvalue > 0.05 or per_constraint < 2)


def _notes(
    res: CoefficientResults,
    search: Search | None,
    heterogeneity: HeterogeneityTest | None,
    test_caution: str | None,
    centring_ratio: float,
) -> list[str]:
    diagnostic = res._fit.diagnostic
    notes = [] if diagnostic is None else [diagnostic.message]
    cautions = res._cautions
    notes += [caution.message for caution in cautions]
    notes += [test_caution] if test_caution else []
    if math.isfinite(res.sigma):
        notes.append(
            "If the formula is misspecified, the coefficients describe the effect near "
            "the decision boundary, where it is close to the cost."
        )
    else:
        notes.append(
            "With an infinite sigma this is least squares on the scores. If the "
            "formula is misspecified, the coefficients approximate the effect over all "
            "rows; a finite sigma describes it near the decision boundary."
        )
    if search is not None:
        notes.append(f"Sigma was chosen by {search.describe()}.")
    if res._fit.refolded:
        notes.append(
            'cov_kwds["groups"] also kept clusters whole in the folds, so sigma and '
            "the coefficients can differ from those of a fit without it."
        )
    if heterogeneity is not None and heterogeneity.method == "score":
        notes.append(
            "Prob (heterogeneity) is from a score test, which holds its size where the "
            "Wald test does not. Trust it if they differ."
        )
    if res._fit.alpha:
        notes.append(
            "Intervals and tests are for the shrunken coefficients. They leave out the "
            "ridge's bias, so they are not intervals for the true effects."
        )
    if _targets_on_weak_evidence(res, heterogeneity):
        finding = "The evidence that the effect varies is weak"
        if heterogeneity is not None and heterogeneity.pvalue <= 0.05:
            finding = "The effect varies, but most of the fitted variation is noise"
        notes.append(
            f"{finding}, so this rule may earn less "
            "than a blanket one, which treats all or none. shrink() gives a rule that "
            "targets only as far as the evidence goes."
        )
    if centring_ratio <= 0.5 and all(c.category != PrecisionWarning for c in cautions):
        notes.append(
            f"Centring the outcome alone would cut the scores' variance by "
            f"{math.floor(100 * (1 - centring_ratio))}%. Pass "
            'outcome_model="linear" for smaller errors.'
        )
    return [*notes, *experiment_notes(res._info)]
