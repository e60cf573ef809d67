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
# So few sites may all lie in a hole.
_FEW = 50
BESIDE = "{} has no data at any place where it is used, so all are filled. Check its CRS."


class Smooth:
    """A value that jumps at no polygon's outline."""

    def zones(self) -> list[Features]:
        return []


@dataclass(eq=False)
class RasterValue(Smooth):
    raster: Raster
    frame: CoordinateFrame
    factor: float
    fill: float | str | None
    warn: Callable[[str], None]

    def at(self, sites: Sites) -> Field:
        values = self.raster.sample(sites.points, self.frame) * self.factor
        if (blank := np.isnan(values)).any() and self.fill == NEAREST:
            if blank.all() and len(blank) > _FEW:
                self.warn(BESIDE.format(self.raster.name))
            values[blank] = self.raster.nearest(sites.points[blank], self.frame) * self.factor
        elif isinstance(self.fill, float):
            values[blank] = self.fill
        name = self.raster.name
        why = (
            f"{name} has no data there. Extend it, or say how to fill: "
            f'{{ file = "{name}", fill = "nearest" }}, or a number.'
        )
        return Static(values, lambda _: why)


@dataclass(eq=False)
class ZoneValue:
    """One value for each polygon. Where polygons overlap, the last in the file wins."""

    polygons: Features
    column: str
    values: Floats
    fill: float | str | None

    def at(self, sites: Sites) -> Field:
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
        return [self.polygons]

    def _zone_of(self, places: Floats) -> Integers:
        points, polygons = shapely.points(places), self.polygons.geometry
        zone = np.full(len(points), -1)
        # A node on the outline of a domain and of its zone is in the zone, despite rounding.
        margin = 1e-7 * np.ptp(shapely.total_bounds(polygons).reshape(2, 2), axis=0).max()
        polygon, point = shapely.STRtree(points).query(polygons, "intersects")
        last = first_of_each(point, -polygon)
        zone[point[last]] = polygon[last]
        loose = np.flatnonzero(zone < 0)
        if self.fill == NEAREST:
            point, polygon = shapely.STRtree(polygons).query_nearest(points[loose])
        else:
            polygon, point = shapely.STRtree(points[loose]).query(polygons, "dwithin", margin)
        zone[loose[point]] = polygon
        return zone


class PointValue(Smooth):
    """Interpolation between points. Beyond their hull `linear` takes the default or the nearest."""

    def __init__(
        self,
        points: Floats,
        values: Floats,
        method: str,
        fill: float | str | None = None,
        warn_if_far: Callable[[], None] = lambda: None,
    ):
        self.points, same = np.unique(points, axis=0, return_inverse=True)
        self.values = sum_by(same.ravel(), values, len(self.points)) / np.bincount(same.ravel())
        self.method = method
        self.fill = fill
        self.warn_if_far = warn_if_far

    def at(self, sites: Sites) -> Field:
        count = min(IDW_NEIGHBOURS if self.method == "idw" else 1, len(self.points))
        distance, near = KDTree(self.points).query(sites.points, list(range(1, count + 1)))
        spread = max(np.ptp(places, axis=0).max() for places in (self.points, sites.points))
        if distance.min() > 10 * spread > 0:
            self.warn_if_far()
        weights = (np.maximum(distance[:, :1], 1e-9) / np.maximum(distance, 1e-9)) ** 2
        values = (weights * self.values[near]).sum(axis=1) / weights.sum(axis=1)
        if self.method != "linear":
            return Static(values)
        linear = self._linear(sites.points)
        beyond = self.fill if isinstance(self.fill, float) else values
        return Static(np.where(np.isnan(linear), beyond, linear))

    def _linear(self, points: Floats) -> Floats:
        from scipy.interpolate import LinearNDInterpolator

        known, wanted = self.points - self.points[0], points - self.points[0]
        try:
            return LinearNDInterpolator(known, self.values)(wanted)
        except QhullError:
            # Points in a row, such as gauges on a straight river, are sorted along it already.
            return np.interp(wanted @ known[-1], known @ known[-1], self.values)
