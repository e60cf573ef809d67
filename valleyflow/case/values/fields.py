"""Fields: numbers at a set of places, constant between the instants at which they change.

Times are seconds since 1970. A blank value is NaN.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.calendar import STEADY_SPAN, Span, month_count, month_length, month_starts
from valleyflow.common.errors import InputError
from valleyflow.common.units import MONTH, YEAR

_NUMBERS_AT_ONCE = 2_000_000
_FEW_INSTANTS = 24
_TYPICAL_YEARS = (0.0, 4 * YEAR)


class Field(ABC):
    """A number at each of some places, as a step function of time.

    Values come in arrays that broadcast to (times, places), so that uniform ones stay small.
    `width` is the number of places, or 1 if the field is the same at all of them. `span` is the
    time that its series cover.
    """

    width = 1
    span: Span = STEADY_SPAN
    _last_mean: tuple[Span, Floats] | None = None

    @abstractmethod
    def at(self, times: Floats) -> Floats:
        """Return the values that hold at each instant."""

    @abstractmethod
    def changes(self, start: float, end: float) -> Floats:
        """Return the instants strictly within an interval at which the values may change."""

    @abstractmethod
    def signature(self) -> list[np.ndarray]:
        """Return arrays over the places. Places that agree in all of them always share a value."""

    def explain_blank(self, time: float, place: int) -> str | None:
        """Return why a value is blank and the remedy, or None if no input file is the cause."""
        return None

    def within(self, start: float, end: float) -> Span:
        """Return the interval itself, unless it is the endless one of a steady run.

        That stands for the field's whole record or, if it has no series, for four typical years.
        """
        if (start, end) != STEADY_SPAN:
            return start, end
        return _TYPICAL_YEARS if self.span == STEADY_SPAN else self.span

    def some_instants(self, start: float, end: float) -> Floats:
        """Return a few instants throughout an interval, at each of which the values may be new."""
        start, end = self.within(start, end)
        times = np.r_[start, self.changes(start, end)]
        return times[np.linspace(0, len(times) - 1, min(len(times), _FEW_INSTANTS)).astype(int)]

    def is_blank(self, time: float, place: int) -> bool:
        """Return whether the value at one time and place is blank."""
        return bool(np.isnan(self.at(np.array([time]))[0, place % self.width]))

    def pieces(self, start: float, end: float) -> Iterator[tuple[Floats, Floats]]:
        """Yield the edges and values of the pieces of an interval in which the field is constant.

        They come in batches, to limit memory: n + 1 edges, and values shaped (n, width).
        """
        start, end = self.within(start, end)
        edges = np.concatenate([[start], self.changes(start, end), [end]])
        batch_size = max(_NUMBERS_AT_ONCE // max(self.width, 1), 1)
        for first in range(0, len(edges) - 1, batch_size):
            batch = edges[first : first + batch_size + 1]
            yield batch, self.at(batch[:-1])

    def mean(self, start: float, end: float) -> Floats:
        """Return each place's time-weighted mean over the part of an interval that is not blank."""
        if self._last_mean is None or self._last_mean[0] != (start, end):
            self._last_mean = (start, end), self._mean(start, end)
        return self._last_mean[1]

    def _mean(self, start: float, end: float) -> Floats:
        start, end = self.within(start, end)
        total = np.zeros(1)
        duration = np.zeros(1)
        for batch, (edges, values) in enumerate(self.pieces(start, end)):
            if batch == 0 and edges[1] == end:  # The field is constant throughout.
                return values[0]
            lengths = np.diff(edges)
            is_finite = np.isfinite(values).all()
            total = total + lengths @ (values if is_finite else np.nan_to_num(values))
            duration = duration + lengths @ ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return total / duration

    def means(self, edges: Floats) -> Floats:
        """Return the time-weighted mean between each pair of edges, shaped (intervals, width)."""
        cuts = np.union1d(edges, self.changes(edges[0], edges[-1]))
        amounts = self.at(cuts[:-1]) * np.diff(cuts)[:, None]
        return np.add.reduceat(amounts, np.searchsorted(cuts, edges[:-1])) / np.diff(edges)[:, None]


