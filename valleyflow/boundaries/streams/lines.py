"""The lines of all the streams of a case, as one network: their order, direction and junctions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
import shapely

from valleyflow.boundaries.base import Boundary
from valleyflow.boundaries.streams import drainage
from valleyflow.boundaries.streams.stream import Stream
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.columns import indices_of, require
from valleyflow.common.arrays import Booleans, Floats, Integers, Objects
from valleyflow.common.calendar import Span
from valleyflow.common.errors import InputError, Problem, gather_each, quoted_list, under_key
from valleyflow.common.units import LENGTH
from valleyflow.mesh.basin import Basin
from valleyflow.readers.text import canonical

# What a table writes for the line downstream of an outlet.
_NO_LINE = ("", "0", "-1", "none")
# In metres: a bed that rises less than this is level.
_LEVEL = 0.1
_MOST_PROBLEMS = 10


@dataclass(frozen=True)
class StreamLines:
    """The lines of the boundaries in `streams`, one boundary after another.

    For each line: its boundary's index (`stream`), its name, the key by which others refer to it,
    the line that it flows `into` or -1, the `slope` of its bed, and whether it was drawn uphill
    and is `turned` round. For each site of each boundary: its `line`, and its `position` along
    that line in the units of x and y. Ends within the distance `snap` of a line or a lake join it.
    """

    streams: list[Boundary]
    geometry: Objects
    stream: Integers
    names: Objects
    keys: Objects
    into: Integers
    slope: Floats
    turned: Booleans
    line: Integers
    position: Floats
    snap: float = 0.0

    def setting(self, key: str) -> Objects:
        """Return, for each line, what its boundary has at a key of case.toml."""
        settings = (getattr(stream.entry, key) for stream in self.streams)
        return np.fromiter(settings, object)[self.stream]

    def describe(self, line: int) -> str:
        """Return a line's place in its file and its name, for a message."""
        table = self.streams[self.stream[line]].placement.features.table
        row = line - int(np.searchsorted(self.stream, self.stream[line]))
        name = f" ('{self.names[line]}')" if table.has("name") else ""
        return table.place(row) + name + (" (turned round)" if self.turned[line] else "")

    def key(self, line: int, key: str = "geometry") -> str:
        """Return the full key in case.toml of one of the keys of a line's boundary."""
        return f"boundary.{self.streams[self.stream[line]].name}.{key}"

    def knows(self, labels: Objects) -> Booleans:
        """Return whether each label is the key or the name of a line."""
        return indices_of(labels, [*self.keys, *self.names]) >= 0

    def labels_for(self, wanted: Objects) -> Objects:
        """Return what another table calls the lines: their keys if those fit, or else names."""
        return self.keys if (indices_of(wanted, list(self.keys)) >= 0).all() else self.names


def stream_keys(stream: Boundary) -> Stream:
    """Return the keys of a boundary that is known to be a stream."""
    return cast(Stream, stream.entry)


def read_lines(
    basin: Basin, span: Span, streams: list[Boundary], fed: Objects, lakes: Objects
) -> StreamLines:
    """Join the streams' lines, which may end in some `lakes`.

    `fed` names what the diversions feed. The lines among those are canals, which no line joins.
    """
    files = basin.files
    lines = _as_drawn(files, span, streams)
    snap = max(gather_each(partial(_snap_distance, files), streams))
    canals = fed[lines.knows(fed)]
    is_canal = indices_of(lines.labels_for(canals), list(canals)) >= 0
    lines = _downhill(files, lines, drainage.junctions(lines.geometry, snap, is_canal).into)
    into, rival = drainage.junctions(lines.geometry, snap, is_canal)
    stated = pd.notna(lines.setting("downstream"))
    _refuse_forks(lines, into, np.where(stated, -1, rival))
    ends_in = shapely.dwithin(drainage.end_of(lines.geometry)[:, None], lakes, snap)
    in_lake = ends_in.any(axis=1)
    _warn_of_dead_ends(basin, lines, (into < 0) & ~stated & ~in_lake, snap)
    for index in np.unique(lines.stream[stated]):
        into[lines.stream == index] = _stated_links(files, lines, index)
    _warn_of_strays(files, lines, into, in_lake)
    starts_in = shapely.dwithin(drainage.start_of(lines.geometry)[:, None], lakes, snap)
    enters = ends_in | (shapely.intersects(lines.geometry[:, None], lakes) & ~starts_in)
    _warn_of_passing(files, lines, (enters & ~ends_in[drainage.outlets(into)]).any(axis=1))
    return replace(lines, into=into, snap=snap)


