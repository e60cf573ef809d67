"""The root zone as a process: what the land takes and gives, for any heads and any diversions.

Roots take the share f of potential ET from the water table, which rises from 0 to 1 as that comes
up through the capillary zone below them. The rest of each plot needs irrigation. It gets its share
of its district's surface water, and then what its well can give. The ET, runoff and percolation
that it then goes without are its shortage.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.boundaries.transfers import (
    DELIVERIES,
    DEMAND,
    DIVERSIONS,
    LAND,
    RUNOFF,
    STREAMS,
)
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.calendar import STEADY_SPAN, Span, month_count
from valleyflow.fem.solution import Flow, Role, Solution, State
from valleyflow.fem.traced_process import Balance, Handover, Receive, TracedProcess
from valleyflow.fem.tracing import Traced, lesser, share_of
from valleyflow.rootzone.balance.account import ratio
from valleyflow.rootzone.balance.regimes import DRY, IRRIGATED, TAPPING, TERMS, try_regimes
from valleyflow.rootzone.balance.variables import (
    DISTRICT_TERMS,
    PUMPING,
    RECHARGE,
    RUN_TERMS,
    RUNOFF_TERMS,
    UPTAKE,
)
from valleyflow.rootzone.plots import SETTLED_SOIL, Plots, PlotWells
from valleyflow.rootzone.pumping_factor import add_changes, changes_per_need

if TYPE_CHECKING:
    from valleyflow.fem.step_limiter import NewtonStep

_SHED = [TERMS.index(term) for term in RUNOFF_TERMS]
_LOSSES = [*_SHED, TERMS.index("et"), TERMS.index("deep_percolation")]
_APPLIED, _RECHARGE, _UPTAKE, _PERCOLATION = map(
    TERMS.index, ("applied", "recharge", "uptake", "deep_percolation")
)


class LandFlows(NamedTuple):
    """The rates of the RUN_TERMS on each plot, and each district's `unused` and `used` supply.

    `depth_on_sites` takes a rate on each plot to that per area on the sites of the land's
    footprint.
    """

    plots: Floats
    unused: Floats
    used: Floats
    depth_on_sites: sparse.csr_array


class _Month(NamedTuple):
    """A month, or its part in a step, with an entry for each district.

    `own` is the volume of supply that does not come from the streams. `arriving` and `need` are the
    month's shares of the step's diversions and of its demand. `kept` is the share of the water left
    at its end that is carried on.
    """

    own: Floats
    arriving: Floats
    need: Floats
    kept: Floats


class _Pumped(NamedTuple):
    """What each plot gets from its well, and what each cell of the wells was asked for and gave."""

    on_plots: Traced
    requested: Floats
    from_cells: Traced


@dataclass(eq=False)
class LandResponse(TracedProcess):
    """The `plots` during the steps of a `span`, which all get its mean rates (length^3 / time)."""

    plots: Plots
    span: Span

    def __post_init__(self) -> None:
        plots = self.plots
        self._intervals = plots.intervals(self.span)
        self._duration = sum(each.seconds for each in self._intervals) / plots.seconds
        self.cells = np.concatenate([plots.top_cells, plots.wells.cells.ravel()])
        self._area, self._depth_on_sites = plots.mean_cover(self._intervals)
        self._runoff = None if plots.runoff is None else plots.runoff @ self._depth_on_sites
        by_parcel = np.broadcast_to(plots.pumping_factor.mean(*self.span), plots.parcels)
        weighted = by_parcel[plots.footprint.piece] * plots.footprint.measure
        self._factor = weighted @ self._depth_on_sites
        self._deepest = plots.deepest_uptake(self._intervals)
        self._solved_for: tuple[bool, Floats | None] | None = None

    def anchors(self) -> tuple[Integers, Floats]:
        """Return the cells on which roots may draw, and the level at which they stop."""
        plots = self.plots
        tapping = np.isfinite(self._deepest)
        return plots.top_cells[plots.node[tapping]], self._deepest[tapping]

    def _solve_soil(self, start: State) -> None:
        """Solve the soil under each regime, from its water at the start of the span."""
        plots = self.plots
        self._opening = plots.opening_stores(start, self.span[0], self._intervals[0])
        self._in_hand = self._supply_in(start)
        soils = plots.soils
        if self.span == STEADY_SPAN or self._settles_vadose_zone:
            soils = soils._replace(vadose=None)
        stores = np.array([self._opening] * 3)
        if self.span == STEADY_SPAN:  # The record is gone through once for the soil to settle.
            stores = try_regimes(soils, stores, self._intervals).stores
        self._outcomes = outcomes = try_regimes(soils, stores, self._intervals)
        self._rates = outcomes.volumes / self._duration
        self._months = self._by_month(outcomes.need)

    def begin(self, start: State, storage_rate: float) -> None:
        """Solve the soil in the span's first step, and note how much of the span this step is."""
        self._is_steady = not storage_rate
        stores = start.get(self.plots.soil_entry)
        if self._solved_for is None or self._solved_for[0] != self._is_steady:
            self._solved_for = self._is_steady, stores
            self._solve_soil(start)
        self._part = 1 / (storage_rate * self._duration) if storage_rate else 0.0
        is_first = stores is None or stores is self._solved_for[1]
        self._so_far = self._opening if is_first else stores, self._supply_in(start)

    def balance(self, head: Traced, receive: Receive) -> Balance:
        """Return the recharge, uptake and pumping, and hand on the runoff and the demand."""
        plots = self.plots
        rates = self._rates
        nodes = len(plots.top_cells)
        tapping = head[plots.node].ramp(self._deepest, plots.capillary_rise)
        need = (1 - tapping) * rates[IRRIGATED, _APPLIED]
        demand = (need * plots.served).sum_by(plots.district, plots.districts)
        used = self._used_supply(demand, receive)
        from_canals = share_of(used, demand)[plots.district] * plots.served
        pumped = self._pump(need * (1 - from_canals), head[np.arange(nodes, len(head))])
        met = share_of(need * from_canals + pumped.on_plots, need)
        weights = [(1 - tapping) * met, (1 - tapping) * (1 - met), tapping]

        def blended(by_regime: Floats) -> Traced:
            return reduce(add, map(mul, weights, by_regime))

        recharge = blended(rates[:, _RECHARGE]).sum_by(plots.node, len(head))
        uptake = (tapping * rates[TAPPING, _UPTAKE]).sum_by(plots.node, len(head))
        pumping = pumped.from_cells.sum_by(np.arange(nodes, len(head)), len(head))
        transfers = {DEMAND: Handover(LAND, STREAMS, demand)}
        if self._runoff is not None:
            runoff = blended(rates[:, _SHED].sum(axis=1)).through(self._runoff)
            transfers[RUNOFF] = Handover(LAND, STREAMS, runoff)
        self._weights = np.array([weight.value for weight in weights])
        self._need = need.value
        self._used = used.value
        self._pumped = pumped
        self._on_nodes = recharge.value[:nodes], uptake.value[:nodes]
        conductance = self._conductance(head.value)
        return Balance(recharge - uptake - pumping, conductance, conductance, transfers)

    def limit_step(self, step: "NewtonStep") -> None:
        """Stop the heads that enter the capillary zone, or the range in which a well runs dry."""
        step.stop_on_ramp(*self._ramps())

    def report(self, solution: Solution) -> None:
        """Add the flows and the land's budget, and carry on the soil's water and the supply."""
        plots = self.plots
        by_term = np.einsum("rp,rtp->tp", self._weights, self._rates)
        budget = self._budget(dict(zip(TERMS, by_term, strict=True)))

        def on_land(component: str, role: Role, rate: Floats, term: str) -> Flow:
            intensity = self._depth_on_sites @ budget[:, RUN_TERMS.index(term)]
            return Flow(component, role, plots.top_cells, rate, None, plots.footprint, intensity)

        recharge, uptake = self._on_nodes
        solution.flows.append(on_land(RECHARGE, Role.GIVEN, recharge, "recharge"))
        pumps_in_place = plots.wells.well < len(plots.top_cells)
        pumping = self._depth_on_sites @ (budget[:, RUN_TERMS.index("pumping")] * pumps_in_place)
        solution.flows.extend(plots.wells.flows(PUMPING, -self._pumped.from_cells.value, pumping))
        if plots.has_uptake:
            solution.flows.append(on_land(UPTAKE, Role.HEAD_DEPENDENT, -uptake, "uptake"))
        solution.details[LAND] = LandFlows(budget, self._unused, self._used, self._depth_on_sites)
        self._carry_on(solution.state, by_term[_PERCOLATION])

    @property
    def _settles_vadose_zone(self) -> bool:
        """Whether this is a steady start, with which the vadose zone begins in balance."""
        root_zone = self.plots.balance.root_zone
        if not (self._is_steady and root_zone.vadose and root_zone.balanced_over):
            return False
        return (
            self.span[0] <= root_zone.balanced_over[0] < root_zone.balanced_over[1] <= self.span[1]
        )

    def _supply_in(self, state: State) -> Floats:
        return np.array([state.get(name, 0) for name in self.plots.supply_entries], float)

    def _by_month(self, need: Floats) -> list[_Month]:
        """Gather the intervals into months. A diversion with no rate follows the need."""
        intervals = self._intervals
        starts = np.array([each.forcing.edges[each.group] for each in intervals])
        month = month_count(starts) - month_count(starts[0])
        summing = 1.0 * (np.arange(month[-1] + 1)[:, None] == month)
        supply, requests = (
            summing @ [each.seconds * getattr(each.forcing, name)[each.group] for each in intervals]
            for name in ("supply", "requests")
        )
        need = summing @ need + 1e-30
        arriving = np.where(requests.any(axis=0), requests, need)
        last_days = starts[np.searchsorted(month, np.arange(len(need)), "right") - 1]
        kept = np.broadcast_to(self.plots.carry_over.at(last_days), need.shape).copy()
        if self._is_steady:
            kept[-1] = 0
        elif month_count(self.span[1]) == month_count(starts[-1]):
            kept[-1] = 1  # The month goes on in the next step.
        shares = (each / each.sum(axis=0) for each in (arriving, need))
        return list(map(_Month, supply - requests, *shares, kept))

    def _used_supply(self, demand: Traced, receive: Receive) -> Traced:
        """Return the surface water that each district uses, month by month from what it has."""
        supplied = self.plots.supplied
        arriving = receive(DIVERSIONS, supplied.shape[1]).through(supplied)
        arriving += receive(DELIVERIES, len(supplied))
        in_hand = Traced(self._in_hand / self._duration)
        used = Traced(np.zeros(len(supplied)))
        self._unused = np.zeros(len(supplied))
        for month in self._months:
            in_hand += arriving * month.arriving + month.own / self._duration
            taken = lesser(in_hand, demand * month.need)
            used += taken
            left = in_hand - taken
            self._unused += left.value * (1 - month.kept) * (left.value > 1e-9 * in_hand.value)
            in_hand = left * month.kept
        self._kept = in_hand.value * self._duration
        return used

    def _pump(self, wanted: Traced, head: Traced) -> _Pumped:
        """Pump what is `wanted` on each plot, as far as the wells' capacities and water allow.

        A place takes from its wet layers what a dry one cannot give, as other wells do.
        """
        wells: PlotWells = self.plots.wells
        layers, places = wells.cells.shape
        per_capacity = np.maximum(self._area, 1e-30) / np.maximum(self._factor, 1e-9)
        wanted = lesser(wanted, wells.land_capacity * per_capacity)
        by_well = (wanted * self._factor).sum_by(wells.well, len(wells.capacity))
        within_capacity = share_of(wells.capacity, by_well)
        wanted *= within_capacity[wells.well]
        asked = (by_well * within_capacity).through(wells.spread)
        shut = (1 - head.ramp(wells.dry_level.ravel(), wells.cutback.ravel())) ** 2
        place = np.tile(np.arange(places), layers)
        by_layer = [shut[np.arange(places) + index * places] for index in range(layers)]
        running = 1 - reduce(mul, by_layer)
        open_share = (1 - shut) * wells.share.ravel()
        total = open_share.sum_by(place, places) + 1e-30
        from_cells = open_share * (asked * running / total)[place]
        on_plots = wanted * running.through(wells.spread.T)[wells.well]
        return _Pumped(on_plots, asked.value[place] * wells.share.ravel(), from_cells)

    def _ramps(self) -> tuple[Integers, Floats, Floats, Floats]:
        """Return cells, and the conductance and the ends of a range in which their flow changes."""
        plots = self.plots
        wells = plots.wells
        net_uptake = self._rates[TAPPING, _UPTAKE] - self._rates[TAPPING, _RECHARGE]
        net_uptake += self._rates[IRRIGATED, _RECHARGE]
        cells = np.r_[plots.top_cells[plots.node], wells.cells.ravel()]
        low = np.r_[self._deepest, wells.dry_level.ravel()]
        height = np.r_[plots.capillary_rise, wells.cutback.ravel()]
        change = np.r_[np.maximum(net_uptake, 0), self._pumped.requested] * np.isfinite(low)
        return cells, change / height, low, low + height

    def _conductance(self, head: Floats) -> Floats:
        _, conductance, low, high = self._ramps()
        entry = np.r_[self.plots.node, np.arange(len(self.plots.top_cells), len(head))]
        return sum_by(entry, conductance * ((head[entry] >= low) & (head[entry] < high)), len(head))

    def _budget(self, terms: dict[str, Floats]) -> Floats:
        """Return the rates of the RUN_TERMS, shaped (plots, terms)."""
        pumping = self._pumped.on_plots.value
        # What is only missing from the soil is asked for again later, so it is no shortage yet.
        forgone = (self._rates[IRRIGATED] - self._rates[DRY])[_LOSSES].sum(axis=0)
        lacking = self._weights[DRY] * forgone
        from_canals = terms["applied"] - pumping
        terms |= {
            "pumping": pumping,
            "surface_water": from_canals * (from_canals > 1e-9 * self._need),
            "vadose_storage_change": terms["deep_percolation"] - terms["recharge"],
            "shortage": lacking * (lacking > 1e-9 * self._need),
        }
        budget = np.column_stack([terms.get(name, 0 * pumping) for name in RUN_TERMS])
        add_changes(budget, DISTRICT_TERMS, pumping[:, None] * changes_per_need(self._factor))
        return budget

    def _carry_on(self, state: State, percolation: Floats) -> None:
        plots = self.plots
        if self._settles_vadose_zone:
            state[SETTLED_SOIL] = plots.settled_stores(ratio(percolation, self._area))
        if self._is_steady:
            return
        closing = np.einsum("rp,rps->ps", self._weights, self._outcomes.stores)
        stores, in_hand = self._so_far
        state[plots.soil_entry] = stores + self._part * (closing - self._opening)
        in_hand = in_hand + self._part * (self._kept - self._in_hand)
        state.update(zip(plots.supply_entries, map(np.array, in_hand), strict=True))
