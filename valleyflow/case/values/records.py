"""Values that come from the columns of tables: features' attributes, time series and ratings."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.maps import ColumnForm
from valleyflow.case.keys.series import SeriesForm
from valleyflow.case.values.conversion import UnitConversion
from valleyflow.case.values.fields import Field, Static
from valleyflow.case.values.maps import Smooth
from valleyflow.case.values.series import FILL_METHODS, Timeline, row_end_times
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import Span, iso
from valleyflow.common.errors import InputError, gather, suggest
from valleyflow.common.units import FLOW, LENGTH, Dimension, Units, parse_unit
from valleyflow.readers.agencies import UNSTATED
from valleyflow.readers.tables import Table
from valleyflow.readers.text import canonical


def column_in_case_units(
    units: Units, table: Table, column: str, dimension: Dimension | None
) -> Floats:
    """Return the numbers of a column in the case's units, with NaN for blanks.

    A unit that the case gives for the whole file applies to the columns of its dimension, and to
    those of an agency's download whose unit is unknown.
    """
    unit = table.given_unit
    applies = unit and (parse_unit(unit).dimension == dimension or table.unit(column) == UNSTATED)
    conversion = UnitConversion(units, unit if applies else None, dimension)
    conversion = conversion.for_column(table, column)
    return table.numbers(column) * conversion.factor()


def read_rating(units: Units, table: Table, name: str, column: str) -> tuple[Floats, Floats]:
    """Return the rising flows of a rating table and the levels in `column`, in the case's units.

    If the table has a column of names, only the rows for `name` are used.
    """
    if table.has("name"):
        names = table.labels("name")
        table = table.take(np.flatnonzero([canonical(other) == canonical(name) for other in names]))
        if not len(table):
            raise InputError(f"{table.name} has no rows for '{name}'. {suggest(name, names)}")
    flow = column_in_case_units(units, table, "flow", FLOW)
    level = column_in_case_units(units, table, column, LENGTH)
    good = np.r_[len(flow) > 1, np.diff(flow) > 0] & ~np.isnan(flow + level)
    if not good.all():
        raise InputError(
            f"{table.place(int(np.argmin(good)))}: a rating needs two or more full rows, "
            "with flow rising from each to the next. Correct it."
        )
    return flow, level


@dataclass(eq=False)
class AttributeValue(Smooth):
    """A value given as `{ column = "..." }`: an attribute of the feature that a site belongs to."""

    form: ColumnForm
    conversion: UnitConversion

    def at(self, sites: Sites) -> Field:
        """Return the attribute of each site's feature, or the default where that is blank."""
        column = self.form.column
        features, feature = sites.owning_features(column)
        conversion = self.conversion.for_column(features.table, column)
        values = features.table.numbers(column) * conversion.factor()
        if self.form.filling is not None:
            values[np.isnan(values)] = conversion.number(self.form.filling)

        def why_blank(site: int) -> str:
            cell = features.table.place(feature[site], column)
            return f"{cell} is blank. Fill it in, or add a default."

        return Static(values[feature], why_blank)


