"""Mountain-front recharge as in SACFEM2013: a watershed's yield, entering where it meets the basin.

yield = factor * max(P - a P^b, 0),    with P the water year's rain in inches
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely
from scipy import sparse

from valleyflow.case import schema
from valleyflow.case.columns import require
from valleyflow.case.scope import Context
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.fields import Field, Static, Stepwise, gathered, product, yearly_pattern
from valleyflow.case.values.maps import Smooth
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.calendar import ALWAYS, water_year_edges
from valleyflow.common.errors import InputError, gather_all, under_key
from valleyflow.common.planar import grid_within, only
from valleyflow.common.units import AREA, NUMBER, VELOCITY, YEAR, Dimension
from valleyflow.readers.features import LINE, POLYGON, Features

_SAMPLES = 400
_NUMBERS = ("factor", "et_coefficient", "et_exponent")


@dataclass(eq=False)
class _ByFeature(Smooth):
    """A field with a place for each feature, as a value."""

    field: Field

    def at(self, sites: Sites) -> Field:
        assert sites.feature is not None and sites.features is not None
        return gathered(
            sparse.eye_array(len(sites.features), format="csr")[sites.feature], self.field
        )


def as_flux(context: Context, entry: schema.MountainFront) -> schema.Flux:
    """The flux, a total for each stretch of the outline, that a mountain front amounts to."""
    key = f"boundary.{entry.name}"

    def read_features() -> Features:
        with under_key(f"{key}.geometry"):
            features = context.files.features(entry.geometry)
            return features.require(features.dimension or POLYGON)

    features, rain = gather_all(read_features, partial(_rain, context, entry, key))

    def fixed(name: str, dimension: Dimension = NUMBER) -> Floats:
        parameter = context.parameter(
            getattr(entry, name), f"{key}.{name}", Rule(dimension, least=0)
        )
        return parameter.fixed_at(Sites.of(features))

    if features.dimension == LINE:
        fronts, area, mean_rain = features, fixed("area", AREA), rain.at(Sites.of(features))
    else:
        with under_key(f"{key}.geometry"):
            fronts, watersheds = _fronts(context, features)
        area = shapely.area(watersheds) * context.files.scale() ** 2
        area = area if entry.area is None else fixed("area", AREA)
        mean_rain = _mean_over(rain, features, watersheds)
    depth = _yield(context, mean_rain, rain, *gather_all(*(partial(fixed, n) for n in _NUMBERS)))
    total = _ByFeature(product(depth, Static(area), yearly_pattern(entry.monthly_shares)))
    shared = {name: getattr(entry, name) for name in schema.Specified.model_fields}
    return schema.Flux(**shared | {"geometry": fronts}, type="flux", total=total)


def _rain(context: Context, entry: schema.MountainFront, key: str) -> CheckedValue:
    """The rain must cover whole water years, however little of them is in the run."""
    span = context.reader.span
    if span != ALWAYS:
        first, *_, last = water_year_edges(*span, context.settings.water_year_start)
        span = first, last
    rule = Rule(VELOCITY, least=0)
    return context.parameter_over(span, entry.precipitation, f"{key}.precipitation", rule)


def _fronts(context: Context, features: Features) -> tuple[Features, Objects]:
    """The stretch of the outline that each watershed adjoins, and its part beyond the outline."""
    domain = context.domain()
    if domain is None:
        raise InputError("holds watersheds, which need a basin to drain to. Give mesh.domain.")
    watersheds = shapely.difference(features.geometry, domain)
    size, gap = np.sqrt(shapely.area(watersheds)), shapely.distance(watersheds, domain)
    require(features.table, size > 0, "lies inside the domain. Give the watersheds round it.")
    require(features.table, gap < size / 2, "is far from the domain. Draw it up to the outline.")
    # Maps never agree on a line, so reach for the outline and trim what that adds at the ends.
    reach = gap + 0.02 * size
    near = shapely.intersection(domain.boundary, shapely.buffer(watersheds, reach))
    near = shapely.line_merge(only(near, LINE))
    trimmed = shapely.difference(near, shapely.buffer(shapely.boundary(near), reach))
    fronts = np.where(shapely.is_empty(trimmed), near, trimmed)
    return replace(features, geometry=fronts), watersheds


def _mean_over(rain: CheckedValue, features: Features, watersheds: Objects) -> Field:
    points, watershed = grid_within(watersheds, _SAMPLES)
    weights = 1 / np.bincount(watershed)[watershed]
    mean = sparse.csr_array((weights, (watershed, np.arange(len(points)))))
    return gathered(mean, rain.at(Sites(points, features, watershed)))


def _yield(
    context: Context, rain: Field, given: CheckedValue, factor: Floats, a: Floats, b: Floats
) -> Field:
    """Each water year's yield, as a rate that gives it in 365.25 days."""
    units, first_month = context.files.units(), context.settings.water_year_start
    start, end = rain.within(*given.span)
    edges = water_year_edges(start, end, first_month)
    whole = edges[(edges >= start) & (edges <= end)]
    edges = whole if len(whole) > 1 else np.array([start, end])
    inch_a_year = units.factor("inch/year")
    years = np.diff(edges)[:, None] / YEAR if len(whole) > 1 else 1.0
    inches = rain.means(edges) * years / inch_a_year
    rates = factor * np.maximum(inches - a * inches**b, 0) * inch_a_year
    return Stepwise(edges, rates, np.arange(len(factor)), lambda *_: "")
