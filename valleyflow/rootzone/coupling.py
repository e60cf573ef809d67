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
from valleyflow.boundaries.transfers import LAND, RUNOFF, STREAMS, UNUSED, USED
from valleyflow.case.keys.land import RootZoneKeys
from valleyflow.case.values import Field
from valleyflow.case.values.columns import look_up, require
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.calendar import STEADY_SPAN
from valleyflow.common.errors import Stage, gather_all, under_key
from valleyflow.fem.solution import Transfer, Transfers
from valleyflow.fem.terms import CellTerm, GivenFlow
from valleyflow.mesh.footprint import Footprint
from valleyflow.readers.features import POINT, POLYGON
from valleyflow.rootzone.balance.account import Account, ratio
from valleyflow.rootzone.balance.variables import BUDGET_TERMS, DISTRICT_TERMS
from valleyflow.rootzone.balance.years import SolvedYear
from valleyflow.rootzone.land_balance import LandBalance
from valleyflow.rootzone.pumping_factor import (
    FACTOR_TERMS,
    add_changes,
    changes_per_need,
    factor_changes,
)
from valleyflow.rootzone.runoff import runoff_areas
from valleyflow.rootzone.sharing import StepAccount, SupplySharing, plan_of
from valleyflow.rootzone.surface import RootZoneStages, read_pumping_factor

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
    ("applied",),
)
_SUMS = np.array([np.isin(BUDGET_TERMS, terms) for terms in _NEEDED], float).T
_APPLIED, _PUMPED, _SURFACE, _UNUSED = map(
    DISTRICT_TERMS.index, ("applied", "pumping", "surface_water", "unused_supply")
)


@dataclass(eq=False)
class ParcelFlow(GivenFlow):
    """A flow that comes from a rate on each parcel, in millimetres per unit time.

    That rate is `depth`, plus `makeup_depth` times the surface water that each district lacks.
    """

    depth: Floats | None = None
    makeup_depth: sparse.csr_array | None = None

    def intensity(self, transfers: Transfers) -> Floats | None:
        """Return the rate on each parcel."""
        if self.depth is None or self.makeup_depth is None:
            return self.depth
        return self.depth + self.makeup_depth @ transfers[USED].shortfall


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
            term.makeup = {USED: self.volume @ makeup}
        if self.footprint.dimension == POLYGON:
            term.depth = depth
            term.makeup_depth = makeup
        return term


@dataclass(frozen=True)
class LandStresses:
    """The root zone's mean rates in one step, if its diversions get all that they ask for.

    `districts` has each district's DISTRICT_TERMS, and `demand` its use of surface water. If a
    diversion supplies any land, `processes` has the one that finds what the districts then lack,
    and `per_lack`, shaped like `districts`, is the change for each unit that they do. `spread`
    is the surplus that each district applies beyond its need.
    """

    terms: list[CellTerm]
    processes: list[SupplySharing]
    transfers: Transfers
    districts: Floats
    demand: Floats
    per_lack: Floats
    spread: Floats

    def budget(self, transfers: Transfers) -> Floats:
        """Return the rates of the DISTRICT_TERMS, given what the diversions really brought."""
        if not self.processes:
            return self.districts
        budget = self.districts + self.per_lack * transfers[USED].shortfall[:, None]
        budget[:, _UNUSED] = transfers[UNUSED].rate
        return budget


class _Totals(NamedTuple):
    """The _NEEDED depths on each parcel, and each district's budget, use, supply and surplus."""

    parcels: Floats
    districts: Floats
    use: Floats
    supply: Floats
    spread: Floats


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
        duration = (end - start) / self.seconds
        sums, account = self._sum_years(start, end)
        parcels, districts, use, supply, spread = (each / duration for each in sums)
        recharge, pumping, runoff, served_need = parcels.T
        makeup = None
        processes = []
        per_lack = np.zeros_like(districts)
        if self.supplied.any():
            makeup, per_lack = self._makeup(served_need, self.pumping_factor.mean(start, end))
            processes = [SupplySharing(self.supplied, use, districts[:, _UNUSED], supply, account)]
        terms: list[CellTerm] = [self.recharged.term(RECHARGE, recharge, 1)]
        terms += [cells.term(PUMPING, pumping, -1, makeup) for cells in self.pumped]
        transfers = {}
        if self.runoff is not None:
            rate = self.runoff @ runoff
            transfers[RUNOFF] = Transfer(LAND, STREAMS, rate, rate)
        return LandStresses(terms, processes, transfers, districts, use, per_lack, spread)

    def _sum_years(self, start: float, end: float) -> tuple[_Totals, StepAccount | None]:
        """Return the totals between two instants, and the account of any requests."""
        requests = self.balance.requests
        sums = _Totals(*np.zeros((5, 1)))
        rows = []
        continues = True
        for year in self.balance.root_zone.years_over(start, end):
            sums = _Totals(*map(np.add, sums, self._totals(year, start, end)))
            if requests:
                rows += plan_of(year, requests, (start, end), self.seconds)
                continues &= start not in year.forcing.seasons
        if not rows:
            return sums, None
        account = Account(*np.array(rows).swapaxes(0, 1))
        counted = np.isin(np.arange(len(self.supplied)), np.concatenate([d for d, _ in requests]))
        duration = (end - start) / self.seconds
        return sums, StepAccount(account, counted, (start, end), duration, continues)

    def _totals(self, year: SolvedYear, start: float, end: float) -> _Totals:
        """Return the totals for the part of an interval that lies in one year."""
        land = year.forcing.land
        depths, districts = year.budget(start, end)
        needed = np.einsum("ut,tn->un", depths, _SUMS)
        if self.supplied.any():  # Out of season, a lack is pumped where the year's need is.
            needed[:, 3] = land.served * (needed[:, 3] + 1e-9 * year.annual_budget[:, _APPLIED])
        parcels = land.cover @ needed
        use = districts[:, _SURFACE].copy()
        on_parcels, on_units = factor_changes(year, self.pumping_factor, start, end)
        parcels[:, 1] += on_parcels[:, FACTOR_TERMS.index("pumping")]
        add_changes(districts, DISTRICT_TERMS, land.to_districts @ on_units)
        supply = year.forcing.seconds(start, end) @ year.forcing.supply
        spread = year.forcing.weights(start, end) @ year.spread
        return _Totals(parcels, districts, use, supply, spread)

    def _makeup(self, need: Floats, factor: Floats) -> tuple[sparse.csr_array, Floats]:
        """Return what follows from each unit of surface water that a district lacks.

        That is the depth pumped, shaped (parcels, districts), and the change in the DISTRICT_TERMS.
        It is pumped in proportion to the `need` of each parcel that canals serve.
        """
        depth = ratio(need, self._by_district(need)[self._district])
        places = np.arange(len(depth)), self._district
        makeup = sparse.csr_array((depth * factor, places), (len(depth), len(self.supplied)))
        per_lack = np.zeros((len(self.supplied), len(DISTRICT_TERMS)))
        per_lack[:, _PUMPED] = self._by_district(depth)
        per_lack[:, _SURFACE] = -per_lack[:, _PUMPED]
        changes = [self._by_district(depth * each) for each in changes_per_need(factor).T]
        add_changes(per_lack, DISTRICT_TERMS, np.column_stack(changes))
        return makeup, per_lack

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
