"""Building the network of stations from the streams' lines, diversions and gauges."""

from functools import partial

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from valleyflow.boundaries.base import Boundary
from valleyflow.boundaries.lakes.lake import PlacedLakes
from valleyflow.boundaries.streams import drainage, routing
from valleyflow.boundaries.streams.diversions import Diversion
from valleyflow.boundaries.streams.gauges import read_gauges
from valleyflow.boundaries.streams.inflows import read_inflow
from valleyflow.boundaries.streams.lines import StreamLines, read_lines, stream_keys
from valleyflow.boundaries.streams.network import StationKinds, StreamNetwork
from valleyflow.boundaries.streams.stream import Stream
from valleyflow.case.files import CaseFiles
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Field
from valleyflow.case.values.columns import indices_of, look_up
from valleyflow.case.values.records import read_rating
from valleyflow.common.arrays import Floats, Integers, first_of_each
from valleyflow.common.errors import (
    InputError,
    Problem,
    gather_all,
    gather_each,
    quoted_list,
    under_key,
)
from valleyflow.common.units import Units
from valleyflow.mesh.basin import Basin

LEAST_SLOPE = 1e-5
# In metres from its stream: beyond these, a gauge or a diversion is doubtful, and then wrong.
_DOUBTFUL_GAP = 500
_WRONG_GAP = 50_000
# Some stations: the line of each, and its position along that line.
_Places = tuple[Integers, Floats]


def build_network(
    values: CaseValues, basin: Basin, boundaries: list[Boundary], diversions: list[Diversion]
) -> StreamNetwork:
    """Return the network of those boundaries that are streams."""
    files = values.files
    streams = [boundary for boundary in boundaries if isinstance(boundary.entry, Stream)]
    lakes = [boundary for boundary in boundaries if isinstance(boundary, PlacedLakes)]
    shores = np.concatenate([np.empty(0, object), *(each.polygons for each in lakes)])
    others = [name for each in lakes for name in (each.name, *each.beds.names)]
    others += [channel.name for channel in files.settings.channel]
    canals = np.concatenate([np.empty(0, object), *(entry.to for entry in diversions)])
    lines, gauges, inflows = gather_all(
        partial(read_lines, basin, values.span, streams, canals[canals != ""], shores),
        partial(read_gauges, values),
        partial(gather_each, partial(_read_inflow, values), streams),
    )
    _warn_of_repeated_inflows(values, lines, inflows)
    fed, diverting = _place_diversions(files, lines, diversions, others)
    gauge_points = gauges.points if gauges else np.empty((0, 2))
    gauged = _nearest(files, lines, gauge_points, "observations.gauges")
    line, below, branch, kinds = _chain(lines, diverting, fed, gauged)
    rating = np.full(len(line), -1)
    friction = np.zeros(len(line))
    rating[kinds.reaches], rows, curves = _ratings(files, lines)
    friction[kinds.reaches] = _friction(files.units(), lines)
    stations = routing.Stations(below, branch, rating, rows, curves)
    return StreamNetwork(lines, stations, kinds, line, friction, inflows, diversions, gauges)


def _chain(
    lines: StreamLines, diverting: _Places, fed: Integers, gauged: _Places
) -> tuple[Integers, Integers, Integers, StationKinds]:
    """Return each station's line, `below` and `branch`, in the order of their water, and kinds."""
    every = np.arange(len(lines.into))
    joining = np.flatnonzero(lines.into >= 0)
    joined = lines.into[joining]
    mouths = drainage.end_of(lines.geometry[joining])
    places = [
        (every, np.full(len(every), -np.inf)),
        (joined, shapely.line_locate_point(lines.geometry[joined], mouths)),
        (lines.line, lines.position),
        diverting,
        gauged,
        (every, np.full(len(every), np.inf)),
    ]
    line, position = map(np.concatenate, zip(*places, strict=True))
    kind = np.repeat(np.arange(len(places)), [len(on_lines) for on_lines, _ in places])
    kinds = StationKinds(*(np.flatnonzero(kind == each) for each in range(len(places))))
    along = np.lexsort((kind, position, line))
    below, branch = np.full((2, len(line)), -1)
    below[along[:-1]] = along[1:]
    below[kinds.ends] = -1
    below[kinds.ends[joining]] = kinds.junctions
    branch[kinds.diversions] = np.where(fed < 0, -1, kinds.heads[fed])
    order = routing.downstream_order(below, branch)
    if len(order) < len(line):
        raise InputError(_loop(lines, line, below, branch))
    renumbered = np.append(np.argsort(order), -1)
    kinds = StationKinds(*(renumbered[stations] for stations in kinds))
    return line[order], renumbered[below[order]], renumbered[branch[order]], kinds


def _loop(lines: StreamLines, line: Integers, below: Integers, branch: Integers) -> Problem:
    source = np.tile(np.arange(len(line)), 2)
    target = np.r_[below, branch]
    links = source[target >= 0], target[target >= 0]
    graph = sparse.csr_array((np.ones(len(links[0])), links), (len(line),) * 2)
    _, group = csgraph.connected_components(graph, connection="strong")
    looped = np.unique(line[group == np.argmax(np.bincount(group))])
    x, y = shapely.get_coordinates(drainage.end_of(lines.geometry[looped[0]]))[0]
    message = (
        f"water would go round in a loop through {quoted_list(lines.names[looped], 10)}, by way of "
        f"the end of {lines.describe(looped[0])} at x = {x:.0f}, y = {y:.0f}. Draw each line "
        'downstream, or say where each flows with downstream = { column = "..." }.'
    )
    return Problem(message, lines.key(looped[0]))


