"""The root zone's part of state.npz: the water in the soil of each crop on each parcel.

`points` has a place in the parcel, `crops` the crop's name, and `soil` a row of stores in
millimetres, which `more_soil` continues. `method` is that of the balance, since the two methods
keep different stores.
"""

import numpy as np
from scipy.spatial import KDTree

from valleyflow.case.values.columns import indices_of
from valleyflow.common.arrays import Floats, Objects, sum_by
from valleyflow.fem.solution import State
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.variables import STORES
from valleyflow.rootzone.parcels import Parcels

NO_SOIL_STATE: State = {
    "method": np.array(""),
    "points": np.empty((0, 2)),
    "crops": np.empty(0, str),
    "soil": np.empty((0, 0)),
}
# The number of STORES in `soil`. Older files have no others.
_FIRST_STORES = 4


def crop_labels(crops: list[str], columns: np.ndarray) -> Objects:
    """Return what a saved state calls the crop of each soil column."""
    suffix = np.where(columns["irrigated_fraction"] == 0, ", not irrigated", "").astype(object)
    return np.array(crops, object)[columns["crop"]] + suffix


def soil_state(parcels: Parcels, units: LandUnits, labels: Objects, stores: Floats) -> State:
    """Return the arrays to save, from the `stores` of each land unit and each column's label."""
    parcel, unit = units.cover.tocoo().coords
    crops = labels[units.column[unit]].astype(str)
    soil, more = np.hsplit(stores[unit], [_FIRST_STORES])
    return {"points": parcels.sites.points[parcel], "crops": crops, "soil": soil, "more_soil": more}


def saved_stores(saved: State, parcels: Parcels, units: LandUnits, labels: Objects) -> Floats:
    """Return each land unit's mean stores, from the nearest saved parcels, by crop if it can."""
    cover = units.cover.tocoo()
    parcel, unit = cover.coords
    points = saved["points"]
    nearest = points[KDTree(points).query(parcels.sites.points[parcel])[1]]
    known = list(np.unique(saved["crops"].astype(object)))

    # A tiny third coordinate chooses between the crops of one parcel.
    def with_crop(places: Floats, crops: np.ndarray) -> Floats:
        return np.column_stack([places, 1e-6 * indices_of(crops.astype(object), known)])

    tree = KDTree(with_crop(points, saved["crops"]))
    rows = np.hstack([saved[name] for name in ("soil", "more_soil") if name in saved])
    stores = rows[tree.query(with_crop(nearest, labels[units.column[unit]]))[1]]
    area = cover.data * units.parcel_area[parcel]
    total = sum_by(unit, area, len(units.column))
    sums = np.column_stack([sum_by(unit, area * store, len(total)) for store in stores.T])
    means = sums / np.where(total > 0, total, np.nan)[:, None]
    return np.pad(means, ((0, 0), (0, len(STORES) - means.shape[1])), constant_values=np.nan)


def carried_stores(
    saved: State, parcels: Parcels, before: LandUnits, units: LandUnits, labels: Objects
) -> Floats:
    """Return the saved stores of the `units`, after the crops change from those of `before`."""
    own = saved_stores(saved, parcels, units, labels)
    if before is units:
        return own
    earlier = saved_stores(saved, parcels, before, labels)
    earlier = np.nan_to_num(np.where(np.isnan(earlier), own, earlier))
    carried = np.column_stack([units.carry_over(before, store) for store in earlier.T])
    return np.where(np.isnan(own), np.nan, carried)
