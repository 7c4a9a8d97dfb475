"""Figures, drawn from plain tables. Each function returns the matplotlib figure."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pacate._typing import Array, Axes, Figure, Label
from pacate._util import require

# Okabe and Ito's palette. Line styles and markers repeat what the colours say.
_BLUE, _RED, _GREEN, _GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
_COLOURS = (_BLUE, _RED, _GREEN, "#CC79A7", "#E69F00", "#56B4E9")
_STRIP = 0.18  # of the axes' height, for the share treated
_FEW_DOSES = 20


def _styles() -> Iterator[tuple[str, str, str]]:
    lines = itertools.cycle(["-", "--", "-.", ":"])
    markers = itertools.cycle("os^Dv")
    return zip(itertools.cycle(_COLOURS), lines, markers, strict=False)


def _text(value: object, width: int = 34) -> str:
    """Wrap a label, and keep matplotlib from reading dollars as maths or hiding it."""
    lines = textwrap.wrap(str(value), width, max_lines=3, placeholder=" ...")
    text = "\n".join(lines).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _profit_in(units: str) -> str:
    return "" if units.endswith(", in money") else f", in units of {units}"


def _plain_number(value: float, position: int) -> str:
    return f"{round(value, 12) + 0.0:,.12f}".rstrip("0").rstrip(".")


def _axes(ax: Axes | None, height: float = 4.2) -> Axes:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "Plotting")
        ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _finish(ax: Axes, title: str, x: str, y: str, key: str = "best") -> Figure:
    ax.set(title=_text(title, 58), xlabel=_text(x, 52), ylabel=_text(y, 32))
    ticker = require("matplotlib.ticker", "Plotting")
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_formatter(), ticker.ScalarFormatter):
            axis.set_major_formatter(_plain_number)
    if labels := ax.get_legend_handles_labels()[1]:
        place = _below_the_axis(ax, labels) if key == "below" else {"loc": key}
        ax.legend(fontsize="small", framealpha=0.85, edgecolor="none", **place)
    return ax.figure


def _below_the_axis(ax: Axes, labels: list[str]) -> dict[str, object]:
    """Place a legend under the tick labels and the axis label, however tall."""
    transforms = require("matplotlib.transforms", "Plotting")
    inches = (ax.bbox.y0 - ax.xaxis.get_tightbbox().y0) / ax.figure.dpi
    shift = transforms.ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans)
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + shift,
        "ncols": 3 if max(map(len, labels)) < 24 else 2,
    }


def _label_levels(ax: Axes, levels: pd.Index) -> None:
    """Wrap a few labels side by side, and slant many."""
    places = np.arange(len(levels))
    room = 56 // len(levels)
    if (
        len(levels) <= 8
        and max(len(w) for v in levels for w in f"{v} .".split()) <= room
    ):
        ax.set_xticks(places, [_text(v, room) for v in levels], fontsize="small")
        return
    short = [str(v) if len(str(v)) <= 22 else f"{str(v)[:19]}..." for v in levels]
    style = {
        "rotation": 45 if len(levels) < 16 else 90,
        "ha": "right",
        "fontsize": "small",
    }
    ax.set_xticks(places, map(_text, short), rotation_mode="anchor", **style)


def _margins(middle: pd.Series, frame: pd.DataFrame) -> Array:
    # A skewed posterior's mean can lie outside its central interval.
    return np.maximum([middle - frame["lower"], frame["upper"] - middle], 0)


def effect(
    curves: Mapping[Label, pd.DataFrame],
    treated: tuple[Array, Array],
    term: str,
    units: str,
    levels: bool,
    band: str | None,
    ax: Axes | None,
) -> Figure:
    """Draw frames of value, lower, upper and cost, indexed by a covariate.

    ``treated`` holds the edges of bins, and each arm's share of the rows in each.
    ``band`` describes a band of averaged rows. Without it, the band is an interval.
    """
    ax = _axes(ax)
    one = len(curves) == 1
    edges, shares = treated
    steps = np.repeat(edges, 2)[1:-1]
    tops = np.cumsum([0 * shares[0], *shares], axis=0)
    for i, ((arm, f), (colour, line, marker)) in enumerate(
        zip(curves.items(), _styles(), strict=False)
    ):
        label = (band or "Effect, with 95% interval") if one else _text(arm)
        x = np.arange(len(f)) if levels else f.index.to_numpy(float)
        if levels:
            shift = 0.12 * (i - (len(curves) - 1) / 2)
            margins = _margins(f["value"], f)
            ax.errorbar(
                x + shift, f["value"], margins, fmt=marker, color=colour, label=label
            )
            _label_levels(ax, f.index)
        else:
            ax.plot(x, f["value"], line, color=colour, label=label)
            ax.fill_between(x, f["lower"], f["upper"], color=colour, alpha=0.2, lw=0)
        # Arms of one cost share its line, which the first of them draws.
        cost = f["cost"].iloc[0]
        alike = [other for other in curves if curves[other]["cost"].iloc[0] == cost]
        if arm == alike[0]:
            names = (
                "" if len(alike) == len(curves) else f": {', '.join(map(str, alike))}"
            )
            tint = _RED if one else colour if len(alike) == 1 else "black"
            label = _text(f"Cost{names}")
            ax.plot(edges[[0, -1]], [cost] * 2, color=tint, ls=(0, (2, 2)), label=label)
        ax.fill_between(
            steps,
            *np.repeat(tops[i : i + 2] * _STRIP, 2, axis=1),
            transform=ax.get_xaxis_transform(),
            color=_GREEN if one else colour,
            alpha=0.45,
            lw=0,
            label="Share of rows treated" if one else _text(f"Share given {arm}"),
        )
    _make_room_for_shares(ax, "treated")
    others = "averaged over the rows" if band else "other covariates fixed"
    return _finish(
        ax, f"Effect by {term}, {others}", term, f"Effect on {units}", "below"
    )


def _make_room_for_shares(ax: Axes, label: str) -> None:
    """Clear a strip at the foot of the axes, and give it a scale on the right."""
    low, high = ax.get_ylim()
    ax.set_ylim(high - (high - low) / (1 - _STRIP - 0.02), high)
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    style = {"transform": ax.transAxes, "color": _GREY}
    ax.hlines(_STRIP, *ax.get_xlim(), _GREY, lw=0.5, transform=ax.get_xaxis_transform())
    for height, text in [(0, "0%"), (_STRIP / 2, label), (_STRIP, "100%")]:
        ax.text(1.01, height, text, va="center", fontsize="small", **style)


def response(
    table: pd.DataFrame,
    best: Array,
    weights: Array,
    dose: str,
    units: str,
    ax: Axes | None,
) -> Figure:
    """Draw value, lower, upper and cost by dose, above the doses recommended."""
    ax = _axes(ax)
    x = table.index
    marker = "o" if len(table) < _FEW_DOSES else ""
    for label, less, colour in [
        ("Effect", 0, _BLUE),
        ("Profit", table["cost"], _GREEN),
    ]:
        ax.plot(x, table["value"] - less, marker=marker, color=colour, label=label)
        ends = table["lower"] - less, table["upper"] - less
        ax.fill_between(x, *ends, color=colour, alpha=0.2, lw=0)
    ax.plot(x, table["cost"], color=_RED, ls=(0, (2, 2)), label="Cost")
    counts, edges = np.histogram(best, _FEW_DOSES, (x[0], x[-1]), weights=weights)
    ax.fill_between(
        np.repeat(edges, 2)[1:-1],
        np.repeat(counts / counts.sum() * _STRIP, 2),
        transform=ax.get_xaxis_transform(),
        color=_GREY,
        alpha=0.6,
        lw=0,
        label="Share of rows given the dose",
    )
    _make_room_for_shares(ax, "given")
    title = "Mean effect and profit by dose, with 95% bands"
    return _finish(ax, title, dose, f"Effect on {units}", "below")


def plan(table: pd.DataFrame, chosen: int, units: str, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    ax.axhline(0, color=_GREY, lw=0.8)
    ax.plot(table["benefit"], "--", color=_BLUE, label="A better rule earns")
    ax.plot(table["cost"], ":", color=_RED, label="The test costs")
    ax.plot(table["gain"], color=_GREEN, lw=2, label="Net gain")
    ax.plot(chosen, table["gain"][chosen], "D", color=_GREEN, label=f"Enrol {chosen:,}")
    return _finish(
        ax, "What a second wave is worth", "Rows enrolled", f"Total{_profit_in(units)}"
    )


def attention(
    gain: Array, sum_weights: Array, weight: Array, units: str, ax: Axes | None
) -> Figure:
    """Draw where the rows lie, and where the fit's attention does."""
    ax = _axes(ax)
    edges = np.histogram_bin_edges(np.append(gain, 0), 50)
    ax.hist(
        gain,
        edges,
        weights=sum_weights / sum_weights.sum(),
        color="#BBBBBB",
        label="Rows",
    )
    if weight.sum() > 0:
        style = {"histtype": "step", "lw": 2, "color": _BLUE, "label": "Attention"}
        ax.hist(gain, edges, weights=weight / weight.sum(), **style)
    ax.axvline(0, color=_RED, ls="--", label="Decision boundary")
    return _finish(
        ax,
        "Where the fit pays attention",
        f"Predicted effect on {units}, less cost",
        "Share",
    )


