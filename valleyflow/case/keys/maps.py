"""The forms of a value that comes from a map or from an attribute."""

from typing import Literal

from pydantic import Field

from valleyflow.case.keys.files import FileForm
from valleyflow.case.keys.section import Quantity, Section


class Fillable(Section):
    """`default` and `fill` are two names for what takes the place of a blank."""

    default: Quantity | None = None
    fill: Quantity | None = None

    @property
    def filling(self) -> Quantity | None:
        """What takes the place of a blank, under either name."""
        return self.default if self.fill is None else self.fill


class MapForm(FileForm, Fillable):
    """A value from a raster, from polygons or from scattered points.

    A `method` that the case states is always used. Otherwise "linear" gives way for classes, and
    for rates on cells that are finer than the mesh.
    """

    column: str | None = None
    band: int = Field(1, ge=1)
    variable: str | None = None
    stamp: Literal["start", "end"] | None = None
    method: Literal["linear", "nearest", "idw"] = "linear"
    overlap: Literal["smaller", "last"] | None = None

    @property
    def insists_on_interpolation(self) -> bool:
        """Whether the case itself states a method that interpolates."""
        return "method" in self.model_fields_set and self.method != "nearest"


class ColumnForm(Fillable):
    """A value from an attribute of the feature in hand."""

    column: str
    unit: str | None = None
