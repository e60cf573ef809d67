"""Bilinear sampling of rasters, in which no-data stays blank."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from scipy.spatial import KDTree

from valleyflow.arrays import Floats
from valleyflow.case.crs import Frame
from valleyflow.errors import InputError

RASTER_SUFFIXES = (".tif", ".tiff", ".asc", ".img", ".nc", ".bil", ".flt", ".grd", ".adf", ".dem")
_CELLS_AT_ONCE = 16_000_000


@dataclass(frozen=True)
class Raster:
    """One band of a raster file. Only the part that is sampled is ever read."""

    path: Path
    name: str
    band: int
    crs: pyproj.CRS | None

    @classmethod
    def open(cls, path: Path, name: str, band: int = 1, crs: pyproj.CRS | None = None) -> "Raster":
        with _open(path, name) as grid:
            if band > grid.count:
                raise InputError(f"{name} has {grid.count} bands, so no band {band}. Choose one.")
            if grid.transform.is_identity:
                raise InputError(f"{name} is not georeferenced. Export it again as a GeoTIFF.")
            stated = pyproj.CRS.from_wkt(grid.crs.to_wkt()) if grid.crs else None
        return cls(path, name, band, crs or stated)

    def sample(self, points: Floats, frame: Frame) -> Floats:
        """Values at points: NaN outside the raster, and where all four cells around are blank."""
        x, y = frame.take(points, self.crs).T
        values = np.full(len(points), np.nan)
        with _open(self.path, self.name) as grid, np.errstate(invalid="ignore"):
            a, b, c, d, e, f = tuple(~grid.transform)[:6]
            cell = np.column_stack([d * x + e * y + f, a * x + b * y + c]) - 0.5
            last = np.array(grid.shape) - 1
            inside = np.flatnonzero((np.abs(cell - last / 2) <= last / 2 + 0.5 + 1e-3).all(axis=1))
            cell = np.clip(cell[inside], 0, last)
            strip = cell[:, 0] // max(_CELLS_AT_ONCE // grid.width, 1)
            for number in np.unique(strip):
                values[inside[strip == number]] = self._interpolate(grid, cell[strip == number])
            return values * grid.scales[self.band - 1] + grid.offsets[self.band - 1]

    def nearest(self, points: Floats, frame: Frame) -> Floats:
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
        low = cell.min(axis=0).astype(int)
        high = np.minimum(cell.max(axis=0).astype(int) + 2, grid.shape)
        cells = self._read(grid, ((low[0], high[0]), (low[1], high[1])))
        corner, fraction = cell.astype(int) - low, cell % 1
        total, weights = np.zeros((2, len(cell)))
        for step in ((0, 0), (0, 1), (1, 0), (1, 1)):
            value = cells[tuple(np.minimum(corner + step, high - low - 1).T)].astype(float)
            share = np.where(step, fraction, 1 - fraction)
            weight = np.maximum(share[:, 0] * share[:, 1], 1e-30) * np.isfinite(value)
            total += weight * np.nan_to_num(value)
            weights += weight
        return total / weights

    def _read(self, grid: Any, window: object) -> np.ndarray:
        try:
            cells = grid.read(self.band, window=window, masked=True)
        except OSError:
            raise InputError(f"{self.name} is damaged or cut short. Copy it again.") from None
        cells = cells.astype(np.result_type(cells.dtype, np.float32)).filled(np.nan)
        # Some programs mark no-data with the most negative number, and do not say so.
        return np.where(np.abs(cells) < 1e30, cells, np.nan)


def _open(path: Path, name: str) -> Any:
    import rasterio

    try:
        with warnings.catch_warnings(action="ignore"):
            return rasterio.open(path)
    except OSError:
        raise InputError(
            f"{name} cannot be read as a raster. Export it as a GeoTIFF, or for points and "
            f'polygons name a column: {{ file = "{name}", column = "..." }}.'
        ) from None
