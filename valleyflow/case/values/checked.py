"""Parameters: values that must have a dimension, lie in a range and not be blank."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from valleyflow.case.values.fields import Field, Static, common_record
from valleyflow.case.values.reader import Scope, ValueReader
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span, iso
from valleyflow.common.errors import InputError, under_key


@dataclass(frozen=True)
class CheckedValue:
    """A value under its key in the case. `span` is the time for which it must keep its rule."""

    key: str
    value: Value
    rule: Rule
    span: Span

    @classmethod
    def read(
        cls, reader: ValueReader, given: Any, key: str, rule: Rule, scope: Scope
    ) -> "CheckedValue":
        return cls(key, reader.read(given, key, rule.dimension, scope), rule, reader.span)

    def at(self, sites: Sites) -> Field:
        field = sites.sample(self.value)
        with under_key(self.key):
            common_record([field])
            for edges, values in field.pieces(*self.span):
                if not (good := self.rule.allows(values)).all():
                    piece, site = np.unravel_index(np.argmin(good), good.shape)
                    bad = values[piece, site]
                    raise InputError(self._explain(field, sites, edges[piece], int(site), bad))
        return field

    def fixed_at(self, sites: Sites) -> Floats:
        """The value at each site, for a parameter that cannot change in time."""
        field = self.at(sites)
        with under_key(self.key):
            if not isinstance(field, Static):
                raise InputError("cannot change in time. Give it no series or monthly values.")
        return np.broadcast_to(field.values, len(sites))

    def _explain(self, field: Field, sites: Sites, time: float, site: int, bad: float) -> str:
        when = "" if isinstance(field, Static) else f" on {iso(time)}"
        where = f" at {sites.describe(site)}" if field.width == len(sites) else ""
        if not np.isnan(bad):
            return f"is {bad:.6g}{when}{where}, but must be {self.rule}. Correct it."
        why = field.blame(time, site) or "it is not a number. Correct the value or its formula."
        return f"has no value{when}{where}: {why}"
