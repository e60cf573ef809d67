"""Reading a physical value in any of the forms that case.toml allows, and combining values."""

import keyword
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import PurePath
from typing import Any, cast

import numpy as np
import shapely

from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.maps import ColumnForm, MapForm
from valleyflow.case.keys.series import GaugeForm, MonthlyForm, SeriesForm
from valleyflow.case.validate import validate
from valleyflow.case.values.conversion import UnitConversion
from valleyflow.case.values.fields import Field, Monthly, Static, derive
from valleyflow.case.values.formula import (
    FUNCTIONS,
    MAX_DEPTH,
    SAME_DIMENSION_FUNCTIONS,
    Expression,
    FunctionCall,
    names_in,
    parse_formula,
    select,
)
from valleyflow.case.values.maps import NEAREST, Map, PointValue, RasterValue, Smooth, ZoneValue
from valleyflow.case.values.raster_units import raster_conversion
from valleyflow.case.values.records import AttributeValue, SeriesValue
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.calendar import Span
from valleyflow.common.errors import InputError, Problem, gather_all, once, suggest, under_key
from valleyflow.common.units import Dimension, parse_unit, split_quantity
from valleyflow.readers.features import LINE, POINT, POLYGON, Features
from valleyflow.readers.rasters import RASTER_SUFFIXES
from valleyflow.readers.table_files import TABLE_SUFFIXES

_FILE_SUFFIXES = (*RASTER_SUFFIXES, *TABLE_SUFFIXES, ".shp", ".gpkg", ".geojson", ".json")

MAX_OPERATIONS = 10_000
# The names that a formula may use. Each gives its value, when called with the dimension wanted.
Scope = Mapping[str, Callable[[Dimension | None], Value]]


@dataclass(eq=False)
class Uniform(Smooth):
    """A value that is the same everywhere, though its `field` may change in time."""

    field: Field

    def at(self, sites: Sites) -> Field:
        """Return the one field, whatever the sites."""
        return self.field


@dataclass(eq=False)
class Coordinate(Map):
    """The x (`axis` 0) or y (`axis` 1) of a formula, in the system of a case's plain x and y."""

    axis: int
    files: CaseFiles

    def at(self, sites: Sites) -> Field:
        """Return the coordinate of each site."""
        return Static(self.files.frame().take(sites.points, self.files.assumed_crs())[:, self.axis])


class Combined:
    """A function of other values.

    `size` counts its operations and `depth` their nesting, including those of the fields that it
    names. Both are limited, since a few fields that name each other can make a huge formula.

    `classes` names the maps that it or its arguments test, which are nowhere interpolated in it.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Value) -> None:
        self.function = function
        self.arguments = arguments
        nested = [value for value in map(without_key, arguments) if isinstance(value, Combined)]
        self.maps: list[Map] = list(dict.fromkeys(m for each in arguments for m in maps_in(each)))
        self.classes: frozenset[str] = frozenset().union(*(value.classes for value in nested))
        self.is_condition = False
        self.size: int = 1 + sum(value.size for value in nested)
        self.depth: int = 1 + max((value.depth for value in nested), default=0)
        if self.size > MAX_OPERATIONS or self.depth > MAX_DEPTH + 50:
            raise InputError(
                f"with the fields that it names, the formula has over {MAX_OPERATIONS:,} "
                "operations or is nested too deep. Simplify it."
            )

    def at(self, sites: Sites) -> Field:
        """Return the function of the arguments' fields at the sites."""
        return derive(self.function, *map(sites.with_classes(self.classes).sample, self.arguments))

    def zones(self) -> list[Features]:
        """Return the polygons at whose outlines any argument jumps."""
        return zones_of(*self.arguments)


@dataclass(eq=False)
class KeyedValue:
    """A `value` whose problems are reported under its own `key`, wherever it is used."""

    value: Value
    key: str

    def at(self, sites: Sites) -> Field:
        """Return the value's field at the sites."""
        with under_key(self.key):
            return self.value.at(sites)

    def zones(self) -> list[Features]:
        """Return the polygons at whose outlines the value jumps."""
        return self.value.zones()


def without_key(value: Value) -> Value:
    """Return what a value is, beneath the keys under which it is reported."""
    while isinstance(value, KeyedValue):
        value = value.value
    return value


def maps_in(value: Value) -> list[Map]:
    """Return the maps from which a value is worked out."""
    value = without_key(value)
    if isinstance(value, Combined):
        return value.maps
    return [value] if isinstance(value, Map) else []


def constant(number: float) -> Value:
    """Return the value that is this number everywhere and always."""
    return Uniform(Static(number))


def zones_of(*values: Value) -> list[Features]:
    """Return the distinct sets of polygons at whose outlines any of the values jumps."""
    return list({id(zones): zones for value in values for zones in value.zones()}.values())


