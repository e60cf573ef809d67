"""The water balance of a network of channels, which store no water.

    inflow + gain = diverted + seepage + evaporation + outflow

Flows are volumes per time, in arrays with one entry for each interval of time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats


@dataclass(frozen=True)
class Channel:
    """What enters one channel, what it loses, and how it is linked to others.

    Without a `source`, `inflow` comes from outside the network. With one, the channel asks that
    other channel for `inflow`, plus a `share` of all that enters the source. What is `diverted_in`
    from routed streams enters besides.

    The channel loses the fraction `loss` of what enters it. If its outflow is `gauged`, it loses
    instead all that is neither diverted nor measured at the gauge. The fraction `evaporation_share`
    of the loss evaporates, and the rest seeps. The outflow goes `to` another channel, or else
    leaves the network.
    """

    inflow: Floats
    share: Floats
    loss: Floats
    evaporation_share: Floats
    gauged: Floats | None = None
    source: str | None = None
    to: str | None = None
    diverted_in: Floats | float = 0.0


class ChannelFlows(NamedTuple):
    """The terms of one channel's balance.

    `gain` is the amount by which a gauged outflow exceeds all that entered. `diverted` is what
    other channels take from this one. `shortfall` is what this one asked of its source but did not
    get, and is not a term of the balance.
    """

    inflow: Floats
    gain: Floats
    diverted: Floats
    seepage: Floats
    evaporation: Floats
    outflow: Floats
    shortfall: Floats


def _downstream_order(channels: Mapping[str, Channel]) -> list[str]:
    """Return the channels' names, each after all those that feed it."""
    sources = {name: [c.source] if c.source else [] for name, c in channels.items()}
    order = TopologicalSorter(sources)
    for name, channel in channels.items():
        if channel.to:
            order.add(channel.to, name)
    return list(order.static_order())


def convey(channels: Mapping[str, Channel]) -> dict[str, ChannelFlows]:
    """Route water down the network, and return the flows of each channel.

    A loss cannot be negative: where there is too little water, all the diversions from a channel
    are cut by the same fraction. Raises graphlib.CycleError if water would come back to a channel.
    """
    entering = {name: c.inflow * (not c.source) + c.diverted_in for name, c in channels.items()}
    shortfall = {name: 0 * c.inflow for name, c in channels.items()}
    flows = {}
    for name in _downstream_order(channels):
        channel = channels[name]
        inflow = entering[name]
        requests = {n: c.inflow + c.share * inflow for n, c in channels.items() if c.source == name}
        requested = sum(requests.values(), 0 * inflow)
        # The stated loss, or the gauged outflow, is set aside before anything is diverted.
        reserved = channel.loss * inflow if channel.gauged is None else channel.gauged
        diverted = np.clip(inflow - reserved, 0, requested)
        granted = np.divide(diverted, requested, out=np.ones_like(requested), where=requested > 0)
        for branch, request in requests.items():
            entering[branch] = entering[branch] + granted * request
            shortfall[branch] = (1 - granted) * request
        remainder = np.maximum(inflow - reserved - diverted, 0)
        loss = reserved if channel.gauged is None else remainder
        outflow = remainder if channel.gauged is None else reserved
        if channel.to:
            entering[channel.to] = entering[channel.to] + outflow
        evaporation = channel.evaporation_share * loss
        seepage = loss - evaporation
        gain = np.maximum(reserved - inflow, 0)
        flows[name] = ChannelFlows(
            inflow, gain, diverted, seepage, evaporation, outflow, shortfall[name]
        )
    return {name: flows[name] for name in channels}
