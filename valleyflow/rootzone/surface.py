"""The land surface of a case: its root zone, and the channels and diversions that supply it.

It needs no mesh, so `valleyflow demand` builds it just as a run does.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from valleyflow.boundaries.streams.diversions import Diversion, districts_on_demand, read_diversions
from valleyflow.boundaries.streams.inflows import total_inflows
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.land import RootZoneKeys
from valleyflow.case.schedule import Schedule
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Field, Rule, Static, product, zones_of
from valleyflow.case.values.fields import common_record
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span, month_starts
from valleyflow.common.errors import InputError, Stage, attempt, gather_all, under_key
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.fem.solution import State
from valleyflow.mesh.basin import Basin
from valleyflow.rootzone.balance.variables import PONDED
from valleyflow.rootzone.balance.years import RootZone
from valleyflow.rootzone.channels import ChannelInput, Conveyance, build_conveyance, read_channels
from valleyflow.rootzone.crops import CropTables
from valleyflow.rootzone.drivers import Drivers, Supplies
from valleyflow.rootzone.grouping import Grouping, LandValues, group_land, read_land_values
from valleyflow.rootzone.land import Land, read_land
from valleyflow.rootzone.land_balance import LandBalance
from valleyflow.rootzone.parcels import Parcels, cut_parcels
from valleyflow.rootzone.start import start_root_zone, starts_steady, water_years
from valleyflow.rootzone.supply import (
    diverted_supplies,
    read_supplies,
    require_sole_supply,
    warn_of_land_outside,
)


class RootZoneStages(NamedTuple):
    """The stages of a root zone: its land, that land's parcels, and their balance."""

    land: Stage[Land]
    parcels: Stage[Parcels]
    balance: Stage[LandBalance]


class Surface(NamedTuple):
    """The stages of the land surface. A case may have channels and diversions but no root zone."""

    diversions: Stage[list[Diversion]]
    conveyance: Stage[Conveyance]
    root_zone: RootZoneStages | None


def build_surface(
    values: CaseValues,
    basin: Basin,
    schedule: Stage[Schedule | None],
    saved: Stage[State],
    by_month: bool = False,
) -> Surface:
    """Build the land surface, or take it from an earlier run of a study that had the same inputs.

    Its results come for each step of the `schedule`, or else `by_month`.
    """
    files = values.files
    build = partial(_build, values, basin, schedule, saved, by_month)
    if not (files.cache.enabled and files.settings.rootzone):
        return build()
    settings = files.settings
    # Where and how much the root zone pumps does not change its balance.
    keys = {key: value for key, value in settings.rootzone or () if not key.startswith("pumping_")}
    sections: list[object] = [
        keys,
        settings.channel,
        settings.diversion,
        settings.time,
        starts_steady(files),
    ]
    names = ["rootzone", "channel", "diversion"]
    if _follows_inflows(files):
        sections.append(settings.boundary)
        names.append("boundary")
    parameters = values.parameters.dependencies_of(*names)
    inputs = [basin.basis, settings.water_year_start, sections, parameters]
    return files.cache.get_or_build("surface", inputs, build)


def read_pumping_factor(values: CaseValues, parcels: Stage[Parcels]) -> Field:
    """Return rootzone.pumping_factor on each parcel."""
    keys = values.files.settings.rootzone or RootZoneKeys()
    factor = values.read(keys.pumping_factor, "rootzone.pumping_factor", Rule(NUMBER, at_least=0))
    sites = parcels().sites
    # The parcels may serve many runs, so this value is not left in their own sites.
    return factor.at(sites.take(np.arange(len(sites))))


def _follows_inflows(files: CaseFiles) -> bool:
    """Return whether the streams' inflows limit the surplus that diversions spread on the land."""
    keys = files.settings.rootzone or RootZoneKeys()
    entries = files.settings.diversion
    feeds_channels = bool(files.settings.channel)
    has_requests = any(
        entry.rate is not None and (entry.district is not None or (feeds_channels and entry.to))
        for entry in entries
    )
    return has_requests and keys.method == "monthly" and keys.diverted_supply == "delivered"


