"""Conjugate gradients, preconditioned by a multigrid V-cycle, in single precision.

Only the horizontal is coarsened, so every level has the same layers as the finest, and a change of
step length or of boundary conductances touches nothing but the columns' tridiagonal blocks. The
caller corrects in double precision, which is why a rough solution in single precision is enough.
"""

from itertools import pairwise

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.threads import Plan, even_bounds
from valleyflow.fem.flow_matrix import FlowMatrix
from valleyflow.fem.solvers import kernels
from valleyflow.fem.solvers.hierarchy import Level, build_hierarchy, exact_links, padded
from valleyflow.fem.solvers.kernels import BACKWARD, FACTOR, FORWARD, PROLONG, RESTRICT, STORAGE
from valleyflow.fem.solvers.linear import Correction

_REDUCTION = 0.2
_MAX_CYCLES = 60
_HELD_STIFFENING = 1e6


class _Plans:
    """The tasks of each kernel. `sweep` and `rows` cover the finest level alone."""

    def __init__(self, levels: list[Level]) -> None:
        finest = levels[0]
        self.cycle = _v_cycle(levels)
        self.sweep = Plan((FORWARD, finest.parts), (FORWARD, finest.seam))
        self.rows = Plan((STORAGE, finest.even))
        self.restrict = Plan(*((RESTRICT, level.even) for level in levels[1:]))
        self.factor = Plan((FACTOR, even_bounds(0, levels[-1].seam[1], len(self.rows))))


def _v_cycle(levels: list[Level]) -> Plan:
    down = []
    up: list[tuple[int, Integers]] = []
    for fine, coarse in pairwise(levels):
        down += [(FORWARD, fine.parts), (FORWARD, fine.seam), (RESTRICT, coarse.even)]
        up = [(PROLONG, fine.even), (BACKWARD, fine.seam), (BACKWARD, fine.parts), *up]
    return Plan(*down, (FORWARD, levels[-1].even), *up)


