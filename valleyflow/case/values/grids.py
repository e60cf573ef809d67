"""Values from NetCDF grids, which may change in time."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import ndimage, sparse

from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.maps import MapForm
from valleyflow.case.values.conversion import UnitConversion
from valleyflow.case.values.fields import Derived, Field, Static, Stepwise
from valleyflow.case.values.maps import NEAREST, NO_OVERLAP, Smooth
from valleyflow.case.values.series import Timeline
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.calendar import STEADY_SPAN, Span, iso
from valleyflow.common.errors import InputError
from valleyflow.readers.grids import NetcdfGrid
from valleyflow.readers.tables import Table

# This many cells beyond the sites are searched for the nearest one with data.
_SEARCH_CELLS = 20


class _InterpolatedCells(Derived):
    """The series of a grid's cells, taken to sites by `weights` of shape (sites, cells).

    Blank cells give their weight to the others. A site with only blank cells takes `fill`.
    """

    def __init__(self, cells: Stepwise, weights: sparse.csr_array, fill: float, why: str) -> None:
        def interpolate(values: Floats) -> Floats:
            mean = (weights @ np.nan_to_num(values).T / (weights @ ~np.isnan(values).T)).T
            return np.where(np.isnan(mean), fill, mean)

        super().__init__(interpolate, cells)
        self.width = weights.shape[0]
        self._weights = weights
        self._why_blank = why

    def signature(self) -> list[np.ndarray]:
        """Return weighted sums of random numbers, which agree only where the weights do."""
        random_cells = np.random.default_rng(0).random((self._weights.shape[1], 2))
        return list((self._weights @ random_cells).T)

    def explain_blank(self, time: float, place: int) -> str | None:
        """Return the message that the grid has no data there."""
        return self._why_blank


class GridValue(Smooth):
    """A value from a NetCDF grid, in the unit that the case gives or else the file's own.

    Only the cells around the sites, and the times within `span`, are ever read.
    """

    def __init__(
        self, files: CaseFiles, form: MapForm, conversion: UnitConversion, span: Span
    ) -> None:
        self.files = files
        self.form = form
        self.span = span
        self.grid = NetcdfGrid.open(files.path(form.file), form.file, form.variable, form.crs)
        if self.grid.crs is None:
            files.warn_of_missing_crs(form.file)
        self.conversion = (
            replace(conversion, unit=self.grid.unit) if form.unit is None else conversion
        )
        try:
            self.factor = self.conversion.factor()
        except InputError as error:
            remedy = 'Give the true one, as in unit = "mm/day".'
            raise InputError(f"{form.file}: {error} {remedy}") from None

    def at(self, sites: Sites) -> Field:
        """Return the grid's bilinear interpolation at each site."""
        fill = self.conversion.fill(self.form.filling, [NEAREST])
        (rows, columns), weights, used_cells = self._weights(sites, extend=fill == NEAREST)
        timeline, time_indices = self._timeline()
        cells = self.grid.read(rows, columns, time_indices)
        if fill == NEAREST:
            cells = _fill_from_nearest(cells)
        values = cells.reshape(len(cells), -1)[:, used_cells] * self.factor
        edges, rates = self._by_interval(timeline, values)
        why = (
            f'{self.grid.name} has no data there. Extend it, or give fill = "nearest" or a number.'
        )
        series = Stepwise(edges, rates, np.arange(len(used_cells)), lambda *_: why)
        field = _InterpolatedCells(
            series, weights, fill if isinstance(fill, float) else np.nan, why
        )
        return field if timeline else Static(field.at(np.zeros(1))[0], lambda _: why)

    def _weights(
        self, sites: Sites, extend: bool
    ) -> tuple[list[slice], sparse.csr_array, Integers]:
        """Return the window of rows and columns to read, the sites' weights, and the cells used.

        The weights have shape (sites, cells used). The cells are indices into the flattened window.
        With `extend`, sites beyond the grid take the cells at its edge, and the window is wider.
        """
        grid = self.grid
        x, y = self.files.frame().take(sites.points, grid.crs).T
        if grid.crs is not None and grid.crs.is_geographic:
            # The grid's longitudes may run from -180 to 180, or from 0 to 360.
            x = (x - grid.x.mean() + 180) % 360 + grid.x.mean() - 180
        if extend and not (_covers(grid.y, y) & _covers(grid.x, x)).any():
            self.files.warn(NO_OVERLAP.format(grid.name))
        rows, row_weights = _linear_weights(grid.y, y, extend)
        columns, column_weights = _linear_weights(grid.x, x, extend)
        margin = _SEARCH_CELLS if extend else 0
        top = max(rows.min() - margin, 0)
        left = max(columns.min() - margin, 0)
        right = min(columns.max() + 1 + margin, len(grid.x))
        corners = (rows[:, :, None] - top) * (right - left) + columns[:, None] - left
        corner_weights = row_weights[:, :, None] * column_weights[:, None]
        used_cells, cell = np.unique(corners, return_inverse=True)
        site = np.repeat(np.arange(len(x)), 4)
        weights = sparse.csr_array((corner_weights.ravel(), (site, cell.ravel())))
        return [slice(top, rows.max() + 1 + margin), slice(left, right)], weights, used_cells

    def _timeline(self) -> tuple[Timeline | None, Integers | None]:
        """Return the timeline within the span and its time slices, if the grid has a time axis."""
        times = self.grid.times
        if times is None:
            return None, None
        dates = pd.DataFrame({"date": map(iso, times)}, range(1, len(times) + 1))
        table = Table(self.grid.name, dates, row_word="time")
        filled = not isinstance(self.form.fill, str | None)
        return Timeline.from_table(table, self.span, filled).clipped_to(self.span)

    def _by_interval(self, timeline: Timeline | None, values: Floats) -> tuple[Floats, Floats]:
        """Return the edges of the intervals of time, and the cells' values in each interval."""
        if timeline is None:
            return np.array(STEADY_SPAN), values
        month_factor = np.ones(1)
        if self.conversion.per_month:
            timeline, month_factor = timeline.split_at_months()
        return timeline.edges, timeline.by_interval(values) * month_factor[:, None]


def _fill_from_nearest(cells: Floats) -> Floats:
    """Give each cell that is blank at all times the series of the nearest cell that is not."""
    blank = np.isnan(cells).all(axis=0)
    if blank.all() or not blank.any():
        return cells
    row, column = ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True)
    return cells[:, row, column]


def _covers(axis: Floats, places: Floats) -> Booleans:
    """Return whether each place is within the cells whose centres are `axis`."""
    half_cell = np.abs(np.diff(axis)).max(initial=0) * 0.501
    return (places >= axis.min() - half_cell) & (places <= axis.max() + half_cell)


def _linear_weights(axis: Floats, places: Floats, extend: bool) -> tuple[np.ndarray, Floats]:
    """Return the two cells around each place on an axis and their weights, shaped (places, 2).

    Beyond the grid the weights are zero, unless `extend` is true.
    """
    order = np.argsort(axis)
    position = np.interp(np.nan_to_num(places), axis[order], np.arange(len(axis)))
    first = np.minimum(position.astype(int), max(len(axis) - 2, 0))
    second = np.minimum(first + 1, len(axis) - 1)
    inside = extend | _covers(axis, places)
    weights = np.column_stack([first + 1 - position, position - first]) * inside[:, None]
    return order[np.column_stack([first, second])], weights
