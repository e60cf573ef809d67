"""The boundaries of a case, laid on the mesh and ready to give their terms for any step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from valleyflow.aquifer.layers import Layers
from valleyflow.boundaries.base import TYPES, BoundaryType, Stream
from valleyflow.boundaries.layer_split import layer_weights, listed_layers, where_present
from valleyflow.boundaries.mountain_front import as_flux
from valleyflow.case import schema
from valleyflow.case.scope import Context
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.fields import Field, Static, derive, gathered, product
from valleyflow.case.values.reader import Scope, zones_of
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import (
    InputError,
    Problem,
    gather,
    gather_all,
    once,
    suggest,
    under_key,
)
from valleyflow.fem.terms import Term
from valleyflow.mesh.placement import (
    Placement,
    overlap,
    pieces_within,
    place,
    points_within,
    whole_domain,
)
from valleyflow.postproc.budgets.aquifer import RESERVED_NAMES, STORAGE_CHANGE
from valleyflow.readers.features import LINE, POLYGON, Features


@dataclass(frozen=True)
class InLayer:
    """A boundary's part in one layer: its weight there, and its values or what is made of them."""

    cells: Integers
    weight: Floats
    fields: dict[str, Field]


@dataclass(frozen=True)
class Boundary:
    name: str
    kind: BoundaryType
    placement: Placement
    parts: list[InLayer]
    region: Integers

    def terms(self, start: float, end: float) -> list[Term]:
        terms = []
        for part in self.parts:
            mean = {key: field.mean(start, end) for key, field in part.fields.items()}
            terms += self.kind.terms(part.cells, mean)
        return [replace(term, region=self.region) for term in terms]


def build_boundaries(layers: Layers, entries: Sequence[schema.AnyBoundary]) -> list[Boundary]:
    """Each is placed first, and prepared once those that it excludes have been placed too."""
    placed = {entry.name: once(partial(_place, layers, entry)) for entry in entries}

    def prepare(entry: schema.AnyBoundary) -> Boundary:
        boundary = placed[entry.name]()
        with under_key(f"boundary.{entry.name}.exclude"):
            others = [placed[other.name]() for other in _excluded(layers.context, entry)]
            measure = _uncovered(layers.context, boundary, others)
        whole = boundary.placement.feature_measure()
        parts = [
            replace(
                p, fields=boundary.kind.prepare(p.fields, product(measure, Static(p.weight)), whole)
            )
            for p in boundary.parts
        ]
        return replace(boundary, parts=parts)

    return gather_all(*(partial(prepare, entry) for entry in entries))


def total_flow(context: Context, entry: schema.AnyBoundary) -> Field | None:
    """The flow of each feature in the domain, for a boundary that gives it whatever the mesh."""
    if not isinstance(entry, schema.Specified) or entry.exclude or getattr(entry, "rate", None):
        return None
    entry = _plain(context, entry)
    features, sites = _features(context, entry), Sites(np.zeros((1, 2)))
    if features is not None:
        with under_key(f"boundary.{entry.name}.geometry"):
            inside = pieces_within(context, features, [], f"boundary.{entry.name}")[1]
        sites = Sites.of(features).take(inside)
    kind = TYPES[entry.type](
        entry, features.dimension if features else POLYGON, context.reader.span
    )
    parameters, ones = _parameters(context, kind, context.scope), np.ones(len(sites))
    values = gather({name: partial(p.at, sites) for name, p in parameters.items()})
    return kind.prepare(values, Static(ones), ones)["flow"]


def _plain(context: Context, entry: schema.AnyBoundary) -> schema.AnyBoundary:
    return as_flux(context, entry) if isinstance(entry, schema.MountainFront) else entry


def _excluded(context: Context, entry: schema.BoundaryKeys) -> list[schema.AnyBoundary]:
    others = {other.name: other for other in context.settings.boundary if other is not entry}
    with under_key(f"boundary.{entry.name}.exclude"):
        if unknown := [name for name in entry.exclude if name not in others]:
            raise InputError(
                *(f"there is no other boundary '{n}'. {suggest(n, others)}" for n in unknown)
            )
    return [others[name] for name in dict.fromkeys(entry.exclude)]


def _features(context: Context, entry: schema.BoundaryKeys) -> Features | None:
    with under_key(f"boundary.{entry.name}.geometry"):
        features = None if entry.geometry is None else context.files.features(entry.geometry)
        return features and features.require(features.dimension)


