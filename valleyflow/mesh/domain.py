"""Clipping of features to the model's domain."""

import numpy as np
import shapely

from valleyflow.common.arrays import Integers, Objects
from valleyflow.common.planar import as_lines, norm, regroup, segments_of, simple_parts

# A feature this far outside, relative to the square root of the area, is meant for the outline.
_MARGIN = 1e-3


def clip(domain: shapely.Geometry, geometry: Objects, dimension: int) -> Objects:
    """Return the part of each geometry that lies in the domain, which may be empty.

    `dimension` is 0 for points, 1 for lines and 2 for polygons. Points just outside the domain are
    kept, and lines that run just outside it are moved on to its outline.
    """
    shapely.prepare(domain)
    leaving = np.flatnonzero(~shapely.covers(domain, geometry))
    parts, owner = simple_parts(shapely.intersection(geometry[leaving], domain), dimension)
    if dimension < 2 and len(leaving):
        outside = shapely.difference(geometry[leaving], domain)
        near = shapely.intersection(outside, domain.buffer(_MARGIN * np.sqrt(domain.area)))
        extra, extra_owner = _along_outline(domain, near) if dimension else simple_parts(near, 0)
        parts = np.append(parts, extra)
        owner = np.append(owner, extra_owner)
    clipped = geometry.copy()
    clipped[leaving] = regroup(parts, owner, len(leaving), dimension)
    return clipped


def _along_outline(domain: shapely.Geometry, outside: Objects) -> tuple[Objects, Integers]:
    """Return the stretches of the outline beside which lines run, and the owner of each.

    A line that only crosses the outline moves away from it too quickly to count.
    """
    lines, owner = simple_parts(outside, 1)
    segments, line = segments_of(lines)
    connectors = shapely.shortest_line(domain, shapely.points(segments))
    projected = shapely.get_coordinates(connectors).reshape(-1, 2, 2, 2)[:, :, 0]
    gap_change = np.abs(np.diff(shapely.length(connectors), axis=1))[:, 0]
    parallel = gap_change < 0.1 * norm(projected[:, 1] - projected[:, 0])
    return as_lines(projected[parallel]), owner[line[parallel]]
