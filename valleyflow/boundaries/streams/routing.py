"""Streams as chains of stations, each of which takes something from the flow or adds to it.

A station is a reach of bed on one node, a diversion, or a point where water joins or is counted.
They are listed so that water only ever goes on to a later one. Flows are in length^3 / time.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import compiled, inlined, loop

# After a step of Newton's method that is this share of the flow, the error is about its square.
_SETTLED = 1e-7


class Stations(NamedTuple):
    """The station to which each one's flow goes (`below`) and its diverted water (`branch`), or -1.

    A station with a `rating` has the rows from `rows[rating]` to `rows[rating + 1]` of `curves`,
    whose columns are flow and depth.
    """

    below: Integers
    branch: Integers
    rating: Integers
    rows: Integers
    curves: Floats


class StationValues(NamedTuple):
    """What holds at each station during a step. `cell` is -1 where it has no bed.

    Manning's depth is `friction` times the flow to the power 3/5. A diversion takes up to its
    `request`, from the flow beyond its `minimum_flow`.
    """

    cell: Integers
    conductance: Floats
    bed: Floats
    bed_bottom: Floats
    friction: Floats
    inflow: Floats
    request: Floats
    minimum_flow: Floats


class Routed(NamedTuple):
    """At each station: the `flow` that leaves, its `loss` to the aquifer or a diversion, and depth.

    The loss falls by `slope` for each unit of head, and takes the share `uptake` of any more flow.
    """

    flow: Floats
    loss: Floats
    depth: Floats
    slope: Floats
    uptake: Floats


@inlined
def _depth(stations: Stations, values: StationValues, k: int, flow: float) -> tuple[float, float]:
    """Return the depth at a flow, and its derivative. A rating is extended by its last slope."""
    if flow <= 0:
        return 0.0, 0.0
    if stations.rating[k] < 0:
        depth = values.friction[k] * flow**0.6
        return depth, 0.6 * depth / flow
    row = stations.rows[stations.rating[k]]
    last = stations.rows[stations.rating[k] + 1] - 2
    curves = stations.curves
    while row < last and curves[row + 1, 0] < flow:
        row += 1
    slope = (curves[row + 1, 1] - curves[row, 1]) / (curves[row + 1, 0] - curves[row, 0])
    return curves[row, 1] + slope * (flow - curves[row, 0]), slope


@inlined
def _exchange(
    stations: Stations, values: StationValues, k: int, arriving: float, head: float, rise: float
) -> tuple[float, float, float, float]:
    """Solve x = C (depth(arriving - x / 2) - max(head + rise x, bed bottom)), x <= arriving.

    Levels are taken from the bed. Returns the loss x, the depth, the slope and the uptake.
    """
    conductance = values.conductance[k]
    bottom = values.bed_bottom[k] - values.bed[k]
    low = min(-conductance * max(head, bottom), 0.0)
    # That bound is tried only when a step reaches it, since most reaches pass most water on.
    high = np.inf
    loss = 0.0
    for _ in range(100):
        depth, deepening = _depth(stations, values, k, arriving - loss / 2)
        level = head + rise * loss
        excess = loss - conductance * (depth - max(level, bottom))
        if loss == arriving and excess <= 0:
            return arriving, depth, 0.0, 1.0
        if excess > 0:
            high = loss
        else:
            low = loss
        change = excess / (1 + conductance * (deepening / 2 + rise * (level >= bottom)))
        following = loss - change if low <= loss - change <= high else (low + high) / 2
        following = min(following, arriving)
        is_settled = abs(change) <= _SETTLED * (arriving + abs(loss)) and following < arriving
        depth += deepening * (loss - following) / 2
        loss = following
        if is_settled:
            break
    damped = conductance / (1 + conductance * deepening / 2)
    return loss, depth, damped * (level >= bottom), damped * deepening


@inlined
def _pass_on(stations: Stations, k: int, loss: float, flow: Floats) -> None:
    flow[k] -= loss
    if stations.below[k] >= 0:
        flow[stations.below[k]] += flow[k]
    if stations.branch[k] >= 0:
        flow[stations.branch[k]] += loss


def route(
    stations: Stations, values: StationValues, head: Floats, expected: Floats, rise: Floats
) -> Routed:
    """Send the water down. `head` goes up by `rise` for each unit of loss beyond that `expected`.

    With no rise the heads stay as they are. With some, water runs on over a dry bed as far as it
    will, where Newton's method would take it one node further in each iteration.
    """
    routed = Routed(values.inflow.copy(), *np.zeros((4, len(expected))))
    _route(stations, values, head, expected, rise, routed)
    return routed


@loop
def _route(
    stations: Stations,
    values: StationValues,
    head: Floats,
    expected: Floats,
    rise: Floats,
    routed: Routed,
) -> None:
    flow, loss, depth, slope, uptake = routed
    for k, cell in enumerate(values.cell):
        if values.conductance[k] > 0:
            without_loss = head[cell] - values.bed[k] - rise[k] * expected[k]
            loss[k], depth[k], slope[k], uptake[k] = _exchange(
                stations, values, k, flow[k], without_loss, rise[k]
            )
            head[cell] += rise[k] * (loss[k] - expected[k])
        else:
            available = flow[k] - values.minimum_flow[k]
            loss[k] = min(max(available, 0.0), values.request[k])
            uptake[k] = 0 <= available < values.request[k]
            depth[k] = _depth(stations, values, k, flow[k] - loss[k])[0]
        _pass_on(stations, k, loss[k], flow)


def small_changes(
    stations: Stations,
    cells: Integers,
    routed: Routed,
    change: Floats,
    inflow: Floats | float = 0,
    taken: Floats | float = 0,
) -> tuple[Floats, Floats]:
    """Return the changes in each station's flow and loss, for a small `change` of the heads.

    There may be small changes in the `inflow` too, and in what is `taken` where a request is met.
    """
    flow, loss = np.zeros((2, len(cells)))
    flow += inflow
    loss += taken
    _small_changes(stations, cells, routed, change, flow, loss)
    return flow, loss


@loop
def _small_changes(
    stations: Stations, cells: Integers, routed: Routed, change: Floats, flow: Floats, loss: Floats
) -> None:
    for k, cell in enumerate(cells):
        loss[k] += routed.uptake[k] * flow[k] - routed.slope[k] * change[cell]
        _pass_on(stations, k, loss[k], flow)


@compiled
def add_gradient(
    stations: Stations,
    cells: Integers,
    routed: Routed,
    on_flow: Floats,
    weight: Floats,
    result: Floats,
) -> Floats:
    """Apply the transpose of `small_changes` to a weight on each flow and a `weight` on each loss.

    The weights on the heads are added to `result`, those on what is taken replace `weight`, and
    those on the inflows are returned.
    """
    # The weight on the flow that arrives at each station. The last entry serves the index -1.
    arriving = np.zeros(len(cells) + 1)
    for k in range(len(cells) - 1, -1, -1):
        leaving = arriving[stations.below[k]] + on_flow[k]
        weight[k] = on_loss = weight[k] + arriving[stations.branch[k]] - leaving
        arriving[k] = leaving + routed.uptake[k] * on_loss
        result[cells[k]] -= routed.slope[k] * on_loss
    return arriving[:-1]


def downstream_order(below: Integers, branch: Integers) -> Integers:
    """Return the stations in the order of their water, omitting those in or after a loop."""
    after = np.column_stack([branch, below])
    waiting = np.bincount(after[after >= 0], minlength=len(below))
    sources = np.flatnonzero(waiting == 0)
    order = np.empty(len(below), np.intp)
    stack = np.resize(sources, len(below))
    return order[: _follow_water(after, waiting, stack, len(sources), order)]


@loop
def _follow_water(
    after: Integers, waiting: Integers, stack: Integers, ready: int, order: Integers
) -> int:
    """Fill in the `order`, from the first `ready` stations on the `stack`. Return its length."""
    count = 0
    while ready > 0:
        ready -= 1
        order[count] = station = stack[ready]
        count += 1
        for way in range(2):
            following = after[station, way]
            if following >= 0:
                waiting[following] -= 1
                if waiting[following] == 0:
                    stack[ready] = following
                    ready += 1
    return count
