"""type = "river": a river, canal or pond whose stage is given."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from valleyflow.boundaries.base import ELEVATION, Extent, Fields, Means, Rules
from valleyflow.boundaries.leaky import LeakyBoundary, conductance_of
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Field, Rule, Static, Weighted, derive
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.units import LENGTH
from valleyflow.fem.terms import CellTerm, Law, Ramp

# The stage with which SACFEM2013's files mark a dry channel.
DRY_STAGE = -99
_NO_BED = Static(-np.inf)
# Levels within this share of their size are equal, since rasters store them as float32. Those
# near zero are taken to be differences of numbers as large as the second.
_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_SMALL_LEVEL = 50.0


@dataclass(eq=False)
class RiverLaw(Law):
    """Q = C (stage - max(h, bed)), with `infiltration_conductance` for C while h < stage."""

    infiltration_conductance: Floats
    stage: Floats
    bed: Floats

    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        """Return Q and -dQ/dh."""
        conductance = np.where(head < self.stage, self.infiltration_conductance, self.conductance)
        flow = conductance * (self.stage - np.maximum(head, self.bed))
        return flow, conductance * (head >= self.bed)

    def ramp(self) -> Ramp:
        """Return the heads above the bed."""
        return Ramp(self.infiltration_conductance, self.bed, np.inf)


class GivenStage(LeakyBoundary):
    """Surface water that is dry where its `stage` is blank, -99 or below its `bed`.

    A step that is partly dry is weighted by its wet time.
    """

    is_surface_water: ClassVar[bool] = True
    # Compares the depth of water with 0.
    is_wet: ClassVar[np.ufunc] = np.greater_equal

    stage: AnyValue = None
    bed: AnyValue = None
    infiltration_resistance: AnyValue = None

    def rules(self, dimension: int) -> Rules:
        """Read the resistances, the stage and any bed."""
        rules = super().rules(dimension) | {"stage": Rule(LENGTH, may_be_blank=True)}
        if self.gives("infiltration_resistance"):
            rules |= self.resistance_rules(dimension, "infiltration_resistance")
        return rules | ({"bed": ELEVATION} if self.gives("bed") else {})

    def wet(self, values: Fields) -> Field:
        """Return 1 where and while the channel has water."""

        def wet(stage: Floats, bed: Floats) -> Floats:
            depth = stage - bed
            is_at_bed = np.abs(depth) <= _ROUNDING * np.maximum(np.abs(stage), _SMALL_LEVEL)
            return self.is_wet(np.where(is_at_bed, 0, depth), 0) & (stage != DRY_STAGE)

        return derive(wet, values["stage"], values.get("bed", _NO_BED))

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Work out the conductances while gaining and losing, and weight the levels by them."""
        factors = extent.measure, self.wet(values)
        gaining = conductance_of(values, *factors)
        fields = {"gaining": gaining, "bed": Weighted(values.get("bed", _NO_BED), gaining)}
        if "infiltration_resistance" in values:
            fields["losing"] = conductance_of(values, *factors, key="infiltration_resistance")
        return fields | {"stage": Weighted(values["stage"], fields.get("losing", gaining))}

    def terms(self, cells: Integers, mean: Means) -> list[CellTerm]:
        """Return the law for the wet part of the step."""
        losing = mean.get("losing", mean["gaining"])
        return [RiverLaw(cells, mean["gaining"], losing, np.nan_to_num(mean["stage"]), mean["bed"])]


class River(GivenStage):
    """Surface water that exchanges nothing with the aquifer while it is dry."""

    type: Literal["river"]
