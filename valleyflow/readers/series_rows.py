"""The rows of a table that make one time series."""

from dataclasses import replace

import pandas as pd

from valleyflow.readers import water_data
from valleyflow.readers.agencies import is_water_data
from valleyflow.readers.clocks import HOUR, UTC_OFFSET, ZONE_COLUMN, runs_through_change
from valleyflow.readers.headers import split_header
from valleyflow.readers.tables import Table


def series_rows(table: Table, column: str | None, missing: float | None) -> Table:
    """Return the table of a column's time series, in which the number `missing` is a blank."""
    if missing is not None:
        marks = (*(table.conventions.missing or ()), missing)
        table = replace(table, conventions=replace(table.conventions, missing=marks))
    if column and is_water_data(table.cells.columns):
        own_name, _ = split_header(table.header(column))
        table = table.take(water_data.rows_of_column(table.cells, own_name, table.name))
    return _with_last_hour_repeated(table) if table.has(table.date_column) else table


def _with_last_hour_repeated(table: Table) -> Table:
    """Let a record end where its clock says, if it ends in summer but is put in standard time."""
    column = table.date_column
    is_daylight = table.is_daylight_saving(column)
    if not is_daylight.any():
        return table
    times = table.times_as_written(column)
    if not runs_through_change(times, is_daylight):
        return table
    standard_times = times - HOUR * is_daylight
    again = table.cells[is_daylight & (standard_times > standard_times.max() - HOUR)].copy()
    dates = table.header(column)
    again[dates] = again[dates].str.replace(UTC_OFFSET, "", regex=True)
    if table.has(ZONE_COLUMN):
        again[table.header(ZONE_COLUMN)] = ""
    return replace(table, cells=pd.concat([table.cells, again]))
