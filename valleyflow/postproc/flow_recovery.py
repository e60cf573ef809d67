"""A model's solved flows, in the form that zone budgets and particles share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import sparse

from valleyflow.boundaries.base import Well
from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.flow_matrix import FlowMatrix
from valleyflow.fem.step import Solution
from valleyflow.fem.terms import Term
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.budgets.aquifer import RECHARGE
from valleyflow.postproc.flow_field import ElementFlows, FlowState, Prisms, Recovery, Route
from valleyflow.readers.features import LINE, POINT
from valleyflow.simulation.build import Model, Stresses


@dataclass(frozen=True)
class SolvedStep:
    """A step's `duration` is 1 in a steady run, whose volumes are rates."""

    stresses: Stresses
    solution: Solution
    duration: float
    network: FlowMatrix

    def flows(self) -> Iterator[tuple[int, Term, Floats]]:
        """Each term with the number of its component and its flows."""
        components = self.stresses.terms.values()
        numbered = [(n, term) for n, terms in enumerate(components) for term in terms]
        return (
            (n, term, flow) for (n, term), flow in zip(numbered, self.solution.flows, strict=False)
        )

    def flows_of(self, component: int) -> list[Floats]:
        return [flow for number, _, flow in self.flows() if number == component]

    @cached_property
    def state(self) -> FlowState:
        release, count = self.solution.flows[-1], len(self.stresses.terms)
        parts = [(n, term.cells, flow) for n, term, flow in self.flows()]
        parts.append((count, np.arange(len(release)), release))
        rows = np.repeat([n for n, *_ in parts], [len(cells) for _, cells, _ in parts])
        cells, flows = (np.concatenate([part[index] for part in parts]) for index in (1, 2))
        matrix = sparse.csr_array((flows, (rows, cells)), (count + 1, len(release)))
        head, layers = self.solution.head.reshape(self.network.shape), self.network.convertible
        if layers is None:
            return FlowState(head, matrix, np.empty((0, 0)), np.empty((0, 0)))
        from valleyflow.aquifer.saturated_flow import thickness_times_drop  # It loads Numba.

        drops = thickness_times_drop(self.network.edges, layers, head)
        return FlowState(head, matrix, drops, layers.saturated(head))


class FlowRecovery:
    """Recovers the flows of some elements. They are right in those that the rest surround."""

    def __init__(self, model: Model, elements: Integers) -> None:
        mesh, self.vertical = model.meshed.mesh, model.aquifer.network.vertical
        part, layers = TriangleMesh(mesh.nodes, mesh.triangles[elements]), model.layers
        conductivity, thickness = (layers.stack(part.centroids, n) for n in ("kh", "thickness"))
        prisms = Prisms(
            conductivity,
            thickness,
            np.flatnonzero(~layers.confined),
            mesh.opposite_edges[elements],
            layers.nearest_present(np.arange(len(mesh.nodes)), 0),
        )
        self.recovery = Recovery(part, prisms)
        self.routes = [self._route(model, name) for name in model.components]

    def __call__(self, state: FlowState) -> ElementFlows:
        return ElementFlows(self.recovery, self.routes, self.vertical, state)

    def _route(self, model: Model, name: str) -> Route:
        """A line along the outline acts through the side. Wells and points act within a layer."""
        mesh = self.recovery.mesh
        boundary = next((b for b in model.boundaries if b.name == name), None)
        on_side = np.zeros(mesh.triangles.shape, bool)
        if boundary is None:
            return self.recovery.route(on_side, through_top=name == RECHARGE)
        placement = boundary.placement
        if placement.dimension == LINE:
            edges, shape = mesh.outline_edges, placement.geometry
            ends = mesh.nodes[edges]
            shapely.prepare(shape)
            near = shapely.dwithin(
                shape,
                shapely.points(ends.mean(axis=1)),
                0.35 * np.hypot(*(ends[:, 0] - ends[:, 1]).T),
            )
            on_side[mesh.faces_outline] = near & np.isin(edges, placement.node).all(axis=1)
        within = placement.dimension == POINT or isinstance(boundary.kind, Well)
        return self.recovery.route(on_side, through_top=not within)
