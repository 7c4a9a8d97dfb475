"""Other packages' tables, and how results display."""

import pickle
import re

import numpy as np
import pytest
from helpers import arms_model, model, three_arms
from statsmodels.iolib.summary2 import summary_col

import pacate
from pacate._backends.blocks import ArrayBlocks
from pacate.exceptions import DivergenceWarning

MARKUP = "<b>$5 & $6"


@pytest.fixture(scope="module", params=["text", "numbers", "reopened"])
def arms(request):
    data = three_arms()
    if request.param == "numbers":
        data["w"] = data.w.map({"none": 0, "mail": 10, "call": 2})
        return arms_model(data, control=0, cost=1).fit()
    res = arms_model(data).fit()
    if request.param == "reopened":
        res.remove_data()
        return pickle.loads(pickle.dumps(res))
    return res


def cells(res):
    """Each coefficient's label, value, error and stars."""
    for arm in res.params:
        for term in res.params.index:
            stars = "*" * sum(res.pvalues[arm][term] < p for p in (0.1, 0.05, 0.01))
            yield arm, term, res.params[arm][term], res.bse[arm][term], stars


def text_of(html):
    return " ".join(re.sub("<[^>]*>", " ", html).split())


def test_summary_col(arms, res):
    shape = {"shape": lambda r: str(r.params.shape)}
    table = summary_col([arms, res], stars=True, info_dict=shape).tables[0]
    column = table.iloc[:, 0]
    for arm, term, value, se, stars in cells(arms):
        at = list(table.index).index(f"{arm}:{term}")
        assert column.iloc[at : at + 2].tolist() == [
            f"{value:.4f}{stars}",
            f"({se:.4f})",
        ]
    assert column["shape"] == "(3, 2)"  # the caller's own code still gets frames


def test_stargazer(arms):
    table = pytest.importorskip("stargazer.stargazer").Stargazer([arms])
    text = text_of(table.render_html())
    table.show_confidence_intervals(True)
    latex = table.render_latex()
    for arm, term, value, se, stars in cells(arms):
        assert " ".join(f"{arm}:{term} {value:.3f} {stars} ({se:.3f})".split()) in text
        lower, upper = arms.conf_int().loc[arm, term]
        assert f"({lower:.3f} , {upper:.3f})" in latex
    assert "Observations 4000" in text and "Residual" not in text


def test_maketables(arms):
    table = pytest.importorskip("maketables").ETable([arms], coef_fmt="b:.3f* (se:.3f)")
    column = table.df.iloc[:, 0].droplevel(0)
    for arm, term, value, se, stars in cells(arms):
        assert (
            column[f"{arm} \N{MULTIPLICATION SIGN} {term}"]
            == f"{value:.3f}{stars} ({se:.3f})"
        )
    assert "4,000" in table.make(type="tex")


def test_the_stacked_view_needs_no_knowledge_of_its_caller(arms, monkeypatch):
    stargazer = pytest.importorskip("stargazer.stargazer")
    maketables = pytest.importorskip("maketables")

    def tables(res):
        return [
            summary_col([res], stars=True).as_text(),
            stargazer.Stargazer([res]).render_latex(),
            maketables.ETable([res]).df.to_csv(),
        ]

    fits = [arms, arms_model(three_arms()).fit().shrink()]
    direct = [*map(tables, fits)]
    monkeypatch.setattr("pacate._linear.table_makers._MAKERS", ())
    assert [tables(res.stacked()) for res in fits] == direct
    view = pickle.loads(pickle.dumps(arms.stacked()))
    for arm, term, value, se, _ in cells(arms):
        assert (view.params[f"{arm}:{term}"], view.bse[f"{arm}:{term}"]) == (value, se)


@pytest.mark.parametrize("several", [False, True])
def test_a_shrunken_rule_has_no_stars(res, several):
    stargazer = pytest.importorskip("stargazer.stargazer")
    maketables = pytest.importorskip("maketables")
    rule = (arms_model(three_arms()).fit() if several else res).shrink()
    value, sd = (f["mail"].x if several else f.x for f in (rule.params, rule.bse))
    label = "mail:x" if several else "x"
    column = summary_col([rule], stars=True).tables[0].iloc[:, 0]
    assert column[label] == f"{value:.4f}"
    cell = f"{value:.3f} ({sd:.3f})"
    assert f"{label} {cell}" in text_of(stargazer.Stargazer([rule]).render_html())
    assert cell in maketables.ETable([rule], coef_fmt="b:.3f* (se:.3f)").df.to_numpy()
    assert not hasattr(rule, "pvalues") and rule.__class__ is type(rule)


def displays(value):
    text = repr(value)
    assert "object at 0x" not in text and "<class" not in text
    html = value._repr_html_()
    assert "<table" in html and "<b>" not in html
    return text, html


def test_results_display_and_text_stays_text():
    data = three_arms().replace({"mail": MARKUP, "west": MARKUP})
    fit = arms_model(data, "y ~ x + region", cost=1, sigma="cv").fit()
    summary = fit.summary()
    prediction = fit.get_prediction(data, simultaneous=True)
    labelled = [fit, fit.shrink(), fit.overlap(), prediction, fit.summary2()]
    for value in [*labelled, summary, *summary.tables[:1]]:
        assert "&lt;b&gt;$5 &amp; $6" in displays(value)[1]
    assert "Choice of Sigma" in displays(fit.selection)[1]
    assert f"{fit.params['call'].x:.4f}" in displays(summary.tables[2])[0]
    assert re.search(f"call:x</th><td>{fit.params['call'].x:.4f}", displays(fit)[1])
    assert len(repr(prediction).splitlines()) < 20


def test_a_fit_displays_without_reading_its_rows(res, monkeypatch):
    described = "y ~ x + z + region, arms=[0, 1], nobs=3000"
    assert repr(res.model) == f"<ProfitAlignedCATE: {described}>"
    assert repr(res) == f"<ProfitAlignedResults: {described}, sigma=1, converged=True>"
    rule = res.shrink()
    with monkeypatch.context() as patch:
        patch.setattr(ArrayBlocks, "reduce", None)
        before = displays(res), displays(rule)
    res.remove_data()
    rule.remove_data()
    assert (displays(res), displays(rule)) == before


@pytest.mark.filterwarnings("ignore:cost averages")
def test_a_diverged_fit_says_so(data):
    with pytest.warns(DivergenceWarning):
        res = model(data, cost=1e4).fit()
    text, html = displays(res)
    assert "converged=False" in text and "diverge" in html.lower()


def test_a_wide_fit_is_cut_short(data):
    exog = np.random.default_rng(0).normal(size=(len(data), 70))
    res = pacate.ProfitAlignedCATE(data.y, exog, treatment=data.w, sigma=np.inf).fit()
    text, html = displays(res)
    assert "y on 70 column(s)" in text
    assert html.count("<tr>") == 61 and "all 70 rows" in html


def test_a_calibration_test_displays(res):
    test = res.evaluate(cv=2).test_calibration()
    text, html = displays(test)
    assert f"p = {test.pvalue:.3g}" in text and f"{test.slope.value:.4f}" in html


def test_a_fit_in_stages_displays(data):
    pytest.importorskip("lightgbm")
    from pacate.boosting import BoostedCATE

    res = BoostedCATE.from_formula("y ~ x", data, treatment="w", cost=1, sigma=1).fit()
    text, html = displays(res)
    assert text.startswith("<BoostedResults: y ~ x") and "<th>1 *</th>" in html
