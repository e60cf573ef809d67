"""type = "general_head": exchange with a distant head, through a resistance."""

from dataclasses import dataclass
from typing import Literal

from valleyflow.boundaries.base import ELEVATION, Extent, Fields, Means, Rules
from valleyflow.boundaries.leaky import LeakyBoundary, conductance_of
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Weighted
from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.terms import CellTerm, Law


@dataclass(eq=False)
class GeneralHeadLaw(Law):
    """Q = C (head - h)."""

    head: Floats

    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        """Return Q and -dQ/dh."""
        return self.conductance * (self.head - head), self.conductance


class GeneralHead(LeakyBoundary):
    """A boundary whose flow is proportional to the difference from its `head`."""

    type: Literal["general_head"]
    head: AnyValue = None

    def rules(self, dimension: int) -> Rules:
        """Read the resistance and the head."""
        return super().rules(dimension) | {"head": ELEVATION}

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Weight the head by the conductance, so that the mean flow of a step is right."""
        conductance = conductance_of(values, extent.measure)
        return {"conductance": conductance, "head": Weighted(values["head"], conductance)}

    def terms(self, cells: Integers, mean: Means) -> list[CellTerm]:
        """Return the law."""
        return [GeneralHeadLaw(cells, mean["conductance"], mean["head"])]
