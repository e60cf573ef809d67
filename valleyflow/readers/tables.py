"""A table from a file or a GIS layer, whose columns can be read as names, numbers or dates."""

import re
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.calendar import instants
from valleyflow.common.errors import InputError, quoted_list, suggest
from valleyflow.common.units import parse_unit
from valleyflow.readers.agencies import CIMIS_HOUR_COLUMN, AgencyColumn, agency_columns
from valleyflow.readers.dates import parse_dates
from valleyflow.readers.numbers import NO_DATA, is_number, parse_numbers
from valleyflow.readers.text import as_label, canonical

Rows = list[tuple[int, list[str]]]  # The rows of a file, each as its row number and its cells.

_DATE_COLUMNS = ("date", "datetime", "date_time", "time", "month")
_UNIT_IN_SQUARE_BRACKETS = re.compile(r"(.*?\S)\s*\[\s*(.*?)\s*\]")
_UNIT_IN_ROUND_BRACKETS = re.compile(
    r"(.*?\S)\s*\(\s*((?:[mck]?m|in|inch(?:es)?|ft|feet|met(?:er|re)s|cfs|cms|gp[md]|mgd|t?af|ML|L"
    r"|ac(?:re)?[- ]?f(?:ee)?t|gal(?:lons)?)(?:\^?[23²³])?(?:\s*(?:/|per )\s*\w+)?)"
    r"(?:[ ,]+(?:a?msl|asl|bgs|bgl|NAVD ?88|NGVD ?29))?\s*\)",
    re.IGNORECASE,
)
_ANYTHING_IN_ROUND_BRACKETS = re.compile(r"(.*?\S)\s*\(\s*([^()]*?)\s*\)")
_UNIT_WITHOUT_BRACKETS = re.compile(
    r"(.*?[^\s,]),? +(cfs|cms|gp[md]|mgd|(?:[mc]?m|in|ft|t?af|M?L|gal)(?:\^?[23²³])?"
    r"/(?:s|min|h|hr|d|day|month|yr|year))",
    re.IGNORECASE,
)
_NAME_COLUMN = re.compile(r"(?:^|_)(?:name|id|well|site|station|code|key|zone|district|reach|no)$")
_PLAIN_NUMBER_OR_BLANK = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)?"


@dataclass(frozen=True)
class TableConventions:
    """How to read numbers and dates that are ambiguous. None means that the case does not say.

    `decimal` is the decimal mark, "." or ",". `day_first` says whether 1/2/2020 is in February.
    """

    decimal: str | None = None
    day_first: bool | None = None


