"""A step with water tables or routed streams, by Newton's method on the whole coupled system.

The Jacobian is exact, and is only ever applied. Its symmetric part preconditions it. There is no
convex function to search along, so each cell is held back where its tangent would mislead it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from valleyflow.boundaries.streams.routing import Routed
from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.flow_matrix import FlowMatrix
from valleyflow.fem.process import Linear, Streams, WaterTables, enter, makeup_matrix
from valleyflow.fem.solvers.krylov import conjugate_residuals, norm, workspace
from valleyflow.fem.solvers.linear import LinearSolver
from valleyflow.fem.step import NotConverged, Solution, Step, largest
from valleyflow.fem.step_limiter import Trial
from valleyflow.fem.terms import Reaches, Term

_REDUCTION = 0.05
_UNDAMPED = 20
_ADRIFT = 1e-9


class CoupledStep(Step):
    def __init__(
        self,
        network: FlowMatrix,
        solver: LinearSolver,
        terms: Sequence[Term],
        start: Floats,
        duration: float,
        streams: Streams | None,
    ) -> None:
        super().__init__(network, solver, terms, start, duration)
        self.streams = streams
        self.tables = network.convertible and WaterTables(network, terms, start, self.rate)
        self._makeup, self._nothing = makeup_matrix(self.fluxes, len(start)), np.zeros(len(start))
        self._storing = self.rate * network.storage.ravel()
        self._lateral = network.lateral + self._storing
        self._space = workspace(len(start))
        self._routed: Routed | None = None

    def solve(self, guess: Floats, tolerance: float, most_iterations: int) -> Solution:
        self.require_steady_state()
        head, moved = self._bounded(guess), np.zeros(len(guess))
        linear, holding = self._linearise(head)
        damping = np.ones(len(head))
        for iteration in range(1, most_iterations + 1):
            size, change = norm(linear.residual), self._correction(linear, head)
            if not np.isfinite(size):
                break
            if iteration > _UNDAMPED:
                swinging = change * moved < -0.5 * moved**2
                damping = np.where(swinging, damping / 2, np.minimum(1.5 * damping, 1))
                change *= damping
            # Where a stream runs dry, settling it can undo each correction for ever.
            settling = iteration <= _UNDAMPED or iteration % 2 == 1
            new = self._advance(linear, head, change, settling)
            head, moved = new, new - head
            linear, holding = self._linearise(head)
            shrinking = np.clip(norm(linear.residual) / (size or 1), 0.1, 0.9)
            if largest(moved) * shrinking / (1 - shrinking) <= tolerance:
                solution = self._solution(head, holding, iteration)
                defect = largest(linear.residual / self._diagonal(linear))
                if defect <= tolerance and solution.is_balanced(moved):
                    return solution
        raise NotConverged(moved, iteration)

    def solved_by(self, head: Floats, iterations: int) -> Solution:
        return self._solution(head, self._linearise(head)[1], iterations)

    def flows_at(self, level: float) -> list[tuple[Integers, Floats]]:
        flows, head = super().flows_at(level), np.full(len(self.start), level)
        if self.tables:
            share = self.tables.delivered(head)
            given = [(c, np.where(q < 0, q * share[c], q)) for c, q in flows[: len(self.fluxes)]]
            flows[: len(given)] = given
        if self.streams:
            flows.append((self.streams.cells, self.streams.route(head).loss[self.streams.reaches]))
        return flows

    def _linearise(self, head: Floats) -> tuple[Linear, Floats]:
        """The equations at these heads, and the flows that hold the fixed ones."""
        residual = self.solver.imbalance(head, self.start, self.rate, self.source)
        linear, makeup = Linear(residual, *np.zeros((3, len(head)))), None
        for law in self.laws:
            flow, slope = law.exchange(head[law.cells])
            np.add.at(residual, law.cells, flow)
            np.add.at(linear.local, law.cells, slope)
        if self.streams:
            self._routed = self.streams.route(head)
            if self.tables:
                # Under the base, a cell can only come to rest at its stream's stage.
                channel = self.streams.channel
                sealed = self.tables.are_below_base(channel.cell, head) & (self._routed.slope == 0)
                self._routed.slope[sealed] = channel.conductance[sealed]
            self.streams.add_to(linear, self._routed)
            if self._makeup is not None:
                makeup = self._makeup @ self.streams.shortfall(self._routed)
                residual -= makeup
        if self.tables:
            self.tables.add_to(linear, head, makeup)
        if self.adrift.any():
            linear.local += _ADRIFT * self._diagonal(linear)
        holding, residual[self.held] = -residual[self.held], 0
        return linear, holding

    def _diagonal(self, linear: Linear) -> Floats:
        return self.network.stiffness_diagonal + self._storing + linear.local + linear.coupled

    def _correction(self, linear: Linear, head: Floats) -> Floats:
        tie = linear.local + linear.lumped
        tied = np.flatnonzero(tie)
        edges = self.tables.slopes.symmetric if self.tables else None
        self.solver.prepare(self.rate, [(tied, tie[tied])], self.held, edges)
        makeup = self._makeup
        if makeup is not None and self.tables:
            share = self.tables.delivered(head)
            makeup = makeup.copy()
            makeup.data *= np.repeat(share, np.diff(makeup.indptr))
        apply = partial(self._outflow, linear, makeup)
        guess = self.solver.precondition
        return conjugate_residuals(apply, guess, linear.residual, _REDUCTION, self._space)

    def _outflow(self, linear: Linear, makeup: Floats | None, change: Floats) -> Floats:
        """The Jacobian: what a small change of the heads takes from each cell."""
        net = self.solver.imbalance(change, self._nothing, self.rate, self._nothing)
        if self.tables:
            self.tables.respond(change, net)
        if self.streams and self._routed:
            loss = self.streams.respond(self._routed, change)
            np.add.at(net, self.streams.cells, loss[self.streams.reaches])
            if makeup is not None:
                net += makeup @ loss[self.streams.diversions]
        net[self.held] = 0
        return np.subtract(linear.local * change, net, out=net)

    def _advance(self, linear: Linear, head: Floats, change: Floats, settling: bool) -> Floats:
        own = self._lateral + linear.local + linear.coupled
        own[self.held] = np.inf
        trial = Trial(
            head, head + change, own, self.network.vertical.ravel(), self.network.shape[1]
        )
        if self.tables:
            self.tables.hold_back(trial)
        for law in self.laws:
            enter(trial, law.cells, law.ramp())
        if settling and self.streams and self._routed:
            self.streams.settle(self._routed, change, trial)
        return self._bounded(trial.new)

    def _bounded(self, head: Floats) -> Floats:
        head = self.holding(head)
        if self.tables:
            self.tables.keep_above_base(head)
        return head

    def _solution(self, head: Floats, holding: Floats, iterations: int) -> Solution:
        flows = {id(law): law.exchange(head[law.cells])[0] for law in self.laws}
        release, shortfall = self.release(head), np.empty(0)
        if self.streams and self._routed:
            reaches = [term for term in self.terms if isinstance(term, Reaches)]
            ends = np.cumsum([len(term.cells) for term in reaches])
            losses = np.split(self._routed.loss[self.streams.reaches], ends)
            flows |= dict(zip(map(id, reaches), losses, strict=False))
            shortfall = self.streams.shortfall(self._routed)
        flows |= {id(flux): flux.wanted(shortfall) for flux in self.fluxes}
        if self.tables:
            release[self.tables.cells] = self.tables.release(head[self.tables.cells])
            share = self.tables.delivered(head)
            for flux in self.fluxes:
                wanted = flows[id(flux)]
                flows[id(flux)] = np.where(wanted < 0, wanted * share[flux.cells], wanted)
        every = [*self.flows(flows, holding), release]
        return Solution(head, every, iterations, self._routed, shortfall)
