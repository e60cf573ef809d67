"""Reading a table from delimited text, an Excel workbook or a USGS download."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.errors import InputError, suggest
from valleyflow.readers.headers import units_in_row, with_unit
from valleyflow.readers.tables import Rows, Table, TableConventions
from valleyflow.readers.text import canonical, decode, garbled_message, garbled_words
from valleyflow.readers.usgs import tidy_download, usgs_rows

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".rdb", ".xlsx", ".xlsm")
_COMMENT = re.compile(r"#+(?:\s*$|\s+[^\d\s]|\s*\d+[-/.]\d+[-/.]\d)")
_TOTAL_LABEL = re.compile(r"(?:grand )?(?:totals?|sum):?", re.IGNORECASE)
_START_OF_NUMBER = re.compile(r"-?\d")
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_MAX_WORKBOOK_BYTES = 2e9


def read_table(
    path: Path, name: str, conventions: TableConventions, sheet: str | None = None
) -> Table:
    """Read a table, telling its format from its content. `name` is what messages call it.

    Titles, comments, blank rows and a last row of totals are left out. Of a workbook, the first
    visible sheet is read unless `sheet` names another.
    """
    if path.is_dir():
        raise InputError(f"{name} is a folder. Name a table in it.")
    delimiter = ","
    garbled: tuple[str, ...] = ()
    if zipfile.is_zipfile(path):
        rows = _workbook_rows(path, name, sheet, conventions)
    else:
        text, garbled = _read_text(path, name, conventions)
        rows = usgs_rows(text, name, conventions.warn)
        if rows:
            conventions = replace(conventions, decimal=".")
        else:
            rows, delimiter = _delimited_rows(text, name)
    cells = tidy_download(_cells_under_header(rows, name), name, conventions)
    table = Table(name, cells, conventions, delimiter, garbled=garbled)
    return table.take(np.arange(len(table) - 1)) if _ends_with_totals(table) else table


def _cells_under_header(rows: Rows, name: str) -> pd.DataFrame:
    """Return the rows of data, indexed by their numbers in the file and padded to one width.

    Comments are left out, unless every row looks like one. A row of units joins the header.
    """
    rows = [(number, [cell.strip() for cell in row]) for number, row in rows]
    rows = [(number, row) for number, row in rows if any(row)]
    header_index = _find_header([row for _, row in rows[:200]])
    body = rows[header_index + 1 :]
    if not body:
        raise InputError(f"{name} has no rows of data. Give it a header and at least one row.")
    _, header = rows[header_index]
    width = _width(header)
    number, first = body[0]
    if len(body) > 1 and (units := units_in_row(first[:width], [row for _, row in body[1:200]])):
        pairs = zip_longest(header[:width], units, fillvalue="")
        header = [with_unit(cell, unit, f"{name}, row {number}") for cell, unit in pairs]
        body = body[1:]
    body = [(number, row) for number, row in body if not _is_comment(row, width)] or body
    for number, row in body:
        if len(row) > width and any(row[width:]):
            raise InputError(
                f"{name}, row {number} has {_width(row)} cells but the header has {width}. "
                "Name every column, and put quotes round cells that hold the separator."
            )
    cells = [row[:width] + [""] * (width - len(row)) for _, row in body]
    row_numbers = [number for number, _ in body]
    return pd.DataFrame(cells, index=row_numbers, columns=header[:width], dtype=object)


def _width(row: list[str]) -> int:
    """Return the number of cells in a row, up to the last one that is not blank."""
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def _find_header(rows: list[list[str]]) -> int:
    """Return the index of the header: the first row that is not a title or a comment.

    Those are narrower than the data, so the header is usually the first row of full width. There
    are two exceptions. A title that holds the delimiter is as wide as a narrow table, so above the
    first number, a row with a usual column name is preferred. And a header that lacks its last
    name is one cell narrower than its data, which are recognised by holding numbers.
    """
    if not rows:
        return 0
    widths = [_width(row) for row in rows]
    usual_width, _ = Counter(reversed(widths)).most_common(1)[0]  # In a tie, later rows win.
    least_width = max(usual_width, min(max(widths), 2))
    wide = [i for i, width in enumerate(widths) if width >= least_width]
    candidates = [i for i in wide if not rows[i][0].startswith("# ")]
    header = (candidates or wide)[0]

    for i in takewhile(lambda i: not _has_number(rows[i]), candidates):
        if any(canonical(cell) in ("date", "name", "x") for cell in rows[i]):
            header = i
            break

    row = rows[header]
    looks_like_data = _has_number(row if widths[header] > 2 else row[:1])
    if header > 0 and widths[header - 1] == widths[header] - 1 and looks_like_data:
        return header - 1
    return header


def _has_number(cells: list[str]) -> bool:
    return any(_START_OF_NUMBER.match(cell) for cell in cells)


def _is_comment(row: list[str], table_width: int) -> bool:
    """Return whether a row is a comment. A name may begin with # too, as "#12" or "# 12" does.

    So the # must be followed by nothing, by a space and a word, or by a date, unless its cell
    stands alone in a table of several columns.
    """
    stands_alone = row[0].startswith("#") and _width(row) == 1 and table_width > 1
    return stands_alone or bool(_COMMENT.match(row[0]))


def _ends_with_totals(table: Table) -> bool:
    """Return whether the last row is labelled as a total, and holds the sum of some column."""
    label = next(cell for cell in table.cells.iloc[-1] if cell)
    if len(table) < 2 or not _TOTAL_LABEL.fullmatch(label):
        return False
    table = replace(table, conventions=replace(table.conventions, missing=()))  # Warn of no marks.
    for column in table.cells.columns:
        with suppress(InputError):
            *values, last = table.numbers(column)
            if np.isclose(np.nansum(values), last, rtol=1e-3):
                return True
    return False


def _read_text(path: Path, name: str, conventions: TableConventions) -> tuple[str, tuple[str, ...]]:
    """Return a file's text, and any words in it that seem to be in an unknown code page."""
    content = path.read_bytes()
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError(f"{name} is an old Excel workbook. Save it as .xlsx or .csv.")
    garbled = tuple(garbled_words(content, conventions.encoding))
    if garbled:
        conventions.warn(garbled_message(name, garbled[0]))
    return decode(content, conventions.encoding).replace("\u00a0", " "), garbled


