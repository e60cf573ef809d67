"""The Voronoi cells of a mesh's nodes, cut off at its outline."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from valleyflow.common.arrays import Booleans, Floats, Integers, first_of_each, next_in_ring, sum_by
from valleyflow.common.planar import cross, norm
from valleyflow.mesh.triangles import TriangleMesh


@dataclass(frozen=True)
class VoronoiCells:
    """One polygon for each node of a mesh, with its area in `areas`.

    `vertices` holds the x and y of all the polygons' vertices. `corners` lists indices into it,
    cell after cell and counterclockwise within each, and `cell` gives the cell of each entry.
    `distorted` counts the inner triangles whose circumcentre had to be moved.
    """

    vertices: Floats
    cell: Integers
    corners: Integers
    areas: Floats
    distorted: int


def voronoi_cells(mesh: TriangleMesh) -> VoronoiCells:
    """Return the Voronoi cell of each node.

    A cell joins the circumcentres of the triangles round its node. On the outline, it also passes
    through the midpoints of the two outline edges and through the node itself.

    A circumcentre beyond the outline is moved to the middle of its triangle's longest edge. So are
    those of the obtuse triangles round any cell that would otherwise fold over itself.
    """
    mesh = _delaunay(mesh)
    obtuse = mesh.angles > np.pi / 2
    moved = on_outline = obtuse & mesh.opposite_edge_on_outline
    while True:
        vertices, cell, corners = _rings(mesh, _circumcentres(mesh, moved))
        offsets = vertices[corners] - mesh.nodes[cell]
        sectors = cross(offsets, offsets[next_in_ring(cell)]) / 2
        areas = sum_by(cell, sectors, len(mesh.nodes))
        folded = sum_by(cell, np.abs(sectors), len(mesh.nodes)) > areas * (1 + 1e-6)
        more = obtuse & ~moved & folded[mesh.triangles].any(axis=1, keepdims=True)
        if not more.any():
            return VoronoiCells(vertices, cell, corners, areas, int((moved & ~on_outline).sum()))
        moved = moved | more


def _rings(mesh: TriangleMesh, centres: Floats) -> tuple[Floats, Integers, Integers]:
    """Return the `vertices`, `cell` and `corners` of cells that join the triangles' centres."""
    outline = mesh.outline_edges
    count = len(mesh.triangles)
    vertices = np.vstack([centres, mesh.nodes[outline].mean(axis=1), mesh.nodes])
    midpoint = count + np.arange(len(outline))
    own_node = count + len(outline) + outline[:, 0]
    cell = np.concatenate([mesh.triangles.ravel(), outline.T.ravel(), outline[:, 0]])
    corners = np.concatenate([np.repeat(np.arange(count), 3), midpoint, midpoint, own_node])

    # Each corner gets a direction from its node, by which the corners are put in order.
    towards = np.vstack([np.repeat(mesh.centroids, 3, axis=0), vertices[corners[3 * count :]]])
    direction = towards - mesh.nodes[cell]
    angle = np.arctan2(direction[:, 1], direction[:, 0])
    # The node itself comes just before the outline edge that leaves it.
    angle[-len(outline) :] = angle[3 * count : 3 * count + len(outline)] - 1e-6
    order = np.lexsort((angle % (2 * np.pi), cell))
    cell = cell[order]
    corners = _first_coinciding(mesh, vertices)[corners[order]]
    distinct = corners != corners[next_in_ring(cell)]
    cell = cell[distinct]
    used, corners = np.unique(corners[distinct], return_inverse=True)
    return vertices[used], cell, corners


def _delaunay(mesh: TriangleMesh) -> TriangleMesh:
    """Flip inner edges until the two angles opposite each add up to at most pi."""
    while True:
        facing = mesh.facing_corners
        excess = mesh.angles.ravel()[facing].sum(axis=1) - np.pi
        facing = facing[excess > 1e-9]
        excess = excess[excess > 1e-9]
        if not len(facing):
            return mesh
        # A triangle can take part in one flip at a time.
        chosen = first_of_each(facing.ravel() // 3, np.repeat(-excess, 2)) // 2
        facing = facing[np.bincount(chosen, minlength=len(facing)) == 2]
        triangle, corner = np.divmod(facing, 3)
        triangles = mesh.triangles.copy()
        triangles[triangle, (corner + 2) % 3] = mesh.triangles[triangle, corner][:, ::-1]
        mesh = TriangleMesh(mesh.nodes, triangles)


def _circumcentres(mesh: TriangleMesh, moved: Booleans) -> Floats:
    """Return the circumcentres, or the midpoint of the edge opposite a corner that is `moved`."""
    weights = np.where(moved.any(axis=1, keepdims=True), ~moved, np.sin(2 * mesh.angles))
    corners = mesh.corners
    offsets = np.einsum("tc,tcx->tx", weights, corners - corners[:, :1])
    return corners[:, 0] + offsets / weights.sum(axis=1, keepdims=True)


def _first_coinciding(mesh: TriangleMesh, vertices: Floats) -> Integers:
    """Return for each vertex the first that coincides with it.

    Circumcentres coincide where four nodes lie on a circle, and can fall on an outline midpoint.
    """
    bordering = np.nonzero(mesh.opposite_edge_on_outline)[0]
    to_outline = np.column_stack([bordering, len(mesh.triangles) + np.arange(len(bordering))])
    a, b = np.vstack([mesh.facing_corners // 3, to_outline]).T
    close = norm(vertices[a] - vertices[b]) < 1e-5 * np.sqrt(mesh.areas[a])
    graph = sparse.csr_array((np.ones(close.sum()), (a[close], b[close])), (len(vertices),) * 2)
    group = csgraph.connected_components(graph, directed=False)[1]
    return np.unique(group, return_index=True)[1][group]
