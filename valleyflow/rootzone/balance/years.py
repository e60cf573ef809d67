"""The root zone through a run, one water year at a time, so that memory does not grow."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.rootzone.balance import monthly
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.variables import (
    APPLIED,
    BUDGET_TERMS,
    PERCOLATION,
    STATE,
    Balance,
    Weather,
)

if TYPE_CHECKING:
    from valleyflow.rootzone.balance.vadose import Vadose

_DAY = 86_400
_MOST_KEPT, _MOST_PASSES = 500e6, 30


@dataclass(frozen=True)
class Forcing:
    """What drives one water year, or the `span` of it that is in the run.

    The days or months of the weather are summed in groups, whose `edges` are instants in seconds.
    `supply` is each district's mean rate in each group, as volume per second.
    """

    span: tuple[float, float]
    edges: Floats
    group: Integers
    weather: Weather
    calendar: np.ndarray
    land: LandUnits
    supply: Floats
    is_last: bool

    def seconds(self, start: float, end: float) -> Floats:
        """The time that each group has within an interval, and within the run."""
        return np.diff(self.edges.clip(*self.span).clip(start, end))


@dataclass(frozen=True)
class Year:
    """One water year, solved. Each array has an entry for each group of days.

    `balance` is by column, `pumping` and `recharge` by unit, and `unused` supply by district.
    """

    forcing: Forcing
    balance: Floats
    pumping: Floats
    recharge: Floats
    unused: Floats
    state: np.ndarray
    below: Floats | None = None

    def stores(self) -> Floats:
        """At its end, by unit: the fields of STATE, and last the vadose zone's store or NaN."""
        column = self.forcing.land.column
        below = np.full(len(column), np.nan) if self.below is None else self.below
        return np.column_stack([*(self.state[name][column] for name in STATE.names or ()), below])

    @cached_property
    def whole(self) -> Floats:
        """The depths of the BUDGET_TERMS on each unit over the year."""
        return self.budget(*self.forcing.span)[0]

    def budget(self, start: float, end: float) -> tuple[Floats, Floats]:
        """The depths of the BUDGET_TERMS on each unit, and the volumes in each district."""
        land, edges = self.forcing.land, self.forcing.edges
        weights = self.forcing.seconds(start, end) / np.diff(edges)
        first, last = np.flatnonzero(weights)[[0, -1]]
        groups, weights = slice(first, last + 1), weights[first : last + 1]
        by_column = np.einsum("cgq,g->qc", self.balance[:, groups], weights)
        terms = dict(zip(Balance._fields, by_column[:, land.column], strict=True))
        for name in ("pumping", "recharge"):
            terms[name] = np.einsum("ug,g->u", getattr(self, name)[:, groups], weights)
        terms["surface_water"] = np.maximum(terms["applied"] - terms["pumping"], 0)
        terms["vadose_storage_change"] = terms["deep_percolation"] - terms["recharge"]
        depths = np.column_stack([terms[name] for name in BUDGET_TERMS])
        return depths, np.column_stack([land.to_districts @ depths, weights @ self.unused[groups]])


