"""The arrays that describe convertible layers: those in which a water table may lie."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.fem.flow_matrix import sum_at_ends


class ObtuseEdges(NamedTuple):
    """The edges whose opposite angles add up to over 180 degrees, so that their weight is negative.

    `nodes` has the two ends of each `edge`, and then the two nodes opposite it.
    """

    edge: Integers
    nodes: Integers
    weight: Floats


@dataclass(frozen=True)
class ConvertibleLayers:
    """Arrays have a column for each convertible layer. `layer` has its index among all `count`.

    `bottom` and `top` are elevations at the nodes. The `weight` of each of the `edges` is its
    conductance for each unit of saturated thickness (length / time). For each unit of head, a cell
    stores the volume `drainable` between its bottom and its top, and `elastic` above its top.
    `unconfined_only` marks the nodes at which no confined layer conducts.

    Edges take their thickness between `flow_bottom` and `flow_top`, which differ from the layer's
    own only at a contact with another layer. The `galerkin_weight` is the sum over an edge's
    elements. It differs from `weight` where an end is absent, and where it is negative.
    """

    layer: Integers
    count: int
    edges: Integers
    bottom: Floats
    top: Floats
    weight: Floats
    drainable: Floats
    elastic: Floats
    unconfined_only: Booleans
    flow_bottom: Floats
    flow_top: Floats
    galerkin_weight: Floats
    obtuse: "ObtuseEdges | None"

    @cached_property
    def cells(self) -> Integers:
        """The number of each convertible cell among all cells."""
        return np.arange(len(self.top))[:, None] * self.count + self.layer

    @cached_property
    def unsigned_indices(self) -> tuple[tuple[np.uint32, ...], Integers]:
        """`layer` and `edges` in a type that compiled loops need not test for negative numbers."""
        return tuple(self.layer.astype(np.uint32)), self.edges.astype(np.uint32)

    @cached_property
    def thickness(self) -> Floats:
        """The full thickness at each node."""
        return self.top - self.bottom

    @cached_property
    def weight_at_nodes(self) -> Floats:
        """The sum of the weights of each cell's edges, or a trace if it has none."""
        sums = sum_at_ends(self.edges, len(self.top), self.weight)
        return np.maximum(sums, 1e-6 * sums.mean())

    @cached_property
    def base(self) -> Floats:
        """The elevation at which all the layers of a node are dry, or -inf if one is confined."""
        lowest = np.minimum(self.bottom[:, -1], self.flow_bottom.min(axis=1))
        return np.where(self.unconfined_only, lowest, -np.inf)

    @cached_property
    def columns(self) -> slice | Integers:
        """The convertible columns of an array shaped (nodes, layers). A slice is the faster."""
        is_run = (np.diff(self.layer) == 1).all()
        return slice(self.layer[0], self.layer[-1] + 1) if is_run else self.layer

    def by_node(self, vector: Floats) -> Floats:
        """Return a view of a vector over all cells, shaped (nodes, layers)."""
        return vector.reshape(-1, self.count)

    def take(self, vector: Floats) -> Floats:
        """Return the convertible cells' entries of a vector over all cells."""
        return np.ascontiguousarray(self.by_node(vector)[:, self.columns])

    def add_to(self, vector: Floats, values: Floats) -> None:
        """Add values for the convertible cells to a vector over all cells."""
        self.by_node(vector)[:, self.columns] += values

    def saturated_thickness(self, head: Floats) -> Floats:
        """Return the saturated thickness at each node, given the head in every cell."""
        return np.clip(self.take(head), self.bottom, self.top) - self.bottom
