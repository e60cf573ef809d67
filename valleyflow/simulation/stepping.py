"""Taking a model through time, step by step and period by period."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from valleyflow.boundaries.general_head import GeneralHeadLaw
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import STEADY_SPAN, Span, iso
from valleyflow.common.errors import RunError
from valleyflow.fem.convex import ConvexStep
from valleyflow.fem.process import Process
from valleyflow.fem.solution import HEAD, Solution, State
from valleyflow.fem.solvers.direct import DirectSolver
from valleyflow.fem.solvers.linear import LinearSolver
from valleyflow.fem.step import NoSteadyState, NotConverged, Step
from valleyflow.fem.terms import Law
from valleyflow.simulation.failures import MOST_HALVINGS, no_steady_state, not_converged
from valleyflow.simulation.model import Model, Stresses
from valleyflow.simulation.state import warn_of_unused_state

# Below this many cells x layers x steps, the direct solver is done before Numba has loaded.
_DIRECT_WORK = 60_000
_PSEUDO_TRANSIENT_STEPS = 20


@dataclass(frozen=True)
class SolvedStep:
    """One step, solved. Its `duration` is in the case's unit of time, and is 1 in a steady run.

    A step that was cut is solved in parts, each of which has the mean stresses of the `whole`.
    """

    span: Span
    whole: Span
    duration: float
    stresses: Stresses
    solution: Solution


@dataclass(frozen=True)
class Period:
    """A period that has been solved, and the heads at its end, shaped (nodes, layers)."""

    start: float
    end: float
    head: Floats

    @property
    def dates(self) -> tuple[str, str]:
        """Its start and end as they are written in tables."""
        return iso(self.start), iso(self.end)


class SavedStep(NamedTuple):
    """The heads at the end of a step, as a checkpoint keeps them. All other state follows."""

    span: Span
    iterations: int
    head: Floats


class StepStore(Protocol):
    """Where a simulation saves its steps, and finds those that an interrupted run has solved."""

    upcoming: SavedStep | None

    def advance(self) -> None:
        """Go on to the next saved step."""

    def add(self, step: SavedStep) -> None:
        """Save a step."""


class Simulation:
    """One pass of a model through time. Call `begin`, and then iterate over `periods`.

    `state` is that after the last step. `cuts` counts the steps that had to be halved or, in a
    steady state, approached through a pseudo-transient.
    """

    def __init__(self, model: Model, store: StepStore | None = None) -> None:
        self.model = model
        self.store = store
        self.method = _choose_method(model)
        self.solver = _make_solver(model, self.method)
        self.steps = self.iterations = self.cuts = self.cycles = 0
        self.state = model.initial_state

    @property
    def head(self) -> Floats:
        """The present heads, shaped (nodes, layers)."""
        return self.state[HEAD].reshape(self.model.aquifer.matrix.shape)

    def begin(self) -> None:
        """Find the steady heads of the layers that start a transient run from them."""
        given = self.state[HEAD]
        if self.model.schedule is not None and np.isnan(given).any():
            stresses = self.model.stresses(*self.model.schedule.steady_span)
            ((_, steady),) = self._solutions(stresses, STEADY_SPAN)
            self.state = steady.state | {HEAD: np.where(np.isnan(given), steady.head, given)}

    def periods(self, on_step: Callable[[SolvedStep], None]) -> Iterator[Period]:
        """Solve each period in turn, and call `on_step` after each of its steps."""
        schedule = self.model.schedule
        for index in range(self.model.periods):
            edges = schedule.step_edges(index) if schedule else np.array(STEADY_SPAN)
            for whole_step in pairwise(edges):
                self._advance(whole_step, on_step)
            if index == 0:
                warn_of_unused_state(self.model.files, self.model.initial_state, self.state)
            yield Period(edges[0], edges[-1], self.head)

    def end(self) -> None:
        """Note how many multigrid `cycles` were done, and free the solver's memory."""
        self.cycles = self.solver.cycles
        del self.solver

    def step(self, stresses: Stresses, start: State, duration: float) -> Step:
        """Return the equations of one step, with the kind of Newton's method that suits them."""
        equations = self.model.equations(stresses)
        arguments = self.model.aquifer.matrix, self.solver, equations, start, duration
        if all(isinstance(term, Law) for term in equations.terms if isinstance(term, Process)):
            return ConvexStep(*arguments)
        from valleyflow.fem.coupled import CoupledStep  # It loads Numba.

        return CoupledStep(*arguments)

    def _advance(self, whole_step: Span, on_step: Callable[[SolvedStep], None]) -> None:
        stresses = self.model.stresses(*whole_step)
        for span, solution in self._solutions(stresses, whole_step):
            duration = self._duration(span) if self.model.schedule else 1.0
            on_step(SolvedStep(span, whole_step, duration, stresses, solution))
            self.state = solution.state

    def _solutions(
        self, stresses: Stresses, span: Span, halvings: int = 0
    ) -> Iterator[tuple[Span, Solution]]:
        """Solve a step, or if it fails its halves. The caller takes each state before the next."""
        try:
            solution = self._recall_or_solve(stresses, span)
        except NoSteadyState as failure:
            raise RunError(no_steady_state(self.model, span, failure)) from None
        except NotConverged as failure:
            if span == STEADY_SPAN or halvings == MOST_HALVINGS:
                raise RunError(not_converged(self.model, stresses, span, failure)) from None
            solution = None
        if solution is not None:
            self.steps += 1
            self.iterations += solution.iterations
            yield span, solution
            return
        self.cuts += 1
        for half in pairwise(np.linspace(*span, 3)):
            yield from self._solutions(stresses, half, halvings + 1)

    def _recall_or_solve(self, stresses: Stresses, span: Span) -> Solution | None:
        """Return None if the interrupted run had to halve this step."""
        if self.store and (saved := self.store.upcoming):
            if saved.span != span:
                return None
            self.store.advance()
            start = self.state | {HEAD: saved.head} if span == STEADY_SPAN else self.state
            step = self.step(stresses, start, self._duration(span))
            return step.solution_at(saved.head, saved.iterations)
        if span == STEADY_SPAN:
            solution = self._steady(stresses)
        else:
            solution = self._solve(stresses, self.state[HEAD], self._duration(span))
        if self.store:
            self.store.add(SavedStep(span, solution.iterations, solution.head))
        return solution

    def _steady(self, stresses: Stresses) -> Solution:
        # From the land surface down, Newton's method finds the drains in few iterations.
        land = np.repeat(self.model.aquifer.surfaces[:, 0], len(self.model.layers))
        guess = np.where(np.isnan(self.state[HEAD]), land, self.state[HEAD])
        with contextlib.suppress(NotConverged):
            return self._solve(stresses, guess, np.inf)
        return self._solve(stresses, self._pseudo_transient(stresses, guess), np.inf)

    def _pseudo_transient(self, stresses: Stresses, head: Floats) -> Floats:
        """Approach the steady state by tying each head to its last value, ever more loosely."""
        matrix = self.model.aquifer.matrix
        areas = np.repeat(self.model.meshed.mesh.lump(), len(self.model.layers))
        conductance = areas * matrix.greatest_horizontal.sum() / areas.sum()
        for _ in range(_PSEUDO_TRANSIENT_STEPS):
            self.cuts += 1
            tied = [*stresses.terms, GeneralHeadLaw(matrix.cells, conductance, head)]
            try:
                head = self._solve(stresses._replace(terms=tied), head, np.inf).head
                conductance = conductance / 4
            except NotConverged:
                conductance = conductance * 8
        return head

    def _solve(self, stresses: Stresses, head: Floats, duration: float) -> Solution:
        step = self.step(stresses, self.state | {HEAD: head}, duration)
        most = self.model.files.settings.solver.max_iterations
        return step.solve(head, self.model.head_tolerance, most)

    def _duration(self, span: Span) -> float:
        return (span[1] - span[0]) / self.model.files.units().seconds


def _choose_method(model: Model) -> str:
    method = model.files.settings.solver.method
    if method != "auto":
        return method
    nodes, layers = model.aquifer.matrix.shape
    steps = len(model.schedule.all_step_edges()) if model.schedule else 4
    return "direct" if nodes * layers**2 * steps <= _DIRECT_WORK else "multigrid"


def _make_solver(model: Model, method: str) -> LinearSolver:
    if method == "direct":
        return DirectSolver(model.aquifer.matrix)
    from valleyflow.fem.solvers.multigrid import MultigridSolver  # It loads Numba.

    return MultigridSolver(model.aquifer.matrix)
