"""Reading NetCDF grids over x and y, which may also have a time axis."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import instants
from valleyflow.common.errors import InputError, quoted_list, suggest
from valleyflow.readers.crs import parse_crs
from valleyflow.readers.rasters import no_data_to_nan

MAX_VALUES = 250_000_000
_X_NAMES = {"x", "lon", "longitude", "easting", "projection_x_coordinate"}
_Y_NAMES = {"y", "lat", "latitude", "northing", "projection_y_coordinate"}


@dataclass(frozen=True)
class NetcdfGrid:
    """One `variable` of the NetCDF file at `path`, which messages call `name`.

    `x` and `y` are the centres of the columns and rows in `crs`, with kilometres turned into
    metres. `times` is the instant from which each time slice holds, in seconds since 1970, and
    `unit` is the variable's own. `crs`, `times` and `unit` are None if the file has none.
    """

    path: Path
    name: str
    variable: str
    crs: pyproj.CRS | None
    times: Floats | None
    x: Floats
    y: Floats
    unit: str | None

    @classmethod
    def open(
        cls, path: Path, name: str, variable: str | None, crs: str | int | None
    ) -> "NetcdfGrid":
        """Read the axes and attributes of a grid, but none of its values.

        `variable` may be None if the file has only one grid. A `crs` overrides the file's own.
        """
        with _open_dataset(path, name) as dataset:
            grid = _choose_variable(dataset, name, variable)
            system = _stated_crs(dataset, grid) if crs is None else parse_crs(crs)
            times = _start_times(dataset, grid)
            y, x = (_coordinates(grid[dimension]) for dimension in grid.dims[-2:])
            unit = str(grid.attrs.get("units", "")).strip()
        return cls(path, name, grid.name, system, times, x, y, None if unit in ("", "1") else unit)

    def read(self, rows: slice, columns: slice, time_indices: Integers | None) -> Floats:
        """Return a window of the grid, shaped (times, rows, columns), with NaN for no data.

        For a grid with no time axis, `time_indices` is None and one time is returned.
        """
        with _open_dataset(self.path, self.name) as dataset:
            window = _as_grid(dataset[self.variable])[..., rows, columns]
            if time_indices is not None:
                window = window[time_indices]
            if window.size > MAX_VALUES:
                raise InputError(
                    f"{self.name} has {window.size:,} values here; the limit is "
                    f"{MAX_VALUES:,}. Coarsen it."
                )
            cells = no_data_to_nan(window.to_numpy().astype(float))
        return cells.reshape(-1, *cells.shape[-2:])


def _open_dataset(path: Path, name: str) -> Any:
    import xarray

    try:
        with warnings.catch_warnings(action="ignore"):
            return xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError, RuntimeError) as error:
        reason = str(error).replace(str(path), name).split(". ")[0]
        raise InputError(f"{name} cannot be read as NetCDF ({reason}). Export it again.") from None


def _choose_variable(dataset: Any, name: str, wanted: str | None) -> Any:
    """Return the grid that is wanted, or the only one in the file."""
    variables = {str(key): _as_grid(variable) for key, variable in dataset.data_vars.items()}
    grids = {key: grid for key, grid in variables.items() if grid is not None}
    if not grids:
        raise InputError(
            f"{name} has no grid over x and y, or longitude and latitude, and at most "
            "time. Export one."
        )
    if wanted is None and len(grids) > 1:
        raise InputError(
            f"{name} has the variables {quoted_list(grids, 12)}. "
            f'Choose one: {{ file = "{name}", variable = "..." }}.'
        )
    if wanted is not None and wanted not in grids:
        raise InputError(f"{name} has no variable '{wanted}'. {suggest(wanted, grids)}")
    return grids[wanted or next(iter(grids))]


def _as_grid(variable: Any) -> Any:
    """Return a variable with y and x last and at most one other dimension, or else None."""

    def is_axis(dimension: str, known_names: set[str]) -> bool:
        attributes = variable[dimension].attrs
        names = (dimension, attributes.get("standard_name"), attributes.get("axis"))
        return dimension in variable.coords and any(str(n).lower() in known_names for n in names)

    y = [dimension for dimension in variable.dims if is_axis(dimension, _Y_NAMES)]
    x = [dimension for dimension in variable.dims if is_axis(dimension, _X_NAMES)]
    if len(y) != 1 or len(x) != 1:
        return None
    length_one = [name for name, size in variable.sizes.items() if size == 1 and name not in y + x]
    grid = variable.squeeze(length_one).transpose(..., *y, *x)
    return grid if grid.ndim <= 3 else None


def _coordinates(axis: Any) -> Floats:
    """Return the coordinates along an axis, in metres if the file has them in kilometres."""
    in_kilometres = str(axis.attrs.get("units")).lower().startswith(("km", "kilomet"))
    return axis.to_numpy() * (1000.0 if in_kilometres else 1.0)


def _stated_crs(dataset: Any, grid: Any) -> pyproj.CRS | None:
    """Return WGS 84 for a grid in degrees, or else the system of its CF grid mapping, or None."""
    x = grid[grid.dims[-1]]
    if str(x.name).lower().startswith("lon") or "degree" in str(x.attrs.get("units")):
        return pyproj.CRS.from_epsg(4326)
    try:
        return pyproj.CRS.from_cf(dataset[grid.attrs["grid_mapping"]].attrs)
    except (KeyError, pyproj.exceptions.CRSError):
        return None


def _start_times(dataset: Any, grid: Any) -> Floats | None:
    """Return the instant from which each time slice holds, or None if there is no time axis.

    That is its lower bound, if the file has bounds. Otherwise, three or more slices in consecutive
    months or days hold from the start of their month or day, and any others from their own time.
    """
    if grid.ndim == 2:
        return None
    time = grid[grid.dims[0]]
    bounds = time.attrs.get("bounds", time.encoding.get("bounds"))
    dates = (dataset[bounds][:, 0] if bounds in dataset else time).to_numpy()
    if dates.dtype.kind != "M":
        raise InputError(
            f"its dimension '{time.name}' is not a time in the standard calendar. Convert it."
        )
    if bounds not in dataset and len(dates) >= 3:
        for starts in (dates.astype("datetime64[M]"), dates.astype("datetime64[D]")):
            if (np.diff(starts).astype(int) == 1).all():
                return instants(starts)
    return instants(dates)
