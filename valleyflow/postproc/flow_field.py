"""A flow field that conserves mass in every element, recovered from the Galerkin solution.

Galerkin's equations balance the water round each node. Each corner of an element gets its share of
its node's sources, and passes the Galerkin flow on to the other two. What is left must cross the
half edges that meet at the node. Going round the node gives those flows up to a constant, which the
outline fixes, or else the least departure from the elements' own gradients.

Corner 3 t + k is corner k of triangle t. Flows are in length^3 / time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.fem.element import half_cotangents, lumped
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc import fans
from valleyflow.postproc.fans import turned

# The share of its thickness that stands for the water in a dry layer.
DRY = 1e-6
_ALL = slice(None)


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

    def inflow(self, component: str) -> Floats:
        """Return one component's net inflow to each cell."""
        return self.inflows[component].toarray().reshape(self.head.shape)


@dataclass(frozen=True)
class Route:
    """How a component's flow at the nodes reaches the elements.

    `side` takes it to the first and then to the second halves of the edges on the outline.
    At the `inner` nodes it takes none, and the flow in the highest layer may pass `through_top`.
    """

    side: sparse.csr_array
    inner: Booleans
    through_top: bool


@dataclass(frozen=True)
class Prisms:
    """The elements' layers: their conductivity, full thickness and storage coefficient.

    Some are `convertible`. `highest` is the highest layer that is present at each node. The
    `shape_factors` are those of the flow equations, if those have any.
    """

    conductivity: Floats
    thickness: Floats
    storage: Floats
    convertible: Integers
    highest: Integers
    shape_factors: Floats | None = None


