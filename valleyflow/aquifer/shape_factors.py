"""The factors by which anisotropy and barriers change how each element conducts along its edges."""

import numpy as np

from valleyflow.aquifer.barriers import Barrier
from valleyflow.aquifer.layers import Layers
from valleyflow.case.values import Sites
from valleyflow.common.arrays import Floats
from valleyflow.fem.element import anisotropic_factors


def shape_factors(layers: Layers, barriers: list[Barrier]) -> Floats | None:
    """Return each element's conductances for T = 1, shaped (elements, 3, layers).

    They are for the edges opposite its corners. An isotropic aquifer with no barrier needs none.
    """
    if not barriers and not any(layer.gives("kh_across") for layer in layers):
        return None
    mesh = layers.basin.mesh()
    elements = Sites(mesh.centroids)
    factors = np.empty((len(elements), 3, len(layers)))
    for index, layer in enumerate(layers):
        factors[..., index] = anisotropic_factors(mesh, *layer.anisotropy(elements))
    if barriers:
        cut = np.unique(np.concatenate([each.cut_elements for each in barriers]))
        ends = mesh.nodes[mesh.edges[mesh.opposite_edges[cut].ravel()]]
        centroids = mesh.centroids[np.repeat(cut, 3)]
        hindrance = sum(_hindrance(layers, each, ends, centroids) for each in barriers)
        factors[cut] = _never_uphill(
            factors[cut] / (1 + np.reshape(hindrance, (len(cut), 3, len(layers))))
        )
    return factors


def _hindrance(layers: Layers, barrier: Barrier, ends: Floats, centroids: Floats) -> Floats:
    """Return the sum of K resistance / d over each edge's crossings, shaped (edges, layers)."""
    total = np.zeros((len(ends), len(layers)))
    edge, normal, extent, resistance = barrier.crossings(layers, ends)
    if not len(edge):
        layers.files.warn(
            f"barrier.{barrier.name} crosses no edge of the mesh, and so does nothing. It is "
            "on the outline, or so short that the mesh must be refined along it."
        )
        return total
    sites = Sites(centroids[edge])
    for index in barrier.resistances:
        ratio, azimuth = layers[index].anisotropy(sites)
        along = np.sin(np.arctan2(normal[:, 1], normal[:, 0]) + np.radians(azimuth)) ** 2
        conductivity = layers[index].at("kh", sites) * (along + ratio * (1 - along))
        np.add.at(total[:, index], edge, conductivity * resistance[:, index] / extent)
    return total


def _never_uphill(factors: Floats) -> Floats:
    """Limit each element's negative factor to what its other two edges conduct in series.

    Beyond that, the element as a whole could carry water from a low head to a high one.
    """
    _, middle, greatest = np.moveaxis(np.sort(factors, axis=1), 1, 0)
    in_series = np.maximum(middle, 0) * greatest / (np.maximum(middle, 0) + greatest)
    return np.maximum(factors, -in_series[:, None])
