"""A table's columns as names, numbers and dates, from a file or from a GIS layer."""

import re
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.calendar import instants
from valleyflow.common.errors import InputError, quoted_list, suggest
from valleyflow.common.units import parse_unit
from valleyflow.readers import agencies, text
from valleyflow.readers.text import canonical

_DATE_COLUMNS = ("date", "datetime", "date_time", "time", "month")
_HEADER = re.compile(r"(.*?\S)\s*\[\s*(.*?)\s*\]")
# Round brackets hold many things, so they are taken for a unit only if it is one of the field's.
_UNIT_IN_BRACKETS = re.compile(
    r"(.*?\S)\s*\(\s*((?:[mck]?m|in|inch(?:es)?|ft|feet|met(?:er|re)s|cfs|cms|gp[md]|mgd|t?af|ML|L"
    r"|ac(?:re)?[- ]?f(?:ee)?t|gal(?:lons)?)(?:\^?[23²³])?(?:\s*(?:/|per )\s*\w+)?)"
    r"(?:[ ,]+(?:a?msl|asl|bgs|bgl|NAVD ?88|NGVD ?29))?\s*\)",
    re.IGNORECASE,
)
# With no brackets, it must be a rate, which no name could end with by chance.
_BARE_UNIT = re.compile(
    r"(.*?[^\s,]),? +(cfs|cms|gp[md]|mgd|(?:[mc]?m|in|ft|t?af|M?L|gal)(?:\^?[23²³])?"
    r"/(?:s|min|h|hr|d|day|month|yr|year))",
    re.IGNORECASE,
)
_ANY_BRACKETS = re.compile(r"(.*?\S)\s*\(\s*([^()]*?)\s*\)")
# A well called 3.1 proves nothing about numbers.
_LABEL = re.compile(r"(?:^|_)(?:name|id|well|site|station|code|key|zone|district|reach|no)$")


@dataclass(frozen=True)
class Spelling:
    """How to read what a table leaves in doubt."""

    decimal: str | None = None
    day_first: bool | None = None


@dataclass(frozen=True)
class Table:
    """Named columns. The index of `cells` numbers the rows as the user's editor does.

    `given_unit` is the one that the case gives for measurements whose headers have none.
    """

    name: str
    cells: pd.DataFrame
    spelling: Spelling = Spelling()
    delimiter: str = ","
    row_word: str = "row"
    given_unit: str | None = None

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def columns(self) -> list[str]:
        return [_split_header(header)[0] for header in self.cells.columns]

    def has(self, column: str) -> bool:
        return bool(self._matches(column))

    def take(self, rows: Integers) -> "Table":
        return replace(self, cells=self.cells.iloc[rows])

    def place(self, row: int, column: str | None = None) -> str:
        where = f"{self.name}, {self.row_word} {self.cells.index[row]}"
        return f"{where}, column '{column}'" if column else where

    def unit(self, column: str) -> str | None:
        """The unit in the column's header, as in `rain [mm/day]`, or that its agency uses."""
        header = self._column(column).name
        meaning = self._meanings.get(header)
        return meaning.unit if meaning else _split_header(header)[1]

    def labels(self, column: str) -> Objects:
        codes, distinct = pd.factorize(self._column(column), use_na_sentinel=False)
        return np.array([text.label(cell) for cell in distinct], object)[codes]

    def numbers(self, column: str) -> Floats:
        """The column as numbers, with NaN for blanks and for the customary marks of no data."""
        numbers = self._as_written(column)
        if np.isinf(numbers).any():
            raise InputError(
                f"{self.place(int(np.argmax(np.isinf(numbers))), column)} is too large. Correct it."
            )
        return np.where(
            np.isin(numbers, text.NO_DATA) & (column not in ("x", "y")), np.nan, numbers
        )

    @cached_property
    def _meanings(self) -> dict[str, agencies.Meaning]:
        return agencies.meanings(list(map(str, self.cells.columns)))

    def _as_written(self, column: str) -> Floats:
        cells = self._column(column)
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(float)
        cells = cells.fillna("").astype(str).str.strip()
        if self.delimiter == "," and self.spelling.decimal != "," and _is_plain(cells):
            return cells.mask(cells == "", "nan").to_numpy(object).astype(float)
        return text.parse_numbers(cells, self._decimal_mark, partial(self.place, column=column))

    def times(self, column: str | None = None) -> Floats:
        """The instants in a column, by default the table's date column."""
        column = column or next((name for name in _DATE_COLUMNS if self.has(name)), "date")
        cells = self._column(column).fillna("").astype(str).str.strip().reset_index(drop=True)
        place = partial(self.place, column=column)
        times = instants(text.parse_dates(cells, self.spelling.day_first, place))
        if column == "date" and self._meanings and self.has(agencies.HOUR_ENDING):
            return times + 3600 * (self.numbers(agencies.HOUR_ENDING) // 100 - 1)
        return times

    def _matches(self, column: str) -> list[int]:
        headers = [(str(whole), _split_header(whole)[0]) for whole in self.cells.columns]
        exact = [i for i, names in enumerate(headers) if column in names]
        wanted = canonical(column)
        loose = [i for i, names in enumerate(headers) if wanted in map(canonical, names)]
        meant = [name for name, meaning in self._meanings.items() if meaning.alias == wanted != ""]
        return exact or loose or [i for i, (whole, _) in enumerate(headers) if whole in meant]

    def _column(self, column: str) -> pd.Series:
        matches = self._matches(column)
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

    def _decimal_mark(self) -> str | None:
        """The decimal mark that the table's other cells prove, or that the case states."""
        measured = [not _LABEL.search(canonical(column)) for column in self.columns]
        cells = pd.Series(self.cells.loc[:, measured].to_numpy().ravel(), dtype=object).astype(str)
        point, comma = text.spelled_with(cells, "."), text.spelled_with(cells, ",")
        proofs = {".": (point & ~comma).any(), ",": (comma & ~point).any()}
        if sum(proofs.values()) == 1:
            return max(proofs, key=proofs.__getitem__)
        has_comma = cells[point & comma].str.contains(",").any()
        return self.spelling.decimal or ("." if self.delimiter != ";" and not has_comma else None)


def _is_plain(cells: pd.Series) -> bool:
    return bool(cells.str.fullmatch(r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)?").all())


def _split_header(header: object) -> tuple[str, str | None]:
    matches = (form.fullmatch(str(header)) for form in (_HEADER, _UNIT_IN_BRACKETS, _BARE_UNIT))
    match = next(filter(None, matches), None)
    if not match and (other := _ANY_BRACKETS.fullmatch(str(header))) and _is_rate(other[2]):
        match = other
    return (match[1], match[2] or None) if match else (str(header), None)


@cache
def _is_rate(words: str) -> bool:
    try:
        length, time = parse_unit(words).dimension
    except InputError:
        return False
    return length > 0 and time == -1
