"""Exact integrals over the intersections of polygons with triangles.

The work is done in barycentric coordinates. In them every triangle is the same one, bounded by
three lines on which one coordinate is zero, and the coordinates are the Galerkin shape functions.
"""

import numpy as np
import shapely

from valleyflow.common.arrays import (
    Floats,
    Integers,
    Objects,
    group_positions,
    next_in_ring,
    sum_by,
)
from valleyflow.common.planar import cross, simple_parts

_MAX_VERTICES = 40


def barycentric(corners: Floats, points: Floats) -> Floats:
    """Return the three shape functions of each triangle at its own point, shaped (n, 3).

    `corners` is shaped (n, 3, 2), and `points` (n, 2).
    """
    a = corners[:, 1] - corners[:, 0]
    b = corners[:, 2] - corners[:, 0]
    offset = points - corners[:, 0]
    second = cross(offset, b) / cross(a, b)
    third = cross(a, offset) / cross(a, b)
    return np.column_stack([1 - second - third, second, third])


def subdivide(geometry: Objects) -> tuple[Objects, Integers]:
    """Halve polygons until each has few vertices, and return the pieces and each one's geometry."""
    pieces, owner = simple_parts(geometry, 2)
    for _ in range(40):
        large = shapely.get_num_coordinates(pieces) > _MAX_VERTICES
        if not large.any():
            break
        west, south, east, north = shapely.bounds(pieces[large]).T
        wide = east - west > north - south
        x = (west + east) / 2
        y = (south + north) / 2
        first = shapely.box(west, south, np.where(wide, x, east), np.where(wide, north, y))
        second = shapely.box(np.where(wide, x, west), np.where(wide, south, y), east, north)
        halves = shapely.intersection(np.tile(pieces[large], 2), np.concatenate([first, second]))
        halves, parent = simple_parts(halves, 2)
        pieces = np.concatenate([pieces[~large], halves])
        owner = np.concatenate([owner[~large], np.tile(owner[large], 2)[parent]])
    return pieces, owner


def winding(rings: Objects, ring: Integers, points: Floats) -> Integers:
    """Return 1 for each point that its `ring` goes round counterclockwise, -1 clockwise, or 0."""
    used, ring = np.unique(ring, return_inverse=True)
    polygons = shapely.polygons(rings[used]) if len(used) else rings[used]
    shapely.prepare(polygons)
    way = np.where(shapely.is_ccw(rings[used]), 1, -1)
    return way[ring] * shapely.contains_xy(polygons[ring], points)


def ring_integrals(corners: Floats, vertices: Floats, first: Integers, count: Integers) -> Floats:
    """Return the integral of each shape function over a ring, as a share of the triangle's area.

    Triangle k is paired with the ring of `count[k]` vertices that starts at `first[k]`, and only
    the part of the ring inside the triangle counts. The result is shaped (triangles, 3). It is
    negative for a clockwise ring, so that holes are subtracted.
    """
    pair, step = group_positions(count)
    points = barycentric(corners[pair], vertices[first[pair] + step])
    for side in range(3):
        points, pair = _clip_to_side(points, pair, side)
    following = points[next_in_ring(pair)]
    twice_area = cross(points[:, 1:], following[:, 1:])
    moments = twice_area[:, None] * (points + following)
    moments[:, 0] += twice_area  # The fan of triangles starts at the first corner.
    return np.column_stack([sum_by(pair, moment, len(corners)) for moment in moments.T]) / 3


def _clip_to_side(points: Floats, ring: Integers, side: int) -> tuple[Floats, Integers]:
    """Cut rings to where one coordinate is not negative: a step of Sutherland and Hodgman's."""
    following = next_in_ring(ring)
    inside = points[:, side] >= 0
    crosses = inside != inside[following]
    counts = inside.astype(np.intp) + crosses
    source = np.repeat(np.arange(len(ring)), counts)
    clipped = points[source]
    start = points[crosses]
    end = points[following[crosses]]
    fraction = start[:, side] / (start[:, side] - end[:, side])
    clipped[np.cumsum(counts)[crosses] - 1] = start + fraction[:, None] * (end - start)
    return clipped, ring[source]
