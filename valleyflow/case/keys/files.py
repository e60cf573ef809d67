"""How a file is named and read."""

from typing import Literal

from pydantic import field_validator

from valleyflow.case.keys.section import Entries, Section, Selection
from valleyflow.readers.text import is_encoding


class FileForm(Section):
    """A file with the options for reading it. A bare path stands for `{ file = path }`."""

    file: str
    layer: str | None = None
    sheet: str | None = None
    crs: str | int | None = None
    where: Selection = {}
    unit: str | None = None


class TableKeys(Section):
    """[tables]: how numbers, dates, gaps and letters are written, where a table leaves doubt."""

    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    encoding: str | None = None
    missing: Entries[float | str] | None = None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is not None and not is_encoding(name):
            raise ValueError("should name an encoding, such as cp1251 or shift_jis")
        return name
