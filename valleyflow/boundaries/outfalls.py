"""Where the water of drains, lakes, streams and diversions goes next: to a stream, lake or channel.

Each of these hands on a transfer with a rate for each of its own places. Whatever takes that water
has a matrix, by the transfer's name, that turns those rates into inflows at its places.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from valleyflow.boundaries.base import Boundary
from valleyflow.boundaries.lakes.lake import PlacedLakes
from valleyflow.boundaries.streams import drainage
from valleyflow.boundaries.streams.diversions import read_labels
from valleyflow.boundaries.transfers import STREAM_OUTFLOW, Feeds, outflow_of
from valleyflow.case.values.columns import indices_of
from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import InputError, gather_each, quoted_list, suggest, under_key
from valleyflow.mesh.basin import Basin

if TYPE_CHECKING:
    from valleyflow.boundaries.streams.network import StreamNetwork

# In metres: reaches whose distances differ by less than this are equally near.
_TIE = 1e-4


@dataclass(frozen=True)
class Outfalls:
    """The feeds of the streams' stations, of each boundary of lakes, and of the channels."""

    to_streams: Feeds = field(default_factory=dict)
    to_lakes: dict[str, Feeds] = field(default_factory=dict)
    to_channels: Feeds = field(default_factory=dict)

    @property
    def all(self) -> list[Feeds]:
        """The feeds of everything that takes water."""
        return [self.to_streams, *self.to_lakes.values(), self.to_channels]

    def takes(self, transfer: str) -> bool:
        """Return whether anything takes some of a transfer."""
        return any(transfer in feeds for feeds in self.all)


class _Receivers(NamedTuple):
    """The reaches and the lakes. Their `place` counts the stations first, and then all lakes."""

    place: Integers
    shape: Objects
    size: Floats
    name: Objects
    key: Objects
    boundary: Objects


def build_outfalls(
    basin: Basin, boundaries: list[Boundary], streams: "StreamNetwork | None"
) -> Outfalls:
    """Follow each `to` of the boundaries and diversions, and the streams that end in lakes."""
    lakes = [each for each in boundaries if isinstance(each, PlacedLakes)]
    sending = [each for each in boundaries if getattr(each.entry, "to", None) is not None]
    if not (lakes or sending or basin.files.settings.channel):
        return Outfalls()
    stations = len(streams.line) if streams else 0
    edges = np.cumsum([0, stations, *(len(each.beds.names) for each in lakes)])
    receivers = _receivers(streams, lakes, stations)
    matrices = gather_each(partial(_destinations, basin, receivers, edges[-1]), sending)
    feeds = {outflow_of(each.name): matrix for each, matrix in zip(sending, matrices, strict=True)}
    to_channels: Feeds = {}
    if streams:
        feeds[STREAM_OUTFLOW], to_channels = _stream_outfalls(basin, streams, receivers, edges[-1])
    _refuse_loops(streams, lakes, feeds, edges)
    by_taker: dict[int, Feeds] = defaultdict(dict)
    for name, matrix in feeds.items():
        for taker in range(len(edges) - 1):
            if (own := matrix[edges[taker] : edges[taker + 1]]).nnz:
                by_taker[taker][name] = own
    to_lakes = {each.name: by_taker[taker] for taker, each in enumerate(lakes, 1)}
    return Outfalls(by_taker[0], to_lakes, to_channels)


def _receivers(
    streams: "StreamNetwork | None", lakes: list[PlacedLakes], stations: int
) -> _Receivers:
    nothing = np.empty(0, object)
    groups = [_Receivers(np.empty(0, int), nothing, np.empty(0), nothing, nothing, nothing)]
    if streams:
        lines = streams.lines
        points = np.vstack([stream.placement.sites.points for stream in lines.streams])
        lengths = np.concatenate([stream.placement.measure for stream in lines.streams])
        labels = (each[lines.line] for each in (lines.names, lines.keys, lines.setting("name")))
        groups.append(_Receivers(streams.kinds.reaches, shapely.points(points), lengths, *labels))
    for each in lakes:
        names = each.beds.names
        places = stations + np.arange(len(names))
        owner = np.full(len(names), each.name, object)
        groups.append(_Receivers(places, each.polygons, np.ones(len(names)), names, names, owner))
        stations += len(names)
    return _Receivers._make(map(np.concatenate, zip(*groups, strict=True)))


def _destinations(
    basin: Basin, receivers: _Receivers, places: int, boundary: Boundary
) -> sparse.csr_array:
    """Return the matrix from a drain's sites, or from some lakes, to the places that they feed."""
    key = f"boundary.{boundary.name}.to"
    placement = boundary.placement
    labels = read_labels(getattr(boundary.entry, "to", None), placement.features, key)
    labels = labels[placement.feature]
    shapes = shapely.points(placement.sites.points)
    if isinstance(boundary, PlacedLakes):
        labels = labels[np.unique(boundary.lake, return_index=True)[1]]
        shapes = boundary.polygons
    with under_key(key):
        return _to_nearest(basin, receivers, places, labels, shapes)


