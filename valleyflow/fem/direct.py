"""SciPy's direct solver: quick for small models, and the check on the multigrid solver."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from valleyflow.arrays import Floats, Integers
from valleyflow.fem.assembly import Network
from valleyflow.fem.linear import Correction


class DirectSolver:
    def __init__(self, network: Network) -> None:
        self._differences, self._conductances = network.links()
        weighted = sparse.diags_array(self._conductances) @ self._differences
        self._stiffness = (self._differences.T @ weighted).tocsr()
        self._factored: tuple[Floats, Integers, Any] | None = None
        self._storage = network.storage.ravel()
        self.cycles = 0

    def imbalance(self, head: Floats, start: Floats, rate: float, source: Floats) -> Floats:
        outflow = self._differences.T @ (self._conductances * (self._differences @ head))
        return source + rate * self._storage * (start - head) - outflow

    def solve(
        self,
        rate: float,
        ties: list[tuple[Integers, Floats]],
        residual: Floats,
        held: Integers,
        enough: float,
    ) -> Correction:
        diagonal = rate * self._storage
        for cells, conductance in ties:
            np.add.at(diagonal, cells, conductance)
        free = np.delete(np.arange(len(diagonal)), held)
        known = self._factored
        if not (known and np.array_equal(known[0], diagonal) and np.array_equal(known[1], free)):
            matrix = (self._stiffness + sparse.diags_array(diagonal))[free][:, free]
            options = {"SymmetricMode": True}
            factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
            known = self._factored = (diagonal, free, factors)
        change = np.zeros_like(residual)
        change[free] = known[2].solve(residual[free])
        return Correction(change, float(residual @ change), 0.0)