class Static(Field):
    """A field that never changes. `why_blank(place)` explains a blank among its `values`."""

    def __init__(self, values: Floats | float, why_blank: Callable[[int], str] | None = None):
        self.values = np.atleast_1d(np.asarray(values, float))
        self.width = len(self.values)
        self._why_blank = why_blank

    def at(self, times: Floats) -> Floats:
        """Return the values as a single row, which serves for all times."""
        return self.values[None]

    def changes(self, start: float, end: float) -> Floats:
        """Return no instants."""
        return np.empty(0)

    def signature(self) -> list[np.ndarray]:
        """Return the values themselves."""
        return [self.values]

    def mean(self, start: float, end: float) -> Floats:
        """Return the values themselves."""
        return self.values

    def explain_blank(self, time: float, place: int) -> str | None:
        """Return the explanation that the field was given, if any."""
        return self._why_blank(place) if self._why_blank else None


@dataclass
class Stepwise(Field):
    """A field in which each place follows one column of a table of time series.

    `rows` has shape (intervals, columns), and row i holds from `edges[i]` to `edges[i + 1]`.
    `column_of` is the column of each place. `why_blank(row, column)` explains a blank cell.
    """

    edges: Floats
    rows: Floats
    column_of: Integers
    why_blank: Callable[[int, int], str]

    def __post_init__(self) -> None:
        self.width = len(self.column_of)
        self.span = (float(self.edges[0]), float(self.edges[-1]))

    def at(self, times: Floats) -> Floats:
        """Return the values at each instant. Outside the record, the first or last row holds."""
        return self.rows[self._row_at(times)][:, self.column_of]

    def changes(self, start: float, end: float) -> Floats:
        """Return the edges that lie strictly within an interval."""
        first = np.searchsorted(self.edges, start, "right")
        return self.edges[first : np.searchsorted(self.edges, end)]

    def means(self, edges: Floats) -> Floats:
        """Return the means between edges. Many places share a column, so each is averaged once."""
        by_column = replace(self, column_of=np.arange(self.rows.shape[1]))
        return Field.means(by_column, edges)[:, self.column_of]

    def signature(self) -> list[np.ndarray]:
        """Return the column that each place follows."""
        return [self.column_of]

    def explain_blank(self, time: float, place: int) -> str | None:
        """Return the explanation for the cell that holds at this time and place."""
        return self.why_blank(int(self._row_at(time)), int(self.column_of[place % self.width]))

    def _row_at(self, times: Floats | float) -> Integers:
        return np.searchsorted(self.edges[1:-1], times, "right")


@dataclass
class Monthly(Field):
    """A uniform field that repeats twelve `values` every year, January first.

    Where `per_month` is true, the value is the rate in a month of average length. It is scaled
    so that the calendar month receives the same amount, however long it is.
    """

    values: Floats
    per_month: Booleans

    def at(self, times: Floats) -> Floats:
        """Return the value for the month of each instant, shaped (times, 1)."""
        month = month_count(times) % 12
        month_factor = np.where(self.per_month[month], MONTH / month_length(times), 1)
        return (self.values[month] * month_factor)[:, None]

    def changes(self, start: float, end: float) -> Floats:
        """Return the starts of the months within an interval."""
        return month_starts(start, end)

    def signature(self) -> list[np.ndarray]:
        """Return no arrays, since all places are alike."""
        return []

    def explain_blank(self, time: float, place: int) -> str | None:
        """Return a message that names the blank month."""
        return f"month {month_count(time) % 12 + 1} of its monthly values is blank. Fill it in."


class Derived(Field):
    """A function of other fields, evaluated piece by piece so that means of products are right."""

    def __init__(self, function: Callable[..., Floats], *arguments: Field) -> None:
        self.function = function
        self.arguments = arguments
        self.width = max(argument.width for argument in arguments)
        starts, ends = zip(*(argument.span for argument in arguments), strict=True)
        self.span = (max(starts), min(ends))

    def at(self, times: Floats) -> Floats:
        """Return the function of the arguments' values at each instant."""
        with np.errstate(all="ignore"):
            return np.asarray(self.function(*(field.at(times) for field in self.arguments)), float)

    def changes(self, start: float, end: float) -> Floats:
        """Return the instants at which any argument may change."""
        return np.unique(np.concatenate([field.changes(start, end) for field in self.arguments]))

    def signature(self) -> list[np.ndarray]:
        """Return the signatures of all the arguments."""
        return [array for field in self.arguments for array in field.signature()]

    def explain_blank(self, time: float, place: int) -> str | None:
        """Return the explanation of the first blank argument that has one."""
        blank = (field for field in self.arguments if field.is_blank(time, place))
        reasons = (field.explain_blank(time, place) for field in blank)
        return next(filter(None, reasons), None)


