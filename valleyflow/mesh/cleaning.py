"""Cleaning of raw GIS geometry into a drawing that Gmsh can fill with good triangles.

Features are clipped to the domain, resampled at the local mesh size and snapped together. Where
that would lose a well or an important part of the outline, the mesh size is reduced instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.planar import as_lines, simple_parts
from valleyflow.mesh.linework import INNER_LINE, MERGE_DISTANCE, OUTLINE, POINT_FEATURE, Linework
from valleyflow.mesh.resample import PINNED
from valleyflow.mesh.sizing import SizeField

_NO_POINTS = np.empty((0, 2))
_AREA_TOLERANCE = 0.004
_MAX_HALVINGS = 8
# The mesh is refined to keep a bay, hole or island above these areas, in squared mesh sizes.
_MIN_BAY_AREA = 0.5
_MIN_RING_AREA = 0.1
# In mesh sizes: a narrower gap between two parts is a digitising error, and is closed.
_HAIRLINE = 0.02


@dataclass(frozen=True)
class Refinement:
    """Points, lines or polygons, and the edge length wanted on them, in the units of x and y."""

    geometry: Objects
    size: float


@dataclass(frozen=True)
class Drawing:
    """Cleaned geometry that is ready for Gmsh.

    `linework` holds the vertices and edges that the mesh must contain, and `faces` the polygons
    into which they cut the domain. `size` gives the edge lengths with which to fill the faces.
    `changes` says how much cleaning altered the geometry, for the mesh's report.
    """

    linework: Linework
    faces: Objects
    size: SizeField
    changes: dict[str, float]


def clean(
    domain: shapely.Geometry, refinements: Sequence[Refinement], largest: float, growth: float
) -> Drawing:
    """Clip, join and simplify the features at the scale of the mesh, and measure what moved.

    `largest` is the edge length far from all features. `growth` is the increase in edge length
    per unit of distance from a feature.
    """
    shapely.prepare(domain)
    size, lines, points = _clip_features(domain, refinements, SizeField(largest, growth))
    size = _refine_at_crowded_points(points, [domain.boundary, *lines], size)
    size = _refine_at_outline_detail(domain, size)
    linework, faces = _draw(domain, lines, points, size)
    changes = _outline_changes(domain, shapely.coverage_union_all(faces))
    return Drawing(linework, faces, size, changes | _feature_changes(linework, lines, points, size))


def _draw(
    domain: shapely.Geometry, lines: Objects, points: Floats, size: SizeField
) -> tuple[Linework, Objects]:
    """Return the snapped linework of the outline and the features, and its faces."""
    rough = Linework.from_points(points).with_lines(_rings(domain), OUTLINE, size, _NO_POINTS)
    rough = rough.with_lines(_merge_lines(shapely.union_all(lines)), INNER_LINE, size, _NO_POINTS)
    linework, faces = _trim_to_domain(rough.snapped(size), domain)
    if not len(faces):
        return linework, faces
    # Snapping leaves uneven edges. With the junctions now known, a second pass evens them out.
    return _trim_to_domain(_resample_between_junctions(linework, size).snapped(size), domain)


def _clip_features(
    domain: shapely.Geometry, refinements: Sequence[Refinement], size: SizeField
) -> tuple[SizeField, Objects, Floats]:
    """Return the sizes that the features ask for, and their lines and points within the domain."""
    all_lines = [np.empty(0, object)]
    all_points = [_NO_POINTS]
    for refinement in refinements:
        # A feature that follows the outline lies just outside it as often as not.
        buffered = domain.buffer(0.02 * min(refinement.size, size.largest), quad_segs=1)
        polygons = simple_parts(refinement.geometry, 2)[0]
        lines = np.concatenate([simple_parts(refinement.geometry, 1)[0], _rings(polygons)])
        shapely.prepare(buffered)
        leaving = ~shapely.covers(buffered, lines)
        near = shapely.intersection(lines[leaving], buffered)
        lines[leaving] = shapely.intersection(near, domain)
        lines = simple_parts(lines, 1)[0]
        points = simple_parts(refinement.geometry, 0)[0]
        points = points[shapely.covers(buffered, points)]
        area = shapely.union_all(polygons) if len(polygons) else None
        border = _rings(shapely.intersection(area, domain)) if area else lines[:0]
        size = size.refined(np.concatenate([lines, near, points, border]), refinement.size, area)
        all_lines.append(lines)
        all_points.append(shapely.get_coordinates(points))
    return size, np.concatenate(all_lines), np.unique(np.concatenate(all_points), axis=0)


def _refine_at_crowded_points(
    points: Floats, lines: list[shapely.Geometry], size: SizeField
) -> SizeField:
    """Return sizes fine enough that a point near another, or near a line, has its own node.

    A gap of under a sixteenth of the mesh size is left for snapping to close.
    """
    if not len(points):
        return size
    shapes = shapely.points(points)
    sizes = size(points)
    to_line = shapely.STRtree(lines).query_nearest(shapes, None, True, all_matches=False)[1]
    gaps = np.column_stack([to_line, KDTree(points).query(points, [2])[0]]) / sizes[:, None]
    gap = np.where(gaps > 1 / 16, gaps, np.inf).min(axis=1)
    crowded = gap < 0.5
    return size.refined_each(shapes[crowded], 2 * (gap * sizes)[crowded])


def _refine_at_outline_detail(domain: shapely.Geometry, size: SizeField) -> SizeField:
    """Return sizes halved, repeatedly, wherever the mesh would lose too much of the domain's shape.

    That is where it would drop a large detail, close a slot between two parts, or cut a neck.
    """
    requested = size
    for _ in range(_MAX_HALVINGS):
        drawn = shapely.union_all(_draw(domain, np.empty(0, object), _NO_POINTS, size)[1])
        slots = _bridges(domain, drawn)
        min_width = _HAIRLINE * _size_within(slots, requested)
        slots = slots[2 * shapely.area(slots) > min_width * shapely.length(slots)]
        necks = _bridges(drawn, domain)
        losses = np.concatenate([_lost_details(domain, drawn, size), slots, necks])
        if not len(losses):
            break
        size = size.refined_each(losses, _size_within(losses, size) / 2)
    return size


def _size_within(polygons: Objects, size: SizeField) -> Floats:
    return size(shapely.get_coordinates(shapely.point_on_surface(polygons)))


def _lost_details(domain: shapely.Geometry, drawn: shapely.Geometry, size: SizeField) -> Objects:
    """Return the bays, holes and islands that are too large to lose, singly or together."""
    differences = [shapely.difference(domain, drawn), shapely.difference(drawn, domain)]
    pieces = simple_parts(differences, 2)[0]
    areas = shapely.area(pieces)
    min_area = np.where(shapely.intersects(drawn.boundary, pieces), _MIN_BAY_AREA, _MIN_RING_AREA)
    too_large = areas > min_area * _size_within(pieces, size) ** 2
    if abs(drawn.area - domain.area) > _AREA_TOLERANCE * domain.area:
        too_large |= areas >= areas.mean()
    return pieces[too_large]


def _bridges(apart: shapely.Geometry, together: shapely.Geometry) -> Objects:
    """Return the pieces of the area `together` that join two separate parts of the area `apart`."""
    parts = simple_parts(apart, 2)[0]
    parts = parts[shapely.area(parts) > _AREA_TOLERANCE * apart.area]
    if len(parts) < 2:
        return parts[:0]
    pieces = simple_parts(shapely.difference(together, apart), 2)[0]
    piece, _ = shapely.STRtree(parts).query(pieces, "dwithin", 1e-6 * np.sqrt(apart.area))
    return pieces[np.flatnonzero(np.bincount(piece) > 1)]


def _rings(polygons: object) -> Objects:
    return shapely.get_rings(simple_parts(polygons, 2)[0])


def _merge_lines(lines: object) -> Objects:
    """Join lines end to end, so that each runs from one junction to the next."""
    return simple_parts(shapely.line_merge(lines), 1)[0]


def faces_within(linework: Linework, domain: shapely.Geometry) -> Objects:
    """Return the polygons enclosed by the linework that have most of their area in the domain."""
    faces = shapely.get_parts(shapely.polygonize(as_lines(linework.segments)))
    inside = shapely.covers(domain, faces)
    others = faces[~inside]
    inside[~inside] = shapely.area(shapely.intersection(others, domain)) > shapely.area(others) / 2
    return faces[inside]


def _trim_to_domain(linework: Linework, domain: shapely.Geometry) -> tuple[Linework, Objects]:
    """Return the linework that bounds or lies in the faces within the domain, and those faces."""
    area = shapely.coverage_union_all(faces_within(linework, domain))
    outline = area.boundary
    shapely.prepare([area, outline])
    lines = as_lines(linework.segments)
    on_outline = shapely.dwithin(outline, shapely.centroid(lines), 1e-4 * shapely.length(lines))
    inside = shapely.contains_xy(area, linework.segments.mean(axis=1)) & ~on_outline
    points = (linework.rank == POINT_FEATURE) & shapely.contains_xy(area, linework.vertices)
    role = np.where(on_outline, OUTLINE, INNER_LINE)
    marked = Linework(linework.vertices, linework.rank, linework.edges, role)
    trimmed = marked.subset(on_outline | (inside & (linework.role & INNER_LINE > 0)), points)
    return trimmed, faces_within(trimmed, area)


def _resample_between_junctions(linework: Linework, size: SizeField) -> Linework:
    degree = np.bincount(linework.edges.ravel(), minlength=len(linework.vertices))
    pinned = linework.vertices[(degree != 2) | np.isin(linework.rank, [PINNED, POINT_FEATURE])]
    resampled = Linework.from_points(linework.vertices[linework.rank == POINT_FEATURE])
    for role in (OUTLINE, INNER_LINE):
        edges = shapely.multilinestrings(as_lines(linework.segments[linework.role == role]))
        resampled = resampled.with_lines(_merge_lines(edges), role, size, pinned)
    return resampled


def _outline_changes(domain: shapely.Geometry, meshed: shapely.Geometry) -> dict[str, float]:
    """Measure how the meshed area differs from the domain. Each part or hole has one ring."""
    parts_lost = len(simple_parts(domain, 2)[0]) - len(simple_parts(meshed, 2)[0])
    rings_lost = len(_rings(domain)) - len(_rings(meshed))
    return {
        "area_change": meshed.area / domain.area - 1,
        "parts_dropped": max(parts_lost, 0),
        "holes_filled": max(rings_lost - parts_lost, 0),
    }


def _feature_changes(
    linework: Linework, lines: Objects, points: Floats, size: SizeField
) -> dict[str, float]:
    """Measure how far the features' own vertices are from the edges and nodes that replace them.

    A speck, or a feature on an island that was left out, has nothing in its place. It is counted
    as dropped, since its distance from some other feature is no shift.
    """
    drawn = np.concatenate([as_lines(linework.segments), shapely.points(linework.vertices)])
    tree = shapely.STRtree(drawn)
    vertices, line = shapely.get_coordinates(lines, return_index=True)
    line_shifts = tree.query_nearest(shapely.points(vertices), None, True, all_matches=False)[1]
    line_kept = np.isin(line, line[line_shifts <= MERGE_DISTANCE * size(vertices)])
    point_shifts = KDTree(linework.vertices).query(points)[0]
    point_kept = point_shifts <= size(points)
    return {
        "largest_line_shift": float(line_shifts[line_kept].max(initial=0)),
        "points_moved": int(np.count_nonzero(point_shifts[point_kept])),
        "largest_point_shift": float(point_shifts[point_kept].max(initial=0)),
        "features_dropped": len(np.unique(line[~line_kept])) + int(np.sum(~point_kept)),
    }
