"""Converting the numbers of a file or a column to the units of the case."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from valleyflow.case.values.spacing import MONTHLY, YEARLY, Spacing
from valleyflow.common.errors import InputError, suggest
from valleyflow.common.units import Dimension, Units, parse_unit, split_quantity
from valleyflow.readers.agencies import UNSTATED
from valleyflow.readers.tables import Table

_UNIT_NEEDED = (
    'the file does not state its unit. Give it beside the file\'s name, as in unit = "ft". '
    'Rain from NOAA may be in "inch/day", "mm/day" or "0.1 mm/day".'
)
_YEAR = re.compile(r"\b(?:y|yr|years?|a|annum|afy)\b", re.IGNORECASE)


@dataclass(frozen=True)
class UnitConversion:
    """The conversion of numbers in `unit`, which must measure `dimension`, to the case's `units`.

    A unit of None means that they are in the case's units. A dimension of None accepts any unit.
    """

    units: Units
    unit: str | None
    dimension: Dimension | None

    def for_column(self, table: Table, column: str) -> "UnitConversion":
        """Return the conversion for a column, whose header may state a unit of its own."""
        stated = table.unit(column)
        try:
            return self._with_stated_unit(stated)
        except InputError as error:
            raise InputError(f"{table.name}, column '{column}': {error}") from None

    @property
    def per_month(self) -> bool:
        """Whether the numbers are amounts per month, such as mm/month."""
        return self.unit is not None and parse_unit(self.unit).per_month

    @property
    def total_per(self) -> Spacing | None:
        """The month or year of which the numbers may be totals, as in mm/month or acre-ft/year."""
        unit = self.unit or f"1/{self.units.time}"
        if self.per_month or unit == "1/month":
            return MONTHLY
        return YEARLY if _YEAR.search(unit) else None

    @property
    def measures(self) -> Dimension | None:
        """The dimension of the numbers, or None if neither their use nor their unit shows it."""
        if self.dimension is None and self.unit is not None:
            return parse_unit(self.unit).dimension
        return self.dimension

    def factor(self) -> float:
        """Return what to multiply the numbers by, after checking the unit's dimension."""
        return self.units.factor(self.unit, self.dimension)

    def number(self, given: float | str) -> float:
        """Convert a plain number, which is in `unit`, or a quantity like "20 ft"."""
        if isinstance(given, str):
            return self.units.quantity(given, self.dimension)
        return given * self.factor()

    def fill(
        self, given: float | str | None, methods: Sequence[str], key: str = "fill"
    ) -> float | str | None:
        """Return an option like `fill`: None or one of `methods` as it is, a number converted."""
        if given is None or given in methods:
            return given
        if isinstance(given, str) and split_quantity(given) is None:
            raise InputError(f"{key} = '{given}' is not a number. {suggest(given, methods)}")
        return self.number(given)

    def _with_stated_unit(self, stated: str | None) -> "UnitConversion":
        """Use the unit that a header states, which must agree with any that the case gives."""
        if stated == UNSTATED and self.unit is None:
            raise InputError(_UNIT_NEEDED)
        if not stated or stated == UNSTATED:
            return replace(self, unit=self.unit or None)
        # "mm" in the header agrees with "mm/day" in the case.
        if self.unit and self.unit.replace(" ", "").startswith(f"{stated}/"):
            return self
        result = replace(self, unit=self.unit or stated)
        if not np.isclose(result.factor(), replace(self, unit=stated).factor()):
            raise InputError(f"it is in {stated}, but the case says {self.unit}. Keep one.")
        return result
