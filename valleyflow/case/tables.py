"""The one reader of tables: delimited text, Excel workbooks, and the attributes of GIS files."""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.arrays import Floats, Integers, Objects
from valleyflow.case import agencies, text
from valleyflow.case.calendar import instants
from valleyflow.case.text import canonical
from valleyflow.case.units import parse_unit
from valleyflow.errors import InputError, listing, suggest

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".rdb", ".xlsx", ".xlsm")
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
# A name may begin with this sign too, as "#12" or "# 12" does.
_COMMENT = re.compile(r"#+(?:\s*$|\s+[^\d\s]|\s*\d+[-/.]\d+[-/.]\d)")
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum):?", re.IGNORECASE)
_NUMERIC = re.compile(r"-?\d")
_LARGEST_WORKBOOK = 2e9
Rows = agencies.Rows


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
                f"{listing(self.cells.columns[matches])}. Name one in full, or rename the rest."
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


def read_table(path: Path, name: str, spelling: Spelling, sheet: str | None = None) -> Table:
    """Read a table however it was saved. `name` is what messages call it."""
    if path.is_dir():
        raise InputError(f"{name} is a folder. Name a table in it.")
    if zipfile.is_zipfile(path):
        rows, delimiter = _workbook_rows(path, name, sheet, spelling), ","
    elif rows := agencies.usgs_rows(decoded := _decoded(path, name), name):
        delimiter, spelling = ",", Spelling(".")
    else:
        rows, delimiter = _text_rows(decoded, name)
    rows = [(number, [cell.strip() for cell in row]) for number, row in rows]
    rows = [(number, row) for number, row in rows if any(row)]
    header_at = _find_header(rows)
    if len(rows) < header_at + 2:
        raise InputError(f"{name} has no rows of data. Give it a header and at least one row.")
    header, body = _trimmed(rows[header_at][1]), rows[header_at + 1 :]
    body = [(number, row) for number, row in body if not _is_comment(row, header)] or body
    width = len(header)
    for number, row in body:
        if len(row) > width and any(row[width:]):
            raise InputError(
                f"{name}, row {number} has {len(_trimmed(row))} cells but the header has {width}. "
                "Name every column, and put quotes round cells that hold the separator."
            )
    cells = [row[:width] + [""] * (width - len(row)) for _, row in body]
    frame = pd.DataFrame(cells, [number for number, _ in body], header, dtype=object)
    table = Table(name, frame, spelling, delimiter)
    return table.take(np.arange(len(table) - 1)) if _ends_with_totals(table) else table


def _is_comment(row: list[str], header: list[str]) -> bool:
    alone = row[0].startswith("#") and len(_trimmed(row)) == 1 < len(header)
    return alone or bool(_COMMENT.match(row[0]))


def _ends_with_totals(table: Table) -> bool:
    """Whether the last row calls itself a total, and holds the sum of some column."""
    label = next(cell for cell in table.cells.iloc[-1] if cell)
    if len(table) < 2 or not _TOTAL.fullmatch(label):
        return False
    for column in table.cells.columns:
        with suppress(InputError):
            *values, last = table.numbers(column)
            if np.isclose(np.nansum(values), last, rtol=1e-3):
                return True
    return False


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((i + 1 for i, cell in enumerate(row) if cell), default=0)]


def _find_header(rows: Rows) -> int:
    """The first row that is not a title or a comment: those are narrower than the data."""
    widths = [len(_trimmed(row)) for _, row in rows[:200]]
    usual = Counter(reversed(widths)).most_common(1)[0][0] if widths else 0
    wide = [i for i, width in enumerate(widths) if width >= max(usual, min(max(widths), 2))]
    plain = [i for i in wide if not rows[i][1][0].startswith("# ")]
    first = (plain or wide or [0])[0]
    # A title that holds the separator is as wide as a narrow table.
    wordy = takewhile(lambda i: not any(map(_NUMERIC.match, rows[i][1])), plain)
    first = next((i for i in wordy if {"date", "name", "x"} & {*map(canonical, rows[i][1])}), first)
    # A header that lacks its last name is just narrower than its data, which hold numbers.
    if first and widths[first - 1] == widths[first] - 1:
        numeric = [bool(_NUMERIC.match(cell)) for cell in rows[first][1]]
        return first - (numeric[0] or (any(numeric) and widths[first] > 2))
    return first


def _decoded(path: Path, name: str) -> str:
    if (content := path.read_bytes()).startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old Excel workbook. Save it as .xlsx or .csv.")
    return text.decode(content)


def _text_rows(decoded: str, name: str) -> tuple[Rows, str]:
    delimiter = max("\t;,|", key=partial(_agreement, decoded[:65_536]))
    if stated := re.match(r'"?sep=(.)"?\n', decoded):
        decoded, delimiter = decoded[stated.end() - 1 :], stated[1]
    reader = csv.reader(io.StringIO(decoded), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader], delimiter
    except csv.Error as error:
        raise InputError(
            f"{name}, row {reader.line_num} cannot be read ({error}). Look for an unclosed quote."
        ) from None


def _agreement(sample: str, delimiter: str) -> int:
    """How many lines a delimiter splits into the same number of cells, more than one."""
    lines: Sequence[str] = re.sub(r'"[^"\n]*"', "", sample).splitlines()[:200]
    counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
    return max(counts.values(), default=0) * 2 + (delimiter == "," and not counts)


def _workbook_rows(path: Path, name: str, sheet: str | None, spelling: Spelling) -> Rows:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > _LARGEST_WORKBOOK:
                raise ValueError("it unpacks to over 2 GB")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except Exception as error:  # openpyxl passes on the errors of zip and XML readers.
        raise InputError(f"{name} is not a workbook ({error}). Save it as .xlsx or .csv.") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"{name} has no sheet '{sheet}'. {suggest(sheet, book.sheetnames)}")
    visible = [page for page in book.worksheets if page.sheet_state == "visible"]
    page = book[sheet] if sheet else (visible or book.worksheets)[0]
    page.reset_dimensions()

    def spelled(cell: object) -> str:
        """With a fourth decimal, a stored 12.125 cannot be taken for thousands."""
        doubtful = isinstance(cell, float) and spelling.decimal == "," and str(cell)[-4:-3] == "."
        return "" if cell is None else str(cell) + "0" * doubtful

    return [
        (number, list(map(spelled, row)))
        for number, row in enumerate(page.iter_rows(values_only=True), 1)
    ]
