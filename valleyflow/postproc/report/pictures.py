"""Pictures that are files of their own: the mesh, the demand's maps and balance, and a profile.

The reports share the functions here that set up a map's axes and draw yearly bars.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from matplotlib.ticker import MaxNLocator

from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.planar import simple_parts
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.store.stages import Profile
from valleyflow.readers.crs import CoordinateFrame

GROUND_COLOUR = "#8a6d3b"
WATER_COLOUR = "#0b5cad"
_LEGEND_AT_RIGHT: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}


def _plain(text: str) -> str:
    """Escape dollar signs. In wrapped text, Matplotlib takes them for mathematics in any case."""
    return text.replace("$", r"\$")


def set_up_map(axes: Axes, points: Floats, frame: CoordinateFrame) -> float:
    """Label a map's axes in m or km to suit some points, and return the factor from x and y."""
    in_km = np.ptp(points, axis=0).max() * frame.metres > 5000
    unit = "km" if in_km else "m"
    axes.set(aspect="equal", xlabel=f"x ({unit}), {frame.label}", ylabel=f"y ({unit})")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.margins(0.02)
    return 0.001 * frame.metres if in_km else frame.metres


def draw_mesh(mesh: TriangleMesh, title: str, frame: CoordinateFrame, path: Path) -> None:
    """Write a picture of a mesh, headed by its counts and its smallest angle."""
    size = np.ptp(mesh.nodes, axis=0)
    figure = Figure(np.maximum(11 * size / size.max() + 1.2, [5.5, 3]), layout="constrained")
    axes = figure.add_subplot()
    nodes = mesh.nodes * set_up_map(axes, mesh.nodes, frame)
    line_width = float(np.clip(35 / np.sqrt(len(nodes)), 0.08, 0.6))
    axes.triplot(nodes[:, 0], nodes[:, 1], mesh.triangles, color="#1f4e79", linewidth=line_width)
    axes.add_collection(LineCollection(list(nodes[mesh.outline_edges]), colors="k", linewidths=0.8))
    counts = f"{len(nodes):,} nodes, {len(mesh.triangles):,} elements"
    angle = f"smallest angle {np.degrees(mesh.angles.min()):.0f}°"
    axes.set_title(_plain(f"{title}\n{counts}, {angle}".strip()), fontsize=10, wrap=True)
    figure.savefig(path, dpi=170)


def draw_fields(
    polygons: Objects,
    depths: pd.DataFrame,
    unit: str,
    title: str,
    frame: CoordinateFrame,
    path: Path,
) -> None:
    """Write two maps of the fields, side by side or one above the other as their shape suits.

    `depths` has a row for each polygon, and two columns in `unit`: pumping and then recharge.
    """
    parts, field = simple_parts(shapely.orient_polygons(polygons), 2)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.where(np.diff(ring, prepend=-1) != 0, Outline.MOVETO, Outline.LINETO)
    part_starts = np.flatnonzero(np.diff(part[ring])) + 1
    size = np.ptp(points, axis=0)
    rows, columns = (2, 1) if size[0] > 1.3 * size[1] else (1, 2)
    panel_size = np.maximum(8 * size / size.max(), 2) + np.array([2, 0.9])
    figure = Figure(panel_size * [columns, rows], layout="compressed")
    figure.suptitle(_plain(title), wrap=True)
    line_width = min(5 / np.sqrt(len(parts)), 0.5)
    for number, (name, colour_map) in enumerate(zip(depths, ("Oranges", "Blues"), strict=True), 1):
        axes = figure.add_subplot(rows, columns, number, title=f"Mean {name}")
        scaled = points * set_up_map(axes, points, frame)
        outlines = list(map(Outline, np.split(scaled, part_starts), np.split(codes, part_starts)))
        shapes = PathCollection(outlines, cmap=colour_map, edgecolor="0.5", linewidth=line_width)
        shapes.set_array(depths[name].to_numpy()[field])
        shapes.set_clim(0, np.nanpercentile(depths[name], 99.5) or 1)
        axes.add_collection(shapes, autolim=False)
        axes.update_datalim(scaled)
        axes.autoscale_view()
        figure.colorbar(shapes, label=unit, shrink=0.7)
    figure.savefig(path, dpi=130)


