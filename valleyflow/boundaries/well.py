"""type = "well": given pumping."""

from typing import ClassVar, Literal

from valleyflow.boundaries.base import Extent, Fields, Rules
from valleyflow.boundaries.given import GivenBoundary, spread_over_features
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Rule
from valleyflow.common.units import FLOW


class Well(GivenBoundary):
    """Q = -pumping for each feature, in length^3 / time."""

    is_well: ClassVar[bool] = True

    type: Literal["well"]
    pumping: AnyValue = None

    def rules(self, dimension: int) -> Rules:
        """Read the pumping, which is negative for injection."""
        return {"pumping": Rule(FLOW)}

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Spread each feature's pumping over its sites."""
        return spread_over_features(values["pumping"], extent, sign=-1)
