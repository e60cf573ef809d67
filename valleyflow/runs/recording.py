"""The recorders that a case needs, and those of its heads, its budgets and its wells."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import iso
from valleyflow.common.errors import quoted_list
from valleyflow.common.units import DAY
from valleyflow.fem.terms import Flux
from valleyflow.postproc.budgets.reaches import WaterRecorder
from valleyflow.postproc.budgets.shortfalls import ShortfallRecorder
from valleyflow.postproc.budgets.water_years import by_water_year
from valleyflow.postproc.budgets.zones import ZoneRecorder
from valleyflow.postproc.flow_recovery import SolvedStep
from valleyflow.postproc.observations import fit
from valleyflow.postproc.observations.target_series import TargetRecorder
from valleyflow.postproc.observations.thresholds import spells_below
from valleyflow.postproc.observations.wells import Observations
from valleyflow.postproc.recorder import Output, Recorder
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.gis import write_geojson
from valleyflow.postproc.store.spreadsheet import read_result_table, write_table
from valleyflow.postproc.store.ugrid import HeadsFile
from valleyflow.rootzone.balance.variables import DISTRICT_TERMS
from valleyflow.rootzone.channels import CHANNEL_TERMS
from valleyflow.rootzone.coupling import warn_of_unused
from valleyflow.simulation.build import Model
from valleyflow.simulation.stepping import Period, Simulation

BALANCE_LIMIT = 1e-5


def open_recorders(simulation: Simulation, output: Output) -> Iterator[Recorder]:
    """For a simulation that has its heads at the start."""
    model = simulation.model
    yield HeadRecorder(model, output, simulation.head)
    yield BudgetRecorder(model, output)
    yield WaterRecorder(model, output)
    yield WellRecorder(model, output, simulation.observed)
    if model.targets:
        yield TargetRecorder(model, output, simulation.observed)
    if model.root_zone:
        yield DistrictRecorder(model, output)
    if model.conveyance.budgets:
        yield ChannelRecorder(model, output)
    if model.zonings.all:
        yield ZoneRecorder(model, output)
    if model.aquifer.network.convertible:
        yield ShortfallRecorder(model, output)
    if model.streams:
        from valleyflow.postproc.budgets.streams import StreamRecorder  # It loads Numba.

        yield StreamRecorder(model.streams, output)
    if model.releases or model.source_studies:
        from valleyflow.postproc.pathlines.particles import Tracker  # It loads Numba.

        yield Tracker(model, output)


class HeadRecorder(Recorder):
    """heads.nc, with the means of the flows that are given, as maps of recharge and pumping."""

    def __init__(self, model: Model, output: Output, start: Floats) -> None:
        self.model, files, frame = model, model.files, model.files.frame()
        about = files.settings.title, files.units().length, iso(model.span[0])
        self._file = output.enter_context(closing(HeadsFile(output.folder / layout.HEADS, *about)))
        self._file.write_mesh(model.meshed.mesh, frame.crs, frame.metres)
        types: list[str] = [layer.entry.type for layer in model.layers.layers]
        initial_head = start.reshape(model.aquifer.network.shape) if model.schedule else None
        self._file.write_layers(model.aquifer.surfaces, initial_head, types)
        self._net, self._gross = np.zeros((2, len(start)))
        self._duration = 0.0

    def add(self, step: SolvedStep) -> None:
        self._duration += step.duration
        for _, term, flow in step.flows():
            if isinstance(term, Flux):
                volumes = flow * step.duration
                np.add.at(self._net, term.cells, volumes)
                np.add.at(self._gross, term.cells, np.abs(volumes, out=volumes))

    def record(self, period: Period) -> None:
        days = (period.end - self.model.span[0]) / DAY if self.model.schedule else 0.0
        self._file.append(days, period.head)

    def conclude(self) -> dict[str, Any]:
        files = self.model.files
        areas = self.model.meshed.mesh.lump() * files.scale() ** 2
        volumes = np.reshape([self._net, self._gross], (2, len(areas), -1)).sum(axis=2)
        net, gross = volumes / (areas * self._duration)
        self._file.write_rates((gross + net) / 2, (gross - net) / 2, files.units().time)
        return {}


class BudgetRecorder(Recorder):
    def __init__(self, model: Model, output: Output) -> None:
        self.model = model
        self._table = output.table("budget", "start", "end", "component", "inflow", "outflow")
        self._totals: dict[str, Floats] = {}
        self._error = 0.0

    def record(self, period: Period) -> None:
        volumes = period.ledger.volumes
        self._table.extend((*period.dates, name, *pair.tolist()) for name, pair in volumes.items())
        self._totals = {name: pair + self._totals.get(name, 0) for name, pair in volumes.items()}
        self._error = max(self._error, period.ledger.error)

    def conclude(self) -> dict[str, Any]:
        if self._error > BALANCE_LIMIT:
            self.model.files.warn(
                f"The budget closes only to {self._error:.1e} in its worst period, where "
                "the flows are too small for the precision of the heads."
            )
        totals = {name: {"inflow": i, "outflow": o} for name, (i, o) in self._totals.items()}
        return {"balance_error": self._error, "totals": totals}


class WellRecorder(Recorder):
    """Hydrographs, thresholds and the fit. The run fills `observed` as it goes."""

    def __init__(self, model: Model, output: Output, observed: dict[float, Floats]) -> None:
        self.files, self.wells, self.output = model.files, model.observations, output
        self._observed = observed
        self._table = output.table("hydrographs", "name", "date", "head")

    def record(self, period: Period) -> None:
        if self.wells:
            rows = zip(self.wells.names, self._observed[period.end].tolist(), strict=True)
            self._table.extend((name, iso(period.end), head) for name, head in rows)

    def conclude(self) -> dict[str, Any]:
        if self.wells is None:
            return {}
        if not np.isnan(self.wells.thresholds).all():
            self._write_thresholds(self.wells)
        return {} if self.wells.measured is None else self._write_fit(self.wells)

    def _write_thresholds(self, wells: Observations) -> None:
        times, heads = np.array(list(self._observed)), np.array(list(self._observed.values()))
        table = spells_below(wells.names, wells.thresholds, times, heads)
        write_table(self.output.folder / "thresholds.csv", table)
        if len(below := table["name"][table["lowest"] < table["threshold"]].unique()):
            self.files.warn(
                f"Heads fall below the threshold in {quoted_list(below)}. See thresholds.csv."
            )

    def _write_fit(self, wells: Observations) -> dict[str, Any]:
        table = fit.residuals(wells.measured, wells.names, self._observed)
        table["time"] = table["time"].map(iso)
        file = self.output.table("residuals", "name", "date", "measured", "simulated", "residual")
        file.extend(table.drop(columns="weight").itertuples(index=False))
        if (table := table[table["weight"] > 0]).empty:
            self.files.warn("observations.heads: no measurement falls within the run.")
            return {}
        return {"fit": fit.statistics(table)}


class DistrictRecorder(Recorder):
    def __init__(self, model: Model, output: Output) -> None:
        assert model.root_zone is not None
        self.model, self._names = model, model.root_zone.fields.land.districts
        self._table = output.table("rootzone_budget", "district", "start", "end", *DISTRICT_TERMS)
        self._unused = np.zeros(len(self._names))

    def record(self, period: Period) -> None:
        assert period.districts is not None
        rows = zip(self._names, period.districts.tolist(), strict=True)
        self._table.extend((name, *period.dates, *row) for name, row in rows)
        self._unused += period.districts[:, DISTRICT_TERMS.index("unused_supply")]

    def conclude(self) -> dict[str, Any]:
        warn_of_unused(self.model.files, self._names, self._unused, self.model.volume_unit)
        return {}


class ChannelRecorder(Recorder):
    def __init__(self, model: Model, output: Output) -> None:
        self.model = model
        self._table = output.table("channel_budget", "channel", "start", "end", *CHANNEL_TERMS)

    def record(self, period: Period) -> None:
        seconds = self.model.files.units().seconds
        duration = (period.end - period.start) / seconds if self.model.schedule else 1
        self._table.extend(
            (name, *period.dates, *(rates.mean(period.start, period.end) * duration).tolist())
            for name, rates in self.model.conveyance.budgets.items()
        )


def write_water_years(model: Model, folder: Path) -> None:
    """Beside each budget by period that a transient run has written, the same by water year."""
    for stem in ("budget", "zone_budget", "reach_budget"):
        if model.schedule and (path := folder / f"{stem}.csv").exists():
            years = by_water_year(read_result_table(path), model.files.settings.water_year_start)
            write_table(folder / f"{stem}_by_year.csv", years)


def write_features(model: Model, folder: Path) -> None:
    """The boundaries that have their own geometry, as far as it is in the domain, and the zones."""
    drawn = [b for b in model.boundaries if b.kind.entry.geometry is not None]
    crs = model.files.frame().code
    rows = [(b.name, b.kind.entry.type, b.placement.geometry) for b in drawn]
    boundaries = pd.DataFrame(rows, columns=["boundary", "type", "geometry"])
    write_geojson(folder / layout.BOUNDARIES, boundaries, crs)
    zones = [
        (zoning.entry.name, zoning.names[area], polygon)
        for zoning in model.zonings.all
        for area, polygon in zip(zoning.area_of_polygon, zoning.polygons.geometry, strict=True)
    ]
    if zones:
        table = pd.DataFrame(zones, columns=["zoning", "zone", "geometry"])
        write_geojson(folder / layout.ZONES, table, crs)
