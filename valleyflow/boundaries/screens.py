"""The levels at which the wells of a boundary run dry in each of their layers."""

import numpy as np

from valleyflow.aquifer.intakes import Intakes
from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.withdrawals import CUTBACK
from valleyflow.boundaries.base import Boundary
from valleyflow.boundaries.given import GivenBoundary
from valleyflow.boundaries.layer_split import read_screens
from valleyflow.mesh.footprint import Footprint

# In metres: a screen that is shorter than this is cut back as gently as one of this length.
_SHORTEST_SCREEN = 1.0


def intakes_of(layers: Layers, boundaries: list[Boundary]) -> dict[Footprint, Intakes]:
    """Return the intakes of the boundaries that have a screen, or are wells in several layers.

    Without a convertible layer there is no water table to follow, and so there are none.
    """
    if layers.confined.all():
        return {}
    return {each.placement: _intakes(layers, each) for each in boundaries if _follows_water(each)}


def _follows_water(boundary: Boundary) -> bool:
    entry = boundary.entry
    if not isinstance(entry, GivenBoundary) or entry.fixed_shares:
        return False
    in_several = entry.is_well and isinstance(entry.layers, list) and len(boundary.parts) > 1
    return entry.has_screen or (in_several and entry.shares is None)


def _intakes(layers: Layers, boundary: Boundary) -> Intakes:
    node = boundary.placement.node
    site = np.arange(len(node))
    layer = np.array([part.cells for part in boundary.parts]) % len(layers)
    weight = np.array([np.broadcast_to(part.weight, len(node)) for part in boundary.parts])
    screens = read_screens(layers, boundary.entry, boundary.placement)
    bottom = layers.surfaces()[node, layer + 1]
    thickness = np.maximum(layers.surfaces()[node, layer] - bottom, layers.least_thickness)
    # A node may lie well above or below its well. The screen's bottom is then at the same elevation
    # or at the same height in the layer, whichever is lower, so that no wet screen counts as dry.
    height = screens.bottom - screens.surfaces[site, layer + 1]
    dry_level = np.maximum(bottom, np.minimum(screens.bottom, bottom + height))
    shortest = _SHORTEST_SCREEN / layers.files.units().metres
    length = np.maximum(screens.open_length()[site, layer], shortest)
    cutback = CUTBACK * np.where(height > 0, np.minimum(length, thickness), thickness)
    return Intakes(weight, dry_level, cutback)
