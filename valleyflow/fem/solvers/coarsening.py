"""The coarse levels of the multigrid solver, by smoothed aggregation in the horizontal alone."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from pyamg.aggregation import standard_aggregation
from pyamg.graph import vertex_coloring
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers, group_positions
from valleyflow.fem.flow_matrix import incidence

_STRONG_FRACTION = 0.4
_DAMPING = 0.75
_THREAD_PARTS = 8
_MIN_NODES_FOR_THREADS = 12_000
_FEW_LAYERS = 2
_WINDOW = 512


@dataclass(frozen=True)
class LevelGraph:
    """The horizontal conductances of one multigrid level.

    `nodes` is the number of nodes, `edges` holds pairs of them, and `conductance` is shaped (edges,
    layers).
    """

    nodes: int
    edges: Integers
    conductance: Floats

    def matrix(self, weights: Floats) -> sparse.csr_array:
        """Return the symmetric matrix that has each edge's weight off its diagonal."""
        ends = self.edges.astype(np.int32).T
        half = sparse.csr_array((weights, tuple(ends)), (self.nodes, self.nodes))
        return half + half.T

    def sweep_order(self) -> tuple[Integers, Integers]:
        """Return an order of the nodes for Gauss-Seidel sweeps, and the bounds of its parts.

        No edge joins two parts, so threads can sweep them at the same time. The nodes that separate
        the parts come after the last bound. A small graph has no parts.
        """
        parts = _THREAD_PARTS if self.nodes >= _MIN_NODES_FOR_THREADS else 0
        part = np.arange(self.nodes) * parts // self.nodes
        between_parts = part[self.edges[:, 0]] != part[self.edges[:, 1]]
        part[self.edges[between_parts].max(axis=1)] = parts
        order = np.argsort(part, kind="stable")
        bounds = np.searchsorted(part[order], np.arange(parts + 1))
        if self.conductance.shape[1] <= _FEW_LAYERS and len(self.edges):
            return self._interleaved(part, np.argsort(order) // _WINDOW), bounds
        return order, bounds

    def _interleaved(self, part: Integers, window: Integers) -> Integers:
        """Return an order in which, within each window, like nodes that share no edge are together.

        With few layers, a sweep waits for each node's neighbour and for the end of its edges, and
        not for memory. In this order the processor can work on several nodes at once.
        """
        colour = vertex_coloring(self.matrix(np.ones(len(self.edges))), "MIS")
        rank = (part * (window.max() + 1) + window) * (colour.max() + 1) + colour
        one, other = self.edges.T
        later = np.where(rank[one] > rank[other], one, other)
        return np.lexsort((np.bincount(later, minlength=self.nodes), rank))

    def coarsened(self) -> tuple["LevelGraph", sparse.csr_array]:
        """Return the next coarser level, and the prolongation P from that level to this one.

        If a layer has the stiffness matrix A here, it has P' A P there.
        """
        prolongation = self._prolongation()
        restriction = prolongation.T.tocsr()
        # Numbering the edges in a matrix shows where each layer's conductances go in it.
        pattern = self.matrix(np.arange(1, len(self.edges) + 1, dtype=float))
        edge = pattern.data.astype(np.intp) - 1

        def galerkin(conductance: Floats) -> sparse.csr_array:
            """Return the part of P' A P below the diagonal, for one layer.

            Rows of P sum to one, so those of P' A P sum to zero and the diagonal is not needed.
            """
            entries = (conductance[edge], pattern.indices, pattern.indptr)
            links = sparse.csr_array(entries, pattern.shape)
            stiffness = sparse.diags_array(links.sum(axis=1), format="csr") - links
            return sparse.tril(restriction @ (stiffness @ prolongation), -1, "csr")

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            layers = list(pool.map(galerkin, self.conductance.T))
        high, low = sum(abs(layer) for layer in layers).nonzero()  # type: ignore[union-attr]
        columns = [-layer[high, low] if len(high) else np.empty(0) for layer in layers]
        edges = np.column_stack([high, low])
        return LevelGraph(prolongation.shape[1], edges, np.column_stack(columns)), prolongation

    def galerkin_map(
        self, coarse: "LevelGraph", prolongation: sparse.csr_array
    ) -> sparse.csr_array:
        """Return the matrix that takes any conductances on these edges to those of P' A P.

        It is shaped (coarse edges, edges). With D the difference over a fine edge, a unit
        conductance there gives -(D P)[I] (D P)[J] to the coarse edge I J. So each pair of entries
        in a row of D P, an earlier and a later one, makes one entry of the result.
        """
        drops = (incidence(self.edges, self.nodes) @ prolongation).sorted_indices()
        edge, place = group_positions(np.diff(drops.indptr))
        later, back = group_positions(place)
        earlier = later - 1 - back
        numbers = coarse.matrix(np.arange(1, len(coarse.edges) + 1, dtype=float))
        number = numbers[drops.indices[later], drops.indices[earlier]] if len(later) else later
        is_edge = number > 0
        values = -(drops.data[later] * drops.data[earlier])[is_edge]
        places = number[is_edge].astype(np.int32) - 1, edge[later[is_edge]].astype(np.int32)
        return sparse.csr_array((values, places), (len(coarse.edges), len(self.edges)))

    def _prolongation(self) -> sparse.csr_array:
        """Return P: aggregates of strongly joined nodes, smoothed by one step of damped Jacobi.

        All layers share P, so each is scaled by its typical conductance before they are summed.
        """
        sample = self.conductance[:: len(self.edges) // 10_000 + 1]
        typical = np.median(np.abs(sample), axis=0) + 1e-300
        weights = np.maximum(self.conductance @ (1 / typical), 1e-30)
        strongest = self.matrix(weights).max(axis=1).toarray().ravel()
        strong = weights >= _STRONG_FRACTION * strongest[self.edges].min(axis=1)
        links = self.matrix(weights * strong)
        links.eliminate_zeros()
        aggregates = sparse.csr_array(standard_aggregation(links)[0], dtype=float)
        averaging = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1e-300)) @ links
        return (1 - _DAMPING) * aggregates + _DAMPING * (averaging @ aggregates)