def _rows_axis(ax: Axes, names: pd.Index) -> Array:
    places = np.arange(len(names))
    ax.set_yticks(places, map(_text, names))
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.axvline(0, color=_GREY, lw=0.8)
    return places


def coefficients(
    tables: Mapping[Label, pd.DataFrame], level: float, units: str, ax: Axes | None
) -> Figure:
    x = f"Coefficient in the effect on {units}, with {level * 100:g}% interval"
    return _finish(_intervals(tables, ax), "Coefficients", x, "Term", "below")


def segments(
    tables: Mapping[Label, pd.DataFrame], level: float, units: str, ax: Axes | None
) -> Figure:
    index = next(iter(tables.values())).index
    by = ", ".join(map(str, index.names))
    names = [", ".join(map(str, key)) if index.nlevels > 1 else key for key in index]
    ax = _intervals({arm: f.set_axis(names) for arm, f in tables.items()}, ax)
    x = f"Average effect on {units}, with {level * 100:g}% interval"
    return _finish(ax, f"Effect by {by}", x, by, "below")


def _intervals(tables: Mapping[Label, pd.DataFrame], ax: Axes | None) -> Axes:
    names = next(iter(tables.values())).index
    ax = _axes(ax, 2 + 0.3 * len(names) * len(tables) ** 0.5)
    places = _rows_axis(ax, names)
    for i, ((arm, f), (colour, _, marker)) in enumerate(
        zip(tables.items(), _styles(), strict=False)
    ):
        y = places + 0.6 * ((i + 0.5) / len(tables) - 0.5)
        label = _text(arm) if len(tables) > 1 else None
        ax.errorbar(
            f["value"],
            y,
            xerr=_margins(f["value"], f),
            fmt=marker,
            color=colour,
            label=label,
        )
        if "unshrunk" in f:
            before = None if i else "Before shrinking"
            ax.plot(f["unshrunk"], y, "x", color=_GREY, label=before)
    return ax


