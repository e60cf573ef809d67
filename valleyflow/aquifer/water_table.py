"""The water table as a process: horizontal flow and storage in the convertible layers."""

from collections.abc import Sequence

import numpy as np

from valleyflow.aquifer import saturated_flow
from valleyflow.aquifer.convertible import ConvertibleLayers
from valleyflow.aquifer.obtuse_flow import ObtuseFlow
from valleyflow.common.arrays import Floats
from valleyflow.fem.process import Linearisation, Process, Term, TransferVectors
from valleyflow.fem.solution import HEAD, STORAGE, Flow, Role, Solution, State
from valleyflow.fem.step import anchors_of
from valleyflow.fem.step_limiter import NewtonStep, limit_quadratic_rise

# A dry cell would leave the matrix singular. So one with less than this share of its thickness
# gets a trace of its full conductance in the Jacobian, which changes no flow.
_NEARLY_DRY = 1e-3
_TRACE = 1e-7


class WaterTable(Process):
    """Flow along edges as in `saturated_flow`, and the release from storage in each cell:

        Q = (drainable (b0 - b) + elastic (p0 - p)) / dt

    b is the saturated thickness, p is the head above the layer's top or else zero, and b0 and p0
    are those at the start of the step. A node with no confined layer is dry at its base, and its
    head falls no lower unless one of the other `terms` draws it down.
    """

    def __init__(self, layers: ConvertibleLayers, terms: Sequence[Term]) -> None:
        self.layers = layers
        self._geometry = saturated_flow.EdgeGeometry.of(layers)
        self._slopes = saturated_flow.EdgeSlopes(*np.empty((3, *layers.weight.shape)))
        self._lowest = layers.base.copy()
        if layers.unconfined_only.any():
            cells, levels = anchors_of(terms)
            np.minimum.at(self._lowest, cells // layers.count, levels)

    def begin(self, start: State, storage_rate: float) -> None:
        """Take note of the heads from which storage is released."""
        self._start = self.layers.take(start[HEAD])
        self._rate = storage_rate

    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Add the flows along the edges and from storage, and their slopes."""
        layers = self.layers
        level = layers.take(head)
        inflow = self.layers.by_node(equations.inflow)
        own, shared = np.zeros((2, *level.shape))
        saturated_flow.linearise(
            self._geometry, layers.by_node(head), self._slopes, inflow, own, shared, equations.exact
        )
        storing = self._rate * np.where(level > layers.top, layers.elastic, layers.drainable)
        nearly_dry = level < layers.bottom + _NEARLY_DRY * layers.thickness
        trace = (
            0
            if equations.exact
            else nearly_dry * _TRACE * layers.weight_at_nodes * layers.thickness
        )
        layers.add_to(equations.inflow, self._release(level))
        layers.add_to(equations.local, storing * (level >= layers.bottom) + trace)
        layers.add_to(equations.coupled, own)
        layers.add_to(equations.lumped, np.maximum(own - shared, 0))
        equations.edge_conductances = self._slopes.symmetric

    def apply_jacobian(self, change: Floats, inflow: Floats, transfers: TransferVectors) -> None:
        """Add the change in the flows along the edges."""
        vectors = map(self.layers.by_node, (change, inflow))
        saturated_flow.apply_slopes(self._geometry, self._slopes, *vectors)

    def apply_transpose(self, weight: Floats, result: Floats, transfers: TransferVectors) -> None:
        """Add the transpose of `apply_jacobian`."""
        vectors = map(self.layers.by_node, (weight, result))
        saturated_flow.apply_transposed_slopes(self._geometry, self._slopes, *vectors)

    def limit_step(self, step: NewtonStep) -> None:
        """Slow the heads that enter a layer, and those that rise in a nearly dry one."""
        layers = self.layers
        cells = layers.cells.ravel()
        bottom = layers.bottom.ravel()
        top = layers.top.ravel()
        step.stop_on_ramp(cells, self._rate * layers.drainable.ravel(), bottom, top)
        limit_quadratic_rise(step, cells, layers.weight_at_nodes.ravel(), bottom, top)

    def bound(self, head: Floats) -> None:
        """Keep the heads from falling below the base of the aquifer."""
        by_node = self.layers.by_node(head)
        np.maximum(by_node, self._lowest[:, None], out=by_node)

    def report(self, solution: Solution) -> None:
        """Add the release from storage."""
        release = self._release(self.layers.take(solution.head)).ravel()
        solution.flows.append(Flow(STORAGE, Role.STORAGE, self.layers.cells.ravel(), release))

    def _release(self, level: Floats) -> Floats:
        layers = self.layers
        within = layers.bottom, layers.top
        drained = np.clip(self._start, *within) - np.clip(level, *within)
        relieved = np.maximum(self._start, layers.top) - np.maximum(level, layers.top)
        return self._rate * (layers.drainable * drained + layers.elastic * relieved)


def flow_per_galerkin_weight(layers: ConvertibleLayers, head: Floats) -> Floats:
    """Return each edge's flow over its Galerkin weight, for heads shaped (nodes, layers).

    In an ordinary edge, that is its saturated thickness times the drop in head.
    """
    drops = saturated_flow.thickness_times_drop(saturated_flow.EdgeGeometry.of(layers), head)
    flow = layers.weight * drops
    if layers.obtuse:
        flow[layers.obtuse.edge] += ObtuseFlow(layers, layers.obtuse).flows(head)
    return np.divide(flow, layers.galerkin_weight, out=0 * flow, where=layers.galerkin_weight != 0)