class SeriesValue(Smooth):
    """A value given as `{ series = "..." }`: a table of dates and numbers.

    With `column` alone, all sites follow that column. With `key` alone, each feature follows the
    column that its attribute `key` names. With both, the table is in long form, and each feature
    follows `column` in the rows that have its name. With `rating`, the numbers are flows, which
    the rating table turns into levels.
    """

    def __init__(
        self, files: CaseFiles, form: SeriesForm, dimension: Dimension | None, span: Span
    ) -> None:
        if form.column is None and form.key is None:
            raise InputError(
                'give either column = "...", or key = "..." to pick each feature\'s own column.'
            )
        self.form = form
        self.table = files.table({"file": form.series, "sheet": form.sheet, "where": form.where})
        if form.column and form.key:
            self.table = _long_to_wide(self.table, form.column)
        self.rating = None if form.rating is None else files.table(form.rating)
        column_dimension = FLOW if self.rating else dimension
        self.conversion = UnitConversion(files.units(), form.unit, column_dimension)
        self.timeline = Timeline.from_table(self.table, span, filled=form.fill is not None)
        self._warn = files.warn
        self._uniform_field: Field | None = None
        if form.key is None and form.column:
            self._uniform_field = self._field([form.column], np.zeros(1, int))

    def at(self, sites: Sites) -> Field:
        """Return the series that each site follows."""
        if self._uniform_field is not None:
            return self._uniform_field
        assert self.form.key is not None
        features, feature = sites.owning_features(self.form.key)
        column_of, names = pd.factorize(features.table.labels(self.form.key)[feature])
        return self._field(list(names), column_of)

    def _field(self, names: list[str], column_of: Integers) -> Field:
        """Return the field in which site i follows the column called `names[column_of[i]]`."""
        columns = gather({name: partial(self._column_or_average, name) for name in names}).values()
        values, conversions = zip(*columns, strict=True)
        per_month = [conversion.per_month for conversion in conversions]
        timeline = self.timeline
        month_factor = np.ones(1)
        if any(per_month):
            timeline, month_factor = timeline.split_at_months()
        fills = [conversion.fill(self.form.fill, FILL_METHODS) for conversion in conversions]
        for warning in self.timeline.warnings(per_month[0], fills[0]):
            self._warn(warning)
        field = timeline.field(names, np.column_stack(values), column_of, fills)
        rows = field.rows * np.where(per_month, month_factor[:, None], 1)
        if self.rating is not None:
            rows = np.column_stack([self._levels(name, rows[:, i]) for i, name in enumerate(names)])
        return replace(field, rows=rows)

    def _column_or_average(self, name: str) -> tuple[Floats, UnitConversion]:
        """Return a column, or the mean of the columns that `averages` lists under its name."""
        averages = {canonical(key): columns for key, columns in self.form.averages.items()}
        columns = averages.get(canonical(name), [name])
        values, conversions = zip(*map(self._column, columns), strict=True)
        return np.mean(values, axis=0), conversions[0]

    def _column(self, name: str) -> tuple[Floats, UnitConversion]:
        """Return a column in the case's units, and the conversion that was applied to it."""
        conversion = self.conversion.for_column(self.table, name)
        values = self.table.numbers(name)
        values = np.where(values == self.form.missing, np.nan, values)
        return values * conversion.factor(), conversion

    def _levels(self, name: str, flows: Floats) -> Floats:
        """Turn flows into levels by the rating table, which is extended at its last slope."""
        assert self.rating is not None
        column = "depth" if self.rating.has("depth") else "stage"
        flow, level = read_rating(self.conversion.units, self.rating, name, column)
        slope = (level[-1] - level[-2]) / (flow[-1] - flow[-2])
        return np.interp(flows, flow, level) + slope * np.maximum(flows - flow[-1], 0)


def _long_to_wide(table: Table, column: str) -> Table:
    """Turn a table with a row for each name and date into one with a column for each name.

    Each name's rows hold for as long as they would if that name had the table to itself.
    """
    unit = table.unit(column)
    times = table.times()
    rows = pd.DataFrame(
        {"date": times, "name": table.labels("name"), "value": table.numbers(column)}
    )
    repeated = rows.duplicated(["date", "name"]).to_numpy()
    if repeated.any():
        place = table.place(int(np.argmax(repeated)))
        raise InputError(f"{place} repeats a name and date. Keep one.")
    by_name = dict(iter(rows.sort_values("date").groupby("name")))
    ends = {name: row_end_times(series["date"].to_numpy()) for name, series in by_name.items()}
    given_dates, first_row = np.unique(times, return_index=True)
    # A date is added wherever one name's row ends before the table's would.
    extra_dates = np.setdiff1d(np.concatenate(list(ends.values())), row_end_times(given_dates))
    dates = np.union1d(given_dates, extra_dates[extra_dates < given_dates[-1]])
    wide = {}
    for name, series in by_name.items():
        row = np.searchsorted(series["date"], dates, "right") - 1
        holds = (row >= 0) & (dates < ends[name][row])
        wide[f"{name} [{unit or ''}]"] = np.where(holds, series["value"].to_numpy()[row], np.nan)
    # Messages refer to the rows of the user's file.
    row_numbers = table.cells.index[first_row[np.searchsorted(given_dates, dates, "right") - 1]]
    return replace(table, cells=pd.DataFrame(wide | {"date": list(map(iso, dates))}, row_numbers))
