"""The daily root-zone balance of California's IWFM Demand Calculator, for columns of unit area.

    W = W0 + rain + applied - runoff - return flow - pond drainage - ET - deep percolation

W is the water stored at the end of the day, with any pond, and W0 (`start`) is that at its start.
Every quantity is a depth in millimetres, for one day, and `pet` is the potential ET. The arguments
`column`, `month` and `state` are single records of the types COLUMN, MONTH and STATE.
The soil's laws are in `soil.py`, and docs/root-zone.md describes the whole method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import inner, loop
from valleyflow.common.threads import Job, Plan, next_task
from valleyflow.rootzone.balance.soil import (
    Soil,
    column_soil,
    conductivity,
    curve_number_runoff,
    evapotranspiration,
    minimum_percolation_storage,
    route,
)
from valleyflow.rootzone.balance.variables import CROP, PONDED, STATE, ColumnBalance, Weather


class _DayFlows(NamedTuple):
    """One day's flows, before the stored water is traced to rain or to irrigation.

    `rain_in` and `applied_in` are the parts of the rain and of the applied water that infiltrate.
    `drainage` leaves a pond over the surface, and `storage` is W at the end of the day.
    """

    rain_in: float
    applied: float
    applied_in: float
    reuse: float
    drainage: float
    et: float
    percolation: float
    storage: float


@inner
def _net_demand(column: Any, soil: Soil, start: float, rain_in: float, pet: float) -> float:
    """Return the irrigation that must infiltrate for the day to end at the target storage T.

        D = max(T + ET(T) + K(T) - W0 - infiltrated rain, 0)

    There is no demand until the storage falls below the trigger, L + trigger_fraction (F - L). The
    storage tested is W0, or with `trigger_at_end`, that at the end of a day without irrigation.
    """
    tested = route(soil, start, rain_in, pet, soil.full)[0] if column.trigger_at_end else start
    if tested >= soil.wilting + column.trigger_fraction * (soil.field_capacity - soil.wilting):
        return 0.0
    target = min(column.target_fraction * soil.field_capacity, soil.full)
    if column.min_perc_fraction > 0:
        water = start + rain_in
        target = minimum_percolation_storage(soil, target, water, pet, column.min_perc_fraction)
    losses = evapotranspiration(soil, target, pet) + conductivity(soil, target)[0]
    return max(target + losses - start - rain_in, 0.0)


@inner
def _unponded_day(
    column: Any, irrigates: bool, soil: Soil, start: float, rain: float, pet: float
) -> _DayFlows:
    """Return one day's flows for a crop with no pond, or for native or urban land.

        applied = infiltrating irrigation / (1 - return_fraction + reuse_fraction)

    What the soil cannot hold becomes runoff and return flow, in the ratio of rain to irrigation.
    """
    # Only land that was under a pond in the year before can be more than full.
    drainage = max(start - soil.full, 0.0)
    start = min(start, soil.full)
    rain_in = rain - curve_number_runoff(soil, column.curve_number, start, rain)
    applied_in = 0.0
    if irrigates:
        demand = _net_demand(column, soil, start, rain_in, pet)
        applied_in = column.supply_factor * demand * column.irrigated_fraction
    applied = applied_in / (1 - column.return_fraction + column.reuse_fraction)
    storage, et, percolation, overflow = route(soil, start, rain_in + applied_in, pet, soil.full)
    if overflow > 0:
        retained = 1 - overflow / (rain_in + applied_in)
        rain_in *= retained
        applied_in *= retained
    reuse = 0.0
    if column.return_fraction > 0:
        reuse = (applied - applied_in) * column.reuse_fraction / column.return_fraction
    return _DayFlows(rain_in, applied, applied_in, reuse, drainage, et, percolation, storage)


@inner
def _ponded_day(
    column: Any, month: Any, soil: Soil, start: float, rain: float, pet: float
) -> _DayFlows:
    """Return one day's flows for a ponded crop, such as rice.

    The capacity C is the saturated soil plus the pond, and water above it drains in one day. In
    season, irrigation fills the pond, makes up the day's losses, and adds the flow through it:

        applied = max(C + drainage + PET + Ks - infiltrated rain - W0, 0) + pond_return - pond_reuse

    Water for the decomposition of straw replaces that demand, in season or not.
    """
    pond = max(month.pond_depth, 0.0)
    capacity = soil.full + pond
    throughflow = month.pond_return - month.pond_reuse
    if start >= soil.full:
        rain_in = min(max(capacity - start, 0.0), rain)
    else:
        runoff = curve_number_runoff(soil, column.curve_number, start, rain)
        rain_in = rain - runoff + min(runoff, pond)
    drainage = max(start - capacity, 0.0)
    applied = 0.0
    if month.decomposition > 0:
        applied = month.decomposition
    elif month.irrigate:
        to_fill = max(capacity + drainage + pet + soil.ksat - rain_in - start, 0.0)
        applied = max(to_fill + throughflow, 0.0)
    applied *= column.supply_factor * column.irrigated_fraction
    inflow = rain_in + applied - drainage
    storage, et, percolation, overflow = route(soil, start, inflow, pet, capacity)

    # An overflow is first the planned return flow. The rest is rain that runs off, unless there was
    # too little rain, when rain and irrigation share it.
    returned = min(throughflow, applied, overflow)
    applied_in = applied - returned
    overflow -= returned
    if overflow <= rain_in:
        rain_in -= overflow
    else:
        retained = 1 - overflow / (rain_in + applied_in)
        rain_in *= retained
        applied_in *= retained
    reuse = 0.0
    if throughflow > 0:
        reuse = min(month.pond_reuse, (applied - applied_in) * month.pond_reuse / throughflow)
    return _DayFlows(rain_in, applied, applied_in, reuse, drainage, et, percolation, storage)


@inner
def _blend(cropped: _DayFlows, fallow: _DayFlows, share: float) -> _DayFlows:
    """Return the mean flows of land of which a `share` is cropped."""
    rest = 1 - share
    return _DayFlows(
        share * cropped.rain_in + rest * fallow.rain_in,
        share * cropped.applied,
        share * cropped.applied_in,
        share * cropped.reuse,
        share * cropped.drainage + rest * fallow.drainage,
        share * cropped.et + rest * fallow.et,
        share * cropped.percolation + rest * fallow.percolation,
        share * cropped.storage + rest * fallow.storage,
    )


@inner
def _partly_fallow_day(
    column: Any,
    month: Any,
    soil: Soil,
    start: float,
    fallow_start: float,
    rain: float,
    pet: float,
    cropped: float,
) -> tuple[_DayFlows, float]:
    """Return one day's mean flows for a ponded crop, and the storage then under its fallow part.

    Only the `cropped` share is flooded, and it has all the potential ET. It holds the water that
    the fallow part does not, so that none is lost when the share changes.
    """
    fallow_start = min(fallow_start, start / (1 - cropped)) if cropped > 0 else start
    fallow = _unponded_day(column, np.False_, soil, fallow_start, rain, 0.0)
    if cropped <= 0:
        return fallow, fallow.storage
    pond_start = max(start - (1 - cropped) * fallow_start, 0.0) / cropped
    pond = _ponded_day(column, month, soil, pond_start, rain, pet / cropped)
    return _blend(pond, fallow, cropped), fallow.storage


@inner
def _advance_day(
    column: Any, month: Any, state: Any, rain: float, pet: float, urban_use: float, cropped: float
) -> ColumnBalance:
    """Advance one column's `state` by a day, and return its balance.

    Rain and applied water mix fully in the column, which gives the share of ET that is applied
    water. Urban use is applied and wholly consumed, and never enters the soil.
    """
    # Roots that shrink leave their water below the root zone; roots that grow find dry soil.
    retained = min(month.root_depth / state.root_depth, 1.0)
    start = state.storage * retained
    soil = column_soil(column, month.root_depth)
    if column.kind != PONDED:
        irrigates = column.kind == CROP and month.irrigate and cropped > 0
        day = _unponded_day(column, irrigates, soil, start, rain, pet)
        fallow = min(day.storage, soil.full)
    elif cropped < 1:
        fallow = state.fallow_storage * retained
        day, fallow = _partly_fallow_day(column, month, soil, start, fallow, rain, pet, cropped)
    else:
        day = _ponded_day(column, month, soil, start, rain, pet)
        fallow = min(day.storage, soil.full)
    all_water = start + day.rain_in + day.applied_in
    applied_water = state.applied_storage * retained + day.applied_in
    applied_share = applied_water / all_water if all_water > 0 else 0.0
    left_below_roots = state.storage - start
    storage_change = day.storage - state.storage
    state.storage = day.storage
    state.applied_storage = applied_share * day.storage
    state.root_depth = month.root_depth
    state.fallow_storage = fallow
    return ColumnBalance(
        precipitation=rain,
        runoff=rain - day.rain_in,
        applied=day.applied + urban_use,
        return_flow=day.applied - day.applied_in,
        pond_drainage=day.drainage,
        et=day.et + urban_use,
        deep_percolation=day.percolation + left_below_roots,
        storage_change=storage_change,
        reuse=day.reuse,
        et_applied=applied_share * day.et + urban_use,
    )


@inner
def _advance_column(
    column: Any, calendar: Any, state: Any, weather: Weather, group: Any, totals: Any
) -> None:
    """Take one column through all the days, adding each day's balance to its group's `totals`."""
    for day in range(len(group)):
        month = calendar[column.crop, weather.month[day]]
        month_share = weather.month_share[day]
        pet = month.kc * weather.reference_et[column.station, day] + month.et * month_share
        pet *= weather.et_factor[column.station, day]
        rain = weather.rain[column.station, day]
        urban_use = month.urban_use * month_share
        cropped = weather.cropped_share[column.station, day]
        depths = _advance_day(column, month, state, rain, pet, urban_use, cropped)
        for term, depth in enumerate(depths):
            totals[group[day], term] += depth


@loop
def _advance_columns(
    job: Job, columns: Any, calendar: Any, state: Any, weather: Weather, group: Any, totals: Any
) -> None:
    task = next_task(job, -1)
    while task >= 0:
        for c in range(job.first[task], job.last[task]):
            _advance_column(columns[c], calendar, state[c], weather, group, totals[c])
        task = next_task(job, task)


def initial_state(columns: np.ndarray, root_depth: Floats) -> np.ndarray:
    """Return a STATE record for each column, with W = water content x root depth, all from rain."""
    state = np.zeros(len(columns), STATE)
    state["storage"] = columns["initial_water_content"] * root_depth
    state["fallow_storage"] = state["storage"]
    state["root_depth"] = root_depth
    return state


def begin(
    columns: np.ndarray, calendar: np.ndarray, state: np.ndarray, weather: Weather, group: Integers
) -> Callable[[], Floats]:
    """Begin to advance `state` in place through the days of `weather`, on any spare cores.

    Return the function that finishes the work and returns the columns' balances.

    `calendar` holds MONTH records, shaped (crops, 12). `group` numbers the days from 0, in rising
    order, and days with the same number are summed. The result is in millimetres, shaped
    (columns, groups, terms of ColumnBalance).
    """
    totals = np.zeros((len(columns), group[-1] + 1, len(ColumnBalance._fields)))
    contiguous = Weather._make(np.array(values, order="C") for values in weather)
    arguments = columns, calendar, state, contiguous, group, totals
    finish = Plan.over(len(columns)).start(_advance_columns, *arguments)

    def result() -> Floats:
        finish()
        return totals

    return result
