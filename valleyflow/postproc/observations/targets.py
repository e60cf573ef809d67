"""The measurements that a calibration fits, in a fixed order.

Every target is read off a series that the run follows: a head at an instant, or the growth of a
volume between two.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from valleyflow.boundaries.base import Boundary
from valleyflow.case.schema import TargetKeys, ZoningKeys
from valleyflow.case.values.columns import indices_of, look_up, require
from valleyflow.case.values.records import column_in_case_units
from valleyflow.common.arrays import Integers
from valleyflow.common.errors import InputError, gather_all, quoted_list, under_key
from valleyflow.common.units import FLOW, LENGTH, VOLUME, Dimension
from valleyflow.mesh.placement import pieces_within
from valleyflow.postproc.budgets.ground_shares import GroundShares
from valleyflow.postproc.budgets.zonings import make_zoning
from valleyflow.postproc.observations.weighting import with_sets, with_weights
from valleyflow.postproc.observations.wells import WEIGHT_COLUMN, ObservationWells
from valleyflow.readers.features import POLYGON, Features
from valleyflow.readers.tables import Table
from valleyflow.simulation.model import Model

# A component of the budget, and the sites of it that count.
FlowSeries = tuple[str, Integers | slice]


@dataclass(frozen=True)
class Targets:
    """`table` has columns kind, site, x, y, start, end, measured, weight, share, set and series.

    A `series` is numbered within its kind. Those of flows are the `flows`. Those of storage are the
    rows of `zones`, which has each zone's share of each cell's storage.
    """

    table: pd.DataFrame
    flows: list[FlowSeries]
    zones: sparse.csr_array
    are_dated: bool


def read_targets(model: Model, wells: ObservationWells | None) -> Targets | None:
    """Read every [[target]]. With none, a case that has parameters takes all it has measured."""
    settings = model.files.settings
    reader = _TargetReader(model, wells)
    entries = list(settings.target)
    if not entries and settings.parameter:
        if wells and wells.measured is not None:
            entries.append(TargetKeys(type="head"))
        if reader.gauges and reader.gauges.measured:
            entries.append(TargetKeys(type="gauge"))
    tables = gather_all(*(partial(reader.read, n, entry) for n, entry in enumerate(entries, 1)))
    tables = [table for table in tables if len(table)]
    if not tables:
        return None
    table = pd.concat(tables, ignore_index=True)
    known = [
        *table["site"],
        *(name for sites in (wells, reader.gauges) if sites for name in sites.names),
    ]
    with under_key("calibration.hold_out"):
        names = np.array(settings.calibration.hold_out, object)
        look_up(names, list(dict.fromkeys(known)), lambda _: "a name", "a target's")
    return Targets(table, reader.flows, sparse.vstack(reader.zones, "csr"), bool(model.schedule))


class _TargetReader:
    """Reads the rows of each entry, and collects the series that they need."""

    def __init__(self, model: Model, wells: ObservationWells | None) -> None:
        self.model = model
        self.files = model.files
        self.wells = wells
        self.gauges = model.streams.gauges if model.streams else None
        self.flows: list[FlowSeries] = []
        self.zones = [sparse.csr_array((0, model.initial_head.size))]

    def read(self, number: int, entry: TargetKeys) -> pd.DataFrame:
        readers = {
            "head": self._heads,
            "gauge": self._gauges,
            "flow": self._flows,
            "storage": self._storage,
            "subsidence": self._subsidence,
        }
        with under_key(f"target.{number}"):
            if (entry.file is None) != (entry.type in ("head", "gauge")):
                raise InputError(
                    "needs a file for flow, storage and subsidence, and none for head and gauge, "
                    "which come from [observations]. Correct it."
                )
            table = readers[entry.type](entry)
            if self.model.schedule:
                first, last = self.model.span
                table = table[(table["start"] >= first) & (table["end"] <= last)]
            table = table.dropna(subset="measured").assign(kind=entry.type)
            table = with_sets(self.files, table.reindex(columns=table.columns.union(["x", "y"])))
            if table.empty:
                self.files.warn(f"target.{number} has no measurement within the run.")
                return table
            return with_weights(self.files, entry, table)

    def _heads(self, entry: TargetKeys) -> pd.DataFrame:
        if self.wells is None or self.wells.measured is None:
            raise InputError(
                "needs measured heads. Give observations.wells and observations.heads."
            )
        rows = self.wells.measured[self.wells.measured["name"].isin(self.wells.names)]
        well = pd.Index(self.wells.names).get_indexer(rows["name"])
        x, y = self.wells.points[well].T
        table = rows.rename(columns={"name": "site", "time": "start", "head": "measured"})
        return table.assign(end=rows["time"], x=x, y=y, series=well)

    def _gauges(self, entry: TargetKeys) -> pd.DataFrame:
        gauges = self.gauges
        if gauges is None or not gauges.measured:
            raise InputError(
                "needs measured flows. Give observations.gauges and observations.flows."
            )
        edges = self.model.schedule.edges if self.model.schedule else np.array(self.model.span)
        periods = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
        tables = []
        for index in sorted(gauges.measured):
            means = [gauges.mean_measured(index, *span) for span in periods.to_numpy()]
            x, y = gauges.points[index]
            site = gauges.names[index]
            tables.append(periods.assign(site=site, x=x, y=y, measured=means, series=index))
        return pd.concat(tables, ignore_index=True)

    def _flows(self, entry: TargetKeys) -> pd.DataFrame:
        table = self.files.table(entry.file)
        boundaries = self.model.boundaries
        names = [boundary.name for boundary in boundaries]
        where = partial(table.place, column="name")
        component = look_up(table.labels("name"), names, where, "a boundary")
        feature = np.full(len(table), "", object)
        if table.has("feature"):
            feature = table.labels("feature")
        series, pairs = pd.factorize(pd.MultiIndex.from_arrays([component, feature]))
        first = len(self.flows)
        self.flows += [(names[n], _sites_of(boundaries[n], name, table)) for n, name in pairs]
        sites = np.array([f"{names[n]}: {name}".removesuffix(": ") for n, name in pairs], object)
        rows = self._measured(table, "flow", FLOW)
        if not table.has("start") and (schedule := self.model.schedule):
            period = np.searchsorted(schedule.edges, rows["end"], "right")
            period[rows["end"] == schedule.edges[-1]] -= 1
            edges = np.r_[-np.inf, schedule.edges, np.inf]
            rows = rows.assign(start=edges[period], end=edges[period + 1])
        return rows.assign(site=sites[series], series=first + series)

    def _storage(self, entry: TargetKeys) -> pd.DataFrame:
        basin = self.model.layers.basin
        table = self.files.table(entry.file)
        if not self.model.schedule:
            raise InputError("is a change of storage, which a steady run has none of. Remove it.")
        zones = self.files.features(entry.geometry).require(POLYGON)
        labels = zones.names if entry.column is None else zones.table.labels(entry.column)
        code, names = pd.factorize(labels)
        where = partial(table.place, column="name")
        zone = look_up(table.labels("name"), list(names), where, f"in {zones.table.name}")
        _, inside = pieces_within(basin, zones, [], "target")
        outside = np.setdiff1d(zone, code[inside])
        if len(outside):
            raise InputError(
                f"{quoted_list(names[outside])} lies outside the domain. Remove its rows."
            )
        first = sum(each.shape[0] for each in self.zones)
        self.zones.append(_storage_shares(self.model, zones, code))
        rows = self._measured(table, "change", VOLUME)
        if not table.has("start"):
            rows["start"] = self.model.span[0]
        centres = shapely.centroid(zones.geometry[np.unique(code, return_index=True)[1]])
        x, y = shapely.get_coordinates(centres)[zone].T
        return rows.assign(site=names[zone], x=x, y=y, series=first + zone)

    def _subsidence(self, entry: TargetKeys) -> pd.DataFrame:
        table = self.files.table(entry.file)
        if not self.model.subsides:
            raise InputError('needs a transient run with a boundary of type = "interbeds".')
        if self.wells is None:
            raise InputError("needs the places of its measurements. Give observations.wells.")
        where = partial(table.place, column="name")
        well = look_up(table.labels("name"), self.wells.names, where, "an observation well")
        rows = self._measured(table, "subsidence", LENGTH)
        if not table.has("start"):
            rows["start"] = self.model.span[0]
        x, y = self.wells.points[well].T
        return rows.assign(site=np.array(self.wells.names)[well], x=x, y=y, series=well)

    def _measured(self, table: Table, column: str, dimension: Dimension) -> pd.DataFrame:
        """Rows have a date, or a start and an end."""
        start = end = np.zeros(len(table))
        if self.model.schedule:
            start = end = table.times("end" if table.has("end") else None)
            if table.has("start"):
                start = table.times("start")
                require(table, start < end, "does not start before it ends. Correct its dates.")
        values = column_in_case_units(self.files.units(), table, column, dimension)
        weight = WEIGHT_COLUMN.read(table, "weight", self.files.units())
        return pd.DataFrame({"start": start, "end": end, "measured": values, "weight": weight})


def _storage_shares(model: Model, polygons: Features, zone: Integers) -> sparse.csr_array:
    """Return each zone's share of each cell's storage, just as a zone budget has it.

    Unlike the zones of a budget, these may overlap. Each is then a zoning by itself.
    """
    layers = len(model.layers)

    def ground(rows: Integers) -> GroundShares:
        labels = zone[rows].astype(str).astype(object)
        zoning = make_zoning(ZoningKeys(name="target"), polygons.take(rows), labels)
        return GroundShares(model.meshed.overlay, zoning)

    def grounds() -> list[GroundShares]:
        union = shapely.union_all(polygons.geometry)
        if shapely.area(polygons.geometry).sum() <= 1.0001 * union.area:
            return [ground(np.arange(len(zone)))]
        return [ground(np.flatnonzero(zone == each)) for each in np.unique(zone)]

    inputs = [model.layers.basin.basis, polygons.geometry, zone]
    known = model.files.cache.get_or_build("storage zones", inputs, grounds, 20)
    # The last area of each zoning is the remainder.
    by_layer = sparse.vstack([each.of_storage(model.layers)[:-layers] for each in known])
    return (sparse.kron(sparse.eye_array(zone.max() + 1), np.ones((1, layers))) @ by_layer).tocsr()


def _sites_of(boundary: Boundary, feature: str, table: Table) -> Integers | slice:
    """Return the sites of a boundary's named feature, or all of them if there is no name."""
    if not feature:
        return slice(None)
    if boundary.entry.holds_nodes:
        raise InputError(f"{table.name}: a fixed head has no flow by feature. Split it in two.")
    names = boundary.placement.features.names[boundary.placement.feature]
    known = list(pd.unique(names))
    look_up(np.array([feature], object), known, lambda _: table.name, f"in '{boundary.name}'")
    return np.flatnonzero(indices_of(names, [feature]) == 0)
