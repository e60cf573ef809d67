"""Lines redrawn with vertices one mesh size apart, on the lines as they were."""

from dataclasses import dataclass

import numpy as np
import shapely

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, expand, first_of_each
from valleyflow.common.planar import angle_between, as_complex, norm, point_at, segments_of
from valleyflow.mesh.sizing import SizeField

PLAIN, CORNER, PINNED = 0, 1, 2

# Lengths here are counted in mesh sizes.
_SHORTEST = 0.55
_SHARP = np.radians(35)
_STRAIGHT = 0.002
_GENTLE = 0.1


@dataclass(frozen=True)
class _Path:
    """All lines end to end, finely divided. `distance` jumps between one line and the next."""

    points: Floats
    line: Integers
    distance: Floats
    drawn: Integers

    def at(self, distance: Floats) -> Floats:
        return np.column_stack([np.interp(distance, self.distance, x) for x in self.points.T])


def resample(
    lines: Objects, size: SizeField, pinned: Floats, strict: bool
) -> tuple[Floats, Integers, Integers]:
    """New vertices in order, the line of each, and its rank: PLAIN, CORNER or PINNED.

    Ends, pinned vertices and corners stay. So do the bends of a coarsely drawn line: if `strict`,
    even the gentlest.
    """
    path = _trace(lines, size)
    anchors, rank = _anchors(path, pinned, _STRAIGHT if strict else _GENTLE)
    distance, line = path.distance[anchors], path.line[anchors]
    gaps = np.append(np.where(line[1:] == line[:-1], np.diff(distance), 0), 0)
    counts = np.maximum(np.ceil(gaps - 0.05), 1).astype(int)
    anchor, step = expand(counts)
    points = path.at(distance[anchor] + gaps[anchor] * step / counts[anchor])
    points[step == 0] = path.points[anchors]
    return points, line[anchor], np.where(step == 0, rank[anchor], PLAIN)


def _trace(lines: Objects, size: SizeField) -> _Path:
    segments, line = segments_of(lines)
    # A segment of no length stands for the last vertex of each line.
    last = np.flatnonzero(np.append(line[1:] != line[:-1], True))
    segments = np.insert(segments, last + 1, segments[last][:, [1, 1]], axis=0)
    line = np.insert(line, last + 1, line[last])
    drawn = np.ones(len(line), bool)
    while True:
        lengths = norm(segments[:, 1] - segments[:, 0]) / size(segments.mean(axis=1))
        counts = np.where(lengths > 1, np.minimum(np.ceil(lengths), 8), 1).astype(int)
        if (counts == 1).all():
            break
        whole, step = expand(counts)
        ends = [point_at(segments[whole], (step + end) / counts[whole]) for end in (0, 1)]
        segments, line, drawn = np.stack(ends, axis=1), line[whole], drawn[whole] & (step == 0)
    distance = np.cumsum(lengths) - lengths + 2 * line
    return _Path(segments[:, 0], line, distance, np.flatnonzero(drawn))


def _anchors(path: _Path, pinned: Floats, gentle: float) -> tuple[Integers, Integers]:
    """The drawn vertices that stay, as indices into the path, and their ranks."""
    points, line = path.points[path.drawn], path.line[path.drawn]
    distance = path.distance[path.drawn]
    first, last = np.searchsorted(line, line), np.searchsorted(line, line, "right") - 1
    index = np.arange(len(points))
    before, after = np.maximum(index - 1, first), np.minimum(index + 1, last)
    fixed = (index == first) | (index == last) | np.isin(as_complex(points), as_complex(pinned))

    bend = angle_between(points - points[before], points[after] - points)
    longer = np.maximum(distance - distance[before], distance[after] - distance)
    # A gentle bend between short segments is part of a curve, and no better than its other points.
    kinked = (longer >= _SHORTEST) & (bend > np.where(longer > 5, _STRAIGHT, gentle))
    behind = path.at(np.maximum(distance - 0.5, distance[first]))
    ahead = path.at(np.minimum(distance + 0.5, distance[last]))
    turn = angle_between(points - behind, ahead - points)
    wanted = np.flatnonzero(fixed | (turn > _SHARP) | kinked)

    in_a_row = np.column_stack([distance[wanted], np.zeros(len(wanted))])
    importance = np.where(fixed, 10, turn)[wanted]
    stays = thin(in_a_row, np.full(len(wanted), _SHORTEST), importance) == np.arange(len(wanted))
    kept = wanted[stays | fixed[wanted]]
    return path.drawn[kept], np.where(fixed[kept], PINNED, CORNER)


def thin(points: Floats, radius: Floats, importance: np.ndarray) -> Integers:
    """For each point the one that takes its place, so that none left is within another's radius."""
    shapes = shapely.points(points)
    a, b = shapely.STRtree(shapes).query(shapes, "dwithin", radius)
    distance = norm(points[a] - points[b])
    close = (a != b) & (distance <= radius[b])
    a, b, distance = a[close], b[close], distance[close]
    # Ties are broken in a scattered order: in a row, each round would settle only one point.
    scattered = (np.arange(len(points)) * 0.618033988749895) % 1
    order = np.argsort(np.lexsort((scattered, importance)))
    stays = _independent_set(a, b, order)
    heir = np.arange(len(points))
    options = np.flatnonzero(~stays[a] & stays[b])
    nearest = options[first_of_each(a[options], distance[options])]
    heir[a[nearest]] = b[nearest]
    return heir


def _independent_set(a: Integers, b: Integers, order: Integers) -> Booleans:
    """The points that a greedy choice from the highest `order` down would keep, of rivals a, b."""
    stays, undecided = np.zeros(len(order), bool), np.ones(len(order), bool)
    while undecided.any():
        wins = undecided.copy()
        wins[a[undecided[b] & (order[b] > order[a])]] = False
        stays |= wins
        undecided &= ~wins
        undecided[a[wins[b]]] = False
    return stays
