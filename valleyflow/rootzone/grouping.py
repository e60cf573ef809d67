"""Grouping the parcels into land units and soil columns, so that what is alike is solved once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from valleyflow.case.scope import CaseValues
from valleyflow.case.values import CheckedValue, Field, Rule, Sites
from valleyflow.case.values.bands import banded
from valleyflow.common.arrays import Floats, Integers, Objects, unique_rows
from valleyflow.common.errors import Stage, gather, gather_each, once
from valleyflow.common.units import DAY, LENGTH, NUMBER, VELOCITY, Units
from valleyflow.mesh.basin import Basin
from valleyflow.readers.features import POLYGON
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.crops import CropTables
from valleyflow.rootzone.land import GROUNDWATER, Land
from valleyflow.rootzone.parcels import Parcels

if TYPE_CHECKING:
    from valleyflow.rootzone.balance.vadose import Vadose

_WEATHER = {
    "precipitation": Rule(VELOCITY, at_least=0),
    "reference_et": Rule(VELOCITY),
    "land_use_factor": Rule(NUMBER, at_least=0),
    "cropped_share": Rule(NUMBER, at_least=0, at_most=1),
}
_VADOSE = {
    "thickness": Rule(LENGTH, above=0),
    "porosity": Rule(NUMBER, above=0, at_most=1),
    "ksat": Rule(VELOCITY, above=0),
    "exponent": Rule(NUMBER, at_least=1),
}
# As rootzone.vadose.initial_recharge: the mean percolation of the whole run.
RUN_MEAN = "mean"
_INITIAL = {"initial_recharge": Rule(VELOCITY, at_least=0)}
LandValues = dict[str, CheckedValue]


@dataclass(frozen=True)
class Grouping:
    """The distinct soil `columns`, and a function that returns the land units of a water year.

    A station is a site that stands for all parcels with the same weather. `weather` has the fields
    precipitation, reference_et, land_use_factor and cropped_share, at the `stations`.
    `initial_recharge` is that from each unit's vadose zone, in mm/day, if the case gives a rate.
    """

    columns: np.ndarray
    units_in: Callable[[int], LandUnits]
    stations: int
    weather: list[Field]
    vadose: "Vadose | None"
    initial_recharge: Floats | None


def read_land_values(
    values: CaseValues, basin: Basin, tables: CropTables, land: Stage[Land]
) -> LandValues:
    """Read the values that may differ between parcels: the weather and the vadose zone."""
    keys = tables.settings
    given = dict(keys)
    if keys.reference_et is None and not tables.needs_reference_et(land().crops):
        given["reference_et"] = 0
    wanted = {key: (given[key], f"rootzone.{key}", rule) for key, rule in _WEATHER.items()}
    has_rate = keys.vadose and keys.vadose.initial_recharge not in (None, RUN_MEAN)
    for key, rule in (_VADOSE | (_INITIAL if has_rate else {})).items() if keys.vadose else ():
        wanted[key] = getattr(keys.vadose, key), f"rootzone.vadose.{key}", rule
    read = gather({key: partial(values.read, *arguments) for key, arguments in wanted.items()})
    if keys.values_at == "points":
        return read
    polygons = once(lambda: basin.clip(land().features.geometry, POLYGON))
    return read | {key: _in_bands(tables, read[key], polygons) for key in _WEATHER}


def _in_bands(tables: CropTables, checked: CheckedValue, polygons: Stage[Objects]) -> CheckedValue:
    value = banded(checked.value, polygons)
    if value is not checked.value and tables.settings.values_at is None:
        tables.files.warn(
            f"{checked.key} varies much across single polygons, so they are divided into bands "
            'along its contours. To confirm that, give rootzone.values_at = "bands", or else '
            '"points" to take it at one point in each polygon.'
        )
    return replace(checked, value=value)


def group_land(
    tables: CropTables, land: Land, parcels: Parcels, values: LandValues, on_demand: Integers
) -> Grouping:
    """Group the parcels. `on_demand` lists the districts that get all the water they need."""
    units = tables.files.units()
    is_daily = tables.settings.method == "daily"
    stations, station = _distinct_sites(parcels.sites, values, _WEATHER)
    deep_sites, deep = _distinct_sites(parcels.sites, values, _VADOSE | _INITIAL)
    by_polygon = land.soil, land.district, land.source != GROUNDWATER
    by_parcel = [array[parcels.polygon] for array in by_polygon]
    grounds, _, ground_of_parcel = unique_rows(*by_parcel, station, deep)
    watering = _watering(tables, is_daily)
    covers = [(cover @ watering)[parcels.polygon].tocoo() for cover in land.covers.values()]
    parcel, crop = np.hstack([cover.coords for cover in covers])
    (ground, crop), _, unit = unique_rows(ground_of_parcel[parcel], crop)
    soil, district, served, station, deep = (array[ground] for array in grounds)

    column: Integers = np.arange(len(crop))
    traits = [crop, soil, station]
    if is_daily and len(covers) == 1:
        traits, _, column = unique_rows(*traits)
    is_dry, grown = np.divmod(traits[0], watering.shape[0])
    columns = tables.columns(grown, *traits[1:])
    if is_daily:
        columns["irrigated_fraction"] = 1 - is_dry

    units_of_cover = np.split(unit, np.cumsum([cover.nnz for cover in covers]))
    area = parcels.area * (0.001 / units.metres)
    districts = len(land.districts)
    is_on_demand = np.isin(np.arange(districts), on_demand)

    @lru_cache(maxsize=1)
    def units_of(index: int) -> LandUnits:
        places = covers[index].coords[0], units_of_cover[index]
        shares = sparse.csr_array((covers[index].data, places), (len(area), len(crop)))
        return LandUnits(column, ground, district, served, districts, area, shares, is_on_demand)

    def units_in(year: int) -> LandUnits:
        return units_of(max(int(np.searchsorted(list(land.covers), year, "right")) - 1, 0))

    weather = [stations.sample(values[key].value) for key in _WEATHER]
    vadose = _vadose(units, values, deep_sites, deep) if tables.settings.vadose else None
    recharge = None
    if "initial_recharge" in values:
        recharge = values["initial_recharge"].fixed_at(deep_sites)[deep] * _mm_per_day(units)
    return Grouping(columns, units_in, len(stations), weather, vadose, recharge)


def _distinct_sites(
    sites: Sites, values: LandValues, keys: dict[str, Rule]
) -> tuple[Sites, Integers]:
    """Return one site for each distinct set of some values, and the one that each site is like."""
    chosen = [value for key, value in values.items() if key in keys]
    fields = gather_each(sites.sample, (each.value for each in chosen))
    signature = [np.zeros(len(sites)), *(array for f in fields for array in f.signature())]
    _, first, like = unique_rows(*np.broadcast_arrays(*signature))
    representatives = sites.take(first)
    gather_each(lambda value: value.at(representatives), chosen)  # This checks their ranges.
    return representatives, like


def _watering(tables: CropTables, is_daily: bool) -> sparse.csr_array:
    """Return each crop's shares of land that is irrigated, and then of land that is not.

    Under the daily method, smaller applications would only bring the next one sooner.
    """
    share = tables.crops().columns["irrigated_fraction"]
    share = share if is_daily else np.ones(len(share))
    return sparse.csr_array(np.hstack([np.diag(share), np.diag(1 - share)]))


def _vadose(units: Units, values: LandValues, sites: Sites, site: Integers) -> "Vadose":
    from valleyflow.rootzone.balance.vadose import Vadose  # It loads Numba.

    thickness, porosity, ksat, exponent = (values[key].fixed_at(sites)[site] for key in _VADOSE)
    capacity = porosity * thickness * (1000 * units.metres)
    return Vadose(capacity, ksat * _mm_per_day(units), exponent)


def _mm_per_day(units: Units) -> float:
    return 1000 * units.metres * DAY / units.seconds
