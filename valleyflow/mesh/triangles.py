"""The triangle mesh and what follows from its shape alone."""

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
    """Nodes, shaped (n, 2), and counterclockwise triangles of three node numbers."""

    nodes: Floats
    triangles: Integers

    @classmethod
    def tidy(cls, nodes: Floats, triangles: Integers) -> "TriangleMesh":
        """A mesh with coinciding nodes joined, unused ones dropped, and triangles turned."""
        _, first, same = np.unique(as_complex(nodes), return_index=True, return_inverse=True)
        triangles = first[same][triangles]
        used = np.zeros(len(nodes), bool)
        used[triangles] = True
        mesh = cls(np.array(nodes[used, :2], float), (np.cumsum(used) - 1)[triangles])
        turned = np.where(mesh.areas[:, None] < 0, mesh.triangles[:, ::-1], mesh.triangles)
        return cls(mesh.nodes, turned)

    def renumbered(self) -> "TriangleMesh":
        """The same mesh, numbered so that neighbours lie close together in memory."""
        order = csgraph.reverse_cuthill_mckee(self._graph + self._graph.T, symmetric_mode=True)
        triangles = np.argsort(order)[self.triangles]
        return TriangleMesh(self.nodes[order], triangles[np.argsort(triangles.min(axis=1))])

    @property
    def corners(self) -> Floats:
        return self.nodes[self.triangles]

    @property
    def centroids(self) -> Floats:
        return sum(self.nodes[corner] for corner in self.triangles.T) / np.array(3)

    @cached_property
    def areas(self) -> Floats:
        a, b, c = (self.nodes[corner] for corner in self.triangles.T)
        return cross(b - a, c - a) / 2

    def lump(self, per_area: Floats | float = 1.0) -> Floats:
        """The integral of a value on the elements, with a third of each given to its nodes."""
        thirds = np.repeat(per_area * self.areas / 3, 3)
        return sum_by(self.triangles.ravel(), thirds, len(self.nodes))

    @cached_property
    def _sides(self) -> tuple[Integers, Integers]:
        ends = self.triangles[:, [1, 2, 0]], self.triangles[:, [2, 0, 1]]
        keys = np.maximum(*ends).astype(np.int64) * len(self.nodes) + np.minimum(*ends)
        keys, side = np.unique(keys.ravel(), return_inverse=True)
        return np.column_stack(np.divmod(keys, len(self.nodes))), side.reshape(-1, 3)

    @property
    def edges(self) -> Integers:
        """Each pair of neighbours once, the higher number first, sorted by it."""
        return self._sides[0]

    @property
    def opposite_edges(self) -> Integers:
        """The edge across from each corner of each triangle."""
        return self._sides[1]

    @property
    def facing_corners(self) -> Integers:
        """For each inner edge, the two corners across from it, as indices into flat triangles."""
        edge = self.opposite_edges.ravel()
        order = np.argsort(edge, kind="stable")
        first = np.flatnonzero(np.diff(edge[order]) == 0)
        return np.column_stack([order[first], order[first + 1]])

    @property
    def faces_outline(self) -> Booleans:
        """Whether the edge across from each corner belongs to no other triangle."""
        return np.bincount(self.opposite_edges.ravel())[self.opposite_edges] == 1

    @cached_property
    def outline_edges(self) -> Integers:
        """The edges that have one triangle, each with that triangle on its left."""
        triangle, corner = np.nonzero(self.faces_outline)
        return self.triangles[triangle[:, None], (corner[:, None] + np.arange(1, 3)) % 3]

    @cached_property
    def polygon(self) -> shapely.Geometry:
        """The area that the mesh covers."""
        outline = self.nodes[self.outline_edges]
        faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(outline)))
        just_left = outline.mean(axis=1) + (outline[:, 1] - outline[:, 0])[:, ::-1] * [-1e-4, 1e-4]
        covered = shapely.STRtree(shapely.points(just_left)).query(faces, "contains")[0]
        return shapely.multipolygons(faces[np.unique(covered)])

    @cached_property
    def part_of_node(self) -> Integers:
        """A number for each piece of the mesh that touches no other."""
        return csgraph.connected_components(self._graph, directed=False)[1]

    @property
    def _graph(self) -> sparse.csr_array:
        shape = (len(self.nodes), len(self.nodes))
        return sparse.csr_array((np.ones(len(self.edges), np.int8), tuple(self.edges.T)), shape)

    @property
    def angles(self) -> Floats:
        """The angle at each corner, in radians."""
        corners = self.corners
        return angle_between(corners[:, [1, 2, 0]] - corners, corners[:, [2, 0, 1]] - corners)

    def quality(self) -> dict[str, object]:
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
