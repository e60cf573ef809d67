"""Decoding text files of unknown encoding, and normalising the names in them."""

import codecs
import re
import unicodedata

import pandas as pd

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NUMBERS = {name: str(number) for number, name in enumerate(_MONTHS, 1)}

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # This comes first, because it begins with the mark of UTF-16.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python decodes a byte that is not UTF-8 to a surrogate. This maps it to its Windows-1252 letter.
_WINDOWS_LETTERS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def decode(content: bytes) -> str:
    """Return the text of a file, with Unix line ends and accents in their composed form.

    A byte-order mark decides the encoding. Without one, zero bytes mean UTF-16, and anything else
    is UTF-8 or Windows-1252. Those two may be mixed, as in a file edited on several machines.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content.rstrip(b"\0")[:200]:
        encoding = "utf-16-be" if content.index(b"\0") % 2 == 0 else "utf-16-le"
    if encoding:
        text = content.decode(encoding, "replace")
    else:
        text = content.decode("utf-8-sig", "surrogateescape").translate(_WINDOWS_LETTERS)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    return unicodedata.normalize("NFC", text)


def as_label(cell: object) -> str:
    """Return a cell as a name. The 7.0 that GIS files and spreadsheets store becomes "7"."""
    if cell is None or pd.isna(cell):
        return ""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", str(cell).strip())


def canonical(name: object) -> str:
    """Return the form in which names are compared: lower case, with underscores for spaces."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", as_label(name)).casefold())
