"""Vertices joined by straight edges, and the snapping that leaves room for good triangles.

Snapped linework has no crossings, no two vertices within MERGE_DISTANCE mesh sizes of each other,
and no vertex within _CLEARANCE mesh sizes of an edge that it does not end. That bounds every angle
from below.
"""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, first_of_each
from valleyflow.common.planar import along, as_lines, cross, norm, point_at
from valleyflow.mesh.resample import CORNER, PINNED, PLAIN, resample, thin
from valleyflow.mesh.sizing import SizeField

OUTLINE = 1
INNER_LINE = 2
TILE_SEAM = PLAIN - 1
POINT_FEATURE = PINNED + 1
_OUTLINE_CORNER = POINT_FEATURE + 1
MERGE_DISTANCE = 0.45
_CLEARANCE = 0.3
_MAX_ROUNDS = 60


@dataclass(frozen=True)
class Linework:
    """The `vertices`, shaped (n, 2), and the `edges` between them that a mesh must contain.

    When two vertices merge, the one of higher `rank` stays. From the lowest, the ranks are
    TILE_SEAM, PLAIN, CORNER, PINNED, POINT_FEATURE and _OUTLINE_CORNER. The outline's corners come
    highest because they give the domain its shape, so the end of a line yields to them.
    An edge's `role` is a set of bits: OUTLINE, INNER_LINE or both.
    """

    vertices: Floats
    rank: Integers
    edges: Integers
    role: Integers

    @classmethod
    def from_points(cls, points: Floats) -> "Linework":
        """Return linework that has point features, such as wells, and no edges."""
        rank = np.full(len(points), POINT_FEATURE)
        return cls(points, rank, np.empty((0, 2), int), np.empty(0, int))

    def with_lines(self, lines: Objects, role: int, size: SizeField, pinned: Floats) -> "Linework":
        """Return a copy with more lines, resampled at the mesh size but keeping `pinned` points."""
        if not len(lines):
            return self
        points, line, rank = resample(lines, size, pinned, keep_gentle_bends=role == OUTLINE)
        start = len(self.vertices) + np.flatnonzero(line[1:] == line[:-1])
        rank = np.where((role == OUTLINE) & (rank >= CORNER), _OUTLINE_CORNER, rank)
        return Linework(
            np.concatenate([self.vertices, points]),
            np.concatenate([self.rank, rank]),
            np.concatenate([self.edges, np.column_stack([start, start + 1])]),
            np.concatenate([self.role, np.full(len(start), role)]),
        )

    @property
    def segments(self) -> Floats:
        """The x and y of both ends of each edge, shaped (edges, 2, 2)."""
        return self.vertices[self.edges]

    def snapped(self, size: SizeField) -> "Linework":
        """Return the linework snapped together, by repeating four repairs until nothing moves."""
        linework = self
        for _ in range(_MAX_ROUNDS):
            before = linework
            linework = linework._snap_to_outline(size)._merge_close_vertices(size)
            linework = linework._bend_to_close_vertices(size)._split_at_crossings()
            if np.array_equal(before.segments, linework.segments):
                break
        return linework

    def subset(self, edges: Booleans, vertices: Booleans) -> "Linework":
        """Return the chosen edges with their ends, and the chosen vertices besides."""
        used = vertices.copy()
        used[self.edges[edges]] = True
        renumbered = (np.cumsum(used) - 1)[self.edges[edges]]
        return Linework(self.vertices[used], self.rank[used], renumbered, self.role[edges])

    @property
    def _on_outline(self) -> Booleans:
        on_outline = np.zeros(len(self.vertices), bool)
        on_outline[self.edges[self.role & OUTLINE > 0]] = True
        return on_outline

    def _snap_to_outline(self, size: SizeField) -> "Linework":
        """Move vertices that are near the outline on to it, so that it need not move to them."""
        edge, vertex = self._close_pairs(size, np.flatnonzero(self.role & OUTLINE))
        movable = ~self._on_outline[vertex]
        edge = edge[movable]
        vertex = vertex[movable]
        segments = self.segments[edge]
        projected = point_at(segments, along(segments, self.vertices[vertex]))
        nearest = first_of_each(vertex, norm(projected - self.vertices[vertex]))
        vertices = self.vertices.copy()
        vertices[vertex[nearest]] = projected[nearest]
        return replace(self, vertices=vertices)._split(edge[nearest], vertex[nearest])

    def _merge_close_vertices(self, size: SizeField) -> "Linework":
        """Merge vertices by rank, except that one on the outline outranks all that are not."""
        priority = self.rank + 10 * self._on_outline
        survivor = thin(self.vertices, MERGE_DISTANCE * size(self.vertices), priority)
        rank = self.rank.copy()
        np.maximum.at(rank, survivor, np.minimum(self.rank, POINT_FEATURE))
        merged = replace(self, rank=rank, edges=survivor[self.edges])._drop_duplicate_edges()
        return merged.subset(np.ones(len(merged.edges), bool), survivor == np.arange(len(survivor)))

    def _bend_to_close_vertices(self, size: SizeField) -> "Linework":
        """Lead each edge through the vertices that it passes too closely."""
        return self._split(*self._close_pairs(size, np.arange(len(self.edges))))

    def _split_at_crossings(self) -> "Linework":
        """Add a vertex wherever two edges, a and b, cross."""
        segments = self.segments
        lines = as_lines(segments)
        a, b = shapely.STRtree(lines).query(lines)
        no_common_end = (self.edges[a, :, None] != self.edges[b, None]).all(axis=(1, 2))
        a, b = np.compress((a < b) & no_common_end, [a, b], axis=1)
        a, b = np.compress(shapely.crosses(lines[a], lines[b]), [a, b], axis=1)
        direction = segments[:, 1] - segments[:, 0]
        offset = segments[b, 0] - segments[a, 0]
        fraction = cross(offset, direction[b]) / cross(direction[a], direction[b])
        crossings = point_at(segments[a], np.nan_to_num(fraction).clip(0, 1))
        rank = np.append(self.rank, np.minimum(CORNER, self.rank[self.edges[b]].min(axis=1)))
        extended = replace(self, vertices=np.concatenate([self.vertices, crossings]), rank=rank)
        added = len(self.vertices) + np.arange(len(a))
        return extended._split(np.concatenate([a, b]), np.tile(added, 2))

    def _close_pairs(self, size: SizeField, edges: Integers) -> tuple[Integers, Integers]:
        """Return pairs of one of these edges and a vertex beside it, within the clearance."""
        segments = self.segments[edges]
        clearance = _CLEARANCE * size(segments.mean(axis=1))
        tree = shapely.STRtree(shapely.points(self.vertices))
        edge, vertex = tree.query(as_lines(segments), "dwithin", clearance)
        fraction = along(segments[edge], self.vertices[vertex])
        beside = (fraction > 0) & (fraction < 1) & (vertex != self.edges[edges[edge]].T).all(axis=0)
        return edges[edge[beside]], vertex[beside]

    def _split(self, edge: Integers, vertex: Integers) -> "Linework":
        """Lead each `edge` through its `vertex`, or through several in their order along it."""
        count = len(self.edges)
        fraction = along(self.segments[edge], self.vertices[vertex])
        parent = np.concatenate([np.repeat(np.arange(count), 2), edge])
        order = np.lexsort((np.concatenate([np.tile([-1, 2], count), fraction]), parent))
        parent = parent[order]
        chain = np.concatenate([self.edges.ravel(), vertex])[order]
        start = np.flatnonzero(parent[1:] == parent[:-1])
        edges = np.column_stack([chain[start], chain[start + 1]])
        return replace(self, edges=edges, role=self.role[parent[start]])._drop_duplicate_edges()

    def _drop_duplicate_edges(self) -> "Linework":
        """Drop edges from a vertex to itself, and combine the roles of edges that coincide."""
        proper = self.edges[:, 0] != self.edges[:, 1]
        count = len(self.vertices)
        keys, new_edge = np.unique(np.sort(self.edges[proper]) @ [count, 1], return_inverse=True)
        role = np.zeros(len(keys), int)
        np.bitwise_or.at(role, new_edge, self.role[proper])
        return replace(self, edges=np.column_stack(np.divmod(keys, count)), role=role)