def mean_at_reaches(streams: list[Boundary], name: str, span: Span) -> Floats:
    """Return the mean over time of one of the streams' prepared fields, at all their sites."""
    means = (stream.parts[0].fields[name].mean(*span) for stream in streams)
    sizes = (len(stream.placement.node) for stream in streams)
    return np.concatenate(list(map(np.broadcast_to, means, sizes)))


def _as_drawn(files: CaseFiles, span: Span, streams: list[Boundary]) -> StreamLines:
    parts = gather_each(_geometry_and_keys, streams)
    geometry, names, keys = map(np.concatenate, zip(*parts, strict=True))
    stream = np.repeat(np.arange(len(streams)), [len(part[0]) for part in parts])
    placements = [each.placement for each in streams]
    first = np.searchsorted(stream, np.arange(len(streams)))
    line = np.concatenate([n + each.feature for n, each in zip(first, placements, strict=True)])
    points = shapely.points(np.vstack([each.sites.points for each in placements]))
    position = shapely.line_locate_point(geometry[line], points)
    length = np.concatenate([each.measure for each in placements])
    bed = mean_at_reaches(streams, "bed", span)
    # A site may lie beyond an end of its line, on the line that continues it.
    beyond = shapely.distance(geometry[line], points) * np.where(position > 0, 1, -1)
    distance = (position + beyond) * files.scale()
    rise = drainage.slope_along_lines(line, distance, length, bed, len(geometry))
    into = np.full(len(stream), -1)
    turned = np.zeros(len(stream), bool)
    return StreamLines(streams, geometry, stream, names, keys, into, -rise, turned, line, position)


def _geometry_and_keys(stream: Boundary) -> tuple[Objects, Objects, Objects]:
    features = stream.placement.features
    link = stream_keys(stream).downstream
    with under_key(f"boundary.{stream.name}.layers"):
        if len(stream.parts) > 1:
            raise InputError("a stream lies on one layer. List one, or make each its own boundary.")
    with under_key(f"boundary.{stream.name}.geometry"):
        lines, branches = drainage.single_lines(features.geometry)
        complaint = "has parts that do not follow one another. Make each part its own feature."
        require(features.table, ~branches, complaint)
    with under_key(f"boundary.{stream.name}.downstream"):
        return lines, features.names, features.table.labels(link.key) if link else features.names


def _snap_distance(files: CaseFiles, stream: Boundary) -> float:
    with under_key(f"boundary.{stream.name}.snap"):
        snap = files.units().quantity(stream_keys(stream).snap, LENGTH)
        if not snap > 0:
            raise InputError("must be above 0. Correct it.")
    return snap / files.scale()


