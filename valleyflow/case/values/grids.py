"""Values from NetCDF grids, which may change in time."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from scipy import ndimage, sparse

from valleyflow.case import schema
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.fields import Derived, Field, Static, Stepwise
from valleyflow.case.values.maps import BESIDE, NEAREST, Smooth
from valleyflow.case.values.records import Conversion
from valleyflow.case.values.series import Timeline
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.calendar import ALWAYS, Span, instants, iso
from valleyflow.common.errors import InputError, quoted_list, suggest
from valleyflow.readers.crs import parse_crs
from valleyflow.readers.rasters import without_markers
from valleyflow.readers.tables import Table

MOST_NUMBERS = 250_000_000
# The cells beyond the sites that are searched for the nearest with data.
_SEARCH = 20
_AXES = {
    "x": ("x", "lon", "longitude", "easting", "projection_x_coordinate"),
    "y": ("y", "lat", "latitude", "northing", "projection_y_coordinate"),
}


class _Sampled(Derived):
    """Cells that change in time, taken to sites. Blank cells give their weight to the others."""

    def __init__(self, cells: Stepwise, weights: sparse.csr_array, fill: float, why: str) -> None:
        def sample(values: Floats) -> Floats:
            mean = (weights @ np.nan_to_num(values).T / (weights @ ~np.isnan(values).T)).T
            return np.where(np.isnan(mean), fill, mean)

        super().__init__(sample, cells)
        self.width, self._weights, self._why = weights.shape[0], weights, why

    def signature(self) -> list[np.ndarray]:
        """Sites whose weights give the same sums of random numbers have the same weights."""
        return list(
            (self._weights @ np.random.default_rng(0).random((self._weights.shape[1], 2))).T
        )

    def blame(self, time: float, place: int) -> str | None:
        return self._why


@dataclass(eq=False)
class GridValue(Smooth):
    """Only the cells round the sites, and the times within the `span`, are ever read."""

    files: CaseFiles
    form: schema.MapForm
    conversion: Conversion
    span: Span

    def __post_init__(self) -> None:
        self.path = self.files.path(self.form.file)
        with _opened(self.path, self.form.file) as data:
            grid = self._variable(data)
            self.name, self.crs, self.times = grid.name, self._crs(data, grid), _times(data, grid)
            self.x, self.y = self._axes(grid)
            stated = str(grid.attrs.get("units", "")).strip()
        if self.form.unit is None and stated not in ("", "1"):
            self.conversion = Conversion(self.conversion.units, stated, self.conversion.dimension)
        try:
            self.factor = self.conversion.factor()
        except InputError as error:
            raise InputError(
                f'{self.form.file}: {error} Give the true one, as in unit = "mm/day".'
            ) from None

    def at(self, sites: Sites) -> Field:
        fill = self.conversion.fill(self.form.filling, [NEAREST])
        window, weights, used = self._weights(sites, anywhere=fill == NEAREST)
        timeline, cells = self._read(window)
        if fill == NEAREST and (blank := np.isnan(cells).all(axis=0)).any() and not blank.all():
            cells = cells[:, *ndimage.distance_transform_edt(blank, None, False, True)]
        edges, rows = self._in_time(timeline, cells.reshape(len(cells), -1)[:, used] * self.factor)
        name, number = self.form.file, fill if isinstance(fill, float) else np.nan
        why = f'{name} has no data there. Extend it, or give fill = "nearest" or a number.'
        series = Stepwise(edges, rows, np.arange(len(used)), lambda *_: why)
        field = _Sampled(series, weights, number, why)
        return field if timeline else Static(field.at(np.zeros(1))[0], lambda _: why)

    def _weights(
        self, sites: Sites, anywhere: bool
    ) -> tuple[list[slice], sparse.csr_array, Integers]:
        """The window to read, the sites' weights on some of its cells, and which those are."""
        x, y = self.files.frame().take(sites.points, self.crs).T
        if self.crs is not None and self.crs.is_geographic:
            x = (x - self.x.mean() + 180) % 360 + self.x.mean() - 180
        if anywhere and not (_covers(self.y, y) & _covers(self.x, x)).any():
            self.files.warn(BESIDE.format(self.form.file))
        (rows, down), (columns, across) = _cells(self.y, y, anywhere), _cells(self.x, x, anywhere)
        room = _SEARCH if anywhere else 0
        top, left = (max(of.min() - room, 0) for of in (rows, columns))
        right = min(columns.max() + 1 + room, len(self.x))
        index = (rows[:, :, None] - top) * (right - left) + columns[:, None] - left
        used, column = np.unique(index, return_inverse=True)
        places = np.repeat(np.arange(len(x)), 4), column.ravel()
        weights = sparse.csr_array(((down[:, :, None] * across[:, None]).ravel(), places))
        return [slice(top, rows.max() + 1 + room), slice(left, right)], weights, used

    def _in_time(self, timeline: Timeline | None, values: Floats) -> tuple[Floats, Floats]:
        """The edges of intervals, and the cells' rates in each."""
        if timeline is None:
            return np.array(ALWAYS), values
        stretch = np.ones(1)
        if self.conversion.per_month:
            timeline, stretch = timeline.by_month()
        rates = values[timeline.row] * stretch[:, None]
        return timeline.edges, np.where((timeline.row < 0)[:, None], np.nan, rates)

    def _read(self, window: list[slice]) -> tuple[Timeline | None, Floats]:
        with _opened(self.path, self.form.file) as data:
            grid, timeline = _ordered(data[self.name])[..., *window], None
            if self.times is not None:
                dates = pd.DataFrame({"date": map(iso, self.times)}, range(1, len(self.times) + 1))
                table = Table(self.form.file, dates, row_word="time")
                filled = not isinstance(self.form.fill, str | None)
                timeline, needed = Timeline.of(table, self.span, filled).within(self.span)
                grid = grid[needed]
            if grid.size > MOST_NUMBERS:
                raise InputError(
                    f"{self.form.file} has {grid.size:,} values here; the limit is "
                    f"{MOST_NUMBERS:,}. Coarsen it."
                )
            cells = without_markers(grid.to_numpy().astype(float))
        return timeline, cells.reshape(-1, *cells.shape[-2:])

    def _variable(self, data: Any) -> Any:
        grids = {
            str(n): grid for n, v in data.data_vars.items() if (grid := _ordered(v)) is not None
        }
        name, wanted = self.form.file, self.form.variable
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

    def _axes(self, grid: Any) -> tuple[Floats, Floats]:
        y, x = (
            grid[name].to_numpy() * (1000.0 if _is_in_km(grid[name]) else 1.0)
            for name in grid.dims[-2:]
        )
        return x, y

    def _crs(self, data: Any, grid: Any) -> pyproj.CRS | None:
        if self.form.crs is not None:
            return parse_crs(self.form.crs)
        x = grid[grid.dims[-1]]
        if str(x.name).lower().startswith("lon") or "degree" in str(x.attrs.get("units")):
            return pyproj.CRS.from_epsg(4326)
        try:
            return pyproj.CRS.from_cf(data[grid.attrs["grid_mapping"]].attrs)
        except (KeyError, pyproj.exceptions.CRSError):
            self.files.assume_frame(self.form.file)
            return None


