"""Write and read result tables as CSV.

A name that a spreadsheet would take for a formula is written after an apostrophe, so that it stays
text. Reading takes the apostrophe off again.
"""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.calendar import instants, iso

_LIKE_A_FORMULA = r"'*[=+\-@\t\r]"
_NAME_COLUMNS = (
    "name",
    "component",
    "district",
    "channel",
    "zoning",
    "zone",
    "boundary",
    "group",
    "fate",
    "diversion",
    "site",
    "scenario",
)
_MAY_BE_BLANK = (
    "x",
    "y",
    "z",
    "measured",
    "time_p10",
    "time_p50",
    "time_p90",
    "water_year",
    "threshold",
    "max_subsidence",
)
_DATE_COLUMNS = ("date", "start", "end")


class TableFile:
    """A CSV file to which rows are added as the run goes on."""

    def __init__(self, path: Path, header: Sequence[str]) -> None:
        self._file = path.open("w", newline="", encoding="utf-8")
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow(header)

    def extend(self, rows: Iterable[Sequence[object]]) -> None:
        """Add rows to the end of the file."""
        self._writer.writerows(map(_escape_formula, row) for row in rows)

    def close(self) -> None:
        """Close the file."""
        self._file.close()


def write_table(path: Path, table: pd.DataFrame, digits: int = 10) -> None:
    """Write a whole table, with numbers to so many significant `digits`. Gaps stay blank."""
    columns = [_format_column(cells, digits) for _, cells in table.items()]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_escape_formula, table.columns))
        writer.writerows(zip(*columns, strict=True))


def _format_column(cells: pd.Series, digits: int) -> list[object]:
    """Return a column's cells as they are to be written. A repeated label is formatted once."""
    if pd.api.types.is_float_dtype(cells):
        return ["" if math.isnan(value) else f"{value:.{digits}g}" for value in cells.tolist()]
    codes, distinct = pd.factorize(cells)
    is_date = pd.api.types.is_datetime64_any_dtype(cells)
    formatted = map(iso, instants(distinct)) if is_date else map(_escape_formula, distinct)
    return np.array([*formatted, ""], object)[codes].tolist()  # A missing cell has the code -1.


def _escape_formula(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and re.match(_LIKE_A_FORMULA, cell) else cell


def read_result_table(path: Path) -> pd.DataFrame:
    """Return a result table with its dates parsed. Names stay text, even such as "007" or "NA"."""
    text_columns = dict.fromkeys((*_NAME_COLUMNS, *_DATE_COLUMNS), str)
    blanks = dict.fromkeys(_MAY_BE_BLANK, "")
    table = pd.read_csv(path, dtype=text_columns, keep_default_na=False, na_values=blanks)
    for column in table.columns.intersection(_NAME_COLUMNS):
        table[column] = table[column].str.replace(f"^'(?={_LIKE_A_FORMULA})", "", regex=True)
    for column in table.columns.intersection(_DATE_COLUMNS):
        table[column] = pd.to_datetime(table[column], format="ISO8601")
    return table
