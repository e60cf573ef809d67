"""Marching a model through time, period by period."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import ALWAYS, Span, iso
from valleyflow.common.errors import RunError, quoted_list
from valleyflow.common.units import FLOW
from valleyflow.fem.convex import ConvexStep
from valleyflow.fem.solvers.direct import DirectSolver
from valleyflow.fem.solvers.linear import LinearSolver
from valleyflow.fem.step import NoSteadyState, NotConverged, Solution, Step
from valleyflow.fem.terms import Flux, GeneralHead
from valleyflow.postproc.budgets.aquifer import Budget
from valleyflow.postproc.flow_recovery import SolvedStep
from valleyflow.simulation.build import Model, Stresses, Terms
from valleyflow.simulation.checkpoints import Checkpoints, Entry

# Below this many cells x layers x steps, the direct solver is done before Numba has loaded.
_DIRECT_WORK = 60_000
_MOST_CUTS, _MOST_CREEPS = 10, 20


@dataclass(frozen=True)
class Period:
    """The heads at the end of a period, and its volumes. In a steady run they are rates."""

    start: float
    end: float
    head: Floats
    ledger: Budget
    districts: Floats | None

    @property
    def dates(self) -> tuple[str, str]:
        return iso(self.start), iso(self.end)


class Simulation:
    """After `begin`, iterating solves the periods. `observed` has the wells' heads by instant."""

    def __init__(self, model: Model, journal: Checkpoints | None = None) -> None:
        self.model, self.journal = model, journal
        self.method = _choose_method(model)
        self.solver = _make_solver(model, self.method)
        self.steps = self.iterations = self.cuts = 0
        self.observed: dict[float, Floats] = {}
        self.watchers: list[Callable[[SolvedStep], None]] = []
        self.head = model.aquifer.initial_head.ravel()

    def begin(self) -> None:
        """Find the heads at the start of a transient run."""
        if self.model.schedule is None:
            return
        if np.isnan(self.head).any():
            stresses = self.model.stresses(*self.model.schedule.steady_span)
            ((_, steady),) = self._solved(stresses, ALWAYS)
            self.head = np.where(np.isnan(self.head), steady.head, self.head)
        self._observe(self.model.span[0])

    def __iter__(self) -> Iterator[Period]:
        schedule = self.model.schedule
        if schedule is None:
            yield self._period(np.array(ALWAYS))
        else:
            yield from (self._period(schedule.step_edges(n)) for n in range(schedule.periods))

    def _period(self, edges: Floats) -> Period:
        ledger, districts = Budget(), None
        for span in pairwise(edges):
            stresses = self.model.stresses(*span)
            counts = {name: len(of) for name, of in stresses.terms.items()}
            for (start, end), solution in self._solved(stresses, span):
                duration = self._duration(start, end) if self.model.schedule else 1.0
                ledger.enter(counts, solution, duration)
                step = SolvedStep(stresses, solution, duration, self.model.aquifer.network)
                for watcher in self.watchers:
                    watcher(step)
                if stresses.land is not None:
                    volumes = stresses.land.budget(solution.shortfall) * duration
                    districts = volumes + (0 if districts is None else districts)
                self.head = solution.head
                self._observe(end)
        head = self.head.reshape(self.model.aquifer.network.shape)
        return Period(edges[0], edges[-1], head, ledger, districts)

    def _solved(
        self, stresses: Stresses, span: Span, cuts: int = 0
    ) -> Iterator[tuple[Span, Solution]]:
        """A step, or if it fails its halves, with the same stresses. The caller moves the heads."""
        try:
            solution = (
                self._recalled(stresses, span) if self._known else self._found(stresses, span)
            )
        except NoSteadyState as failure:
            raise RunError(_no_steady_state(self.model, span, failure)) from None
        except NotConverged as failure:
            if span == ALWAYS or cuts == _MOST_CUTS:
                raise RunError(_not_converged(self.model, stresses.terms, span, failure)) from None
            solution = None
        if solution is not None:
            self.steps += 1
            self.iterations += solution.iterations
            yield span, solution
            return
        self.cuts += 1
        for half in pairwise(np.linspace(*span, 3)):
            yield from self._solved(stresses, half, cuts + 1)

    @property
    def _known(self) -> Entry | None:
        return self.journal.waiting if self.journal else None

    def _recalled(self, stresses: Stresses, span: Span) -> Solution | None:
        """A step from the journal, or None if it was cut then."""
        assert self.journal is not None and self._known is not None
        if self._known.span != span:
            return None
        _, iterations, head = self.journal.take()
        start = head if span == ALWAYS else self.head
        return self._step(stresses, start, self._duration(*span)).solved_by(head, iterations)

    def _found(self, stresses: Stresses, span: Span) -> Solution:
        if span == ALWAYS:
            solution = self._steady(stresses)
        else:
            solution = self._solve(stresses, self.head, self._duration(*span))
        if self.journal:
            self.journal.add(Entry(span, solution.iterations, solution.head))
        return solution

    def _steady(self, stresses: Stresses) -> Solution:
        """If Newton's method fails, creep there: tie each head to its last, ever more loosely."""
        network = self.model.aquifer.network
        # From the land surface down, Newton's method finds the drains in few iterations.
        land = np.repeat(self.model.aquifer.surfaces[:, 0], network.shape[1])
        head = np.where(np.isnan(self.head), land, self.head)
        with contextlib.suppress(NotConverged):
            return self._solve(stresses, head, np.inf)
        areas = np.repeat(self.model.meshed.mesh.lump(), network.shape[1])
        tie = areas * network.greatest_horizontal.sum() / areas.sum()
        for _ in range(_MOST_CREEPS):
            self.cuts += 1
            anchor: Terms = {"": [GeneralHead(np.arange(len(head)), tie, head)]}
            try:
                head = self._solve(
                    stresses._replace(terms=stresses.terms | anchor), head, np.inf
                ).head
                tie = tie / 4
            except NotConverged:
                tie = tie * 8
        return self._solve(stresses, head, np.inf)

    def _solve(self, stresses: Stresses, start: Floats, duration: float) -> Solution:
        most = self.model.files.settings.solver.max_iterations
        return self._step(stresses, start, duration).solve(start, self.model.head_tolerance, most)

    def _step(self, stresses: Stresses, start: Floats, duration: float) -> Step:
        network = self.model.aquifer.network
        terms = [term for of_boundary in stresses.terms.values() for term in of_boundary]
        if network.convertible is None and stresses.streams is None:
            return ConvexStep(network, self.solver, terms, start, duration)
        from valleyflow.fem.coupled import CoupledStep  # It loads Numba.

        return CoupledStep(network, self.solver, terms, start, duration, stresses.streams)

    def _duration(self, start: float, end: float) -> float:
        return (end - start) / self.model.files.units().seconds

    def _observe(self, time: float) -> None:
        if self.model.observations is not None:
            self.observed[time] = self.model.observations.heads(
                self.head, self.model.aquifer.network
            )


