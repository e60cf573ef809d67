"""Conjugate gradients, preconditioned by a multigrid V-cycle, in single precision.

Only the horizontal is coarsened, so every level is a layered network like the first, and a change
of step length or of active drains touches nothing but the columns. The caller corrects in double
precision, which is why a loose solution in single precision is enough.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numba
import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.flow_matrix import FlowMatrix, incidence
from valleyflow.fem.solvers import kernels
from valleyflow.fem.solvers.coarsening import Graph
from valleyflow.fem.solvers.linear import Correction

_REDUCTION = 0.2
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
    def __init__(self, network: FlowMatrix) -> None:
        nodes, self._layers = network.shape
        width = self._layers if self._layers <= 2 else -(-self._layers // 4) * 4
        self._lanes = (0,) * width
        self._levels: list[Level] = []
        self._transfers: list[tuple[kernels.Rows, kernels.Rows]] = []
        self.cycles = 0

        graph = Graph(nodes, network.edges, network.greatest_horizontal)
        order, edges, links = _in_sweep_order(graph, network.vertical)
        self._order, self._place = order, np.argsort(order).astype(np.uint32)
        self._levels.append(_level(links, width))
        self._exact = links._replace(neighbour=order[links.neighbour])
        self._storage = network.storage
        self._single_storage = _single(network.storage[order], width)
        # For each level, the matrix that gives its conductances from those of the one before.
        self._galerkin: list[sparse.csr_array] = []
        if len(network.varying_layers):
            self._convertible = network.varying_layers
            self._exact = self._exact._replace(horizontal=network.horizontal[edges])
            self._galerkin.append(sparse.eye_array(len(edges), format="csr")[edges])
        vertical = network.vertical
        while len(graph.edges):
            coarse, prolongation = graph.coarsened()
            vertical = prolongation.T @ vertical
            coarse_order, coarse_edges, links = _in_sweep_order(coarse, vertical)
            if len(network.varying_layers):
                galerkin = graph.conductances_of(coarse, prolongation)
                self._galerkin.append(galerkin[coarse_edges][:, edges])
            prolongation = prolongation[order][:, coarse_order]
            self._transfers.append((_rows(prolongation.T), _rows(prolongation)))
            self._levels.append(_level(links, width))
            graph, order, edges = coarse, coarse_order, coarse_edges
        self._direction, self._solution = (np.zeros((nodes, width), np.float32) for _ in range(2))

    def imbalance(self, head: Floats, start: Floats, rate: float, source: Floats) -> Floats:
        net = np.empty_like(head)
        rows = (vector.reshape(-1, self._layers) for vector in (head, start, source, net))
        with self._threads():
            kernels.balance(
                self._exact, (0,) * self._layers, (self._order, self._storage, *rows), rate
            )
        return net

    def prepare(
        self,
        rate: float,
        ties: list[tuple[Integers, Floats]],
        held: Integers,
        convertible: Floats | None = None,
    ) -> None:
        top, self._held = self._levels[0], held
        np.multiply(self._single_storage, np.float32(rate), out=top.diagonal)
        for cells, conductance in ties:
            acting = np.flatnonzero(conductance)
            np.add.at(
                top.diagonal.ravel(), self._slots(cells[acting]), conductance[acting].astype("f4")
            )
        if convertible is not None:
            for level, galerkin in zip(self._levels, self._galerkin, strict=True):
                convertible = galerkin @ convertible
                kernels.replace(level.links, level.lateral, self._convertible, convertible)
        with self._threads():
            self._factor(self._slots(held))

    def solve(self, residual: Floats, enough: float) -> Correction:
        with self._threads():
            self._take(residual)
            energy, error = self._conjugate_gradients(enough)
            return Correction(self._give(self._solution), energy, error)

    def precondition(self, residual: Floats) -> Floats:
        with self._threads():
            self._take(residual)
            self._cycle()
            return self._give(self._levels[0].columns.x)

    def _take(self, residual: Floats) -> None:
        kernels.copy_rows(
            residual.reshape(-1, self._layers), self._order, self._levels[0].columns.b
        )

    def _give(self, solution: np.ndarray) -> Floats:
        change = np.empty(len(solution) * self._layers)
        kernels.copy_rows(solution, self._place, change.reshape(-1, self._layers))
        change[self._held] = 0
        return change

    def _slots(self, cells: Integers) -> Integers:
        """Where cells are in the first level's flat arrays."""
        nodes, layers = np.divmod(cells, self._layers)
        return self._place[nodes] * len(self._lanes) + layers

    @contextmanager
    def _threads(self) -> Iterator[None]:
        """Threads only slow a mesh that is too small to be cut into parts."""
        allowed = numba.get_num_threads()
        numba.set_num_threads(min(allowed, len(self._exact.bounds)))
        try:
            yield
        finally:
            numba.set_num_threads(allowed)

    def _factor(self, held: Integers) -> None:
        """Held cells are tied down stiffly. Coarse levels see a tie no stiffer than a neighbour."""
        top = self._levels[0]
        nodes, layers = np.divmod(held, len(self._lanes))
        tie = top.lateral[nodes, layers] + top.links.vertical[nodes].sum(axis=1)
        top.diagonal[nodes, layers] += 4 * tie
        for (fine, coarse), (rows, _) in zip(pairwise(self._levels), self._transfers, strict=True):
            kernels.restrict(rows, self._lanes, fine.diagonal, coarse.diagonal)
        top.diagonal[nodes, layers] *= _STIFF
        for level in self._levels:
            kernels.factor(
                self._lanes, level.lateral, level.links.vertical, level.diagonal, level.columns
            )

    def _conjugate_gradients(self, enough: float) -> tuple[float, float]:
        """Stop when a step is small beside those before it, or leaves an error under `enough`.

        Returns b . x, and the error: what the steps to come would add if they went on shrinking.
        """
        top, lanes = self._levels[0], self._lanes
        _, _, b, z, q = top.columns
        self._solution.fill(0)
        energy, error, previous, gained = 0.0, 0.0, np.inf, 0.0
        for _ in range(_MOST_CYCLES):
            product = self._cycle()
            if product <= 0:
                return energy, 0.0
            vectors = (top.diagonal, z, self._direction, q)
            kernels.turn(top.links, lanes, vectors, product / previous, top.sums)
            length = product / top.sums.sum(dtype=float)
            kernels.advance(lanes, length, self._direction, q, self._solution, b, top.sums)
            gain = length * product
            shrinking = np.clip(np.sqrt(gain / gained), 0.33, 0.95) if gained else 0.8
            error = length * float(top.sums.max()) * shrinking / (1 - shrinking)
            energy, previous, gained = energy + gain, product, gain
            # One more cycle is cheaper than another pass, if it will finish the job.
            if not error > enough or (gain < _REDUCTION**2 * energy and error > 8 * enough):
                break
        return energy, error

    def _cycle(self) -> float:
        """One V-cycle for the first level's b. Returns b . x."""
        lanes, stages = self._lanes, list(zip(pairwise(self._levels), self._transfers, strict=True))
        for (fine, coarse), (rows, _) in stages:
            kernels.sweep_forward(fine.links, fine.columns, lanes)
            kernels.restrict(rows, lanes, fine.columns.r, coarse.columns.b)
        last = self._levels[-1]
        kernels.sweep_forward(last.links, last.columns, lanes)
        for (fine, coarse), (_, rows) in reversed(stages):
            kernels.prolong(rows, lanes, coarse.columns.x, fine.columns.x, fine.columns.r)
            kernels.sweep_backward(fine.links, fine.columns, lanes, fine.sums)
        self.cycles += 1
        return float(self._levels[0].sums.sum(dtype=float))


