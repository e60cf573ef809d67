"""The linear triangle: its conductances and its lumped areas.

The flow equations and the recovered flow field both take their conductances from here.
"""

import numpy as np

from valleyflow.common.arrays import Floats, sum_by
from valleyflow.mesh.triangles import TriangleMesh


def element_conductances(mesh: TriangleMesh, transmissivity: Floats) -> Floats:
    """Return the conductance that each element gives to the edge opposite each of its corners.

    The Galerkin integral of T grad(N_i) . grad(N_j) over a triangle is -T cot(a) / 2, where a is
    the angle opposite the edge ij. `transmissivity` is shaped (elements, layers), and the result
    (elements, 3, layers). Both are in length^2 / time.
    """
    return (0.5 / np.tan(mesh.angles))[:, :, None] * transmissivity[:, None, :]


def edge_conductances(mesh: TriangleMesh, transmissivity: Floats) -> Floats:
    """Return the conductance of each edge, shaped (edges, layers): the sum over its elements."""
    by_corner = element_conductances(mesh, transmissivity).reshape(mesh.triangles.size, -1)
    edge = mesh.opposite_edges.ravel()
    return np.column_stack([sum_by(edge, layer, len(mesh.edges)) for layer in by_corner.T])


def corner_shares(mesh: TriangleMesh, per_area: Floats) -> Floats:
    """Return each corner's share of what `lumped` gives to its node, shaped (elements, 3, layers).

    Where a node gets nothing, the shares go by area.
    """
    per_area = per_area + 1e-30
    thirds = per_area * mesh.areas[:, None] / 3
    return thirds[:, None] / lumped(mesh, 1.0, per_area)[mesh.triangles]


def lumped(mesh: TriangleMesh, scale: float, per_area: Floats) -> Floats:
    """Integrate values over the elements, and give a third of each element's to each of its nodes.

    `per_area` is shaped (elements, layers), and the result (nodes, layers). `scale` is the length
    of one unit of x and y.
    """
    return np.column_stack([mesh.lump(layer) for layer in per_area.T]) * scale**2
