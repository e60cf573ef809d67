"""The root zone of a case: its distinct columns, their weather and supply, and its flux terms."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from valleyflow.arrays import Floats, Integers
from valleyflow.boundaries.laws import Flux, Term
from valleyflow.case import schema
from valleyflow.case.calendar import (
    ALWAYS,
    Span,
    day_edges,
    month_count,
    month_length,
    month_start,
    month_starts,
)
from valleyflow.case.fields import Derived, Field
from valleyflow.case.parameters import Parameter, Rule
from valleyflow.case.sites import Sites
from valleyflow.case.units import DAY, FLOW, LENGTH, VELOCITY, Units
from valleyflow.case.values import zones_of
from valleyflow.errors import InputError, gather_all, listing, once, under_key
from valleyflow.model.aquifer import Layers
from valleyflow.model.context import Context
from valleyflow.model.crops import CropTables
from valleyflow.model.land import GROUNDWATER, MIXED, SURFACE, Land, lay_land, read_land
from valleyflow.model.layer_split import by_shares
from valleyflow.postproc.ledger import PUMPING, RECHARGE
from valleyflow.rootzone.land import LandUnits
from valleyflow.rootzone.records import NATIVE
from valleyflow.rootzone.weather import as_storms
from valleyflow.rootzone.years import Forcing, RootZone

_WEATHER = {"precipitation": Rule(VELOCITY, least=0), "reference_et": Rule(VELOCITY)}


@dataclass(frozen=True)
class Drivers:
    """Weather at the stations and supply in the districts, handed out by water year."""

    rain: Field
    reference_et: Field
    stations: int
    supplies: list[tuple[Integers, Field]]
    districts: int
    calendar: np.ndarray
    storm_depth: float | None
    units: Units
    first_month: int
    steps: Floats

    def __call__(self) -> Iterator[Forcing]:
        start, end = self.steps[[0, -1]]
        months = month_starts(start, end)
        new_years = months[month_count(months) % 12 == self.first_month - 1]
        return map(self._forcing, pairwise([start, *new_years, end]))

    def _forcing(self, span: Span) -> Forcing:
        days = day_edges(*span)
        steps = self.steps[self.steps.searchsorted(span[0]) : self.steps.searchsorted(span[1])]
        edges = np.unique(
            np.r_[days[[0, -1]], np.floor(steps / DAY) * DAY, np.ceil(steps / DAY) * DAY]
        )
        # The last day may end after the run does, and needs a group of its own to be cut short.
        edges = np.union1d(edges, np.floor(span[1] / DAY) * DAY)
        month = month_count(days[:-1])
        rain, reference_et = (
            self._daily(f, days.clip(*span)) for f in (self.rain, self.reference_et)
        )
        supply = np.zeros((len(edges) - 1, self.districts))
        for districts, field in self.supplies:
            supply[:, districts] = field.means(edges.clip(*span)) / self.units.seconds
        # A day that is only partly in the run keeps its own rain.
        spell = 3 * month
        spell[0] -= days[0] < span[0]
        spell[-1] += days[-1] > span[1]
        calendar = self.calendar.copy()
        calendar["urban_use"][:, np.unique(month) % 12] *= DAY / month_length(
            month_start(np.unique(month))
        )
        return Forcing(
            edges=edges,
            group=np.searchsorted(edges, days[:-1], "right") - 1,
            month=month % 12,
            calendar=calendar,
            rain=rain if self.storm_depth is None else as_storms(rain, spell, self.storm_depth),
            reference_et=np.maximum(reference_et, 0),
            supply=supply,
            span=span,
        )

    def _daily(self, field: Field, days: Floats) -> Floats:
        depths = field.means(days).T * (1000 * self.units.metres * DAY / self.units.seconds)
        return np.broadcast_to(depths, (self.stations, len(days) - 1))


@dataclass(frozen=True)
class RootZoneModel:
    """`pumped` pairs the cells of each pumping layer with their shares."""

    root_zone: RootZone
    districts: list[str]
    span: Span
    seconds: float
    top_cells: Integers
    pumped: list[tuple[Integers, Floats]]

    def stresses(self, start: float, end: float) -> tuple[dict[str, list[Term]], Floats]:
        """The terms for a step, by component, and the districts' budgets as mean rates."""
        if (start, end) == ALWAYS:
            start, end = self.span
        volumes, duration = self.root_zone.volumes(start, end), (end - start) / self.seconds
        terms: dict[str, list[Term]] = {
            RECHARGE: [Flux(self.top_cells, volumes.recharge / duration)],
            PUMPING: [Flux(c, volumes.pumping * (share / -duration)) for c, share in self.pumped],
        }
        return terms, volumes.districts / duration


def build_root_zone(layers: Layers, settings: schema.RootZone) -> RootZoneModel:
    context = layers.context
    tables = CropTables(context.files, settings)
    land = once(partial(read_land, context, settings, tables))
    weather = once(partial(_weather, context, settings))
    supplies = once(lambda: _supplies(context, settings, land(), tables))
    columns = once(lambda: _columns(context, settings, land(), tables, weather()))
    *_, pumped, storm_depth = gather_all(
        *(tables.crops, tables.soils, tables.calendar, land, weather, supplies, columns),
        lambda: tables.require_calendars(land().cover.indices),
        partial(_pumped_cells, layers, settings),
        partial(_storm_depth, context, settings),
    )
    records, units, stations = columns()
    fields = [parameter.at(stations) for parameter in weather()]
    schedule = context.schedule()
    steps = schedule.all_step_edges() if schedule else _common_record(fields, supplies())
    drivers = Drivers(
        rain=fields[0],
        reference_et=fields[1],
        stations=len(stations),
        supplies=supplies(),
        districts=len(land().districts),
        calendar=tables.calendar(),
        storm_depth=storm_depth,
        units=context.files.units(),
        first_month=context.settings.water_year_start,
        steps=steps,
    )
    top_cells = np.arange(len(context.nodes())) * len(layers)
    span, seconds = (steps[0], steps[-1]), context.files.units().seconds
    return RootZoneModel(
        RootZone(records, units, drivers), land().districts, span, seconds, top_cells, pumped
    )


