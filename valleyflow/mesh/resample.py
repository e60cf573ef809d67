"""Resampling of lines, so that their vertices are about one mesh size apart.

The new vertices lie on the original lines. Lengths in this module are counted in mesh sizes, and
angles in radians.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from valleyflow.common.arrays import (
    Booleans,
    Floats,
    Integers,
    Objects,
    first_of_each,
    group_positions,
)
from valleyflow.common.planar import angle_between, as_complex, norm, point_at, segments_of
from valleyflow.mesh.sizing import SizeField

PLAIN, CORNER, PINNED = range(3)

_SHORTEST_EDGE = 0.55
_SHARP_ANGLE = np.radians(35)
_GENTLE_ANGLE = 0.1
_STRAIGHT_ANGLE = 0.002


@dataclass(frozen=True)
class _DividedLines:
    """All the lines one after another, divided into steps no longer than the mesh size.

    Each of the `points` has its `line`, and a running `distance` that jumps between one line and
    the next. `original` lists the points that were vertices before the lines were divided.
    """

    points: Floats
    line: Integers
    distance: Floats
    original: Integers

    def at(self, distance: Floats) -> Floats:
        """Return the x and y at some running distances."""
        return np.column_stack([np.interp(distance, self.distance, x) for x in self.points.T])


def resample(
    lines: Objects, size: SizeField, pinned: Floats, keep_gentle_bends: bool
) -> tuple[Floats, Integers, Integers]:
    """Return the new vertices in order, the line of each, and its rank: PLAIN, CORNER or PINNED.

    Ends, `pinned` vertices and corners stay where they are, as anchors between which the other
    vertices are evenly spaced. So do the bends of a coarsely drawn line, and with
    `keep_gentle_bends` even the gentlest of those.
    """
    path = _divide(lines, size)
    anchors, rank = _anchors(path, pinned, _STRAIGHT_ANGLE if keep_gentle_bends else _GENTLE_ANGLE)
    distance = path.distance[anchors]
    line = path.line[anchors]
    gaps = np.append(np.where(line[1:] == line[:-1], np.diff(distance), 0), 0)
    counts = np.maximum(np.ceil(gaps - 0.05), 1).astype(int)
    anchor, step = group_positions(counts)
    points = path.at(distance[anchor] + gaps[anchor] * step / counts[anchor])
    points[step == 0] = path.points[anchors]
    return points, line[anchor], np.where(step == 0, rank[anchor], PLAIN)


def _divide(lines: Objects, size: SizeField) -> _DividedLines:
    segments, line = segments_of(lines)
    # A segment of no length stands for the last vertex of each line.
    last = np.flatnonzero(np.append(line[1:] != line[:-1], True))
    segments = np.insert(segments, last + 1, segments[last][:, [1, 1]], axis=0)
    line = np.insert(line, last + 1, line[last])
    original = np.ones(len(line), bool)
    while True:
        lengths = norm(segments[:, 1] - segments[:, 0]) / size(segments.mean(axis=1))
        counts = np.where(lengths > 1, np.minimum(np.ceil(lengths), 8), 1).astype(int)
        if (counts == 1).all():
            break
        parent, step = group_positions(counts)
        ends = [point_at(segments[parent], (step + end) / counts[parent]) for end in (0, 1)]
        segments = np.stack(ends, axis=1)
        line = line[parent]
        original = original[parent] & (step == 0)
    distance = np.cumsum(lengths) - lengths + 2 * line
    return _DividedLines(segments[:, 0], line, distance, np.flatnonzero(original))


def _anchors(path: _DividedLines, pinned: Floats, min_bend: float) -> tuple[Integers, Integers]:
    """Return the original vertices that stay, as indices into the path, and their ranks.

    A vertex's `bend` is the angle between its two segments. Its `turn` is measured over half a
    mesh size on each side, so that finer wiggles do not count as corners.
    """
    points = path.points[path.original]
    line = path.line[path.original]
    distance = path.distance[path.original]
    first = np.searchsorted(line, line)
    last = np.searchsorted(line, line, "right") - 1
    index = np.arange(len(points))
    before = np.maximum(index - 1, first)
    after = np.minimum(index + 1, last)
    fixed = (index == first) | (index == last) | np.isin(as_complex(points), as_complex(pinned))

    bend = angle_between(points - points[before], points[after] - points)
    longer = np.maximum(distance - distance[before], distance[after] - distance)
    # A gentle bend between short segments is part of a curve, and no better than its other points.
    kinked = (longer >= _SHORTEST_EDGE) & (bend > np.where(longer > 5, _STRAIGHT_ANGLE, min_bend))
    behind = path.at(np.maximum(distance - 0.5, distance[first]))
    ahead = path.at(np.minimum(distance + 0.5, distance[last]))
    turn = angle_between(points - behind, ahead - points)
    wanted = np.flatnonzero(fixed | (turn > _SHARP_ANGLE) | kinked)

    straightened = np.column_stack([distance[wanted], np.zeros(len(wanted))])
    priority = np.where(fixed, 10, turn)[wanted]
    survivor = thin(straightened, np.full(len(wanted), _SHORTEST_EDGE), priority)
    anchors = wanted[(survivor == np.arange(len(wanted))) | fixed[wanted]]
    return path.original[anchors], np.where(fixed[anchors], PINNED, CORNER)


def thin(points: Floats, radius: Floats, priority: np.ndarray) -> Integers:
    """Thin out points, and return for each the index of the survivor that takes its place.

    Two points conflict if each is within the other's `radius`. The one of higher `priority`
    survives, and has its own index in the result.
    """
    shapes = shapely.points(points)
    a, b = shapely.STRtree(shapes).query(shapes, "dwithin", radius)
    a, b = np.compress((a != b) & (norm(points[a] - points[b]) <= radius[b]), [a, b], axis=1)
    # Ties are broken in a scattered order: in sequence, each round would decide only one point.
    scattered = (np.arange(len(points)) * 0.618033988749895) % 1
    stays = _independent_set(a, b, np.argsort(np.lexsort((scattered, priority))))
    dropped, candidate = np.compress(~stays[a] & stays[b], [a, b], axis=1)
    nearest = first_of_each(dropped, norm(points[dropped] - points[candidate]))
    survivor = np.arange(len(points))
    survivor[dropped[nearest]] = candidate[nearest]
    return survivor


def _independent_set(a: Integers, b: Integers, priority: Integers) -> Booleans:
    """Mark the points that a greedy choice by `priority` keeps, if a[k] conflicts with b[k]."""
    stays = np.zeros(len(priority), bool)
    undecided = np.ones(len(priority), bool)
    while undecided.any():
        wins = undecided.copy()
        wins[a[undecided[b] & (priority[b] > priority[a])]] = False
        stays |= wins
        undecided &= ~wins
        undecided[a[wins[b]]] = False
    return stays
