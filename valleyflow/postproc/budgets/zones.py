"""The zone budgets of a run, summed step by step."""

from collections.abc import Iterator

import numpy as np
import shapely

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.planar import as_lines, segments_of, simple_parts
from valleyflow.postproc.budgets.zone_balance import Placed, ZoneBudget
from valleyflow.postproc.budgets.zonings import UNZONED, Zoning
from valleyflow.postproc.flow_recovery import FlowRecovery, SolvedStep
from valleyflow.postproc.recorder import Output, Recorder
from valleyflow.simulation.build import Model
from valleyflow.simulation.stepping import Period

# With more zones than this, rows are written only for pairs that may exchange water.
_ALL_PAIRS = 40


class ZoneRecorder(Recorder):
    def __init__(self, model: Model, output: Output) -> None:
        self._budgets = [ZoningBudget(model, index) for index in range(len(model.zonings.all))]
        header = "zoning", "zone", "start", "end", "component", "inflow", "outflow"
        self._table = output.table("zone_budget", *header)

    def add(self, step: SolvedStep) -> None:
        for budget in self._budgets:
            budget.add(step)

    def record(self, period: Period) -> None:
        for budget in self._budgets:
            name, rows = budget.zoning.entry.name, budget.close_period()
            self._table.extend((name, zone, *period.dates, *rest) for zone, *rest in rows)


class ZoningBudget:
    def __init__(self, model: Model, index: int) -> None:
        self.model, self.index, self.zoning = model, index, model.zonings.all[index]
        mesh = model.meshed.mesh
        self.zones, zone_of = _zones(model, self.zoning)
        cut = _around(mesh.triangles, _on_borders(model, self.zoning))
        surrounding = _around(mesh.triangles, cut)
        self._recover = FlowRecovery(model, surrounding)
        inner = np.searchsorted(surrounding, cut)
        self._budget = ZoneBudget(mesh, cut, self._area_at, zone_of, self._recover.recovery, inner)
        self._pairs = self._budget.neighbours() | (len(self.zones) <= _ALL_PAIRS)
        np.fill_diagonal(self._pairs, False)
        self._components = self._exchange = np.zeros(1)

    def add(self, step: SolvedStep) -> None:
        placed = [
            Placed(component, term.cells, self.model.zonings.area_in(self.index, term.region), flow)
            for component, term, flow in step.flows()
        ]
        components, exchange = self._budget.rates(
            placed, self._recover(step.state), self._recover.vertical
        )
        self._components = self._components + components * step.duration
        self._exchange = self._exchange + exchange * step.duration

    def close_period(self) -> Iterator[tuple[str, str, float, float]]:
        """Zone, component, inflow and outflow for the steps added since the last period."""
        components, exchange = self._components, self._exchange
        self._components = self._exchange = np.zeros(1)
        for zone, name in enumerate(self.zones):
            for component, (inflow, outflow) in zip(
                self.model.components, components[zone].tolist(), strict=True
            ):
                yield name, component, inflow, outflow
            for other in np.flatnonzero(self._pairs[zone]):
                inflow, outflow = exchange[[other, zone], [zone, other]].tolist()
                yield name, f"zone:{self.zones[other]}", inflow, outflow

    def _area_at(self, points: Floats) -> Integers:
        """Where the mesh bulges beyond the domain, it is in the zone just inside the outline."""
        domain, points = self.model.meshed.overlay.domain, points.copy()
        outside = ~shapely.intersects_xy(domain, points)
        ties = shapely.get_coordinates(
            shapely.shortest_line(domain, shapely.points(points[outside]))
        )
        points[outside] = ties[::2] + 0.01 * (ties[::2] - ties[1::2])
        return self.zoning.area_at(points)


def _zones(model: Model, zoning: Zoning) -> tuple[list[str], Integers]:
    """The names of the zones, and the zone of each area in each layer."""
    count, entry = len(model.layers), zoning.entry
    layers = entry.layers or list(range(1, count + 1))
    names = np.full((len(zoning.names), count), UNZONED, object)
    for layer in layers:
        suffix = f", layer {layer}" if entry.by_layer else ""
        names[:-1, layer - 1] = [name + suffix for name in zoning.names[:-1]]
    zones = [*(name for name in dict.fromkeys(names.ravel()) if name != UNZONED), UNZONED]
    number = {name: index for index, name in enumerate(zones)}
    return zones, np.vectorize(number.__getitem__)(names)


def _on_borders(model: Model, zoning: Zoning) -> Integers:
    """The elements that a border may cut. One is always among them, so that none is empty."""
    rings = shapely.get_rings(simple_parts(zoning.polygons.geometry, 2)[0])
    step = 2 * np.sqrt(np.median(model.meshed.mesh.areas))
    borders = as_lines(segments_of(shapely.segmentize(rings, step))[0])
    return np.union1d(model.meshed.overlay.elements_near(borders), [0])


def _around(triangles: Integers, elements: Integers) -> Integers:
    """The elements that share a node with some."""
    return np.flatnonzero(np.isin(triangles, triangles[elements]).any(axis=1))
