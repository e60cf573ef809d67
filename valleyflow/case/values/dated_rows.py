"""The dates in a table of series, and the rows that belong to each series."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects
from valleyflow.common.calendar import iso
from valleyflow.common.errors import InputError
from valleyflow.common.units import DAY
from valleyflow.readers.dates import END_COLUMNS, START_COLUMNS, is_at_2400
from valleyflow.readers.tables import Table
from valleyflow.readers.text import canonical


@dataclass(frozen=True)
class DatedRows:
    """A `table` with the `times` in its `date_column`, and perhaps an `end_column`.

    `series` has the rows of each name, in order of time. A table without names has one, called "".
    """

    table: Table
    date_column: str
    end_column: str
    times: Floats
    series: dict[str, Integers]

    @classmethod
    def read(
        cls, table: Table, names: Objects | None = None, numbers: Collection[str] = ()
    ) -> "DatedRows":
        """Read a table's dates, which may not repeat among the rows with one of the `names`.

        The columns of `numbers` are never taken for ends.
        """
        headers = set(map(canonical, table.columns)) - set(map(canonical, numbers))
        end_column = next((name for name in END_COLUMNS if name in headers), "")
        starts = [name for name in START_COLUMNS if table.has(name)] or ["date"]
        paired = [name for name in starts if end_column and name.endswith("_date")]
        date_column = (paired or starts)[0]
        times = table.times(date_column)
        code, distinct = pd.factorize(np.full(len(table), "", object) if names is None else names)
        order = np.lexsort((times, code))
        repeats = order[1:][(np.diff(times[order]) == 0) & (np.diff(code[order]) == 0)]
        if len(repeats) and names is not None:
            raise InputError(f"{table.place(repeats.min())} repeats a name and date. Keep one.")
        if len(repeats):
            raise InputError(
                f"{table.place(repeats[0])}: {iso(times[repeats[0]])} appears twice. "
                'Keep one row for each date, or choose one site\'s with where = { name = "..." }.'
            )
        rows = np.split(order, np.flatnonzero(np.diff(code[order])) + 1)
        return cls(table, date_column, end_column, times, dict(zip(distinct, rows, strict=True)))

    def own_ends(self, required: bool) -> Floats | None:
        """Return the end that each row states, with NaN for blanks, or None if no row has one.

        A column with a name as vague as "to" counts only if it starts with a date.
        """
        cells = self.table.labels(self.end_column) if self.end_column else np.empty(0, object)
        given = np.flatnonzero(~np.isin(cells, ["", "-", "NA", "N/A", "NaT"]))
        if not len(given) or not ("date" in self.end_column or self._is_date(given[0])):
            if required:
                raise InputError(f"{self.table.name} has no end dates. Add a column 'end_date'.")
            return None
        ends = np.full(len(self.table), np.nan)
        ends[given] = self._read_ends(given)
        if (early := ends < self.times).any():
            place = self.table.place(int(np.argmax(early)), self.end_column)
            raise InputError(f"{place} is before the row's start. Correct it.")
        return ends

    def at_2400(self, column: str, rows: Integers) -> Booleans:
        """Return whether a column's time is written as 24:00 in each of some rows."""
        return is_at_2400(self.table.take(rows).labels(column))

    def series_at_2400(self) -> dict[str, bool]:
        """Return whether each series writes midnight as 24:00, judged by its last."""
        at_midnight = self.times % DAY == 0
        last = [rows[::-1][np.argmax(at_midnight[rows[::-1]])] for rows in self.series.values()]
        found = self.at_2400(self.date_column, np.array(last)).tolist()
        return dict(zip(self.series, found, strict=True))

    def _is_date(self, row: int) -> bool:
        try:
            self.table.take(np.array([row])).times(self.end_column)
        except InputError as error:
            return "day_first" in str(error)
        return True

    def _read_ends(self, rows: Integers) -> Floats:
        """The ends are read with the starts, since either may show whether days come first."""
        table = self.table.take(rows)
        try:
            return table.times(self.end_column)
        except InputError as error:
            if "day_first" not in str(error):
                raise
        both = np.r_[table.labels(self.end_column), self.table.labels(self.date_column)]
        numbers = np.r_[table.cells.index, self.table.cells.index]
        cells = pd.DataFrame({self.end_column: both}, numbers)
        return Table(table.name, cells, table.conventions).times(self.end_column)[: len(rows)]
