"""The root zone through a run, one water year at a time, so that memory does not grow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from valleyflow.arrays import Floats, Integers
from valleyflow.rootzone.daily import initial_state, simulate
from valleyflow.rootzone.land import LandUnits
from valleyflow.rootzone.records import BUDGET_TERMS, Day

_APPLIED, _PERCOLATION = map(Day._fields.index, ("applied", "deep_percolation"))


@dataclass(frozen=True)
class Forcing:
    """What drives one water year, or the part of it that is in the run.

    Days are summed in groups, whose `edges` are instants. `supply` is each district's mean rate
    in each group, in any unit of volume per second.
    """

    edges: Floats
    group: Integers
    month: Integers
    calendar: np.ndarray
    rain: Floats
    reference_et: Floats
    supply: Floats
    span: tuple[float, float]


@dataclass(frozen=True)
class Volumes:
    """Volumes over an interval: at each node, and by district for each of the BUDGET_TERMS."""

    recharge: Floats
    pumping: Floats
    districts: Floats


class Year:
    """One water year, solved. `depths` is shaped (columns, groups of days, quantities)."""

    def __init__(self, land: LandUnits, forcing: Forcing, depths: Floats) -> None:
        self.land, self.forcing, self.depths = land, forcing, depths
        demand = land.served_areas @ self._depths(*forcing.span)[:, _APPLIED]
        supply = self._supply(*forcing.span)
        self.pumped = land.pumped_share(demand, supply)
        self.unused = 1 - np.divide(demand, supply, out=np.ones_like(supply), where=supply > demand)

    def volumes(self, start: float, end: float) -> Volumes:
        land = self.land
        start, end = max(start, self.forcing.span[0]), min(end, self.forcing.span[1])
        depths = self._depths(start, end)
        pumping = depths[land.column, _APPLIED] * self.pumped
        terms = dict(zip(Day._fields, (land.district_areas @ depths).T, strict=True))
        terms["pumping"] = land.sum_by_district(pumping)
        terms["surface_water"] = land.sum_by_district(depths[land.column, _APPLIED] - pumping)
        terms["recharge"] = terms["deep_percolation"]
        terms["unused_supply"] = self.unused * self._supply(start, end)
        return Volumes(
            land.areas @ depths[land.column, _PERCOLATION],
            land.areas @ pumping,
            np.column_stack([terms[name] for name in BUDGET_TERMS]),
        )

    def _seconds(self, start: float, end: float) -> Floats:
        return np.diff(self.forcing.edges.clip(start, end))

    def _depths(self, start: float, end: float) -> Floats:
        weights = self._seconds(start, end) / np.diff(self.forcing.edges)
        groups = np.flatnonzero(weights)
        return np.einsum("cgq,g->cq", self.depths[:, groups[0] : groups[-1] + 1], weights[groups])

    def _supply(self, start: float, end: float) -> Floats:
        return self._seconds(start, end) @ self.forcing.supply


class RootZone:
    """Gives volumes for intervals that follow each other. An earlier one starts it over."""

    def __init__(
        self, columns: np.ndarray, land: LandUnits, forcings: Callable[[], Iterator[Forcing]]
    ) -> None:
        self.columns, self.land, self.forcings = columns, land, forcings
        self._coming: Iterator[Year] = iter(())
        self._year: Year | None = None

    def volumes(self, start: float, end: float) -> Volumes:
        if self._year is None or start < self._year.forcing.span[0]:
            self._coming = self._years()
            self._year = next(self._coming)
        while self._year.forcing.span[1] <= start:
            self._year = next(self._coming)
        total = self._year.volumes(start, end)
        while self._year.forcing.span[1] < end:
            self._year = next(self._coming)
            more = self._year.volumes(start, end)
            total = Volumes(
                *(a + b for a, b in zip(vars(total).values(), vars(more).values(), strict=True))
            )
        return total

    def _years(self) -> Iterator[Year]:
        state = None
        for forcing in self.forcings():
            calendar, month = forcing.calendar, forcing.month
            if state is None:
                state = initial_state(
                    self.columns, calendar["root_depth"][self.columns["crop"], month[0]]
                )
            weather = forcing.rain, forcing.reference_et
            depths = simulate(self.columns, calendar, state, month, *weather, forcing.group)
            yield Year(self.land, forcing, depths)
