"""The forms of a value that changes in time."""

from typing import Annotated

from pydantic import Field

from valleyflow.case.keys.section import AnyFile, Quantity, Section, Selection


class SeriesForm(Section):
    """A value from a table with a row for each date."""

    series: str
    where: Selection = {}
    sheet: str | None = None
    column: str | None = None
    key: str | None = None
    unit: str | None = None
    missing: float | None = None
    fill: Quantity | None = None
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
