"""Bilinear sampling of rasters, in which no-data stays blank."""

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

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError
from valleyflow.readers.crs import CoordinateFrame
from valleyflow.readers.offline import OPTIONS, RASTER_DRIVERS, require_self_contained
from valleyflow.readers.text import NO_DATA

RASTER_SUFFIXES = (".tif", ".tiff", ".asc", ".img", ".nc", ".bil", ".flt", ".grd", ".adf", ".dem")
_CELLS_AT_ONCE = 16_000_000


@dataclass(frozen=True)
class Raster:
    """One band of a raster file. Only the part that is sampled is ever read.

    `unit` is the one that the file states for the band, or for heights.
    """

    path: Path
    name: str
    band: int
    crs: pyproj.CRS | None
    unit: str | None

    @classmethod
    def open(cls, path: Path, name: str, band: int = 1, crs: pyproj.CRS | None = None) -> "Raster":
        with _open(path, name) as grid:
            if band > grid.count:
                raise InputError(f"{name} has {grid.count} bands, so no band {band}. Choose one.")
            if grid.transform.is_identity:
                raise InputError(f"{name} is not georeferenced. Export it again as a GeoTIFF.")
            stated = pyproj.CRS.from_wkt(grid.crs.to_wkt()) if grid.crs else None
            heights = [axis.unit_name for axis in stated.axis_info[2:]] if stated else []
            unit = next(filter(None, [grid.units[band - 1], *heights]), "")
        return cls(path, name, band, crs or stated, unit.replace("US survey ", "survey_") or None)

    def sample(self, points: Floats, frame: CoordinateFrame) -> Floats:
        """Values at points: NaN outside the raster, and where all four cells around are blank."""
        x, y = frame.take(points, self.crs).T
        values = np.full(len(points), np.nan)
        with _open(self.path, self.name) as grid, np.errstate(invalid="ignore"):
            if self.crs and self.crs.is_geographic and grid.bounds.right > 181:
                x = x % 360
            a, b, c, d, e, f = tuple(~grid.transform)[:6]
            cell = np.array([d * x + e * y + f, a * x + b * y + c]) - 0.5
            last = np.array(grid.shape)[:, None] - 1
            inside = (np.abs(cell - last / 2) <= last / 2 + 0.5 + 1e-3).all(axis=0)
            cell, rows = np.clip(cell, 0, last), max(_CELLS_AT_ONCE // grid.width, 1)
            for first in range(0, grid.height, rows):
                if (strip := inside & (cell[0] >= first) & (cell[0] < first + rows)).any():
                    values[strip] = self._interpolate(grid, cell.compress(strip, axis=1))
            return values * grid.scales[self.band - 1] + grid.offsets[self.band - 1]

    def nearest(self, points: Floats, frame: CoordinateFrame) -> Floats:
        """The value of the nearest cell that has one."""
        with _open(self.path, self.name) as grid:
            cells = self._read(grid, None) * grid.scales[self.band - 1]
            rows, columns = np.nonzero(np.isfinite(cells))
            if not len(rows):
                return np.full(len(points), np.nan)
            centres = frame.bring(np.column_stack(grid.xy(rows, columns)), self.crs)
            found = KDTree(centres).query(points)[1]
            return cells[rows[found], columns[found]] + grid.offsets[self.band - 1]

    def _interpolate(self, grid: Any, cell: Floats) -> Floats:
        """Bilinear interpolation, with the weights of blank cells given to the others."""
        low = cell.min(axis=1).astype(int)
        high = np.minimum(cell.max(axis=1).astype(int) + 2, grid.shape)
        cells = self._read(grid, ((low[0], high[0]), (low[1], high[1])))
        known, places = np.isfinite(cells), cell - low[:, None]
        bilinear = partial(ndimage.map_coordinates, output=float, order=1, mode="nearest")
        if known.all():
            return bilinear(cells, places)
        return bilinear(np.nan_to_num(cells), places) / bilinear(known.astype(np.uint8), places)

    def _read(self, grid: Any, window: object) -> np.ndarray:
        try:
            cells = grid.read(self.band, window=window, masked=True)
        except OSError:
            raise InputError(f"{self.name} is damaged or cut short. Copy it again.") from None
        return without_markers(cells.astype(np.result_type(cells.dtype, np.float32)).filled(np.nan))


def without_markers(cells: np.ndarray) -> np.ndarray:
    """Many programs mark no-data with a customary or an extreme number, and do not say so."""
    return np.where((np.abs(cells) < 1e30) & ~np.isin(cells, NO_DATA), cells, np.nan)


@contextmanager
def _open(path: Path, name: str) -> Iterator[Any]:
    import rasterio

    require_self_contained(path, name)
    with rasterio.Env(**OPTIONS):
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
