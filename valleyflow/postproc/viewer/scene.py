"""The 3D scene: the layered aquifer in colour, with its streams, wells and pathlines."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
import shapely
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.planar import segments_of, simple_parts
from valleyflow.common.units import YEAR
from valleyflow.mesh.overlay import Overlay
from valleyflow.postproc.store.block import Blocks, path_lines
from valleyflow.postproc.store.folder import read_report
from valleyflow.postproc.store.gis import read_boundaries
from valleyflow.postproc.store.layout import BOUNDARIES, HEADS, STAGES
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.postproc.store.stages import read_profiles
from valleyflow.postproc.viewer.solid import Cut, Solid
from valleyflow.postproc.viewer.view import QUANTITIES, View

INK = "#222222"
_DRY = "#d9cbb0"
_WIDTH, _BANDS = 1800, 14
_LOSING_TO_GAINING = ["#ff7a1a", "#d8d8d8", "#8fdcff"]
_BAR = {"color": INK, "vertical": True, "title_font_size": 22, "label_font_size": 19}


class Scene:
    """Draws in x and y about the centre of the model, since OpenGL has only single precision.

    With `fixed_colours`, one range of colours serves all periods.
    """

    def __init__(self, folder: Path, view: View, plotter: Any, fixed_colours: bool) -> None:
        self.folder, self.report, self.plotter = folder, read_report(folder), plotter
        self.blocks = Blocks(folder / HEADS)
        self.block, mesh = self.blocks.on(view.date), self.blocks.mesh
        self.overlay = Overlay(mesh, mesh.polygon)
        self.centre = np.append(mesh.nodes.min(axis=0) + mesh.nodes.max(axis=0), 0) / 2
        self.extent = float(np.hypot(*np.ptp(mesh.nodes, axis=0)))
        fitting = _round(0.09 * self.extent * self.report["crs_unit"] / np.ptp(self.block.surfaces))
        self.view = replace(view, exaggeration=view.exaggeration or fitting)
        self.along, self.across = self._axes()
        self.cut = view.section and Cut(np.append(view.section[:2], 0) - self.centre, self.across)
        spread = np.unique(np.linspace(0, len(self.blocks) - 1, 17).round().astype(int))
        self._sampled = [self.blocks[period] for period in spread] if fixed_colours else []
        self._actors: list[Any] = []
        plotter.set_background("white")
        self.draw()
        self._aim()

    def draw(self) -> None:
        """Replace what was drawn before, and leave the camera and the controls."""
        plotter = self.plotter
        plotter.suppress_rendering = True
        for title in list(plotter.scalar_bars.keys()):
            plotter.remove_scalar_bar(title)
        plotter.remove_actor(self._actors)
        before = set(plotter.actors)
        self._add_aquifer()
        legend = ["Dry ground is tan."] * bool(self._dry[self.view.layer - 1 :].any())
        legend += [*self._add_streams(), *self._add_wells()]
        if self.view.paths:
            self._add_paths()
        self._add_scale()
        when = f"on {self.block.date}" if self.block.date else "in the steady state"
        first, last = self.view.layer, len(self.block.head)
        caption = (
            f"{QUANTITIES[self.view.show][0]} {when}. "
            f"{f'Layers {first} to' if first < last else 'Layer'} {last}; "
            f"heights x {self.view.exaggeration:g}."
        )
        write(plotter, self.report["title"], (0.02, 0.94), 30)
        write(plotter, " ".join([caption, *legend]), (0.02, 0.895), 20)
        self._actors = [actor for name, actor in plotter.actors.items() if name not in before]
        plotter.suppress_rendering = False

    @property
    def _stretch(self) -> float:
        return self.view.exaggeration / self.report["crs_unit"]

    @property
    def _dry(self) -> Booleans:
        """An absent layer shows as those beside it do, unless all of them are dry."""
        block = self.block
        if self.view.show == "depth":  # Dry ground has a depth to water too.
            return np.zeros_like(block.wet)
        return ~block.wet & ((np.diff(block.surfaces, axis=0) < 0) | ~block.wet.any(axis=0))

    def _add(self, part: Any, cut: bool = True, /, **style: Any) -> None:
        part = self.cut.of(part) if cut and self.cut else part
        if part.n_points:
            self.plotter.add_mesh(part, reset_camera=False, **style)

    def _add_aquifer(self) -> None:
        view, first = self.view, self.view.layer - 1
        values = view.values(self.blocks, self.block)[first:]
        values = np.where(self._dry[first:], np.nan, values)
        nodes, surfaces = self.block.mesh.nodes - self.centre[:2], self.block.surfaces[first:]
        solid = Solid(self.overlay, nodes, surfaces * self._stretch, values)
        style = (
            self._colours() | {"nan_color": _DRY} | {"ambient": 0.7, "diffuse": 0.33, "specular": 0}
        )
        style["opacity"] = 0.25 if view.paths else 1
        self._add(solid.caps(), show_edges=view.edges, edge_color=INK, edge_opacity=0.35, **style)
        walls = [(solid.sides(), True)] + ([(solid.section(self.cut), False)] if self.cut else [])
        for (wall, contacts), cut in walls:
            self._add(wall, cut, **style)
            self._add(
                contacts, cut, color=INK, line_width=2, lighting=False, opacity=style["opacity"]
            )

    def _colours(self) -> dict[str, Any]:
        view = self.view
        seen = [view.values(self.blocks, b)[view.layer - 1 :] for b in [self.block, *self._sampled]]
        low, high = min(map(np.min, seen)), max(map(np.max, seen))
        low, high = (-max(-low, high), max(-low, high)) if view.show == "drawdown" else (low, high)
        ticks = MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
        title, colours = QUANTITIES[view.show]
        bar = _BAR | {"position_x": 0.92, "position_y": 0.2, "height": 0.6, "width": 0.05}
        bar |= {"title": f"{title.split()[0]} ({self.report['units']['length']})\n"}
        return {
            "scalars": "values",
            "scalar_bar_args": bar | {"n_labels": len(ticks), "fmt": "%.6g"},
            "cmap": colours,
            "clim": (ticks[0], ticks[-1]),
            "n_colors": len(ticks) - 1,
        }

    def _add_streams(self) -> list[str]:
        points, place = self._streams
        if not len(place):
            return []
        period = slice(self.block.period, self.block.period + 1)
        profiles = read_profiles(self.folder / STAGES, period).values()
        streams = pyvista.line_segments_from_points(self._draped(points))
        streams.cell_data["gain"] = -np.sign(np.concatenate([p.inflow[0] for p in profiles]))[place]
        style = {"cmap": _LOSING_TO_GAINING, "clim": (-1.5, 1.5), "show_scalar_bar": False}
        self._add(streams, scalars="gain", line_width=3, lighting=False, **style)
        return ["Streams: blue gaining, orange losing, grey neither."]

    @cached_property
    def _streams(self) -> tuple[tuple[Floats, Any], Integers]:
        """The ends of short segments, and the place in stages.nc that is nearest to each."""
        water = read_boundaries(self.folder / BOUNDARIES)
        lines = np.append(simple_parts(water, 1)[0], shapely.get_rings(simple_parts(water, 2)[0]))
        profiles = read_profiles(self.folder / STAGES, slice(0, 1)).values()
        places = np.vstack([np.empty((0, 2)), *(profile.points for profile in profiles)])
        if not len(lines) or not len(places):
            return (places, None), np.empty(0, int)
        segments = segments_of(shapely.segmentize(lines, self.extent / 1000))[0]
        points = segments.reshape(-1, 2)
        nearest = KDTree(places).query(segments.mean(axis=1))[1]
        return (points, self.overlay.interpolation(points)), np.asarray(nearest)

    def _add_wells(self) -> list[str]:
        if not len(self._wells[0]):
            return []
        wells = pyvista.PolyData(self._draped(self._wells))
        self._add(wells, color="#e4402f", point_size=11, render_points_as_spheres=True)
        return ["Wells are red."]

    @cached_property
    def _wells(self) -> tuple[Floats, Any]:
        wells = read_boundaries(self.folder / BOUNDARIES, ("well",))
        points = shapely.get_coordinates(simple_parts(wells, 0)[0])
        return points, self.overlay.interpolation(points) if len(points) else None

    def _draped(self, located: tuple[Floats, Any]) -> Floats:
        """Points, given with their weights on the nodes, just above the top layer on show."""
        points, weights = located
        heights = weights @ self.block.surfaces[self.view.layer - 1] * self._stretch
        return np.column_stack([points - self.centre[:2], heights + self.extent / 1500])

    def _add_paths(self) -> None:
        lines = self._paths.copy()
        lines.points = (lines.points - self.centre) * [1, 1, self._stretch]
        lines["years"] = lines["travel_time"] * self.report["time_unit"] / YEAR
        bar = _BAR | {"position_x": 0.84, "position_y": 0.2, "height": 0.6, "width": 0.05}
        bar |= {"title": "Time (years)\n", "fmt": "%.3g"}
        style = {"cmap": "plasma", "line_width": 3, "lighting": False, "scalar_bar_args": bar}
        self._add(lines, scalars="years", **style)

    @cached_property
    def _paths(self) -> pyvista.PolyData:
        return path_lines(read_result_table(self.folder / "pathlines.csv"))

    def _add_scale(self) -> None:
        """A scale bar and a north arrow, on the floor in front of the model."""
        along, across, plotter = self.along, self.across, self.plotter
        points = (self.block.points(self.block.surfaces[-1:]) - self.centre) * [1, 1, self._stretch]
        front = self.cut.point @ across if self.cut else (points @ across).min()
        start = along * (points @ along).min() + across * (front - 0.035 * self.extent)
        start[2], unit = points[:, 2].min(), self.report["units"]["length"]
        length = _round(0.15 * self.extent * self.report["crs_unit"])
        end = start + along * length / self.report["crs_unit"]
        label = f"{length / 1000:g} km" if unit == "m" and length >= 1000 else f"{length:,g} {unit}"
        tail, north = end + along * 0.1 * self.extent, np.array([0, 0.05 * self.extent, 0])
        arrow = pyvista.Arrow(
            start=tail - north / 2, direction=north, scale="auto", shaft_radius=0.03
        )
        self._add(pyvista.Line(start, end), False, color=INK, line_width=4)
        self._add(arrow, False, color=INK)
        places = np.array([(start + end) / 2 - across * 0.022 * self.extent, tail + 0.75 * north])
        style = {"text_color": INK, "font_size": 21, "bold": False, "shape": None}
        centred = {"justification_horizontal": "center", "justification_vertical": "center"}
        plotter.add_point_labels(
            places, [label, "N"], always_visible=True, show_points=False, **style, **centred
        )

    def _axes(self) -> tuple[Floats, Floats]:
        """Directions to the viewer's right, along the section or the model, and away from them."""
        mesh, section = self.block.mesh, self.view.section
        if section:
            along = np.append(np.subtract(section[2:], section[:2]), 0)
        else:
            x, y = np.linalg.eigh(np.cov(mesh.centroids.T, aweights=mesh.areas, ddof=0))[1][:, 1]
            along = np.array([x, y, 0]) * (1 if x > 0 else -1)
        along = along / np.linalg.norm(along)
        return along, np.cross([0, 0, 1], along)

    def _aim(self) -> None:
        """Look obliquely across the model, and fill the frame with it."""
        plotter = self.plotter
        towards = -0.69 * self.across + 0.15 * self.along + [0, 0, 0.3 if self.cut else 0.71]
        towards /= np.linalg.norm(towards)
        right = np.cross([0, 0, 1], towards) / np.hypot(*towards[:2])
        frame = np.array([right, np.cross(towards, right)])
        seen = np.vstack([mesh.points for mesh in plotter.meshes]) @ frame.T
        width, height = np.ptp(seen, axis=0)
        aspect = np.clip(1.05 * height / width + 0.06, 0.44, 0.66)
        bars = 0.08 * len(plotter.scalar_bars)
        half = max(width * aspect / (0.94 - bars), height / 0.8) / 2
        plotter.window_size = [_WIDTH, int(_WIDTH * aspect)]
        middle = (seen.min(axis=0) + seen.max(axis=0)) / 2
        focus = (middle + half * np.array([(bars + 0.01) / aspect, 0.08])) @ frame
        plotter.enable_parallel_projection()
        plotter.camera_position = [focus + 2 * self.extent * towards, focus, (0, 0, 1)]
        plotter.camera.parallel_scale = half
        plotter.reset_camera_clipping_range()


def _round(number: float) -> float:
    return float(f"{number:.1g}")


def write(plotter: Any, text: str, position: tuple[float, float], size: int) -> None:
    # VTK reads text between dollar signs as mathematics, and a bar as the start of a column.
    plain = (text.replace("$", r"\$") if text.count("$") > 1 else text).replace("|", "/")
    plotter.add_text(plain, position=position, viewport=True, font_size=size // 2, color=INK)
