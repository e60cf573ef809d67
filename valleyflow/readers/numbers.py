"""Reading a column of numbers, with either decimal mark, thousands separators or percent signs."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.errors import InputError

NO_DATA = (-9999, -32768, -32767, -99999, -999999, -2147483648)  # Customary marks of no data.
# Other marks of no data, which could also be measurements. The second kind more often are.
_LIKELY_MARKS = (
    *(-999, -999.25, -999.9, -999.99, -999.999, -7777, -8888, -9997, -9998, -9999.9, -9999.99),
    *(-9999.999, -99998, -99999.9, -99999.99, -9999999, -99999999, -1e20, 1e20),
)
_POSSIBLE_MARKS = (
    *(-99, -99.9, -99.99, -777, -888, -998, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99),
    *(32767, 65535, 99999, 999999, 9999999),
)
_BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--")
_THOUSANDS_SEPARATOR = {".": ",", ",": "."}  # The one that goes with each decimal mark.
_TYPOGRAPHY_TO_ASCII = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_NOT_PLAIN = re.compile(r"[^-+0-9.eE\n]")
# Such a point cannot be one that sets thousands apart.
_SURE_DECIMAL_POINT = re.compile(r"\.(?!\d{3}(?!\d))|^[-+]?0?\.", re.MULTILINE)


def is_number(cells: pd.Series, decimal: str) -> Booleans:
    """Return which cells are numbers if `decimal` is the decimal mark.

    Thousands may be separated by the other mark, by spaces or by apostrophes.
    """
    whole = rf"[1-9]\d{{0,2}}(?:[{_THOUSANDS_SEPARATOR[decimal]} ']\d{{3}})+|\d+"
    number = rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return cells.str.translate(_TYPOGRAPHY_TO_ASCII).str.fullmatch(number).to_numpy(bool)


def suspected_marks(numbers: Floats) -> Booleans:
    """Return which numbers of a column look like marks of no data, and stand apart from the rest.

    A mark like -999 does so unless another number is within a tenth of it. One like -99 or 9999
    must be ten times as far from zero as every other number on its side.
    """
    with np.errstate(over="ignore"):
        single = numbers.astype(np.float32)  # GIS files may store -999.9 in single precision.
    likely = np.isin(single, np.array(_LIKELY_MARKS, np.float32))
    suspected = likely | np.isin(single, np.array(_POSSIBLE_MARKS, np.float32))
    others = numbers[~suspected & ~np.isnan(numbers)]
    for mark in np.unique(numbers[suspected]):
        rows = numbers == mark
        if likely[rows].any():
            suspected[rows] = not (np.abs(others / mark - 1) < 0.1).any()
        else:
            suspected[rows] = len(others) > 0 and (others / mark < 0.1).all()
    return suspected


def parse_numbers(
    cells: pd.Series, find_decimal_mark: Callable[[], str | None], locate: Callable[[int], str]
) -> Floats:
    """Return a column of text as numbers, with NaN for blanks and fractions for percentages.

    The column is tried with both decimal marks. `find_decimal_mark` is called only if both fit and
    give different numbers, as with 1,250. `locate` says where a row is, for messages.
    """
    if (plain := _plain_numbers(cells)) is not None:
        return plain
    blank = cells.str.casefold().isin(_BLANKS).to_numpy()
    percent = cells.str.endswith("%").to_numpy(bool)
    digits = cells.str.rstrip("% ").str.translate(_TYPOGRAPHY_TO_ASCII).mask(blank, "0")
    fits = {mark: is_number(digits, mark) for mark in ".,"}
    readings = {mark: _to_floats(digits, mark) for mark, fit in fits.items() if fit.all()}
    if not readings:
        best_fit = max(fits.values(), key=np.sum)
        row = int(np.argmin(best_fit))
        raise InputError(
            f"{locate(row)}: '{cells.iloc[row]}' is not a number like the others. Correct it."
        )
    values = next(iter(readings.values()))
    if len(readings) == 2 and not np.array_equal(readings["."], readings[","]):
        mark = find_decimal_mark()
        if mark is None:
            row = int(np.argmax(readings["."] != readings[","]))
            raise InputError(
                f"{locate(row)}: '{cells.iloc[row]}' may mean {readings['.'][row]:g} or "
                f'{readings[","][row]:g}. Say which with decimal = "." or "," under [tables].'
            )
        values = readings[mark]
    return np.where(blank, np.nan, np.where(percent, values / 100, values))


def _plain_numbers(cells: pd.Series) -> Floats | None:
    """Read at once a column that Python reads as it is meant, or return None. Most are such."""
    texts = cells.to_numpy(object)
    column = "\n".join(texts)
    if _NOT_PLAIN.search(column) or ("." in column and not _SURE_DECIMAL_POINT.search(column)):
        return None
    try:
        return np.where(texts == "", "nan", texts).astype(float)
    except ValueError:
        return None


def _to_floats(cells: pd.Series, decimal: str) -> Floats:
    ungrouped = cells.str.replace(f"[{_THOUSANDS_SEPARATOR[decimal]} ']", "", regex=True)
    return ungrouped.str.replace(",", ".").to_numpy(object).astype(float)
