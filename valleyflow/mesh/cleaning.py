"""From GIS geometry as it comes to a drawing that Gmsh can fill with good triangles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from valleyflow.common.arrays import Booleans, Floats, Objects
from valleyflow.common.planar import as_lines, simple_parts
from valleyflow.mesh.linework import LINE, OUTLINE, POINT, Linework
from valleyflow.mesh.resample import PINNED
from valleyflow.mesh.sizing import SizeField

_NO_POINTS = np.empty((0, 2))
_AREA_TOLERANCE = 0.004
_MOST_HALVINGS = 8
# Areas of outline detail, in squared mesh sizes, for whose sake the mesh is made finer.
_WORTHY_BAY = 0.5
_WORTHY_RING = 0.1
# In mesh sizes: a narrower gap between two parts is a slip in the drawing, and is closed.
_HAIRLINE = 0.02


@dataclass(frozen=True)
class Refinement:
    geometry: Objects
    size: float


@dataclass(frozen=True)
class Drawing:
    """Settled linework, the faces into which it cuts the domain, and the sizes to fill them."""

    linework: Linework
    faces: Objects
    size: SizeField
    changes: dict[str, float]


def clean(
    domain: shapely.Geometry, refinements: Sequence[Refinement], largest: float, growth: float
) -> Drawing:
    """Clip, join and simplify the features at the scale of the mesh, and measure what moved."""
    shapely.prepare(domain)
    size, lines, points = _clipped(domain, refinements, SizeField(largest, growth))
    size = _resolving_outline(domain, _resolving_points(points, [domain.boundary, *lines], size))
    linework, faces = _draw(domain, lines, points, size)
    changes = _outline_changes(domain, shapely.coverage_union_all(faces))
    return Drawing(linework, faces, size, changes | _feature_changes(linework, lines, points))


def _draw(
    domain: shapely.Geometry, lines: Objects, points: Floats, size: SizeField
) -> tuple[Linework, Objects]:
    rough = (
        Linework.of_points(points)
        .with_lines(_rings(domain), OUTLINE, size, _NO_POINTS)
        .with_lines(_joined(shapely.union_all(lines)), LINE, size, _NO_POINTS)
    )
    linework, faces = _within(rough.settled(size), domain)
    if not len(faces):
        return linework, faces
    # Merging leaves uneven edges. With the junctions now known, a second pass evens them out.
    return _within(_redrawn(linework, size).settled(size), domain)


def _clipped(
    domain: shapely.Geometry, refinements: Sequence[Refinement], size: SizeField
) -> tuple[SizeField, Objects, Floats]:
    """The sizes that the features ask for, and their lines and points within the domain."""
    all_lines, all_points = [np.empty(0, object)], [_NO_POINTS]
    for refinement in refinements:
        # What runs along the outline lies outside as often as not.
        reach = domain.buffer(0.02 * min(refinement.size, size.largest), quad_segs=1)
        polygons = simple_parts(refinement.geometry, 2)[0]
        lines = np.concatenate([simple_parts(refinement.geometry, 1)[0], _rings(polygons)])
        shapely.prepare(reach)
        leaving = ~shapely.covers(reach, lines)
        near = shapely.intersection(lines[leaving], reach)
        lines[leaving] = shapely.intersection(near, domain)
        lines = simple_parts(lines, 1)[0]
        points = simple_parts(refinement.geometry, 0)[0]
        points = points[shapely.covers(reach, points)]
        fill = shapely.union_all(polygons) if len(polygons) else None
        rim = _rings(shapely.intersection(fill, domain)) if fill else lines[:0]
        size = size.refined(np.concatenate([lines, near, points, rim]), refinement.size, fill)
        all_lines.append(lines)
        all_points.append(shapely.get_coordinates(points))
    return size, np.concatenate(all_lines), np.unique(np.concatenate(all_points), axis=0)


def _resolving_points(points: Floats, lines: list[shapely.Geometry], size: SizeField) -> SizeField:
    """Sizes fine enough that a point near another, or near a line, is a node of its own."""
    if not len(points):
        return size
    shapes, sizes = shapely.points(points), size(points)
    to_line = shapely.STRtree(lines).query_nearest(shapes, None, True, all_matches=False)[1]
    gaps = np.column_stack([to_line, KDTree(points).query(points, [2])[0]]) / sizes[:, None]
    gap = np.where(gaps > 1 / 16, gaps, np.inf).min(axis=1)
    crowded = gap < 0.5
    return size.refined_each(shapes[crowded], 2 * (gap * sizes)[crowded])


def _resolving_outline(domain: shapely.Geometry, size: SizeField) -> SizeField:
    """Sizes halved wherever the mesh would lose too much of the domain's shape."""
    asked = size
    for _ in range(_MOST_HALVINGS):
        drawn = shapely.union_all(_draw(domain, np.empty(0, object), _NO_POINTS, size)[1])
        slots = _joints(domain, drawn)
        least = _HAIRLINE * asked(shapely.get_coordinates(shapely.point_on_surface(slots)))
        slots = slots[2 * shapely.area(slots) > least * shapely.length(slots)]
        losses = np.concatenate([_lost_shape(domain, drawn, size), slots, _joints(drawn, domain)])
        if not len(losses):
            break
        sizes = size(shapely.get_coordinates(shapely.point_on_surface(losses)))
        size = size.refined_each(losses, sizes / 2)
    return size


