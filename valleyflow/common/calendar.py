"""Calendar time. An instant is a number of seconds since 1970, in no time zone."""

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.units import DAY

ALWAYS = (-np.inf, np.inf)
Span = tuple[float, float]


def instants(dates: object) -> Floats:
    return np.asarray(dates, "datetime64[us]").astype(np.int64) / 1e6


def dates_of(times: Floats | float) -> np.ndarray:
    return np.round(np.asarray(times) * 1e3).astype(np.int64).astype("datetime64[ms]")


def iso(time: float) -> str:
    """An instant in ISO 8601, with no time of day at midnight. Empty in a steady run."""
    if not np.isfinite(time):
        return ""
    return str(dates_of(time)).removesuffix(".000").removesuffix("T00:00:00")


def month_count(times: Floats | float) -> Integers:
    """Whole months since January 1970. The remainder by 12 is 0 in January."""
    seconds = np.floor(np.asarray(times)).astype(np.int64).astype("datetime64[s]")
    return seconds.astype("datetime64[M]").astype(np.int64)


def month_start(counts: Integers) -> Floats:
    return instants(np.asarray(counts).astype("datetime64[M]"))


def month_length(times: Floats) -> Floats:
    months = month_count(times)
    return month_start(months + 1) - month_start(months)


def month_starts(start: float, end: float) -> Floats:
    """The starts of months that lie strictly between two instants."""
    starts = month_start(np.arange(int(month_count(start)), int(month_count(end))) + 1)
    return starts[starts < end]


def add_months(time: Floats | float, months: Integers) -> Floats:
    """The same day and hour some months on, or the last day of a month that is too short."""
    count = month_count(time)
    days, hour = divmod(time - month_start(count), DAY)
    first = month_start(count + months)
    return first + np.minimum(days * DAY, month_length(first) - DAY) + hour


def water_year(times: Floats | float, first_month: int) -> Integers:
    """The water year of each instant, named after the calendar year in which it ends."""
    return 1970 + (month_count(times) + (13 - first_month) % 12) // 12


def water_year_edges(start: float, end: float, first_month: int) -> Floats:
    """The starts of the water years that enclose an interval."""
    first = int(month_count(start)) - (int(month_count(start)) - first_month + 1) % 12
    edges = month_start(np.arange(first, int(month_count(end)) + 13, 12))
    return edges[: np.searchsorted(edges, end) + 1]


def day_edges(start: float, end: float) -> Floats:
    """The midnights that enclose an interval."""
    return np.arange(np.floor(start / DAY), np.ceil(end / DAY) + 1) * DAY
