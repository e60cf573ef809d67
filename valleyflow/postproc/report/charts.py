"""The figures of report.html."""

import math
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.planar import simple_parts
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.report.pictures import about_zero, as_map, stack_years
from valleyflow.postproc.store.block import path_numbers
from valleyflow.postproc.store.stages import Profile
from valleyflow.readers.crs import CoordinateFrame

_WIDTH, _PIXELS = 11, 700
_MOST_EDGES_DRAWN = 150_000


class Maps:
    """Maps of one model, each with its outline and its streams."""

    def __init__(self, mesh: TriangleMesh, frame: CoordinateFrame, streams: Objects) -> None:
        self.mesh, self.frame = mesh, frame
        self.factor = as_map(Figure().add_subplot(), mesh.nodes, frame)
        self.nodes = mesh.nodes * self.factor
        self._inside, self._corners, self._weights = _pixels(mesh)
        self._outline = _as_one_line(shapely.boundary(np.array([mesh.polygon]))) * self.factor
        self._streams = _as_one_line(streams) * self.factor

    def panels(self, count: int) -> tuple[Figure, list[Axes]]:
        width, height = np.ptp(self.nodes, axis=0)
        columns = min(count, 3 if height > 1.4 * width else 2 if height > 0.3 * width else 1)
        tall = np.clip((_WIDTH / columns - 1.7) * height / width, 1.5, 6) + 0.9
        figure, every = panels(count, columns, tall)
        for axes in every:
            as_map(axes, self.mesh.nodes, self.frame)
            axes.set_xlabel(axes.get_xlabel().partition(",")[0])
            axes.plot(*self._outline, color="k", linewidth=0.7)
            axes.plot(*self._streams, color="#13408b", linewidth=0.4)
        return figure, every

    def fields(self, fields: list[tuple[str, Floats, str, str]]) -> Figure:
        """Each field has a title, values at the nodes, a unit and a colour map."""
        figure, every = self.panels(len(fields))
        for axes, (title, values, unit, colours) in zip(every, fields, strict=True):
            image = np.full(self._inside.shape, np.nan)
            image[self._inside] = (values[self._corners] * self._weights).sum(axis=1)
            # The colours go to the bulk of the area, and not to a few wells.
            low, high = np.nanpercentile(values if np.isnan(image).all() else image, [1, 99])
            low, high = (np.nanmin(values), np.nanmax(values)) if low == high else (low, high)
            low, high = (-max(-low, high), max(-low, high)) if colours == "RdBu" else (low, high)
            levels = MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(
                low, max(high, low + 1e-6 * (abs(low) + 1))
            )
            ends: Any = ("neither", "min", "max", "both")
            extend = ends[
                int(np.nanmin(values) < levels[0]) + 2 * int(np.nanmax(values) > levels[-1])
            ]
            if colours == "RdBu":
                extend = ends[-1]  # So that white stays at zero.
            (west, south), (east, north) = self.nodes.min(axis=0), self.nodes.max(axis=0)
            filled = axes.imshow(
                image,
                colours,
                BoundaryNorm(levels, 256, extend=extend),
                interpolation="none",
                origin="lower",
                extent=(west, east, south, north),
            )
            axes.set_title(title)
            figure.colorbar(filled, label=unit, shrink=0.8, format="{x:,.8g}")
        return figure

    def mesh_and_quality(self, unit: str, scale: float) -> Figure:
        """A mesh too fine to draw is shown by the size of its elements."""
        mesh = self.mesh
        if 3 * len(mesh.nodes) > _MOST_EDGES_DRAWN:
            size = np.sqrt(mesh.lump() / math.sin(math.pi / 3)) * scale
            return self.fields([("Length of the elements' edges", size, unit, "magma")])
        figure, (axes,) = self.panels(1)
        weight = float(np.clip(25 / np.sqrt(len(mesh.nodes)), 0.1, 0.6))
        x, y = self.nodes.T
        axes.triplot(x, y, mesh.triangles, color="0.35", linewidth=weight, rasterized=True)
        return figure

    def paths(self, points: pd.DataFrame, unit: str, per_unit: float) -> Figure:
        figure, (axes,) = self.panels(1)
        number, places = path_numbers(points), points[["x", "y"]].to_numpy(float) * self.factor
        # Every path keeps its ends, and only as many points between as can be seen.
        first, last = np.diff(number, prepend=-1) > 0, np.diff(number, append=-1) != 0
        kept = first | last | (np.arange(len(points)) % (len(points) // 20_000 + 1) == 0)
        number, path, times = number[kept], places[kept], points["travel_time"].to_numpy()[kept]
        joined = np.diff(number) == 0
        lines = LineCollection(
            list(np.stack([path[:-1], path[1:]], axis=1)[joined]),
            array=times[1:][joined] / per_unit,
            cmap="plasma",
            linewidths=1.2,
            rasterized=True,
        )
        axes.add_collection(lines)
        axes.scatter(places[first, 0], places[first, 1], 4, "k", linewidths=0, zorder=3)
        figure.colorbar(lines, label=f"Travel time ({unit})", shrink=0.8)
        return figure


def budget_by_year(years: pd.DataFrame, unit: str) -> Figure:
    figure, (bars, line) = panels(2, 1, 3.2)
    stack_years(bars, years, unit)
    storage = years[years["component"] == "storage"]
    line.plot(storage["water_year"], -storage["cumulative_net"], "o-")
    line.set(xlabel="End of water year", ylabel=f"Storage gained since the start\n({unit})")
    line.sharex(bars)
    about_zero(line)
    return figure


def hydrographs(names: list[str], heads: pd.DataFrame, fit: pd.DataFrame, unit: str) -> Figure:
    figure, every = panels(len(names), min(len(names), 3), 2.3)
    for axes, name in zip(every, names, strict=True):
        simulated, measured = heads[heads["name"] == name], fit[fit["name"] == name]
        axes.plot(simulated["date"], simulated["head"], "-" if len(simulated) > 1 else "s")
        if len(measured):
            axes.plot(measured["date"], measured["measured"], ".", color="#c2410c", markersize=4)
        axes.set(title=name, ylabel=f"Head ({unit})")
        by_date(axes)
    return figure


def by_date(axes: Axes) -> None:
    axes.xaxis.set_major_locator(dates := AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(dates))


def gauges(names: list[str], flows: pd.DataFrame, unit: str) -> Figure:
    """The scale is logarithmic down to a ten-thousandth of the peak, and linear from there to 0."""
    figure, every = panels(len(names), 1, 2.8)
    for axes, name in zip(every, names, strict=True):
        rows = flows[flows["name"] == name]
        middle = rows["start"] + (rows["end"] - rows["start"]) / 2
        axes.plot(middle, rows["flow"], "-" if len(rows) > 1 else "s", linewidth=1)
        axes.plot(middle, rows["measured"], ".", color="#c2410c", markersize=4)
        peak = np.nanmax(rows[["flow", "measured"]].to_numpy()) or 1
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(peak) - 4), linscale=0.4)
        axes.yaxis.set_major_formatter("{x:,.8g}")
        axes.set(title=name, ylabel=f"Flow ({unit})")
        axes.set_ylim(max(axes.get_ylim()[0], 0), 1.5 * peak)
    return figure


