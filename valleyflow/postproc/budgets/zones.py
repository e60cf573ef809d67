"""The zone budgets of a run, summed step by step."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.fem.solution import Flow, Role
from valleyflow.postproc.budgets.ground_shares import GroundShares
from valleyflow.postproc.budgets.zone_balance import (
    BorderExchange,
    close_exchange,
    neighbours,
    vertical_exchange,
)
from valleyflow.postproc.budgets.zone_shares import FootprintShares
from valleyflow.postproc.budgets.zonings import Zoning
from valleyflow.postproc.flow_places import FlowPlaces
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep

# With more zones than this, rows are written only for pairs that may exchange water.
_ALL_PAIRS = 40
# Closing a zone's budget may change this share of its turnover before that needs a warning.
_NOTABLE_CORRECTION = 0.01


class ZoneRecorder(Recorder):
    """Writes zone_budget.csv."""

    def __init__(self, model: Model, folder: OutputFolder, zonings: list[Zoning]) -> None:
        self.model = model
        self.budgets = [ZoningBudget(model, zoning) for zoning in zonings]
        header = "zoning", "zone", "start", "end", "component", "inflow", "outflow"
        self._table = folder.table("zone_budget", *header)

    def add(self, step: SolvedStep) -> None:
        """Add a step to the budget of each zoning."""
        for budget in self.budgets:
            budget.add(step)

    def end_period(self, period: Period) -> None:
        """Write a row for each zone and component."""
        for budget in self.budgets:
            name = budget.zoning.entry.name
            rows = budget.close_period()
            self._table.extend((name, zone, *period.dates, *rest) for zone, *rest in rows)

    def conclude(self) -> dict[str, Any]:
        """Return the largest correction that closing a zone took, and warn if it is large."""
        for budget in self.budgets:
            share, zone = budget.largest_correction()
            if share > _NOTABLE_CORRECTION:
                self.model.files.warn(
                    f"zones.{budget.zoning.entry.name}: the flows of '{zone}' are so small that "
                    f"the error in the heads is {share:.1%} of them. Lower solver.head_tolerance."
                )
        return {"zone_correction": max(each.largest_correction()[0] for each in self.budgets)}


class ZoningBudget:
    """The budgets of the zones of one zoning, since the last period ended.

    `closed` has that period's volumes by component, and its flows from each zone to each other.
    """

    closed: tuple[dict[str, Floats], Floats]

    def __init__(self, model: Model, zoning: Zoning) -> None:
        self.model = model
        self.zoning = zoning
        self.zones, self.zone_of = zoning.zones(len(model.layers))
        ground = GroundShares(model.meshed.overlay, zoning)
        self._exchange = BorderExchange(model, ground, self.zone_of)
        self._node_shares = ground.of_nodes()
        to_zones = _summing(self.zone_of.ravel(), len(self.zones))
        self._storage_to_zones = to_zones @ ground.of_storage(model.layers)
        self.shares_of = cache(partial(FootprintShares, model.layers.basin, zoning))
        self._places = FlowPlaces()
        self._to_zones: list[sparse.csr_array] = []
        self._pairs = neighbours(ground, self._node_shares, self.zone_of)
        self._pairs |= len(self.zones) <= _ALL_PAIRS
        np.fill_diagonal(self._pairs, False)
        self._corrected, self._turnover = np.zeros((2, len(self.zones)))
        self._clear()

    def add(self, step: SolvedStep) -> None:
        """Share the flows of a step among the zones."""
        solution = step.solution
        shared = [self._share(flow) for flow in solution.flows if flow.footprint is not None]
        for place, rate in shared:
            component = self._places.flows[place].component
            self._add_volumes(component, self._to_zones[place], rate, step.duration)
        areal = np.zeros((len(self._exchange.part.nodes), len(self.model.layers)))
        for each in solution.flows:
            if each.footprint is None:
                areal += self._add_on_nodes(each, step.duration)
        rates = self._exchange.rates(solution, shared, areal)
        vertical = self.model.aquifer.matrix.vertical
        head = solution.head.reshape(vertical.shape)
        rates += vertical_exchange(self.zone_of, self._node_shares, vertical, head)
        np.fill_diagonal(rates, 0)
        self._exchanged += rates * step.duration

    def rates_of(self, flow: Flow) -> Floats:
        """Return the inflow and outflow of a flow that has a footprint, shaped (2, zones)."""
        place, rate = self._share(flow)
        return np.array([self._to_zones[place] @ np.maximum(way * rate, 0) for way in (1, -1)])

    def _share(self, flow: Flow) -> tuple[int, Floats]:
        """Return the number of a flow's place, and the rates of its parts in the areas."""
        shares = self.shares_of(flow.footprint)
        place = self._places.number(flow)
        if place == len(self._to_zones):
            parts = shares.parts(flow)
            zone = self.zone_of[parts.area, parts.cells % len(self.model.layers)]
            self._to_zones.append(_summing(zone, len(self.zones)))
            self._exchange.expect(parts)
        return place, shares.rates(flow)

    def _add_on_nodes(self, flow: Flow, duration: float) -> Floats | float:
        """Add a flow that has no footprint. Unless it is storage, return it near the borders."""
        shape = self.model.aquifer.matrix.shape
        by_cell = sum_by(flow.cells, flow.rate, shape[0] * shape[1])
        if flow.role is Role.STORAGE:
            self._add_volumes(flow.component, self._storage_to_zones, by_cell, duration)
            return 0.0
        self._add_volumes(flow.component, self._cells_to_zones, by_cell, duration)
        return by_cell.reshape(shape)[self._exchange.part.nodes]

    def _add_volumes(
        self, component: str, to_zones: sparse.csr_array, rate: Floats, duration: float
    ) -> None:
        inflow = np.maximum(rate, 0)
        self._volumes[component][0] += to_zones @ inflow * duration
        self._volumes[component][1] += to_zones @ (inflow - rate) * duration

    @cached_property
    def _cells_to_zones(self) -> sparse.csr_array:
        by_layer = sparse.kron(self._node_shares, sparse.eye_array(len(self.model.layers)), "csr")
        return _summing(self.zone_of.ravel(), len(self.zones)) @ by_layer

    def close_period(self) -> Iterator[tuple[Any, ...]]:
        """Yield the zone, component, inflow and outflow of each row, and start a new period."""
        inflow, outflow = np.sum(list(self._volumes.values()), axis=0)
        exchange = close_exchange(self._exchanged, inflow, outflow)
        self.closed = self._volumes, exchange
        change = np.abs(exchange - self._exchanged)
        self._corrected += (change + change.T).sum(axis=0)
        self._turnover += inflow + outflow + (exchange + exchange.T).sum(axis=0)
        for zone, name in enumerate(self.zones):
            for component, volumes in self._volumes.items():
                yield name, component, *volumes[:, zone].tolist()
            for other in np.flatnonzero(self._pairs[zone]):
                both_ways = exchange[[other, zone], [zone, other]].tolist()
                yield name, f"zone:{self.zones[other]}", *both_ways
        self._clear()

    def largest_correction(self) -> tuple[float, str]:
        """Return the largest share of a zone's turnover that closing it changed, and that zone."""
        shares = self._corrected / np.maximum(self._turnover, 1e-9 * self._turnover.max() or 1)
        return float(shares.max()), self.zones[np.argmax(shares)]

    def _clear(self) -> None:
        shape = 2, len(self.zones)
        self._volumes: dict[str, Floats] = defaultdict(lambda: np.zeros(shape))
        self._volumes.update((name, np.zeros(shape)) for name in self.model.components)
        self._exchanged = np.zeros((len(self.zones),) * 2)


def _summing(zone: Integers, zones: int) -> sparse.csr_array:
    """Return the matrix that sums some items by their `zone`."""
    return sparse.csr_array((np.ones(len(zone)), (zone, np.arange(len(zone)))), (zones, len(zone)))
