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

MOST_STEPS = 10_000_000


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


def make_schedule(time: schema.TimeKeys, units: Units) -> Schedule:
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
