"""The one reader of physical values, in every form that case.toml allows."""

import keyword
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import Any, cast

import numpy as np
import shapely

from valleyflow.case import schema
from valleyflow.case.files import CaseFiles
from valleyflow.case.validate import validate
from valleyflow.case.values.fields import Field, Monthly, Static, derive
from valleyflow.case.values.formula import (
    DEEPEST,
    FUNCTIONS,
    LIKE_TERMS,
    Call,
    Expression,
    names_in,
    parse_formula,
)
from valleyflow.case.values.maps import NEAREST, PointValue, RasterValue, Smooth, ZoneValue
from valleyflow.case.values.records import Attribute, Conversion, SeriesValue
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.calendar import Span
from valleyflow.common.errors import InputError, Problem, gather_all, once, suggest, under_key
from valleyflow.common.units import Dimension, parse_unit, split_quantity
from valleyflow.readers.features import LINE, POINT, POLYGON, Features
from valleyflow.readers.rasters import RASTER_SUFFIXES
from valleyflow.readers.table_files import TABLE_SUFFIXES

_FILE_SUFFIXES = (*RASTER_SUFFIXES, *TABLE_SUFFIXES, ".shp", ".gpkg", ".geojson", ".json")

MOST_OPERATIONS = 10_000
Scope = Mapping[str, Callable[[Dimension | None], Value]]


@dataclass(eq=False)
class Uniform(Smooth):
    """A value that is the same everywhere."""

    field: Field

    def at(self, sites: Sites) -> Field:
        return self.field


@dataclass(eq=False)
class Coordinate(Smooth):
    axis: int

    def at(self, sites: Sites) -> Field:
        return Static(sites.points[:, self.axis])


class Combined:
    """A function of other values."""

    def __init__(self, function: Callable[..., Any], *arguments: Value) -> None:
        self.function = function
        self.arguments = arguments
        self.size: int = 1 + sum(map(_size, arguments))
        self.depth: int = 1 + max(getattr(_bare(argument), "depth", 0) for argument in arguments)
        if self.size > MOST_OPERATIONS or self.depth > DEEPEST + 50:
            raise InputError(
                f"with the fields that it names, the formula has over {MOST_OPERATIONS:,} "
                f"operations or is nested too deep. Simplify it."
            )

    def at(self, sites: Sites) -> Field:
        return derive(self.function, *map(sites.sample, self.arguments))

    def zones(self) -> list[Features]:
        return zones_of(*self.arguments)


@dataclass(eq=False)
class Keyed:
    """A value that blames its own key for its faults, wherever it is used."""

    value: Value
    key: str

    def at(self, sites: Sites) -> Field:
        with under_key(self.key):
            return self.value.at(sites)

    def zones(self) -> list[Features]:
        return self.value.zones()


def _bare(value: Value) -> Value:
    while isinstance(value, Keyed):
        value = value.value
    return value


def _size(value: Value) -> int:
    return getattr(_bare(value), "size", 0)


def constant(number: float) -> Value:
    return Uniform(Static(number))


