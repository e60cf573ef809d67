"""Division of a large drawing into tiles, which are grouped into jobs for Gmsh.

Gmsh fills small faces faster than large ones, and several jobs can run at the same time.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from valleyflow.common.arrays import Floats
from valleyflow.common.planar import simple_parts
from valleyflow.mesh.cleaning import Drawing, faces_within
from valleyflow.mesh.linework import INNER_LINE, OUTLINE, TILE_SEAM

_NODES_IN_A_TILE = 12_000
_NODES_IN_A_JOB = 45_000


def split_into_jobs(drawing: Drawing, samples: Floats, nodes: Floats) -> list[Drawing]:
    """Return drawings that can be meshed separately, and together make up the given one.

    `nodes` is the number of nodes expected round each of the `samples`.
    """
    if nodes.sum() < _NODES_IN_A_JOB:
        return [drawing]
    area = shapely.coverage_union_all(drawing.faces)
    tiles = np.array(list(_tiles(np.reshape(area.bounds, (2, 2)), samples, nodes)))
    drawing = _with_seams(drawing, area, tiles)
    tile = shapely.STRtree(tiles).nearest(shapely.point_on_surface(drawing.faces))
    job_count = 2 ** int(np.log2(2 * nodes.sum() / _NODES_IN_A_JOB))
    job = tile * job_count // len(tiles)
    return [_crop_to_faces(drawing, drawing.faces[job == number]) for number in np.unique(job)]


def _tiles(box: Floats, samples: Floats, nodes: Floats) -> Iterator[shapely.Polygon]:
    """Yield boxes with about equal numbers of nodes, by repeatedly dividing the longer side."""
    if nodes.sum() < _NODES_IN_A_TILE:
        yield shapely.box(*box.ravel())
        return
    axis = int(np.argmax(np.ptp(samples, axis=0)))
    order = np.argsort(samples[:, axis])
    middle = int(np.searchsorted(np.cumsum(nodes[order]), nodes.sum() / 2))
    for side, half in ((1, order[:middle]), (0, order[middle:])):
        smaller = box.copy()
        smaller[side, axis] = samples[order[middle], axis]
        yield from _tiles(smaller, samples[half], nodes[half])


def _with_seams(drawing: Drawing, area: shapely.Geometry, tiles: np.ndarray) -> Drawing:
    """Return the drawing with the borders between tiles added as lines.

    All the existing linework counts as outline here, so that the seams give way to it.
    """
    linework = drawing.linework
    borders = shapely.union_all(shapely.boundary(tiles))
    inner = shapely.difference(borders, shapely.envelope(borders).boundary)
    seams = simple_parts(shapely.intersection(inner, area), 1)[0]
    as_outline = replace(linework, role=np.full_like(linework.role, OUTLINE))
    seamed = as_outline.with_lines(seams, INNER_LINE, drawing.size, np.empty((0, 2)))
    seamed.rank[len(linework.vertices) :] = TILE_SEAM
    seamed = seamed.snapped(drawing.size)
    return replace(drawing, linework=seamed, faces=faces_within(seamed, area))


def _crop_to_faces(drawing: Drawing, faces: np.ndarray) -> Drawing:
    """Return a drawing of some of the faces, with the linework in their bounding box."""
    linework = drawing.linework
    low, high = shapely.total_bounds(faces).reshape(2, 2)
    in_box = ((linework.vertices >= low) & (linework.vertices <= high)).all(axis=1)
    cropped = linework.subset(in_box[linework.edges].all(axis=1), in_box)
    return replace(drawing, linework=cropped, faces=faces)