def check_names(settings: schema.Settings) -> None:
    """Boundaries and channels are the components of one budget."""
    keys = [("boundary", e.name) for e in settings.boundary] + [
        ("channel", e.name) for e in settings.channel
    ]
    names = [*RESERVED_NAMES, STORAGE_CHANGE, *(name for _, name in keys)]
    if taken := [key for key in keys if names.count(key[1]) > 1 or key[1].startswith("zone:")]:
        message = "another component of the budget has this name. Choose a new one."
        raise InputError(*(Problem(message, f"{section}.{name}.name") for section, name in taken))


def _place(layers: Layers, entry: schema.AnyBoundary) -> Boundary:
    """A boundary on the mesh, with its values as the case gives them."""
    context, key = layers.context, f"boundary.{entry.name}"
    entry = _plain(context, entry)
    features, indices, covers = gather_all(
        partial(_features, context, entry),
        partial(listed_layers, layers, entry, key),
        lambda: [_features(context, other) for other in _excluded(context, entry)],
    )
    kind = TYPES[entry.type](
        entry, features.dimension if features else POLYGON, context.reader.span
    )
    parameters = gather_all(
        *(partial(_parameters, context, kind, layers.layers[index].scope) for index in indices)
    )
    zones = zones_of(*(p.value for in_layer in parameters for p in in_layer.values()))
    zones += context.zonings().polygons
    # Cut by what it excludes, each piece is wholly covered or not, however those overlap.
    zones += [cover for cover in covers if cover and cover.dimension == POLYGON]
    with under_key(f"{key}.geometry"):
        placement = place(context, features or whole_domain(context), zones, key)
    if isinstance(kind, Stream):  # A node beside the line may be high on the bank.
        placement = placement.on_features()
    if kind.holds_nodes:
        held = context.meshed().overlay.nodes_on(placement.pieces, placement.dimension)
        placement = placement.take(np.flatnonzero(held[placement.piece, placement.node]))

    def fields(of_layer: dict[str, CheckedValue]) -> dict[str, Field]:
        return gather({name: partial(p.at, placement.sites) for name, p in of_layer.items()})

    weights, *values = gather_all(
        partial(layer_weights, layers, entry, key, placement, kind.is_split_over_layers),
        *(partial(fields, of_layer) for of_layer in parameters),
    )
    in_layers = where_present(layers, indices, placement.node, weights, kind.is_split_over_layers)
    parts = [
        InLayer(*of, fields) for of, fields in zip(in_layers, values, strict=True) if of[1].any()
    ]
    with under_key(f"{key}.layers"):
        if not parts:
            raise InputError("are absent wherever the boundary lies. Name others.")
        if isinstance(kind, Stream) and len(parts) > 1:
            raise InputError("a stream lies on one layer. List one, or make each its own boundary.")
    placement.sites.forget()
    wet = kind.wet(parts[0].fields)
    if not any(piece.any() for _, piece in wet.pieces(*context.reader.span)):
        context.files.warn(f"{key} is never wet: its stage is always blank or below its bed.")
    region = context.zonings().region_at(points_within(placement.pieces, placement.dimension))
    return Boundary(entry.name, kind, placement, parts, region[placement.piece])


def _parameters(context: Context, kind: BoundaryType, scope: Scope) -> dict[str, CheckedValue]:
    key = f"boundary.{kind.entry.name}"
    with under_key(key):
        rules = kind.rules()
    read = partial(context.parameter, scope=scope)
    return gather(
        {n: partial(read, getattr(kind.entry, n), f"{key}.{n}", rule) for n, rule in rules.items()}
    )


def _uncovered(context: Context, boundary: Boundary, others: list[Boundary]) -> Field:
    """Each site's measure, less what other boundaries cover while they are wet."""
    whole = boundary.placement.measure
    if not others:
        return Static(whole)
    covered = [_cover(context, boundary.placement, other) for other in others]
    least = 0.5 if boundary.kind.holds_nodes else 1e-9
    left = derive(lambda *parts: whole - sum(parts), *covered)
    return derive(lambda left: np.where(left > least * whole, left, 0), left)


def _cover(context: Context, placement: Placement, other: Boundary) -> Field:
    """A line covers an area with its width. Nothing else covers what has more dimensions."""
    values = other.parts[0].fields
    wet, dimensions = other.kind.wet(values), (other.placement.dimension, placement.dimension)
    if dimensions == (LINE, POLYGON) and "width" in values:
        wet = product(wet, values["width"])
    elif dimensions[0] < dimensions[1]:
        raise InputError(
            f"'{other.name}' has no area with which to cover this boundary. "
            "Draw it as polygons, or as lines with a width."
        )
    return gathered(overlap(context, placement, other.placement), wet)
