"""Plane geometry on arrays of points and of Shapely objects.

Points and vectors have x and y on their last axis. Segments have the shape (n, 2, 2): segment,
start or end, and x or y. A `dimension` is 0 for points, 1 for lines and 2 for polygons.
"""

import numpy as np
import shapely

from valleyflow.common.arrays import Floats, Integers, Objects, group_positions


def cross(a: Floats, b: Floats) -> Floats:
    """Return the scalar cross product, which is positive if `b` points to the left of `a`."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dot(a: Floats, b: Floats) -> Floats:
    """Return the dot product of each pair of vectors."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def norm(a: Floats) -> Floats:
    """Return the length of each vector."""
    return np.sqrt(dot(a, a))


def angle_between(a: Floats, b: Floats) -> Floats:
    """Return the angle between each pair of vectors, in radians from 0 to pi."""
    return np.arctan2(np.abs(cross(a, b)), dot(a, b))


def along(segments: Floats, points: Floats) -> Floats:
    """Return how far along its segment each point projects: 0 at the start and 1 at the end.

    The fraction is not clipped, so it lies outside that range for a point beyond either end.
    """
    direction = segments[:, 1] - segments[:, 0]
    return dot(points - segments[:, 0], direction) / np.maximum(dot(direction, direction), 1e-300)


def point_at(segments: Floats, fraction: Floats) -> Floats:
    """Return the point that lies a given fraction of the way along each segment."""
    return segments[:, 0] + fraction[:, None] * (segments[:, 1] - segments[:, 0])


def simple_parts(geometry: object, dimension: int) -> tuple[Objects, Integers]:
    """Split geometries into single points, lines or polygons, dropping other dimensions.

    Return the parts that are not empty, and the index of the geometry that owns each. Splitting
    takes two passes, because a collection may hold geometries that have several parts.
    """
    members, owner = shapely.get_parts(geometry, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    keep = (shapely.get_dimensions(parts) == dimension) & ~shapely.is_empty(parts)
    return parts[keep], owner[member[keep]]


def regroup(parts: Objects, owner: Integers, count: int, dimension: int) -> Objects:
    """Join parts by owner into `count` geometries. One that owns no parts is empty."""
    join = (shapely.multipoints, shapely.multilinestrings, shapely.multipolygons)[dimension]
    order = np.argsort(owner, kind="stable")
    result = np.full(count, shapely.GeometryCollection())
    return join(parts[order], indices=owner[order], out=result) if len(parts) else result


def keep_dimension(geometry: Objects, dimension: int) -> Objects:
    """Return geometries without their parts of other dimensions.

    An intersection of polygons, for example, includes lines and points where the two just touch.
    """
    return regroup(*simple_parts(geometry, dimension), len(geometry), dimension)


def segments_of(lines: Objects) -> tuple[Floats, Integers]:
    """Return the straight segments of single lines or rings, and the index of each one's line.

    Segments of no length are left out.
    """
    points, line = shapely.get_coordinates(lines, return_index=True)
    start = np.flatnonzero((line[1:] == line[:-1]) & (points[1:] != points[:-1]).any(axis=1))
    return np.stack([points[start], points[start + 1]], axis=1), line[start]


def as_lines(segments: Floats) -> Objects:
    """Return a Shapely line for each segment."""
    return shapely.linestrings(segments) if len(segments) else np.empty(0, object)


def as_complex(points: Floats) -> np.ndarray:
    """Return points as the complex numbers x + iy, which NumPy can sort and match."""
    return points[..., 0] + 1j * points[..., 1]


def grid_within(polygons: Objects, count: int) -> tuple[Floats, Integers]:
    """Return about `count` evenly spaced points in each polygon, and the polygon of each point.

    Every polygon gets at least one point. The grid over the bounding box of a thin polygon is
    limited to about 50 times `count` cells.
    """
    low, high = np.split(shapely.bounds(polygons), 2, axis=1)
    extent = high - low
    spacing = np.sqrt(np.maximum(shapely.area(polygons), extent.prod(axis=1) / 50) / count)
    grid_shape = np.ceil(extent / spacing[:, None]).astype(int)
    polygon, cell = group_positions(grid_shape.prod(axis=1))
    cell_centre = np.column_stack(np.divmod(cell, grid_shape[polygon, 1])) + 0.5
    points = low[polygon] + cell_centre * (extent / grid_shape)[polygon]

    shapely.prepare(polygons)
    inside = shapely.contains_xy(polygons[polygon], points)
    missed = np.setdiff1d(np.arange(len(polygons)), polygon[inside])
    fallback = shapely.get_coordinates(shapely.point_on_surface(polygons[missed]))
    return np.vstack([points[inside], fallback]), np.append(polygon[inside], missed)
