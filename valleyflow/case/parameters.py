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
from valleyflow.case.document import TABLE_COLUMN, TABLES, value_at
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.section import Quantity
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.columns import Number, distinct_names, look_up
from valleyflow.case.values.maps import NEAREST, PointValue, ZoneValue
from valleyflow.case.values.reader import Combined, NamedValue, Scope, ValueReader, constant
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.errors import InputError, Problem, gather_all, once, under_key
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.readers.features import POINT, POLYGON

MAX_PILOT_POINTS = 2_000


@dataclass(frozen=True)
class FittedParameter:
    """One [[parameter]] `entry`: a single number, or one for each zone or pilot point.

    For each number, `names` holds its name (like "kh" or "kh.north"), `start` its starting value,
    and `numbers` its value in this run. For zones and pilot points, `points` holds x and y of
    each. `bounds` are the limits for a calibration, and `sweep` the low and high numbers that a
    sweep tries. `value` is what the numbers make at any place.
    """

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
        """The numbers that differ from their starting values, by name."""
        rows = zip(self.names, self.numbers, self.start, strict=True)
        return {name: float(number) for name, number, start in rows if number != start}


class FittedParameters:
    """All the parameters of a case, each of which is read when it is first needed.

    Creating this adds the parameters' names to `scope`, so that formulas can use them; `named`
    holds those additions. From then on, `reader` and `files` apply the parameters to the keys and
    table columns that they set or multiply.
    """

    def __init__(self, files: CaseFiles, reader: ValueReader, scope: dict[str, Any]) -> None:
        self.files = files
        self.entries = files.settings.parameter
        self._reader = reader
        self._scope_without_parameters: Scope = dict(scope)
        self._parameters = {entry.name: once(partial(self._read, entry)) for entry in self.entries}
        self._given_numbers = once(self._read_given_numbers)
        self._entries_by_key = once(self._group_entries_by_key)
        # This is shared with a study's earlier runs, since what they built is not read again.
        self._keys_read: set[str] = files.cache.get_or_build("keys", None, set)
        self.named = {
            name: NamedValue(f"parameter.{name}", partial(self._value, name))
            for name in self._parameters
        }
        scope |= self.named
        reader.adjust = self._adjust
        files.column_factor = self._column_factor

    def all(self) -> list[FittedParameter]:
        """Return every parameter, after checking its names and keys.

        Call this once the rest of the case has been read: a key that nothing read is a problem.
        """
        *parameters, given, entries_by_key = gather_all(
            *self._parameters.values(), self._given_numbers, self._entries_by_key
        )
        names = [name for parameter in parameters for name in parameter.names]
        with under_key("parameter_values"):
            look_up(np.array(list(given), object), names, lambda _: "a name", "that of a parameter")
        all_names = [entry.name for entry in self.entries]
        all_names += [name.lower() for name in names if "." in name]
        problems = [
            Problem("two parameters have this name. Choose a new one.", f"parameter.{name}")
            for name in all_names
            if all_names.count(name) > 1
        ]
        for key, entries in entries_by_key.items():
            if key not in self._keys_read:
                message = f"'{key}' is not a physical value that this run reads. Name another key."
                problems.append(Problem(message, f"parameter.{entries[0].name}"))
        if problems:
            raise InputError(*problems)
        return parameters

    def dependencies_of(self, *sections: str) -> list[Any]:
        """Return the fields and parameters on which some sections may depend, as a cache key.

        Any word in a section counts as a use of that name, so this may return too much. Parameters
        on the root zone's `pumping_` keys are left out, since those are applied to it afterwards.
        """
        settings = self.files.settings
        contents = [getattr(settings, section) for section in sections]
        words = _words_in(contents + [entry.value for entry in self.entries])
        all_fields = settings.fields | {"top": settings.aquifer.top}
        fields: dict[str, Any] = {}
        # A field's formula may name further fields.
        while new_names := (words & all_fields.keys()) - fields.keys():
            fields |= {name: all_fields[name] for name in new_names}
            words |= _words_in(fields)
        prefixes = (*sections, *(f"fields.{name}" for name in fields))
        if "top" in fields:
            prefixes += ("aquifer.top",)
        names = words & self._parameters.keys()
        for key, entries in self._entries_by_key().items():
            if key.startswith(prefixes) and not key.startswith("rootzone.pumping_"):
                names.update(entry.name for entry in entries)
        parameters = [self._parameters[name]() for name in sorted(names)]
        return [fields, [(parameter.entry, parameter.numbers) for parameter in parameters]]

    def _value(self, name: str, _dimension: object = None) -> Value:
        return self._parameters[name]().value

    def _adjust(self, key: str, read: Callable[[], Value]) -> Value:
        """Return the value at a key, as the parameters set and multiply it."""
        entries = self._entries_by_key().get(key, [])
        self._keys_read.add(key)
        value = self._value(entries[0].name) if entries and entries[0].sets else read()
        for entry in entries:
            if entry.multiplies:
                value = Combined(np.multiply, value, self._value(entry.name))
        return value

    def _column_factor(self, column: str) -> float:
        """Return the product of the parameters that multiply a column of the root zone's tables."""
        keys = [f"rootzone.{table}.{column}" for table in TABLES]
        self._keys_read.update(keys)
        entries = [entry for key in keys for entry in self._entries_by_key().get(key, [])]
        return float(np.prod([self._parameters[entry.name]().numbers for entry in entries]))

    def _group_entries_by_key(self) -> dict[str, list[schema.ParameterKeys]]:
        """Return the entries that change each key. One that sets it comes before multipliers."""
        by_key: dict[str, list[schema.ParameterKeys]] = {}
        for entry in sorted(self.entries, key=lambda entry: not entry.sets):
            with under_key(f"parameter.{entry.name}"):
                if entry.sets and entry.multiplies:
                    raise InputError("both sets and multiplies. Keep one of the two.")
                for given in entry.sets + entry.multiplies:
                    key = self._standard_key(entry, given)
                    earlier = by_key.setdefault(key, [])
                    if entry.sets and earlier:
                        raise InputError(f"'{earlier[0].name}' sets {key} too. Keep one of them.")
                    earlier.append(entry)
        return by_key

    def _standard_key(self, entry: schema.ParameterKeys, given: str) -> str:
        """Check a key that an entry changes, and return it in the form under which it is read."""
        if not TABLE_COLUMN.fullmatch(given):
            return value_at(self.files.settings.model_dump(), given)[0]
        if entry.sets or _is_distributed(entry):
            raise InputError(f"{given} is a table's column. Multiply it, by a single number.")
        return given

    def _read_given_numbers(self) -> Mapping[str, float]:
        """Return the numbers that `parameter_values` lists or refers to, by lower-case name."""
        given = self.files.settings.parameter_values
        if given is None or (isinstance(given, dict) and "file" not in given):
            return {str(name).lower(): number for name, number in (given or {}).items()}
        with under_key("parameter_values"):
            table = self.files.table(given)
            numbers = Number(Rule(None)).read(table, "value", self.files.units())
            return dict(zip(map(str.lower, distinct_names(table, "name")), numbers, strict=True))

    def _read(self, entry: schema.ParameterKeys) -> FittedParameter:
        with under_key(f"parameter.{entry.name}"):
            labels, sites, make_value = self._layout(entry)
            names = [f"{entry.name}.{_pest_label(label)}" for label in labels] or [entry.name]
            bounds = self._range(entry, entry.bounds)
            pattern = self._multiplier_pattern(entry)
            given = self._given_numbers()
            start = np.ones(1) if pattern else self._starting_numbers(entry, sites)
            defaults = zip(names, start, strict=True)
            numbers = np.array([given.get(name.lower(), default) for name, default in defaults])
            if entry.log and (numbers <= 0).any():
                lowest = names[np.argmin(numbers)]
                raise InputError(f"{lowest} is not above 0. Drop log, or raise it.")
            sweep = self._range(entry, entry.sweep) if entry.sweep else bounds
        value = make_value(numbers)
        if pattern:
            value = Combined(np.multiply, pattern, value)
        return FittedParameter(entry, names, start, numbers, bounds, sweep, sites.points, value)

    def _multiplier_pattern(self, entry: schema.ParameterKeys) -> Value | None:
        """Return the value of a fixed multiplier that is not a plain number, or else None.

        Unlike other parameters, such a multiplier may vary in space and time in any way.
        """
        is_number = isinstance(entry.value, int | float | None)
        if is_number or not (entry.fixed and entry.multiplies) or _is_distributed(entry):
            return None
        if columns := list(filter(TABLE_COLUMN.fullmatch, entry.multiplies)):
            raise InputError(f"{columns[0]} is a table's column. Multiply it by a single number.")
        key = f"parameter.{entry.name}.value"
        return self._reader.read(entry.value, key, NUMBER, self._scope_without_parameters)

    def _range(self, entry: schema.ParameterKeys, given: list[Any] | None) -> tuple[float, float]:
        """Return the ends of a range in the case's units. By default it is as wide as can be."""
        if given is None:
            return (0.0, np.inf) if entry.log else (-np.inf, np.inf)
        low, high = (self.files.units().quantity(end, None) for end in given)
        if not low < high or (entry.log and low <= 0):
            raise InputError(f"{given} is no range. Give the low end first, and with log above 0.")
        return low, high

    def _starting_numbers(self, entry: schema.ParameterKeys, sites: Sites) -> Floats:
        """Return the entry's `value` at the site of each number.

        With no `value`, a multiplier starts at 1, a parameter that sets keys at what the first of
        them holds, and any other at the field of the same name.
        """
        settings = self.files.settings
        given = entry.value
        if given is None and entry.sets:
            given = value_at(settings.model_dump(), entry.sets[0])[1]
        elif given is None:
            given = 1 if entry.multiplies else settings.fields.get(entry.name)
        key = f"parameter.{entry.name}.value"
        scope = self._scope_without_parameters
        start = CheckedValue.read(self._reader, given, key, Rule(None), scope)
        if _is_distributed(entry):
            return start.fixed_at(sites)
        if sites.sample(start.value).width > 1:
            raise InputError("would start from a value that varies. Multiply that, or give zones.")
        return start.fixed_at(sites)[:1]

    def _layout(
        self, entry: schema.ParameterKeys
    ) -> tuple[Objects, Sites, Callable[[Floats], Value]]:
        """Return each number's label and site, and the function that makes a value of them."""
        if sum(key is not None for key in (entry.zones, entry.points, entry.spacing)) > 1:
            raise InputError("has more than one of zones, points and spacing. Keep one.")
        if entry.zones is not None:
            zones = self.files.features(entry.zones).require(POLYGON)
            labels = zones.names if entry.column is None else zones.table.labels(entry.column)
            zone, names = pd.factorize(labels)
            fill = 1.0 if entry.multiplies else NEAREST
            first_polygons = np.unique(zone, return_index=True)[1]
            sites = Sites.from_features(zones).take(first_polygons)
            zoned = partial(ZoneValue, zones, "", fill=fill, warn=self.files.warn)
            return names, sites, lambda numbers: zoned(numbers[zone])
        if entry.points is not None:
            points = self.files.features(entry.points).require(POINT)
            labels = points.names
            sites = Sites.from_features(points)
        elif entry.spacing is not None:
            sites = Sites(self._pilot_point_grid(entry.spacing))
            labels = np.arange(1, len(sites) + 1).astype(object)
        else:
            # A single number gets two sites, so that a starting value that varies shows it.
            sites = Sites(np.zeros((2, 2)))
            return np.empty(0, object), sites, lambda numbers: constant(numbers[0])
        return labels, sites, partial(_interpolate_pilot_points, entry, sites.points)

    def _pilot_point_grid(self, spacing: Quantity) -> Floats:
        """Return a triangular pattern of points, in the domain or within half a spacing of it."""
        domain = self.files.domain()
        step = self.files.units().quantity(spacing, LENGTH) / self.files.scale()
        if not step > 0 or domain.envelope.area > 10 * MAX_PILOT_POINTS * step**2:
            raise InputError(f"its spacing makes over {MAX_PILOT_POINTS:,} points. Widen it.")
        west, south, east, north = domain.bounds
        rows = np.arange(south, north + step, step * np.sqrt(0.75))
        x, y = np.meshgrid(np.arange(west - step, east + step, step), rows)
        x[1::2] += step / 2
        points = np.column_stack([x.ravel(), y.ravel()])
        return points[shapely.dwithin(domain, shapely.points(points), step / 2)]


def _is_distributed(entry: schema.ParameterKeys) -> bool:
    """Return whether a parameter has a number for each zone or pilot point."""
    return any(key is not None for key in (entry.zones, entry.points, entry.spacing))


def _interpolate_pilot_points(
    entry: schema.ParameterKeys, points: Floats, numbers: Floats
) -> Value:
    if not entry.log:
        return PointValue(points, numbers, entry.method)
    return Combined(np.exp, PointValue(points, np.log(numbers), entry.method))


def _pest_label(label: object) -> str:
    """Return a label in only letters, digits and underscores, which PEST can take."""
    return re.sub(r"\W+", "_", str(label)).strip("_")


def _words_in(settings: object) -> set[str]:
    return set(re.findall(r"\w+", repr(settings)))
