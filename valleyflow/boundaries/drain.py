"""type = "drain": water leaves while the head is above an elevation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from valleyflow.boundaries.base import ELEVATION, Extent, Fields, Means, Rules
from valleyflow.boundaries.leaky import LeakyBoundary, conductance_of
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Weighted
from valleyflow.common.arrays import Floats, Integers
from valleyflow.fem.terms import CellTerm, Law, Ramp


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


class Drain(LeakyBoundary):
    """Tile drains, ditches or a seepage area at an `elevation`."""

    type: Literal["drain"]
    elevation: AnyValue = None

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
