"""Coordinate reference systems: the case's own, and the way to it from a file's."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pyproj

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError

LOCAL = "local"


@dataclass(frozen=True)
class CoordinateFrame:
    """The plane in which a case is solved. A local one, tied to no map, has no `crs`."""

    crs: pyproj.CRS | None
    metres: float

    @classmethod
    def of(cls, crs: pyproj.CRS) -> "CoordinateFrame":
        flat = crs.to_2d()
        if flat.is_geographic or flat.is_geocentric:
            raise InputError(
                f"'{crs.name}' is not a projected system, so it cannot measure lengths. "
                "Name a projected one, or leave the key out to get the domain's UTM zone."
            )
        return cls(flat, flat.axis_info[0].unit_conversion_factor)

    @property
    def name(self) -> str:
        return LOCAL if self.crs is None else self.crs.to_string()

    @property
    def code(self) -> str | None:
        """How a GIS file names the system, if there is one."""
        return None if self.crs is None else self.name

    @property
    def label(self) -> str:
        """A name that is short enough for a picture."""
        return self.name if self.crs is None or len(self.name) < 30 else self.crs.name

    def bring(self, points: Floats, source: pyproj.CRS | None) -> Floats:
        """Points of another system in this frame."""
        return _transform(points, source, self.crs)

    def take(self, points: Floats, target: pyproj.CRS | None) -> Floats:
        """Points of this frame in another system."""
        return _transform(points, self.crs, target)

    def area_distortion(self, point: Floats) -> float:
        """Area on the map divided by area on the ground, less 1."""
        if self.crs is None or not self.crs.is_projected:
            return 0.0
        corners = point + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * 1000 / self.metres
        ellipsoid = self.crs.get_geod()
        assert ellipsoid is not None
        area, _ = ellipsoid.polygon_area_perimeter(*self.take(corners, self.crs.geodetic_crs).T)
        return 1e6 / abs(area) - 1


def parse_crs(given: str | int) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"'{given}' is not a known coordinate system. Give a code like \"EPSG:26910\"."
        ) from None


def utm_zone(crs: pyproj.CRS, point: Floats) -> pyproj.CRS:
    """The UTM zone, on WGS 84, of a point in longitude and latitude."""
    longitude, latitude = _transform(point[None], crs, pyproj.CRS.from_epsg(4326))[0]
    zone = int((longitude + 180) // 6) % 60 + 1
    return pyproj.CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone)


def could_be_degrees(bounds: Floats) -> bool:
    return bool(np.all(np.abs(bounds) <= [360.5, 90.5, 360.5, 90.5]))


def is_on_earth(crs: pyproj.CRS, bounds: Floats) -> bool:
    """Whether coordinates can be of a projected system: not degrees, and not off its map."""
    corners, area = bounds.reshape(2, 2), crs.area_of_use
    degrees = _transform(corners.mean(axis=0)[None], crs, crs.geodetic_crs)[0]
    if not np.isfinite(degrees).all():
        return False
    tiny = could_be_degrees(bounds) and 0 < np.ptp(corners, axis=0).max() < 20
    if area is None or area.west > area.east:
        return not tiny
    # UTM zones and state planes are often stretched, but not over a continent.
    beyond = np.max([[area.west, area.south] - degrees, degrees - [area.east, area.north]])
    return beyond < 45 and not (tiny and np.abs(corners).min() > 1)


@cache
def _transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer | None:
    if source.equals(target, ignore_axis_order=True):
        return None
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"there is no way from '{source.name}' to '{target.name}'. "
            'State the true system: { file = "...", crs = "EPSG:..." }.'
        ) from None


def _transform(points: Floats, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Floats:
    transformer = _transformer(source, target) if source and target else None
    if transformer is None:
        return points
    if len(points) == 1:  # pyproj would turn arrays of one into numbers, which NumPy deprecates.
        return np.array([transformer.transform(*points[0].tolist())])
    return np.column_stack(transformer.transform(points[:, 0], points[:, 1]))
