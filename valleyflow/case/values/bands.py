"""Dividing a smooth pattern into bands, for polygons that are too large to have one value.

The bands depend on the land as a whole, and not on how it is divided into polygons.
"""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import shapely

from valleyflow.case.values.averages import factors_of
from valleyflow.case.values.fields import Field, Static, derive
from valleyflow.case.values.maps import PointValue
from valleyflow.case.values.reader import Combined, Coordinate, Uniform, maps_in, without_key
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.errors import Stage
from valleyflow.readers.features import Features

# A pattern is banded if it typically varies across a polygon by more than this share of its size.
_NOTICEABLE = 0.05
_LEVELS = 41
_GRID_LINES = 200


@dataclass(eq=False)
class Banded:
    """A `pattern` that is rounded to the nearest of some `levels`. It jumps between the `bands`."""

    pattern: Value
    levels: Floats
    bands: Features

    def at(self, sites: Sites) -> Field:
        """Return the level that is nearest to the pattern at each site."""
        return derive(self._rounded, sites.sample(self.pattern))

    def zones(self) -> list[Features]:
        """Return the bands."""
        return [self.bands]

    def _rounded(self, values: Floats) -> Floats:
        nearest = self.levels[np.searchsorted(_midway(self.levels), values)]
        return np.where(np.isnan(values), np.nan, nearest)


def banded(value: Value, polygons: Stage[Objects]) -> Value:
    """Return a value whose fixed pattern is in bands, if that varies much across single polygons.

    The pattern is the product of the factors that come from coordinates or scattered points. Any
    other value is returned as it is.
    """
    factors = list(factors_of(value))
    patterns = [factor for factor in factors if maps_in(factor) and _is_fixed_and_smooth(factor)]
    if not patterns:
        return value
    multiply = partial(Combined, np.multiply)
    pattern = reduce(multiply, patterns)
    land = polygons()[shapely.area(polygons()) > 0]
    if not len(land):
        return value
    grid = _grid_over(land)
    low, high = _ranges(pattern, land, grid.reshape(-1, 2))
    area = shapely.area(land)
    if not area @ (high - low) > _NOTICEABLE * (area @ np.abs(high + low) / 2):
        return value
    levels = np.linspace(low.min(), high.max(), _LEVELS)
    in_bands: Value = Banded(pattern, levels, _bands(pattern, grid, _midway(levels)))
    return reduce(multiply, (factor for factor in factors if factor not in patterns), in_bands)


def _is_fixed_and_smooth(value: Value) -> bool:
    value = without_key(value)
    if isinstance(value, Combined):
        return all(map(_is_fixed_and_smooth, value.arguments))
    if isinstance(value, Uniform):
        return isinstance(value.field, Static)
    return isinstance(value, Coordinate | PointValue)


def _midway(levels: Floats) -> Floats:
    return (levels[1:] + levels[:-1]) / 2


def _grid_over(polygons: Objects) -> Floats:
    """Return points that reach a little beyond some polygons, shaped (rows, columns, 2)."""
    low, high = shapely.total_bounds(polygons).reshape(2, 2)
    axes = low + (high - low) * np.linspace(-0.01, 1.01, _GRID_LINES)[:, None]
    return np.dstack(np.meshgrid(*axes.T))


def _sample(pattern: Value, points: Floats) -> Floats:
    return pattern.at(Sites(points)).at(np.zeros(1))[0]


def _ranges(pattern: Value, polygons: Objects, grid: Floats) -> tuple[Floats, Floats]:
    """Return each polygon's least and greatest value, at its corners and its points of a grid."""
    corners, cornered = shapely.get_coordinates(polygons, return_index=True)
    holding, point = shapely.STRtree(shapely.points(grid)).query(polygons, "contains")
    values = _sample(pattern, np.vstack([corners, grid[point]]))
    polygon = np.r_[cornered, holding]
    low, high = np.full((2, len(polygons)), np.nan)
    np.fmin.at(low, polygon, values)
    np.fmax.at(high, polygon, values)
    return low, high


def _bands(pattern: Value, grid: Floats, contours: Floats) -> Features:
    """Return the polygons into which a pattern's contours divide the ground under a grid."""
    from contourpy import contour_generator

    values = _sample(pattern, grid.reshape(-1, 2)).reshape(grid.shape[:2])
    # Contours must reach the edge of the grid, also where a formula has no value beyond the land.
    values[~np.isfinite(values)] = contours[0] - 1
    tracer = contour_generator(grid[..., 0], grid[..., 1], values, line_type="Separate")
    lines = [shapely.linestrings(line) for level in contours for line in tracer.lines(level)]
    frame = shapely.box(*grid[1, 1], *grid[-2, -2]).boundary
    faces = shapely.polygonize([shapely.union_all([*lines, frame])])
    return Features.from_geometry(shapely.get_parts(faces), "")
