"""The figures in the reports of studies."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy import stats

from valleyflow.postproc.report.charts import line_style, new_panels, time_series_panels
from valleyflow.postproc.report.maps import DIVERGING, MapPlotter

_SET_COLOURS = {"calibration": "#1f77b4", "validation period": "#e08214", "held out": "#1b9e77"}
_MAP_DOTS: dict[str, Any] = {"edgecolors": "k", "linewidths": 0.4, "zorder": 3}
_MAX_LABELS = 60


def plot_sensitivities(estimates: pd.DataFrame) -> Figure:
    """Return bars of the largest composite sensitivities, grey where the verdict is "unseen"."""
    shown = estimates.nlargest(_MAX_LABELS, "sensitivity")[::-1]
    figure, (axes,) = new_panels(1, 1, 1 + 0.19 * len(shown))
    colours = np.where(shown["verdict"] == "unseen", "0.7", "C0")
    axes.barh(shown["name"], shown["sensitivity"], color=colours)
    axes.set(xlabel="Composite sensitivity", ylim=(-0.7, len(shown) - 0.3))
    return figure


def plot_correlations(matrix: pd.DataFrame) -> Figure:
    """Return an image of the correlation matrix, whose index holds the names of the parameters."""
    figure, (axes,) = new_panels(1, 1, float(np.clip(2.5 + 0.2 * len(matrix), 3, 10)))
    figure.colorbar(axes.imshow(matrix, "RdBu_r", vmin=-1, vmax=1), shrink=0.8)
    ticks = range(0, len(matrix), math.ceil(len(matrix) / _MAX_LABELS))
    axes.set_xticks(ticks, matrix.index[ticks], rotation=90)
    axes.set_yticks(ticks, matrix.index[ticks])
    return figure


def map_estimates(maps: MapPlotter, groups: list[tuple[str, pd.DataFrame]]) -> Figure:
    """Return a map for each named group of rows of estimates.csv.

    The colour of a dot shows the estimate, and its size the sensitivity.
    """
    figure, panels = maps.base_maps(len(groups))
    for axes, (name, rows) in zip(panels, groups, strict=True):
        size = 25 + 120 * rows["sensitivity"] / (rows["sensitivity"].max() or 1)
        norm = LogNorm() if rows["log"].all() else Normalize()
        x, y = rows[["x", "y"]].to_numpy().T * maps.scale
        dots = axes.scatter(x, y, size, rows["value"], norm=norm, **_MAP_DOTS)
        bar = figure.colorbar(dots, shrink=0.8, format="{x:.3g}")
        decades = np.ptp(np.log10(rows["value"].abs() + 1e-300))
        bar.ax.yaxis.set_minor_formatter("{x:.3g}" if decades < 1 else "")
        axes.set_title(name)
    return figure


def plot_fit(residuals: pd.DataFrame, unit: str) -> Figure:
    """Return three panels on the fit to one kind of target.

    They are simulated against measured values, residuals against simulated values, and a normal
    probability plot of the weighted residuals that the calibration used.
    """
    figure, (scatter, slope_along_lines, normal) = new_panels(3, 3, 3.6)
    dots: dict[str, Any] = {"markersize": 4, "rasterized": True}
    for name, rows in residuals.groupby("set"):
        colour = _SET_COLOURS[str(name)]
        scatter.plot(rows["measured"], rows["simulated"], ".", color=colour, label=name, **dots)
        slope_along_lines.plot(
            rows["simulated"], rows["residual"], ".", color=colour, label=name, **dots
        )
    mean = residuals["measured"].mean()
    scatter.axline((mean, mean), slope=1, color="k", linewidth=0.7)
    scatter.set(xlabel=f"Measured ({unit})", ylabel=f"Simulated ({unit})")
    scatter.legend()
    slope_along_lines.axhline(0, color="k", linewidth=0.7)
    slope_along_lines.set(xlabel=f"Simulated ({unit})", ylabel=f"Residual ({unit})")
    fitted = residuals[(residuals["set"] == "calibration") & (residuals["weight"] > 0)]
    if len(fitted) > 2:
        weighted = fitted["residual"] * fitted["weight"]
        (quantiles, ordered), (slope, intercept, _) = stats.probplot(weighted)
        normal.plot(quantiles, ordered, ".", **dots)
        normal.axline((0, intercept), slope=slope, color="k", linewidth=0.7)
    normal.set(xlabel="Standard normal quantile", ylabel="Weighted residual")
    for axes in (scatter, slope_along_lines):
        axes.locator_params(axis="x", nbins=4)
    return figure


def map_residuals(maps: MapPlotter, residuals: pd.DataFrame, unit: str) -> Figure:
    """Return a map of the mean residual at each site, for each set of targets."""
    means = residuals.groupby(["set", "site"])[["x", "y", "residual"]].mean()
    limit = means["residual"].abs().quantile(0.95) or 1
    style: dict[str, Any] = _MAP_DOTS | {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}
    sets = list(means.groupby(level="set"))
    figure, panels = maps.base_maps(len(sets))
    for axes, (name, rows) in zip(panels, sets, strict=True):
        x, y = rows[["x", "y"]].to_numpy().T * maps.scale
        dots = axes.scatter(x, y, 36, rows["residual"], **style)
        figure.colorbar(dots, label=f"Simulated less measured ({unit})", shrink=0.8, extend="both")
        axes.set_title(str(name).capitalize())
    return figure


def plot_site_series(residuals: pd.DataFrame, sites: list[str], unit: str) -> Figure:
    """Return a panel for each site, with its simulated values and its measurements by set."""
    figure, panels = time_series_panels(sites, unit)
    times = pd.to_datetime(residuals["end"], format="ISO8601")
    residuals = residuals.assign(time=times).sort_values("time")
    for axes, site in zip(panels, sites, strict=True):
        rows = residuals[residuals["site"] == site]
        axes.plot(rows["time"], rows["simulated"], line_style(rows), color="0.25", linewidth=0.9)
        colours = list(rows["set"].map(_SET_COLOURS))
        axes.scatter(rows["time"], rows["measured"], 7, colours, linewidths=0, rasterized=True)
    return figure


def plot_changes(table: pd.DataFrame, names: list[str], y_label: str) -> Figure:
    """Return a panel for each name, with a line of `change` against `time` for each scenario."""
    figure, panels = time_series_panels(names, y_label)
    colours = {name: f"C{n}" for n, name in enumerate(table["scenario"].unique())}
    for axes, name in zip(panels, names, strict=True):
        for scenario, rows in table[table["name"] == name].groupby("scenario", sort=False):
            colour = colours[scenario]
            axes.plot(rows["time"], rows["change"], line_style(rows), color=colour, linewidth=1)
    lines = [panels[0].plot([], [], color=colour)[0] for colour in colours.values()]
    figure.legend(lines, list(colours), loc="outside upper center", ncols=4, frameon=False)
    return figure


def plot_percentiles(table: pd.DataFrame, names: list[str], unit: str) -> Figure:
    """Return a panel for each name, with an ensemble's median and its middle 50% and 90%."""
    figure, panels = time_series_panels(names, unit)
    for axes, name in zip(panels, names, strict=True):
        rows = table[table["name"] == name]
        dates = rows["end"]
        for low, high in (("p5", "p95"), ("p25", "p75")):
            axes.fill_between(dates, rows[low], rows[high], color="C0", alpha=0.25, linewidth=0)
        axes.plot(dates, rows["p50"], line_style(rows), linewidth=1)
    return figure
