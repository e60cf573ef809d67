"""The coordinate reference system of a case, and transformations between it and those of files.

Points have the shape (n, 2), with x or longitude first. Bounds are (x min, y min, x max, y max).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pyproj
import pyproj.network

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError
from valleyflow.readers.offline import keep_proj_offline

LOCAL = "local"  # What a case gives as its `crs` when its coordinates are tied to no map.
# A file's system is not taken for the case's if it changes areas or lengths by more than this.
_MOST_AREA_DISTORTION = 0.01
_MOST_LENGTH_DISTORTION = 0.03

keep_proj_offline()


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
        ellipsoid, corners = self._square_on_ground(point)
        ground_area, _ = ellipsoid.polygon_area_perimeter(*corners.T)
        return 1e6 / abs(ground_area) - 1

    def length_distortion(self, point: Floats) -> float:
        """Return map length divided by ground length, less 1, in the worst of four directions."""
        if self.crs is None or not self.crs.is_projected:
            return 0.0
        ellipsoid, corners = self._square_on_ground(point)
        ground_lengths = ellipsoid.inv(*corners[[0, 0, 0, 1]].T, *corners[[1, 3, 2, 3]].T)[2]
        return float(max(1000 * np.sqrt([1, 1, 2, 2]) / ground_lengths - 1, key=abs))

    def true_to_scale(self, point: Floats) -> "CoordinateFrame":
        """Return this frame, or a point's UTM zone if this one distorts areas or lengths there."""
        if self.crs is not None and (
            abs(self.area_distortion(point)) > _MOST_AREA_DISTORTION
            or abs(self.length_distortion(point)) > _MOST_LENGTH_DISTORTION
        ):
            return CoordinateFrame.from_crs(utm_zone(self.crs, point))
        return self

    def _square_on_ground(self, point: Floats) -> tuple[pyproj.Geod, Floats]:
        """Return the ellipsoid, and the corners in degrees of a square kilometre of the map."""
        assert self.crs is not None
        ellipsoid = self.crs.get_geod()
        geodetic = self.crs.geodetic_crs
        assert ellipsoid is not None and geodetic is not None
        corners = point + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * 1000 / self.metres
        radians = geodetic.axis_info[0].unit_conversion_factor  # Some French systems use grads.
        return ellipsoid, np.degrees(self.take(corners, geodetic) * radians)


def parse_crs(given: str | int) -> pyproj.CRS:
    """Return the coordinate system that an EPSG code, a name or a definition describes."""
    try:
        return pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"'{given}' is not a known coordinate system. Give a code like \"EPSG:26910\"."
        ) from None


def utm_zone(crs: pyproj.CRS, point: Floats) -> pyproj.CRS:
    """Return the UTM zone, on WGS 84, of one point given in `crs`."""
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
    if pyproj.network.is_network_enabled():  # The program that imports us may have turned it on.
        keep_proj_offline()
    transformer = _transformer(source, target) if source and target else None
    if transformer is None:
        return points
    if len(points) == 1:  # pyproj would turn arrays of one into numbers, which NumPy deprecates.
        return np.array([transformer.transform(*points[0].tolist())])
    return np.column_stack(transformer.transform(points[:, 0], points[:, 1]))
