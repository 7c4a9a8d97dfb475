"""Each figure is labelled, and draws the numbers that the tables hold."""

import numpy as np
import pytest
from helpers import arms_model, close, model, three_arms, trial

pyplot = pytest.importorskip("matplotlib.pyplot")

PLOTS = {
    "effect": lambda res, ax: res.plot_cate("x", ax=ax),
    "effect by level": lambda res, ax: res.plot_cate("region", ax=ax),
    "attention": lambda res, ax: res.plot_attention(ax=ax),
    "coefficients": lambda res, ax: res.plot_coefficients(ax=ax),
    "path": lambda res, ax: res.selection.plot(ax=ax),
    "frontier": lambda res, ax: res.selection.plot("frontier", ax=ax),
    "profit": lambda res, ax: res.evaluate(cv=2).plot(ax=ax),
    "qini": lambda res, ax: res.evaluate(cv=2).plot("qini", ax=ax),
    "calibration": lambda res, ax: res.evaluate(cv=2).plot("calibration", ax=ax),
    "overlap": lambda res, ax: res.overlap().plot(ax=ax),
    "balance": lambda res, ax: res.overlap().plot("balance", ax=ax),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module", params=["one arm", "two arms"])
def fitted(request):
    build, data = (
        (model, trial()) if request.param == "one arm" else (arms_model, three_arms())
    )
    data["region"] = data.region.replace("west", r"$\x_{$")
    return build(data, "y ~ x + region").select_sigma([np.inf, 2]).fit()


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_given_axes_with_labels(fitted, name):
    figure, ax = pyplot.subplots()
    assert PLOTS[name](fitted, ax) is figure
    figure.canvas.draw()
    assert ax.has_data()
    assert all([ax.get_title(), ax.get_xlabel(), ax.get_ylabel()])


def test_the_effect_and_the_cost_are_drawn(res):
    effect, cost = res.plot_cate("x", at={"z": 2, "region": "west"}).axes[0].lines
    x, y = effect.get_data()
    close(y, res.predict({"x": x, "z": 2, "region": "west"}))
    close(cost.get_ydata(), 1)
    with pytest.raises(ValueError, match="'age' is not a covariate"):
        res.plot_cate("age")


@pytest.mark.parametrize("kind", ["effect", "segments"])
def test_nothing_covers_anything_or_leaves_the_figure(kind):
    data = three_arms()
    bands = [
        f"{i}) ${100 * i} - ${100 * i + 100} a year, or thereabouts" for i in range(7)
    ]
    data = data.assign(
        band=np.array(bands)[data.week % 7], **{"a_long_outcome_name" * 2: data.y}
    )
    res = arms_model(
        data, "a_long_outcome_name" * 2 + " ~ band", cost=1, margin=2
    ).fit()
    figure = res.plot_cate("band") if kind == "effect" else res.ate(by="band").plot()
    figure.canvas.draw()
    (ax,) = figure.axes
    legend = ax.get_legend()
    assert legend.get_window_extent().y1 <= ax.xaxis.get_tightbbox().y0 + 1
    box = ax.get_tightbbox()
    assert figure.bbox.padded(1).contains(*box.min) and figure.bbox.padded(1).contains(
        *box.max
    )
    costs = [
        text.get_text() for text in legend.get_texts() if "Cost" in text.get_text()
    ]
    assert costs == ["Cost"] * (kind == "effect")
