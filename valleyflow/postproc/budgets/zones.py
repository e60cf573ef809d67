"""The zone budgets of a run, summed step by step."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from valleyflow.common.arrays import Floats, sum_by
from valleyflow.fem.solution import Role
from valleyflow.postproc.budgets.ground_shares import GroundShares, elements_around
from valleyflow.postproc.budgets.zone_balance import ZoneExchange, close_exchange
from valleyflow.postproc.budgets.zone_shares import FootprintShares
from valleyflow.postproc.budgets.zonings import Zoning
from valleyflow.postproc.flow_field import FlowState
from valleyflow.postproc.flow_recovery import FlowRecovery, flow_state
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
        self._budgets = [ZoningBudget(model, zoning) for zoning in zonings]
        header = "zoning", "zone", "start", "end", "component", "inflow", "outflow"
        self._table = folder.table("zone_budget", *header)

    def add(self, step: SolvedStep) -> None:
        """Add a step to the budget of each zoning."""
        state = flow_state(self.model, step.solution)
        for budget in self._budgets:
            budget.add(step, state)

    def end_period(self, period: Period) -> None:
        """Write a row for each zone and component."""
        for budget in self._budgets:
            name = budget.zoning.entry.name
            rows = budget.close_period()
            self._table.extend((name, zone, *period.dates, *rest) for zone, *rest in rows)

    def conclude(self) -> dict[str, Any]:
        """Return the largest correction that closing a zone took, and warn if it is large."""
        for budget in self._budgets:
            share, zone = budget.largest_correction()
            if share > _NOTABLE_CORRECTION:
                self.model.files.warn(
                    f"zones.{budget.zoning.entry.name}: the flows of '{zone}' are so small that "
                    f"the error in the heads is {share:.1%} of them. Lower solver.head_tolerance."
                )
        return {"zone_correction": max(each.largest_correction()[0] for each in self._budgets)}


class ZoningBudget:
    """The budgets of the zones of one zoning, since the last period ended."""

    def __init__(self, model: Model, zoning: Zoning) -> None:
        self.model = model
        self.zoning = zoning
        self.zones, self._zone_of = zoning.zones(len(model.layers))
        ground = GroundShares(model.meshed.overlay, zoning)
        surrounding = elements_around(model.meshed.mesh, ground.cut)
        self._recover = FlowRecovery(model, surrounding)
        inner = np.searchsorted(surrounding, ground.cut)
        self._exchange = ZoneExchange(ground, self._zone_of, self._recover.recovery, inner)
        self._storage_shares = ground.of_storage(model.layers)
        self._shares_of = cache(partial(FootprintShares, model.layers.basin, zoning))
        self._pairs = self._exchange.neighbours() | (len(self.zones) <= _ALL_PAIRS)
        np.fill_diagonal(self._pairs, False)
        self._corrected, self._turnover = np.zeros((2, len(self.zones)))
        self._clear()

    def add(self, step: SolvedStep, state: FlowState) -> None:
        """Share the flows of a step among the zones."""
        shared = []
        areal = np.zeros(state.head.shape)
        for flow in step.solution.flows:
            volumes = self._volumes[flow.component]
            if flow.footprint is None:
                by_cell = sum_by(flow.cells, flow.rate, areal.size)
                zone = self._zone_of.ravel()
                if flow.role is Role.STORAGE:
                    ways = [self._storage_shares @ way for way in _in_and_out(by_cell)]
                else:
                    by_node = by_cell.reshape(areal.shape)
                    areal += by_node
                    ways = [self._exchange.node_shares @ way for way in _in_and_out(by_node)]
            else:
                shared.append(part := self._shares_of(flow.footprint).share(flow))
                zone = self._zone_of[part.area, part.cells % len(self.model.layers)]
                ways = _in_and_out(part.rate)
            for total, way in zip(volumes, ways, strict=True):
                total += sum_by(zone, way.ravel(), len(self.zones)) * step.duration
        rates = self._exchange.rates(shared, areal, self._recover(state), self._recover.vertical)
        self._exchanged += rates * step.duration

    def close_period(self) -> Iterator[tuple[Any, ...]]:
        """Yield the zone, component, inflow and outflow of each row, and start a new period."""
        inflow, outflow = np.sum(list(self._volumes.values()), axis=0)
        exchange = close_exchange(self._exchanged, inflow, outflow)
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


def _in_and_out(rate: Floats) -> list[Floats]:
    return [np.maximum(rate, 0), np.maximum(-rate, 0)]
