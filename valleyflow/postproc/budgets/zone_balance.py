"""The flows between zones that the mesh need not follow.

A boundary's flow belongs to the zone in which its feature lies. In an element that a border cuts,
each zone has its share of the area and of each edge. What one zone's part then has too much is the
flow to the others.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.postproc.budgets.ground_shares import GroundShares
from valleyflow.postproc.budgets.zone_shares import SharedFlow
from valleyflow.postproc.flow_field import ElementFlows, Recovery


class ZoneExchange:
    """`zone_of` gives the zone of each area in each layer.

    `recovery` covers the elements round the `ground`'s cut ones, which are the `inner` ones in it.
    """

    def __init__(
        self, ground: GroundShares, zone_of: Integers, recovery: Recovery, inner: Integers
    ) -> None:
        self.zone_of = zone_of
        self.recovery = recovery
        self.inner = inner
        self.count = zone_of.max() + 1
        self.layers = zone_of.shape[1]
        self.node_shares = ground.of_nodes()
        self._element_shares = ground.of_elements[ground.cut].tocoo()
        self._edge_shares = ground.of_cut_edges()

    def neighbours(self) -> Booleans:
        """Return which zones may exchange water: those near one node, or one above the other."""
        near = (self.node_shares @ abs(self.recovery.to_elements[self.inner].T)).tocsr()
        a, b = (near @ near.T).nonzero()
        pairs = np.zeros((self.count, self.count), bool)
        pairs[self.zone_of[a], self.zone_of[b]] = True
        pairs[self.zone_of[:, :-1], self.zone_of[:, 1:]] = True
        return pairs | pairs.T

    def rates(
        self, shared: Sequence[SharedFlow], areal: Floats, flows: ElementFlows, vertical: Floats
    ) -> Floats:
        """Return the flow from each zone (row) to each other (column).

        `areal`, shaped (nodes, layers), is what acts evenly on the nodes' areas, storage aside.
        """
        downward = vertical[:, :-1] * -np.diff(flows.state.head, axis=1)
        areal = areal - np.diff(downward, axis=1, prepend=0, append=0)
        exchange = self._across_borders(shared, areal, flows)
        upper = self.zone_of[:, :-1]
        lower = self.zone_of[:, 1:]
        np.add.at(exchange, (upper, lower), self.node_shares @ np.maximum(downward, 0))
        np.add.at(exchange, (lower, upper), self.node_shares @ np.maximum(-downward, 0))
        np.fill_diagonal(exchange, 0)
        return exchange

    def _across_borders(
        self, shared: Sequence[SharedFlow], areal: Floats, flows: ElementFlows
    ) -> Floats:
        layer = np.arange(self.layers)
        element, area = self._element_shares.coords
        in_elements = self.recovery.to_elements[self.inner] @ areal
        in_elements += self.recovery.released(flows.state)[self.inner].sum(axis=1)
        gains = in_elements[element] * self._element_shares.data[:, None]
        edge, edge_area = self._edge_shares.coords
        # What crosses the outline comes with the other sources, in the zone of its feature.
        is_inside = (self.recovery.across.reshape(-1, 3)[self.inner] >= 0).ravel()
        between = is_inside[edge] * self._edge_shares.data
        losses = flows.outward[self.inner].reshape(-1, self.layers)[edge] * between[:, None]
        parts = [
            (element[:, None] * self.layers + layer, self.zone_of[area], gains),
            (edge[:, None] // 3 * self.layers + layer, self.zone_of[edge_area], -losses),
            *(self._in_cut_elements(flow, flows) for flow in shared),
        ]
        rows, zones, rates = (np.concatenate(each, axis=None) for each in zip(*parts, strict=True))
        shape = len(self.inner) * self.layers, self.count
        excess = sparse.csr_array((rates, (rows, zones)), shape)
        surplus = excess.maximum(0)
        deficit = (-excess).maximum(0)
        passed = np.maximum(surplus.sum(axis=1), deficit.sum(axis=1))
        return (surplus.T @ (deficit / np.where(passed > 0, passed, 1)[:, None])).toarray()

    def _in_cut_elements(
        self, flow: SharedFlow, flows: ElementFlows
    ) -> tuple[Integers, Integers, Floats]:
        node, layer = np.divmod(flow.cells, self.layers)
        spread = flows.routes[flow.component].to_elements[self.inner].tocsc()[:, node].tocoo()
        element, part = spread.coords
        zone = self.zone_of[flow.area[part], layer[part]]
        return element * self.layers + layer[part], zone, spread.data * flow.rate[part]


def close_exchange(exchange: Floats, inflow: Floats, outflow: Floats) -> Floats:
    """Return the flows between zones, corrected for the error that the solver left in the heads.

    The heads are right only to a tolerance, so a zone's `inflow` and `outflow` from boundaries and
    storage do not quite balance its `exchange`. The flow from zone a to zone b is multiplied by
    1 + p_a - p_b, which is the least change that closes every zone. The imbalance of the whole
    aquifer cannot be passed on, and stays with the zones in proportion to their turnover.
    """
    imbalance = inflow - outflow + exchange.sum(axis=0) - exchange.sum(axis=1)
    turnover = inflow + outflow + exchange.sum(axis=0) + exchange.sum(axis=1)
    laplacian = csgraph.laplacian(sparse.csr_array(exchange + exchange.T))
    remaining = sparse.diags_array(np.where(turnover > 0, 1e-7 * turnover, 1))
    potential = np.atleast_1d(spsolve((laplacian + remaining).tocsc(), imbalance))
    corrected = exchange * (1 + potential[:, None] - potential)
    return np.maximum(corrected, 0) + np.maximum(-corrected, 0).T
