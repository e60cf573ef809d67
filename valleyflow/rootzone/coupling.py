"""What the root zone gives to the aquifer and the streams: recharge, pumping and runoff."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.wells import read_wells, well_weights
from valleyflow.boundaries.layer_split import by_shares, cells_where_present
from valleyflow.boundaries.streams.diversions import Diversion, districts_of
from valleyflow.boundaries.transfers import DIVERSIONS, LAND, RUNOFF, STREAMS
from valleyflow.case.keys.land import RootZoneKeys
from valleyflow.case.values import Field
from valleyflow.case.values.columns import look_up, require
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.calendar import STEADY_SPAN
from valleyflow.common.errors import Stage, gather_all, under_key
from valleyflow.fem.process import Process
from valleyflow.fem.solution import Transfer, Transfers
from valleyflow.fem.terms import CellTerm, GivenFlow
from valleyflow.mesh.footprint import Footprint
from valleyflow.readers.features import POINT, POLYGON
from valleyflow.rootzone.balance.variables import BUDGET_TERMS, DISTRICT_TERMS
from valleyflow.rootzone.runoff import runoff_areas
from valleyflow.rootzone.surface import LandBalance, RootZoneStages, read_pumping_factor

if TYPE_CHECKING:
    from valleyflow.boundaries.streams.network import StreamNetwork

# The root zone's components in the aquifer's budget.
RECHARGE = "rootzone recharge"
PUMPING = "rootzone pumping"

# The depths that the aquifer and the streams need, as sums of terms of the land's budget.
_NEEDED = (
    ("recharge",),
    ("pumping",),
    ("runoff", "return_flow", "pond_drainage"),
    ("surface_water",),
)
_SUMS = np.array([np.isin(BUDGET_TERMS, terms) for terms in _NEEDED], float).T
_PUMPED, _SURFACE, _UNUSED = map(
    DISTRICT_TERMS.index, ("pumping", "surface_water", "unused_supply")
)


@dataclass(eq=False)
class ParcelFlow(GivenFlow):
    """A flow that comes from a rate on each parcel, in millimetres per unit time.

    That rate is `depth`, plus `makeup_depth` times the shortfalls of the diversions.
    """

    depth: Floats | None = None
    makeup_depth: sparse.csr_array | None = None

    def intensity(self, transfers: Transfers) -> Floats | None:
        """Return the rate on each parcel."""
        if self.depth is None or self.makeup_depth is None:
            return self.depth
        return self.depth + self.makeup_depth @ transfers[DIVERSIONS].shortfall


class ParcelCells(NamedTuple):
    """Some `cells`, and the `volume` that a millimetre on each parcel makes in each of them.

    `volume` is shaped (cells, parcels). `serves` marks the parcels that these cells are for.
    """

    cells: Integers
    volume: sparse.csr_array
    serves: Floats
    footprint: Footprint

    def term(
        self, component: str, depth: Floats, sign: int, makeup: sparse.csr_array | None = None
    ) -> GivenFlow:
        """Return the term for a depth on each parcel, which enters (sign 1) or leaves (-1)."""
        depth = depth * self.serves
        term = ParcelFlow(self.cells, sign * (self.volume @ depth))
        term.component = component
        term.footprint = self.footprint
        if makeup is not None:
            makeup = (makeup * self.serves[:, None]).tocsr()
            term.makeup = {DIVERSIONS: self.volume @ makeup}
        if self.footprint.dimension == POLYGON:
            term.depth = depth
            term.makeup_depth = makeup
        return term


@dataclass(frozen=True)
class LandStresses:
    """The root zone's mean rates in one step, if its diversions get all that they ask for.

    `districts` has each district's DISTRICT_TERMS, and `demand` its use of surface water. The other
    two are shaped (districts, points of diversion): of any shortfall, the share that is `pumped`
    instead, and the share that would have gone `unused`.
    """

    terms: list[CellTerm]
    processes: list[Process]
    transfers: Transfers
    districts: Floats
    demand: Floats
    pumped: Floats
    unused: Floats

    def budget(self, transfers: Transfers) -> Floats:
        """Return the rates of the DISTRICT_TERMS, given what the diversions really brought."""
        if DIVERSIONS not in transfers:
            return self.districts
        shortfall = transfers[DIVERSIONS].shortfall
        budget = self.districts.copy()
        budget[:, _PUMPED] += self.pumped @ shortfall
        budget[:, _SURFACE] -= self.pumped @ shortfall
        budget[:, _UNUSED] -= self.unused @ shortfall
        return budget


@dataclass(frozen=True)
class CoupledRootZone:
    """A land `balance`, with the cells that it recharges and those from which it pumps.

    `runoff` takes a millimetre on each parcel to a volume at each station of the streams.
    `supplied`, shaped (districts, points of diversion), is 1 where a point supplies a district.
    `seconds` is the length of the case's unit of time.
    """

    balance: LandBalance
    recharged: ParcelCells
    pumped: list[ParcelCells]
    runoff: sparse.csr_array | None
    supplied: Floats
    pumping_factor: Field
    seconds: float

    def stresses(self, start: float, end: float) -> LandStresses:
        """Return the mean rates between two instants."""
        if (start, end) == STEADY_SPAN:
            start, end = self.balance.span
        parcels, districts, supply = self._mean_rates(start, end)
        recharge, pumping, runoff, surface_water = parcels.T
        unused = _ratio(districts[:, _UNUSED], supply)
        needed = self.supplied * (1 - unused[:, None]).clip(0, 1)
        demand = districts[:, _SURFACE].copy()
        factor = self.pumping_factor.mean(start, end)
        not_pumped = self._by_district(pumping * (1 - factor))
        districts[:, _PUMPED] -= not_pumped
        districts[:, _SURFACE] += not_pumped
        makeup = None
        pumped = needed
        if self.supplied.any():
            # A shortfall is pumped where the district uses its surface water.
            depth = factor * _ratio(surface_water, self._by_district(surface_water)[self._district])
            makeup = (sparse.csr_array(needed)[self._district] * depth[:, None]).tocsr()
            pumped = needed * self._by_district(depth)[:, None]
        terms: list[CellTerm] = [self.recharged.term(RECHARGE, recharge, 1)]
        terms += [cells.term(PUMPING, pumping * factor, -1, makeup) for cells in self.pumped]
        transfers = {}
        if self.runoff is not None:
            rate = self.runoff @ runoff
            transfers[RUNOFF] = Transfer(LAND, STREAMS, rate, rate)
        return LandStresses(terms, [], transfers, districts, demand, pumped, self.supplied - needed)

    def _mean_rates(self, start: float, end: float) -> tuple[Floats, Floats, Floats]:
        """Return the _NEEDED depths on each parcel, and each district's budget and supply."""
        duration = (end - start) / self.seconds
        parcels, districts, supply = np.zeros((3, 1))
        for year in self.balance.root_zone.years_over(start, end):
            depths, volumes = year.budget(start, end)
            needed = np.einsum("ut,tn->un", depths, _SUMS)
            if self.supplied.any():  # Out of season, a shortfall is pumped where the year's use is.
                needed[:, 3] += 1e-9 * year.annual_budget[:, _SURFACE]
            parcels = parcels + year.forcing.land.cover @ needed / duration
            districts = districts + volumes / duration
            supply = supply + year.forcing.seconds(start, end) @ year.forcing.supply / duration
        return parcels, districts, supply

    @cached_property
    def _district(self) -> Integers:
        return self.balance.land.district[self.balance.parcels.polygon]

    @cached_property
    def _volume(self) -> Floats:
        return self.recharged.volume.sum(axis=0)

    def _by_district(self, depth: Floats) -> Floats:
        return sum_by(self._district, depth * self._volume, len(self.supplied))


