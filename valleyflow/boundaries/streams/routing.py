"""Streams as chains of stations, each of which takes something from the flow or adds to it.

A station is a reach of bed on one node, a diversion, or a point where water joins or is counted.
They are listed so that water only ever goes on to a later one.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import compiled, inner


class Stations(NamedTuple):
    """The stations that each one's flow and its diverted water go on to, or -1.

    A station with a `rating` has the rows from `rows[rating]` to `rows[rating + 1]` of `curves`,
    whose columns are flow and depth.
    """

    below: Integers
    branch: Integers
    rating: Integers
    rows: Integers
    curves: Floats


class Channel(NamedTuple):
    """What holds at each station during a step. `cell` is -1 where it has no bed.

    Manning's depth is `friction` times the flow to the power 3/5. A diversion takes up to its
    `request`, of the flow beyond its `reserve`.
    """

    cell: Integers
    conductance: Floats
    bed: Floats
    floor: Floats
    friction: Floats
    inflow: Floats
    request: Floats
    reserve: Floats


class Routed(NamedTuple):
    """At each station: the flow that leaves, its `loss` to the aquifer or a diversion, and depth.

    The loss falls by `slope` with the head, and takes the share `uptake` of any more flow.
    """

    flow: Floats
    loss: Floats
    depth: Floats
    slope: Floats
    uptake: Floats


@inner
def _depth(stations: Stations, channel: Channel, k: int, flow: float) -> tuple[float, float]:
    """The depth at a flow, and its derivative. A rating is extended by its last slope."""
    if flow <= 0:
        return 0.0, 0.0
    if stations.rating[k] < 0:
        depth = channel.friction[k] * flow**0.6
        return depth, 0.6 * depth / flow
    row, last = stations.rows[stations.rating[k]], stations.rows[stations.rating[k] + 1] - 2
    curves = stations.curves
    while row < last and curves[row + 1, 0] < flow:
        row += 1
    slope = (curves[row + 1, 1] - curves[row, 1]) / (curves[row + 1, 0] - curves[row, 0])
    return curves[row, 1] + slope * (flow - curves[row, 0]), slope


@inner
def _exchange(
    stations: Stations, channel: Channel, k: int, arriving: float, head: float, give: float
) -> tuple[float, float, float, float]:
    """The loss x = C (depth(arriving - x / 2) - max(head + give x, floor)), at most all.

    Levels are taken from the bed. Also returns the depth, the slope and the uptake.
    """
    conductance, floor = channel.conductance[k], channel.floor[k] - channel.bed[k]
    low, high = min(-conductance * max(head, floor), 0.0), arriving
    loss = high
    for attempt in range(100):
        depth, rise = _depth(stations, channel, k, arriving - loss / 2)
        level = head + give * loss
        excess = loss - conductance * (depth - max(level, floor))
        if attempt == 0 and excess <= 0:
            return arriving, depth, 0.0, 1.0
        low, high = (low, loss) if excess > 0 else (loss, high)
        change = excess / (1 + conductance * (rise / 2 + give * (level >= floor)))
        if abs(change) <= 1e-12 * (arriving + abs(loss)):
            loss = min(loss - change, arriving)
            break
        loss = loss - change if low <= loss - change <= high else (low + high) / 2
    damped = conductance / (1 + conductance * rise / 2)
    return loss, depth, damped * (level >= floor), damped * rise


@inner
def _pass_on(stations: Stations, k: int, loss: float, flow: Floats) -> None:
    flow[k] -= loss
    if stations.below[k] >= 0:
        flow[stations.below[k]] += flow[k]
    if stations.branch[k] >= 0:
        flow[stations.branch[k]] += loss


@compiled
def route(
    stations: Stations, channel: Channel, head: Floats, expected: Floats, give: Floats
) -> Routed:
    """Send the water down. `head` rises by `give` for each unit of loss beyond that `expected`.

    With no give the heads stay as they are. With some, water runs on over a dry bed as far as it
    will, where Newton's method would take it one node further in each iteration.
    """
    flow, (loss, depth, slope, uptake) = channel.inflow.copy(), np.zeros((4, len(expected)))
    for k, cell in enumerate(channel.cell):
        if channel.conductance[k] > 0:
            unfed = head[cell] - channel.bed[k] - give[k] * expected[k]
            loss[k], depth[k], slope[k], uptake[k] = _exchange(
                stations, channel, k, flow[k], unfed, give[k]
            )
            head[cell] += give[k] * (loss[k] - expected[k])
        else:
            spare = flow[k] - channel.reserve[k]
            loss[k] = min(max(spare, 0.0), channel.request[k])
            uptake[k] = 0 <= spare < channel.request[k]
            depth[k] = _depth(stations, channel, k, flow[k] - loss[k])[0]
        _pass_on(stations, k, loss[k], flow)
    return Routed(flow, loss, depth, slope, uptake)


@compiled
def respond(stations: Stations, channel: Channel, routed: Routed, change: Floats) -> Floats:
    """The change in each station's loss for a small change of the heads."""
    flow, loss = np.zeros((2, len(channel.cell)))
    for k, cell in enumerate(channel.cell):
        loss[k] = routed.uptake[k] * flow[k] - routed.slope[k] * change[cell]
        _pass_on(stations, k, loss[k], flow)
    return loss


@compiled
def downstream_order(below: Integers, branch: Integers) -> Integers:
    """Stations in an order in which none comes before its water. Those in or after a loop lack."""
    waiting = np.zeros(len(below) + 1, np.intp)
    for k in range(len(below)):
        waiting[below[k]] += 1
        waiting[branch[k]] += 1
    ready, order = list(np.flatnonzero(waiting[:-1] == 0)), []
    while ready:
        order.append(ready.pop())
        for after in (branch[order[-1]], below[order[-1]]):
            waiting[after] -= 1
            if after >= 0 and waiting[after] == 0:
                ready.append(after)
    return np.array(order, np.intp)
