"""A drawing of straight edges, and the moves that leave room for good triangles between them.

A settled drawing has no crossings, no two vertices within MERGE mesh sizes of each other, and no
vertex within GAP mesh sizes of an edge that it does not end. That bounds every angle from below.
"""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, first_of_each
from valleyflow.common.planar import along, as_lines, cross, norm, point_at
from valleyflow.mesh.resample import CORNER, PINNED, PLAIN, resample, thin
from valleyflow.mesh.sizing import SizeField

MERGE = 0.45
GAP = 0.3
OUTLINE, LINE = 1, 2
YIELDING, POINT = PLAIN - 1, PINNED + 1
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Linework:
    """Of two vertices that merge, the one of higher `rank` stays. An edge's `role` is a bit set."""

    vertices: Floats
    rank: Integers
    edges: Integers
    role: Integers

    @classmethod
    def of_points(cls, points: Floats) -> "Linework":
        return cls(points, np.full(len(points), POINT), np.empty((0, 2), int), np.empty(0, int))

    def with_lines(self, lines: Objects, role: int, size: SizeField, pinned: Floats) -> "Linework":
        """The drawing with more lines, resampled at the mesh size."""
        if not len(lines):
            return self
        points, line, rank = resample(lines, size, pinned, strict=role == OUTLINE)
        start = len(self.vertices) + np.flatnonzero(line[1:] == line[:-1])
        # The outline's corners give the domain its shape, so the end of a line yields to them.
        rank = np.where((role == OUTLINE) & (rank >= CORNER), POINT + 1, rank)
        return Linework(
            np.concatenate([self.vertices, points]),
            np.concatenate([self.rank, rank]),
            np.concatenate([self.edges, np.column_stack([start, start + 1])]),
            np.concatenate([self.role, np.full(len(start), role)]),
        )

    @property
    def segments(self) -> Floats:
        return self.vertices[self.edges]

    def settled(self, size: SizeField) -> "Linework":
        drawing = self
        for _ in range(_MOST_ROUNDS):
            before = drawing
            drawing = drawing._drawn_to_outline(size)._merged(size)._bent(size)._uncrossed()
            if np.array_equal(before.segments, drawing.segments):
                break
        return drawing

    def keeping(self, edges: Booleans, points: Booleans) -> "Linework":
        """Some edges, with their vertices and some others."""
        used = points.copy()
        used[self.edges[edges]] = True
        renumbered = (np.cumsum(used) - 1)[self.edges[edges]]
        return Linework(self.vertices[used], self.rank[used], renumbered, self.role[edges])

    @property
    def _on_outline(self) -> Booleans:
        on = np.zeros(len(self.vertices), bool)
        on[self.edges[self.role & OUTLINE > 0]] = True
        return on

    def _drawn_to_outline(self, size: SizeField) -> "Linework":
        """Vertices near the outline move on to it, so that it need not move to them."""
        edge, vertex = self._near(size, np.flatnonzero(self.role & OUTLINE))
        edge, vertex = (index[~self._on_outline[vertex]] for index in (edge, vertex))
        segments, points = self.segments[edge], self.vertices[vertex]
        feet = point_at(segments, along(segments, points))
        nearest = first_of_each(vertex, norm(feet - points))
        vertices = self.vertices.copy()
        vertices[vertex[nearest]] = feet[nearest]
        return replace(self, vertices=vertices)._split(edge[nearest], vertex[nearest])

    def _merged(self, size: SizeField) -> "Linework":
        heir = thin(self.vertices, MERGE * size(self.vertices), self.rank + 10 * self._on_outline)
        rank = self.rank.copy()
        np.maximum.at(rank, heir, np.minimum(self.rank, POINT))
        merged = replace(self, rank=rank, edges=heir[self.edges])._without_repeats()
        return merged.keeping(np.ones(len(merged.edges), bool), heir == np.arange(len(heir)))

    def _bent(self, size: SizeField) -> "Linework":
        """Each edge that passes too near a vertex goes through it."""
        return self._split(*self._near(size, np.arange(len(self.edges))))

    def _uncrossed(self) -> "Linework":
        segments = self.segments
        lines = as_lines(segments)
        a, b = shapely.STRtree(lines).query(lines)
        apart = (a < b) & (self.edges[a, :, None] != self.edges[b, None]).all(axis=(1, 2))
        a, b = a[apart], b[apart]
        a, b = np.compress(shapely.crosses(lines[a], lines[b]), [a, b], axis=1)
        one, other = segments[a], segments[b]
        heading = other[:, 1] - other[:, 0]
        fraction = cross(other[:, 0] - one[:, 0], heading) / cross(one[:, 1] - one[:, 0], heading)
        new = len(self.vertices) + np.arange(len(a))
        vertices = np.concatenate(
            [self.vertices, point_at(one, np.nan_to_num(fraction).clip(0, 1))]
        )
        drawing = replace(
            self,
            vertices=vertices,
            rank=np.append(self.rank, np.minimum(CORNER, self.rank[self.edges[b]].min(axis=1))),
        )
        return drawing._split(np.concatenate([a, b]), np.tile(new, 2))

    def _near(self, size: SizeField, edges: Integers) -> tuple[Integers, Integers]:
        """Pairs of an edge and a vertex that lies beside it, within the gap."""
        segments = self.segments[edges]
        tree = shapely.STRtree(shapely.points(self.vertices))
        edge, vertex = tree.query(as_lines(segments), "dwithin", GAP * size(segments.mean(axis=1)))
        fraction = along(segments[edge], self.vertices[vertex])
        beside = (fraction > 0) & (fraction < 1) & (vertex != self.edges[edges[edge]].T).all(axis=0)
        return edges[edge[beside]], vertex[beside]

    def _split(self, edge: Integers, vertex: Integers) -> "Linework":
        """The drawing with each of these edges led through its vertex."""
        count = len(self.edges)
        fraction = along(self.segments[edge], self.vertices[vertex])
        owner = np.concatenate([np.repeat(np.arange(count), 2), edge])
        order = np.lexsort((np.concatenate([np.tile([-1, 2], count), fraction]), owner))
        owner, stops = owner[order], np.concatenate([self.edges.ravel(), vertex])[order]
        start = np.flatnonzero(owner[1:] == owner[:-1])
        edges = np.column_stack([stops[start], stops[start + 1]])
        return replace(self, edges=edges, role=self.role[owner[start]])._without_repeats()

    def _without_repeats(self) -> "Linework":
        real = self.edges[:, 0] != self.edges[:, 1]
        count = len(self.vertices)
        keys, same = np.unique(np.sort(self.edges[real]) @ [count, 1], return_inverse=True)
        role = np.zeros(len(keys), int)
        np.bitwise_or.at(role, same, self.role[real])
        return replace(self, edges=np.column_stack(np.divmod(keys, count)), role=role)
