"""The routed streams of a case: their stations, and what holds at each during a step."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from valleyflow.boundaries.placing import Boundary
from valleyflow.boundaries.streams import drainage, routing
from valleyflow.boundaries.streams.diversions import Diversion, joined
from valleyflow.boundaries.streams.gauges import Gauges, read_gauges
from valleyflow.boundaries.streams.lines import Lines, features_of, read_lines
from valleyflow.case.columns import indices_of, look_up
from valleyflow.case.scope import Context
from valleyflow.case.values.fields import Field, gathered
from valleyflow.case.values.records import read_rating
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers, Objects, first_of_each
from valleyflow.common.errors import InputError, Problem, gather_all, quoted_list, under_key
from valleyflow.common.units import FLOW
from valleyflow.fem.process import Streams
from valleyflow.fem.terms import Reaches
from valleyflow.rootzone.surface import Surface

# Stations at one place on a line come in this order.
KINDS = HEAD, JUNCTION, REACH, DIVERSION, GAUGE, END = range(6)
LEAST_SLOPE = 1e-5
_AWAY = "none"
# In metres from its stream: beyond these, a gauge or a diversion is doubtful, and then wrong.
_NEAR, _FAR = 500, 50_000


@dataclass(frozen=True)
class StreamNetwork:
    """`of_kind` lists the stations of each of the KINDS, and `line` has the line of each station.

    `friction` is the factor on each reach's own that gives it the case's units, and a slope if it
    has none. `runoff` takes a millimetre on each parcel to volumes at the stations.
    """

    lines: Lines
    stations: routing.Stations
    of_kind: list[Integers]
    line: Integers
    friction: Floats
    inflows: list[Field]
    diversions: list[Diversion]
    gauges: Gauges | None
    runoff: sparse.csr_array | None

    @property
    def gauged(self) -> Integers:
        return self.of_kind[GAUGE]

    def during(
        self, start: float, end: float, reaches: list[Reaches], runoff: Floats, demand: Floats
    ) -> Streams:
        """`runoff` comes to each station, and `demand` is each district's for surface water."""

        def on(kind: int, parts: Iterable[Floats | float], sizes: Iterable[int]) -> Floats:
            whole = np.zeros(len(self.line))
            spread = (np.broadcast_to(p, n) for p, n in zip(parts, sizes, strict=True))
            whole[self.of_kind[kind]] = np.concatenate([np.empty(0), *spread])
            return whole

        def of_reaches(name: str) -> Floats:
            return on(REACH, (getattr(t, name) for t in reaches), (len(t.cells) for t in reaches))

        cell = np.full(len(self.line), -1)
        cell[self.of_kind[REACH]] = np.concatenate([term.cells for term in reaches])
        inflows = (field.mean(start, end) for field in self.inflows)
        points = [len(entry.points) for entry in self.diversions]
        requests = (self._request(entry, start, end, demand) for entry in self.diversions)
        channel = routing.Channel(
            cell,
            of_reaches("conductance"),
            of_reaches("bed"),
            of_reaches("floor"),
            of_reaches("friction") * self.friction,
            on(HEAD, inflows, np.bincount(self.lines.stream)) + runoff,
            on(DIVERSION, requests, points),
            on(DIVERSION, (d.minimum_flow.mean(start, end) for d in self.diversions), points),
        )
        return Streams(self.stations, channel, self.of_kind[REACH], self.of_kind[DIVERSION])

    def stations_of(self, boundary: Boundary) -> Integers:
        """The stations of a boundary's sites, or none if it is no stream."""
        own = np.array([stream is boundary for stream in self.lines.streams])
        return self.of_kind[REACH][own[self.lines.stream[self.lines.line]]]

    def _request(self, entry: Diversion, start: float, end: float, demand: Floats) -> Floats:
        if entry.rate is not None:
            return entry.rate.mean(start, end)
        on_demand = [other for other in self.diversions if other.rate is None]
        return demand[entry.district] / np.bincount(joined(on_demand, "district"))[entry.district]


def build_streams(surface: Surface, streams: list[Boundary]) -> StreamNetwork:
    context, diversions = surface.context, surface.diversions()
    canals = joined(diversions, "to").astype(object)
    lines, gauges, inflows = gather_all(
        partial(read_lines, context, streams, canals[canals != ""]),
        partial(read_gauges, context),
        partial(gather_all, *(partial(_inflow, context, stream) for stream in streams)),
    )
    _warn_of_repeated_inflows(context, lines, inflows)
    fed, tapped = _place_diversions(context, lines, diversions)
    gauged = _nearest(
        context, lines, gauges.points if gauges else np.empty((0, 2)), "observations.gauges"
    )
    joins, every = np.flatnonzero(lines.into >= 0), np.arange(len(lines.into))
    mouths = drainage.end_of(lines.geometry[joins])
    places = [
        (every, np.full(len(every), -np.inf)),
        (lines.into[joins], shapely.line_locate_point(lines.geometry[lines.into[joins]], mouths)),
        (lines.line, lines.position),
        tapped,
        gauged,
        (every, np.full(len(every), np.inf)),
    ]
    line, below, branch, of_kind = _chain(lines, places, joins, fed)
    rating, friction = np.zeros((2, len(line)))
    of_reach, rows, curves = _ratings(context, lines)
    rating[of_kind[REACH]], friction[of_kind[REACH]] = of_reach + 1, _friction(context, lines)
    stations = routing.Stations(below, branch, rating.astype(np.intp) - 1, rows, curves)
    runoff = _runoff(surface, lines, of_kind[REACH], len(line))
    return StreamNetwork(
        lines, stations, of_kind, line, friction, inflows, diversions, gauges, runoff
    )