def _lost_shape(domain: shapely.Geometry, drawn: shapely.Geometry, size: SizeField) -> Objects:
    """Bays, holes and islands that are too large to lose, singly or together."""
    sides = [shapely.difference(domain, drawn), shapely.difference(drawn, domain)]
    pieces = simple_parts(sides, 2)[0]
    areas = shapely.area(pieces)
    sizes = size(shapely.get_coordinates(shapely.point_on_surface(pieces)))
    whole_ring = ~shapely.intersects(drawn.boundary, pieces)
    worthy = areas > np.where(whole_ring, _WORTHY_RING, _WORTHY_BAY) * sizes**2
    if abs(drawn.area - domain.area) > _AREA_TOLERANCE * domain.area:
        worthy |= areas >= areas.mean()
    return pieces[worthy]


def _joints(apart: shapely.Geometry, together: shapely.Geometry) -> Objects:
    """The pieces of one area that join two parts of the other: necks lost, or slots closed."""
    parts = simple_parts(apart, 2)[0]
    parts = parts[shapely.area(parts) > _AREA_TOLERANCE * apart.area]
    if len(parts) < 2:
        return parts[:0]
    pieces = simple_parts(shapely.difference(together, apart), 2)[0]
    piece, _ = shapely.STRtree(parts).query(pieces, "dwithin", 1e-6 * np.sqrt(apart.area))
    return pieces[np.flatnonzero(np.bincount(piece) > 1)]


def _rings(polygons: object) -> Objects:
    return shapely.get_rings(simple_parts(polygons, 2)[0])


def _joined(lines: object) -> Objects:
    """Lines joined end to end, from one junction to the next."""
    return simple_parts(shapely.line_merge(lines), 1)[0]


def faces_within(linework: Linework, domain: shapely.Geometry) -> Objects:
    """The faces of a drawing that lie mostly in the domain."""
    faces = shapely.get_parts(shapely.polygonize(as_lines(linework.segments)))
    inside = shapely.covers(domain, faces)
    doubt = faces[~inside]
    inside[~inside] = shapely.area(shapely.intersection(doubt, domain)) > shapely.area(doubt) / 2
    return faces[inside]


def _within(linework: Linework, domain: shapely.Geometry) -> tuple[Linework, Objects]:
    """The part of a drawing that bounds its faces or lies in them, and those faces."""
    faces = faces_within(linework, domain)
    area = shapely.coverage_union_all(faces)
    lines = as_lines(linework.segments)
    on_outline = _touching(area.boundary, shapely.centroid(lines), 1e-4 * shapely.length(lines))
    shapely.prepare(area)
    inner = shapely.contains_xy(area, linework.segments.mean(axis=1)) & ~on_outline
    points = (linework.rank == POINT) & shapely.contains_xy(area, linework.vertices)
    role = np.where(on_outline, OUTLINE, LINE)
    marked = Linework(linework.vertices, linework.rank, linework.edges, role)
    kept = marked.keeping(on_outline | (inner & (linework.role & LINE > 0)), points)
    return kept, faces_within(kept, area)


def _touching(shape: shapely.Geometry, points: Objects, distance: Floats) -> Booleans:
    shapely.prepare(shape)
    return shapely.dwithin(shape, points, distance)


def _redrawn(linework: Linework, size: SizeField) -> Linework:
    degree = np.bincount(linework.edges.ravel(), minlength=len(linework.vertices))
    pinned = linework.vertices[(degree != 2) | np.isin(linework.rank, [PINNED, POINT])]
    drawing = Linework.of_points(linework.vertices[linework.rank == POINT])
    for role in (OUTLINE, LINE):
        edges = shapely.multilinestrings(as_lines(linework.segments[linework.role == role]))
        drawing = drawing.with_lines(_joined(edges), role, size, pinned)
    return drawing


def _outline_changes(domain: shapely.Geometry, meshed: shapely.Geometry) -> dict[str, float]:
    parts = [len(simple_parts(area, 2)[0]) for area in (domain, meshed)]
    holes = [len(_rings(area)) - count for area, count in zip((domain, meshed), parts, strict=True)]
    return {
        "area_change": meshed.area / domain.area - 1,
        "parts_dropped": max(parts[0] - parts[1], 0),
        "holes_filled": max(holes[0] - holes[1], 0),
    }


def _feature_changes(linework: Linework, lines: Objects, points: Floats) -> dict[str, float]:
    """How far the features' own vertices are from the edges and nodes that stand for them."""
    nodes = KDTree(linework.vertices)
    drawn = shapely.STRtree(
        np.concatenate([as_lines(linework.segments), shapely.points(nodes.data)])
    )
    corners = shapely.points(shapely.get_coordinates(lines))
    line_shifts = drawn.query_nearest(corners, return_distance=True, all_matches=False)[1]
    point_shifts = nodes.query(points)[0]
    return {
        "largest_line_shift": float(line_shifts.max(initial=0)),
        "points_moved": int(np.count_nonzero(point_shifts)),
        "largest_point_shift": float(point_shifts.max(initial=0)),
    }
