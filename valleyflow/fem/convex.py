"""Newton's method for a step whose only processes are laws.

Its solution is the minimum of a convex function, so a line search finds it from any start.
"""

from typing import NamedTuple, cast

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.fem.solution import Solution
from valleyflow.fem.solvers.linear import Correction
from valleyflow.fem.step import NotConverged, Step, is_balanced, largest
from valleyflow.fem.terms import Law

# Overshooting speeds up the first iterations, but could go round in circles if it went on.
_OVERSHOOTING_ITERATIONS = 5


class _Tangent(NamedTuple):
    """A law where it was last evaluated: the heads in its cells, its flows, and their slopes."""

    law: Law
    head: Floats
    rate: Floats
    conductance: Floats


def _tangent(law: Law, head: Floats) -> _Tangent:
    return _Tangent(law, head, *law.exchange(head))


class ConvexStep(Step):
    """A step in which each flow depends on the head in its own cell alone."""

    def solve(self, guess: Floats, tolerance: float, most_iterations: int) -> Solution:
        """Iterate from a guess until the heads are right to `tolerance` and the budget closes."""
        self.require_steady_state()
        head = self.with_held_heads(guess)
        self._idle_below = [self._idle_levels(law) for law in self._laws]
        tangents = self._newly_active(head, head)
        linear_tolerance = 0.0
        for iteration in range(1, most_iterations + 1):
            tangents = self._with_a_fixed_level(tangents)
            change, energy, error = self._correction(head, tangents, linear_tolerance)
            if not np.isfinite(energy):
                break
            overshoot = 0.5 if iteration <= _OVERSHOOTING_ITERATIONS else 1e-3
            length, head, tangents, defect = self._line_search(
                head, tangents, change, energy, overshoot
            )
            linear_tolerance = tolerance
            if max(error, defect) <= tolerance and (length == 1 or largest(change) <= tolerance):
                solution = self.solution_at(head, iteration)
                if is_balanced(solution, change):
                    return solution
                linear_tolerance = 0.0
        raise NotConverged(change, iteration)

    def solution_at(self, head: Floats, iterations: int = 0) -> Solution:
        """Return the flows that go with some heads, such as those of a checkpoint."""
        tangents = [_tangent(law, head[law.cells]) for law in self._laws]
        holding = -self._net_inflow(head, tangents)[self.held] if len(self.held) else np.empty(0)
        solution = self.new_solution(head, holding, self.transfers, iterations)
        for tangent in tangents:
            tangent.law.record(solution, tangent.rate)
        return solution

    @property
    def _laws(self) -> list[Law]:
        return cast(list[Law], self.processes)

    def _idle_levels(self, law: Law) -> Floats:
        """A part with no fixed level needs all its drains, to give them a trace of conductance."""
        return np.full(
            len(law.cells), -np.inf if self.has_no_fixed_level.any() else law.idle_below()
        )

    def _newly_active(self, head: Floats, trial: Floats) -> list[_Tangent]:
        """Return the tangents at `head` of the entries that were idle, but act at `trial` heads.

        Most cells of a drain that covers the land are far below it, and so need no work.
        """
        tangents = []
        for law, levels in zip(self._laws, self._idle_below, strict=True):
            entries = np.flatnonzero(trial.take(law.cells) >= levels)
            if len(entries):
                levels[entries] = np.inf
                part = law.take(entries)
                tangents.append(_tangent(part, head[part.cells]))
        return tangents

    def _correction(self, head: Floats, tangents: list[_Tangent], tolerance: float) -> Correction:
        """Solve the equations with the laws replaced by their tangents."""
        ties = [(tangent.law.cells, tangent.conductance) for tangent in tangents]
        self.solver.prepare(self.storage_rate, ties, self.held)
        residual = self._net_inflow(head, tangents)
        residual[self.held] = 0
        return self.solver.solve(residual, tolerance)

    def _net_inflow(self, head: Floats, tangents: list[_Tangent]) -> Floats:
        inflow = self.matrix_inflow(head)
        for tangent in tangents:
            np.add.at(inflow, tangent.law.cells, tangent.rate)
        return inflow

    def _with_a_fixed_level(self, tangents: list[_Tangent]) -> list[_Tangent]:
        """With every drain dry the matrix is singular, so they get a trace of their conductance.

        That sends the heads in the right direction, and the line search finds how far.
        """
        if not self.has_no_fixed_level.any():
            return tangents
        tied = sum(self.sum_by_part(each.law.cells, each.conductance) for each in tangents)
        singular = self.has_no_fixed_level & (tied == 0)
        if not singular.any():
            return tangents

        def with_trace(tangent: _Tangent) -> _Tangent:
            trace = (
                1e-3 * tangent.law.conductance * singular[self.matrix.part_of(tangent.law.cells)]
            )
            return tangent._replace(conductance=tangent.conductance + trace)

        return list(map(with_trace, tangents))

    def _line_search(
        self,
        head: Floats,
        tangents: list[_Tangent],
        change: Floats,
        energy: float,
        overshoot: float,
    ) -> tuple[float, Floats, list[_Tangent], float]:
        """Find the length of step to about the minimum, or past it by no more than `overshoot`.

        Along the step the slope is (1 - length) energy, plus the work of the laws' departures
        from their tangents. Also returns the new heads and tangents, and how far those departures
        could move a head.
        """
        shortest = 0.0
        longest = np.inf
        following = 1.0
        for _ in range(60):
            length = following
            slope = (1 - length) * energy
            defect = 0.0
            moved = []
            trial = head + (change if length == 1 else length * change)
            tangents = tangents + self._newly_active(head, trial)
            for old in tangents:
                step = change[old.law.cells]
                new = _tangent(old.law, old.head + length * step)
                moved.append(new)
                departure = new.rate - old.rate + old.conductance * (new.head - old.head)
                slope += float(np.einsum("i,i", departure, step))
                bent = np.flatnonzero(departure != 0)
                stiffness = self.matrix.stiffness_diagonal[old.law.cells[bent]]
                defect = max(defect, largest(departure[bent] / stiffness))
            if not energy > 0 or -overshoot * energy <= slope < 0.8 * energy:
                break
            if slope > 0:
                shortest = length
            else:
                longest = length
            following = min((shortest + longest) / 2, 4 * length)
        return length, trial, moved, defect
