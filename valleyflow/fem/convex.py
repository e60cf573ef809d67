"""A step with confined layers and no routed stream: the minimum of a convex function.

Newton's method with a line search finds it from any start.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.fem.step import NotConverged, Solution, Step, largest
from valleyflow.fem.terms import Law

# Overshooting speeds up the first iterations, but could go round in circles if it went on.
_BOLD = 5


class _Tangent(NamedTuple):
    """A law where it was last evaluated: the heads in its cells, its flows, and their slopes."""

    law: Law
    head: Floats
    flow: Floats
    conductance: Floats

    @classmethod
    def at(cls, law: Law, head: Floats) -> "_Tangent":
        return cls(law, head, *law.exchange(head))


class ConvexStep(Step):
    def solve(self, guess: Floats, tolerance: float, most_iterations: int) -> Solution:
        self.require_steady_state()
        head = self.holding(guess)
        tangents = [_Tangent.at(law, head[law.cells]) for law in self.laws]
        enough = 0.0
        for iteration in range(1, most_iterations + 1):
            residual, tangents = self._residual(head, tangents), self._anchored(tangents)
            residual[self.held] = 0
            ties = [(tangent.law.cells, tangent.conductance) for tangent in tangents]
            self.solver.prepare(self.rate, ties, self.held)
            change, energy, error = self.solver.solve(residual, enough)
            if not np.isfinite(energy):
                break
            slack = 0.5 if iteration <= _BOLD else 1e-3
            length, tangents, defect = self._search(tangents, change, energy, slack)
            head += change if length == 1 else length * change
            enough = tolerance
            if max(error, defect) <= tolerance and (length == 1 or largest(change) <= tolerance):
                solution = self._solution(head, tangents, iteration)
                if solution.is_balanced(change):
                    return solution
                enough = 0.0
        raise NotConverged(change, iteration)

    def solved_by(self, head: Floats, iterations: int) -> Solution:
        return self._solution(head, [_Tangent.at(t, head[t.cells]) for t in self.laws], iterations)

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
        tied = sum(self.sum_by_part(t.law.cells, t.conductance) for t in tangents)
        if not (loose := self.adrift & (tied == 0)).any():
            return tangents
        traces = (1e-3 * law.conductance * loose[self.part(law.cells)] for law in self.laws)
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
                defect = max(defect, largest(departure[bent] / stiffness))
            if not energy > 0 or -slack * energy <= slope < 0.8 * energy:
                return length, moved, defect
            low, high = (length, high) if slope > 0 else (low, length)
            tried, length = length, min((low + high) / 2, 4 * length)
        return tried, moved, defect

    def _solution(self, head: Floats, tangents: list[_Tangent], iterations: int) -> Solution:
        holding = -self._residual(head, tangents)[self.held] if len(self.held) else np.empty(0)
        flows = self.flows({id(tangent.law): tangent.flow for tangent in tangents}, holding)
        return Solution(head, [*flows, self.release(head)], iterations)
