"""Cutting features to a domain."""

import numpy as np
import shapely

from valleyflow.common.arrays import Integers, Objects
from valleyflow.common.planar import as_lines, norm, regroup, segments_of, simple_parts

# How far outside a feature may lie and still be meant for the outline, per root of the area.
_MARGIN = 1e-3


def clip(domain: shapely.Geometry, geometry: Objects, dimension: int) -> Objects:
    """The part of each geometry that is in the domain, or just off its outline."""
    shapely.prepare(domain)
    leaving = np.flatnonzero(~shapely.covers(domain, geometry))
    parts, owner = simple_parts(shapely.intersection(geometry[leaving], domain), dimension)
    if dimension < 2 and len(leaving):
        outside = shapely.difference(geometry[leaving], domain)
        near = shapely.intersection(outside, domain.buffer(_MARGIN * np.sqrt(domain.area)))
        beside, of = _along_outline(domain, near) if dimension else simple_parts(near, 0)
        parts, owner = np.append(parts, beside), np.append(owner, of)
    clipped = geometry.copy()
    clipped[leaving] = regroup(parts, owner, len(leaving), dimension)
    return clipped


def _along_outline(domain: shapely.Geometry, outside: Objects) -> tuple[Objects, Integers]:
    """The stretches of the outline beside which lines run, as against those they only cross."""
    lines, owner = simple_parts(outside, 1)
    segments, line = segments_of(lines)
    ties = shapely.shortest_line(domain, shapely.points(segments))
    feet = shapely.get_coordinates(ties).reshape(-1, 2, 2, 2)[:, :, 0]
    drift = np.abs(np.diff(shapely.length(ties), axis=1))[:, 0]
    beside = drift < 0.1 * norm(feet[:, 1] - feet[:, 0])
    return as_lines(feet[beside]), owner[line[beside]]
