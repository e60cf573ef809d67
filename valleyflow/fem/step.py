"""One fully implicit time step, or a steady state: its equations, and how solving them can fail."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.fem.flow_matrix import FlowMatrix
from valleyflow.fem.process import Process, Term
from valleyflow.fem.solution import HEAD, STORAGE, Flow, Role, Solution, State, Transfers
from valleyflow.fem.solvers.linear import LinearSolver
from valleyflow.fem.terms import GivenFlow, HeldHead

BALANCE_TOLERANCE = 2e-6
_FAR_HEAD = 1e15
_EPSILON = float(np.finfo(float).eps)


class NotConverged(Exception):
    """The head in `cell` still moved by `change` in the last of the `iterations` allowed."""

    def __init__(self, changes: Floats, iterations: int) -> None:
        self.cell = int(np.argmax(np.abs(changes)))
        self.change = float(changes[self.cell])
        self.iterations = iterations


class NoSteadyState(Exception):
    """The part of the mesh that holds `cell` gains water at the rate `excess` at any head."""

    def __init__(self, cell: int, excess: float) -> None:
        self.cell = cell
        self.excess = excess


class Equations(NamedTuple):
    """The `terms` of a step, and the `transfers` that are known before it is solved."""

    terms: Sequence[Term]
    transfers: Transfers


class Step(ABC):
    """The balance S (h0 - h) / dt - K h + sum of Q = 0 in each cell whose head is not held.

    S and K are the storage and the conductances of the `matrix`, h0 is the head at the `start`,
    and the Q are the flows of the terms. A steady state has an infinite `duration` dt.
    """

    def __init__(
        self,
        matrix: FlowMatrix,
        solver: LinearSolver,
        equations: Equations,
        start: State,
        duration: float,
    ) -> None:
        self.matrix = matrix
        self.solver = solver
        self.start = start[HEAD]
        self.storage_rate = 1 / duration
        terms, self.transfers = equations
        self.given = [term for term in terms if isinstance(term, GivenFlow)]
        self.fixed = [term for term in terms if isinstance(term, HeldHead)]
        self.processes = [term for term in terms if isinstance(term, Process)]
        assert len(self.given) + len(self.fixed) + len(self.processes) == len(terms)
        for process in self.processes:
            process.begin(start, self.storage_rate)
        self.source = np.zeros(len(self.start))
        for term in self.given:
            np.add.at(self.source, term.cells, term.requested(self.transfers))
        self.held, self._held_head = anchors_of(self.fixed)
        self.has_no_fixed_level = ~(matrix.part_stores & np.isfinite(duration))
        self.has_no_fixed_level[matrix.part_of(self.held)] = False

    @abstractmethod
    def solve(self, guess: Floats, tolerance: float, most_iterations: int) -> Solution:
        """Iterate from a guess until the heads are right to `tolerance` and the budget closes."""

    @abstractmethod
    def solution_at(self, head: Floats, iterations: int = 0) -> Solution:
        """Return the flows that go with some heads, such as those of a checkpoint."""

    def with_held_heads(self, guess: Floats) -> Floats:
        """Return a copy of some heads in which the held cells have their fixed heads."""
        head = guess.copy()
        head[self.held] = self._held_head
        return head

    def matrix_inflow(self, head: Floats) -> Floats:
        """Return each cell's net inflow from storage, from its neighbours and from given flows."""
        return self.solver.imbalance(head, self.start, self.storage_rate, self.source)

    def new_solution(
        self, head: Floats, holding: Floats, transfers: Transfers, iterations: int
    ) -> Solution:
        """Return a solution with all flows but the processes'. `holding` is Q in the held cells."""
        flows = [term.delivered(transfers) for term in self.given]
        for term in self.fixed:
            is_held = ~np.isnan(term.head)
            rate = np.zeros(len(term.cells))
            rate[is_held], holding = np.split(holding, [is_held.sum()])
            flows.append(term.flow(Role.FIXED_HEAD, rate))
        release = self.start - head
        release *= self.matrix.storage.ravel()
        release *= self.storage_rate
        flows.append(Flow(STORAGE, Role.STORAGE, self.matrix.cells, release))
        return Solution({HEAD: head}, iterations, transfers, flows)

    def sum_by_part(self, cells: Integers, values: Floats) -> Floats:
        """Return the sum of some cells' values in each part of the mesh."""
        values = np.broadcast_to(values, cells.shape)
        return sum_by(self.matrix.part_of(cells), values, len(self.matrix.part_stores))

    def require_steady_state(self) -> None:
        """Fail at once if a part gains water however high its heads, or loses it however low."""
        if not self.has_no_fixed_level.any():
            return
        for sign in (1, -1):
            flows = self.solution_at(np.full(len(self.start), sign * _FAR_HEAD)).flows
            flows = [flow for flow in flows if flow.role is not Role.STORAGE]
            nothing = np.zeros(len(self.has_no_fixed_level))
            net = sum((self.sum_by_part(flow.cells, flow.rate) for flow in flows), nothing)
            gross = sum(self.sum_by_part(flow.cells, np.abs(flow.rate)) for flow in flows)
            unbounded = self.has_no_fixed_level & (sign * net > 1e-9 * gross)
            if unbounded.any():
                part = int(np.argmax(unbounded))
                node = int(np.argmax(self.matrix.part_of_node == part))
                raise NoSteadyState(node * self.matrix.shape[1], float(net[part]))


def anchors_of(terms: Iterable[Term]) -> tuple[Integers, Floats]:
    """Return the `anchors` of several terms together: cells, and a level for each."""
    cells, levels = zip(Term().anchors(), *(term.anchors() for term in terms), strict=True)
    return np.concatenate(cells), np.concatenate(levels)


def is_balanced(solution: Solution, last_change: Floats) -> bool:
    """Return whether the budget closes, or the heads have no digits left to close it with."""
    inflow, outflow = np.sum([flow.totals for flow in solution.flows], axis=0)
    closes = abs(inflow - outflow) <= BALANCE_TOLERANCE * inflow
    return bool(closes or largest(last_change) <= 4 * _EPSILON * largest(solution.head))


def largest(values: Floats) -> float:
    """Return the largest absolute value, or 0 if there is none."""
    return float(np.abs(values).max(initial=0))
