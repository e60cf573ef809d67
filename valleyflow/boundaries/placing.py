"""The boundaries of a case, laid on the mesh and ready to give their terms for any step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from valleyflow.aquifer.barriers import Barrier, on_own_side
from valleyflow.aquifer.layers import Layers
from valleyflow.boundaries.base import Boundary, BoundaryType, Extent, Fields, LayerPart
from valleyflow.boundaries.fixed_head import FixedHead
from valleyflow.boundaries.layer_split import cells_where_present, layer_weights, listed_layers
from valleyflow.boundaries.registry import boundary_entries
from valleyflow.boundaries.shared_nodes import mean_where_features_meet, report_shared_nodes
from valleyflow.boundaries.value_sites import report_moved_values, where_values_belong
from valleyflow.case.files import CaseFiles
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import (
    CheckedValue,
    Field,
    Scope,
    Sites,
    Static,
    apply_matrix,
    derive,
    product,
    zones_of,
)
from valleyflow.common.errors import (
    InputError,
    Stage,
    attempt,
    gather,
    gather_all,
    gather_each,
    suggest,
    under_key,
)
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.placement import Placement, overlap, pieces_within, place
from valleyflow.readers.features import LINE, POLYGON, Features


def build_boundaries(
    layers: Layers, barriers: Stage[list[Barrier]], entries: Sequence[BoundaryType]
) -> list[Boundary]:
    """Lay all boundaries on the mesh, and then take from each what those that it excludes cover."""
    placed = {entry.name: attempt(_place, layers, barriers, entry) for entry in entries}

    def prepare(entry: BoundaryType) -> Boundary:
        boundary = placed[entry.name]()
        with under_key(f"boundary.{entry.name}.exclude"):
            others = [placed[other.name]() for other in _excluded(layers.files, entry)]
            measure = _uncovered(layers.basin, boundary, others)
        whole = boundary.placement.feature_measure()
        parts = []
        for part in boundary.parts:
            extent = Extent(product(measure, Static(part.weight)), whole, layers.values.span)
            fields = boundary.entry.prepare(part.fields, extent)
            if isinstance(entry, FixedHead):
                fields = mean_where_features_meet(layers, entry, boundary.placement, fields)
            parts.append(replace(part, fields=fields))
        with under_key(f"boundary.{entry.name}"):
            return boundary.entry.completed(replace(boundary, parts=parts), layers)

    boundaries = gather_each(prepare, entries)
    fixed = [boundary for boundary in boundaries if isinstance(boundary.entry, FixedHead)]
    held = [(each.name, part.cells, part.fields) for each in fixed for part in each.parts]
    report_shared_nodes(layers, held)
    if boundaries and not layers.files.cache.enabled:
        layers.basin.overlay().domain_fragments.clear()
    return boundaries


def flow_by_feature(values: CaseValues, basin: Basin, entry: BoundaryType) -> Field | None:
    """Return the inflow of each feature in the domain, or None if that needs a mesh or heads."""
    if not entry.is_given or entry.exclude or getattr(entry, "rate", None):
        return None
    entry = entry.resolved(values, basin)
    features = _features(values.files, entry)
    sites = Sites(np.zeros((1, 2)))
    if features is not None:
        with under_key(f"boundary.{entry.name}.geometry"):
            _, inside = pieces_within(basin, features, [], f"boundary.{entry.name}")
        sites = Sites.from_features(features).take(inside)
    fields = _sample(_read_values(values, entry, features, values.scope), sites)
    ones = np.ones(len(sites))
    return entry.prepare(fields, Extent(Static(ones), ones, values.span))["flow"]


def _excluded(files: CaseFiles, entry: BoundaryType) -> list[BoundaryType]:
    others = {other.name: other for other in boundary_entries(files.settings) if other is not entry}
    with under_key(f"boundary.{entry.name}.exclude"):
        if unknown := [name for name in entry.exclude if name not in others]:
            raise InputError(
                *(f"there is no other boundary '{n}'. {suggest(n, others)}" for n in unknown)
            )
    return [others[name] for name in dict.fromkeys(entry.exclude)]


def _features(files: CaseFiles, entry: BoundaryType) -> Features | None:
    with under_key(f"boundary.{entry.name}.geometry"):
        features = None if entry.geometry is None else files.features(entry.geometry)
        return features and features.require(features.dimension)


def _read_values(
    values: CaseValues, entry: BoundaryType, features: Features | None, scope: Scope
) -> dict[str, CheckedValue]:
    key = f"boundary.{entry.name}"
    with under_key(key):
        rules = entry.rules(features.dimension if features else POLYGON)

    def read(name: str) -> CheckedValue:
        return values.read(getattr(entry, name), f"{key}.{name}", rules[name], scope)

    return gather({name: partial(read, name) for name in rules})


def _sample(values: dict[str, CheckedValue], sites: Sites) -> Fields:
    return gather({name: partial(value.at, sites) for name, value in values.items()})


def _place(layers: Layers, barriers: Stage[list[Barrier]], entry: BoundaryType) -> Boundary:
    """Return a boundary on the mesh, whose fields are still the values that the case gives."""
    files = layers.files
    basin = layers.basin
    key = f"boundary.{entry.name}"
    entry = entry.resolved(layers.values, basin)
    features, indices, covers = gather_all(
        partial(_features, files, entry),
        partial(listed_layers, layers, entry),
        lambda: [_features(files, other) for other in _excluded(files, entry)],
    )
    read = partial(_read_values, layers.values, entry, features)
    by_layer = gather_each(read, (layers[index].scope for index in indices))
    zones = zones_of(*(checked.value for values in by_layer for checked in values.values()))
    # Cut by what it excludes, each piece is wholly covered or not, however those overlap.
    zones += [cover for cover in covers if cover and cover.dimension == POLYGON]
    with under_key(f"{key}.geometry"):
        at_nodes = entry.adjust(place(basin, features or basin.whole(), zones, key), basin)
    placement = where_values_belong(basin, entry, at_nodes, by_layer[0])
    weights, *fields = gather_all(
        partial(layer_weights, layers, entry, placement),
        *(partial(_sample, values, placement.sites) for values in by_layer),
    )
    report_moved_values(files, key, by_layer[0], at_nodes, placement)
    placement.sites.clear_cache()
    in_its_way = [each for each in barriers() if each.resistances.keys() & set(indices)]
    placement = on_own_side(basin, in_its_way, placement)
    in_layers = cells_where_present(layers, indices, placement.node, weights, entry.is_given)
    parts = [
        LayerPart(index, cells, weight, of_layer)
        for index, (cells, weight), of_layer in zip(indices, in_layers, fields, strict=True)
        if weight.any()
    ]
    with under_key(f"{key}.layers"):
        if not parts:
            raise InputError("are absent wherever the boundary lies. Name others.")
    wet = entry.wet(parts[0].fields)
    if not any(piece.any() for _, piece in wet.pieces(*layers.values.span)):
        files.warn(f"{key} is never wet: its stage is always blank or below its bed.")
    return Boundary(entry, placement, parts)


def _uncovered(basin: Basin, boundary: Boundary, others: list[Boundary]) -> Field:
    """Return each site's measure, less what other boundaries cover while they are wet."""
    whole = boundary.placement.measure
    if not others:
        return Static(whole)
    covered = [_covered_by(basin, boundary.placement, other) for other in others]
    least = 0.5 if boundary.entry.holds_nodes else 1e-9
    left = derive(lambda *parts: whole - sum(parts), *covered)
    return derive(lambda left: np.where(left > least * whole, left, 0), left)


def _covered_by(basin: Basin, placement: Placement, other: Boundary) -> Field:
    """A line covers an area with its width. Nothing else covers what has more dimensions."""
    values = other.parts[0].fields
    wet = other.entry.wet(values)
    if (other.placement.dimension, placement.dimension) == (LINE, POLYGON) and "width" in values:
        wet = product(wet, values["width"])
    elif other.placement.dimension < placement.dimension:
        raise InputError(
            f"'{other.name}' has no area with which to cover this boundary. "
            "Draw it as polygons, or as lines with a width."
        )
    return apply_matrix(overlap(basin, placement, other.placement), wet)
