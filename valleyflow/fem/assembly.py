"""Galerkin assembly on linear triangles, as a network of conductances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from valleyflow.arrays import Booleans, Floats, Integers
from valleyflow.mesh.triangles import TriangleMesh


@dataclass(frozen=True)
class Network:
    """Conductances between cells, and the storage in them. Arrays have a column for each layer.

    All layers share the `edges`, pairs of nodes. `vertical` joins each cell to the one below it.
    """

    edges: Integers
    horizontal: Floats
    vertical: Floats
    storage: Floats
    part_of_node: Integers

    @property
    def shape(self) -> tuple[int, int]:
        nodes, layers = self.vertical.shape
        return nodes, layers

    @cached_property
    def part_stores(self) -> Booleans:
        """Whether each part of the mesh has any storage."""
        return np.bincount(self.part_of_node, self.storage.sum(axis=1)) > 0

    @cached_property
    def stiffness_diagonal(self) -> Floats:
        """The sum of each cell's conductances to its neighbours."""
        total = self.vertical + np.roll(self.vertical, 1, axis=1)
        return (total + abs(incidence(self.edges, len(total))).T @ self.horizontal).ravel()

    def links(self) -> tuple[sparse.csr_array, Floats]:
        """The matrix D that takes the head difference over each link, and their conductances C.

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


def incidence(edges: Integers, nodes: int) -> sparse.csr_array:
    """The matrix that takes the difference over each edge."""
    starts = np.arange(0, edges.size + 1, 2, dtype=np.int32)
    entries = np.tile([1.0, -1.0], len(edges)), edges.ravel().astype(np.int32), starts
    return sparse.csr_array(entries, (len(edges), nodes))


def assemble(
    mesh: TriangleMesh, scale: float, transmissivity: Floats, leakance: Floats, storativity: Floats
) -> Network:
    """Assemble from values on the elements, with a column for each layer.

    The stiffness integral of T grad(N_i) . grad(N_j) over a triangle is -T cot(a) / 2, where a is
    the angle opposite the edge ij. Leakance and storativity are lumped on the nodes. `scale` is
    the length of one unit of the mesh's coordinates.
    """
    elements = np.repeat(np.arange(len(mesh.triangles)), 3)
    weights = 0.5 / np.tan(mesh.angles.ravel())
    stiffness = sparse.csr_array((weights, (mesh.opposite_edges.ravel(), elements)))
    vertical, storage = (
        np.column_stack([mesh.lump(layer) for layer in values.T]) * scale**2
        for values in (leakance, storativity)
    )
    return Network(mesh.edges, stiffness @ transmissivity, vertical, storage, mesh.part_of_node)
