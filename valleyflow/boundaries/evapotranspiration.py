"""type = "evapotranspiration": loss from a shallow water table."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from valleyflow.boundaries.base import ELEVATION, BoundaryType, Extent, Fields, Means, Rules
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Rule, Static, Weighted, product
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import InputError
from valleyflow.common.units import LENGTH, VELOCITY
from valleyflow.fem.terms import CellTerm, Law, Ramp
from valleyflow.readers.features import POINT


@dataclass(eq=False)
class EvapotranspirationLaw(Law):
    """Q = -area rate clip(1 - (surface - h) / depth, 0, 1), so C = area rate / depth."""

    surface: Floats
    extinction_depth: Floats

    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        """Return Q and -dQ/dh."""
        height = head - (self.surface - self.extinction_depth)
        within = np.clip(height, 0, self.extinction_depth)
        return -self.conductance * within, self.conductance * (within == height)

    def ramp(self) -> Ramp:
        """Return the heads between the extinction depth and the surface."""
        return Ramp(self.conductance, self.surface - self.extinction_depth, self.surface)


class Evapotranspiration(BoundaryType):
    """A loss that falls linearly from `rate` at the `surface` to zero at the `extinction_depth`."""

    type: Literal["evapotranspiration"]
    rate: AnyValue = None
    surface: AnyValue = None
    extinction_depth: AnyValue = None
    width: AnyValue = None

    def rules(self, dimension: int) -> Rules:
        """Read the rate, the two levels, and for lines the width."""
        if dimension == POINT:
            raise InputError("needs an area, which points lack. Give it polygons or lines.")
        return self.width_rules(dimension, needed=True) | {
            "rate": Rule(VELOCITY, at_least=0),
            "surface": ELEVATION,
            "extinction_depth": Rule(LENGTH, above=0),
        }

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Work out the greatest loss at each site, and weight the levels by it."""
        greatest = product(values["rate"], values.get("width", Static(1)), extent.measure)
        levels = {key: Weighted(values[key], greatest) for key in ("surface", "extinction_depth")}
        return levels | {"greatest": greatest}

    def terms(self, cells: Integers, mean: Means) -> list[CellTerm]:
        """Return the law."""
        depth = mean["extinction_depth"]
        return [EvapotranspirationLaw(cells, mean["greatest"] / depth, mean["surface"], depth)]