def _weather(context: Context, settings: schema.RootZone) -> list[Parameter]:
    def read(name: str) -> Parameter:
        return context.parameter(getattr(settings, name), f"rootzone.{name}", _WEATHER[name])

    return gather_all(*(partial(read, name) for name in _WEATHER))


def _columns(
    context: Context,
    settings: schema.RootZone,
    land: Land,
    tables: CropTables,
    weather: list[Parameter],
) -> tuple[np.ndarray, LandUnits, Sites]:
    """The distinct columns, the land on each, and one site for each distinct weather."""
    sites, areas = lay_land(context, settings, land, zones_of(*(p.value for p in weather)))
    assert sites.feature is not None
    fields = gather_all(*(partial(sites.sample, parameter.value) for parameter in weather))
    signature = [np.zeros(len(sites)), *(array for f in fields for array in f.signature())]
    _, first, station = _distinct(*np.broadcast_arrays(*signature))
    stations = sites.take(first)
    gather_all(*(partial(parameter.at, stations) for parameter in weather))

    cover = land.cover[sites.feature].tocoo()
    piece, crop = cover.coords
    polygon = sites.feature[piece]
    combinations, _, column = _distinct(crop, land.soil[polygon], station[piece])
    served = (land.source[polygon] != GROUNDWATER) & (settings.supply is not None)
    (unit_column, district, unit_served), _, unit = _distinct(
        column, land.district[polygon], served
    )
    membership = sparse.csr_array((cover.data, (piece, unit)), (len(sites), len(district)))
    per_millimetre = (areas.T @ membership).tocsr() * (0.001 / context.files.units().metres)
    units = LandUnits(unit_column, district, unit_served > 0, per_millimetre, len(land.districts))
    return tables.columns(*combinations), units, stations


def _distinct(*keys: np.ndarray) -> tuple[list[np.ndarray], Integers, Integers]:
    """The distinct combinations of some arrays, where each first occurs, and each entry's."""
    rank = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes = np.unique(key, return_inverse=True)[1]
        _, first, rank = np.unique(rank * (codes.max() + 1) + codes, True, True)
    return [key[first] for key in keys], first, rank


def _supplies(
    context: Context, settings: schema.RootZone, land: Land, tables: CropTables
) -> list[tuple[Integers, Field]]:
    """The supply of each district. One that needs none may still have some, which goes unused."""
    irrigated = land.cover @ (tables.crops().columns["kind"] != NATIVE) > 0
    names = np.array(land.districts, object)
    if settings.supply is None:
        wanting = np.unique(land.district[irrigated & np.isin(land.source, (SURFACE, MIXED))])
        with under_key("rootzone.supply"):
            if len(wanting):
                raise InputError(
                    f"missing, but land in {listing(names[wanting])} takes surface water. "
                    "Give the deliveries, or 0."
                )
        return []
    supply = context.parameter(settings.supply, "rootzone.supply", Rule(FLOW, least=0))
    sites = Sites.of(land.features.take(np.unique(land.district, return_index=True)[1]))
    needs = np.unique(land.district[irrigated & (land.source != GROUNDWATER)])
    supplies = [(needs, supply.at(sites.take(needs)))] if len(needs) else []
    if isinstance(settings.supply, dict) and "key" in settings.supply:
        for district in np.setdiff1d(np.arange(len(names)), needs)[:, None]:
            with contextlib.suppress(InputError):
                supplies.append((district, supply.at(sites.take(district))))
    return supplies


def _pumped_cells(layers: Layers, settings: schema.RootZone) -> list[tuple[Integers, Floats]]:
    with under_key("rootzone.pumping_layers"):
        indices = layers.indices(settings.pumping_layers)
    nodes = layers.context.nodes()
    shares = by_shares(
        layers, settings.pumping_shares, "rootzone.pumping_shares", len(indices), nodes
    )
    first_cells = np.arange(len(nodes)) * len(layers)
    return [(first_cells + index, share) for index, share in zip(indices, shares.T, strict=True)]


def _storm_depth(context: Context, settings: schema.RootZone) -> float | None:
    if settings.storm_depth is None:
        return None
    units = context.files.units()
    with under_key("rootzone.storm_depth"):
        if not (depth := units.quantity(settings.storm_depth, LENGTH)) > 0:
            raise InputError('must be above 0. Give a depth like "15 mm".')
    return 1000 * units.metres * depth


def _common_record(weather: list[Field], supplies: list[tuple[Integers, Field]]) -> Floats:
    """The time over which a steady run averages the root zone."""
    start, end = Derived(max, *weather, *(field for _, field in supplies)).within(*ALWAYS)
    with under_key("rootzone"):
        if start >= end:
            raise InputError("its series have no dates in common. Make them overlap.")
    return np.array([start, end])
