"""The interface between Newton's method and a linear solver.

Vectors have one entry for each cell, numbered as node * layers + layer.
"""

from typing import NamedTuple, Protocol

from valleyflow.common.arrays import Floats, Integers


class Correction(NamedTuple):
    """The solution of one linear system.

    `change` is the change of each head, and `energy` its dot product with the residual. `error`
    estimates the largest error left in any head.
    """

    change: Floats
    energy: float
    error: float


class LinearSolver(Protocol):
    """A solver that holds the stiffness matrix K and the storage S of a FlowMatrix.

    `rate` is always 1 / dt. `cycles` counts the multigrid cycles done so far.
    """

    cycles: int

    def imbalance(self, head: Floats, start: Floats, rate: float, source: Floats) -> Floats:
        """Return the net inflow to each cell: source + rate S (start - head) - K head."""

    def prepare(
        self,
        rate: float,
        ties: list[tuple[Integers, Floats]],
        held: Integers,
        varying_conductance: Floats | None = None,
        is_similar: bool = False,
    ) -> None:
        """Set the matrix to A = K + rate S + ties, for solutions that are zero in `held` cells.

        `ties` holds pairs of cells and the conductances to add to their diagonal entries.
        `varying_conductance` gives the present horizontal conductances of the FlowMatrix's
        `varying_layers`, shaped (edges, varying layers). They are added to K. If it
        `is_similar` to the last that was not, a preconditioner may keep what it made of that one.
        """

    def solve(self, residual: Floats, tolerance: float) -> Correction:
        """Solve A x = residual approximately.

        The solver may stop once the estimated error in the heads is within `tolerance`, or sooner
        if it has reduced the error well. The result says how much error is left.
        """

    def precondition(self, residual: Floats) -> Floats:
        """Return the cheapest useful approximation to the x of A x = residual."""
