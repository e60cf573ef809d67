"""The USGS's own file formats, RDB and two kinds of JSON, and its words in the place of values."""

import json
import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from valleyflow.common.errors import InputError
from valleyflow.readers.agencies import is_usgs_flow, is_water_data, usgs_parameter_code
from valleyflow.readers.headers import split_header
from valleyflow.readers.tables import Rows, TableConventions
from valleyflow.readers.text import canonical
from valleyflow.readers.water_data import parameter_codes, with_named_columns

_Record = dict[str, str]  # The cells of one row, by the names of their columns.
# The words that the USGS puts in the place of a missing value.
_GAP_CODE = r"(?i)_?(?:Ice|Eqp|Ssn|Dis|Bkw|Mnt|Rat|Fld|Pr|Pmp|Tst|Dry|ZFl|\*\*\*)"
_NO_FLOW_CODE = r"(?i)(?<![a-z])(dry|zfl|zero ?flow)(?![a-z])"


def usgs_rows(text: str, name: str, warn: Callable[[str], None]) -> Rows:
    """Return the rows of a USGS download, header first, or no rows for any other text."""
    if not text.lstrip().startswith("{"):
        return _rdb_rows(text)
    try:
        if '"timeSeries"' in text:
            return _waterml_rows(json.loads(text))
        return _water_data_rows(json.loads(text), name, warn) if '"features"' in text else []
    except (ValueError, KeyError, IndexError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{name} is not whole, or is not a USGS time series. Download it again."
        ) from None


def tidy_download(cells: pd.DataFrame, name: str, conventions: TableConventions) -> pd.DataFrame:
    """Return the cells of a USGS download ready for use, or those of any other table as they are.

    A spreadsheet may have saved the download again, with its row of widths among the data.
    """
    header = list(map(canonical, cells.columns))
    is_rdb = "agency_cd" in header and "site_no" in header
    if not (is_rdb or is_water_data(header)):
        return cells
    cells = cells.set_axis([_as_published(column) for column in cells.columns], axis="columns")
    if len(cells) > 1 and _are_widths([cell for cell in cells.iloc[0] if cell]):
        cells = cells.iloc[1:]
    cells = _without_codes(cells, name, conventions)
    return cells if is_rdb else with_named_columns(cells, name)


def _as_published(header: str) -> str:
    """Return a header in the USGS's spelling, unless someone has added a unit to it."""
    return header if split_header(header)[1] else canonical(header)


def _without_codes(cells: pd.DataFrame, name: str, conventions: TableConventions) -> pd.DataFrame:
    """Return a download with blanks for the words that explain a missing value.

    A discharge that is missing because the channel is dry or still becomes zero. That may be said
    in the value's place, or among its qualifiers.
    """
    cells = cells.copy()
    for column in cells.columns[~cells.columns.duplicated(keep=False)]:
        if code := usgs_parameter_code(column):
            is_flow: bool | pd.Series = is_usgs_flow(code)
            qualifiers = cells.get(f"{column}_cd", "")
        elif column == "value" and is_water_data(cells.columns):
            codes = parameter_codes(cells)
            is_flow = codes.isin(list(filter(is_usgs_flow, codes.unique())))
            qualifiers = cells.get("qualifier", "")
        elif column.endswith(("_va", "gage_ht")):
            is_flow = False
            qualifiers = ""
        else:
            continue
        is_gap = cells[column].str.fullmatch(_GAP_CODE) | cells[column].isin(["", "-999999"])
        said = (cells[column] + " " + qualifiers)[is_gap & is_flow]
        words = said.str.extract(_NO_FLOW_CODE, expand=False).dropna()
        words = words[~words.str.casefold().isin(conventions.missing_words)]
        cells.loc[is_gap, column] = ""
        cells.loc[words.index, column] = "0"
        if len(words):
            conventions.warn(
                f"{name}, row {words.index[0]}: '{words.iloc[0]}' is read as a flow of zero, here "
                f'and elsewhere. To make it a blank, write missing = ["{words.iloc[0]}"] under '
                "[tables]."
            )
    return cells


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


def _water_data_rows(collection: Any, name: str, warn: Callable[[str], None]) -> Rows:
    """Read the Water Data API's GeoJSON as its CSV would be, with a row for each feature."""
    records = []
    for feature in collection["features"]:
        point = (feature.get("geometry") or {}).get("coordinates", ())
        cells = dict(zip("xy", point, strict=False)) | feature["properties"]
        records.append({key: "" if cell is None else str(cell) for key, cell in cells.items()})
    header = list(dict.fromkeys(column for record in records for column in record))
    if not is_water_data(header):
        raise InputError(f"{name} is not a USGS time series, or is an empty one. Give a table.")
    if any(link.get("rel") == "next" for link in collection.get("links", ())):
        warn(f"{name} is one page of a longer download. Download it again with a higher limit.")
    return _as_rows(header, list(enumerate(records, 1)))


def _waterml_rows(response: Any) -> Rows:
    """Read WaterML as one row for each site and date, numbered in order of appearance."""
    records: dict[tuple[str, str], _Record] = {}
    for series in response["value"]["timeSeries"]:
        _add_series(series, records)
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
            date = entry["dateTime"].replace(".000", "")
            new_record = {"agency_cd": agency, "site_no": site, "datetime": date, **location}
            record = records.setdefault((site, date), new_record)
            is_missing = float(entry["value"]) == series["variable"]["noDataValue"]
            record[column] = "" if is_missing else str(entry["value"])
            record[f"{column}_cd"] = " ".join(entry.get("qualifiers", ()))


def _as_rows(header: list[str], records: list[tuple[int, _Record]]) -> Rows:
    """Return the header and the numbered records as rows, with blanks for missing values."""
    rows = [(0, header)]
    for number, record in records:
        rows.append((number, [record.get(column, "") for column in header]))
    return rows
