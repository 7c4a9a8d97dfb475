"""The report: its verdict, its figures, its words and its page."""

import html
import os
import re
import shutil

import numpy as np
import pytest
from helpers import arms_model, bayesian, close, model, three_arms, transformed, trial

import pacate
from pacate._inference.estimate import Estimate
from pacate._page import report as report_module
from pacate._page.decision import Choice, Option, describe, judge
from pacate._page.document import rounded, with_range
from pacate._page.options import choice_among_arms
from pacate.exceptions import DataWarning

HOSTILE = ["<script>alert(1)</script>", '$100 - $200 & "more"', "W" * 150]


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(report_module, "is_installed", lambda package: False)


def says(report):
    return " ".join(str(report).split())


def constant(effect, seed):
    data = trial(4000, seed)
    return data.assign(y=data.y + data.w * (effect - data.tau))


@pytest.mark.parametrize(
    ("effect", "limits", "verdict", "words"),
    [
        (2.0, {}, "all", "Treat everyone. That earns"),
        (2.0, {"budget": 500}, "all", "any will do"),
        (0.2, {}, "none", "Treat no one, which"),
        (1.0, {}, "unclear", "gives up no more than"),
    ],
)
def test_a_constant_effect_is_not_targeted(no_plots, effect, limits, verdict, words):
    # With no covariate, the rule cannot beat a random list even by luck.
    formula = "y ~ 1" if limits else "y ~ x"
    data = constant(effect, 0)
    res = model(
        data, formula, outcome_model="linear", controls=["x"], sigma=np.inf
    ).fit()
    report = res.report(constant(effect, 1), **limits)
    assert report.verdict == verdict and words in says(report)
    assert "install matplotlib" in report._repr_html_()


@pytest.mark.parametrize("limits", [{}, {"budget": 500}, {"share": 0.1}])
def test_its_figures_are_those_of_evaluate(no_plots, res, limits):
    holdout = trial(4000, 1)
    report, found = res.report(holdout, **limits), res.evaluate(holdout, **limits)
    total = with_range(found.total, *found.conf_int(total=True))
    assert report.verdict == "target" and f"earns about {total}" in says(report)
    random = re.search(r"A random list .*\) +(\S+) +(\S+) +(\S+) \(", str(report))
    spend, _, profit = (float(text.replace(",", "")) for text in random.groups())
    close(spend, found.spend, 0.005)
    close(profit, found.total - found.versus_random().value * found.nobs, 0, 5)


def test_its_call_reproduces_it(no_plots):
    data = three_arms()
    report = (
        arms_model(data, sigma=np.inf, margin=2)
        .fit(cov_type="HC3")
        .shrink()
        .report(share=0.3)
    )
    call = str(report)[str(report).index("MultiArmCATE.") :]
    again = eval(call, {"MultiArmCATE": pacate.MultiArmCATE, "trial": data})
    assert str(again) == str(report) and "sigma" not in report._repr_html_()


@pytest.mark.parametrize("scale", [1e-7, 1e9])
def test_no_jargon_and_no_exponents(no_plots, data, scale):
    res = bayesian(data.assign(y=data.y * scale, x=data.x * scale), cost=scale)
    page = res.report()._repr_html_().split("</style>")[1].split("<pre>")[0]
    assert not re.search(r"\de[+-]\d|sigma|qini|\bCATE\b|\bnan\b", page, re.IGNORECASE)


def test_a_failed_check_comes_first(no_plots, res):
    holdout = trial(4000, 1)
    with pytest.warns(DataWarning, match="-9999"):
        report = res.report(holdout.assign(x=holdout.x.mask(holdout.week == 0, -9999)))
    assert report.verdict == "unsound"
    assert says(report).index("Do not act") < says(report).index("-9999") < 300


def test_doses_and_offers(no_plots):
    data = trial(6000).assign(dose=lambda d: d.w * (1 + d.week % 2))
    doses = pacate.DoseCATE.from_formula(
        "y ~ x", data, dose="dose", cost=1, sigma=np.inf
    )
    assert doses.fit().report().verdict == "target"
    took = data.w * (data.week > 9)
    offers = data.assign(took=took, y=data.y + (took - data.w) * data.tau)
    assert "Make the offer" in says(model(offers, takeup="took").fit().report())


def test_rounding():
    assert [rounded(v) for v in (0, 1234567, 0.000012345, -2.5)] == [
        "0",
        "1,230,000",
        "0.0000123",
        "-2.5",
    ]
    assert with_range(8321, 5432, 11_111) == "8,300 (5,400 to 11,100)"


@pytest.fixture(scope="module")
def hostile_page(tmp_path_factory):
    def rows(seed):
        data = three_arms(3000, seed)
        data["region"] = data.region.map(
            dict(zip(["east", "west", "north"], HOSTILE, strict=True))
        )
        data["w"] = data.w.map(
            dict(zip(["mail", "call", "none"], HOSTILE, strict=True))
        )
        return data.rename(columns={"x": "<img src=x>" + "x" * 90})[
            ["y", "w", "region", "<img src=x>" + "x" * 90]
        ]

    path = tmp_path_factory.mktemp("page") / "report.html"
    bayesian(rows(0), "y ~ .", control=HOSTILE[2]).report(rows(1), budget=900).save(
        path
    )
    return path


