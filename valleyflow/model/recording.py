"""Writing a run's result files as its periods are solved."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.arrays import Floats
from valleyflow.boundaries.laws import Flux
from valleyflow.case.calendar import iso
from valleyflow.case.units import DAY
from valleyflow.errors import listing
from valleyflow.model.build import Model
from valleyflow.model.channels import CHANNEL_TERMS
from valleyflow.model.flows import SolvedStep
from valleyflow.model.simulation import Period
from valleyflow.postproc import fit, results
from valleyflow.postproc.gis import write_geojson
from valleyflow.postproc.spreadsheet import TableFile, write_table
from valleyflow.postproc.thresholds import spells_below
from valleyflow.postproc.ugrid import HeadsFile
from valleyflow.rootzone.records import DISTRICT_TERMS

BALANCE_LIMIT = 1e-5


class Recorder(ExitStack):
    """Open result files, and the totals over the periods recorded so far."""

    def __init__(self, model: Model, folder: Path, initial_head: Floats | None) -> None:
        super().__init__()
        self.model, self.folder = model, folder
        self.balance_error = 0.0
        self.totals: dict[str, Floats] = {}
        self.unused_supply: Floats | float = 0.0
        units, frame = model.files.units(), model.files.frame()
        path, title = folder / results.HEADS, model.files.settings.title
        self._heads = self.enter_context(
            closing(HeadsFile(path, title, units.length, iso(model.span[0])))
        )
        self._heads.write_mesh(model.meshed.mesh, frame.crs, frame.metres)
        types: list[str] = [layer.entry.type for layer in model.layers.layers]
        self._heads.write_layers(model.aquifer.surfaces, initial_head, types)
        self._budget = self._table(results.BUDGET, "start", "end", "component", "inflow", "outflow")
        self._hydrographs = self._table(results.HYDROGRAPHS, "name", "date", "head")
        if model.root_zone is not None:
            self._districts = self._table(
                results.ROOT_ZONE_BUDGET, "district", "start", "end", *DISTRICT_TERMS
            )
        if model.conveyance.budgets:
            self._channels = self._table(
                results.CHANNEL_BUDGET, "channel", "start", "end", *CHANNEL_TERMS
            )
        self._given = np.zeros((2, model.aquifer.initial_head.size))
        self._duration = 0.0
        _write_features(model, folder)

    def add(self, step: SolvedStep) -> None:
        """Sum the flows that are given, and their sizes, for the maps of recharge and pumping."""
        self._duration += step.duration
        for _, term, flow in step.flows():
            if isinstance(term, Flux):
                volumes = flow * step.duration
                np.add.at(self._given[0], term.cells, volumes)
                np.add.at(self._given[1], term.cells, np.abs(volumes, out=volumes))

    def record(self, period: Period) -> None:
        model, start, end = self.model, iso(period.start), iso(period.end)
        self._heads.append(
            (period.end - model.span[0]) / DAY if model.schedule else 0.0, period.head
        )
        volumes = period.ledger.volumes
        self._budget.extend((start, end, name, *pair.tolist()) for name, pair in volumes.items())
        self.totals = {name: pair + self.totals.get(name, 0) for name, pair in volumes.items()}
        self.balance_error = max(self.balance_error, period.ledger.error)
        if model.observations is not None:
            heads = (model.observations.weights @ period.head.ravel()).tolist()
            self._hydrographs.extend(
                (n, end, h) for n, h in zip(model.observations.names, heads, strict=True)
            )
        if model.root_zone is not None and period.districts is not None:
            rows = zip(
                model.root_zone.fields.land.districts, period.districts.tolist(), strict=True
            )
            self._districts.extend((name, start, end, *row) for name, row in rows)
            self.unused_supply += period.districts[:, DISTRICT_TERMS.index("unused_supply")]
        duration = (
            (period.end - period.start) / model.files.units().seconds if model.schedule else 1
        )
        for name, rates in model.conveyance.budgets.items():
            self._channels.extend(
                [(name, start, end, *(rates.mean(period.start, period.end) * duration).tolist())]
            )

    def conclude(self, observed: dict[float, Floats]) -> dict[str, Any]:
        """Write what needs the whole run, give the last warnings, and sum up for run.json."""
        self._warn()
        self._write_thresholds(observed)
        areas = self.model.meshed.mesh.lump() * self.model.files.scale() ** 2
        net, gross = self._given.reshape(2, len(areas), -1).sum(axis=2) / (areas * self._duration)
        time_unit = self.model.files.units().time
        self._heads.write_rates((gross + net) / 2, (gross - net) / 2, time_unit)
        totals = {name: {"inflow": i, "outflow": o} for name, (i, o) in self.totals.items()}
        return {"balance_error": self.balance_error, "totals": totals} | self._fit(observed)

    def _write_thresholds(self, observed: dict[float, Floats]) -> None:
        wells = self.model.observations
        if wells is not None and not np.isnan(wells.thresholds).all():
            times, heads = np.array(list(observed)), np.array(list(observed.values()))
            table = spells_below(wells.names, wells.thresholds, times, heads)
            write_table(self.folder / results.THRESHOLDS, table)
            if len(below := table["name"][table["lowest"] < table["threshold"]].unique()):
                self.model.files.warn(
                    f"Heads fall below the threshold in {listing(below)}. See thresholds.csv."
                )

    def _fit(self, observed: dict[float, Floats]) -> dict[str, Any]:
        observations = self.model.observations
        if observations is None or observations.measured is None:
            return {}
        table = fit.residuals(observations.measured, observations.names, observed)
        table["time"] = table["time"].map(iso)
        file = self._table(results.RESIDUALS, "name", "date", "measured", "simulated", "residual")
        file.extend(table.drop(columns="weight").itertuples(index=False))
        if table.empty:
            self.model.files.warn("observations.heads: no measurement falls within the run.")
        return {} if table.empty else {"fit": fit.statistics(table)}

    def _warn(self) -> None:
        files, root_zone = self.model.files, self.model.root_zone
        if self.balance_error > BALANCE_LIMIT:
            files.warn(
                f"The budget closes only to {self.balance_error:.1e} in its worst period, where "
                "the flows are too small for the precision of the heads."
            )
        if root_zone is not None and np.any(self.unused_supply):
            unit = (
                files.units().length
                + "3"
                + ("" if self.model.schedule else f"/{files.units().time}")
            )
            amounts = zip(
                root_zone.fields.land.districts, np.atleast_1d(self.unused_supply), strict=True
            )
            listed = ", ".join(
                f"'{name}' {amount:,.0f} {unit}" for name, amount in amounts if amount
            )
            files.warn(f"rootzone.supply: more than the land needed, and not applied: {listed}.")

    def _table(self, name: str, *header: str) -> TableFile:
        return self.enter_context(closing(TableFile(self.folder / name, header)))


def _write_features(model: Model, folder: Path) -> None:
    """The boundaries that have their own geometry, as far as it is in the domain, and the zones."""
    drawn = [b for b in model.boundaries if b.kind.entry.geometry is not None]
    rows = [(b.name, b.kind.entry.type, b.placement.geometry) for b in drawn]
    crs = model.files.frame().code
    write_geojson(
        folder / results.BOUNDARIES,
        pd.DataFrame(rows, columns=["boundary", "type", "geometry"]),
        crs,
    )
    zones = [
        pd.DataFrame(
            {
                "zoning": z.entry.name,
                "zone": np.array(z.names)[z.area_of_polygon],
                "geometry": z.polygons.geometry,
            }
        )
        for z in model.zonings.all
    ]
    if zones:
        write_geojson(folder / results.ZONES, pd.concat(zones), crs)
