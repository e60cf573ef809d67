"""A model's solved flows, in the form that zone budgets and particles share."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from valleyflow.aquifer.water_table import flow_per_galerkin_weight
from valleyflow.boundaries.base import Boundary
from valleyflow.case.values import Sites
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.fem.solution import Flow, Role, Solution
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.flow_field import ElementFlows, FlowState, Prisms, Recovery, Route
from valleyflow.postproc.flow_places import FlowPlaces
from valleyflow.readers.features import LINE, POINT
from valleyflow.rootzone.balance.variables import RECHARGE, UPTAKE
from valleyflow.simulation.model import Model


class MeshPart:
    """Some `elements` as a `mesh` of their own, with the numbers of its `nodes` and its `edges`.

    `place` is the number here of each of the model's cells, or -1.
    """

    def __init__(self, whole: TriangleMesh, elements: Integers, layers: int) -> None:
        self.elements = elements
        self.nodes, triangles = np.unique(whole.triangles[elements], return_inverse=True)
        self.edges = np.unique(whole.opposite_edges[elements])
        self.mesh = TriangleMesh(whole.nodes[self.nodes], triangles.reshape(-1, 3))
        place = np.full((len(whole.nodes), layers), -1, np.int32)
        place[self.nodes] = np.arange(len(self.nodes) * layers).reshape(-1, layers)
        self.place = place.ravel()
        self._places = FlowPlaces()
        self._inside: list[Integers] = []

    def of_flow(self, flow: Flow) -> Flow:
        """Return those entries of a flow that lie in this part, with their cells' numbers here."""
        number = self._places.number(flow)
        if number == len(self._inside):
            self._inside.append(np.flatnonzero(self.place[flow.cells] >= 0))
        inside = self._inside[number]
        return replace(flow, cells=self.place[flow.cells[inside]], rate=flow.rate[inside])


def flow_state(model: Model, solution: Solution, part: MeshPart) -> FlowState:
    """Return a solution's heads, and its flows summed by cell, in a part of the mesh."""
    head, drops, saturated = _levels(model, solution)
    head = head[part.nodes]
    release, inflows = _by_cell(model, map(part.of_flow, solution.flows), head)
    if model.aquifer.convertible:
        return FlowState(head, release, drops[part.edges], saturated[part.nodes], inflows)
    return FlowState(head, release, drops, saturated, inflows)


class MeanFlow:
    """The mean of some steps' heads and flows in the whole mesh, weighted by their durations."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._places = FlowPlaces()
        self._volumes: dict[int, Any] = defaultdict(float)
        self._levels: list[Any] = [0.0] * 3
        self._duration = 0.0

    def add(self, solution: Solution, duration: float) -> None:
        """Add a step."""
        for flow in solution.flows:
            self._volumes[self._places.number(flow)] += flow.rate * duration
        for index, levels in enumerate(_levels(self._model, solution)):
            self._levels[index] += levels * duration
        self._duration += duration

    def state(self) -> FlowState:
        """Return the mean."""
        head, drops, saturated = (total / self._duration for total in self._levels)
        flows = (
            replace(self._places.flows[number], rate=volumes / self._duration)
            for number, volumes in self._volumes.items()
        )
        release, inflows = _by_cell(self._model, flows, head)
        return FlowState(head, release, drops, saturated, inflows)


def _levels(model: Model, solution: Solution) -> tuple[Floats, Floats, Floats]:
    """Return the `head`, the `drops` and the `saturated` thickness of a FlowState."""
    head = solution.head.reshape(model.aquifer.matrix.shape)
    if layers := model.aquifer.convertible:
        return head, flow_per_galerkin_weight(layers, head), layers.saturated_thickness(head)
    return head, np.empty((0, 0)), np.empty((0, 0))


def _by_cell(
    model: Model, flows: Iterable[Flow], head: Floats
) -> tuple[Floats, dict[str, sparse.csr_array]]:
    """Return the `release` and the `inflows` of a FlowState that has this `head`."""
    release = np.zeros(head.size)
    by_component = defaultdict[str, list[Flow]](list, {name: [] for name in model.components})
    for flow in flows:
        if flow.role is Role.STORAGE and flow.footprint is None:
            release += sum_by(flow.cells, flow.rate, head.size)
        else:
            by_component[flow.component].append(flow)
    inflows = {name: _as_row(flows, head.size) for name, flows in by_component.items() if flows}
    return release.reshape(head.shape), inflows


def _as_row(flows: list[Flow], size: int) -> sparse.csr_array:
    rates = np.concatenate([flow.rate for flow in flows])
    cells = np.concatenate([flow.cells for flow in flows])
    return sparse.csr_array((rates, cells, [0, len(cells)]), (1, size))


class FlowRecovery:
    """Recovers the flows of all elements, or of a `part`, in which those at the rim are wrong."""

    def __init__(self, model: Model, part: MeshPart | None = None) -> None:
        layers = model.layers
        mesh = part.mesh if part else model.meshed.mesh
        self._nodes = part.nodes if part else np.arange(len(mesh.nodes))
        centroids = Sites(mesh.centroids)
        factors = model.aquifer.shape_factors
        prisms = Prisms(
            layers.at("kh", centroids),
            layers.at("thickness", centroids),
            layers.storage_coefficients(centroids),
            model.aquifer.matrix.varying_layers,
            layers.nearest_present(self._nodes, 0),
            factors[part.elements] if part and factors is not None else factors,
        )
        self._vertical = model.aquifer.matrix.vertical[self._nodes]
        self.recovery = Recovery(mesh, prisms)
        no_side = np.zeros(len(mesh.outline_edges), bool)
        within = self.recovery.route(no_side, through_top=False)
        self.routes = defaultdict(lambda: within)
        self.routes[RECHARGE] = self.routes[UPTAKE] = self.recovery.route(no_side, through_top=True)
        self.routes.update((boundary.name, self._route(boundary)) for boundary in model.boundaries)

    def __call__(self, state: FlowState) -> ElementFlows:
        """Return the flows of the elements."""
        return ElementFlows(self.recovery, self.routes, self._vertical, state)

    def _route(self, boundary: Boundary) -> Route:
        """A line along the outline acts through the side. Wells and points act within a layer."""
        mesh = self.recovery.mesh
        placement = boundary.placement
        on_side = np.zeros(len(mesh.outline_edges), bool)
        if placement.dimension == LINE:
            lines = placement.geometry
            shapely.prepare(lines)
            ends = mesh.nodes[mesh.outline_edges]
            length = np.hypot(*(ends[:, 0] - ends[:, 1]).T)
            near = shapely.dwithin(lines, shapely.points(ends.mean(axis=1)), 0.35 * length)
            on_side = near & np.isin(self._nodes[mesh.outline_edges], placement.node).all(axis=1)
        within = placement.dimension == POINT or boundary.entry.acts_within_layers
        return self.recovery.route(on_side, through_top=not within)
