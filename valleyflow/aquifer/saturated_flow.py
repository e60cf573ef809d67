"""Flow and storage in convertible layers, and their derivatives, at given heads.

The flow along an edge is its weight times a saturated thickness times the drop in head. That
thickness is the mean of its ends', leaning towards the end with the higher base by the step in the
base over the sum of the two depths. So it is exact for Dupuit flow on a level base, of second order
wherever the layer is wet, and nothing ever leaves a dry cell.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import compiled
from valleyflow.fem.flow_matrix import Convertible


class Slopes(NamedTuple):
    """How the flow of each edge and convertible layer rises with one end and falls with the other.

    `symmetric` stands for both in the preconditioner.
    """

    first: Floats
    second: Floats
    symmetric: Floats


@njit(inline="always")
def _thickness(step: float, a: float, b: float, most_a: float, most_b: float):  # type: ignore[no-untyped-def]
    """Between depths a and b, with its derivatives by them. `step` is base a less base b."""
    wet_a, wet_b = min(a, most_a), min(b, most_b)
    if a + b > abs(step):
        lean = step / (a + b)
        turning = -lean / (a + b) * (wet_a - wet_b) / 2
    else:
        lean, turning = np.sign(step), 0.0
    share = (1 + lean) / 2
    mean = share * wet_a + (1 - share) * wet_b
    return mean, share * (a < most_a) + turning, (1 - share) * (b < most_b) + turning


@njit(inline="always")
def _edge(layers: Convertible, k: int, i: int, j: int, head_i: float, head_j: float):  # type: ignore[no-untyped-def]
    """Thickness times drop, and its slopes. Head above both tops drives the full thickness."""
    base_i, base_j = layers.bottom[i, k], layers.bottom[j, k]
    most_i, most_j = layers.top[i, k] - base_i, layers.top[j, k] - base_j
    roof, step = max(layers.top[i, k], layers.top[j, k]), base_i - base_j
    level_i, level_j = min(max(head_i, base_i), roof), min(max(head_j, base_j), roof)
    wet, by_i, by_j = _thickness(step, level_i - base_i, level_j - base_j, most_i, most_j)
    drop = level_i - level_j
    flow = wet * drop
    first = max(wet + drop * by_i, 0.0) * (head_i >= base_i)
    second = max(wet - drop * by_j, 0.0) * (head_j >= base_j)
    if max(head_i, head_j) > roof:
        full = _thickness(step, roof - base_i, roof - base_j, most_i, most_j)[0]
        flow += full * (max(head_i, roof) - max(head_j, roof))
        first, second = full if head_i > roof else first, full if head_j > roof else second
    return flow, first, second


@compiled
def thickness_times_drop(edges: Integers, layers: Convertible, head: Floats) -> Floats:
    """For each edge, from its first node to its second. `head` has a column for every layer."""
    flows = np.empty_like(layers.weight)
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        for k, layer in enumerate(layers.layer):
            flows[e, k] = _edge(layers, k, i, j, head[i, layer], head[j, layer])[0]
    return flows * (layers.weight > 0)


@compiled
def linearise(
    edges: Integers,
    layers: Convertible,
    head: Floats,
    slopes: Slopes,
    net: Floats,
    own: Floats,
    shared: Floats,
) -> None:
    """Fill in the slopes, and add the edges' flows to `net`.

    For each convertible cell, `own` gets the sum of its slopes, and `shared` their symmetric part.
    """
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        for k, layer in enumerate(layers.layer):
            flow, first, second = _edge(layers, k, i, j, head[i, layer], head[j, layer])
            weight = layers.weight[e, k]
            slopes.first[e, k], slopes.second[e, k] = weight * first, weight * second
            slopes.symmetric[e, k] = symmetric = weight * np.sqrt(first * second)
            net[i, layer] -= weight * flow
            net[j, layer] += weight * flow
            own[i, k] += weight * first
            own[j, k] += weight * second
            shared[i, k] += symmetric
            shared[j, k] += symmetric


@compiled
def respond(edges: Integers, index: Integers, slopes: Slopes, change: Floats, net: Floats) -> None:
    """Add to `net` what the edges bring for a small change of the heads."""
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        for k, layer in enumerate(index):
            flow = slopes.first[e, k] * change[i, layer] - slopes.second[e, k] * change[j, layer]
            net[i, layer] -= flow
            net[j, layer] += flow