def _chain(
    lines: Lines, places: list[tuple[Integers, Floats]], joins: Integers, fed: Integers
) -> tuple[Integers, Integers, Integers, list[Integers]]:
    """Stations from the line and position of those of each kind, in the order of their water."""
    line, position = (np.concatenate(of) for of in zip(*places, strict=True))
    kind = np.repeat(KINDS, [len(of) for of, _ in places])
    of_kind, along = [np.flatnonzero(kind == k) for k in KINDS], np.lexsort((kind, position, line))
    below, branch = np.full((2, len(line)), -1)
    below[along[:-1]], below[of_kind[END]] = along[1:], -1
    below[of_kind[END][joins]] = of_kind[JUNCTION]
    branch[of_kind[DIVERSION]] = np.where(fed < 0, -1, of_kind[HEAD][fed])
    order = routing.downstream_order(below, branch)
    if len(order) < len(line):
        raise InputError(_loop(lines, line, below, branch))
    place = np.append(np.argsort(order), -1)
    return line[order], place[below[order]], place[branch[order]], [place[of] for of in of_kind]


def _loop(lines: Lines, line: Integers, below: Integers, branch: Integers) -> Problem:
    source, target = np.tile(np.arange(len(line)), 2), np.r_[below, branch]
    links = (source[target >= 0], target[target >= 0])
    graph = sparse.csr_array((np.ones(len(links[0])), links), (len(line),) * 2)
    group = csgraph.connected_components(graph, connection="strong")[1]
    looped = np.unique(line[group == np.argmax(np.bincount(group))])
    x, y = shapely.get_coordinates(drainage.end_of(lines.geometry[looped[0]]))[0]
    message = (
        f"water would go round in a loop through {quoted_list(lines.names[looped], 10)}, "
        f"by way of the end of {lines.describe(looped[0])} at x = {x:.0f}, y = {y:.0f}. Draw each line "
        'downstream, or say where each flows with downstream = { column = "..." }.'
    )
    return Problem(message, lines.key(looped[0]))


def _inflow(context: Context, stream: Boundary) -> Field:
    features, given = features_of(stream), stream.kind.entry.inflow
    heads = drainage.start_of(drainage.single_lines(features.geometry)[0])
    parameter = context.parameter(given, f"boundary.{stream.name}.inflow", Rule(FLOW, least=0))
    sites, key = Sites.of(features, heads), given.get("key") if isinstance(given, dict) else None
    if not key or not features.table.has(key):
        return parameter.at(sites)
    named = features.table.labels(key) != ""
    fed = np.flatnonzero(named | ~named.any())
    spreading = sparse.eye_array(len(sites), format="csc")[:, fed].tocsr()
    return gathered(spreading, parameter.at(sites.take(fed)))


def _warn_of_repeated_inflows(context: Context, lines: Lines, inflows: list[Field]) -> None:
    """A river that is drawn in pieces would get its one inflow at the head of every piece."""
    means = (field.mean(*context.reader.span) for field in inflows)
    inflow = np.concatenate(list(map(np.broadcast_to, means, np.bincount(lines.stream))))
    same = (inflow == inflow[lines.into]) & (lines.stream == lines.stream[lines.into])
    if len(again := lines.into[(lines.into >= 0) & (inflow > 0) & same]):
        context.files.warn(
            f"{lines.key(again[0], 'inflow')}: {quoted_list(lines.names[again])} takes "
            "the same inflow "
            "as a line that flows into it, so it enters more than once. If it should not, take it "
            "by a column or a key that only the uppermost line has."
        )


def _nearest(
    context: Context, lines: Lines, points: Floats, key: str, apart: Integers | None = None
) -> tuple[Integers, Floats]:
    """The line nearest to each point, unless it is the one to keep `apart`, and how far along."""
    spots = shapely.points(points)
    distance = shapely.distance(spots[:, None], lines.geometry)
    if apart is not None:
        distance[np.arange(len(apart)), apart] = np.where(apart < 0, distance[:, -1], np.inf)
    line, metres = distance.argmin(axis=1), context.files.frame().metres
    if (gap := distance.min(axis=1) * metres).max(initial=0) > _NEAR:
        (x, y), name = points[np.argmax(gap)], lines.names[line[np.argmax(gap)]]
        where = (
            f"the point at x = {x:.0f}, y = {y:.0f} is {gap.max():,.0f} m from the nearest stream"
        )
        if gap.max() > _FAR:
            raise InputError(Problem(f"{where}. Move it, or state its file's crs.", key))
        context.files.warn(f"{key}: {where}, '{name}', and is taken to be on it.")
    return line, shapely.line_locate_point(lines.geometry[line], spots)


