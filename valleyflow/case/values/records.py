"""Values that come from columns: attributes of the feature in hand, and time series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from valleyflow.case import schema
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.fields import Field, Static
from valleyflow.case.values.maps import Smooth
from valleyflow.case.values.series import FILL_METHODS, Timeline, ends_of
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import Span, iso
from valleyflow.common.errors import InputError, gather, suggest
from valleyflow.common.units import FLOW, LENGTH, Dimension, Units, parse_unit, split_quantity
from valleyflow.readers.agencies import UNSTATED
from valleyflow.readers.tables import Table
from valleyflow.readers.text import canonical

_ASK = (
    'the file does not state its unit. Give it beside the file\'s name, as in unit = "ft". '
    'Rain from NOAA may be in "inch/day", "mm/day" or "0.1 mm/day".'
)


@dataclass(frozen=True)
class Conversion:
    """From the unit of some numbers to the units of the case."""

    units: Units
    unit: str | None
    dimension: Dimension | None

    def for_column(self, table: Table, column: str) -> "Conversion":
        """The conversion that also heeds the unit in a column's header."""
        stated = table.unit(column)
        try:
            if stated == UNSTATED and self.unit is None:
                raise InputError(_ASK)
            stated = None if stated == UNSTATED else stated
            result = replace(self, unit=self.unit or stated)
            # "mm" in the header agrees with "mm/day" in the case.
            per_row = stated and self.unit and self.unit.replace(" ", "").startswith(f"{stated}/")
            if (
                stated
                and not per_row
                and not np.isclose(result.factor(), replace(self, unit=stated).factor())
            ):
                raise InputError(f"it is in {stated}, but the case says {self.unit}. Keep one.")
        except InputError as error:
            raise InputError(f"{table.name}, column '{column}': {error}") from None
        return result

    @property
    def per_month(self) -> bool:
        return self.unit is not None and parse_unit(self.unit).per_month

    def factor(self) -> float:
        return self.units.factor(self.unit, self.dimension)

    def number(self, given: float | str) -> float:
        """A plain number is in the same unit as the others; a quantity brings its own."""
        if isinstance(given, str):
            return self.units.quantity(given, self.dimension)
        return given * self.factor()

    def fill(self, given: float | str | None, methods: Sequence[str]) -> float | str | None:
        if given is None or given in methods:
            return given
        if isinstance(given, str) and split_quantity(given) is None:
            raise InputError(f"fill = '{given}' is not a number. {suggest(given, methods)}")
        return self.number(given)


def column_in(units: Units, table: Table, column: str, dimension: Dimension | None) -> Floats:
    """A column in the units of the case."""
    unit = table.given_unit
    fits = unit and (parse_unit(unit).dimension == dimension or table.unit(column) == UNSTATED)
    conversion = Conversion(units, unit if fits else None, dimension).for_column(table, column)
    return table.numbers(column) * conversion.factor()


def read_rating(units: Units, table: Table, name: str, column: str) -> tuple[Floats, Floats]:
    """Flows and their levels: the rows for a name, if the table has names."""
    if table.has("name"):
        names = table.labels("name")
        table = table.take(np.flatnonzero([canonical(n) == canonical(name) for n in names]))
        if not len(table):
            raise InputError(f"{table.name} has no rows for '{name}'. {suggest(name, names)}")
    flow, level = column_in(units, table, "flow", FLOW), column_in(units, table, column, LENGTH)
    rising = np.r_[len(flow) > 1, np.diff(flow) > 0] & ~np.isnan(flow + level)
    if not rising.all():
        raise InputError(
            f"{table.place(int(np.argmin(rising)))}: a rating needs two or more full rows, "
            "with flow rising from each to the next. Correct it."
        )
    return flow, level


@dataclass(eq=False)
class Attribute(Smooth):
    form: schema.ColumnForm
    conversion: Conversion

    def at(self, sites: Sites) -> Field:
        column = self.form.column
        features, feature = sites.owners(column)
        conversion = self.conversion.for_column(features.table, column)
        values = features.table.numbers(column) * conversion.factor()
        if (fill := self.form.filling) is not None:
            values[np.isnan(values)] = conversion.number(fill)
        remedy = "is blank. Fill it in, or add a default."
        return Static(
            values[feature], lambda site: f"{features.table.place(feature[site], column)} {remedy}"
        )


