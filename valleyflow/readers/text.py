"""Text as people save it: encodings, names, and the spellings of numbers and dates."""

import codecs
import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.errors import InputError

Place = Callable[[int], str]

BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--")
NO_DATA = (-9999, -32768, -32767, -99999, -999999, -2147483648)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python decodes a byte that is no UTF-8 to a surrogate, which this turns to the code page's letter.
_WINDOWS_LETTERS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def decode(content: bytes) -> str:
    """Text by its byte-order mark; failing that UTF-16, UTF-8 or the western Windows code page.

    The last two may be mixed, as in a file that was edited on several machines.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content.rstrip(b"\0")[:200]:
        encoding = "utf-16-be" if content.index(b"\0") % 2 == 0 else "utf-16-le"
    if encoding:
        text = content.decode(encoding, "replace")
    else:
        text = content.decode("utf-8-sig", "surrogateescape").translate(_WINDOWS_LETTERS)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    return unicodedata.normalize("NFC", text)


def label(cell: object) -> str:
    """A cell as a name. GIS files and spreadsheets store the name 7 as 7.0."""
    if cell is None or pd.isna(cell):
        return ""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", str(cell).strip())


def canonical(name: object) -> str:
    """A name without what people vary freely: letter case, and spaces for underscores."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", label(name)).casefold())


def is_blank(cells: pd.Series) -> Booleans:
    return cells.str.casefold().isin(BLANKS).to_numpy()


def _number_pattern(decimal: str, group: str) -> str:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+"
    return rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")


def spelled_with(cells: pd.Series, decimal: str) -> Booleans:
    """Which cells are numbers if `decimal` is the decimal mark."""
    return cells.str.translate(_TYPOGRAPHY).str.fullmatch(_NUMBERS[decimal]).to_numpy(bool)


def parse_numbers(cells: pd.Series, decimal: Callable[[], str | None], place: Place) -> Floats:
    """Numbers, with NaN for blanks. `decimal` is asked only if the column leaves a doubt."""
    blank = is_blank(cells)
    percent = cells.str.endswith("%").to_numpy(bool)
    digits = cells.str.rstrip("% ").str.translate(_TYPOGRAPHY).mask(blank, "0")
    fits = {mark: spelled_with(digits, mark) for mark in ".,"}
    readings = {mark: _read_numbers(digits, mark) for mark, fit in fits.items() if fit.all()}
    if not readings:
        row = int(np.argmin(max(fits.values(), key=np.sum)))
        raise InputError(
            f"{place(row)}: '{cells.iloc[row]}' is not a number like the others. Correct it."
        )
    values = next(iter(readings.values()))
    if len(readings) == 2 and (differs := readings["."] != readings[","]).any():
        mark, row = decimal(), int(np.argmax(differs))
        if mark is None:
            raise InputError(
                f"{place(row)}: '{cells.iloc[row]}' may mean {readings['.'][row]:g} or "
                f'{readings[","][row]:g}. Say which with decimal = "." or "," under [tables].'
            )
        values = readings[mark]
    return np.where(blank, np.nan, np.where(percent, values / 100, values))


def _read_numbers(cells: pd.Series, decimal: str) -> Floats:
    group = "," if decimal == "." else "."
    plain = cells.str.replace(f"[{group} ']", "", regex=True).str.replace(",", ".")
    return plain.to_numpy(object).astype(float)


_TIME = r"(?:[T ]+(?P<time>\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?(?: ?[AaPp][Mm])?))?"
_ZONE = r" ?(?:Z|UTC|(?<=:\d\d)[-+]\d\d:?\d\d)?"
_YEAR_FIRST = r"(?P<year>\d{4})(?:[-/.](?P<month>\d{1,2})(?:[-/.](?P<day>\d{1,2}))?)"
_COMPACT = r"(?P<year>\d{4})(?P<month>\d{2})(?P<day>\d{2})"
_YEAR_LAST = r"(?P<day>\d{1,2})(?P<mark>[-/.]) ?(?P<month>\d{1,2})[-/.] ?(?P<year>\d{4}|\d{2})"
_NAME = r"(?P<month>[A-Za-z]{3})[a-z]*\.?"
_DAY_NAME = rf"(?:(?P<day>\d{{1,2}})[-/ .]+)?{_NAME}[-/ ,]+(?P<year>\d{{4}}|\d{{2}})"
_NAME_DAY = rf"{_NAME} (?P<day>\d{{1,2}}),? (?P<year>\d{{4}})"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NUMBERS = {name: str(number) for number, name in enumerate(_MONTHS, 1)}