def draw_balance(
    years: pd.DataFrame, storage: pd.DataFrame, unit: str, title: str, path: Path
) -> None:
    """Write a chart of the aquifer's net inflows by water year, and of the change in its storage.

    `years` is basin_by_year.csv, whose last component is the change in storage and so gets no bar.
    `storage` is storage.csv.
    """
    figure = Figure((10, 7.5), layout="constrained")
    figure.suptitle(_plain(title), wrap=True)
    bars, lines = figure.subplots(2)
    storage_change = years["component"].unique()[-1]
    add_yearly_bars(bars, years[years["component"] != storage_change], unit)
    lines.plot(storage["date"], storage["water_balance"], label="water balance")
    if storage["water_table_fluctuation"].notna().any():
        lines.plot(storage["date"], storage["water_table_fluctuation"], "o", label="measured heads")
    lines.legend(**_LEGEND_AT_RIGHT)
    lines.set(xlabel="Date", ylabel=f"Change in storage ({unit})")
    add_zero_line(lines)
    figure.savefig(path, dpi=130)


def add_yearly_bars(axes: Axes, years: pd.DataFrame, unit: str) -> None:
    """Stack each component's net inflow in each water year, lumping all but the nine largest."""
    net = years.pivot(index="water_year", columns="component", values="net")
    net = net[years["component"].unique()]
    minor = net.abs().sum().sort_values().index[:-9]
    if len(minor):
        net = net.drop(columns=minor).assign(**{"all others": net[minor].sum(axis=1)})
    above, below = np.zeros((2, len(net)))
    for _, volumes in net.items():
        axes.bar(net.index, volumes, bottom=np.where(volumes >= 0, above, below))
        above = above + volumes.clip(lower=0)
        below = below + volumes.clip(upper=0)
    for text in axes.legend(axes.containers, list(net), **_LEGEND_AT_RIGHT).get_texts():
        text.set_parse_math(False)
    axes.set(xlabel="Water year", ylabel=f"Into the aquifer ({unit})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.use_sticky_edges = False
    add_zero_line(axes)


def add_zero_line(axes: Axes) -> None:
    """Draw a line at y = 0, and label the y axis with numbers written out in full."""
    axes.axhline(0, color="k", linewidth=0.6)
    axes.yaxis.set_major_formatter("{x:,.12g}")


def draw_profile(
    profile: Profile, period: int, title: str, report: dict[str, Any], path: Path
) -> None:
    """Write a picture of the ground and of the water surface, in one period and over the whole run.

    They are plotted against x or y, whichever the boundary spans more of. `period` counts from 0,
    and `report` is the contents of run.json.
    """
    axis = int(np.argmax(np.ptp(profile.points, axis=0)))
    unit = report["units"]["length"]
    figure = Figure((11, 5), layout="constrained")
    axes = figure.add_subplot(xlabel=f"{'xy'[axis]} ({unit})", ylabel=f"Elevation ({unit})")
    along = profile.points[:, axis] * report["crs_unit"]
    size = 2 + 3000 / (len(profile.ground) + 200)
    label = "water surface, range over the run"
    axes.vlines(along, *profile.stage_range(), color="#bcdcf5", zorder=0, label=label)
    axes.scatter(along, profile.ground, size, GROUND_COLOUR, linewidths=0, label="ground")
    stage = profile.stage[period]
    axes.scatter(along, stage, size, WATER_COLOUR, linewidths=0, label="water surface", zorder=3)
    axes.xaxis.set_major_formatter("{x:,.12g}")
    axes.set_title(_plain(title), wrap=True)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=3)
    figure.savefig(path, dpi=130)
