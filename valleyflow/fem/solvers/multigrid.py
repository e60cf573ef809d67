"""Conjugate gradients, preconditioned by a multigrid V-cycle, in single precision.

Only the horizontal is coarsened, so every level has the same layers as the finest, and a change of
step length or of boundary conductances touches nothing but the columns' tridiagonal blocks. The
caller corrects in double precision, which is why a rough solution in single precision is enough.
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
from valleyflow.fem.solvers.coarsening import LevelGraph
from valleyflow.fem.solvers.kernels import Columns, Links, SparseRows
from valleyflow.fem.solvers.linear import Correction

_REDUCTION = 0.2
_MAX_CYCLES = 60
_HELD_STIFFENING = 1e6


@dataclass(frozen=True)
class MultigridLevel:
    """The matrix and the work arrays of one level, in single precision and in sweep order.

    `lateral` is the sum of each cell's horizontal conductances, and `diagonal` its storage and
    boundary terms. `sums` has a row for each thread's part of a dot product or maximum.
    """

    links: Links
    columns: Columns
    lateral: np.ndarray
    diagonal: np.ndarray
    sums: np.ndarray


class MultigridSolver:
    """A LinearSolver for large models, whose coarse levels are built once.

    `_order` lists the mesh's nodes in sweep order, and `_position` is its inverse. `_stages` holds
    each pair of a fine and a coarse level, with the restriction and prolongation between them. If
    any layers vary, `_galerkin` holds for each level the matrix that gives its conductances from
    those of the level before, or for the finest level from those in the mesh's order.
    """

    def __init__(self, matrix: FlowMatrix) -> None:
        nodes, self._layers = matrix.shape
        width = self._layers if self._layers <= 2 else (self._layers + 3) // 4 * 4
        self._lanes = (0,) * width
        self.cycles = 0

        graph = LevelGraph(nodes, matrix.edges, matrix.greatest_horizontal)
        order, edges, links = _in_sweep_order(graph, matrix.vertical)
        self._order = order
        self._position = np.argsort(order).astype(np.uint32)
        self._levels = [_make_level(links, width)]
        self._double_links = links._replace(neighbour=order[links.neighbour])
        self._storage = matrix.storage
        self._single_storage = _padded_single(matrix.storage[order], width)
        self._galerkin: list[sparse.csr_array] = []
        if len(matrix.varying_layers):
            self._varying_layers = matrix.varying_layers
            self._double_links = self._double_links._replace(horizontal=matrix.horizontal[edges])
            self._galerkin.append(sparse.eye_array(len(edges), format="csr")[edges])
        vertical = matrix.vertical
        transfers = []
        while len(graph.edges):
            coarse, prolongation = graph.coarsened()
            vertical = prolongation.T @ vertical
            coarse_order, coarse_edges, links = _in_sweep_order(coarse, vertical)
            if len(matrix.varying_layers):
                galerkin = graph.galerkin_map(coarse, prolongation)
                self._galerkin.append(galerkin[coarse_edges][:, edges])
            prolongation = prolongation[order][:, coarse_order]
            transfers.append((_sparse_rows(prolongation.T), _sparse_rows(prolongation)))
            self._levels.append(_make_level(links, width))
            graph = coarse
            order = coarse_order
            edges = coarse_edges
        self._stages = list(zip(pairwise(self._levels), transfers, strict=True))
        self._direction = np.zeros((nodes, width), np.float32)
        self._solution = np.zeros((nodes, width), np.float32)

    def imbalance(self, head: Floats, start: Floats, rate: float, source: Floats) -> Floats:
        """Return source + rate S (start - head) - K head, in double precision."""
        net = np.empty_like(head)
        rows = (vector.reshape(-1, self._layers) for vector in (head, start, source, net))
        arrays = (self._order, self._storage, *rows)
        with self._threads():
            kernels.balance(self._double_links, (0,) * self._layers, arrays, rate)
        return net

    def prepare(
        self,
        rate: float,
        ties: list[tuple[Integers, Floats]],
        held: Integers,
        varying_conductance: Floats | None = None,
    ) -> None:
        """Set the matrix to A = K + rate S + ties on every level, and factorise its columns."""
        self._held = held
        diagonal = self._levels[0].diagonal
        np.multiply(self._single_storage, np.float32(rate), out=diagonal)
        for cells, conductance in ties:
            acting = np.flatnonzero(conductance)
            indices = self._flat_indices(cells[acting])
            np.add.at(diagonal.ravel(), indices, conductance[acting].astype(np.float32))
        if varying_conductance is not None:
            values = varying_conductance
            for level, galerkin in zip(self._levels, self._galerkin, strict=True):
                values = galerkin @ values
                kernels.set_conductances(level.links, level.lateral, self._varying_layers, values)
        with self._threads():
            self._factor(self._flat_indices(held))

    def solve(self, residual: Floats, tolerance: float) -> Correction:
        """Solve A x = residual approximately, by preconditioned conjugate gradients."""
        with self._threads():
            self._load_residual(residual)
            energy, error = self._conjugate_gradients(tolerance)
            return Correction(self._in_mesh_order(self._solution), energy, error)

    def precondition(self, residual: Floats) -> Floats:
        """Return the approximation to the x of A x = residual that one V-cycle gives."""
        with self._threads():
            self._load_residual(residual)
            self._cycle()
            return self._in_mesh_order(self._levels[0].columns.x)

    def _load_residual(self, residual: Floats) -> None:
        by_node = residual.reshape(-1, self._layers)
        kernels.copy_rows(by_node, self._order, self._levels[0].columns.b)

    def _in_mesh_order(self, solution: np.ndarray) -> Floats:
        """Return a solution as the caller's vector of cells, with zero in the held ones."""
        change = np.empty(len(solution) * self._layers)
        kernels.copy_rows(solution, self._position, change.reshape(-1, self._layers))
        change[self._held] = 0
        return change

    def _flat_indices(self, cells: Integers) -> Integers:
        """Return the indices of cells in the finest level's flattened arrays."""
        nodes, layers = np.divmod(cells, self._layers)
        return self._position[nodes] * len(self._lanes) + layers

    @contextmanager
    def _threads(self) -> Iterator[None]:
        """Limit Numba's threads, which only slow a mesh that is too small to be cut into parts."""
        allowed = numba.get_num_threads()
        numba.set_num_threads(min(allowed, len(self._double_links.bounds)))
        try:
            yield
        finally:
            numba.set_num_threads(allowed)

    def _factor(self, held: Integers) -> None:
        """Carry the diagonal down to the coarse levels, and factorise the columns of every level.

        Held cells get a very large diagonal on the finest level. The coarse levels see one that is
        only of the order of the conductances to their neighbours.
        """
        finest = self._levels[0]
        nodes, layers = np.divmod(held, len(self._lanes))
        tie = finest.lateral[nodes, layers] + finest.links.vertical[nodes].sum(axis=1)
        finest.diagonal[nodes, layers] += 4 * tie
        for (fine, coarse), (restriction, _) in self._stages:
            kernels.restrict(restriction, self._lanes, fine.diagonal, coarse.diagonal)
        finest.diagonal[nodes, layers] *= _HELD_STIFFENING
        for level in self._levels:
            kernels.factor(
                self._lanes, level.lateral, level.links.vertical, level.diagonal, level.columns
            )

    def _conjugate_gradients(self, tolerance: float) -> tuple[float, float]:
        """Solve into `_solution`, and return the energy b . x and the estimated error in x.

        The error is what the steps to come would add if they went on shrinking at the same rate.
        The iteration stops when that is within `tolerance`, or when a step gains little energy
        compared with those before it.
        """
        finest = self._levels[0]
        _, _, b, z, q = finest.columns
        p = self._direction
        vectors = (finest.diagonal, z, p, q)
        self._solution.fill(0)
        energy = error = last_gain = 0.0
        last_product = np.inf
        for _ in range(_MAX_CYCLES):
            product = self._cycle()
            if product <= 0:
                return energy, 0.0
            beta = product / last_product
            kernels.next_direction(finest.links, self._lanes, vectors, beta, finest.sums)
            length = product / finest.sums.sum(dtype=float)
            kernels.advance(self._lanes, length, p, q, self._solution, b, finest.sums)
            gain = length * product
            shrinking = np.clip(np.sqrt(gain / last_gain), 0.33, 0.95) if last_gain else 0.8
            error = length * float(finest.sums.max()) * shrinking / (1 - shrinking)
            energy += gain
            last_product = product
            last_gain = gain
            # Near the tolerance, one more cycle is cheaper than another of the caller's iterations.
            if not error > tolerance or (gain < _REDUCTION**2 * energy and error > 8 * tolerance):
                break
        return energy, error

    def _cycle(self) -> float:
        """Do one V-cycle for the finest level's b, and return b . x."""
        lanes = self._lanes
        for (fine, coarse), (restriction, _) in self._stages:
            kernels.sweep_forward(fine.links, fine.columns, lanes)
            kernels.restrict(restriction, lanes, fine.columns.r, coarse.columns.b)
        last = self._levels[-1]
        kernels.sweep_forward(last.links, last.columns, lanes)
        for (fine, coarse), (_, prolongation) in reversed(self._stages):
            kernels.prolong(prolongation, lanes, coarse.columns.x, fine.columns.x, fine.columns.r)
            kernels.sweep_backward(fine.links, fine.columns, lanes, fine.sums)
        self.cycles += 1
        return float(self._levels[0].sums.sum(dtype=float))


