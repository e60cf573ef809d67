"""Horizontal flow in convertible layers, and its derivatives, at given heads.

The flow along an edge is its weight times a saturated thickness times the drop in head. That
thickness is the mean of its ends', leaning towards the end with the higher base by the step in the
base over the sum of the two depths. So it is exact for Dupuit flow on a level base, of second order
wherever the layer is wet, and nothing ever leaves a dry cell.

Heads and inflows are shaped (nodes, all layers). Other arrays have a column for each convertible
layer.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.aquifer.convertible import ConvertibleLayers
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import compiled, inlined, loop


class EdgeGeometry(NamedTuple):
    """Those arrays of ConvertibleLayers that the compiled loops need.

    `layer` is a tuple, so that the loops over it are unrolled.
    """

    layer: tuple[np.uint32, ...]
    edges: Integers
    bottom: Floats
    top: Floats
    weight: Floats

    @classmethod
    def of(cls, layers: ConvertibleLayers) -> "EdgeGeometry":
        """Return the geometry of some convertible layers."""
        layer, edges = layers.unsigned_indices
        return cls(layer, edges, layers.flow_bottom, layers.flow_top, layers.weight)


class EdgeSlopes(NamedTuple):
    """How an edge's flow rises with the head at its `first` end and falls with its `second`.

    Their geometric mean, `symmetric`, stands for both in the preconditioner.
    """

    first: Floats
    second: Floats
    symmetric: Floats


@inlined
def _thickness(
    step: float, depth_i: float, depth_j: float, full_i: float, full_j: float
) -> tuple[float, float, float]:
    """Return an edge's thickness and its derivatives by both depths. `step` is base i - base j."""
    wet_i = min(depth_i, full_i)
    wet_j = min(depth_j, full_j)
    lean = np.sign(step)
    turning = 0.0
    if depth_i + depth_j > abs(step):
        lean = step / (depth_i + depth_j)
        turning = -lean / (depth_i + depth_j) * (wet_i - wet_j) / 2
    share = (1 + lean) / 2
    mean = share * wet_i + (1 - share) * wet_j
    return mean, share * (depth_i < full_i) + turning, (1 - share) * (depth_j < full_j) + turning


@inlined
def _edge(
    geometry: EdgeGeometry, k: int, i: int, j: int, head_i: float, head_j: float
) -> tuple[float, float, float]:
    """Return thickness times drop and its slopes. Head above both tops drives a full thickness."""
    base_i = geometry.bottom[i, k]
    base_j = geometry.bottom[j, k]
    full_i = geometry.top[i, k] - base_i
    full_j = geometry.top[j, k] - base_j
    roof = max(geometry.top[i, k], geometry.top[j, k])
    step = base_i - base_j
    level_i = min(max(head_i, base_i), roof)
    level_j = min(max(head_j, base_j), roof)
    wet, by_i, by_j = _thickness(step, level_i - base_i, level_j - base_j, full_i, full_j)
    drop = level_i - level_j
    flow = wet * drop
    first = (wet + drop * by_i) * (head_i >= base_i)
    second = (wet - drop * by_j) * (head_j >= base_j)
    if max(head_i, head_j) > roof:
        full = _thickness(step, roof - base_i, roof - base_j, full_i, full_j)[0]
        flow += full * (max(head_i, roof) - max(head_j, roof))
        first = full if head_i > roof else first
        second = full if head_j > roof else second
    return flow, first, second


@compiled
def thickness_times_drop(geometry: EdgeGeometry, head: Floats) -> Floats:
    """Return each edge's saturated thickness times the drop in head from its first node."""
    flows = np.empty_like(geometry.weight)
    for e in range(len(geometry.edges)):
        i = geometry.edges[e, 0]
        j = geometry.edges[e, 1]
        for k, layer in enumerate(geometry.layer):
            flows[e, k] = _edge(geometry, k, i, j, head[i, layer], head[j, layer])[0]
    return flows


@loop
def linearise(
    geometry: EdgeGeometry,
    head: Floats,
    slopes: EdgeSlopes,
    inflow: Floats,
    own: Floats,
    shared: Floats,
    exact: bool,
) -> None:
    """Fill in the `slopes`, and add the edges' flows to `inflow`.

    Below a step in the base, a rising head can thicken an edge and so draw more water. Newton's
    method is safer without such negative slopes, so they are zero unless they must be `exact`.
    Each convertible cell's own slopes are added to `own`, and their symmetric parts to `shared`.
    """
    for e in range(len(geometry.edges)):
        i = geometry.edges[e, 0]
        j = geometry.edges[e, 1]
        for k, layer in enumerate(geometry.layer):
            flow, first, second = _edge(geometry, k, i, j, head[i, layer], head[j, layer])
            weight = geometry.weight[e, k]
            symmetric = weight * np.sqrt(max(first, 0.0) * max(second, 0.0))
            if not exact:
                first = max(first, 0.0)
                second = max(second, 0.0)
            slopes.first[e, k] = weight * first
            slopes.second[e, k] = weight * second
            slopes.symmetric[e, k] = symmetric
            inflow[i, layer] -= weight * flow
            inflow[j, layer] += weight * flow
            own[i, k] += weight * first
            own[j, k] += weight * second
            shared[i, k] += symmetric
            shared[j, k] += symmetric


@loop
def apply_slopes(
    geometry: EdgeGeometry, slopes: EdgeSlopes, change: Floats, inflow: Floats
) -> None:
    """Add to `inflow` what the edges bring for a small `change` of the heads."""
    for e in range(len(geometry.edges)):
        i = geometry.edges[e, 0]
        j = geometry.edges[e, 1]
        for k, layer in enumerate(geometry.layer):
            flow = slopes.first[e, k] * change[i, layer] - slopes.second[e, k] * change[j, layer]
            inflow[i, layer] -= flow
            inflow[j, layer] += flow


@loop
def apply_transposed_slopes(
    geometry: EdgeGeometry, slopes: EdgeSlopes, weight: Floats, result: Floats
) -> None:
    """Add to `result` the transpose of `apply_slopes`, applied to a `weight` on each inflow."""
    for e in range(len(geometry.edges)):
        i = geometry.edges[e, 0]
        j = geometry.edges[e, 1]
        for k, layer in enumerate(geometry.layer):
            gain = weight[j, layer] - weight[i, layer]
            result[i, layer] += slopes.first[e, k] * gain
            result[j, layer] -= slopes.second[e, k] * gain
