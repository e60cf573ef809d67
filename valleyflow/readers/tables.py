"""A table from a file or a GIS layer, whose columns can be read as names, numbers or dates."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects
from valleyflow.common.calendar import instants
from valleyflow.common.errors import InputError, quoted_list, suggest
from valleyflow.readers import water_data
from valleyflow.readers.agencies import (
    CIMIS_HOUR_COLUMN,
    AgencyColumn,
    agency_columns,
    is_water_data,
)
from valleyflow.readers.clocks import (
    HOUR,
    UTC_OFFSET,
    ZONE_COLUMN,
    ahead_of_standard_time,
    runs_through_change,
)
from valleyflow.readers.dates import parse_dates
from valleyflow.readers.headers import cut_names, is_rate, split_header
from valleyflow.readers.numbers import NO_DATA, is_number, parse_numbers, suspected_marks
from valleyflow.readers.text import as_label, canonical, garbled_message

Rows = list[tuple[int, list[str]]]  # The rows of a file, each as its row number and its cells.

_DATE_COLUMNS = ("date", "datetime", "date_time", "time", "month")
_LEVEL_UNITS = ("m", "metres", "meters", "ft", "feet")
_DATUM_COLUMNS = ("sl_datum_cd", "vertical_datum")
_NAME_COLUMN = re.compile(r"(?:^|_)(?:name|id|well|site|station|code|key|zone|district|reach|no)$")
_PLAIN_NUMBER_OR_BLANK = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)?"


@dataclass(frozen=True)
class TableConventions:
    """How to read numbers and dates that are ambiguous. None means that the case does not say.

    `decimal` is the decimal mark, "." or ",". `day_first` says whether 1/2/2020 is in February.
    `encoding` is the code page of text that is not Unicode. `missing` lists the numbers and words
    that stand for blanks, and is empty if the case says that there are none. `warn` is told of
    readings that may not be what was meant.
    """

    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    missing: Sequence[float | str] | None = None
    warn: Callable[[str], None] = field(default=lambda _: None, compare=False, repr=False)

    @property
    def missing_words(self) -> list[str]:
        """Return the words that stand for blanks, in lower case."""
        return [mark.casefold() for mark in self.missing or () if isinstance(mark, str)]


@dataclass(frozen=True)
class Table:
    """Named columns of cells, which are converted only when they are asked for.

    `name` is what messages call the table, and `row_word` is what they call one of its rows.
    `cells` has the headers as written, and an index that numbers the rows as the user's editor
    does. `conventions` and `delimiter`, the character between cells in the file, help to read
    ambiguous cells. `given_unit` is the unit that the case gives for measurements whose headers
    have none. `garbled` lists the words that seem to have been read in the wrong code page.
    """

    name: str
    cells: pd.DataFrame
    conventions: TableConventions = TableConventions()
    delimiter: str = ","
    row_word: str = "row"
    given_unit: str | None = None
    garbled: tuple[str, ...] = ()
    _warned_of: set[object] = field(default_factory=set, compare=False, repr=False)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def columns(self) -> list[str]:
        """Return the names of the columns, without their units."""
        return [split_header(header)[0] for header in self.cells.columns]

    def has(self, column: str) -> bool:
        """Return whether a column has this name or alias, in any letter case."""
        return bool(self._matching_columns(column))

    def own_names(self, column: str) -> list[str]:
        """Return the table's own names, without units, of the columns that answer to a name."""
        return [self.columns[index] for index in self._matching_columns(column)]

    def take(self, rows: Integers) -> "Table":
        """Return a table of the rows at the given positions, which keep their row numbers."""
        return replace(self, cells=self.cells.iloc[rows])

    def place(self, row: int, column: str | None = None) -> str:
        """Return the location of a row or cell for a message, as in "wells.csv, row 3"."""
        location = f"{self.name}, {self.row_word} {self.cells.index[row]}"
        return f"{location}, column '{column}'" if column else location

    def unit(self, column: str) -> str | None:
        """Return the unit that the column's agency uses, or that its header states, if any.

        A header states a unit as in `rain [mm/day]`. A column `value` may have it in another.
        """
        header = self._column(column).name
        if header == "value" and is_water_data(self.cells.columns):
            return water_data.unit_of_values(self.cells, self.name)
        if canonical(header) == "value":
            return self._unit_in_column_of_units()
        agency_column = self._agency_columns.get(header)
        return agency_column.unit if agency_column else split_header(header)[1]

    def labels(self, column: str) -> Objects:
        """Return a column as names, with empty text for blanks."""
        codes, distinct = pd.factorize(self._column(column), use_na_sentinel=False)
        labels = [as_label(cell) for cell in distinct]
        if self.garbled:
            self._refuse_other_script(labels)
        return np.array(labels, object)[codes]

    def numbers(self, column: str) -> Floats:
        """Return a column as numbers, in the unit in which they are written.

        Blanks become NaN. So do no-data values such as -9999, except in the coordinates x and y.
        Others, such as -999, are kept with a warning unless the case says what they are.
        """
        numbers = self._numbers_as_written(column)
        if np.isinf(numbers).any():
            row = int(np.argmax(np.isinf(numbers)))
            raise InputError(f"{self.place(row, column)} is too large. Correct it.")
        if column in ("x", "y"):
            return numbers.copy()
        numbers = np.where(self._is_no_data(numbers), np.nan, numbers)
        if self.conventions.missing is None or self.conventions.missing:
            self._warn_of_marks(numbers, column)
        if self._agency_columns:
            self._require_one_datum(numbers, column)
        return numbers

    def times(self, column: str | None = None) -> Floats:
        """Return a column, by default the table's date column, as seconds since 1970.

        The rows of an hourly CIMIS table get the times at which their hours start. A record
        that runs through a change of the clocks, and says so, is put in standard time.
        """
        column = column or self.date_column
        times = self.times_as_written(column)
        if column == "date" and self._agency_columns and self.has(CIMIS_HOUR_COLUMN):
            return times + 3600 * (self.numbers(CIMIS_HOUR_COLUMN) // 100 - 1)
        is_daylight = self.is_daylight_saving(column)
        if not runs_through_change(times, is_daylight):
            return times
        self._warn_once(
            "clocks",
            f"{self.name} runs through a change of the clocks, so all of it is read in standard "
            "time: rows in daylight saving time are taken an hour earlier than they are written.",
        )
        return times - HOUR * is_daylight

    def times_as_written(self, column: str) -> Floats:
        """Return a column as seconds since 1970, whatever the time zones of its rows."""
        cells = self._text(column).reset_index(drop=True)
        locate = partial(self.place, column=column)
        return instants(parse_dates(cells, self.conventions.day_first, locate))

    def is_daylight_saving(self, column: str) -> Booleans:
        """Return which dates are in daylight saving time, by their zones or offsets from UTC."""
        if self.has(ZONE_COLUMN):
            return self._text(ZONE_COLUMN).str.endswith("DT").to_numpy(bool)
        if not (len(self) and re.search(UTC_OFFSET, str(self._column(column).iloc[0]))):
            return np.zeros(len(self), bool)
        sites = self.labels("name") if self.has("name") else np.zeros(len(self), object)
        return ahead_of_standard_time(self._text(column), sites)

    @property
    def date_column(self) -> str:
        """Return the name of the column that dates the rows."""
        return next((name for name in _DATE_COLUMNS if self.has(name)), "date")

    def header(self, column: str) -> str:
        """Return the header, as written, of the one column that matches a name."""
        return str(self._column(column).name)

    def _text(self, column: str) -> pd.Series:
        return self._column(column).fillna("").astype(str).str.strip()

    def _warn_once(self, subject: object, message: str) -> None:
        """Warn, unless this table or another part of its file has warned of the same subject."""
        if subject not in self._warned_of:
            self._warned_of.add(subject)
            self.conventions.warn(message)

    def _is_no_data(self, numbers: Floats) -> Booleans:
        """Return which numbers are customary or declared marks, even in single precision."""
        is_mark = np.isin(numbers, NO_DATA) | (np.abs(numbers) >= 1e30)
        for mark in self.conventions.missing or ():
            if not isinstance(mark, str):
                is_mark |= (numbers == mark) | (numbers == float(np.float32(mark)))
        return is_mark

    def _warn_of_marks(self, numbers: Floats, column: str) -> None:
        suspected = np.flatnonzero(suspected_marks(numbers))
        marks, first = np.unique(numbers[suspected], return_index=True)
        for mark, row in zip(marks, suspected[first], strict=True):
            self._warn_once(
                mark,
                f"{self.place(row, column)}: {mark:.8g} looks like a mark of no data, but is used "
                f"as a number. If it is a mark, write missing = [{mark:.8g}] under [tables] to "
                "make it a blank. If the case has no such marks, write missing = [].",
            )

    def _require_one_datum(self, numbers: Floats, column: str) -> None:
        """Refuse a column of elevations whose rows are above different vertical datums."""
        header = self.header(column)
        datum_column = next(filter(self.has, _DATUM_COLUMNS), None)
        if datum_column is None or split_header(header)[0] not in ("sl_lev_va", "head", "value"):
            return
        datums = sorted(set(self.labels(datum_column)[~np.isnan(numbers)]) - {""})
        if len(datums) > 1:
            raise InputError(
                f"{self.name} has levels above the datums {quoted_list(datums)}. Choose that of "
                f'the model\'s elevations, as in where = {{ {datum_column} = "{datums[0]}" }}.'
            )

    def _refuse_other_script(self, labels: list[str]) -> None:
        """Refuse names that are garbled beyond recognition."""
        words = {word for word in self.garbled if re.search(r"[^\0-\x7f]{3}", word)}
        for label in labels:
            if not label.isascii() and any(word in label for word in words):
                raise InputError(garbled_message(self.name, label))

    def _unit_in_column_of_units(self) -> str | None:
        """Return the unit of the column `value`, if a column of units gives a rate or a level."""
        column = next(filter(self.has, ("unit", "units")), None)
        units = sorted(set(self.labels(column)) - {""}) if column else []
        if not units or not all(unit.lower() in _LEVEL_UNITS or is_rate(unit) for unit in units):
            return None
        if len(units) > 1:
            raise InputError(
                f"{self.name} has values in {quoted_list(units)}. Convert them to one unit, or "
                f'choose some rows, as in where = {{ {column} = "{units[0]}" }}.'
            )
        return units[0]

    @cached_property
    def _agency_columns(self) -> dict[str, AgencyColumn]:
        return agency_columns(list(map(str, self.cells.columns)))

    def _matching_columns(self, column: str) -> list[int]:
        """Return the positions of the columns that match a name, with or without their units.

        Exact matches are preferred, then those of the canonical name, then an agency's aliases.
        Last come the names that a shapefile has cut short.
        """
        headers = [(str(header), split_header(header)[0]) for header in self.cells.columns]
        wanted = canonical(column)
        exact = [i for i, names in enumerate(headers) if column in names]
        loose = [i for i, names in enumerate(headers) if wanted in map(canonical, names)]
        aliases = {name: known.alias for name, known in self._agency_columns.items() if known.alias}
        by_alias = [i for i, (header, _) in enumerate(headers) if aliases.get(header) == wanted]
        return exact or loose or by_alias or self._cut_columns(column)

    def _cut_columns(self, column: str) -> list[int]:
        headers = list(map(str, self.cells.columns))
        matches = cut_names(column, headers) if self.row_word == "feature" else []
        if len(matches) == 1:
            self._warn_once(
                canonical(column),
                f"{self.name}: the column '{headers[matches[0]]}' is read as '{column}', since a "
                "shapefile cuts names to ten letters. If it is something else, rename it.",
            )
        return matches

    def _column(self, column: str) -> pd.Series:
        """Return the cells of the one column that matches a name."""
        matches = self._matching_columns(column)
        if not matches:
            remedy = suggest(column, self.columns)
            if words := [word for word in self.garbled if word in " ".join(self.columns)]:
                remedy = garbled_message(self.name, words[0])
            raise InputError(f"{self.name} has no column '{column}'. {remedy}")
        if len(matches) > 1:
            headers = self.cells.columns[matches]
            known = [self._agency_columns[name] for name in headers if name in self._agency_columns]
            datums = sorted({each.datum for each in known} - {""})
            above = f", above the datums {quoted_list(datums)}" if len(datums) > 1 else ""
            raise InputError(
                f"{self.name} has {len(matches)} columns '{column}': "
                f"{quoted_list(headers)}{above}. Name one in full, or rename the rest."
            )
        return self.cells.iloc[:, matches[0]]

    def _numbers_as_written(self, column: str) -> Floats:
        cells = self._column(column)
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(float)
        cells = self._text(column)
        if words := self.conventions.missing_words:
            cells = cells.mask(cells.str.casefold().isin(words), "")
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
