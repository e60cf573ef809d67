"""The records that describe a root-zone column, and the terms of its water balance.

Depths are in millimetres, and rates in millimetres per day. Most fields of the records have the
name of a column in the tables of crops, calendars or soils, which docs/root-zone.md describes.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers

KINDS = ("crop", "native", "ponded", "urban")
CROP, NATIVE, PONDED, URBAN = range(len(KINDS))


def _record_type(**names_by_type: str) -> np.dtype:
    """Return a structured type. Each keyword is a NumPy type, with the names of its fields."""
    fields = [(name, dtype) for dtype, names in names_by_type.items() for name in names.split()]
    return np.dtype(fields, align=True)


# A column is one crop on one soil at one weather station. `kind` indexes KINDS, `crop` the calendar
# and `station` the weather. Water contents are shares of the soil's volume. `supply_factor` is
# applied water divided by demand.
COLUMN = _record_type(
    int64="kind crop station",
    float64="wilting_point field_capacity porosity pore_size_index ksat initial_water_content "
    "curve_number trigger_fraction target_fraction min_perc_fraction return_fraction "
    "reuse_fraction supply_factor efficiency irrigated_fraction",
    bool="van_genuchten trigger_at_end",
)

# One month of a crop's calendar. Potential ET is `kc` times reference ET, plus `et`. `et` and
# `urban_use` are depths for the whole month; `pond_return`, `pond_reuse` and `decomposition` are
# rates. `irrigate` is true in the irrigation season.
MONTH = _record_type(
    float64="kc et root_depth pond_depth pond_return pond_reuse decomposition urban_use",
    bool="irrigate",
)

# What a column carries from step to step: its stored water, the part of that which came from
# irrigation, its last root depth, and the water under any part of a ponded crop that lies fallow.
# The monthly method uses only the first.
STATE = _record_type(float64="storage applied_storage root_depth fallow_storage")

# What a vadose zone carries: its stored water, the mean percolation with which it is taken to have
# started in balance, and the days for which that mean has been kept.
VADOSE_STATE = ("vadose_storage", "vadose_start", "vadose_days")

# The order in which both are saved. New stores go at the end, so that older files still serve.
STORES = (
    "storage",
    "applied_storage",
    "root_depth",
    "vadose_storage",
    "vadose_start",
    "vadose_days",
    "fallow_storage",
)
OF_SOIL = [STORES.index(name) for name in STATE.names or ()]
OF_VADOSE = [STORES.index(name) for name in VADOSE_STATE]


class Weather(NamedTuple):
    """The weather in a series of intervals, which are days or months.

    `month` is the calendar month of each interval, with 0 for January, and `month_share` is the
    fraction of that month which it covers. The rest are shaped (stations, intervals): `rain` and
    `reference_et` are depths in mm, and `et_factor` multiplies potential ET. It includes the
    `cropped_share`, which is the part of the land that is not fallow.
    """

    month: Integers
    month_share: Floats
    rain: Floats
    reference_et: Floats
    et_factor: Floats
    cropped_share: Floats


class ColumnBalance(NamedTuple):
    """The water balance of a column over some time, in mm.

        precipitation + applied
            = runoff + return_flow + pond_drainage + et + deep_percolation + storage_change

    `runoff` is rain, and `return_flow` is applied water, that leaves over the surface. The last two
    fields are only reported, and are in no balance: `reuse` is return flow that is applied again,
    and `et_applied` is the part of ET that comes from applied water.
    """

    precipitation: float
    runoff: float
    applied: float
    return_flow: float
    pond_drainage: float
    et: float
    deep_percolation: float
    storage_change: float
    reuse: float
    et_applied: float


APPLIED = ColumnBalance._fields.index("applied")
PERCOLATION = ColumnBalance._fields.index("deep_percolation")

# The terms in the budget of an area of land. To those of a column they add where the applied water
# comes from (surface_water and pumping), and where the deep percolation goes (recharge and
# vadose_storage_change).
BUDGET_TERMS = (
    "precipitation",
    "runoff",
    "applied",
    "surface_water",
    "pumping",
    "return_flow",
    "pond_drainage",
    "et",
    "deep_percolation",
    "recharge",
    "storage_change",
    "vadose_storage_change",
    "reuse",
    "et_applied",
)
CROP_TERMS = (*BUDGET_TERMS, "excess_pumping")
DISTRICT_TERMS = (*BUDGET_TERMS, "unused_supply", "excess_pumping")
# A run adds the ET that roots take from the water table, and what the land has gone without.
RUN_TERMS = (*DISTRICT_TERMS, "uptake", "shortage")
# The terms that leave over the ground, and so may reach the streams.
RUNOFF_TERMS = ("runoff", "return_flow", "pond_drainage")

# The root zone's components in the aquifer's budget.
RECHARGE = "rootzone recharge"
PUMPING = "rootzone pumping"
UPTAKE = "rootzone uptake"
