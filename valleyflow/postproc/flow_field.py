"""A flow field that conserves mass in every element, recovered from the Galerkin solution.

Galerkin's equations balance the water round each node. Each corner of an element gets its share of
its node's sources, and passes the Galerkin flow on to the other two. What is left must cross the
half edges that meet at the node. Going round the node gives those flows up to a constant, which the
outline fixes, or else the least departure from the elements' own gradients.
"""

import operator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers
from valleyflow.mesh.triangles import TriangleMesh

# The share of its thickness that stands for the water in a dry layer.
DRY = 1e-6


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
    """The elements' layers: their conductivity and full thickness, and which are `convertible`.

    `edge` numbers the edge across from each corner as a FlowState does. `first` is the highest
    layer that is present at each node.
    """

    conductivity: Floats
    thickness: Floats
    convertible: Integers
    edge: Integers
    first: Integers


class Recovery:
    """Corner 3 t + k is corner k of triangle t. Its first edge leads to corner k + 1."""

    def __init__(self, mesh: TriangleMesh, prisms: Prisms) -> None:
        self.mesh, self.prisms = mesh, prisms
        self.node = mesh.triangles.ravel()
        self._cotangents = 0.5 / np.tan(mesh.angles)
        share = np.repeat(mesh.areas / 3, 3) / mesh.lump()[self.node]
        corners = np.arange(len(self.node))
        self.to_corners = sparse.csr_array(
            (share, (corners, self.node)), (len(corners), len(mesh.nodes))
        )
        self.of_corners = sparse.csr_array((np.ones(len(corners)), (corners // 3, corners)))
        self.to_elements = self.of_corners @ self.to_corners

    @cached_property
    def across(self) -> Integers:
        """For each corner, the one that faces the same edge from the other side, or -1."""
        one, other = self.mesh.facing_corners.T
        across = np.full(len(self.node), -1)
        across[one], across[other] = other, one
        return across

    @cached_property
    def _rounds(self) -> tuple[list[Integers], Integers, Integers]:
        """Corners by their place in their fan, the corner before each, and each one's fan."""
        corners = np.arange(len(self.node))
        facing = self.across[_turned(corners, 1)]
        after = np.where(facing < 0, -1, _turned(facing, 1))
        before = np.full(len(corners), -1)
        before[after[after >= 0]] = corners[after >= 0]
        nodes, first = np.unique(self.node, return_index=True)
        rounds = [np.r_[corners[before < 0], first[~np.isin(nodes, self.node[before < 0])]]]
        fan = np.full(len(corners), -1)
        fan[rounds[0]] = np.arange(len(rounds[0]))
        while len(following := (nexts := after[rounds[-1]])[(nexts >= 0) & (fan[nexts] < 0)]):
            fan[following] = fan[before[following]]
            rounds.append(following)
        return rounds, before, fan

    def route(self, on_side: np.ndarray, through_top: bool) -> Route:
        """The route of a component that lies along the edges across from the `on_side` corners."""
        facing = np.flatnonzero(on_side.ravel() & (self.across < 0))
        start, end = _turned(facing, 1), _turned(facing, 2)
        rows, nodes = np.r_[start, len(self.node) + end], self.node[np.r_[start, end]]
        length = np.tile(
            np.hypot(*(self.mesh.nodes[self.node[start]] - self.mesh.nodes[self.node[end]]).T), 2
        )
        total = np.bincount(nodes, length, len(self.mesh.nodes))
        side = sparse.csr_array(
            (length / total[nodes], (rows, nodes)), (2 * len(self.node), len(total))
        )
        inner, half = (total == 0).astype(float), len(self.node)
        anyhow = self.to_corners @ sparse.diags_array(inner) + side[:half] + side[half:]
        return Route(side, inner, through_top, self.of_corners @ anyhow)

    def thickness(self, state: "FlowState") -> Floats:
        """The saturated thickness of each element's layers. A dry one keeps a trace."""
        thickness, index = self.prisms.thickness.copy(), self.prisms.convertible
        if len(index):
            wet = state.saturated[self.mesh.triangles].mean(axis=1)
            thickness[:, index] = np.maximum(wet, DRY * thickness[:, index])
        return thickness

    def edge_flows(self, state: "FlowState", sources: Floats, sides: Floats) -> Floats:
        """The flow out of each element across the edge that faces each corner, by layer.

        `sources` is the inflow at the nodes, and `sides` that through the outline, as `Route.side`
        gives it.
        """
        rounds, before, fan = self._rounds
        corners = np.arange(len(self.node))
        galerkin, (first_side, second_side) = self._galerkin(state), np.split(sides, 2)
        left = self.to_corners @ sources + first_side + second_side - galerkin
        # The solver's residual is spread over the fan, so that its flows close exactly.
        by_fan = sparse.csr_array((np.ones(len(fan)), (fan, corners)))
        left -= (by_fan @ left / by_fan.sum(axis=1)[:, None])[fan]
        leaving = left.copy()
        for corner in rounds[1:]:
            leaving[corner] += leaving[before[corner]]
        entering = leaving - left
        weight = 1 / np.repeat(self.prisms.conductivity * self.thickness(state), 3, axis=0)
        misfit = galerkin[_turned(corners, 1)] - leaving - galerkin[_turned(corners, 2)] - entering
        closed = (before[rounds[0]] >= 0)[:, None]
        circling = (closed * (by_fan @ (weight * misfit)) / (by_fan @ (2 * weight)))[fan]
        second, first = leaving + circling - second_side, -(entering + circling) - first_side
        flows = first[_turned(corners, 1)] + second[_turned(corners, 2)]
        # Rounding must not open the outline, or let two elements disagree about an edge.
        outline = -(first_side[_turned(corners, 1)] + second_side[_turned(corners, 2)])
        flows = np.where((self.across < 0)[:, None], outline, (flows - flows[self.across]) / 2)
        return flows.reshape(-1, 3, sources.shape[1])

    def _galerkin(self, state: "FlowState") -> Floats:
        """Each element's stiffness times its heads. It is half the flow across the facing edge."""
        prisms, triangles = self.prisms, self.mesh.triangles
        at = state.head[triangles]
        along = (at[:, [1, 2, 0]] - at[:, [2, 0, 1]]) * prisms.thickness[:, None]
        if len(prisms.convertible):
            way = np.sign(triangles[:, [1, 2, 0]] - triangles[:, [2, 0, 1]])
            along[..., prisms.convertible] = state.drops[prisms.edge] * way[..., None]
        along *= self._cotangents[..., None]
        rows = (along[:, [2, 0, 1]] - along[:, [1, 2, 0]]) * prisms.conductivity[:, None]
        return rows.reshape(len(self.node), -1)


def _turned(corner: Integers, by: int) -> Integers:
    return corner - corner % 3 + (corner + by) % 3


@dataclass(frozen=True)
class FlowState:
    """Heads, and each component's net inflow: a row for each, and a column for each cell.

    In each convertible layer, `drops` is the thickness times the drop in head along each edge, from
    its higher-numbered node, and `saturated` the thickness at each node.
    """

    head: Floats
    flows: sparse.csr_array
    drops: Floats
    saturated: Floats

    def __add__(self, other: "FlowState") -> "FlowState":
        return FlowState(*map(operator.add, vars(self).values(), vars(other).values()))

    def __mul__(self, weight: float) -> "FlowState":
        return FlowState(*(part * weight for part in vars(self).values()))

    def of(self, component: int) -> Floats:
        return self.flows[[component]].toarray().reshape(self.head.shape)


class ElementFlows:
    """The flows of every element and layer. The last of the `routes` is that of storage.

    `outward` crosses the edges. `downward` crosses the top of each layer, and last the base.
    `given` and `taken` are what boundaries add and remove within the element.
    """

    def __init__(
        self, recovery: Recovery, routes: list[Route], vertical: Floats, state: FlowState
    ) -> None:
        self.recovery, self.routes, self.state = recovery, routes, state
        nodes, layers = state.head.shape
        downward = np.zeros((nodes, layers + 1))
        downward[:, 1:-1] = vertical[:, :-1] * -np.diff(state.head, axis=1)
        given, taken = np.zeros((2, nodes, layers))
        sides = np.zeros((2 * len(recovery.node), layers))
        for component, route in enumerate(routes[:-1]):
            flow = state.of(component)
            if route.side.nnz:
                sides += route.side @ flow
            top, within = self._split(route, flow)
            downward += top[:, None] * (np.arange(layers + 1) <= recovery.prisms.first[:, None])
            given, taken = given + np.maximum(within, 0), taken + np.maximum(-within, 0)
        sources = -np.diff(downward, axis=1) + given - taken + state.of(len(routes) - 1)
        self.outward = recovery.edge_flows(state, sources, sides)
        self.downward, self.given, self.taken = (
            recovery.to_elements @ a for a in (downward, given, taken)
        )

    def by_face(self, component: int, sign: int) -> Floats:
        """A boundary's inflow (sign 1) or outflow (-1) for each element, layer and face.

        Faces 0 to 2 are the edges across from those corners, 3 is the top, and 4 is the inside.
        """
        route, flow = self.routes[component], np.maximum(sign * self.state.of(component), 0)
        (top, within), corners = self._split(route, flow), np.arange(len(self.recovery.node))
        faces = np.zeros((len(corners) // 3, flow.shape[1], 5))
        if route.side.nnz:
            sides = route.side[_turned(corners, 1)] + route.side[len(corners) + _turned(corners, 2)]
            faces[..., :3] = (sides @ flow).reshape(len(faces), 3, -1).swapaxes(1, 2)
        faces[:, 0, 3], faces[..., 4] = (self.recovery.to_elements @ a for a in (top, within))
        return faces

    def _split(self, route: Route, flow: Floats) -> tuple[Floats, Floats]:
        within, highest = flow * route.inner[:, None], self.recovery.prisms.first
        top = within[np.arange(len(flow)), highest] * route.through_top
        within[np.arange(len(flow)), highest] -= top
        return top, within
