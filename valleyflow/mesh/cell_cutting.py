"""A compiled kernel that cuts triangles at the edges of a grid's cells."""

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import compiled, inner

# Fragments below this share of a cell, or of a smaller triangle, are made by rounding.
_SPECK = 1e-9


@compiled
def cut_triangles(
    corners: Floats, carried: Floats, low: Integers, high: Integers, capacity: int
) -> tuple[Integers, Floats, Floats]:
    """Return each fragment's triangle, its share of that, and the carried numbers at its centre.

    `corners` has rows and columns, shaped (triangles, 3, 2). `carried` has numbers that are linear
    in each triangle, shaped (triangles, 3, k). Each triangle is cut between the cells from `low`
    to `high`, of which the outermost reach to infinity. There are at most `capacity` fragments.
    """
    owner = np.empty(capacity, np.intp)
    shares = np.empty(capacity)
    centres = np.empty((capacity, carried.shape[2]))
    # Polygons in the triangle's own coordinates, in which its corners are (0, 0), (1, 0), (0, 1).
    rest = np.empty((8, 2))
    strip = np.empty((8, 2))
    cell = np.empty((8, 2))
    spare = np.empty((8, 2))
    count = 0
    for t in range(len(corners)):
        cells = (high[t, 0] - low[t, 0] + 1) * (high[t, 1] - low[t, 1] + 1)
        rest[:3] = 0.0
        rest[1, 0] = rest[2, 1] = 1.0
        in_rest = 3
        for row in range(low[t, 0], high[t, 0] + 1):
            edge = row + 1.0 if row < high[t, 0] else np.inf
            in_strip, in_rest = _split(rest, in_rest, corners, t, 0, edge, strip, spare)
            for column in range(low[t, 1], high[t, 1] + 1):
                edge = column + 1.0 if column < high[t, 1] else np.inf
                in_cell, in_strip = _split(strip, in_strip, corners, t, 1, edge, cell, spare)
                share, u, v = _share_and_centre(cell, in_cell)
                if share * cells > _SPECK:
                    owner[count] = t
                    shares[count] = share
                    for k in range(carried.shape[2]):
                        at = carried[t, 0, k]
                        centres[count, k] = at + u * (carried[t, 1, k] - at)
                        centres[count, k] += v * (carried[t, 2, k] - at)
                    count += 1
                if in_strip == 0:
                    break
    return owner[:count], shares[:count], centres[:count]


@inner
def _split(
    polygon: Floats,
    size: int,
    corners: Floats,
    t: int,
    axis: int,
    edge: float,
    before: Floats,
    spare: Floats,
) -> tuple[int, int]:
    """Move the part of a convex polygon that is short of an edge into `before`.

    Return the number of vertices of that part, and of the rest, which stays in `polygon`.
    """
    origin = corners[t, 0, axis] - edge
    by_u = corners[t, 1, axis] - corners[t, 0, axis]
    by_v = corners[t, 2, axis] - corners[t, 0, axis]
    short = beyond = 0
    for i in range(size):
        j = i + 1 if i + 1 < size else 0
        u = polygon[i, 0]
        v = polygon[i, 1]
        here = origin + by_u * u + by_v * v
        there = origin + by_u * polygon[j, 0] + by_v * polygon[j, 1]
        if here < 0:
            short = _append(before, short, u, v)
        else:
            beyond = _append(spare, beyond, u, v)
        if (here < 0) != (there < 0):
            u += here / (here - there) * (polygon[j, 0] - u)
            v += here / (here - there) * (polygon[j, 1] - v)
            short = _append(before, short, u, v)
            beyond = _append(spare, beyond, u, v)
    for i in range(beyond):
        _append(polygon, i, spare[i, 0], spare[i, 1])
    return short, beyond


@inner
def _append(polygon: Floats, size: int, u: float, v: float) -> int:
    """A triangle within a box has at most seven vertices, so any beyond the room are rounding."""
    if size == len(polygon):
        return size
    polygon[size, 0] = u
    polygon[size, 1] = v
    return size + 1


@inner
def _share_and_centre(polygon: Floats, size: int) -> tuple[float, float, float]:
    """Return twice a convex polygon's area, and its centroid, by a fan from its first vertex."""
    total = u = v = 0.0
    for i in range(1, size - 1):
        au = polygon[i, 0] - polygon[0, 0]
        av = polygon[i, 1] - polygon[0, 1]
        bu = polygon[i + 1, 0] - polygon[0, 0]
        bv = polygon[i + 1, 1] - polygon[0, 1]
        part = au * bv - av * bu
        total += part
        u += part * (au + bu)
        v += part * (av + bv)
    if total <= 0:
        return 0.0, 0.0, 0.0
    return total, polygon[0, 0] + u / (3 * total), polygon[0, 1] + v / (3 * total)
