"""The root zone through a run, solved one water year at a time so that memory does not grow.

Within a year, results are held for groups of days. A group is a month under the monthly method.
Under the daily method it ends wherever a month or one of the aquifer's time steps ends. Times are
instants in seconds, and depths are in millimetres.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.rootzone.balance import monthly
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.variables import (
    APPLIED,
    BUDGET_TERMS,
    OF_SOIL,
    OF_VADOSE,
    PERCOLATION,
    STATE,
    STORES,
    VADOSE_STATE,
    ColumnBalance,
    Weather,
)

if TYPE_CHECKING:
    from valleyflow.rootzone.balance.vadose import Vadose

_SECONDS_PER_DAY = 86_400
_MOST_CACHED_BYTES = 500e6
_MOST_SPIN_UP_PASSES = 30
_STATE_FIELDS = STATE.names or ()


@dataclass(frozen=True)
class Forcing:
    """All that drives the root zone in one water year.

    - `span` is the start and end of the part of the year that is in the run.
    - `edges` are the instants between groups. Whole days may take them a little beyond `span`.
    - `group` is the group of each day or month of the `weather`.
    - `calendar` holds this year's MONTH records, shaped (crops, 12), and `land` its land use.
    - `supply` is the mean surface water supply, as volume per second, shaped (groups, districts).
      `requests` is the part of it that counts only as far as the streams deliver it.
      `doubtful` is the part of that which the monthly method does not spread as a surplus.
    - `seasons` are the instants between the times over which supply is shared out.
    - `is_last` is true for the year in which the run ends.
    """

    span: tuple[float, float]
    edges: Floats
    group: Integers
    weather: Weather
    calendar: np.ndarray
    land: LandUnits
    supply: Floats
    requests: Floats
    doubtful: Floats
    seasons: Floats
    is_last: bool

    def seconds(self, start: float, end: float) -> Floats:
        """Return the seconds of each group that lie both within an interval and within the run."""
        return np.diff(self.edges.clip(*self.span).clip(start, end))

    def weights(self, start: float, end: float) -> Floats:
        """Return the share of each group that lies both within an interval and within the run."""
        return self.seconds(start, end) / np.diff(self.edges)


@dataclass(frozen=True)
class SolvedYear:
    """The root zone's results for one water year.

    - `balance` holds depths, shaped (columns, groups, terms of ColumnBalance).
    - `pumping` and `recharge` are depths, shaped (units, groups).
    - `unused_supply` holds volumes, shaped (groups, districts).
    - `state` holds each column's STATE record at the end of the year.
    - `spread` holds the surplus that the monthly method applies, in the shape of `unused_supply`.
    - `vadose_state` is that of any vadose zone then, shaped (VADOSE_STATE, units).
    """

    forcing: Forcing
    balance: Floats
    pumping: Floats
    recharge: Floats
    unused_supply: Floats
    state: np.ndarray
    spread: Floats
    vadose_state: Floats | None = None

    def stores(self) -> Floats:
        """Return the state at the end of the year, shaped (units, STORES).

        The stores of the vadose zone are NaN if there is none.
        """
        return _as_stores(self.state[self.forcing.land.column], self.vadose_state)

    def need_and_use(self, start: float, end: float) -> tuple[Floats, Floats]:
        """Return the volumes applied to each district's served land, and their surface water."""
        need, use = self._served_volumes @ self.forcing.weights(start, end)
        return need, use

    @cached_property
    def _served_volumes(self) -> Floats:
        land = self.forcing.land
        applied = self.balance[land.column, :, APPLIED]
        depths = applied * land.served[:, None], applied - self.pumping
        return np.array([land.to_districts @ each for each in depths])

    @cached_property
    def annual_budget(self) -> Floats:
        """The budget of the whole year, as depths shaped (units, BUDGET_TERMS)."""
        return self.budget(*self.forcing.span)[0]

    def budget(self, start: float, end: float) -> tuple[Floats, Floats]:
        """Return the budget of the part of an interval that lies in this year.

        It is given as depths shaped (units, BUDGET_TERMS), and as volumes shaped (districts,
        DISTRICT_TERMS). A group that is partly in the interval counts in proportion to its time.
        """
        land = self.forcing.land
        weights = self.forcing.weights(start, end)
        first, last = np.flatnonzero(weights)[[0, -1]]
        groups = slice(first, last + 1)
        weights = weights[groups]
        by_column = np.einsum("cgt,g->tc", self.balance[:, groups], weights)
        terms = dict(zip(ColumnBalance._fields, by_column[:, land.column], strict=True))
        terms["pumping"] = np.einsum("ug,g->u", self.pumping[:, groups], weights)
        terms["recharge"] = np.einsum("ug,g->u", self.recharge[:, groups], weights)
        terms["surface_water"] = np.maximum(terms["applied"] - terms["pumping"], 0)
        terms["vadose_storage_change"] = terms["deep_percolation"] - terms["recharge"]
        depths = np.column_stack([terms[name] for name in BUDGET_TERMS])
        unused = weights @ self.unused_supply[groups]
        return depths, np.column_stack([land.to_districts @ depths, unused, 0 * unused])


