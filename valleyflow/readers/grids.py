"""Reading NetCDF grids over x and y, which may also have a time axis."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyproj

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import InputError, quoted_list, suggest
from valleyflow.readers import cf
from valleyflow.readers.cf_time import TimeAxis, read_time_axis
from valleyflow.readers.crs import parse_crs
from valleyflow.readers.rasters import no_data_to_nan

MAX_VALUES = 250_000_000
_X_NAMES = {"x", "lon", "longitude", "easting", "projection_x_coordinate"}
_X_NAMES |= {"rlon", "grid_longitude", "degrees_east", "degree_east"}
_Y_NAMES = {"y", "lat", "latitude", "northing", "projection_y_coordinate"}
_Y_NAMES |= {"rlat", "grid_latitude", "degrees_north", "degree_north"}


@dataclass(frozen=True)
class NetcdfGrid:
    """One `variable` of the NetCDF file at `path`, which messages call `name`.

    `x` and `y` are the centres of the columns and rows, in the unit of `crs`. `unit` is the
    variable's own, as the file spells it, and `valid` its least and greatest valid value.
    `time_method` and `ecmwf_step` say how a slice stands for its time: see `readers.cf`.
    What the file does not state is None.
    """

    path: Path
    name: str
    variable: str
    crs: pyproj.CRS | None
    time: TimeAxis | None
    x: Floats
    y: Floats
    unit: str | None
    valid: tuple[float, float]
    time_method: str | None
    ecmwf_step: str | None

    @classmethod
    def open(
        cls,
        path: Path,
        name: str,
        variable: str | None,
        crs: str | int | None,
        metres: float = 1.0,
    ) -> "NetcdfGrid":
        """Read the axes and attributes of a grid, but none of its values.

        `variable` may be None if the file has only one grid. A `crs` overrides the file's own, and
        the unit of its axes too, unless that is km. With neither, x and y are returned in units
        of so many `metres`.
        """
        with _open_dataset(path, name) as dataset:
            grid = _choose_variable(dataset, name, variable)
            system = cf.stated_crs(dataset, grid, name) if crs is None else parse_crs(crs)
            axes = [grid[dimension] for dimension in grid.dims[-2:]]
            y, x = (cf.coordinates(axis, system, metres, crs is not None) for axis in axes)
            return cls(
                path=path,
                name=name,
                variable=grid.name,
                crs=system,
                time=_time_axis(dataset, grid.name, name),
                x=x,
                y=y,
                unit=str(grid.attrs.get("units", "")).strip() or None,
                valid=cf.valid_range(grid),
                time_method=cf.time_method(grid),
                ecmwf_step=cf.ecmwf_step(dataset, grid),
            )

    def read(self, rows: slice, columns: slice, time_indices: Integers) -> Floats:
        """Return a window of the grid, shaped (times, rows, columns), with NaN for no data.

        A grid with no time axis has one slice. Numbers that are not `valid` are still there.
        """
        with _open_dataset(self.path, self.name) as dataset:
            window = _as_grid(dataset[self.variable])[..., rows, columns]
            if window.ndim == 3:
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
            return xarray.open_dataset(
                path, engine="netcdf4", decode_times=False, decode_timedelta=False
            )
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
        names = (dimension, *map(attributes.get, ("standard_name", "axis", "units")))
        return dimension in variable.coords and any(str(n).lower() in known_names for n in names)

    y = [dimension for dimension in variable.dims if is_axis(dimension, _Y_NAMES)]
    x = [dimension for dimension in variable.dims if is_axis(dimension, _X_NAMES)]
    if len(y) != 1 or len(x) != 1:
        return None
    length_one = [name for name, size in variable.sizes.items() if size == 1 and name not in y + x]
    grid = variable.squeeze(length_one).transpose(..., *y, *x)
    return grid if grid.ndim <= 3 else None


def _time_axis(dataset: Any, variable: str, name: str) -> TimeAxis | None:
    """Return the time axis of a grid. A lone slice has one only if it has bounds."""
    grid = _as_grid(dataset[variable])
    if grid.ndim == 3:
        return read_time_axis(dataset, grid[grid.dims[0]], name)
    for coordinate in dataset[variable].coords.values():
        if coordinate.size == 1 and "since" in str(coordinate.attrs.get("units")):
            with suppress(InputError):
                axis = read_time_axis(dataset, coordinate, name)
                if axis.bounds is not None:
                    return axis
    return None
