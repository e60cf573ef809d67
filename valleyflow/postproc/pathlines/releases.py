"""Groups of particles as the case describes them, and where each particle starts."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely

from valleyflow.aquifer.layers import Layers
from valleyflow.case import schema
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers, Objects, expand
from valleyflow.common.calendar import instants, iso
from valleyflow.common.errors import InputError, gather_all, quoted_list, suggest, under_key
from valleyflow.common.planar import simple_parts
from valleyflow.common.units import NUMBER, TIME
from valleyflow.mesh.placement import MEASURES, whole_domain
from valleyflow.postproc.budgets.aquifer import PUMPING
from valleyflow.readers.features import LINE, POINT, POLYGON, Features


@dataclass(frozen=True)
class Release:
    """A group's particles. `start` is the instant of release, and layers count from 0."""

    entry: schema.ParticleKeys
    names: Objects
    points: Floats
    inside: np.ndarray
    layer: Integers
    depth: Floats
    start: float
    max_time: float


def read_releases(layers: Layers) -> list[Release]:
    entries = layers.context.settings.particles
    return gather_all(*(partial(_read, layers, entry) for entry in entries))


def _read(layers: Layers, entry: schema.ParticleKeys) -> Release:
    context, key = layers.context, f"particles.{entry.name}"
    with under_key(key):
        if [other.name for other in context.settings.particles].count(entry.name) > 1:
            raise InputError("another group has this name. Choose a new one.")
        (names, sites), start, max_time = gather_all(
            partial(_starts, layers, entry),
            partial(_start_time, layers, entry),
            partial(_max_time, layers, entry.max_time),
        )
    layer = context.parameter(entry.layer, f"{key}.layer", Rule(NUMBER)).fixed_at(sites)
    depth = context.parameter(entry.depth, f"{key}.depth", Rule(NUMBER, least=0, most=1)).fixed_at(
        sites
    )
    with under_key(f"{key}.layer"):
        layers.indices(np.unique(layer))
    inside = ~shapely.is_empty(context.clip(shapely.points(sites.points), POINT))
    if not inside.all():
        context.files.warn(
            f"{key}: not tracked, for lying outside the domain: {quoted_list(names[~inside], 10)}."
        )
    return Release(
        entry, names, sites.points, inside, layer.astype(int) - 1, depth, start, max_time
    )


def _starts(layers: Layers, entry: schema.ParticleKeys) -> tuple[Objects, Sites]:
    features = _features(layers, entry)
    if (features.dimension == POINT) != (entry.count is None):
        raise InputError("needs a count for lines and polygons, and none for points. Correct it.")
    if entry.count is None:
        points, feature = shapely.get_coordinates(features.geometry, return_index=True)
    else:
        inside = layers.context.clip(features.geometry, features.dimension)
        points, feature = _spread(inside, features.dimension, entry.count)
    counts, names = np.bincount(feature), features.names[feature]
    numbered = names + " " + (expand(counts)[1] + 1).astype(str).astype(object)
    return np.where(counts[feature] > 1, numbered, names), Sites(points, features, feature)


def _features(layers: Layers, entry: schema.ParticleKeys) -> Features:
    context, given = layers.context, entry.geometry
    if entry.boundary is not None:
        boundaries = {b.name: b.geometry for b in context.settings.boundary}
        if given is not None:
            raise InputError("has both a geometry and a boundary. Keep one.")
        if entry.boundary not in boundaries:
            raise InputError(
                f"there is no boundary '{entry.boundary}'. {suggest(entry.boundary, boundaries)}"
            )
        given = boundaries[entry.boundary]
    return whole_domain(context) if given is None else context.files.features(given)


def _spread(geometry: Objects, dimension: int, count: int) -> tuple[Floats, Integers]:
    """Points spread evenly over all the lines or polygons together, and the feature of each."""
    parts, owner = simple_parts(geometry, dimension)
    if not len(parts):
        raise InputError("its geometry lies outside the domain. Check its coordinate system.")
    if dimension != LINE:
        parts, polygon = shapely.get_parts(
            shapely.constrained_delaunay_triangles(parts), return_index=True
        )
        owner = owner[polygon]
    measure = MEASURES[dimension](parts)
    position = (np.arange(count) + 0.5) / count * measure.sum()
    part = np.searchsorted(np.cumsum(measure), position)
    along = 1 - (np.cumsum(measure)[part] - position) / measure[part]
    if dimension == LINE:
        points = shapely.line_interpolate_point(parts[part], along, normalized=True)
        return shapely.get_coordinates(points), owner[part]
    # Steps of the golden ratio across each triangle leave no rows or clumps.
    reach, across = np.sqrt(along), (np.arange(count) * 0.618033988749895 + 0.5) % 1
    weights = np.column_stack([1 - reach, reach * across, reach * (1 - across)])
    corners = shapely.get_coordinates(parts).reshape(-1, 4, 2)[part, :3]
    return np.einsum("pc,pcx->px", weights, corners), owner[part]


def _start_time(layers: Layers, entry: schema.ParticleKeys) -> float:
    first, last = layers.context.reader.span
    if entry.start is None:
        return first if entry.direction == "forward" else last
    if not first <= (start := float(instants(entry.start))) <= last:
        raise InputError(f"starts outside the run. Choose a date from {iso(first)} to {iso(last)}.")
    return start


def _max_time(layers: Layers, given: float | str | None) -> float:
    if given is None:
        return np.inf
    if not (limit := layers.context.files.units().quantity(given, TIME)) > 0:
        raise InputError('needs a max_time above 0, like "100 year". Correct it.')
    return limit


@dataclass(frozen=True)
class SourceStudy:
    """`local` is the local area, if one is given apart from the boundary's own."""

    entry: schema.SourceKeys
    local: shapely.Geometry | None
    max_time: float


def read_source_studies(layers: Layers) -> list[SourceStudy]:
    return gather_all(
        *(partial(_read_study, layers, entry) for entry in layers.context.settings.sources)
    )


def _read_study(layers: Layers, entry: schema.SourceKeys) -> SourceStudy:
    settings, files = layers.context.settings, layers.context.files
    sinks = {b.name: b.geometry for b in settings.boundary} | (
        {PUMPING: None} if settings.rootzone else {}
    )
    with under_key(f"sources.{entry.name}"):
        if [other.name for other in settings.sources].count(entry.name) > 1:
            raise InputError("another entry has this name. Choose a new one.")
        if entry.boundary not in sinks:
            raise InputError(
                f"there is no boundary '{entry.boundary}'. {suggest(entry.boundary, sinks)}"
            )
        local = None
        if entry.local is not None:
            local = shapely.union_all(files.features(entry.local).require(POLYGON).geometry)
        elif (own := sinks[entry.boundary]) is not None and files.features(
            own
        ).dimension == POLYGON:
            local = shapely.union_all(files.features(own).geometry)
        return SourceStudy(entry, local, _max_time(layers, entry.max_time))
