"""The compiled loops that turn Galerkin's balance round each node into flows across edges.

Corner 3 t + k is corner k of triangle t. Its first edge leads to corner k + 1, and its second
comes from corner k - 1. The corners round one node form a fan, in which each one's second edge is
the next one's first. Every array of numbers has a column for each layer.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import loop


class Fans(NamedTuple):
    """Fan f has the entries start[f]:start[f + 1]. The first `open` fans end at the outline.

    An entry is a `corner` of an `element`, in which it has a `following` and a `preceding` one.
    `facing` is the corner that faces its second edge from the other side.
    """

    start: Integers
    open: int
    corner: Integers
    element: Integers
    following: Integers
    preceding: Integers
    facing: Integers


def turned(corner: Integers, by: int) -> Integers:
    """Return the corner of the same triangle that lies `by` places on."""
    return corner - corner % 3 + (corner + by) % 3


def find_fans(node: Integers, across: Integers) -> Fans:
    """Return the fans, given each corner's `node` and the corner that faces it `across` an edge."""
    facing = across[turned(np.arange(len(node)), 1)]
    after = np.where(facing < 0, -1, turned(facing, 1))
    outline = np.flatnonzero(across < 0)
    nodes, first = np.unique(node, return_index=True)
    first = np.r_[turned(outline, 1), first[~np.isin(nodes, node[turned(outline, 1)])]]
    by_position = []
    fan = np.arange(len(first))
    current = first
    while len(current):
        by_position.append((fan, current))
        goes_on = (after[current] >= 0) & (after[current] != first[fan])
        fan = fan[goes_on]
        current = after[current[goes_on]]
    fan, corners = map(np.concatenate, zip(*by_position, strict=True))
    corners = corners[np.argsort(fan, kind="stable")]
    following = turned(corners, 1)
    entries = corners, corners // 3, following, turned(corners, 2), across[following]
    start = np.append(0, np.bincount(fan).cumsum()).astype(np.uint32)
    return Fans(start, len(outline), *(each.astype(np.uint32) for each in entries))


@loop
def galerkin_outflows(
    edges: Integers, shape: Floats, conducting: Floats, drops: Floats, outflow: Floats
) -> None:
    """Set the `outflow` from each corner to the other two of its element.

    Along the edge opposite a corner, the flow is the `drops` on that one of the `edges`, times the
    corner's `shape` factor, times what the element is `conducting`. The factors are shaped
    (elements, 3, layers), or have one column for all layers.
    """
    for t in range(len(edges)):
        for layer in range(drops.shape[1]):
            k = min(layer, shape.shape[2] - 1)
            a = shape[t, 0, k] * conducting[t, layer] * drops[edges[t, 0], layer]
            b = shape[t, 1, k] * conducting[t, layer] * drops[edges[t, 1], layer]
            c = shape[t, 2, k] * conducting[t, layer] * drops[edges[t, 2], layer]
            outflow[3 * t, layer] = c - b
            outflow[3 * t + 1, layer] = a - c
            outflow[3 * t + 2, layer] = b - a


@loop
def pass_round(fans: Fans, gain: Floats, galerkin: Floats, weight: Floats, flows: Floats) -> None:
    """Add to the `flows` out across the edge opposite each corner, unless it is on the outline.

    Each corner passes on what it is handed and its own `gain`, less its `galerkin` outflow. In a
    closed fan any flow may circle besides. The one is taken that departs least, by each element's
    `weight`, from the elements' own gradients. `gain` is overwritten.
    """
    for fan in range(len(fans.start) - 1):
        first = fans.start[fan]
        last = fans.start[fan + 1]
        is_open = fan < fans.open
        for layer in range(gain.shape[1]):
            # The solver's residual is spread over the fan, so that its flows close exactly.
            residual = 0.0
            for k in range(first, last):
                residual += gain[fans.corner[k], layer] - galerkin[fans.corner[k], layer]
            residual /= last - first
            leaving = misfit = total = 0.0
            for k in range(first, last):
                corner = fans.corner[k]
                entering = leaving
                leaving += gain[corner, layer] - galerkin[corner, layer] - residual
                gain[corner, layer] = leaving
                own = galerkin[fans.following[k], layer] - galerkin[fans.preceding[k], layer]
                misfit += weight[fans.element[k], layer] * (own - leaving - entering)
                total += 2 * weight[fans.element[k], layer]
            circling = 0.0 if is_open else misfit / total
            for k in range(first, last - is_open):
                side = fans.following[k]
                flows[side, layer] += gain[fans.corner[k], layer] + circling
                flows[fans.facing[k], layer] -= gain[fans.corner[k], layer] + circling
