"""type = "urban": the pumping of towns, which follows the seasons."""

from typing import ClassVar, Literal

import numpy as np

from valleyflow.boundaries.base import Extent, Fields, Rules
from valleyflow.boundaries.given import GivenBoundary, spread_over_features
from valleyflow.case.keys.section import AnyValue, MonthlyShares
from valleyflow.case.values import Rule, Static, derive, product
from valleyflow.case.values.fields import yearly_pattern
from valleyflow.case.values.formula import select
from valleyflow.common.errors import InputError, Problem
from valleyflow.common.units import FLOW, NUMBER

# Table 8 of SACFEM2013's manual, January first.
_MONTHLY_SHARES = [4.6, 4.6, 4.6, 6.1, 6.1, 10.9, 14.8, 15.3, 13.1, 10.7, 4.6, 4.6]


class Urban(GivenBoundary):
    """A town's mean `pumping`, or else `population` times `per_capita`, spread over the months."""

    is_well: ClassVar[bool] = True

    type: Literal["urban"]
    pumping: AnyValue = None
    population: AnyValue = None
    per_capita: AnyValue = "271 gallon/day"
    monthly_shares: MonthlyShares = _MONTHLY_SHARES

    def rules(self, dimension: int) -> Rules:
        """Read the pumping or the population. If both are given, a town needs only one."""
        both = self.gives("population") and self.gives("pumping")
        rules = {}
        if both or not self.gives("population"):
            rules["pumping"] = Rule(FLOW, at_least=0, may_be_blank=both)
        if self.gives("population"):
            rules["population"] = Rule(NUMBER, at_least=0, may_be_blank=both)
            rules["per_capita"] = Rule(FLOW, at_least=0)
        return rules

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Spread each town's pumping over the months and over its sites."""
        mean = values.get("pumping", Static(np.nan))
        if "population" in values:
            estimate = product(values["population"], values["per_capita"])
            mean = derive(select, derive(np.isnan, mean), estimate, mean)
        if any(np.isnan(piece).any() for _, piece in mean.pieces(*extent.span)):
            message = "is blank for a town that has no population either. Give one of the two."
            raise InputError(Problem(message, f"boundary.{self.name}.pumping"))
        pumping = product(mean, yearly_pattern(self.monthly_shares))
        return spread_over_features(pumping, extent, sign=-1)
