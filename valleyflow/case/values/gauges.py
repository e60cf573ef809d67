"""A value between gauges: linear in distance along a river, and constant beyond the last."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from valleyflow.case.values.columns import require
from valleyflow.case.values.fields import Field, apply_matrix
from valleyflow.case.values.maps import Smooth
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.errors import InputError
from valleyflow.common.planar import along, as_complex, as_lines, norm, segments_of, simple_parts
from valleyflow.readers.features import LINE, POINT, Features

# A line's end is joined to another line within this fraction of the network's extent.
_SNAP_FRACTION = 1e-3


@dataclass(eq=False)
class GaugedValue(Smooth):
    """A time series that is interpolated between `gauges`, each of which has a column of `series`.

    Distance is measured along `course` if it is given, or else along the lines to which the sites
    belong, or else straight from gauge to gauge in order. While a gauge is blank, so is the value
    as far as the neighbouring gauges.
    """

    gauges: Features
    series: Value
    course: Features | None

    def at(self, sites: Sites) -> Field:
        """Return the weighted mean of the gauges' series at each site."""
        stations = Sites.from_features(self.gauges)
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
        return apply_matrix(
            _weights(lines, stations.points, sites.points), self.series.at(stations)
        )


def _weights(lines: Objects, gauges: Floats, points: Floats) -> sparse.csr_array:
    """Return the weight of each gauge at each point, shaped (points, gauges).

    The weights solve Laplace's equation on the network of lines, with fixed values at the gauges.
    That is linear interpolation along a single river, and it also holds where rivers join.
    """
    count = len(gauges)
    graph = _inverse_distance_graph(lines, np.vstack([gauges, points]))
    component = csgraph.connected_components(graph, directed=False)[1]
    unknown = count + np.flatnonzero(np.isin(component[count:], component[:count]))
    weights = np.zeros((graph.shape[0], count))
    # A line that reaches no gauge follows the nearest one.
    nearest_gauge = KDTree(gauges).query(points)[1]
    weights[count + np.arange(len(points)), nearest_gauge] = 1
    laplacian = csgraph.laplacian(graph).tocsr()[unknown]
    weights[unknown] = splu(laplacian[:, unknown].tocsc()).solve(-laplacian[:, :count].toarray())
    weights = weights[count : count + len(points)]
    weights[weights < 1e-5] = 0
    return sparse.csr_array(weights / weights.sum(axis=1, keepdims=True))


def _join_lines(lines: Objects) -> shapely.Geometry:
    """Return the lines joined where they cross, and where an end just misses another line."""
    parts = simple_parts(shapely.line_merge(shapely.union_all(lines)), LINE)[0]
    ends, own_part = simple_parts(shapely.boundary(parts), POINT)
    extent = np.ptp(shapely.total_bounds(parts).reshape(2, 2), axis=0)
    tolerance = _SNAP_FRACTION * np.hypot(*extent)
    end, near_part = shapely.STRtree(parts).query(ends, "dwithin", tolerance)
    is_other = own_part[end] != near_part
    links, _ = segments_of(shapely.shortest_line(ends[end[is_other]], parts[near_part[is_other]]))
    # A link goes a little too far, so that it surely crosses.
    links[:, 1] += 0.01 * (links[:, 1] - links[:, 0])
    return shapely.union_all(np.append(parts, as_lines(links)), grid_size=1e-6 * tolerance)


def _inverse_distance_graph(lines: Objects, points: Floats) -> sparse.csr_array:
    """Return the symmetric matrix of 1 / distance between neighbours along the lines.

    Its nodes are the points, each moved to the nearest segment, and then the lines' vertices.
    """
    segments, _ = segments_of(simple_parts(_join_lines(lines), LINE)[0])
    nearest = shapely.STRtree(as_lines(segments)).nearest(shapely.points(points))
    point_fraction = along(segments[nearest], points).clip(1e-12, 1 - 1e-12)
    vertex = len(points) + np.unique(as_complex(segments).ravel(), return_inverse=True)[1]
    # List both ends of every segment and all the points, in order along each segment.
    segment = np.r_[np.repeat(np.arange(len(segments)), 2), nearest]
    fraction = np.r_[np.tile([0, 1], len(segments)), point_fraction]
    order = np.lexsort((fraction, segment))
    segment = segment[order]
    fraction = fraction[order]
    node = np.r_[vertex, np.arange(len(points))][order]
    link = np.flatnonzero(np.diff(segment) == 0)
    lengths = norm(segments[:, 1] - segments[:, 0])
    distance = np.maximum(np.diff(fraction)[link] * lengths[segment[link]], 1e-9 * lengths.sum())
    size = node.max() + 1
    one_way = sparse.csr_array((1 / distance, (node[link], node[link + 1])), (size, size))
    return one_way + one_way.T
