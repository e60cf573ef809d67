"""What the root zone gives to the aquifer and the streams: recharge, pumping and runoff."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.boundaries.transfers import LAND, RUNOFF, STREAMS, UNUSED, USED
from valleyflow.case.values import Field
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.calendar import STEADY_SPAN
from valleyflow.common.units import Units
from valleyflow.fem.solution import Solution, State, Transfer, Transfers
from valleyflow.fem.terms import CellTerm, GivenFlow
from valleyflow.fem.traced_process import TracedProcess
from valleyflow.mesh.footprint import Footprint
from valleyflow.readers.features import POLYGON
from valleyflow.rootzone.balance.account import Account, ratio
from valleyflow.rootzone.balance.variables import (
    BUDGET_TERMS,
    DISTRICT_TERMS,
    PUMPING,
    RECHARGE,
    RUN_TERMS,
    RUNOFF_TERMS,
)
from valleyflow.rootzone.balance.years import SolvedYear
from valleyflow.rootzone.land_balance import LandBalance
from valleyflow.rootzone.pumping_factor import (
    FACTOR_TERMS,
    add_changes,
    changes_per_need,
    factor_changes,
)
from valleyflow.rootzone.sharing import StepAccount, SupplySharing, plan_of

# The depths that the aquifer and the streams need, as sums of terms of the land's budget.
_NEEDED = (
    ("recharge",),
    ("pumping",),
    RUNOFF_TERMS,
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
        """Return the rate on each site, which is that of its parcel."""
        if self.depth is None or self.footprint is None:
            return None
        makeup = 0 if self.makeup_depth is None else self.makeup_depth @ transfers[USED].shortfall
        return (self.depth + makeup)[self.footprint.piece]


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


class LandAreas(NamedTuple):
    """How much of each site of the land lies in each of some zones, and how much of each parcel."""

    by_site: sparse.csr_array
    by_parcel: sparse.csr_array


@dataclass(frozen=True)
class LandStresses(ABC):
    """The root zone's part in one step: the `terms` and `transfers` that are known beforehand.

    `demand` is each district's known request to its diversions that have no rate. `processes` has
    any that follows the streams, and `response` any that is solved together with them.
    """

    terms: list[CellTerm]
    processes: list[SupplySharing]
    transfers: Transfers
    demand: Floats
    response: TracedProcess | None

    @abstractmethod
    def budget(self, solution: Solution) -> Floats:
        """Return the rates of the RUN_TERMS, shaped (districts, terms)."""

    @abstractmethod
    def budget_of(self, areas: LandAreas, solution: Solution) -> Floats:
        """Return the same for some zones, apart from the unused supply."""

    @abstractmethod
    def used(self, solution: Solution) -> Floats:
        """Return the rate at which each district applies the surface water that it is supplied."""


@dataclass(frozen=True)
class CoupledRootZone(ABC):
    """A land `balance` on the mesh, with the `footprint` of its parcels at the nodes.

    `supplied`, shaped (districts, points of diversion), is 1 where a point supplies a district.
    """

    balance: LandBalance
    footprint: Footprint
    supplied: Floats

    @property
    def has_uptake(self) -> bool:
        """Whether any roots can draw on the water table."""
        return False

    @property
    @abstractmethod
    def drained_share(self) -> Floats:
        """The share of the runoff of each site of the footprint that enters the streams."""

    @abstractmethod
    def stresses(self, start: float, end: float) -> LandStresses:
        """Return the land's part in the step between two instants."""

    def final_state(self, state: State) -> State:
        """Return the soil's arrays for state.npz, given the `state` after the last step."""
        return self.balance.final_state()


class _Depths(NamedTuple):
    """The part of a step in one year: the `cover`, and depths in mm on the units and the parcels.

    `on_units` has the BUDGET_TERMS, and `changes` what the pumping factor adds to the FACTOR_TERMS.
    """

    cover: sparse.csr_array
    on_units: Floats
    changes: Floats


@dataclass(frozen=True)
class PlannedStresses(LandStresses):
    """The mean rates of a step, if the diversions get all that they ask for.

    `districts` has each district's DISTRICT_TERMS. For each unit of surface water that a district
    lacks, those change by `per_lack`, and `makeup` mm are applied from wells on each parcel, which
    has a pumping `factor`. `spread` is the surplus that each district applies beyond its need.
    `years` has the step's depths, and `to_rate` takes a depth times an area to a rate.
    """

    districts: Floats
    per_lack: Floats
    makeup: sparse.csr_array | None
    factor: Floats
    spread: Floats
    years: list[_Depths]
    to_rate: float
    millimetre: float

    def budget(self, solution: Solution) -> Floats:
        """Return the rates of the RUN_TERMS, given what the diversions really brought."""
        budget = np.pad(self.districts, ((0, 0), (0, len(RUN_TERMS) - len(DISTRICT_TERMS))))
        if self.processes:
            lack = solution.transfers[USED].shortfall
            budget[:, : len(DISTRICT_TERMS)] += self.per_lack * lack[:, None]
            budget[:, _UNUSED] = solution.transfers[UNUSED].rate
        return budget

    def budget_of(self, areas: LandAreas, solution: Solution) -> Floats:
        """Return the same for some zones, apart from the unused supply."""
        budget = np.zeros((areas.by_parcel.shape[0], len(RUN_TERMS)))
        for cover, on_units, changes in self.years:
            budget[:, : len(BUDGET_TERMS)] += self.to_rate * ((areas.by_parcel @ cover) @ on_units)
            add_changes(budget, RUN_TERMS, self.to_rate * (areas.by_parcel @ changes))
        if self.makeup is not None:
            depth = self.millimetre * (self.makeup @ solution.transfers[USED].shortfall)
            changes = changes_per_need(self.factor) + np.array([-1, 1, 0])
            add_changes(budget, RUN_TERMS, areas.by_parcel @ (depth[:, None] * changes))
        return budget

    def used(self, solution: Solution) -> Floats:
        """Return the planned use, or what the diversions made of it."""
        return solution.transfers[USED].rate if self.processes else self.demand


