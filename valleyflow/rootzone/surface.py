"""The land surface of a case: its root zone and the channels that supply it. It needs no mesh."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
import shapely
from scipy import sparse

from valleyflow.boundaries.streams.diversions import (
    districts_on_demand,
    joined,
    read_diversions,
    supplies_of,
)
from valleyflow.case import schema
from valleyflow.case.scope import Context
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.fields import Field, Static, common_record, product
from valleyflow.case.values.reader import zones_of
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers, Objects, distinct, sum_by
from valleyflow.common.calendar import Span, iso, month_starts, water_year
from valleyflow.common.errors import (
    InputError,
    Problem,
    gather,
    gather_all,
    once,
    quoted_list,
    under_key,
)
from valleyflow.common.units import DAY, FLOW, LENGTH, NUMBER, VELOCITY, YEAR
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.years import RootZone
from valleyflow.rootzone.channels import build_conveyance, read_channels
from valleyflow.rootzone.crops import CropTables
from valleyflow.rootzone.drivers import Drivers, Supplies
from valleyflow.rootzone.land import GROUNDWATER, MIXED, SURFACE, Land, read_land
from valleyflow.rootzone.parcels import Parcels, cut_parcels
from valleyflow.simulation.state import State

if TYPE_CHECKING:
    from valleyflow.rootzone.balance.vadose import Vadose

_WEATHER = {
    "precipitation": Rule(VELOCITY, least=0),
    "reference_et": Rule(VELOCITY),
    "land_use_factor": Rule(NUMBER, least=0),
    "cropped_share": Rule(NUMBER, least=0, most=1),
}
_VADOSE = {
    "thickness": Rule(LENGTH, above=0),
    "porosity": Rule(NUMBER, above=0, most=1),
    "ksat": Rule(VELOCITY, above=0),
    "exponent": Rule(NUMBER, least=1),
}


@dataclass(frozen=True)
class Fields:
    """The root zone of the fields, and the time for which it runs."""

    root_zone: RootZone
    land: Land
    parcels: Parcels
    crops: list[str]
    span: Span

    def last_stores(self) -> tuple[Floats, Objects, Floats]:
        """The place, the crop and the stores at the end, of each crop on each parcel."""
        *_, year = self.root_zone.years_over(self.span[1] - 1e-3, self.span[1])
        parcel, unit = year.forcing.land.cover.tocoo().coords
        columns = self.root_zone.columns[year.forcing.land.column[unit]]
        return self.parcels.sites.points[parcel], _labels(self.crops, columns), year.stores()[unit]


def _labels(crops: list[str], columns: np.ndarray) -> Objects:
    """What a run's state calls each column's crop."""
    dry = np.where(columns["irrigated_fraction"] == 0, ", not irrigated", "").astype(object)
    return np.array(crops, object)[columns["crop"]] + dry


class Surface:
    """Each part is built when first asked for. `monthly_results` asks for months, not steps."""

    def __init__(self, context: Context, monthly_results: bool = False) -> None:
        self.context, self.files, self.monthly_results = context, context.files, monthly_results
        self.settings = context.settings.rootzone or schema.RootZoneKeys()
        self.tables = CropTables(self.files, self.settings)
        self.land = once(partial(read_land, self.files, self.settings, self.tables))
        land = self.land if context.settings.rootzone else None
        self._channels = once(partial(read_channels, context, land))
        self.diversions = once(partial(read_diversions, context, land))
        self._given_supplies, self._land_units = once(self._read_supplies), once(self._units)
        self.conveyance = once(lambda: build_conveyance(context, self._channels(), self._span()))
        self.fields = once(self._fields)
        self._parameters = once(self._read_parameters)
        self.parcels = once(self._parcels)
        if self.files.cache.keeps and context.settings.rootzone:
            own = self.land, self.parcels, self.fields
            self.land, self.parcels, self.fields = self.files.cache.recall(
                "land", self._about(), lambda: own
            )

    def _about(self) -> list[object]:
        """All that the root zone depends on. Where and how much it pumps comes later."""
        settings = self.context.settings
        zone = {key: value for key, value in self.settings if not key.startswith("pumping_")}
        sections = [zone, settings.channel, settings.diversion, settings.zones, settings.time]
        bearing = self.context.fitted_parameters.bearing_on("rootzone", "channel", "diversion")
        return [self.context.basis, settings.water_year_start, sections, bearing]

    def _fields(self) -> Fields:
        tables, by_day = self.tables, self.settings.method == "daily"
        (columns, land_of, stations, vadose), supplies, storm_depth, *_ = gather_all(
            self._land_units,
            self._given_supplies,
            self._storm_depth,
            *(tables.crops, tables.soils, tables.calendars, self._parameters),
            lambda: tables.require_calendars(self.land().crops),
        )
        rain, reference_et, *factors = self._weather()
        steps = self._steps()
        first_month = self.context.settings.water_year_start
        first, last = water_year(steps[[0, -1]] - [0, 1e-3], first_month)
        drivers = Drivers(
            rain=rain,
            reference_et=reference_et,
            et_factor=product(*factors),
            stations=len(stations),
            supplies=self._all_supplies(supplies),
            calendar_of=tables.by_water_year(range(first, last + 1), self.land().crops).__getitem__,
            land_of=land_of,
            by_day=by_day,
            storm_depth=storm_depth,
            units=self.files.units(),
            first_month=first_month,
            steps=steps,
        )
        root_zone = RootZone(columns, drivers, by_day, vadose, keeps=self.files.cache.keeps)
        if (state := self.context.state()) and len(state.soil):
            root_zone.first_stores = self._stores(state, columns, land_of(first))
        if not self.context.schedule():
            root_zone.spin_up()
            self._warn_of_record(steps[0], steps[-1], range(first, last + 1))
        self._warn_of_land_outside(supplies)
        return Fields(
            root_zone, self.land(), self.parcels(), tables.crops().names, (steps[0], steps[-1])
        )

    def _warn_of_record(self, start: float, end: float, years: range) -> None:
        length = (end - start) / YEAR
        if abs(length - round(length)) > 0.02 * length:
            self.files.warn(
                f"rootzone: the steady state is the mean from {iso(start)} to {iso(end)}, which "
                "all its series cover. That is not whole years, so some seasons count for more."
            )
        if len(covers := self.land().covers) > 1 and not set(years) & set(covers):
            self.files.warn(
                "rootzone.land_use: the steady state's weather is of none of its years, so only "
                "its first or last is used. Choose one with where = { year = ... }."
            )

    def _warn_of_land_outside(self, supplies: Supplies) -> None:
        land, parcels, count = self.land(), self.parcels(), len(self.land().districts)
        whole = sum_by(land.district, shapely.area(land.features.geometry), count)
        inside = sum_by(land.district[parcels.polygon], parcels.area, count)
        supplied = np.isin(np.arange(count), [d for districts, _ in supplies for d in districts])
        if (cut := supplied & (inside < 0.9 * whole * self.files.scale() ** 2)).any():
            self.files.warn(
                f"rootzone.supply: over a tenth of {quoted_list(np.array(land.districts)[cut])} is "
                "outside the domain, but all of its supply goes to the rest. Give only that share."
            )

    def _stores(self, state: State, columns: np.ndarray, land: LandUnits) -> Floats:
        cover = land.cover.tocoo()
        parcel, unit = cover.coords
        crops = _labels(self.tables.crops().names, columns[land.column[unit]])
        points, area = self.parcels().sites.points[parcel], cover.data * land.piece_area[parcel]
        return state.soil_of(points, crops, unit, area, len(land.column))

    def _all_supplies(self, given: Supplies) -> Supplies:
        supplies = given + self.conveyance().deliveries + supplies_of(self.diversions())
        for districts, field in supplies:
            flowing = districts[np.broadcast_to(field.mean(*self._span()), len(districts)) > 0]
            if len(twice := np.intersect1d(flowing, districts_on_demand(self.diversions()))):
                message = (
                    f"'{self.land().districts[twice[0]]}' has another supply, so its diversion "
                    "cannot follow its demand. Give the diversion a rate."
                )
                raise InputError(Problem(message, "diversion"))
        return supplies

    def _weather(self) -> list[Field]:
        stations = self._land_units()[2]
        return [stations.sample(self._parameters()[key].value) for key in _WEATHER]

    def _span(self) -> Span:
        """A steady run takes its means over the time that all the series have in common."""
        if schedule := self.context.schedule():
            return schedule.span
        fields = [field for reach in self._channels().values() for field in reach.values.values()]
        if self.context.settings.rootzone:
            supplies = self._given_supplies() + supplies_of(self.diversions())
            fields += [*self._weather(), *(field for _, field in supplies)]
        with under_key("rootzone" if self.context.settings.rootzone else "channel"):
            return common_record([Static(0), *fields])

    def _steps(self) -> Floats:
        schedule, (start, end) = self.context.schedule(), self._span()
        if self.monthly_results:
            return np.r_[start, month_starts(start, end), end]
        return schedule.all_step_edges() if schedule else np.array([start, end])

    def _read_parameters(self) -> dict[str, CheckedValue]:
        given = dict(self.settings)
        if given["reference_et"] is None and not self.tables.needs_reference_et(self.land().crops):
            given["reference_et"] = 0
        wanted = {key: (given[key], f"rootzone.{key}", rule) for key, rule in _WEATHER.items()}
        if vadose := self.settings.vadose:
            wanted |= {
                k: (getattr(vadose, k), f"rootzone.vadose.{k}", r) for k, r in _VADOSE.items()
            }
        return gather({key: partial(self.context.parameter, *w) for key, w in wanted.items()})

    def _parcels(self) -> Parcels:
        land, parameters = gather_all(self.land, self._parameters)
        zones = zones_of(*(parameter.value for parameter in parameters.values()))
        zones += self.context.zonings().polygons
        return cut_parcels(self.context, land, zones, fill=self.settings.uncovered == "nearest")

    def _alike(self, keys: dict[str, Rule]) -> tuple[Sites, Integers]:
        """One site for each distinct set of some values, and the site that each parcel is like."""
        sites = self.parcels().sites
        parameters = [p for k, p in self._parameters().items() if k in keys]
        fields = gather_all(*(partial(sites.sample, parameter.value) for parameter in parameters))
        signature = [np.zeros(len(sites)), *(array for f in fields for array in f.signature())]
        _, first, like = distinct(*np.broadcast_arrays(*signature))
        chosen = sites.take(first)
        gather_all(*(partial(parameter.at, chosen) for parameter in parameters))
        return chosen, like

    def _units(self) -> tuple[np.ndarray, Callable[[int], LandUnits], Sites, "Vadose | None"]:
        """The distinct columns, the land units of any water year, and the weather's stations."""
        land, parcels = self.land(), self.parcels()
        (stations, station), (deep_sites, deep) = self._alike(_WEATHER), self._alike(_VADOSE)
        served = land.source != GROUNDWATER
        by_polygon = (values[parcels.polygon] for values in (land.soil, land.district, served))
        grounds, _, ground_of_parcel = distinct(*by_polygon, station, deep)
        watering = self._watering()
        covers = {y: (of @ watering)[parcels.polygon].tocoo() for y, of in land.covers.items()}
        parcel, crop = np.hstack([cover.coords for cover in covers.values()])
        (ground, crop), _, unit = distinct(ground_of_parcel[parcel], crop)
        soil, district, served, station, deep = (values[ground] for values in grounds)

        column: Integers = np.arange(len(crop))
        described = [crop, soil, station]
        if self.settings.method == "daily" and len(covers) == 1:
            described, _, column = distinct(*described)
        units_by_year = np.split(unit, np.cumsum([cover.nnz for cover in covers.values()]))
        years, area = list(covers), parcels.area * (0.001 / self.files.units().metres)

        districts = len(land.districts)
        on_demand = np.isin(np.arange(districts), districts_on_demand(self.diversions()))

        @lru_cache(maxsize=1)
        def of_entry(index: int) -> LandUnits:
            cover = covers[years[index]]
            places = cover.coords[0], units_by_year[index]
            shares = sparse.csr_array((cover.data, places), (len(area), len(crop)))
            return LandUnits(column, ground, district, served, districts, area, shares, on_demand)

        def land_of(year: int) -> LandUnits:
            return of_entry(max(int(np.searchsorted(years, year, "right")) - 1, 0))

        dry, grown = np.divmod(described[0], watering.shape[0])
        columns = self.tables.columns(grown, *described[1:])
        if self.settings.method == "daily":
            columns["irrigated_fraction"] = 1 - dry
        return columns, land_of, stations, self._vadose(deep_sites, deep)

    def _watering(self) -> sparse.csr_array:
        """Each crop's shares of land that is irrigated, and then of land that is not.

        Under the daily method, smaller applications would only bring the next one sooner.
        """
        share = self.tables.crops().columns["irrigated_fraction"]
        share = share if self.settings.method == "daily" else np.ones(len(share))
        return sparse.csr_array(np.hstack([np.diag(share), np.diag(1 - share)]))

    def _vadose(self, sites: Sites, site: Integers) -> "Vadose | None":
        if self.settings.vadose is None:
            return None
        from valleyflow.rootzone.balance.vadose import Vadose  # It loads Numba.

        units = self.files.units()
        thickness, porosity, ksat, exponent = (
            self._parameters()[k].fixed_at(sites)[site] for k in _VADOSE
        )
        millimetres = 1000 * units.metres
        return Vadose(
            porosity * thickness * millimetres, ksat * millimetres * DAY / units.seconds, exponent
        )

    def _read_supplies(self) -> Supplies:
        """The supply that the case gives, beside any from channels and diversions."""
        land, given = self.land(), self.settings.supply
        ends = [r.district for r in self._channels().values() if r.district is not None]
        has_channel = np.isin(land.district, np.r_[ends, joined(self.diversions(), "district")])
        if given is None:
            lacking = land.irrigated & np.isin(land.source, (SURFACE, MIXED)) & ~has_channel
            with under_key("rootzone.supply"):
                if names := [land.districts[d] for d in np.unique(land.district[lacking])]:
                    raise InputError(
                        f"missing, but land in {quoted_list(names)} takes surface water. "
                        "Give the deliveries, or 0, or a channel or a diversion to each."
                    )
            return []
        supply = self.context.parameter(given, "rootzone.supply", Rule(FLOW, least=0))
        sites = Sites.of(land.features.take(np.unique(land.district, return_index=True)[1]))
        listed = self._listed_districts(sites)
        wanting = land.irrigated & (land.source != GROUNDWATER)
        excused = has_channel & (listed is not None) & ~np.isin(land.district, listed or [])
        needs = np.unique(land.district[wanting & ~excused])
        supplies = [(needs, supply.at(sites.take(needs)))] if len(needs) else []
        # What comes to a district that needs none is only reported, so it may well be blank.
        for district in np.setdiff1d(listed or [], needs).astype(int)[:, None]:
            with contextlib.suppress(InputError):
                supplies.append((district, supply.at(sites.take(district))))
        return supplies

    def _listed_districts(self, sites: Sites) -> list[int] | None:
        """The districts that have a column of their own, if the supply is given that way."""
        given = self.settings.supply
        if not (isinstance(given, dict) and "key" in given):
            return None
        table = self.files.table({"file": given["series"], "sheet": given.get("sheet")})
        with under_key("rootzone.supply"):
            names = sites.owners(given["key"])[0].table.labels(given["key"])
        return [district for district, name in enumerate(names) if table.has(name)]

    def _storm_depth(self) -> float | None:
        if self.settings.storm_depth is None:
            return None
        units = self.files.units()
        with under_key("rootzone.storm_depth"):
            if not (depth := units.quantity(self.settings.storm_depth, LENGTH)) > 0:
                raise InputError('must be above 0. Give a depth like "15 mm".')
        return 1000 * units.metres * depth
