"""The daily root-zone balance of California's IWFM Demand Calculator, for columns of unit area.

    W = W0 + rain + applied - runoff - return flow - pond drainage - ET - deep percolation

W is the water stored, with any pond. Every quantity is a depth in millimetres, for one day.
docs/root-zone.md gives the equations.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import compiled, parallel
from valleyflow.rootzone.balance.soil import (
    Soil,
    conductivity,
    curve_number_runoff,
    evapotranspiration,
    minimum_percolation_storage,
    route,
    soil_of,
)
from valleyflow.rootzone.balance.variables import CROP, PONDED, STATE, Balance, Weather


class Flows(NamedTuple):
    """One day's routing, before rain and applied water are told apart."""

    infiltration: float
    applied: float
    applied_infiltration: float
    reuse: float
    pond_drainage: float
    et: float
    percolation: float
    storage: float


@compiled
def _demand(column: Any, soil: Soil, start: float, rain: float, potential: float) -> float:
    """The irrigation that must infiltrate today. `rain` is the rain that infiltrates."""
    watched = route(soil, start, rain, potential, soil.full)[0] if column.trigger_at_end else start
    if watched >= soil.wilting + column.trigger_fraction * (soil.field_capacity - soil.wilting):
        return 0.0
    target = min(column.target_fraction * soil.field_capacity, soil.full)
    if column.min_perc_fraction > 0:
        target = minimum_percolation_storage(
            soil, target, start + rain, potential, column.min_perc_fraction
        )
    losses = evapotranspiration(soil, target, potential) + conductivity(soil, target)[0]
    return max(target + losses - start - rain, 0.0)


@compiled
def _upland_day(
    column: Any, month: Any, soil: Soil, start: float, rain: float, potential: float
) -> Flows:
    # Only land that was under a pond in the year before can be more than full.
    drainage, start = max(start - soil.full, 0.0), min(start, soil.full)
    infiltration = rain - curve_number_runoff(soil, column.curve_number, start, rain)
    entering = 0.0
    if column.kind == CROP and month.irrigate:
        entering = column.supply_factor * _demand(column, soil, start, infiltration, potential)
        entering *= column.irrigated_fraction
    applied = entering / (1 - column.return_fraction + column.reuse_fraction)
    storage, et, percolation, overflow = route(
        soil, start, infiltration + entering, potential, soil.full
    )
    if overflow > 0:
        kept = 1 - overflow / (infiltration + entering)
        infiltration, entering = infiltration * kept, entering * kept
    reuse = 0.0
    if column.return_fraction > 0:
        reuse = (applied - entering) * column.reuse_fraction / column.return_fraction
    return Flows(infiltration, applied, entering, reuse, drainage, et, percolation, storage)


@compiled
def _ponded_day(
    column: Any, month: Any, soil: Soil, start: float, rain: float, potential: float
) -> Flows:
    pond, through = max(month.pond_depth, 0.0), month.pond_return - month.pond_reuse
    capacity = soil.full + pond
    if start >= soil.full:
        infiltration = min(max(capacity - start, 0.0), rain)
    else:
        runoff = curve_number_runoff(soil, column.curve_number, start, rain)
        infiltration = rain - runoff + min(runoff, pond)
    drainage, applied = max(start - capacity, 0.0), 0.0
    if month.decomposition > 0:
        applied = month.decomposition
    elif month.irrigate:
        to_fill = max(capacity + drainage + potential + soil.ksat - infiltration - start, 0.0)
        applied = max(to_fill + through, 0.0)
    applied *= column.supply_factor * column.irrigated_fraction
    storage, et, percolation, overflow = route(
        soil, start, infiltration + applied - drainage, potential, capacity
    )
    returned = min(through, applied, overflow)
    entering, overflow = applied - returned, overflow - returned
    if overflow <= infiltration:
        infiltration -= overflow
    else:
        kept = 1 - overflow / (infiltration + entering)
        infiltration, entering = infiltration * kept, entering * kept
    reuse = 0.0
    if through > 0:
        reuse = min(month.pond_reuse, (applied - entering) * month.pond_reuse / through)
    return Flows(infiltration, applied, entering, reuse, drainage, et, percolation, storage)


@compiled
def _one_day(
    column: Any, month: Any, state: Any, rain: float, potential: float, urban: float
) -> Balance:
    # Roots that shrink leave their water below the root zone; roots that grow find dry soil.
    kept = min(month.root_depth / state.root_depth, 1.0)
    start, from_applied = state.storage * kept, state.applied_storage * kept
    soil = soil_of(column, month.root_depth)
    if column.kind == PONDED:
        day = _ponded_day(column, month, soil, start, rain, potential)
    else:
        day = _upland_day(column, month, soil, start, rain, potential)
    mixed = start + day.infiltration + day.applied_infiltration
    share = (from_applied + day.applied_infiltration) / mixed if mixed > 0 else 0.0
    released, change = state.storage - start, day.storage - state.storage
    state.storage, state.applied_storage = day.storage, share * day.storage
    state.root_depth = month.root_depth
    return Balance(
        precipitation=rain,
        runoff=rain - day.infiltration,
        applied=day.applied + urban,
        return_flow=day.applied - day.applied_infiltration,
        pond_drainage=day.pond_drainage,
        et=day.et + urban,
        deep_percolation=day.percolation + released,
        storage_change=change,
        reuse=day.reuse,
        et_applied=share * day.et + urban,
    )


@parallel
def _simulate(
    columns: Any, calendar: Any, state: Any, weather: Weather, group: Any, totals: Any
) -> None:
    for index in prange(len(columns)):
        # Neighbours cost alike, so each thread takes from all over the list.
        c = index * np.uint64(2_147_483_647) % np.uint64(len(columns))
        _one_column(columns[c], calendar, state[c], weather, group, totals[c])


@compiled
def _one_column(
    column: Any, calendar: Any, state: Any, weather: Weather, group: Any, totals: Any
) -> None:
    for day in range(len(group)):
        month, share = calendar[column.crop, weather.month[day]], weather.share[day]
        potential = month.kc * weather.reference_et[column.weather, day] + month.et * share
        potential *= weather.et_factor[column.weather, day]
        rain = weather.rain[column.weather, day]
        depths = _one_day(column, month, state, rain, potential, month.urban_use * share)
        for quantity, depth in enumerate(depths):
            totals[group[day], quantity] += depth


def initial_state(columns: np.ndarray, root_depth: Floats) -> np.ndarray:
    state = np.zeros(len(columns), STATE)
    state["storage"] = columns["initial_water_content"] * root_depth
    state["root_depth"] = root_depth
    return state


def simulate(
    columns: np.ndarray, calendar: np.ndarray, state: np.ndarray, weather: Weather, group: Integers
) -> Floats:
    """Advance `state` by some days, and sum each column's Balance over groups of those days."""
    totals = np.zeros((len(columns), group[-1] + 1, len(Balance._fields)))
    _simulate(
        columns,
        calendar,
        state,
        Weather._make(np.array(w, order="C") for w in weather),
        group,
        totals,
    )
    return totals
