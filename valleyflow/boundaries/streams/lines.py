"""The lines of all the streams of a case, as one network: their order, direction and junctions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import shapely

from valleyflow.boundaries.placing import Boundary
from valleyflow.boundaries.streams import drainage
from valleyflow.case.columns import indices_of, require
from valleyflow.case.scope import Context
from valleyflow.common.arrays import Booleans, Floats, Integers, Objects
from valleyflow.common.errors import InputError, Problem, gather_all, quoted_list, under_key
from valleyflow.common.units import LENGTH
from valleyflow.readers.features import Features
from valleyflow.readers.text import canonical

_NO_LINE = ("", "0", "-1", "none")
# In metres: a bed that rises less than this is level.
_LEVEL = 0.1
_MOST_PROBLEMS = 10


@dataclass(frozen=True)
class Lines:
    """Each line's boundary among `streams`, the line that it flows `into`, and its bed's `slope`.

    `line` and `position` place each site of each stream on them, in the units of x and y.
    Lines that are `turned` were drawn uphill.
    """

    streams: list[Boundary]
    geometry: Objects
    stream: Integers
    names: Objects
    keys: Objects
    into: Integers
    slope: Floats
    line: Integers
    position: Floats
    turned: Booleans

    def describe(self, line: int) -> str:
        features = features_of(self.streams[self.stream[line]])
        row = line - int(np.searchsorted(self.stream, self.stream[line]))
        named = f" ('{self.names[line]}')" * features.table.has("name")
        return features.table.place(row) + named + " (turned round)" * bool(self.turned[line])

    def key(self, line: int, of: str = "geometry") -> str:
        return f"boundary.{self.streams[self.stream[line]].name}.{of}"

    def labels_for(self, wanted: Objects) -> Objects:
        """What other tables call the lines: by their keys if that fits, or else by their names."""
        return self.keys if (indices_of(wanted, list(self.keys)) >= 0).all() else self.names


def features_of(stream: Boundary) -> Features:
    return stream.placement.sites.owners("name")[0]


def read_lines(context: Context, streams: list[Boundary], canals: Objects) -> Lines:
    """`canals` names the lines that diversions feed."""
    lines = _as_drawn(context, streams)
    snap = max(gather_all(*(partial(_snap, context, stream) for stream in streams)))
    shunned = indices_of(lines.labels_for(canals), list(canals)) >= 0
    lines = _downhill(context, lines, drainage.junctions(lines.geometry, snap, shunned).into)
    into, rival = drainage.junctions(lines.geometry, snap, shunned)
    stated = np.array([s.kind.entry.downstream is not None for s in streams])[lines.stream]
    _refuse_forks(lines, into, np.where(stated, -1, rival))
    _warn_of_dead_ends(context, lines, (into < 0) & ~stated, snap)
    for number in np.unique(lines.stream[stated]):
        into[lines.stream == number] = _stated_links(context, lines, number)
    _warn_of_strays(context, lines, into)
    return replace(lines, into=into)


def _as_drawn(context: Context, streams: list[Boundary]) -> Lines:
    parts = gather_all(*(partial(_geometry_and_keys, stream) for stream in streams))
    geometry, names, keys = (np.concatenate(of) for of in zip(*parts, strict=True))
    stream = np.repeat(np.arange(len(streams)), [len(part[0]) for part in parts])
    first = np.searchsorted(stream, np.arange(len(streams)))
    sites = [s.placement.sites for s in streams]
    line = np.concatenate([n + s.owners("name")[1] for n, s in zip(first, sites, strict=True)])
    points = shapely.points(np.vstack([s.points for s in sites]))
    position = shapely.line_locate_point(geometry[line], points)
    beds = [s.parts[0].fields["bed"].mean(*context.reader.span) for s in streams]
    bed = np.concatenate([np.broadcast_to(b, len(s)) for b, s in zip(beds, sites, strict=True)])
    length = np.concatenate([s.placement.measure for s in streams])
    rise = drainage.trend(line, position * context.files.scale(), length, bed, len(geometry))
    into, turned = -np.ones_like(stream), np.zeros(len(stream), bool)
    return Lines(streams, geometry, stream, names, keys, into, -rise, line, position, turned)


def _geometry_and_keys(stream: Boundary) -> tuple[Objects, Objects, Objects]:
    features, link = features_of(stream), stream.kind.entry.downstream
    with under_key(f"boundary.{stream.name}.geometry"):
        lines, branches = drainage.single_lines(features.geometry)
        complaint = "has parts that do not follow one another. Make each part its own feature."
        require(features.table, ~branches, complaint)
    with under_key(f"boundary.{stream.name}.downstream"):
        return lines, features.names, features.table.labels(link.key) if link else features.names


def _snap(context: Context, stream: Boundary) -> float:
    with under_key(f"boundary.{stream.name}.snap"):
        if not (snap := context.files.units().quantity(stream.kind.entry.snap, LENGTH)) > 0:
            raise InputError("must be above 0. Correct it.")
    return snap / context.files.scale()


def _downhill(context: Context, lines: Lines, into: Integers) -> Lines:
    """A line that rises is taken as drawn if lines that fall lead both into it and out of it."""
    units, length = context.files.units(), shapely.length(lines.geometry)
    measures = np.concatenate([stream.placement.measure for stream in lines.streams])
    rise = -lines.slope * np.bincount(lines.line, measures, len(length))
    option = np.array([stream.kind.entry.uphill for stream in lines.streams])[lines.stream]
    rising = (rise * units.metres > _LEVEL) & (option != "keep")
    wrong = drainage.loosely_held(rising, into)
    if len(refused := np.flatnonzero(wrong & (option == "refuse"))):
        message = (
            "{} is drawn uphill: its bed rises by {:.3g} {}. Draw it downstream, or set "
            'uphill = "reverse" to turn such lines round, or "keep" if the water does go that way.'
        ).format
        problems = (
            Problem(message(lines.describe(n), rise[n], units.length), lines.key(n))
            for n in refused[:_MOST_PROBLEMS]
        )
        raise InputError(*problems)
    for chosen, outcome in ((wrong, "turned round"), (rising & ~wrong, "taken as drawn")):
        if chosen.any():
            context.files.warn(
                f"{lines.key(int(np.argmax(chosen)))}: lines whose beds rise are {outcome}: "
                f"{quoted_list(lines.names[chosen])}."
            )
    return replace(
        lines,
        geometry=np.where(wrong, shapely.reverse(lines.geometry), lines.geometry),
        turned=wrong,
        slope=np.where(wrong, -lines.slope, lines.slope),
        position=np.where(wrong[lines.line], length[lines.line] - lines.position, lines.position),
    )


def _refuse_forks(lines: Lines, into: Integers, rival: Integers) -> None:
    message = (
        "{} ends where both {} and {} start. Name the one that it flows into in a column, as "
        'downstream = {{ column = "..." }}, or feed the other by a [[diversion]].'
    ).format
    if len(forks := np.flatnonzero(rival >= 0)[:_MOST_PROBLEMS]):
        described = (map(lines.describe, (n, into[n], rival[n])) for n in forks)
        raise InputError(
            *(Problem(message(*of), lines.key(n)) for n, of in zip(forks, described, strict=True))
        )


def _warn_of_dead_ends(context: Context, lines: Lines, outlets: Booleans, snap: float) -> None:
    domain, ends = context.meshed().overlay.domain, drainage.end_of(lines.geometry[outlets])
    inland = shapely.intersects(domain, ends) & ~shapely.dwithin(domain.boundary, ends, 4 * snap)
    close = drainage.passed_closely(lines.geometry, np.flatnonzero(outlets), 4 * snap)
    for chosen, where in ((inland, "inside the domain"), (close & ~inland, "beside another line")):
        if len(dead := np.flatnonzero(outlets)[chosen]):
            x, y = shapely.get_coordinates(ends[chosen])[0]
            context.files.warn(
                f"{lines.key(dead[0])}: the flow of {quoted_list(lines.names[dead])} "
                f"leaves the model {where} (x = {x:.0f}, y = {y:.0f}). If it should join a line, raise snap."
            )


def _warn_of_strays(context: Context, lines: Lines, into: Integers) -> None:
    outlet = drainage.outlets(into)
    if len(strays := np.setdiff1d(outlet, outlet[lines.line])):
        context.files.warn(
            f"{lines.key(strays[0])}: the flow of {quoted_list(lines.names[strays])} never reaches "
            "the domain. If it should, close the gap, or raise snap."
        )


def _stated_links(context: Context, lines: Lines, number: int) -> Integers:
    """A key is sought among a stream's own lines, and then among the others that have such keys."""
    stream, own = lines.streams[number], np.flatnonzero(lines.stream == number)
    table, link = features_of(stream).table, stream.kind.entry.downstream
    keys = np.full(len(lines.keys), "", object)
    for other, of in enumerate(features_of(s).table for s in lines.streams):
        if of.has(link.key):
            keys[lines.stream == other] = of.labels(link.key)
    keys[(indices_of(keys, list(lines.keys[own])) >= 0) | (indices_of(keys, _NO_LINE) >= 0)] = ""
    keys[own] = lines.keys[own]
    with under_key(f"boundary.{stream.name}.downstream"):
        wanted, plain = table.labels(link.column), pd.Series(keys).map(canonical)
        found = np.where(wanted == "", -1, indices_of(wanted, list(plain)))
        shared = (found >= 0) & plain.duplicated(keep=False).to_numpy()[found]
        complaint = f"fits several lines. Give each its own '{link.key}', or name another key."
        require(table, ~shared, complaint, link.column)
    if (lost := (found < 0) & (indices_of(wanted, _NO_LINE) < 0)).any():
        context.files.warn(
            f"boundary.{stream.name}.downstream: no line has the {link.key} "
            f"{quoted_list(pd.unique(wanted[lost]))}, so what flows there leaves the model."
        )
    return found
