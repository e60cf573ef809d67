"""The flows between zones that the mesh need not follow.

A boundary's flow belongs to the zone in which its feature lies. In an element that a border cuts,
each zone has its share of the area and of each edge. What one zone's part then has too much is the
flow to the others.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from valleyflow.common.arrays import Booleans, Floats, Integers, sum_by
from valleyflow.postproc.budgets.ground_shares import GroundShares, elements_around
from valleyflow.postproc.budgets.zone_shares import SharedFlow
from valleyflow.postproc.flow_field import ElementFlows
from valleyflow.postproc.flow_recovery import FlowRecovery, MeshPart
from valleyflow.simulation.model import Model


class Borders:
    """The elements that the borders of a zoning may cut, and the recovery of their flows.

    That needs a `part` of the mesh with one more ring of elements, in which they are the `inner`.
    `of_elements` and `of_edges` have each area's share of them, and of their edges.
    """

    def __init__(self, model: Model, ground: GroundShares) -> None:
        surrounding = elements_around(ground.mesh, ground.cut)
        self.part = MeshPart(ground.mesh, surrounding, len(model.layers))
        self.recover = FlowRecovery(model, self.part)
        self.inner = np.searchsorted(surrounding, ground.cut)
        self.of_elements = ground.of_elements[ground.cut].tocoo()
        self.of_edges = ground.of_cut_edges()

    def spread(self, flow: SharedFlow, layers: int) -> tuple[Integers, Integers, Floats]:
        """Return triples of an inner element, a part of a flow, and the share of it that it has."""
        route = self.recover.routes[flow.component]
        to_inner = self.recover.recovery.by_any_way(route)[self.inner].tocsc()
        place = self.part.place[flow.cells]
        near = np.flatnonzero(place >= 0)
        shares = to_inner[:, place[near] // layers].tocoo()
        return shares.row, near[shares.col], shares.data


class BorderExchange:
    """The horizontal flows between zones, with boundaries' flows in the `shared` places.

    `zone_of` gives the zone of each area in each layer. A "piece" is what one area has of one inner
    element. The matrices here give each piece's excess in each layer.
    """

    def __init__(self, borders: Borders, zone_of: Integers, shared: Sequence[SharedFlow]) -> None:
        self.borders = borders
        self._zones = zone_of.max() + 1
        layers = zone_of.shape[1]
        recovery = borders.recover.recovery
        elements = borders.of_elements
        edges = borders.of_edges
        spreads = [borders.spread(flow, layers) for flow in shared]
        places = [
            (elements.row, elements.col),
            (edges.row // 3, edges.col),
            *((row, flow.area[part]) for flow, (row, part, _) in zip(shared, spreads, strict=True)),
        ]
        keys = np.concatenate([np.int64(len(zone_of)) * element + area for element, area in places])
        piece, keys = pd.factorize(keys)
        element, area = np.divmod(keys, len(zone_of))
        of_elements, of_edges, *of_flows = np.split(piece, np.cumsum([len(p) for p, _ in places]))
        count = len(element)
        shape = count, len(recovery.mesh.triangles)
        self._of_elements = _matrix(elements.data, of_elements, borders.inner[elements.row], shape)
        corner = 3 * borders.inner[edges.row // 3] + edges.row % 3
        # What crosses the outline comes with the other sources, in the zone of its feature.
        between = edges.data * (recovery.across[corner] >= 0)
        self._of_edges = _matrix(between, of_edges, corner, (count, len(recovery.node)))
        self._of_flows = []
        for flow, (_, part, share), piece in zip(shared, spreads, of_flows, strict=False):
            row = piece * layers + flow.cells[part] % layers
            self._of_flows.append(_matrix(share, row, part, (count * layers, len(flow.cells))))
        self._pair_up(element, zone_of[area])

    def rates(
        self, shared: Sequence[tuple[int, Floats]], areal: Floats, flows: ElementFlows
    ) -> Floats:
        """Return the flow from each zone (row) to each other (column).

        `shared` has the number of each flow's place, and the rates of its parts. `areal` is what
        acts evenly on the areas of the part's nodes, storage aside.
        """
        recovery = flows.recovery
        gains = recovery.to_elements @ (areal + flows.from_layers)
        gains += recovery.released(flows.state)
        excess = self._of_elements @ gains
        excess -= self._of_edges @ flows.outward.reshape(-1, gains.shape[1])
        for place, rates in shared:
            excess += (self._of_flows[place] @ rates).reshape(excess.shape)
        surplus = np.maximum(excess, 0)
        deficit = surplus - excess
        passed = np.maximum(self._totals @ surplus, self._totals @ deficit)
        rates = surplus[self._giving] * deficit[self._taking] / np.where(passed > 0, passed, 1)
        return sum_by(self._pair, rates.ravel(), self._zones**2).reshape(self._zones, -1)

    def _pair_up(self, element: Integers, zone: Integers) -> None:
        """List all pairs of pieces of one element, with the pair of zones in each layer."""
        pieces = np.arange(len(element))
        in_element = sparse.csr_array((np.ones(len(pieces)), (element, pieces)))
        self._giving, self._taking = (
            in_element.T @ in_element - sparse.eye_array(len(pieces))
        ).nonzero()
        self._totals = in_element[element[self._giving]]
        self._pair = (zone[self._giving] * self._zones + zone[self._taking]).ravel()


def _matrix(
    values: Floats, rows: Integers, columns: Integers, shape: tuple[int, int]
) -> sparse.coo_array:
    return sparse.coo_array((values, (rows, columns)), shape)


def vertical_exchange(
    zone_of: Integers, node_shares: sparse.csr_array, vertical: Floats, head: Floats
) -> Floats:
    """Return the flow from each zone (row) to each other (column) that lies above or below it."""
    exchange = np.zeros((zone_of.max() + 1,) * 2)
    layer = np.flatnonzero((zone_of[:, :-1] != zone_of[:, 1:]).any(axis=0))
    downward = vertical[:, layer] * (head[:, layer] - head[:, layer + 1])
    upper = zone_of[:, layer]
    lower = zone_of[:, layer + 1]
    np.add.at(exchange, (upper, lower), node_shares @ np.maximum(downward, 0))
    np.add.at(exchange, (lower, upper), node_shares @ np.maximum(-downward, 0))
    return exchange


def neighbours(ground: GroundShares, node_shares: sparse.csr_array, zone_of: Integers) -> Booleans:
    """Return which zones may exchange water: those near one element, or one above the other."""
    first, second, third = (node_shares[:, each] for each in ground.mesh.triangles[ground.cut].T)
    near = first + second + third
    a, b = (near @ near.T).nonzero()
    pairs = np.zeros((zone_of.max() + 1,) * 2, bool)
    pairs[zone_of[a], zone_of[b]] = True
    pairs[zone_of[:, :-1], zone_of[:, 1:]] = True
    return pairs | pairs.T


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
