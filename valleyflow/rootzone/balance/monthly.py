"""The monthly bucket of Ruud, Harter and Naugle, with surface water allotted by district.

    W = W0 + rain + applied - ET - deep percolation

W is the water stored above wilting point, and W0 is that at the start of the month. All terms are
depths in millimetres, for one month. Nothing runs off. Each land unit is its own column.
"""

from collections.abc import Callable

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.variables import STATE, URBAN, ColumnBalance, Weather


def initial_state(columns: np.ndarray, root_depth: Floats) -> np.ndarray:
    """Return a STATE record for each column, with its initial water above wilting point."""
    state = np.zeros(len(columns), STATE)
    available = columns["initial_water_content"] - columns["wilting_point"]
    state["storage"] = np.maximum(available, 0) * root_depth
    return state


def simulate(
    columns: np.ndarray,
    calendar: np.ndarray,
    state: np.ndarray,
    weather: Weather,
    land: LandUnits,
    supply: Floats,
    doubtful: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Advance `state` in place through the months of `weather`.

    `calendar` holds MONTH records, shaped (crops, 12), and `supply` holds volumes, shaped
    (months, districts). `doubtful` is the part of it that may not arrive, and so is applied only to
    meet demand. Four arrays are returned: the balance in mm, shaped (units, months, terms of
    ColumnBalance); the pumping in mm, shaped (units, months); and the volumes of supply that went
    unused, and that were spread as a surplus, shaped like `supply`.
    """
    months = []
    for index, volumes in enumerate(zip(supply, doubtful, strict=True)):
        month_weather = Weather._make(values[..., index] for values in weather)
        months.append(_advance_month(columns, calendar, state, month_weather, land, *volumes))
    balance, pumping, unused, spread = zip(*months, strict=True)
    return np.stack(balance, axis=1), np.column_stack(pumping), np.array(unused), np.array(spread)


def _advance_month(
    columns: np.ndarray,
    calendar: np.ndarray,
    state: np.ndarray,
    weather: Weather,
    land: LandUnits,
    supply: Floats,
    doubtful: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Advance `state` by one month, and return that month's part of each result of `simulate`."""
    shared: list[Floats] = []

    def with_surplus(demand: Floats) -> Floats:
        """A district's surplus is spread evenly over its served land that is fully irrigated."""
        share_met, surplus = land.allocate_supply(demand, supply)
        takes_surplus = land.served & (columns["irrigated_fraction"] == 1)
        area = land.to_districts @ takes_surplus
        spread = np.maximum(surplus - doubtful, 0) * (area > 0)
        surplus_depth = np.divide(spread, area, out=np.zeros_like(surplus), where=area > 0)
        shared.extend([demand * (1 - share_met), surplus - spread, spread])
        return demand + surplus_depth[land.district] * takes_surplus

    balance = bucket(columns, calendar, state, weather, with_surplus)
    pumping, unused, spread = shared
    return balance, pumping, unused, spread


def bucket(
    columns: np.ndarray,
    calendar: np.ndarray,
    state: np.ndarray,
    weather: Weather,
    irrigate: Callable[[Floats], Floats],
) -> Floats:
    """Advance `state` by one month, and return the balance, shaped (units, terms of ColumnBalance).

    `irrigate` returns the depths that are applied, given those of the demand.

        demand = max(PET - W0 - rain, 0) / efficiency x irrigated_fraction
        ET     = min(PET, W0 + rain + applied)
        W      = min(W0 + rain + applied - ET, (field capacity - wilting point) x root depth)

    The rest percolates. On urban land the demand is `urban_use`, which is wholly consumed.
    """
    month = calendar[:, weather.month][columns["crop"]]
    station = columns["station"]
    start = state["storage"].copy()
    rain = weather.rain[station]
    pet = month["kc"] * weather.reference_et[station] + month["et"] * weather.month_share
    pet *= weather.et_factor[station]
    urban_use = month["urban_use"] * weather.month_share
    deficit = np.maximum(pet - start - rain, 0)
    crop_demand = deficit / columns["efficiency"] * columns["irrigated_fraction"]
    applied = irrigate(np.where(columns["kind"] == URBAN, urban_use, crop_demand))
    water = start + rain + (applied - urban_use)
    et = np.minimum(pet, water)
    capacity = (columns["field_capacity"] - columns["wilting_point"]) * month["root_depth"]
    state["storage"] = np.minimum(water - et, capacity)
    depths = {
        "precipitation": rain,
        "applied": applied,
        "et": et + urban_use,
        "deep_percolation": water - et - state["storage"],
        "storage_change": state["storage"] - start,
        "et_applied": np.minimum(deficit, applied - urban_use) + urban_use,
    }
    return np.column_stack([depths.get(name, 0 * rain) for name in ColumnBalance._fields])