def _downhill(files: CaseFiles, lines: StreamLines, into: Integers) -> StreamLines:
    """A line that rises is taken as drawn if lines that fall lead both into it and out of it."""
    units = files.units()
    length = shapely.length(lines.geometry)
    measures = np.concatenate([stream.placement.measure for stream in lines.streams])
    rise = -lines.slope * np.bincount(lines.line, measures, len(length))
    option = lines.setting("uphill")
    rising = (rise * units.metres > _LEVEL) & (option != "keep")
    wrong = drainage.off_trusted_paths(rising, into)

    def complaint(line: int) -> str:
        return (
            f"is drawn uphill: its bed rises by {rise[line]:.3g} {units.length}. Draw it "
            'downstream, or set uphill = "reverse" to turn such lines round, or "keep" if the '
            "water does go that way."
        )

    _refuse(lines, wrong & (option == "refuse"), complaint, "are drawn uphill")
    for chosen, outcome in ((wrong, "turned round"), (rising & ~wrong, "taken as drawn")):
        if chosen.any():
            files.warn(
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


def _refuse_forks(lines: StreamLines, into: Integers, rival: Integers) -> None:
    def complaint(line: int) -> str:
        return (
            f"ends where both {lines.describe(into[line])} and {lines.describe(rival[line])} "
            'start. Name the one that it flows into in a column, as downstream = { column = "..." '
            "}, or feed the other by a [[diversion]]."
        )

    _refuse(lines, rival >= 0, complaint, "end at forks")


def _refuse(
    lines: StreamLines, bad: Booleans, complaint: Callable[[int], str], all_do: str
) -> None:
    """Raise an InputError that describes the first few bad lines, if any, and counts the rest."""
    shown, rest = np.split(np.flatnonzero(bad), [_MOST_PROBLEMS])
    problems = [Problem(f"{lines.describe(n)} {complaint(n)}", lines.key(n)) for n in shown]
    if len(rest):
        message = (
            f"likewise for {len(rest):,} more: {quoted_list(lines.names[rest])}. "
            f"In all, {bad.sum():,} lines {all_do}."
        )
        problems.append(Problem(message, lines.key(rest[0])))
    if problems:
        raise InputError(*problems)


def _warn_of_dead_ends(basin: Basin, lines: StreamLines, is_outlet: Booleans, snap: float) -> None:
    domain = basin.overlay().domain
    outlets = np.flatnonzero(is_outlet)
    ends = drainage.end_of(lines.geometry[outlets])
    inland = shapely.intersects(domain, ends) & ~shapely.dwithin(domain.boundary, ends, 4 * snap)
    close = drainage.passed_closely(lines.geometry, outlets, 4 * snap)
    for chosen, where in ((inland, "inside the domain"), (close & ~inland, "beside another line")):
        if chosen.any():
            dead = outlets[chosen]
            x, y = shapely.get_coordinates(ends[chosen])[0]
            basin.files.warn(
                f"{lines.key(dead[0])}: the flow of {quoted_list(lines.names[dead])} leaves the "
                f"model {where} (x = {x:.0f}, y = {y:.0f}). If it should join a line, raise snap."
            )


def _warn_of_strays(
    files: CaseFiles, lines: StreamLines, into: Integers, in_lake: Booleans
) -> None:
    outlet = drainage.outlets(into)
    strays = np.setdiff1d(outlet[~in_lake[outlet]], outlet[lines.line])
    if len(strays):
        files.warn(
            f"{lines.key(strays[0])}: the flow of {quoted_list(lines.names[strays])} never reaches "
            "the domain. If it should, close the gap, or raise snap."
        )


def _warn_of_passing(files: CaseFiles, lines: StreamLines, passes_a_lake: Booleans) -> None:
    if passes_a_lake.any():
        files.warn(
            f"{lines.key(int(passes_a_lake.argmax()))}: {quoted_list(lines.names[passes_a_lake])} "
            "reaches a lake, but its water passes on and does not feed it. If it should, remove "
            "the line within the lake, and give the lake an outlet `to` the line below."
        )


def _stated_links(files: CaseFiles, lines: StreamLines, index: int) -> Integers:
    """A key is sought among a stream's own lines, and then among the others that have such keys."""
    stream = lines.streams[index]
    table = stream.placement.features.table
    link = stream_keys(stream).downstream
    assert link is not None
    keys = np.full(len(lines.keys), "", object)
    for other, other_table in enumerate(each.placement.features.table for each in lines.streams):
        if other_table.has(link.key):
            keys[lines.stream == other] = other_table.labels(link.key)
    own = lines.stream == index
    keys[indices_of(keys, [*lines.keys[own], *_NO_LINE]) >= 0] = ""
    keys[own] = lines.keys[own]
    with under_key(f"boundary.{stream.name}.downstream"):
        wanted = table.labels(link.column)
        plain = pd.Series(keys).map(canonical)
        found = np.where(wanted == "", -1, indices_of(wanted, list(plain)))
        shared = (found >= 0) & plain.duplicated(keep=False).to_numpy()[found]
        complaint = f"fits several lines. Give each its own '{link.key}', or name another key."
        require(table, ~shared, complaint, link.column)
    lost = (found < 0) & (indices_of(wanted, _NO_LINE) < 0)
    if lost.any():
        files.warn(
            f"boundary.{stream.name}.downstream: no line has the {link.key} "
            f"{quoted_list(pd.unique(wanted[lost]))}, so what flows there leaves the model."
        )
    return found
