"""The parameters of a case: numbers that a study may change, and the values that they make.

One [[parameter]] is a single number, or one for each zone or pilot point. Formulas may name it, and
it may set or multiply the values at some keys.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from valleyflow.case import schema
from valleyflow.case.columns import Number, distinct_names, look_up
from valleyflow.case.document import TABLE_COLUMN, TABLES, value_at
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.maps import NEAREST, PointValue, ZoneValue
from valleyflow.case.values.reader import Combined, NamedValue, Scope, ValueReader, constant
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.errors import InputError, Problem, gather_all, once, under_key
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.readers.features import POINT, POLYGON

MOST_PILOT_POINTS = 2_000


@dataclass(frozen=True)
class FittedParameter:
    """One entry, with a name, a start and a place for each of its present `numbers`."""

    entry: schema.ParameterKeys
    names: list[str]
    start: Floats
    numbers: Floats
    bounds: tuple[float, float]
    sweep: tuple[float, float]
    points: Floats
    value: Value

    @property
    def given(self) -> dict[str, float]:
        """Those of its numbers that are not where they would start."""
        pairs = zip(self.names, self.numbers, self.start, strict=True)
        return {name: float(number) for name, number, start in pairs if number != start}


class FittedParameters:
    """Adds the parameters' names to `scope`, and changes what `reader` reads at their keys."""

    def __init__(self, files: CaseFiles, reader: ValueReader, scope: dict[str, Any]) -> None:
        self.files, self._reader, self.entries = files, reader, files.settings.parameter
        self._unadjusted: Scope = dict(scope)
        self._read = {entry.name: once(partial(self._adjustable, entry)) for entry in self.entries}
        self._given, self._keys = once(self._given_numbers), once(self._changed_keys)
        # What an earlier run of a study has built is not read again.
        self._reached: set[str] = files.cache.recall("keys", None, set)
        self.named = {n: NamedValue(f"parameter.{n}", partial(self._value, n)) for n in self._read}
        scope |= self.named
        reader.adjust, files.column_factor = self._adjust, self._column_factor

    def all(self) -> list[FittedParameter]:
        """Every entry, once the rest of the case has been read."""
        *fitted_parameters, given, keys = gather_all(*self._read.values(), self._given, self._keys)
        names = [name for adjustable in fitted_parameters for name in adjustable.names]
        with under_key("parameter_values"):
            look_up(np.array(list(given), object), names, lambda _: "a name", "that of a parameter")
        listed = [entry.name for entry in self.entries] + [n.lower() for n in names if "." in n]
        problems = [
            Problem("two parameters have this name. Choose a new one.", f"parameter.{name}")
            for name in listed
            if listed.count(name) > 1
        ]
        message = "'{}' is not a physical value that this run reads. Name another key.".format
        unread = [(key, of[0]) for key, of in keys.items() if key not in self._reached]
        problems += [Problem(message(key), f"parameter.{entry.name}") for key, entry in unread]
        if problems:
            raise InputError(*problems)
        return fitted_parameters

    def bearing_on(self, *sections: str) -> list[Any]:
        """The fields and parameters on which some sections of the case may depend."""
        settings = self.files.settings
        texts = [*(getattr(settings, name) for name in sections), *(e.value for e in self.entries)]
        words = set(re.findall(r"\w+", repr(texts)))
        named, found = settings.fields | {"top": settings.aquifer.top}, dict[str, Any]()
        while new := {name: named[name] for name in (words & named.keys()) - found.keys()}:
            found |= new
            words |= set(re.findall(r"\w+", repr(new)))
        reached = (
            *sections,
            *(f"fields.{name}" for name in found),
            *["aquifer.top"] * ("top" in found),
        )
        later = "rootzone.pumping_"
        keys = [k for k in self._keys() if k.startswith(reached) and not k.startswith(later)]
        names = {
            entry.name for key in keys for entry in self._keys()[key]
        } | words & self._read.keys()
        return [found, [(self._read[n]().entry, self._read[n]().numbers) for n in sorted(names)]]

    def _value(self, name: str, _: object = None) -> Value:
        return self._read[name]().value

    def _adjust(self, key: str, read: Callable[[], Value]) -> Value:
        entries = self._keys().get(key, [])
        self._reached.add(key)
        value = self._value(entries[0].name) if entries and entries[0].sets else read()
        for entry in entries:
            if entry.multiplies:
                value = Combined(np.multiply, value, self._value(entry.name))
        return value

    def _column_factor(self, column: str) -> float:
        self._reached.update(keys := [f"rootzone.{table}.{column}" for table in TABLES])
        entries = [entry for key in keys for entry in self._keys().get(key, [])]
        return float(np.prod([self._read[entry.name]().numbers for entry in entries]))

    def _changed_keys(self) -> dict[str, list[schema.ParameterKeys]]:
        """The entries that change each key, with the one that sets it first."""
        keys: dict[str, list[schema.ParameterKeys]] = {}
        for entry in sorted(self.entries, key=lambda entry: not entry.sets):
            with under_key(f"parameter.{entry.name}"):
                if entry.sets and entry.multiplies:
                    raise InputError("both sets and multiplies. Keep one of the two.")
                for given in entry.sets + entry.multiplies:
                    key = self._full_key(entry, given)
                    if entry.sets and key in keys:
                        raise InputError(f"'{keys[key][0].name}' sets {key} too. Keep one of them.")
                    keys.setdefault(key, []).append(entry)
        return keys

    def _full_key(self, entry: schema.ParameterKeys, given: str) -> str:
        if not TABLE_COLUMN.fullmatch(given):
            return value_at(self.files.settings.model_dump(), given)[0]
        if entry.sets or _is_spread(entry):
            raise InputError(f"{given} is a table's column. Multiply it, by a single number.")
        return given

    def _given_numbers(self) -> Mapping[str, float]:
        given = self.files.settings.parameter_values
        if given is None or (isinstance(given, dict) and "file" not in given):
            return {str(name).lower(): number for name, number in (given or {}).items()}
        with under_key("parameter_values"):
            table = self.files.table(given)
            numbers = Number(Rule(None)).read(table, "value", self.files.units())
            return dict(zip(map(str.lower, distinct_names(table, "name")), numbers, strict=True))

    def _adjustable(self, entry: schema.ParameterKeys) -> FittedParameter:
        with under_key(f"parameter.{entry.name}"):
            labels, sites, spread = self._places(entry)
            names = [f"{entry.name}.{_plain(label)}" for label in labels] or [entry.name]
            bounds = self._range(entry, entry.bounds)
            pattern, given = self._pattern(entry), self._given()
            start = np.ones(1) if pattern else self._start(entry, sites)
            numbers = np.array([given.get(n.lower(), s) for n, s in zip(names, start, strict=True)])
            if entry.log and (numbers <= 0).any():
                raise InputError(
                    f"{names[np.argmin(numbers)]} is not above 0. Drop log, or raise it."
                )
            sweep = self._range(entry, entry.sweep) if entry.sweep else bounds
        value = Combined(np.multiply, pattern, spread(numbers)) if pattern else spread(numbers)
        return FittedParameter(entry, names, start, numbers, bounds, sweep, sites.points, value)

    def _pattern(self, entry: schema.ParameterKeys) -> Value | None:
        """The value of a fixed multiplier that is no plain number. It may vary in any way."""
        plain = isinstance(entry.value, int | float | None)
        if plain or not (entry.fixed and entry.multiplies) or _is_spread(entry):
            return None
        if columns := list(filter(TABLE_COLUMN.fullmatch, entry.multiplies)):
            raise InputError(f"{columns[0]} is a table's column. Multiply it by a single number.")
        key = f"parameter.{entry.name}.value"
        return self._reader.read(entry.value, key, NUMBER, self._unadjusted)

    def _range(self, entry: schema.ParameterKeys, given: list[Any] | None) -> tuple[float, float]:
        if given is None:
            return 0.0 if entry.log else -np.inf, np.inf
        low, high = (self.files.units().quantity(end, None) for end in given)
        if not low < high or (entry.log and low <= 0):
            raise InputError(f"{given} is no range. Give the low end first, and with log above 0.")
        return low, high

    def _start(self, entry: schema.ParameterKeys, sites: Sites) -> Floats:
        """Its `value`; or else 1 for a multiplier, what it sets, or the field of its name."""
        given, settings = entry.value, self.files.settings
        if given is None and entry.sets:
            given = value_at(settings.model_dump(), entry.sets[0])[1]
        elif given is None:
            given = 1 if entry.multiplies else settings.fields.get(entry.name)
        key, rule = f"parameter.{entry.name}.value", Rule(None)
        start = CheckedValue.read(self._reader, given, key, rule, self._unadjusted)
        if not _is_spread(entry) and sites.sample(start.value).width > 1:
            raise InputError("would start from a value that varies. Multiply that, or give zones.")
        return start.fixed_at(sites)[: len(sites) if _is_spread(entry) else 1]

    def _places(
        self, entry: schema.ParameterKeys
    ) -> tuple[Objects, Sites, Callable[[Floats], Value]]:
        """The label and the site of each number, and the way to make a value of them."""
        if sum(key is not None for key in (entry.zones, entry.points, entry.spacing)) > 1:
            raise InputError("has more than one of zones, points and spacing. Keep one.")
        if entry.zones is not None:
            zones = self.files.features(entry.zones).require(POLYGON)
            labels = zones.names if entry.column is None else zones.table.labels(entry.column)
            zone, names = pd.factorize(labels)
            fill = 1.0 if entry.multiplies else NEAREST
            sites = Sites.of(zones).take(np.unique(zone, return_index=True)[1])
            return names, sites, lambda numbers: ZoneValue(zones, "", numbers[zone], fill)
        if not _is_spread(entry):
            # Two sites, so that a value that varies shows it.
            return (
                np.empty(0, object),
                Sites(np.zeros((2, 2))),
                lambda numbers: constant(numbers[0]),
            )
        if entry.points is None:
            sites = Sites(self._grid(entry))
            labels = np.arange(1, len(sites) + 1).astype(object)
        else:
            points = self.files.features(entry.points).require(POINT)
            labels, sites = points.names, Sites.of(points)
        return labels, sites, partial(_interpolated, entry, sites.points)

    def _grid(self, entry: schema.ParameterKeys) -> Floats:
        """Points in a triangular pattern, in the domain or within half their spacing of it."""
        assert entry.spacing is not None
        domain, units = self.files.domain(), self.files.units()
        step = units.quantity(entry.spacing, LENGTH) / self.files.scale()
        if not step > 0 or domain.envelope.area > 10 * MOST_PILOT_POINTS * step**2:
            raise InputError(f"its spacing makes over {MOST_PILOT_POINTS:,} points. Widen it.")
        west, south, east, north = domain.bounds
        rows = np.arange(south, north + step, step * np.sqrt(0.75))
        x, y = np.meshgrid(np.arange(west - step, east + step, step), rows)
        points = np.column_stack(
            [(x + step / 2 * (np.arange(len(x)) % 2)[:, None]).ravel(), y.ravel()]
        )
        return points[shapely.dwithin(domain, shapely.points(points), step / 2)]


def _is_spread(entry: schema.ParameterKeys) -> bool:
    return any(key is not None for key in (entry.zones, entry.points, entry.spacing))


def _interpolated(entry: schema.ParameterKeys, points: Floats, numbers: Floats) -> Value:
    if not entry.log:
        return PointValue(points, numbers, entry.method)
    return Combined(np.exp, PointValue(points, np.log(numbers), entry.method))


def _plain(label: object) -> str:
    """A label as PEST can take it."""
    return re.sub(r"\W+", "_", str(label)).strip("_")
