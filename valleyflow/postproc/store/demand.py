"""The files of `valleyflow demand`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import pandas as pd

from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.calendar import dates_of
from valleyflow.common.units import DAY
from valleyflow.postproc.store.spreadsheet import write_table

FIELD_TERMS = ("applied", "surface_water", "pumping", "et", "recharge")
REPORT = "demand.json"
FIELDS = "field_by_month.nc"
MAP = "fields.gpkg"
MAPS = "maps.png"
CHART = "basin.png"
_TABLES = [
    f"{a}_by_{b}" for a in ("district", "crop", "channel", "basin") for b in ("month", "year")
]
FILE_NAMES = [
    REPORT,
    FIELDS,
    MAP,
    MAPS,
    CHART,
    *(f"{t}.csv" for t in (*_TABLES, "field_by_year", "storage")),
]


@dataclass(frozen=True)
class Demand:
    """A surface balance: where it was written, demand.json, and its CSV tables by name."""

    folder: Path
    report: dict[str, Any]
    tables: dict[str, pd.DataFrame]


class FieldsFile:
    """The FIELD_TERMS of every field in every month, which are too many for a spreadsheet."""

    def __init__(self, folder: Path, names: Objects, edges: Floats, unit: str) -> None:
        self._file, self._month = netCDF4.Dataset(folder / FIELDS, "w"), 0
        for name, size in (("start", len(edges) - 1), ("field", len(names))):
            self._file.createDimension(name, size)
        self._file.createVariable("field", str, ("field",))[:] = names
        start = self._file.createVariable("start", "f8", ("start",))
        start.units, start[:] = f"days since {dates_of(edges[0])}", (edges[:-1] - edges[0]) / DAY
        for term in FIELD_TERMS:
            self._file.createVariable(term, "f4", ("start", "field"), fill_value=False).units = unit

    def append(self, volumes: Floats) -> None:
        for term, values in zip(FIELD_TERMS, volumes.T, strict=True):
            self._file[term][self._month] = values
        self._month += 1

    def close(self) -> None:
        self._file.close()


def write_tables(folder: Path, tables: dict[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        write_table(folder / f"{name}.csv", table)
