"""The monthly bucket of Ruud, Harter and Naugle, with surface water allotted by district.

    W = W0 + rain + applied - ET - deep percolation

W is the water stored above wilting point, in millimetres. Each unit of land is its own column.
"""

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.variables import STATE, URBAN, Balance, Weather


def initial_state(columns: np.ndarray, root_depth: Floats) -> np.ndarray:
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
) -> tuple[Floats, Floats, Floats]:
    """Advance `state` by some months. `supply` has the volumes for each month and district.

    Returns the Balance of each unit and month, its pumping, and the supply that went unused.
    """
    months = [
        _one_month(
            columns, calendar, state, Weather._make(w[..., index] for w in weather), land, volumes
        )
        for index, volumes in enumerate(supply)
    ]
    balance, pumping, unused = zip(*months, strict=True)
    return np.stack(balance, axis=1), np.column_stack(pumping), np.array(unused)


def _one_month(
    columns: np.ndarray,
    calendar: np.ndarray,
    state: np.ndarray,
    weather: Weather,
    land: LandUnits,
    supply: Floats,
) -> tuple[Floats, Floats, Floats]:
    month, station = calendar[:, weather.month][columns["crop"]], columns["weather"]
    start, rain = state["storage"].copy(), weather.rain[station]
    potential = month["kc"] * weather.reference_et[station] + month["et"] * weather.share
    potential *= weather.et_factor[station]
    urban_use, irrigated = month["urban_use"] * weather.share, columns["irrigated_fraction"]
    shortage = np.maximum(potential - start - rain, 0)
    demand = np.where(
        columns["kind"] == URBAN, urban_use, shortage / columns["efficiency"] * irrigated
    )

    met, surplus = land.met_share(demand, supply)
    takes_surplus = land.served & (irrigated == 1)
    room = land.to_districts @ takes_surplus
    extra = np.divide(surplus, room, out=np.zeros_like(surplus), where=room > 0)
    applied = demand + extra[land.district] * takes_surplus

    water = start + rain + (applied - urban_use)
    et = np.minimum(potential, water)
    capacity = (columns["field_capacity"] - columns["wilting_point"]) * month["root_depth"]
    state["storage"] = np.minimum(water - et, capacity)
    from_applied = np.minimum(shortage, applied - urban_use) + urban_use
    depths = {
        "precipitation": rain,
        "applied": applied,
        "et": et + urban_use,
        "deep_percolation": water - et - state["storage"],
        "storage_change": state["storage"] - start,
        "et_applied": from_applied,
    }
    balance = np.column_stack([depths.get(name, 0 * rain) for name in Balance._fields])
    return balance, demand * (1 - met), surplus * (room == 0)
