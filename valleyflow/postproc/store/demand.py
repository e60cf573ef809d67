"""The result files of `valleyflow demand`, which balances the land without the aquifer."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import pandas as pd

from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.calendar import dates_of
from valleyflow.common.units import DAY
from valleyflow.postproc.store.spreadsheet import write_table

FIELD_TERMS = ("applied", "surface_water", "pumping", "et", "recharge", "excess_pumping")
REPORT = "demand.json"
FIELDS = "field_by_month.nc"
FIELDS_GEOPACKAGE = "fields.gpkg"
MAPS_PICTURE = "maps.png"
BALANCE_PICTURE = "basin.png"
_GROUPINGS = ("district", "crop", "channel", "basin")
_TABLES = [f"{group}_by_{interval}.csv" for group in _GROUPINGS for interval in ("month", "year")]
FILE_NAMES = [
    REPORT,
    FIELDS,
    FIELDS_GEOPACKAGE,
    MAPS_PICTURE,
    BALANCE_PICTURE,
    *_TABLES,
    "field_by_year.csv",
    "storage.csv",
]


@dataclass(frozen=True)
class Demand:
    """The water balance of the land surface, as `Case.demand` returns it.

    `folder` is where it was written, and `report` is the contents of demand.json. `tables` holds
    each CSV file under its name without the extension, such as "district_by_year".
    """

    folder: Path
    report: dict[str, Any]
    tables: dict[str, pd.DataFrame]


class FieldsFile:
    """A writer of field_by_month.nc, which holds the FIELD_TERMS of every field in every month.

    It is netCDF because there would be too many rows for a spreadsheet. `names` are those of the
    fields, `edges` are the limits of the months in seconds since 1970, and `unit` is of volume.
    """

    def __init__(self, folder: Path, names: Objects, edges: Floats, unit: str) -> None:
        self._file = netCDF4.Dataset(folder / FIELDS, "w")
        self._month = 0
        self._file.createDimension("start", len(edges) - 1)
        self._file.createDimension("field", len(names))
        self._file.createVariable("field", str, ("field",))[:] = names
        start = self._file.createVariable("start", "f8", ("start",))
        start.units = f"days since {dates_of(edges[0])}"
        start[:] = (edges[:-1] - edges[0]) / DAY
        for term in FIELD_TERMS:
            self._file.createVariable(term, "f4", ("start", "field"), fill_value=False).units = unit

    def append(self, volumes: Floats) -> None:
        """Write the next month's volumes, with a row for each field and a column for each term."""
        for term, values in zip(FIELD_TERMS, volumes.T, strict=True):
            self._file[term][self._month] = values
        self._month += 1

    def close(self) -> None:
        """Close the file."""
        self._file.close()


def write_tables(folder: Path, tables: dict[str, pd.DataFrame]) -> None:
    """Write each table to a CSV file that is named after its key."""
    for name, table in tables.items():
        write_table(folder / f"{name}.csv", table)
