"""The visible faces of a layered aquifer: its top, its base, its sides and a vertical section."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyvista
import shapely

from valleyflow.common.arrays import Floats, Integers
from valleyflow.mesh.overlay import Overlay
from valleyflow.postproc.store.geometry import stack_cells, stack_points

_POINTS_IN_SECTION = 1500


@dataclass(frozen=True)
class CuttingPlane:
    """A vertical plane through `point`, whose `normal` points to the side that stays visible."""

    point: Floats
    normal: Floats

    def clip(self, part: Any) -> Any:
        """Return what lies on the visible side of the plane, of any PyVista geometry."""
        return part.clip(normal=self.normal, origin=self.point, invert=False)


class AquiferSolid:
    """The layers that are drawn, in the coordinates of the scene.

    `nodes` are those of the overlay's mesh, shifted to the scene's origin. `surfaces`, shaped
    (layers + 1, nodes), is the top of each layer and then the base. `values`, shaped
    (layers, nodes), is the quantity that colours the faces, on whose points it is named "values".
    """

    def __init__(self, overlay: Overlay, nodes: Floats, surfaces: Floats, values: Floats) -> None:
        self.overlay = overlay
        self.mesh = overlay.mesh
        self.nodes = nodes
        self.surfaces = surfaces
        self.values = values

    def top_and_base(self) -> pyvista.PolyData:
        """Return the top of the highest layer and the base of the lowest."""
        faces = stack_cells(self.mesh.triangles, 2, len(self.nodes))
        return _surface(self.nodes, self.surfaces[[0, -1]], faces, self.values[[0, -1]])

    def sides(self) -> tuple[pyvista.PolyData, pyvista.PolyData]:
        """Return the wall around the model, and the lines of the layers' contacts on it."""
        outline = np.unique(self.mesh.outline_edges)
        edges = np.searchsorted(outline, self.mesh.outline_edges)
        return _wall(self.nodes[outline], edges, self.surfaces[:, outline], self.values[:, outline])

    def section(self, cut: CuttingPlane) -> tuple[pyvista.PolyData, pyvista.PolyData]:
        """Return the wall that a cut exposes, and the lines of the layers' contacts on it."""
        along = np.array([cut.normal[1], -cut.normal[0]])
        distances = (self.nodes - cut.point[:2]) @ along
        steps = np.linspace(distances.min(), distances.max(), _POINTS_IN_SECTION)
        points = cut.point[:2] + steps[:, None] * along
        on_map = points + self.mesh.nodes[0] - self.nodes[0]
        inside = np.flatnonzero(shapely.intersects_xy(self.mesh.polygon, on_map))
        starts = np.flatnonzero(np.diff(inside) == 1)
        if not len(starts):
            return pyvista.PolyData(), pyvista.PolyData()
        weights = self.overlay.interpolation(on_map[inside]).T
        edges = np.column_stack([starts, starts + 1])
        return _wall(points[inside], edges, self.surfaces @ weights, self.values @ weights)


def _wall(
    points: Floats, edges: Integers, surfaces: Floats, values: Floats
) -> tuple[pyvista.PolyData, pyvista.PolyData]:
    """Return the vertical faces of the layers under some edges, and the lines of their contacts."""
    quads = np.hstack([edges, edges[:, ::-1] + len(points)])
    faces = stack_cells(quads, len(values), 2 * len(points))
    # Each layer has its own points, so that its values can jump at a contact.
    wall = _surface(points, np.repeat(surfaces, 2, axis=0)[1:-1], faces, np.repeat(values, 2, 0))
    ends = stack_cells(edges, len(surfaces), len(points)).ravel()
    return wall, pyvista.line_segments_from_points(stack_points(points, surfaces)[ends])


def _surface(points: Floats, elevations: Floats, faces: Any, values: Floats) -> pyvista.PolyData:
    surface = pyvista.PolyData.from_regular_faces(stack_points(points, elevations), faces)
    surface.point_data["values"] = values.ravel()
    return surface
