"""type = "flux": a given inflow, or if it is negative an outflow."""

from typing import Literal

from valleyflow.boundaries.base import Extent, Fields, Rules
from valleyflow.boundaries.given import GivenBoundary
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Rule, product
from valleyflow.common.errors import InputError
from valleyflow.common.units import FLOW


class Flux(GivenBoundary):
    """Q is `rate` per point, length or area, or a `total` that is spread over each feature."""

    type: Literal["flux"]
    rate: AnyValue = None
    total: AnyValue = None

    def rules(self, dimension: int) -> Rules:
        """Read either the rate or the total."""
        if self.gives("rate") == self.gives("total"):
            raise InputError("needs either rate or total. Give one of them.")
        if self.gives("total"):
            return super().rules(dimension)
        return {"rate": Rule(FLOW.per_length(dimension))}

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Work out the inflow at each site."""
        if "total" in values:
            return super().prepare(values, extent)
        return {"flow": product(values["rate"], extent.measure)}