def _choose_method(model: Model) -> str:
    method, (nodes, layers) = model.files.settings.solver.method, model.aquifer.network.shape
    if method != "auto":
        return method
    steps = len(model.schedule.all_step_edges()) if model.schedule else 4
    return "direct" if nodes * layers**2 * steps <= _DIRECT_WORK else "multigrid"


def _make_solver(model: Model, method: str) -> LinearSolver:
    if method == "direct":
        return DirectSolver(model.aquifer.network)
    from valleyflow.fem.solvers.multigrid import MultigridSolver  # It loads Numba.

    return MultigridSolver(model.aquifer.network)


def _when(span: Span) -> str:
    return (
        "the steady state" if span == ALWAYS else f"the step from {iso(span[0])} to {iso(span[1])}"
    )


def _not_converged(model: Model, terms: Terms, span: Span, failure: NotConverged) -> str:
    nodes, layers = model.meshed.mesh.nodes, model.aquifer.network.shape[1]

    def distance(name: str) -> float:
        cells = np.concatenate([term.cells for term in terms[name]])
        offsets = nodes[cells // layers] - nodes[failure.cell // layers]
        return float(np.hypot(*offsets.T).min(initial=np.inf))

    suspects = [name for name, of in terms.items() if not isinstance(of[0], Flux)] or list(terms)
    distances = {name: distance(name) for name in suspects}
    nearest = [name for name in suspects if distances[name] == min(distances.values())]
    tried = (
        "even by way of a transient" if span == ALWAYS else f"after halving it {_MOST_CUTS} times"
    )
    return (
        f"The heads did not converge in {_when(span)}, {tried}. After "
        f"{failure.iterations} iterations the largest change was still "
        f"{abs(failure.change):.3g} {model.files.units().length}, "
        f"at {model.describe(failure.cell)}. "
        f"The nearest boundary is {quoted_list(nearest) or 'none'}. Look for extreme values there, "
        "or raise solver.max_iterations."
    )


def _no_steady_state(model: Model, span: Span, failure: NoSteadyState) -> str:
    rate = f"{abs(failure.excess):,.6g} {model.files.units().spell(FLOW)}"
    names = quoted_list((boundary.name for boundary in model.boundaries), 12)
    drift = f"gains {rate} however high" if failure.excess > 0 else f"loses {rate} however low"
    return (
        f"There is no solution for {_when(span)}: the aquifer at {model.describe(failure.cell)} "
        f"{drift} its heads go, so none of the boundaries ({names}) fixes their level. "
        "Change the fluxes, or add a boundary that can make up the difference."
    )
