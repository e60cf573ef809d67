"""The interval of time for which each slice of a NetCDF grid holds, and the gaps between them."""

from dataclasses import dataclass, replace

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import STEADY_SPAN, Span, iso, month_count, month_start
from valleyflow.common.errors import InputError
from valleyflow.common.units import DAY
from valleyflow.readers.cf_time import Calendar, TimeAxis

HOUR = 3600.0
GAP = -1
_FILL_REMEDY = 'say how to fill: fill = 0, "previous" or "linear"'
_FROM_STAMPS = ' If each holds from its own time, give stamp = "start".'
_MAX_PIECES_IN_GAP = 10_000


@dataclass(frozen=True)
class Slices:
    """The slices of the grid `name` in order of time: their `index` in it, `starts` and `ends`.

    Times are seconds since 1970. `lengths` are those of the intervals that the slices describe,
    which are longer than they hold if they overlap. `notes` say which reading was taken.
    """

    name: str
    index: Integers
    starts: Floats
    ends: Floats
    lengths: Floats
    notes: tuple[str, ...] = ()

    def require_cover(self, span: Span) -> None:
        """Raise an InputError unless some slice holds at every instant of a span."""
        start, end = span
        if span != STEADY_SPAN and (self.starts[0] > start or self.ends[-1] < end):
            raise InputError(
                f"{self.name} covers {iso(self.starts[0])} to {iso(self.ends[-1])}, but the run "
                f"goes from {iso(start)} to {iso(end)}. Extend it, or {_FILL_REMEDY}."
            )
        if len(gaps := self.gaps(span)):
            others = f" (and {len(gaps) - 1:,} more)" if len(gaps) > 1 else ""
            raise InputError(
                f"{self.name} has a gap from {iso(gaps[0, 0])} to {iso(gaps[0, 1])}{others}. "
                f"Add the missing times, or {_FILL_REMEDY}."
            )

    def gaps(self, span: Span) -> Floats:
        """Return the start and end of each gap between slices that a span touches."""
        between = np.column_stack([self.ends[:-1], self.starts[1:]])
        return between[np.minimum(between[:, 1], span[1]) > np.maximum(between[:, 0], span[0])]

    def near(self, span: Span, margin: int) -> "Slices":
        """Return the slices that a span touches, and `margin` more on either side. One is kept."""
        first = int(np.searchsorted(self.ends, span[0], "right")) - margin
        first = min(max(first, 0), len(self.index) - 1)
        last = max(int(np.searchsorted(self.starts, span[1])) + margin, first + 1)
        arrays = (self.index, self.starts, self.ends, self.lengths)
        return Slices(self.name, *(array[first:last] for array in arrays))  # type: ignore[arg-type]

    def edges(self, span: Span) -> Floats:
        """Return the edges of the slices and of a span, and those of any missing slices."""
        cuts = [self.starts, self.ends, np.array(span)[np.isfinite(span)]]
        for start, end in self.gaps(span):
            step = self.lengths[np.searchsorted(self.ends, start)]
            if 28 * DAY <= step <= 31 * DAY:
                cuts.append(month_start(np.arange(month_count(start), month_count(end)) + 1))
            else:
                cuts.append(np.arange(start, end, max(step, (end - start) / _MAX_PIECES_IN_GAP)))
        return np.unique(np.concatenate(cuts))

    def holding_at(self, times: Floats) -> Integers:
        """Return the position among these slices of the one that holds at each time, or GAP."""
        latest = np.searchsorted(self.starts, times, "right") - 1
        return np.where((latest >= 0) & (times < self.ends[latest]), latest, GAP)


@dataclass(frozen=True)
class Dating:
    """What is known of the meaning of a grid's stamps.

    `stamp` is the case's word, "start" or "end", if it gives one. `is_flow` marks rates and totals,
    which belong to an interval, unlike levels. `from_ecmwf` marks those of ECMWF, and
    `is_total` amounts. With
    `may_be_sparse`, a slice never stands for missing ones. `fill` is that of gaps in time.
    """

    stamp: str | None
    is_flow: bool
    from_ecmwf: bool
    is_total: bool
    may_be_sparse: bool
    fill: float | str | None

    @property
    def filled(self) -> bool:
        """Whether gaps in time have a fill."""
        return self.fill is not None