def _by_name(table: Table, column: str) -> Table:
    """A table with rows for several names, as one with a column for each."""
    unit, times = table.unit(column), table.times()
    rows = pd.DataFrame(
        {"date": times, "name": table.labels("name"), "value": table.numbers(column)}
    )
    if (twice := rows.duplicated(["date", "name"]).to_numpy()).any():
        raise InputError(f"{table.place(int(np.argmax(twice)))} repeats a name and date. Keep one.")
    # Each name's rows hold as if it had the table to itself.
    series = dict(iter(rows.sort_values("date").groupby("name")))
    ends = {name: ends_of(own["date"].to_numpy()) for name, own in series.items()}
    given, first = np.unique(times, return_index=True)
    breaks = np.setdiff1d(np.concatenate(list(ends.values())), ends_of(given))
    dates = np.union1d(given, breaks[breaks < given[-1]])
    wide = {}
    for name, own in series.items():
        row = np.searchsorted(own["date"], dates, "right") - 1
        holds = (row >= 0) & (dates < ends[name][row])
        wide[f"{name} [{unit or ''}]"] = np.where(holds, own["value"].to_numpy()[row], np.nan)
    numbers = table.cells.index[first[np.searchsorted(given, dates, "right") - 1]]
    return replace(table, cells=pd.DataFrame(wide | {"date": list(map(iso, dates))}, numbers))


class SeriesValue(Smooth):
    """One column of a series for all sites, or for each feature the column that it names."""

    def __init__(
        self, files: CaseFiles, form: schema.SeriesForm, dimension: Dimension | None, span: Span
    ) -> None:
        if form.column is None and form.key is None:
            raise InputError(
                'give either column = "...", or key = "..." to pick each feature\'s own column.'
            )
        self.form = form
        self.table = files.table({"file": form.series, "sheet": form.sheet, "where": form.where})
        if form.column and form.key:
            self.table = _by_name(self.table, form.column)
        self.rating = None if form.rating is None else files.table(form.rating)
        self.conversion = Conversion(files.units(), form.unit, FLOW if self.rating else dimension)
        self.timeline = Timeline.of(self.table, span, filled=form.fill is not None)
        self._warn = files.warn
        self.common = (
            self._field([form.column], np.zeros(1, int))
            if form.key is None and form.column
            else None
        )

    def at(self, sites: Sites) -> Field:
        if self.common is not None:
            return self.common
        assert self.form.key is not None
        features, feature = sites.owners(self.form.key)
        column_of, names = pd.factorize(features.table.labels(self.form.key)[feature])
        return self._field(list(names), column_of)

    def _field(self, names: list[str], column_of: Integers) -> Field:
        columns = gather({name: partial(self._column, name) for name in names}).values()
        values, conversions = zip(*columns, strict=True)
        timeline, stretch = self.timeline, np.ones(1)
        if any(conversion.per_month for conversion in conversions):
            timeline, stretch = timeline.by_month()
        fills = [conversion.fill(self.form.fill, FILL_METHODS) for conversion in conversions]
        for doubt in self.timeline.doubts(conversions[0].per_month, fills[0]):
            self._warn(doubt)
        field = timeline.field(names, np.column_stack(values), column_of, fills)
        rows = field.rows * np.where([c.per_month for c in conversions], stretch[:, None], 1)
        if self.rating is not None:
            rows = np.column_stack([self._rated(name, rows[:, i]) for i, name in enumerate(names)])
        return replace(field, rows=rows)

    def _column(self, name: str) -> tuple[Floats, Conversion]:
        """A column in the case's units, or the mean of those that its name stands for."""
        members = {canonical(key): of for key, of in self.form.averages.items()}.get(
            canonical(name)
        )
        values, conversions = zip(*map(self._one_column, members or [name]), strict=True)
        return np.mean(values, axis=0), conversions[0]

    def _one_column(self, name: str) -> tuple[Floats, Conversion]:
        conversion = self.conversion.for_column(self.table, name)
        values = self.table.numbers(name)
        values = np.where(values == self.form.missing, np.nan, values)
        return values * conversion.factor(), conversion

    def _rated(self, name: str, flows: Floats) -> Floats:
        """Flows turned into levels by the rating table, which is extended by its last slope."""
        assert self.rating is not None
        column = "depth" if self.rating.has("depth") else "stage"
        flow, level = read_rating(self.conversion.units, self.rating, name, column)
        slope = (level[-1] - level[-2]) / (flow[-1] - flow[-2])
        return np.interp(flows, flow, level) + slope * np.maximum(flows - flow[-1], 0)
