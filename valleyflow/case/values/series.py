"""Time series: the interval for which each row holds, gaps, and how they are filled."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from valleyflow.case.values.fields import Stepwise
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import (
    ALWAYS,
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
_NO_ROW, _MOST_MISSING = -1, 10_000
Fill = float | str | None


@dataclass(frozen=True)
class Timeline:
    """Consecutive intervals, each with the row of a table that holds in it, or none."""

    table: Table
    edges: Floats
    row: Integers

    @classmethod
    def of(cls, table: Table, span: Span, filled: bool) -> "Timeline":
        """The intervals of a table's rows. Unless they are `filled`, they must cover the span."""
        times = table.times()
        order = np.argsort(times, kind="stable")
        times = times[order]
        if len(twice := np.flatnonzero(np.diff(times) == 0)):
            raise InputError(
                f"{table.place(order[twice[0] + 1])}: {iso(times[twice[0]])} appears twice. "
                'Keep one row for each date, or choose one site\'s with where = { name = "..." }.'
            )
        edges = np.union1d(times, ends := ends_of(times))
        if filled:
            edges = np.union1d(edges, _missing_dates(times, ends))
        row = np.full(len(edges) - 1, _NO_ROW)
        row[np.searchsorted(edges, times)] = order
        timeline = cls(table, edges, row)
        if not filled:
            timeline._require_cover(span)
        return timeline._extended(span)

    def field(
        self, names: list[str], values: Floats, column_of: Integers, fills: list[Fill]
    ) -> Stepwise:
        """The field that follows columns of `values`, which has the table's rows."""
        rows = np.where((self.row == _NO_ROW)[:, None], np.nan, values[self.row])

        def why_blank(interval: int, column: int) -> str:
            place = self.table.place(self.row[interval], names[column])
            return f"{place} is blank. Fill it in, or {_FILL_REMEDY}."

        columns = [self._filled(column, fill) for column, fill in zip(rows.T, fills, strict=True)]
        return Stepwise(self.edges, np.column_stack(columns), column_of, why_blank)

    def within(self, span: Span) -> tuple["Timeline", Integers]:
        """Only the intervals that a span touches, with their rows renumbered, and those rows."""
        kept = np.flatnonzero((self.edges[1:] > span[0]) & (self.edges[:-1] < span[1]))
        row = self.row[kept]
        needed = np.unique(row[row != _NO_ROW]) if (row != _NO_ROW).any() else np.zeros(1, int)
        row = np.where(row == _NO_ROW, _NO_ROW, np.searchsorted(needed, row))
        return Timeline(self.table.take(needed), self.edges[kept[0] : kept[-1] + 2], row), needed

    def by_month(self) -> tuple["Timeline", Floats]:
        """The same rows cut at months, and the factor that makes a month's amount a rate."""
        edges = np.union1d(self.edges, month_starts(self.edges[0], self.edges[-1]))
        row = self.row[np.searchsorted(self.edges, edges[:-1], "right") - 1]
        return Timeline(self.table, edges, row), MONTH / month_length(edges[:-1])

    def doubts(self, per_month: bool, fill: Fill) -> Iterator[str]:
        """Where "each row holds until the next" is probably not what was meant."""
        starts, lengths = self.edges[:-1][self.row >= 0], np.diff(self.edges)[self.row >= 0]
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
        return (values.ffill().bfill() if fill == "previous" else values.fillna(fill)).to_numpy()

    def _extended(self, span: Span) -> "Timeline":
        edges, row = self.edges, self.row
        if span != ALWAYS and span[0] < edges[0]:
            edges, row = np.r_[span[0], edges], np.r_[_NO_ROW, row]
        if span != ALWAYS and span[1] > edges[-1]:
            edges, row = np.r_[edges, span[1]], np.r_[row, _NO_ROW]
        return Timeline(self.table, edges, row)

    def _require_cover(self, span: Span) -> None:
        start, end = span
        if span != ALWAYS and (self.edges[0] > start or self.edges[-1] < end):
            raise InputError(
                f"{self.table.name} covers {iso(self.edges[0])} to {iso(self.edges[-1])}, but the "
                f"run goes from {iso(start)} to {iso(end)}. Extend it, or {_FILL_REMEDY}."
            )
        in_run = (self.edges[1:] > start) & (self.edges[:-1] < end)
        if len(gaps := np.flatnonzero((self.row == _NO_ROW) & in_run)):
            others = f" (and {len(gaps) - 1} more)" if len(gaps) > 1 else ""
            raise InputError(
                f"{self.table.place(self.row[gaps[0] + 1])} follows a gap from "
                f"{iso(self.edges[gaps[0]])} to {iso(self.edges[gaps[0] + 1])}{others}. "
                f"Add the missing rows, or {_FILL_REMEDY}."
            )


def _missing_dates(times: Floats, ends: Floats) -> Floats:
    """Those of the rows that a regular series lacks, so that each can be filled on its own."""
    dates = [np.empty(0)]
    for gap in np.flatnonzero(ends[:-1] < times[1:]):
        start, end, step = ends[gap], times[gap + 1], ends[gap] - times[gap]
        if step >= 28 * DAY:
            dates.append(month_starts(start, end))
        else:
            dates.append(np.arange(start, end - 1e-3, max(step, (end - start) / _MOST_MISSING)))
    return np.concatenate(dates)


def ends_of(times: Floats) -> Floats:
    """When each row stops holding: at the next, unless rows are missing from a regular series.

    A series is regular if three intervals in four are alike and the rest are multiples of them.
    """
    if len(times) == 1:
        return times + DAY
    months = month_count(times)
    into_month = times - month_start(months)
    by_month = np.ptp(into_month) == 0 or np.ptp(month_length(times) - into_month) == 0
    intervals = np.diff(months if by_month else times)
    shortest = intervals.min()
    if np.mean(intervals == shortest) >= 0.75 and not (intervals % shortest).any():
        intervals = np.full_like(intervals, shortest)
    intervals = np.append(intervals, intervals[-1])
    if not by_month:
        return np.round(times + intervals, 6)
    if np.ptp(into_month) == 0:
        return add_months(times, intervals)
    return times + month_start(months + intervals + 1) - month_start(months + 1)
