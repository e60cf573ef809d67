"""The time axis of a NetCDF file, in any calendar of the CF conventions."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import month_count, month_start
from valleyflow.common.errors import InputError
from valleyflow.common.units import DAY

_OTHER_NAMES = {
    "": "standard",
    "gregorian": "standard",
    "365": "noleap",
    "365_day": "noleap",
    "no_leap": "noleap",
    "366_day": "all_leap",
    "360": "360_day",
}
# The calendars of climate models, in which all years are alike.
_DAYS_IN_MONTHS = {
    "noleap": [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
    "all_leap": [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
    "360_day": [30] * 12,
}
_COUNT_OF_MONTHS = re.compile(r"\s*(month|year)s?\s+(since\s.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Calendar:
    """A calendar, by its CF `name`. Its times are seconds since its own 1970-01-01."""

    name: str

    @property
    def is_real(self) -> bool:
        """Whether its months are as long as the real ones."""
        return self.name not in _DAYS_IN_MONTHS

    def month_count(self, times: Floats) -> Integers:
        """Return the number of whole months since January 1970."""
        if self.is_real:
            return month_count(times)
        starts = self.month_start(np.arange(13))
        years, into_year = np.divmod(times, starts[-1])
        return 12 * years.astype(int) + np.searchsorted(starts, into_year, "right") - 1

    def month_start(self, counts: Integers) -> Floats:
        """Return the time at which each month starts, for months numbered as by `month_count`."""
        if self.is_real:
            return month_start(counts)
        starts = np.cumsum([0, *_DAYS_IN_MONTHS[self.name]]) * DAY
        return counts // 12 * starts[-1] + starts[counts % 12]

    def to_real(self, times: Floats, stretch: bool) -> Floats:
        """Return times in the real calendar, in the same month.

        With `stretch`, they keep their share of the month, and otherwise their day and hour.
        """
        if self.is_real:
            return times
        months = self.month_count(times)
        into_month = times - self.month_start(months)
        own_length = self.month_start(months + 1) - self.month_start(months)
        real_length = month_start(months + 1) - month_start(months)
        factor = real_length / own_length if stretch else 1
        return month_start(months) + np.round(into_month * factor)


@dataclass(frozen=True)
class TimeAxis:
    """The `stamps` of a grid's slices, and their `bounds`, shaped (slices, 2), if it has any.

    Both are times of `calendar`, in the file's order. `repeats` marks the means of many years.
    """

    calendar: Calendar
    stamps: Floats
    bounds: Floats | None
    repeats: bool


def read_time_axis(dataset: Any, time: Any, name: str) -> TimeAxis:
    """Return the axis of a coordinate `time` of an xarray dataset whose times are not decoded."""
    units = str(time.attrs.get("units", ""))
    calendar_name = str(time.attrs.get("calendar", "")).strip().lower()
    calendar_name = _OTHER_NAMES.get(calendar_name, calendar_name)
    try:
        calendar, stamps = _decode(time, units, calendar_name)
        bounds = None
        if time.attrs.get("bounds") in dataset.variables:
            given = dataset[time.attrs["bounds"]].transpose(..., *time.dims).T
            _, bounds = _decode(given, given.attrs.get("units", units), calendar_name)
            bounds = np.sort(bounds.reshape(len(stamps), 2))
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{name}: its dimension '{time.name}' is not a time (its units are '{units}', in the "
            f"calendar '{calendar_name}'). Export one level of it, or give it units like "
            '"days since 2000-01-01" and a number for each slice.'
        ) from None
    if bounds is not None and not (np.diff(bounds) > 0).all():
        bounds = None  # Some programs write each stamp twice.
    return TimeAxis(calendar, stamps, bounds, repeats="climatology" in time.attrs)


def _decode(variable: Any, units: str, calendar_name: str) -> tuple[Calendar, Floats]:
    """Return the calendar and the times, to the second, of numbers like "days since 1900-01-01"."""
    import cftime

    numbers = np.atleast_1d(variable.to_numpy()).astype(float)
    if not np.isfinite(numbers).all():
        raise ValueError(units)
    if counted := _COUNT_OF_MONTHS.fullmatch(units):
        days = variable.astype(float) * (30 if counted[1].lower() == "month" else 360)
        months, times = _decode(days, f"days {counted[2]}", "360_day")
        return Calendar("standard"), months.to_real(times, stretch=True)
    step, _, since = units.strip().partition(" since ")
    if step == "nanoseconds":
        return _decode(variable / 1e9, f"seconds since {since}", calendar_name)
    if not re.match(r"\s*-?\d+-\d+-\d+", since):  # Such as 20200101, or 2020/1/1.
        units = f"{step} since {pd.Timestamp(since).isoformat()}"
    first = int(numbers.min())
    with warnings.catch_warnings(action="ignore"):
        origin, after_one = cftime.num2date([first, first + 1], units, calendar_name)
        start = cftime.date2num(origin, "seconds since 1970-01-01", calendar_name)
    seconds = start + (numbers - first) * (after_one - origin).total_seconds()
    # Single precision cannot hold an hour as a fraction of a day.
    precision = 60 if variable.dtype == np.float32 else 1
    return Calendar(calendar_name), np.round(seconds / precision) * precision
