"""The surfaces that can be seen of a layered aquifer, when it is peeled and cut."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyvista
import shapely

from valleyflow.common.arrays import Floats, Integers
from valleyflow.mesh.overlay import Overlay

_POINTS_IN_SECTION = 1500


@dataclass(frozen=True)
class Cut:
    """A vertical plane. What lies in the direction `away` from `point` is kept."""

    point: Floats
    away: Floats

    def of(self, part: Any) -> Any:
        return part.clip(normal=self.away, origin=self.point, invert=False)


class Solid:
    """`surfaces` has a row for each top and last the base, and `values` one for each layer."""

    def __init__(self, overlay: Overlay, nodes: Floats, surfaces: Floats, values: Floats) -> None:
        self.overlay, self.mesh = overlay, overlay.mesh
        self.nodes, self.surfaces, self.values = nodes, surfaces, values

    def caps(self) -> pyvista.PolyData:
        """The top and the base."""
        faces = _stacked(self.mesh.triangles, 2, len(self.nodes))
        return _surface(self.nodes, self.surfaces[[0, -1]], faces, self.values[[0, -1]])

    def sides(self) -> tuple[pyvista.PolyData, pyvista.PolyData]:
        used = np.unique(self.mesh.outline_edges)
        edges = np.searchsorted(used, self.mesh.outline_edges)
        return _wall(self.nodes[used], edges, self.surfaces[:, used], self.values[:, used])

    def section(self, cut: Cut) -> tuple[pyvista.PolyData, pyvista.PolyData]:
        along = np.array([cut.away[1], -cut.away[0]])
        reach = (self.nodes - cut.point[:2]) @ along
        steps = np.linspace(reach.min(), reach.max(), _POINTS_IN_SECTION)
        points = cut.point[:2] + steps[:, None] * along
        on_map = points + self.mesh.nodes[0] - self.nodes[0]
        inside = np.flatnonzero(shapely.intersects_xy(self.mesh.polygon, on_map))
        if not len(first := np.flatnonzero(np.diff(inside) == 1)):
            return pyvista.PolyData(), pyvista.PolyData()
        weights = self.overlay.interpolation(on_map[inside]).T
        edges = np.column_stack([first, first + 1])
        return _wall(points[inside], edges, self.surfaces @ weights, self.values @ weights)


def _wall(
    points: Floats, edges: Integers, surfaces: Floats, values: Floats
) -> tuple[pyvista.PolyData, pyvista.PolyData]:
    """The layers under some edges, and the lines of their contacts."""
    quads = np.hstack([edges, edges[:, ::-1] + len(points)])
    faces = _stacked(quads, len(values), 2 * len(points))
    # Each layer has its own points, so that its values can jump at a contact.
    wall = _surface(points, np.repeat(surfaces, 2, axis=0)[1:-1], faces, np.repeat(values, 2, 0))
    ends = _stacked(edges, len(surfaces), len(points)).ravel()
    return wall, pyvista.line_segments_from_points(_raised(points, surfaces)[ends])


def _surface(points: Floats, elevations: Floats, faces: Any, values: Floats) -> pyvista.PolyData:
    surface = pyvista.PolyData.from_regular_faces(_raised(points, elevations), faces)
    surface.point_data["values"] = values.ravel()
    return surface


def _raised(points: Floats, elevations: Floats) -> Floats:
    return np.column_stack([np.tile(points, (len(elevations), 1)), elevations.ravel()])


def _stacked(cells: np.ndarray, copies: int, stride: int) -> np.ndarray:
    return (cells + stride * np.arange(copies)[:, None, None]).reshape(-1, cells.shape[1])
