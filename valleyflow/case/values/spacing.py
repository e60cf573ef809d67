"""The spacing of a series' dates, in calendar months or in seconds."""

from dataclasses import dataclass

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import add_months, month_count, month_length, month_start
from valleyflow.common.errors import InputError
from valleyflow.common.units import DAY, MONTH, TIME, Units, parse_unit, split_quantity


@dataclass(frozen=True)
class Spacing:
    """A length of time with a `name`: some calendar `months`, or else some `seconds`."""

    name: str
    months: int = 0
    seconds: float = 0

    @classmethod
    def parse(cls, text: str) -> "Spacing":
        """Read a text like "month" or "10 day". Whole months and years follow the calendar."""
        count, unit = split_quantity(text) or (1.0, text)
        Units().factor(unit, TIME)  # This refuses a unit that is not one of time.
        seconds = count * parse_unit(unit).size
        if not 0 < seconds < 12_000 * MONTH:
            raise InputError(f"'{text}' is too short or too long.")
        if np.isclose(seconds / MONTH, round(seconds / MONTH), rtol=1e-12, atol=0):
            return cls(text, months=round(seconds / MONTH))
        return cls(text, seconds=seconds)

    def shift(self, times: Floats, count: int) -> Floats:
        """Return the times that lie `count` of these lengths later."""
        if self.months:
            return add_months(times, np.full(len(times), count * self.months))
        return times + count * self.seconds

    def counts(self, times: Floats) -> Floats:
        """Return how many of these lengths lie between each time and the next."""
        if self.months:
            return np.diff(month_count(times)) / self.months
        return np.diff(times) / self.seconds

    def fits(self, times: Floats) -> bool:
        """Return whether all the times are a whole number of these lengths apart."""
        if self.months and np.ptp(times - month_start(month_count(times))):
            return False
        return not (self.counts(times) % 1).any()

    def is_usual_in(self, times: Floats) -> bool:
        """Return whether this is the spacing of a regular series, which may lack some rows."""
        return len(times) > 1 and self.fits(times) and np.mean(self.counts(times) == 1) >= 0.75

    def is_frequent_in(self, times: Floats) -> bool:
        """Return whether two times or more, and over a fifth of all, follow at this spacing."""
        adjoins = self.counts(times) == 1
        return self.fits(times) and adjoins.sum() > 1 and adjoins.mean() > 0.2


YEARLY = Spacing("year", months=12)
QUARTERLY = Spacing("3 month", months=3)
MONTHLY = Spacing("month", months=1)
DAILY = Spacing("day", seconds=DAY)
HOURLY = Spacing("hour", seconds=3600)


def is_regular(times: Floats) -> bool:
    """Return whether there are three dates or more, which are evenly spaced but for gaps."""
    return len(times) > 2 and _is_even(np.diff(month_count(times) if _by_month(times) else times))


def row_end_times(times: Floats) -> Floats:
    """Return when each row of a series stops holding, given the rows' dates in order.

    A row holds until the next, unless rows are missing from a regular series. A series is regular
    if three intervals in four are the shortest and the rest are multiples of it. The last row holds
    as long as the one before, and a lone row for a day. If all the dates are equally far from the
    start of their months, or from the end, intervals are counted in calendar months.
    """
    return _far_edges(times, 1)


def row_start_times(times: Floats) -> Floats:
    """Return when each row starts, if its date is its end. This mirrors `row_end_times`."""
    return _far_edges(times, -1)


def _far_edges(times: Floats, direction: int) -> Floats:
    if len(times) == 1:
        return times + direction * DAY
    months = month_count(times)
    by_month = _by_month(times)
    intervals = np.diff(months if by_month else times)
    if _is_even(intervals):
        intervals = np.full_like(intervals, intervals.min())
    shifts = np.r_[intervals, intervals[-1]] if direction > 0 else -np.r_[intervals[0], intervals]
    if not by_month:
        return np.round(times + shifts, 6)
    if np.ptp(times - month_start(months)) == 0:
        return add_months(times, shifts)
    return times + month_start(months + shifts + 1) - month_start(months + 1)


def _by_month(times: Floats) -> bool:
    """Return whether all the times are equally far from the start, or the end, of their months."""
    into_month = times - month_start(month_count(times))
    return bool(np.ptp(into_month) == 0 or np.ptp(month_length(times) - into_month) == 0)


def _is_even(intervals: np.ndarray) -> bool:
    shortest = intervals.min()
    return bool(np.mean(intervals == shortest) >= 0.75 and not (intervals % shortest).any())
