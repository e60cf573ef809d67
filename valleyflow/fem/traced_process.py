"""A process that only works out its flows, and gets its Jacobian and the transpose by tracing."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.process import Linearisation, Process, TransferVectors
from valleyflow.fem.solution import Transfer
from valleyflow.fem.tracing import Derivative, Traced

# Returns the rates of the transfer with a name, which has so many places.
Receive = Callable[[str, int], Traced]


class Handover(NamedTuple):
    """A Transfer whose `rate` is traced. Unless it has a request of its own, all of it arrives."""

    source: str
    destination: str
    rate: Traced
    requested: Floats | None = None


class Balance(NamedTuple):
    """The `inflow` to each of a process's cells, and the `transfers` that it gives, by name.

    `conductance` approximates -dQ/dh in each cell, for the preconditioner. `tie` is the part of it
    that acts like a general-head boundary.
    """

    inflow: Traced
    conductance: Floats
    tie: Floats
    transfers: Mapping[str, Handover]


class TracedProcess(Process):
    """A process on some `cells`, of which any may be listed more than once."""

    cells: Integers

    @abstractmethod
    def balance(self, head: Traced, receive: Receive) -> Balance:
        """Return the flows, given the head in each of the cells, and the transfers so far."""

    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Add the flows and transfers, and keep their derivative."""
        received: dict[str, Traced] = {}

        def receive(name: str, places: int) -> Traced:
            known = equations.transfers.get(name)
            return received.setdefault(name, Traced(known.rate if known else np.zeros(places)))

        own = Traced(head[self.cells])
        self.last = balance = self.balance(own, receive)
        np.add.at(equations.inflow, self.cells, balance.inflow.value)
        np.add.at(equations.coupled, self.cells, balance.conductance)
        np.add.at(equations.lumped, self.cells, balance.tie)
        for name, (source, destination, rate, requested) in balance.transfers.items():
            requested = rate.value if requested is None else requested
            equations.transfers[name] = Transfer(source, destination, rate.value, requested)
        self._received = received
        given = [each.rate for each in balance.transfers.values()]
        self._derivative = Derivative([own, *received.values()], [balance.inflow, *given])

    def apply_jacobian(self, change: Floats, inflow: Floats, transfers: TransferVectors) -> None:
        """Add the change in the flows, and hand on that in the transfers."""
        received = [transfers.get(name, 0 * each.value) for name, each in self._received.items()]
        own, *given = self._derivative.apply([change[self.cells], *received])
        np.add.at(inflow, self.cells, own)
        transfers.update(zip(self.last.transfers, given, strict=True))

    def apply_transpose(self, weight: Floats, result: Floats, transfers: TransferVectors) -> None:
        """Add the transpose of `apply_jacobian`."""
        gives = self.last.transfers.items()
        given = [transfers.pop(name, 0 * each.rate.value) for name, each in gives]
        own, *received = self._derivative.transpose([weight[self.cells], *given])
        np.add.at(result, self.cells, own)
        for name, on_transfer in zip(self._received, received, strict=True):
            transfers[name] = transfers.get(name, 0) + on_transfer
