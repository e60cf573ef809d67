"""Contacts: where one layer ends, and another begins beside it at the same elevation.

No layer is present at both ends of an edge that crosses a contact, so no water could cross it.
There, the absent cell of each layer borrows the bottom and top of its neighbours, and is tied
firmly to the layer that is present at its node. It conducts, but stores nothing.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.aquifer.layers import Layers
from valleyflow.common.arrays import Booleans, Floats
from valleyflow.fem.element import edge_conductances

# The tie is this many times the conductance of the cell's edges across the contact.
_FIRMNESS = 100


class Contacts(NamedTuple):
    """Arrays have a column for every layer.

    By edge: whether it `is_contact`, and its `weight` from the elements in which the layer is
    present. By node: whether the cell `borrows` a `bottom` and a `top`, and the conductance to add
    to the `vertical` one.
    """

    is_contact: Booleans
    weight: Floats
    borrows: Booleans
    bottom: Floats
    top: Floats
    vertical: Floats


def find_contacts(
    layers: Layers, kh: Floats, thickness: Floats, factors: Floats | None
) -> Contacts | None:
    """Return the contacts of convertible layers, given the elements' values and shape factors."""
    mesh = layers.basin.mesh()
    present = layers.present()
    tops = layers.surfaces()[:, :-1]
    bottoms = layers.surfaces()[:, 1:]
    edge = np.flatnonzero((present[mesh.edges[:, 0]] != present[mesh.edges[:, 1]]).sum(axis=1) > 1)
    # Each edge is taken both ways. Layer k ends at its near node, and layer m at its far one.
    near, far = np.vstack([mesh.edges[edge], mesh.edges[edge, ::-1]]).T
    ending = present[near] & ~present[far]
    beginning = present[far] & ~present[near]
    upper = np.minimum(tops[near][:, :, None], tops[far][:, None])
    lower = np.maximum(bottoms[near][:, :, None], bottoms[far][:, None])
    either_converts = ~(layers.confined[:, None] & layers.confined)
    abuts = ending[:, :, None] & beginning[:, None] & (upper > lower) & either_converts
    way, k = np.nonzero(abuts.any(axis=2))
    if not len(way):
        return None
    edge = np.tile(edge, 2)[way]
    own = near[way], k
    absent = far[way], k
    is_contact = np.zeros((len(mesh.edges), len(layers)), bool)
    is_contact[edge, k] = True
    weight = edge_conductances(mesh, kh * (thickness > layers.least_thickness), factors)
    count, bottom, top, tie = np.zeros((4, *present.shape))
    np.add.at(count, absent, 1)
    np.add.at(bottom, absent, bottoms[own] / count[absent])
    np.add.at(top, absent, tops[own] / count[absent])
    np.add.at(tie, absent, _FIRMNESS * np.abs(weight[edge, k]) * (tops[own] - bottoms[own]))
    # The tie runs through the absent cells between k and the nearest layer that it abuts.
    index = np.arange(len(layers))
    m = np.argmin(np.where(abuts[way, k], np.abs(index - k[:, None]), len(index)), axis=1)
    between = (index >= np.minimum(k, m)[:, None]) & (index < np.maximum(k, m)[:, None])
    joins_present = present[far[way]] & np.roll(present[far[way]], -1, axis=1)
    is_free = np.array([not layer.gives("resistance") for layer in layers])
    vertical = np.zeros(present.shape)
    np.maximum.at(vertical, far[way], tie[absent][:, None] * (between & ~joins_present & is_free))
    return Contacts(is_contact, weight, count > 0, bottom, top, vertical)
