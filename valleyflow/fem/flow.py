"""One fully implicit step, or a steady state, by Newton's method with a line search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from valleyflow.arrays import Booleans, Floats, Integers, sum_by
from valleyflow.boundaries.laws import FixedHead, Flux, Law, Term
from valleyflow.fem.assembly import Network
from valleyflow.fem.linear import LinearSolver

BALANCE_TOLERANCE = 2e-6
# Overshooting speeds up the first iterations, but could go round in circles if it went on.
_BOLD = 5
_FAR = 1e15
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Solution:
    """Heads, and the flows into the aquifer that balance: from each term, and last from storage."""

    head: Floats
    flows: list[Floats]
    iterations: int

    @cached_property
    def totals(self) -> Floats:
        """The inflow and the outflow of each array of flows, both positive."""
        gross, net = np.array([(np.abs(flow).sum(), flow.sum()) for flow in self.flows]).T
        return np.maximum(np.column_stack([gross + net, gross - net]) / 2, 0)

    @property
    def is_balanced(self) -> bool:
        inflow, outflow = self.totals.sum(axis=0)
        return bool(abs(inflow - outflow) <= BALANCE_TOLERANCE * inflow)


class NotConverged(Exception):
    """The head in `cell` still moved by `change` in the last iteration allowed."""

    def __init__(self, cell: int, change: float) -> None:
        self.cell, self.change = cell, change


class NoSteadyState(Exception):
    """The part of the mesh that holds `cell` gains `excess`, or loses it, at any head."""

    def __init__(self, cell: int, excess: float) -> None:
        self.cell, self.excess = cell, excess


class _Tangent(NamedTuple):
    """A law where it was last evaluated: the heads in its cells, its flows, and their slopes."""

    law: Law
    head: Floats
    flow: Floats
    conductance: Floats

    @classmethod
    def at(cls, law: Law, head: Floats) -> "_Tangent":
        return cls(law, head, *law.exchange(head))


class Step:
    """The equations of one step: S (h0 - h) / dt - K h + sum of Q(h) = 0 in each free cell."""

    def __init__(
        self,
        network: Network,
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

    def solve(self, guess: Floats, tolerance: float, most_iterations: int) -> Solution:
        """Iterate until the heads are right to `tolerance` and the budget closes."""
        self._require_steady_state()
        head = guess.copy()
        for term in self.fixed:
            head[term.cells] = term.head
        tangents = [_Tangent.at(law, head[law.cells]) for law in self.laws]
        enough = 0.0
        for iteration in range(1, most_iterations + 1):
            residual, tangents = self._residual(head, tangents), self._anchored(tangents)
            residual[self.held] = 0
            ties = [(tangent.law.cells, tangent.conductance) for tangent in tangents]
            change, energy, error = self.solver.solve(self.rate, ties, residual, self.held, enough)
            if not np.isfinite(energy):
                break
            slack = 0.5 if iteration <= _BOLD else 1e-3
            length, tangents, defect = self._search(tangents, change, energy, slack)
            head += change if length == 1 else length * change
            enough = tolerance
            if max(error, defect) <= tolerance and (length == 1 or _largest(change) <= tolerance):
                solution = self._solution(head, tangents, iteration)
                # Flows can be so small that the heads have no digits left to balance them with.
                if solution.is_balanced or _largest(change) <= 4 * _EPSILON * _largest(head):
                    return solution
                enough = 0.0
        cell = int(np.argmax(np.abs(change)))
        raise NotConverged(cell, float(change[cell]))

    def _residual(self, head: Floats, tangents: list[_Tangent]) -> Floats:
        """The net inflow of each cell."""
        residual = self.solver.imbalance(head, self.start, self.rate, self.source)
        for tangent in tangents:
            np.add.at(residual, tangent.law.cells, tangent.flow)
        return residual

    def _anchored(self, tangents: list[_Tangent]) -> list[_Tangent]:
        """With every drain dry the matrix is singular, so they get a trace of their conductance.

        That sends the heads in the right direction, and the line search finds how far.
        """
        if not self.adrift.any():
            return tangents
        tied = sum(self._sum_by_part(t.law.cells, t.conductance) for t in tangents)
        if not (loose := self.adrift & (tied == 0)).any():
            return tangents
        traces = (1e-3 * law.conductance * loose[self._part(law.cells)] for law in self.laws)
        return [
            t._replace(conductance=t.conductance + c) for t, c in zip(tangents, traces, strict=True)
        ]

    def _search(
        self, tangents: list[_Tangent], change: Floats, energy: float, slack: float
    ) -> tuple[float, list[_Tangent], float]:
        """The length of step to about the minimum, or past it by no more than `slack`.

        Along the step the slope is (1 - length) energy, plus the work of the laws' departures
        from their tangents. Also returns the new tangents, and the head that those could move.
        """
        steps = [change[law.cells] for law in self.laws]
        low, length, high = 0.0, 1.0, np.inf
        for _ in range(60):
            moved, slope, defect = [], (1 - length) * energy, 0.0
            for old, step in zip(tangents, steps, strict=True):
                moved.append(_Tangent.at(old.law, old.head + length * step))
                departure = (
                    moved[-1].flow - old.flow + old.conductance * (moved[-1].head - old.head)
                )
                slope += float(np.einsum("i,i", departure, step))
                bent = np.flatnonzero(departure)
                stiffness = self.network.stiffness_diagonal[old.law.cells[bent]]
                defect = max(defect, _largest(departure[bent] / stiffness))
            if not energy > 0 or -slack * energy <= slope < 0.8 * energy:
                return length, moved, defect
            low, high = (length, high) if slope > 0 else (low, length)
            tried, length = length, min((low + high) / 2, 4 * length)
        return tried, moved, defect

    def _solution(self, head: Floats, tangents: list[_Tangent], iterations: int) -> Solution:
        holding = -self._residual(head, tangents)[self.held] if len(self.held) else np.empty(0)
        held = iter(np.split(holding, np.cumsum([len(term.cells) for term in self.fixed])))
        exchanged = (tangent.flow for tangent in tangents)
        flows = [
            term.flow
            if isinstance(term, Flux)
            else next(exchanged if isinstance(term, Law) else held)
            for term in self.terms
        ]
        release = self.start - head
        release *= self.network.storage.ravel()
        release *= self.rate
        return Solution(head, [*flows, release], iterations)

    def _part(self, cells: Integers) -> Integers:
        return self.network.part_of_node[cells // self.network.shape[1]]

    def _sum_by_part(self, cells: Integers, values: Floats) -> Floats:
        parts = self.network.part_of_node.max() + 1
        return sum_by(self._part(cells), np.broadcast_to(values, cells.shape), parts)

    def _adrift(self, duration: float) -> Booleans:
        """The parts of the mesh whose level neither storage nor a fixed head ties down."""
        adrift = ~(self.network.part_stores & np.isfinite(duration))
        adrift[self._part(self.held)] = False
        return adrift

    def _require_steady_state(self) -> None:
        """Fail at once if a part gains water however high its heads, or loses it however low."""
        if not self.adrift.any():
            return
        for sign in (1, -1):
            flows = [(t.cells, t.flow) for t in self.fluxes]
            flows += [
                (t.cells, t.exchange(np.full(len(t.cells), sign * _FAR))[0]) for t in self.laws
            ]
            net = sum((self._sum_by_part(*pair) for pair in flows), np.zeros(len(self.adrift)))
            gross = sum(self._sum_by_part(cells, np.abs(flow)) for cells, flow in flows)
            if (stuck := self.adrift & (sign * net > 1e-9 * gross)).any():
                part = int(np.argmax(stuck))
                node = int(np.argmax(self.network.part_of_node == part))
                raise NoSteadyState(node * self.network.shape[1], float(net[part]))


def _largest(values: Floats) -> float:
    return float(np.abs(values).max(initial=0))
