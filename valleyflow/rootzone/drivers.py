"""What drives the root zone, handed out by water year: weather, calendars, land use and supply."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from valleyflow.case.values import Field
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
from valleyflow.rootzone.balance.account import ratio
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.variables import Weather
from valleyflow.rootzone.balance.weather import gather_into_storms
from valleyflow.rootzone.balance.years import Forcing

# Each supply is some districts' indices, and a field of their deliveries as volume per time.
Supplies = list[tuple[Integers, Field]]


@dataclass(frozen=True)
class Drivers:
    """A case's inputs to the root zone, in its `units`. Calling it yields each year's Forcing.

    - `rain`, `reference_et`, `et_factor` and `cropped_share` have values at the `stations`.
    - `requests` are those of the `supplies` that count only as far as the streams deliver them.
    - `inflows` are those of the streams, which limit the part of the requests that may be spread.
    - `calendar_of` and `land_of` return the crop calendar and the land units of a water year.
    - `by_day` is true for the daily method, which gathers rain into storms of at most `storm_depth`
      millimetres if that is given.
    - `first_month` starts the water year, where January is 1.
    - `steps` are the edges of the run's time steps, as instants in seconds.
    """

    rain: Field
    reference_et: Field
    et_factor: Field
    cropped_share: Field
    stations: int
    supplies: Supplies
    requests: Supplies
    inflows: list[Field]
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
        """Return the forcing for the part of one water year that is in the run."""
        if self.by_day:
            weather_edges = day_edges(*span)
            edges = self._group_edges(span)
        else:
            weather_edges = edges = np.r_[span[0], month_starts(*span), span[1]]
        year = int(water_year(span[0], self.first_month))
        land = self.land_of(year)
        requests = self._rates(self.requests, edges.clip(*span), land.districts)
        return Forcing(
            span=span,
            edges=edges,
            group=np.searchsorted(edges, weather_edges[:-1], "right") - 1,
            weather=self._weather(weather_edges, span),
            calendar=self.calendar_of(year),
            land=land,
            supply=self._rates(self.supplies, edges.clip(*span), land.districts),
            requests=requests,
            doubtful=self._doubtful(requests, edges.clip(*span)),
            seasons=np.array(span) if self.by_day else edges,
            is_last=span[1] == self.steps[-1],
        )

    def _doubtful(self, requests: Floats, edges: Floats) -> Floats:
        """Return the part of the requests that is beyond all that flows into the streams."""
        inflow = sum(np.nan_to_num(field.means(edges)) for field in self.inflows)
        total = requests.sum(axis=1, keepdims=True)
        return requests * ratio(np.maximum(total - inflow / self.units.seconds, 0), total)

    def _rates(self, supplies: Supplies, edges: Floats, count: int) -> Floats:
        """Return the sum of some supplies per second, shaped (intervals, districts)."""
        rates = np.zeros((len(edges) - 1, count))
        for districts, field in supplies:
            rates[:, districts] += field.means(edges) / self.units.seconds
        return rates

    def _group_edges(self, span: Span) -> Floats:
        """Return the midnights between groups of days, which end where a month or a step ends.

        A day within which a step ends is a group by itself.
        """
        steps = self.steps[self.steps.searchsorted(span[0]) : self.steps.searchsorted(span[1])]
        days = np.r_[span, steps, month_starts(*span)] / DAY
        return np.union1d(np.floor(days), np.ceil(days)) * DAY

    def _weather(self, edges: Floats, span: Span) -> Weather:
        """Return the weather in the days or months between `edges`, as depths in millimetres."""
        month = month_count(edges[:-1])
        seconds = np.diff(edges)
        rate_to_depth = 1000 * self.units.metres * seconds / self.units.seconds
        rain, reference_et, et_factor, cropped_share = (
            np.broadcast_to(field.means(edges.clip(*span)).T, (self.stations, len(month)))
            for field in (self.rain, self.reference_et, self.et_factor, self.cropped_share)
        )
        rain = rain * rate_to_depth
        reference_et = np.maximum(reference_et, 0) * rate_to_depth
        if self.storm_depth is not None and self.by_day:
            # A first or last day that is only partly in the run must keep its own rain. Spacing the
            # months' labels by three leaves room to give such a day a label of its own.
            label = 3 * month
            label[0] -= edges[0] < span[0]
            label[-1] += edges[-1] > span[1]
            rain = gather_into_storms(rain, label, self.storm_depth)
        month_share = seconds / month_length(edges[:-1])
        return Weather(month % 12, month_share, rain, reference_et, et_factor, cropped_share)