def zones_of(*values: Value) -> list[Features]:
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
        self._known: dict[Dimension | None, Callable[[], Value]] = {}
        self._reading = False

    def __call__(self, dimension: Dimension | None = None) -> Value:
        dimension = self._dimension or dimension
        return self._known.setdefault(dimension, once(partial(self._read_once, dimension)))()

    def _read_once(self, dimension: Dimension | None) -> Value:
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
    """Reads values. `span` is the time that series must cover. Parameters may `adjust` them."""

    def __init__(self, files: CaseFiles, span: Span) -> None:
        self.files = files
        self.span = span
        self.adjust: Callable[[str, Callable[[], Value]], Value] = lambda _, read: read()

    def read(self, given: Any, key: str, dimension: Dimension | None, scope: Scope) -> Value:
        """A value in the case's units. A dimension of None accepts any."""
        with under_key(key):
            return Keyed(self.adjust(key, partial(self._any_form, given, dimension, scope)), key)

    def base_scope(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """The names that every formula knows: x, y and the case's fields."""
        scope: dict[str, Any] = {"x": lambda _: Coordinate(0), "y": lambda _: Coordinate(1)}
        taken = {*scope, *FUNCTIONS}

        def read_field(name: str, dimension: Dimension | None) -> Value:
            with under_key(f"fields.{name}"):
                if name in taken or keyword.iskeyword(name) or not name.isidentifier():
                    raise InputError(
                        "formulas cannot use this name. Choose one of letters, digits and "
                        f"underscores, other than {', '.join(sorted(taken))}."
                    )
            return self.read(fields[name], f"fields.{name}", dimension, scope)

        scope |= {name: NamedValue(f"fields.{name}", partial(read_field, name)) for name in fields}
        return scope

    def _any_form(self, given: Any, dimension: Dimension | None, scope: Scope) -> Value:
        match given:
            case None:
                unit = (
                    f" in {self.files.units().spell(dimension)}"
                    if dimension and any(dimension)
                    else ""
                )
                raise InputError(f"missing. Give a value{unit}.")
            case int() | float() | np.number() if not isinstance(given, bool):
                if math.isinf(given):
                    raise InputError("is infinite. Give a finite number.")
                return constant(float(given))
            case str() | PurePath():
                return self._text(str(given), dimension, scope)
            case Smooth():  # The model has derived it.
                return cast(Value, given)
            case {"gauges": _}:
                return self._gauged(validate(schema.GaugeForm, given), dimension)
            case {"series": _}:
                form = validate(schema.SeriesForm, given)
                return SeriesValue(self.files, form, dimension, self.span)
            case {"monthly": _}:
                return self._monthly(validate(schema.MonthlyForm, given), dimension)
            case {"file": _}:
                return self._map(validate(schema.MapForm, given), dimension)
            case {"column": _}:
                column = validate(schema.ColumnForm, given)
                return Attribute(column, Conversion(self.files.units(), column.unit, dimension))
        raise InputError(
            f"{given!r} is not a value. Give a number, a quantity, a raster, a formula, "
            "or a table with one of the keys file, column, series, gauges and monthly."
        )

    def _text(self, text: str, dimension: Dimension | None, scope: Scope) -> Value:
        """A raster's name, a formula or a quantity. A text that could be either is a formula."""
        found = self.files.find(text) if text.strip() and text not in scope else None
        if text.strip().lower().endswith(_FILE_SUFFIXES) or (found and found.is_file()):
            return self._map(schema.MapForm(file=text), dimension)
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
        return _evaluate(expression, dimension, scope)

    def _gauged(self, form: schema.GaugeForm, dimension: Dimension | None) -> Value:
        from valleyflow.case.values.gauges import GaugedValue

        by_name = form.model_copy(update={"key": form.key or "name"})
        gauges, series, course = gather_all(
            lambda: self.files.features(form.gauges).require(POINT),
            partial(SeriesValue, self.files, by_name, dimension, self.span),
            lambda: None if form.along is None else self.files.features(form.along).require(LINE),
        )
        return GaugedValue(gauges, series, course)

    def _monthly(self, form: schema.MonthlyForm, dimension: Dimension | None) -> Value:
        conversion = Conversion(self.files.units(), form.unit, dimension)
        values = [conversion.number(np.nan if month == "" else month) for month in form.monthly]
        units = [m if isinstance(m, str) else f"0 {form.unit or '-'}" for m in form.monthly]
        per_month = [parse_unit((split_quantity(u) or (0, "-"))[1]).per_month for u in units]
        return Uniform(Monthly(np.array(values), np.array(per_month)))

    def _raster(self, form: schema.MapForm, conversion: Conversion) -> Value:
        raster, factor = gather_all(partial(self.files.raster, form), conversion.factor)
        if form.unit is None:
            # A raster often keeps the unit of the one that it was worked out from.
            with suppress(InputError):
                factor = (own := replace(conversion, unit=raster.unit)).factor()
                conversion = own
            if not np.isclose(factor, 1):
                self.files.warn(
                    f"{form.file} says that it is in {raster.unit}, and is converted. "
                    "If that is wrong, give its unit."
                )
        fill = conversion.fill(form.filling, [NEAREST])
        return RasterValue(raster, self.files.frame(), factor, fill, self.files.warn)

    def _map(self, form: schema.MapForm, dimension: Dimension | None) -> Value:
        conversion = Conversion(self.files.units(), form.unit, dimension)
        if form.column is None and form.file.strip().lower().endswith((".nc", ".nc4")):
            from valleyflow.case.values.grids import GridValue

            return GridValue(self.files, form, conversion, self.span)
        if form.column is None:
            return self._raster(form, conversion)
        features = self.files.features(form)
        conversion = conversion.for_column(features.table, form.column)
        values = features.table.numbers(form.column) * conversion.factor()
        fill = conversion.fill(form.filling, [NEAREST])
        if features.dimension == LINE:
            raise InputError(f"{form.file} holds lines. Give polygons for zones, or points.")
        known = np.flatnonzero(~np.isnan(values))
        if not len(known):
            raise InputError(f"{form.file}: the column '{form.column}' is empty. Fill it in.")
        if features.dimension == POLYGON:
            if fill == NEAREST:
                features, values = features.take(known), values[known]
            return ZoneValue(features, form.column, values, fill)
        if len(known) < len(values):
            blanks = len(values) - len(known)
            self.files.warn(f"{form.file}: {blanks} points with no '{form.column}' are not used.")
        far = f"{form.file}: all its points are far from where they are used. Check their CRS."
        points, owner = shapely.get_coordinates(features.geometry[known], return_index=True)
        return PointValue(
            points, values[known][owner], form.method, fill, partial(self.files.warn, far)
        )


def _is_quantity(text: str) -> bool:
    """Whether a text that is no formula was meant as a quantity, though its unit may be wrong."""
    parts = split_quantity(text)
    if parts is None:
        return False
    if parts[1][0].isalpha():
        return True
    try:
        parse_unit(parts[1])
    except InputError:
        return False
    return True


def _evaluate(expression: Expression, dimension: Dimension | None, scope: Scope) -> Value:
    """The terms of a sum must have its dimension. Plain numbers leave that of a product open."""
    if isinstance(expression, Call):
        wanted = dimension if expression.function in LIKE_TERMS else None
        parts = (partial(_evaluate, part, wanted, scope) for part in expression.arguments)
        return Combined(expression.function, *gather_all(*parts))
    return scope[expression](dimension) if isinstance(expression, str) else constant(expression)
