"""Values that come from maps: rasters, polygon zones and scattered points."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree, QhullError

from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.maps import MapForm
from valleyflow.case.values.fields import Field, Static
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers, Objects, first_of_each, sum_by
from valleyflow.common.errors import InputError
from valleyflow.common.planar import as_complex
from valleyflow.readers.features import Features
from valleyflow.readers.rasters import Raster

NEAREST = "nearest"
IDW_NEIGHBOURS = 8
# So few sites may all lie in a hole of a raster that is in the right place.
_FEW_SITES = 50
# A raster of no more whole numbers than this holds classes, if a formula compares it.
_FEW_CLASSES = 20
NO_OVERLAP = "{} has no data at any place where it is used, so all are filled. Check its CRS."


class Smooth:
    """The base class of values that do not jump at the outline of any polygon."""

    def zones(self) -> list[Features]:
        """Return no polygons."""
        return []


class Map(Smooth):
    """The base class of values that differ from place to place within a feature.

    `source` is what messages call the map. It is empty for one that must always be interpolated.
    """

    source = ""

    def warn(self, message: str) -> None:
        """Report how the map was read. By default nothing is reported."""

    def has_few_classes(self) -> bool:
        """Return whether the map is known to hold just a few whole numbers."""
        return False

    def report_classes(self, classes: Floats, interpolated: Floats) -> None:
        """Warn that the map was read as classes, if interpolation would have given other values."""
        if not np.allclose(classes, interpolated, rtol=1e-9, atol=0, equal_nan=True):
            self.warn(
                f"{self.source} is read as classes, and is not interpolated. "
                'To confirm that, give it method = "nearest", or else method = "linear".'
            )


class CellMap(Map, ABC):
    """A map of cells in rows and columns. One that `is_stepped` is never interpolated."""

    is_stepped = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""

    @abstractmethod
    def cell_coordinates(self, points: Floats) -> Floats:
        """Return each point's row and column, shaped (n, 2). Cells' edges are whole numbers."""

    def cell_size(self, point: Floats) -> float:
        """Return the shorter side of the cells near a point, in the unit of x and y."""
        origin, *ends = self.cell_coordinates(point + np.array([[0, 0], [1, 0], [0, 1]]))
        return float(1 / np.hypot(*(ends - origin)).max())


class RasterValue(CellMap):
    """A value from the `raster` that a `form` names, which `factor` converts to the case's units.

    Where the raster has no data, `fill` is used: a number, "nearest", or None to leave a blank.
    """

    def __init__(
        self,
        files: CaseFiles,
        form: MapForm,
        raster: Raster,
        factor: float,
        fill: float | str | None,
    ) -> None:
        self.files = files
        self.frame = files.frame()
        self.form = form
        self.raster = raster
        self.factor = factor
        self.fill = fill
        if not form.insists_on_interpolation:
            self.is_stepped = form.method == NEAREST or raster.is_thematic
            self.source = form.file if form.band == 1 else f"band {form.band} of {form.file}"

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return self.raster.shape

    def cell_coordinates(self, points: Floats) -> Floats:
        """Return each point's row and column in the raster."""
        return self.raster.cell_coordinates(points, self.frame)

    def warn(self, message: str) -> None:
        """Add a warning to the case's."""
        self.files.warn(message)

    def has_few_classes(self) -> bool:
        """Return whether the raster holds just a few whole numbers."""
        values = self.raster.distinct_values()
        return len(values) <= _FEW_CLASSES and bool((values == np.round(values)).all())

    def at(self, sites: Sites) -> Field:
        """Return the raster's value at each site: that of its cell, or else bilinear."""
        name = self.raster.name
        values = self._sample(sites) * self.factor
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

    def _sample(self, sites: Sites) -> Floats:
        # Without a number to fill with, cells reach as far into no-data as interpolation does.
        reach = 0 if isinstance(self.fill, float) else 0.5
        if self.form.method == NEAREST or self.source in sites.by_cell:
            return self.raster.cells_at(sites.points, self.frame, reach)
        interpolated = self.raster.sample(sites.points, self.frame)
        if not (self.is_stepped or self.source in sites.classes):
            return interpolated
        classes = self.raster.cells_at(sites.points, self.frame, reach)
        self.report_classes(classes, interpolated)
        return classes


