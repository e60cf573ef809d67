"""The periods and time steps of a transient run, from the [time] section."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from valleyflow.case import schema
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span, add_months, instants, iso
from valleyflow.common.errors import InputError, under_key
from valleyflow.common.units import MONTH, TIME, Units, parse_unit, split_quantity

MAX_STEPS = 10_000_000


@dataclass(frozen=True)
class Schedule:
    """The periods of a transient run, and the steps within each. Times are seconds since 1970.

    `edges` holds the start of each period and the end of the last. `step_fractions` holds the
    edges of the steps as fractions of any period, from 0 to 1. A run that starts from a steady
    state finds it under the mean stresses of `steady_span`.
    """

    edges: Floats
    step_fractions: Floats
    steady_span: Span

    @property
    def span(self) -> Span:
        """The start and end of the run."""
        return float(self.edges[0]), float(self.edges[-1])

    @property
    def periods(self) -> int:
        """The number of periods."""
        return len(self.edges) - 1

    def step_edges(self, period: int) -> Floats:
        """Return the start of each step of a period (counted from 0), and the end of the last."""
        start, end = self.edges[period : period + 2]
        return np.append(start + (end - start) * self.step_fractions[:-1], end)

    def all_step_edges(self) -> Floats:
        """Return the start of every step of the run, and the end of the last."""
        starts = self.edges[:-1, None] + np.diff(self.edges)[:, None] * self.step_fractions[:-1]
        return np.append(starts, self.edges[-1])


def make_schedule(time: schema.TimeKeys, units: Units) -> Schedule:
    """Return the schedule that a [time] section describes.

    Within a period, each step is `multiplier` times as long as the one before.
    """
    start, end = instants([time.start, time.end])
    with under_key("time.end"):
        if end <= start:
            raise InputError(f"{iso(end)} is not after the start, {iso(start)}. Move one of them.")
    with under_key("time.period"):
        starts = _period_starts(start, end, time.period, units)
    edges = np.unique(np.r_[start, starts[starts < end - 1e-3], end])
    with under_key("time.steps"):
        _check_step_count(time.steps * (len(edges) - 1))
        # Logarithms keep a high power of the multiplier from overflowing.
        log_lengths = np.arange(time.steps) * np.log(time.multiplier)
        lengths = np.exp(log_lengths - log_lengths.max())
        if lengths.min() / lengths.sum() * np.diff(edges).min() < 1e-4:
            raise InputError(
                "the shortest step would be under 0.1 millisecond. "
                "Use fewer steps, or a multiplier nearer to 1."
            )
    steady_start, steady_end = instants(time.steady_during or [time.start, time.end])
    with under_key("time.steady_during"):
        if not start <= steady_start < steady_end <= end:
            raise InputError(f"needs two dates in order, from {iso(start)} to {iso(end)}.")
    step_fractions = np.r_[0, np.cumsum(lengths)] / lengths.sum()
    return Schedule(edges, step_fractions, (steady_start, steady_end))


def _period_starts(
    start: float, end: float, period: float | str | Sequence[datetime.datetime], units: Units
) -> Floats:
    """Return the instants at which periods start, which may go on beyond the end of the run.

    A period of a whole number of months follows the calendar.
    """
    if not isinstance(period, str | float | int):
        return _listed_starts(start, end, instants(pd.DatetimeIndex(period)))
    if isinstance(period, str):
        count, unit = split_quantity(period) or (1.0, period)
    else:
        count = period
        unit = units.time
    units.factor(unit, TIME)  # This refuses a unit that is not one of time.
    if not count > 0:
        raise InputError(f"a period of {period} has no length. Give a positive one.")
    length = min(count * parse_unit(unit).size, 2 * (end - start))
    period_count = np.ceil((end - start) / length) + 2
    _check_step_count(period_count)
    periods = np.arange(int(period_count))
    if np.isclose(length / MONTH, round(length / MONTH), rtol=1e-12, atol=0):
        return add_months(start, periods * round(length / MONTH))
    return start + periods * length


def _listed_starts(start: float, end: float, dates: Floats) -> Floats:
    outside = dates[(dates < start) | (dates > end)]
    if len(outside):
        raise InputError(f"{iso(outside[0])} lies outside the run. Remove it, or extend the run.")
    return dates


def _check_step_count(steps: float) -> None:
    if steps > MAX_STEPS:
        raise InputError(f"this makes {steps:,.0f} steps; the limit is {MAX_STEPS:,}. Use fewer.")
