"""The entries in the budget of the whole basin: which water goes where, and in which zone.

The streams' part also holds the channels, and the districts' supply until the land takes it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from valleyflow.boundaries.drain import Drain
from valleyflow.boundaries.interbeds import Interbeds
from valleyflow.boundaries.lakes.lake import Lake, PlacedLakes
from valleyflow.boundaries.streams import drainage
from valleyflow.boundaries.streams.stream import Stream
from valleyflow.boundaries.transfers import (
    AQUIFER,
    DIVERSIONS,
    LAKES,
    LAND,
    OUTSIDE,
    RUNOFF,
    STREAM_OUTFLOW,
    STREAMS,
    Feeds,
    outflow_of,
)
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.calendar import STEADY_SPAN
from valleyflow.fem.solution import STORAGE
from valleyflow.mesh.footprint import Footprint
from valleyflow.postproc.budgets.land import channel_rates
from valleyflow.postproc.budgets.regions import Regions
from valleyflow.rootzone.balance.account import ratio
from valleyflow.rootzone.balance.variables import PUMPING, RECHARGE, RUN_TERMS, RUNOFF_TERMS, UPTAKE
from valleyflow.rootzone.channels import CHANNEL_TERMS
from valleyflow.rootzone.coupling import LandAreas
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import SolvedStep

_COUNTERPARTS = {Stream: STREAMS, Lake: LAKES, Interbeds: STORAGE}
_SHED = [RUN_TERMS.index(term) for term in RUNOFF_TERMS]


class Entry(NamedTuple):
    """The inflow to a `part` from its `counterpart`, and the outflow to it, shaped (2, zones)."""

    part: str
    component: str
    counterpart: str
    both_ways: Floats


def _net(part: str, component: str, counterpart: str, inflow: Floats) -> Entry:
    return Entry(part, component, counterpart, np.maximum([inflow, -inflow], 0))


def _taken(feeds: Feeds, transfer: str) -> Floats | float:
    """Return the share of each rate of a transfer that some feeds take."""
    return feeds[transfer].sum(axis=0) if transfer in feeds else 0.0


class BasinEntries:
    """Makes the entries of a model for some regions."""

    def __init__(self, model: Model, regions: Regions) -> None:
        self.model = model
        self.regions = regions
        outfalls = model.outfalls
        drains = [each.name for each in model.boundaries if isinstance(each.entry, Drain)]
        self._drains = [name for name in drains if outfalls.takes(outflow_of(name))]
        lakes = [each for each in model.boundaries if isinstance(each, PlacedLakes)]
        self._lakes = {each.name: self._shares(each.placement, each.lake) for each in lakes}

    def of_aquifer(self, volumes: dict[str, Floats]) -> Iterator[Entry]:
        """Yield the entries for the volumes in the aquifer's own budget."""
        model = self.model
        others = {
            each.name: _COUNTERPARTS.get(type(each.entry), OUTSIDE) for each in model.boundaries
        }
        others |= dict.fromkeys(model.conveyance.budgets, STREAMS)
        others = {RECHARGE: LAND, PUMPING: LAND, UPTAKE: LAND} | others
        for component, both_ways in volumes.items():
            if component not in self._drains:
                yield Entry(AQUIFER, component, others.get(component, STORAGE), both_ways)

    def of_step(self, step: SolvedStep) -> Iterator[Entry]:
        """Yield all the other entries, as rates."""
        yield from self._of_drains(step)
        yield from self._of_lakes(step)
        if self.model.streams:
            yield from self._of_streams(step)
        if self.model.conveyance.budgets:
            yield from self._of_channels(step)
        if self.model.root_zone:
            yield from self._of_land(step)

    def _shares(self, footprint: Footprint, group: Integers, groups: int = 0) -> Floats:
        """Return each zone's share of groups of a footprint's sites, shaped (zones, groups)."""
        summing = sparse.eye_array(max(groups, group.max() + 1), format="csr")[group]
        measures = (self.regions.of_sites(footprint) @ summing).toarray()
        totals = measures.sum(axis=0)
        measures[-1] += totals == 0  # What lies nowhere is in the last zone, the remainder.
        return measures / measures.sum(axis=0)

    def _onward(self, transfer: str) -> dict[str, Floats | float]:
        """Return the shares of a transfer that go to the streams, to the lakes, and away."""
        outfalls = self.model.outfalls
        shares = {
            STREAMS: _taken(outfalls.to_streams, transfer) + _taken(outfalls.to_channels, transfer),
            LAKES: sum(_taken(feeds, transfer) for feeds in outfalls.to_lakes.values()),
        }
        return shares | {OUTSIDE: np.round(1 - shares[STREAMS] - shares[LAKES], 12)}

    def _of_drains(self, step: SolvedStep) -> Iterator[Entry]:
        for name in self._drains:
            for counterpart, share in self._onward(outflow_of(name)).items():
                for flow in step.solution.flows_of(name):
                    sent = replace(flow, rate=flow.rate * share)
                    yield Entry(AQUIFER, name, counterpart, self.regions.of_flow(sent))

    def _of_lakes(self, step: SolvedStep) -> Iterator[Entry]:
        for name, in_zones in self._lakes.items():
            flows = step.solution.details[name, LAKES]
            yield _net(LAKES, "inflow", OUTSIDE, in_zones @ flows.inflow)
            yield _net(LAKES, "precipitation", OUTSIDE, in_zones @ flows.precipitation)
            yield _net(LAKES, "evaporation", OUTSIDE, -in_zones @ flows.evaporation)
            yield _net(LAKES, "withdrawal", OUTSIDE, -in_zones @ flows.withdrawal)
            yield _net(LAKES, "storage", STORAGE, -in_zones @ flows.storage_change)
            for counterpart, share in self._onward(outflow_of(name)).items():
                if counterpart != LAKES:
                    yield _net(
                        LAKES, "lake outflow", counterpart, -in_zones @ (flows.outflow * share)
                    )

    @cached_property
    def _stations(self) -> sparse.csr_array:
        """The zones of the stations at which water enters or leaves the streams."""
        network = self.model.streams
        assert network is not None
        points = np.zeros((len(network.line), 2)) + self.model.meshed.mesh.nodes[0]
        points[network.kinds.heads] = shapely.get_coordinates(
            drainage.start_of(network.lines.geometry)
        )
        points[network.kinds.ends] = shapely.get_coordinates(
            drainage.end_of(network.lines.geometry)
        )
        headgates = [np.empty((0, 2)), *(entry.points for entry in network.diversions)]
        points[network.kinds.diversions] = np.vstack(headgates)
        return self.regions.of_points(points)

    def _of_streams(self, step: SolvedStep) -> Iterator[Entry]:
        network = self.model.streams
        assert network is not None and step.stresses.streams is not None
        heads = network.kinds.heads  # Runoff enters only at the reaches.
        inflow = sum_by(heads, step.stresses.streams.values.inflow[heads], len(network.line))
        yield _net(STREAMS, "inflow", OUTSIDE, self._stations @ inflow)
        leaving = step.solution.transfers[STREAM_OUTFLOW].rate
        onward = self._onward(STREAM_OUTFLOW)
        is_outlet = network.stations.below < 0
        for component, counterpart, share in (
            ("outflow", OUTSIDE, onward[OUTSIDE] * is_outlet),
            ("diversions", OUTSIDE, onward[OUTSIDE] * ~is_outlet),
            ("stream outflow", LAKES, onward[LAKES] * is_outlet),
            ("diversions", LAKES, onward[LAKES] * ~is_outlet),
        ):
            yield _net(STREAMS, component, counterpart, -self._stations @ (leaving * share))

    @cached_property
    def _channels(self) -> Floats:
        """Each zone's share of each channel: that of its bed, or else of its district."""
        model = self.model
        beds = {each.name: each.placement for each in model.boundaries}
        shares = np.zeros((len(self.regions.zones), len(model.conveyance.channels)))
        for index, (name, channel) in enumerate(model.conveyance.channels.items()):
            if name in beds:
                shares[:, index] = self._shares(beds[name], 0 * beds[name].node)[:, 0]
            elif channel.district is not None:
                shares[:, index] = self._districts[:, channel.district]
            else:
                shares[-1, index] = 1
        return shares

    def _of_channels(self, step: SolvedStep) -> Iterator[Entry]:
        conveyance = self.model.conveyance
        rates = dict(zip(CHANNEL_TERMS, channel_rates(self.model, step).T, strict=True))
        entries = [channel.entry for channel in conveyance.channels.values()]
        leaves = np.array([entry.to is None and entry.district is None for entry in entries])
        for component, rate in (
            ("channel inflow", conveyance.given_inflows(step.whole) + rates["gain"]),
            ("channel evaporation", -rates["evaporation"]),
            ("channel seepage outside the domain", -rates["seepage_outside"]),
            ("channel outflow", -rates["outflow"] * leaves),
        ):
            yield _net(STREAMS, component, OUTSIDE, self._channels @ rate)

    @cached_property
    def _districts(self) -> Floats:
        """Each zone's share of each district's area."""
        assert self.model.root_zone is not None
        balance = self.model.root_zone.balance
        footprint = self.model.root_zone.footprint
        district = balance.land.district[balance.parcels.polygon[footprint.piece]]
        return self._shares(footprint, district, len(balance.land.districts))

    @cached_property
    def _land_areas(self) -> LandAreas:
        """The land in each zone, and then the part of that which drains to the streams."""
        assert self.model.root_zone is not None
        footprint = self.model.root_zone.footprint
        by_site = self.regions.of_sites(footprint)
        by_site = sparse.vstack([by_site, by_site * self.model.root_zone.drained_share], "csr")
        parcels = len(self.model.root_zone.balance.parcels.area)
        return LandAreas(
            by_site, by_site @ sparse.eye_array(parcels, format="csr")[footprint.piece]
        )

    def _of_land(self, step: SolvedStep) -> Iterator[Entry]:
        land = step.stresses.land
        assert land is not None
        by_district = land.budget(step.solution)
        by_zone = by_district.sum(axis=0, keepdims=True)
        transfers = step.solution.transfers
        to_streams = (
            transfers[RUNOFF].rate.sum(keepdims=True) if RUNOFF in transfers else np.zeros(1)
        )
        if self.regions.zoning:
            by_zone, drained = np.split(land.budget_of(self._land_areas, step.solution), 2)
            to_streams = drained[:, _SHED].sum(axis=1)
        rates = dict(zip(RUN_TERMS, by_zone.T, strict=True))
        shed = by_zone[:, _SHED].sum(axis=1)
        pumping = step.solution.flows_of(PUMPING)
        lacking = sum(
            (flow.rate - flow.requested).sum() for flow in pumping if flow.requested is not None
        )
        share_lacking = ratio(rates["pumping"], np.full(len(shed), rates["pumping"].sum()))
        yield _net(LAND, "precipitation", OUTSIDE, rates["precipitation"])
        yield _net(LAND, "surface water", STREAMS, rates["surface_water"])
        yield _net(LAND, "unmet pumping", OUTSIDE, lacking * share_lacking)
        yield _net(LAND, "evapotranspiration", OUTSIDE, -rates["et"])
        yield _net(LAND, "runoff", STREAMS, -to_streams)
        yield _net(LAND, "runoff", OUTSIDE, _beyond_rounding(to_streams - shed, shed))
        yield _net(LAND, "excess pumping", OUTSIDE, -rates["excess_pumping"])
        yield _net(LAND, "soil", STORAGE, -rates["storage_change"])
        yield _net(LAND, "vadose zone", STORAGE, -rates["vadose_storage_change"])
        yield from self._of_supply(step, dict(zip(RUN_TERMS, by_district.T, strict=True)))

    def _of_supply(self, step: SolvedStep, rates: dict[str, Floats]) -> Iterator[Entry]:
        """What the districts get and neither use nor lose, they hold until later in the season."""
        model = self.model
        assert model.root_zone is not None and step.stresses.land is not None
        balance = model.root_zone.balance
        count = len(balance.land.districts)
        given = np.zeros(count)
        for districts, field in balance.given:
            given[districts] += field.mean(
                *(balance.span if step.whole == STEADY_SPAN else step.whole)
            )
        received = given.copy()
        if model.streams:
            received += model.root_zone.supplied @ step.solution.transfers[DIVERSIONS].rate
        if model.conveyance.budgets:
            outflow = channel_rates(model, step)[:, CHANNEL_TERMS.index("outflow")]
            received += model.conveyance.districts_supplied(count) @ outflow
        used = step.stresses.land.used(step.solution)
        unused = rates["unused_supply"]
        for component, counterpart, rate in (
            ("supply", OUTSIDE, given),
            (
                "supply in place of pumping",
                OUTSIDE,
                _beyond_rounding(rates["surface_water"] - used, rates["applied"]),
            ),
            ("unused supply", OUTSIDE, -unused),
            ("supply in hand", STORAGE, _beyond_rounding(used + unused - received, received)),
        ):
            yield _net(STREAMS, component, counterpart, self._districts @ rate)


def _beyond_rounding(difference: Floats, size: Floats) -> Floats:
    return difference * (np.abs(difference) > 1e-9 * np.abs(size))