def _delimited_rows(text: str, name: str) -> tuple[Rows, str]:
    """Return the rows of CSV or similar text, and the delimiter between their cells.

    By Excel's convention, a first line like "sep=;" states the delimiter.
    """
    if stated := re.match(r'"?sep=(.)"?(?=\n)', text):
        delimiter = stated[1]
        text = text[stated.end() :]  # The line end stays, so that the rows keep their numbers.
    else:
        delimiter = _guess_delimiter(text[:65_536])
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader], delimiter
    except csv.Error as error:
        raise InputError(
            f"{name}, row {reader.line_num} cannot be read ({error}). Look for an unclosed quote."
        ) from None


def _guess_delimiter(sample: str) -> str:
    """Return the delimiter that splits the most lines into the same number of cells.

    It is a comma if no delimiter occurs outside quotes.
    """
    lines = re.sub(r'"[^"\n]*"', "", sample).splitlines()[:200]

    def agreeing_lines(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        return max(counts.values(), default=0)

    best = max("\t;,|", key=agreeing_lines)
    return best if agreeing_lines(best) else ","


def _workbook_rows(path: Path, name: str, sheet: str | None, conventions: TableConventions) -> Rows:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > _MAX_WORKBOOK_BYTES:
                raise ValueError("it unpacks to over 2 GB")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except Exception as error:  # openpyxl passes on the errors of zip and XML readers.
        raise InputError(f"{name} is not a workbook ({error}). Save it as .xlsx or .csv.") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"{name} has no sheet '{sheet}'. {suggest(sheet, book.sheetnames)}")
    visible = [worksheet for worksheet in book.worksheets if worksheet.sheet_state == "visible"]
    worksheet = book[sheet] if sheet else (visible or book.worksheets)[0]
    worksheet.reset_dimensions()  # The size that a file records for a sheet may be wrong.
    rows = enumerate(worksheet.iter_rows(values_only=True), 1)
    return [(number, [_cell_text(cell, conventions) for cell in row]) for number, row in rows]


def _cell_text(cell: object, conventions: TableConventions) -> str:
    """Return a workbook's cell as text.

    Where commas are decimal marks, a stored 12.125 would be taken for thousands, so it gets a
    fourth decimal.
    """
    text = "" if cell is None else unicodedata.normalize("NFC", str(cell))
    is_ambiguous = isinstance(cell, float) and conventions.decimal == "," and text[-4:-3] == "."
    return text + "0" if is_ambiguous else text
