"""Cutting a large drawing into tiles. Gmsh fills small faces faster, and several at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from valleyflow.common.arrays import Floats
from valleyflow.common.planar import simple_parts
from valleyflow.mesh.cleaning import Drawing, faces_within
from valleyflow.mesh.linework import LINE, OUTLINE, YIELDING

_NODES_IN_A_TILE = 12_000
_NODES_IN_A_JOB = 45_000


def split_into_jobs(drawing: Drawing, places: Floats, nodes: Floats) -> list[Drawing]:
    """Drawings that can be meshed apart. About so many `nodes` are expected at the `places`."""
    if nodes.sum() < _NODES_IN_A_JOB:
        return [drawing]
    area = shapely.coverage_union_all(drawing.faces)
    tiles = np.array(list(_tiles(np.reshape(area.bounds, (2, 2)), places, nodes)))
    drawing = _with_seams(drawing, area, tiles)
    tile = shapely.STRtree(tiles).nearest(shapely.point_on_surface(drawing.faces))
    job = tile * 2 ** int(np.log2(2 * nodes.sum() / _NODES_IN_A_JOB)) // len(tiles)
    return [_part(drawing, drawing.faces[job == number]) for number in np.unique(job)]


def _tiles(box: Floats, places: Floats, nodes: Floats) -> Iterator[shapely.Polygon]:
    """Boxes with equal numbers of nodes, by halving the longer side."""
    if nodes.sum() < _NODES_IN_A_TILE:
        yield shapely.box(*box.ravel())
        return
    axis = int(np.argmax(np.ptp(places, axis=0)))
    order = np.argsort(places[:, axis])
    middle = int(np.searchsorted(np.cumsum(nodes[order]), nodes.sum() / 2))
    for side, half in ((1, order[:middle]), (0, order[middle:])):
        smaller = box.copy()
        smaller[side, axis] = places[order[middle], axis]
        yield from _tiles(smaller, places[half], nodes[half])


def _with_seams(drawing: Drawing, area: shapely.Geometry, tiles: np.ndarray) -> Drawing:
    """All that is drawn counts as outline here, so that the seams give way to it."""
    linework, rims = drawing.linework, shapely.union_all(shapely.boundary(tiles))
    inner = shapely.difference(rims, shapely.envelope(rims).boundary)
    seams = simple_parts(shapely.intersection(inner, area), 1)[0]
    firm = replace(linework, role=np.full_like(linework.role, OUTLINE))
    seamed = firm.with_lines(seams, LINE, drawing.size, np.empty((0, 2)))
    seamed.rank[len(linework.vertices) :] = YIELDING
    seamed = seamed.settled(drawing.size)
    return replace(drawing, linework=seamed, faces=faces_within(seamed, area))


def _part(drawing: Drawing, faces: np.ndarray) -> Drawing:
    linework, (low, high) = drawing.linework, shapely.total_bounds(faces).reshape(2, 2)
    near = ((linework.vertices >= low) & (linework.vertices <= high)).all(axis=1)
    return replace(
        drawing, linework=linework.keeping(near[linework.edges].all(axis=1), near), faces=faces
    )
