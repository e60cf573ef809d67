"""What Newton's method asks of a linear solver. Vectors have one entry for each cell."""

from typing import NamedTuple, Protocol

from valleyflow.common.arrays import Floats, Integers


class Correction(NamedTuple):
    """A change of heads, its product with the residual, and the error likely left in it."""

    change: Floats
    energy: float
    error: float


class LinearSolver(Protocol):
    """Holds the stiffness matrix K and the storage S of a network. `rate` is 1 / dt."""

    cycles: int

    def imbalance(self, head: Floats, start: Floats, rate: float, source: Floats) -> Floats:
        """source + rate S (start - head) - K head."""

    def prepare(
        self,
        rate: float,
        ties: list[tuple[Integers, Floats]],
        held: Integers,
        convertible: Floats | None = None,
    ) -> None:
        """Take on A = K + rate S + ties, for solutions that are zero in the `held` cells.

        `ties` pairs cells with conductances for the diagonal. `convertible` adds conductances on
        the edges of those layers.
        """

    def solve(self, residual: Floats, enough: float) -> Correction:
        """Roughly the x of A x = residual. An error of `enough` will do."""

    def precondition(self, residual: Floats) -> Floats:
        """The cheapest useful guess at that x."""
