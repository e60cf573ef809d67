"""Cutting points, lines and polygons at the outlines of zones, with nothing lost or doubled."""

import numpy as np
import shapely

from valleyflow.common.arrays import Floats, Integers, Objects, sum_by
from valleyflow.common.errors import RunError
from valleyflow.common.planar import simple_parts
from valleyflow.readers.features import LINE, POLYGON

# By dimension: the functions that give a geometry's count of points, its length, and its area.
MEASURES = (shapely.get_num_coordinates, shapely.length, shapely.area)


def cut_at_outlines(pieces: Objects, dimension: int, zones: Objects) -> tuple[Objects, Integers]:
    """Cut geometries at the outlines of some polygons. Return the parts, and each one's piece.

    Where edges almost coincide, floating-point overlay can lose a part or return it twice. So a
    piece whose parts do not add up to it is cut again on a very fine grid, which is robust.
    """
    outlines = shapely.union_all(shapely.boundary(zones))
    parts, piece = _cut(pieces, dimension, outlines, None)
    grid = 1e-12 * np.abs(shapely.total_bounds(pieces)).max()
    wrong = np.flatnonzero(~_add_up(pieces, dimension, parts, piece, grid))
    if not len(wrong):
        return parts, piece
    outlines = shapely.union_all(shapely.boundary(zones), grid_size=grid)
    new_parts, new_piece = _cut(pieces[wrong], dimension, outlines, grid)
    if not _add_up(pieces[wrong], dimension, new_parts, new_piece, grid).all():
        x, y = points_within(pieces[wrong], dimension)[0]
        raise RunError(
            f"The feature at x = {x:.1f}, y = {y:.1f} could not be cut at the outlines of zones. "
            "Repair the geometry of both, or snap them to each other."
        )
    right = ~np.isin(piece, wrong)
    return np.append(parts[right], new_parts), np.append(piece[right], wrong[new_piece])


def points_within(pieces: Objects, dimension: int) -> Floats:
    """Return a point in each piece that is not on its edge or at its end, shaped (pieces, 2)."""
    if dimension == LINE:
        return shapely.get_coordinates(shapely.line_interpolate_point(pieces, 0.5, normalized=True))
    return shapely.get_coordinates(shapely.point_on_surface(pieces))


def _cut(
    pieces: Objects, dimension: int, outlines: shapely.Geometry, grid: float | None
) -> tuple[Objects, Integers]:
    every = np.arange(len(pieces))
    if dimension == POLYGON:
        faces = shapely.get_parts(shapely.polygonize([outlines]))
        owner, face = shapely.STRtree(faces).query(pieces, "intersects")
        inside = shapely.intersection(pieces[owner], faces[face], grid_size=grid)
        outside = shapely.difference(
            pieces, shapely.union_all(faces, grid_size=grid), grid_size=grid
        )
    else:
        # The difference of two lines comes in parts that end where they cross.
        owner = every
        inside = shapely.intersection(pieces, outlines, grid_size=grid)
        outside = shapely.difference(pieces, outlines, grid_size=grid)
    parts, source = simple_parts(np.append(inside, outside), dimension)
    return parts, np.append(owner, every)[source]


def _add_up(
    pieces: Objects, dimension: int, parts: Objects, piece: Integers, grid: float
) -> np.ndarray:
    """Overlay merges what a feature draws twice, so the parts may add up to its union instead."""
    measure = MEASURES[dimension]
    total = sum_by(piece, measure(parts), len(pieces))
    rounding = 10 * grid * (shapely.length(pieces) if dimension == POLYGON else 1)
    right = np.abs(total - measure(pieces)) <= 1e-7 * total + rounding
    if dimension != POLYGON and not right.all():
        merged = shapely.union_all(pieces[~right, None], axis=1)
        right[~right] = np.isclose(total[~right], measure(merged), rtol=1e-7)
    return right
