"""What describes a root-zone column, and what comes out of it. Depths are in millimetres."""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers

KINDS = ("crop", "native", "ponded", "urban")
CROP, NATIVE, PONDED, URBAN = range(len(KINDS))


def _record(**fields: str) -> np.dtype:
    """A record with the space-separated names of each type."""
    return np.dtype(
        [(n, kind) for kind, names in fields.items() for n in names.split()], align=True
    )


# One crop on one soil under one weather. `supply_factor` is applied water over demand.
COLUMN = _record(
    int64="kind crop weather",
    float64="wilting_point field_capacity porosity pore_size_index ksat initial_water_content "
    "curve_number trigger_fraction target_fraction min_perc_fraction return_fraction "
    "reuse_fraction supply_factor efficiency irrigated_fraction",
    bool="van_genuchten trigger_at_end",
)

# One month of a crop's calendar. `et` and `urban_use` are for the whole month; rates are per day.
MONTH = _record(
    float64="kc et root_depth pond_depth pond_return pond_reuse decomposition urban_use",
    bool="irrigate",
)

STATE = _record(float64="storage applied_storage root_depth")


class Weather(NamedTuple):
    """Some days or months: the calendar month of each, from 0, and its share of that month.

    The rest are shaped (stations, intervals). `et_factor` multiplies potential ET.
    """

    month: Integers
    share: Floats
    rain: Floats
    reference_et: Floats
    et_factor: Floats


class Balance(NamedTuple):
    """The water balance of a column. The last two are only reported, and are in no balance."""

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


APPLIED, PERCOLATION = map(Balance._fields.index, ("applied", "deep_percolation"))

# The volumes in the budget of some land.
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
DISTRICT_TERMS = (*BUDGET_TERMS, "unused_supply")
