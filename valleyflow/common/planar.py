"""Plane geometry on arrays of points and of Shapely objects."""

import numpy as np
import shapely

from valleyflow.common.arrays import Floats, Integers, Objects, expand


def cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dot(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def norm(a: Floats) -> Floats:
    return np.sqrt(dot(a, a))


def angle_between(a: Floats, b: Floats) -> Floats:
    return np.arctan2(np.abs(cross(a, b)), dot(a, b))


def along(segments: Floats, points: Floats) -> Floats:
    """Where each point projects on the line of its segment: 0 at the start, 1 at the end."""
    direction = segments[:, 1] - segments[:, 0]
    return dot(points - segments[:, 0], direction) / np.maximum(dot(direction, direction), 1e-300)


def point_at(segments: Floats, fraction: Floats) -> Floats:
    return segments[:, 0] + fraction[:, None] * (segments[:, 1] - segments[:, 0])


def simple_parts(geometry: object, dimension: int) -> tuple[Objects, Integers]:
    """The single points, lines or polygons in geometries, and the index of each one's owner."""
    members, owner = shapely.get_parts(geometry, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    keep = (shapely.get_dimensions(parts) == dimension) & ~shapely.is_empty(parts)
    return parts[keep], owner[member[keep]]


def regroup(parts: Objects, owner: Integers, count: int, dimension: int) -> Objects:
    """`count` geometries, each made of the parts that it owns, and empty if there are none."""
    join = (shapely.multipoints, shapely.multilinestrings, shapely.multipolygons)[dimension]
    order = np.argsort(owner, kind="stable")
    result = np.full(count, shapely.GeometryCollection())
    return join(parts[order], indices=owner[order], out=result) if len(parts) else result


def only(geometry: Objects, dimension: int) -> Objects:
    """Geometries without their parts of other dimensions, as where two polygons just touch."""
    return regroup(*simple_parts(geometry, dimension), len(geometry), dimension)


def segments_of(lines: Objects) -> tuple[Floats, Integers]:
    """The straight segments of single lines or rings, shaped (n, 2, 2), and the line of each."""
    points, line = shapely.get_coordinates(lines, return_index=True)
    start = np.flatnonzero((line[1:] == line[:-1]) & (points[1:] != points[:-1]).any(axis=1))
    return np.stack([points[start], points[start + 1]], axis=1), line[start]


def as_lines(segments: Floats) -> Objects:
    return shapely.linestrings(segments) if len(segments) else np.empty(0, object)


def as_complex(points: Floats) -> np.ndarray:
    """Points as single numbers, which NumPy can sort and match."""
    return points[..., 0] + 1j * points[..., 1]


def grid_within(polygons: Objects, count: int) -> tuple[Floats, Integers]:
    """About `count` evenly spaced points in each polygon, at least one, and the polygon of each."""
    low, high = np.split(shapely.bounds(polygons), 2, axis=1)
    spacing = np.sqrt(np.maximum(shapely.area(polygons), (high - low).prod(axis=1) / 50) / count)
    cells = np.ceil((high - low) / spacing[:, None]).astype(int)
    polygon, index = expand(cells.prod(axis=1))
    place = np.column_stack(np.divmod(index, cells[polygon, 1])) + 0.5
    points = low[polygon] + place * ((high - low) / cells)[polygon]
    shapely.prepare(polygons)
    inside = shapely.contains_xy(polygons[polygon], points)
    missed = np.setdiff1d(np.arange(len(polygons)), polygon[inside])
    fallback = shapely.get_coordinates(shapely.point_on_surface(polygons[missed]))
    return np.vstack([points[inside], fallback]), np.append(polygon[inside], missed)
