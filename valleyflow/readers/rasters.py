"""Sampling rasters at points, by cell or bilinearly, with NaN where they have no data."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from scipy.spatial import KDTree

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import InputError
from valleyflow.readers.crs import CoordinateFrame
from valleyflow.readers.numbers import NO_DATA
from valleyflow.readers.offline import GDAL_OFFLINE_OPTIONS, RASTER_DRIVERS, require_self_contained

RASTER_SUFFIXES = (".tif", ".tiff", ".asc", ".img", ".nc", ".bil", ".flt", ".grd", ".adf", ".dem")
_CELLS_PER_STRIP = 16_000_000  # A raster is sampled in strips, to limit the memory that it takes.
_EDGE_MARGIN = 1e-3  # A point that is this share of a cell from an edge lies on it.
# The ways in which GIS programs spell units, and what they write where there is none.
_SPELLINGS = (
    (r"\b(u\.?s\.?[ _-]?(survey[ _-]?)?|survey[ _-])f(oo|ee)?t\b", "survey_foot"),
    (r"\bf(oo|ee)?t[ _-]?\(?us( survey)?\b\)?", "survey_foot"),
    (r"\b(international|intl?\.?)[ _]f(oo|ee)?t\b|\bf(oo|ee)?t[ _]\(?int\w*\)?", "ft"),
    (r"[ ,_]+\(?(above\b|a\.?m?\.?s\.?l\b|msl\b|navd|ngvd|ahd\b|aod\b).*", ""),
    (r"^ma(m?sl|hd|od)$", "m"),
    (r"^(1|-|none|n/?a|unknown|unspecified|undefined|unitless|dimensionless|class(es)?)$", ""),
)


@dataclass(frozen=True)
class Raster:
    """One band of a raster file. Sampling reads only the part of it that the points cover.

    `name` is what messages call the file, and `band` counts from 1. `crs` is None if the
    coordinate system is unknown. `unit` is the one that the file states for the band, and
    `height_unit` that of its coordinate system's heights. `is_thematic` is true if the file marks
    its cells as classes, as a colour table does. `shape` is the number of rows and of columns.
    """

    path: Path
    name: str
    band: int
    crs: pyproj.CRS | None
    unit: str | None
    height_unit: str | None
    is_thematic: bool
    shape: tuple[int, int]

    @classmethod
    def open(cls, path: Path, name: str, band: int = 1, crs: pyproj.CRS | None = None) -> "Raster":
        """Check a raster file and read its metadata. A given `crs` overrides the file's own."""
        with _open_dataset(path, name) as grid:
            if band > grid.count:
                raise InputError(f"{name} has {grid.count} bands, so no band {band}. Choose one.")
            if grid.transform.is_identity:
                raise InputError(f"{name} is not georeferenced. Export it again as a GeoTIFF.")
            file_crs = pyproj.CRS.from_wkt(grid.crs.to_wkt()) if grid.crs else None
            heights = [axis.unit_name for axis in file_crs.axis_info[2:]] if file_crs else []
            tags = {key.lower(): text for key, text in (grid.tags() | grid.tags(band)).items()}
            unit = _first_unit(grid.units[band - 1], tags.get("units"), tags.get("unit"))
            has_colours = grid.colorinterp[band - 1].name == "palette"
            is_thematic = has_colours or tags.get("layer_type") == "thematic"
            shape = grid.shape
        return cls(
            path, name, band, crs or file_crs, unit, _first_unit(*heights), is_thematic, shape
        )

    def sample(self, points: Floats, frame: CoordinateFrame) -> Floats:
        """Return the interpolated value at each point of `frame`, in the raster's own unit.

        It is NaN outside the raster, and where all four surrounding cells have no data.
        """
        return self._evaluate(points, frame, _interpolate)

    def cells_at(self, points: Floats, frame: CoordinateFrame, reach: float) -> Floats:
        """Return the value of the cell in which each point lies, in the raster's own unit.

        For a cell with no data, a neighbour stands in if it is within `reach` (0 to 0.5) cells.
        """
        return self._evaluate(points, frame, partial(_pick, reach=reach))

    def cell_coordinates(self, points: Floats, frame: CoordinateFrame) -> Floats:
        """Return each point's row and column, shaped (n, 2). Cells' edges are whole numbers."""
        with _open_dataset(self.path, self.name) as grid:
            return self._cell_coordinates(grid, points, frame).T

    def distinct_values(self) -> Floats:
        """Return the numbers that the band holds. A large one is thinned to a million cells."""
        with _open_dataset(self.path, self.name) as grid:
            cells = self._read(grid, out_shape=tuple(np.minimum(self.shape, 1000)))
            return self._scaled(grid, np.unique(cells[np.isfinite(cells)]))

    def nearest(self, points: Floats, frame: CoordinateFrame) -> Floats:
        """Return the value of the nearest cell with data for each point. This reads every cell."""
        with _open_dataset(self.path, self.name) as grid:
            cells = self._read(grid)
            rows, columns = np.nonzero(np.isfinite(cells))
            if not len(rows):
                return np.full(len(points), np.nan)
            centres = frame.transform_from(np.column_stack(grid.xy(rows, columns)), self.crs)
            _, nearest = KDTree(centres).query(points)
            return self._scaled(grid, cells[rows[nearest], columns[nearest]])

    def _evaluate(
        self, points: Floats, frame: CoordinateFrame, method: Callable[[Floats, Floats], Floats]
    ) -> Floats:
        """Apply `method(cells, indices)` strip by strip. Whole indices are the centres of cells.

        Points beyond the outermost centres are moved onto them, as far as the raster's edge.
        """
        values = np.full(len(points), np.nan)
        with _open_dataset(self.path, self.name) as grid, np.errstate(invalid="ignore"):
            indices = self._cell_coordinates(grid, points, frame) - 0.5
            last = np.array(self.shape)[:, None] - 1
            inside = (np.abs(indices - last / 2) <= last / 2 + 0.5 + _EDGE_MARGIN).all(axis=0)
            indices = np.clip(indices, 0, last)
            strip_height = max(_CELLS_PER_STRIP // grid.width, 1)
            for top in range(0, grid.height, strip_height):
                in_strip = inside & (indices[0] >= top) & (indices[0] < top + strip_height)
                if in_strip.any():
                    values[in_strip] = method(*self._window(grid, indices.compress(in_strip, 1)))
            return self._scaled(grid, values)

    def _cell_coordinates(self, grid: Any, points: Floats, frame: CoordinateFrame) -> Floats:
        x, y = frame.take(points, self.crs).T
        if self.crs and self.crs.is_geographic and grid.bounds.right > 181:
            x = x % 360  # This raster's longitudes run from 0 to 360.
        inverse = ~grid.transform
        row = inverse.d * x + inverse.e * y + inverse.f
        column = inverse.a * x + inverse.b * y + inverse.c
        return np.array([row, column])

    def _window(self, grid: Any, indices: Floats) -> tuple[Floats, Floats]:
        """Return the cells around some rows and columns, and the same indices into those cells."""
        low = indices.min(axis=1).astype(int)
        high = np.minimum(indices.max(axis=1).astype(int) + 2, grid.shape)
        cells = self._read(grid, window=((low[0], high[0]), (low[1], high[1])))
        return cells, indices - low[:, None]

    def _scaled(self, grid: Any, cells: Floats) -> Floats:
        return cells.astype(float) * grid.scales[self.band - 1] + grid.offsets[self.band - 1]

    def _read(self, grid: Any, **part: object) -> np.ndarray:
        """Return the unscaled cells of the band, or of a part of it, with NaN for no data."""
        try:
            cells = grid.read(self.band, masked=True, **part)
        except OSError:
            raise InputError(f"{self.name} is damaged or cut short. Copy it again.") from None
        return no_data_to_nan(cells.astype(np.result_type(cells.dtype, np.float32)).filled(np.nan))


def no_data_to_nan(cells: np.ndarray) -> np.ndarray:
    """Return cells with NaN in the place of customary no-data values and of extreme numbers.

    Many programs mark missing data in these ways without declaring it in the file.
    """
    return np.where((np.abs(cells) < 1e30) & ~np.isin(cells, NO_DATA), cells, np.nan)


def _first_unit(*texts: str | None) -> str | None:
    """Return the first unit that is stated, spelled as a case would spell it."""
    unit = next(filter(None, texts), "").strip()
    for spelling, plain in _SPELLINGS:
        unit = re.sub(spelling, plain, unit, flags=re.IGNORECASE)
    return unit or None


def _interpolate(cells: Floats, indices: Floats) -> Floats:
    """Interpolate at rows and columns, giving the weights of no-data cells to the others."""
    has_data = np.isfinite(cells)
    if has_data.all():
        return _bilinear(cells, indices)
    return _bilinear(np.nan_to_num(cells), indices) / _bilinear(has_data, indices)


def _bilinear(cells: np.ndarray, indices: Floats) -> Floats:
    """Do what SciPy's map_coordinates does, which is slower and takes long to load."""
    row, column = whole = indices.astype(np.intp)
    down, across = indices - whole
    height, width = cells.shape
    upper = row * width + column
    step = column + 1 < width

    def along_row(left: Integers) -> Floats:
        value = cells.take(left).astype(float)
        return value + across * (cells.take(left + step) - value)

    above = along_row(upper)
    return above + down * (along_row(upper + width * (row + 1 < height)) - above)


def _pick(cells: Floats, indices: Floats, reach: float) -> Floats:
    """Return the cell at each row and column or, if it is blank, one with data within reach."""
    last = np.array(cells.shape)[:, None] - 1

    def cell_at(places: Floats) -> Floats:
        # The addition is just over a half, so that rounding never decides on the edge of a cell.
        return cells[tuple(np.minimum((places + 0.50000001).astype(int), last))]

    values = cell_at(indices)
    blank = np.flatnonzero(np.isnan(values))
    for distance in sorted({_EDGE_MARGIN, max(reach, _EDGE_MARGIN)}):
        for step in (-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1):
            values[blank] = cell_at(indices[:, blank] + distance * np.array(step)[:, None])
            blank = blank[np.isnan(values[blank])]
    return values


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