def _in_sweep_order(graph: LevelGraph, vertical: Floats) -> tuple[Integers, Integers, Links]:
    """Return the sweep order of the nodes and of the edges, and the links in those orders."""
    order, bounds = graph.sweep_order()
    ends = np.argsort(order)[graph.edges]
    later = ends.max(axis=1)
    edges = np.argsort(later, kind="stable")
    start = np.searchsorted(later[edges], np.arange(graph.nodes + 1)).astype(np.uint32)
    neighbour = ends.min(axis=1)[edges].astype(np.uint32)
    links = Links(bounds, start, neighbour, graph.conductance[edges], vertical[order])
    return order.astype(np.uint32), edges, links


def _padded_single(values: Floats, width: int) -> np.ndarray:
    """Return values in single precision, padded with zeros to a width that suits the processor."""
    padded = np.zeros((len(values), width), np.float32)
    padded[:, : values.shape[1]] = values
    return padded


def _make_level(links: Links, width: int) -> MultigridLevel:
    nodes = len(links.vertical)
    edges = np.column_stack([np.repeat(np.arange(nodes), np.diff(links.start)), links.neighbour])
    lateral = _padded_single(abs(incidence(edges, nodes)).T @ links.horizontal, width)
    diagonal, *vectors = (np.zeros((nodes, width), np.float32) for _ in range(6))
    links = links._replace(
        horizontal=_padded_single(links.horizontal, width),
        vertical=_padded_single(links.vertical, width),
    )
    sums = np.zeros((len(links.bounds), width), np.float32)
    return MultigridLevel(links, Columns(*vectors), lateral, diagonal, sums)


def _sparse_rows(matrix: sparse.sparray) -> SparseRows:
    rows = matrix.tocsr().sorted_indices()
    return SparseRows(
        rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(np.float32)
    )
