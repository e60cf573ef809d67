"""The charts in the report of a run, and the grids of panels that every report uses."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from valleyflow.postproc.report import pictures
from valleyflow.postproc.store.stages import Profile

FIGURE_WIDTH = 11  # inches
_MEASURED_COLOUR = "#c2410c"
_COUNTERPART_COLOURS = {
    "outside": "#9ca3af",
    "land": "#65a30d",
    "streams": "#38bdf8",
    "lakes": "#1e3a8a",
    "aquifer": "#b45309",
    "storage": "#a855f7",
}


def new_panels(count: int, columns: int, row_height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure as wide as the page, and its empty panels. The height is in inches."""
    rows = math.ceil(count / columns)
    figure = Figure((FIGURE_WIDTH, rows * row_height), layout="compressed")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def time_series_panels(
    titles: list[str], y_label: str, row_height: float = 2.6
) -> tuple[Figure, list[Axes]]:
    """Return a figure and a panel for each title, three to a row, with dates on the x axis."""
    figure, panels = new_panels(len(titles), min(len(titles), 3), row_height)
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, ylabel=y_label)
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return figure, panels


def line_style(rows: pd.DataFrame) -> str:
    """Return Matplotlib's format for a line, or for a square if there is only one row to plot."""
    return "-" if len(rows) > 1 else "s"


def plot_budget_by_year(years: pd.DataFrame, stores: list[str], unit: str) -> Figure:
    """Return a chart of budget_by_year.csv: the net inflows, and the gain in some `stores`."""
    figure, (bars, line) = new_panels(2, 1, 3.2)
    pictures.add_yearly_bars(bars, years, unit)
    storage = years[years["component"].isin(stores)].groupby("water_year")["cumulative_net"].sum()
    line.plot(storage.index, -storage, "o-")
    line.set(xlabel="End of water year", ylabel=f"Storage gained since the start\n({unit})")
    line.sharex(bars)
    pictures.add_zero_line(line)
    return figure


def plot_basin_budget(rows: pd.DataFrame, unit: str) -> Figure:
    """Return a chart of the whole basin's rows of basin_budget.csv, each with its mean volumes.

    Each part has a panel. A bar's colour says where its water comes from, or where it goes.
    """
    by_part = dict(list(rows.groupby("part", sort=False)))
    sizes = [len(own) + 1.5 for own in by_part.values()]
    figure = Figure((FIGURE_WIDTH, 0.9 + 0.23 * sum(sizes)), layout="constrained")
    panels = figure.subplots(len(sizes), sharex=True, squeeze=False, height_ratios=sizes)[:, 0]
    for axes, (part, own) in zip(panels, by_part.items(), strict=True):
        colours = own["counterpart"].map(_COUNTERPART_COLOURS)
        for lengths in (own["inflow"], -own["outflow"]):
            axes.barh(range(len(own)), lengths, color=colours)
        axes.set_yticks(range(len(own)), own["component"], parse_math=False)
        axes.set_ylim(len(own) - 0.4, -0.6)
        axes.set_title(str(part).capitalize(), loc="left")
        axes.axvline(0, color="k", linewidth=0.6)
    panels[-1].set_xlabel(f"Outflow (negative) and inflow ({unit})")
    panels[-1].xaxis.set_major_formatter("{x:,.12g}")
    present = [name for name in _COUNTERPART_COLOURS if name in set(rows["counterpart"])]
    patches = [Patch(color=_COUNTERPART_COLOURS[name], label=name) for name in present]
    figure.legend(handles=patches, title="From or to", loc="outside right upper", frameon=False)
    return figure


def plot_lake_stages(names: list[str], lakes: pd.DataFrame, unit: str) -> Figure:
    """Return a panel for each named lake, with its stage at the end of each period."""
    figure, panels = time_series_panels(names, f"Stage ({unit})", 2.3)
    for axes, name in zip(panels, names, strict=True):
        rows = lakes[lakes["name"] == name]
        axes.plot(rows["end"], rows["stage"], line_style(rows))
    return figure


def plot_hydrographs(
    names: list[str], heads: pd.DataFrame, residuals: pd.DataFrame, unit: str
) -> Figure:
    """Return a panel for each named well, with its simulated heads and any measured ones."""
    figure, panels = time_series_panels(names, f"Head ({unit})", 2.3)
    for axes, name in zip(panels, names, strict=True):
        simulated = heads[heads["name"] == name]
        axes.plot(simulated["date"], simulated["head"], line_style(simulated))
        rows = residuals[residuals["name"] == name]
        if len(rows):
            axes.plot(rows["date"], rows["measured"], ".", color=_MEASURED_COLOUR, markersize=4)
    return figure


def plot_gauges(names: list[str], flows: pd.DataFrame, unit: str) -> Figure:
    """Return a panel for each named gauge, with its simulated and measured flows.

    The scale is logarithmic down to a ten-thousandth of the peak, and linear from there to 0.
    """
    figure, panels = new_panels(len(names), 1, 2.8)
    for axes, name in zip(panels, names, strict=True):
        rows = flows[flows["name"] == name]
        middle = rows["start"] + (rows["end"] - rows["start"]) / 2
        axes.plot(middle, rows["flow"], line_style(rows), linewidth=1)
        axes.plot(middle, rows["measured"], ".", color=_MEASURED_COLOUR, markersize=4)
        peak = np.nanmax(rows[["flow", "measured"]].to_numpy()) or 1
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(peak) - 4), linscale=0.4)
        axes.yaxis.set_major_formatter("{x:,.8g}")
        axes.set(title=name, ylabel=f"Flow ({unit})")
        axes.set_ylim(max(axes.get_ylim()[0], 0), 1.5 * peak)
    return figure


def plot_head_fit(residuals: pd.DataFrame, unit: str) -> Figure:
    """Return a plot of simulated against measured heads, and a histogram of the residuals."""
    figure, (scatter, histogram) = new_panels(2, 2, 4)
    scatter.plot(residuals["measured"], residuals["simulated"], ".", markersize=4, rasterized=True)
    mean = residuals["measured"].mean()
    scatter.axline((mean, mean), slope=1, color="k", linewidth=0.7)
    scatter.set(xlabel=f"Measured head ({unit})", ylabel=f"Simulated head ({unit})")
    histogram.hist(residuals["residual"], 30)
    histogram.set(xlabel=f"Simulated less measured ({unit})", ylabel="Number of measurements")
    return figure


def plot_reach_profiles(reaches: list[tuple[str, Profile, int]], unit: str) -> Figure:
    """Return a panel for each reach, with the ground and the range of the stage along it.

    A reach is given by a title, the profile of its boundary, and its index in that profile.
    """
    figure, panels = new_panels(len(reaches), min(len(reaches), 3), 2.3)
    for axes, (title, profile, reach) in zip(panels, reaches, strict=True):
        points = np.flatnonzero(profile.reach == reach)
        points = points[np.argsort(profile.distance[points])]
        in_km = unit == "m" and profile.distance[points[-1]] > 5000
        along = profile.distance[points] / (1000 if in_km else 1)
        style = "-" if len(points) > 1 else "o"
        lowest, highest = profile.stage_range(points)
        axes.fill_between(along, lowest, highest, color="#9ccbf0", linewidth=0)
        axes.plot(along, highest, style, color=pictures.WATER_COLOUR, linewidth=0.9)
        axes.plot(along, profile.ground[points], style, color=pictures.GROUND_COLOUR, linewidth=0.9)
        axes.set(title=title, ylabel=f"Elevation ({unit})")
        axes.set_xlabel(f"Distance ({'km' if in_km else unit})")
    return figure
