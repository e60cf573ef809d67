"""A value between gauges: linear in distance along a river, and constant beyond the last."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from valleyflow.case.columns import require
from valleyflow.case.values.fields import Field, gathered
from valleyflow.case.values.maps import Smooth
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.errors import InputError
from valleyflow.common.planar import along, as_complex, as_lines, norm, segments_of, simple_parts
from valleyflow.readers.features import LINE, POINT, Features

_NEAR_MISS = 1e-3


@dataclass(eq=False)
class GaugedValue(Smooth):
    """`series` has a column for each gauge. A blank gauge makes blanks as far as the next ones.

    Distance is taken along `course`, or the lines in hand, or else from gauge to gauge in order.
    """

    gauges: Features
    series: Value
    course: Features | None

    def at(self, sites: Sites) -> Field:
        stations = Sites.of(self.gauges)
        repeated = pd.Series(as_complex(stations.points)).duplicated().to_numpy()
        require(self.gauges.table, ~repeated, "is at the same place as an earlier gauge. Keep one.")
        course = self.course or sites.features
        if course is not None and course.dimension == LINE:
            lines = course.geometry
        elif len(stations) > 1:
            lines = np.array([shapely.LineString(stations.points)])
        else:
            raise InputError(f"{self.gauges.table.name} has one gauge. Use its series by column.")
        distance = shapely.distance(self.gauges.geometry, shapely.union_all(lines))
        complaint = "is farther from the river than the river is long. Check its coordinates."
        require(self.gauges.table, distance < shapely.length(lines).sum(), complaint)
        return gathered(_weights(lines, stations.points, sites.points), self.series.at(stations))


def _weights(lines: Objects, gauges: Floats, points: Floats) -> sparse.csr_array:
    """Interpolate as a potential spreads through wires, which holds where rivers join as well."""
    count = len(gauges)
    wires = _network(lines, np.vstack([gauges, points]))
    part = csgraph.connected_components(wires, directed=False)[1]
    free = count + np.flatnonzero(np.isin(part[count:], part[:count]))
    weights = np.zeros((wires.shape[0], count))
    # A line that reaches no gauge follows the nearest.
    weights[count + np.arange(len(points)), KDTree(gauges).query(points)[1]] = 1
    laplacian = csgraph.laplacian(wires).tocsr()[free]
    weights[free] = splu(laplacian[:, free].tocsc()).solve(-laplacian[:, :count].toarray())
    weights = weights[count : count + len(points)]
    weights[weights < 1e-5] = 0
    return sparse.csr_array(weights / weights.sum(axis=1, keepdims=True))


def _joined(lines: Objects) -> shapely.Geometry:
    """Lines that meet where they cross, and where an end just misses another line."""
    parts = simple_parts(shapely.line_merge(shapely.union_all(lines)), LINE)[0]
    ends, own = simple_parts(shapely.boundary(parts), POINT)
    reach = _NEAR_MISS * np.hypot(*np.ptp(shapely.total_bounds(parts).reshape(2, 2), axis=0))
    end, other = shapely.STRtree(parts).query(ends, "dwithin", reach)
    end, other = np.compress(own[end] != other, [end, other], axis=1)
    # A tie goes a little too far, so that it surely crosses.
    ties, _ = segments_of(shapely.shortest_line(ends[end], parts[other]))
    ties[:, 1] += 0.01 * (ties[:, 1] - ties[:, 0])
    return shapely.union_all(np.append(parts, as_lines(ties)), grid_size=1e-6 * reach)


def _network(lines: Objects, points: Floats) -> sparse.csr_array:
    """1 / distance between neighbours along the lines: the points first, then the vertices."""
    segments, _ = segments_of(simple_parts(_joined(lines), LINE)[0])
    nearest = shapely.STRtree(as_lines(segments)).nearest(shapely.points(points))
    vertex = len(points) + np.unique(as_complex(segments).ravel(), return_inverse=True)[1]
    segment = np.r_[np.repeat(np.arange(len(segments)), 2), nearest]
    fraction = np.r_[
        np.tile([0, 1], len(segments)), along(segments[nearest], points).clip(1e-12, 1 - 1e-12)
    ]
    order = np.lexsort((fraction, segment))
    segment = segment[order]
    fraction = fraction[order]
    stop = np.r_[vertex, np.arange(len(points))][order]
    link = np.flatnonzero(np.diff(segment) == 0)
    lengths = norm(segments[:, 1] - segments[:, 0])
    distance = np.maximum(np.diff(fraction)[link] * lengths[segment[link]], 1e-9 * lengths.sum())
    wires = sparse.csr_array((1 / distance, (stop[link], stop[link + 1])), (stop.max() + 1,) * 2)
    return wires + wires.T
