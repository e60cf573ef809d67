"""Calendar time. An instant is a number of seconds since 1970, in no time zone."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from valleyflow.arrays import Floats, Integers
from valleyflow.case import schema
from valleyflow.case.units import DAY, MONTH, TIME, Units, parse_unit, split_quantity
from valleyflow.errors import InputError, under_key

MOST_STEPS = 10_000_000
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


@dataclass(frozen=True)
class Schedule:
    """The periods of a transient run, and the steps within each.

    A steady state at the start is under the mean stresses of the `steady_span`.
    """

    edges: Floats
    step_fractions: Floats
    steady_span: Span

    @property
    def span(self) -> Span:
        return float(self.edges[0]), float(self.edges[-1])

    @property
    def periods(self) -> int:
        return len(self.edges) - 1

    def step_edges(self, period: int) -> Floats:
        start, end = self.edges[period : period + 2]
        return np.append(start + (end - start) * self.step_fractions[:-1], end)

    def all_step_edges(self) -> Floats:
        starts = self.edges[:-1, None] + np.diff(self.edges)[:, None] * self.step_fractions[:-1]
        return np.append(starts, self.edges[-1])


def make_schedule(time: schema.Time, units: Units) -> Schedule:
    first, last = instants([time.start, time.end])
    with under_key("time.end"):
        if last <= first:
            raise InputError(f"{iso(last)} is not after the start, {iso(first)}. Move one of them.")
    with under_key("time.period"):
        inner = _period_edges(first, last, time.period, units)
    edges = np.unique(np.r_[first, inner[inner < last - 1e-3], last])
    with under_key("time.steps"):
        _limit(time.steps * (len(edges) - 1))
        growth = np.arange(time.steps) * np.log(time.multiplier)
        lengths = np.exp(growth - growth.max())
        if lengths.min() / lengths.sum() * np.diff(edges).min() < 1e-4:
            raise InputError(
                "the shortest step would be under 0.1 millisecond. "
                "Use fewer steps, or a multiplier nearer to 1."
            )
    start, end = instants(time.steady_during or [time.start, time.end])
    with under_key("time.steady_during"):
        if not first <= start < end <= last:
            raise InputError(f"needs two dates in order, from {iso(first)} to {iso(last)}.")
    return Schedule(edges, np.r_[0, np.cumsum(lengths)] / lengths.sum(), (start, end))


def _period_edges(
    first: float, last: float, period: float | str | Sequence[datetime.datetime], units: Units
) -> Floats:
    if not isinstance(period, str | float | int):
        return _listed_edges(first, last, instants(pd.DatetimeIndex(period)))
    if isinstance(period, str):
        count, unit = split_quantity(period) or (1.0, period)
    else:
        count, unit = period, units.time
    units.factor(unit, TIME)
    if not count > 0:
        raise InputError(f"a period of {period} has no length. Give a positive one.")
    length = min(count * parse_unit(unit).size, 2 * (last - first))
    periods = np.arange(_limit(np.ceil((last - first) / length) + 2))
    if np.isclose(length / MONTH, round(length / MONTH), rtol=1e-12, atol=0):
        return add_months(first, periods * round(length / MONTH))
    return first + periods * length


def _listed_edges(first: float, last: float, edges: Floats) -> Floats:
    if len(outside := edges[(edges < first) | (edges > last)]):
        raise InputError(f"{iso(outside[0])} lies outside the run. Remove it, or extend the run.")
    return edges


def _limit(steps: float) -> int:
    if steps > MOST_STEPS:
        raise InputError(f"this makes {steps:,.0f} steps; the limit is {MOST_STEPS:,}. Use fewer.")
    return int(steps)
