"""The arrays that describe convertible layers: those in which a water table may lie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.fem.flow_matrix import incidence


@dataclass(frozen=True)
class ConvertibleLayers:
    """Arrays have a column for each convertible layer. `layer` has its index among all `count`.

    `bottom` and `top` are elevations at the nodes. The `weight` of each of the `edges` is its
    conductance for each unit of saturated thickness (length / time). For each unit of head, a cell
    stores the volume `drainable` between its bottom and its top, and `elastic` above its top.
    `unconfined_only` marks the nodes at which no confined layer conducts.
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

    @cached_property
    def cells(self) -> Integers:
        """The number of each convertible cell among all cells."""
        return np.arange(len(self.top))[:, None] * self.count + self.layer

    @cached_property
    def thickness(self) -> Floats:
        """The full thickness at each node."""
        return self.top - self.bottom

    @cached_property
    def weight_at_nodes(self) -> Floats:
        """The sum of the weights of each cell's edges, or a trace if it has none."""
        sums = abs(incidence(self.edges, len(self.top))).T @ self.weight
        return np.maximum(sums, 1e-6 * sums.mean())

    @cached_property
    def base(self) -> Floats:
        """The elevation at which all the layers of a node are dry, or -inf if one is confined."""
        return np.where(self.unconfined_only, self.bottom[:, -1], -np.inf)

    def saturated_thickness(self, head: Floats) -> Floats:
        """Return the saturated thickness at each node, given the head in every cell."""
        return np.clip(head.ravel()[self.cells], self.bottom, self.top) - self.bottom
