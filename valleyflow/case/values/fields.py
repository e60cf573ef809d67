"""Fields: numbers at a set of places, constant between the instants at which they change."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.calendar import ALWAYS, Span, month_count, month_length, month_starts
from valleyflow.common.errors import InputError
from valleyflow.common.units import MONTH, YEAR

_NUMBERS_AT_ONCE = 2_000_000
_TYPICAL_YEARS = (0.0, 4 * YEAR)


class Field(ABC):
    """Values come in arrays that broadcast to (times, places), so that uniform ones stay small."""

    width = 1
    span: Span = ALWAYS

    @abstractmethod
    def at(self, times: Floats) -> Floats:
        """The values that hold at each instant."""

    @abstractmethod
    def changes(self, start: float, end: float) -> Floats:
        """The instants strictly within an interval at which the values may change."""

    @abstractmethod
    def signature(self) -> list[np.ndarray]:
        """Arrays over the places. Where all of them agree, so does the field at all times."""

    def blame(self, time: float, place: int) -> str | None:
        """Why the value is blank there and then, and the remedy, if a file is the cause."""
        return None

    def within(self, start: float, end: float) -> Span:
        """An interval, where the endless one of a steady run stands for the whole record."""
        if (start, end) != ALWAYS:
            return start, end
        return _TYPICAL_YEARS if self.span == ALWAYS else self.span

    def is_blank(self, time: float, place: int) -> bool:
        return bool(np.isnan(self.at(np.array([time]))[0, place % self.width]))

    def pieces(self, start: float, end: float) -> Iterator[tuple[Floats, Floats]]:
        """The edges of the constant pieces of an interval and their values, a few at a time."""
        start, end = self.within(start, end)
        edges = np.concatenate([[start], self.changes(start, end), [end]])
        count = max(_NUMBERS_AT_ONCE // max(self.width, 1), 1)
        for first in range(0, len(edges) - 1, count):
            part = edges[first : first + count + 1]
            yield part, self.at(part[:-1])

    def mean(self, start: float, end: float) -> Floats:
        """The time-weighted mean over the part of an interval that is not blank."""
        start, end = self.within(start, end)
        total, duration = np.zeros((2, 1))
        for number, (edges, values) in enumerate(self.pieces(start, end)):
            if number == 0 and edges[1] == end:
                return values[0]
            lengths = np.diff(edges) @ ~np.isnan(values)
            total, duration = total + np.diff(edges) @ np.nan_to_num(values), duration + lengths
        with np.errstate(invalid="ignore"):
            return total / duration

    def means(self, edges: Floats) -> Floats:
        """The time-weighted mean between each pair of edges, shaped (intervals, places)."""
        cuts = np.union1d(edges, self.changes(edges[0], edges[-1]))
        amounts = self.at(cuts[:-1]) * np.diff(cuts)[:, None]
        return np.add.reduceat(amounts, np.searchsorted(cuts, edges[:-1])) / np.diff(edges)[:, None]


class Static(Field):
    """Values that never change. `why_blank` describes a blank one, given its place."""

    def __init__(self, values: Floats | float, why_blank: Callable[[int], str] | None = None):
        self.values = np.atleast_1d(np.asarray(values, float))
        self.width = len(self.values)
        self._why_blank = why_blank

    def at(self, times: Floats) -> Floats:
        return self.values[None]

    def changes(self, start: float, end: float) -> Floats:
        return np.empty(0)

    def signature(self) -> list[np.ndarray]:
        return [self.values]

    def mean(self, start: float, end: float) -> Floats:
        return self.values

    def blame(self, time: float, place: int) -> str | None:
        return self._why_blank(place) if self._why_blank else None


@dataclass
class Stepwise(Field):
    """Rows that each hold from one edge to the next. Each place follows one column."""

    edges: Floats
    rows: Floats
    column_of: Integers
    why_blank: Callable[[int, int], str]

    def __post_init__(self) -> None:
        self.width = len(self.column_of)
        self.span = (float(self.edges[0]), float(self.edges[-1]))

    def at(self, times: Floats) -> Floats:
        return self.rows[self._row(times)][:, self.column_of]

    def changes(self, start: float, end: float) -> Floats:
        return self.edges[
            np.searchsorted(self.edges, start, "right") : self.edges.searchsorted(end)
        ]

    def means(self, edges: Floats) -> Floats:
        """Many places share a column, so the means are taken before they are handed out."""
        return Field.means(replace(self, column_of=np.arange(self.rows.shape[1])), edges)[
            :, self.column_of
        ]

    def signature(self) -> list[np.ndarray]:
        return [self.column_of]

    def blame(self, time: float, place: int) -> str | None:
        return self.why_blank(int(self._row(time)), int(self.column_of[place % self.width]))

    def _row(self, times: Floats | float) -> Integers:
        return np.searchsorted(self.edges[1:-1], times, "right")


@dataclass
class Monthly(Field):
    """Twelve values, January first. Those `per_month` are amounts for the month, however long."""

    values: Floats
    per_month: Booleans

    def at(self, times: Floats) -> Floats:
        month = month_count(times) % 12
        stretch = np.where(self.per_month[month], MONTH / month_length(times), 1)
        return (self.values[month] * stretch)[:, None]

    def changes(self, start: float, end: float) -> Floats:
        return month_starts(start, end)

    def signature(self) -> list[np.ndarray]:
        return []

    def blame(self, time: float, place: int) -> str | None:
        return f"month {month_count(time) % 12 + 1} of its monthly values is blank. Fill it in."


class Derived(Field):
    """A function of other fields, taken piece by piece so that means of products are right."""

    def __init__(self, function: Callable[..., Floats], *arguments: Field) -> None:
        self.function = function
        self.arguments = arguments
        self.width = max(argument.width for argument in arguments)
        starts, ends = zip(*(argument.span for argument in arguments), strict=True)
        self.span = (max(starts), min(ends))

    def at(self, times: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.function(*(a.at(times) for a in self.arguments)), float)

    def changes(self, start: float, end: float) -> Floats:
        return np.unique(np.concatenate([a.changes(start, end) for a in self.arguments]))

    def signature(self) -> list[np.ndarray]:
        return [array for argument in self.arguments for array in argument.signature()]

    def blame(self, time: float, place: int) -> str | None:
        reasons = (a.blame(time, place) for a in self.arguments if a.is_blank(time, place))
        return next(filter(None, reasons), None)


def derive(function: Callable[..., Floats], *arguments: Field) -> Field:
    """A function of fields, worked out at once if none of them changes in time."""
    derived, steady = Derived(function, *arguments), [isinstance(a, Static) for a in arguments]
    if function is np.multiply and sum(steady) == 1:
        return Scaled(*(arguments if steady[0] else arguments[::-1]))
    if function is np.divide and steady == [False, True]:
        return Scaled(derive(np.reciprocal, arguments[1]), arguments[0])
    if not all(steady):
        return derived
    values = derived.at(np.zeros(1))[0]
    if not np.isnan(values).any():
        return Static(values)
    return Static(values, lambda place: derived.blame(0.0, place) or "")


class Scaled(Derived):
    """A field times values that never change, which can stay out of the averaging."""

    def __init__(self, factor: Field, field: Field) -> None:
        super().__init__(np.multiply, factor, field)

    def mean(self, start: float, end: float) -> Floats:
        factor, field = self.arguments
        return factor.mean(start, end) * field.mean(start, end)

    def means(self, edges: Floats) -> Floats:
        factor, field = self.arguments
        return factor.at(edges) * field.means(edges)


def product(*factors: Field) -> Field:
    """Factors that never change are multiplied first, and applied last."""
    groups = ([f for f in factors if isinstance(f, Static) == steady] for steady in (True, False))
    multiply = partial(derive, np.multiply)
    return reduce(multiply, (reduce(multiply, group) for group in groups if group))


class Weighted(Derived):
    """A field whose mean is weighted by another, as a stage is by its conductance."""

    def __init__(self, field: Field, weight: Field) -> None:
        super().__init__(lambda values, _: values, field, weight)

    def mean(self, start: float, end: float) -> Floats:
        field, weight = self.arguments
        plain = field.mean(start, end)
        if isinstance(field, Static) or not len(weight.changes(*self.within(start, end))):
            return plain
        excess = Derived(lambda v, w: np.where(w > 0, w * (v - plain), 0), field, weight)
        total = weight.mean(start, end)
        return plain + excess.mean(start, end) / np.where(total > 0, total, 1)


def gathered(matrix: sparse.csr_array, field: Field) -> Field:
    """A matrix times a field, which takes it from some places to others."""

    def multiply(values: Floats) -> Floats:
        return (matrix @ np.broadcast_to(values, (len(values), matrix.shape[1])).T).T

    result = derive(multiply, field)
    result.width = matrix.shape[0]
    return result


def common_record(fields: Sequence[Field]) -> Span:
    """The time that all the series among some fields cover."""
    start, end = Derived(np.add, *fields).within(*ALWAYS)
    if start >= end:
        raise InputError("its series have no dates in common. Make them overlap.")
    return start, end


def yearly_pattern(shares: Sequence[float]) -> Field:
    """The factor on a mean rate that gives each calendar month its share of 365.25 days' volume."""
    return Monthly(12 * np.array(shares) / sum(shares), np.ones(12, bool))
