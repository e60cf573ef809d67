"""The USGS's own file formats, tab-separated RDB and WaterML as JSON, read as rows of a table."""

import json
import re
from typing import Any

from valleyflow.common.errors import InputError
from valleyflow.readers.tables import Rows

_Record = dict[str, str]  # The cells of one row, by the names of their columns.
# The words that the USGS puts in the place of a missing value.
_GAP_CODES = ("Ice", "Eqp", "Ssn", "Dis", "Bkw", "Mnt", "Rat", "Fld", "Pr", "Tst", "Dry", "***")


def usgs_rows(text: str, name: str) -> Rows:
    """Return the rows of a USGS download, header first, or no rows for any other text."""
    is_waterml = text.lstrip().startswith("{") and '"timeSeries"' in text
    return _waterml_rows(text, name) if is_waterml else _rdb_rows(text)


def _rdb_rows(text: str) -> Rows:
    """Read RDB, which has comments, a header, a line of column widths, and then the data.

    For several sites it repeats all that, and each site's series has its own number in the header.
    The series of all sites are put in the same columns, under the names that appeared first. Two
    series of one kind at one site are told apart by their order.
    """
    lines = [
        (number, line.split("\t"))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.startswith("#")
    ]
    width_lines = [index for index, (_, cells) in enumerate(lines) if _are_widths(cells)]
    if width_lines[:1] != [1] or len(lines[1][1]) < 2:
        return []
    header_lines = [index - 1 for index in width_lines]
    records: list[tuple[int, _Record]] = []
    first_names: dict[tuple[str, int], str] = {}
    for start, end in zip(header_lines, [*header_lines[1:], len(lines)], strict=True):
        _, names = lines[start]
        codes = [re.sub(r"^\d+_", "", name) for name in names]
        keys = [(code, codes[:index].count(code)) for index, code in enumerate(codes)]
        header = [first_names.setdefault(key, name) for key, name in zip(keys, names, strict=True)]
        for number, cells in lines[start + 2 : end]:
            records.append((number, dict(zip(header, cells, strict=False))))
    return _as_rows(list(first_names.values()), records)


def _are_widths(cells: list[str]) -> bool:
    """Return whether every cell is a width with a type (string, date or number), like 15s."""
    return all(re.fullmatch(r"\d*[sdn]", cell) for cell in cells)


def _waterml_rows(text: str, name: str) -> Rows:
    """Read WaterML as one row for each site and date, numbered in order of appearance."""
    records: dict[tuple[str, str], _Record] = {}
    try:
        for series in json.loads(text)["value"]["timeSeries"]:
            _add_series(series, records)
    except (ValueError, KeyError, IndexError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{name} is not whole, or is not a USGS time series. Download it again."
        ) from None
    header = list(dict.fromkeys(column for record in records.values() for column in record))
    return _as_rows(header, list(enumerate(records.values(), 1)))


def _add_series(series: Any, records: dict[tuple[str, str], _Record]) -> None:
    """Add a WaterML series to the records by site and date, in columns named as RDB names them."""
    agency, site, *codes = series["name"].split(":")
    point = series["sourceInfo"]["geoLocation"]["geogLocation"]
    location = {"dec_lat_va": str(point["latitude"]), "dec_long_va": str(point["longitude"])}
    for method, block in enumerate(series["values"], 1):
        column = "_".join([str(method), *codes])
        for entry in block["value"]:
            date = entry["dateTime"]
            new_record = {"agency_cd": agency, "site_no": site, "datetime": str(date), **location}
            record = records.setdefault((site, date), new_record)
            is_missing = float(entry["value"]) == series["variable"]["noDataValue"]
            record[column] = "" if is_missing else str(entry["value"])


def _as_rows(header: list[str], records: list[tuple[int, _Record]]) -> Rows:
    """Return the header and the numbered records as rows, with blanks for missing values."""
    rows = [(0, header)]
    for number, record in records:
        cells = (record.get(column, "") for column in header)
        rows.append((number, ["" if cell in _GAP_CODES else cell for cell in cells]))
    return rows
