"""Given flows as a process, for when the heads have a say in what is withdrawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from valleyflow.aquifer.convertible import ConvertibleLayers
from valleyflow.common.arrays import Floats
from valleyflow.fem.process import Linearisation, Process, TransferVectors
from valleyflow.fem.solution import Solution
from valleyflow.fem.terms import GivenFlow

if TYPE_CHECKING:
    from valleyflow.fem.step_limiter import NewtonStep

# The share of a convertible layer, at its bottom, within which withdrawals are cut back.
CUTBACK = 0.05


class Withdrawals(Process):
    """Given flows that make up for the shortfall of a transfer, or whose cells may run dry.

    A convertible cell gives x (2 - x) of what is withdrawn from it, where x is the saturated share
    of the lowest twentieth of its layer. `size` is the number of cells in the model.
    """

    def __init__(
        self, given: Sequence[GivenFlow], layers: ConvertibleLayers | None, size: int
    ) -> None:
        self.given = given
        self.layers = layers
        self._source, self._withdrawn = np.zeros((2, size))
        self._share = np.ones(size)
        self._makeup: dict[str, sparse.csr_array] = {}
        for term in given:
            np.add.at(self._source, term.cells, term.rate)
            np.subtract.at(self._withdrawn, term.cells, np.minimum(term.rate, 0))
            for name, matrix in term.makeup.items():
                in_cells = sparse.eye_array(size, format="csc")[:, term.cells] @ matrix
                self._makeup[name] = (in_cells + self._makeup.get(name, 0)).tocsr()

    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Add the given flows, less what dry cells cannot give, and the slope of that cut."""
        wanted = self._withdrawn
        equations.inflow += self._source
        for name, matrix in self._makeup.items():
            makeup = matrix @ equations.transfers[name].shortfall
            equations.inflow -= makeup
            wanted = wanted + makeup
        if (layers := self.layers) is None:
            return
        wanted = layers.take(wanted)
        height = layers.take(head) - layers.bottom
        cutback_depth = CUTBACK * layers.thickness
        lacking = 1 - np.clip(height / cutback_depth, 0, 1)
        self._mean_slope = wanted / cutback_depth
        layers.by_node(self._share)[:, layers.columns] = 1 - lacking**2
        layers.add_to(equations.inflow, wanted * lacking**2)
        layers.add_to(equations.local, 2 * self._mean_slope * lacking * (height >= 0))

    def apply_jacobian(self, change: Floats, inflow: Floats, transfers: TransferVectors) -> None:
        """Add the pumping that is saved when a transfer brings more."""
        for name, matrix in self._makeup.items():
            inflow += self._share * (matrix @ transfers[name])

    def apply_transpose(self, weight: Floats, result: Floats, transfers: TransferVectors) -> None:
        """Put on each transfer the weight of the pumping that it saves."""
        for name, matrix in self._makeup.items():
            transfers[name] = transfers.get(name, 0) + (self._share * weight) @ matrix

    def limit_step(self, step: "NewtonStep") -> None:
        """Stop the heads that enter the range in which withdrawals are cut back."""
        if (layers := self.layers) is not None:
            bottom = layers.bottom.ravel()
            top = bottom + CUTBACK * layers.thickness.ravel()
            step.stop_on_ramp(layers.cells.ravel(), self._mean_slope.ravel(), bottom, top)

    def report(self, solution: Solution) -> None:
        """Add each given flow, as it was requested and as it was delivered."""
        solution.flows.extend(
            term.delivered(solution.transfers, self._share) for term in self.given
        )
