"""One time step of the soil under each of three regimes, between which the flow solver chooses.

A plot is land that is alike and lies at one node. Under the regime IRRIGATED it gets all that it
needs. Under DRY it gets only rain. Under TAPPING it gets only rain too, but its roots take all of
the potential ET from the water table. A plot's flows and its final stores are the same weighted
mean of the three, so that its balance closes whatever the weights.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers, unique_rows
from valleyflow.rootzone.balance import monthly
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.variables import (
    OF_SOIL,
    OF_VADOSE,
    PERCOLATION,
    STATE,
    ColumnBalance,
    Weather,
)
from valleyflow.rootzone.balance.years import Forcing

if TYPE_CHECKING:
    from valleyflow.rootzone.balance.vadose import Vadose

REGIMES = IRRIGATED, DRY, TAPPING = range(3)
TERMS = (*ColumnBalance._fields, "recharge", "uptake")
_APPLIED, _ET = map(TERMS.index, ("applied", "et"))
_SECONDS_PER_DAY = 86_400


class Soils(NamedTuple):
    """The COLUMN records of the root zone, each plot's land `unit`, and the units' vadose zones."""

    columns: np.ndarray
    unit: Integers
    by_day: bool
    vadose: "Vadose | None"


class Interval(NamedTuple):
    """The share `weight` of one `group` of a year's `forcing`, on the `plots` of that year."""

    forcing: Forcing
    group: int
    weight: float
    plots: LandUnits

    @property
    def seconds(self) -> float:
        """Its length."""
        return self.weight * np.diff(self.forcing.edges)[self.group]


class Outcomes(NamedTuple):
    """What a step brings under each regime.

    `volumes` is shaped (REGIMES, TERMS, plots), and the final `stores` (REGIMES, plots, STORES).
    `need` has the irrigation of each district's served land, shaped (intervals, districts).
    """

    volumes: Floats
    stores: Floats
    need: Floats


def try_regimes(soils: Soils, stores: Floats, intervals: Sequence[Interval]) -> Outcomes:
    """Take the plots through some intervals, from `stores` shaped (REGIMES, plots, STORES)."""
    stores = stores.copy()
    volumes = np.zeros((len(REGIMES), len(TERMS), len(soils.unit)))
    need = []
    plots = None
    for interval in intervals:
        if plots is not None and interval.plots is not plots:
            stores = np.array([carried_over(each, plots, interval.plots) for each in stores])
        plots = interval.plots
        for regime in REGIMES:
            depths = _advance(soils, stores[regime], interval, regime)
            volumes[regime] += depths * plots.area
            if regime == IRRIGATED:
                need.append(plots.to_districts @ (depths[_APPLIED] * plots.served))
    return Outcomes(volumes, stores, np.array(need))


def mean_root_depth(soils: Soils, intervals: Sequence[Interval]) -> Floats:
    """Return each plot's root depth in mm, as the mean over some intervals."""
    by_crop = [
        each.forcing.calendar["root_depth"][:, _weather(each).month[0]] for each in intervals
    ]
    mean = np.average(by_crop, axis=0, weights=[each.seconds for each in intervals])
    return mean[soils.columns["crop"][intervals[0].plots.column]]


def carried_over(stores: Floats, before: LandUnits, after: LandUnits) -> Floats:
    """Return stores, shaped (plots, STORES), after the crops change."""
    return np.column_stack([after.carry_over(before, store) for store in stores.T])


def _weather(interval: Interval) -> Weather:
    days = interval.forcing.group == interval.group
    return Weather._make(values[..., days] for values in interval.forcing.weather)


def _advance(soils: Soils, stores: Floats, interval: Interval, regime: int) -> Floats:
    """Advance `stores` in place, and return depths in mm, shaped (TERMS, plots).

    Plots of one unit that hold the same water are solved once.
    """
    signature = np.einsum("ps,s->p", stores, np.sqrt(2 + np.arange(stores.shape[1])))
    (unit, _), first, like = unique_rows(soils.unit, signature)
    columns = soils.columns[interval.plots.column[first]]
    calendar = interval.forcing.calendar.copy()
    weather = _weather(interval)
    uptake = np.zeros(len(first))
    if regime != IRRIGATED:
        columns["irrigated_fraction"] = calendar["urban_use"] = 0
    if regime == TAPPING:
        uptake = interval.weight * _potential_et(columns, calendar, weather)
        weather = weather._replace(et_factor=0 * weather.et_factor)
    own = stores[first]
    advance_soil = _by_day if soils.by_day else _by_month
    balance, own[:, OF_SOIL] = advance_soil(columns, calendar, own, weather, interval.weight)
    balance[:, _ET] += uptake
    recharge = balance[:, PERCOLATION]
    if soils.vadose is not None:
        vadose = soils.vadose.take(unit)
        state = np.ascontiguousarray(own[:, OF_VADOSE].T)
        days = np.array([interval.seconds / _SECONDS_PER_DAY])
        recharge = vadose.drain(state, recharge[:, None], days)[:, 0]
        own[:, OF_VADOSE] = state.T
    stores[:] = own[like]
    return np.vstack([balance.T, recharge, uptake])[:, like]


def _potential_et(columns: np.ndarray, calendar: np.ndarray, weather: Weather) -> Floats:
    """The days of a group are all in one month."""
    month = calendar[columns["crop"], weather.month[0]]
    by_reference = (weather.reference_et * weather.et_factor).sum(axis=1)[columns["station"]]
    by_depth = (weather.month_share * weather.et_factor).sum(axis=1)[columns["station"]]
    return month["kc"] * by_reference + month["et"] * by_depth


def _records(stores: Floats) -> np.ndarray:
    """Return the soil's stores as STATE records."""
    return np.ascontiguousarray(stores[:, OF_SOIL]).view(STATE)[:, 0]


def _by_day(
    columns: np.ndarray, calendar: np.ndarray, stores: Floats, weather: Weather, weight: float
) -> tuple[Floats, Floats]:
    """Return the balance and the soil's new stores. Part of a day has that part of its flows."""
    from valleyflow.rootzone.balance import daily  # It loads Numba.

    state = _records(stores)
    one_group = np.zeros(len(weather.month), int)
    balance = daily.begin(columns, calendar, state, weather, one_group)()[:, 0]
    change = state.view(float).reshape(len(state), -1) - stores[:, OF_SOIL]
    return weight * balance, stores[:, OF_SOIL] + weight * change


def _by_month(
    columns: np.ndarray, calendar: np.ndarray, stores: Floats, weather: Weather, weight: float
) -> tuple[Floats, Floats]:
    """Do the same for the monthly method. Part of a month is a shorter month."""
    month = Weather._make(values[..., 0] for values in weather)
    parts = {key: weight * getattr(month, key) for key in ("month_share", "rain", "reference_et")}
    month = month._replace(**parts)
    state = _records(stores)
    balance = monthly.bucket(columns, calendar, state, month, lambda demand: demand)
    return balance, state.view(float).reshape(len(state), -1)
