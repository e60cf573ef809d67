"""The layers and the pathlines of a run as 3D geometry. PyVista loads only when it is needed."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers
from valleyflow.postproc.store.snapshots import HeadSnapshot

if TYPE_CHECKING:
    import pyvista


def stack_points(points: Floats, elevations: Floats) -> Floats:
    """Return rows of x, y and z: a copy of some points in plan for each row of elevations."""
    return np.column_stack([np.tile(points, (len(elevations), 1)), elevations.ravel()])


def stack_cells(cells: Integers, copies: int, stride: int) -> Integers:
    """Return copies of some cells, adding `stride` to the point numbers from one to the next."""
    return (cells + stride * np.arange(copies)[:, None, None]).reshape(-1, cells.shape[1])


def wedge_grid(snapshot: HeadSnapshot) -> "pyvista.UnstructuredGrid":
    """Return the layers as wedges, with `head` and `wet` on the points and `layer` on the cells.

    Each layer has its own points, so that the head can jump from one layer to the next.
    """
    import pyvista

    layers, nodes = snapshot.head.shape
    upper = snapshot.mesh.triangles
    lower = upper + nodes
    wedges = np.hstack([lower, upper] if _wedges_start_below() else [upper, lower])
    cells = stack_cells(wedges, layers, 2 * nodes)
    points = stack_points(snapshot.mesh.nodes, np.repeat(snapshot.surfaces, 2, axis=0)[1:-1])
    grid = pyvista.UnstructuredGrid({pyvista.CellType.WEDGE: cells}, points)
    grid.point_data["head"] = np.repeat(snapshot.head, 2, axis=0).ravel()
    grid.point_data["wet"] = np.repeat(snapshot.wet, 2, axis=0).ravel().astype(np.uint8)
    grid.cell_data["layer"] = np.repeat(np.arange(layers) + 1, len(wedges))
    return grid


@cache
def _wedges_start_below() -> bool:
    """Return whether the installed VTK lists the lower triangle of a wedge first.

    The order differs between versions of VTK, and the wrong one gives negative volumes.
    """
    import pyvista

    corners = np.array([(x, y, z) for z in (0.0, 1.0) for x, y in ((0, 0), (1, 0), (0, 1))])
    wedge = pyvista.UnstructuredGrid({pyvista.CellType.WEDGE: np.arange(6)[None]}, corners)
    return bool(wedge.compute_cell_sizes()["Volume"][0] > 0)


def path_numbers(points: pd.DataFrame) -> Integers:
    """Return the number, from 0, of the pathline to which each row of pathlines.csv belongs.

    Particles may share a name, so a new pathline also starts wherever the travel time falls.
    """
    labels = points[["group", "name"]]
    new_label = (labels != labels.shift()).any(axis=1)
    return (new_label | (points["travel_time"].diff() < 0)).cumsum().to_numpy() - 1


def path_polylines(points: pd.DataFrame) -> "pyvista.PolyData":
    """Return the rows of pathlines.csv as lines, with `travel_time` on their points."""
    import pyvista

    path = path_numbers(points)
    starts = np.flatnonzero(np.diff(path, prepend=-1))
    # VTK takes each line as a count of points, followed by their numbers.
    cells = np.insert(np.arange(len(points)), starts, np.bincount(path))
    lines = pyvista.PolyData(points[["x", "y", "z"]].to_numpy(float), lines=cells)
    lines.point_data["travel_time"] = points["travel_time"].to_numpy(float)
    return lines
