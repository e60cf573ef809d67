"""Each node's share of points, lines and polygons, whether or not the mesh follows them.

A share is the integral of the node's shape function over the feature. The mesh's outline is simpler
than the domain's, and whatever lies in the domain but outside the mesh goes to the nearest nodes.
So on any mesh the shares of a feature add up to its count, length or area within the domain.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, first_of_each
from valleyflow.common.planar import along, as_lines, norm, point_at, segments_of, simple_parts
from valleyflow.mesh.box_index import BoxIndex
from valleyflow.mesh.clipping import barycentric, ring_integrals, subdivide, winding
from valleyflow.mesh.ground import ribbons, triangle_areas, triangulate
from valleyflow.mesh.triangles import TriangleMesh

_ROUNDING = 1e-8
_PAIRS_AT_ONCE = 20_000
_MANY_TRIANGLES = 100


@dataclass(frozen=True)
class Overlay:
    """A mesh and the domain that it approximates, for laying geometry on the nodes.

    The sparse matrices that it returns have a row for each geometry and a column for each node. A
    `dimension` is 0 for points, 1 for lines and 2 for polygons.
    """

    mesh: TriangleMesh
    domain: shapely.Geometry

    def shares(self, geometry: Objects, dimension: int) -> sparse.csr_array:
        """Return each node's share of each geometry: a count, length or area in units of x and y.

        The geometries must already be clipped to the domain.
        """
        if dimension == 2 and len(geometry) == 1 and geometry[0] is self.domain:
            return self._domain_shares
        by_dimension = (self._point_shares, self._line_shares, self._polygon_shares)
        return by_dimension[dimension](geometry)

    def nodes_on(self, geometry: Objects, dimension: int) -> sparse.csr_array:
        """Return a matrix with 1 for the nodes that lie within each geometry or nearest to it."""
        parts, owner = simple_parts(geometry, dimension)
        if dimension == 2:
            parts, polygon = shapely.get_rings(parts, return_index=True)
            owner = owner[polygon]
        if dimension == 0:
            points = shapely.get_coordinates(parts)
        else:
            pieces, line = self._cut_at_edges(parts)
            points = pieces.reshape(-1, 2)
            owner = np.repeat(owner[line], 2)
        nodes, weights = self._locate(points)
        node = nodes[np.arange(len(nodes)), weights.argmax(axis=1)]
        if dimension == 2:
            inner = shapely.STRtree(shapely.points(self.mesh.nodes)).query(geometry, "intersects")
            owner, node = np.concatenate([[owner, node], inner], axis=1)
        return self._matrix(len(geometry), owner, node[:, None], np.ones((len(node), 1))).sign()

    def interpolation(self, points: Floats) -> sparse.csr_array:
        """Return the matrix that interpolates values at the nodes linearly to some points.

        A point outside the mesh takes the value at the nearest point of the outline.
        """
        return self._matrix(len(points), np.arange(len(points)), *self._locate(points))

    def elements_touching(self, lines: Objects) -> Integers:
        """Return the elements that any of some single lines meets, or misses only by rounding."""
        segments, _ = segments_of(shapely.segmentize(lines, self._typical_edge))
        segment, element = self._triangle_boxes.query(as_lines(segments))
        corners = self.mesh.nodes[self.mesh.triangles[element]]
        start, end = (barycentric(corners, segments[segment, side]) for side in (0, 1))
        is_beyond_an_edge = (np.maximum(start, end) < -_ROUNDING).any(axis=1)
        # The sides of the segment's line on which the corners lie are the signs of this product.
        sides = np.cross(start, end)
        is_to_one_side = (sides > _ROUNDING).all(axis=1) | (sides < -_ROUNDING).all(axis=1)
        return np.unique(element[~is_beyond_an_edge & ~is_to_one_side])

    def element_of(self, points: Floats) -> tuple[Integers, Floats]:
        """Return the element that holds or is nearest to each point, and the position within it.

        Positions are barycentric coordinates, shaped (points, 3), and lie strictly inside.
        """
        nodes, weights = self._locate(points)
        offsets = np.einsum("pc,pcx->px", weights, self.mesh.nodes[nodes] - points[:, None])
        on_mesh = points + offsets
        margin = 1e-6 * self._typical_edge
        boxes = shapely.box(*(on_mesh - margin).T, *(on_mesh + margin).T)
        point, triangle = self._triangle_boxes.query(boxes)
        barycentrics = barycentric(self.mesh.nodes[self.mesh.triangles[triangle]], on_mesh[point])
        best = first_of_each(point, -barycentrics.min(axis=1))
        inside = np.maximum(barycentrics[best], 1e-9)
        return triangle[best], inside / inside.sum(axis=1, keepdims=True)

    def patches(
        self, geometry: Objects, dimension: int
    ) -> tuple[Floats, Floats, Integers, Integers]:
        """Cut lines or polygons into triangles that each lie in one element. Lines give slivers.

        Return their corners, shaped (n, 3, 5) with x, y and three nodes' shape functions. Then
        come their lengths or areas, their geometries, and those nodes.
        """
        if dimension == 1:
            lines, owner = simple_parts(geometry, 1)
            segments, line = self._cut_at_edges(lines)
            corners, measure = ribbons(segments)
            middles = np.tile(segments.mean(axis=1), (2, 1))
            return self._located(corners, measure, np.tile(owner[line], 2), middles)
        owner, element, is_whole = self._elements_under(geometry)
        nodes = self.mesh.triangles[element[is_whole]]
        cut, areas, owners, cut_nodes = self._cut_patches(
            geometry, owner[~is_whole], element[~is_whole]
        )
        corners = np.empty((len(nodes) + len(cut), 3, 5))
        corners[: len(nodes), :, :2] = self.mesh.nodes.take(nodes, axis=0)
        corners[: len(nodes), :, 2:] = np.eye(3)
        corners[len(nodes) :] = cut
        areas = np.append(self.mesh.areas[element[is_whole]], areas)
        return corners, areas, np.append(owner[is_whole], owners), np.vstack([nodes, cut_nodes])

    @cached_property
    def domain_fragments(self) -> dict[bytes, Any]:
        """A place to keep the whole domain as a raster last cut it, for others like it."""
        return {}

    def _elements_under(self, geometry: Objects) -> tuple[Integers, Integers, Booleans]:
        """Return pairs of a polygon and an element, and whether it surely holds all of that."""
        count = len(self.mesh.triangles)
        outlines, polygon = simple_parts(shapely.boundary(geometry), 1)
        outline, crossed = self._elements_along(outlines)
        if len(geometry) == 1 and geometry[0] is self.domain:
            owner: Integers = np.zeros(count, int)
            element: Integers = np.arange(count)
        else:
            owner, element = self._triangle_boxes.query(geometry)
        is_crossed = np.isin(owner * count + element, polygon[outline] * count + crossed)
        shapely.prepare(geometry)
        keep = is_crossed | shapely.contains_xy(geometry[owner], self.mesh.centroids[element])
        return owner[keep], element[keep], ~is_crossed[keep]

    def _cut_patches(
        self, geometry: Objects, owner: Integers, element: Integers
    ) -> tuple[Floats, Floats, Integers, Integers]:
        """Return the patches of polygons in the elements that their outlines cross, or in none."""
        elements, column = np.unique(element, return_inverse=True)
        triangles = shapely.polygons(self.mesh.nodes[self.mesh.triangles[elements]])
        covers = np.append(triangles, self._fringe)
        parts, polygon = subdivide(geometry)
        part, cover = shapely.STRtree(covers).query(parts, "intersects")
        is_listed = np.isin(polygon[part] * len(covers) + cover, owner * len(covers) + column)
        part, cover = np.compress(is_listed | (cover >= len(elements)), [part, cover], axis=1)
        corners, pair = triangulate(shapely.intersection(parts[part], covers[cover]))
        areas = triangle_areas(corners)
        return self._located(corners, areas, polygon[part[pair]], corners.mean(axis=1))

    def _located(
        self, corners: Floats, measure: Floats, owner: Integers, middles: Floats
    ) -> tuple[Floats, Floats, Integers, Integers]:
        """Add the nodes and their shape functions. Outside the mesh, those are constant."""
        nodes, weights = self._locate(middles)
        in_mesh = nodes[:, 1] != nodes[:, 2]
        shapes = np.repeat(weights[:, None], 3, axis=1)
        elements = np.repeat(self.mesh.nodes[nodes[in_mesh]], 3, axis=0)
        shapes[in_mesh] = barycentric(elements, corners[in_mesh].reshape(-1, 2)).reshape(-1, 3, 3)
        shapes *= weights[:, None] > 0
        return np.dstack([corners, shapes]), measure, owner, nodes

    def _point_shares(self, geometry: Objects) -> sparse.csr_array:
        points, owner = simple_parts(geometry, 0)
        return self._matrix(len(geometry), owner, *self._locate(shapely.get_coordinates(points)))

    def _line_shares(self, geometry: Objects) -> sparse.csr_array:
        lines, owner = simple_parts(geometry, 1)
        pieces, line = self._cut_at_edges(lines)
        nodes, weights = self._locate(pieces.mean(axis=1))
        lengths = norm(pieces[:, 1] - pieces[:, 0])
        return self._matrix(len(geometry), owner[line], nodes, weights * lengths[:, None])

    def _polygon_shares(self, geometry: Objects) -> sparse.csr_array:
        owner, fringe = shapely.STRtree(self._fringe).query(geometry, "intersects")
        pieces = shapely.intersection(geometry[owner], self._fringe[fringe])
        areas = shapely.area(pieces)
        has_area = areas > 0
        centroids = shapely.get_coordinates(shapely.centroid(pieces[has_area]))
        nodes, weights = self._locate_on_outline(centroids)
        fringe_shares = weights * areas[has_area, None]
        outside = self._matrix(len(geometry), owner[has_area], nodes, fringe_shares)
        return self._within_mesh(geometry) + outside

    @cached_property
    def _domain_shares(self) -> sparse.csr_array:
        """The shares of the whole domain: the nodes' areas, corrected where the outlines differ."""
        excess = shapely.difference(self.mesh.polygon, self.domain)
        shares = self.mesh.lump()
        if excess.area + shapely.area(self._fringe).sum() > _ROUNDING * self.domain.area:
            fringe = self._polygon_shares(self._fringe).sum(axis=0)
            shares = shares + fringe - self._within_mesh(np.array([excess])).sum(axis=0)
        return sparse.csr_array(np.maximum(shares, 0)[None])

    def _within_mesh(self, geometry: Objects) -> sparse.csr_array:
        """Return the shares of those parts of polygons that the mesh covers."""
        polygons, owner = subdivide(geometry)
        rings, polygon = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
        ring, triangle = self._triangle_boxes.query(rings)
        is_clear = self._is_clear_of(rings, ring, triangle)
        centres = self.mesh.centroids[triangle[is_clear]]
        shares = np.empty((len(ring), 3))
        shares[is_clear] = winding(rings, ring[is_clear], centres)[:, None] / 3
        shares[~is_clear] = self._ring_shares(rings, ring[~is_clear], triangle[~is_clear])
        nodes = self.mesh.triangles[triangle]
        shares *= self.mesh.areas[triangle, None]
        matrix = self._matrix(len(geometry), owner[polygon[ring]], nodes, shares)
        matrix.data[matrix.data < 0.1 * _ROUNDING * self.mesh.lump()[matrix.indices]] = 0
        matrix.eliminate_zeros()
        return matrix

    def _ring_shares(self, rings: Objects, ring: Integers, triangle: Integers) -> Floats:
        """Return the `ring_integrals` for pairs of a ring and a triangle."""
        vertices = shapely.get_coordinates(rings)
        count = shapely.get_num_coordinates(rings)
        first = np.cumsum(count) - count
        shares = np.empty((len(ring), 3))
        for start in range(0, len(ring), _PAIRS_AT_ONCE):
            batch = slice(start, start + _PAIRS_AT_ONCE)
            corners = self.mesh.nodes[self.mesh.triangles[triangle[batch]]]
            paired = ring[batch]
            shares[batch] = ring_integrals(corners, vertices, first[paired], count[paired] - 1)
        return shares

    def _is_clear_of(self, rings: Objects, ring: Integers, triangle: Integers) -> Booleans:
        """Return which pairs of a ring and a triangle surely do not meet, of the large rings."""
        is_large = np.bincount(ring, minlength=len(rings)) > _MANY_TRIANGLES
        large = np.flatnonzero(is_large)
        line, crossed = self._elements_along(rings[large])
        count = len(self.mesh.triangles)
        return is_large[ring] & ~np.isin(ring * count + triangle, large[line] * count + crossed)

    def _elements_along(self, lines: Objects) -> tuple[Integers, Integers]:
        """Return pairs of a single line and an element that it may meet. Some are repeated."""
        segments, line = segments_of(shapely.segmentize(lines, self._typical_edge))
        segment, element = self._triangle_boxes.query(as_lines(segments))
        return line[segment], element

    def _cut_at_edges(self, lines: Objects) -> tuple[Floats, Integers]:
        """Cut lines into segments that each lie in one triangle. Return those and their lines."""
        segments, line = segments_of(shapely.segmentize(lines, 2 * self._typical_edge))
        segment, triangle = self._triangle_boxes.query(as_lines(segments))
        corners = self.mesh.nodes[self.mesh.triangles[triangle]]
        start, end = (barycentric(corners, segments[segment, side]) for side in (0, 1))
        pair, side = np.nonzero((start * end < 0) & (np.abs(start - end) > _ROUNDING))
        fraction = start[pair, side] / (start - end)[pair, side]
        meets = (start[pair] + fraction[:, None] * (end - start)[pair]).min(axis=1) > -_ROUNDING
        owner = np.concatenate([segment[pair[meets]], np.repeat(np.arange(len(segments)), 2)])
        fraction = np.concatenate([fraction[meets], np.tile([0.0, 1.0], len(segments))])
        order = np.lexsort((fraction, owner))
        owner = owner[order]
        fraction = fraction[order]
        piece = np.flatnonzero((np.diff(owner) == 0) & (np.diff(fraction) > 1e-12))
        ends = [point_at(segments[owner[piece]], fraction[piece + side]) for side in (0, 1)]
        return np.stack(ends, axis=1), line[owner[piece]]

    def _locate(self, points: Floats) -> tuple[Integers, Floats]:
        """Return three nodes for each point, and the weights that interpolate between them."""
        point, triangle = self._triangle_boxes.query(shapely.points(points))
        candidates = self.mesh.triangles[triangle]
        barycentrics = barycentric(self.mesh.nodes[candidates], points[point])
        best = first_of_each(point, -barycentrics.min(axis=1))
        nodes = np.zeros((len(points), 3), int)
        weights = np.full((len(points), 3), -1.0)
        nodes[point[best]] = candidates[best]
        weights[point[best]] = barycentrics[best]
        outside = weights.min(axis=1) < -_ROUNDING
        nodes[outside], weights[outside] = self._locate_on_outline(points[outside])
        weights[weights < _ROUNDING] = 0
        return nodes, weights / weights.sum(axis=1, keepdims=True)

    def _locate_on_outline(self, points: Floats) -> tuple[Integers, Floats]:
        """Return the same as `_locate`, for the nearest points on the mesh's outline."""
        edges = self.mesh.outline_edges[self._outline_tree.nearest(shapely.points(points))]
        fraction = along(self.mesh.nodes[edges], points).clip(0, 1)
        return edges[:, [0, 1, 1]], np.column_stack([1 - fraction, fraction, 0 * fraction])

    def _matrix(
        self, row_count: int, row: Integers, nodes: Integers, shares: Floats
    ) -> sparse.csr_array:
        """Sum shares into a matrix. Item k adds `shares[k]` to `nodes[k]` in `row[k]`."""
        places = (np.repeat(row, nodes.shape[1]), nodes.ravel())
        matrix = sparse.csr_array((shares.ravel(), places), (row_count, len(self.mesh.nodes)))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _triangle_boxes(self) -> BoxIndex:
        """A spatial index of the triangles' bounding boxes."""
        a, b, c = (self.mesh.nodes.take(corner, 0) for corner in self.mesh.triangles.T)
        low = np.minimum(np.minimum(a, b), c)
        high = np.maximum(np.maximum(a, b), c)
        return BoxIndex(low, high)

    @cached_property
    def _outline_tree(self) -> shapely.STRtree:
        return shapely.STRtree(as_lines(self.mesh.nodes[self.mesh.outline_edges]))

    @cached_property
    def _typical_edge(self) -> float:
        """The median length of the edges on the outline."""
        return float(np.median(shapely.length(self._outline_tree.geometries)))

    @cached_property
    def _fringe(self) -> Objects:
        """The polygons that lie in the domain but outside the mesh."""
        pieces = simple_parts(shapely.difference(self.domain, self.mesh.polygon), 2)[0]
        return pieces[shapely.area(pieces) > 0.01 * _ROUNDING * self._typical_edge**2]
