"""The triangle mesh, with its geometry and connectivity."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from valleyflow.common.arrays import Booleans, Floats, Integers, sum_by
from valleyflow.common.planar import angle_between, as_complex, cross, norm


@dataclass(frozen=True)
class TriangleMesh:
    """A mesh of linear triangles. Lengths and areas are in the units of x and y.

    `nodes` holds x and y, shaped (nodes, 2). `triangles` holds three node numbers for each element,
    counterclockwise.
    """

    nodes: Floats
    triangles: Integers

    @classmethod
    def from_raw(cls, nodes: Floats, triangles: Integers) -> "TriangleMesh":
        """Return a valid mesh from nodes and triangles as another program gives them.

        Coinciding nodes are joined, unused ones are dropped, and clockwise triangles are reversed.
        """
        _, first, distinct = np.unique(as_complex(nodes), return_index=True, return_inverse=True)
        triangles = first[distinct][triangles]
        used = np.zeros(len(nodes), bool)
        used[triangles] = True
        mesh = cls(np.array(nodes[used, :2], float), (np.cumsum(used) - 1)[triangles])
        counterclockwise = np.where(
            mesh.areas[:, None] < 0, mesh.triangles[:, ::-1], mesh.triangles
        )
        return cls(mesh.nodes, counterclockwise)

    def renumbered(self) -> "TriangleMesh":
        """Return the same mesh, numbered so that neighbours lie close together in memory."""
        order = csgraph.reverse_cuthill_mckee(self._graph + self._graph.T, symmetric_mode=True)
        triangles = np.argsort(order)[self.triangles]
        return TriangleMesh(self.nodes[order], triangles[np.argsort(triangles.min(axis=1))])

    @property
    def corners(self) -> Floats:
        """The x and y of each triangle's corners, shaped (triangles, 3, 2)."""
        return self.nodes.take(self.triangles, 0)

    @cached_property
    def centroids(self) -> Floats:
        """The x and y of each triangle's centroid."""
        return sum(self.nodes.take(corner, 0) for corner in self.triangles.T) / np.array(3)

    @cached_property
    def areas(self) -> Floats:
        """The area of each triangle."""
        a, b, c = (self.nodes.take(corner, 0) for corner in self.triangles.T)
        return cross(b - a, c - a) / 2

    def lump(self, per_area: Floats | float = 1.0) -> Floats:
        """Integrate a value over each element, and give a third of that to each of its nodes.

        With no argument, this returns the area that belongs to each node.
        """
        thirds = np.repeat(per_area * self.areas / 3, 3)
        return sum_by(self.triangles.ravel(), thirds, len(self.nodes))

    @cached_property
    def _edge_numbering(self) -> tuple[Integers, Integers]:
        ends = self.triangles[:, [1, 2, 0]], self.triangles[:, [2, 0, 1]]
        keys = np.maximum(*ends).astype(np.int64) * len(self.nodes) + np.minimum(*ends)
        keys, edge = np.unique(keys.ravel(), return_inverse=True)
        return np.column_stack(np.divmod(keys, len(self.nodes))), edge.reshape(-1, 3)

    @property
    def edges(self) -> Integers:
        """Each pair of neighbouring nodes once, with the higher number first, and sorted by it."""
        return self._edge_numbering[0]

    @property
    def opposite_edges(self) -> Integers:
        """The number of the edge opposite each corner, shaped (triangles, 3)."""
        return self._edge_numbering[1]

    @property
    def facing_corners(self) -> Integers:
        """The two corners opposite each inner edge, shaped (inner edges, 2).

        Corner k of triangle t has the number 3 t + k.
        """
        edge = self.opposite_edges.ravel()
        order = np.argsort(edge, kind="stable")
        first = np.flatnonzero(np.diff(edge[order]) == 0)
        return np.column_stack([order[first], order[first + 1]])

    @property
    def opposite_edge_on_outline(self) -> Booleans:
        """Whether the edge opposite each corner is on the outline, shaped (triangles, 3)."""
        return np.bincount(self.opposite_edges.ravel())[self.opposite_edges] == 1

    @cached_property
    def outline_edges(self) -> Integers:
        """The pairs of nodes along the outline, each directed so that the mesh is on its left."""
        triangle, corner = np.nonzero(self.opposite_edge_on_outline)
        return self.triangles[triangle[:, None], (corner[:, None] + np.arange(1, 3)) % 3]

    @cached_property
    def polygon(self) -> shapely.Geometry:
        """The area that the mesh covers, as a multipolygon."""
        outline = self.nodes[self.outline_edges]
        faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(outline)))
        leftward = (outline[:, 1] - outline[:, 0])[:, ::-1] * [-1e-4, 1e-4]
        just_inside = shapely.points(outline.mean(axis=1) + leftward)
        covered = shapely.STRtree(just_inside).query(faces, "contains")[0]
        return shapely.multipolygons(faces[np.unique(covered)])

    @cached_property
    def part_of_node(self) -> Integers:
        """The number of the connected part of the mesh to which each node belongs."""
        return csgraph.connected_components(self._graph, directed=False)[1]

    @property
    def _graph(self) -> sparse.csr_array:
        shape = (len(self.nodes), len(self.nodes))
        return sparse.csr_array((np.ones(len(self.edges), np.int8), tuple(self.edges.T)), shape)

    @property
    def angles(self) -> Floats:
        """The angle at each corner, in radians, shaped (triangles, 3)."""
        corners = self.corners
        return angle_between(corners[:, [1, 2, 0]] - corners, corners[:, [2, 0, 1]] - corners)

    def quality(self) -> dict[str, object]:
        """Return the counts and measures of quality for mesh.json, with angles in degrees."""
        smallest = np.degrees(self.angles.min(axis=1))
        lengths = norm(self.nodes[self.edges[:, 0]] - self.nodes[self.edges[:, 1]])
        return {
            "nodes": len(self.nodes),
            "elements": len(self.triangles),
            "area": float(self.areas.sum()),
            "min_angle": float(smallest.min()),
            "min_angle_at": self.centroids[smallest.argmin()].round(2).tolist(),
            "share_under_25_degrees": float(np.mean(smallest < 25)),
            "shortest_edge": float(lengths.min()),
            "longest_edge": float(lengths.max()),
        }
