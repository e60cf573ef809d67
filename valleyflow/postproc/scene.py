"""The 3D scene: the layered aquifer coloured by head, with its streams and wells."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
import shapely
from matplotlib.ticker import MaxNLocator

from valleyflow.arrays import Floats
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.planar import segments_of, simple_parts
from valleyflow.postproc.block import read_block
from valleyflow.postproc.folder import read_report
from valleyflow.postproc.gis import read_geojson
from valleyflow.postproc.results import BOUNDARIES, HEADS

_WIDTH = 1800
_INK = "#222222"
_STREAM_TYPES = ("river", "wadi")
_BANDS = 14


class Scene:
    """Draws in x and y about the centre of the model, since OpenGL has only single precision."""

    def __init__(self, folder: Path, date: str | None, exaggeration: float | None) -> None:
        self.folder, self.report = folder, read_report(folder)
        self.block = read_block(folder / HEADS, date)
        nodes, surfaces = self.block.mesh.nodes, self.block.surfaces / self.report["crs_unit"]
        self.centre = np.append(nodes.min(axis=0) + nodes.max(axis=0), 0) / 2
        self.extent = float(np.hypot(*np.ptp(nodes, axis=0)))
        self.exaggeration = exaggeration or _round(0.09 * self.extent / np.ptp(surfaces))

    def draw(self, plotter: Any, edges: bool) -> None:
        plotter.set_background("white")
        self._add_aquifer(plotter, edges)
        legend = self._add_features(plotter)
        when = f"on {self.block.date}" if self.block.date else "in the steady state"
        layers = len(self.block.head)
        caption = (
            f"Heads {when}. {layers} layer{'s' * (layers > 1)}; heights x {self.exaggeration:g}."
        )
        _write(plotter, self.report["title"], (0.02, 0.94), 30)
        _write(plotter, " ".join([caption, *legend]), (0.02, 0.895), 21)
        self._add_scale(plotter)
        self._aim(plotter)

    def _placed(self, points: Floats) -> Floats:
        return (points - self.centre) * [1, 1, self.exaggeration / self.report["crs_unit"]]

    def _add_aquifer(self, plotter: Any, edges: bool) -> None:
        block = self.block
        ticks = MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5, 10]).tick_values(
            block.head.min(), block.head.max()
        )
        bar = {
            "title": f"Head ({self.report['units']['length']})\n",
            "n_labels": len(ticks),
            "fmt": "%.6g",
            "color": _INK,
            "vertical": True,
            "position_x": 0.92,
            "position_y": 0.2,
            "height": 0.6,
            "width": 0.05,
            "title_font_size": 24,
            "label_font_size": 20,
        }
        colours = {"cmap": "viridis", "clim": (ticks[0], ticks[-1]), "n_colors": len(ticks) - 1}
        light = {"ambient": 0.45, "diffuse": 0.6, "specular": 0}
        for part, meshed in ((self._caps(), edges), (self._sides(), False)):
            lines = {"show_edges": meshed, "edge_color": _INK, "edge_opacity": 0.35}
            plotter.add_mesh(part, scalars="head", scalar_bar_args=bar, **colours, **light, **lines)
        outline = _stacked(block.mesh.outline_edges, len(block.surfaces), len(block.mesh.nodes))
        contacts = pyvista.line_segments_from_points(
            self._placed(block.points(block.surfaces))[outline.ravel()]
        )
        plotter.add_mesh(contacts, color=_INK, line_width=2, lighting=False)

    def _caps(self) -> pyvista.PolyData:
        """The land surface and the base of the aquifer."""
        block = self.block
        faces = _stacked(block.mesh.triangles, 2, len(block.mesh.nodes))
        return self._surface(block.surfaces[[0, -1]], faces, block.head[[0, -1]])

    def _sides(self) -> pyvista.PolyData:
        block, nodes = self.block, len(self.block.mesh.nodes)
        quads = np.hstack([block.mesh.outline_edges, block.mesh.outline_edges[:, ::-1] + nodes])
        elevations = np.repeat(block.surfaces, 2, axis=0)[1:-1]
        faces = _stacked(quads, len(block.head), 2 * nodes)
        return self._surface(elevations, faces, np.repeat(block.head, 2, axis=0))

    def _surface(self, elevations: Floats, faces: np.ndarray, head: Floats) -> pyvista.PolyData:
        used = np.unique(faces)
        renumbered: Any = np.searchsorted(used, faces)
        points = self._placed(self.block.points(elevations)[used])
        surface = pyvista.PolyData.from_regular_faces(points, renumbered)
        surface.point_data["head"] = head.ravel()[used]
        return surface

    def _add_features(self, plotter: Any) -> list[str]:
        """Drape streams, ponds and wells on the land surface, and say what was drawn."""
        features = read_geojson(self.folder / BOUNDARIES).reindex(columns=["type", "geometry"])

        def of_type(*types: str) -> np.ndarray:
            return features["geometry"][features["type"].isin(types)].to_numpy(object)

        water, legend = of_type(*_STREAM_TYPES), []
        lines = np.append(simple_parts(water, 1)[0], shapely.get_rings(simple_parts(water, 2)[0]))
        if len(lines):
            segments = segments_of(shapely.segmentize(lines, self.extent / 1000))[0]
            streams = pyvista.line_segments_from_points(self._draped(segments.reshape(-1, 2)))
            plotter.add_mesh(streams, color="#8fdcff", line_width=3, lighting=False)
            legend.append("Streams are pale blue.")
        if len(wells := shapely.get_coordinates(simple_parts(of_type("well"), 0)[0])):
            style = {"color": "#e4402f", "point_size": 11, "render_points_as_spheres": True}
            plotter.add_points(self._draped(wells), **style)
            legend.append("Wells are red.")
        return legend

    def _draped(self, points: Floats) -> Floats:
        mesh = self.block.mesh
        heights = Overlay(mesh, mesh.polygon).interpolation(points) @ self.block.surfaces[0]
        return self._placed(np.column_stack([points, heights])) + np.array(
            [0, 0, self.extent / 1500]
        )

    def _add_scale(self, plotter: Any) -> None:
        """A scale bar and a north arrow, on the floor in front of the model."""
        along, across = self._axes()
        points = self._placed(self.block.points(self.block.surfaces[-1:]))
        front = (points @ across).min() - 0.035 * self.extent
        start = along * (points @ along).min() + across * front + [0, 0, points[:, 2].min()]
        unit = self.report["units"]["length"]
        length = _round(0.15 * self.extent * self.report["crs_unit"], digits=1)
        end = start + along * length / self.report["crs_unit"]
        label = f"{length / 1000:g} km" if unit == "m" and length >= 1000 else f"{length:,g} {unit}"
        tail, north = end + along * 0.1 * self.extent, np.array([0, 0.05 * self.extent, 0])
        plotter.add_mesh(pyvista.Line(start, end), color=_INK, line_width=4)
        plotter.add_mesh(
            pyvista.Arrow(tail - north / 2, north, scale="auto", shaft_radius=0.03), color=_INK
        )
        places = [(start + end) / 2 - across * 0.022 * self.extent, tail + 0.75 * north]
        style = {
            "text_color": _INK,
            "font_size": 21,
            "bold": False,
            "shape": None,
            "show_points": False,
        }
        centred = {"justification_horizontal": "center", "justification_vertical": "center"}
        plotter.add_point_labels(
            np.array(places), [label, "N"], always_visible=True, **style, **centred
        )

    def _axes(self) -> tuple[Floats, Floats]:
        """Directions along the model's length and away from the viewer, who stands to its south."""
        mesh = self.block.mesh
        x, y = np.linalg.eigh(np.cov(mesh.centroids.T, aweights=mesh.areas, ddof=0))[1][:, 1]
        along = np.array([x, y, 0]) * (1 if x > 0 else -1)
        return along, np.cross([0, 0, 1], along)

    def _aim(self, plotter: Any) -> None:
        """Look obliquely across the model, and fill the frame with it."""
        along, across = self._axes()
        towards = -0.69 * across + 0.15 * along + [0, 0, 0.71]
        right = np.cross([0, 0, 1], towards) / np.hypot(*towards[:2])
        frame = np.array([right, np.cross(towards, right) / np.linalg.norm(towards)])
        seen = np.vstack([mesh.points for mesh in plotter.meshes]) @ frame.T
        width, height = np.ptp(seen, axis=0)
        aspect = np.clip(1.05 * height / width + 0.06, 0.44, 0.66)
        half = max(width * aspect / 0.86, height / 0.8) / 2
        plotter.window_size = [_WIDTH, int(_WIDTH * aspect)]
        focus = (
            (seen.min(axis=0) + seen.max(axis=0)) / 2 + half * np.array([0.09 / aspect, 0.08])
        ) @ frame
        plotter.enable_parallel_projection()
        plotter.camera_position = [focus + 2 * self.extent * towards, focus, (0, 0, 1)]
        plotter.camera.parallel_scale = half
        plotter.reset_camera_clipping_range()


def _stacked(cells: np.ndarray, copies: int, stride: int) -> np.ndarray:
    return (cells + stride * np.arange(copies)[:, None, None]).reshape(-1, cells.shape[1])


def _round(number: float, digits: int = 1) -> float:
    return float(f"{number:.{digits}g}")


def _write(plotter: Any, text: str, position: tuple[float, float], size: int) -> None:
    # VTK reads text between dollar signs as mathematics, and a bar as the start of a column.
    plain = (
        text.replace("$", r"\$").replace("|", "/")
        if text.count("$") > 1
        else text.replace("|", "/")
    )
    plotter.add_text(plain, position=position, viewport=True, font_size=size // 2, color=_INK)


def main(
    folder: str, picture: str | None, date: str | None, exaggeration: float | None, edges: bool
) -> None:
    plotter = pyvista.Plotter(off_screen=picture is not None, title="valleyflow")
    Scene(Path(folder), date, exaggeration).draw(plotter, edges)
    plotter.show(screenshot=picture or False)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
