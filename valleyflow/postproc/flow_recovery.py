"""A model's solved flows, in the form that zone budgets and particles share."""

from collections import defaultdict

import numpy as np
import shapely
from scipy import sparse

from valleyflow.boundaries.placing import Boundary
from valleyflow.case.values import Sites
from valleyflow.common.arrays import Integers, sum_by
from valleyflow.fem.solution import Role, Solution
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.flow_field import ElementFlows, FlowState, Prisms, Recovery, Route
from valleyflow.readers.features import LINE, POINT
from valleyflow.rootzone.coupling import RECHARGE
from valleyflow.simulation.model import Model


def flow_state(model: Model, solution: Solution) -> FlowState:
    """Return a solution's heads, and its flows summed by cell."""
    head = solution.head.reshape(model.aquifer.matrix.shape)
    release = np.zeros(head.size)
    inflows: dict[str, sparse.csr_array] = {}
    for flow in solution.flows:
        if flow.role is Role.STORAGE and flow.footprint is None:
            release += sum_by(flow.cells, flow.rate, head.size)
        else:
            row = sparse.csr_array((flow.rate, (0 * flow.cells, flow.cells)), (1, head.size))
            inflows[flow.component] = row + inflows.get(flow.component, 0)
    inflows = {name: inflows.pop(name) for name in model.components if name in inflows} | inflows
    drops = saturated = np.empty((0, 0))
    if layers := model.aquifer.convertible:
        from valleyflow.aquifer.water_table import flow_per_galerkin_weight  # It loads Numba.

        drops = flow_per_galerkin_weight(layers, head)
        saturated = layers.saturated_thickness(head)
    return FlowState(head, release.reshape(head.shape), drops, saturated, inflows)


class FlowRecovery:
    """Recovers the flows of some elements. They are right in those that the rest surround."""

    def __init__(self, model: Model, elements: Integers) -> None:
        mesh = model.meshed.mesh
        layers = model.layers
        part = TriangleMesh(mesh.nodes, mesh.triangles[elements])
        centroids = Sites(part.centroids)
        prisms = Prisms(
            layers.at("kh", centroids),
            layers.at("thickness", centroids),
            layers.storage_coefficients(centroids),
            model.aquifer.matrix.varying_layers,
            mesh.opposite_edges[elements],
            layers.nearest_present(np.arange(len(mesh.nodes)), 0),
        )
        self.vertical = model.aquifer.matrix.vertical
        self.recovery = Recovery(part, prisms)
        no_side = np.zeros(part.triangles.shape, bool)
        within = self.recovery.route(no_side, through_top=False)
        self.routes = defaultdict(lambda: within)
        self.routes[RECHARGE] = self.recovery.route(no_side, through_top=True)
        self.routes.update((boundary.name, self._route(boundary)) for boundary in model.boundaries)

    def __call__(self, state: FlowState) -> ElementFlows:
        """Return the flows of the elements."""
        return ElementFlows(self.recovery, self.routes, self.vertical, state)

    def _route(self, boundary: Boundary) -> Route:
        """A line along the outline acts through the side. Wells and points act within a layer."""
        mesh = self.recovery.mesh
        placement = boundary.placement
        on_side = np.zeros(mesh.triangles.shape, bool)
        if placement.dimension == LINE:
            lines = placement.geometry
            shapely.prepare(lines)
            ends = mesh.nodes[mesh.outline_edges]
            length = np.hypot(*(ends[:, 0] - ends[:, 1]).T)
            near = shapely.dwithin(lines, shapely.points(ends.mean(axis=1)), 0.35 * length)
            touched = np.isin(mesh.outline_edges, placement.node).all(axis=1)
            on_side[mesh.opposite_edge_on_outline] = near & touched
        within = placement.dimension == POINT or boundary.entry.is_well
        return self.recovery.route(on_side, through_top=not within)
