"""How a file is named and read."""

from typing import Literal

from valleyflow.case.keys.section import Section, Selection


class FileForm(Section):
    """A file with the options for reading it. A bare path stands for `{ file = path }`."""

    file: str
    layer: str | None = None
    sheet: str | None = None
    crs: str | int | None = None
    where: Selection = {}
    unit: str | None = None


class TableKeys(Section):
    """[tables]: how numbers and dates are written, where a table does not show it."""

    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
