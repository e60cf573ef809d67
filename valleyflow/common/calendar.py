"""Calendar arithmetic on arrays of times.

A time, or instant, is a number of seconds since 1970-01-01, in no time zone. Months of the year,
as in `first_month`, are numbered from 1 for January.
"""

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.units import DAY

Span = tuple[float, float]  # The start and the end of an interval of time.
STEADY_SPAN = (-np.inf, np.inf)  # The span of a steady state, which has neither a start nor an end.


def instants(dates: object) -> Floats:
    """Return dates, in any form that NumPy accepts, as seconds since 1970."""
    return np.asarray(dates, "datetime64[us]").astype(np.int64) / 1e6


def dates_of(times: Floats | float) -> np.ndarray:
    """Return times as NumPy dates, rounded to the millisecond."""
    return np.round(np.asarray(times) * 1e3).astype(np.int64).astype("datetime64[ms]")


def iso(time: float) -> str:
    """Return a time as ISO 8601 text, leaving out the time of day at midnight.

    The infinite times of a steady run give an empty text.
    """
    if not np.isfinite(time):
        return ""
    return str(dates_of(time)).removesuffix(".000").removesuffix("T00:00:00")


def month_count(times: Floats | float) -> Integers:
    """Return the number of whole months since January 1970. Modulo 12, it is 0 in January."""
    seconds = np.floor(np.asarray(times)).astype(np.int64).astype("datetime64[s]")
    return seconds.astype("datetime64[M]").astype(np.int64)


def month_start(counts: Integers) -> Floats:
    """Return the time at which each month starts, for months numbered as by `month_count`."""
    return instants(np.asarray(counts).astype("datetime64[M]"))


def month_length(times: Floats) -> Floats:
    """Return the length, in seconds, of the month that contains each time."""
    months = month_count(times)
    return month_start(months + 1) - month_start(months)


def month_starts(start: float, end: float) -> Floats:
    """Return the starts of months that lie strictly between two times."""
    starts = month_start(np.arange(int(month_count(start)), int(month_count(end))) + 1)
    return starts[starts < end]


def add_months(time: Floats | float, months: Integers) -> Floats:
    """Return the same day and hour some months later, or the last day of a month that is short."""
    month = month_count(time)
    days, time_of_day = divmod(time - month_start(month), DAY)
    later_start = month_start(month + months)
    return later_start + np.minimum(days * DAY, month_length(later_start) - DAY) + time_of_day


def water_year(times: Floats | float, first_month: int) -> Integers:
    """Return the water year of each time, named after the calendar year in which it ends."""
    months_before_january = (13 - first_month) % 12
    return 1970 + (month_count(times) + months_before_january) // 12


def water_year_edges(start: float, end: float, first_month: int) -> Floats:
    """Return the n + 1 times that bound the n water years which cover an interval."""
    start_month = int(month_count(start))
    months_into_year = (start_month - first_month + 1) % 12
    edges = month_start(np.arange(start_month - months_into_year, int(month_count(end)) + 13, 12))
    return edges[: np.searchsorted(edges, end) + 1]


def day_edges(start: float, end: float) -> Floats:
    """Return the n + 1 midnights that bound the n days which cover an interval."""
    return np.arange(np.floor(start / DAY), np.ceil(end / DAY) + 1) * DAY