def _to_nearest(
    basin: Basin, receivers: _Receivers, places: int, labels: Objects, shapes: Objects
) -> sparse.csr_array:
    """Send each source to the nearest of the receivers that its label names. Ties share it."""
    matrix = sparse.csr_array((places, len(labels)))
    for label in pd.unique(labels[labels != ""]):
        sources = np.flatnonzero(labels == label)
        named = _named(receivers, label)
        tree = shapely.STRtree(receivers.shape[named])
        _, distance = tree.query_nearest(shapes[sources], return_distance=True, all_matches=False)
        margin = _TIE / basin.files.frame().metres
        source, near = tree.query(shapes[sources], "dwithin", distance + margin)
        size = receivers.size[named[near]]
        shares = size / np.bincount(source, size)[source]
        where = receivers.place[named[near]], sources[source]
        matrix += sparse.csr_array((shares, where), matrix.shape)
    return matrix


def _named(receivers: _Receivers, label: str) -> Integers:
    """Return the reaches of a line, or a lake, or else all those of a boundary."""
    for names in (receivers.key, receivers.name, receivers.boundary):
        found = np.flatnonzero(indices_of(names, [label]) == 0)
        if len(owners := pd.unique(receivers.boundary[found])) > 1:
            raise InputError(f"'{label}' is in both {quoted_list(owners)}. Rename one of them.")
        if len(found):
            return found
    known = pd.unique(np.r_[receivers.name, receivers.boundary])
    raise InputError(
        f"'{label}' is no routed stream or lake in the domain. {suggest(label, known)}"
    )


def _stream_outfalls(
    basin: Basin, streams: "StreamNetwork", receivers: _Receivers, places: int
) -> tuple[sparse.csr_array, Feeds]:
    """Return the matrix from the stations to the lakes, and the feeds of the channels."""
    stations = len(streams.line)
    lakes = _Receivers._make(column[receivers.place >= stations] for column in receivers)
    from_stations = sparse.eye_array(stations, format="csr")
    points = streams.kinds.diversions
    labels = np.concatenate([np.empty(0, object), *(entry.to for entry in streams.diversions)])
    labels[streams.stations.branch[points] >= 0] = ""
    channels = [entry.name for entry in basin.files.settings.channel]
    channel = indices_of(labels, channels)
    fed = np.flatnonzero(channel >= 0)
    where = channel[fed], points[fed]
    to_channels = sparse.csr_array((np.ones(len(fed)), where), (len(channels), stations))
    labels[fed] = ""
    headgates = np.vstack([np.empty((0, 2)), *(entry.points for entry in streams.diversions)])
    with under_key("diversion"):
        diverted = _to_nearest(basin, lakes, places, labels, shapely.points(headgates))
    outlets = np.flatnonzero(streams.lines.into < 0)
    mouths = drainage.end_of(streams.lines.geometry[outlets])
    outlet, lake = shapely.STRtree(lakes.shape).query_nearest(
        mouths, streams.lines.snap, all_matches=False
    )
    where = lakes.place[lake], streams.kinds.ends[outlets[outlet]]
    ending = sparse.csr_array((np.ones(len(lake)), where), (places, stations))
    feeds = {STREAM_OUTFLOW: to_channels} if len(fed) else {}
    return (diverted @ from_stations[points] + ending).tocsr(), feeds


def _refuse_loops(
    streams: "StreamNetwork | None", lakes: list[PlacedLakes], feeds: Feeds, edges: Integers
) -> None:
    """Raise an InputError if a lake's outflow would come back to it."""
    every = sparse.eye_array(edges[-1], format="csr")
    graph = sparse.csr_array(every.shape)
    if streams:
        graph += feeds[STREAM_OUTFLOW] @ every[: edges[1]]
        for following in (streams.stations.below, streams.stations.branch):
            source = np.flatnonzero(following >= 0)
            graph += every[following[source]].T @ every[source]
    for each, first, last in zip(lakes, edges[1:], edges[2:], strict=False):
        if outflow_of(each.name) in feeds:
            graph += feeds[outflow_of(each.name)] @ every[first:last]
    group = (
        csgraph.connected_components(graph, connection="strong")[1] if lakes else np.empty(0, int)
    )
    is_looped = (np.bincount(group)[group] > 1) | (graph.diagonal() > 0)[: len(group)]
    for each, first, last in zip(lakes, edges[1:], edges[2:], strict=False):
        with under_key(f"boundary.{each.name}.to"):
            if is_looped[first:last].any():
                names = quoted_list(each.beds.names[is_looped[first:last]])
                raise InputError(
                    f"the outflow of {names} would come back to it. Name the line that leaves it."
                )
