"""A NetCDF grid as a map of cells, which may hold classes or be finer than the mesh."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from valleyflow.case.keys.maps import MapForm
from valleyflow.case.values.fields import Field, Static
from valleyflow.case.values.grids import GridValue
from valleyflow.case.values.maps import NEAREST, CellMap
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats


class GridCells(CellMap):
    """The grid that a `form` names. `read` returns its value for a form with any method."""

    def __init__(self, form: MapForm, read: Callable[[MapForm], GridValue]) -> None:
        self.form = form
        self._read = read
        self._as_given = read(form)
        self._grid = self._as_given.grid
        self._files = self._as_given.files
        if not form.insists_on_interpolation and min(self.shape) > 1:
            self.source = f"'{form.variable}' of {form.file}" if form.variable else form.file

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return len(self._grid.y), len(self._grid.x)

    def cell_coordinates(self, points: Floats) -> Floats:
        """Return each point's row and column, counted from the lowest y and x."""
        grid = self._grid
        x, y = self._files.frame().take(points, grid.crs).T
        if grid.crs is not None and grid.crs.is_geographic:
            x = (x - grid.x.mean() + 180) % 360 + grid.x.mean() - 180
        return np.column_stack([_position(grid.y, y), _position(grid.x, x)])

    def warn(self, message: str) -> None:
        """Add a warning to the case's."""
        self._files.warn(message)

    def at(self, sites: Sites) -> Field:
        """Return the grid's value at each site: that of its cell, or else bilinear."""
        if self.source in sites.by_cell:
            return self._by_cell.at(sites)
        field = self._as_given.at(sites)
        if self.source not in sites.classes:
            return field
        classes = self._by_cell.at(sites)
        start = np.array([0.0 if isinstance(field, Static) else field.span[0]])
        self.report_classes(classes.at(start), field.at(start))
        return classes

    @cached_property
    def _by_cell(self) -> GridValue:
        return self._read(self.form.model_copy(update={"method": NEAREST}))


def _position(centres: Floats, places: Floats) -> Floats:
    """Return places on an axis in cells. One cell gives way to the next halfway between them."""
    if len(centres) == 1:
        return np.full(len(places), 0.5)
    return make_interp_spline(np.sort(centres), np.arange(len(centres)) + 0.5, k=1)(places)
