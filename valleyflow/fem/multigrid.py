"""Conjugate gradients, preconditioned by a multigrid V-cycle, in single precision.

Only the horizontal is coarsened, so every level is a layered network like the first, and a change
of step length or of active drains touches nothing but the columns. The caller corrects in double
precision, which is why a loose solution in single precision is enough.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from valleyflow.arrays import Floats, Integers
from valleyflow.fem import kernels
from valleyflow.fem.assembly import Network
from valleyflow.fem.coarsening import Graph

_REDUCTION = 0.07
_MOST_CYCLES = 60
_STIFF = 1e6


@dataclass(frozen=True)
class Level:
    """`lateral` is the sum of each cell's horizontal conductances."""

    links: kernels.Links
    columns: kernels.Columns
    lateral: np.ndarray
    diagonal: np.ndarray
    sums: np.ndarray


class MultigridSolver:
    def __init__(self, network: Network) -> None:
        nodes, self._layers = network.shape
        width = self._layers if self._layers <= 2 else -(-self._layers // 4) * 4
        self._lanes = (0,) * width
        self._levels: list[Level] = []
        self._transfers: list[tuple[kernels.Rows, kernels.Rows]] = []
        self.cycles = 0

        graph = Graph(nodes, network.edges, network.horizontal)
        order, links = _in_sweep_order(graph, network.vertical)
        self._order, self._place = order, np.argsort(order).astype(np.uint32)
        self._exact = links._replace(neighbour=order[links.neighbour])
        self._levels.append(_level(links, width))
        vertical = network.vertical
        while len(graph.edges):
            graph, prolongation = graph.coarsened()
            vertical = prolongation.T @ vertical
            coarse_order, links = _in_sweep_order(graph, vertical)
            prolongation = prolongation[order][:, coarse_order]
            self._transfers.append((_rows(prolongation.T), _rows(prolongation)))
            self._levels.append(_level(links, width))
            order = coarse_order
        self._direction, self._solution = (np.zeros((nodes, width), np.float32) for _ in range(2))

    def outflow(self, head: Floats) -> Floats:
        rows, out = head.reshape(-1, self._layers), np.empty((len(self._order), self._layers))
        kernels.outflow(self._exact, (0,) * self._layers, self._order, rows, out)
        return out.ravel()

    def solve(self, diagonal: Floats, residual: Floats, held: Integers, enough: float) -> Floats:
        top = self._levels[0]
        kernels.copy_rows(diagonal.reshape(-1, self._layers), self._order, top.diagonal)
        kernels.copy_rows(residual.reshape(-1, self._layers), self._order, top.columns.b)
        self._factor(self._place[held // self._layers], held % self._layers)
        self._conjugate_gradients(enough)
        change = np.empty_like(residual)
        kernels.copy_rows(self._solution, self._place, change.reshape(-1, self._layers))
        change[held] = 0
        return change

    def _factor(self, nodes: Integers, layers: Integers) -> None:
        """Held cells are tied down stiffly. Coarse levels see a tie no stiffer than a neighbour."""
        top = self._levels[0]
        tie = top.lateral[nodes, layers] + top.links.vertical[nodes].sum(axis=1)
        top.diagonal[nodes, layers] += 4 * tie
        for (fine, coarse), (rows, _) in zip(pairwise(self._levels), self._transfers, strict=True):
            kernels.restrict(rows, self._lanes, fine.diagonal, coarse.diagonal)
        top.diagonal[nodes, layers] *= _STIFF
        for level in self._levels:
            kernels.factor(level.lateral, level.links.vertical, level.diagonal, *level.columns[:2])

    def _conjugate_gradients(self, enough: float) -> None:
        """Stop when a step is small: beside those before it, or than `enough` in every cell."""
        top, lanes = self._levels[0], self._lanes
        _, _, b, z, q = top.columns
        self._solution.fill(0)
        energy, previous = 0.0, np.inf
        for _ in range(_MOST_CYCLES):
            product = self._cycle()
            if not product > 0:
                break
            vectors = (top.diagonal, z, self._direction, q)
            kernels.turn(top.links, lanes, vectors, product / previous, top.sums)
            length = product / top.sums.sum(dtype=float)
            kernels.advance(lanes, length, self._direction, q, self._solution, b, top.sums)
            gain, previous = length * product, product
            energy += gain
            if gain < _REDUCTION**2 * energy or length * top.sums.max() < enough:
                break

    def _cycle(self) -> float:
        """One V-cycle for the first level's b. Returns b . x."""
        lanes, stages = self._lanes, list(zip(pairwise(self._levels), self._transfers, strict=True))
        for (fine, coarse), (rows, _) in stages:
            kernels.sweep(fine.links, fine.columns, lanes, 1, fine.sums)
            kernels.restrict(rows, lanes, fine.columns.r, coarse.columns.b)
        last = self._levels[-1]
        kernels.sweep(last.links, last.columns, lanes, 1, last.sums)
        for (fine, coarse), (_, rows) in reversed(stages):
            kernels.prolong(rows, lanes, coarse.columns.x, fine.columns.x, fine.columns.r)
            kernels.sweep(fine.links, fine.columns, lanes, -1, fine.sums)
        self.cycles += 1
        return float(self._levels[0].sums.sum(dtype=float))


def _in_sweep_order(graph: Graph, vertical: Floats) -> tuple[Integers, kernels.Links]:
    order, bounds = graph.sweep_order()
    ends = np.argsort(order)[graph.edges]
    early, late = ends.min(axis=1), ends.max(axis=1)
    edges = np.argsort(late, kind="stable")
    start = np.searchsorted(late[edges], np.arange(graph.nodes + 1)).astype(np.uint32)
    neighbour = early[edges].astype(np.uint32)
    links = kernels.Links(bounds, start, neighbour, graph.conductance[edges], vertical[order])
    return order.astype(np.uint32), links


def _level(links: kernels.Links, width: int) -> Level:
    nodes, layers = links.vertical.shape

    def single(values: Floats) -> np.ndarray:
        return np.pad(values.astype(np.float32), ((0, 0), (0, width - layers)))

    owner = np.repeat(np.arange(nodes), np.diff(links.start))
    lateral = np.column_stack(
        [
            np.bincount(owner, c, nodes) + np.bincount(links.neighbour, c, nodes)
            for c in links.horizontal.T
        ]
    )
    diagonal, *vectors = (np.zeros((nodes, width), np.float32) for _ in range(6))
    links = links._replace(horizontal=single(links.horizontal), vertical=single(links.vertical))
    sums = np.zeros((len(links.bounds), width), np.float32)
    return Level(links, kernels.Columns(*vectors), single(lateral), diagonal, sums)


def _rows(matrix: sparse.sparray) -> kernels.Rows:
    rows = matrix.tocsr().sorted_indices()
    return kernels.Rows(
        rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(np.float32)
    )