@dataclass(frozen=True)
class Table:
    """Named columns of cells, which are converted only when they are asked for.

    `name` is what messages call the table, and `row_word` is what they call one of its rows.
    `cells` has the headers as written, and an index that numbers the rows as the user's editor
    does. `conventions` and `delimiter`, the character between cells in the file, help to read
    ambiguous cells. `given_unit` is the unit that the case gives for measurements whose headers
    have none.
    """

    name: str
    cells: pd.DataFrame
    conventions: TableConventions = TableConventions()
    delimiter: str = ","
    row_word: str = "row"
    given_unit: str | None = None

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def columns(self) -> list[str]:
        """Return the names of the columns, without their units."""
        return [_split_header(header)[0] for header in self.cells.columns]

    def has(self, column: str) -> bool:
        """Return whether a column has this name or alias, in any letter case."""
        return bool(self._matching_columns(column))

    def take(self, rows: Integers) -> "Table":
        """Return a table of the rows at the given positions, which keep their row numbers."""
        return replace(self, cells=self.cells.iloc[rows])

    def place(self, row: int, column: str | None = None) -> str:
        """Return the location of a row or cell for a message, as in "wells.csv, row 3"."""
        location = f"{self.name}, {self.row_word} {self.cells.index[row]}"
        return f"{location}, column '{column}'" if column else location

    def unit(self, column: str) -> str | None:
        """Return the unit that the column's agency uses, or that its header states, if any.

        A header states a unit as in `rain [mm/day]`.
        """
        header = self._column(column).name
        agency_column = self._agency_columns.get(header)
        return agency_column.unit if agency_column else _split_header(header)[1]

    def labels(self, column: str) -> Objects:
        """Return a column as names, with empty text for blanks."""
        codes, distinct = pd.factorize(self._column(column), use_na_sentinel=False)
        return np.array([as_label(cell) for cell in distinct], object)[codes]

    def numbers(self, column: str) -> Floats:
        """Return a column as numbers, in the unit in which they are written.

        Blanks become NaN. So do no-data values such as -9999, except in the coordinates x and y.
        """
        numbers = self._numbers_as_written(column)
        if np.isinf(numbers).any():
            row = int(np.argmax(np.isinf(numbers)))
            raise InputError(f"{self.place(row, column)} is too large. Correct it.")
        is_no_data = np.isin(numbers, NO_DATA) & (column not in ("x", "y"))
        return np.where(is_no_data, np.nan, numbers)

    def times(self, column: str | None = None) -> Floats:
        """Return a column, by default the table's date column, as seconds since 1970.

        The rows of an hourly CIMIS table get the times at which their hours start.
        """
        column = column or next((name for name in _DATE_COLUMNS if self.has(name)), "date")
        cells = self._column(column).fillna("").astype(str).str.strip().reset_index(drop=True)
        locate = partial(self.place, column=column)
        times = instants(parse_dates(cells, self.conventions.day_first, locate))
        if column == "date" and self._agency_columns and self.has(CIMIS_HOUR_COLUMN):
            return times + 3600 * (self.numbers(CIMIS_HOUR_COLUMN) // 100 - 1)
        return times

    @cached_property
    def _agency_columns(self) -> dict[str, AgencyColumn]:
        return agency_columns(list(map(str, self.cells.columns)))

    def _matching_columns(self, column: str) -> list[int]:
        """Return the positions of the columns that match a name, with or without their units.

        Exact matches are preferred, then those of the canonical name, then an agency's aliases.
        """
        headers = [(str(header), _split_header(header)[0]) for header in self.cells.columns]
        wanted = canonical(column)
        exact = [i for i, names in enumerate(headers) if column in names]
        loose = [i for i, names in enumerate(headers) if wanted in map(canonical, names)]
        aliases = {name: known.alias for name, known in self._agency_columns.items() if known.alias}
        by_alias = [i for i, (header, _) in enumerate(headers) if aliases.get(header) == wanted]
        return exact or loose or by_alias

    def _column(self, column: str) -> pd.Series:
        """Return the cells of the one column that matches a name."""
        matches = self._matching_columns(column)
        if not matches:
            raise InputError(
                f"{self.name} has no column '{column}'. {suggest(column, self.columns)}"
            )
        if len(matches) > 1:
            raise InputError(
                f"{self.name} has {len(matches)} columns '{column}': "
                f"{quoted_list(self.cells.columns[matches])}. Name one in full, or rename the rest."
            )
        return self.cells.iloc[:, matches[0]]

    def _numbers_as_written(self, column: str) -> Floats:
        cells = self._column(column)
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(float)
        cells = cells.fillna("").astype(str).str.strip()
        # Most columns are plain numbers in an ordinary CSV file, and can skip the slower parser.
        expects_point = self.delimiter == "," and self.conventions.decimal != ","
        if expects_point and cells.str.fullmatch(_PLAIN_NUMBER_OR_BLANK).all():
            return cells.mask(cells == "", "nan").to_numpy(object).astype(float)
        return parse_numbers(cells, self._decimal_mark, partial(self.place, column=column))

    def _decimal_mark(self) -> str | None:
        """Return the decimal mark that the table's cells prove, or else the one the case states.

        Failing both it is a point, unless semicolons or a number like 1,250 leave that in doubt.
        Columns of names are ignored, since a well called 3.1 proves nothing about numbers.
        """
        measured = [not _NAME_COLUMN.search(canonical(column)) for column in self.columns]
        cells = pd.Series(self.cells.loc[:, measured].to_numpy().ravel(), dtype=object).astype(str)
        fits_point = is_number(cells, ".")
        fits_comma = is_number(cells, ",")
        needs_point = (fits_point & ~fits_comma).any()
        needs_comma = (fits_comma & ~fits_point).any()
        if needs_point != needs_comma:
            return "." if needs_point else ","
        has_ambiguous_comma = cells[fits_point & fits_comma].str.contains(",").any()
        default = None if self.delimiter == ";" or has_ambiguous_comma else "."
        return self.conventions.decimal or default


def _split_header(header: object) -> tuple[str, str | None]:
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
    if match and _is_rate(match[2]):
        return match[1], match[2]
    return text, None


@cache
def _is_rate(text: str) -> bool:
    """Return whether a text is a unit of length, area or volume per time."""
    try:
        dimension = parse_unit(text).dimension
    except InputError:
        return False
    return dimension.length > 0 and dimension.time == -1
