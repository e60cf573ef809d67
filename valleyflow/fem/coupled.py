"""Newton's method for a step with processes that couple cells.

The Jacobian is not symmetric. It is only ever applied, and its symmetric part preconditions it.
There is no convex function to search along, so each process limits the steps that mislead it.
"""

from functools import cached_property, partial

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.fem.process import Linearisation, TransferVectors
from valleyflow.fem.solution import Solution
from valleyflow.fem.solvers.krylov import conjugate_residuals, norm, workspace
from valleyflow.fem.step import NotConverged, Step, is_balanced, largest
from valleyflow.fem.step_limiter import UNDAMPED_ITERATIONS, NewtonStep

# Each linear solve reduces the residual to this share of itself.
_REDUCTION = 0.05
# This share of the diagonal keeps the matrix of a part with no fixed level from being singular.
_REGULARISATION = 1e-9
# The preconditioner's coarse levels are kept while conductances change by less than this share.
_SIMILAR = 0.05


class CoupledStep(Step):
    """A step with any list of processes."""

    _known_edges: Floats | None = None

    def solve(self, guess: Floats, tolerance: float, most_iterations: int) -> Solution:
        """Iterate from a guess until the heads are right to `tolerance` and the budget closes."""
        self.require_steady_state()
        head = self._bounded(guess)
        moved = np.zeros(len(head))
        damping = np.ones(len(head))
        space = workspace(len(head))
        equations, holding = self.linearise(head)
        for iteration in range(1, most_iterations + 1):
            residual = norm(equations.inflow)
            change = self._correction(equations, space)
            if not np.isfinite(residual):
                break
            if iteration > UNDAMPED_ITERATIONS:
                swinging = change * moved < -0.5 * moved**2
                damping = np.where(swinging, damping / 2, np.minimum(1.5 * damping, 1))
                change *= damping
            new = self._limited(equations, head, change, iteration)
            moved = new - head
            head = new
            equations, holding = self.linearise(head)
            # If the steps go on shrinking like the residual, those to come add up to this error.
            shrinking = np.clip(norm(equations.inflow) / (residual or 1), 0.1, 0.9)
            if largest(moved) * shrinking / (1 - shrinking) <= tolerance:
                solution = self._solution(head, equations, holding, iteration)
                defect = largest(equations.inflow / self._diagonal(equations))
                if defect <= tolerance and is_balanced(solution, moved):
                    return solution
        raise NotConverged(moved, iteration)

    def solution_at(self, head: Floats, iterations: int = 0) -> Solution:
        """Return the flows that go with some heads, such as those of a checkpoint."""
        return self._solution(head, *self.linearise(head), iterations)

    def linearise(self, head: Floats, exact: bool = False) -> tuple[Linearisation, Floats]:
        """Return the equations at these heads, and the flows that keep the held cells fixed."""
        local, coupled, lumped = np.zeros((3, len(head)))
        inflow = self.matrix_inflow(head)
        equations = Linearisation(inflow, local, coupled, lumped, dict(self.transfers), exact)
        for process in self.processes:
            process.linearise(head, equations)
        if self.has_no_fixed_level.any() and not exact:
            local += _REGULARISATION * self._diagonal(equations)
        holding = -inflow[self.held]
        inflow[self.held] = 0
        return equations, holding

    def apply_jacobian(self, equations: Linearisation, change: Floats) -> Floats:
        """Return -dR/dh times a `change` of the heads: the outflow that it causes from each cell.

        The `equations` must be the last that were linearised. Both vectors are zero in held cells.
        """
        inflow = self._matrix_response(change)
        transfers: TransferVectors = {}
        for process in self.processes:
            process.apply_jacobian(change, inflow, transfers)
        inflow[self.held] = 0
        return np.subtract(equations.local * change, inflow, out=inflow)

    def apply_transpose(self, equations: Linearisation, weight: Floats) -> Floats:
        """Return the transpose of `apply_jacobian` times a `weight` that is zero in held cells."""
        result = self._matrix_response(weight)
        transfers: TransferVectors = {}
        for process in reversed(self.processes):
            process.apply_transpose(weight, result, transfers)
        result[self.held] = 0
        return np.subtract(equations.local * weight, result, out=result)

    @cached_property
    def _zeros(self) -> Floats:
        return np.zeros(len(self.start))

    @cached_property
    def _storage_slope(self) -> Floats:
        return self.storage_rate * self.matrix.storage.ravel()

    def _matrix_response(self, change: Floats) -> Floats:
        return self.solver.imbalance(change, self._zeros, self.storage_rate, self._zeros)

    def _diagonal(self, equations: Linearisation) -> Floats:
        constant = self.matrix.stiffness_diagonal + self._storage_slope
        return constant + equations.local + equations.coupled

    def _correction(self, equations: Linearisation, space: Floats) -> Floats:
        """Solve the linearised equations loosely, for the change of the heads."""
        tie = equations.local + equations.lumped
        tied = np.flatnonzero(tie != 0)
        edges = equations.edge_conductances
        is_similar = self._is_similar(edges)
        self.solver.prepare(self.storage_rate, [(tied, tie[tied])], self.held, edges, is_similar)
        apply = partial(self.apply_jacobian, equations)
        precondition = self.solver.precondition
        return conjugate_residuals(apply, precondition, equations.inflow, _REDUCTION, space)

    def _is_similar(self, edges: Floats | None) -> bool:
        """Return whether conductances are near the last that were not, and else remember them."""
        known = self._known_edges
        if edges is None:
            return False
        if known is not None and np.abs(edges - known).sum() < _SIMILAR * known.sum():
            return True
        self._known_edges = edges.copy()
        return False

    def _limited(
        self, equations: Linearisation, head: Floats, change: Floats, iteration: int
    ) -> Floats:
        """Return the new heads. A process that feeds later ones has the last word on them."""
        own = self.matrix.lateral + self._storage_slope + equations.local + equations.coupled
        own[self.held] = np.inf
        vertical = self.matrix.vertical
        new = head + change
        step = NewtonStep(head, change, new, own, vertical.ravel(), vertical.shape[1], iteration)
        for process in reversed(self.processes):
            process.limit_step(step)
        return self._bounded(new)

    def _bounded(self, head: Floats) -> Floats:
        head = self.with_held_heads(head)
        for process in self.processes:
            process.bound(head)
        return head

    def _solution(
        self, head: Floats, equations: Linearisation, holding: Floats, iterations: int
    ) -> Solution:
        solution = self.new_solution(head, holding, equations.transfers, iterations)
        for process in self.processes:
            process.report(solution)
        return solution
