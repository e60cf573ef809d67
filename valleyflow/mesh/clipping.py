"""Exact intersections of polygons with triangles, in the triangles' own coordinates.

In barycentric coordinates every triangle is the same one, bounded by three lines on which one
coordinate is zero, and the coordinates are the Galerkin shape functions.
"""

import numpy as np
import shapely

from valleyflow.common.arrays import Floats, Integers, Objects, expand, next_in_ring, sum_by
from valleyflow.common.planar import cross, simple_parts

_MOST_VERTICES = 40


def barycentric(corners: Floats, points: Floats) -> Floats:
    """The three shape functions of each triangle at its point."""
    a, b, offset = (other - corners[:, 0] for other in (corners[:, 1], corners[:, 2], points))
    second, third = cross(offset, b) / cross(a, b), cross(a, offset) / cross(a, b)
    return np.column_stack([1 - second - third, second, third])


def subdivide(geometry: Objects) -> tuple[Objects, Integers]:
    """Polygons halved until each has few vertices, and the geometry that each came from."""
    pieces, owner = simple_parts(geometry, 2)
    for _ in range(40):
        heavy = shapely.get_num_coordinates(pieces) > _MOST_VERTICES
        if not heavy.any():
            break
        west, south, east, north = shapely.bounds(pieces[heavy]).T
        wide = east - west > north - south
        x, y = (west + east) / 2, (south + north) / 2
        first = shapely.box(west, south, np.where(wide, x, east), np.where(wide, north, y))
        second = shapely.box(np.where(wide, x, west), np.where(wide, south, y), east, north)
        halves = shapely.intersection(np.tile(pieces[heavy], 2), np.concatenate([first, second]))
        halves, whole = simple_parts(halves, 2)
        pieces = np.concatenate([pieces[~heavy], halves])
        owner = np.concatenate([owner[~heavy], np.tile(owner[heavy], 2)[whole]])
    return pieces, owner


def ring_integrals(corners: Floats, vertices: Floats, first: Integers, count: Integers) -> Floats:
    """The integral of each shape function over a ring, as a share of the triangle's area.

    Triangle k is paired with the ring of `count[k]` vertices from `first[k]`. The result is
    negative for a clockwise ring, so holes take away what they should.
    """
    pair, step = expand(count)
    points = barycentric(corners[pair], vertices[first[pair] + step])
    for side in range(3):
        points, pair = _clip(points, pair, side)
    following = points[next_in_ring(pair)]
    twice_area = cross(points[:, 1:], following[:, 1:])
    moments = twice_area[:, None] * (points + following)
    moments[:, 0] += twice_area  # The fan of triangles starts at the first corner.
    return np.column_stack([sum_by(pair, moment, len(corners)) for moment in moments.T]) / 3


def _clip(points: Floats, ring: Integers, side: int) -> tuple[Floats, Integers]:
    """Sutherland and Hodgman's step: the rings cut to where one coordinate is not negative."""
    following, inside = next_in_ring(ring), points[:, side] >= 0
    crosses = inside != inside[following]
    counts = inside.astype(np.intp) + crosses
    source = np.repeat(np.arange(len(ring)), counts)
    clipped = points[source]
    start, end = points[crosses], points[following[crosses]]
    fraction = start[:, side] / (start[:, side] - end[:, side])
    clipped[np.cumsum(counts)[crosses] - 1] = start + fraction[:, None] * (end - start)
    return clipped, ring[source]
