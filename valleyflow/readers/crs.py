"""The coordinate reference system of a case, and transformations between it and those of files.

Points have the shape (n, 2), with x or longitude first. Bounds are (x min, y min, x max, y max).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pyproj

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError

LOCAL = "local"  # What a case gives as its `crs` when its coordinates are tied to no map.


@dataclass(frozen=True)
class CoordinateFrame:
    """The plane in which a case is solved.

    `crs` is its coordinate system, or None for a local plane that is tied to no map. `metres` is
    the number of metres in one unit of x and y.
    """

    crs: pyproj.CRS | None
    metres: float

    @classmethod
    def from_crs(cls, crs: pyproj.CRS) -> "CoordinateFrame":
        """Return the frame of a projected system, leaving out any vertical axis."""
        horizontal = crs.to_2d()
        if horizontal.is_geographic or horizontal.is_geocentric:
            raise InputError(
                f"'{crs.name}' is not a projected system, so it cannot measure lengths. "
                "Name a projected one, or leave the key out to get the domain's UTM zone."
            )
        return cls(horizontal, horizontal.axis_info[0].unit_conversion_factor)

    @property
    def name(self) -> str:
        """Return the system's name, such as "EPSG:26910" or "local", or its definition."""
        return LOCAL if self.crs is None else self.crs.to_string()

    @property
    def code(self) -> str | None:
        """Return the name to write in a GIS file, or None for a local frame."""
        return None if self.crs is None else self.name

    @property
    def label(self) -> str:
        """Return a name that is short enough for a picture."""
        return self.name if self.crs is None or len(self.name) < 30 else self.crs.name

    def transform_from(self, points: Floats, source: pyproj.CRS | None) -> Floats:
        """Transform points into this frame. They are unchanged if either system is None."""
        return _transform(points, source, self.crs)

    def take(self, points: Floats, target: pyproj.CRS | None) -> Floats:
        """Transform points out of this frame. They are unchanged if either system is None."""
        return _transform(points, self.crs, target)

    def area_distortion(self, point: Floats) -> float:
        """Return map area divided by ground area, less 1, for a square kilometre at a point."""
        if self.crs is None or not self.crs.is_projected:
            return 0.0
        corners = point + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * 1000 / self.metres
        ellipsoid = self.crs.get_geod()
        assert ellipsoid is not None
        longitudes, latitudes = self.take(corners, self.crs.geodetic_crs).T
        ground_area, _ = ellipsoid.polygon_area_perimeter(longitudes, latitudes)
        return 1e6 / abs(ground_area) - 1


def parse_crs(given: str | int) -> pyproj.CRS:
    """Return the coordinate system that an EPSG code, a name or a definition describes."""
    try:
        return pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"'{given}' is not a known coordinate system. Give a code like \"EPSG:26910\"."
        ) from None


def utm_zone(crs: pyproj.CRS, point: Floats) -> pyproj.CRS:
    """Return the UTM zone, on WGS 84, of one point given as longitude and latitude in `crs`."""
    longitude, latitude = _transform(point[None], crs, pyproj.CRS.from_epsg(4326))[0]
    zone = int((longitude + 180) // 6) % 60 + 1
    return pyproj.CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone)


def could_be_degrees(bounds: Floats) -> bool:
    """Return whether bounds lie within the range of longitudes and latitudes."""
    return bool(np.all(np.abs(bounds) <= [360.5, 90.5, 360.5, 90.5]))


def is_plausible_in(crs: pyproj.CRS, bounds: Floats) -> bool:
    """Return whether bounds are plausible in a projected system.

    They are not if they look like degrees, or lie far outside the area that the system is for.
    """
    corners = bounds.reshape(2, 2)
    centre = _transform(corners.mean(axis=0)[None], crs, crs.geodetic_crs)[0]
    if not np.isfinite(centre).all():
        return False
    looks_like_degrees = could_be_degrees(bounds) and 0 < np.ptp(corners, axis=0).max() < 20
    area = crs.area_of_use
    if area is None or area.west > area.east:  # The area is unknown, or spans longitude 180.
        return not looks_like_degrees
    # UTM zones and state planes are often used outside their areas, but not a continent away.
    degrees_outside = np.max([[area.west, area.south] - centre, centre - [area.east, area.north]])
    touches_an_axis = np.abs(corners).min() <= 1
    return degrees_outside < 45 and (touches_an_axis or not looks_like_degrees)


@cache
def _transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer | None:
    """Return the transformer between two systems, or None if they are the same."""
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
