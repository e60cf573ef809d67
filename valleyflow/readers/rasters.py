"""Sampling rasters at points by bilinear interpolation, with NaN where they have no data."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from scipy import ndimage
from scipy.spatial import KDTree

from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.errors import InputError
from valleyflow.readers.crs import CoordinateFrame
from valleyflow.readers.numbers import NO_DATA
from valleyflow.readers.offline import GDAL_OFFLINE_OPTIONS, RASTER_DRIVERS, require_self_contained

RASTER_SUFFIXES = (".tif", ".tiff", ".asc", ".img", ".nc", ".bil", ".flt", ".grd", ".adf", ".dem")
_CELLS_PER_STRIP = 16_000_000  # A raster is sampled in strips, to limit the memory that it takes.


@dataclass(frozen=True)
class Raster:
    """One band of a raster file. Sampling reads only the part of it that the points cover.

    `name` is what messages call the file, and `band` counts from 1. `crs` is None if the
    coordinate system is unknown. `unit` is the one that the file states for the band, or else for
    the heights of its coordinate system.
    """

    path: Path
    name: str
    band: int
    crs: pyproj.CRS | None
    unit: str | None

    @classmethod
    def open(cls, path: Path, name: str, band: int = 1, crs: pyproj.CRS | None = None) -> "Raster":
        """Check a raster file and read its metadata. A given `crs` overrides the file's own."""
        with _open_dataset(path, name) as grid:
            if band > grid.count:
                raise InputError(f"{name} has {grid.count} bands, so no band {band}. Choose one.")
            if grid.transform.is_identity:
                raise InputError(f"{name} is not georeferenced. Export it again as a GeoTIFF.")
            file_crs = pyproj.CRS.from_wkt(grid.crs.to_wkt()) if grid.crs else None
            height_units = [axis.unit_name for axis in file_crs.axis_info[2:]] if file_crs else []
            unit = next(filter(None, [grid.units[band - 1], *height_units]), "")
        unit = unit.replace("US survey ", "survey_")  # Pint calls that foot survey_foot.
        return cls(path, name, band, crs or file_crs, unit or None)

    def sample(self, points: Floats, frame: CoordinateFrame) -> Floats:
        """Return the interpolated value at each point of `frame`, in the raster's own unit.

        It is NaN outside the raster, and where all four surrounding cells have no data.
        """
        x, y = frame.take(points, self.crs).T
        values = np.full(len(points), np.nan)
        with _open_dataset(self.path, self.name) as grid, np.errstate(invalid="ignore"):
            if self.crs and self.crs.is_geographic and grid.bounds.right > 181:
                x = x % 360  # This raster's longitudes run from 0 to 360.
            indices, inside = _cell_indices(grid, x, y)
            strip_height = max(_CELLS_PER_STRIP // grid.width, 1)
            for top in range(0, grid.height, strip_height):
                in_strip = inside & (indices[0] >= top) & (indices[0] < top + strip_height)
                if in_strip.any():
                    values[in_strip] = self._interpolate(grid, indices.compress(in_strip, axis=1))
            return values * grid.scales[self.band - 1] + grid.offsets[self.band - 1]

    def nearest(self, points: Floats, frame: CoordinateFrame) -> Floats:
        """Return the value of the nearest cell with data for each point. This reads every cell."""
        with _open_dataset(self.path, self.name) as grid:
            cells = self._read(grid, window=None) * grid.scales[self.band - 1]
            rows, columns = np.nonzero(np.isfinite(cells))
            if not len(rows):
                return np.full(len(points), np.nan)
            centres = frame.transform_from(np.column_stack(grid.xy(rows, columns)), self.crs)
            _, nearest = KDTree(centres).query(points)
            return cells[rows[nearest], columns[nearest]] + grid.offsets[self.band - 1]

    def _interpolate(self, grid: Any, indices: Floats) -> Floats:
        """Interpolate at rows and columns, giving the weights of no-data cells to the others."""
        low = indices.min(axis=1).astype(int)
        high = np.minimum(indices.max(axis=1).astype(int) + 2, grid.shape)
        cells = self._read(grid, window=((low[0], high[0]), (low[1], high[1])))
        has_data = np.isfinite(cells)
        in_window = indices - low[:, None]
        bilinear = partial(ndimage.map_coordinates, output=float, order=1, mode="nearest")
        if has_data.all():
            return bilinear(cells, in_window)
        total_weight = bilinear(has_data.astype(np.uint8), in_window)
        return bilinear(np.nan_to_num(cells), in_window) / total_weight

    def _read(self, grid: Any, window: object) -> np.ndarray:
        """Return the unscaled cells of a window, or of the whole band, with NaN for no data."""
        try:
            cells = grid.read(self.band, window=window, masked=True)
        except OSError:
            raise InputError(f"{self.name} is damaged or cut short. Copy it again.") from None
        return no_data_to_nan(cells.astype(np.result_type(cells.dtype, np.float32)).filled(np.nan))


def no_data_to_nan(cells: np.ndarray) -> np.ndarray:
    """Return cells with NaN in the place of customary no-data values and of extreme numbers.

    Many programs mark missing data in these ways without declaring it in the file.
    """
    return np.where((np.abs(cells) < 1e30) & ~np.isin(cells, NO_DATA), cells, np.nan)


def _cell_indices(grid: Any, x: Floats, y: Floats) -> tuple[Floats, Booleans]:
    """Return the fractional row and column of points, shaped (2, n), and which are in the raster.

    Whole numbers fall on the centres of cells, and points beyond the outermost centres are moved
    onto them. The raster ends half a cell further out, with a small margin for rounding.
    """
    inverse = ~grid.transform
    row = inverse.d * x + inverse.e * y + inverse.f
    column = inverse.a * x + inverse.b * y + inverse.c
    indices = np.array([row, column]) - 0.5
    last = np.array(grid.shape)[:, None] - 1
    inside = (np.abs(indices - last / 2) <= last / 2 + 0.5 + 1e-3).all(axis=0)
    return np.clip(indices, 0, last), inside


@contextmanager
def _open_dataset(path: Path, name: str) -> Iterator[Any]:
    """Open a file with Rasterio, under the guards that keep GDAL offline."""
    import rasterio

    require_self_contained(path, name)
    with rasterio.Env(**GDAL_OFFLINE_OPTIONS):
        try:
            with warnings.catch_warnings(action="ignore"):
                grid = rasterio.DatasetReader(path, driver=RASTER_DRIVERS)
        except OSError:
            raise InputError(
                f"{name} cannot be read as a raster. Export it as a GeoTIFF, or for points and "
                f'polygons name a column: {{ file = "{name}", column = "..." }}.'
            ) from None
        with grid:
            yield grid
