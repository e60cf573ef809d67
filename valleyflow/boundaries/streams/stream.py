"""type = "stream": the keys of a routed stream, and its bed.

The lines of all streams are joined into one network, whose routing is a single process.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from valleyflow.boundaries.base import ELEVATION, Extent, Fields, Means, Rules
from valleyflow.boundaries.leaky import LeakyBoundary, conductance_of
from valleyflow.case.keys.section import AnyFile, AnyValue, Quantity
from valleyflow.case.schema import LinkForm
from valleyflow.case.values import Rule, Static, derive
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import InputError
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.fem.terms import CellTerm
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.placement import Placement
from valleyflow.readers.features import LINE


@dataclass(eq=False)
class StreamBed(CellTerm):
    """Q = C (bed + depth - max(h, bed_bottom)), and at most the flow that arrives.

    The depth comes from the routing. By Manning's formula it is `friction` times flow^(3/5).
    """

    conductance: Floats
    bed: Floats
    bed_bottom: Floats
    friction: Floats

    def anchors(self) -> tuple[Integers, Floats]:
        """Return the cells that have any conductance, and the bed in each."""
        acting = np.broadcast_to(self.conductance > 0, self.cells.shape)
        return self.cells[acting], np.broadcast_to(self.bed, acting.shape)[acting]


class Stream(LeakyBoundary):
    """Lines that are drawn downstream, whose stage follows from the flow that they carry."""

    is_surface_water: ClassVar[bool] = True

    type: Literal["stream"]
    inflow: AnyValue = 0
    bed: AnyValue = None
    bed_thickness: AnyValue = 0
    slope: AnyValue = None
    roughness: AnyValue = None
    rating: AnyFile = None
    downstream: LinkForm | None = None
    snap: Quantity = "25 m"
    uphill: Literal["refuse", "reverse", "keep"] = "refuse"
    takes_runoff: bool = True
    values_at: Literal["features"] = "features"

    def rules(self, dimension: int) -> Rules:
        """Read the bed, and unless there is a rating what Manning's formula needs."""
        if dimension != LINE:
            raise InputError("needs a geometry of lines, drawn downstream. Give it one.")
        rules = super().rules(dimension)
        rules |= {"bed": ELEVATION, "bed_thickness": Rule(LENGTH, at_least=0)}
        if not self.gives("rating"):
            rules |= {"width": Rule(LENGTH, above=0), "roughness": Rule(NUMBER, above=0)}
            if self.gives("slope"):
                rules["slope"] = Rule(NUMBER, above=0)
        elif self.gives("roughness") or self.gives("slope"):
            raise InputError(
                "has a rating, so it needs no roughness or slope. Keep one or the other."
            )
        return rules

    def adjust(self, placement: Placement, basin: Basin) -> Placement:
        """Put each site on the stream, since its place there is also its place in the routing.

        Lines that are linked by a table need not continue each other where they meet.
        """
        return placement.on_features() if self.downstream else placement.on_courses()

    def on_features(self, placement: Placement) -> Placement:
        """Leave the sites where they are."""
        return placement

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Work out the bed. The network later adds the units, and a slope if none is given."""

        def manning(roughness: Floats, width: Floats, slope: Floats) -> Floats:
            return (roughness / (width * np.sqrt(slope))) ** 0.6

        factors = (values.get(key, Static(1)) for key in ("roughness", "width", "slope"))
        return {
            "conductance": conductance_of(values, extent.measure),
            "bed": values["bed"],
            "width": values.get("width", Static(1)),
            "slope": values.get("slope", Static(0)),
            "bed_bottom": derive(np.subtract, values["bed"], values["bed_thickness"]),
            "friction": Static(0) if self.gives("rating") else derive(manning, *factors),
        }

    def terms(self, cells: Integers, mean: Means) -> list[CellTerm]:
        """Return the bed."""
        keys = "conductance", "bed", "bed_bottom", "friction"
        return [StreamBed(cells, *(mean[key] for key in keys))]
