"""Values that come from the columns of tables: features' attributes, time series and ratings."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.maps import ColumnForm
from valleyflow.case.keys.series import SeriesForm
from valleyflow.case.values.conversion import UnitConversion
from valleyflow.case.values.fields import Field, Static, Stepwise
from valleyflow.case.values.maps import Smooth
from valleyflow.case.values.series_table import Kind, SeriesTable
from valleyflow.case.values.sites import Sites
from valleyflow.case.values.unclaimed import claim, names_on_map
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import STEADY_SPAN, Span
from valleyflow.common.errors import InputError, once, quoted_list, suggest
from valleyflow.common.units import FLOW, LENGTH, Dimension, Units, parse_unit
from valleyflow.readers.agencies import UNSTATED
from valleyflow.readers.features import Features
from valleyflow.readers.tables import Table
from valleyflow.readers.text import canonical

# Keys with the dimension of a flow that are properties, and rates that never simply stop.
_PROPERTIES = ("conductance", "per_capita")
_CONTINUING_RATES = ("reference_et",)


def column_in_case_units(
    units: Units, table: Table, column: str, dimension: Dimension | None
) -> Floats:
    """Return the numbers of a column in the case's units, with NaN for blanks."""
    conversion = column_conversion(units, table, column, dimension)
    return table.numbers(column) * conversion.factor()


def column_conversion(
    units: Units, table: Table, column: str, dimension: Dimension | None
) -> UnitConversion:
    """Return the conversion of a column to the case's units.

    A unit that the case gives for the whole file applies to the columns of its dimension, and to
    those of an agency's download whose unit is unknown.
    """
    unit = table.given_unit
    applies = unit and (parse_unit(unit).dimension == dimension or table.unit(column) == UNSTATED)
    return UnitConversion(units, unit if applies else None, dimension).for_column(table, column)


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
    the rating table turns into levels. `key`, the value's dotted key in the case, tells a flow from
    other things of its dimension.
    """

    def __init__(
        self,
        files: CaseFiles,
        form: SeriesForm,
        dimension: Dimension | None,
        span: Span,
        key: str = "",
    ) -> None:
        if form.column is None and form.key is None:
            raise InputError(
                'give either column = "...", or key = "..." to pick each feature\'s own column.'
            )
        self.files = files
        self.form = form
        self.span = span
        self.key = key
        self.rating = None if form.rating is None else files.table(form.rating)
        conversion = UnitConversion(files.units(), form.unit, FLOW if self.rating else dimension)
        self.series = SeriesTable(files, form, conversion, span)
        self._uniform = once(lambda: self._field([str(form.column)]))
        if form.key is None and form.column:
            claim(files, (form.series, form.sheet), self.series.names_behind(form.column), {})
            if self.series.conversion_of(form.column).measures is not None:
                self._uniform()

    def at(self, sites: Sites) -> Field:
        """Return the series that each site follows."""
        if self.form.key is None:
            self._refuse_rows_of_several_features(sites.features)
            return self._uniform()
        features, feature = sites.owning_features(self.form.key)
        column_of, names = pd.factorize(features.table.labels(self.form.key)[feature])
        on_map = names_on_map(self.files, features, self.form.key)
        used = self.series.find_all(on_map)
        field = self._field(list(names), used)
        flowing = self.series.flowing_besides(used) if self._is_water_owed(used) else []
        table = self.form.series, self.form.sheet
        claim(self.files, table, used, dict.fromkeys(flowing, features.table.name))
        return replace(field, column_of=column_of)

    def _field(self, names: list[str], listed: Collection[str] = ()) -> Stepwise:
        """Return the field with a place for each name, and warn of how the table was read."""
        measures = self.series.measures([*names, *sorted(listed)])
        field, warnings = self.series.read(names, self._kind(measures), listed)
        if measures is None:
            self._require_same_as_flow(names, field)
        for warning in warnings:
            self.files.warn(warning)
        if self.rating is None:
            return field
        levels = [self._levels(name, field.rows[:, i]) for i, name in enumerate(names)]
        return replace(field, rows=np.column_stack(levels))

    def _kind(self, measures: Dimension | None) -> Kind:
        name = self.key.rpartition(".")[2]
        if measures is None or measures.time != -1 or measures.length <= 0 or name in _PROPERTIES:
            return Kind(None, stops=False)
        return Kind(measures, stops=self.rating is None and name not in _CONTINUING_RATES)

    def _is_water_owed(self, names: set[str]) -> bool:
        """Return whether all of the table should enter the model, unlike one of rain gauges."""
        kind = self._kind(self.series.measures(sorted(names)))
        is_flux = self.key.startswith("boundary.") and self.key.endswith(".rate")
        return kind.stops and (kind.rate == FLOW or is_flux)

    def _require_same_as_flow(self, names: list[str], as_level: Stepwise) -> None:
        """Refuse numbers of no known dimension, if it matters whether they are flows or levels."""
        as_flow, _ = self.series.read(names, Kind(FLOW, stops=True))
        edges = np.union1d(as_flow.edges, as_level.edges)
        times = edges[:-1] if self.span == STEADY_SPAN else edges[edges < self.span[1]]
        times = times.clip(min=self.span[0])
        if not np.array_equal(as_flow.at(times), as_level.at(times), equal_nan=True):
            raise InputError(
                f"the dates of {self.series.table.name} mean one thing for a flow and another for "
                "a level, and the formula does not show which this is. Give its unit, such as "
                'unit = "m3/day" or "m", or unit = "-" for a factor.'
            )

    def _refuse_rows_of_several_features(self, features: Features | None) -> None:
        """Without a key, each feature would take the rows of all the others too."""
        table = self.series.table
        if features is None or not (table.has("name") and features.table.has("name")):
            return
        named = sorted(set(table.labels("name")) & set(features.table.labels("name")) - {""})
        if len(named) > 1:
            raise InputError(
                f"{table.name} has rows for {quoted_list(named)}, but every feature would follow "
                'all of them. Give key = "name", or choose one\'s rows with where.'
            )

    def _levels(self, name: str, flows: Floats) -> Floats:
        """Turn flows into levels by the rating table, which is extended at its last slope."""
        assert self.rating is not None
        column = "depth" if self.rating.has("depth") else "stage"
        flow, level = read_rating(self.files.units(), self.rating, name, column)
        slope = (level[-1] - level[-2]) / (flow[-1] - flow[-2])
        return np.interp(flows, flow, level) + slope * np.maximum(flows - flow[-1], 0)
