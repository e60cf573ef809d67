"""type = "mountain_front": a watershed's yield, which enters where it meets the basin."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from valleyflow.boundaries.base import BoundaryType
from valleyflow.boundaries.flux import Flux
from valleyflow.boundaries.given import GivenBoundary
from valleyflow.case.keys.section import AnyValue, MonthlyShares
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import CheckedValue, Field, Rule, Sites, Static, apply_matrix, product
from valleyflow.case.values.averages import maps_behind
from valleyflow.case.values.columns import require
from valleyflow.case.values.fields import Stepwise, yearly_pattern
from valleyflow.case.values.maps import CellMap, Smooth
from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.calendar import STEADY_SPAN, water_year_edges
from valleyflow.common.errors import InputError, gather_all, gather_each, under_key
from valleyflow.common.planar import (
    as_complex,
    grid_within,
    keep_dimension,
    segments_of,
    simple_parts,
)
from valleyflow.common.units import AREA, NUMBER, VELOCITY, YEAR, Dimension
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.ground import ground_of_polygons
from valleyflow.readers.features import LINE, POLYGON, Features

# Table 5 of SACFEM2013's manual, January first.
_MONTHLY_SHARES = [14.2, 15.2, 15.4, 13.6, 10.3, 5.1, 3.1, 2.6, 2.4, 3.0, 4.9, 10.2]
# The number of points over which a watershed's rain is averaged.
_SAMPLES = 400
# Buffers have polygons for arcs. Where an arc grazes the outline, as it does at a corner, it may
# cut it at the wrong place by this share of its radius.
_CORNER_ERROR = 0.1


class MountainFront(GivenBoundary):
    """Recharge as in SACFEM2013: yield = factor max(P - a P^b, 0), over the watershed's area.

    P is the water year's precipitation in inches, a is `et_coefficient`, and b is `et_exponent`.
    The geometry is the watersheds, or the fronts themselves as lines with an `area`.
    """

    type: Literal["mountain_front"]
    precipitation: AnyValue = None
    area: AnyValue = None
    factor: AnyValue = 1
    et_coefficient: AnyValue = 2.32
    et_exponent: AnyValue = 0.66
    monthly_shares: MonthlyShares = _MONTHLY_SHARES

    def resolved(self, values: CaseValues, basin: Basin) -> BoundaryType:
        """Return the flux that this amounts to: a total for each stretch of the outline."""
        key = f"boundary.{self.name}"

        def read_features() -> Features:
            with under_key(f"{key}.geometry"):
                features = values.files.features(self.geometry)
                return features.require(features.dimension or POLYGON)

        def by_feature(name: str, dimension: Dimension = NUMBER) -> Floats:
            value = values.read(getattr(self, name), f"{key}.{name}", Rule(dimension, at_least=0))
            return value.fixed_at(Sites.from_features(features))

        features, rain = gather_all(read_features, partial(self._read_rain, values))
        if features.dimension == LINE:
            fronts = features
            area = by_feature("area", AREA)
            mean_rain = rain.at(Sites.from_features(features))
        else:
            with under_key(f"{key}.geometry"):
                fronts, watersheds = _fronts(basin, features)
            area = shapely.area(watersheds) * values.files.scale() ** 2
            area = area if self.area is None else by_feature("area", AREA)
            mean_rain = _mean_over(rain, features, watersheds)
        numbers = gather_each(by_feature, ("factor", "et_coefficient", "et_exponent"))
        depth = _yield(values, mean_rain, rain, *numbers)
        total = _ByFeature(product(depth, Static(area), yearly_pattern(self.monthly_shares)))
        shared = {name: getattr(self, name) for name in GivenBoundary.model_fields}
        return Flux(**shared | {"type": "flux", "geometry": fronts, "total": total})

    def _read_rain(self, values: CaseValues) -> CheckedValue:
        """The rain must cover whole water years, however little of them is in the run."""
        span = values.span
        if span != STEADY_SPAN:
            first, *_, last = water_year_edges(*span, values.files.settings.water_year_start)
            span = first, last
        key = f"boundary.{self.name}.precipitation"
        return values.read_over(span, self.precipitation, key, Rule(VELOCITY, at_least=0))


@dataclass(eq=False)
class _ByFeature(Smooth):
    """A field with a place for each feature, as a value."""

    field: Field

    def at(self, sites: Sites) -> Field:
        features, feature = sites.owning_features("name")
        return apply_matrix(sparse.eye_array(len(features), format="csr")[feature], self.field)


def _fronts(basin: Basin, features: Features) -> tuple[Features, Objects]:
    """Return the stretch of the outline that each watershed adjoins, and its part beyond it."""
    domain = basin.domain()
    if domain is None:
        raise InputError("holds watersheds, which need a basin to drain to. Give mesh.domain.")
    watersheds = shapely.difference(features.geometry, domain)
    size = np.sqrt(shapely.area(watersheds))
    gap = shapely.distance(watersheds, domain)
    require(features.table, size > 0, "lies inside the domain. Give the watersheds round it.")
    require(features.table, gap < size / 2, "is far from the domain. Draw it up to the outline.")
    # Maps never agree on a line, so reach for the outline and trim what that adds at the ends.
    reach = gap + 0.02 * size
    near = shapely.intersection(domain.boundary, shapely.buffer(watersheds, reach))
    near = shapely.line_merge(keep_dimension(near, LINE))
    trimmed = shapely.difference(near, shapely.buffer(shapely.boundary(near), reach))
    fronts = np.where(shapely.is_empty(trimmed), near, trimmed)
    fronts = _snapped(fronts, domain, _CORNER_ERROR * reach)
    return replace(features, geometry=fronts), watersheds


def _snapped(fronts: Objects, domain: shapely.Geometry, margin: Floats) -> Objects:
    """Return the fronts, with an end that misses a corner of the domain by a `margin` put on it."""
    corners = _sharp_corners(domain)
    if not len(corners):
        return fronts
    points, front = shapely.get_coordinates(fronts, return_index=True)
    distance, corner = KDTree(corners).query(points)
    is_near = distance < margin[front]
    points[is_near] = corners[corner[is_near]]
    return shapely.remove_repeated_points(shapely.set_coordinates(fronts, points))


def _sharp_corners(domain: shapely.Geometry) -> Floats:
    """Return the points at which the outline turns by more than 45 degrees."""
    segments, ring = segments_of(simple_parts(np.array([domain.boundary]), LINE)[0])
    direction = as_complex(segments[:, 1] - segments[:, 0])
    following = np.arange(len(ring)) + 1
    is_last = np.diff(ring, append=-1) != 0
    following[is_last] = np.searchsorted(ring, ring[is_last])
    turn = np.angle(direction[following] * direction.conj())
    return segments[np.abs(turn) > np.pi / 4, 1]


def _mean_over(rain: CheckedValue, features: Features, watersheds: Objects) -> Field:
    if _slips_between_samples(rain, watersheds):
        sites = Sites.from_features(features, watersheds)
        return rain.at(replace(sites, ground=ground_of_polygons(watersheds)))
    points, watershed = grid_within(watersheds, _SAMPLES)
    weights = 1 / np.bincount(watershed)[watershed]
    mean = sparse.csr_array((weights, (watershed, np.arange(len(points)))))
    return apply_matrix(mean, rain.at(Sites(points, features, watershed)))


def _slips_between_samples(rain: CheckedValue, watersheds: Objects) -> bool:
    """Return whether the rain is wholly from cells that are smaller than the samples' spacing."""
    maps = maps_behind(rain.value)
    spacing = np.sqrt(shapely.area(watersheds).max() / _SAMPLES)
    point = shapely.get_coordinates(watersheds[0])[0]
    fine = [each for each in maps if isinstance(each, CellMap) and each.cell_size(point) < spacing]
    return bool(maps) and fine == maps and all(m.source for m in maps) and not rain.value.zones()


def _yield(
    values: CaseValues, rain: Field, given: CheckedValue, factor: Floats, a: Floats, b: Floats
) -> Field:
    """Return each water year's yield, as a rate that gives it in 365.25 days."""
    start, end = rain.within(*given.span)
    edges = water_year_edges(start, end, values.files.settings.water_year_start)
    whole = edges[(edges >= start) & (edges <= end)]
    edges = whole if len(whole) > 1 else np.array([start, end])
    inch_a_year = values.files.units().factor("inch/year")
    years = np.diff(edges)[:, None] / YEAR if len(whole) > 1 else 1.0
    inches = rain.means(edges) * years / inch_a_year
    rates = factor * np.maximum(inches - a * inches**b, 0) * inch_a_year
    return Stepwise(edges, rates, np.arange(len(factor)), lambda *_: "")