def date_slices(name: str, axis: TimeAxis, dating: Dating, span: Span) -> Slices:
    """Return when each slice holds: within its bounds, or else as its stamp and its kind imply."""
    bounds = axis.bounds if dating.stamp is None else None
    times = axis.stamps if bounds is None else bounds[:, 0]
    index = np.argsort(times, kind="stable")
    times = times[index]
    if len(repeats := times[1:][np.diff(times) == 0]):
        date = iso(axis.calendar.to_real(repeats, stretch=False)[0])
        raise InputError(f"{name}: the time {date} appears twice. Keep one slice for each.")
    if axis.repeats and dating.stamp is None and span != STEADY_SPAN:
        return _every_year(name, axis, span)
    if bounds is None:
        _refuse_doubtful_hours(name, times, dating)
        starts, ends, note = _from_stamps(times, axis.calendar, dating)
    else:
        starts = times
        ends = _without_seams(times, bounds[index, 1])
        note = ""
    slices = _in_real_time(Slices(name, index, starts, ends, ends - starts), axis.calendar, dating)
    notes = [note, _calendar_note(axis.calendar, slices.near(span, 0), span)]
    if isinstance(dating.fill, float) and len(starts) > 1:
        notes.append(_gap_note(slices, span, dating))
    return replace(slices, notes=tuple(f"{name}: {note}" for note in notes if note))


def _from_stamps(stamps: Floats, calendar: Calendar, dating: Dating) -> tuple[Floats, Floats, str]:
    """Return the starts and ends of slices with no bounds, and a note of any doubtful reading."""
    if dating.stamp == "end":
        on_last_days = _on_last_days(stamps, calendar)
        ends = calendar.month_start(calendar.month_count(stamps) + 1) if on_last_days else stamps
        return _other_ends(ends, calendar, dating, -1), ends, ""
    if dating.stamp is None and dating.is_flow and _closes_hours(stamps, dating):
        note = "each slice is taken for the interval that ends at its time, as in ERA5."
        return _other_ends(stamps, calendar, dating, -1), stamps, note + _FROM_STAMPS
    starts, period = (stamps, "") if dating.stamp else _periods(stamps, calendar, dating)
    if not period or np.array_equal(starts, stamps):
        return starts, _other_ends(starts, calendar, dating, 1), ""
    ends = _other_ends(starts, calendar, replace(dating, may_be_sparse=True), 1)
    is_plain = period in ("day", "month") and len(starts) > 2 and (ends[:-1] == starts[1:]).all()
    note = f"each slice is taken for the whole {period} of its date.{_FROM_STAMPS}"
    return starts, ends, "" if is_plain else note


def _closes_hours(stamps: Floats, dating: Dating) -> bool:
    """Return whether slices under a day long are ECMWF's, or run from past 00:00 to 24:00."""
    step = np.diff(stamps).min()
    fills_days = stamps[0] % DAY == step and stamps[-1] % DAY == 0
    return bool(step < DAY and (dating.from_ecmwf or fills_days))


def _refuse_doubtful_hours(name: str, stamps: Floats, dating: Dating) -> None:
    """Refuse totals of less than a day, if nothing shows on which side of their stamps they lie."""
    is_brief_total = dating.is_total and np.diff(stamps).min() < DAY
    if is_brief_total and dating.stamp is None and not _closes_hours(stamps, dating):
        raise InputError(
            f"{name} holds totals with no time bounds, so each may begin or end at its time. "
            'Give stamp = "start" or "end".'
        )


def _periods(stamps: Floats, calendar: Calendar, dating: Dating) -> tuple[Floats, str]:
    """Return the start of the day, month or longer period that each stamp names, and its name.

    Three or more stamps in consecutive months or days always name them. Those of flows do so
    across gaps too. If they name no period, they are returned as they are, with no name.
    """
    months = calendar.month_count(stamps)
    days = np.floor(stamps / DAY)
    day_of_month = days - calendar.month_start(months) / DAY + 1
    if len(stamps) > 2 and (np.diff(months) == 1).all():
        return calendar.month_start(months), "month"
    if len(stamps) > 2 and (np.diff(days) == 1).all():
        return days * DAY, "day"
    if not dating.is_flow:
        return stamps, ""
    step = int(np.diff(months).min())
    is_regular = step > 0 and not (np.diff(months) % step).any()
    if is_regular and _on_last_days(stamps, calendar):
        period = {1: "month", 12: "year up to the end"}.get(step, "period up to the end")
        return calendar.month_start(months + 1 - step), period
    is_mid_month = np.isin(day_of_month, (14, 15, 16, 17)).all()
    is_mid_year = np.isin((months % 12 + 1) * 100 + day_of_month, (615, 616, 701, 702)).all()
    if step == 12 and is_mid_year and (stamps > calendar.month_start(months)).any():
        return calendar.month_start(months - months % 12), "year"
    if step == 1 and (is_mid_month or (day_of_month == 1).all()):
        return calendar.month_start(months), "month"
    if np.diff(days).min() == 1 and np.ptp(stamps % DAY) == 0:
        return days * DAY, "day"
    seconds = np.diff(stamps).min()
    if seconds < DAY and (stamps % seconds == seconds / 2).all():
        return stamps - seconds / 2, "interval on both sides"
    return stamps, ""


def _on_last_days(stamps: Floats, calendar: Calendar) -> bool:
    months = calendar.month_count(stamps)
    return bool((np.diff(months) > 0).all() and (calendar.month_count(stamps + DAY) > months).all())


