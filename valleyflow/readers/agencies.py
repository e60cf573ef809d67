"""The columns of tables downloaded from CIMIS, NOAA, the USGS and California's DWR.

A column keeps the agency's name, and can also be found by valleyflow's name for it, its alias.
Where a download does not state a column's unit, the unit is UNSTATED and the case must give it.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

UNSTATED = "?"
CIMIS_HOUR_COLUMN = "Hour (PST)"  # It gives the end of each hour, from 0100 to 2400.


class AgencyColumn(NamedTuple):
    """What is known of a column in an agency's table.

    `alias` is valleyflow's name for it, or empty if there is none. `unit` is None for a column
    that needs no unit, such as one of names or dates. `datum` is that of a column of elevations.
    """

    alias: str
    unit: str | None = None
    datum: str = ""


_OTHER_MEASUREMENT = AgencyColumn("", UNSTATED)
_USGS_PARAMETER_CODES = {
    "00060": AgencyColumn("flow", "cfs"),
    "00065": AgencyColumn("stage", "ft"),
    "72019": AgencyColumn("depth_to_water", "ft"),
    "62610": AgencyColumn("head", "ft", "NGVD29"),
    "62611": AgencyColumn("head", "ft", "NAVD88"),
}
# These have their aliases only in a table where none of the codes above has.
_RARER_USGS_PARAMETER_CODES = {
    **dict.fromkeys(("00061", "72137"), AgencyColumn("flow", "cfs")),
    **dict.fromkeys(("30208", "30209"), AgencyColumn("flow", "m3/s")),
    "30207": AgencyColumn("stage", "m"),
    **dict.fromkeys(("62614", "63158"), AgencyColumn("stage", "ft", "NGVD29")),
    **dict.fromkeys(("62615", "63160"), AgencyColumn("stage", "ft", "NAVD88")),
    "30210": AgencyColumn("depth_to_water", "m"),
    "72020": AgencyColumn("head", "ft", "NGVD29"),
    "72150": AgencyColumn("head", "ft", "LMSL"),
    "62612": AgencyColumn("head", "m", "NGVD29"),
    "62613": AgencyColumn("head", "m", "NAVD88"),
}
_WATER_DATA_COLUMNS = {
    "monitoring_location_id": AgencyColumn("name"),
    "time": AgencyColumn("date"),
}
_USGS_COLUMNS = {
    "site_no": AgencyColumn("name"),
    **dict.fromkeys(("lev_dt", "peak_dt", "measurement_dt"), AgencyColumn("date")),
    "lev_va": AgencyColumn("depth_to_water", "ft"),
    "sl_lev_va": AgencyColumn("head", "ft"),
    **dict.fromkeys(("peak_va", "discharge_va"), AgencyColumn("flow", "cfs")),
    **dict.fromkeys(("gage_ht", "gage_height_va"), AgencyColumn("stage", "ft")),
    **dict.fromkeys(("alt_va", "well_depth_va", "hole_depth_va"), AgencyColumn("", "ft")),
    "mean_va": _OTHER_MEASUREMENT,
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
        columns = {name: _USGS_COLUMNS.get(name) for name in header} | _usgs_series(header)
    elif is_water_data(header):
        columns = {name: _WATER_DATA_COLUMNS.get(name) for name in header}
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


def is_water_data(header: Collection[str]) -> bool:
    """Return whether a header is that of measurements from the USGS's Water Data API."""
    has_usgs_column = "monitoring_location_id" in header or "unit_of_measure" in header
    return has_usgs_column and "time" in header and "value" in header


def usgs_parameters(codes: Collection[str]) -> dict[str, AgencyColumn]:
    """Return what is known of each of the USGS's parameter codes that one table holds."""
    usual = {code: _USGS_PARAMETER_CODES[code] for code in codes if code in _USGS_PARAMETER_CODES}
    taken = {column.alias for column in usual.values()}
    others = {code: _RARER_USGS_PARAMETER_CODES.get(code, _OTHER_MEASUREMENT) for code in codes}
    return {
        code: usual.get(code) or (column._replace(alias="") if column.alias in taken else column)
        for code, column in others.items()
    }


def usgs_parameter_code(column: str) -> str | None:
    """Return the code in a series' name, which is its number, that code and any statistic code."""
    series = re.fullmatch(r"\d+_(\d{5})(?:_\d{5})?", column)
    return series[1] if series else None


def is_usgs_flow(code: str) -> bool:
    """Return whether a parameter code is one of discharge."""
    return usgs_parameters([code])[code].alias == "flow"


def _usgs_series(header: list[str]) -> dict[str, AgencyColumn]:
    codes = {name: code for name in header if (code := usgs_parameter_code(name))}
    parameters = usgs_parameters(codes.values())
    return {name: parameters[code] for name, code in codes.items()}


def _cimis_column(name: str, interval: str) -> AgencyColumn | None:
    """Look up a column. A depth of water is a rate, per the `interval` between rows."""
    if depth := re.fullmatch(r"(?:Total )?(ETo|Precip) \((mm|in)\)", name):
        alias = "eto" if depth[1] == "ETo" else "precipitation"
        return AgencyColumn(alias, f"{depth[2]}/{interval}")
    return _CIMIS_COLUMNS.get(name)
