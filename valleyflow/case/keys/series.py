"""The forms of a value that changes in time."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from valleyflow.case.keys.files import FileForm
from valleyflow.case.keys.section import AnyFile, Quantity, Section, Selection, lower_case


class TimingKeys(Section):
    """Which end of a row its date marks, and how long it holds. None leaves it to the table."""

    stamp: Annotated[Literal["start", "end"] | None, BeforeValidator(lower_case)] = None
    holds: Annotated[str | None, BeforeValidator(lower_case)] = None


class RecordForm(FileForm, TimingKeys):
    """A table of measurements, each of which stands for an interval of time."""


class SeriesForm(TimingKeys):
    """A value from a table with a row for each date."""

    series: str
    where: Selection = {}
    sheet: str | None = None
    column: str | None = None
    key: str | None = None
    unit: str | None = None
    missing: float | None = None
    fill: Quantity | None = None
    before: Quantity | None = None
    rating: AnyFile = None
    averages: dict[str, Annotated[list[str], Field(min_length=1)]] = {}


class GaugeForm(SeriesForm):
    """A series with a column for each gauge, interpolated between them."""

    gauges: AnyFile
    along: AnyFile = None
    missing: float | None = -99


class MonthlyForm(Section):
    """Twelve values, January first."""

    monthly: list[Annotated[float, Field(allow_inf_nan=True)] | str] = Field(
        min_length=12, max_length=12
    )
    unit: str | None = None