def _other_ends(times: Floats, calendar: Calendar, dating: Dating, direction: int) -> Floats:
    """Return the ends of slices from their starts (`direction` 1), or the reverse (-1).

    A slice reaches its neighbour, unless slices are missing from a regular series. Times that are
    equally far from the start of their months, or from the end, are counted in months.
    """
    months = calendar.month_count(times)
    for anchor in (months, months + 1):
        offset = times - calendar.month_start(anchor)
        if np.ptp(offset) == 0:
            steps = _steps(anchor, 1, dating, direction)
            return calendar.month_start(anchor + direction * steps) + offset
    return times + direction * _steps(times, DAY, dating, direction)


def _steps(positions: np.ndarray, period: float, dating: Dating, direction: int) -> np.ndarray:
    """Return how far each slice reaches. The one with no neighbour reaches as far as the next.

    A series is regular if all intervals are multiples of the shortest, and three in four are the
    shortest. If that is at most one `period`, a day or a month, fewer will do for a flow.
    """
    steps = np.diff(positions)
    shortest = steps.min()
    needed = 0.75
    if dating.is_flow and shortest <= period:
        needed = 0 if dating.may_be_sparse else 0.5
    if np.mean(steps == shortest) >= needed and not (steps % shortest).any():
        steps = np.full_like(steps, shortest)
    return np.r_[steps, steps[-1]] if direction > 0 else np.r_[steps[0], steps]


def _without_seams(starts: Floats, ends: Floats) -> Floats:
    """Return the ends of slices, mended if each is given as its last day, hour or second."""
    seams = starts[1:] - ends[:-1]
    if not len(seams):
        return ends
    seam = np.abs(seams).min()
    is_slight = seam <= min(DAY, (ends - starts).min() / 3) and (seams > 0).all()
    return ends + seam if is_slight else ends


def _in_real_time(slices: Slices, calendar: Calendar, dating: Dating) -> Slices:
    """Return the slices in the real calendar, each ending no later than the next starts.

    Days with no leap years keep their dates, and 28 February lasts two days unless there is a fill.
    In all other cases each month is stretched to its real length.
    """
    keep_dates = calendar.name == "noleap" and slices.lengths.min() >= DAY
    starts = calendar.to_real(slices.starts, not keep_dates)
    ends = calendar.to_real(slices.ends, not keep_dates)
    if keep_dates and dating.filled:
        ends = np.where(slices.lengths == DAY, starts + DAY, ends)
    held_until = np.minimum(ends, np.append(starts[1:], np.inf))
    return replace(slices, starts=starts, ends=held_until, lengths=ends - starts)


def _gap_note(slices: Slices, span: Span, dating: Dating) -> str:
    """Return a note of the first gap in a span that the starts alone do not show."""
    plain_ends = _other_ends(slices.starts, Calendar("standard"), replace(dating, is_flow=False), 1)
    gaps = slices.gaps(span)
    gaps = gaps[~np.isin(gaps[:, 0], plain_ends)]
    if not len(gaps):
        return ""
    return (
        f"no slice holds from {iso(gaps[0, 0])} to {iso(gaps[0, 1])}, so such gaps take the fill. "
        'If each slice holds until the next, give fill = "previous".'
    )


def _calendar_note(calendar: Calendar, slices: Slices, span: Span) -> str:
    """Return how slices shorter than a month were fitted to the months of a span, if need be."""
    if calendar.is_real or slices.lengths.min() >= 28 * DAY:
        return ""
    months: Integers = np.arange(
        month_count(slices.starts[0]), month_count(slices.ends[-1] - 1) + 2
    )
    if np.array_equal(np.diff(calendar.month_start(months)), np.diff(month_start(months))):
        return ""
    if calendar.name == "noleap" and slices.lengths.min() >= DAY:
        outcome = "is filled" if len(slices.gaps(span)) else "shares the slice of the 28th"
        return f"its calendar has no leap years, so 29 February {outcome}."
    return f"its calendar is '{calendar.name}', so each month is stretched to its real length."


def _every_year(name: str, axis: TimeAxis, span: Span) -> Slices:
    """Return the slices of a climatology of twelve months, repeated through a span."""
    month_of_year = axis.calendar.month_count(axis.stamps) % 12
    if sorted(month_of_year) != list(range(12)):
        raise InputError(
            f"{name} is a climatology, but not of the twelve months. Export such a one, or give "
            'stamp = "start" to take its times as dates.'
        )
    months: Integers = np.arange(month_count(span[0]), month_count(span[1]) + 2)
    edges = month_start(months)
    index = np.argsort(month_of_year)[months[:-1] % 12]
    note = f"{name}: it is a climatology, so its twelve months repeat every year.{_FROM_STAMPS}"
    return Slices(name, index, edges[:-1], edges[1:], np.diff(edges), (note,))
