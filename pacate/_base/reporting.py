"""Gather, from a fit's own methods, all that its report shows."""

from __future__ import annotations

import contextlib
import textwrap
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from pacate._base.averages import AverageEffects
from pacate._base.call import _text
from pacate._checks.result import Checks
from pacate._frames import columns as col
from pacate._page import report as page
from pacate._page.document import Paragraph, Part, Picture, percent
from pacate._page.options import choice_among_arms
from pacate._policy.evaluation import Evaluation
from pacate._report.covariate import sample_places
from pacate._typing import Data, Keywords, Lazy, PerArm
from pacate.exceptions import DataWarning, NotApplicableError

_PLOTTED_COLUMNS = 2
_DASK_ROWS = 50_000  # on which to describe the rule


class Reportable(AverageEffects):
    """What a report asks of results, beyond their rule and their averages."""

    def checks(self) -> Checks:
        raise NotImplementedError

    def _reasons(self) -> list[Part]:
        """Return a table of what the effect varies with."""
        return []

    def _fitting_call(self) -> str:
        return ".fit()"


def report_on_arms(
    res: Reportable,
    found: Evaluation,
    holdout: Data | None,
    limits: Keywords,
    keywords: Keywords,
) -> page.Report:
    cost = keywords.get("cost")
    kind = "spend" if (found._info.sample.cost.high > 0).any() else "profit"
    curve = page.picture(partial(found.plot, kind), "Profit as the list grows")
    if curve:
        caption = (
            "The curve is what the rule's best rows earn as the list grows, with its "
            "95% band. The dashed line is for rows picked at random."
        )
        curve.append(Paragraph(caption, "small"))
    with _quietly():
        who = [*_rule_in_words(res, found, holdout, limits, cost), *res._reasons()]
        # These plots show the model's own cost.
        if cost is None and (plot := getattr(res, "plot_cate", None)):
            for name in _leading_columns(res):
                who += page.picture(partial(plot, name), f"The effect by {name}")
    if isinstance(who[-1], Picture):
        caption = (
            "Treatment pays where the effect is above the cost. The strip at the foot "
            "of a plot is the share that the rule would treat without any limit."
        )
        who.append(Paragraph(caption, "small"))
    findings = page.Findings(
        info=res._info,
        evaluation=found,
        source=found.source,
        choice=choice_among_arms(found),
        curve=[*curve, *page.unless_plotted()],
        who=who,
        checks=[res.checks(), found.checks()],
        limits=_hidden_confounding(res, found),
        call=reproducing_call(res, holdout, {**limits, **keywords}),
    )
    return page.write_report(findings)


def _hidden_confounding(res: Reportable, found: Evaluation) -> list[Part]:
    settings = found._info.outcome_settings
    if settings.propensity_model is None or settings.has_takeup:
        return []
    strengths = {}
    gains = found.sensitivity()
    # Treating all is no rival to a list that a limit cuts short.
    for label in gains.value.index[: 1 if found._binding else None]:
        if gain := gains.value[label]:
            rival = label.removeprefix("rule vs ")
            finding = (
                f"The rule earns {'more' if gain > 0 else 'less'} than treating {rival}"
            )
            strengths[finding] = gains.robustness_value[label]
    with contextlib.suppress(NotApplicableError):  # the fit may have no outcome model
        for arm, row in (average := res.sensitivity()).summary_frame().iterrows():
            cost = average.threshold[arm] if res._rule.multi_arm else average.threshold
            name = arm if res._rule.multi_arm else "treatment"
            worth = "more" if row["value"] > cost else "less"
            finding = f"On average, {name} is worth {worth} than it costs"
            strengths[finding] = row["robustness_value"]
    return page.robustness_in_words(strengths)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Describe the rule without repeating the warnings about its rows."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


def _rule_in_words(
    res: Reportable,
    found: Evaluation,
    holdout: Data | None,
    limits: Keywords,
    cost: PerArm | None,
) -> list[Part]:
    limits = dict(limits)
    if col.is_dask(holdout):
        lazy: Lazy = holdout
        holdout = lazy.sample(
            frac=min(_DASK_ROWS / found.nobs, 1), random_state=0
        ).compute()
        if limits["budget"] is not None:
            limits["budget"] *= len(holdout) / found._info.total
    explanation = res.explain(holdout, cost=cost, **limits)
    parts = page.rule_in_words(explanation)
    if holdout is None:
        how = "can differ a little from it"
        if abs(explanation._share - found.share) > 0.01:
            how = f"treat {percent(found.share)}"
        note = (
            "This is the rule fitted to all the rows. Its figures above are for its "
            f"refits on parts of them, which {how}."
        )
        parts.append(Paragraph(note))
    return parts


def _leading_columns(res: Reportable) -> list[str]:
    """Return the columns whose shuffling moves the predictions most, to be plotted."""
    try:
        rows = res._experiment_for("report").given_rows("report")
    except NotApplicableError:
        return []
    design = res._info.design
    effects = res._rule.effects
    x = rows.design[:, sample_places(rows, 1000)]
    order = np.random.default_rng(0).permutation(x.shape[1])
    effect = effects(x)
    changes = {}
    sources = design.sources
    for name in design.columns[:100]:
        own = [j for j, reads in enumerate(sources) if name in reads]
        shuffled = x.copy()
        shuffled[own] = x[own][:, order]
        changes[name] = np.nanmean((effects(shuffled) - effect) ** 2)
    largest = max(changes.values(), default=0)
    leading = sorted(changes, key=lambda name: -changes[name])[:_PLOTTED_COLUMNS]
    return [name for name in leading if changes[name] > 0.1 * largest]


def reproducing_call(res: Reportable, holdout: Data | None, limits: Keywords) -> str:
    model = res.model
    name = type(model).__name__
    start = (
        f"{name}(y, x"
        if model.formula is None
        else f"{name}.from_formula({model.formula!r}, trial"
    )
    given = ["holdout"] * (holdout is not None)
    given += [
        f"{key}={_text(value)}" for key, value in limits.items() if value is not None
    ]
    arguments = textwrap.wrap(
        "\0".join(model._keywords).replace(" ", "\1").replace("\0", ", "),
        74,
        break_long_words=False,
        break_on_hyphens=False,
    )
    lines = [f"{start},", *(f"    {line}".replace("\1", " ") for line in arguments)]
    return "\n".join([*lines, f"){res._fitting_call()}.report({', '.join(given)})"])