def agreement(fit: pd.DataFrame, unit: str) -> Figure:
    figure, (pairs, counts) = panels(2, 2, 4)
    pairs.plot(fit["measured"], fit["simulated"], ".", markersize=4, rasterized=True)
    pairs.axline((fit["measured"].mean(),) * 2, slope=1, color="k", linewidth=0.7)
    pairs.set(xlabel=f"Measured head ({unit})", ylabel=f"Simulated head ({unit})")
    counts.hist(fit["residual"], 30)
    counts.set(xlabel=f"Simulated less measured ({unit})", ylabel="Number of measurements")
    return figure


def profiles(reaches: list[tuple[str, Profile, int]], unit: str) -> Figure:
    """Each reach has a title, its boundary's profile, and its number there."""
    figure, every = panels(len(reaches), min(len(reaches), 3), 2.3)
    for axes, (title, profile, reach) in zip(every, reaches, strict=True):
        places = np.flatnonzero(profile.reach == reach)
        places = places[np.argsort(profile.distance[places])]
        along, stage = profile.distance[places], profile.stage[:, places]
        far = unit == "m" and along[-1] > 5000
        along, style = along / (1000 if far else 1), "-" if len(places) > 1 else "o"
        low, high = np.fmin.reduce(stage), np.fmax.reduce(stage)
        axes.fill_between(along, low, high, color="#9ccbf0", linewidth=0)
        axes.plot(along, high, style, color="#0b5cad", linewidth=0.9)
        axes.plot(along, profile.ground[places], style, color="#8a6d3b", linewidth=0.9)
        axes.set(
            title=title, xlabel=f"Distance ({'km' if far else unit})", ylabel=f"Elevation ({unit})"
        )
    return figure


def panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / columns)
    figure = Figure((_WIDTH, rows * height), layout="compressed")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def _as_one_line(geometry: Objects) -> Floats:
    """Rows of x and y, with NaN between the lines."""
    points, line = shapely.get_coordinates(simple_parts(geometry, 1)[0], return_index=True)
    return np.insert(points, np.flatnonzero(np.diff(line)) + 1, np.nan, axis=0).T


def _pixels(mesh: TriangleMesh) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Which pixels of a map are in the mesh, and their nodes and weights.

    Contouring every triangle of a fine mesh would cost seconds, and show no more.
    """
    low, size = mesh.nodes.min(axis=0), np.ptp(mesh.nodes, axis=0)
    counts = np.ceil(_PIXELS * size / size.max()).astype(int)
    x, y = np.meshgrid(*(low[k] + size[k] * (np.arange(n) + 0.5) / n for k, n in enumerate(counts)))
    inside = shapely.contains_xy(mesh.polygon, x, y)
    points = np.column_stack([x[inside], y[inside]])
    tree = KDTree(mesh.centroids, balanced_tree=False, compact_nodes=False)
    corners = mesh.triangles[tree.query(points)[1]]
    dx, dy = np.moveaxis(mesh.nodes[corners] - points[:, None], 2, 0)
    ahead, behind = [1, 2, 0], [2, 0, 1]
    weights = np.maximum(dx[:, ahead] * dy[:, behind] - dx[:, behind] * dy[:, ahead], 0)
    return inside, corners, weights / weights.sum(axis=1, keepdims=True)
