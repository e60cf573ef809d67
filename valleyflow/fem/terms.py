"""The three simple terms of the flow equations: a given flow, a fixed head, and a law.

Q is the flow into the aquifer (length^3 / time), and h its head. Each parameter of a term is an
array with one entry for each of the term's cells, or a single entry for all.
"""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.process import Linearisation, Process, Term
from valleyflow.fem.solution import Flow, Role, Solution, Transfers
from valleyflow.mesh.footprint import Footprint

if TYPE_CHECKING:
    from valleyflow.fem.step_limiter import NewtonStep


@dataclass(eq=False)
class CellTerm(Term):
    """A term of one `component` of the budget, on listed `cells`. A cell may be listed twice."""

    cells: Integers
    _: KW_ONLY
    component: str = ""
    footprint: Footprint | None = None

    def flow(self, role: Role, rate: Floats) -> Flow:
        """Return a rate for each cell as this term's named flow."""
        return Flow(self.component, role, self.cells, rate, footprint=self.footprint)


@dataclass(eq=False)
class GivenFlow(CellTerm):
    """Q = rate - M s, where s is the shortfall of a transfer that pumping makes up for.

    `makeup` has the matrix M, shaped (cells, places of the transfer), under the transfer's name.
    """

    rate: Floats
    makeup: dict[str, sparse.csr_array] = field(default_factory=dict)

    def requested(self, transfers: Transfers) -> Floats:
        """Return Q for each cell, before any cut for a cell that runs dry."""
        rate = self.rate
        for name, matrix in self.makeup.items():
            rate = rate - matrix @ transfers[name].shortfall
        return rate

    def delivered(self, transfers: Transfers, share: Floats | None = None) -> Flow:
        """Return the flow if each cell of the model gives only a `share` of its withdrawals."""
        requested = rate = self.requested(transfers)
        if share is not None:
            rate = np.where(requested < 0, requested * share[self.cells], requested)
        intensity = self.intensity(transfers)
        return Flow(
            self.component, Role.GIVEN, self.cells, rate, requested, self.footprint, intensity
        )

    def intensity(self, transfers: Transfers) -> Floats | None:
        """Return the relative rate on each site of the footprint, if the cells do not tell it."""
        return None


@dataclass(eq=False)
class HeldHead(CellTerm):
    """Q is whatever holds h at `head`. Where that is NaN, nothing is held and Q is zero."""

    head: Floats

    def anchors(self) -> tuple[Integers, Floats]:
        """Return the cells that are held, and their heads."""
        held = ~np.isnan(self.head)
        return self.cells[held], self.head[held]


def hold_each_cell_once(terms: Iterable[Term]) -> None:
    """Leave each cell that several fixed heads reach to the first of them."""
    held = np.empty(0, int)
    for term in terms:
        if isinstance(term, HeldHead):
            acting = np.flatnonzero(~np.isnan(term.head))
            cells, first = np.unique(term.cells[acting], return_index=True)
            holding = acting[first[~np.isin(cells, held)]]
            term.head = np.where(np.isin(np.arange(len(term.cells)), holding), term.head, np.nan)
            held = np.append(held, cells)


class Ramp(NamedTuple):
    """The heads between which a flow changes, and by how much it falls for each unit of head."""

    conductance: Floats
    low: Floats | float
    high: Floats | float


@dataclass(eq=False)
class Law(CellTerm, Process):
    """A process in which each cell's Q depends on its own head alone, and never rises with it.

    A step that has no other kind of process is the minimum of a convex function, which is why it
    converges from any start. `conductance` is in length^2 / time.
    """

    conductance: Floats

    @abstractmethod
    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        """Return Q and -dQ/dh, given the head in each of the law's cells."""

    def ramp(self) -> Ramp:
        """Return the range of heads over which Q changes. By default it is unlimited."""
        return Ramp(self.conductance, -np.inf, np.inf)

    def idle_below(self) -> Floats | float:
        """Return the head below which Q is surely zero. By default there is none."""
        return -np.inf

    def take(self, entries: Integers) -> Self:
        """Return the same law on some of its entries."""
        if len(entries) == len(self.cells):
            return self
        parameters = {each.name: getattr(self, each.name) for each in fields(self)}
        by_entry = {k: v for k, v in parameters.items() if np.shape(v) == self.cells.shape}
        return replace(self, **{name: values[entries] for name, values in by_entry.items()})

    def anchors(self) -> tuple[Integers, Floats]:
        """Return the cells that have any conductance, and the foot of the ramp in each."""
        acting = np.broadcast_to(self.conductance > 0, self.cells.shape)
        return self.cells[acting], np.broadcast_to(self.ramp().low, acting.shape)[acting]

    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Add Q and its slope, which is wholly local."""
        rate, slope = self.exchange(head[self.cells])
        np.add.at(equations.inflow, self.cells, rate)
        np.add.at(equations.local, self.cells, slope)

    def limit_step(self, step: "NewtonStep") -> None:
        """Stop on the ramp the heads that step onto it or across it."""
        step.stop_on_ramp(self.cells, *self.ramp())

    def report(self, solution: Solution) -> None:
        """Add Q at the solution's heads."""
        self.record(solution, self.exchange(solution.head[self.cells])[0])

    def record(self, solution: Solution, rate: Floats) -> None:
        """Do the same as `report`, when Q is already known."""
        solution.flows.append(self.flow(Role.HEAD_DEPENDENT, rate))