def parse_dates(cells: pd.Series, day_first: bool | None, place: Place) -> np.ndarray:
    """Dates in any of the usual spellings. Clock times are taken as written, whatever the zone."""
    cells = cells.str.replace(r"[^\D0-9]", lambda digit: str(int(digit[0])), regex=True)
    parts = pd.DataFrame(index=cells.index, columns=["year", "month", "day", "time", "mark"])
    for pattern in (_YEAR_FIRST, _COMPACT, _YEAR_LAST, _DAY_NAME, _NAME_DAY):
        open_cells = cells[parts["year"].isna()]
        parts = parts.fillna(open_cells.str.extract(f"^{pattern}{_TIME}{_ZONE}$").astype(object))
    doubtful = parts["mark"].notna()
    swapped = parts.assign(
        day=parts["day"].mask(doubtful, parts["month"]),
        month=parts["month"].mask(doubtful, parts["day"]),
    )
    orders = {True: parts, False: swapped} if doubtful.any() else {True: parts}
    if day_first is not None and doubtful.any():
        orders = {day_first: orders[day_first]}
    readings = [_assemble(order) for order in orders.values()]
    valid = [dates for dates in readings if not np.isnat(dates).any()]
    if not valid:
        row = int(np.argmax(min((np.isnat(dates) for dates in readings), key=np.sum)))
        raise InputError(
            f"{place(row)}: '{cells.iloc[row]}' is not a date. Write it as 2020-01-31."
        )
    if (differs := valid[0] != valid[-1]).any():
        row = int(np.argmax(differs))
        raise InputError(
            f"{place(row)}: '{cells.iloc[row]}' may have the day or the month first. "
            "Say which with day_first = true or false under [tables]."
        )
    return valid[0]


def _assemble(parts: pd.DataFrame) -> np.ndarray:
    year = pd.to_numeric(parts["year"])
    year = year.mask(year < 100, _with_century(year))
    month = parts["month"].fillna("").astype(str).str.lower().replace(MONTH_NUMBERS)
    count = (year - 1970) * 12 + pd.to_numeric(month, errors="coerce").where(lambda m: m <= 12) - 1
    first = count.where(month.str.strip("0") != "").to_numpy(float).astype("timedelta64[M]")
    first = np.datetime64("1970-01") + first
    day = pd.to_numeric(parts["day"]).fillna(1).to_numpy(int)
    dates = first.astype("datetime64[D]") + (day - 1)
    dates[dates.astype("datetime64[M]") != first] = np.datetime64("NaT")
    return dates.astype("datetime64[us]") + _time_of_day(parts["time"])


def _with_century(years: pd.Series) -> pd.Series:
    """Years of two digits, as close together as they can be, and the last no later than 2049."""
    short = np.unique(years[years < 100])
    if not len(short):
        return years
    last = short[np.argmax(np.diff(short, append=short[0] + 100))]
    return last + (2000 if last < 50 else 1900) - (last - years) % 100


def _time_of_day(times: pd.Series) -> np.ndarray:
    clock = times.fillna("0:00").astype(str).str.lower()
    hour, minute, second = clock.str.extract(r"(\d+):(\d+):?([\d.]+)?").astype(float).to_numpy().T
    hour = np.where(clock.str.endswith("m"), hour % 12 + 12 * clock.str.endswith("pm"), hour)
    seconds = 3600 * hour + 60 * minute + np.nan_to_num(second)
    seconds[(seconds > 86_400) | (minute > 59)] = np.nan
    return np.round(seconds * 1e6).astype("timedelta64[us]")