class MultigridSolver:
    """A LinearSolver for large models, whose coarse levels are built once.

    `_position` is the row of each of the mesh's nodes.
    """

    def __init__(self, matrix: FlowMatrix) -> None:
        nodes, layers = matrix.shape
        width = layers if layers <= 2 else (layers + 3) // 4 * 4
        self.cycles = 0
        self._matrix = matrix
        self._layers = (0,) * layers
        self._varying = tuple(matrix.varying_layers.astype(np.uint32))
        self._lanes = (0,) * width
        self._grids = grids = build_hierarchy(matrix, width)
        self._exact_links = exact_links(matrix)
        self._plans = _Plans(grids.levels)
        self._position = np.argsort(grids.order).astype(np.uint32)
        ties, *vectors = (np.zeros(grids.lateral.shape, np.float32) for _ in range(6))
        storage = padded([matrix.storage[grids.order]], width)
        self._diagonal = kernels.Diagonal(storage, grids.lateral, ties)
        self._columns = kernels.Columns(*vectors)
        self._direction = np.zeros((nodes, width), np.float32)
        self._solution = np.zeros((nodes, width), np.float32)
        self._sums = np.zeros((len(self._plans.cycle), width), np.float32)

    def imbalance(self, head: Floats, start: Floats, rate: float, source: Floats) -> Floats:
        """Return source + rate S (start - head) - K head, in double precision."""
        net = np.zeros_like(head)
        arrays = (self._grids.order, self._matrix.storage, head, start, source, net)
        self._plans.sweep.run(kernels.balance, self._layers, self._exact_links, arrays, rate)
        return net

    def prepare(
        self,
        rate: float,
        ties: list[tuple[Integers, Floats]],
        held: Integers,
        varying_conductance: Floats | None = None,
        is_similar: bool = False,
    ) -> None:
        """Set the matrix to A = K + rate S + ties on every level, and factorise its columns.

        Held cells get a very large tie on the finest level. The coarse levels see one that is only
        of the order of the conductances to their neighbours.
        """
        self._held = held
        grids = self._grids
        if varying_conductance is not None:
            self._set_conductances(varying_conductance, 1 if is_similar else len(grids.levels))
        arrays = grids.links.vertical, self._diagonal, self._columns, grids.restriction
        arguments = kernels.set_up, self._lanes, *arrays, rate
        self._plans.rows.run(*arguments)
        total = self._diagonal.ties.ravel()
        for cells, conductance in ties:
            np.add.at(total, self._slots(cells), conductance.astype(np.float32))
        slots = self._slots(held)
        vertical = grids.links.vertical[slots // len(self._lanes)].sum(axis=1)
        total[slots] += 4 * (grids.lateral.ravel()[slots] + vertical)
        self._plans.restrict.run(*arguments)
        total[slots] *= _HELD_STIFFENING
        self._plans.factor.run(*arguments)

    def solve(self, residual: Floats, tolerance: float) -> Correction:
        """Solve A x = residual approximately, by preconditioned conjugate gradients."""
        self._load_residual(residual)
        energy, error = self._conjugate_gradients(tolerance)
        return Correction(self._in_mesh_order(self._solution), energy, error)

    def precondition(self, residual: Floats) -> Floats:
        """Return the approximation to the x of A x = residual that one V-cycle gives."""
        self._load_residual(residual)
        self._cycle()
        return self._in_mesh_order(self._columns.x)

    def _slots(self, cells: Integers) -> Integers:
        """Return the places of some cells in the flattened rows."""
        node = cells // len(self._layers)
        return self._position[node] * len(self._lanes) + (cells - node * len(self._layers))

    def _set_conductances(self, conductance: Floats, levels: int) -> None:
        """Set the conductances of the varying layers on so many levels, from the finest."""
        grids = self._grids
        for level, galerkin in zip(grids.levels[:levels], grids.galerkin, strict=False):
            conductance = galerkin @ conductance
            rows = int(level.even[0]), int(level.even[-1])
            kernels.set_conductances(grids.links, grids.lateral, *rows, self._varying, conductance)

    def _load_residual(self, residual: Floats) -> None:
        arrays = residual.reshape(self._matrix.shape), self._grids.order, self._columns.b
        self._plans.rows.run(kernels.copy_rows, self._layers, *arrays)

    def _in_mesh_order(self, solution: np.ndarray) -> Floats:
        """Return a solution as the caller's vector of cells, with zero in the held ones."""
        by_node = np.empty(self._matrix.shape)
        self._plans.rows.run(kernels.copy_rows, self._layers, solution, self._position, by_node)
        change = by_node.ravel()
        change[self._held] = 0
        return change

    def _conjugate_gradients(self, tolerance: float) -> tuple[float, float]:
        """Solve into `_solution`, and return the energy b . x and the estimated error in x.

        The error is what the steps to come would add if they went on shrinking at the same rate.
        The iteration stops when that is within `tolerance`, or when a step gains little energy
        compared with those before it.
        """
        self._solution.fill(0)
        energy = error = last_gain = 0.0
        last_product = np.inf
        for _ in range(_MAX_CYCLES):
            self._cycle()
            product = float(self._sums[-len(self._plans.sweep) :].sum(dtype=float))
            if product <= 0:
                return energy, 0.0
            length = product / self._next_direction(product / last_product)
            largest = self._advance(length)
            gain = length * product
            shrinking = np.clip(np.sqrt(gain / last_gain), 0.33, 0.95) if last_gain else 0.8
            error = length * largest * shrinking / (1 - shrinking)
            energy += gain
            last_product = product
            last_gain = gain
            # Near the tolerance, one more cycle is cheaper than another of the caller's iterations.
            if not error > tolerance or (gain < _REDUCTION**2 * energy and error > 8 * tolerance):
                break
        return energy, error

    def _next_direction(self, beta: float) -> float:
        """Set the search direction p, and return p . A p."""
        plan = self._plans.sweep
        vectors = self._diagonal.ties, self._columns.x, self._direction, self._columns.r
        plan.run(kernels.next_direction, self._lanes, self._grids.links, vectors, beta, self._sums)
        return self._sums[: len(plan)].sum(dtype=float)

    def _advance(self, length: float) -> float:
        """Step along the search direction, and return its largest entry."""
        plan = self._plans.rows
        vectors = self._direction, self._columns.r, self._solution, self._columns.b
        plan.run(kernels.advance, self._lanes, vectors, length, self._sums)
        return float(self._sums[: len(plan)].max())

    def _cycle(self) -> None:
        """Do one V-cycle for the finest level's b."""
        grids = self._grids
        arrays = grids.links, self._columns, grids.restriction, grids.prolongation, self._sums
        self._plans.cycle.run(kernels.cycle, self._lanes, *arrays)
        self.cycles += 1
