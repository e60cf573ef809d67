"""The layers' properties, assembled into conductances and storage on the mesh.

Properties are taken at the centroids of the elements, so that zones stay sharp.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from valleyflow.aquifer.barriers import Barrier
from valleyflow.aquifer.contacts import Contacts, find_contacts
from valleyflow.aquifer.convertible import ConvertibleLayers, ObtuseEdges
from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.shape_factors import shape_factors
from valleyflow.case.values import Sites
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import Stage, gather, gather_all, once
from valleyflow.fem.element import edge_conductances, lumped
from valleyflow.fem.flow_matrix import FlowMatrix
from valleyflow.mesh.triangles import TriangleMesh

# A negative edge matters if all such have this share of the mesh's weight, or if its own weight for
# a unit conductivity is below this, as between two angles of 110 degrees.
_MANY_OBTUSE = 0.002
_VERY_OBTUSE = -0.35
# The values on the elements, by the index of a layer and the name of a property.
_Properties = dict[tuple[int, str], Floats]


@dataclass(frozen=True)
class Aquifer:
    """The aquifer on the mesh. `surfaces` has the land surface and then each layer's bottom.

    It has the elements' `shape_factors` if it has `barriers` or is anisotropic.
    """

    matrix: FlowMatrix
    convertible: ConvertibleLayers | None
    surfaces: Floats
    barriers: list[Barrier]
    shape_factors: Floats | None


def build_aquifer(layers: Layers, read_barriers: Stage[list[Barrier]]) -> Aquifer:
    """Return the aquifer, or raise the problems of all its layers together.

    Between two layers the resistance is b1 / (2 kv1) + b2 / (2 kv2), unless it is given.
    """
    layers.require_some()
    checks = [layer.check for layer in layers]
    properties, surfaces, barriers, *_ = gather_all(
        partial(_read_needed, layers), layers.surfaces, read_barriers, *checks
    )
    factors = shape_factors(layers, barriers)
    mesh = layers.basin.mesh()
    integrate = partial(lumped, mesh, layers.files.scale())
    zeros = np.zeros(len(mesh.triangles))
    indices = range(len(layers))

    def stacked(name: str) -> Floats:
        return np.column_stack([properties.get((index, name), zeros) for index in indices])

    thickness = stacked("thickness")
    _warn_of_gaps(layers, thickness)
    transmissivity = stacked("kh") * _conducting_thickness(layers, thickness)
    horizontal = edge_conductances(mesh, transmissivity, factors)
    del transmissivity
    leakances = [_leakance(properties, index) for index in indices[:-1]]
    vertical = integrate(np.column_stack([*leakances, zeros]))
    storage = integrate(stacked("storativity"))
    varying = np.flatnonzero(~layers.confined)
    convertible = None
    greatest = np.empty((len(horizontal), 0))
    drainable = np.zeros(len(storage))
    if len(varying):
        contacts = find_contacts(layers, stacked("kh"), thickness, factors)
        if contacts:
            vertical += contacts.vertical
        convertible = _convertible(layers, horizontal, integrate(stacked("sy")), storage, contacts)
        horizontal[:, varying] = storage[:, varying] = 0
        full_thickness = (convertible.flow_top - convertible.flow_bottom)[mesh.edges].mean(axis=1)
        greatest = convertible.weight * full_thickness
        drainable = convertible.drainable.sum(axis=1)
    part = mesh.part_of_node
    stores = np.bincount(part, storage.sum(axis=1) + drainable) > 0
    matrix = FlowMatrix(mesh.edges, horizontal, vertical, storage, varying, greatest, part, stores)
    return Aquifer(matrix, convertible, surfaces, barriers, factors)


def _read_needed(layers: Layers) -> _Properties:
    """Read only what the run needs: storage if it is transient, and kv between layers."""
    elements = once(lambda: Sites(layers.basin.mesh().centroids))
    needs = []
    for index, layer in enumerate(layers):
        needs += [(index, "thickness"), (index, "kh")]
        if layers.files.settings.time is not None:
            needs.append((index, "storativity"))
            if layer.is_convertible:
                needs.append((index, "sy"))
        if index + 1 < len(layers):
            by_conductivity = [(index, "kv"), (index + 1, "kv")]
            needs += [(index, "resistance")] if layer.gives("resistance") else by_conductivity

    def read(index: int, name: str) -> Floats:
        layers[index].properties[name]()  # A missing value is reported even if there is no mesh.
        return layers[index].at(name, elements())

    return gather({need: partial(read, *need) for need in needs})


def _leakance(properties: _Properties, index: int) -> Floats:
    if (index, "resistance") in properties:
        return 1 / properties[index, "resistance"]
    upper, lower = (properties[k, "thickness"] / properties[k, "kv"] for k in (index, index + 1))
    return 2 / (upper + lower)


def _conducting_thickness(layers: Layers, thickness: Floats) -> Floats:
    """Return the thickness of the elements, or 1 where it comes later from the heads."""
    thickness = np.where(layers.confined, thickness, 1)
    present = layers.present()
    if present.all():
        return thickness
    needed = present | ~present.any(axis=1, keepdims=True)
    needed_at_a_corner = needed[layers.basin.mesh().triangles].any(axis=1)
    return thickness * (
        needed_at_a_corner | ~layers.confined | (thickness > layers.least_thickness)
    )


def _convertible(
    layers: Layers,
    conductance: Floats,
    drainable: Floats,
    elastic: Floats,
    contacts: Contacts | None,
) -> ConvertibleLayers:
    """A cell of an absent layer only passes water up and down, unless it is at a contact."""
    index = np.flatnonzero(~layers.confined)
    mesh = layers.basin.mesh()

    def own(array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array[:, index])

    bottom = own(layers.surfaces()[:, 1:])
    top = np.maximum(own(layers.surfaces()), bottom + layers.least_thickness)
    on_confined_edges = mesh.edges[conductance[:, layers.confined].any(axis=1)]
    active = own(layers.present() | ~layers.present().any(axis=1, keepdims=True))
    galerkin = own(conductance)
    weight = galerkin * active[mesh.edges].all(axis=1)
    flow_bottom = bottom
    flow_top = top
    if contacts:
        weight = np.where(own(contacts.is_contact), own(contacts.weight), weight)
        flow_bottom = np.where(own(contacts.borrows), own(contacts.bottom), bottom)
        flow_top = np.where(own(contacts.borrows), own(contacts.top), top)
    return ConvertibleLayers(
        layer=index,
        count=len(layers),
        edges=mesh.edges,
        bottom=bottom,
        top=top,
        weight=np.maximum(weight, 0),
        drainable=own(drainable) * active,
        elastic=own(elastic) * active,
        unconfined_only=~np.isin(np.arange(len(top)), on_confined_edges),
        flow_bottom=flow_bottom,
        flow_top=flow_top,
        galerkin_weight=galerkin,
        obtuse=_obtuse_edges(mesh, weight, any(layers[k].gives("kh_across") for k in index)),
    )


def _obtuse_edges(mesh: TriangleMesh, weight: Floats, is_anisotropic: bool) -> ObtuseEdges | None:
    """Return the negative edges that matter. The few mild ones of a good mesh carry nothing."""
    negative = weight.min(axis=1) < 0
    if negative.any() and not is_anisotropic:
        by_shape = edge_conductances(mesh, np.ones((len(mesh.triangles), 1)))[:, 0]
        are_many = -by_shape[by_shape < 0].sum() > _MANY_OBTUSE * by_shape.sum()
        negative &= by_shape < (0 if are_many else _VERY_OBTUSE)
    if not negative.any():
        return None
    corners = np.flatnonzero(negative[mesh.opposite_edges.ravel()])
    corners = corners[np.argsort(mesh.opposite_edges.ravel()[corners], kind="stable")]
    edge, first, count = np.unique(mesh.opposite_edges.ravel()[corners], True, return_counts=True)
    opposite = mesh.triangles.ravel()[corners[np.column_stack([first, first + count - 1])]]
    return ObtuseEdges(edge, np.hstack([mesh.edges[edge], opposite]), np.minimum(weight[edge], 0))


def _warn_of_gaps(layers: Layers, thickness: Floats) -> None:
    bare = (thickness <= layers.least_thickness).all(axis=1)
    if bare.any():
        where = Sites(layers.basin.mesh().centroids).describe(int(np.argmax(bare)))
        layers.files.warn(
            f"No layer is present in {bare.sum():,} elements, first at {where}. "
            "Heads there mean nothing. Cut that land out of the domain."
        )
