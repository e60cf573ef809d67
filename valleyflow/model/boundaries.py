"""The boundaries of a case, laid on the mesh and ready to give their terms for any step."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from valleyflow.arrays import Floats, Integers
from valleyflow.boundaries.laws import Term
from valleyflow.case import schema
from valleyflow.case.features import LINE, POLYGON, Features
from valleyflow.case.fields import Field, Static, derive
from valleyflow.case.parameters import Parameter
from valleyflow.case.values import zones_of
from valleyflow.errors import Fault, InputError, gather, gather_all, once, suggest, under_key
from valleyflow.model.aquifer import Layers
from valleyflow.model.boundary_types import TYPES, BoundaryType
from valleyflow.model.layer_split import layer_weights, listed_layers
from valleyflow.model.placement import Placement, overlap, place, whole_domain
from valleyflow.postproc.ledger import RESERVED_NAMES


@dataclass(frozen=True)
class InLayer:
    """A boundary's part in one layer."""

    cells: Integers
    weight: Floats
    fields: dict[str, Field]


@dataclass(frozen=True)
class Boundary:
    """`covers` pairs an overlap with another boundary and the field that says how wet that is."""

    name: str
    kind: BoundaryType
    placement: Placement
    parts: list[InLayer]
    covers: list[tuple[sparse.csr_array, Field]] = field(default_factory=list)

    def terms(self, start: float, end: float) -> list[Term]:
        measure = self._uncovered(start, end)
        terms = []
        for part in self.parts:
            mean = {key: values.mean(start, end) for key, values in part.fields.items()}
            terms += self.kind.terms(part.cells, measure * part.weight, mean)
        return terms

    def _uncovered(self, start: float, end: float) -> Floats:
        whole = self.placement.measure
        if not self.covers:
            return whole
        covered = sum(
            m @ np.broadcast_to(wet.mean(start, end), m.shape[1]) for m, wet in self.covers
        )
        if self.kind.holds_nodes:
            return whole * (covered < whole / 2)
        return np.where(covered < (1 - 1e-9) * whole, whole - covered, 0)


def build_boundaries(layers: Layers) -> list[Boundary]:
    entries = layers.context.settings.boundary
    built = {entry.name: once(partial(_build, layers, entry)) for entry in entries}

    def exclude(entry: schema.Boundary, name: str) -> None:
        with under_key(f"boundary.{entry.name}.exclude"):
            others = [other for other in built if other != entry.name]
            if name not in others:
                raise InputError(f"there is no other boundary '{name}'. {suggest(name, others)}")
            boundary = built[entry.name]()
            boundary.covers.append(_cover(layers, boundary, built[name]()))

    exclusions = [partial(exclude, entry, name) for entry in entries for name in set(entry.exclude)]
    gather_all(partial(_check_names, entries), *built.values(), *exclusions)
    return [boundary() for boundary in built.values()]


def _check_names(entries: list[schema.AnyBoundary]) -> None:
    names = [*RESERVED_NAMES, *(entry.name for entry in entries)]
    taken = [name for name in names if names.count(name) > 1 or name.startswith("zone:")]
    if taken:
        message = "another component of the budget has this name. Choose a new one."
        raise InputError(*(Fault(message, f"boundary.{name}.name") for name in taken))


def _build(layers: Layers, entry: schema.AnyBoundary) -> Boundary:
    context, key = layers.context, f"boundary.{entry.name}"

    def read_features() -> Features | None:
        with under_key(f"{key}.geometry"):
            features = None if entry.geometry is None else context.files.features(entry.geometry)
            return features and features.require(features.dimension)

    features, indices = gather_all(read_features, partial(listed_layers, layers, entry, key))
    kind = TYPES[entry.type](entry, features.dimension if features else POLYGON)
    parameters = gather_all(*(partial(_parameters, layers, kind, key, index) for index in indices))
    zones = zones_of(*(p.value for in_layer in parameters for p in in_layer.values()))
    with under_key(f"{key}.geometry"):
        placement = place(context, features or whole_domain(context), zones, key)
    if kind.holds_nodes:
        held = context.meshed().overlay.nodes_on(placement.pieces, placement.dimension)
        placement = placement.take(np.flatnonzero(held[placement.piece, placement.node]))

    def fields(of_layer: dict[str, Parameter]) -> dict[str, Field]:
        values = gather({name: partial(p.at, placement.sites) for name, p in of_layer.items()})
        return kind.prepare(values, placement.feature_measure())

    weights, *prepared = gather_all(
        partial(layer_weights, layers, entry, key, placement, kind.is_split_over_layers),
        *(partial(fields, of_layer) for of_layer in parameters),
    )
    first_cell = placement.node.astype(np.intp) * len(layers)
    parts = [
        InLayer(first_cell + index, weight.copy(), of_layer)
        for index, weight, of_layer in zip(indices, weights.T, prepared, strict=True)
        if weight.any()
    ]
    placement.sites.forget()
    return Boundary(entry.name, kind, placement, parts)


def _parameters(layers: Layers, kind: BoundaryType, key: str, index: int) -> dict[str, Parameter]:
    with under_key(key):
        rules = kind.rules()
    read = partial(layers.context.parameter, scope=layers.layers[index].scope)
    return gather(
        {n: partial(read, getattr(kind.entry, n), f"{key}.{n}", rule) for n, rule in rules.items()}
    )


def _cover(layers: Layers, boundary: Boundary, other: Boundary) -> tuple[sparse.csr_array, Field]:
    """A line covers an area with its width. Nothing else covers what has more dimensions."""
    fields = other.parts[0].fields
    wet = fields.get("wet", Static(1))
    dimensions = other.placement.dimension, boundary.placement.dimension
    if dimensions == (LINE, POLYGON) and "width" in fields:
        wet = derive(np.multiply, wet, fields["width"])
    elif dimensions[0] < dimensions[1]:
        raise InputError(
            f"'{other.name}' has no area with which to cover this boundary. "
            "Draw it as polygons, or as lines with a width."
        )
    return overlap(layers.context, boundary.placement, other.placement), wet
