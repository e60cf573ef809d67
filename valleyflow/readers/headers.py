"""The names and units of a table's columns, as its header or a row under it states them."""

import re
from functools import cache

import pandas as pd

from valleyflow.common.arrays import Booleans
from valleyflow.common.errors import InputError
from valleyflow.common.units import parse_unit
from valleyflow.readers.numbers import is_number
from valleyflow.readers.text import canonical

SHAPEFILE_NAME_LENGTH = 10
_DATUM = r"(?:[ ,]+(?:a?msl|a\.?s\.?l\.?|bgs|bgl|AOD|AHD|NAVD ?88|NGVD ?29))?"
_UNIT_IN_SQUARE_BRACKETS = re.compile(r"(.*?\S)\s*\[\s*(.*?)\s*\]")
_UNIT_IN_ROUND_BRACKETS = re.compile(
    r"(.*?\S)\s*\(\s*((?:[mck]?m|in|inch(?:es)?|ft|feet|met(?:er|re)s|cfs|cms|gp[md]|mgd|t?af|ML|L"
    r"|ac(?:re)?[- ]?f(?:ee)?t|gal(?:lons)?)(?:\^?[23²³])?(?:\s*(?:/|per )\s*\w+)?)"
    rf"{_DATUM}\s*\)",
    re.IGNORECASE,
)
_ANYTHING_IN_ROUND_BRACKETS = re.compile(r"(.*?\S)\s*\(\s*([^()]*?)\s*\)")
_UNIT_WITHOUT_BRACKETS = re.compile(
    r"(.*?[^\s,]),? +(cfs|cms|gp[md]|mgd|(?:[mc]?m|in|ft|t?af|M?L|gal)(?:\^?[23²³])?"
    r"/(?:s|min|h|hr|d|day|month|yr|year))",
    re.IGNORECASE,
)
_CELL_OF_UNITS = re.compile(rf"^#*\s*[\[(]?\s*(?:-+|(.*?){_DATUM})\s*[\])]?$", re.IGNORECASE)
# What a row of units may have in the columns of names and dates.
_NO_UNIT = re.compile(r"yy|jj|aaaa|date|time|unit|text|string|name|^(?:id|ts|utc|n/?a)$|^$", re.I)


def split_header(header: object) -> tuple[str, str | None]:
    """Return the name in a column's header, and its unit if it has one.

    Square brackets always hold a unit. Round brackets hold many things, so they count only with a
    unit that is usual in hydrology (perhaps followed by a datum), or with any rate. A unit without
    brackets must be a usual rate, which no name could end with by chance.
    """
    text = str(header)
    for pattern in (_UNIT_IN_SQUARE_BRACKETS, _UNIT_IN_ROUND_BRACKETS, _UNIT_WITHOUT_BRACKETS):
        if match := pattern.fullmatch(text):
            return match[1], match[2] or None
    match = _ANYTHING_IN_ROUND_BRACKETS.fullmatch(text)
    if match and is_rate(match[2]):
        return match[1], match[2]
    return text, None


@cache
def is_rate(text: str) -> bool:
    """Return whether a text is a unit of length, area or volume per time."""
    try:
        dimension = parse_unit(text).dimension
    except InputError:
        return False
    return dimension.length > 0 and dimension.time == -1


def units_in_row(row: list[str], rows_below: list[list[str]]) -> list[str] | None:
    """Return the unit of each column, or empty text, if a row holds units rather than data.

    Such a row has no number, a known unit above some column of numbers, and no name or date. Or
    it has only dashes.
    """
    if any(re.fullmatch(r"[-+]?\d[-+\d.,/:eETZ ]*", cell) for cell in row):
        return None
    if not "".join(row).strip("-"):
        return [""] * len(row)
    units = [_CELL_OF_UNITS.sub(r"\1", cell) for cell in row]
    columns = ([other[i] for other in rows_below if i < len(other)] for i in range(len(row)))
    measured = [_are_numbers(cells).any() or not any(cells) for cells in columns]
    stated = [not _NO_UNIT.search(unit) for unit in units]
    found = [unit if measured[i] and stated[i] else "" for i, unit in enumerate(units)]
    if not any(_is_unit(unit) for unit in found if unit):
        return None
    others = [i for i in range(len(row)) if stated[i] and not measured[i]]
    return found if all(row[i].endswith(("]", ")")) or _is_unit(units[i]) for i in others) else None


def with_unit(header: str, unit: str, place: str) -> str:
    """Return a header that states a unit. `place` says where the unit was found, for messages."""
    _, stated = split_header(header)
    if unit and stated and unit != stated:
        raise InputError(f"{place} gives the unit {unit} to '{header}'. Keep one of the two.")
    return f"{header} [{unit}]" if unit and not stated else header


def cut_names(column: str, headers: list[str]) -> list[int]:
    """Return the positions of the headers that a shapefile could have made of a long name.

    It keeps the first ten bytes. Where two names would then be alike, the later ends in a number,
    and nothing tells which was which.
    """
    name = canonical(column)
    cut = name.encode()[:SHAPEFILE_NAME_LENGTH].decode(errors="ignore")
    names = list(map(canonical, headers))
    if cut == name or cut not in names or max(map(len, headers)) > SHAPEFILE_NAME_LENGTH:
        return []
    numbered = re.compile(rf"{re.escape(cut[:-2].rstrip('_'))}_\d|{re.escape(cut[:-1])}\d")
    return [i for i, other in enumerate(names) if other == cut or numbered.fullmatch(other)]


def _are_numbers(cells: list[str]) -> Booleans:
    column = pd.Series(cells, dtype=object)
    return is_number(column, ".") | is_number(column, ",")


def _is_unit(text: str) -> bool:
    try:
        parse_unit(text)
    except InputError:
        return False
    return True
