"""Marching a model through time, period by period."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from valleyflow.arrays import Floats
from valleyflow.boundaries.laws import Flux
from valleyflow.case.calendar import ALWAYS, iso
from valleyflow.case.units import FLOW
from valleyflow.errors import RunError, listing
from valleyflow.fem.direct import DirectSolver
from valleyflow.fem.flow import NoSteadyState, NotConverged, Solution, Step
from valleyflow.fem.linear import LinearSolver
from valleyflow.model.build import Model, Terms
from valleyflow.model.flows import SolvedStep
from valleyflow.postproc.ledger import Ledger

# Below this many cells x layers x steps, the direct solver is done before Numba has loaded.
_DIRECT_WORK = 60_000


@dataclass(frozen=True)
class Period:
    """The heads at the end of a period, and its volumes. In a steady run they are rates."""

    start: float
    end: float
    head: Floats
    ledger: Ledger
    districts: Floats | None


class Simulation:
    """Iterating over it solves the periods. `observed` collects the wells' heads at each step."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.method = _choose_method(model)
        self.solver = _make_solver(model, self.method)
        self.steps = self.iterations = 0
        self.observed: dict[float, Floats] = {}
        self.watchers: list[Callable[[SolvedStep], None]] = []
        self.head = model.aquifer.initial_head.ravel()

    def begin(self) -> Floats:
        """The heads at the start of a transient run."""
        if np.isnan(self.head).any():
            steady = self._solve(self.model.stresses(*self.model.span)[0], ALWAYS)
            self.head = np.where(np.isnan(self.head), steady.head, self.head)
        self._observe(self.model.span[0])
        return self.head.reshape(self.model.aquifer.network.shape)

    def __iter__(self) -> Iterator[Period]:
        schedule = self.model.schedule
        if schedule is None:
            yield self._period(np.array(ALWAYS))
        else:
            yield from (self._period(schedule.step_edges(n)) for n in range(schedule.periods))

    def _period(self, edges: Floats) -> Period:
        ledger, districts = Ledger(), None
        for start, end in pairwise(edges):
            terms, rates = self.model.stresses(start, end)
            solution = self._solve(terms, (start, end))
            duration = self._duration(start, end) if self.model.schedule else 1.0
            ledger.enter({name: len(of) for name, of in terms.items()}, solution, duration)
            for watcher in self.watchers:
                watcher(SolvedStep(terms, solution, duration, len(self.model.layers)))
            if rates is not None:
                districts = rates * duration + (0 if districts is None else districts)
            self.head = solution.head
            self._observe(end)
        head = self.head.reshape(self.model.aquifer.network.shape)
        return Period(edges[0], edges[-1], head, ledger, districts)

    def _solve(self, terms: Terms, span: tuple[float, float]) -> Solution:
        model, guess = self.model, self.head
        if span == ALWAYS:
            # From the land surface down, Newton's method finds the drains in few iterations.
            land = np.repeat(model.aquifer.surfaces[:, 0], model.aquifer.network.shape[1])
            guess = np.where(np.isnan(guess), land, guess)
        flat = [term for of_boundary in terms.values() for term in of_boundary]
        step = Step(model.aquifer.network, self.solver, flat, guess, self._duration(*span))
        try:
            solution = step.solve(
                guess, model.head_tolerance, model.files.settings.solver.max_iterations
            )
        except NotConverged as failure:
            raise RunError(_not_converged(model, terms, span, failure)) from None
        except NoSteadyState as failure:
            raise RunError(_no_steady_state(model, span, failure)) from None
        self.steps += 1
        self.iterations += solution.iterations
        return solution

    def _duration(self, start: float, end: float) -> float:
        return (end - start) / self.model.files.units().seconds

    def _observe(self, time: float) -> None:
        if self.model.observations is not None:
            self.observed[time] = self.model.observations.weights @ self.head


def _choose_method(model: Model) -> str:
    method, (nodes, layers) = model.files.settings.solver.method, model.aquifer.network.shape
    if method != "auto":
        return method
    steps = len(model.schedule.all_step_edges()) if model.schedule else 4
    return "direct" if nodes * layers**2 * steps <= _DIRECT_WORK else "multigrid"


def _make_solver(model: Model, method: str) -> LinearSolver:
    if method == "direct":
        return DirectSolver(model.aquifer.network)
    from valleyflow.fem.multigrid import MultigridSolver  # It loads Numba.

    return MultigridSolver(model.aquifer.network)


def _when(span: tuple[float, float]) -> str:
    return (
        "the steady state" if span == ALWAYS else f"the step from {iso(span[0])} to {iso(span[1])}"
    )


def _not_converged(
    model: Model, terms: Terms, span: tuple[float, float], failure: NotConverged
) -> str:
    nodes, layers = model.meshed.mesh.nodes, model.aquifer.network.shape[1]

    def distance(name: str) -> float:
        cells = np.concatenate([term.cells for term in terms[name]])
        offsets = nodes[cells // layers] - nodes[failure.cell // layers]
        return float(np.hypot(*offsets.T).min(initial=np.inf))

    suspects = [name for name, of in terms.items() if not isinstance(of[0], Flux)] or list(terms)
    distances = {name: distance(name) for name in suspects}
    nearest = [name for name in suspects if distances[name] == min(distances.values())]
    return (
        f"The heads did not converge in {_when(span)}. After "
        f"{model.files.settings.solver.max_iterations} iterations the largest change was still "
        f"{abs(failure.change):.3g} {model.files.units().length}, "
        f"at {model.describe(failure.cell)}. "
        f"The nearest boundary is {listing(nearest) or 'none'}. Look for extreme values there, "
        "or raise solver.max_iterations or time.steps."
    )


def _no_steady_state(model: Model, span: tuple[float, float], failure: NoSteadyState) -> str:
    rate = f"{abs(failure.excess):,.6g} {model.files.units().spell(FLOW)}"
    names = listing((boundary.name for boundary in model.boundaries), 12)
    drift = f"gains {rate} however high" if failure.excess > 0 else f"loses {rate} however low"
    return (
        f"There is no solution for {_when(span)}: the aquifer at {model.describe(failure.cell)} "
        f"{drift} its heads go, so none of the boundaries ({names}) fixes their level. "
        "Change the fluxes, or add a boundary that can make up the difference."
    )