def _place_diversions(
    context: Context, lines: Lines, diversions: list[Diversion]
) -> tuple[Integers, tuple[Integers, Floats]]:
    """The line that each diversion feeds, or -1, and the place that it takes from."""

    def fed_by(entry: Diversion) -> Integers:
        labels, fed = lines.labels_for(entry.to[entry.to != ""]), np.full(len(entry.to), -1)
        with under_key(f"diversion.{entry.name}.to"):
            known = ["", *labels]
            wanted = look_up(entry.to, known, lambda n: entry.names[n], "a line of any stream")
        point, line = np.nonzero(wanted[:, None] == indices_of(labels, known))
        starts = drainage.start_of(lines.geometry[line])
        best = first_of_each(point, shapely.distance(shapely.points(entry.points[point]), starts))
        fed[point[best]] = line[best]
        return fed

    fed = np.concatenate([np.empty(0, int), *gather_all(*(partial(fed_by, d) for d in diversions))])
    points = np.vstack([np.empty((0, 2)), *(entry.points for entry in diversions)])
    return fed, _nearest(context, lines, points, "diversion", fed)


def _ratings(context: Context, lines: Lines) -> tuple[Integers, Integers, Floats]:
    """The curve of each reach or -1, the first row of each curve, and their flows and depths."""
    of_line, curves = np.full(len(lines.stream), -1), [np.empty((0, 2))]
    for number, stream in enumerate(lines.streams):
        if stream.kind.entry.rating is None:
            continue
        own = np.intersect1d(np.flatnonzero(lines.stream == number), lines.line)
        with under_key(f"boundary.{stream.name}.rating"):
            table = context.files.table(stream.kind.entry.rating)
            named = table.has("name")
            labels = lines.labels_for(table.labels("name") if named else lines.keys)
            code, names = pd.factorize(labels[own] if named else np.full(len(own), "", object))
            read = partial(read_rating, context.files.units(), table, column="depth")
            of_line[own] = len(curves) - 1 + code
            curves += map(_from_dry, gather_all(*(partial(read, name) for name in names)))
    return of_line[lines.line], np.cumsum([len(curve) for curve in curves]), np.vstack(curves)


def _from_dry(rating: tuple[Floats, Floats]) -> Floats:
    """A stream with no flow has no depth, so that it can run dry without a jump."""
    flow, depth = (of[rating[0] > 0] for of in rating)
    if (np.diff(depth, prepend=0) < 0).any():
        raise InputError("has a depth below zero, or one that falls as the flow rises. Correct it.")
    return np.column_stack([np.r_[0, flow], np.r_[0, depth]])


def _friction(context: Context, lines: Lines) -> Floats:
    """Manning's formula holds in metres and seconds."""
    units = context.files.units()
    sloped = np.array([stream.kind.gives("slope") for stream in lines.streams])[lines.stream]
    slope = np.where(sloped, 1, np.maximum(lines.slope, LEAST_SLOPE))[lines.line]
    return (units.metres**2 / units.seconds / np.sqrt(slope)) ** 0.6 / units.metres


def _runoff(
    surface: Surface, lines: Lines, reaches: Integers, stations: int
) -> sparse.csr_array | None:
    """Land drains to the nearest reach, or the nearest on the line that it `drains_to`."""
    context = surface.context
    taking = np.array([s.kind.entry.takes_runoff for s in lines.streams])[lines.stream[lines.line]]
    if context.settings.rootzone is None or not taking.any():
        return None
    areas, land = surface.parcels().on_nodes().tocoo(), surface.land().features.table
    wanted = land.labels("drains_to") if land.has("drains_to") else np.full(len(land), "", object)
    labels: Objects = lines.labels_for(wanted[indices_of(wanted, ["", _AWAY]) < 0])
    known = ["", _AWAY, *pd.unique(labels[lines.line[taking]])]
    with under_key("rootzone.land"):
        where = partial(land.place, column="drains_to")
        target = look_up(wanted, known, where, "a line in the domain that takes runoff")
    (parcel, node), sites = areas.coords, np.flatnonzero(taking)
    target = target[surface.parcels().polygon[parcel]]
    points = np.vstack([stream.placement.sites.points for stream in lines.streams])[sites]
    # A third coordinate keeps the reaches of each name apart from all the others.
    group = np.r_[np.zeros(len(sites)), indices_of(labels[lines.line[sites]], known)]
    tree = KDTree(np.column_stack([np.tile(points, (2, 1)), 1e9 * group]))
    near = tree.query(np.column_stack([context.nodes().points[node], 1e9 * target]))[1]
    volume = areas.data * (target != known.index(_AWAY)) * 0.001 / context.files.units().metres
    places = reaches[sites[near % len(sites)]], parcel
    return sparse.csr_array((volume, places), (stations, areas.shape[0]))
