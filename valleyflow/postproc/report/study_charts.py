"""The figures on the pages of studies."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy import stats

from valleyflow.postproc.report.charts import Maps, by_date, panels

_SETS = {"calibration": "#1f77b4", "validation period": "#e08214", "held out": "#1b9e77"}
_MOST_LABELS = 60


def sensitivities(estimates: pd.DataFrame) -> Figure:
    shown = estimates.nlargest(_MOST_LABELS, "sensitivity")[::-1]
    figure, (axes,) = panels(1, 1, 1 + 0.19 * len(shown))
    axes.barh(
        shown["name"],
        shown["sensitivity"],
        color=np.where(shown["verdict"] == "unseen", "0.7", "C0"),
    )
    axes.set(xlabel="Composite sensitivity", ylim=(-0.7, len(shown) - 0.3))
    return figure


def correlations(links: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(1, 1, float(np.clip(2.5 + 0.2 * len(links), 3, 10)))
    figure.colorbar(axes.imshow(links, "RdBu_r", vmin=-1, vmax=1), shrink=0.8)
    ticks = range(0, len(links), -(-len(links) // _MOST_LABELS))
    axes.set_xticks(ticks, links.index[ticks], rotation=90)
    axes.set_yticks(ticks, links.index[ticks])
    return figure


def estimates_on(maps: Maps, groups: list[tuple[str, pd.DataFrame]]) -> Figure:
    figure, every = maps.panels(len(groups))
    for axes, (name, rows) in zip(every, groups, strict=True):
        size = 25 + 120 * rows["sensitivity"] / (rows["sensitivity"].max() or 1)
        norm = LogNorm() if rows["log"].all() else Normalize()
        x, y = rows[["x", "y"]].to_numpy().T * maps.factor
        dots = axes.scatter(
            x, y, size, rows["value"], norm=norm, edgecolors="k", linewidths=0.4, zorder=3
        )
        bar = figure.colorbar(dots, shrink=0.8, format="{x:.3g}")
        bar.ax.yaxis.set_minor_formatter(
            "{x:.3g}" if np.ptp(np.log10(rows["value"].abs() + 1e-300)) < 1 else ""
        )
        axes.set_title(name)
    return figure


def agreement(rows: pd.DataFrame, unit: str) -> Figure:
    figure, (pairs, trend, normal) = panels(3, 3, 3.6)
    for name, of in rows.groupby("set"):
        style = {"color": _SETS[str(name)], "markersize": 4, "rasterized": True, "label": name}
        pairs.plot(of["measured"], of["simulated"], ".", **style)
        trend.plot(of["simulated"], of["residual"], ".", **style)
    pairs.axline((rows["measured"].mean(),) * 2, slope=1, color="k", linewidth=0.7)
    pairs.set(xlabel=f"Measured ({unit})", ylabel=f"Simulated ({unit})")
    pairs.legend()
    trend.axhline(0, color="k", linewidth=0.7)
    trend.set(xlabel=f"Simulated ({unit})", ylabel=f"Residual ({unit})")
    fitted = rows[(rows["set"] == "calibration") & (rows["weight"] > 0)]
    if len(fitted) > 2:
        (quantiles, ordered), (slope, offset, _) = stats.probplot(
            fitted["residual"] * fitted["weight"]
        )
        normal.plot(quantiles, ordered, ".", markersize=4, rasterized=True)
        normal.axline((0, offset), slope=slope, color="k", linewidth=0.7)
    normal.set(xlabel="Standard normal quantile", ylabel="Weighted residual")
    for axes in (pairs, trend):
        axes.locator_params(axis="x", nbins=4)
    return figure


def residuals_on(maps: Maps, rows: pd.DataFrame, unit: str) -> Figure:
    means = rows.groupby(["set", "site"])[["x", "y", "residual"]].mean()
    limit, sets = means["residual"].abs().quantile(0.95) or 1, list(means.groupby(level="set"))
    figure, every = maps.panels(len(sets))
    for axes, (name, of) in zip(every, sets, strict=True):
        x, y = of[["x", "y"]].to_numpy().T * maps.factor
        style: dict[str, Any] = {"cmap": "RdBu", "edgecolors": "k", "linewidths": 0.4, "zorder": 3}
        dots = axes.scatter(x, y, 36, of["residual"], vmin=-limit, vmax=limit, **style)
        figure.colorbar(dots, label=f"Simulated less measured ({unit})", shrink=0.8, extend="both")
        axes.set_title(str(name).capitalize())
    return figure


def records(rows: pd.DataFrame, sites: list[str], unit: str) -> Figure:
    figure, every = _dated(sites, unit)
    rows = rows.assign(time=pd.to_datetime(rows["end"], format="ISO8601")).sort_values("time")
    for axes, site in zip(every, sites, strict=True):
        of = rows[rows["site"] == site]
        axes.plot(
            of["time"], of["simulated"], "-" if len(of) > 1 else "s", color="0.25", linewidth=0.9
        )
        axes.scatter(
            of["time"], of["measured"], 7, list(of["set"].map(_SETS)), linewidths=0, rasterized=True
        )
    return figure


def changes(table: pd.DataFrame, names: list[str], label: str) -> Figure:
    figure, every = _dated(names, label)
    colours = {name: f"C{n}" for n, name in enumerate(table["scenario"].unique())}
    for axes, name in zip(every, names, strict=True):
        for scenario, of in table[table["name"] == name].groupby("scenario", sort=False):
            style = "-" if len(of) > 1 else "s"
            axes.plot(of["time"], of["change"], style, color=colours[scenario], linewidth=1)
    lines = [every[0].plot([], [], color=colour)[0] for colour in colours.values()]
    figure.legend(lines, list(colours), loc="outside upper center", ncols=4, frameon=False)
    return figure


def bands(table: pd.DataFrame, names: list[str], unit: str) -> Figure:
    figure, every = _dated(names, unit)
    for axes, name in zip(every, names, strict=True):
        of = table[table["name"] == name]
        for low, high in (("p5", "p95"), ("p25", "p75")):
            axes.fill_between(of["end"], of[low], of[high], color="C0", alpha=0.25, linewidth=0)
        axes.plot(of["end"], of["p50"], "-" if len(of) > 1 else "s", linewidth=1)
    return figure


def _dated(titles: list[str], label: str) -> tuple[Figure, list[Axes]]:
    figure, every = panels(len(titles), min(len(titles), 3), 2.6)
    for axes, title in zip(every, titles, strict=True):
        axes.set(title=title, ylabel=label)
        by_date(axes)
    return figure, every