def _as_stores(state: np.ndarray, vadose_state: Floats | None) -> Floats:
    stores = np.full((len(state), len(STORES)), np.nan)
    stores[:, OF_SOIL] = np.column_stack([state[name] for name in _STATE_FIELDS])
    if vadose_state is not None:
        stores[:, OF_VADOSE] = vadose_state.T
    return stores


class RootZone:
    """The soil columns and any vadose zone below them, solved as their years are asked for.

    `columns` holds COLUMN records. Each call of `forcings` yields the run's years from the start.
    `by_day` chooses the daily method over the monthly. With `cache_years`, the solved years are
    kept for another run, as long as they are small enough.

    Set `initial_stores`, in the layout of `SolvedYear.stores`, to start from the state that another
    run left, in place of the soils' initial water contents. A vadose zone that has no such
    state starts in balance with `initial_recharge`, in mm/day on each unit, or else with the mean
    percolation during `balanced_over`. With neither, it follows the mean so far for a year.
    """

    def __init__(
        self,
        columns: np.ndarray,
        forcings: Callable[[], Iterator[Forcing]],
        by_day: bool,
        vadose: "Vadose | None",
        cache_years: bool = False,
    ) -> None:
        self.columns = columns
        self.forcings = forcings
        self.by_day = by_day
        self.vadose = vadose
        self.initial_stores: Floats | None = None
        self.initial_recharge: Floats | None = None
        self.balanced_over: tuple[float, float] | None = None
        self._may_cache = cache_years
        self._cached_years: list[SolvedYear] = []
        self._later_years: Iterator[SolvedYear] = iter(())
        self._year: SolvedYear | None = None

    def years_over(self, start: float, end: float) -> Iterator[SolvedYear]:
        """Yield the years that overlap an interval. Going back in time restarts the root zone."""
        if self._year is None or start < self._year.forcing.span[0]:
            self._later_years = iter(self._cached_years or self._solve_and_cache())
            self._year = next(self._later_years)
        while True:
            if self._year.forcing.span[1] > start:
                yield self._year
            if self._year.forcing.span[1] >= end:
                return
            self._year = next(self._later_years)

    def first_stores(self) -> Floats:
        """Return the state at the start, shaped (units, STORES), with zeros for no vadose zone."""
        forcing = next(self.forcings())
        below = None if self.vadose is None else self._initial_vadose_state(self.vadose)
        return np.nan_to_num(_as_stores(self._initial_state(forcing)[forcing.land.column], below))

    def spin_up(self) -> None:
        """Repeat the record until the soil ends it as it began, as a steady state requires.

        This sets `initial_stores`, and stops when no storage changes by more than about 0.01 mm.
        """
        for _ in range(_MOST_SPIN_UP_PASSES):
            before = self.initial_stores
            last_year = next(year for year in self._solve_soil() if year.forcing.is_last)
            self.initial_stores = last_year.stores()
            if before is not None and np.allclose(
                before[:, 0], self.initial_stores[:, 0], atol=0.01
            ):
                return

    def _solve_and_cache(self) -> Iterator[SolvedYear]:
        """Yield all the years, and cache them on reaching the last, unless they are too large."""
        years: list[SolvedYear] = []
        size = 0
        for year in self._solve_vadose(self.vadose) if self.vadose else self._solve_soil():
            size += year.balance.nbytes + year.pumping.nbytes + year.recharge.nbytes
            self._may_cache &= size < _MOST_CACHED_BYTES
            years = [*years, year] if self._may_cache else []
            if year.forcing.is_last:
                self._cached_years = years
            yield year

    def _solve_vadose(self, vadose: "Vadose") -> Iterator[SolvedYear]:
        """Yield the soil's years, with their percolation passed through the vadose zone."""
        state = self._initial_vadose_state(vadose)
        land = None
        for year in self._solve_soil():
            if land is not None:
                state = np.array([year.forcing.land.carry_over(land, store) for store in state])
            land = year.forcing.land
            days = np.diff(year.forcing.edges) / _SECONDS_PER_DAY
            recharge = vadose.drain(state, year.recharge, days)
            yield replace(year, recharge=recharge, vadose_state=state.copy())

    def _initial_vadose_state(self, vadose: "Vadose") -> Floats:
        if self.initial_recharge is not None:
            state = vadose.settled(self.initial_recharge)
        elif self.balanced_over is not None:
            state = vadose.settled(self._mean_percolation)
        else:
            state = np.zeros((len(VADOSE_STATE), len(vadose.full)))
        if self.initial_stores is not None:
            given = self.initial_stores[:, OF_VADOSE].T
            # Older files hold only the storage, which is then settled.
            complete = np.where(np.isnan(given), vadose.settled(0 * vadose.full), given)
            state = np.where(np.isnan(given[0]), state, complete)
        return np.ascontiguousarray(state)

    @cached_property
    def _mean_percolation(self) -> Floats:
        """Each unit's mean during `balanced_over`, in mm/day.

        Where crops change, the mean is that of all the land on the same ground.
        """
        assert self.balanced_over is not None
        volume = area_days = np.zeros(1)
        crops_change = False
        land = None
        for year in self._solve_soil():
            seconds = year.forcing.seconds(*self.balanced_over).sum()
            if seconds == 0:
                continue
            crops_change |= land is not None and land is not year.forcing.land
            land = year.forcing.land
            volume = volume + land.area * (
                year.recharge @ year.forcing.weights(*self.balanced_over)
            )
            area_days = area_days + land.area * seconds / _SECONDS_PER_DAY
        if crops_change and land is not None:
            volume = land.sum_over_ground(volume)
            area_days = land.sum_over_ground(area_days)
        return volume / np.where(area_days > 0, area_days, 1)

    def _solve_soil(self) -> Iterator[SolvedYear]:
        """Yield the years of the soil alone, in which deep percolation is recharge at once.

        Each year is begun before the last is handed on, so that a spare core can work on it.
        """
        land = None
        finish: Callable[[], SolvedYear] | None = None
        for forcing in self.forcings():
            solved = finish() if finish else None
            if land is None:
                state = self._initial_state(forcing)
            elif forcing.land is not land:
                # Where crops change, each unit is its own column.
                for name in _STATE_FIELDS:
                    state[name] = forcing.land.carry_over(land, state[name])
            land = forcing.land
            finish = self._begin_year(forcing, state)
            if solved:
                yield solved
        if finish:
            yield finish()

    def _begin_year(self, forcing: Forcing, state: np.ndarray) -> Callable[[], SolvedYear]:
        """Return the function that finishes a year. Until then, the `state` is in use."""
        if not self.by_day:
            return partial(self._solve_by_month, forcing, state)
        from valleyflow.rootzone.balance import daily  # It loads Numba.

        balance = daily.begin(self.columns, forcing.calendar, state, forcing.weather, forcing.group)
        return lambda: self._allocate_by_year(forcing, balance(), state)

    def _initial_state(self, forcing: Forcing) -> np.ndarray:
        """Return each column's first STATE record.

        With `initial_stores`, a column takes the mean of its units' values, weighted by area.
        """
        root_depth = forcing.calendar["root_depth"][self.columns["crop"], forcing.weather.month[0]]
        if self.by_day:
            from valleyflow.rootzone.balance import daily  # It loads Numba.

            state = daily.initial_state(self.columns, root_depth)
        else:
            state = monthly.initial_state(self.columns, root_depth)
        if self.initial_stores is not None:
            land = forcing.land
            area = sum_by(land.column, land.area, len(state))
            stores = np.nan_to_num(self.initial_stores[:, OF_SOIL])
            for name, store in zip(_STATE_FIELDS, stores.T, strict=True):
                weighted = sum_by(land.column, land.area * store, len(state))
                np.divide(weighted, area, out=state[name], where=area > 0)
        return state

    def _allocate_by_year(self, forcing: Forcing, balance: Floats, state: np.ndarray) -> SolvedYear:
        """Complete a year of the daily method, which compares its total supply and demand."""
        land = forcing.land
        applied = balance[land.column, :, APPLIED]
        seconds = np.diff(forcing.edges)
        seconds_in_run = forcing.seconds(*forcing.span)
        demand = np.einsum("ug,g->u", applied, seconds_in_run / seconds)
        supply = seconds_in_run @ forcing.supply
        share_met, surplus = land.allocate_supply(demand, supply)
        pumping = applied * (1 - share_met)[:, None]
        unused = forcing.supply * seconds[:, None] * (surplus / np.where(supply > 0, supply, 1))
        percolation = balance[land.column, :, PERCOLATION]
        return SolvedYear(forcing, balance, pumping, percolation, unused, state.copy(), 0 * unused)

    def _solve_by_month(self, forcing: Forcing, state: np.ndarray) -> SolvedYear:
        """Solve a year by the monthly method, which compares supply and demand in each month."""
        seconds = np.diff(forcing.edges)[:, None]
        volumes = forcing.supply * seconds, forcing.doubtful * seconds
        balance, pumping, unused, spread = monthly.simulate(
            self.columns, forcing.calendar, state, forcing.weather, forcing.land, *volumes
        )
        percolation = balance[:, :, PERCOLATION]
        return SolvedYear(forcing, balance, pumping, percolation, unused, state.copy(), spread)
