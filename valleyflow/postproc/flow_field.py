"""A flow field that conserves mass in every element, recovered from the Galerkin solution.

Galerkin's equations balance the water round each node. Each corner of an element gets its share of
its node's sources, and passes the Galerkin flow on to the other two. What is left must cross the
half edges that meet at the node. Going round the node gives those flows up to a constant, which the
outline fixes, or else the least departure from the elements' own gradients.

Corner 3 t + k is corner k of triangle t. Its first edge leads to corner k + 1, and its second
comes from corner k - 1. The corners round one node form a fan. Flows are in length^3 / time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.fem.element import corner_shares, element_conductances
from valleyflow.mesh.triangles import TriangleMesh

# The share of its thickness that stands for the water in a dry layer.
DRY = 1e-6


@dataclass(frozen=True)
class FlowState:
    """The heads and flows of a step, or their mean over several. Arrays are shaped (nodes, layers).

    `inflows` has each boundary's net inflow as a sparse row over the cells, and `release` that from
    the layers' storage. In each convertible layer, `drops` is the thickness times the drop in head
    along each edge, from its higher-numbered node, and `saturated` the thickness at each node.
    """

    head: Floats
    release: Floats
    drops: Floats
    saturated: Floats
    inflows: dict[str, sparse.csr_array]

    def __add__(self, other: "FlowState") -> "FlowState":
        head, release, drops, saturated = map(np.add, self._arrays(), other._arrays())
        inflows = {name: row + other.inflows[name] for name, row in self.inflows.items()}
        return FlowState(head, release, drops, saturated, inflows)

    def __mul__(self, weight: float) -> "FlowState":
        head, release, drops, saturated = (array * weight for array in self._arrays())
        inflows = {name: row * weight for name, row in self.inflows.items()}
        return FlowState(head, release, drops, saturated, inflows)

    def inflow(self, component: str) -> Floats:
        """Return one component's net inflow to each cell."""
        return self.inflows[component].toarray().reshape(self.head.shape)

    def _arrays(self) -> list[Floats]:
        return [self.head, self.release, self.drops, self.saturated]


@dataclass(frozen=True)
class Route:
    """How a component's flow at the nodes reaches the elements.

    `side` takes it to the corners whose first and then whose second edges are on the outline.
    The share `inner` of each node's flow is left, and in the highest layer may pass `through_top`.
    `to_elements` takes it to the elements by whichever way.
    """

    side: sparse.csr_array
    inner: Floats
    through_top: bool
    to_elements: sparse.csr_array


@dataclass(frozen=True)
class Prisms:
    """The elements' layers: their conductivity, full thickness and storage coefficient.

    Some are `convertible`. `edge` numbers the edge opposite each corner as a FlowState does.
    `highest` is the highest layer that is present at each node.
    """

    conductivity: Floats
    thickness: Floats
    storage: Floats
    convertible: Integers
    edge: Integers
    highest: Integers