def _build(
    values: CaseValues,
    basin: Basin,
    schedule: Stage[Schedule | None],
    saved: Stage[State],
    by_month: bool,
) -> Surface:
    files = values.files
    keys = files.settings.rootzone
    if keys is None:
        diversions = attempt(read_diversions, values, None)
        channels = attempt(read_channels, values, None, diversions)
        span = attempt(_span, schedule, channels, list, "channel")
        conveyance = attempt(lambda: build_conveyance(basin, channels(), span()))
        return Surface(diversions, conveyance, None)
    tables = CropTables(files, keys)
    land = attempt(read_land, files, keys, tables)
    land_values = attempt(read_land_values, values, basin, tables, land)
    diversions = attempt(read_diversions, values, lambda: land().districts)
    channels = attempt(read_channels, values, land, diversions)
    given = attempt(read_supplies, values, keys.supply, land, channels, diversions)
    parcels = attempt(_parcels, basin, keys, land, land_values)
    grouping = attempt(
        lambda: group_land(
            tables, land(), parcels(), land_values(), districts_on_demand(diversions())
        )
    )

    def series() -> list[Field]:
        supplies = given() + diverted_supplies(diversions())
        return [*grouping().weather, *(field for _, field in supplies)]

    span = attempt(_span, schedule, channels, series, "rootzone")
    conveyance = attempt(lambda: build_conveyance(basin, channels(), span()))

    def solvable() -> LandBalance:
        checks = tables.crops, tables.soils, tables.calendars, partial(_storm_depth, files, keys)
        gather_all(
            parcels, grouping, given, *checks, lambda: tables.require_calendars(land().crops)
        )
        diverted = diverted_supplies(diversions())
        supplies = given() + conveyance().deliveries + diverted
        require_sole_supply(land(), supplies, diversions(), span())
        requests = diverted + conveyance().requests if keys.diverted_supply != "requested" else []
        inflows = total_inflows(values) if _follows_inflows(files) else []
        steps = _steps(schedule(), span(), by_month)
        root_zone = _root_zone(tables, land(), grouping(), supplies, requests, inflows, steps)
        crops = tables.crops().names
        by_year = grouping().units_in, files.settings.water_year_start
        balance = LandBalance(
            root_zone, land(), parcels(), crops, span(), requests, given(), *by_year
        )
        start_root_zone(balance, files, grouping(), saved(), schedule(), supplies)
        _warn_of_fallow_ponds(files, grouping(), span())
        warn_of_land_outside(files, land(), parcels(), given())
        return balance

    return Surface(diversions, conveyance, RootZoneStages(land, parcels, attempt(solvable)))


def _parcels(
    basin: Basin, keys: RootZoneKeys, land: Stage[Land], values: Stage[LandValues]
) -> Parcels:
    gather_all(land, values)
    zones = zones_of(*(checked.value for checked in values().values()))
    return cut_parcels(basin, land(), zones, fill=keys.uncovered == "nearest")


def _span(
    schedule: Stage[Schedule | None],
    channels: Stage[dict[str, ChannelInput]],
    series: Stage[list[Field]],
    key: str,
) -> Span:
    """A steady run takes its means over the time that all the series have in common."""
    if transient := schedule():
        return transient.span
    fields = [field for channel in channels().values() for field in channel.values.values()]
    fields += series()
    with under_key(key):
        return common_record([Static(0), *fields])


def _steps(schedule: Schedule | None, span: Span, by_month: bool) -> Floats:
    if by_month:
        return np.r_[span[0], month_starts(*span), span[1]]
    return schedule.all_step_edges() if schedule else np.array(span)


def _root_zone(
    tables: CropTables,
    land: Land,
    grouping: Grouping,
    supplies: Supplies,
    requests: Supplies,
    inflows: list[Field],
    steps: Floats,
) -> RootZone:
    files = tables.files
    is_daily = tables.settings.method == "daily"
    rain, reference_et, land_use_factor, cropped_share = grouping.weather
    calendars = tables.by_water_year(water_years(files, (steps[0], steps[-1])), land.crops)
    drivers = Drivers(
        rain=rain,
        reference_et=reference_et,
        et_factor=product(land_use_factor, cropped_share),
        cropped_share=cropped_share,
        stations=grouping.stations,
        supplies=supplies,
        requests=requests,
        inflows=inflows,
        calendar_of=calendars.__getitem__,
        land_of=grouping.units_in,
        by_day=is_daily,
        storm_depth=_storm_depth(files, tables.settings),
        units=files.units(),
        first_month=files.settings.water_year_start,
        steps=steps,
    )
    return RootZone(
        grouping.columns, drivers, is_daily, grouping.vadose, cache_years=files.cache.enabled
    )


def _warn_of_fallow_ponds(files: CaseFiles, grouping: Grouping, span: Span) -> None:
    if (files.settings.rootzone or RootZoneKeys()).method != "daily":
        return
    columns = grouping.columns
    cropped = np.broadcast_to(grouping.weather[-1].mean(*span), grouping.stations)
    if (cropped[columns["station"][columns["kind"] == PONDED]] < 1 - 1e-9).any():
        files.warn(
            "rootzone.cropped_share: only that share of a ponded crop is flooded. To lower its ET "
            "and keep all its ponds, use land_use_factor instead."
        )


def _storm_depth(files: CaseFiles, keys: RootZoneKeys) -> float | None:
    """Return rootzone.storm_depth in millimetres."""
    if keys.storm_depth is None:
        return None
    with under_key("rootzone.storm_depth"):
        depth = files.units().quantity(keys.storm_depth, LENGTH)
        if not depth > 0:
            raise InputError('must be above 0. Give a depth like "15 mm".')
    return 1000 * files.units().metres * depth
