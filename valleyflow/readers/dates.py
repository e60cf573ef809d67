"""Reading a column of dates in any of the usual formats, without guessing the order of fields."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Booleans, Objects
from valleyflow.common.errors import InputError
from valleyflow.readers.text import MONTH_NUMBERS

# The usual headers, in order of preference, of the dates at which a table's rows start and end.
START_COLUMNS = (
    *("date", "datetime", "date_time", "time", "month"),
    *("start_date", "startdate", "date_start", "begin_date", "from_date", "date_from"),
    *("start_time", "period_start", "start", "begin", "from"),
)
END_COLUMNS = (
    *("end_date", "enddate", "date_end", "stop_date", "to_date", "date_to", "end_datetime"),
    *("end_time", "period_end", "end", "stop", "until", "to"),
)
# IWFM puts an underscore before the time. HEC-DSS puts a comma, and may leave out the colon.
_TIME = (
    r"(?:(?:[T _,]+(?=\d{1,2}:)|(?<=\d{4})[ ,]+)"
    r"(?P<time>\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?(?: ?[AaPp][Mm])?|\d{4}))?"
)
_AT_2400 = re.compile(r"\d[T _,]+24:?00(?!\d)")
_ISO_DAYS = re.compile(r"(?:[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}\n)++")
_SERIAL = r"\d{1,5}(?:[.,]\d+)?"
_SERIAL_ZERO = np.datetime64("1899-12-30", "us")
# From March 1900, before which Excel's calendar is wrong; from 1927; and to the end of 2149.
_FIRST_SERIAL = 61
_FIRST_SURE_SERIAL = 10_000
_LAST_SERIAL = 91_312
_TIME_ZONE = r" ?(?:Z|UTC|(?<=:\d\d)[-+]\d\d:?\d\d)?"
_MONTH_NAME = r"(?P<month>[A-Za-z]{3})[a-z]*\.?"
_DATE_FORMATS = (
    r"(?P<year>\d{4})(?:[-/.](?P<month>\d{1,2})(?:[-/.](?P<day>\d{1,2}))?)",  # 2020-01-31, 2020-01
    r"(?P<year>\d{4})(?P<month>\d{2})(?P<day>\d{2})",  # 20200131
    # 31/1/2020 or 1/31/20. The group `ambiguous` flags that day and month may be swapped.
    r"(?P<day>\d{1,2})(?P<ambiguous>[-/.]) ?(?P<month>\d{1,2})[-/.] ?(?P<year>\d{4}|\d{2})",
    # 31 Jan 2020 or Jan 2020
    rf"(?:(?P<day>\d{{1,2}})[-/ .]+)?{_MONTH_NAME}[-/ ,]+(?P<year>\d{{4}}|\d{{2}})",
    r"(?P<day>\d{1,2})(?P<month>[A-Za-z]{3})(?P<year>\d{4}|\d{2})",  # 31JAN2020
    rf"{_MONTH_NAME} (?P<day>\d{{1,2}}),? (?P<year>\d{{4}})",  # Jan 31, 2020
)


def parse_dates(
    cells: pd.Series, day_first: bool | None, locate: Callable[[int], str]
) -> np.ndarray:
    """Return a column of text as NumPy dates. Clock times are taken as written, whatever the zone.

    If `day_first` is None, dates like 1/2/2020 are tried in both orders, and the column must
    settle which is meant. `locate` says where a row is, for messages. The digits may be of any
    script, such as Arabic. A number like 43861 is one of Excel's serial dates.
    """
    if _ISO_DAYS.fullmatch("\n".join([*cells, ""])):  # Most are such, and this is far quicker.
        with suppress(ValueError):
            return cells.to_numpy(object).astype("datetime64[us]")
    cells = cells.str.replace(r"[^\D0-9]", lambda digit: str(int(digit[0])), regex=True)
    readings = [_to_dates(parts) for parts in _possible_orders(_split_dates(cells), day_first)]
    if np.isnat(readings[0]).any():
        serial = _serial_dates(cells)
        readings = [np.where(np.isnat(serial), dates, serial) for dates in readings]
    valid = [dates for dates in readings if not np.isnat(dates).any()]
    if not valid:
        fewest_invalid = min((np.isnat(dates) for dates in readings), key=np.sum)
        row = int(np.argmax(fewest_invalid))
        raise InputError(
            f"{locate(row)}: '{cells.iloc[row]}' is not a date. Write it as 2020-01-31."
        )
    differs = valid[0] != valid[-1]
    if differs.any():
        row = int(np.argmax(differs))
        raise InputError(
            f"{locate(row)}: '{cells.iloc[row]}' may have the day or the month first. "
            "Say which with day_first = true or false under [tables]."
        )
    return valid[0]


def is_at_2400(cells: Objects) -> Booleans:
    """Return whether each date is written with the time 24:00, as the end of its day."""
    return np.array([bool(_AT_2400.search(cell)) for cell in cells], bool)


def _serial_dates(cells: pd.Series) -> np.ndarray:
    """Return the cells that are Excel's counts of days as dates, to the second, and others as NaT.

    A number below 10,000 may be a year or an elapsed time. It counts only in a record that goes on
    past 10,000, with no step of over a year and a day.
    """
    numbers = cells.where(cells.str.fullmatch(_SERIAL)).str.replace(",", ".")
    days = pd.to_numeric(numbers).to_numpy(float)
    steps = np.diff(np.unique(days[~np.isnan(days)]))
    goes_on = (days >= _FIRST_SURE_SERIAL).any() and (steps <= 366).all()
    first = _FIRST_SERIAL if goes_on else _FIRST_SURE_SERIAL
    days = np.where((days >= first) & (days <= _LAST_SERIAL), days, np.nan)
    return _SERIAL_ZERO + np.round(days * 86_400).astype("timedelta64[s]")


def _split_dates(cells: pd.Series) -> pd.DataFrame:
    """Return the parts of each date as text, by the first format that fits it."""
    parts = pd.DataFrame(index=cells.index, columns=["year", "month", "day", "time", "ambiguous"])
    for pattern in _DATE_FORMATS:
        unread = cells[parts["year"].isna()]
        parts = parts.fillna(unread.str.extract(f"^{pattern}{_TIME}{_TIME_ZONE}$").astype(object))
    return parts


def _possible_orders(parts: pd.DataFrame, day_first: bool | None) -> list[pd.DataFrame]:
    """Return the parts with the day first, with the month first, or both if either may be meant."""
    ambiguous = parts["ambiguous"].notna()
    if day_first or not ambiguous.any():
        return [parts]
    month_first = parts.assign(
        day=parts["day"].mask(ambiguous, parts["month"]),
        month=parts["month"].mask(ambiguous, parts["day"]),
    )
    return [parts, month_first] if day_first is None else [month_first]


def _to_dates(parts: pd.DataFrame) -> np.ndarray:
    """Return the dates that the parts describe, with NaT for those that do not exist."""
    year = pd.to_numeric(parts["year"])
    year = year.mask(year < 100, _with_century(year))
    month_text = parts["month"].fillna("").astype(str).str.lower().replace(MONTH_NUMBERS)
    month = pd.to_numeric(month_text, errors="coerce")
    months_since_1970 = ((year - 1970) * 12 + month - 1).where(month.between(1, 12)).to_numpy(float)
    month_start = np.datetime64("1970-01") + months_since_1970.astype("timedelta64[M]")
    day = pd.to_numeric(parts["day"]).fillna(1).to_numpy(int)
    dates = month_start.astype("datetime64[D]") + (day - 1)
    # A day that does not exist, such as 30 February, has spilled into another month.
    dates[dates.astype("datetime64[M]") != month_start] = np.datetime64("NaT")
    return dates.astype("datetime64[us]") + _time_of_day(parts["time"])


def _with_century(years: pd.Series) -> pd.Series:
    """Give two-digit years the centuries that bring them closest together, ending by 2049.

    The record is taken to end just before the widest gap in the cycle of 100 years.
    """
    two_digit = np.unique(years[years < 100])
    if not len(two_digit):
        return years
    gaps = np.diff(two_digit, append=two_digit[0] + 100)
    last = two_digit[np.argmax(gaps)]
    century = 2000 if last < 50 else 1900
    return century + last - (last - years) % 100


def _time_of_day(times: pd.Series) -> np.ndarray:
    """Return clock times as durations since midnight, with NaT for those that do not exist."""
    clock = times.fillna("0:00").astype(str).str.lower()
    numbers = clock.str.extract(r"(\d{1,2}):?(\d\d):?([\d.]+)?")
    hour, minute, second = numbers.astype(float).to_numpy().T
    hour = np.where(clock.str.endswith("am"), hour % 12, hour)
    hour = np.where(clock.str.endswith("pm"), hour % 12 + 12, hour)
    seconds = 3600 * hour + 60 * minute + np.nan_to_num(second)
    seconds[(seconds > 86_400) | (minute > 59)] = np.nan
    return np.round(seconds * 1e6).astype("timedelta64[us]")
