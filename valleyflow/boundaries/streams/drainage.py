"""Which line of a network flows into which, judged by where their ends lie."""

from typing import NamedTuple

import numpy as np
import shapely

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, first_of_each
from valleyflow.common.planar import regroup, simple_parts


class Junctions(NamedTuple):
    """The line that each flows into, or -1, and a `rival` that starts at the same place."""

    into: Integers
    rival: Integers


def single_lines(geometry: Objects) -> tuple[Objects, Booleans]:
    """Each geometry as one line that bridges any gaps between its parts, and whether it branches.

    Parts that do not join up are taken in the order in which they are stored.
    """
    parts, owner = simple_parts(geometry, 1)
    merged = shapely.line_merge(regroup(parts, owner, len(geometry), 1), directed=True)
    whole = shapely.get_num_geometries(merged) == 1
    parts, owner = simple_parts(np.where(whole, merged, geometry), 1)
    points, part = shapely.get_coordinates(parts, return_index=True)
    lines = shapely.linestrings(points, indices=owner[part])
    follows = np.flatnonzero(owner[1:] == owner[:-1])
    gaps = shapely.distance(end_of(parts[follows]), start_of(parts[follows + 1]))
    # The part that follows a gap starts nearer than it ends, and nearer than this one began.
    onward = np.minimum(
        shapely.distance(end_of(parts[follows]), end_of(parts[follows + 1])),
        shapely.distance(start_of(parts[follows]), start_of(parts[follows + 1])),
    )
    return lines, np.isin(np.arange(len(lines)), owner[follows[gaps >= onward]])


def start_of(lines: Objects) -> Objects:
    return shapely.get_point(lines, 0)


def end_of(lines: Objects) -> Objects:
    return shapely.get_point(lines, -1)


def junctions(lines: Objects, snap: float, shunned: Booleans) -> Junctions:
    """A line flows into the nearest that goes on from within `snap` of its end.

    The `shunned` lines are taken only where there is no other.
    """
    ends = end_of(lines)
    line, other = shapely.STRtree(lines).query(ends, "dwithin", snap)
    to_start = shapely.distance(ends[line], start_of(lines[other]))
    to_end = shapely.distance(ends[line], ends[other])
    goes_on = (line != other) & ((to_end > snap) | (to_start < to_end))
    line, other, to_start = line[goes_on], other[goes_on], to_start[goes_on]
    distance = shapely.distance(ends[line], lines[other]) + 2 * snap * shunned[other]
    best, (into, rival) = first_of_each(line, distance), np.full((2, len(lines)), -1)
    into[line[best]] = other[best]
    nearest = distance[best][np.searchsorted(line[best], line)]
    tied = (distance <= nearest + 1e-3 * snap) & (to_start <= distance + 1e-3 * snap)
    tied &= (other != into[line]) & tied[best][np.searchsorted(line[best], line)]
    rival[line[tied]] = other[tied]
    return Junctions(into, rival)


def passed_closely(lines: Objects, chosen: Integers, distance: float) -> Booleans:
    """Whether another line passes within `distance` of the end of each, and ends far from it."""
    ends = end_of(lines[chosen])
    end, other = shapely.STRtree(lines).query(ends, "dwithin", distance)
    goes_on = shapely.distance(ends[end], end_of(lines[other])) > distance
    return np.isin(np.arange(len(chosen)), end[goes_on])


def outlets(into: Integers) -> Integers:
    """The last line that the water of each passes through."""
    last = np.where(into < 0, np.arange(len(into)), into)
    for _ in range(len(into).bit_length()):
        last = last[last]
    return last


def loosely_held(doubtful: Booleans, into: Integers) -> Booleans:
    """Those `doubtful` lines that do not lie on a path from a sound line to a sound line."""
    loose = np.zeros(len(into), bool)
    while True:
        fed = np.isin(np.arange(len(into)), into[~loose])
        found = doubtful & ~(fed & (into >= 0) & ~loose[into])
        if (found == loose).all():
            return loose
        loose = found


def trend(line: Integers, position: Floats, weight: Floats, values: Floats, count: int) -> Floats:
    """The slope of some values along each line, by weighted least squares, or 0 if it has none."""

    def total(of: Floats | float) -> Floats:
        return np.bincount(line, weight * of, count).astype(float)

    offset = position - (total(position) / np.maximum(total(1.0), 1e-300))[line]
    level = values - (total(values) / np.maximum(total(1.0), 1e-300))[line]
    spread = total(offset**2)
    return np.divide(total(offset * level), spread, out=np.zeros(count), where=spread > 1e-9)