def couple_root_zone(
    layers: Layers,
    stages: RootZoneStages,
    diversions: Stage[list[Diversion]],
    streams: "Stage[StreamNetwork | None]",
) -> CoupledRootZone:
    """Lay the root zone on the mesh, and connect it to the wells and the streams."""
    keys = layers.files.settings.rootzone or RootZoneKeys()
    balance, areas, shares, wells, factor, runoff = gather_all(
        stages.balance,
        lambda: stages.parcels().on_nodes().tocoo(),
        partial(_layer_shares, layers, keys),
        partial(_named_wells, layers, keys, stages),
        partial(read_pumping_factor, layers.values, stages.parcels),
        lambda: runoff_areas(layers.basin, stages.land(), stages.parcels(), streams()),
    )
    units = layers.files.units()
    millimetre = 0.001 / units.metres
    parcel, node = areas.coords
    nodes, entry = np.unique(node.astype(np.intp), return_inverse=True)
    footprint = Footprint(POLYGON, balance.parcels.pieces, parcel, node, areas.data, entry)
    volume = sparse.csr_array(
        (areas.data * millimetre, (entry, parcel)), (len(nodes), areas.shape[0])
    )
    top_cells = nodes * len(layers) + layers.nearest_present(nodes, 0)
    recharged = ParcelCells(top_cells, volume, np.ones(areas.shape[0]), footprint)
    without_well = recharged.serves - (wells.serves if wells else 0)
    weights = np.column_stack([each[nodes] if len(each) > 1 else each for each in shares.values()])
    pumped = [
        ParcelCells(cells, (volume * share[:, None]).tocsr(), without_well, footprint)
        for cells, share in cells_where_present(layers, list(shares), nodes, weights, is_given=True)
    ]
    if wells:
        pumped.append(wells._replace(volume=wells.volume * millimetre))
    supplied = 1.0 * (np.arange(len(balance.land.districts))[:, None] == districts_of(diversions()))
    runoff = None if runoff is None else runoff * millimetre
    return CoupledRootZone(balance, recharged, pumped, runoff, supplied, factor, units.seconds)


