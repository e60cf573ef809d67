"""The distance from a well at which the true head is the one that the mesh gives at the well.

It depends on the elements round the well, and on where the well lies among them. So it is measured:
Thiem's steady well is solved on a patch of those very elements, with the true heads at its rim.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.element import edge_conductances
from valleyflow.fem.flow_matrix import incidence
from valleyflow.mesh.triangles import TriangleMesh

_RINGS = 5


def equivalent_radii(
    mesh: TriangleMesh, shares: sparse.csr_array, ratio: Floats, azimuth: Floats
) -> Floats:
    """Return each well's equivalent radius, in the units of x and y.

    `shares`, shaped (wells, nodes), interpolates to the wells. At each, the conductivity across an
    `azimuth` is `ratio` times that along it. Distances are then those of the plane that has been
    stretched, with no change of area, until it is isotropic.
    """
    well, node, triangles = _patches(mesh, shares)
    x, y = (mesh.nodes[node] - (shares @ mesh.nodes)[well]).T
    angle = np.radians(azimuth)[well]
    stretch = ratio[well] ** 0.25
    across = (x * np.cos(angle) - y * np.sin(angle)) / stretch
    along = (x * np.sin(angle) + y * np.cos(angle)) * stretch
    patches = TriangleMesh(np.column_stack([across, along]), triangles)
    differences = incidence(patches.edges, len(node))
    conductance = edge_conductances(patches, np.ones((len(triangles), 1)))[:, 0]
    stiffness = differences.T @ sparse.diags_array(conductance) @ differences
    # A well may lie on the outline, where the true head is infinite.
    distance = np.maximum(np.hypot(across, along), 0.15 * np.sqrt(patches.lump()))
    on_rim = np.isin(np.arange(len(node)), patches.outline_edges)
    system = sparse.diags_array(1.0 * ~on_rim) @ stiffness + sparse.diags_array(1.0 * on_rim)
    source = shares[well, node]
    log_radius = spsolve(system.tocsc(), np.where(on_rim, np.log(distance), -2 * np.pi * source))
    return np.exp(np.bincount(well, source * log_radius))


def _patches(mesh: TriangleMesh, shares: sparse.csr_array) -> tuple[Integers, Integers, Integers]:
    """Copy the elements round each well. Return the nodes' wells and numbers, and triangles."""
    starts = np.arange(0, mesh.triangles.size + 1, 3)
    corners = sparse.csr_array((np.ones(mesh.triangles.size), mesh.triangles.ravel(), starts))
    at_nodes = corners.T.tocsr()
    near = (shares > 1e-9) @ at_nodes
    for _ in range(_RINGS - 1):
        near = (near @ corners) @ at_nodes
    well, element = near.nonzero()
    keys = well[:, None] * np.int64(len(mesh.nodes)) + mesh.triangles[element]
    distinct, triangles = np.unique(keys, return_inverse=True)
    return *np.divmod(distinct, len(mesh.nodes)), triangles.reshape(-1, 3)
