"""Time series as consecutive intervals: their gaps, and how those are filled."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from valleyflow.case.values.fields import Stepwise
from valleyflow.case.values.intervals import Intervals
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import STEADY_SPAN, Span, iso, month_length, month_starts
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
    def from_intervals(
        cls, table: Table, series: Collection[Intervals], filled: bool
    ) -> "Timeline":
        """Return the timeline that is cut wherever a row of any series starts or ends.

        Each interval gets a row of one of the series. Gaps to be `filled` are cut into rows.
        """
        cuts = [np.r_[each.starts, each.ends] for each in series]
        if filled:
            cuts += [_missing_dates(each.starts, each.ends) for each in series]
        edges = np.unique(np.concatenate(cuts))
        row = np.full(len(edges) - 1, _NO_ROW)
        for each in series:
            row = np.maximum(row, each.row_at(edges[:-1]))
        return cls(table, edges, row)

    def field(
        self, names: list[str], values: Floats, column_of: Integers, fills: list[Fill]
    ) -> Stepwise:
        """Return the field in which place i follows column `column_of[i]` of `values`.

        `values` has shape (the table's rows, columns). Each column has a name and a fill.
        """
        rows = self.by_interval(values)

        def why_blank(interval: int, column: int) -> str:
            return explain_blank(self.table, self.row[interval], names[column])

        columns = [self.filled(column, fill) for column, fill in zip(rows.T, fills, strict=True)]
        return Stepwise(self.edges, np.column_stack(columns), column_of, why_blank)

    def by_interval(self, values: Floats) -> Floats:
        """Turn an array of (the table's rows, columns) into (intervals, columns), NaN in gaps."""
        return np.where((self.row == _NO_ROW)[:, None], np.nan, values[self.row])

    def split_at_months(self) -> tuple["Timeline", Floats]:
        """Return the timeline cut at the start of each month, and a factor for each interval.

        The factor turns a rate per average month into the rate that gives the same amount in the
        interval's calendar month.
        """
        edges = np.union1d(self.edges, month_starts(self.edges[0], self.edges[-1]))
        row = self.row[np.searchsorted(self.edges, edges[:-1], "right") - 1]
        return Timeline(self.table, edges, row), MONTH / month_length(edges[:-1])

    def filled(self, column: Floats, fill: Fill) -> Floats:
        """Return a number for each interval, with the blanks in `column` filled."""
        if fill is None:
            return column
        values = pd.Series(column, self.edges[:-1])
        if fill == "linear":
            return values.interpolate("index", limit_direction="both").to_numpy()
        if fill == "previous":
            return values.ffill().bfill().to_numpy()
        return values.fillna(fill).to_numpy()

    def extended_to(self, span: Span) -> "Timeline":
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

    def require_cover(self, span: Span, late: bool = False, gaps_too: bool = True) -> None:
        """Raise an InputError unless some row holds at every instant of a span.

        The table may start `late` if that is true, and may have gaps unless `gaps_too`.
        """
        start, end = span
        if span != STEADY_SPAN and ((self.edges[0] > start and not late) or self.edges[-1] < end):
            raise InputError(
                f"{self.table.name} covers {iso(self.edges[0])} to {iso(self.edges[-1])}, but the "
                f"run goes from {iso(start)} to {iso(end)}. Extend it, or {_FILL_REMEDY}."
            )
        in_run = (self.edges[1:] > start) & (self.edges[:-1] < end)
        gaps = np.flatnonzero((self.row == _NO_ROW) & in_run)
        if gaps_too and len(gaps):
            others = f" (and {len(gaps) - 1} more)" if len(gaps) > 1 else ""
            raise InputError(
                f"{self.table.place(self.row[gaps[0] + 1])} follows a gap from "
                f"{iso(self.edges[gaps[0]])} to {iso(self.edges[gaps[0] + 1])}{others}. "
                f"Add the missing rows, or {_FILL_REMEDY}."
            )


def explain_blank(table: Table, row: int, column: str) -> str:
    """Return the message for a blank in a column, or for its lack of a row if `row` is -1."""
    if row == _NO_ROW:
        return f"{table.name} has no row for '{column}' then. Add one, or {_FILL_REMEDY}."
    return f"{table.place(row, column)} is blank. Fill it in, or {_FILL_REMEDY}."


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
