"""What drives the root zone, handed out by water year: weather, calendars, land use and supply."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from valleyflow.case.values.fields import Field
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import (
    Span,
    day_edges,
    month_count,
    month_length,
    month_starts,
    water_year,
    water_year_edges,
)
from valleyflow.common.units import DAY, Units
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.variables import Weather
from valleyflow.rootzone.balance.weather import as_storms
from valleyflow.rootzone.balance.years import Forcing

Supplies = list[tuple[Integers, Field]]


@dataclass(frozen=True)
class Drivers:
    """The fields of the weather have a place for each station. `steps` are the run's edges."""

    rain: Field
    reference_et: Field
    et_factor: Field
    stations: int
    supplies: Supplies
    calendar_of: Callable[[int], np.ndarray]
    land_of: Callable[[int], LandUnits]
    by_day: bool
    storm_depth: float | None
    units: Units
    first_month: int
    steps: Floats

    def __call__(self) -> Iterator[Forcing]:
        edges = water_year_edges(self.steps[0], self.steps[-1], self.first_month)
        return map(self._forcing, pairwise(edges.clip(self.steps[0], self.steps[-1])))

    def _forcing(self, span: Span) -> Forcing:
        intervals = edges = np.r_[span[0], month_starts(*span), span[1]]
        if self.by_day:
            intervals, edges = day_edges(*span), self._groups_of_days(span)
        year = int(water_year(span[0], self.first_month))
        land = self.land_of(year)
        supply = np.zeros((len(edges) - 1, land.districts))
        for districts, field in self.supplies:
            supply[:, districts] += field.means(edges.clip(*span)) / self.units.seconds
        group = np.searchsorted(edges, intervals[:-1], "right") - 1
        weather = self._weather(intervals, span)
        return Forcing(
            span,
            edges,
            group,
            weather,
            self.calendar_of(year),
            land,
            supply,
            span[1] == self.steps[-1],
        )

    def _groups_of_days(self, span: Span) -> Floats:
        """Days are summed until a month or a step ends. A day that is cut stands alone."""
        steps = self.steps[self.steps.searchsorted(span[0]) : self.steps.searchsorted(span[1])]
        days = np.r_[span, steps, month_starts(*span)] / DAY
        return np.union1d(np.floor(days), np.ceil(days)) * DAY

    def _weather(self, intervals: Floats, span: Span) -> Weather:
        month, seconds = month_count(intervals[:-1]), np.diff(intervals)
        millimetres = 1000 * self.units.metres * seconds / self.units.seconds
        rain, reference_et, et_factor = (
            np.broadcast_to(field.means(intervals.clip(*span)).T, (self.stations, len(month)))
            for field in (self.rain, self.reference_et, self.et_factor)
        )
        rain = rain * millimetres
        if self.storm_depth is not None and self.by_day:
            spell = 3 * month  # A day that is only partly in the run keeps its own rain.
            spell[0] -= intervals[0] < span[0]
            spell[-1] += intervals[-1] > span[1]
            rain = as_storms(rain, spell, self.storm_depth)
        share = seconds / month_length(intervals[:-1])
        return Weather(
            month % 12, share, rain, np.maximum(reference_et, 0) * millimetres, et_factor
        )
