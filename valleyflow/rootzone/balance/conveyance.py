"""The water balance of a network of channels. Flows are rates, with one entry for each interval.

inflow + gain = diverted + seepage + evaporation + outflow
"""

from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats


@dataclass(frozen=True)
class Channel:
    """With a `source`, `inflow` is asked of that channel, and so is a `share` of what enters it.

    The loss is the share `loss` of the inflow, or with a `gauged` outflow, all that is missing.
    What is left flows `to` another channel, or out of the network.
    """

    inflow: Floats
    share: Floats
    loss: Floats
    evaporation_share: Floats
    gauged: Floats | None = None
    source: str | None = None
    to: str | None = None


class Flows(NamedTuple):
    """`gain` is what a gauge shows beyond all that entered. `shortfall` was asked for in vain."""

    inflow: Floats
    gain: Floats
    diverted: Floats
    seepage: Floats
    evaporation: Floats
    outflow: Floats
    shortfall: Floats


def downstream_order(channels: Mapping[str, Channel]) -> list[str]:
    """Raises graphlib.CycleError if water would come back to a channel."""
    order = TopologicalSorter(
        {name: [c.source] if c.source else [] for name, c in channels.items()}
    )
    for name, channel in channels.items():
        if channel.to:
            order.add(channel.to, name)
    return list(order.static_order())


def convey(channels: Mapping[str, Channel]) -> dict[str, Flows]:
    """A loss cannot be negative: where there is too little water, the diversions share the cut."""
    entering = {name: 0 * c.inflow if c.source else c.inflow for name, c in channels.items()}
    shortfall = {name: 0 * c.inflow for name, c in channels.items()}
    flows = {}
    for name in downstream_order(channels):
        channel, inflow = channels[name], entering[name]
        takers = {n: c.inflow + c.share * inflow for n, c in channels.items() if c.source == name}
        asked = sum(takers.values(), 0 * inflow)
        reserved = channel.loss * inflow if channel.gauged is None else channel.gauged
        diverted = np.clip(inflow - reserved, 0, asked)
        granted = np.divide(diverted, asked, out=np.ones_like(asked), where=asked > 0)
        for taker, wish in takers.items():
            entering[taker] = entering[taker] + granted * wish
            shortfall[taker] = (1 - granted) * wish
        rest = np.maximum(inflow - reserved - diverted, 0)
        loss, outflow = (reserved, rest) if channel.gauged is None else (rest, reserved)
        if channel.to:
            entering[channel.to] = entering[channel.to] + outflow
        evaporation, gain = channel.evaporation_share * loss, np.maximum(reserved - inflow, 0)
        flows[name] = Flows(
            inflow, gain, diverted, loss - evaporation, evaporation, outflow, shortfall[name]
        )
    return {name: flows[name] for name in channels}
