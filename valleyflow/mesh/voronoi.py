"""The Voronoi cells of a mesh's nodes, cut off at its outline."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from valleyflow.common.arrays import Floats, Integers, first_of_each, next_in_ring, sum_by
from valleyflow.common.planar import cross, norm
from valleyflow.mesh.triangles import TriangleMesh


@dataclass(frozen=True)
class Cells:
    """One polygon for each node. `corners` lists the vertices of each `cell`, counterclockwise."""

    vertices: Floats
    cell: Integers
    corners: Integers
    areas: Floats


def voronoi_cells(mesh: TriangleMesh) -> Cells:
    """Cells join the circumcentres round each node; on the outline, also the edges' midpoints."""
    mesh = _delaunay(mesh)
    outline, count = mesh.outline_edges, len(mesh.triangles)
    vertices = np.vstack([_centres(mesh), mesh.nodes[outline].mean(axis=1), mesh.nodes])
    midpoint = count + np.arange(len(outline))
    same = _merged(mesh, vertices)

    # Each corner gets a direction from its node, by which the corners are put in order.
    cell = np.concatenate([mesh.triangles.ravel(), outline.T.ravel(), outline[:, 0]])
    corners = np.r_[
        np.repeat(np.arange(count), 3), midpoint, midpoint, midpoint[-1] + 1 + outline[:, 0]
    ]
    towards = np.vstack([np.repeat(mesh.centroids, 3, axis=0), vertices[corners[3 * count :]]])
    direction = towards - mesh.nodes[cell]
    angle = np.arctan2(direction[:, 1], direction[:, 0])
    # The node itself comes just before the outline edge that leaves it.
    angle[-len(outline) :] = angle[3 * count : 3 * count + len(outline)] - 1e-6
    order = np.lexsort((angle % (2 * np.pi), cell))
    cell, corners = cell[order], same[corners[order]]
    distinct = corners != corners[next_in_ring(cell)]
    cell, (used, corners) = cell[distinct], np.unique(corners[distinct], return_inverse=True)

    offsets = vertices[used][corners] - mesh.nodes[cell]
    areas = sum_by(cell, cross(offsets, offsets[next_in_ring(cell)]) / 2, len(mesh.nodes))
    return Cells(vertices[used], cell, corners, areas)


def _delaunay(mesh: TriangleMesh) -> TriangleMesh:
    """The same nodes and outline, with edges flipped until opposite angles add up to at most pi."""
    while True:
        sides = mesh.facing_corners
        excess = mesh.angles.ravel()[sides].sum(axis=1) - np.pi
        sides, excess = sides[excess > 1e-9], excess[excess > 1e-9]
        if not len(sides):
            return mesh
        # A triangle can take part in one flip at a time.
        chosen = first_of_each(sides.ravel() // 3, np.repeat(-excess, 2)) // 2
        sides = sides[np.bincount(chosen, minlength=len(sides)) == 2]
        triangle, corner = np.divmod(sides, 3)
        triangles = mesh.triangles.copy()
        triangles[triangle, (corner + 2) % 3] = mesh.triangles[triangle, corner][:, ::-1]
        mesh = TriangleMesh(mesh.nodes, triangles)


def _centres(mesh: TriangleMesh) -> Floats:
    """Circumcentres. One that lies beyond the outline is brought back to its edge's midpoint."""
    angles = mesh.angles
    beyond = mesh.faces_outline & (angles > np.pi / 2)
    weights = np.where(beyond.any(axis=1, keepdims=True), ~beyond, np.sin(2 * angles))
    corners = mesh.corners
    offsets = np.einsum("tc,tcx->tx", weights, corners - corners[:, :1])
    return corners[:, 0] + offsets / weights.sum(axis=1, keepdims=True)


def _merged(mesh: TriangleMesh, vertices: Floats) -> Integers:
    """For each vertex the first that coincides with it, as where four nodes lie on a circle."""
    inside = np.nonzero(mesh.faces_outline)[0]
    to_outline = np.column_stack([inside, len(mesh.triangles) + np.arange(len(inside))])
    a, b = np.vstack([mesh.facing_corners // 3, to_outline]).T
    close = norm(vertices[a] - vertices[b]) < 1e-5 * np.sqrt(mesh.areas[a])
    graph = sparse.csr_array((np.ones(close.sum()), (a[close], b[close])), (len(vertices),) * 2)
    group = csgraph.connected_components(graph, directed=False)[1]
    return np.unique(group, return_index=True)[1][group]
