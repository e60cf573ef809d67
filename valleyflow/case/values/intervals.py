"""The interval of time that each row of a table stands for.

By the plain rule, a row holds from its date until the next. Rows may instead have their own ends,
be stamped at their ends, or list only the months or days in which something flowed.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from valleyflow.case.values.dated_rows import DatedRows
from valleyflow.case.values.evidence import Meaning, SparseRows, Verdict
from valleyflow.case.values.spacing import (
    DAILY,
    HOURLY,
    MONTHLY,
    QUARTERLY,
    YEARLY,
    Spacing,
    is_regular,
    row_end_times,
    row_start_times,
)
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import STEADY_SPAN, Span, iso, month_count, month_start
from valleyflow.common.errors import InputError, quoted_list
from valleyflow.common.units import DAY

UNTIL_NEXT = "until next"
UNTIL_END = "until end"
THROUGH_END = "through end"
_OR_UNTIL_NEXT = f'For a list of changes, give holds = "{UNTIL_NEXT}".'
_STAMP_REMARKS = {
    Verdict.LIKELY: (
        "the dates are at 24:00 or on the last day of a month or year, so each row is taken for "
        'the interval that ends then. If the rows start at their dates, give stamp = "start".'
    ),
    Verdict.DOUBTFUL: (
        "the dates are at 24:00 or on the last day of a month or year, so each row may start or "
        'end at its date. Say which with stamp = "start" or stamp = "end".'
    ),
}
_SPARSE_REMARKS = {
    Verdict.LIKELY: (
        "rows are missing, so each is taken for one {0} only, and not until the next row. "
        + _OR_UNTIL_NEXT
    ),
    Verdict.DOUBTFUL: (
        "the dates are irregular or far apart, so each row may hold for one {0} or until the next "
        'row. For the first, give holds = "{0}" and a fill for the gaps. ' + _OR_UNTIL_NEXT
    ),
    Verdict.POSSIBLE: (
        "the dates are irregular or far apart, and each row is taken to hold until the next. "
        f'Confirm that with holds = "{UNTIL_NEXT}", or give holds = "{{0}}".'
    ),
}


@dataclass(frozen=True)
class Intervals:
    """The `rows` of one series in order of time, each of which holds from `starts` to `ends`.

    `remark` tells the user how they were read, unless that goes without saying.
    """

    rows: Integers
    starts: Floats
    ends: Floats
    remark: str = ""
    verdict: Verdict = Verdict.LIKELY

    def row_at(self, times: Floats) -> Integers:
        """Return the row of the table that holds at each time, or -1."""
        index = np.searchsorted(self.starts, times, "right") - 1
        return np.where((index >= 0) & (times < self.ends[index]), self.rows[index], -1)


class TableIntervals:
    """The intervals of each series in a table, for a run over a `span`.

    `values` has shape (the table's rows, columns). `by_name` holds the result, and `has_own_ends`
    says whether the table states the ends. `is_plain` is true if the plain rule gives the same.
    """

    def __init__(self, dated: DatedRows, values: Floats, meaning: Meaning, span: Span) -> None:
        self._dated = dated
        self._values = values
        self._meaning = meaning
        self._span = span
        self._holds = meaning.keys.holds
        self._spacing = _stated_spacing(self._holds)
        wants_ends = self._holds in (UNTIL_END, THROUGH_END)
        self._ends = dated.own_ends(wants_ends) if wants_ends or self._holds is None else None
        self.has_own_ends = self._ends is not None
        self.is_plain = True
        self.by_name = {name: self._choose(name) for name in dated.series}

    def remarks(self, names: list[str]) -> list[str]:
        """Return the warnings about some series, or raise an InputError if one is in doubt."""
        about: dict[tuple[str, Verdict], list[str]] = {}
        for name in names:
            if (intervals := self.by_name[name]).remark:
                about.setdefault((intervals.remark, intervals.verdict), []).append(name)
        warnings = []
        for (remark, verdict), concerned in about.items():
            which = f", for {quoted_list(concerned)}" if any(concerned) else ""
            warnings.append(f"{self._dated.table.name}{which}: {remark}")
            if verdict is Verdict.DOUBTFUL:
                raise InputError(warnings[-1])
        return warnings

    def _choose(self, name: str) -> Intervals:
        """Return the reading to take, with a remark only if the choice matters to the run."""
        rows = self._dated.series[name]
        times = self._dated.times[rows]
        plain = Intervals(rows, times, row_end_times(times))
        other = self._by_dates(name) if self._ends is None else self._by_own_ends(rows, self._ends)
        if (other.starts[1:] < other.ends[:-1]).any():
            return replace(plain, remark=self._overlap(other), verdict=Verdict.DOUBTFUL)
        if np.array_equal([other.starts, other.ends], [plain.starts, plain.ends]):
            self.is_plain &= not self.has_own_ends
            return plain
        remark = other.remark if other.remark and self._differ(plain, other) else ""
        if other.verdict is not Verdict.LIKELY:
            return replace(plain, remark=remark, verdict=other.verdict)
        self.is_plain = False
        return replace(other, remark=remark)

    def _overlap(self, intervals: Intervals) -> str:
        later = 1 + np.argmax(intervals.starts[1:] < intervals.ends[:-1])
        table = self._dated.table
        return (
            f"{table.row_word} {table.cells.index[intervals.rows[later]]} starts on "
            f"{iso(intervals.starts[later])}, before the one before it has ended. Correct the "
            f'dates, or give holds = "{UNTIL_NEXT}" if each row replaces the last.'
        )

    def _differ(self, *readings: Intervals) -> bool:
        """Return whether two readings give different numbers during the run."""
        edges = np.unique(np.concatenate([np.r_[each.starts, each.ends] for each in readings]))
        if self._span != STEADY_SPAN:
            edges = np.unique(np.r_[edges, self._span].clip(*self._span))
        gap = self._meaning.fill if isinstance(self._meaning.fill, float) else np.nan
        first, second = (
            np.where(row[:, None] < 0, gap, self._values[row])
            for row in (each.row_at(edges[:-1]) for each in readings)
        )
        return not np.array_equal(first, second, equal_nan=True)

    def _by_own_ends(self, rows: Integers, all_ends: Floats) -> Intervals:
        """A row whose end is blank holds until the next, or to the end of the run or record."""
        starts = self._dated.times[rows]
        through = self._holds == THROUGH_END or (self._holds is None and self._ends_name_days)
        ends = all_ends[rows] + DAY * through
        last = max(np.nanmax(all_ends) + DAY * through, self._dated.times.max() + DAY)
        last = last if self._span == STEADY_SPAN else max(last, self._span[1])
        ends = np.where(np.isnan(ends), np.r_[starts[1:], last], ends)
        which, other = ("included", UNTIL_END) if through else ("not included", THROUGH_END)
        remark = (
            f"each row stops at its own end date, whose day is {which}. Otherwise give "
            f'holds = "{other}", or holds = "{UNTIL_NEXT}" to ignore the ends.'
        )
        return Intervals(rows, starts, ends, "" if self._holds else remark)

    @cached_property
    def _ends_name_days(self) -> bool:
        """Whether the ends are the rows' last days, rather than the instants at which they stop."""
        assert self._ends is not None
        known = ~np.isnan(self._ends)
        starts = self._dated.times
        if (self._ends[known] % DAY).any() or (starts % DAY).any():
            return False
        if self._dated.at_2400(self._dated.end_column, np.flatnonzero(known)[:1]).any():
            return False
        if any((self._ends[r[:-1]] == starts[r[1:]]).any() for r in self._dated.series.values()):
            return False
        return (self._ends == starts).any() or not _are_month_starts(self._ends[known])

    def _by_dates(self, name: str) -> Intervals:
        """Return the intervals of rows that have only one date each."""
        rows = self._dated.series[name]
        marks, at_end = self._marks[name]
        spacing = self._spacing
        sparse = None
        if self._holds is None and self._meaning.rate:
            spacing, sparse = self._sparse(marks, self._values[rows], at_end is not None)
        if at_end is None:
            ends = spacing.shift(marks, 1) if spacing else row_end_times(marks)
            intervals = Intervals(rows, marks, ends)
        else:
            starts = spacing.shift(marks, -1) if spacing else row_start_times(marks)
            intervals = Intervals(rows, starts, marks)
        if at_end and self._meaning.keys.stamp is None and sparse is not Verdict.DOUBTFUL:
            return replace(intervals, remark=_STAMP_REMARKS[at_end], verdict=at_end)
        if spacing and sparse:
            remark = _SPARSE_REMARKS[sparse].format(spacing.name)
            verdict = Verdict.LIKELY if at_end and sparse is Verdict.POSSIBLE else sparse
            return replace(intervals, remark=remark, verdict=verdict)
        return intervals

    @cached_property
    def _marks(self) -> dict[str, tuple[Floats, Verdict | None]]:
        """Each series' dates as instants, and a verdict if they are the ends of its rows."""
        dated = self._dated
        times = {name: dated.times[rows] for name, rows in dated.series.items()}
        stamp = self._meaning.keys.stamp
        if stamp == "start" or not (stamp or self._meaning.rate):
            return {name: (each, None) for name, each in times.items()}
        at_2400 = dated.series_at_2400()
        dates = np.unique(dated.times)
        alike = len(set(at_2400.values())) == 1
        of_table = self._at_end(dates, all(at_2400.values()), self._values) if alike else None
        closed = _closed_by(dates)
        marks = {}
        for name, rows in dated.series.items():
            verdict = Verdict.LIKELY if stamp else of_table
            speaks_for_itself = len(rows) > 2 or self._meaning.total_per or at_2400[name]
            if verdict is not Verdict.LIKELY and len(times) > 1 and speaks_for_itself:
                verdict = self._at_end(times[name], at_2400[name], self._values[rows])
            ends = None
            if verdict and not at_2400[name]:
                index = np.searchsorted(dates, times[name])
                ends = _closed_by(times[name]) if closed is None else closed[index]
            marks[name] = times[name] if ends is None else ends, verdict
        return marks

    def _at_end(self, times: Floats, at_2400: bool, values: Floats) -> Verdict | None:
        """Return how likely it is that the dates of a rate are its rows' ends, if they may be."""
        if at_2400 and (times % DAY).any():
            return Verdict.LIKELY if is_regular(times) else None
        ends = times if at_2400 else _closed_by(times)
        if ends is None:
            return None
        if self._meaning.total_per and self._meaning.total_per.fits(ends):
            return Verdict.LIKELY
        spacings = (
            [YEARLY, MONTHLY, DAILY, QUARTERLY] if len(ends) > 2 else [YEARLY, MONTHLY, DAILY]
        )
        usual = any(each.is_usual_in(ends) for each in spacings)
        if at_2400 and (usual or is_regular(ends) or len(ends) == 1):
            return Verdict.LIKELY
        if usual:  # But a run that starts on one of the dates suggests that they are starts.
            return Verdict.DOUBTFUL if self._span[0] in times else Verdict.LIKELY
        is_list_of_changes = len(ends) == 1 or (values == 0).all(axis=1).any()
        return None if is_list_of_changes and not at_2400 else Verdict.DOUBTFUL

    @cached_property
    def _shared_spacings(self) -> list[Spacing]:
        """The spacings that the table's fuller series have, the commonest first."""
        found: Counter[Spacing] = Counter()
        for marks, _ in self._marks.values() if len(self._marks) > 1 else ():
            if len(marks) > 2:
                found.update(each for each in (YEARLY, MONTHLY) if each.is_usual_in(marks))
                found.update(each for each in (DAILY, HOURLY) if each.is_frequent_in(marks))
        return [spacing for spacing, _ in found.most_common()]

    def _sparse(
        self, marks: Floats, values: Floats, at_end: bool
    ) -> tuple[Spacing | None, Verdict | None]:
        """Return the month or day for which each row of a rate may stand, and how likely that is.

        The alternative is that the rows list the changes of the rate.
        """
        total = self._meaning.total_per
        total = total if total and total.fits(marks) else None
        if any(each.is_usual_in(marks) for each in ([total] if total else [YEARLY, MONTHLY])):
            return None, None
        shared = next((each for each in self._shared_spacings if each.fits(marks)), None)
        own = next((each for each in (MONTHLY, DAILY, HOURLY) if each.fits(marks)), None)
        spacing = total or shared or (own if len(marks) > 1 else None)
        if spacing is None or spacing.is_usual_in(marks):
            return None, None
        if len(marks) == 1 or (at_end and (total or (shared and not is_regular(marks)))):
            return spacing, Verdict.LIKELY
        is_late = marks[0] > self._dated.times.min()
        evidence = SparseRows(spacing, marks, values, spacing == total, spacing == shared, is_late)
        verdict = evidence.verdict(self._meaning)
        if verdict is None or (at_end and verdict is Verdict.POSSIBLE):
            return None, None
        return spacing, verdict


def _stated_spacing(holds: str | None) -> Spacing | None:
    if holds in (None, UNTIL_NEXT, UNTIL_END, THROUGH_END):
        return None
    try:
        return Spacing.parse(str(holds))
    except InputError:
        raise InputError(
            f'holds = \'{holds}\' is not a length of time. Give one like "month" or "7 day", or '
            f'"{UNTIL_NEXT}", "{UNTIL_END}" or "{THROUGH_END}".'
        ) from None


def _are_month_starts(times: Floats) -> bool:
    return bool((times == month_start(month_count(times))).all())


def _closed_by(times: Floats) -> Floats | None:
    """Return the ends of the months or days that the times close, or None if they do not.

    A month is closed by its last day. Among such days, a last working day or the 28 February of a
    leap year counts too. A day is closed by 23:59.
    """
    month_ends = month_start(month_count(times) + 1)
    left = month_ends - times
    if np.diff(month_ends).all() and (left <= 4 * DAY).all() and np.mean(left <= DAY) > 0.5:
        return month_ends
    day_ends = (times // DAY + 1) * DAY
    return day_ends if np.diff(day_ends).all() and (day_ends - times <= 60).all() else None
