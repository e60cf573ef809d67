"""What a run works out from each step's flows: budgets of zones and reaches, and pathlines."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.arrays import Floats, sum_by
from valleyflow.case.calendar import iso
from valleyflow.model.boundaries import Boundary
from valleyflow.model.boundary_types import River
from valleyflow.model.build import Model
from valleyflow.model.flows import SolvedStep
from valleyflow.model.simulation import Period
from valleyflow.model.zone_budgets import ZoningBudget
from valleyflow.postproc import results
from valleyflow.postproc.spreadsheet import TableFile, read_result_table, write_table
from valleyflow.postproc.water_years import by_water_year

_VOLUMES = ("start", "end", "component", "inflow", "outflow")


class Analyses(ExitStack):
    def __init__(self, model: Model, folder: Path) -> None:
        super().__init__()
        self.model, self.folder = model, folder
        self._zonings = [ZoningBudget(model, index) for index in range(len(model.zonings.all))]
        if self._zonings:
            self._zones = self._table(results.ZONE_BUDGET, "zoning", "zone", *_VOLUMES)
        self._reaches = {
            n: Reaches(b) for n, b in enumerate(model.boundaries) if isinstance(b.kind, River)
        }
        if self._reaches:
            self._reach_file = self._table(
                results.REACH_BUDGET, "boundary", "name", "start", "end", "inflow", "outflow"
            )
        self._tracker = None
        if model.releases or model.source_studies:
            from valleyflow.model.particles import Tracker  # It loads Numba.

            self._tracker = self.enter_context(closing(Tracker(model, folder)))

    def add(self, step: SolvedStep) -> None:
        for component, _, flow in step.flows():
            if component in self._reaches:
                self._reaches[component].add(flow * step.duration)
        if self._zonings or self._tracker:
            state = step.state()
            for budget in self._zonings:
                budget.add(step, state)
            if self._tracker:
                self._tracker.add(step, state)

    def record(self, period: Period) -> None:
        dates = iso(period.start), iso(period.end)
        for budget in self._zonings:
            name = budget.zoning.entry.name
            self._zones.extend((name, zone, *dates, *rest) for zone, *rest in budget.close_period())
        for reaches in self._reaches.values():
            self._reach_file.extend(
                (reaches.boundary, n, *dates, *v) for n, v in reaches.close_period()
            )
        if self._tracker:
            self._tracker.close_period((period.start, period.end))

    def conclude(self) -> dict[str, Any]:
        return self._tracker.conclude(self.folder) if self._tracker else {}

    def _table(self, name: str, *header: str) -> TableFile:
        return self.enter_context(closing(TableFile(self.folder / name, header)))


class Reaches:
    """The volumes that each named feature of a river or wadi gives the aquifer, and takes."""

    def __init__(self, boundary: Boundary) -> None:
        features, feature = boundary.placement.sites.owners("name")
        self.boundary, (self._reach, self._names) = (
            boundary.name,
            pd.factorize(features.names[feature]),
        )
        self._volumes = np.zeros((len(self._names), 2))

    def add(self, volumes: Floats) -> None:
        for way, sign in enumerate((1, -1)):
            self._volumes[:, way] += sum_by(
                self._reach, np.maximum(sign * volumes, 0), len(self._names)
            )

    def close_period(self) -> list[tuple[str, list[float]]]:
        rows = list(zip(self._names, self._volumes.tolist(), strict=True))
        self._volumes[:] = 0
        return rows


def write_water_years(model: Model, folder: Path) -> None:
    """Beside each budget by period that a transient run has written, the same by water year."""
    for name in (results.BUDGET, results.ZONE_BUDGET, results.REACH_BUDGET):
        if model.schedule and (folder / name).exists():
            years = by_water_year(
                read_result_table(folder / name), model.files.settings.water_year_start
            )
            write_table(folder / name.replace(".csv", "_by_year.csv"), years)
