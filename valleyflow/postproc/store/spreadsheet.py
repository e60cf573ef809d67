"""Result tables as CSV, in which a name stays text when a spreadsheet opens it."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.calendar import instants, iso

_LIKE_A_FORMULA = r"'*[=+\-@\t\r]"
_NAMES = (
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
_MAY_BE_BLANK = ("x", "y", "z", "measured", "time_p10", "time_p50", "time_p90")
_DATES = ("date", "start", "end")


class TableFile:
    """A table that grows as the run goes on."""

    def __init__(self, path: Path, header: Sequence[str]) -> None:
        self._file = path.open("w", newline="", encoding="utf-8")
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow(header)

    def extend(self, rows: Iterable[Sequence[object]]) -> None:
        self._writer.writerows(map(_guarded, row) for row in rows)

    def close(self) -> None:
        self._file.close()


def write_table(path: Path, table: pd.DataFrame, digits: int = 10) -> None:
    """A whole table at once. A number that is missing is left blank."""
    columns = []
    for _, cells in table.items():
        if pd.api.types.is_float_dtype(cells):
            columns.append([f"{v:.{digits}g}" if v == v else "" for v in cells.tolist()])
        else:
            codes, distinct = pd.factorize(cells)
            dated = pd.api.types.is_datetime64_any_dtype(cells)
            spelled = map(iso, instants(distinct)) if dated else map(_guarded, distinct)
            columns.append(np.array(list(spelled), object)[codes].tolist())
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [map(_guarded, table.columns), *zip(*columns, strict=True)]
        )


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and re.match(_LIKE_A_FORMULA, cell) else cell


def read_result_table(path: Path) -> pd.DataFrame:
    kinds = dict.fromkeys((*_NAMES, *_DATES), str)
    table = pd.read_csv(
        path, dtype=kinds, keep_default_na=False, na_values=dict.fromkeys(_MAY_BE_BLANK, "")
    )
    for column in table.columns.intersection(_NAMES):
        table[column] = table[column].str.replace(f"^'(?={_LIKE_A_FORMULA})", "", regex=True)
    for column in table.columns.intersection(_DATES):
        table[column] = pd.to_datetime(table[column], format="ISO8601")
    return table
