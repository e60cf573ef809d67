"""Values that come from maps: rasters, polygon zones and scattered points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree, QhullError

from valleyflow.case.values.fields import Field, Static
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers, first_of_each, sum_by
from valleyflow.readers.crs import CoordinateFrame
from valleyflow.readers.features import Features
from valleyflow.readers.rasters import Raster

NEAREST = "nearest"
IDW_NEIGHBOURS = 8
# So few sites may all lie in a hole of a raster that is in the right place.
_FEW_SITES = 50
NO_OVERLAP = "{} has no data at any place where it is used, so all are filled. Check its CRS."


class Smooth:
    """The base class of values that do not jump at the outline of any polygon."""

    def zones(self) -> list[Features]:
        """Return no polygons."""
        return []


@dataclass(eq=False)
class RasterValue(Smooth):
    """A value from a `raster`, which `factor` converts to the case's units.

    Where the raster has no data, `fill` is used: a number, "nearest", or None to leave a blank.
    `frame` is the case's coordinate frame.
    """

    raster: Raster
    frame: CoordinateFrame
    factor: float
    fill: float | str | None
    warn: Callable[[str], None]

    def at(self, sites: Sites) -> Field:
        """Return the raster's bilinear interpolation at each site."""
        name = self.raster.name
        values = self.raster.sample(sites.points, self.frame) * self.factor
        blank = np.isnan(values)
        if blank.any() and self.fill == NEAREST:
            if blank.all() and len(blank) > _FEW_SITES:
                self.warn(NO_OVERLAP.format(name))
            values[blank] = self.raster.nearest(sites.points[blank], self.frame) * self.factor
        elif isinstance(self.fill, float):
            values[blank] = self.fill
        why_blank = (
            f"{name} has no data there. Extend it, or say how to fill: "
            f'{{ file = "{name}", fill = "nearest" }}, or a number.'
        )
        return Static(values, lambda _: why_blank)


@dataclass(eq=False)
class ZoneValue:
    """A value that is constant in each polygon. Where they overlap, the last in the file wins.

    `values` has a number for each of the `polygons`, and messages say that it came from `column`.
    `fill` is a number for sites that have no value, "nearest" to give those outside all polygons
    the nearest one's, or None to leave them blank.
    """

    polygons: Features
    column: str
    values: Floats
    fill: float | str | None

    def at(self, sites: Sites) -> Field:
        """Return the value of the polygon in which each site lies."""
        zone = self._zone_of(sites.points if sites.probes is None else sites.probes)
        values = np.append(self.values, np.nan)[zone]
        if isinstance(self.fill, float):
            values[np.isnan(values)] = self.fill

        def why_blank(site: int) -> str:
            table = self.polygons.table
            if zone[site] < 0:
                return f'no polygon of {table.name} is there. Add a default, or fill = "nearest".'
            return f"{table.place(zone[site], self.column)} is blank. Fill it in, or add a default."

        return Static(values, why_blank)

    def zones(self) -> list[Features]:
        """Return the polygons, at whose outlines the value jumps."""
        return [self.polygons]

    def _zone_of(self, places: Floats) -> Integers:
        """Return the index of each place's polygon, or -1 if it has none."""
        points = shapely.points(places)
        polygons = self.polygons.geometry
        zone = np.full(len(points), -1)
        polygon, point = shapely.STRtree(points).query(polygons, "intersects")
        last = first_of_each(point, -polygon)
        zone[point[last]] = polygon[last]
        outside = np.flatnonzero(zone < 0)
        if self.fill == NEAREST:
            point, polygon = shapely.STRtree(polygons).query_nearest(points[outside])
        else:
            # A node on the outline of a domain and of its zone is in the zone, despite rounding.
            margin = 1e-7 * np.ptp(shapely.total_bounds(polygons).reshape(2, 2), axis=0).max()
            polygon, point = shapely.STRtree(points[outside]).query(polygons, "dwithin", margin)
        zone[outside[point]] = polygon
        return zone


class PointValue(Smooth):
    """A value that is interpolated between scattered points. Coincident points are averaged.

    `method` is "nearest", "idw" (weights of 1 / distance squared on the nearest few points) or
    "linear" (on a triangulation). Beyond the points' convex hull, "linear" gives `fill` if that
    is a number, or else the nearest point's value. `warn_if_far` is called if all the sites are
    far from all the points, which suggests a wrong coordinate system.
    """

    def __init__(
        self,
        points: Floats,
        values: Floats,
        method: str,
        fill: float | str | None = None,
        warn_if_far: Callable[[], None] = lambda: None,
    ):
        self.points, group = np.unique(points, axis=0, return_inverse=True)
        self.values = sum_by(group.ravel(), values, len(self.points)) / np.bincount(group.ravel())
        self.method = method
        self.fill = fill
        self.warn_if_far = warn_if_far

    def at(self, sites: Sites) -> Field:
        """Return the interpolated value at each site."""
        count = min(IDW_NEIGHBOURS if self.method == "idw" else 1, len(self.points))
        distance, neighbours = KDTree(self.points).query(sites.points, list(range(1, count + 1)))
        extent = max(np.ptp(places, axis=0).max() for places in (self.points, sites.points))
        if distance.min() > 10 * extent > 0:
            self.warn_if_far()
        weights = (np.maximum(distance[:, :1], 1e-9) / np.maximum(distance, 1e-9)) ** 2
        values = (weights * self.values[neighbours]).sum(axis=1) / weights.sum(axis=1)
        if self.method != "linear":
            return Static(values)
        linear = self._linear(sites.points)
        beyond_hull = self.fill if isinstance(self.fill, float) else values
        return Static(np.where(np.isnan(linear), beyond_hull, linear))

    def _linear(self, points: Floats) -> Floats:
        """Interpolate on a triangulation, with NaN outside it, or along the points' one line."""
        from scipy.interpolate import LinearNDInterpolator

        known = self.points - self.points[0]
        wanted = points - self.points[0]
        try:
            return LinearNDInterpolator(known, self.values)(wanted)
        except QhullError:
            # Points in a row, such as gauges on a straight river, are sorted along it already.
            return np.interp(wanted @ known[-1], known @ known[-1], self.values)
