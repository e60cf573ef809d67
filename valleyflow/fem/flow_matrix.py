"""Galerkin assembly on linear triangles, as a network of conductances."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.mesh.triangles import TriangleMesh


class Convertible(NamedTuple):
    """The convertible layers, each of which is a `layer` of all. Arrays have a column for each.

    An edge's `weight` is its conductance for each unit of saturated thickness. A cell stores
    `drainable` for each unit of head between its bottom and top, and `elastic` above. `alone`
    marks the nodes at which no confined layer conducts.
    """

    layer: Integers
    bottom: Floats
    top: Floats
    weight: Floats
    drainable: Floats
    elastic: Floats
    alone: Booleans

    def saturated(self, head: Floats) -> Floats:
        """The saturated thickness, for heads with a column for every layer."""
        return np.clip(head[:, self.layer], self.bottom, self.top) - self.bottom


@dataclass(frozen=True)
class FlowMatrix:
    """Conductances between cells, and the storage in them. Arrays have a column for each layer.

    All layers share the `edges`, pairs of nodes. `vertical` joins each cell to the one below it.
    `horizontal` and `storage` are zero in the `convertible` layers, where they depend on the heads.
    """

    edges: Integers
    horizontal: Floats
    vertical: Floats
    storage: Floats
    part_of_node: Integers
    convertible: Convertible | None = None

    @property
    def shape(self) -> tuple[int, int]:
        nodes, layers = self.vertical.shape
        return nodes, layers

    @cached_property
    def part_stores(self) -> Booleans:
        """Whether each part of the mesh has any storage."""
        drainable = self.convertible.drainable.sum(axis=1) if self.convertible else 0
        return np.bincount(self.part_of_node, self.storage.sum(axis=1) + drainable) > 0

    @cached_property
    def weight_at_nodes(self) -> Floats:
        """The sum of the weights of each convertible cell's edges, or a trace if it has none."""
        assert self.convertible is not None
        sums = abs(incidence(self.edges, self.shape[0])).T @ self.convertible.weight
        return np.maximum(sums, 1e-6 * sums.mean())

    @property
    def varying_layers(self) -> Integers:
        """The layers whose horizontal conductances depend on the heads."""
        return self.convertible.layer if self.convertible else np.empty(0, int)

    @property
    def greatest_horizontal(self) -> Floats:
        """The horizontal conductances with every layer saturated."""
        if (layers := self.convertible) is None:
            return self.horizontal
        full = self.horizontal.copy()
        full[:, layers.layer] = layers.weight * (layers.top - layers.bottom)[self.edges].mean(
            axis=1
        )
        return full

    @cached_property
    def lateral(self) -> Floats:
        """The sum of each cell's `horizontal` conductances."""
        return (abs(incidence(self.edges, self.shape[0])).T @ self.horizontal).ravel()

    @cached_property
    def stiffness_diagonal(self) -> Floats:
        """The sum of those conductances of each cell that do not depend on the heads."""
        return self.lateral + (self.vertical + np.roll(self.vertical, 1, axis=1)).ravel()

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


def edge_weights(mesh: TriangleMesh, values: Floats) -> Floats:
    """The conductances of the edges for transmissivities on the elements, by layer.

    The stiffness integral of T grad(N_i) . grad(N_j) over a triangle is -T cot(a) / 2, where a is
    the angle opposite the edge ij.
    """
    elements = np.repeat(np.arange(len(mesh.triangles)), 3)
    weights = 0.5 / np.tan(mesh.angles.ravel())
    return sparse.csr_array((weights, (mesh.opposite_edges.ravel(), elements))) @ values


def lumped(mesh: TriangleMesh, scale: float, values: Floats) -> Floats:
    """Values on the elements times each node's area. `scale` is one unit of x or y as a length."""
    return np.column_stack([mesh.lump(layer) for layer in values.T]) * scale**2
