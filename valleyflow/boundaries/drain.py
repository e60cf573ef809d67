"""type = "drain": water leaves while the head is above an elevation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from valleyflow.boundaries.base import ELEVATION, Extent, Fields, Means, Rules
from valleyflow.boundaries.leaky import LeakyBoundary, conductance_of
from valleyflow.boundaries.transfers import AQUIFER, OUTSIDE, outflow_of
from valleyflow.case.keys.land import Label
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Weighted
from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.solution import Solution
from valleyflow.fem.terms import CellTerm, Law, Ramp
from valleyflow.fem.traced_process import Balance, Handover, Receive, TracedProcess
from valleyflow.fem.tracing import Traced, by_entry


@dataclass(eq=False)
class DrainLaw(Law):
    """Q = -C max(h - elevation, 0)."""

    elevation: Floats

    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        """Return Q and -dQ/dh."""
        running = self.conductance * (head >= self.elevation)
        return running * (self.elevation - head), running

    def idle_below(self) -> Floats:
        """Return the elevation, or infinity where there is no conductance."""
        return np.where(self.conductance > 0, self.elevation, np.inf)

    def ramp(self) -> Ramp:
        """Return the heads above the drain."""
        return Ramp(self.conductance, self.elevation, np.inf)


class DrainDischarge(TracedProcess):
    """Hands on what one boundary's `laws` take at each site, from all their layers."""

    def __init__(self, laws: list[DrainLaw]) -> None:
        self.laws = laws
        self.cells = np.concatenate([law.cells for law in laws])

    def balance(self, head: Traced, receive: Receive) -> Balance:
        """Return the discharge as a transfer, and no flow, since the laws themselves take it."""
        by_layer = zip(self.laws, np.split(head.value, len(self.laws)), strict=True)
        rate, slope = np.hstack([law.exchange(own) for law, own in by_layer])
        sites = len(self.laws[0].cells)
        taken = by_entry(-rate, (head, slope)).sum_by(np.arange(len(head)) % sites, sites)
        transfers = {outflow_of(self.laws[0].component): Handover(AQUIFER, OUTSIDE, taken)}
        nothing = np.zeros(len(head))
        return Balance(Traced(nothing), nothing, nothing, transfers)

    def report(self, solution: Solution) -> None:
        """Add nothing."""


class Drain(LeakyBoundary):
    """Tile drains, ditches or a seepage area at an `elevation`. Its water may go `to` others."""

    type: Literal["drain"]
    elevation: AnyValue = None
    to: Label | None = None

    def rules(self, dimension: int) -> Rules:
        """Read the resistance and the elevation."""
        return super().rules(dimension) | {"elevation": ELEVATION}

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Weight the elevation by the conductance, so that the mean flow of a step is right."""
        conductance = conductance_of(values, extent.measure)
        return {"conductance": conductance, "elevation": Weighted(values["elevation"], conductance)}

    def terms(self, cells: Integers, mean: Means) -> list[CellTerm]:
        """Return the law."""
        return [DrainLaw(cells, mean["conductance"], mean["elevation"])]