def importance(shares: pd.Series, ax: Axes) -> Figure:
    ax = _axes(ax, 1.6 + 0.25 * len(shares))
    ax.barh(_rows_axis(ax, shares.index), shares, color=_BLUE)
    ax.set_xlim(0, None if shares.any() else 1)
    title = "What the predicted effect varies with" + (
        "" if shares.any() else ": nothing"
    )
    return _finish(ax, title, "Share of importance", "Input")


def sigma_path(
    table: pd.DataFrame, frontier: bool, units: str, ax: Axes | None
) -> Figure:
    """Draw held-out profit against sigma, or against the squared error."""
    ax = _axes(ax)
    table = table[table["converged"]]
    sigmas = list(dict.fromkeys(table["sigma"]))
    table = table.assign(
        x=table["mse"] if frontier else table["sigma"].map(sigmas.index)
    )
    paths = table.groupby("alpha", sort=False)
    for (alpha, f), (colour, line, marker) in zip(paths, _styles(), strict=False):
        label = (
            f"alpha {alpha:g}" if len(paths) > 1 else "Profit, with 1 standard error"
        )
        ax.errorbar(
            f["x"],
            f["profit"],
            f["se"],
            fmt=marker + line,
            color=colour,
            ms=4,
            elinewidth=0.7,
            label=label,
        )
    chosen = table[table["selected"]].iloc[0]
    label = f"Chosen: sigma {chosen['sigma']:.3g}"
    ax.plot(
        chosen["x"], chosen["profit"], "o", ms=13, mfc="none", mec="black", label=label
    )
    if frontier:
        title = "Profit against accuracy as sigma falls"
        x = "Held-out mean squared error against Y*"
        ax.locator_params(axis="x", nbins=5)  # long labels collide in a narrow panel
    else:
        title = "Choice of sigma"
        x = "Sigma (inf is least squares)"
        ax.set_xticks(range(len(sigmas)), [f"{s:.2g}" for s in sigmas], rotation=45)
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.2 * (high - low), high)  # room for the legend
    return _finish(
        ax, title, x, f"Held-out profit per row{_profit_in(units)}", "lower right"
    )


