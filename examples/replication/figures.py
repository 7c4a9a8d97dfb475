"""The paper's figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pacate import ProfitAlignedCATE
from pacate.datasets import make_simple
from pacate.distributions import Normal

BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
GRID = pd.DataFrame({"x": np.linspace(-1, 2, 3001)})
TRUTH = 1 + 2 * GRID.x - GRID.x**2


def fit(formula, data, sigma):
    model = ProfitAlignedCATE.from_formula(
        formula, data, treatment="w", propensity=0.5, cost=1.0, sigma=sigma
    )
    return model.fit().predict(GRID)


def panels(columns, width=3.4):
    return plt.subplots(
        1, columns, figsize=(width * columns, 3.4), layout="constrained"
    )


def draw_truth(ax):
    ax.plot(GRID.x, TRUTH, color="black", label="True effect")
    ax.axhline(1, color=RED, ls=":", label="Cost")
    ax.set(xlabel="x", ylabel="Effect")


def surrogate():
    """The objective for one unit with cost 1 and effect 2."""
    figure, axes = panels(3)
    effect, normal = np.linspace(-1, 4, 501), Normal()
    for ax, sigma in zip(axes, [1, 0.5, 0.1], strict=True):
        z = (effect - 1) / sigma
        q = normal.cdf(z) * (2 - 1) - sigma * normal.partial_mean(z)
        ax.plot(effect, effect >= 1, color="black", label="Profit")
        ax.plot(effect, q, "--", color=BLUE, label="Surrogate")
        ax.axvline(2, color=GREEN, ls=":", label="True effect")
        ax.set(title=f"sigma = {sigma}", xlabel="Predicted effect", ylabel="Objective")
    axes[0].legend(loc="lower right")
    return figure


def designs():
    figure, axes = panels(2, 4.2)
    z = np.linspace(-1, 4.5, 551)
    curves = [
        (GRID.x, TRUTH, "Simple", "x"),
        (z, z * np.sin(2.3 * z) + 1.3, "Complex", "z"),
    ]
    for ax, (x, tau, title, name) in zip(axes, curves, strict=True):
        ax.plot(x, tau, color="black", label="True effect")
        ax.axhline(1, color=RED, ls=":", label="Cost")
        ax.fill_between(
            x, 1, tau, where=tau >= 1, color=GREEN, alpha=0.3, label="Treat"
        )
        ax.set(title=f"{title} design", xlabel=name, ylabel="Effect")
    axes[0].legend()
    return figure


def quadratic(draws):
    figure, ax = panels(1, 5.5)
    fits = [fit("y ~ x + I(x**2)", make_simple(rng=i), 1.0) for i in range(draws)]
    draw_truth(ax)
    ax.plot(GRID.x, np.mean(fits, axis=0), "--", color=BLUE, label="Mean fit")
    band = np.quantile(fits, [0.025, 0.975], axis=0)
    ax.fill_between(GRID.x, *band, color=BLUE, alpha=0.25, lw=0, label="95% of fits")
    ax.set_title(f"Quadratic formula, sigma = 1, {draws:,} draws")
    ax.legend()
    return figure


def linear():
    figure, axes = panels(3)
    data = make_simple(rng=0)
    for ax, sigma in zip(axes, [np.inf, 0.5, 0.25], strict=True):
        found = fit("y ~ x", data, sigma)
        draw_truth(ax)
        ax.plot(GRID.x, found, "--", color=BLUE, label="Linear fit")
        wrong = (found >= 1) != (TRUTH >= 1)
        ax.fill_between(
            GRID.x, -3, 5, where=wrong, color=RED, alpha=0.2, label="Wrong decision"
        )
        ax.set(title=f"sigma = {sigma}", ylim=(-2.2, 4))
    axes[0].legend(fontsize="small")
    return figure


def frontier():
    figure, ax = panels(1, 5.5)
    data = make_simple(rng=0)

    def point(found):
        return ((found - TRUTH) ** 2).mean(), ((found >= 1) * (TRUTH - 1)).mean()

    sigmas = [np.inf, 2, 1, 0.8, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2]
    points = [point(fit("y ~ x", data, sigma)) for sigma in sigmas]
    ax.plot(*np.transpose(points), "o-", color=BLUE, label="Linear, by sigma")
    for i in (0, 2, 5, 7, 9):
        ax.annotate(f"{sigmas[i]:g}", points[i], (6, -10), textcoords="offset points")
    ax.plot(
        *point(fit("y ~ x + I(x**2)", data, 1.0)), "D", color=GREEN, label="Quadratic"
    )
    ax.margins(0.1)
    ax.set(xlabel="Mean squared error of the effects", ylabel="Profit per row")
    ax.legend(loc="lower right")
    return figure


def save_all(folder, draws):
    figures = {f.__name__: f() for f in (surrogate, designs, linear, frontier)}
    for name, figure in {**figures, "quadratic": quadratic(draws)}.items():
        figure.savefig(folder / f"{name}.png", dpi=100)
