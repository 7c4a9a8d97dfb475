"""Profits, curves and tests on held-out rows."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import close, model, transformed, trial
from scipy import special

import pacate
from pacate.datasets import make_simple
from pacate.exceptions import DataError, DataWarning, InSampleWarning


def evaluate(predictions, data, **keywords):
    defaults = {"outcome": "y", "treatment": "w", "propensity": 0.4, "cost": 1.0}
    return pacate.evaluate(predictions, data, **{**defaults, **keywords})


@pytest.fixture
def holdout():
    return trial(2000, seed=1)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.filterwarnings("ignore:.*clusters in 'store' are also")
def test_profit_is_a_weighted_mean_of_the_scores(data, holdout, clustered):
    groups = "store" if clustered else None
    res = model(data, cost="price", weights="weight", groups=groups).fit()
    found, treat = res.evaluate(holdout), res.recommend(holdout).astype(int)
    options = {"cov_type": "HC0"}
    if clustered:
        options = {
            "cov_type": "cluster",
            "cov_kwds": {"groups": holdout.store},
            "use_t": True,
        }
    for name, policy in {
        "rule vs none": treat,
        "all vs none": 1,
        "rule vs all": treat - 1,
    }.items():
        frame = holdout.assign(gain=policy * (transformed(holdout) - holdout.price))
        fit = smf.wls("gain ~ 1", frame, weights=frame.weight).fit(**options)
        expected = [*fit.params, *fit.bse, *fit.pvalues, *fit.conf_int().iloc[0]]
        close(found.table.loc[name], expected)
    close([found.value, found.se], found.table.iloc[0, :2])


def test_our_predictions_are_treated_like_any_others(data, holdout):
    keywords = {"outcome_model": "linear", "controls": "x + z"}
    res = model(data, **keywords).fit()
    ours, theirs = (
        res.evaluate(holdout),
        evaluate(res.predict(holdout), holdout, **keywords),
    )
    assert abs(ours.value - theirs.value) < 0.1 * ours.se
    assert ours.se < 0.7 * evaluate(res.predict(holdout), holdout).se


def test_comparisons_are_paired(holdout):
    a, b = holdout.tau, holdout.x + 1
    gaps = (1 * (a >= 1) - (b >= 1)) * (transformed(holdout) - 1)
    found = evaluate(a, holdout).compare(evaluate(b, holdout))
    close([found.value, found.se], [gaps.mean(), gaps.sem(ddof=0)])
    with pytest.raises(DataError, match="differ in their rows"):
        evaluate(a, holdout).compare(evaluate(a, holdout, cost=2))
    with pytest.warns(DataWarning, match="1,999 that both used"):
        evaluate(a, holdout).compare(evaluate(b.mask(b.index == 0), holdout))


def test_curves_are_cumulative_scores(holdout):
    found = evaluate("tau", holdout, cost="price")
    for curve, cost in [(found.qini_curve(), 0), (found.profit_curve(), holdout.price)]:
        order = np.argsort(-(holdout.tau - cost))
        gains = (transformed(holdout) - cost)[order]
        close(curve.value.iloc[1:], gains.cumsum()[19::20] / 2000)
        close(curve.se.iloc[-1], gains.sem(ddof=0))


def test_tied_rows_are_treated_together(holdout):
    gains, west = transformed(holdout), holdout.region == "west"
    curve = evaluate(west * 1.0, holdout).qini_curve()
    expected = np.interp(
        curve.index, [0, west.mean(), 1], [0, (gains * west).mean(), gains.mean()]
    )
    close(curve.value, expected)
    flat = evaluate(np.ones(2000), holdout)
    close([flat.rate().value, flat.rate("qini").value], 0)
    assert "same as treating all" in str(flat.summary())


@pytest.mark.parametrize(
    "keywords", [{}, {"outcome_model": "linear", "groups": "store"}]
)
def test_nothing_depends_on_row_order(holdout, keywords):
    holdout["rough"] = holdout.tau.round()
    a, b = (
        evaluate("rough", frame, propensity=None, **keywords)
        for frame in (holdout, holdout.sort_values(["w", "y"]))
    )
    close(a.table, b.table)
    close(a.qini_curve(), b.qini_curve())
    close(a.quantile_effects(), b.quantile_effects())
    close(a.rate().summary_frame(), b.rate().summary_frame())


@pytest.mark.filterwarnings("ignore:.*repeat another")
def test_weights_act_as_repeated_rows(holdout):
    holdout["times"] = holdout.store % 3
    a = evaluate("tau", holdout, weights="times", propensity=None)
    b = evaluate(
        "tau", holdout.loc[holdout.index.repeat(holdout.times)], propensity=None
    )
    close(a.profit_curve().value, b.profit_curve().value)
    close(a.rate().value, b.rate().value)


def test_areas_follow_their_definitions(holdout):
    def areas(frame):
        scores = transformed(frame).to_numpy()[np.argsort(-frame.tau)]
        ranks = np.arange(1, len(frame) + 1)
        excess = scores.cumsum() / ranks - scores.mean()
        return excess.mean(), (excess * ranks).mean() / len(frame)

    found = evaluate("tau", holdout)
    rates = [found.rate("autoc"), found.rate("qini")]
    close([rate.value for rate in rates], areas(holdout), 0.01)
    draws = [
        areas(holdout.sample(frac=1, replace=True, random_state=i)) for i in range(400)
    ]
    close([rate.se for rate in rates], np.std(draws, axis=0), 4 / np.sqrt(2 * 400))


def test_quantiles_and_calibration(holdout):
    found = evaluate(2 * holdout.tau, holdout)
    frame = holdout.assign(score=transformed(holdout), guess=2 * holdout.tau)
    means = frame.groupby((frame.guess.rank() - 1) // 500)[["guess", "score"]].mean()
    close(found.quantile_effects(4)[["predicted", "value"]], means)
    line, test = (
        smf.ols("score ~ guess", frame).fit(cov_type="HC0"),
        found.test_calibration(),
    )
    close([test.slope.value, test.slope.se], [line.params["guess"], line.bse["guess"]])
    close(test.bias.value, (frame.score - frame.guess).mean())
    assert test.pvalue < 1e-6


def test_fitted_rows_are_called_in_sample(data, res):
    for rows in (data, data.sample(500, random_state=0)):
        with pytest.warns(InSampleWarning):
            assert "IN-SAMPLE" in str(res.evaluate(rows).summary())


def test_cross_validation_does_not_reward_overfitting():
    data = trial(1500)
    data["y"] -= data.w * (data.tau - 1)  # no rule can earn anything
    res = model(data, "y ~ C(week)", sigma=np.inf).fit()
    fold, treat = res.model._experiment.folded(5).rows.fold, np.empty(1500)
    for k in range(5):
        fit = model(data[fold != k], "y ~ C(week)", sigma=np.inf).fit()
        treat[fold == k] = fit.recommend(data[fold == k])
    gain, found = transformed(data) - 1, res.evaluate()
    close(found.value, (treat * gain).mean())
    assert found.conf_int()[0] < 0 < found.conf_int()[1]
    assert found.value < (res.recommend() * gain).mean() - found.se


def test_cross_validation_repeats_the_choice_of_sigma(monkeypatch):
    from pacate._linear import family as module

    res = model(make_simple(2000, rng=0), "y ~ x", propensity=0.5, sigma="cv").fit()
    sizes, original = [], module.choose_sigma

    def spy(family, *rest):
        sizes.append(len(family.held_out.rows))
        return original(family, *rest)

    monkeypatch.setattr(module, "choose_sigma", spy)
    assert res.evaluate(cv=4).source == "cross-validation"
    close(sizes, [1500] * 4, atol=2)


def test_a_model_from_arrays(res, data, holdout):
    keywords = {"propensity": 0.4, "cost": 1, "sigma": 1}
    x = res.model.exog
    fit = pacate.ProfitAlignedCATE(data.y, x, treatment=data.w, **keywords).fit()
    new = model(holdout).exog
    close(
        fit.evaluate(new, outcome=holdout.y, treatment=holdout.w).table,
        res.evaluate(holdout).table,
    )
    with pytest.raises(DataError, match="Pass outcome="):
        fit.evaluate(new)


def test_refusals(res, holdout):
    with pytest.raises(TypeError, match="'costs'"):
        res.evaluate(holdout, costs=2)
    with pytest.raises(DataError, match="arm 0 .* empty"):
        res.evaluate(holdout[holdout.w == 1])


def test_effects_from_scores(holdout):
    logits = (holdout.tau - holdout.price) / 2
    close(
        pacate.cate_from_scores(logits, sigma=2, cost=holdout.price[::-1]), holdout.tau
    )
    chances = special.expit(logits.to_numpy())
    found = pacate.cate_from_scores(chances, sigma=2, cost=0, kind="probability")
    close(found, 2 * logits)
    with pytest.raises(DataError, match="strictly between"):
        pacate.cate_from_scores([0, 0.5], sigma=1, cost=0, kind="probability")


@pytest.mark.filterwarnings("ignore:cost averages")
def test_discrete_fitted_rows_are_recognised_by_their_labels(data, holdout):
    data, holdout = (d.assign(y=d.y > 1) for d in (data, holdout))
    res = model(data, "y ~ region", sigma=np.inf).fit()
    assert res.evaluate(holdout).source == "holdout"
    with pytest.warns(InSampleWarning):
        res.evaluate(data.sample(frac=0.5, random_state=0))


def test_a_holdout_of_one_cluster_is_refused(data, holdout):
    with pytest.raises(DataError, match="one cluster"):
        model(data, groups="store").fit().evaluate(holdout.assign(store=1))


def test_a_holdouts_controls_can_call_the_callers_functions(res, holdout):
    def twice(values):
        return 2 * values

    own = res.evaluate(holdout, outcome_model="linear", controls="twice(x)")
    close(own.se, res.evaluate(holdout, outcome_model="linear", controls="x").se)
