"""Whether a rate's rows list its changes, or only the months or days in which it flowed."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from valleyflow.case.keys.series import TimingKeys
from valleyflow.case.values.spacing import MONTHLY, Spacing, is_regular
from valleyflow.common.arrays import Floats
from valleyflow.common.units import VELOCITY, Dimension


class Verdict(Enum):
    """How well a table supports a reading other than the plain rule."""

    LIKELY = auto()  # It is taken, with a warning.
    DOUBTFUL = auto()  # The table is refused.
    POSSIBLE = auto()  # The plain rule is kept, with a warning.


@dataclass(frozen=True)
class Meaning:
    """What the case says of a table's numbers, on which the reading of its dates depends.

    `rate` is their dimension if they are amounts of water per time, and None for levels and the
    like. `total_per` is the month or year that their unit names. `fill` is what stands for a
    missing row: a number, a method, None if none may be missing, or NaN in a measured record.
    """

    keys: TimingKeys
    rate: Dimension | None
    total_per: Spacing | None
    fill: float | str | None


@dataclass(frozen=True)
class SparseRows:
    """The signs that each row stands for one `spacing`, in a series that has longer intervals.

    `marks` are the rows' dates, and `values` has shape (rows, columns). The spacing may be the time
    in the unit, or that of other series in the table, which may also start earlier.
    """

    spacing: Spacing
    marks: Floats
    values: Floats
    named_by_unit: bool
    shared_by_others: bool
    starts_late: bool

    def verdict(self, meaning: Meaning) -> Verdict | None:
        """Return how likely the rows are to be sparse, or None if they list changes."""
        counts = self.spacing.counts(self.marks)
        adjoining = np.mean(counts == 1)
        # A sparse table leaves out its zeros, so one that ends a long interval is a change.
        switched_off = ((self.values[1:] == 0).all(axis=1) & (counts > 1)).any()
        if isinstance(meaning.fill, str):
            return None
        if meaning.fill is None:
            return None if switched_off else self._without_a_fill(adjoining)
        if np.isnan(meaning.fill):
            return self._of_measurements(adjoining)
        if self.named_by_unit and self.shared_by_others:
            return Verdict.DOUBTFUL if switched_off else Verdict.LIKELY
        return None if switched_off else self._with_a_number_for_gaps(meaning, adjoining)

    def _without_a_fill(self, adjoining: float) -> Verdict | None:
        if self.named_by_unit and (self.shared_by_others or adjoining >= 0.5):
            return Verdict.DOUBTFUL
        if self.shared_by_others and self.spacing.months and not is_regular(self.marks):
            return Verdict.DOUBTFUL if self.starts_late else Verdict.POSSIBLE
        return None

    def _of_measurements(self, adjoining: float) -> Verdict | None:
        if is_regular(self.marks):
            return None
        if self.named_by_unit or self.shared_by_others or adjoining > 0.2:
            return Verdict.LIKELY
        return Verdict.POSSIBLE

    def _with_a_number_for_gaps(self, meaning: Meaning, adjoining: float) -> Verdict | None:
        if is_regular(self.marks):
            return Verdict.DOUBTFUL if self.named_by_unit or self.shared_by_others else None
        if self.named_by_unit:  # An amount per year is as often a rate as a total.
            return Verdict.LIKELY if self.spacing == MONTHLY or adjoining else Verdict.DOUBTFUL
        is_short = not self.spacing.months
        if self.shared_by_others or (is_short and self.spacing.is_frequent_in(self.marks)):
            return Verdict.LIKELY
        if adjoining > 0.2:
            return Verdict.DOUBTFUL
        if meaning.fill != 0 or (self.values == 0).any():
            return None
        return Verdict.DOUBTFUL if is_short and meaning.rate == VELOCITY else Verdict.POSSIBLE