def curve(
    frame: pd.DataFrame,
    kind: str,
    source: str,
    units: str,
    rule: tuple[float, float] | None,
    ax: Axes | None,
) -> Figure:
    ax = _axes(ax)
    ax.axhline(0, color=_GREY, lw=0.8)
    ax.plot(
        frame.index, frame["value"], color=_BLUE, label="By prediction, with 95% band"
    )
    ax.fill_between(
        frame.index, frame["lower"], frame["upper"], color=_BLUE, alpha=0.2, lw=0
    )
    if "random" in frame:
        ax.plot(frame.index, frame["random"], "--", color=_GREY, label="At random")
    if rule is not None:
        ax.plot(*rule, "D", color=_RED, label="The rule")
    title, x, y = {
        "profit": (
            "Profit curve",
            "Share of rows treated",
            f"Profit per row{_profit_in(units)}",
        ),
        "qini": ("Qini curve", "Share of rows treated", f"Effect per row on {units}"),
        "spend": ("Profit against spend", "Budget", f"Total profit{_profit_in(units)}"),
    }[kind]
    return _finish(ax, f"{title} ({source})", x, y)


def calibration(
    table: pd.DataFrame, source: str, units: str, ax: Axes | None
) -> Figure:
    ax = _axes(ax)
    x = table["predicted"]
    margins = _margins(table["value"], table)
    ax.errorbar(
        x,
        table["value"],
        margins,
        fmt="o",
        color=_BLUE,
        label="Decile, with 95% interval",
    )
    ax.axline((x.mean(), x.mean()), slope=1, color=_GREY, ls="--", label="Calibrated")
    return _finish(
        ax, f"Calibration ({source})", f"Predicted effect on {units}", "Observed effect"
    )


def propensities(chances: Mapping[Label, Array], ax: Axes | None) -> Figure:
    ax = _axes(ax)
    for (arm, values), (colour, line, _) in zip(
        chances.items(), _styles(), strict=False
    ):
        share = np.full(len(values), 1 / len(values))
        style = {"histtype": "step", "lw": 1.8, "color": colour, "ls": line}
        ax.hist(
            values,
            np.linspace(0, 1, 42),
            weights=share,
            label=f"Arm {_text(arm)}",
            **style,
        )
    return _finish(ax, "Overlap", "Propensity", "Share of rows")


def balance(table: pd.DataFrame, ax: Axes | None) -> Figure:
    ax = _axes(ax, 1.8 + 0.25 * len(table))
    places = _rows_axis(ax, table.index)
    ax.axvspan(-0.1, 0.1, color=_GREY, alpha=0.1, lw=0, label="Within 0.1")
    ax.plot(table["raw"], places, "s", color=_RED, mfc="none", label="Raw")
    ax.plot(table["weighted"], places, "o", color=_BLUE, label="Weighted")
    ax.locator_params(axis="x", nbins=5)
    return _finish(
        ax, "Balance", "Treated less control, in standard deviations", "Control"
    )


def contours(
    bound: pd.DataFrame,
    threshold: float,
    threshold_label: str,
    marks: Mapping[str, tuple[float, float]],
    title: str,
    ax: Axes | None,
) -> Figure:
    """Draw a bound that has cf_y as its index and cf_d as its columns."""
    ax = _axes(ax, 5)
    grid = bound.columns, bound.index, bound.to_numpy()
    lowest = bound.min(axis=None)
    highest = bound.max(axis=None)
    if lowest < highest:
        ticker = require("matplotlib.ticker", "Plotting")
        levels = ticker.MaxNLocator(8).tick_values(lowest, highest)
        # A line that is too near the threshold's would hide it.
        levels = levels[np.abs(levels - threshold) > 0.3 * np.diff(levels)[0]]
        lines = ax.contour(*grid, levels, colors=_GREY, linewidths=0.7, linestyles="-")
        ax.clabel(lines, fontsize="small", fmt=lambda level: _plain_number(level, 0))
    if lowest < threshold < highest:
        ax.contour(*grid, [threshold], colors=_RED, linewidths=2, linestyles="--")
        ax.plot([], [], "--", color=_RED, lw=2, label=_text(threshold_label))
    for (label, point), colour, marker in zip(
        marks.items(), (_BLUE, _GREEN), "o^", strict=False
    ):
        ax.plot(*point, marker, color=colour, label=_text(label), clip_on=False)
    x = "Confounder's share of the treatment (cf_d)"
    return _finish(ax, title, x, "Its share of the outcome (cf_y)", "below")
