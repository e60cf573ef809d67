"""The one protocol through which head-dependent flows enter Newton's method.

R(h) is the net inflow to each cell at the heads h. A process adds its flows to R and their
derivatives to the Jacobian dR/dh. The Jacobian is never assembled: it is only applied to vectors.

Processes are linearised in the order of their list. One may pass water to a later one through the
table of transfers. The Jacobian is applied in the same order, and its transpose in reverse.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.solution import Solution, State, Transfers

if TYPE_CHECKING:
    from valleyflow.fem.step_limiter import NewtonStep

# By the name of a transfer: a small change in its rates, or for the transpose a weight on them.
TransferVectors = dict[str, Floats]


@dataclass
class Linearisation:
    """The flow equations at some heads. Each vector has an entry for each cell.

    `inflow` is R, in length^3 / time. The others are conductances: how fast a cell's inflow falls
    as its own head rises. `local` is the part that involves no other cell, which Newton's method
    applies itself. `coupled` is the rest, which the processes apply, and which here only scales the
    steps. The preconditioner takes `lumped` in place of `coupled`, together with any
    `edge_conductances` of the varying layers, shaped (edges, varying layers).

    Unless the Jacobian must be `exact`, a process may change it where that helps Newton's method.
    """

    inflow: Floats
    local: Floats
    coupled: Floats
    lumped: Floats
    transfers: Transfers
    exact: bool
    edge_conductances: Floats | None = None


class Term:
    """Anything that adds water to cells or takes it from them during one step."""

    def anchors(self) -> tuple[Integers, Floats]:
        """Return the cells that are tied to an outside level, and how low each can be drawn."""
        return np.empty(0, int), np.empty(0)


class Process(Term):
    """A term whose flows depend on the heads. All methods refer to its last linearisation."""

    def begin(self, start: State, storage_rate: float) -> None:
        """Take note of the state at the start of a step, and of 1 / its duration (0 if steady)."""

    @abstractmethod
    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Add the flows at these heads, their slopes and any transfers to the equations."""

    def apply_jacobian(self, change: Floats, inflow: Floats, transfers: TransferVectors) -> None:
        """Add to `inflow` the effect of a small `change` of the heads, beyond the local slopes.

        The changes in earlier processes' transfers are in `transfers`. Put this one's there too.
        """

    def apply_transpose(self, weight: Floats, result: Floats, transfers: TransferVectors) -> None:
        """Add to `result` the transpose of `apply_jacobian`, applied to a `weight` on each inflow.

        The weights that later processes put on this one's transfers are in `transfers`.
        """

    def limit_step(self, step: "NewtonStep") -> None:
        """Hold back the new heads of a Newton step where the linearisation misleads."""

    def bound(self, head: Floats) -> None:
        """Move heads, in place, into the range in which a solution must lie."""

    @abstractmethod
    def report(self, solution: Solution) -> None:
        """Add the named flows at the solution's heads, and any state to carry to the next step."""
