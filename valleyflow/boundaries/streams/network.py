"""The network of a case's routed streams, which gives their process for any step."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.aquifer.convertible import ConvertibleLayers
from valleyflow.boundaries.base import Boundary
from valleyflow.boundaries.streams.diversions import Diversion, districts_of, districts_on_demand
from valleyflow.boundaries.streams.gauges import Gauges
from valleyflow.boundaries.streams.lines import StreamLines
from valleyflow.boundaries.streams.process import StreamRouting
from valleyflow.boundaries.streams.routing import Stations, StationValues
from valleyflow.boundaries.streams.stream import StreamBed
from valleyflow.boundaries.transfers import DEMAND, RUNOFF, STREAMS, Feeds
from valleyflow.case.values import Field
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import Span
from valleyflow.fem.solution import Transfers


class StationKinds(NamedTuple):
    """The stations of each kind. At one place on a line they come in this order.

    There is a head and an end for each line, and a reach for each site of each stream.
    """

    heads: Integers
    junctions: Integers
    reaches: Integers
    diversions: Integers
    gauges: Integers
    ends: Integers


@dataclass(frozen=True)
class StreamNetwork:
    """The `stations` on the streams' `lines`. `line` has the line of each station.

    `friction` is the factor on each reach's own that gives it the case's units, and a slope if it
    has none. `inflows` has a field for each stream, with a place for each of its lines.
    """

    lines: StreamLines
    stations: Stations
    kinds: StationKinds
    line: Integers
    friction: Floats
    inflows: list[Field]
    diversions: list[Diversion]
    gauges: Gauges | None

    def routing(
        self,
        span: Span,
        beds: list[StreamBed],
        transfers: Transfers,
        demand: Floats,
        layers: ConvertibleLayers | None,
    ) -> StreamRouting:
        """Return the process for one step. `demand` is each district's for surface water."""
        kinds = self.kinds
        bed_sizes = [len(bed.cells) for bed in beds]
        points = [len(entry.points) for entry in self.diversions]
        cell = np.full(len(self.line), -1)
        cell[kinds.reaches] = np.concatenate([bed.cells for bed in beds])
        conductance, bed, bed_bottom, friction = (
            self._at(kinds.reaches, (getattr(bed, name) for bed in beds), bed_sizes)
            for name in ("conductance", "bed", "bed_bottom", "friction")
        )
        inflows = (field.mean(*span) for field in self.inflows)
        inflow = self._at(kinds.heads, inflows, np.bincount(self.lines.stream))
        inflow += sum(each.rate for each in transfers.values() if each.destination == STREAMS)
        requests = (self._request(entry, span, demand) for entry in self.diversions)
        minimum_flows = (entry.minimum_flow.mean(*span) for entry in self.diversions)
        values = StationValues(
            cell,
            conductance,
            bed,
            bed_bottom,
            friction * self.friction,
            inflow,
            self._at(kinds.diversions, requests, points),
            self._at(kinds.diversions, minimum_flows, points),
        )
        base = layers.base[cell // layers.count] if layers else np.full(len(cell), -np.inf)
        supply_land = districts_of(self.diversions) >= 0
        return StreamRouting(
            self.stations, values, beds, kinds.reaches, kinds.diversions, supply_land, base
        )

    def links_to_land(self, districts: int) -> tuple[Feeds, Feeds]:
        """Return the feeds and the requests for a root zone that is solved with the streams."""
        on_demand = np.concatenate(
            [np.empty(0, bool), *(np.full(len(e.points), e.rate is None) for e in self.diversions)]
        )
        district = districts_on_demand(self.diversions)
        shares = 1 / np.bincount(district)[district], (self.kinds.diversions[on_demand], district)
        requests = sparse.csr_array(shares, (len(self.line), districts))
        return {RUNOFF: sparse.eye_array(len(self.line), format="csr")}, {DEMAND: requests}

    def stations_of(self, boundary: Boundary) -> Integers:
        """Return the stations of a boundary's sites, or none if it is no stream."""
        own = np.array([stream is boundary for stream in self.lines.streams])
        return self.kinds.reaches[own[self.lines.stream[self.lines.line]]]

    def _at(self, stations: Integers, parts: Iterable[Floats], sizes: Iterable[int]) -> Floats:
        """Return an array over all stations, with some parts at the listed ones and else zero."""
        whole = np.zeros(len(self.line))
        whole[stations] = np.concatenate([np.empty(0), *map(np.broadcast_to, parts, sizes)])
        return whole

    def _request(self, entry: Diversion, span: Span, demand: Floats) -> Floats:
        if entry.rate is not None:
            return entry.rate.mean(*span)
        points_of_district = np.bincount(districts_on_demand(self.diversions))
        return demand[entry.district] / points_of_district[entry.district]