class Scaled(Derived):
    """A field times a factor that never changes, which can therefore stay out of the averaging."""

    def __init__(self, factor: Field, field: Field) -> None:
        super().__init__(np.multiply, factor, field)

    def mean(self, start: float, end: float) -> Floats:
        """Return the factor times the field's mean."""
        factor, field = self.arguments
        return factor.mean(start, end) * field.mean(start, end)

    def means(self, edges: Floats) -> Floats:
        """Return the factor times the field's means."""
        factor, field = self.arguments
        return factor.at(edges) * field.means(edges)


class Weighted(Derived):
    """A field whose mean is weighted by another, as a stage is by its conductance."""

    def __init__(self, field: Field, weight: Field) -> None:
        super().__init__(lambda values, _: values, field, weight)

    def _mean(self, start: float, end: float) -> Floats:
        """Return mean(weight * field) / mean(weight), or the plain mean where the weight is 0."""
        field, weight = self.arguments
        unweighted = field.mean(start, end)
        if isinstance(field, Static) or not len(weight.changes(*self.within(start, end))):
            return unweighted

        def weighted_excess(values: Floats, weights: Floats) -> Floats:
            return np.where(weights > 0, weights * (values - unweighted), 0)

        mean_weight = weight.mean(start, end)
        mean_excess = Derived(weighted_excess, field, weight).mean(start, end)
        return unweighted + mean_excess / np.where(mean_weight > 0, mean_weight, 1)


def derive(function: Callable[..., Floats], *arguments: Field) -> Field:
    """Return a function of fields. It is evaluated at once if none of them changes in time."""
    is_static = [isinstance(field, Static) for field in arguments]
    if function is np.multiply and is_static == [True, False]:
        return Scaled(arguments[0], arguments[1])
    if function is np.multiply and is_static == [False, True]:
        return Scaled(arguments[1], arguments[0])
    if function is np.divide and is_static == [False, True]:
        return Scaled(derive(np.reciprocal, arguments[1]), arguments[0])
    derived = Derived(function, *arguments)
    if not all(is_static):
        return derived
    values = derived.at(np.zeros(1))[0]
    if not np.isnan(values).any():
        return Static(values)
    return Static(values, lambda place: derived.explain_blank(0.0, place) or "")


def product(*factors: Field) -> Field:
    """Return the product of fields. Static ones are grouped, to stay out of the averaging."""
    static = [field for field in factors if isinstance(field, Static)]
    varying = [field for field in factors if not isinstance(field, Static)]
    multiply = partial(derive, np.multiply)
    return reduce(multiply, (reduce(multiply, group) for group in (static, varying) if group))


def apply_matrix(matrix: sparse.csr_array, field: Field) -> Field:
    """Return a field at new places, by applying a matrix of shape (new places, old places)."""

    def multiply(values: Floats) -> Floats:
        at_all_places = np.broadcast_to(values, (len(values), matrix.shape[1]))
        return (matrix @ at_all_places.T).T

    result = derive(multiply, field)
    result.width = matrix.shape[0]
    return result


def common_record(fields: Sequence[Field]) -> Span:
    """Return the time that all the series among some fields cover, which must not be empty."""
    start, end = Derived(np.add, *fields).within(*STEADY_SPAN)
    if start >= end:
        raise InputError("its series have no dates in common. Make them overlap.")
    return start, end


def yearly_pattern(shares: Sequence[float]) -> Field:
    """Return the factor on a mean rate that gives each month its share of a year's volume.

    The twelve shares start with January, and may have any sum. The year has 365.25 days.
    """
    return Monthly(12 * np.array(shares) / sum(shares), np.ones(12, bool))
