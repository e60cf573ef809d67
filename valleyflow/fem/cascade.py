"""Processes that pass water to each other both ways, as streams and lakes do."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import RunError
from valleyflow.fem.process import Linearisation, Process, TransferVectors
from valleyflow.fem.solution import Solution, State, Transfers
from valleyflow.fem.step import anchors_of

if TYPE_CHECKING:
    from valleyflow.fem.step_limiter import NewtonStep

_MOST_PASSES = 200
_SETTLED = 1e-12
# Newton's method does well enough with a Jacobian that follows the water for so many passes.
_ROUGH_PASSES = 3


class Cascade(Process):
    """Some `members`, which are gone through in turn until the transfers between them settle.

    Each takes a transfer that has not been given yet as zero. Water mostly runs downhill, so each
    pass takes it through one more lake or field, and a few are enough.
    """

    def __init__(self, members: Sequence[Process]) -> None:
        self.members = members

    def anchors(self) -> tuple[Integers, Floats]:
        """Return those of all the members."""
        return anchors_of(self.members)

    def begin(self, start: State, storage_rate: float) -> None:
        """Begin the step in each member."""
        for member in self.members:
            member.begin(start, storage_rate)

    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Add the flows of the last pass."""
        for passes in range(1, _MOST_PASSES):
            before = dict(equations.transfers)
            inflow, local, coupled, lumped = np.zeros((4, len(head)))
            own = Linearisation(
                inflow, local, coupled, lumped, equations.transfers, equations.exact
            )
            for member in self.members:
                member.linearise(head, own)
            unsettled = _unsettled(before, equations.transfers)
            if not unsettled:
                self._passes = passes if equations.exact else min(passes - 1, _ROUGH_PASSES) or 1
                break
        else:
            raise RunError(
                f"Water goes round in a loop by way of '{unsettled[0]}', and its flow never "
                "settles. Check where the lakes, drains and diversions send their water."
            )
        equations.inflow += inflow
        equations.local += local
        equations.coupled += coupled
        equations.lumped += lumped

    def apply_jacobian(self, change: Floats, inflow: Floats, transfers: TransferVectors) -> None:
        """Add the change in the flows of the last pass."""
        unused = np.zeros(len(inflow))
        for target in [unused] * (self._passes - 1) + [inflow]:
            for member in self.members:
                member.apply_jacobian(change, target, transfers)

    def apply_transpose(self, weight: Floats, result: Floats, transfers: TransferVectors) -> None:
        """Add the transpose. Each member takes the weights on its transfers out of the table."""
        for on_flows in [weight] + [np.zeros(len(weight))] * (self._passes - 1):
            for member in reversed(self.members):
                member.apply_transpose(on_flows, result, transfers)

    def limit_step(self, step: "NewtonStep") -> None:
        """Let each member limit the step."""
        for member in reversed(self.members):
            member.limit_step(step)

    def report(self, solution: Solution) -> None:
        """Add what each member reports."""
        for member in self.members:
            member.report(solution)


def _unsettled(before: Transfers, after: Transfers) -> list[str]:
    """Return the names of the transfers that are new, or have changed."""
    return [
        name
        for name, new in after.items()
        if name not in before
        or (np.abs(new.rate - before[name].rate) > _SETTLED * np.abs(new.rate).sum()).any()
    ]
