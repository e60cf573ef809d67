"""Flat pictures, by Matplotlib."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.planar import simple_parts
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.store.stages import Profile
from valleyflow.readers.crs import CoordinateFrame

_PLAIN = {"parse_math": False, "wrap": True}


def as_map(axes: Axes, points: Floats, frame: CoordinateFrame) -> float:
    """Label the axes of a map, and return the factor that takes x and y to their unit."""
    unit, factor = ("km", 0.001) if np.ptp(points, axis=0).max() * frame.metres > 5000 else ("m", 1)
    axes.set(aspect="equal", xlabel=f"x ({unit}), {frame.label}", ylabel=f"y ({unit})")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.margins(0.02)
    return factor * frame.metres


def draw_mesh(mesh: TriangleMesh, title: str, frame: CoordinateFrame, path: Path) -> None:
    size = np.ptp(mesh.nodes, axis=0)
    figure = Figure(np.maximum(11 * size / size.max() + 1.2, [5.5, 3]), layout="constrained")
    axes = figure.add_subplot()
    nodes = mesh.nodes * as_map(axes, mesh.nodes, frame)
    weight = float(np.clip(35 / np.sqrt(len(nodes)), 0.08, 0.6))
    axes.triplot(nodes[:, 0], nodes[:, 1], mesh.triangles, color="#1f4e79", linewidth=weight)
    axes.add_collection(LineCollection(list(nodes[mesh.outline_edges]), colors="k", linewidths=0.8))
    counts = f"{len(nodes):,} nodes, {len(mesh.triangles):,} elements"
    angle = f"smallest angle {np.degrees(mesh.angles.min()):.0f}°"
    axes.set_title(f"{title}\n{counts}, {angle}".strip(), {"fontsize": 10, **_PLAIN})
    figure.savefig(path, dpi=170)


def draw_fields(
    polygons: Objects,
    depths: pd.DataFrame,
    unit: str,
    title: str,
    frame: CoordinateFrame,
    path: Path,
) -> None:
    """Two maps of the fields, side by side or one above the other as their shape suits."""
    parts, field = simple_parts(shapely.orient_polygons(polygons), 2)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.where(np.diff(ring, prepend=-1) != 0, Outline.MOVETO, Outline.LINETO)
    cuts = np.flatnonzero(np.diff(part[ring])) + 1
    size = np.ptp(points, axis=0)
    rows, columns = (2, 1) if size[0] > 1.3 * size[1] else (1, 2)
    panel = np.maximum(8 * size / size.max(), 2) + np.array([2, 0.9])
    figure = Figure(panel * [columns, rows], layout="compressed")
    figure.suptitle(title, parse_math=False, wrap=True)
    for number, (name, colours) in enumerate(zip(depths, ("Oranges", "Blues"), strict=True), 1):
        axes = figure.add_subplot(rows, columns, number, title=f"Mean {name}")
        placed = points * as_map(axes, points, frame)
        outlines = list(map(Outline, np.split(placed, cuts), np.split(codes, cuts)))
        style = {
            "cmap": colours,
            "edgecolor": "0.5",
            "linewidth": min(5 / np.sqrt(len(parts)), 0.5),
        }
        shapes = PathCollection(outlines, array=depths[name].to_numpy()[field], **style)
        shapes.set_clim(0, np.nanpercentile(depths[name], 99.5) or 1)
        axes.add_collection(shapes, autolim=False)
        axes.update_datalim(placed)
        axes.autoscale_view()
        figure.colorbar(shapes, label=unit, shrink=0.7)
    figure.savefig(path, dpi=130)


def draw_balance(
    years: pd.DataFrame, storage: pd.DataFrame, unit: str, title: str, path: Path
) -> None:
    """What enters and leaves the aquifer in each water year, and the storage that this leaves."""
    figure = Figure((10, 7.5), layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True)
    bars, lines = figure.subplots(2)
    stack_years(bars, years[years["component"] != years["component"].unique()[-1]], unit)
    lines.plot(storage["date"], storage["water_balance"], label="water balance")
    if storage["water_table_fluctuation"].notna().any():
        lines.plot(storage["date"], storage["water_table_fluctuation"], "o", label="measured heads")
    lines.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    lines.set(xlabel="Date", ylabel=f"Change in storage ({unit})")
    about_zero(lines)
    figure.savefig(path, dpi=130)


def stack_years(axes: Axes, years: pd.DataFrame, unit: str) -> None:
    """Each component's net inflow in each water year. The smallest are taken together."""
    net = years.pivot(index="water_year", columns="component", values="net")
    net = net[years["component"].unique()]
    if len(minor := net.abs().sum().sort_values().index[:-9]):
        net = net.drop(columns=minor).assign(**{"all others": net[minor].sum(axis=1)})
    above, below = np.zeros((2, len(net)))
    for _, volumes in net.items():
        axes.bar(net.index, volumes, bottom=np.where(volumes >= 0, above, below))
        above, below = above + volumes.clip(lower=0), below + volumes.clip(upper=0)
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    for text in axes.legend(axes.containers, list(net), **place).get_texts():
        text.set_parse_math(False)
    axes.set(xlabel="Water year", ylabel=f"Into the aquifer ({unit})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.use_sticky_edges = False
    about_zero(axes)


def about_zero(axes: Axes) -> None:
    axes.axhline(0, color="k", linewidth=0.6)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))


def draw_profile(
    profile: Profile, period: int, title: str, report: dict[str, Any], path: Path
) -> None:
    """Elevations against x or y, whichever the boundary spans more of."""
    axis, unit = int(np.argmax(np.ptp(profile.points, axis=0))), report["units"]["length"]
    figure = Figure((11, 5), layout="constrained")
    axes = figure.add_subplot(xlabel=f"{'xy'[axis]} ({unit})", ylabel=f"Elevation ({unit})")
    along = profile.points[:, axis] * report["crs_unit"]
    size = 2 + 3000 / (len(profile.ground) + 200)
    extremes = np.fmin.reduce(profile.stage), np.fmax.reduce(profile.stage)
    axes.vlines(
        along, *extremes, color="#bcdcf5", zorder=0, label="water surface, range over the run"
    )
    axes.scatter(along, profile.ground, size, "#8a6d3b", linewidths=0, label="ground")
    axes.scatter(
        along, profile.stage[period], size, "#0b5cad", linewidths=0, label="water surface", zorder=3
    )
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
    axes.set_title(title, _PLAIN)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=3)
    figure.savefig(path, dpi=130)
