"""The maps in the reports of runs and studies."""

import math
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects
from valleyflow.common.planar import cross, simple_parts
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.report.charts import FIGURE_WIDTH, new_panels
from valleyflow.postproc.report.pictures import set_up_map
from valleyflow.postproc.store.geometry import path_numbers
from valleyflow.readers.crs import CoordinateFrame

DIVERGING = "RdBu"  # A map in these colours is white at zero.
_PIXELS_ON_LONG_SIDE = 700
_MAX_EDGES_DRAWN = 150_000


class MapPlotter:
    """Draws maps of one model, each with its outline and its streams.

    `scale` takes x and y to the m or km of the maps' axes, and `nodes` are in those units.
    """

    def __init__(self, mesh: TriangleMesh, frame: CoordinateFrame, streams: Objects) -> None:
        self.mesh = mesh
        self.frame = frame
        self.scale = set_up_map(Figure().add_subplot(), mesh.nodes, frame)
        self.nodes = mesh.nodes * self.scale
        self._inside, self._corners, self._weights = _pixel_weights(mesh)
        self._outline = _as_one_line(shapely.boundary(np.array([mesh.polygon]))) * self.scale
        self._streams = _as_one_line(streams) * self.scale

    def base_maps(self, count: int) -> tuple[Figure, list[Axes]]:
        """Return a figure of maps to draw on, in as many columns as suit the model's shape."""
        width, height = np.ptp(self.nodes, axis=0)
        max_columns = 3 if height > 1.4 * width else 2 if height > 0.3 * width else 1
        columns = min(count, max_columns)
        row_height = np.clip((FIGURE_WIDTH / columns - 1.7) * height / width, 1.5, 6) + 0.9
        figure, panels = new_panels(count, columns, row_height)
        for axes in panels:
            set_up_map(axes, self.mesh.nodes, self.frame)
            axes.set_xlabel(axes.get_xlabel().partition(",")[0])  # Drop the coordinate system.
            axes.plot(*self._outline, color="k", linewidth=0.7)
            axes.plot(*self._streams, color="#13408b", linewidth=0.4)
        return figure, panels

    def plot_values(self, quantities: list[tuple[str, Floats, str, str]]) -> Figure:
        """Return a map of each quantity: its title, values at the nodes, unit and colour map."""
        figure, panels = self.base_maps(len(quantities))
        west, south = self.nodes.min(axis=0)
        east, north = self.nodes.max(axis=0)
        placing: dict[str, Any] = {"origin": "lower", "extent": (west, east, south, north)}
        for axes, (title, values, unit, colour_map) in zip(panels, quantities, strict=True):
            image = np.full(self._inside.shape, np.nan)
            image[self._inside] = (values[self._corners] * self._weights).sum(axis=1)
            bands = _colour_bands(values, image, diverging=colour_map == DIVERGING)
            drawn = axes.imshow(image, colour_map, bands, interpolation="none", **placing)
            axes.set_title(title)
            figure.colorbar(drawn, label=unit, shrink=0.8, format="{x:,.8g}")
        return figure

    def plot_mesh(self, unit: str, crs_unit: float) -> Figure:
        """Return a map of the mesh, or of the size of its elements if they are too many to draw.

        `crs_unit` is the length of one unit of x and y, in `unit`.
        """
        mesh = self.mesh
        if 3 * len(mesh.nodes) > _MAX_EDGES_DRAWN:
            size = np.sqrt(mesh.lump() / math.sin(math.pi / 3)) * crs_unit
            return self.plot_values([("Length of the elements' edges", size, unit, "magma")])
        figure, (axes,) = self.base_maps(1)
        line_width = float(np.clip(25 / np.sqrt(len(mesh.nodes)), 0.1, 0.6))
        x, y = self.nodes.T
        axes.triplot(x, y, mesh.triangles, color="0.35", linewidth=line_width, rasterized=True)
        return figure

    def plot_pathlines(self, points: pd.DataFrame, unit: str, unit_duration: float) -> Figure:
        """Return a map of pathlines.csv, coloured by travel time, with a dot at each start.

        Times are shown in `unit`, which lasts `unit_duration` of the case's time units.
        """
        figure, (axes,) = self.base_maps(1)
        path = path_numbers(points)
        xy = points[["x", "y"]].to_numpy(float) * self.scale
        # Every path keeps its ends, and only as many points between as can be seen.
        is_first = np.diff(path, prepend=-1) > 0
        is_last = np.diff(path, append=-1) != 0
        stride = len(points) // 20_000 + 1
        shown = is_first | is_last | (np.arange(len(points)) % stride == 0)
        same_path = np.diff(path[shown]) == 0
        segments = np.stack([xy[shown][:-1], xy[shown][1:]], axis=1)[same_path]
        lines = LineCollection(list(segments), cmap="plasma", linewidths=1.2, rasterized=True)
        lines.set_array(points["travel_time"].to_numpy()[shown][1:][same_path] / unit_duration)
        axes.add_collection(lines)
        axes.scatter(xy[is_first, 0], xy[is_first, 1], 4, "k", linewidths=0, zorder=3)
        figure.colorbar(lines, label=f"Travel time ({unit})", shrink=0.8)
        return figure


