"""The text in a shapefile's attributes, whose code page the file often does not state."""

from dataclasses import replace

from valleyflow.readers.tables import Table
from valleyflow.readers.text import decode, garbled_message, garbled_words

_GDAL_DEFAULT = "ISO-8859-1"


def in_true_code_page(table: Table, encoding: str) -> Table:
    """Return a shapefile's attributes, decoded again if GDAL has taken them for Latin-1 wrongly.

    `encoding` is what GDAL reports. It takes Latin-1 for a file that states nothing, and also for
    one that states only "the code page of this computer", for which it reports UTF-8.
    """
    cells = table.cells
    distinct = {*cells.columns, *filter(_is_text, cells.select_dtypes(object).to_numpy().ravel())}
    texts = sorted(text for text in distinct if not text.isascii())
    if not texts or max("".join(texts)) > "\xff":
        return table
    code_page = table.conventions.encoding
    as_stored = {text: text.encode("latin-1") for text in texts}
    content = b"\n".join(as_stored.values())
    if encoding != _GDAL_DEFAULT and not garbled_words(content):
        return table
    decoded = {text: decode(stored, code_page) for text, stored in as_stored.items()}
    garbled = tuple(garbled_words(content, code_page))
    if garbled:
        table.conventions.warn(garbled_message(table.name, garbled[0]))
    return replace(table, cells=cells.replace(decoded).rename(columns=decoded), garbled=garbled)


def _is_text(cell: object) -> bool:
    return isinstance(cell, str)
