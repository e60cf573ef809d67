"""The linear triangle: its conductances and its lumped areas.

The flow equations and the recovered flow field both take their conductances from here.
"""

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers
from valleyflow.mesh.triangles import TriangleMesh


def edge_conductances(
    mesh: TriangleMesh, transmissivity: Floats, factors: Floats | None = None
) -> Floats:
    """Return the conductance of each edge, shaped (edges, layers): the sum over its elements.

    The Galerkin integral of T grad(N_i) . grad(N_j) over a triangle is -T cot(a) / 2, where a is
    the angle opposite the edge ij. `transmissivity` is shaped (elements, layers). Both it and the
    result are in length^2 / time. Shape `factors`, shaped (elements, 3, layers), replace the
    cot(a) / 2 where there is anisotropy or a barrier.
    """
    if factors is None:
        return _from_elements(mesh.opposite_edges, half_cotangents(mesh), transmissivity)
    corners = np.arange(mesh.triangles.size)
    summing = sparse.csr_array((np.ones(len(corners)), (mesh.opposite_edges.ravel(), corners)))
    return summing @ (factors * transmissivity[:, None]).reshape(len(corners), -1)


def anisotropic_factors(mesh: TriangleMesh, ratio: Floats, azimuth: Floats) -> Floats:
    """Return the shape factors, shaped (elements, 3), for a conductivity of 1 along an `azimuth`.

    That is in degrees clockwise from the y axis, and the conductivity across it is `ratio`. With
    the other two edges e and f, and the unit vectors u along and v across, an edge's factor is

        -((e . v) (f . v) + ratio (e . u) (f . u)) / (4 area)
    """
    corners = mesh.corners
    x, y = np.moveaxis(corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]], -1, 0)
    angle = np.radians(azimuth)[:, None]
    along = x * np.sin(angle) + y * np.cos(angle)
    across = x * np.cos(angle) - y * np.sin(angle)

    def of_other_two(lengths: Floats) -> Floats:
        return lengths[:, [1, 2, 0]] * lengths[:, [2, 0, 1]]

    products = of_other_two(across) + ratio[:, None] * of_other_two(along)
    return -products / (4 * mesh.areas[:, None])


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
    return _from_elements(mesh.triangles, mesh.areas[:, None] * (scale**2 / 3), per_area)


def half_cotangents(mesh: TriangleMesh) -> Floats:
    """Return cot(a) / 2 for the angle a at each corner, shaped (elements, 3)."""
    x, y = (axis[mesh.triangles.T] for axis in mesh.nodes.T)
    following = [1, 2, 0]
    before = [2, 0, 1]
    dot = (x[following] - x) * (x[before] - x) + (y[following] - y) * (y[before] - y)
    return (dot / (4 * mesh.areas)).T


def _from_elements(places: Integers, weights: Floats, values: Floats) -> Floats:
    """Add each element's row of `values` to its three `places`, times its `weights` for them."""
    weights = np.broadcast_to(weights, places.shape)
    columns = weights.ravel(), places.ravel(), np.arange(0, places.size + 1, 3)
    return sparse.csc_array(columns) @ values
