"""What the boundaries with a given flow have in common."""

from typing import ClassVar

from valleyflow.boundaries.base import BoundaryType, Extent, Fields, Means, Rules
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Field, Rule, Static, product
from valleyflow.common.arrays import Integers
from valleyflow.common.units import FLOW
from valleyflow.fem.terms import CellTerm, GivenFlow


class GivenBoundary(BoundaryType):
    """A flow that is given, by default as a `total` for each feature.

    It is divided between its layers equally, by `shares`, or by transmissivity within a screen.
    Unless it has `fixed_shares`, a well takes from its wet layers what a dry one cannot give.
    """

    is_given: ClassVar[bool] = True

    shares: list[AnyValue] | None = None
    screen_top: AnyValue = None
    screen_bottom: AnyValue = None
    fixed_shares: bool = False

    @property
    def has_screen(self) -> bool:
        """Whether the entry gives either end of a screen."""
        return self.gives("screen_top") or self.gives("screen_bottom")

    @property
    def is_in_every_layer(self) -> bool:
        """By default, a screen decides which layers are open."""
        return self.has_screen

    def rules(self, dimension: int) -> Rules:
        """Read the total, in length^3 / time."""
        return {"total": Rule(FLOW)}

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Spread each feature's total over its sites."""
        return spread_over_features(values["total"], extent)

    def terms(self, cells: Integers, mean: Means) -> list[CellTerm]:
        """Return the given flow."""
        return [GivenFlow(cells, mean["flow"])]


def spread_over_features(total: Field, extent: Extent, sign: int = 1) -> Fields:
    """Return each site's inflow, for a `total` that is spread evenly over the site's feature."""
    return {"flow": product(total, extent.measure, Static(sign / extent.feature_measure))}
