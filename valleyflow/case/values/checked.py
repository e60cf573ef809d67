"""Values that are checked wherever they are evaluated: for range, and for blanks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from valleyflow.case.values.averages import averaged
from valleyflow.case.values.fields import Field, Static, common_record
from valleyflow.case.values.reader import Scope, ValueReader
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span, iso
from valleyflow.common.errors import InputError, under_key


@dataclass(frozen=True)
class CheckedValue:
    """A `value` that must satisfy a `rule` throughout a `span` of time.

    Its problems are reported under `key`, which is its dotted key in the case.
    """

    key: str
    value: Value
    rule: Rule
    span: Span

    @classmethod
    def read(
        cls, reader: ValueReader, given: Any, key: str, rule: Rule, scope: Scope
    ) -> "CheckedValue":
        """Read what the case gives at a key. Its range is checked later, at the sites."""
        value = reader.read(given, key, rule.dimension, scope)
        return cls(key, averaged(value, rule.dimension), rule, reader.span)

    def at(self, sites: Sites) -> Field:
        """Return the field at some sites, after checking it at each of them and at all times."""
        field = sites.sample(self.value)
        with under_key(self.key):
            common_record([field])  # This refuses series that do not overlap.
            for edges, values in field.pieces(*self.span):
                good = self.rule.allows(values)
                if not good.all():
                    piece, site = np.unravel_index(np.argmin(good), good.shape)
                    bad = values[piece, site]
                    raise InputError(self._explain(field, sites, edges[piece], int(site), bad))
        return field

    def fixed_at(self, sites: Sites) -> Floats:
        """Return one checked number for each site, and refuse a value that changes in time."""
        field = self.at(sites)
        with under_key(self.key):
            if not isinstance(field, Static):
                raise InputError("cannot change in time. Give it no series or monthly values.")
        return np.broadcast_to(field.values, len(sites))

    def _explain(self, field: Field, sites: Sites, time: float, site: int, bad: float) -> str:
        """Return the message for a number that is blank or out of range."""
        when = "" if isinstance(field, Static) else f" on {iso(time)}"
        where = f" at {sites.describe(site)}" if field.width == len(sites) else ""
        if not np.isnan(bad):
            return f"is {bad:.6g}{when}{where}, but must be {self.rule}. Correct it."
        otherwise = "it is not a number. Correct the value or its formula."
        return f"has no value{when}{where}: {field.explain_blank(time, site) or otherwise}"
