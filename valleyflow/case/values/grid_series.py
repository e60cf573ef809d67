"""The numbers in the cells of a NetCDF grid, as series in the units of the case."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from valleyflow.case.keys.maps import MapForm
from valleyflow.case.values.conversion import UnitConversion
from valleyflow.case.values.grid_times import GAP, HOUR, Dating, Slices, date_slices
from valleyflow.case.values.maps import NEAREST
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import STEADY_SPAN, Span, iso, month_length, month_starts
from valleyflow.common.errors import InputError
from valleyflow.common.units import DAY, MONTH, parse_unit, split_quantity
from valleyflow.readers.cf import plain_unit
from valleyflow.readers.grids import NetcdfGrid

_IN_TIME = ("previous", "linear")
# So many slices beyond the run are read, to tell running totals from hourly ones.
_HOURS_OF_EVIDENCE = 60 * 24


class GridSeries:
    """The meaning of a `grid`'s numbers over a `span` of time.

    `fill` is what replaces blanks: a number in the case's units, a method, or None. `slices` is
    None for a grid that never changes. If `is_total`, each number is the amount of its slice's
    whole interval, and `conversion` is that of an amount per second.
    """

    def __init__(
        self,
        grid: NetcdfGrid,
        form: MapForm,
        conversion: UnitConversion,
        span: Span,
        warn: Callable[[str], None],
    ) -> None:
        self.grid = grid
        self.form = form
        self.span = span
        self.warn = warn
        unit = plain_unit(grid.unit or "") if form.unit is None else plain_unit(form.unit)
        try:
            self.conversion = replace(conversion, unit=unit)
            self.is_total = self._is_total()
            if self.is_total:
                self.conversion = replace(conversion, unit=f"{unit}/s")
            self.factor = self.conversion.factor()
        except InputError as error:
            reason = str(error).replace(f"'{unit}'", f"'{form.unit or grid.unit}'")
            raise InputError(
                f'{grid.name}: {reason} Give the true one, as in unit = "mm/day".'
            ) from None
        self.fill = self.conversion.fill(form.filling, [NEAREST, *_IN_TIME])
        self.slices = self._date_slices()
        if self.slices is None and self.fill in _IN_TIME:
            raise InputError(
                f"{grid.name} does not change in time, so it cannot be filled with "
                f'"{self.fill}". Give fill = "nearest" or a number.'
            )

    def read(self, read_cells: Callable[[Integers], Floats]) -> tuple[Floats, Floats, Floats]:
        """Return the edges of intervals of time, the cells' values in each, and what fills blanks.

        `read_cells(indices)` returns the numbers of some slices, shaped (slices, cells). The values
        have shape (intervals, cells). The fills have shape (intervals, 1), and may be NaN.
        """
        fill = self.fill if isinstance(self.fill, float) else np.nan
        is_plain_fill = not isinstance(self.form.filling, str)
        if self.slices is None:
            seconds = self._lone_seconds() if self.is_total else 1.0
            values = read_cells(np.zeros(1, int)) * self.factor / seconds
            return np.array(STEADY_SPAN), values, np.array([[fill / seconds**is_plain_fill]])
        slices, numbers = self._read_slices(self.slices, read_cells)
        edges = self._edges(slices)
        position = slices.holding_at(edges[:-1])
        latest = np.maximum(np.searchsorted(slices.starts, edges[:-1], "right") - 1, 0)
        in_month = MONTH / month_length(edges[:-1])
        scale = in_month if self.conversion.per_month else np.ones(len(position))
        if self.is_total:
            scale = 1 / slices.lengths[latest]
        values = np.where((position == GAP)[:, None], np.nan, numbers[position])
        if self.fill in _IN_TIME:
            values = self._filled_in_time(edges, values, position, slices.starts[latest])
        values = values * self.factor * scale[:, None]
        fills = fill * (scale if is_plain_fill else in_month**self._fill_is_per_month)
        first = np.searchsorted(edges, self.span[0], "right") - 1 if self.span != STEADY_SPAN else 0
        last = min(int(np.searchsorted(edges, self.span[1])), len(values))
        return edges[first : last + 1], values[first:last], fills[first:last, None]

    @property
    def _is_rate(self) -> bool:
        """Whether the value is per unit of time, once it is converted."""
        unit = self.conversion.unit
        dimension = parse_unit(unit).dimension if unit else self.conversion.dimension
        return dimension is not None and dimension.time == -1

    @property
    def _fill_is_per_month(self) -> bool:
        quantity = split_quantity(str(self.form.filling))
        return quantity is not None and parse_unit(quantity[1]).per_month

    def _is_total(self) -> bool:
        """Return whether the file says that its numbers are totals, where a rate may be wanted."""
        grid = self.grid
        unit = self.conversion.unit
        wanted = self.conversion.dimension
        if unit is None or grid.time is None or parse_unit(unit).dimension.time != 0:
            return False
        if not (self.form.unit is None if wanted is None else wanted.time == -1):
            return False
        if grid.ecmwf_step == "accum" and grid.time.bounds is None:
            # ERA5's totals are of one hour, however far apart the hours that were asked for.
            return bool(np.diff(np.sort(grid.time.stamps)).min() == HOUR)
        return grid.time_method == "sum" or grid.ecmwf_step == "accum"

    def _lone_seconds(self) -> float:
        """Return the length of the interval of a grid that has one slice, with bounds."""
        assert self.grid.time is not None and self.grid.time.bounds is not None
        return float(np.ptp(self.grid.time.bounds))

    def _date_slices(self) -> Slices | None:
        """Return when each slice holds. A lone one always does, unless it is a season's flow."""
        grid = self.grid
        if self.is_total and self.conversion.dimension is None:
            self.warn(
                f"{grid.name} holds totals, which are read as rates. To keep them as they are, "
                f'give unit = "{grid.unit}".'
            )
        is_flow = self._is_rate and grid.time_method != "point"
        if grid.time is None:
            return None
        if len(grid.time.stamps) == 1 and (
            self.form.stamp or not is_flow or self._lone_seconds() >= 360 * DAY
        ):
            return None
        dating = Dating(
            stamp=self.form.stamp,
            is_flow=is_flow,
            from_ecmwf=grid.ecmwf_step is not None,
            is_total=self.is_total,
            may_be_sparse=self.is_total or self.conversion.per_month or self.fill == 0,
            fill=None if self.fill == NEAREST else self.fill,
        )
        slices = date_slices(grid.name, grid.time, dating, self.span)
        if not dating.filled:
            slices.require_cover(self.span)
        for note in slices.notes:
            self.warn(note)
        return slices

    def _read_slices(
        self, every: Slices, read_cells: Callable[[Integers], Floats]
    ) -> tuple[Slices, Floats]:
        """Return the slices that the span needs, and their numbers shaped (slices, cells)."""
        may_run_on = self.grid.ecmwf_step == "accum" and self.form.stamp != "start"
        may_run_on = may_run_on and self._is_rate and bool((every.lengths == HOUR).all())
        slices = every.near(self.span, _HOURS_OF_EVIDENCE if may_run_on else self.fill in _IN_TIME)
        numbers = read_cells(slices.index)
        if self.fill in _IN_TIME and np.isnan(numbers[[0, -1]]).any():
            slices = every  # The number with which to fill lies further from the run.
            numbers = read_cells(slices.index)
        if may_run_on and _are_running_totals(slices.starts, numbers):
            self.warn(
                f"{self.grid.name}: its totals run on from midnight, as in ERA5-Land, so each hour "
                'takes the increase. To take the numbers as they are, give stamp = "start".'
            )
            numbers = _hourly_increases(slices.starts, numbers)
        return slices, numbers

    def _edges(self, slices: Slices) -> Floats:
        edges = slices.edges(self.span)
        if self.conversion.per_month or self._fill_is_per_month:
            return np.union1d(edges, month_starts(edges[0], edges[-1]))
        return edges

    def _filled_in_time(
        self, edges: Floats, values: Floats, position: Integers, slice_starts: Floats
    ) -> Floats:
        """Fill each cell's blanks from its earlier, or its earlier and later, values.

        Before the first slice a flow is zero, and anything else has its first value.
        """
        table = pd.DataFrame(values, np.where(position == GAP, edges[:-1], slice_starts))
        if self.fill == "linear":
            table = table.interpolate("index", limit_direction="both")
        filled = table.ffill().bfill().to_numpy(copy=True)
        assert self.slices is not None
        start = self.slices.starts[0]
        if self._is_rate and edges[0] < start:
            self.warn(
                f"{self.grid.name} starts on {iso(start)}, and is taken as zero before that. "
                "For another rate, give it as the fill."
            )
            filled[edges[:-1] < start] = 0
        return filled


