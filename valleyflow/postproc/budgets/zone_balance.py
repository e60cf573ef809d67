"""Budgets of zones that the mesh need not follow.

A boundary's flow belongs to the zone in which its feature lies. In an element that a border cuts,
each zone has its share of the area and of each edge. What one zone's part then has too much is the
flow to the others, so every zone's budget closes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.flow_field import ElementFlows, Recovery

_FINENESS = 8


@dataclass(frozen=True)
class Placed:
    """Flows of one component, each with its cell and the polygon that it lies in."""

    component: int
    cells: Integers
    polygon: Integers
    flow: Floats


class ZoneBudget:
    """`zone_of` gives the zone of each polygon in each layer. Borders cut only the `cut` elements.

    `recovery` covers the elements round those, which are the `inner` ones in it.
    """

    def __init__(
        self,
        mesh: TriangleMesh,
        cut: Integers,
        polygon_at: Callable[[Floats], Integers],
        zone_of: Integers,
        recovery: Recovery,
        inner: Integers,
    ) -> None:
        self.zone_of, self.recovery, self.inner = zone_of, recovery, inner
        self.count, self.layers = zone_of.max() + 1, zone_of.shape[1]

        def shares(points: Floats) -> sparse.coo_array:
            rows, each = np.repeat(np.arange(len(points)), points.shape[1]), 1 / points.shape[1]
            places = rows, polygon_at(points.reshape(-1, 2))
            return sparse.csr_array(
                (np.full(len(rows), each), places), (len(points), len(zone_of))
            ).tocoo()

        corners = mesh.nodes[mesh.triangles[cut]]
        self._of_area = shares(_spread_over_triangle() @ corners)
        ends = mesh.nodes[mesh.edges[mesh.opposite_edges[cut].ravel()]]
        fractions = (np.arange(2 * _FINENESS) + 0.5) / (2 * _FINENESS)
        self._of_edge = shares(np.column_stack([1 - fractions, fractions]) @ ends)
        whole = np.setdiff1d(np.arange(len(mesh.triangles)), cut)
        by_element = sparse.vstack([self._of_area, shares(mesh.centroids[whole, None])]).tocsr()
        order = np.r_[cut, whole]
        thirds = np.repeat(mesh.areas[order] / 3, 3) / mesh.lump()[mesh.triangles[order].ravel()]
        places = np.repeat(np.arange(len(order)), 3), mesh.triangles[order].ravel()
        self._of_nodes = (by_element.T @ sparse.csr_array((thirds, places))).tocsr()

    def neighbours(self) -> np.ndarray:
        """Which zones may exchange water: those near the same node, or one above the other."""
        near = (self._of_nodes @ abs(self.recovery.to_elements[self.inner].T)).tocsr()
        a, b = (near @ near.T).nonzero()
        pairs = np.zeros((self.count, self.count), bool)
        pairs[self.zone_of[a], self.zone_of[b]] = pairs[
            self.zone_of[:, :-1], self.zone_of[:, 1:]
        ] = True
        return pairs | pairs.T

    def rates(
        self, placed: Sequence[Placed], flows: ElementFlows, vertical: Floats
    ) -> tuple[Floats, Floats]:
        """Inflow and outflow by zone and component, and the flow from each zone to each other."""
        release = flows.state.of(len(flows.routes) - 1)
        downward = vertical[:, :-1] * -np.diff(flows.state.head, axis=1)
        components = np.zeros((self.count, len(flows.routes), 2))
        exchange = self._across_borders(placed, flows, release, downward)
        for way, sign in enumerate((1, -1)):
            for part in placed:
                zone = self.zone_of[part.polygon, part.cells % self.layers]
                components[:, part.component, way] += np.bincount(
                    zone, np.maximum(sign * part.flow, 0), self.count
                )
            np.add.at(
                components[:, -1, way], self.zone_of, self._of_nodes @ np.maximum(sign * release, 0)
            )
            pair = (self.zone_of[:, :-1], self.zone_of[:, 1:])[::sign]
            np.add.at(exchange, pair, self._of_nodes @ np.maximum(sign * downward, 0))
        np.fill_diagonal(exchange, 0)
        return components, exchange

    def _across_borders(
        self, placed: Sequence[Placed], flows: ElementFlows, release: Floats, downward: Floats
    ) -> Floats:
        layer = np.arange(self.layers)
        areal = release - np.diff(downward, axis=1, prepend=0, append=0)
        (element, polygon), (edge, edge_polygon) = self._of_area.coords, self._of_edge.coords
        gains = (self.recovery.to_elements[self.inner] @ areal)[element] * self._of_area.data[
            :, None
        ]
        # What crosses the outline comes with the other sources, in the zone of its feature.
        between = (self.recovery.across.reshape(-1, 3)[self.inner] >= 0).ravel()[
            edge
        ] * self._of_edge.data
        losses = flows.outward[self.inner].reshape(-1, self.layers)[edge] * between[:, None]
        parts = [
            (element[:, None] * self.layers + layer, self.zone_of[polygon], gains),
            (edge[:, None] // 3 * self.layers + layer, self.zone_of[edge_polygon], -losses),
            *(self._sources(part, flows) for part in placed),
        ]
        rows, zones, values = (
            np.concatenate([np.ravel(a) for a in arrays]) for arrays in zip(*parts, strict=True)
        )
        excess = sparse.csr_array(
            (values, (rows, zones)), (len(self.inner) * self.layers, self.count)
        )
        surplus, want = excess.maximum(0), (-excess).maximum(0)
        passed = np.maximum(surplus.sum(axis=1), want.sum(axis=1))
        return (surplus.T @ (want / np.where(passed > 0, passed, 1)[:, None])).toarray()

    def _sources(self, part: Placed, flows: ElementFlows) -> tuple[Integers, Integers, Floats]:
        """A component's flows in the cut elements."""
        node, layer = np.divmod(part.cells, self.layers)
        spread = flows.routes[part.component].to_elements[self.inner].tocsc()[:, node].tocoo()
        element, entry = spread.coords
        zone = self.zone_of[part.polygon[entry], layer[entry]]
        return element * self.layers + layer[entry], zone, spread.data * part.flow[entry]


def _spread_over_triangle() -> Floats:
    """The barycentric centres of equal small triangles that fill a triangle."""
    i, j = np.nonzero(np.add.outer(*[np.arange(_FINENESS)] * 2) < _FINENESS)
    upright = np.column_stack([i, j]) + 1 / 3
    hanging = np.column_stack([i, j])[i + j < _FINENESS - 1] + 2 / 3
    points = np.vstack([upright, hanging]) / _FINENESS
    return np.column_stack([points, 1 - points.sum(axis=1)])
