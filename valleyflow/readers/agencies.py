"""The exports of CIMIS, NOAA, the USGS and California's DWR, read as they are downloaded.

Their columns keep their names, and also answer to ours. A unit that a file does not state is
UNSTATED, and must be given.
"""

import json
import re
from typing import Any, NamedTuple

from valleyflow.common.errors import InputError

Rows = list[tuple[int, list[str]]]
UNSTATED = "?"
# CIMIS gives the end of each hour, from 0100 to 2400.
HOUR_ENDING = "Hour (PST)"
# The words that the USGS puts in the place of a value.
USGS_GAPS = ("Ice", "Eqp", "Ssn", "Dis", "Bkw", "Mnt", "Rat", "Fld", "Pr", "Tst", "Dry", "***")
_USGS_CODES = {
    "00060": ("flow", "cfs"),
    "00065": ("stage", "ft"),
    "72019": ("depth_to_water", "ft"),
    "62610": ("head", "ft"),
    "62611": ("head", "ft"),
}
_USGS = {
    "site_no": ("name", None),
    "lev_dt": ("date", None),
    "peak_dt": ("date", None),
    "lev_va": ("depth_to_water", "ft"),
    "sl_lev_va": ("head", "ft"),
    "peak_va": ("flow", "cfs"),
    "gage_ht": ("stage", "ft"),
    "dec_lat_va": ("latitude", None),
    "dec_long_va": ("longitude", None),
}
_DWR = {
    "SITE_CODE": ("name", None),
    "MSMT_DATE": ("date", None),
    **dict.fromkeys(("WSE", "GWE"), ("head", UNSTATED)),
    **dict.fromkeys(("GSE_WSE", "GSE_GWE"), ("depth_to_water", UNSTATED)),
    **dict.fromkeys(("RPE_WSE", "WLM_RPE", "WLM_GSE", "WELL_DEPTH"), ("", UNSTATED)),
}
_NOAA = {
    "STATION": ("station", None),
    "PRCP": ("precipitation", UNSTATED),
    **dict.fromkeys(("SNOW", "SNWD", "EVAP", "WESD", "WESF", "MDPR"), ("", UNSTATED)),
}


class Meaning(NamedTuple):
    """Our name for a column, and its unit."""

    alias: str
    unit: str | None


def meanings(header: list[str]) -> dict[str, Meaning]:
    """What the columns of an agency's table are, or nothing for any other table."""
    upper = {name.upper(): name for name in header}
    if "AGENCY_CD" in upper and "SITE_NO" in upper:
        found = {name: _usgs(name) for name in header}
    elif "SITE_CODE" in upper and upper.keys() & {"MSMT_DATE", "WELL_DEPTH"}:
        found = {name: _DWR.get(key) for key, name in upper.items()}
    elif {"STATION", "DATE"} <= set(header) and set(header) & _NOAA.keys() - {"STATION"}:
        found = {name: _NOAA.get(name) for name in header}
    elif "STN ID" in upper:
        per = "month" if "MONTH YEAR" in upper else "hour" if "HOUR (PST)" in upper else "day"
        found = {name: _cimis(name, per) for name in header}
    else:
        return {}
    return {name: Meaning(*meaning) for name, meaning in found.items() if meaning}


def _usgs(name: str) -> tuple[str, str | None] | None:
    if code := re.fullmatch(r"\d+_(\d{5})(?:_\d{5})?", name):
        return _USGS_CODES.get(code[1], ("", UNSTATED))
    return _USGS.get(name)


def _cimis(name: str, per: str) -> tuple[str, str | None] | None:
    if amount := re.fullmatch(r"(?:Total )?(ETo|Precip) \((mm|in)\)", name):
        return {"ETo": "eto", "Precip": "precipitation"}[amount[1]], f"{amount[2]}/{per}"
    return {"Month Year": ("date", None), "Stn Name": ("name", None)}.get(name)


def usgs_rows(text: str, name: str) -> Rows:
    """The rows of either of the USGS's own forms, or none for any other text."""
    return _waterml_rows(text, name) or _rdb_rows(text) or []


def _rdb_rows(text: str) -> Rows | None:
    """The USGS's tab-separated form has comments, a header, a line of widths, and the data.

    For several sites it repeats all that, and each site's series has its own number in the header.
    """
    lines = [(n, line.split("\t")) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    lines = [(n, cells) for n, cells in lines if not cells[0].startswith("#")]
    widths = [
        k for k, (_, cells) in enumerate(lines) if all(re.fullmatch(r"\d*[sdn]", c) for c in cells)
    ]
    if widths[:1] != [1] or len(lines[1][1]) < 2:
        return None
    records: list[tuple[int, dict[str, str]]] = []
    spelled: dict[tuple[str, int], str] = {}
    for start, end in zip(widths, [*widths[1:], len(lines) + 1], strict=True):
        codes = [re.sub(r"^\d+_", "", name) for name in lines[start - 1][1]]
        keys = ((code, codes[:k].count(code)) for k, code in enumerate(codes))
        header = list(map(spelled.setdefault, keys, lines[start - 1][1]))
        records += [
            (n, dict(zip(header, cells, strict=False))) for n, cells in lines[start + 1 : end - 1]
        ]
    return _as_rows(list(spelled.values()), records)


def _waterml_rows(text: str, name: str) -> Rows | None:
    """The USGS's JSON, as one row for each site and date. Rows are numbered in that order."""
    if not (text.lstrip().startswith("{") and '"timeSeries"' in text):
        return None
    found: dict[tuple[str, str], dict[str, str]] = {}
    try:
        for series in json.loads(text)["value"]["timeSeries"]:
            _add_series(series, found)
    except (ValueError, KeyError, IndexError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{name} is not whole, or is not a USGS time series. Download it again."
        ) from None
    header = list(dict.fromkeys(column for record in found.values() for column in record))
    return _as_rows(header, list(enumerate(found.values(), 1)))


def _add_series(series: Any, found: dict[tuple[str, str], dict[str, str]]) -> None:
    agency, site, *codes = series["name"].split(":")
    place = series["sourceInfo"]["geoLocation"]["geogLocation"]
    about = {"dec_lat_va": str(place["latitude"]), "dec_long_va": str(place["longitude"])}
    for method, block in enumerate(series["values"], 1):
        for entry in block["value"]:
            record = {
                "agency_cd": agency,
                "site_no": site,
                "datetime": str(entry["dateTime"]),
            } | about
            missing = float(entry["value"]) == series["variable"]["noDataValue"]
            column = "_".join([str(method), *codes])
            found.setdefault((site, entry["dateTime"]), record)[column] = (
                "" if missing else str(entry["value"])
            )


def _as_rows(header: list[str], records: list[tuple[int, dict[str, str]]]) -> Rows:
    def cell(record: dict[str, str], column: str) -> str:
        return "" if record.get(column) in USGS_GAPS else record.get(column, "")

    return [(0, header), *((n, [cell(record, c) for c in header]) for n, record in records)]