def _are_running_totals(starts: Floats, numbers: Floats) -> bool:
    """Return whether hourly numbers hardly ever fall within a day, yet often rise in one.

    Sizes are compared, since evaporation is negative. Packing and dew make small falls.
    """
    day = (starts // DAY).astype(int)
    change = np.nan_to_num(np.diff(np.abs(numbers), axis=0)) * (np.diff(day) == 0)[:, None]
    noise = 1e-3 * np.abs(change).max(initial=0)
    rises_in_day = np.bincount(day[1:] - day[0], (change > noise).any(axis=1))
    falls = -change[change < -noise].sum()
    return bool(rises_in_day.max(initial=0) >= 3 and falls < 0.2 * change[change > noise].sum())


def _hourly_increases(starts: Floats, totals: Floats) -> Floats:
    """Return each hour's amount from totals since midnight. After a gap, that is the gap's mean."""
    follows = np.r_[False, np.diff(starts // DAY) == 0]
    earlier = np.where(follows[:, None], np.roll(totals, 1, axis=0), 0)
    hours = np.where(follows, starts - np.roll(starts, 1), starts % DAY + HOUR) / HOUR
    increases = (totals - earlier) / hours[:, None]
    # Rounding must not make rain negative.
    return increases.clip(min=0) if np.nanmin(totals) > -1e-3 * np.nanmax(totals) else increases
