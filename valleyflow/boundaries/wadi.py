"""type = "wadi": a channel whose stage is given, and which drains the aquifer while it is dry."""

from typing import ClassVar, Literal

import numpy as np

from valleyflow.boundaries.base import ELEVATION, Extent, Fields, Means, Rules
from valleyflow.boundaries.drain import DrainLaw
from valleyflow.boundaries.leaky import conductance_of
from valleyflow.boundaries.river import GivenStage
from valleyflow.case.values import Weighted, derive
from valleyflow.common.arrays import Integers
from valleyflow.fem.terms import CellTerm


class Wadi(GivenStage):
    """A river while its stage is above its bed, and otherwise a drain at its bed."""

    is_wet: ClassVar[np.ufunc] = np.greater

    type: Literal["wadi"]

    def rules(self, dimension: int) -> Rules:
        """Read what a river does. The bed is required."""
        return super().rules(dimension) | {"bed": ELEVATION}

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Add the conductance and the bed for the dry time."""
        draining = conductance_of(values, extent.measure, derive(np.logical_not, self.wet(values)))
        dry = {"draining": draining, "dry_bed": Weighted(values["bed"], draining)}
        return super().prepare(values, extent) | dry

    def terms(self, cells: Integers, mean: Means) -> list[CellTerm]:
        """Return a river's law for the wet part of the step, and a drain's for any dry part."""
        terms = super().terms(cells, mean)
        if mean["draining"].any():
            terms.append(DrainLaw(cells, mean["draining"], mean["dry_bed"]))
        return terms