class Recovery:
    """Recovers the flows across the edges of a mesh, which may be part of the model's.

    `to_corners` and `to_elements` share out a value at the nodes by area.
    """

    def __init__(self, mesh: TriangleMesh, prisms: Prisms) -> None:
        self.mesh = mesh
        self.prisms = prisms
        self.node = mesh.triangles.ravel()
        self._conductances = element_conductances(mesh, prisms.conductivity)
        self._storage_shares = corner_shares(mesh, prisms.storage)
        share = np.repeat(mesh.areas / 3, 3) / mesh.lump()[self.node]
        corners = np.arange(len(self.node))
        shape = len(corners), len(mesh.nodes)
        self.to_corners = sparse.csr_array((share, (corners, self.node)), shape)
        self._sum_corners = sparse.csr_array((np.ones(len(corners)), (corners // 3, corners)))
        self.to_elements = self._sum_corners @ self.to_corners

    @cached_property
    def across(self) -> Integers:
        """For each corner, the one that faces the same edge from the other side, or -1."""
        one, other = self.mesh.facing_corners.T
        across = np.full(len(self.node), -1)
        across[one] = other
        across[other] = one
        return across

    @cached_property
    def _fans(self) -> tuple[list[Integers], Integers, Integers]:
        """The corners by position in their fan, the corner before each, and each one's fan."""
        corners = np.arange(len(self.node))
        facing = self.across[_turned(corners, 1)]
        after = np.where(facing < 0, -1, _turned(facing, 1))
        before = np.full(len(corners), -1)
        before[after[after >= 0]] = corners[after >= 0]
        nodes, first = np.unique(self.node, return_index=True)
        current = np.r_[corners[before < 0], first[~np.isin(nodes, self.node[before < 0])]]
        fan = np.full(len(corners), -1)
        fan[current] = np.arange(len(current))
        by_position = []
        while len(current):
            by_position.append(current)
            following = after[current]
            current = following[(following >= 0) & (fan[following] < 0)]
            fan[current] = fan[before[current]]
        return by_position, before, fan

    def route(self, on_side: Booleans, through_top: bool) -> Route:
        """Return the route of a component that lies along the edges opposite `on_side` corners."""
        corners = len(self.node)
        facing = np.flatnonzero(on_side.ravel() & (self.across < 0))
        start = _turned(facing, 1)
        end = _turned(facing, 2)
        offsets = self.mesh.nodes[self.node[start]] - self.mesh.nodes[self.node[end]]
        length = np.tile(np.hypot(*offsets.T), 2)
        nodes = self.node[np.r_[start, end]]
        total = np.bincount(nodes, length, len(self.mesh.nodes))
        places = np.r_[start, corners + end], nodes
        side = sparse.csr_array((length / total[nodes], places), (2 * corners, len(total)))
        inner = (total == 0).astype(float)
        to_corners = self.to_corners @ sparse.diags_array(inner) + side[:corners] + side[corners:]
        return Route(side, inner, through_top, self._sum_corners @ to_corners)

    def thickness(self, state: FlowState) -> Floats:
        """Return the saturated thickness, shaped (elements, layers). A dry layer keeps a trace."""
        thickness = self.prisms.thickness.copy()
        index = self.prisms.convertible
        if len(index):
            wet = state.saturated[self.mesh.triangles].mean(axis=1)
            thickness[:, index] = np.maximum(wet, DRY * thickness[:, index])
        return thickness

    def released(self, state: FlowState) -> Floats:
        """Return the release from storage at each corner, shaped (elements, 3, layers)."""
        return self._storage_shares * state.release[self.mesh.triangles]

    def edge_flows(self, state: FlowState, sources: Floats, sides: Floats) -> Floats:
        """Return the flow out across the edge opposite each corner, shaped (elements, 3, layers).

        `sources` is the inflow at the nodes apart from storage, and `sides` that through the
        outline, as `Route.side` gives it.
        """
        by_position, before, fan = self._fans
        corners = np.arange(len(self.node))
        following = _turned(corners, 1)
        preceding = _turned(corners, 2)
        galerkin = self._galerkin(state)
        first_side, second_side = np.split(sides, 2)
        left = self.to_corners @ sources + first_side + second_side - galerkin
        left += self.released(state).reshape(left.shape)
        # The solver's residual is spread over the fan, so that its flows close exactly.
        by_fan = sparse.csr_array((np.ones(len(fan)), (fan, corners)))
        left -= (by_fan @ left / by_fan.sum(axis=1)[:, None])[fan]
        leaving = left.copy()
        for corner in by_position[1:]:
            leaving[corner] += leaving[before[corner]]
        entering = leaving - left
        weight = 1 / np.repeat(self.prisms.conductivity * self.thickness(state), 3, axis=0)
        misfit = galerkin[following] - leaving - galerkin[preceding] - entering
        is_closed = (before[by_position[0]] >= 0)[:, None]
        circling = (is_closed * (by_fan @ (weight * misfit)) / (by_fan @ (2 * weight)))[fan]
        first = -(entering + circling) - first_side
        second = leaving + circling - second_side
        flows = first[following] + second[preceding]
        # Rounding must not open the outline, or let two elements disagree about an edge.
        outline = -(first_side[following] + second_side[preceding])
        flows = np.where((self.across < 0)[:, None], outline, (flows - flows[self.across]) / 2)
        return flows.reshape(-1, 3, sources.shape[1])

    def _galerkin(self, state: FlowState) -> Floats:
        """Each element's stiffness times its heads: half the flow across the opposite edge."""
        prisms = self.prisms
        triangles = self.mesh.triangles
        at = state.head[triangles]
        along = (at[:, [1, 2, 0]] - at[:, [2, 0, 1]]) * prisms.thickness[:, None]
        if len(prisms.convertible):
            way = np.sign(triangles[:, [1, 2, 0]] - triangles[:, [2, 0, 1]])
            along[..., prisms.convertible] = state.drops[prisms.edge] * way[..., None]
        along *= self._conductances
        return (along[:, [2, 0, 1]] - along[:, [1, 2, 0]]).reshape(len(self.node), -1)


def _turned(corner: Integers, by: int) -> Integers:
    """Return the corner of the same triangle that lies `by` places on."""
    return corner - corner % 3 + (corner + by) % 3


class ElementFlows:
    """The flows of every element and layer, with the `routes` of the components by their names.

    `outward` crosses the edges. `downward` crosses the top of each layer, and last the base.
    `given` and `taken` are what boundaries add and remove within the element.
    """

    def __init__(
        self, recovery: Recovery, routes: Mapping[str, Route], vertical: Floats, state: FlowState
    ) -> None:
        self.recovery = recovery
        self.routes = routes
        self.state = state
        nodes, layers = state.head.shape
        downward = np.zeros((nodes, layers + 1))
        downward[:, 1:-1] = vertical[:, :-1] * -np.diff(state.head, axis=1)
        above_aquifer = np.arange(layers + 1) <= recovery.prisms.highest[:, None]
        given, taken = np.zeros((2, nodes, layers))
        sides = np.zeros((2 * len(recovery.node), layers))
        for component in state.inflows:
            route = routes[component]
            flow = state.inflow(component)
            if route.side.nnz:
                sides += route.side @ flow
            top, within = self._split(route, flow)
            downward += top[:, None] * above_aquifer
            given += np.maximum(within, 0)
            taken += np.maximum(-within, 0)
        sources = -np.diff(downward, axis=1) + given - taken
        self.outward = recovery.edge_flows(state, sources, sides)
        self.downward = recovery.to_elements @ downward
        self.given = recovery.to_elements @ given
        self.taken = recovery.to_elements @ taken

    def by_face(self, component: str, sign: int) -> Floats:
        """Return a boundary's inflow (sign 1) or outflow (-1), shaped (elements, layers, faces).

        Faces 0 to 2 are the edges opposite those corners, 3 is the top, and 4 is the inside.
        """
        route = self.routes[component]
        flow = np.maximum(sign * self.state.inflow(component), 0)
        corners = np.arange(len(self.recovery.node))
        faces = np.zeros((len(corners) // 3, flow.shape[1], 5))
        if route.side.nnz:
            sides = route.side[_turned(corners, 1)] + route.side[len(corners) + _turned(corners, 2)]
            faces[..., :3] = (sides @ flow).reshape(len(faces), 3, -1).swapaxes(1, 2)
        top, within = self._split(route, flow)
        faces[:, 0, 3] = self.recovery.to_elements @ top
        faces[..., 4] = self.recovery.to_elements @ within
        return faces

    def _split(self, route: Route, flow: Floats) -> tuple[Floats, Floats]:
        """Return the flow through the land surface at each node, and that within each cell."""
        within = flow * route.inner[:, None]
        highest = np.arange(len(flow)), self.recovery.prisms.highest
        top = within[highest] * route.through_top
        within[highest] -= top
        return top, within