def _ratio(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros_like(whole), where=whole > 0)


def _layer_shares(layers: Layers, keys: RootZoneKeys) -> dict[int, Floats]:
    with under_key("rootzone.pumping_layers"):
        indices = layers.indices(keys.pumping_layers)
    key = "rootzone.pumping_shares"
    shares = by_shares(layers.values, keys.pumping_shares, key, len(indices), layers.basin.nodes())
    return dict(zip(indices, shares.T, strict=True))


def _named_wells(layers: Layers, keys: RootZoneKeys, stages: RootZoneStages) -> ParcelCells | None:
    """Return the cells of the wells that land names, with the area that each supplies."""
    key = "rootzone.wells"
    parcels = stages.parcels()
    table = stages.land().features.table
    if keys.wells is None:
        if table.has("well"):
            layers.files.warn(f"{key} is not given, so the land's column 'well' is not used.")
        return None
    wells, names = read_wells(layers.files, keys.wells, key)
    with under_key(key):
        where = partial(table.place, column="well")
        well = look_up(table.labels("well"), [*names, ""], where, f"in {wells.table.name}")
        well = well[parcels.polygon]
        weights = well_weights(layers, wells, key)
        stranded = np.isin(np.arange(len(names)), well) & (np.diff(weights.indptr) == 0)
        require(wells.table, ~stranded, "supplies land, but lies outside the domain. Move it.")
    has_well = well < len(names)
    places = well[has_well], np.flatnonzero(has_well)
    supplied = sparse.csr_array((parcels.area[has_well], places), (len(names), len(well)))
    openings = weights.tocoo()
    owner, cells = openings.coords
    entries = np.arange(len(cells))
    footprint = Footprint(
        POINT, wells.geometry, owner, cells // len(layers), openings.data, entries
    )
    areas = (supplied[owner] * openings.data[:, None]).tocsr()
    return ParcelCells(cells, areas, has_well.astype(float), footprint)
