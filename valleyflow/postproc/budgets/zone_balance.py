"""The flows between zones that the mesh need not follow.

A boundary's flow belongs to the zone in which its feature lies. In an element that a border cuts,
each zone has its share of the area and of each edge. What one zone's part then has too much is the
flow to the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from valleyflow.common.arrays import Booleans, Floats, Integers, sum_by
from valleyflow.fem.solution import Solution
from valleyflow.postproc.budgets.ground_shares import GroundShares, elements_around
from valleyflow.postproc.budgets.zone_shares import SharedFlow
from valleyflow.postproc.flow_recovery import FlowRecovery, MeshPart, flow_state
from valleyflow.simulation.model import Model


class _Shares(NamedTuple):
    """Entry k gives a `share` of the item in some `column` to one `area` of one `element`."""

    element: Integers
    area: Integers
    column: Integers
    share: Floats


class _Pieces:
    """The pieces of the elements, each of which is what one area has of one element.

    `of_shares` numbers the piece of each entry of some lists of shares. All pairs of pieces in one
    element are listed as `giving` and `taking`. For each pair, `pair_of_zones` numbers its two
    zones in each layer, and `totals` sums a value over all the pieces of its element.
    """

    def __init__(self, shares: Sequence[_Shares], zone_of: Integers) -> None:
        areas = np.int64(len(zone_of))
        keys = [areas * each.element + each.area for each in shares]
        piece, distinct = pd.factorize(np.concatenate(keys))
        self.of_shares = np.split(piece, np.cumsum(list(map(len, keys)))[:-1])
        element, area = np.divmod(distinct, areas)
        self.count = len(element)
        in_element = sparse.csr_array((np.ones(self.count), (element, np.arange(self.count))))
        pairs = in_element.T @ in_element - sparse.eye_array(self.count)
        self.giving, self.taking = pairs.nonzero()
        self.totals = in_element[element[self.giving]]
        zone = zone_of[area]
        self.pair_of_zones = zone[self.giving] * (zone_of.max() + 1) + zone[self.taking]


class BorderExchange:
    """The horizontal flows between zones. `zone_of` gives the zone of each area in each layer.

    Flows are recovered in a `part` of the mesh: the elements that the borders of the `ground` may
    cut, and one more ring of elements round those.
    """

    def __init__(self, model: Model, ground: GroundShares, zone_of: Integers) -> None:
        self._model = model
        self._zone_of = zone_of
        surrounding = elements_around(ground.mesh, ground.cut)
        self.part = MeshPart(ground.mesh, surrounding, len(model.layers))
        self._recover = FlowRecovery(model, self.part)
        self._cut = cut = np.searchsorted(surrounding, ground.cut)
        areas = ground.of_elements[ground.cut].tocoo()
        self._of_area = _Shares(cut[areas.row], areas.col, cut[areas.row], areas.data)
        edges = ground.of_cut_edges()
        corner = 3 * cut[edges.row // 3] + edges.row % 3
        # What crosses the outline comes with the other sources, in the zone of its feature.
        is_inside = self._recover.recovery.across[corner] >= 0
        self._of_edges = _Shares(corner // 3, edges.col, corner, edges.data * is_inside)
        self._of_flows: list[tuple[_Shares, Integers]] = []
        self._pieces: _Pieces | None = None

    def expect(self, flow: SharedFlow) -> None:
        """Prepare for a boundary's flow. Such flows are numbered in the order of these calls."""
        route = self._recover.routes[flow.component]
        to_cut = self._recover.recovery.by_any_way(route)[self._cut].tocsc()
        node, layer = np.divmod(self.part.place[flow.cells], len(self._model.layers))
        near = np.flatnonzero(node >= 0)
        spread = to_cut[:, node[near]].tocoo()
        entry = near[spread.col]
        shares = _Shares(self._cut[spread.row], flow.area[entry], entry, spread.data)
        self._of_flows.append((shares, layer[entry]))
        self._pieces = None

    def rates(
        self, solution: Solution, shared: Sequence[tuple[int, Floats]], areal: Floats
    ) -> Floats:
        """Return the flow from each zone (row) to each other (column).

        `shared` has the number of each boundary's flow, and the rates of its parts. `areal` is
        what acts evenly on the areas of the part's nodes, storage aside.
        """
        if self._pieces is None:
            shares = [self._of_area, self._of_edges, *(each for each, _ in self._of_flows)]
            self._pieces = _Pieces(shares, self._zone_of)
        pieces = self._pieces
        excess = self._excess(pieces, solution, shared, areal)
        surplus = np.maximum(excess, 0)
        deficit = surplus - excess
        passed = np.maximum(pieces.totals @ surplus, pieces.totals @ deficit)
        rates = surplus[pieces.giving] * deficit[pieces.taking] / np.where(passed > 0, passed, 1)
        zones = self._zone_of.max() + 1
        return sum_by(pieces.pair_of_zones.ravel(), rates.ravel(), zones**2).reshape(zones, zones)

    def _excess(
        self,
        pieces: _Pieces,
        solution: Solution,
        shared: Sequence[tuple[int, Floats]],
        areal: Floats,
    ) -> Floats:
        """Return what each piece has left over in each layer, after the flows across the edges."""
        flows = self._recover(flow_state(self._model, solution, self.part))
        gains = flows.recovery.to_elements @ (areal + flows.from_layers)
        gains += flows.recovery.released(flows.state)
        layers = gains.shape[1]
        in_areas, in_edges, *in_flows = pieces.of_shares
        excess = _shared_out(self._of_area, in_areas, pieces.count, gains)
        outward = flows.outward.reshape(-1, layers)
        excess -= _shared_out(self._of_edges, in_edges, pieces.count, outward)
        for number, rates in shared:
            shares, layer = self._of_flows[number]
            place = in_flows[number] * layers + layer
            np.add.at(excess.ravel(), place, shares.share * rates[shares.column])
        return excess


def _shared_out(shares: _Shares, piece: Integers, pieces: int, items: Floats) -> Floats:
    """Return what each piece gets of some items, which have a row each."""
    matrix = sparse.coo_array((shares.share, (piece, shares.column)), (pieces, len(items)))
    return np.ascontiguousarray(matrix @ items)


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
