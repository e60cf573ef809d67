"""Each node's share of points, lines and polygons, whether or not the mesh follows them.

A share is the integral of the node's shape function over the feature. What lies in the domain but
outside the mesh, whose outline is simpler, goes to the nearest nodes. So the shares of a feature
add up to its count, length or area within the domain, on any mesh.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers, Objects, first_of_each
from valleyflow.common.planar import (
    along,
    as_lines,
    norm,
    point_at,
    segments_of,
    simple_parts,
)
from valleyflow.mesh.clipping import barycentric, ring_integrals, subdivide
from valleyflow.mesh.triangles import TriangleMesh

_ROUNDING = 1e-8
_PAIRS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Overlay:
    """Results are sparse matrices with a row for each geometry and a column for each node."""

    mesh: TriangleMesh
    domain: shapely.Geometry

    def shares(self, geometry: Objects, dimension: int) -> sparse.csr_array:
        """The shares of geometries that have been clipped to the domain."""
        if dimension == 2 and len(geometry) == 1 and geometry[0] is self.domain:
            return self._whole_domain
        return (self._of_points, self._of_lines, self._of_polygons)[dimension](geometry)

    def nodes_on(self, geometry: Objects, dimension: int) -> sparse.csr_array:
        """1 for the nodes that best stand for each geometry: those within it or nearest to it."""
        parts, owner = simple_parts(geometry, dimension)
        if dimension == 0:
            points = shapely.get_coordinates(parts)
        else:
            lines, part = (parts, np.arange(len(parts)))
            if dimension == 2:
                lines, part = shapely.get_rings(parts, return_index=True)
            pieces, line = self._cut_at_edges(lines)
            points, owner = pieces.reshape(-1, 2), np.repeat(owner[part[line]], 2)
        nodes, weights = self._locate(points)
        node = nodes[np.arange(len(nodes)), weights.argmax(axis=1)]
        if dimension == 2:
            inner = shapely.STRtree(shapely.points(self.mesh.nodes)).query(geometry, "intersects")
            owner, node = np.concatenate([[owner, node], inner], axis=1)
        return self._matrix(len(geometry), owner, node[:, None], np.ones((len(node), 1))).sign()

    def interpolation(self, points: Floats) -> sparse.csr_array:
        """The weights that take values at the nodes to some points."""
        return self._matrix(len(points), np.arange(len(points)), *self._locate(points))

    def elements_near(self, geometry: Objects) -> Integers:
        """The elements whose bounding boxes meet those of some geometries."""
        return np.unique(self._triangles.query(geometry)[1])

    def element_of(self, points: Floats) -> tuple[Integers, Floats]:
        """The element that holds each point or is nearest, and the point's place inside it."""
        nodes, weights = self._locate(points)
        offsets = np.einsum("pc,pcx->px", weights, self.mesh.nodes[nodes] - points[:, None])
        low, high = (points + offsets + sign * 1e-6 * self._typical_edge for sign in (-1, 1))
        point, triangle = self._triangles.query(shapely.box(*low.T, *high.T))
        shapes = barycentric(
            self.mesh.nodes[self.mesh.triangles[triangle]], (points + offsets)[point]
        )
        best = first_of_each(point, -shapes.min(axis=1))
        inside = np.maximum(shapes[best], 1e-9)
        return triangle[best], inside / inside.sum(axis=1, keepdims=True)

    def _of_points(self, geometry: Objects) -> sparse.csr_array:
        points, owner = simple_parts(geometry, 0)
        return self._matrix(len(geometry), owner, *self._locate(shapely.get_coordinates(points)))

    def _of_lines(self, geometry: Objects) -> sparse.csr_array:
        lines, owner = simple_parts(geometry, 1)
        pieces, line = self._cut_at_edges(lines)
        nodes, weights = self._locate(pieces.mean(axis=1))
        lengths = norm(pieces[:, 1] - pieces[:, 0])
        return self._matrix(len(geometry), owner[line], nodes, weights * lengths[:, None])

    def _of_polygons(self, geometry: Objects) -> sparse.csr_array:
        owner, fringe = shapely.STRtree(self._fringe).query(geometry, "intersects")
        pieces = shapely.intersection(geometry[owner], self._fringe[fringe])
        owner, pieces = (array[shapely.area(pieces) > 0] for array in (owner, pieces))
        nodes, weights = self._on_outline(shapely.get_coordinates(shapely.centroid(pieces)))
        beyond = self._matrix(len(geometry), owner, nodes, weights * shapely.area(pieces)[:, None])
        return self._within_mesh(geometry) + beyond

    @cached_property
    def _whole_domain(self) -> sparse.csr_array:
        excess = shapely.difference(self.mesh.polygon, self.domain)
        shares = self.mesh.lump()
        if excess.area + shapely.area(self._fringe).sum() > _ROUNDING * self.domain.area:
            fringe = self._of_polygons(self._fringe).sum(axis=0)
            shares = shares + fringe - self._within_mesh(np.array([excess])).sum(axis=0)
        return sparse.csr_array(np.maximum(shares, 0)[None])

    def _within_mesh(self, geometry: Objects) -> sparse.csr_array:
        polygons, owner = subdivide(geometry)
        rings, polygon = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
        vertices, count = shapely.get_coordinates(rings), shapely.get_num_coordinates(rings)
        first = np.cumsum(count) - count
        ring, triangle = self._triangles.query(rings)
        shares = np.empty((len(ring), 3))
        for start in range(0, len(ring), _PAIRS_AT_ONCE):
            some = slice(start, start + _PAIRS_AT_ONCE)
            corners = self.mesh.nodes[self.mesh.triangles[triangle[some]]]
            shares[some] = ring_integrals(
                corners, vertices, first[ring[some]], count[ring[some]] - 1
            )
        nodes = self.mesh.triangles[triangle]
        shares *= self.mesh.areas[triangle, None]
        matrix = self._matrix(len(geometry), owner[polygon[ring]], nodes, shares)
        matrix.data[matrix.data < 0.1 * _ROUNDING * self.mesh.lump()[matrix.indices]] = 0
        matrix.eliminate_zeros()
        return matrix

    def _cut_at_edges(self, lines: Objects) -> tuple[Floats, Integers]:
        """Pieces of lines that each lie in one triangle, and the line of each piece."""
        segments, line = segments_of(shapely.segmentize(lines, 2 * self._typical_edge))
        segment, triangle = self._triangles.query(as_lines(segments))
        corners = self.mesh.nodes[self.mesh.triangles[triangle]]
        start, end = (barycentric(corners, segments[segment, side]) for side in (0, 1))
        pair, side = np.nonzero((start * end < 0) & (np.abs(start - end) > _ROUNDING))
        fraction = start[pair, side] / (start - end)[pair, side]
        meets = (start[pair] + fraction[:, None] * (end - start)[pair]).min(axis=1) > -_ROUNDING
        owner = np.concatenate([segment[pair[meets]], np.repeat(np.arange(len(segments)), 2)])
        fraction = np.concatenate([fraction[meets], np.tile([0.0, 1.0], len(segments))])
        order = np.lexsort((fraction, owner))
        owner, fraction = owner[order], fraction[order]
        piece = np.flatnonzero((np.diff(owner) == 0) & (np.diff(fraction) > 1e-12))
        ends = [point_at(segments[owner[piece]], fraction[piece + side]) for side in (0, 1)]
        return np.stack(ends, axis=1), line[owner[piece]]

    def _locate(self, points: Floats) -> tuple[Integers, Floats]:
        """Three nodes for each point, and the weights that interpolate between them."""
        point, triangle = self._triangles.query(shapely.points(points))
        candidates = self.mesh.triangles[triangle]
        shapes = barycentric(self.mesh.nodes[candidates], points[point])
        best = first_of_each(point, -shapes.min(axis=1))
        nodes, weights = np.zeros((len(points), 3), int), np.full((len(points), 3), -1.0)
        nodes[point[best]], weights[point[best]] = candidates[best], shapes[best]
        outside = weights.min(axis=1) < -_ROUNDING
        nodes[outside], weights[outside] = self._on_outline(points[outside])
        weights[weights < _ROUNDING] = 0
        return nodes, weights / weights.sum(axis=1, keepdims=True)

    def _on_outline(self, points: Floats) -> tuple[Integers, Floats]:
        """Like `_locate`, for the nearest points on the mesh's outline."""
        edges = self.mesh.outline_edges[self._outline.nearest(shapely.points(points))]
        fraction = along(self.mesh.nodes[edges], points).clip(0, 1)
        return edges[:, [0, 1, 1]], np.column_stack([1 - fraction, fraction, 0 * fraction])

    def _matrix(
        self, rows: int, row: Integers, nodes: Integers, shares: Floats
    ) -> sparse.csr_array:
        places = (np.repeat(row, nodes.shape[1]), nodes.ravel())
        matrix = sparse.csr_array((shares.ravel(), places), (rows, len(self.mesh.nodes)))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _triangles(self) -> shapely.STRtree:
        """The triangles' bounding boxes, each given by its diagonal."""
        a, b, c = (self.mesh.nodes[corner] for corner in self.mesh.triangles.T)
        low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
        return shapely.STRtree(as_lines(np.stack([low, high], axis=1)))

    @cached_property
    def _outline(self) -> shapely.STRtree:
        return shapely.STRtree(as_lines(self.mesh.nodes[self.mesh.outline_edges]))

    @cached_property
    def _typical_edge(self) -> float:
        return float(np.median(shapely.length(self._outline.geometries)))

    @cached_property
    def _fringe(self) -> Objects:
        pieces = simple_parts(shapely.difference(self.domain, self.mesh.polygon), 2)[0]
        return pieces[shapely.area(pieces) > 0.01 * _ROUNDING * self._typical_edge**2]
