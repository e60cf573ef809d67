"""SciPy's direct solver: quick for small models, and the check on the multigrid solver."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.flow_matrix import FlowMatrix, incidence
from valleyflow.fem.solvers.linear import Correction


class DirectSolver:
    def __init__(self, network: FlowMatrix) -> None:
        self._differences, self._conductances = network.links()
        weighted = sparse.diags_array(self._conductances) @ self._differences
        self._stiffness = (self._differences.T @ weighted).tocsr()
        self._factored: tuple[Floats, Integers, Any] | None = None
        self._network, self._storage = network, network.storage.ravel()
        self.cycles = 0

    def imbalance(self, head: Floats, start: Floats, rate: float, source: Floats) -> Floats:
        outflow = self._differences.T @ (self._conductances * (self._differences @ head))
        return source + rate * self._storage * (start - head) - outflow

    def prepare(
        self,
        rate: float,
        ties: list[tuple[Integers, Floats]],
        held: Integers,
        convertible: Floats | None = None,
    ) -> None:
        diagonal = rate * self._storage
        for cells, conductance in ties:
            np.add.at(diagonal, cells, conductance)
        free, known = np.delete(np.arange(len(diagonal)), held), self._factored
        same = known and np.array_equal(known[0], diagonal) and np.array_equal(known[1], free)
        if same and convertible is None:
            return
        matrix = self._stiffness + sparse.diags_array(diagonal)
        if convertible is not None:
            matrix += self._of_convertible(convertible)
        self._factored = (diagonal, free, _factors(matrix[free][:, free]))

    def solve(self, residual: Floats, enough: float) -> Correction:
        change = self.precondition(residual)
        return Correction(change, float(residual @ change), 0.0)

    def precondition(self, residual: Floats) -> Floats:
        assert self._factored is not None
        (_, free, factors), change = self._factored, np.zeros_like(residual)
        change[free] = factors.solve(residual[free])
        return change

    def _of_convertible(self, conductance: Floats) -> sparse.csr_array:
        network = self._network
        cells = network.edges[:, None] * network.shape[1] + network.varying_layers[:, None]
        across = incidence(cells.reshape(-1, 2), len(self._storage))
        return across.T @ sparse.diags_array(conductance.ravel()) @ across


def _factors(matrix: sparse.csr_array) -> Any:
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options)
    except RuntimeError:  # Dry cells have cut some wet ones off from every boundary.
        ties = 1e-9 * (matrix.diagonal() + matrix.diagonal().mean())
        return splu((matrix + sparse.diags_array(ties)).tocsc(), "MMD_AT_PLUS_A", **options)
