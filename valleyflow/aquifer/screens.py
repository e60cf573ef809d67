"""Well screens among the layers, as both lie at the wells themselves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valleyflow.aquifer.layers import Layers
from valleyflow.case.values import Sites
from valleyflow.common.arrays import Floats


@dataclass(frozen=True)
class Screens:
    """The elevations of a screen's `top` and `bottom` at each site. An open end is infinite."""

    layers: Layers
    sites: Sites
    top: Floats
    bottom: Floats

    @cached_property
    def surfaces(self) -> Floats:
        """The land surface and each layer's bottom, shaped (sites, layers + 1)."""
        return self.layers.surfaces_at(self._points)

    def open_length(self) -> Floats:
        """Return the length of screen in each layer, shaped (sites, layers).

        A screen of no length, as a piezometer has, counts as a very short one.
        """
        margin = np.where(self.top == self.bottom, 1e-3 * self.layers.least_thickness, 0)
        upper = np.minimum(self.surfaces[:, :-1], (self.top + margin)[:, None])
        lower = np.maximum(self.surfaces[:, 1:], (self.bottom - margin)[:, None])
        return np.maximum(upper - lower, 0)

    def transmissivity(self) -> Floats:
        """Return each layer's transmissivity within the screen, shaped (sites, layers)."""
        return self.layers.at("kh", self._points) * self.open_length()

    @cached_property
    def _points(self) -> Sites:
        """The layers' values may not take an attribute of the well."""
        return Sites(self.sites.points)