def _read_inflow(values: CaseValues, stream: Boundary) -> Field:
    return read_inflow(values, stream_keys(stream), stream.placement.features)


def _warn_of_repeated_inflows(values: CaseValues, lines: StreamLines, inflows: list[Field]) -> None:
    """A river that is drawn in pieces would get its one inflow at the head of every piece."""
    means = (field.mean(*values.span) for field in inflows)
    inflow = np.concatenate(list(map(np.broadcast_to, means, np.bincount(lines.stream))))
    same = (inflow == inflow[lines.into]) & (lines.stream == lines.stream[lines.into])
    again = lines.into[(lines.into >= 0) & (inflow > 0) & same]
    if len(again):
        values.files.warn(
            f"{lines.key(again[0], 'inflow')}: {quoted_list(lines.names[again])} takes the same "
            "inflow as a line that flows into it, so it enters more than once. If it should not, "
            "take it by a column or a key that only the uppermost line has."
        )


def _nearest(
    files: CaseFiles, lines: StreamLines, points: Floats, key: str, avoided: Integers | None = None
) -> _Places:
    """Return the nearest place on any line to each point, other than on its `avoided` line."""
    spots = shapely.points(points)
    distance = shapely.distance(spots[:, None], lines.geometry)
    if avoided is not None:
        distance[np.flatnonzero(avoided >= 0), avoided[avoided >= 0]] = np.inf
    line = distance.argmin(axis=1)
    gap = distance.min(axis=1) * files.frame().metres
    if gap.max(initial=0) > _DOUBTFUL_GAP:
        worst = np.argmax(gap)
        x, y = points[worst]
        where = f"x = {x:.0f}, y = {y:.0f} is {gap[worst]:,.0f} m from the nearest stream"
        if gap[worst] > _WRONG_GAP:
            raise InputError(
                Problem(f"the point at {where}. Move it, or state its file's crs.", key)
            )
        name = lines.names[line[worst]]
        files.warn(f"{key}: the point at {where}, '{name}', and is taken to be on it.")
    return line, shapely.line_locate_point(lines.geometry[line], spots)


def _place_diversions(
    files: CaseFiles, lines: StreamLines, diversions: list[Diversion], others: list[str]
) -> tuple[Integers, _Places]:
    """Return the line that each point of diversion feeds, or -1, and the place it takes from.

    `others` are the names of the lakes and channels that it may feed instead.
    """

    def fed_by(entry: Diversion) -> Integers:
        labels = lines.labels_for(entry.to[lines.knows(entry.to) & (entry.to != "")])
        known = ["", *others, *labels]
        what = "a line of any stream" + ", a lake or a channel" * bool(others)
        with under_key(f"diversion.{entry.name}.to"):
            wanted = look_up(entry.to, known, lambda n: entry.names[n], what)
        point, line = np.nonzero(wanted[:, None] == indices_of(labels, known))
        starts = drainage.start_of(lines.geometry[line])
        best = first_of_each(point, shapely.distance(shapely.points(entry.points[point]), starts))
        fed = np.full(len(entry.to), -1)
        fed[point[best]] = line[best]
        return fed

    fed = np.concatenate([np.empty(0, int), *gather_each(fed_by, diversions)])
    points = np.vstack([np.empty((0, 2)), *(entry.points for entry in diversions)])
    return fed, _nearest(files, lines, points, "diversion", fed)


def _ratings(files: CaseFiles, lines: StreamLines) -> tuple[Integers, Integers, Floats]:
    """Return each reach's curve or -1, the first row of each curve, and their flows and depths."""
    curve_of_line = np.full(len(lines.stream), -1)
    curves = [np.empty((0, 2))]
    for index, stream in enumerate(lines.streams):
        if stream_keys(stream).rating is None:
            continue
        own = np.intersect1d(np.flatnonzero(lines.stream == index), lines.line)
        with under_key(f"boundary.{stream.name}.rating"):
            table = files.table(stream_keys(stream).rating)
            labels = np.full(len(own), "", object)
            if table.has("name"):
                labels = lines.labels_for(table.labels("name"))[own]
            code, names = pd.factorize(labels)
            curve_of_line[own] = len(curves) - 1 + code
            read = partial(read_rating, files.units(), table, column="depth")
            curves += map(_from_dry, gather_each(read, names))
    return curve_of_line[lines.line], np.cumsum([len(curve) for curve in curves]), np.vstack(curves)


def _from_dry(rating: tuple[Floats, Floats]) -> Floats:
    """A stream with no flow has no depth, so that it can run dry without a jump."""
    flow, depth = (column[rating[0] > 0] for column in rating)
    if (np.diff(depth, prepend=0) < 0).any():
        raise InputError("has a depth below zero, or one that falls as the flow rises. Correct it.")
    return np.column_stack([np.r_[0, flow], np.r_[0, depth]])


def _friction(units: Units, lines: StreamLines) -> Floats:
    """Manning's formula holds in metres and seconds."""
    has_slope = np.array([stream.entry.gives("slope") for stream in lines.streams])[lines.stream]
    slope = np.where(has_slope, 1, np.maximum(lines.slope, LEAST_SLOPE))[lines.line]
    return (units.metres**2 / units.seconds / np.sqrt(slope)) ** 0.6 / units.metres