def _colour_bands(values: Floats, image: Floats, diverging: bool) -> BoundaryNorm:
    """Return bands of colour between round numbers, for node values and the image made from them.

    The bands span the bulk of the area, so that a few wells do not take up all the colours.
    A diverging scale is extended at both ends whatever the values, so that white stays at zero.
    """
    low, high = np.nanpercentile(values if np.isnan(image).all() else image, [1, 99])
    if low == high:
        low = np.nanmin(values)
        high = np.nanmax(values)
    if diverging:
        high = max(-low, high)
        low = -high
    high = max(high, low + 1e-6 * (abs(low) + 1))
    levels = MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(low, high)
    below = diverging or np.nanmin(values) < levels[0]
    above = diverging or np.nanmax(values) > levels[-1]
    if below:
        return BoundaryNorm(levels, 256, extend="both" if above else "min")
    return BoundaryNorm(levels, 256, extend="max" if above else "neither")


def _as_one_line(geometry: Objects) -> Floats:
    """Return a row of x and a row of y for all the lines in some geometries, with NaN between."""
    points, line = shapely.get_coordinates(simple_parts(geometry, 1)[0], return_index=True)
    return np.insert(points, np.flatnonzero(np.diff(line)) + 1, np.nan, axis=0).T


def _pixel_weights(mesh: TriangleMesh) -> tuple[Booleans, Integers, Floats]:
    """Return which pixels of a map are in the mesh, and three nodes and weights for each of those.

    A pixel is interpolated in the triangle with the nearest centroid, by barycentric weights that
    are kept from going negative. Contouring every triangle of a fine mesh would cost seconds, and
    show no more.
    """
    low = mesh.nodes.min(axis=0)
    size = np.ptp(mesh.nodes, axis=0)
    counts = np.ceil(_PIXELS_ON_LONG_SIDE * size / size.max()).astype(int)
    x, y = np.meshgrid(*(low[k] + size[k] * (np.arange(n) + 0.5) / n for k, n in enumerate(counts)))
    inside = shapely.contains_xy(mesh.polygon, x, y)
    points = np.column_stack([x[inside], y[inside]])
    tree = KDTree(mesh.centroids, balanced_tree=False, compact_nodes=False)
    corners = mesh.triangles[tree.query(points)[1]]
    to_corners = mesh.nodes[corners] - points[:, None]
    weights = np.maximum(cross(to_corners[:, [1, 2, 0]], to_corners[:, [2, 0, 1]]), 0)
    return inside, corners, weights / weights.sum(axis=1, keepdims=True)
