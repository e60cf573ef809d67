"""The linear triangle: its conductances and its lumped areas.

The flow equations and the recovered flow field both take their conductances from here.
"""

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers
from valleyflow.mesh.triangles import TriangleMesh


def edge_conductances(mesh: TriangleMesh, transmissivity: Floats) -> Floats:
    """Return the conductance of each edge, shaped (edges, layers): the sum over its elements.

    The Galerkin integral of T grad(N_i) . grad(N_j) over a triangle is -T cot(a) / 2, where a is
    the angle opposite the edge ij. `transmissivity` is shaped (elements, layers). Both it and the
    result are in length^2 / time.
    """
    return _from_elements(mesh.opposite_edges, half_cotangents(mesh), transmissivity)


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
