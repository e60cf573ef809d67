"""The part of the flow equations that does not depend on the heads: conductances and storage.

A cell is one node in one layer, and is numbered node * layers + layer.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers


@dataclass(frozen=True)
class FlowMatrix:
    """The conductances between cells (length^2 / time), and the storage in them (length^2).

    All layers share the `edges`, which are pairs of nodes as a mesh orders them. `horizontal` is
    shaped (edges, layers). `vertical` joins each cell to the one below it, and like `storage` is
    shaped (nodes, layers).

    In the `varying_layers`, a process supplies the horizontal flow and the storage, so both are
    zero here. `greatest_varying` has the most that their edges can conduct.

    A part is a piece of the mesh that touches no other. `part_of_node` numbers them, and
    `part_stores` says which have any storage, here or in a process.
    """

    edges: Integers
    horizontal: Floats
    vertical: Floats
    storage: Floats
    varying_layers: Integers
    greatest_varying: Floats
    part_of_node: Integers
    part_stores: Booleans

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of nodes and of layers."""
        nodes, layers = self.vertical.shape
        return nodes, layers

    @property
    def greatest_horizontal(self) -> Floats:
        """The horizontal conductances, with the varying layers at their greatest."""
        if not len(self.varying_layers):
            return self.horizontal
        greatest = self.horizontal.copy()
        greatest[:, self.varying_layers] = self.greatest_varying
        return greatest

    @cached_property
    def cells(self) -> Integers:
        """The numbers of all cells."""
        return np.arange(self.vertical.size, dtype=np.int32)

    @cached_property
    def lateral(self) -> Floats:
        """The sum of each cell's horizontal conductances."""
        return self._lateral().ravel()

    @cached_property
    def stiffness_diagonal(self) -> Floats:
        """The sum of each cell's horizontal and vertical conductances."""
        total = self._lateral()
        total += self.vertical
        total[:, 1:] += self.vertical[:, :-1]
        return total.ravel()

    def _lateral(self) -> Floats:
        return sum_at_ends(self.edges, self.shape[0], self.horizontal)

    def part_of(self, cells: Integers) -> Integers:
        """Return the part of the mesh that holds each cell."""
        return self.part_of_node[cells // self.shape[1]]

    def links(self) -> tuple[sparse.csr_array, Floats]:
        """Return the matrix D that takes the head difference over each link, and its conductance C.

        The stiffness matrix is D' C D. Applied in that order it loses no digits to the datum.
        """
        nodes, layers = self.shape
        across = incidence(self.edges, nodes)
        down = sparse.eye_array(layers - 1, layers) - sparse.eye_array(layers - 1, layers, k=1)
        differences = [
            sparse.kron(across, sparse.eye_array(layers), "csr"),
            sparse.kron(sparse.eye_array(nodes), down, "csr"),
        ]
        conductances = np.append(self.horizontal, self.vertical[:, :-1])
        return sparse.vstack(differences, "csr"), conductances


def sum_at_ends(edges: Integers, nodes: int, values: Floats) -> Floats:
    """Return, for each node, the sum of its edges' rows of `values`."""
    ends = incidence(edges, nodes)
    ends.data[:] = 1
    return ends.T @ values


def incidence(edges: Integers, nodes: int) -> sparse.csr_array:
    """Return the matrix, shaped (edges, nodes), that subtracts each edge's end from its start."""
    starts = np.arange(0, edges.size + 1, 2, dtype=np.int32)
    signs = np.tile([1.0, -1.0], len(edges))
    return sparse.csr_array((signs, edges.ravel().astype(np.int32), starts), (len(edges), nodes))
