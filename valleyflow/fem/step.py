"""One fully implicit step, or a steady state: its terms, its solution, and how it can fail."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from valleyflow.common.arrays import Booleans, Floats, Integers, sum_by
from valleyflow.fem.flow_matrix import FlowMatrix
from valleyflow.fem.solvers.linear import LinearSolver
from valleyflow.fem.terms import FixedHead, Flux, Law, Term

if TYPE_CHECKING:
    from valleyflow.boundaries.streams.routing import Routed

BALANCE_TOLERANCE = 2e-6
FAR = 1e15
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Solution:
    """Heads, and the flows into the aquifer that balance: from each term, and last from storage.

    `shortfall` is what each diversion asked for and did not get.
    """

    head: Floats
    flows: list[Floats]
    iterations: int
    routed: "Routed | None" = None
    shortfall: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def totals(self) -> Floats:
        """The inflow and the outflow of each array of flows, both positive."""
        gross, net = np.array([(np.abs(flow).sum(), flow.sum()) for flow in self.flows]).T
        return np.maximum(np.column_stack([gross + net, gross - net]) / 2, 0)

    def is_balanced(self, last_change: Floats) -> bool:
        """Flows can be so small that the heads have no digits left to balance them with."""
        inflow, outflow = self.totals.sum(axis=0)
        closes = abs(inflow - outflow) <= BALANCE_TOLERANCE * inflow
        return bool(closes or largest(last_change) <= 4 * _EPSILON * largest(self.head))


class NotConverged(Exception):
    """The head in `cell` still moved by `change` in the last iteration allowed."""

    def __init__(self, changes: Floats, iterations: int) -> None:
        self.cell = int(np.argmax(np.abs(changes)))
        self.change, self.iterations = float(changes[self.cell]), iterations


class NoSteadyState(Exception):
    """The part of the mesh that holds `cell` gains `excess`, or loses it, at any head."""

    def __init__(self, cell: int, excess: float) -> None:
        self.cell, self.excess = cell, excess


class Step(ABC):
    """The equations of one step: S (h0 - h) / dt - K h + sum of Q(h) = 0 in each free cell."""

    def __init__(
        self,
        network: FlowMatrix,
        solver: LinearSolver,
        terms: Sequence[Term],
        start: Floats,
        duration: float,
    ) -> None:
        self.solver, self.terms, self.start = solver, terms, start
        self.laws = [term for term in terms if isinstance(term, Law)]
        self.fixed = [term for term in terms if isinstance(term, FixedHead)]
        self.fluxes = [term for term in terms if isinstance(term, Flux)]
        self.held = np.concatenate([np.empty(0, int), *(term.cells for term in self.fixed)])
        self.network, self.rate = network, 1 / duration
        self.source = np.zeros(len(start))
        for flux in self.fluxes:
            np.add.at(self.source, flux.cells, flux.flow)
        self.adrift = self._adrift(duration)

    @abstractmethod
    def solve(self, guess: Floats, tolerance: float, most_iterations: int) -> Solution:
        """Iterate until the heads are right to `tolerance` and the budget closes."""

    @abstractmethod
    def solved_by(self, head: Floats, iterations: int) -> Solution:
        """The flows that go with heads which were found before."""

    def holding(self, guess: Floats) -> Floats:
        head = guess.copy()
        for term in self.fixed:
            head[term.cells] = term.head
        return head

    def flows(self, known: dict[int, Floats], holding: Floats) -> list[Floats]:
        """The flows of all terms, from those `known` by their ids and those that hold the heads."""
        held = np.split(holding, np.cumsum([len(term.cells) for term in self.fixed]))
        given = {id(term): term.flow for term in self.fluxes}
        flows = given | dict(zip(map(id, self.fixed), held, strict=False)) | known
        return [flows[id(term)] for term in self.terms]

    def release(self, head: Floats) -> Floats:
        """The flow from storage in the confined layers."""
        release = self.start - head
        release *= self.network.storage.ravel()
        release *= self.rate
        return release

    def part(self, cells: Integers) -> Integers:
        return self.network.part_of_node[cells // self.network.shape[1]]

    def sum_by_part(self, cells: Integers, values: Floats) -> Floats:
        parts = self.network.part_of_node.max() + 1
        return sum_by(self.part(cells), np.broadcast_to(values, cells.shape), parts)

    def require_steady_state(self) -> None:
        """Fail at once if a part gains water however high its heads, or loses it however low."""
        if not self.adrift.any():
            return
        for sign in (1, -1):
            flows = self.flows_at(sign * FAR)
            net = sum((self.sum_by_part(*pair) for pair in flows), np.zeros(len(self.adrift)))
            gross = sum(self.sum_by_part(cells, np.abs(flow)) for cells, flow in flows)
            if (stuck := self.adrift & (sign * net > 1e-9 * gross)).any():
                part = int(np.argmax(stuck))
                node = int(np.argmax(self.network.part_of_node == part))
                raise NoSteadyState(node * self.network.shape[1], float(net[part]))

    def flows_at(self, level: float) -> list[tuple[Integers, Floats]]:
        """Cells, and the flows into them if all heads were at one level."""
        given = [(term.cells, term.flow) for term in self.fluxes]
        return given + [(t.cells, t.exchange(np.full(len(t.cells), level))[0]) for t in self.laws]

    def _adrift(self, duration: float) -> Booleans:
        """The parts of the mesh whose level neither storage nor a fixed head ties down."""
        adrift = ~(self.network.part_stores & np.isfinite(duration))
        adrift[self.part(self.held)] = False
        return adrift


def largest(values: Floats) -> float:
    return float(np.abs(values).max(initial=0))