class Recovery:
    """Recovers the flows across the edges of a mesh, which may be part of the model's.

    `to_elements` shares out a value at the nodes by area. `across` has, for each corner, the one
    that faces the same edge from the other side. That is -1 for those that face the `outline`.
    """

    def __init__(self, mesh: TriangleMesh, prisms: Prisms) -> None:
        self.mesh = mesh
        self.prisms = prisms
        self.node = node = mesh.triangles.ravel()
        self.across = np.full(len(node), -1)
        self.across[mesh.facing_corners] = mesh.facing_corners[:, ::-1]
        self.outline = np.flatnonzero(self.across < 0)
        self._fans = fans.find_fans(node, self.across)
        way = np.sign(mesh.triangles[:, [1, 2, 0]] - mesh.triangles[:, [2, 0, 1]])
        factors = prisms.shape_factors
        factors = half_cotangents(mesh)[..., None] if factors is None else factors
        self._shape = np.ascontiguousarray(way[..., None] * factors)
        share = np.repeat(mesh.areas / 3, 3) / mesh.lump()[node]
        starts = np.arange(len(node) + 1, dtype=np.int32)
        node = node.astype(np.int32)
        self._to_corners = sparse.csr_array((share, node, starts))
        self.to_elements = sparse.csr_array((share, node, starts[::3]), copy=True)
        self._storing = prisms.storage + 1e-30  # Where nothing is stored, the shares go by area.
        self._stored_at_nodes = lumped(mesh, 1.0, self._storing)
        self._storing *= mesh.areas[:, None] / 3

    def route(self, on_side: Booleans, through_top: bool) -> Route:
        """Return the route of a component that lies along the outline's edges `on_side`."""
        ends = self.mesh.outline_edges
        length = np.tile(on_side * np.hypot(*np.subtract(*self.mesh.nodes[ends.T]).T), 2)
        nodes = ends.T.ravel()
        total = np.bincount(nodes, length, len(self.mesh.nodes))
        half = np.flatnonzero(length)
        shares = length[half] / total[nodes[half]]
        side = sparse.csr_array((shares, (half, nodes[half])), (len(nodes), len(total)))
        return Route(side, total == 0, through_top)

    def by_any_way(self, route: Route) -> sparse.csr_array:
        """Return the matrix that takes a flow at the nodes to the elements, by its `route`."""
        halves = np.arange(route.side.shape[0])
        places = np.tile(self.outline // 3, 2), halves
        shape = len(self.mesh.triangles), len(halves)
        of_halves = sparse.csr_array((np.ones(len(halves)), places), shape)
        return of_halves @ route.side + self.to_elements @ sparse.diags_array(1.0 * route.inner)

    def thickness(self, state: FlowState) -> Floats:
        """Return the saturated thickness, shaped (elements, layers). A dry layer keeps a trace."""
        thickness = self.prisms.thickness.copy()
        index = self.prisms.convertible
        if len(index):
            wet = state.saturated[self.mesh.triangles].mean(axis=1)
            thickness[:, index] = np.maximum(wet, DRY * thickness[:, index])
        return thickness

    def released(self, state: FlowState) -> Floats:
        """Return the release from storage, shaped (elements, layers)."""
        return self._storing * (self._sum_corners @ (state.release / self._stored_at_nodes))

    @cached_property
    def _sum_corners(self) -> sparse.csr_array:
        return self.to_elements.sign()

    def edge_flows(self, state: FlowState, sources: Floats, sides: Floats) -> Floats:
        """Return the flow out across the edge opposite each corner, shaped (elements, 3, layers).

        `sources` is the inflow at the nodes apart from storage, and `sides` that through the
        outline, as `Route.side` gives it.
        """
        gain = self._released_at_corners(state).reshape(len(self.node), -1)
        gain += self._to_corners @ sources
        first_halves, second_halves = np.split(sides, 2)
        gain[turned(self.outline, 1)] += first_halves
        gain[turned(self.outline, 2)] += second_halves
        galerkin = self._galerkin(state)
        weight = 1 / (self.prisms.conductivity * self.thickness(state))
        flows = np.zeros_like(gain)
        fans.pass_round(self._fans, gain, galerkin, weight, flows)
        flows[self.outline] = -(first_halves + second_halves)
        return flows.reshape(-1, 3, sources.shape[1])

    def _released_at_corners(self, state: FlowState) -> Floats:
        released = (state.release / self._stored_at_nodes).take(self.mesh.triangles, axis=0)
        released *= self._storing[:, None]
        return released

    def _galerkin(self, state: FlowState) -> Floats:
        """Each element's stiffness times its heads: half the flow across the opposite edge."""
        prisms = self.prisms
        higher, lower = self.mesh.edges.T
        drops = state.head.take(higher, axis=0)
        drops -= state.head.take(lower, axis=0)
        conducting = prisms.conductivity * prisms.thickness
        if len(prisms.convertible):
            drops[:, prisms.convertible] = state.drops
            conducting[:, prisms.convertible] = prisms.conductivity[:, prisms.convertible]
        outflow = np.empty((len(self.node), drops.shape[1]))
        fans.galerkin_outflows(self.mesh.opposite_edges, self._shape, conducting, drops, outflow)
        return outflow


class ElementFlows:
    """The flows of every element and layer, with the `routes` of the components by their names.

    `outward` crosses the edges. `from_layers` is what each cell gets from those above and below.
    """

    def __init__(
        self, recovery: Recovery, routes: Mapping[str, Route], vertical: Floats, state: FlowState
    ) -> None:
        self.recovery = recovery
        self.routes = routes
        self.state = state
        nodes, layers = state.head.shape
        self._between = np.zeros((nodes, layers + 1))
        self._between[:, 1:-1] = vertical[:, :-1] * -np.diff(state.head, axis=1)
        self.from_layers = -np.diff(self._between, axis=1)
        sources = self.from_layers.copy()
        sides = np.zeros((2 * len(recovery.outline), layers))
        for component in state.inflows:
            route = routes[component]
            flow = state.inflow(component)
            if route.side.nnz:
                sides += route.side @ flow
                flow *= route.inner[:, None]
            sources += flow
        self.outward = recovery.edge_flows(state, sources, sides)

    @cached_property
    def downward(self) -> Floats:
        """The flow across the top of each layer and last the base: (elements, layers + 1)."""
        above_aquifer = np.arange(self._between.shape[1]) <= self.recovery.prisms.highest[:, None]
        splits = (self._split(name, self.state.inflow(name)) for name in self.state.inflows)
        from_top = sum((top for top, _ in splits), np.zeros(len(above_aquifer)))
        return self.recovery.to_elements @ (self._between + from_top[:, None] * above_aquifer)

    def within(self, sign: int) -> Floats:
        """Return what boundaries add (sign 1) or remove (-1) within each element and layer."""
        total = np.zeros(self.state.head.shape)
        for name in self.state.inflows:
            total += self._split(name, self._one_way(name, sign))[1]
        return self.recovery.to_elements @ total

    def by_face(self, component: str, sign: int, elements: Integers | slice = _ALL) -> Floats:
        """Return a boundary's inflow (sign 1) or outflow (-1), shaped (elements, layers, faces).

        Faces 0 to 2 are the edges opposite those corners, 3 is the top, and 4 is the inside.
        """
        recovery = self.recovery
        flow = self._one_way(component, sign)
        to_elements = recovery.to_elements[elements]
        faces = np.zeros((to_elements.shape[0], flow.shape[1], 5))
        corners = np.arange(len(recovery.node)).reshape(-1, 3)[elements]
        element, face = np.nonzero(recovery.across[corners] < 0)
        edge = np.searchsorted(recovery.outline, corners[element, face])
        faces[element, :, face] = np.add(*np.split(self.routes[component].side @ flow, 2))[edge]
        top, within = self._split(component, flow)
        faces[:, 0, 3] = to_elements @ top
        faces[..., 4] = to_elements @ within
        return faces

    def through_top(self, sign: int) -> Floats:
        """Return what all boundaries give (sign 1) or take (-1) through each element's surface."""
        tops = (self._split(name, self._one_way(name, sign))[0] for name in self.state.inflows)
        return self.recovery.to_elements @ sum(tops)

    def _one_way(self, component: str, sign: int) -> Floats:
        return np.maximum(sign * self.state.inflow(component), 0)

    def _split(self, component: str, flow: Floats) -> tuple[Floats, Floats]:
        """Return the flow through the land surface at each node, and that within each cell."""
        route = self.routes[component]
        within = flow * route.inner[:, None]
        highest = np.arange(len(flow)), self.recovery.prisms.highest
        top = within[highest] * route.through_top
        within[highest] -= top
        return top, within
