"""Time series: the interval for which each row holds, gaps, and how they are filled."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from valleyflow.case.values.fields import Stepwise
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import (
    STEADY_SPAN,
    Span,
    add_months,
    iso,
    month_count,
    month_length,
    month_start,
    month_starts,
)
from valleyflow.common.errors import InputError
from valleyflow.common.units import DAY, MONTH
from valleyflow.readers.tables import Table

FILL_METHODS = ("previous", "linear")
_FILL_REMEDY = 'say how to fill: fill = 0, "previous" or "linear"'
_NO_ROW = -1
_MAX_DATES_IN_GAP = 10_000
# What replaces blanks: a number, the name of a method, or None to leave them blank.
Fill = float | str | None


@dataclass(frozen=True)
class Timeline:
    """Consecutive intervals of time, each with the row of a `table` that holds during it.

    Interval i runs from `edges[i]` to `edges[i + 1]`, in seconds since 1970. `row[i]` is its row
    of the table, or -1 in a gap.
    """

    table: Table
    edges: Floats
    row: Integers

    @classmethod
    def from_table(cls, table: Table, span: Span, filled: bool) -> "Timeline":
        """Return the timeline of a table's dates, extended to include the span of the run.

        Unless its gaps are to be `filled`, the table must cover the span without any.
        """
        times = table.times()
        order = np.argsort(times, kind="stable")
        times = times[order]
        repeats = np.flatnonzero(np.diff(times) == 0)
        if len(repeats):
            raise InputError(
                f"{table.place(order[repeats[0] + 1])}: {iso(times[repeats[0]])} appears twice. "
                'Keep one row for each date, or choose one site\'s with where = { name = "..." }.'
            )
        ends = row_end_times(times)
        edges = np.union1d(times, ends)
        if filled:
            edges = np.union1d(edges, _missing_dates(times, ends))
        row = np.full(len(edges) - 1, _NO_ROW)
        row[np.searchsorted(edges, times)] = order
        timeline = cls(table, edges, row)
        if not filled:
            timeline._require_cover(span)
        return timeline._extended_to(span)

    def field(
        self, names: list[str], values: Floats, column_of: Integers, fills: list[Fill]
    ) -> Stepwise:
        """Return the field in which place i follows column `column_of[i]` of `values`.

        `values` has shape (the table's rows, columns). Each column has a name and a fill.
        """
        rows = self.by_interval(values)

        def why_blank(interval: int, column: int) -> str:
            place = self.table.place(self.row[interval], names[column])
            return f"{place} is blank. Fill it in, or {_FILL_REMEDY}."

        columns = [self._filled(column, fill) for column, fill in zip(rows.T, fills, strict=True)]
        return Stepwise(self.edges, np.column_stack(columns), column_of, why_blank)

    def by_interval(self, values: Floats) -> Floats:
        """Turn an array of (the table's rows, columns) into (intervals, columns), NaN in gaps."""
        return np.where((self.row == _NO_ROW)[:, None], np.nan, values[self.row])

    def clipped_to(self, span: Span) -> tuple["Timeline", Integers]:
        """Return the timeline of the intervals that a span touches, and the rows that it needs.

        The new timeline's table has only those rows, and always at least one.
        """
        touched = np.flatnonzero((self.edges[1:] > span[0]) & (self.edges[:-1] < span[1]))
        row = self.row[touched]
        has_row = row != _NO_ROW
        needed = np.unique(row[has_row]) if has_row.any() else np.zeros(1, int)
        renumbered = np.where(has_row, np.searchsorted(needed, row), _NO_ROW)
        edges = self.edges[touched[0] : touched[-1] + 2]
        return Timeline(self.table.take(needed), edges, renumbered), needed

    def split_at_months(self) -> tuple["Timeline", Floats]:
        """Return the timeline cut at the start of each month, and a factor for each interval.

        The factor turns a rate per average month into the rate that gives the same amount in the
        interval's calendar month.
        """
        edges = np.union1d(self.edges, month_starts(self.edges[0], self.edges[-1]))
        row = self.row[np.searchsorted(self.edges, edges[:-1], "right") - 1]
        return Timeline(self.table, edges, row), MONTH / month_length(edges[:-1])

    def warnings(self, per_month: bool, fill: Fill) -> Iterator[str]:
        """Yield a warning if "each row holds until the next" is probably not what was meant."""
        has_row = self.row != _NO_ROW
        starts = self.edges[:-1][has_row]
        lengths = np.diff(self.edges)[has_row]
        monthly = len(starts) > 2 and (np.diff(month_count(starts)) == 1).all()
        if per_month and monthly and (starts >= month_start(month_count(starts)) + DAY).all():
            yield (
                f"{self.table.name}: each row holds from its date, so most or half of a month's "
                "total falls in the next. To keep it in its month, date it on the first."
            )
        if fill == 0 and 0.2 < np.mean(lengths == DAY) < 1:
            yield (
                f"{self.table.name}: the dates are irregular, so each row holds until the next. "
                "If the days between have none, add their rows."
            )

    def _filled(self, column: Floats, fill: Fill) -> Floats:
        if fill is None:
            return column
        values = pd.Series(column, self.edges[:-1])
        if fill == "linear":
            return values.interpolate("index", limit_direction="both").to_numpy()
        if fill == "previous":
            return values.ffill().bfill().to_numpy()
        return values.fillna(fill).to_numpy()

    def _extended_to(self, span: Span) -> "Timeline":
        """Return the timeline with a gap added at either end that falls short of a span."""
        edges = self.edges
        row = self.row
        if span != STEADY_SPAN and span[0] < edges[0]:
            edges = np.r_[span[0], edges]
            row = np.r_[_NO_ROW, row]
        if span != STEADY_SPAN and span[1] > edges[-1]:
            edges = np.r_[edges, span[1]]
            row = np.r_[row, _NO_ROW]
        return Timeline(self.table, edges, row)

    def _require_cover(self, span: Span) -> None:
        """Raise an InputError unless some row holds at every instant of a span."""
        start, end = span
        if span != STEADY_SPAN and (self.edges[0] > start or self.edges[-1] < end):
            raise InputError(
                f"{self.table.name} covers {iso(self.edges[0])} to {iso(self.edges[-1])}, but the "
                f"run goes from {iso(start)} to {iso(end)}. Extend it, or {_FILL_REMEDY}."
            )
        in_run = (self.edges[1:] > start) & (self.edges[:-1] < end)
        gaps = np.flatnonzero((self.row == _NO_ROW) & in_run)
        if len(gaps):
            others = f" (and {len(gaps) - 1} more)" if len(gaps) > 1 else ""
            raise InputError(
                f"{self.table.place(self.row[gaps[0] + 1])} follows a gap from "
                f"{iso(self.edges[gaps[0]])} to {iso(self.edges[gaps[0] + 1])}{others}. "
                f"Add the missing rows, or {_FILL_REMEDY}."
            )


def _missing_dates(times: Floats, ends: Floats) -> Floats:
    """Return the dates that a regular series lacks, so that each can be filled on its own."""
    dates = [np.empty(0)]
    for before_gap in np.flatnonzero(ends[:-1] < times[1:]):
        start = ends[before_gap]
        end = times[before_gap + 1]
        step = start - times[before_gap]
        if step >= 28 * DAY:
            dates.append(month_starts(start, end))
        else:
            dates.append(np.arange(start, end - 1e-3, max(step, (end - start) / _MAX_DATES_IN_GAP)))
    return np.concatenate(dates)


def row_end_times(times: Floats) -> Floats:
    """Return when each row of a series stops holding, given the rows' dates in order.

    A row holds until the next, unless rows are missing from a regular series. A series is regular
    if three intervals in four are the shortest and the rest are multiples of it. The last row holds
    as long as the one before, and a lone row for a day. If all the dates are equally far from the
    start of their months, or from the end, intervals are counted in calendar months.
    """
    if len(times) == 1:
        return times + DAY
    months = month_count(times)
    into_month = times - month_start(months)
    from_month_start = np.ptp(into_month) == 0
    from_month_end = np.ptp(month_length(times) - into_month) == 0
    intervals = np.diff(months if from_month_start or from_month_end else times)
    shortest = intervals.min()
    if np.mean(intervals == shortest) >= 0.75 and not (intervals % shortest).any():
        intervals = np.full_like(intervals, shortest)
    intervals = np.append(intervals, intervals[-1])
    if from_month_start:
        return add_months(times, intervals)
    if from_month_end:
        return times + month_start(months + intervals + 1) - month_start(months + 1)
    return np.round(times + intervals, 6)
