"""SciPy's direct solver, which is quick for small models and a check on the multigrid solver."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.flow_matrix import FlowMatrix, incidence
from valleyflow.fem.solvers.linear import Correction


class DirectSolver:
    """A LinearSolver that uses a sparse LU factorisation."""

    def __init__(self, matrix: FlowMatrix) -> None:
        self._differences, self._conductances = matrix.links()
        weighted = sparse.diags_array(self._conductances) @ self._differences
        self._stiffness = (self._differences.T @ weighted).tocsr()
        self._factored: tuple[Floats, Integers, Any] | None = None
        self._matrix = matrix
        self._storage = matrix.storage.ravel()
        self.cycles = 0

    def imbalance(self, head: Floats, start: Floats, rate: float, source: Floats) -> Floats:
        """Return the net inflow to each cell: source + rate S (start - head) - K head."""
        outflow = self._differences.T @ (self._conductances * (self._differences @ head))
        return source + rate * self._storage * (start - head) - outflow

    def prepare(
        self,
        rate: float,
        ties: list[tuple[Integers, Floats]],
        held: Integers,
        varying_conductance: Floats | None = None,
        is_similar: bool = False,
    ) -> None:
        """Factorise A = K + rate S + ties without the `held` cells, unless it has not changed."""
        diagonal = rate * self._storage
        for cells, conductance in ties:
            np.add.at(diagonal, cells, conductance)
        free = np.delete(np.arange(len(diagonal)), held)
        if self._factored is not None and varying_conductance is None:
            last_diagonal, last_free, _ = self._factored
            if np.array_equal(last_diagonal, diagonal) and np.array_equal(last_free, free):
                return
        system = self._stiffness + sparse.diags_array(diagonal)
        if varying_conductance is not None:
            system += self._varying_stiffness(varying_conductance)
        self._factored = (diagonal, free, _factorise(system[free][:, free]))

    def solve(self, residual: Floats, tolerance: float) -> Correction:
        """Solve A x = residual exactly, whatever the tolerance."""
        change = self.precondition(residual)
        return Correction(change, float(residual @ change), 0.0)

    def precondition(self, residual: Floats) -> Floats:
        """Return the exact x of A x = residual, which is zero in the held cells."""
        assert self._factored is not None
        _, free, factors = self._factored
        change = np.zeros_like(residual)
        change[free] = factors.solve(residual[free])
        return change

    def _varying_stiffness(self, conductance: Floats) -> sparse.csr_array:
        """Return the stiffness matrix of the varying layers, for their edges' conductances."""
        matrix = self._matrix
        cells = matrix.edges[:, None] * matrix.shape[1] + matrix.varying_layers[:, None]
        across = incidence(cells.reshape(-1, 2), len(self._storage))
        return across.T @ sparse.diags_array(conductance.ravel()) @ across


def _factorise(matrix: sparse.csr_array) -> Any:
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options)
    except RuntimeError:  # Singular: cells that do not conduct cut others off from every boundary.
        ties = 1e-9 * (matrix.diagonal() + matrix.diagonal().mean())
        return splu((matrix + sparse.diags_array(ties)).tocsc(), "MMD_AT_PLUS_A", **options)
