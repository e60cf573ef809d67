"""The [[particles]] and [[sources]] of a case, and where each particle starts."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely

from valleyflow.aquifer.layers import Layers
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.section import AnyFile
from valleyflow.case.schema import ParticleKeys, SourceKeys
from valleyflow.case.values import Rule, Sites
from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, group_positions
from valleyflow.common.calendar import Span, instants, iso
from valleyflow.common.errors import (
    InputError,
    gather_all,
    gather_each,
    quoted_list,
    require_unique_names,
    suggest,
    under_key,
)
from valleyflow.common.planar import simple_parts
from valleyflow.common.units import NUMBER, TIME
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.cutting import MEASURES
from valleyflow.readers.features import LINE, POINT, POLYGON
from valleyflow.rootzone.balance.variables import PUMPING


@dataclass(frozen=True)
class Release:
    """One group's particles, of which some lie `inside` the domain.

    Each has a `layer`, counted from 0, and a `depth` from 0 at its top to 1 at its bottom. `start`
    is the instant of release, and `max_time` is in the case's unit.
    """

    entry: ParticleKeys
    names: Objects
    points: Floats
    inside: Booleans
    layer: Integers
    depth: Floats
    start: float
    max_time: float


@dataclass(frozen=True)
class SourceStudy:
    """One [[sources]] entry. `local` is the local area, unless that is where the boundary acts."""

    entry: SourceKeys
    local: shapely.Geometry | None
    max_time: float


@dataclass(frozen=True)
class ParticlePlan:
    """All that is to be tracked, and the `porosity`, shaped (elements, layers)."""

    releases: list[Release]
    source_studies: list[SourceStudy]
    porosity: Floats


def read_particle_plan(layers: Layers) -> ParticlePlan | None:
    """Read the [[particles]] and the [[sources]], if the case has any."""
    settings = layers.files.settings
    if not (settings.particles or settings.sources):
        return None
    releases, studies, porosity, *_ = gather_all(
        partial(gather_each, partial(_read_release, layers), settings.particles),
        partial(gather_each, partial(_read_study, layers.files), settings.sources),
        partial(_porosity, layers),
        partial(require_unique_names, "particles", [e.name for e in settings.particles], "group"),
        partial(require_unique_names, "sources", [e.name for e in settings.sources], "entry"),
    )
    return ParticlePlan(releases, studies, porosity)


def _porosity(layers: Layers) -> Floats:
    layers.require_some()
    gather_all(*(layer.properties["porosity"] for layer in layers))
    return layers.at("porosity", Sites(layers.basin.mesh().centroids))


def _read_release(layers: Layers, entry: ParticleKeys) -> Release:
    key = f"particles.{entry.name}"
    values = layers.values
    with under_key(key):
        (names, sites), start, max_time = gather_all(
            partial(_starts, layers.basin, entry),
            partial(_start_time, values.span, entry),
            partial(_max_time, layers.files, entry.max_time),
        )
    layer = values.read(entry.layer, f"{key}.layer", Rule(NUMBER)).fixed_at(sites)
    depth = values.read(entry.depth, f"{key}.depth", Rule(NUMBER, at_least=0, at_most=1)).fixed_at(
        sites
    )
    with under_key(f"{key}.layer"):
        layers.indices(np.unique(layer))
    inside = ~shapely.is_empty(layers.basin.clip(shapely.points(sites.points), POINT))
    if not inside.all():
        layers.files.warn(
            f"{key}: not tracked, for lying outside the domain: {quoted_list(names[~inside], 10)}."
        )
    index = layer.astype(int) - 1
    return Release(entry, names, sites.points, inside, index, depth, start, max_time)


def _starts(basin: Basin, entry: ParticleKeys) -> tuple[Objects, Sites]:
    """Return the name and the starting place of each particle."""
    given = entry.geometry
    if entry.boundary is not None:
        if given is not None:
            raise InputError("has both a geometry and a boundary. Keep one.")
        given = _geometry_of(basin.files, entry.boundary)
    features = basin.whole() if given is None else basin.files.features(given)
    if (features.dimension == POINT) != (entry.count is None):
        raise InputError("needs a count for lines and polygons, and none for points. Correct it.")
    if entry.count is None:
        points, feature = shapely.get_coordinates(features.geometry, return_index=True)
    else:
        inside = basin.clip(features.geometry, features.dimension)
        points, feature = _spread(inside, features.dimension, entry.count)
    counts = np.bincount(feature)
    names = features.names[feature]
    numbered = names + " " + (group_positions(counts)[1] + 1).astype(str).astype(object)
    return np.where(counts[feature] > 1, numbered, names), Sites(points, features, feature)


def _geometry_of(files: CaseFiles, name: str, *others: str) -> AnyFile:
    """Return the geometry of a boundary, which is None for one of the `others` that has none."""
    geometries = {entry.name: entry.geometry for entry in files.settings.boundary}
    geometries |= dict.fromkeys(others)
    if name not in geometries:
        raise InputError(f"there is no boundary '{name}'. {suggest(name, geometries)}")
    return geometries[name]


def _spread(geometry: Objects, dimension: int, count: int) -> tuple[Floats, Integers]:
    """Return points spread evenly over all the lines or polygons, and the feature of each."""
    parts, owner = simple_parts(geometry, dimension)
    if not len(parts):
        raise InputError("its geometry lies outside the domain. Check its coordinate system.")
    if dimension != LINE:
        triangles = shapely.constrained_delaunay_triangles(parts)
        parts, polygon = shapely.get_parts(triangles, return_index=True)
        owner = owner[polygon]
    measure = MEASURES[dimension](parts)
    position = (np.arange(count) + 0.5) / count * measure.sum()
    part = np.searchsorted(np.cumsum(measure), position)
    along = 1 - (np.cumsum(measure)[part] - position) / measure[part]
    if dimension == LINE:
        points = shapely.line_interpolate_point(parts[part], along, normalized=True)
        return shapely.get_coordinates(points), owner[part]
    # Steps of the golden ratio across each triangle leave no rows or clumps.
    across = (np.arange(count) * 0.618033988749895 + 0.5) % 1
    corners = shapely.get_coordinates(parts).reshape(-1, 4, 2)[part, :3]
    return np.einsum("pc,pcx->px", in_triangle(np.sqrt(along), across), corners), owner[part]


def in_triangle(reach: Floats, across: Floats) -> Floats:
    """Return the barycentric weights of points `reach` of the way from the first corner."""
    return np.column_stack([1 - reach, reach * across, reach * (1 - across)])


def _start_time(span: Span, entry: ParticleKeys) -> float:
    first, last = span
    if entry.start is None:
        return first if entry.direction == "forward" else last
    start = float(instants(entry.start))
    if not first <= start <= last:
        raise InputError(f"starts outside the run. Choose a date from {iso(first)} to {iso(last)}.")
    return start


def _max_time(files: CaseFiles, given: float | str | None) -> float:
    limit = np.inf if given is None else files.units().quantity(given, TIME)
    if not limit > 0:
        raise InputError('needs a max_time above 0, like "100 year". Correct it.')
    return limit


def _read_study(files: CaseFiles, entry: SourceKeys) -> SourceStudy:
    with under_key(f"sources.{entry.name}"):
        own = _geometry_of(files, entry.boundary, *([PUMPING] if files.settings.rootzone else []))
        local = None
        if entry.local is not None:
            local = shapely.union_all(files.features(entry.local).require(POLYGON).geometry)
        elif own is not None and files.features(own).dimension == POLYGON:
            local = shapely.union_all(files.features(own).geometry)
        return SourceStudy(entry, local, _max_time(files, entry.max_time))
