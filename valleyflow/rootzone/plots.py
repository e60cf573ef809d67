"""The land of a root zone that responds to the aquifer, divided into plots.

A plot is the land of one unit at one node that has the same well. Each keeps its own soil water,
since the water table and the wells treat each differently.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.case.values import Field
from valleyflow.common.arrays import Booleans, Floats, Integers, sum_by
from valleyflow.common.calendar import STEADY_SPAN, Span
from valleyflow.common.units import DAY
from valleyflow.fem.solution import VOLUME_SUFFIX, Flow, Role, State
from valleyflow.mesh.footprint import Footprint
from valleyflow.readers.features import POLYGON
from valleyflow.rootzone.balance.account import ratio
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.regimes import Interval, Soils, carried_over, mean_root_depth
from valleyflow.rootzone.balance.variables import OF_VADOSE
from valleyflow.rootzone.balance.years import Forcing
from valleyflow.rootzone.land_balance import LandBalance
from valleyflow.rootzone.soil_state import crop_labels

# The entry of the state that has the plots' stores after a steady start, shaped (plots, STORES).
SETTLED_SOIL = "the soil water of the steady state"


class PlotWells(NamedTuple):
    """The wells of the plots. Land that names none pumps at its own node.

    Each plot has a `well`, and a `land_capacity` per area. `spread`, shaped (places, wells),
    divides each well among the places at which it pumps. `cells`, `share`, `dry_level` and
    `cutback` are shaped (layers, places). `groups` has some of the cells' flat indices for each
    flow to report, with those cells and their footprint.
    """

    well: Integers
    land_capacity: Floats
    capacity: Floats
    spread: sparse.csr_array
    cells: Integers
    share: Floats
    dry_level: Floats
    cutback: Floats
    groups: list[tuple[Integers, Integers, Footprint]]

    def flows(self, component: str, rate: Floats, on_sites: Floats) -> Iterator[Flow]:
        """Yield the flows for a `rate` in each of the cells, which pump so much on each site."""
        for entries, cells, footprint in self.groups:
            intensity = on_sites if footprint.dimension == POLYGON else None
            own = rate[entries]
            yield Flow(component, Role.GIVEN, cells, own, own, footprint, intensity)


@dataclass(eq=False)
class Plots:
    """The plots of a land `balance`, on the sites of its `footprint`: each parcel at each node.

    A plot's `key` is its `site_group` times the number of units, plus its unit. Its `node` indexes
    the `top_cells`. Its roots reach water that is within the `capillary_rise` below them, which is
    measured from the `ground`; that is inf where they never do. `runoff` takes a depth on each
    site to the stations of the streams. `millimetre` and `seconds` are in the case's units.
    """

    balance: LandBalance
    footprint: Footprint
    site_group: Integers
    key: Integers
    soils: Soils
    node: Integers
    top_cells: Integers
    ground: Floats
    capillary_rise: Floats
    wells: PlotWells
    runoff: sparse.csr_array | None
    supplied: Floats
    carry_over: Field
    pumping_factor: Field
    millimetre: float
    seconds: float
    _years: Iterator[Forcing] = field(init=False, default=iter(()))
    _year: Forcing | None = field(init=False, default=None)
    _known: tuple[LandUnits, LandUnits] | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        units = self.balance.units_at(self.balance.span[0])
        self.district: Integers = units.district[self.soils.unit]
        self.served: Booleans = units.served[self.soils.unit]
        self.districts = units.districts
        self.parcels = len(units.parcel_area)
        self.has_uptake = bool(np.isfinite(self.ground).any())
        # The entries of the state that have their stores, and the supply that each district keeps.
        self.soil_entry = f"the soil water at each node (but only its mean)|{self._digest(units)}"
        names = self.balance.land.districts
        self.supply_entries = [f"the supply that '{name}' kept{VOLUME_SUFFIX}" for name in names]

    def on_land_of(self, units: LandUnits) -> LandUnits:
        """Return the plots as land units of their own, under the crops of some year's `units`."""
        if self._known is None or self._known[0] is not units:
            cover = units.cover[self.footprint.piece].tocoo()
            site, unit = cover.coords
            plot = np.searchsorted(self.key, self.site_group[site] * len(units.column) + unit)
            group, unit = np.divmod(self.key, len(units.column))
            _, ground = np.unique(
                group * len(units.column) + units.ground[unit], return_inverse=True
            )
            plots = replace(
                units,
                column=units.column[unit],
                ground=ground,
                district=self.district,
                served=self.served,
                parcel_area=self.footprint.measure * self.millimetre,
                cover=sparse.csr_array((cover.data, (site, plot)), (cover.shape[0], len(unit))),
            )
            self._known = units, plots
        return self._known[1]

    def intervals(self, span: Span) -> list[Interval]:
        """Return the groups of days, or the months, that a step overlaps."""
        span = self.balance.span if span == STEADY_SPAN else span
        return [
            Interval(forcing, int(group), weights[group], self.on_land_of(forcing.land))
            for forcing in self._forcings_over(*span)
            for weights in [forcing.weights(*span)]
            for group in np.flatnonzero(weights)
        ]

    def mean_cover(self, intervals: list[Interval]) -> tuple[Floats, sparse.csr_array]:
        """Return each plot's mean area, and the matrix from its volumes to depths on the sites."""
        seconds = sum(each.seconds for each in intervals)
        covers = {id(each.plots): each.plots.cover for each in intervals}
        cover = sum(
            own * (sum(each.seconds for each in intervals if id(each.plots) == key) / seconds)
            for key, own in covers.items()
        )
        area = self.footprint.measure @ cover
        return area, (cover @ sparse.diags_array(ratio(np.ones(len(area)), area))).tocsr()

    def deepest_uptake(self, intervals: list[Interval]) -> Floats:
        """Return the level below which each plot takes nothing during some intervals."""
        root_depth = mean_root_depth(self.soils, intervals) * self.millimetre
        return self.ground - root_depth - self.capillary_rise

    def opening_stores(self, start: State, time: float, first: Interval) -> Floats:
        """Return the plots' stores as a step begins, after any change of crops at that `time`."""
        stores = start.get(self.soil_entry)
        if stores is None:
            return start[SETTLED_SOIL] if SETTLED_SOIL in start else self._initial_stores()
        if time > first.forcing.span[0]:
            return stores
        return carried_over(stores, self.on_land_of(self.balance.units_at(time - 1)), first.plots)

    def settled_stores(self, percolation: Floats) -> Floats:
        """Return the first stores, with the vadose zone balancing a `percolation` per area."""
        assert self.soils.vadose is not None
        stores = self._initial_stores()
        vadose = self.soils.vadose.take(self.soils.unit)
        stores[:, OF_VADOSE] = vadose.settled(percolation / self.millimetre * DAY / self.seconds).T
        return stores

    def final_state(self, state: State) -> State:
        """Return the soil's arrays for state.npz, with the mean stores of each land unit."""
        units = self.balance.units_at(self.balance.span[1] - 1e-3)
        area = self.on_land_of(units).area
        total = sum_by(self.soils.unit, area, len(units.column))
        sums = [
            sum_by(self.soils.unit, area * store, len(total)) for store in state[self.soil_entry].T
        ]
        stores = np.column_stack([ratio(each, total) for each in sums])
        if self.soils.vadose is None:
            stores[:, OF_VADOSE] = np.nan
        return self.balance.state_of(units, stores)

    def _digest(self, units: LandUnits) -> int:
        """Return a number that differs unless two runs have the same plots in the same order."""
        balance = self.balance
        crops = crop_labels(balance.crops, self.soils.columns)[units.column[self.soils.unit]]
        districts = np.array(balance.land.districts, object)[self.district]
        text = " ".join([str(self.soils.by_day), *crops, *districts])
        return zlib.crc32(text.encode() + self.key.tobytes() + self.top_cells[self.node].tobytes())

    def _initial_stores(self) -> Floats:
        return self.balance.root_zone.first_stores()[self.soils.unit]

    def _forcings_over(self, start: float, end: float) -> Iterator[Forcing]:
        if self._year is None or start < self._year.span[0]:
            self._years = self.balance.root_zone.forcings()
            self._year = next(self._years)
        while True:
            if self._year.span[1] > start:
                yield self._year
            if self._year.span[1] >= end:
                return
            self._year = next(self._years)
