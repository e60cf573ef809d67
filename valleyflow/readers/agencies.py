"""The columns of tables downloaded from CIMIS, NOAA, the USGS and California's DWR.

A column keeps the agency's name, and can also be found by valleyflow's name for it, its alias.
Where a download does not state a column's unit, the unit is UNSTATED and the case must give it.
"""

import re
from typing import NamedTuple

UNSTATED = "?"
CIMIS_HOUR_COLUMN = "Hour (PST)"  # It gives the end of each hour, from 0100 to 2400.


class AgencyColumn(NamedTuple):
    """What is known of a column in an agency's table.

    `alias` is valleyflow's name for it, or empty if there is none. `unit` is None for a column
    that needs no unit, such as one of names or dates.
    """

    alias: str
    unit: str | None = None


_OTHER_MEASUREMENT = AgencyColumn("", UNSTATED)
_USGS_PARAMETER_CODES = {
    "00060": AgencyColumn("flow", "cfs"),
    "00065": AgencyColumn("stage", "ft"),
    "72019": AgencyColumn("depth_to_water", "ft"),
    **dict.fromkeys(("62610", "62611"), AgencyColumn("head", "ft")),
}
_USGS_COLUMNS = {
    "site_no": AgencyColumn("name"),
    **dict.fromkeys(("lev_dt", "peak_dt"), AgencyColumn("date")),
    "lev_va": AgencyColumn("depth_to_water", "ft"),
    "sl_lev_va": AgencyColumn("head", "ft"),
    "peak_va": AgencyColumn("flow", "cfs"),
    "gage_ht": AgencyColumn("stage", "ft"),
    "dec_lat_va": AgencyColumn("latitude"),
    "dec_long_va": AgencyColumn("longitude"),
}
_DWR_COLUMNS = {
    "SITE_CODE": AgencyColumn("name"),
    "MSMT_DATE": AgencyColumn("date"),
    **dict.fromkeys(("WSE", "GWE"), AgencyColumn("head", UNSTATED)),
    **dict.fromkeys(("GSE_WSE", "GSE_GWE"), AgencyColumn("depth_to_water", UNSTATED)),
    **dict.fromkeys(("RPE_WSE", "WLM_RPE", "WLM_GSE", "WELL_DEPTH"), _OTHER_MEASUREMENT),
}
_NOAA_COLUMNS = {
    "STATION": AgencyColumn("station"),
    "PRCP": AgencyColumn("precipitation", UNSTATED),
    **dict.fromkeys(("SNOW", "SNWD", "EVAP", "WESD", "WESF", "MDPR"), _OTHER_MEASUREMENT),
}
_CIMIS_COLUMNS = {"Month Year": AgencyColumn("date"), "Stn Name": AgencyColumn("name")}


def agency_columns(header: list[str]) -> dict[str, AgencyColumn]:
    """Recognise an agency's table by its header, and return the known columns by their names.

    The result is empty for any other table.
    """
    upper_case = {name.upper(): name for name in header}
    has_noaa_measurement = any(name in _NOAA_COLUMNS and name != "STATION" for name in header)
    if "AGENCY_CD" in upper_case and "SITE_NO" in upper_case:
        columns = {name: _usgs_column(name) for name in header}
    elif "SITE_CODE" in upper_case and ("MSMT_DATE" in upper_case or "WELL_DEPTH" in upper_case):
        columns = {name: _DWR_COLUMNS.get(upper) for upper, name in upper_case.items()}
    elif "STATION" in header and "DATE" in header and has_noaa_measurement:
        columns = {name: _NOAA_COLUMNS.get(name) for name in header}
    elif "STN ID" in upper_case:
        daily_or_hourly = "hour" if CIMIS_HOUR_COLUMN.upper() in upper_case else "day"
        interval = "month" if "MONTH YEAR" in upper_case else daily_or_hourly
        columns = {name: _cimis_column(name, interval) for name in header}
    else:
        return {}
    return {name: column for name, column in columns.items() if column is not None}


def _usgs_column(name: str) -> AgencyColumn | None:
    """Look up a column. A series is named by its number, parameter code and any statistic code."""
    if series := re.fullmatch(r"\d+_(\d{5})(?:_\d{5})?", name):
        return _USGS_PARAMETER_CODES.get(series[1], _OTHER_MEASUREMENT)
    return _USGS_COLUMNS.get(name)


def _cimis_column(name: str, interval: str) -> AgencyColumn | None:
    """Look up a column. A depth of water is a rate, per the `interval` between rows."""
    if depth := re.fullmatch(r"(?:Total )?(ETo|Precip) \((mm|in)\)", name):
        alias = "eto" if depth[1] == "ETo" else "precipitation"
        return AgencyColumn(alias, f"{depth[2]}/{interval}")
    return _CIMIS_COLUMNS.get(name)
