"""A table of time series, wide or long, read as numbers for each name and interval of time."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.series import SeriesForm
from valleyflow.case.values.conversion import UnitConversion
from valleyflow.case.values.dated_rows import DatedRows
from valleyflow.case.values.evidence import Meaning
from valleyflow.case.values.fields import Stepwise
from valleyflow.case.values.intervals import TableIntervals
from valleyflow.case.values.series import FILL_METHODS, Timeline, explain_blank
from valleyflow.case.values.spacing import is_regular, row_end_times
from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.calendar import STEADY_SPAN, Span, month_count, month_start
from valleyflow.common.errors import InputError, gather, quoted_list, suggest
from valleyflow.common.units import DAY, FLOW, Dimension
from valleyflow.readers.dates import END_COLUMNS, START_COLUMNS
from valleyflow.readers.series_rows import series_rows
from valleyflow.readers.text import canonical

FIRST = "first"
# Columns of a wide table that are not the flows of some feature.
_NOT_NAMES = {*START_COLUMNS, *END_COLUMNS, "", "year", "water_year", "wy", "day", "days"}
_NOT_NAMES |= {"total", "sum", "all", "id", "index", "period", "stress_period"}


@dataclass(frozen=True)
class Kind:
    """What a series measures. `rate` is its dimension if it is water per time, and else None.

    One that `stops` is zero before its first row, and after a row's own end.
    """

    rate: Dimension | None
    stops: bool


@dataclass(frozen=True)
class _Column:
    """One name's `values` for each row of the table, in the case's units, and its `series`.

    `listed` is false for the empty cells of a wide table, which a long one would not have as rows.
    """

    series: str
    values: Floats
    listed: Booleans
    conversion: UnitConversion


class SeriesTable:
    """The table that a series `form` names, for a run over a `span`.

    A wide table has a column for each name, and a long one has rows for each name.
    """

    def __init__(
        self, files: CaseFiles, form: SeriesForm, conversion: UnitConversion, span: Span
    ) -> None:
        self.table = files.table({"file": form.series, "sheet": form.sheet, "where": form.where})
        self.table = series_rows(self.table, form.column, form.missing)
        self._form = form
        self._conversion = conversion
        self._span = span
        self._is_long = bool(form.column and form.key)
        self._averages = {canonical(name): parts for name, parts in form.averages.items()}
        self._columns: dict[str, _Column] = {}
        self._long_timings: dict[Kind, tuple[TableIntervals, Timeline]] = {}
        names = None
        if self._is_long:
            has_key = not self.table.has("name") and self.table.has(str(form.key))
            names = self.table.labels(str(form.key) if has_key else "name")
            self._column(str(form.column))
        self._dated = DatedRows.read(self.table, names, [form.column or ""])

    def find_all(self, names: Iterable[str]) -> set[str]:
        """Return the table's own spelling of those names that it has, or of what they average."""
        found = (self._find(part) for name in names for part in self._parts(name))
        return {name for name in found if name is not None}

    def names_behind(self, column: str) -> set[str]:
        """Return the names that a value without a key uses: its columns', and any of its rows."""
        of_rows = self.table.labels("name") if self.table.has("name") else ()
        return self.find_all([column]) | set(of_rows)

    def conversion_of(self, name: str) -> UnitConversion:
        """Return the conversion of a name's numbers, which the table must have."""
        return self._series(self._parts(name)[0]).conversion

    def measures(self, names: list[str]) -> Dimension | None:
        """Return the dimension of the first of these series that the table has, if it is known."""
        first = next((name for name in names if self._has(name)), None)
        return (self._conversion if first is None else self.conversion_of(first)).measures

    def flowing_besides(self, used: set[str]) -> list[str]:
        """Return the names, other than those `used`, that have a flow which is not zero."""
        if self._is_long:
            others = [name for name in self._dated.series if name not in used]
            rows = self._dated.series
            return [name for name in others if self._flows(self._series(name), rows[name])]
        has_units = any(map(self.table.unit, used))
        flowing = []
        for name in self.table.columns:
            if name not in used and canonical(name) not in _NOT_NAMES:
                with suppress(InputError):  # It holds notes, or numbers of another dimension.
                    is_alike = bool(self.table.unit(name)) == has_units
                    if is_alike and self._flows(self._series(name), self._dated.series[""]):
                        flowing.append(name)
        return flowing

    def read(
        self, names: list[str], kind: Kind, listed: Collection[str] = ()
    ) -> tuple[Stepwise, list[str]]:
        """Return the field with a place for each name, and warnings of how the table was read.

        `listed` are the map's names that the table has. If there are any, a flow with a fill may
        lack others altogether.
        """
        absent = self._absent(names, kind) if listed else {}
        wanted = [part for name in names if name not in absent for part in self._parts(name)]
        columns = gather({part: partial(self._series, part) for part in wanted or [min(listed)]})
        intervals, timeline = self._timing(list(columns.values()), kind)
        warnings = intervals.remarks(list(dict.fromkeys(each.series for each in columns.values())))
        warnings += self._mid_month_warnings(intervals, next(iter(columns.values())))
        month_factor = np.ones(1)
        if any(column.conversion.per_month for column in columns.values()):
            timeline, month_factor = timeline.split_at_months()
        numbers = np.empty((len(timeline.row), len(names)))
        late = []
        for place, name in enumerate(names):
            parts = list(columns.values())[:1]
            if name in absent:
                numbers[:, place] = parts[0].conversion.number(absent[name])
            else:
                parts = [columns[part] for part in self._parts(name)]
                numbers[:, place], is_late = self._numbers(parts, intervals, timeline, kind)
                late += [name] * is_late
            numbers[:, place] *= month_factor if parts[0].conversion.per_month else 1

        def why_blank(interval: int, place: int) -> str:
            column = columns[self._parts(names[place])[0]]
            row = intervals.by_name[column.series].row_at(timeline.edges[[interval]])[0]
            name = self._form.column if self._is_long and row >= 0 else names[place]
            return explain_blank(self.table, row, str(name))

        field = Stepwise(timeline.edges, numbers, np.arange(len(names)), why_blank)
        return field, warnings + self._warnings_of_no_rows(late, absent)

    def _numbers(
        self, parts: list[_Column], intervals: TableIntervals, timeline: Timeline, kind: Kind
    ) -> tuple[Floats, bool]:
        """Return the mean of some columns in each interval, and whether it was made zero at first.

        Blanks and gaps are filled as the case says.
        """
        conversion = parts[0].conversion
        rows = [intervals.by_name[part.series].row_at(timeline.edges[:-1]) for part in parts]
        pairs = list(zip(parts, rows, strict=True))
        given = np.mean(
            [np.where(row < 0, np.nan, part.values[row]) for part, row in pairs], axis=0
        )
        listed = np.any([(row >= 0) & part.listed[row] for part, row in pairs], axis=0)
        fill = conversion.fill(self._form.fill, FILL_METHODS)
        numbers = timeline.filled(given, fill).copy()
        early = ~np.maximum.accumulate(listed)
        before = conversion.fill(self._form.before, [FIRST], "before")
        stops = kind.stops and not isinstance(fill, float)
        is_late = False
        if stops and intervals.has_own_ends:
            numbers[np.max(rows, axis=0) < 0] = 0
        if before == FIRST:
            numbers[early] = timeline.filled(given, "previous")[early]
        elif before is not None:
            numbers[early] = before
        elif stops and (fill is not None or self._is_long):
            in_run = (timeline.edges[1:] > self._span[0]) & (timeline.edges[:-1] < self._span[1])
            is_late = bool((numbers[early & in_run] != 0).any())
            numbers[early] = 0
        return numbers, is_late

    def _timing(self, columns: list[_Column], kind: Kind) -> tuple[TableIntervals, Timeline]:
        """Return the intervals of the table's series, and the timeline that they share."""
        if kind in self._long_timings:
            return self._long_timings[kind]
        conversion = columns[0].conversion
        fill = conversion.fill(self._form.fill, FILL_METHODS)
        meaning = Meaning(self._form, kind.rate, conversion.total_per, fill)
        values = np.column_stack([each.values for each in columns[: 1 if self._is_long else None]])
        intervals = TableIntervals(self._dated, values, meaning, self._span)
        if not self._is_long:
            intervals.remarks([""])  # A doubt about the dates comes before their coverage.
        series = intervals.by_name.values()
        timeline = Timeline.from_intervals(self.table, series, fill == "linear")
        dates = np.unique(self._dated.times)
        if fill is None and not (kind.stops and intervals.has_own_ends):
            # Between the records of a long table's names there are blanks, which may mean dry.
            gaps_too = not self._is_long or is_regular(dates)
            timeline.require_cover(self._span, self._form.before is not None, gaps_too)
        if self._is_long and intervals.is_plain and self._span == STEADY_SPAN:
            timeline = _ending_with_last_rows(timeline, dates[-1])
        timing = intervals, timeline.extended_to(self._span)
        if self._is_long:
            self._long_timings[kind] = timing
        return timing

    def _absent(self, names: list[str], kind: Kind) -> dict[str, float | str]:
        """Return the flow of each name that the table lacks, if the case says what it is."""
        form = self._form
        options = [form.before, form.fill]
        if form.fill == "previous" and kind.rate == FLOW and form.before is None:
            options.append(0.0)
        flows = [each for each in options if each not in (None, FIRST, *FILL_METHODS)]
        if not kind.stops or not flows or flows[0] is None:
            return {}
        lacking = (name for name in names if canonical(name) not in self._averages)
        return {name: flows[0] for name in lacking if self._find(name) is None}

    def _warnings_of_no_rows(self, late: list[str], absent: dict[str, float | str]) -> list[str]:
        warnings = []
        if late:
            warnings.append(
                f"{self.table.name}: the flow of {quoted_list(late)} starts late, and is taken as "
                'zero before its first row. Confirm that with before = 0, or give before = "first".'
            )
        if absent:
            flow = next(iter(absent.values()))
            warnings.append(
                f"{self.table.name} has nothing for {quoted_list(list(absent))}, whose flow is "
                f"taken as {flow or 'zero'}."
            )
        return warnings

    def _mid_month_warnings(self, intervals: TableIntervals, column: _Column) -> list[str]:
        starts = intervals.by_name[column.series].starts
        if self._form.stamp or intervals.has_own_ends or not column.conversion.per_month:
            return []
        months = month_count(starts)
        monthly = len(starts) > 2 and (np.diff(months) == 1).all()
        if not monthly or (starts < month_start(months) + DAY).any():
            return []
        return [
            f"{self.table.name}: each row holds from its date, so most or half of a month's "
            "total falls in the next. To keep it in its month, date it on the first."
        ]

    def _flows(self, column: _Column, rows: Integers) -> bool:
        """Return whether a series has a number other than zero, by the end of the run."""
        return bool(
            np.nan_to_num(column.values[rows[self._dated.times[rows] <= self._span[1]]]).any()
        )

    def _parts(self, name: str) -> list[str]:
        return self._averages.get(canonical(name), [name])

    def _has(self, name: str) -> bool:
        return all(self._find(part) is not None for part in self._parts(name))

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """The table's names, by themselves and then by their canonical forms."""
        names = list(self._dated.series) if self._is_long else self.table.columns
        return {canonical(name): name for name in names} | {name: name for name in names}

    def _find(self, name: str) -> str | None:
        """Return the table's spelling of a name, or None if it lacks it."""
        found = self._spellings.get(name, self._spellings.get(canonical(name)))
        if found is None and not self._is_long and self.table.has(name):
            return name  # It is an agency's alias, or a header with its unit.
        return found or None

    def _series(self, name: str) -> _Column:
        """Return the numbers of a name, which the table must have."""
        if not self._is_long:
            return self._column(name)
        found = self._find(name)
        if found is None:
            raise InputError(
                f"{self.table.name} has no rows for '{name}'. {suggest(name, self._dated.series)} "
                "If it has no flow, give fill = 0."
            )
        return replace(self._column(str(self._form.column)), series=found)

    def _column(self, header: str) -> _Column:
        if header not in self._columns:
            conversion = self._conversion.for_column(self.table, header)
            values = self.table.numbers(header)
            is_one_record = len(self.table.columns) == 2 and self._form.fill == "linear"
            listed = ~np.isnan(values) | (self._is_long or is_one_record or self.table.has("name"))
            values = np.where(values == self._form.missing, np.nan, values) * conversion.factor()
            self._columns[header] = _Column("", values, listed, conversion)
        return self._columns[header]


def _ending_with_last_rows(timeline: Timeline, last_date: float) -> Timeline:
    """Return a long table's timeline with one interval after its last date, for a steady mean."""
    kept = timeline.edges[timeline.edges <= last_date]
    end = min(row_end_times(kept)[-1], timeline.edges[-1])
    return Timeline(timeline.table, np.r_[kept, end], timeline.row[: len(kept)])
