"""Which line of a stream network flows into which, judged by where their ends lie.

Lines are drawn in the direction of flow. An array called `into` gives the index of the line into
which each line flows, or -1 for an outlet.
"""

from typing import NamedTuple

import numpy as np
import shapely

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, first_of_each
from valleyflow.common.planar import regroup, simple_parts


class Junctions(NamedTuple):
    """The line that each line flows `into`, or -1.

    At a fork, `rival` is a second line that starts at the same place. Elsewhere it is -1.
    """

    into: Integers
    rival: Integers


def single_lines(geometry: Objects) -> tuple[Objects, Booleans]:
    """Return each geometry as one line that bridges any gaps in it, and whether it branches.

    Parts that do not join up are taken in the order in which they are stored. A geometry counts
    as branching unless, at every gap, the end of one part is nearer to the start of the next than
    their two starts or their two ends are to each other.
    """
    parts, owner = simple_parts(geometry, 1)
    merged = shapely.line_merge(regroup(parts, owner, len(geometry), 1), directed=True)
    joined_up = shapely.get_num_geometries(merged) == 1
    parts, owner = simple_parts(np.where(joined_up, merged, geometry), 1)
    points, part = shapely.get_coordinates(parts, return_index=True)
    lines = shapely.linestrings(points, indices=owner[part])
    before_gap = np.flatnonzero(owner[1:] == owner[:-1])
    before = parts[before_gap]
    after = parts[before_gap + 1]
    gaps = shapely.distance(end_of(before), start_of(after))
    between_ends = shapely.distance(end_of(before), end_of(after))
    between_starts = shapely.distance(start_of(before), start_of(after))
    branches = gaps >= np.minimum(between_ends, between_starts)
    return lines, np.isin(np.arange(len(lines)), owner[before_gap[branches]])


def start_of(lines: Objects) -> Objects:
    """Return the first point of each line."""
    return shapely.get_point(lines, 0)


def end_of(lines: Objects) -> Objects:
    """Return the last point of each line."""
    return shapely.get_point(lines, -1)


def junctions(lines: Objects, snap: float, last_resort: Booleans) -> Junctions:
    """Find the line that each flows into: the nearest that continues from within `snap` of its end.

    The `last_resort` lines, such as canals, are chosen only if there is no other. A fork is where
    the chosen line and another, equally near, both start at the junction.
    """
    ends = end_of(lines)
    line, other = shapely.STRtree(lines).query(ends, "dwithin", snap)
    to_start = shapely.distance(ends[line], start_of(lines[other]))
    to_end = shapely.distance(ends[line], ends[other])
    continues = (line != other) & ((to_end > snap) | (to_start < to_end))
    line, other = np.compress(continues, [line, other], axis=1)
    distance = shapely.distance(ends[line], lines[other]) + 2 * snap * last_resort[other]
    best = first_of_each(line, distance)
    into = np.full(len(lines), -1)
    into[line[best]] = other[best]

    chosen = best[np.searchsorted(line[best], line)]
    equally_near = distance <= distance[chosen] + 1e-3 * snap
    starts_here = equally_near & (to_start[continues] <= distance + 1e-3 * snap)
    fork = starts_here & starts_here[chosen] & (other != into[line])
    rival = np.full(len(lines), -1)
    rival[line[fork]] = other[fork]
    return Junctions(into, rival)


def passed_closely(lines: Objects, chosen: Integers, distance: float) -> Booleans:
    """Return whether another line passes within `distance` of the end of each `chosen` line.

    A line that itself ends within that distance does not count.
    """
    ends = end_of(lines[chosen])
    end, other = shapely.STRtree(lines).query(ends, "dwithin", distance)
    continues = shapely.distance(ends[end], end_of(lines[other])) > distance
    return np.isin(np.arange(len(chosen)), end[continues])


def outlets(into: Integers) -> Integers:
    """Return for each line the last line that its water passes through."""
    last = np.where(into < 0, np.arange(len(into)), into)
    for _ in range(len(into).bit_length()):
        last = last[last]
    return last


def off_trusted_paths(doubtful: Booleans, into: Integers) -> Booleans:
    """Mark the `doubtful` lines that do not lie on a path from one trusted line to another.

    All lines that are not doubtful are trusted.
    """
    unconfirmed = np.zeros(len(into), bool)
    while True:
        fed = np.isin(np.arange(len(into)), into[~unconfirmed])
        found = doubtful & ~(fed & (into >= 0) & ~unconfirmed[into])
        if (found == unconfirmed).all():
            return unconfirmed
        unconfirmed = found


def slope_along_lines(
    line: Integers, position: Floats, weight: Floats, values: Floats, count: int
) -> Floats:
    """Return the slope of values against position on each of `count` lines.

    The arrays have an entry for each sample. The slope is fitted by weighted least squares, and
    is 0 for a line whose samples all lie at one position.
    """

    def total(samples: Floats | float) -> Floats:
        return np.bincount(line, weight * samples, count).astype(float)

    total_weight = np.maximum(total(1.0), 1e-300)
    offset = position - (total(position) / total_weight)[line]
    deviation = values - (total(values) / total_weight)[line]
    spread = total(offset**2)
    return np.divide(total(offset * deviation), spread, out=np.zeros(count), where=spread > 1e-9)