def test_users_text_stays_text(hostile_page):
    page = hostile_page.read_text(encoding="utf-8")
    assert html.escape(HOSTILE[0]) in page
    assert not re.search(r"<script|<img src=x|https?:", page)


def test_in_a_browser(hostile_page):
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on the path")
    flags = ["--disable-background-networking", "--disable-component-update"]
    flags += ["--disable-gpu", "--disable-quic", "--disable-sync", "--no-first-run"]
    as_root = (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )  # where it cannot start sandboxed
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=flags, chromium_sandbox=not as_root
        )
        page, requests = browser.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(hostile_page.as_uri())
        for media, width in [
            ("screen", 1200),
            ("screen", 600),
            ("screen", 320),
            ("print", 680),
        ]:
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        drawn = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        browser.close()
    assert requests == [hostile_page.as_uri()] and drawn and all(drawn)


@pytest.mark.parametrize("limits", [{"budget": 3200}, {"share": 0.8}])
def test_it_never_advises_going_over_a_limit(no_plots, res, limits):
    holdout = constant(3.0, 1)  # the rule stops short of the limit, but all rows pay
    report = res.report(holdout, **limits)
    assert report.evaluation.share < 0.8 and report.verdict == "all"
    assert "any will do" in says(report) and "everyone (over the" in says(report)
    random = choice_among_arms(report.evaluation).options[-2]
    assert random.spend == pytest.approx(3200)
    gains = (res.recommend(holdout) - 0.8) * (transformed(holdout) - 1)
    close(random.rule_over_it.value, gains.mean())
    close(random.rule_over_it.se, gains.std(ddof=0) / len(gains) ** 0.5)


def test_an_arm_that_the_budget_covers_is_a_rival(no_plots):
    res = arms_model(three_arms(), cost={"mail": 0.1, "call": 0.8}).fit()
    holdout = three_arms(seed=1)
    holdout["y"] += 9 * (holdout.w == "mail")
    report = res.report(holdout, budget=600)
    assert report.verdict == "all" and "Give everyone mail. That" in says(report)
    assert "mail (over" not in says(report) and "call (over the budget)" in says(report)


def test_a_budget_of_nothing_leaves_no_doubt(no_plots, res):
    report = res.report(trial(4000, 1), budget=0)
    assert report.verdict == "none" and "larger trial" not in says(report)


def support(rule, **rivals):
    """Word the doubts, from each rival's profit and the rule's gain over it."""
    rivals = {"none": ((0.0, 0.0), rule), **rivals}
    options = [
        Option(name, name, Estimate(*profit), Estimate(*gain))
        for name, (profit, gain) in rivals.items()
    ]
    choice = Choice([*options, Option("rule", "rule", Estimate(*rule))], 1, None, "")
    return describe(choice, judge(choice), True)[1].text


def test_the_doubt_names_the_rival_that_is_not_beaten():
    text = support((30.0, 20.0), all=((10.0, 22.0), (20.0, 5.0)))
    assert 'gain over "none" is 30 (-9 to 69), so targeting is not shown' in text


def test_the_risk_of_one_arm_counts_the_others():
    mail, call = ((10.0, 6.0), (0.0, 0.0)), ((9.0, 8.0), (1.0, 9.0))
    assert "no more than 19." in support((10.0, 6.0), mail=mail, call=call)


def test_its_call_keeps_the_holdouts_cost(no_plots, res):
    report = res.report(trial(4000, 1), budget=np.float64(900), cost=2.0)
    assert str(report).endswith(".report(holdout, budget=900.0, cost=2.0)")


def test_the_doses_listed_are_those_evaluated(no_plots):
    data = trial(3000).assign(dose=lambda d: d.w * (1 + d.week % 2), n=2)
    res = pacate.DoseCATE.from_formula(
        "y ~ x", data, dose="dose", cost=0.2, sigma=np.inf, freq_weights="n"
    ).fit()
    text = says(res.report(cost=0.9, menu=[0, 2]))
    given = 2 * (res.recommend(cost=0.9, menu=[0, 2]) == 2).sum()
    assert f" 2 {given:,} (" in text and ".report(cost=0.9, menu=[0, 2])" in text


def test_it_says_when_its_figures_are_for_refits(no_plots, res):
    assert "for its refits" in says(res.report())
    assert "for its refits" not in says(res.report(trial(4000, 1)))


def test_a_quoted_outcome_is_named_plainly(no_plots):
    data = trial(2000).rename(columns={"y": "test.score"})
    words = says(bayesian(data, 'Q("test.score") ~ x', margin=2).report())
    prose, call = words.split("BayesianCATE.from_formula")
    assert "Mean test.score" in prose and "Q(" not in prose
    assert 'Q("test.score")' in call
