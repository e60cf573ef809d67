"""A model that is ready to solve, and the equations that it gives for any step."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from valleyflow.aquifer.assembly import Aquifer
from valleyflow.aquifer.intakes import Intakes, WellIntakes
from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.withdrawals import Withdrawals
from valleyflow.boundaries.base import Boundary
from valleyflow.boundaries.drain import Drain, DrainDischarge, DrainLaw
from valleyflow.boundaries.interbeds import Interbeds
from valleyflow.boundaries.lakes.balance import LakeBalance
from valleyflow.boundaries.outfalls import Outfalls
from valleyflow.boundaries.streams.stream import StreamBed
from valleyflow.boundaries.transfers import STREAM_OUTFLOW, outflow_of
from valleyflow.case.files import CaseFiles
from valleyflow.case.schedule import Schedule
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import STEADY_SPAN, Span
from valleyflow.common.units import FLOW, VOLUME
from valleyflow.fem.cascade import Cascade
from valleyflow.fem.process import Process, Term
from valleyflow.fem.solution import HEAD, STORAGE, State
from valleyflow.fem.step import Equations
from valleyflow.fem.terms import CellTerm, GivenFlow, hold_each_cell_once
from valleyflow.mesh.case_mesh import CaseMesh
from valleyflow.mesh.footprint import Footprint
from valleyflow.rootzone.balance.variables import PUMPING, RECHARGE, UPTAKE
from valleyflow.rootzone.channel_routing import ChannelRouting
from valleyflow.rootzone.channels import Conveyance
from valleyflow.rootzone.coupling import CoupledRootZone, LandStresses

if TYPE_CHECKING:
    from valleyflow.boundaries.streams.network import StreamNetwork
    from valleyflow.boundaries.streams.process import StreamRouting


class Stresses(NamedTuple):
    """The mean stresses of an interval: the `terms` of the boundaries and the root zone.

    `land` has the rest of the root zone's rates, and `streams` routes water over the streams' beds.
    If streams feed any channel, `channels` stands for the terms of all the channels' seepage.
    """

    terms: list[CellTerm]
    land: LandStresses | None
    streams: "StreamRouting | None"
    channels: ChannelRouting | None = None


@dataclass(frozen=True)
class Model:
    """All that determines the heads and flows of a case. It knows nothing of outputs.

    The heads of the `initial_state` are NaN in the layers that start from the steady state.
    `intakes` describes the wells whose pumping follows the water table, by their footprints.
    """

    files: CaseFiles
    meshed: CaseMesh
    schedule: Schedule | None
    layers: Layers
    aquifer: Aquifer
    initial_state: State
    boundaries: list[Boundary]
    intakes: dict[Footprint, Intakes]
    streams: "StreamNetwork | None"
    outfalls: Outfalls
    conveyance: Conveyance
    root_zone: CoupledRootZone | None
    head_tolerance: float

    @property
    def span(self) -> Span:
        """The first and the last instant of the run, which are infinite for a steady state."""
        return self.schedule.span if self.schedule else STEADY_SPAN

    @property
    def periods(self) -> int:
        """The number of periods. A steady state has one."""
        return self.schedule.periods if self.schedule else 1

    @property
    def initial_head(self) -> Floats:
        """The heads at the start, shaped (nodes, layers)."""
        return self.initial_state[HEAD].reshape(self.aquifer.matrix.shape)

    @property
    def components(self) -> list[str]:
        """The names in the aquifer's budget, in the order in which they are written."""
        root_zone = [RECHARGE, PUMPING] if self.root_zone else []
        root_zone += [UPTAKE] if self.root_zone and self.root_zone.has_uptake else []
        return [*(boundary.name for boundary in self.boundaries), *root_zone, STORAGE]

    @property
    def storage_components(self) -> list[str]:
        """Those of the components that are storage: the layers' own, and then any interbeds."""
        clays = [each.name for each in self.boundaries if isinstance(each.entry, Interbeds)]
        return [STORAGE, *clays]

    @property
    def subsides(self) -> bool:
        """Whether there is clay that can compact."""
        return len(self.storage_components) > 1 and self.schedule is not None

    @property
    def volume_unit(self) -> str:
        """The unit of the budgets, which in a steady run are rates."""
        return self.files.units().unit_name(VOLUME if self.schedule else FLOW)

    def stresses(self, start: float, end: float) -> Stresses:
        """Return the mean stresses between two instants."""
        terms = [term for boundary in self.boundaries for term in boundary.terms(start, end)]
        hold_each_cell_once(terms)
        for term in terms:
            if isinstance(term, LakeBalance):
                term.feeds = self.outfalls.to_lakes[term.component]
        land = self.root_zone.stresses(start, end) if self.root_zone else None
        terms += land.terms if land else []
        if self.streams is None:
            return Stresses(terms, land, None)
        beds = [term for term in terms if isinstance(term, StreamBed)]
        transfers = land.transfers if land else {}
        demand = land.demand if land else np.empty(0)
        layers = self.aquifer.convertible
        streams = self.streams.routing((start, end), beds, transfers, demand, layers)
        streams.feeds = self.outfalls.to_streams
        if land and land.response:
            runoff, streams.requests = self.streams.links_to_land(len(demand))
            streams.feeds = streams.feeds | runoff
        if not self.outfalls.to_channels:
            return Stresses(terms, land, streams)
        names = self.conveyance.budgets
        seepage = [t for t in terms if isinstance(t, GivenFlow) and t.component in names]
        feed = self.outfalls.to_channels[STREAM_OUTFLOW]
        channels = self.conveyance.routing((start, end), feed, seepage, len(demand))
        return Stresses([term for term in terms if term not in seepage], land, streams, channels)

    def equations(self, stresses: Stresses) -> Equations:
        """Return the terms for Newton's method, with each process before those that it feeds.

        This is the one place that lists the coupled processes.
        """
        layers = self.aquifer.convertible
        given = [term for term in stresses.terms if isinstance(term, GivenFlow)]
        terms: list[Term] = [*self._discharges(stresses), *self._surface_water(stresses)]
        terms += stresses.land.processes if stresses.land else []
        apart = GivenFlow | StreamBed | LakeBalance
        terms += [term for term in stresses.terms if not isinstance(term, apart)]
        for footprint, intakes in self.intakes.items():
            terms.append(WellIntakes([t for t in given if t.footprint is footprint], intakes))
        given = [term for term in given if term.footprint not in self.intakes]
        if layers or any(term.makeup for term in given):
            terms.append(Withdrawals(given, layers, self.initial_head.size))
        else:
            terms += given
        if layers:
            from valleyflow.aquifer.obtuse_flow import ObtuseFlow  # These load Numba.
            from valleyflow.aquifer.water_table import WaterTable

            terms += [ObtuseFlow(layers, layers.obtuse)] if layers.obtuse else []
            terms.append(WaterTable(layers, terms))
        return Equations(terms, stresses.land.transfers if stresses.land else {})

    def _discharges(self, stresses: Stresses) -> Iterator[Process]:
        """Yield a process for each drain whose water enters a stream or a lake."""
        for boundary in self.boundaries:
            if isinstance(boundary.entry, Drain) and self.outfalls.takes(outflow_of(boundary.name)):
                laws = [term for term in stresses.terms if term.component == boundary.name]
                yield DrainDischarge(cast(list[DrainLaw], laws))

    def _surface_water(self, stresses: Stresses) -> list[Process]:
        """Return the streams, lakes, channels and land, as a cascade if any feeds an earlier."""
        lakes = [term for term in stresses.terms if isinstance(term, LakeBalance)]
        land = stresses.land.response if stresses.land else None
        members = [each for each in (stresses.streams, *lakes, stresses.channels, land) if each]
        feeds_back = any(self.outfalls.takes(outflow_of(each.component)) for each in lakes)
        return [Cascade(members)] if feeds_back or (land and stresses.streams) else list(members)

    def describe(self, cell: int) -> str:
        """Return the place and the layer of a cell, for a message."""
        node, layer = divmod(cell, len(self.layers))
        x, y = self.meshed.mesh.nodes[node]
        return f"x = {x:.1f}, y = {y:.1f} in layer {layer + 1}"
