"""Channels that streams feed, as a process: what they lose and deliver of what they get."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from valleyflow.boundaries.transfers import CHANNEL_FLOWS, DELIVERIES, LAND, STREAM_OUTFLOW, STREAMS
from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.solution import Flow, Role, Solution
from valleyflow.fem.terms import GivenFlow
from valleyflow.fem.traced_process import Balance, Handover, Receive, TracedProcess
from valleyflow.fem.tracing import Traced
from valleyflow.rootzone.balance.conveyance import Channel, ChannelFlows, convey

_SEEPAGE, _OUTFLOW = map(ChannelFlows._fields.index, ("seepage", "outflow"))
# The flows are linear between their kinks, so a small difference gives their exact slopes.
_DIFFERENCE = 1e-6


@dataclass(eq=False)
class ChannelRouting(TracedProcess):
    """All the `channels` during one step, whose rates hold for parts of it with some `weights`.

    Their inflows include what they have `requested` of the streams, which is shaped (channels,
    parts). `feed` takes the streams' outflows to the channels. `seepage` has the terms of those
    that leak, as planned for the full requests. `supplied`, shaped (districts, channels), is 1
    where a channel ends in a district.
    """

    channels: Mapping[str, Channel]
    weights: Floats
    requested: Floats
    feed: sparse.csr_array
    seepage: list[GivenFlow]
    supplied: Floats

    def __post_init__(self) -> None:
        self.cells = np.concatenate([np.empty(0, int), *(term.cells for term in self.seepage)])
        self._unfed, self._planned = self._flows(
            np.repeat([[0.0], [1.0]], len(self.channels), axis=1)
        )
        index = {name: number for number, name in enumerate(self.channels)}
        sizes = [len(term.cells) for term in self.seepage]
        self._channel: Integers = np.repeat([index[t.component] for t in self.seepage], sizes)
        self._channel = self._channel.astype(int)
        planned = self._planned[self._channel, _SEEPAGE]
        rates = np.concatenate([np.empty(0), *(term.rate for term in self.seepage)])
        self._share = rates / np.where(planned > 0, planned, np.inf)

    def balance(self, head: Traced, receive: Receive) -> Balance:
        """Return the seepage, and hand on the deliveries, for what the diversions bring."""
        arriving = receive(STREAM_OUTFLOW, self.feed.shape[1]).through(self.feed)
        requested = self.requested @ self.weights
        share = arriving / np.where(requested > 0, requested, np.inf)
        fed = np.flatnonzero(requested > 0)
        less = _DIFFERENCE * np.eye(len(requested))[fed]
        self._actual, *others = self._flows(np.vstack([share.value, share.value - less]))
        slopes = np.zeros((*self._actual.shape, len(requested)))
        for channel, other in zip(fed, others, strict=True):
            slopes[..., channel] = (self._actual - other) / _DIFFERENCE
        seepage, outflow = (
            share.through(slopes[:, term]).with_value(self._actual[:, term])
            for term in (_SEEPAGE, _OUTFLOW)
        )
        brought = (outflow - self._unfed[:, _OUTFLOW]).through(self.supplied)
        planned = self.supplied @ (self._planned - self._unfed)[:, _OUTFLOW]
        transfers = {DELIVERIES: Handover(STREAMS, LAND, brought, planned)}
        nothing = np.zeros(len(head))
        return Balance(seepage[self._channel] * self._share, nothing, nothing, transfers)

    def report(self, solution: Solution) -> None:
        """Add each channel's seepage, and the terms of all their balances."""
        ends = np.cumsum([len(term.cells) for term in self.seepage], dtype=int)
        solution.flows.extend(
            Flow(term.component, Role.GIVEN, term.cells, rate, rate, term.footprint)
            for term, rate in zip(
                self.seepage, np.split(self.last.inflow.value, ends), strict=False
            )
        )
        solution.details[CHANNEL_FLOWS] = self._actual

    def _flows(self, shares: Floats) -> Floats:
        """Return the mean rates, shaped (trials, channels, terms), for each row of `shares`.

        That is the share of each channel's request that the streams meet.
        """
        lacking = (1 - shares)[:, :, None] * self.requested
        channels = {
            name: replace(channel, diverted_in=channel.diverted_in - lacking[:, index])
            for index, (name, channel) in enumerate(self.channels.items())
        }
        flows = [np.broadcast_arrays(*each) for each in convey(channels).values()]
        return np.einsum("ctkp,p->kct", np.array(flows), self.weights)
