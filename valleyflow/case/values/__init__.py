"""The forms that a value takes in case.toml, and how each is evaluated in space and time.

A `Value` is read from any form, and a `CheckedValue` holds it to a `Rule`. At some `Sites` it gives
a `Field`, whose mean can be taken over any step.
"""

from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.fields import Field, Static, Weighted, apply_matrix, derive, product
from valleyflow.case.values.reader import Scope, zones_of
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites, Value

__all__ = [
    "CheckedValue",
    "Field",
    "Rule",
    "Scope",
    "Sites",
    "Static",
    "Value",
    "Weighted",
    "apply_matrix",
    "derive",
    "product",
    "zones_of",
]
