"""The dimension that some numbers must have, and the range in which they must lie."""

from dataclasses import dataclass

import numpy as np

from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.units import Dimension


@dataclass(frozen=True)
class Rule:
    """What a parameter must be. `above` is a strict bound; `least` and `most` are not."""

    dimension: Dimension | None
    above: float | None = None
    least: float | None = None
    most: float | None = None
    may_be_blank: bool = False

    def allows(self, values: Floats) -> Booleans:
        good = np.isfinite(values)
        for bound, keeps in (
            (self.above, np.greater),
            (self.least, np.greater_equal),
            (self.most, np.less_equal),
        ):
            if bound is not None:
                good &= keeps(values, bound)
        return good | np.isnan(values) if self.may_be_blank else good

    def __str__(self) -> str:
        bounds = {"above": self.above, "at least": self.least, "at most": self.most}
        named = [f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None]
        return " and ".join(named) or "a finite number"
