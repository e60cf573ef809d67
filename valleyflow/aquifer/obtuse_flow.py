"""Flow along the edges of convertible layers that have a negative weight."""

import numpy as np
from scipy import sparse

from valleyflow.aquifer import saturated_flow
from valleyflow.aquifer.convertible import ConvertibleLayers, ObtuseEdges
from valleyflow.common.arrays import Floats
from valleyflow.fem.process import Linearisation, Process, TransferVectors
from valleyflow.fem.solution import Solution

# An edge counts in full while its thickness is within this factor of the least round it.
_EVENNESS = 1.5


class ObtuseFlow(Process):
    """Galerkin's method needs these edges to carry the right flow through obtuse triangles.

    But they carry water up the gradient, and so could draw it from a dry cell. Each flow is
    therefore multiplied by min(1, 1.5 b_min / b), where b is the mean saturated thickness of the
    edge's ends, and b_min the least in the two triangles beside it.
    """

    def __init__(self, layers: ConvertibleLayers, obtuse: ObtuseEdges) -> None:
        self.layers = layers
        self.obtuse = obtuse
        ends = np.ascontiguousarray(obtuse.nodes[:, :2], np.uint32)
        whole = saturated_flow.EdgeGeometry.of(layers)
        self._geometry = whole._replace(edges=ends, weight=np.ones_like(obtuse.weight))
        # These are shaped (edges, 4 nodes, convertible layers).
        self._cells = layers.cells[obtuse.nodes]
        self._bottom = layers.flow_bottom[obtuse.nodes]
        self._full = layers.flow_top[obtuse.nodes] - self._bottom

    def flows(self, head: Floats) -> Floats:
        """Return the flow from each edge's first node, for heads shaped (nodes, layers)."""
        drops = saturated_flow.thickness_times_drop(self._geometry, head)
        return self.obtuse.weight * drops * self._factor(head.ravel())[0]

    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Add the flows. Their Jacobian is small, so it is kept as a matrix."""
        by_node = self.layers.by_node(head)
        drops = saturated_flow.thickness_times_drop(self._geometry, by_node)
        first, second, _ = edge_slopes = saturated_flow.EdgeSlopes(*np.empty((3, *drops.shape)))
        unused = np.zeros_like(by_node)
        sums = unused, unused, unused
        saturated_flow.linearise(self._geometry, by_node, edge_slopes, *sums, equations.exact)
        factor, factor_slopes = self._factor(head)
        slopes = drops[:, None] * factor_slopes
        slopes[:, 0] += factor * first
        slopes[:, 1] -= factor * second
        slopes *= self.obtuse.weight[:, None]
        flow = self.obtuse.weight * drops * factor
        cells = self._cells
        np.subtract.at(equations.inflow, cells[:, 0], flow)
        np.add.at(equations.inflow, cells[:, 1], flow)
        rows = np.broadcast_arrays(cells[:, :1], cells[:, 1:2], cells)[:2]
        places = np.ravel(rows), np.tile(cells.ravel(), 2)
        self._jacobian = sparse.coo_array((np.ravel([-slopes, slopes]), places), (len(head),) * 2)

    def apply_jacobian(self, change: Floats, inflow: Floats, transfers: TransferVectors) -> None:
        """Add the change in the flows."""
        inflow += self._jacobian @ change

    def apply_transpose(self, weight: Floats, result: Floats, transfers: TransferVectors) -> None:
        """Add the transpose of `apply_jacobian`."""
        result += self._jacobian.T @ weight

    def report(self, solution: Solution) -> None:
        """Add nothing, since these flows stay within the aquifer."""

    def _factor(self, head: Floats) -> tuple[Floats, Floats]:
        """Return the factor on each flow, and its slopes by the heads at the four nodes."""
        height = head[self._cells] - self._bottom
        wet = np.clip(height, 0, self._full)
        mean = np.maximum(wet[:, :2].mean(axis=1, keepdims=True), 1e-30)
        factor = _EVENNESS * wet.min(axis=1, keepdims=True) / mean
        node = np.arange(4)[:, None]
        is_least = node == wet.argmin(axis=1, keepdims=True)
        slopes = (_EVENNESS * is_least - factor * (node < 2) / 2) / mean
        varies = (factor < 1) & (height > 0) & (height < self._full)
        return np.minimum(factor[:, 0], 1), slopes * varies