class NamedValue:
    """A value that formulas may name. It is read once, and may not depend on itself.

    One with no `dimension` of its own is checked against the dimension wanted where it is used.
    """

    def __init__(
        self,
        key: str,
        read: Callable[[Dimension | None], Value],
        dimension: Dimension | None = None,
    ) -> None:
        self._key = key
        self._dimension = dimension
        self._read = read
        self._by_dimension: dict[Dimension | None, Callable[[], Value]] = {}
        self._reading = False

    def __call__(self, dimension: Dimension | None = None) -> Value:
        dimension = self._dimension or dimension
        read = once(partial(self._read_without_cycles, dimension))
        return self._by_dimension.setdefault(dimension, read)()

    def _read_without_cycles(self, dimension: Dimension | None) -> Value:
        if self._reading:
            raise InputError(Problem("its formula depends on itself. Break the circle.", self._key))
        self._reading = True
        try:
            return self._read(dimension)
        except RecursionError:
            message = "names fields that are nested too deep. Simplify it."
            raise InputError(Problem(message, self._key)) from None
        finally:
            self._reading = False


class ValueReader:
    """The reader of a case's physical values, whose series must cover the `span` of time.

    Every value passes through `adjust(key, read)`, which by default returns `read()`. The case's
    parameters replace it, in order to set or multiply the values at their keys.
    """

    def __init__(self, files: CaseFiles, span: Span) -> None:
        self.files = files
        self.span = span
        self.adjust: Callable[[str, Callable[[], Value]], Value] = lambda _, read: read()

    def read(self, given: Any, key: str, dimension: Dimension | None, scope: Scope) -> Value:
        """Return the value given at a key, in the case's units. A dimension of None accepts any."""
        with under_key(key):
            value = self.adjust(key, partial(self._read_any_form, given, key, dimension, scope))
        return KeyedValue(value, key)

    def base_scope(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Return the names that every formula knows: x, y and the case's fields."""
        scope: dict[str, Any] = {
            "x": lambda _: Coordinate(0, self.files),
            "y": lambda _: Coordinate(1, self.files),
        }
        reserved = {*scope, *FUNCTIONS}

        def read_field(name: str, dimension: Dimension | None) -> Value:
            with under_key(f"fields.{name}"):
                if name in reserved or keyword.iskeyword(name) or not name.isidentifier():
                    raise InputError(
                        "formulas cannot use this name. Choose one of letters, digits and "
                        f"underscores, other than {', '.join(sorted(reserved))}."
                    )
            return self.read(fields[name], f"fields.{name}", dimension, scope)

        scope |= {name: NamedValue(f"fields.{name}", partial(read_field, name)) for name in fields}
        return scope

    def _read_any_form(
        self, given: Any, key: str, dimension: Dimension | None, scope: Scope
    ) -> Value:
        match given:
            case None if dimension and any(dimension):
                raise InputError(
                    f"missing. Give a value in {self.files.units().unit_name(dimension)}."
                )
            case None:
                raise InputError("missing. Give a value.")
            case int() | float() | np.number() if not isinstance(given, bool):
                if math.isinf(given):
                    raise InputError("is infinite. Give a finite number.")
                return constant(float(given))
            case str() | PurePath():
                return self._read_text(str(given), dimension, scope)
            case Smooth():  # The model has derived it.
                return cast(Value, given)
            case {"gauges": _}:
                return self._read_gauges(validate(GaugeForm, given), dimension)
            case {"series": _}:
                form = validate(SeriesForm, given)
                return SeriesValue(self.files, form, dimension, self.span, key)
            case {"monthly": _}:
                return self._read_monthly(validate(MonthlyForm, given), dimension)
            case {"file": _}:
                return self._read_map(validate(MapForm, given), dimension)
            case {"column": _}:
                column = validate(ColumnForm, given)
                conversion = UnitConversion(self.files.units(), column.unit, dimension)
                return AttributeValue(column, conversion)
        raise InputError(
            f"{given!r} is not a value. Give a number, a quantity, a raster, a formula, "
            "or a table with one of the keys file, column, series, gauges and monthly."
        )

    def _read_text(self, text: str, dimension: Dimension | None, scope: Scope) -> Value:
        """Read a raster's name, a formula or a quantity. A formula wins over a quantity."""
        found = self.files.find(text) if text.strip() and text not in scope else None
        if text.strip().lower().endswith(_FILE_SUFFIXES) or (found and found.is_file()):
            return self._read_map(MapForm(file=text), dimension)
        try:
            expression = parse_formula(text)
            for name in names_in(expression):
                if name not in scope:
                    raise InputError(
                        f"'{text}' uses '{name}', which is not defined here or under [fields]. "
                        + suggest(name, scope)
                    )
        except InputError:
            if not _is_quantity(text):
                raise
            return constant(self.files.units().quantity(text, dimension))
        return _formula_value(expression, dimension, scope)

    def _read_gauges(self, form: GaugeForm, dimension: Dimension | None) -> Value:
        from valleyflow.case.values.gauges import GaugedValue

        by_name = form.model_copy(update={"key": form.key or "name"})
        gauges, series, course = gather_all(
            lambda: self.files.features(form.gauges).require(POINT),
            partial(SeriesValue, self.files, by_name, dimension, self.span),
            lambda: None if form.along is None else self.files.features(form.along).require(LINE),
        )
        return GaugedValue(gauges, series, course)

    def _read_monthly(self, form: MonthlyForm, dimension: Dimension | None) -> Value:
        conversion = UnitConversion(self.files.units(), form.unit, dimension)
        values = [conversion.number(np.nan if month == "" else month) for month in form.monthly]
        per_month = [_is_per_month(month, form.unit) for month in form.monthly]
        return Uniform(Monthly(np.array(values), np.array(per_month)))

    def _read_raster(self, form: MapForm, conversion: UnitConversion) -> Value:
        raster, _ = gather_all(partial(self.files.raster, form), conversion.factor)
        if form.unit is None:
            conversion = raster_conversion(raster, conversion, self.files.warn)
        fill = conversion.fill(form.filling, [NEAREST])
        return RasterValue(self.files, form, raster, conversion.factor(), fill)

    def _read_map(self, form: MapForm, dimension: Dimension | None) -> Value:
        """Read a column of polygons or points, a NetCDF grid or a raster."""
        conversion = UnitConversion(self.files.units(), form.unit, dimension)
        if form.column is not None:
            return self._read_features(form, form.column, conversion)
        if form.file.strip().lower().endswith((".nc", ".nc4")):
            from valleyflow.case.values.grids import GridValue

            return GridValue(self.files, form, conversion, self.span)
        return self._read_raster(form, conversion)

    def _read_features(self, form: MapForm, column: str, conversion: UnitConversion) -> Value:
        """Read a column of polygons as zones, or a column of points to be interpolated."""
        features = self.files.features(form)
        conversion = conversion.for_column(features.table, column)
        values = features.table.numbers(column) * conversion.factor()
        fill = conversion.fill(form.filling, [NEAREST])
        if features.dimension == LINE:
            raise InputError(f"{form.file} holds lines. Give polygons for zones, or points.")
        known = np.flatnonzero(~np.isnan(values))
        if not len(known):
            raise InputError(f"{form.file}: the column '{column}' is empty. Fill it in.")
        if features.dimension == POLYGON:
            if fill == NEAREST:
                features = features.take(known)
                values = values[known]
            warn = None if form.overlap else self.files.warn
            return ZoneValue(features, column, values, fill, form.overlap or "smaller", warn)
        if len(known) < len(values):
            blanks = len(values) - len(known)
            self.files.warn(f"{form.file}: {blanks} points with no '{column}' are not used.")
        far = f"{form.file}: all its points are far from where they are used. Check their CRS."
        points, owner = shapely.get_coordinates(features.geometry[known], return_index=True)
        warn_if_far = partial(self.files.warn, far)
        source = "" if form.insists_on_interpolation else f"'{column}' of {form.file}"
        values = values[known][owner]
        return PointValue(points, values, form.method, fill, warn_if_far, source, self.files.warn)


def _is_per_month(given: float | str, unit: str | None) -> bool:
    """Return whether a quantity, or a plain number in `unit`, is an amount per month."""
    quantity = split_quantity(given if isinstance(given, str) else f"0 {unit or '-'}")
    return quantity is not None and parse_unit(quantity[1]).per_month


def _is_quantity(text: str) -> bool:
    """Return whether a text that is no formula was meant as a quantity, even with a wrong unit."""
    parts = split_quantity(text)
    if parts is None:
        return False
    _, unit = parts
    if unit[0].isalpha():
        return True
    try:
        parse_unit(unit)
    except InputError:
        return False
    return True


def _classes_tested(call: FunctionCall, value: Combined) -> set[str]:
    """Return the maps that one operation shows to hold classes.

    They are those that it tests for equality, and those of a few whole numbers that it compares.
    """
    maps = [each for index in call.tested for each in _maps_passed_on(value.arguments[index])]
    if call.is_comparison and not call.tested and len(value.maps) == 1:
        operands = (each for each in map(without_key, value.arguments) if isinstance(each, Map))
        maps = [each for each in operands if each.has_few_classes()]
    return {each.source for each in maps if each.source}


def _maps_passed_on(value: Value) -> list[Map]:
    """Return the maps whose numbers reach a value. The DEM in `top > 50` only gives a 1 or a 0."""
    value = without_key(value)
    if not isinstance(value, Combined):
        return maps_in(value)
    if value.function is select:
        return [each for branch in value.arguments[1:] for each in _maps_passed_on(branch)]
    arguments = () if value.is_condition else value.arguments
    return [each for argument in arguments for each in _maps_passed_on(argument)]


def _formula_value(expression: Expression, dimension: Dimension | None, scope: Scope) -> Value:
    """Return the value of a parsed formula, with its names looked up in `scope`.

    The terms of a sum must have the sum's dimension. The factors of a product are not checked,
    since a plain number among them may have any dimension.
    """
    if isinstance(expression, FunctionCall):
        wanted = dimension if expression.function in SAME_DIMENSION_FUNCTIONS else None
        parts = (partial(_formula_value, part, wanted, scope) for part in expression.arguments)
        value = Combined(expression.function, *gather_all(*parts))
        value.is_condition = expression.is_comparison or bool(expression.tested)
        value.classes |= _classes_tested(expression, value)
        return value
    return scope[expression](dimension) if isinstance(expression, str) else constant(expression)
