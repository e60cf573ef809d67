"""Ever coarser copies of a network, by smoothed aggregation in the horizontal alone."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from pyamg.aggregation import standard_aggregation
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers, expand
from valleyflow.fem.flow_matrix import incidence

_STRONG = 0.4
_DAMPING = 0.75
_PARTS = 8
_SMALLEST_SHARED = 8_000


@dataclass(frozen=True)
class Graph:
    """The horizontal conductances of one level, with a column for each layer."""

    nodes: int
    edges: Integers
    conductance: Floats

    def matrix(self, weights: Floats) -> sparse.csr_array:
        """The symmetric matrix with these weights off its diagonal."""
        ends = self.edges.astype(np.int32).T
        half = sparse.csr_array((weights, tuple(ends)), (self.nodes, self.nodes))
        return half + half.T

    def sweep_order(self) -> tuple[Integers, Integers]:
        """An order of the nodes for Gauss-Seidel sweeps, and the bounds of its independent parts.

        No edge joins two parts, so they can be swept at the same time. The nodes between them
        come last.
        """
        parts = _PARTS if self.nodes >= _SMALLEST_SHARED else 0
        part = np.arange(self.nodes) * parts // self.nodes
        part[self.edges[part[self.edges[:, 0]] != part[self.edges[:, 1]]].max(axis=1)] = parts
        order = np.argsort(part, kind="stable")
        return order, np.searchsorted(part[order], np.arange(parts + 1))

    def coarsened(self) -> tuple["Graph", sparse.csr_array]:
        """The next level, and the prolongation P from it: its operators are P' A P."""
        prolongation = self._prolongation()
        restriction = prolongation.T.tocsr()
        # Numbering the edges in a matrix shows where each layer's conductances go in it.
        pattern = self.matrix(np.arange(1, len(self.edges) + 1, dtype=float))
        edge = pattern.data.astype(np.intp) - 1

        def galerkin(conductance: Floats) -> sparse.csr_array:
            """Rows of P sum to one, so those of P' A P sum to zero and need no diagonal."""
            links = sparse.csr_array(
                (conductance[edge], pattern.indices, pattern.indptr), pattern.shape
            )
            stiffness = sparse.diags_array(links.sum(axis=1), format="csr") - links
            return sparse.tril(restriction @ (stiffness @ prolongation), -1, "csr")

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            layers = list(pool.map(galerkin, self.conductance.T))
        high, low = sum(abs(layer) for layer in layers).nonzero()  # type: ignore[union-attr]
        columns = [-layer[high, low] if len(high) else np.empty(0) for layer in layers]
        coarse = Graph(
            prolongation.shape[1], np.column_stack([high, low]), np.column_stack(columns)
        )
        return coarse, prolongation

    def conductances_of(self, coarse: "Graph", prolongation: sparse.csr_array) -> sparse.csr_array:
        """The matrix that takes any conductances on these edges to those of P' A P.

        With D the difference over an edge, it gives -(D P)[I] (D P)[J] to the coarse edge I J.
        """
        drops = (incidence(self.edges, self.nodes) @ prolongation).sorted_indices()
        edge, place = expand(np.diff(drops.indptr))
        later, back = expand(place)
        earlier = later - 1 - back
        numbers = coarse.matrix(np.arange(1, len(coarse.edges) + 1, dtype=float))
        joined = numbers[drops.indices[later], drops.indices[earlier]] if len(later) else later
        kept, shape = joined > 0, (len(coarse.edges), len(self.edges))
        places = joined[kept].astype(np.int32) - 1, edge[later[kept]].astype(np.int32)
        return sparse.csr_array((-(drops.data[later] * drops.data[earlier])[kept], places), shape)

    def _prolongation(self) -> sparse.csr_array:
        """Aggregates of strongly joined nodes, smoothed by one step of damped Jacobi."""
        typical = (
            np.median(np.abs(self.conductance[:: len(self.edges) // 10_000 + 1]), axis=0) + 1e-300
        )
        weights = np.maximum(self.conductance @ (1 / typical), 1e-30)
        strongest = self.matrix(weights).max(axis=1).toarray().ravel()
        strong = weights >= _STRONG * strongest[self.edges].min(axis=1)
        links = self.matrix(weights * strong)
        links.eliminate_zeros()
        aggregates = sparse.csr_array(standard_aggregation(links)[0], dtype=float)
        averaging = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1e-300)) @ links
        return (1 - _DAMPING) * aggregates + _DAMPING * (averaging @ aggregates)
