"""The one reader of tables from delimited text and Excel workbooks, however they were saved."""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.errors import InputError, suggest
from valleyflow.readers import agencies, text
from valleyflow.readers.agencies import Rows
from valleyflow.readers.tables import Spelling, Table
from valleyflow.readers.text import canonical

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".rdb", ".xlsx", ".xlsm")
# A name may begin with this sign too, as "#12" or "# 12" does.
_COMMENT = re.compile(r"#+(?:\s*$|\s+[^\d\s]|\s*\d+[-/.]\d+[-/.]\d)")
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum):?", re.IGNORECASE)
_NUMERIC = re.compile(r"-?\d")
_LARGEST_WORKBOOK = 2e9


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