def _in_sweep_order(graph: Graph, vertical: Floats) -> tuple[Integers, Integers, kernels.Links]:
    """The order of the nodes, that of the edges, and the links in those orders."""
    order, bounds = graph.sweep_order()
    ends = np.argsort(order)[graph.edges]
    early, late = ends.min(axis=1), ends.max(axis=1)
    edges = np.argsort(late, kind="stable")
    start = np.searchsorted(late[edges], np.arange(graph.nodes + 1)).astype(np.uint32)
    neighbour = early[edges].astype(np.uint32)
    links = kernels.Links(bounds, start, neighbour, graph.conductance[edges], vertical[order])
    return order.astype(np.uint32), edges, links


def _single(values: Floats, width: int) -> np.ndarray:
    """In single precision, with idle lanes added up to a width that suits the processor."""
    padded = np.zeros((len(values), width), np.float32)
    padded[:, : values.shape[1]] = values
    return padded


def _level(links: kernels.Links, width: int) -> Level:
    nodes = len(links.vertical)
    edges = np.column_stack([np.repeat(np.arange(nodes), np.diff(links.start)), links.neighbour])
    lateral = _single(abs(incidence(edges, nodes)).T @ links.horizontal, width)
    diagonal, *vectors = (np.zeros((nodes, width), np.float32) for _ in range(6))
    links = links._replace(
        horizontal=_single(links.horizontal, width), vertical=_single(links.vertical, width)
    )
    sums = np.zeros((len(links.bounds), width), np.float32)
    return Level(links, kernels.Columns(*vectors), lateral, diagonal, sums)


def _rows(matrix: sparse.sparray) -> kernels.Rows:
    rows = matrix.tocsr().sorted_indices()
    return kernels.Rows(
        rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(np.float32)
    )
