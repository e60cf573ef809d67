"""Values from NetCDF grids, which may change in time."""

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline

from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.maps import MapForm
from valleyflow.case.values.conversion import UnitConversion
from valleyflow.case.values.fields import Derived, Field, Static, Stepwise
from valleyflow.case.values.grid_series import GridSeries
from valleyflow.case.values.maps import NEAREST, NO_OVERLAP, CellMap
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.calendar import Span
from valleyflow.readers.grids import NetcdfGrid

# This many cells beyond the sites are searched for the nearest one with data.
_SEARCH_CELLS = 20
# So few sites may all lie beyond a grid that is in the right place.
_FEW_SITES = 50
_FEW_CLASSES = 20


class _InterpolatedCells(Derived):
    """The series of a grid's cells, taken to sites by `weights` of shape (sites, cells).

    Blank cells give their weight to the others. A site with only blank cells takes `fill`.
    """

    def __init__(
        self, cells: Stepwise, weights: sparse.csr_array, fill: Stepwise, why: str
    ) -> None:
        def interpolate(values: Floats, fills: Floats) -> Floats:
            mean = (weights @ np.nan_to_num(values).T / (weights @ ~np.isnan(values).T)).T
            return np.where(np.isnan(mean), fills, mean)

        super().__init__(interpolate, cells, fill)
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


