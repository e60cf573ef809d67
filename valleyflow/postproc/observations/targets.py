"""The measurements that a calibration fits, each with its weight, in a fixed order.

Every target is read off a series that the run follows: a head at an instant, or the growth of a
volume between two.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from valleyflow.boundaries.placing import Boundary
from valleyflow.boundaries.streams.gauges import Gauges, mean_measured
from valleyflow.case import schema
from valleyflow.case.columns import Number, indices_of, look_up, require
from valleyflow.case.scope import Context
from valleyflow.case.values.records import column_in
from valleyflow.case.values.rules import Rule
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import instants
from valleyflow.common.errors import InputError, gather_all, quoted_list, under_key
from valleyflow.common.units import FLOW, LENGTH, NUMBER, VOLUME, Dimension
from valleyflow.mesh.placement import place
from valleyflow.postproc.observations.wells import Observations
from valleyflow.readers.features import POLYGON
from valleyflow.readers.tables import Table

CALIBRATION, LATER, HELD_OUT = "calibration", "validation period", "held out"
_DIMENSIONS = {"head": LENGTH, "gauge": FLOW, "flow": FLOW, "storage": VOLUME}
_WEIGHT = Number(Rule(NUMBER, least=0), 1.0)


@dataclass(frozen=True)
class Targets:
    """`table` has kind, site, x, y, start, end, measured, weight, share, set and series.

    A `series` is numbered within its kind. Those of flows are the `flows`: a component, and the
    places within its terms or None for all. Those of storage are the rows of `zones`, over nodes.
    """

    table: pd.DataFrame
    flows: list[tuple[int, Integers | None]]
    zones: sparse.csr_array


def read_targets(
    context: Context, boundaries: list[Boundary], wells: Observations | None, gauges: Gauges | None
) -> Targets | None:
    """With no [[target]], a case that has parameters takes all its measured heads and flows."""
    entries = context.settings.target
    if not entries and context.settings.parameter:
        measured = {
            "head": wells and wells.measured is not None,
            "gauge": gauges and gauges.measured,
        }
        entries = [schema.TargetKeys(type=kind) for kind, there in measured.items() if there]  # type: ignore[arg-type]
    if not entries:
        return None
    reader = _Reader(context, boundaries, wells, gauges)
    tables = gather_all(*(partial(reader.read, n, entry) for n, entry in enumerate(entries, 1)))
    if not (tables := [table for table in tables if len(table)]):
        return None
    table = pd.concat(tables, ignore_index=True)
    with under_key("calibration.hold_out"):
        names = np.array(context.settings.calibration.hold_out, object)
        look_up(
            names, [*table["site"].unique(), *reader.unmeasured], lambda _: "a name", "a target's"
        )
    return Targets(table, reader.flows, sparse.vstack(reader.zones, "csr"))


class _Reader:
    def __init__(
        self,
        context: Context,
        boundaries: list[Boundary],
        wells: Observations | None,
        gauges: Gauges | None,
    ) -> None:
        self.context, self.boundaries, self.wells, self.gauges = context, boundaries, wells, gauges
        self.flows: list[tuple[int, Integers | None]] = []
        self.zones = [sparse.csr_array((0, len(context.nodes())))]
        self.unmeasured = [*(wells.names if wells else []), *(gauges.names if gauges else [])]

    def read(self, number: int, entry: schema.TargetKeys) -> pd.DataFrame:
        readers: Mapping[str, Callable[[schema.TargetKeys], pd.DataFrame]] = {
            "head": self._heads,
            "gauge": self._gauges,
            "flow": self._flows,
            "storage": self._storage,
        }
        with under_key(f"target.{number}"):
            if (entry.file is None) != (entry.type in ("head", "gauge")):
                raise InputError(
                    "needs a file for flow and storage, and none for head and gauge, which "
                    "come from [observations]. Correct it."
                )
            table, (first, last) = readers[entry.type](entry), self.context.reader.span
            if self.context.schedule():
                table = table[(table["start"] >= first) & (table["end"] <= last)]
            table = table.dropna(subset="measured").assign(kind=entry.type)
            table = self._sorted_into_sets(table.reindex(columns=table.columns.union(["x", "y"])))
            if table.empty:
                self.context.files.warn(f"target.{number} has no measurement within the run.")
                return table
            return self._weighted(entry, table)

    def _sorted_into_sets(self, table: pd.DataFrame) -> pd.DataFrame:
        settings, steady = self.context.settings.calibration, not self.context.schedule()
        start, end = (
            default if date is None or steady else float(instants(date))
            for date, default in ((settings.start, -np.inf), (settings.end, np.inf))
        )
        # Storage is mostly counted from the start of the run, so only its date tells.
        begins = table["start"].where(table["kind"] != "storage", table["end"])
        kind = np.where((begins >= start) & (table["end"] <= end), CALIBRATION, LATER)
        held = indices_of(table["site"].to_numpy(object), settings.hold_out) >= 0
        return table.assign(set=np.where(held, HELD_OUT, kind))

    def _weighted(self, entry: schema.TargetKeys, table: pd.DataFrame) -> pd.DataFrame:
        """A residual times its weight has a standard deviation of the root of its `share`."""
        units, size = self.context.files.units(), table["measured"].abs()
        if entry.error is not None:
            error = units.quantity(entry.error, _DIMENSIONS[entry.type])
        else:
            error = 1 / units.metres if entry.type == "head" else 0.01 * size.mean() or 1.0
        relative = entry.relative_error
        if relative is None:
            relative = 0.1 * (entry.error is None and entry.type != "head")
        if not (error := error + relative * size).min() > 0:
            raise InputError("would give a measurement no error at all. Give an error above 0.")
        given = entry.weight * table.get("weight", pd.Series(1.0, table.index))
        share, counted = 1.0 * (given > 0), table[given > 0]
        if entry.by_site or entry.decluster is not None:
            share[counted.index] /= counted.groupby(["set", "site"])["site"].transform("size")
        if entry.decluster is not None:
            reach = units.quantity(entry.decluster, LENGTH) / self.context.files.scale()
            share[counted.index] /= _neighbours(counted, reach)
        return table.assign(weight=given * np.sqrt(share) / error, share=share)

    def _heads(self, entry: schema.TargetKeys) -> pd.DataFrame:
        if self.wells is None or self.wells.measured is None:
            raise InputError(
                "needs measured heads. Give observations.wells and observations.heads."
            )
        rows = self.wells.measured[self.wells.measured["name"].isin(self.wells.names)]
        well = pd.Index(self.wells.names).get_indexer(rows["name"])
        x, y = self.wells.points[well].T
        columns = {"site": rows["name"], "start": rows["time"], "end": rows["time"], "x": x, "y": y}
        return pd.DataFrame(
            columns | {"measured": rows["head"], "weight": rows["weight"], "series": well}
        )

    def _gauges(self, entry: schema.TargetKeys) -> pd.DataFrame:
        if self.gauges is None or not self.gauges.measured:
            raise InputError(
                "needs measured flows. Give observations.gauges and observations.flows."
            )
        schedule = self.context.schedule()
        edges = schedule.edges if schedule else np.array(self.context.reader.span)
        tables = []
        for number, record in sorted(self.gauges.measured.items()):
            table = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
            means = [mean_measured(record, *span) for span in table.to_numpy()]
            (x, y), name = self.gauges.points[number], self.gauges.names[number]
            tables.append(table.assign(site=name, x=x, y=y, measured=means, series=number))
        return pd.concat(tables, ignore_index=True)

    def _flows(self, entry: schema.TargetKeys) -> pd.DataFrame:
        table = self.context.files.table(entry.file)
        where, names = partial(table.place, column="name"), [b.name for b in self.boundaries]
        component = look_up(table.labels("name"), names, where, "a boundary")
        feature = (
            table.labels("feature") if table.has("feature") else np.full(len(table), "", object)
        )
        series, pairs = pd.factorize(pd.MultiIndex.from_arrays([component, feature]))
        first, sites = len(self.flows), [f"{names[n]}: {f}".removesuffix(": ") for n, f in pairs]
        self.flows += [(n, self._feature(self.boundaries[n], f, table)) for n, f in pairs]
        rows = self._measured(table, "flow", FLOW)
        if not table.has("start") and (schedule := self.context.schedule()):
            period = np.searchsorted(schedule.edges, rows["end"], "right")
            period[rows["end"] == schedule.edges[-1]] -= 1
            edges = np.r_[-np.inf, schedule.edges, np.inf]
            rows = rows.assign(start=edges[period], end=edges[period + 1])
        return rows.assign(site=np.array(sites, object)[series], series=first + series)

    def _feature(self, boundary: Boundary, name: str, table: Table) -> Integers | None:
        if not name:
            return None
        if boundary.kind.holds_nodes:
            raise InputError(f"{table.name}: a fixed head has no flow by feature. Split it in two.")
        features, feature = boundary.placement.sites.owners("name")
        known = list(pd.unique(features.names[feature]))
        look_up(np.array([name], object), known, lambda _: table.name, f"in '{boundary.name}'")
        return np.flatnonzero(indices_of(features.names[feature], [name]) == 0)

    def _storage(self, entry: schema.TargetKeys) -> pd.DataFrame:
        context, table = self.context, self.context.files.table(entry.file)
        if not context.schedule():
            raise InputError("is a change of storage, which a steady run has none of. Remove it.")
        zones = context.files.features(entry.geometry).require(POLYGON)
        code, names = pd.factorize(
            zones.names if entry.column is None else zones.table.labels(entry.column)
        )
        where = partial(table.place, column="name")
        zone = look_up(table.labels("name"), list(names), where, f"in {zones.table.name}")
        placed, first = place(context, zones, [], "target"), sum(z.shape[0] for z in self.zones)
        overlay = context.meshed().overlay
        whole = (
            overlay.shares(np.array([overlay.domain]), POLYGON).toarray()[0]
            * context.files.scale() ** 2
        )
        places = code[placed.sites.owners("name")[1]], placed.node
        shares = placed.measure / whole[placed.node]
        self.zones.append(sparse.csr_array((shares, places), (len(names), len(whole))))
        if len(outside := np.setdiff1d(zone, places[0])):
            raise InputError(
                f"{quoted_list(names[outside])} lies outside the domain. Remove its rows."
            )
        rows = self._measured(table, "change", VOLUME)
        if not table.has("start"):
            rows["start"] = context.reader.span[0]
        centres = shapely.centroid(zones.geometry[np.unique(code, return_index=True)[1]])
        x, y = shapely.get_coordinates(centres)[zone].T
        return rows.assign(site=names[zone], x=x, y=y, series=first + zone)

    def _measured(self, table: Table, column: str, dimension: Dimension) -> pd.DataFrame:
        """Rows have a date, or a start and an end."""
        units, start = self.context.files.units(), np.zeros(len(table))
        end = start
        if self.context.schedule():
            end = table.times("end" if table.has("end") else None)
            start = table.times("start") if table.has("start") else end
            if table.has("start"):
                require(table, start < end, "does not start before it ends. Correct its dates.")
        values = column_in(units, table, column, dimension)
        weight = _WEIGHT.read(table, "weight", units)
        return pd.DataFrame({"start": start, "end": end, "measured": values, "weight": weight})


def _neighbours(table: pd.DataFrame, reach: float) -> Floats:
    """For each row, the number of sites in its set that lie within reach of its own."""
    if table["x"].isna().any():
        raise InputError("cannot be declustered, for its sites have no place. Remove decluster.")
    sites = table.drop_duplicates(["set", "site"])

    def spots(of: pd.DataFrame) -> Floats:
        return np.column_stack(
            [
                of["x"],
                of["y"],
                (3 * reach + 1) * of["set"].map([CALIBRATION, LATER, HELD_OUT].index),
            ]
        )

    return np.asarray(
        KDTree(spots(sites)).query_ball_point(spots(table), reach, return_length=True)
    )
