"""The dimension that some numbers must have, and the range in which they must lie."""

from dataclasses import dataclass

import numpy as np

from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.units import Dimension


@dataclass(frozen=True)
class Rule:
    """The dimension and range that a value must have. A dimension of None accepts any unit.

    Numbers must be finite, greater than `above`, and between `at_least` and `at_most`,
    wherever those are given. NaN is allowed only if `may_be_blank`.
    """

    dimension: Dimension | None
    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    may_be_blank: bool = False

    def allows(self, values: Floats) -> Booleans:
        """Return whether each of the values satisfies the rule."""
        good = np.isfinite(values)
        if self.above is not None:
            good &= values > self.above
        if self.at_least is not None:
            good &= values >= self.at_least
        if self.at_most is not None:
            good &= values <= self.at_most
        return good | np.isnan(values) if self.may_be_blank else good

    def __str__(self) -> str:
        bounds = {"above": self.above, "at least": self.at_least, "at most": self.at_most}
        named = [f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None]
        return " and ".join(named) or "a finite number"
