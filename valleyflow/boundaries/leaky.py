"""What the boundaries that lie behind a resistance have in common."""

import numpy as np

from valleyflow.boundaries.base import BoundaryType, Fields, Rules
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Field, Rule, Static, derive, product
from valleyflow.common.errors import InputError
from valleyflow.common.units import CONDUCTANCE, TIME
from valleyflow.readers.features import POINT


class LeakyBoundary(BoundaryType):
    """A boundary with the conductance C = contact area / `resistance`, in length^2 / time.

    A line's contact area is its length times its `width`. A `conductance` per point, length or
    area may be given instead.
    """

    resistance: AnyValue = None
    width: AnyValue = None
    conductance: AnyValue = None

    def rules(self, dimension: int) -> Rules:
        """Read either the resistance or the conductance."""
        if self.gives("resistance") == self.gives("conductance"):
            raise InputError("needs either resistance or conductance. Give one of them.")
        if self.gives("resistance"):
            return self.resistance_rules(dimension, "resistance")
        conductance = Rule(CONDUCTANCE.per_length(dimension), at_least=0)
        return {"conductance": conductance} | self.width_rules(dimension, needed=False)

    def resistance_rules(self, dimension: int, key: str) -> Rules:
        """Return the rules for the resistance at a key, and for the width that lines then need."""
        if dimension == POINT:
            raise InputError(f"has a {key}, but points have no contact area. Give a conductance.")
        return {key: Rule(TIME, above=0)} | self.width_rules(dimension, needed=True)


def conductance_of(values: Fields, *factors: Field, key: str = "resistance") -> Field:
    """Return the conductance per point, length or area, times some factors such as the measure."""
    if key not in values:
        return product(values["conductance"], *factors)
    return product(values.get("width", Static(1)), derive(np.reciprocal, values[key]), *factors)