@dataclass(eq=False)
class ZoneValue:
    """A value that is constant in each polygon.

    `values` has a number for each of the `polygons`, and messages say that it came from `column`.
    `fill` is a number for sites that have no value, "nearest" to give those outside all polygons
    the nearest one's, or None to leave them blank. Where polygons overlap or meet, `overlap` says
    which wins: the "smaller" or the "last". `warn`, if given, is told where that is in doubt.
    """

    polygons: Features
    column: str
    values: Floats
    fill: float | str | None
    overlap: str = "last"
    warn: Callable[[str], None] | None = None

    def at(self, sites: Sites) -> Field:
        """Return the value of the polygon in which each site lies."""
        if sites.probes is None:
            zone = self._zone_of(sites.points, sites.features is not None)
        else:  # Many sites share a probe.
            _, first, probe = np.unique(as_complex(sites.probes), True, True)
            zone = self._zone_of(sites.probes[first], sites.features is not None)[probe]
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

    @cached_property
    def _rank(self) -> Integers:
        """Each polygon's place in the order of precedence. Position settles equal areas."""
        polygons = self.polygons.geometry
        if self.overlap == "last":
            return -np.arange(len(polygons))
        area = shapely.area(polygons).astype(np.float32)
        return np.lexsort((-self.values, *-shapely.bounds(polygons).T, area)).argsort()

    def _zone_of(self, places: Floats, are_features: bool) -> Integers:
        """Return the index of each place's polygon, or -1 if it has none."""
        points = shapely.points(places)
        polygons = self.polygons.geometry
        zone = np.full(len(points), -1)
        polygon, point = shapely.STRtree(points).query(polygons, "intersects")
        best = first_of_each(point, self._rank[polygon])
        zone[point[best]] = polygon[best]
        self._report_overlaps(points[point], zone[point], polygon, are_features)
        outside = np.flatnonzero(zone < 0)
        if self.fill == NEAREST:
            point, polygon = shapely.STRtree(polygons).query_nearest(points[outside])
        else:
            # A node on the outline of a domain and of its zone is in the zone, despite rounding.
            margin = 1e-7 * np.ptp(shapely.total_bounds(polygons).reshape(2, 2), axis=0).max()
            polygon, point = shapely.STRtree(points[outside]).query(polygons, "dwithin", margin)
        best = first_of_each(point, self._rank[polygon])
        zone[outside[point[best]]] = polygon[best]
        return zone

    def _report_overlaps(
        self, points: Objects, winner: Integers, other: Integers, are_features: bool
    ) -> None:
        """Warn of points that lie in a `winner`, and in an `other` polygon with another value.

        Two things are in no doubt: a node on a border, and a polygon that is drawn later within
        another.
        """
        if self.warn is None:
            return
        polygons = self.polygons.geometry
        differ = ~np.isclose(self.values[winner], self.values[other], 1e-9, 0, equal_nan=True)
        if not are_features:
            pair = polygons[np.array([winner[differ], other[differ]])]
            differ[differ] = shapely.contains(pair, points[differ]).all(axis=0)
        winner, other = np.unique([winner[differ], other[differ]], axis=1)
        is_inset = (winner > other) & shapely.contains(polygons[other], polygons[winner])
        is_inset &= ~shapely.equals(polygons[other], polygons[winner])
        if is_inset.all():
            return
        first = np.argmin(is_inset)
        used, unused = self.polygons.names[[winner[first], other[first]]]
        remedy = 'Trim them, or give overlap = "smaller" or "last".'
        self.warn(
            f"{self.polygons.table.name}: polygons with different values overlap or meet where a "
            f"value is needed. The {self.overlap} is used, such as '{used}' and not '{unused}'. "
            + (remedy if self.column else "Trim them, if their order is not meant to decide.")
        )


class PointValue(Map):
    """A value that is interpolated between scattered points. Coincident points are averaged.

    `method` is "nearest", "idw" (weights of 1 / distance squared on the nearest few points) or
    "linear" (on a triangulation). Beyond the points' convex hull, "linear" gives `fill` if that
    is a number, or else the nearest point's value. `warn_if_far` is called if all the sites are
    far from all the points, which suggests a wrong coordinate system. `source` and `warn` are
    given for a map that may turn out to hold classes.
    """

    def __init__(
        self,
        points: Floats,
        values: Floats,
        method: str,
        fill: float | str | None = None,
        warn_if_far: Callable[[], None] = lambda: None,
        source: str = "",
        warn: Callable[[str], None] = lambda _: None,
    ):
        self.source = source
        self._warn = warn
        self.points, group = np.unique(points, axis=0, return_inverse=True)
        self.values = sum_by(group.ravel(), values, len(self.points)) / np.bincount(group.ravel())
        self._disputed = points[~np.isclose(values, self.values[group.ravel()], 1e-9, 0)]
        self.method = method
        self.fill = fill
        self.warn_if_far = warn_if_far

    def at(self, sites: Sites) -> Field:
        """Return the interpolated value at each site, or for classes the nearest point's."""
        values = self._interpolate(sites)
        if self.source not in sites.classes:
            return Static(values)
        if len(self._disputed):
            x, y = self._disputed[0]
            raise InputError(
                f"{self.source} has different classes at x = {x:.1f}, y = {y:.1f}. Keep one."
            )
        classes = self.values[KDTree(self.points).query(sites.points)[1]]
        self.report_classes(classes, values)
        if self.method == "linear" and isinstance(self.fill, float):
            classes[np.isnan(self._linear(sites.points))] = self.fill
        return Static(classes)

    def warn(self, message: str) -> None:
        """Add a warning to the case's."""
        self._warn(message)

    def _interpolate(self, sites: Sites) -> Floats:
        count = min(IDW_NEIGHBOURS if self.method == "idw" else 1, len(self.points))
        distance, neighbours = KDTree(self.points).query(sites.points, list(range(1, count + 1)))
        extent = max(np.ptp(places, axis=0).max() for places in (self.points, sites.points))
        if distance.min() > 10 * extent > 0:
            self.warn_if_far()
        weights = (np.maximum(distance[:, :1], 1e-9) / np.maximum(distance, 1e-9)) ** 2
        values = (weights * self.values[neighbours]).sum(axis=1) / weights.sum(axis=1)
        if self.method != "linear":
            return values
        linear = self._linear(sites.points)
        beyond_hull = self.fill if isinstance(self.fill, float) else values
        return np.where(np.isnan(linear), beyond_hull, linear)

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
