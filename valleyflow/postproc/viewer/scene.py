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
from valleyflow.postproc.store.folder import read_report
from valleyflow.postproc.store.geometry import path_polylines, stack_points
from valleyflow.postproc.store.gis import read_boundaries
from valleyflow.postproc.store.layout import BOUNDARIES, HEADS, STAGES
from valleyflow.postproc.store.snapshots import HeadsReader
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.postproc.store.stages import read_profiles
from valleyflow.postproc.viewer.options import QUANTITIES, ViewOptions
from valleyflow.postproc.viewer.solid import AquiferSolid, CuttingPlane

INK = "#222222"  # The colour of text and lines.
_DRY_COLOUR = "#d9cbb0"
_LOSING_TO_GAINING = ["#ff7a1a", "#d8d8d8", "#8fdcff"]
_WINDOW_WIDTH = 1800
_MAX_COLOUR_BANDS = 14
_COLOUR_BAR = {"color": INK, "vertical": True, "title_font_size": 22, "label_font_size": 19}
_COLOUR_BAR |= {"position_y": 0.2, "height": 0.6, "width": 0.05}


class Scene:
    """The results in a folder, drawn on a PyVista plotter.

    OpenGL has only single precision, so x and y are measured from the `centre` of the model.
    `extent` is the diagonal of its bounding box, in the units of x and y. `along` points to the
    viewer's right and `across` away from them. After changing `options`, `snapshot` or `cut`, call
    `draw`. With `fixed_colours`, the range of the colours covers 17 periods spread over the run,
    so that one range serves them all.
    """

    def __init__(
        self, folder: Path, options: ViewOptions, plotter: Any, fixed_colours: bool
    ) -> None:
        self.folder = folder
        self.report = read_report(folder)
        self.plotter = plotter
        self.heads = HeadsReader(folder / HEADS)
        self.snapshot = self.heads.snapshot(options.date)
        mesh = self.heads.mesh
        self.overlay = Overlay(mesh, mesh.polygon)
        self.centre = np.append(mesh.nodes.min(axis=0) + mesh.nodes.max(axis=0), 0) / 2
        self.extent = float(np.hypot(*np.ptp(mesh.nodes, axis=0)))
        to_fit = 0.09 * self.extent * self.report["crs_unit"] / np.ptp(self.heads.surfaces)
        self.options = replace(options, exaggeration=options.exaggeration or _one_digit(to_fit))
        self.along, self.across = self._horizontal_axes()
        self.cut: CuttingPlane | None = None
        if options.section:
            self.cut = CuttingPlane(np.append(options.section[:2], 0) - self.centre, self.across)
        periods = np.unique(np.linspace(0, len(self.heads) - 1, 17).round().astype(int))
        self._colour_samples = [self.heads[period] for period in periods] if fixed_colours else []
        self._actors: list[Any] = []
        plotter.set_background("white")
        self.draw()
        self._aim_camera()

    def draw(self) -> None:
        """Replace what was drawn before, leaving the camera and the controls as they are."""
        plotter = self.plotter
        plotter.suppress_rendering = True
        for title in list(plotter.scalar_bars.keys()):
            plotter.remove_scalar_bar(title)
        plotter.remove_actor(self._actors)
        others = set(plotter.actors)
        legend = [*self._add_aquifer(), *self._add_streams(), *self._add_wells()]
        if self.options.paths:
            self._add_pathlines()
        self._add_scale_and_north_arrow()
        add_text(plotter, self.report["title"], (0.02, 0.94), 30)
        add_text(plotter, " ".join([self._caption(), *legend]), (0.02, 0.895), 20)
        self._actors = [actor for name, actor in plotter.actors.items() if name not in others]
        plotter.suppress_rendering = False

    def _caption(self) -> str:
        quantity, _ = QUANTITIES[self.options.show]
        when = f"on {self.snapshot.date}" if self.snapshot.date else "in the steady state"
        last = len(self.snapshot.head)
        layers = f"Layers {self.options.layer} to" if self.options.layer < last else "Layer"
        return f"{quantity} {when}. {layers} {last}; heights x {self.options.exaggeration:g}."

    @property
    def _z_scale(self) -> float:
        """Return the factor that takes an elevation to z in the scene."""
        return self.options.exaggeration / self.report["crs_unit"]

    def _drawn_as_dry(self) -> Booleans:
        """Return where each layer has the colour of dry ground, shaped (layers, nodes).

        An absent layer is coloured as those beside it are, unless all of them are dry.
        """
        wet = self.snapshot.wet
        if self.options.show in ("depth", "subsidence"):  # Dry ground has these too.
            return np.zeros_like(wet)
        return ~wet & (self.snapshot.present | ~wet.any(axis=0))

    def _add(self, part: Any, clip: bool = True, **style: Any) -> None:
        """Add some geometry to the plotter, by default without what the section cuts away."""
        part = self.cut.clip(part) if clip and self.cut else part
        if part.n_points:
            self.plotter.add_mesh(part, reset_camera=False, **style)

    def _add_aquifer(self) -> list[str]:
        """Draw the layers, and return any sentence that the legend needs for them."""
        options = self.options
        shown = slice(options.layer - 1, None)
        dry = self._drawn_as_dry()[shown]
        values = np.where(dry, np.nan, options.shown_values(self.heads, self.snapshot)[shown])
        nodes = self.heads.mesh.nodes - self.centre[:2]
        surfaces = self.heads.surfaces[shown] * self._z_scale
        solid = AquiferSolid(self.overlay, nodes, surfaces, values)
        opacity = 0.25 if options.paths else 1
        style = self._colour_scale(shown)
        style |= {"ambient": 0.7, "diffuse": 0.33, "specular": 0, "opacity": opacity}
        edges: dict[str, Any] = {"edge_color": INK, "edge_opacity": 0.35}
        self._add(solid.top_and_base(), show_edges=options.edges, **edges, **style)
        self._add_wall(*solid.sides(), style, clip=True)
        if self.cut:
            self._add_wall(*solid.section(self.cut), style, clip=False)
        return ["Dry ground is tan."] if dry.any() else []

    def _add_wall(self, wall: Any, contacts: Any, style: dict[str, Any], clip: bool) -> None:
        self._add(wall, clip, **style)
        self._add(contacts, clip, color=INK, line_width=2, lighting=False, opacity=style["opacity"])

    def _colour_scale(self, layers: slice) -> dict[str, Any]:
        """Return the arguments of `add_mesh` that colour some layers in bands of round values."""
        snapshots = [self.snapshot, *self._colour_samples]
        values = [self.options.shown_values(self.heads, each)[layers] for each in snapshots]
        low = min(map(np.min, values))
        high = max(map(np.max, values))
        if self.options.show == "drawdown":  # Its colours diverge from zero.
            high = max(-low, high)
            low = -high
        ticks = MaxNLocator(_MAX_COLOUR_BANDS, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
        quantity, colour_map = QUANTITIES[self.options.show]
        title = f"{quantity.split()[0]} ({self.report['units']['length']})\n"
        bar = {"position_x": 0.92, "title": title, "n_labels": len(ticks), "fmt": "%.6g"}
        return {
            "scalars": "values",
            "scalar_bar_args": _COLOUR_BAR | bar,
            "cmap": colour_map,
            "clim": (ticks[0], ticks[-1]),
            "n_colors": len(ticks) - 1,
            "nan_color": _DRY_COLOUR,
        }

    def _add_streams(self) -> list[str]:
        """Draw any streams, coloured as they gain or lose, and return their part of the legend."""
        if self._streams is None:
            return []
        points, weights, nearest = self._streams
        period = slice(self.snapshot.period, self.snapshot.period + 1)
        profiles = read_profiles(self.folder / STAGES, period).values()
        inflow = np.concatenate([profile.inflow[0] for profile in profiles])
        streams = pyvista.line_segments_from_points(self._drape(points, weights))
        streams.cell_data["gain"] = -np.sign(inflow)[nearest]
        style: dict[str, Any] = {"cmap": _LOSING_TO_GAINING, "show_scalar_bar": False}
        self._add(streams, scalars="gain", clim=(-1.5, 1.5), line_width=3, lighting=False, **style)
        return ["Streams: blue gaining, orange losing, grey neither."]

    @cached_property
    def _streams(self) -> tuple[Floats, Any, Integers] | None:
        """Return the streams as short segments, or None if there are none.

        The three parts are the ends of the segments in pairs, the weights that interpolate from
        the nodes to those ends, and the index of the point in stages.nc nearest to each segment.
        """
        water = read_boundaries(self.folder / BOUNDARIES)
        lines = np.append(simple_parts(water, 1)[0], shapely.get_rings(simple_parts(water, 2)[0]))
        profiles = read_profiles(self.folder / STAGES, slice(0, 1)).values()
        stage_points = np.vstack([np.empty((0, 2)), *(profile.points for profile in profiles)])
        if not len(lines) or not len(stage_points):
            return None
        segments = segments_of(shapely.segmentize(lines, self.extent / 1000))[0]
        ends = segments.reshape(-1, 2)
        nearest = KDTree(stage_points).query(segments.mean(axis=1))[1]
        return ends, self.overlay.interpolation(ends), np.asarray(nearest)

    def _add_wells(self) -> list[str]:
        """Draw any wells, and return their part of the legend."""
        if self._wells is None:
            return []
        wells = pyvista.PolyData(self._drape(*self._wells))
        self._add(wells, color="#e4402f", point_size=11, render_points_as_spheres=True)
        return ["Wells are red."]

    @cached_property
    def _wells(self) -> tuple[Floats, Any] | None:
        """Return the wells' x and y, and the weights that interpolate to them, if there are any."""
        wells = read_boundaries(self.folder / BOUNDARIES, ("well",))
        points = shapely.get_coordinates(simple_parts(wells, 0)[0])
        return (points, self.overlay.interpolation(points)) if len(points) else None

    def _drape(self, points: Floats, weights: Any) -> Floats:
        """Return points of the map as points of the scene, just above the highest layer drawn."""
        heights = weights @ self.heads.surfaces[self.options.layer - 1] * self._z_scale
        return np.column_stack([points - self.centre[:2], heights + self.extent / 1500])

    def _add_pathlines(self) -> None:
        lines = self._pathlines.copy()
        lines.points = (lines.points - self.centre) * [1, 1, self._z_scale]
        lines["years"] = lines["travel_time"] * self.report["time_unit"] / YEAR
        bar = _COLOUR_BAR | {"position_x": 0.84, "title": "Time (years)\n", "fmt": "%.3g"}
        style: dict[str, Any] = {"cmap": "plasma", "line_width": 3, "lighting": False}
        self._add(lines, scalars="years", scalar_bar_args=bar, **style)

    @cached_property
    def _pathlines(self) -> pyvista.PolyData:
        return path_polylines(read_result_table(self.folder / "pathlines.csv"))

    def _add_scale_and_north_arrow(self) -> None:
        """Draw them in front of the model, level with its lowest point."""
        base = stack_points(self.heads.mesh.nodes, self.heads.surfaces[-1:])
        base = (base - self.centre) * [1, 1, self._z_scale]
        front = self.cut.point @ self.across if self.cut else (base @ self.across).min()
        start = self.along * (base @ self.along).min() + self.across * (front - 0.035 * self.extent)
        start[2] = base[:, 2].min()
        length = _one_digit(0.15 * self.extent * self.report["crs_unit"])
        end = start + self.along * length / self.report["crs_unit"]
        self._add(pyvista.Line(start, end), clip=False, color=INK, line_width=4)

        middle = end + self.along * 0.1 * self.extent
        north = np.array([0, 0.05 * self.extent, 0])
        tail = middle - north / 2
        arrow = pyvista.Arrow(start=tail, direction=north, scale="auto", shaft_radius=0.03)
        self._add(arrow, clip=False, color=INK)

        unit = self.report["units"]["length"]
        label = f"{length / 1000:g} km" if unit == "m" and length >= 1000 else f"{length:,g} {unit}"
        under_scale = (start + end) / 2 - self.across * 0.022 * self.extent
        places = np.array([under_scale, middle + 0.75 * north])
        style = {"text_color": INK, "font_size": 21, "bold": False, "shape": None}
        centred = {"justification_horizontal": "center", "justification_vertical": "center"}
        self.plotter.add_point_labels(
            places, [label, "N"], always_visible=True, show_points=False, **style, **centred
        )

    def _horizontal_axes(self) -> tuple[Floats, Floats]:
        """Return unit vectors to the viewer's right and away from them.

        The first follows the section line, or with no section the long axis of the model.
        """
        if section := self.options.section:
            along = np.append(np.subtract(section[2:], section[:2]), 0)
        else:
            covariance = np.cov(self.heads.mesh.centroids.T, aweights=self.heads.mesh.areas, ddof=0)
            x, y = np.linalg.eigh(covariance).eigenvectors[:, 1]
            along = np.array([x, y, 0]) * (1 if x > 0 else -1)
        along = along / np.linalg.norm(along)
        return along, np.cross([0, 0, 1], along)

    def _aim_camera(self) -> None:
        """Look obliquely across the model, and fill the window but for the text and colour bars."""
        plotter = self.plotter
        to_camera = -0.69 * self.across + 0.15 * self.along + [0, 0, 0.3 if self.cut else 0.71]
        to_camera /= np.linalg.norm(to_camera)
        right = np.cross([0, 0, 1], to_camera) / np.hypot(*to_camera[:2])
        screen_axes = np.array([right, np.cross(to_camera, right)])
        on_screen = np.vstack([mesh.points for mesh in plotter.meshes]) @ screen_axes.T
        width, height = np.ptp(on_screen, axis=0)
        aspect = np.clip(1.05 * height / width + 0.06, 0.44, 0.66)
        bars_share = 0.08 * len(plotter.scalar_bars)
        half_height = max(width * aspect / (0.94 - bars_share), height / 0.8) / 2
        plotter.window_size = [_WINDOW_WIDTH, int(_WINDOW_WIDTH * aspect)]
        middle = (on_screen.min(axis=0) + on_screen.max(axis=0)) / 2
        offset = half_height * np.array([(bars_share + 0.01) / aspect, 0.08])
        focus = (middle + offset) @ screen_axes
        plotter.enable_parallel_projection()
        plotter.camera_position = [focus + 2 * self.extent * to_camera, focus, (0, 0, 1)]
        plotter.camera.parallel_scale = half_height
        plotter.reset_camera_clipping_range()


def _one_digit(number: float) -> float:
    """Return a number rounded to one significant digit."""
    return float(f"{number:.1g}")


def add_text(plotter: Any, text: str, position: tuple[float, float], size: int) -> None:
    """Write plain text at a position that is given in fractions of the window, from lower left."""
    # VTK reads text between dollar signs as mathematics, and a bar as the start of a column.
    if text.count("$") > 1:
        text = text.replace("$", r"\$")
    text = text.replace("|", "/")
    plotter.add_text(text, position=position, viewport=True, font_size=size // 2, color=INK)
