"""One fully implicit step, or a steady state, by Newton's method with a line search."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from valleyflow.arrays import Booleans, Floats, Integers, sum_by
from valleyflow.boundaries.laws import FixedHead, Flux, Law, Term
from valleyflow.fem.assembly import Network

BALANCE_TOLERANCE = 2e-6
# Overshooting speeds up the first iterations, but could go round in circles if it went on.
_BOLD = 5
_FAR = 1e15
_EPSILON = float(np.finfo(float).eps)


class LinearSolver(Protocol):
    """Solves with the stiffness matrix K of a network. Vectors have one entry for each cell."""

    cycles: int

    def outflow(self, head: Floats) -> Floats:
        """K h."""

    def solve(self, diagonal: Floats, residual: Floats, held: Integers, enough: float) -> Floats:
        """Roughly the x of (K + diagonal) x = residual that is zero in the `held` cells."""


@dataclass(frozen=True)
class Solution:
    """Heads, and the flows into the aquifer that the solver balanced: one array for each term."""

    head: Floats
    release: Floats
    flows: list[Floats]
    iterations: int


class NotConverged(Exception):
    """The head in `cell` still moved by `change` in the last iteration allowed."""

    def __init__(self, cell: int, change: float) -> None:
        self.cell, self.change = cell, change


class NoSteadyState(Exception):
    """The part of the mesh that holds `cell` gains `excess`, or loses it, at any head."""

    def __init__(self, cell: int, excess: float) -> None:
        self.cell, self.excess = cell, excess


@dataclass(frozen=True)
class _State:
    """The balance of every cell at some heads. `residual` is its net inflow."""

    head: Floats
    residual: Floats
    release: Floats
    exchanges: list[tuple[Floats, Floats]]
    held_flow: Floats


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
        self.capacity = network.storage.ravel() / duration
        self.source = np.zeros_like(start)
        for flux in self.fluxes:
            np.add.at(self.source, flux.cells, flux.flow)
        self.network = network
        self.adrift = self._adrift(duration)

    def solve(self, guess: Floats, tolerance: float, most_iterations: int) -> Solution:
        """Iterate until no head moves by `tolerance` and the budget closes."""
        self._require_steady_state()
        head = guess.copy()
        for term in self.fixed:
            head[term.cells] = term.head
        state, enough = self._state(head), 0.0
        for iteration in range(1, most_iterations + 1):
            change = self.solver.solve(self._diagonal(state), state.residual, self.held, enough)
            state = self._advance(state, change, slack=0.5 if iteration <= _BOLD else 1e-3)
            largest = max(change.max(), -change.min())
            if not np.isfinite(largest):
                break
            if largest <= tolerance and self._is_balanced(state, largest):
                return Solution(state.head, state.release, self._flows(state), iteration)
            enough = tolerance / 3 if largest > tolerance else 0.0
        cell = int(np.argmax(np.abs(change)))
        raise NotConverged(cell, float(change[cell]))

    def _state(self, head: Floats) -> _State:
        release = self.start - head
        release *= self.capacity
        residual = self.solver.outflow(head)
        np.subtract(self.source, residual, out=residual)
        residual += release
        exchanges = [law.exchange(head[law.cells]) for law in self.laws]
        for law, (flow, _) in zip(self.laws, exchanges, strict=True):
            np.add.at(residual, law.cells, flow)
        held_flow = -residual[self.held]
        residual[self.held] = 0
        return _State(head, residual, release, exchanges, held_flow)

    def _diagonal(self, state: _State) -> Floats:
        diagonal = self.capacity.copy()
        for law, (_, conductance) in zip(self.laws, state.exchanges, strict=True):
            np.add.at(diagonal, law.cells, conductance)
        if self.adrift.any():
            # With every drain dry the matrix is singular. A trace of their conductance sends the
            # heads in the right direction, and the line search finds how far.
            loose = self.adrift & (self._sum_by_part(np.arange(len(diagonal)), diagonal) == 0)
            for law in self.laws:
                np.add.at(
                    diagonal, law.cells, 1e-3 * law.conductance * loose[self._part(law.cells)]
                )
        return diagonal

    def _advance(self, state: _State, change: Floats, slack: float) -> _State:
        """Go to about the minimum along the Newton step, and past it by no more than `slack`."""
        slope = _dot(state.residual, change)
        low, length, high = 0.0, 1.0, np.inf
        for _ in range(60):
            trial = self._state(state.head + length * change)
            remaining = _dot(trial.residual, change)
            if not (self.laws and slope > 0) or -slack * slope <= remaining < 0.8 * slope:
                break
            low, high = (length, high) if remaining > 0 else (low, length)
            length = min((low + high) / 2, 4 * length)
        return trial

    def _flows(self, state: _State) -> list[Floats]:
        exchanges = (flow for flow, _ in state.exchanges)
        held = iter(np.split(state.held_flow, np.cumsum([len(term.cells) for term in self.fixed])))
        return [
            t.flow if isinstance(t, Flux) else next(exchanges if isinstance(t, Law) else held)
            for t in self.terms
        ]

    def _is_balanced(self, state: _State, largest_change: float) -> bool:
        """Whether the budget closes, or the heads have no digits left with which to close it."""
        turnover = sum(np.abs(flow).sum() for flow in (state.release, *self._flows(state))) / 2
        if abs(state.residual.sum()) <= BALANCE_TOLERANCE * turnover:
            return True
        return bool(largest_change <= 4 * _EPSILON * np.abs(state.head).max())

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


def _dot(a: Floats, b: Floats) -> float:
    """Not through BLAS, whose idle threads would compete with the solver's."""
    return float(np.einsum("i,i", a, b))