class GridValue(CellMap):
    """A value from a NetCDF grid, in the unit that the case gives or else the file's own.

    Only the cells around the sites, and the times within `span`, are ever read.
    """

    def __init__(
        self, files: CaseFiles, form: MapForm, conversion: UnitConversion, span: Span
    ) -> None:
        self.files = files
        self.form = form
        path = files.path(form.file)
        metres = files.unstated_frame().metres
        self.grid = NetcdfGrid.open(path, form.file, form.variable, form.crs, metres)
        if self.grid.crs is None:
            files.warn_of_missing_crs(form.file)
        self.series = GridSeries(self.grid, form, conversion, span, files.warn)
        if not form.insists_on_interpolation:
            self.source = f"'{form.variable}' of {form.file}" if form.variable else form.file

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return len(self.grid.y), len(self.grid.x)

    def cell_coordinates(self, points: Floats) -> Floats:
        """Return each point's row and column, counted from the least y and x."""
        x, y = self._on_axes(points)
        return np.column_stack([_position(self.grid.y, y), _position(self.grid.x, x)]) + 0.5

    def warn(self, message: str) -> None:
        """Add a warning to the case's."""
        self.files.warn(message)

    def has_few_classes(self) -> bool:
        """Return whether the grid never changes, and holds just a few whole numbers."""
        if self.series.slices:
            return False
        rows, columns = (slice(None, None, size // 1000 + 1) for size in self.shape)
        values = np.unique(self.grid.read(rows, columns, np.zeros(1, int)))
        values = values[~np.isnan(values)]
        return len(values) <= _FEW_CLASSES and bool((values == np.round(values)).all())

    def at(self, sites: Sites) -> Field:
        """Return the grid's value at each site: that of its cell, or else bilinear."""
        if self.form.method == NEAREST or self.source in sites.by_cell:
            return self._sample(sites, by_cell=True)
        interpolated = self._sample(sites, by_cell=False)
        if self.source not in sites.classes:
            return interpolated
        classes = self._sample(sites, by_cell=True)
        self.report_classes(*(field.mean(*self.series.span) for field in (classes, interpolated)))
        return classes

    def _on_axes(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the x and y of points of the case in the grid's own system."""
        grid = self.grid
        x, y = self.files.frame().take(points, grid.crs or self.files.assumed_crs()).T
        if grid.crs is not None and grid.crs.is_geographic:
            # The grid's longitudes may run from -180 to 180, or from 0 to 360.
            x = (x - grid.x.mean() + 180) % 360 + grid.x.mean() - 180
        return x, y

    def _sample(self, sites: Sites, by_cell: bool) -> Field:
        extend = self.series.fill == NEAREST
        window, weights, used_cells = self._weights(sites, extend, by_cell)

        def read_cells(time_indices: Integers) -> Floats:
            cells = self._without_invalid(self.grid.read(*window, time_indices), used_cells)
            if extend:
                cells = _fill_sites_from_nearest(cells, weights, used_cells)
            return cells.reshape(len(cells), -1)[:, used_cells]

        edges, values, fills = self.series.read(read_cells)
        remedy = "a number" if extend else '"nearest" or a number'
        why = f"{self.grid.name} has no data there. Extend it, or give fill = {remedy}."
        cells = Stepwise(edges, values, np.arange(len(used_cells)), lambda *_: why)
        fill = Stepwise(edges, fills, np.zeros(1, int), lambda *_: why)
        field = _InterpolatedCells(cells, weights, fill, why)
        return field if self.series.slices else Static(field.at(np.zeros(1))[0], lambda _: why)

    def _without_invalid(self, cells: Floats, used_cells: Integers) -> Floats:
        """Return a window with blanks for the numbers that the file itself calls invalid."""
        low, high = self.grid.valid
        invalid = (cells < low) | (cells > high)
        if invalid.reshape(len(cells), -1)[:, used_cells].any():
            self.files.warn(
                f"{self.grid.name}: numbers outside its valid range of {low:.5g} to {high:.5g} are "
                "taken as blank. If they are good, correct that attribute in the file."
            )
        cells[invalid] = np.nan
        return cells

    def _weights(
        self, sites: Sites, extend: bool, by_cell: bool
    ) -> tuple[tuple[slice, slice], sparse.csr_array, Integers]:
        """Return the window of rows and columns to read, the sites' weights, and the cells used.

        The weights have shape (sites, cells used). The cells are indices into the flattened window.
        With `extend`, sites beyond the grid take the cells at its edge, and the window is wider.
        With `by_cell`, each site takes only the cell that it lies in.
        """
        grid = self.grid
        x, y = self._on_axes(sites.points)
        is_filled = extend or (isinstance(self.series.fill, float) and len(x) > _FEW_SITES)
        if is_filled and not (_covers(grid.y, y) & _covers(grid.x, x)).any():
            self.files.warn(NO_OVERLAP.format(grid.name))
        rows, row_weights = _linear_weights(grid.y, y, extend, by_cell)
        columns, column_weights = _linear_weights(grid.x, x, extend, by_cell)
        margin = _SEARCH_CELLS if extend else 0
        top = max(rows.min() - margin, 0)
        left = max(columns.min() - margin, 0)
        right = min(columns.max() + 1 + margin, len(grid.x))
        corners = (rows[:, :, None] - top) * (right - left) + columns[:, None] - left
        corner_weights = row_weights[:, :, None] * column_weights[:, None]
        used_cells, cell = np.unique(corners, return_inverse=True)
        site = np.repeat(np.arange(len(x)), 4)
        weights = sparse.csr_array((corner_weights.ravel(), (site, cell.ravel())))
        return (slice(top, rows.max() + 1 + margin), slice(left, right)), weights, used_cells


def _fill_sites_from_nearest(
    cells: Floats, weights: sparse.csr_array, used_cells: Integers
) -> Floats:
    """Fill the cells that are always blank, and then any slice in which a site still has none."""
    cells = _fill_from_nearest(cells)
    has_data = ~np.isnan(cells.reshape(len(cells), -1)[:, used_cells])
    for time in np.flatnonzero(~has_data.all(axis=1)):
        if not (weights @ has_data[time]).all():
            cells[time] = _fill_from_nearest(cells[time, None])[0]
    return cells


def _fill_from_nearest(cells: Floats) -> Floats:
    """Give each cell that is blank at all times the series of the nearest cell that is not."""
    blank = np.isnan(cells).all(axis=0)
    if blank.all() or not blank.any():
        return cells
    from scipy.ndimage import distance_transform_edt  # It is slow to load.

    row, column = distance_transform_edt(blank, return_distances=False, return_indices=True)
    return cells[:, row, column]


def _position(axis: Floats, places: Floats) -> Floats:
    """Return where places lie along the sorted centres of cells, which count from 0."""
    if len(axis) == 1:
        return np.zeros(len(places))
    return make_interp_spline(np.sort(axis), np.arange(len(axis)), k=1)(places)


def _covers(axis: Floats, places: Floats) -> Booleans:
    """Return whether each place is within the cells whose centres are `axis`."""
    half_cell = np.abs(np.diff(axis)).max(initial=0) * 0.501
    return (places >= axis.min() - half_cell) & (places <= axis.max() + half_cell)


def _linear_weights(
    axis: Floats, places: Floats, extend: bool, by_cell: bool
) -> tuple[np.ndarray, Floats]:
    """Return the two cells around each place on an axis and their weights, shaped (places, 2).

    Beyond the grid the weights are zero, unless `extend` is true.
    """
    order = np.argsort(axis)
    position = np.interp(np.nan_to_num(places), axis[order], np.arange(len(axis)))
    if by_cell:
        position = np.floor(position + 0.5)
    first = np.minimum(position.astype(int), max(len(axis) - 2, 0))
    second = np.minimum(first + 1, len(axis) - 1)
    inside = extend | _covers(axis, places)
    weights = np.column_stack([first + 1 - position, position - first]) * inside[:, None]
    return order[np.column_stack([first, second])], weights