class RootZone:
    """If it `keeps` its years for another run, it does so only while they are small."""

    def __init__(
        self,
        columns: np.ndarray,
        forcings: Callable[[], Iterator[Forcing]],
        by_day: bool,
        vadose: "Vadose | None",
        keeps: bool = False,
    ) -> None:
        self._keeps, self._kept = keeps, list[Year]()
        self.columns, self.forcings, self.by_day, self.vadose = columns, forcings, by_day, vadose
        self.first_stores: Floats | None = None
        self._mean_percolation: Floats | None = None
        self._coming: Iterator[Year] = iter(())
        self._year: Year | None = None

    def years_over(self, start: float, end: float) -> Iterator[Year]:
        """The years that an interval touches. Going back in time starts the root zone over."""
        if self._year is None or start < self._year.forcing.span[0]:
            self._coming = iter(self._kept) if self._kept else self._keeping()
            self._year = next(self._coming)
        while True:
            if self._year.forcing.span[1] > start:
                yield self._year
            if self._year.forcing.span[1] >= end:
                return
            self._year = next(self._coming)

    def spin_up(self) -> None:
        """Start with the soil water that the record itself leaves, as a steady state must."""
        for _ in range(_MOST_PASSES):
            before, (last,) = self.first_stores, deque(self._root_zone_years(), 1)
            self.first_stores = last.stores()
            if before is not None and np.allclose(before[:, 0], self.first_stores[:, 0], atol=0.01):
                return

    def _keeping(self) -> Iterator[Year]:
        years, size = list[Year](), 0
        for year in self._years():
            size += year.balance.nbytes + year.pumping.nbytes + year.recharge.nbytes
            self._keeps &= size < _MOST_KEPT
            years = [*years, year] if self._keeps else []
            if year.forcing.is_last:
                self._kept = years
            yield year

    def _years(self) -> Iterator[Year]:
        if self.vadose is None:
            yield from self._root_zone_years()
            return
        storage, land = self.vadose.steady_storage(self._percolation_rate()), None
        if self.first_stores is not None:
            storage = np.where(
                np.isnan(self.first_stores[:, -1]), storage, self.first_stores[:, -1]
            )
        for year in self._root_zone_years():
            storage = year.forcing.land.carried_over(land or year.forcing.land, storage)
            land, days = year.forcing.land, np.diff(year.forcing.edges) / _DAY
            recharge = self.vadose.drain(storage, year.recharge, days)
            yield replace(year, recharge=recharge, below=storage.copy())

    def _percolation_rate(self) -> Floats:
        """The mean over the run, with which the vadose zone starts in balance.

        Where crops change, the mean is that of all the land on the same ground.
        """
        if self._mean_percolation is None:
            volume, area_days, changes, land = np.zeros(1), np.zeros(1), False, None
            for year in self._root_zone_years():
                changes |= land is not None and land is not year.forcing.land
                land = year.forcing.land
                volume = volume + land.area * year.recharge.sum(axis=1)
                area_days = area_days + land.area * np.ptp(year.forcing.edges) / _DAY
            if changes and land:
                volume, area_days = (
                    sum_by(land.ground, of, 0)[land.ground] for of in (volume, area_days)
                )
            self._mean_percolation = volume / np.where(area_days > 0, area_days, 1)
        return self._mean_percolation

    def _root_zone_years(self) -> Iterator[Year]:
        state, land = np.empty(0, STATE), None
        for forcing in self.forcings():
            if land is None:
                state = self._initial_state(forcing)
                self._take_over(forcing.land, state)
            elif forcing.land is not land:
                # Where crops change, each unit is its own column.
                for name in state.dtype.names or ():
                    state[name] = forcing.land.carried_over(land, state[name])
            land = forcing.land
            yield self._daily(forcing, state) if self.by_day else self._monthly(forcing, state)

    def _take_over(self, land: LandUnits, state: np.ndarray) -> None:
        """Start each column with the mean of its units' `first_stores`, if another run left any."""
        if self.first_stores is None:
            return
        area = sum_by(land.column, land.area, len(state))
        for name, store in zip(STATE.names or (), np.nan_to_num(self.first_stores).T, strict=False):
            state[name][area > 0] = (
                sum_by(land.column, land.area * store, len(state))[area > 0] / area[area > 0]
            )

    def _initial_state(self, forcing: Forcing) -> np.ndarray:
        depth = forcing.calendar["root_depth"][self.columns["crop"], forcing.weather.month[0]]
        if not self.by_day:
            return monthly.initial_state(self.columns, depth)
        from valleyflow.rootzone.balance import daily  # It loads Numba.

        return daily.initial_state(self.columns, depth)

    def _daily(self, forcing: Forcing, state: np.ndarray) -> Year:
        """Supply and demand are compared over the whole year."""
        from valleyflow.rootzone.balance import daily  # It loads Numba.

        balance = daily.simulate(
            self.columns, forcing.calendar, state, forcing.weather, forcing.group
        )
        land = forcing.land
        lengths = np.diff(forcing.edges)
        seconds = forcing.seconds(*forcing.span)
        applied, supply = balance[land.column, :, APPLIED], seconds @ forcing.supply
        met, surplus = land.met_share(np.einsum("ug,g->u", applied, seconds / lengths), supply)
        unused = forcing.supply * lengths[:, None] * (surplus / np.where(supply > 0, supply, 1))
        percolation = balance[land.column, :, PERCOLATION]
        return Year(
            forcing, balance, applied * (1 - met)[:, None], percolation, unused, state.copy()
        )

    def _monthly(self, forcing: Forcing, state: np.ndarray) -> Year:
        supply = forcing.supply * np.diff(forcing.edges)[:, None]
        balance, pumping, unused = monthly.simulate(
            self.columns, forcing.calendar, state, forcing.weather, forcing.land, supply
        )
        return Year(forcing, balance, pumping, balance[:, :, PERCOLATION], unused, state.copy())