class _Totals(NamedTuple):
    """The _NEEDED depths on each parcel, and each district's budget, use, supply and surplus."""

    parcels: Floats
    districts: Floats
    use: Floats
    supply: Floats
    spread: Floats


@dataclass(frozen=True)
class PlannedRootZone(CoupledRootZone):
    """A root zone that is solved ahead of the flow, with the cells that it recharges and pumps.

    `runoff` takes a millimetre on each parcel to a volume at each station of the streams. The land
    `depends_on_streams` if a diversion supplies it, or feeds a channel that does.
    """

    recharged: ParcelCells
    pumped: list[ParcelCells]
    runoff: sparse.csr_array | None
    depends_on_streams: bool
    pumping_factor: Field
    units: Units

    @property
    def drained_share(self) -> Floats:
        """The share of each site's runoff that enters the streams."""
        drained = 0 * self._volume if self.runoff is None else self.runoff.sum(axis=0)
        return ratio(drained, self._volume)[self.footprint.piece]

    def stresses(self, start: float, end: float) -> LandStresses:
        """Return the mean rates between two instants."""
        if (start, end) == STEADY_SPAN:
            start, end = self.balance.span
        duration = (end - start) / self.units.seconds
        sums, account, years = self._sum_years(start, end)
        parcels, districts, use, supply, spread = (each / duration for each in sums)
        recharge, pumping, runoff, served_need = parcels.T
        factor = self.pumping_factor.mean(start, end)
        makeup = pumped = None
        processes = []
        per_lack = np.zeros_like(districts)
        if self.depends_on_streams:
            makeup, per_lack = self._makeup(served_need, factor)
            pumped = (makeup * factor[:, None]).tocsr()
            processes = [SupplySharing(self.supplied, use, districts[:, _UNUSED], supply, account)]
        terms: list[CellTerm] = [self.recharged.term(RECHARGE, recharge, 1)]
        terms += [cells.term(PUMPING, pumping, -1, pumped) for cells in self.pumped]
        transfers = {}
        if self.runoff is not None:
            rate = self.runoff @ runoff
            transfers[RUNOFF] = Transfer(LAND, STREAMS, rate, rate)
        millimetre = 0.001 / self.units.metres
        budget = districts, per_lack, makeup, factor, spread, years, millimetre / duration
        return PlannedStresses(terms, processes, transfers, use, None, *budget, millimetre)

    def _sum_years(
        self, start: float, end: float
    ) -> tuple[_Totals, StepAccount | None, list[_Depths]]:
        """Return the totals between two instants, the account of any requests, and the depths."""
        requests = self.balance.requests
        sums = _Totals(*np.zeros((5, 1)))
        rows = []
        depths = []
        continues = True
        for year in self.balance.root_zone.years_over(start, end):
            totals, own = self._totals(year, start, end)
            sums = _Totals(*map(np.add, sums, totals))
            depths.append(own)
            if requests:
                rows += plan_of(year, requests, (start, end), self.units.seconds)
                continues &= start not in year.forcing.seasons
        if not rows:
            return sums, None, depths
        account = Account(*np.array(rows).swapaxes(0, 1))
        counted = np.isin(np.arange(len(self.supplied)), np.concatenate([d for d, _ in requests]))
        duration = (end - start) / self.units.seconds
        return sums, StepAccount(account, counted, (start, end), duration, continues), depths

    def _totals(self, year: SolvedYear, start: float, end: float) -> tuple[_Totals, _Depths]:
        """Return the totals and depths for the part of an interval that lies in one year."""
        land = year.forcing.land
        depths, districts = year.budget(start, end)
        needed = np.einsum("ut,tn->un", depths, _SUMS)
        if self.depends_on_streams:  # Out of season, a lack is pumped where the year's need is.
            needed[:, 3] = land.served * (needed[:, 3] + 1e-9 * year.annual_budget[:, _APPLIED])
        parcels = land.cover @ needed
        use = districts[:, _SURFACE].copy()
        on_parcels, on_units = factor_changes(year, self.pumping_factor, start, end)
        parcels[:, 1] += on_parcels[:, FACTOR_TERMS.index("pumping")]
        add_changes(districts, DISTRICT_TERMS, land.to_districts @ on_units)
        supply = year.forcing.seconds(start, end) @ year.forcing.supply
        spread = year.forcing.weights(start, end) @ year.spread
        return _Totals(parcels, districts, use, supply, spread), _Depths(
            land.cover, depths, on_parcels
        )

    def _makeup(self, need: Floats, factor: Floats) -> tuple[sparse.csr_array, Floats]:
        """Return what follows from each unit of surface water that a district lacks.

        That is the depth that wells must give, shaped (parcels, districts), and the change in the
        DISTRICT_TERMS. It is pumped in proportion to the `need` of each parcel that canals serve.
        """
        depth = ratio(need, self._by_district(need)[self._district])
        places = np.arange(len(depth)), self._district
        makeup = sparse.csr_array((depth, places), (len(depth), len(self.supplied)))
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