def _opened(path: Path, name: str) -> Any:
    import xarray

    try:
        with warnings.catch_warnings(action="ignore"):
            return xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError, RuntimeError) as error:
        reason = str(error).replace(str(path), name).split(". ")[0]
        raise InputError(f"{name} cannot be read as NetCDF ({reason}). Export it again.") from None


def _ordered(variable: Any) -> Any:
    """With y and x last, and at most one more dimension, or None if it is no such grid."""

    def names(dimension: str) -> set[str]:
        about = variable[dimension].attrs
        return {str(n).lower() for n in (dimension, about.get("standard_name"), about.get("axis"))}

    axes = [
        [d for d in variable.dims if d in variable.coords and names(d) & set(_AXES[k])]
        for k in "yx"
    ]
    if [len(of) for of in axes] != [1, 1]:
        return None
    others = [d for d in variable.dims if [d] not in axes]
    grid = variable.squeeze([d for d in others if variable.sizes[d] == 1]).transpose(
        ..., *axes[0], *axes[1]
    )
    return grid if grid.ndim <= 3 else None


def _is_in_km(axis: Any) -> bool:
    return str(axis.attrs.get("units")).lower().startswith(("km", "kilomet"))


def _times(data: Any, grid: Any) -> Floats | None:
    """The instant from which each grid holds: its lower bound, or the start of its month or day."""
    if grid.ndim == 2:
        return None
    time = grid[grid.dims[0]]
    bounds = time.attrs.get("bounds", time.encoding.get("bounds"))
    dates = (data[bounds][:, 0] if bounds in data else time).to_numpy()
    if dates.dtype.kind != "M":
        raise InputError(
            f"its dimension '{time.name}' is not a time in the standard calendar. Convert it."
        )
    for unit in () if bounds in data or len(dates) < 3 else "MD":
        if (np.diff(floored := dates.astype(f"datetime64[{unit}]")).astype(int) == 1).all():
            return instants(floored)
    return instants(dates)


def _covers(axis: Floats, places: Floats) -> Booleans:
    half = np.abs(np.diff(axis)).max(initial=0) * 0.501
    return (places >= axis.min() - half) & (places <= axis.max() + half)


def _cells(axis: Floats, places: Floats, anywhere: bool) -> tuple[np.ndarray, Floats]:
    """The two cells round each place, and their weights, which are zero beyond the grid."""
    order = np.argsort(axis)
    position = np.interp(np.nan_to_num(places), axis[order], np.arange(len(axis)))
    first = np.minimum(position.astype(int), max(len(axis) - 2, 0))
    inside = anywhere | _covers(axis, places)
    weights = np.column_stack([first + 1 - position, position - first]) * inside[:, None]
    return order[np.column_stack([first, np.minimum(first + 1, len(axis) - 1)])], weights
